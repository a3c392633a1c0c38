"""The messages of one queue, and the records in which they are stored. See docs/formats.md."""

import math
from collections.abc import Callable, Iterable, Sequence

import attrs

from ....._core.convert import pack_record, unpack_record
from ....._core.errors import BadNameError, LimitError, StorageError
from ....._core.limits import NAME_CEILING, Limits
from ....._core.records import Delete, Put, Recovered
from ....._core.sorted_map import SortedMap
from ...protocol.common import MAX_COUNT
from ...protocol.jobs import QueueConfig
from ...protocol.options import SENDERS, JobId
from ...protocol.queues import check_queue_name
from .amount import Amount
from .entries import DeliveryRecord, Entry, OpenBatch
from .group_commit import GroupCommit
from .payload_store import PayloadStore, StoredBatch, implied_sender
from .results import KeptResults

SPACE = "queues"
FIRST_INDEXED = 2**60
"""Indexed jobs have sequences of their own, from here on. Each is also its batch's id."""
_LOOSEST_LIMITS = Limits(name_bytes=NAME_CEILING)


@attrs.define
class QueueRecord:
    """A queue on disk. The fields' names are stored, and in them a *run* is a batch."""

    name: str
    size: int = 0
    """The bytes of all its unsettled messages."""
    cursor: int = 1
    cursor_run: int = 1
    """The sequence of the first undelivered message, and the id of its batch."""
    next_sequence: int = 1
    next_run: int = 1
    """The same for the next message to be appended."""
    indexed: int = 0
    indexed_size: int = 0
    next_indexed: int = FIRST_INDEXED
    waiting_since: int = 0
    config: QueueConfig | None = None

    def is_possible(self) -> bool:
        """Whether a broker can have written it."""
        try:
            check_queue_name(self.name, _LOOSEST_LIMITS)
        except (BadNameError, LimitError):
            return False
        undelivered, batches = self.next_sequence - self.cursor, self.next_run - self.cursor_run
        return (
            min(self.cursor, self.cursor_run) > 0
            and max(self.next_sequence, self.next_run) < FIRST_INDEXED <= self.next_indexed
            and max(self.size, self.next_indexed) <= MAX_COUNT
            and (0 < batches <= undelivered or batches == undelivered == 0)
        )


