"""What a machine keeps on disk: numbered values in named spaces.

A machine is given all its records when it starts, except those in *bulk* spaces, which it fetches.
"""

import math
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Generic, TypeAlias, TypeVar

import attrs

T = TypeVar("T")

BULK = "bulk."
"""How the name of a bulk space begins."""
SYNCED = "synced."
"""How the name of a space begins whose changes fail, if need be, but are never kept in memory only.
"""
DRAINED = "drained"
"""The storage adds this space if all messages were settled, but a full disk kept the records stale.
"""
_KEY, _OWNER = "key.", "owner"


@attrs.define(unsafe_hash=True)  # Each commit makes several, and freezing doubles their cost.
class Put:
    """Sets the value of one key."""

    space: str
    key: int
    value: bytes


@attrs.frozen
class Delete:
    """Removes the keys from `first` to `last`, both included."""

    space: str
    first: int = 0
    last: int = 2**63 - 1


@attrs.frozen
class Fetch:
    """Reads keys from `first` to `last`, as the records before it left them, until it has `size`.

    `values` has been filled in once the journal has stored its LSN. What is damaged is left out.
    """

    space: str
    first: int
    last: int
    size: int
    keys: Sequence[int] = ()
    """If there are any, only these are read, in this order."""
    values: dict[int, bytes] = attrs.Factory(dict)

    def fill(self, rows: Iterable[tuple[int, bytes]]) -> None:
        room = self.size
        for key, value in rows:
            self.values[key] = value
            if (room := room - len(value)) <= 0:
                break


Record: TypeAlias = Put | Delete | Fetch
Recovered: TypeAlias = Mapping[str, Mapping[int, bytes]]


@attrs.frozen
class DiskSpace:
    """What the storage has found out about its disk."""

    room: float = math.inf
    """The bytes of new payloads that may be promised a place."""
    max_room: float = math.inf
    """The bytes that would fit. The difference is for promises that were made with more room."""
    can_commit: bool = True
    """Whether there is space even for a commit that adds no payloads."""
    can_sync: bool = True
    """Whether such a commit may change a `SYNCED` space."""


def apply_in_memory(records: Iterable[Record], spaces: dict[str, dict[int, bytes]]) -> None:
    for record in records:
        space = spaces.setdefault(record.space, {})
        if isinstance(record, Put):
            space[record.key] = record.value
            continue
        span = range(record.first, record.last + 1)
        keys = record.keys if isinstance(record, Fetch) else ()
        keys = keys or (span if record.last - record.first < len(space) else sorted(space))
        present = (key for key in keys if key in space and key in span)
        if isinstance(record, Fetch):
            record.fill((key, space[key]) for key in present)
        else:
            for key in present:
                del space[key]
        if not space:
            del spaces[record.space]


@attrs.define
class Journal:
    """Records on their way to the disk.

    Each record gets a log sequence number (LSN), counted from 1. Records are stored in order, and
    all that one input to a machine produced are stored together or not at all.
    """

    waiting: list[Record] = attrs.Factory(list)
    issued: int = 0
    """The LSN of the latest record."""
    stored: int = 0
    """The records up to this LSN are on disk."""

    def append(self, record: Record) -> int:
        self.waiting.append(record)
        self.issued += 1
        return self.issued

    def take_batch(self) -> tuple[list[Record], int]:
        """Return all that waits, and the LSN that storing it will reach."""
        batch, self.waiting = self.waiting, []
        return batch, self.issued

    @property
    def is_idle(self) -> bool:
        return self.stored == self.issued

    def skip_disk(self) -> None:
        """With no disk, what waits counts as stored at once."""
        self.stored = self.take_batch()[1]


class NoJournal(Journal):
    """For a machine that never has a disk: its records are dropped, and nothing waits for them."""

    def append(self, record: Record) -> int:
        return 0


class KeyValueJournal(Journal):
    """The journal of a machine whose records are values under text keys, one space for each.

    A key's new value replaces one that still waits, so what waits never outgrows the state itself.
    """

    def __init__(self, recovered: Recovered, owner: str) -> None:
        super().__init__()
        if _OWNER not in recovered:
            self.append(Put(_OWNER, 0, owner.encode()))
        self.owner = recovered[_OWNER][0].decode() if _OWNER in recovered else owner
        """The name under which the records were first stored."""
        self.recovered = {
            space.removeprefix(_KEY): values[0]
            for space, values in recovered.items()
            if space.startswith(_KEY)
        }
        self._places: dict[str, int] = {}
        """Where each key's record is in `waiting`."""

    def put(self, key: str, value: bytes | None) -> None:
        record = Delete(_KEY + key) if value is None else Put(_KEY + key, 0, value)
        if (place := self._places.setdefault(key, len(self.waiting))) < len(self.waiting):
            self.waiting[place] = record
            self.issued += 1
        else:
            self.append(record)

    def take_batch(self) -> tuple[list[Record], int]:
        self._places.clear()
        return super().take_batch()


class PendingUntilDurable(Generic[T]):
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
