"""Scribe beside libp2p's gossipsub, and lookups beside kademlia's `get`, in the same run.

A feed is three processes, of which one publishes 100 bytes at a time and two check every message.
For lookups 64 nodes share one process, and 16 tasks ask random ones for random keys.
"""

import argparse
import importlib.util
import time
from contextlib import ExitStack
from pathlib import Path

from figures import print_medians
from processes import run_python

PEER = Path(__file__).with_name("ring_peer.py")


def measure_feed(side, count):
    with ExitStack() as stack:
        peers = []
        for role in ("subscriber", "subscriber", "publisher"):
            earlier = [peer.address for peer in peers]
            peers.append(stack.enter_context(run_python(PEER, side, role, count, *earlier)))
        cpu, began = sum(peer.cpu_seconds() for peer in peers), time.monotonic()
        peers[-1].tell("go")
        ended = max(peer.next_event("done")["at"] for peer in peers[:-1])
        cpu = sum(peer.cpu_seconds() for peer in peers) - cpu
        return count / (ended - began), cpu / count * 1e6, max(peer.peak_mib() for peer in peers)


def measure_lookups(side, count):
    with run_python(PEER, side, "nodes", count) as nodes:
        cpu, began = nodes.cpu_seconds(), time.monotonic()
        nodes.tell("go")
        rate = count / (nodes.next_event("done")["at"] - began)
        return rate, (nodes.cpu_seconds() - cpu) / count * 1e6, nodes.peak_mib()


def compare(measure, unit, counts, module, rounds):
    ours, theirs = counts
    if not importlib.util.find_spec(module):
        print(f"{module} is not installed, so it is left out")
        del counts[theirs]
    results = [{side: measure(side, n) for side, n in counts.items()} for _ in range(rounds)]
    print_medians((f"{unit}/s", "CPU µs each", "peak MiB"), results, [(ours, theirs)])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    rounds = parser.parse_args().rounds
    compare(measure_feed, "messages", {"scribe": 300_000, "gossipsub": 1000}, "libp2p", rounds)
    compare(measure_lookups, "lookups", {"chord": 5000, "kademlia": 5000}, "kademlia", rounds)


if __name__ == "__main__":
    main()