class QueueLog:
    """Keeps a queue's messages on disk, and an `Entry` for each that has been delivered.

    Most messages form an append-only log of batches, with a cursor that first deliveries move
    forward. Those from the cursor on are *undelivered*. A job that may go out of its turn is
    *indexed* instead: it is a batch by itself, outside the log, and `JobIndex` says when to take
    it. Neither kind has an object in memory until it is taken.

    A batch is deleted once all of it has been taken, it has no entry left, and `results` does not
    keep it.

    Invariants:

    - The queue holds exactly its `entries`, its undelivered messages and its indexed jobs. `size`
      is their bytes.
    - The log's sequences and batch ids are consecutive in order of arrival. None is used again.
    - The cursor only moves forward, and no entry's sequence is between it and the log's end.
    - Each batch on disk is in one of `_ids`, unless it is of format 1 or another has its ids.
    """

    def __init__(
        self,
        key: int,
        record: QueueRecord,
        commits: GroupCommit,
        payloads: PayloadStore,
        on_fetched: Callable[[], None],
        recovered: Recovered,
    ) -> None:
        self.key, self.name, self.size = key, record.name, record.size
        self.config = record.config
        self.cursor, self.cursor_batch = record.cursor, record.cursor_run
        self.next_sequence, self.next_batch = record.next_sequence, record.next_run
        self.indexed = Amount(record.indexed, record.indexed_size)
        self.next_indexed = record.next_indexed
        self._undelivered_size = record.size - record.indexed_size
        self._waiting_since = record.waiting_since
        """When the batch at the cursor was sent, or one before it if that has not been read."""
        self._delivery_space, self._error_space = f"tried.{key:x}", f"errors.{key:x}"
        self._commits = commits
        self._payloads = payloads
        self._on_fetched = on_fetched
        self.entries: dict[int, Entry] = {}
        """By sequence."""
        self._errors: dict[int, bytes] = dict(recovered.get(self._error_space, {}))
        """Why an entry's last attempt failed, by sequence."""
        self._open_batches: dict[int, OpenBatch] = {}
        self._dirty_batches: dict[int, OpenBatch] = {}
        self._ids: list[SortedMap[tuple[int, int], int]] = [
            commits.open_map(f"{name}.{key:x}", recovered) for name in ("ids", "indexed_ids")
        ]
        """Each batch's id by its first message's `JobId`: for the log, and for indexed jobs."""
        self._cancelled: SortedMap[int, bool] = commits.open_map(f"cancelled.{key:x}", recovered)
        """The sequences ahead of the cursor that it must pass over."""
        self.results = KeptResults(key, commits, recovered)
        self.is_fetching = self.is_damaged = self.is_deleted = False
        """No payload is given out while it waits for a fetch, or from damage until a purge."""

    @property
    def undelivered(self) -> int:
        return self.next_sequence - self.cursor - self._cancelled.count

    @property
    def amount(self) -> Amount:
        """All that the queue holds."""
        return Amount(self.undelivered + self.indexed.messages + len(self.entries), self.size)

    @property
    def waiting_since(self) -> int:
        """When the first undelivered message was sent, or 0 if that is not known."""
        stored = self._payloads.get(self, self.cursor_batch)
        return stored.sent_at if stored else self._waiting_since

    def recover(self, recovered: Recovered) -> None:
        """Load the entries. Raises `StorageError` if they do not fit the queue's record."""
        problem = StorageError(f"the record of the messages in {self.name} is impossible")
        for batch_id, value in sorted(recovered.get(self._delivery_space, {}).items()):
            record = unpack_record(value, DeliveryRecord)
            try:
                batch = record.as_batch(batch_id, implied_sender(self.key, batch_id))
            except ValueError:
                raise problem from None
            if not self._may_be_open(batch) or batch.entries.keys() & self.entries.keys():
                raise problem
            self.entries |= batch.entries
            self._open_batches[batch_id] = batch
            self._undelivered_size -= sum(record.sizes)
        if not self._is_size_possible():
            raise problem

    def _may_be_open(self, batch: OpenBatch) -> bool:
        if batch.placement:
            return FIRST_INDEXED <= batch.id < self.next_indexed and [*batch.entries] == [batch.id]
        end = self.cursor_batch + (self.cursor < self.next_sequence)
        return 0 < batch.id < end and max(batch.entries) < self.cursor

    # Adding. The caller has made sure that there is room.

    def append(self, session: int, first: JobId, payloads: Sequence[bytes], sent_at: int) -> None:
        """Add a batch to the log."""
        amount = Amount(len(payloads), sum(map(len, payloads)))
        batch = StoredBatch(
            session, first.number, self.next_sequence, payloads, first.sender, sent_at
        )
        if self.cursor == self.next_sequence:
            self._waiting_since = sent_at
        self._store(self.next_batch, batch, amount)
        self.next_batch += 1
        self.next_sequence += amount.messages
        self._undelivered_size += amount.size

    def add_indexed(self, job: StoredBatch) -> None:
        """Add a job whose sequence is `next_indexed`."""
        self._store(self.next_indexed, job, amount := Amount(1, len(job.payloads[0])))
        self.next_indexed += 1
        self.indexed += amount

    def _store(self, batch_id: int, batch: StoredBatch, amount: Amount) -> None:
        self._payloads.add(self, batch_id, batch, amount)
        self._ids[batch_id >= FIRST_INDEXED].put((batch.sender, batch.first_number), batch_id)
        self.size += amount.size
        self._commits.mark_dirty(self)

    # Taking.

    def take_undelivered(
        self, count: int, size: int, before: float = math.inf, sent_by: float = math.inf
    ) -> list[tuple[Entry, bytes]]:
        """Move the cursor over up to `count` messages, stopping once they reach `size` bytes.

        It also stops at the sequence `before`, and at a batch that was sent after `sent_by`.
        Returns the new entries and their payloads. There are fewer if the rest must be fetched.
        """
        taken: list[tuple[Entry, bytes]] = []
        room, stop, cancelled = size, int(min(before, self.next_sequence)), self._cancelled
        while len(taken) < count and room > 0 and self.cursor < stop:
            if (stored := self._read_at_cursor()) is None or stored.sent_at > sent_by:
                break
            batch_id, start = self.cursor_batch, self.cursor - stored.first_sequence
            batch = self._open_batches.setdefault(batch_id, OpenBatch.of(batch_id, stored))
            end = start + min(count - len(taken), stop - self.cursor)
            for payload in stored.payloads[start:end]:
                sequence, self.cursor = self.cursor, self.cursor + 1
                if cancelled.count and cancelled.pop(sequence):
                    continue
                entry = Entry(sequence, batch, len(payload))
                self.entries[sequence] = batch.entries[sequence] = entry
                taken.append((entry, payload))
                if (room := room - entry.size) <= 0:
                    break
            if self.cursor == stored.first_sequence + len(stored.payloads):
                self.cursor_batch += 1
            self.mark_dirty(batch)
        self._undelivered_size -= size - room
        if not self._is_size_possible():  # The size on disk was wrong, so assume the smallest.
            self.size += self.undelivered - self._undelivered_size
            self._undelivered_size = self.undelivered
        return taken

    def _read_at_cursor(self) -> StoredBatch | None:
        if (stored := self.read(self.cursor_batch)) is None:
            return None
        end = stored.first_sequence + len(stored.payloads)
        later, later_batches = self.next_sequence - end, self.next_batch - self.cursor_batch - 1
        has_cursor = stored.first_sequence <= self.cursor < end and not stored.placement
        if not has_cursor or later < later_batches or (later and not later_batches):
            self.handle_fetched(is_damaged=True)
            return None
        self._waiting_since = stored.sent_at
        return stored

    def take_indexed(self, job: StoredBatch) -> Entry:
        """Make the entry of an indexed job that has none."""
        assert job.placement
        sequence, size = job.first_sequence, len(job.payloads[0])
        batch = self._open_batches[sequence] = OpenBatch.of(sequence, job)
        entry = Entry(sequence, batch, size, job.placement.attempts)
        self.entries[sequence] = batch.entries[sequence] = entry
        self.indexed -= Amount(1, size)
        self.mark_dirty(batch)
        return entry

    def read(self, batch_id: int, upcoming: Iterable[int] = ()) -> StoredBatch | None:
        """The batch, or `None` if the log is damaged, or if it begins to fetch it."""
        if self.is_damaged:
            return None
        if (stored := self._payloads.get(self, batch_id)) is None:
            self.is_fetching = True
            self._payloads.fetch(self, batch_id, upcoming)
        return stored

    def payload_of(self, entry: Entry) -> bytes | None:
        """The entry's payload, or `None` as from `read`."""
        stored = self.read(entry.batch.id)
        return stored.payloads[entry.sequence - stored.first_sequence] if stored else None

    # Looking.

    def batches_with(self, id_: JobId) -> list[int]:
        """The ids of the batches that may have this message, the latest first."""
        in_log, indexed = self._ids[0].floor(id_), self._ids[1].get(id_)
        implied = (id_.sender - self.key) % SENDERS
        found = [indexed, in_log[1] if in_log and in_log[0][0] == id_.sender else None]
        return [each for each in (*found, implied < self.next_batch and implied) if each]

    def is_undelivered(self, sequence: int) -> bool:
        return self.cursor <= sequence < self.next_sequence and sequence not in self._cancelled

    def error_of(self, entry: Entry) -> str:
        """Why its last attempt failed, if one has."""
        if error := self._errors.get(entry.sequence):
            return error.decode(errors="replace")
        return entry.batch.placement.error if entry.batch.placement else ""

    # Changing.

    def mark_dirty(self, batch: OpenBatch) -> None:
        """Have the next commit store the batch's entries."""
        self._dirty_batches[batch.id] = batch
        self._commits.mark_dirty(self)

    def set_error(self, entry: Entry, error: str) -> None:
        if (data := error.encode(errors="replace")) != self._errors.get(entry.sequence):
            self._errors[entry.sequence] = data
            self._commits.persist(Put(self._error_space, entry.sequence, data))

    def remove(self, entries: Iterable[Entry]) -> None:
        for entry in entries:
            del self.entries[entry.sequence], entry.batch.entries[entry.sequence]
            self._dirty_batches[entry.batch.id] = entry.batch
            self.size -= entry.size
            if self._errors and self._errors.pop(entry.sequence, b""):
                self._commits.persist(Delete(self._error_space, entry.sequence, entry.sequence))
        self._commits.mark_dirty(self)

    def cancel_undelivered(self, sequence: int, size: int) -> None:
        self._cancelled.put(sequence, True)
        self.size -= size
        self._undelivered_size -= size
        self._commits.mark_dirty(self)

    def pass_cancelled(self) -> None:
        """If only cancelled messages are ahead of the cursor, move it on, so they are deleted."""
        if self._cancelled.count and not (self.undelivered or self.is_fetching):
            self.take_undelivered(self._cancelled.count, 1)

    def remove_oldest_results(self) -> None:
        batch_id, kept = self.results.remove_oldest()
        if not (batch_id in self._open_batches or self._is_ahead(batch_id)):
            self._delete(batch_id, kept.sender, kept.first_number)

    def remove_all_but_entries(self) -> None:
        """Remove the undelivered messages, the indexed jobs and the results."""
        for ids in self._ids:
            ids.clear()
        self._cancelled.clear()
        self.results.clear()
        first = 1
        for batch_id, batch in sorted(self._open_batches.items()):
            if first < batch_id:
                self._payloads.remove(self, first, batch_id - 1)
            first = batch_id + 1
            self._ids[batch_id >= FIRST_INDEXED].put((batch.sender, batch.first_number), batch_id)
        self._payloads.remove(self, first, MAX_COUNT)
        self.cursor, self.cursor_batch = self.next_sequence, self.next_batch
        self.size -= self._undelivered_size + self.indexed.size
        self._undelivered_size, self.indexed = 0, Amount(0, 0)
        self.is_damaged = False
        self._commits.mark_dirty(self)

    def _delete(self, batch_id: int, sender: int, first_number: int) -> None:
        self._payloads.remove(self, batch_id, batch_id)
        ids = self._ids[batch_id >= FIRST_INDEXED]
        if (named := ids.pop((sender, first_number))) not in (None, batch_id):
            ids.put((sender, first_number), named)  # A later batch has the same first id.

    # For `PayloadStore` and `GroupCommit`.

    def _is_ahead(self, batch_id: int) -> bool:
        return self.cursor_batch <= batch_id < self.next_batch

    def agrees_with(self, batch_id: int, stored: StoredBatch) -> bool:
        """Whether a fetched batch has a payload of the right size for each of its entries."""
        if batch_id >= FIRST_INDEXED and not (
            stored.placement and stored.first_sequence == batch_id
        ):
            return False
        if (batch := self._open_batches.get(batch_id)) is None:
            return True
        sizes = dict(enumerate(map(len, stored.payloads), stored.first_sequence))
        return all(sizes.get(sequence) == entry.size for sequence, entry in batch.entries.items())

    def handle_fetched(self, *, is_damaged: bool) -> None:
        self.is_fetching = False
        self.is_damaged |= is_damaged
        self._on_fetched()

    def _is_size_possible(self) -> bool:
        """Whether the undelivered bytes fit the undelivered messages, none of which is empty."""
        count = self.undelivered
        return (
            self._undelivered_size >= count if count > 0 else self._undelivered_size == count == 0
        )

    def prepare_commit(self) -> None:
        dirty, self._dirty_batches = self._dirty_batches, {}
        persist = self._commits.persist
        for batch_id, batch in dirty.items():
            if batch.entries:
                persist(Put(self._delivery_space, batch_id, pack_record(batch.as_record())))
                continue
            persist(Delete(self._delivery_space, batch_id, batch_id))
            del self._open_batches[batch_id]
            if not (self._is_ahead(batch_id) or batch_id in self.results):
                self._delete(batch_id, batch.sender, batch.first_number)
        key = self.key
        persist(Delete(SPACE, key, key) if self.is_deleted else Put(SPACE, key, self._record()))

    def _record(self) -> bytes:
        ends = self.cursor, self.cursor_batch, self.next_sequence, self.next_batch
        indexed = self.indexed.messages, self.indexed.size, self.next_indexed
        return pack_record(
            QueueRecord(self.name, self.size, *ends, *indexed, self._waiting_since, self.config)
        )

    def check_invariants(self) -> None:
        assert (self.cursor == self.next_sequence) == (self.cursor_batch == self.next_batch)
        waiting = self._undelivered_size + self.indexed.size
        assert self.size == sum(each.size for each in self.entries.values()) + waiting
        assert self._is_size_possible()
        assert self._errors.keys() <= self.entries.keys()
