"""Groups beside PySyncObj, in the same run: three processes, and a follower that sends 100 bytes.

The sides take turns. Each round measures the rate of a flood, the round trip of a lone message, and
the time from SIGKILL of the leader to the next delivery. Every member checks every message.
"""

import argparse
import importlib.util
import time
from contextlib import ExitStack
from pathlib import Path

from figures import print_medians
from processes import Program, free_addresses, start_python

MEMBER = Path(__file__).with_name("group_member.py")
COLUMNS = ("messages/s", "CPU µs each", "peak MiB", "round trip ms", "failover s")


def measure(side, count):
    everybody = free_addresses(3)
    with ExitStack() as stack:
        started = [
            stack.enter_context(start_python(MEMBER, side, at, *everybody)) for at in everybody
        ]
        members = sorted(map(Program, started), key=lambda member: member.ready["leads"])
        sender, _, leader = members

        def delivered():
            return max(member.next_event("delivered")["at"] for member in members)

        cpu, began = sum(member.cpu_seconds() for member in members), time.monotonic()
        sender.tell(f"flood {count}")
        rate = count / (delivered() - began)
        cpu = (sum(member.cpu_seconds() for member in members) - cpu) / count
        peak = max(member.peak_mib() for member in members)
        sender.tell("ping 300")
        delivered()
        trip = sender.next_event("trips")["median"]
        members.pop()
        leader.process.kill()
        began = time.monotonic()
        leader.process.wait()
        sender.tell("ping 1")
        return rate, cpu * 1e6, peak, trip * 1e3, delivered() - began


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--messages", type=int, default=100_000)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--sides", nargs="+", default=["total", "pysyncobj", "fifo", "causal"])
    arguments = parser.parse_args()
    sides = arguments.sides
    if "pysyncobj" in sides and not importlib.util.find_spec("pysyncobj"):
        print("PySyncObj is not installed, so it is left out")
        sides.remove("pysyncobj")
    counts = {side: arguments.messages // (5 if side == "pysyncobj" else 1) for side in sides}
    rounds = [
        {side: measure(side, counts[side]) for side in sides} for _ in range(arguments.rounds)
    ]
    pairs = ("total", "pysyncobj"), ("fifo", "total"), ("causal", "total")
    print_medians(COLUMNS, rounds, pairs)


if __name__ == "__main__":
    main()
