"""Messages that are in memory because they have been delivered, and their record on disk."""

import attrs

from ....._core.packing import pack_value, unpack_value
from ...protocol.common import MAX_COUNT
from ...protocol.options import JobId
from .payload_store import Placement, StoredBatch, parse_placement


@attrs.define(eq=False)
class OpenBatch:
    """A batch with a message that has been delivered, and its entries. See `StoredBatch`."""

    id: int
    session: int
    first_number: int
    first_sequence: int
    sender: int
    sent_at: int
    placement: Placement | None
    entries: dict[int, "Entry"] = attrs.Factory(dict)
    """By sequence."""

    @classmethod
    def of(cls, id_: int, stored: StoredBatch) -> "OpenBatch":
        session, first_number, first_sequence, _, sender, sent_at, placement = stored
        return cls(id_, session, first_number, first_sequence, sender, sent_at, placement)

    def as_record(self) -> "DeliveryRecord":
        entries = self.entries.values()
        # Few entries have any of these, so they are looked for once.
        rare = [e for e in entries if e.is_exhausted or e.is_last_attempt_begun or e.due_at]
        return DeliveryRecord(
            self.session,
            self.first_number,
            self.first_sequence,
            tuple(self.entries),
            tuple([entry.size for entry in entries]),
            tuple([entry.attempts for entry in entries]),
            tuple([entry.sequence for entry in rare if entry.is_exhausted]),
            self.sender,
            self.sent_at,
            pack_value(self.placement) if self.placement else b"",
            tuple([entry.holder for entry in entries]),
            tuple([entry.sequence for entry in rare if entry.is_last_attempt_begun]),
            {entry.sequence: entry.due_at for entry in rare if entry.due_at},
            tuple([entry.sequence for entry in rare if entry.is_postponed]),
        )


@attrs.define(eq=False)
class Entry:
    """A delivered message that is not settled. To store a change, call `QueueLog.mark_dirty`."""

    sequence: int
    batch: OpenBatch
    size: int
    attempts: int = 0
    is_exhausted: bool = False
    """Whether it has had its last attempt, and waits to move to the dead-letter queue."""
    holder: int = 0
    """The key in `ConsumerRecords` of the consumer that has it, or 0."""
    is_last_attempt_begun: bool = False
    """Whether that consumer has said that it took it, and no attempt would be left."""
    due_at: int = 0
    """After a failed attempt, when the next may begin, by the wall clock."""
    is_postponed: bool = False
    """Whether its consumer chose that time, so that it should wait on disk."""
    may_get_late_ack: bool = False
    """Whether an attempt ended without a word from its consumer, so that its sequence must stay."""

    @property
    def number(self) -> int:
        """Its number in its producer's session."""
        return self.batch.first_number + self.sequence - self.batch.first_sequence

    @property
    def id(self) -> JobId:
        return JobId(self.batch.sender, self.number)

    @property
    def order(self) -> tuple[int, int, bool, int]:
        """Of two entries, the one with the lower value goes first."""
        if placement := self.batch.placement:
            return -placement.priority, placement.position, False, self.sequence
        return 0, self.sequence, True, self.sequence

    @property
    def expires_at(self) -> int:
        """It is 0 if the job cannot expire, as once an attempt has begun."""
        placement = self.batch.placement
        return placement.expires_at if placement and not self.attempts else 0


@attrs.define
class DeliveryRecord:
    """An `OpenBatch` on disk. The names are stored, and those with defaults came with format 2."""

    session: int
    first_number: int
    first_sequence: int
    sequences: tuple[int, ...]
    sizes: tuple[int, ...]
    attempts: tuple[int, ...]
    exhausted: tuple[int, ...]
    """The sequences of the entries that are exhausted. `begun` and `postponed` are such lists."""
    sender: int = 0
    sent_at: int = 0
    placement: bytes = b""
    holders: tuple[int, ...] = ()
    begun: tuple[int, ...] = ()
    due_at: dict[int, int] = attrs.Factory(dict)
    postponed: tuple[int, ...] = ()

    def as_batch(self, id_: int, implied_sender: int) -> OpenBatch:
        """Raises `ValueError` if no broker can have written it."""
        if not (
            0 < len(self.sequences) == len(set(self.sequences))
            and 0 < self.first_sequence <= min(self.sequences)
            and max([self.first_number, *self.attempts]) <= MAX_COUNT
            and all(self.sizes)
            and set(self.exhausted) <= set(self.sequences)
        ):
            raise ValueError("its entries are impossible")
        batch = OpenBatch(
            id_,
            self.session,
            self.first_number,
            self.first_sequence,
            self.sender or implied_sender,
            self.sent_at,
            parse_placement(unpack_value(self.placement)) if self.placement else None,
        )
        exhausted, begun, postponed = set(self.exhausted), set(self.begun), set(self.postponed)
        holders = self.holders or [0] * len(self.sequences)
        for sequence, size, attempts, holder in zip(
            self.sequences, self.sizes, self.attempts, holders, strict=True
        ):
            batch.entries[sequence] = Entry(
                sequence,
                batch,
                size,
                attempts,
                is_exhausted=sequence in exhausted,
                holder=holder,
                is_last_attempt_begun=sequence in begun,
                due_at=self.due_at.get(sequence, 0),
                is_postponed=sequence in postponed,
            )
        return batch
