"""The numbers by which subscribers on NATS find their gaps: each publisher's, on each subject."""

from collections import OrderedDict
from collections.abc import Sequence
from itertools import groupby
from typing import TypeVar

Key = TypeVar("Key")

MAX_TRACKED_SEQUENCES = 10_000


def lru_set(table: OrderedDict[Key, int], key: Key, value: int) -> None:
    """Set a key, and evict the entry that was set longest ago if the table is over its bound."""
    table[key] = value
    table.move_to_end(key)
    if len(table) > MAX_TRACKED_SEQUENCES:
        table.popitem(last=False)


class SubjectSequences:
    """Numbers this client's messages on each subject, across connections."""

    def __init__(self) -> None:
        self._latest: OrderedDict[str, int] = OrderedDict()
        self._confirmed = 0
        self._unconfirmed: list[int] = []
        """The sequences of the messages after `_confirmed`, so that a resend keeps the same."""

    def assign(self, first: int, topics: Sequence[str]) -> list[int]:
        """Return the sequences of consecutive messages. All before `first` must have had theirs."""
        start = first - self._confirmed - 1
        for topic, same in groupby(topics[len(self._unconfirmed) - start :]):
            before = self._latest.get(topic, 0)
            lru_set(self._latest, topic, latest := before + len(list(same)))
            self._unconfirmed += range(before + 1, latest + 1)
        return self._unconfirmed[start : start + len(topics)]

    def confirm(self, number: int) -> None:
        """Forget the messages up to `number`, which will never be resent."""
        if number > self._confirmed:
            del self._unconfirmed[: number - self._confirmed]
            self._confirmed = number
