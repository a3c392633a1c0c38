"""Unfinished messages on links that are never paused, and so can be bounded only by dropping one.

Senders keep far below the bound, by credit of their own. It is for those that stall or misbehave.
"""

from collections import OrderedDict
from typing import Generic, TypeVar

from .limits import MIB, Limits

MESSAGES_HELD = 80

Holder = TypeVar("Holder")


class Holdings(Generic[Holder]):
    def __init__(self, limits: Limits) -> None:
        self._capacity = MESSAGES_HELD * max(limits.message_bytes, MIB)
        self._held: OrderedDict[Holder, int] = OrderedDict()
        """The one that has been still for longest comes first."""
        self.total = 0

    def note(self, holder: Holder, size: int) -> None:
        """What it holds now, which is 0 once it has gone."""
        if size != (former := self._held.get(holder, 0)):
            self.total += size - former
            self._held.pop(holder, None)
            if size:
                self._held[holder] = size

    def take_excess(self) -> Holder | None:
        """Whom to drop, if the bound is passed: the stillest of those with more than a share."""
        if self.total <= self._capacity:
            return None
        share = self.total // len(self._held)
        holder = next(holder for holder, size in self._held.items() if size >= share)
        self.note(holder, 0)
        return holder
