"""The mesh's throughput, as a ratio to a bare relay's in the same run.

Two servers, one sender and four receivers, all classic clients, with activities of 100 bytes. The
two sides take turns. Every round checks that each receiver got every activity, in order.
"""

import argparse
import json
import selectors
import statistics
import threading
import time
from contextlib import ExitStack
from pathlib import Path

from processes import run_python, run_server

POST = b'{"command":"ACTIVITY_MESSAGE","username":"anonymous","activity":%s}\n'


def run_relay(join=None):
    return run_python(Path(__file__).with_name("bare_relay.py"), *([join.address] if join else []))


def receive_all(sockets, count):
    chunks, missing = {sock: [] for sock in sockets}, dict.fromkeys(sockets, count)
    with selectors.DefaultSelector() as selector:
        for sock in sockets:
            selector.register(sock, selectors.EVENT_READ)
        while any(missing.values()):
            for key, _ in selector.select(30) or [(None, None)]:
                if not (key and (chunk := key.fileobj.recv(1 << 20))):
                    raise SystemExit("activities stopped arriving")
                chunks[key.fileobj].append(chunk)
                missing[key.fileobj] -= chunk.count(b"\n")
    return {b"".join(stream) for stream in chunks.values()}


def measure(run, count):
    posts = b"".join(
        POST % ((b'{"n":%d,"text":"' % n).ljust(98, b".") + b'"}') for n in range(count)
    )
    with ExitStack() as stack:
        first = stack.enter_context(run())
        servers = [first, stack.enter_context(run(first))]
        sender, *receivers = (stack.enter_context(s.log_in()) for s in (first, *servers, *servers))
        cpu, began = sum(server.cpu_seconds() for server in servers), time.perf_counter()
        threading.Thread(target=sender.sendall, args=[posts], daemon=True).start()
        streams = receive_all([sender, *receivers], count)
        seconds = time.perf_counter() - began
        cpu = sum(server.cpu_seconds() for server in servers) - cpu
        peak = max(server.peak_mib() for server in servers)
    for stream in streams:
        if [json.loads(line)["activity"]["n"] for line in stream.splitlines()] != list(
            range(count)
        ):
            raise SystemExit("a receiver did not get every activity once and in order")
    return count / seconds, cpu / count * 1e6, peak


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--activities", type=int, default=300_000)
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    sides = {"mesh": run_server, "bare relay": run_relay}
    rounds = [
        {name: measure(run, arguments.activities) for name, run in sides.items()}
        for _ in range(arguments.rounds)
    ]
    print(f"{'':12}{'activities/s':>14}{'CPU µs each':>14}{'peak MiB':>10}")
    for name in sides:
        rate, cpu, peak = map(statistics.median, zip(*(each[name] for each in rounds), strict=True))
        print(f"{name:12}{rate:14,.0f}{cpu:14.1f}{peak:10.0f}")
    ratios = sorted(each["mesh"][0] / each["bare relay"][0] for each in rounds)
    print(f"ratio {statistics.median(ratios):.2f}, from {ratios[0]:.2f} to {ratios[-1]:.2f}")


if __name__ == "__main__":
    main()
