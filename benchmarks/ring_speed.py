"""Scribe beside libp2p's gossipsub, and lookups beside kademlia's `get`.

A feed is three processes, of which one publishes. For lookups 64 nodes share one process, and 16
tasks ask random ones for random keys.
"""

from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

from figures import Side
from processes import run_python, time_work, when_all_say

PEER = Path(__file__).with_name("ring_peer.py")


@contextmanager
def run_feed(side, count):
    """The publisher comes last."""
    with ExitStack() as stack:
        peers = []
        for role in ("subscriber", "subscriber", "publisher"):
            earlier = [peer.address for peer in peers]
            peers.append(stack.enter_context(run_python(PEER, side, role, count, *earlier)))
        yield peers


def measure_feed(side, count):
    with run_feed(side, count) as peers:
        wait = when_all_say("done", peers[:-1])
        return time_work(peers, partial(peers[-1].tell, "go"), wait, count)


def measure_lookups(side, count=8000):
    with run_python(PEER, side, "nodes", count) as nodes:
        return time_work([nodes], partial(nodes.tell, "go"), when_all_say("done", [nodes]), count)


SIDES = {
    "Scribe": Side(partial(measure_feed, "scribe", 300_000)),
    "gossipsub": Side(partial(measure_feed, "gossipsub", 1000), module="libp2p"),
    "lookups": Side(partial(measure_lookups, "chord")),
    "kademlia": Side(partial(measure_lookups, "kademlia"), module="kademlia"),
}
