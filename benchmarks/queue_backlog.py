"""What a backlog of 1 GB costs a broker: memory as it fills and drains, and a restart's time."""

import argparse
import tempfile
import time
from pathlib import Path

import trio
from processes import run_broker

from walkinghead.broker import connect


def run_deep_broker(folder):
    return run_broker("--data", folder, "--capacity", 10**8, "--capacity-bytes", 2**31)


async def fill(url, count, size):
    async with connect(url) as client, client.open_producer("jobs") as producer:
        for number in range(count):
            await producer.send(number.to_bytes(8).ljust(size))


async def drain(url, count):
    async with connect(url) as client, client.open_consumer("jobs") as consumer:
        for number in range(count):
            async with await consumer.receive() as delivery:
                if int.from_bytes(delivery.payload[:8]) != number:
                    raise SystemExit("a message was lost, repeated or reordered")


def measure(size, total):
    count = total // size
    with tempfile.TemporaryDirectory(dir=".") as folder:
        with run_deep_broker(folder) as broker:
            trio.run(fill, broker.address, count, size)
            filling = broker.peak_mib()
        on_disk = sum(path.stat().st_size for path in Path(folder).iterdir())
        began = time.monotonic()
        with run_deep_broker(folder) as broker:
            restart = time.monotonic() - began
            trio.run(drain, broker.address, count)
            print(
                f"{count:>10,} of {size:>9,} bytes: {filling:.0f} MiB filling, "
                f"{broker.peak_mib():.0f} MiB draining, {on_disk / 1e9:.2f} GB on disk, "
                f"ready {restart:.1f} s after SIGKILL"
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bytes", type=int, default=10**9)
    parser.add_argument("--sizes", type=int, nargs="+", default=[100, 10_000, 1_000_000])
    arguments = parser.parse_args()
    for size in arguments.sizes:
        measure(size, arguments.bytes)


if __name__ == "__main__":
    main()
