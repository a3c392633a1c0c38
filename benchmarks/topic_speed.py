"""Topics beside NATS, in the same run. The broker and each client are processes of their own.

Messages have 100 bytes, and every subscriber checks every one. A rate counts deliveries. The round
trip is that of a request and its reply.
"""

import argparse
import importlib.util
import shutil
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

from figures import print_medians
from processes import free_addresses, run_listener, run_python

CLIENT = Path(__file__).with_name("topic_client.py")
COLUMNS = ("deliveries/s", "CPU µs each", "broker's MiB", "round trip ms")


class Side(NamedTuple):
    scheme: str = "tcp"
    subscribers: int = 1
    manner: str = ""
    other_patterns: int = 0


SIDES = {
    "tcp": Side(),
    "nats": Side("nats"),
    "many": Side(manner="batch_"),
    "udp": Side("udp"),
    "crowded": Side(other_patterns=100_000),
    "tcp to 8": Side(subscribers=8),
    "nats to 8": Side("nats", subscribers=8),
}
PAIRS = [
    ("tcp", "nats"),
    ("many", "nats"),
    ("tcp to 8", "nats to 8"),
    ("udp", "tcp"),
    ("crowded", "tcp"),
]


@contextmanager
def run_broker(scheme):
    [address] = free_addresses(1)
    host, _, port = address.partition(":")
    flags = "--memory", "--listen", address, "--udp", address, "--json"
    with (
        run_listener(address, "nats-server", "--addr", host, "--port", port)
        if scheme == "nats"
        else run_python("-m", "walkinghead", "broker", *flags)
    ) as broker:
        yield broker, f"{scheme}://{address}"


def measure(side, count):
    with ExitStack() as stack:
        broker, url = stack.enter_context(run_broker(side.scheme))

        def client(role, count):
            return stack.enter_context(run_python(CLIENT, role, url, count))

        if side.other_patterns:
            client("crowd", side.other_patterns)
        clients = [client(f"{side.manner}subscriber", count) for _ in range(side.subscribers)]
        clients.append(client(f"{side.manner}publisher", count))
        cpu, began = sum(each.cpu_seconds() for each in (broker, *clients)), time.monotonic()
        clients[-1].tell("go")
        ended = max(each.next_event("done")["at"] for each in clients)
        cpu = sum(each.cpu_seconds() for each in (broker, *clients)) - cpu
        client("echo", 0)
        (pinger := client("pinger", 500)).tell("go")
        trip, deliveries = pinger.next_event("done")["median"], count * side.subscribers
        return deliveries / (ended - began), cpu / deliveries * 1e6, broker.peak_mib(), trip * 1e3


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--messages", type=int, default=400_000)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--sides", nargs="+", choices=SIDES, default=list(SIDES))
    arguments = parser.parse_args()
    sides = {name: SIDES[name] for name in arguments.sides}
    if not (shutil.which("nats-server") and importlib.util.find_spec("nats")):
        print("nats-server or nats-py is not installed, so NATS is left out")
        sides = {name: side for name, side in sides.items() if side.scheme != "nats"}
    rounds = [
        {
            name: measure(side, arguments.messages // side.subscribers)
            for name, side in sides.items()
        }
        for _ in range(arguments.rounds)
    ]
    print_medians(COLUMNS, rounds, PAIRS)


if __name__ == "__main__":
    main()
