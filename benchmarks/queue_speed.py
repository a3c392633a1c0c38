"""A durable queue beside JetStream and Redis Streams, in the same run.

A server, a producer and a consumer are three processes, and pass messages of 100 bytes. The clock
runs until the server has the last acknowledgement. The consumer checks every message.
"""

import argparse
import importlib.util
import shutil
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

from figures import print_medians
from processes import free_addresses, run_listener, run_python

CLIENT = Path(__file__).with_name("queue_client.py")
COLUMNS = ("messages/s", "CPU µs each", "server's µs", "server's MiB")
NEEDS = {"jetstream": ("nats-server", "nats"), "redis": ("redis-server", "redis")}


def command_of(side, address, folder):
    host, _, port = address.partition(":")
    durably = ["--appendonly", "yes", "--appendfsync", "always", "--save", ""]
    return {
        "walkinghead": [
            sys.executable,
            "-m",
            "walkinghead",
            "broker",
            "--listen",
            address,
            "--data",
        ],
        "jetstream": ["nats-server", "--addr", host, "--port", port, "--jetstream", "--store_dir"],
        "redis": ["redis-server", "--bind", host, "--port", port, *durably, "--dir"],
    }[side] + [folder]


@contextmanager
def run_server(side):
    [address] = free_addresses(1)
    with (
        tempfile.TemporaryDirectory(dir=".") as folder,  # Elsewhere a sync may reach no disk.
        run_listener(address, *command_of(side, address, folder)) as server,
    ):
        yield server


def measure(side, count):
    with (
        run_server(side) as server,
        run_python(CLIENT, side, "consumer", server.address, count) as consumer,
        run_python(CLIENT, side, "producer", server.address, count) as producer,
    ):
        programs = server, producer, consumer
        before, began = [program.cpu_seconds() for program in programs], time.monotonic()
        producer.tell("go")
        ended = max(client.next_event("done")["at"] for client in (producer, consumer))
        cpu = [
            (p.cpu_seconds() - was) / count * 1e6 for p, was in zip(programs, before, strict=True)
        ]
        return count / (ended - began), sum(cpu), cpu[0], server.peak_mib()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--messages", type=int, default=200_000)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--sides", nargs="+", default=["walkinghead", *NEEDS])
    arguments = parser.parse_args()
    sides = arguments.sides
    for side, (program, module) in NEEDS.items():
        if side in sides and not (shutil.which(program) and importlib.util.find_spec(module)):
            print(f"{program} or its client is not installed, so it is left out")
            sides.remove(side)
    counts = {side: arguments.messages // (4 if side == "jetstream" else 1) for side in sides}
    rounds = [
        {side: measure(side, counts[side]) for side in sides} for _ in range(arguments.rounds)
    ]
    print_medians(COLUMNS, rounds, [("walkinghead", peer) for peer in NEEDS])


if __name__ == "__main__":
    main()
