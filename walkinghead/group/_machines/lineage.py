"""Ends a split in which both sides went on. The larger lineage wins, or the lowest id on a tie.

But one that has lost the application's state never wins, since it would overwrite the other's.
Nor does one with no member that could give it. One that may be about to lose it takes no part.

A lineage is an era of the log. Its leader sends beacons to the group's nodes outside its view. A
leader that hears of a better lineage asks to yield, and gives up only once that one's leader, which
must not itself be yielding, has agreed. So two cannot both give up on stale news.
"""

import math

from ..._core.identity import id_of
from ..._core.outbox import Outbox
from .messages import Absorb, Beacon, Yield
from .state import GroupState

YIELD_PATIENCE = 2.0


def _rank(beacon: Beacon) -> tuple[int, bool, int, str]:
    return beacon.state_losses, not beacon.has_donor, -beacon.size, beacon.lowest


class Lineage:
    def __init__(self, state: GroupState, out: Outbox[str]) -> None:
        self._state = state
        self._out = out
        self._yielding_to = ""
        self._yielding_until = -math.inf
        self.has_lost = False

    def signal(self, ours: Beacon, nodes: list[str]) -> None:
        inside = set(map(id_of, self._state.seats))
        for node in nodes:
            if node not in inside:
                self._out.send(node, ours)

    def handle_message(
        self, ours: Beacon, sender: str, message: Beacon | Yield | Absorb, now: float
    ) -> None:
        """From the leader of another lineage."""
        is_yielding = now < self._yielding_until
        match message:
            case Beacon() if _rank(message) < _rank(ours):
                if not is_yielding:
                    self._yielding_to, self._yielding_until = sender, now + YIELD_PATIENCE
                    self._out.send(sender, Yield())
            case Yield() if not is_yielding:
                self._out.send(sender, Absorb())
            case Absorb() if is_yielding and sender == self._yielding_to:
                self.has_lost = True
