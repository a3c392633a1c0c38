"""What a machine keeps on disk: numbered values in named spaces."""

from collections import deque
from collections.abc import Iterator, Mapping
from typing import Generic, TypeAlias, TypeVar

import attrs

T = TypeVar("T")


@attrs.frozen
class Put:
    space: str
    key: int
    value: bytes


@attrs.frozen
class Delete:
    """Removes the keys from `first` to `last`, both included."""

    space: str
    first: int = 0
    last: int = 2**63 - 1


Record: TypeAlias = Put | Delete
Recovered: TypeAlias = Mapping[str, Mapping[int, bytes]]


@attrs.define
class Journal:
    """Records on their way to the disk.

    Each record gets a ticket, counted from 1. Records are stored in order, and all that one input
    to a machine produced are stored together or not at all.
    """

    waiting: list[Record] = attrs.Factory(list)
    issued: int = 0
    stored: int = 0

    def append(self, record: Record) -> int:
        self.waiting.append(record)
        self.issued += 1
        return self.issued

    def take_batch(self) -> tuple[list[Record], int]:
        """Everything that waits, and the ticket that storing it will reach."""
        batch, self.waiting = self.waiting, []
        return batch, self.issued

    def skip_disk(self) -> None:
        """With no disk, what waits counts as stored at once."""
        self.stored = self.take_batch()[1]


class AfterStore(Generic[T]):
    """Holds outputs until the records that they depend on are on disk."""

    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self._held: deque[tuple[int, T]] = deque()

    def __len__(self) -> int:
        return len(self._held)

    def hold(self, output: T) -> None:
        """Hold `output` until everything persisted so far is stored."""
        self._held.append((self._journal.issued, output))

    def release(self) -> Iterator[T]:
        while self._held and self._held[0][0] <= self._journal.stored:
            yield self._held.popleft()[1]
