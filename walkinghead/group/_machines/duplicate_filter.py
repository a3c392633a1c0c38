"""Which messages an application has had. If its state is kept at a rejoin, it is spared repeats."""

from collections import OrderedDict
from itertools import chain

from .messages import Ranges

MAX_SENDERS = 1024
MAX_RANGES = 64
MAX_EXPORTED_RANGES = 8
"""Only a sender's latest ranges can be sent again, and an export must fit in one message."""


class DuplicateFilter:
    """Remembers a range of each sender's numbers for each incarnation in which we heard it.

    It describes the application's state, so a donor sends it along with a snapshot.
    """

    def __init__(self, exported: Ranges | None = None) -> None:
        self._ranges: OrderedDict[str, list[list[int]]] = OrderedDict()
        for sender, bounds in (exported or {}).items():
            for first, last in zip(bounds[::2], bounds[1::2], strict=False):
                self.add(sender, first, last)

    def export(self) -> Ranges:
        return {
            sender: tuple(chain.from_iterable(ranges[-MAX_EXPORTED_RANGES:]))
            for sender, ranges in self._ranges.items()
        }

    def add(self, sender: str, first: int, last: int) -> bool:
        """Record a batch, and return whether it is new. One that is sent again keeps its bounds."""
        ranges = self._ranges.setdefault(sender, [])
        self._ranges.move_to_end(sender)
        if any(start <= first <= end for start, end in ranges):
            return False
        if ranges and ranges[-1][1] + 1 == first:
            ranges[-1][1] = last
        else:
            ranges.append([first, last])
            del ranges[:-MAX_RANGES]
        if len(self._ranges) > MAX_SENDERS:
            self._ranges.popitem(last=False)
        return True
