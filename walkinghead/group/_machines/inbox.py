"""The stream that the application reads. Senders get their credit back as it does."""

from collections import deque
from contextlib import suppress
from itertools import count, dropwhile, repeat
from typing import Any, cast

import attrs

from ..._core.large_values import StepwiseJob
from ..._core.limits import Limits
from ..._core.payloads import UNREAD, Payloads
from .duplicate_filter import DuplicateFilter
from .events import Member, Message
from .messages import Numbers, Ranges

PREFETCH = 128
"""How many messages are decoded at once. Several hundred would start the garbage collector."""


@attrs.define
class _UnreadBatch:
    """Consecutive messages of one sender, of which the application has had `taken`."""

    sender: Member
    first: int
    payloads: list[bytes]
    taken: int = 0


@attrs.define
class SnapshotPoint:
    """The application's state at this point of the stream is wanted, for those that `view` adds."""

    view: int
    is_reached: bool = False
    """The application has been asked for its state."""
    job: StepwiseJob[bytearray] | None = None
    """Packs the state, once the application has given it."""


@attrs.define
class RestorePoint:
    """Nothing that follows can be read until `data` has arrived and been restored."""

    data: bytes | bytearray | None = None
    job: StepwiseJob[Any] | None = None
    """Unpacks `data`, once the application has read this far."""
    earlier_filter: DuplicateFilter = attrs.Factory(DuplicateFilter)
    """What the state that it replaces had seen. It applies again if the state never comes."""
    has_failed: bool = False
    """The application could not restore it. Trying again does not count as reading."""


_BARRIER = object()
"""Nothing that follows can be read until it is removed."""


def _blocks(item: object) -> bool:
    return item is _BARRIER or (type(item) is RestorePoint and item.data is None)


class Inbox:
    """The queue of messages, events and points of state transfer that a member's application reads.

    It counts what has been taken from each sender, and drops batches that the application's state
    has seen before. The senders' windows bound it.

    Invariant: `prefetched` holds only messages of the batch at the head of the queue.
    """

    def __init__(self, limits: Limits, payloads: Payloads, *, receive: bool) -> None:
        self._limits = limits
        self._payloads = payloads
        self.is_read = receive
        """Whether anybody reads. If not, messages count as consumed at once."""
        self._items: deque[object] = deque()
        self.prefetched: deque[Message[Any]] = deque()
        """What `take` would give next. A reader may pop it directly, and it is counted later."""
        self._prefetched_count = 0
        self._consumed: Numbers = {}
        self._duplicates = DuplicateFilter()
        self._unread = self._unread_bytes = self._unread_events = self._taken = 0
        self.has_consumed_batch = False
        """A whole batch has been taken, whose sender should be told."""

    @property
    def consumed(self) -> Numbers:
        self._count_popped()
        return self._consumed

    @property
    def unread(self) -> int:
        self._count_popped()
        return self._unread

    @property
    def taken(self) -> int:
        self._count_popped()
        return self._taken

    def is_ready(self) -> bool:
        return bool(self._items) and not _blocks(self._items[0])

    def is_at_barrier(self) -> bool:
        return bool(self._items) and self._items[0] is _BARRIER

    def is_full(self, buffers: int = 1) -> bool:
        self._count_popped()
        return (
            self._unread >= buffers * self._limits.buffer_messages
            or self._unread_bytes >= buffers * self._limits.buffer_bytes
        )

    def has_too_many_events(self) -> bool:
        return self._unread_events > self._limits.buffer_messages

    def add_messages(self, sender: Member, first: int, payloads: list[bytes]) -> None:
        if self.is_read and self._duplicates.add(sender.id, first, first + len(payloads) - 1):
            self._items.append(_UnreadBatch(sender, first, payloads))
            self._unread += len(payloads)
            self._unread_bytes += sum(map(len, payloads))
        else:
            self.skip_to(sender.id, first + len(payloads) - 1)

    def add(self, event: object) -> None:
        self._items.append(event)
        self._unread_events += 1
        while self.has_too_many_events() and not self.is_read and self.is_ready():
            self.take()  # Nobody is reading. Should anybody start, the views' ids show the loss.

    def skip_to(self, member: str, number: int) -> None:
        """Count a member's messages up to `number` as consumed."""
        self._consumed[member] = max(self._consumed.get(member, 0), number)

    def keep_only(self, members: Numbers) -> None:
        self._consumed = {member: n for member, n in self.consumed.items() if member in members}

    def included_so_far(self) -> Ranges:
        """The messages that the application's state will include, once it has read everything."""
        return self._duplicates.export()

    def await_state(self, point: RestorePoint) -> None:
        point.earlier_filter, self._duplicates = self._duplicates, DuplicateFilter()
        self.add(point)

    def fill(self, awaited: RestorePoint, data: bytearray, included: Ranges) -> None:
        """Give a point its state, and drop the later messages that the state already includes."""
        awaited.data = data
        self._refilter(self._pop_after(awaited), DuplicateFilter(included))

    def add_barrier(self) -> None:
        if _BARRIER not in self._items:
            self._items.append(_BARRIER)

    def remove_barrier(self) -> None:
        with suppress(ValueError):  # It may have been dropped with the events around it.
            self._items.remove(_BARRIER)

    def has_snapshot_behind_barrier(self) -> bool:
        behind = dropwhile(lambda item: item is not _BARRIER, self._items)
        return any(type(item) is SnapshotPoint for item in behind)

    def add_ahead_of_blockage(self, event: object) -> None:
        """Add an event before the barrier or the awaited state, if the stream has either."""
        for index, item in enumerate(self._items):
            if _blocks(item):
                self._items.insert(index, event)
                self._unread_events += 1
                return

    def take(self) -> object:
        """Remove the next item. Call it only if `is_ready`."""
        if self.prefetched:
            return self.prefetched.popleft()
        self._count_popped()
        batch = self._items[0]
        if type(batch) is not _UnreadBatch:
            self._taken += not (type(batch) is RestorePoint and batch.has_failed)
            self._unread_events -= 1
            return self._items.popleft()
        number, packed = batch.first + batch.taken, batch.payloads[batch.taken]
        self._count_taken(batch, 1)
        if batch.taken < len(batch.payloads):
            self._prefetch(batch)
        else:
            self._items.popleft()
            self.has_consumed_batch = True
        return Message(batch.sender, number, packed, self._payloads.unpack)

    def _prefetch(self, batch: _UnreadBatch) -> None:
        """Decode ahead, but not the last message: it may be large, and taking it earns credit."""
        packed = batch.payloads[batch.taken : min(batch.taken + PREFETCH, len(batch.payloads) - 1)]
        if packed:
            values = self._payloads.unpack_batch(b"".join(packed), len(packed)) or repeat(UNREAD)
            numbers, unpack = count(batch.first + batch.taken), repeat(self._payloads.unpack)
            self.prefetched.extend(
                map(Message, repeat(batch.sender), numbers, packed, unpack, values)
            )
            self._prefetched_count = len(packed)

    def _count_popped(self) -> None:
        if popped := self._prefetched_count - len(self.prefetched):
            self._prefetched_count -= popped
            self._count_taken(cast(_UnreadBatch, self._items[0]), popped)

    def _count_taken(self, batch: _UnreadBatch, messages: int) -> None:
        self._unread_bytes -= sum(map(len, batch.payloads[batch.taken : batch.taken + messages]))
        self._unread -= messages
        self._taken += messages
        batch.taken += messages
        self.skip_to(batch.sender.id, batch.first + batch.taken - 1)

    def clear_prefetched(self) -> None:
        """Undo the prefetch. Its messages are still there for `take`."""
        self._count_popped()
        self.prefetched.clear()
        self._prefetched_count = 0

    def put_back(self, event: object) -> None:
        self.clear_prefetched()
        self._items.appendleft(event)
        self._unread_events += 1

    def has_message_next(self) -> bool:
        return bool(self._items) and type(self._items[0]) is _UnreadBatch

    def abandon(self, awaited: RestorePoint, *, and_the_rest: bool) -> None:
        """Remove a point whose state will not come, and if `and_the_rest`, all that follows it."""
        rest = self._pop_after(awaited)
        self._discount(self._items.pop())
        while and_the_rest and rest:
            self._discount(rest.popleft())
        self._refilter(rest, awaited.earlier_filter)

    def _pop_after(self, point: RestorePoint) -> deque[object]:
        rest: deque[object] = deque()
        while self._items[-1] is not point:
            rest.appendleft(self._items.pop())
        return rest

    def _refilter(self, items: deque[object], duplicates: DuplicateFilter) -> None:
        """Change to another state's filter, and add back those of `items` that pass it."""
        self._duplicates = duplicates
        for item in items:
            if self._is_new(item):
                self._items.append(item)
            else:
                self._discount(item)

    def _is_new(self, item: object) -> bool:
        if not isinstance(item, _UnreadBatch):
            return True
        return self._duplicates.add(item.sender.id, item.first, item.first + len(item.payloads) - 1)

    def withdraw_snapshot_points(self) -> None:
        kept = deque(item for item in self._items if not isinstance(item, SnapshotPoint))
        self._unread_events -= len(self._items) - len(kept)
        self._items = kept

    def stop_receiving(self) -> list[SnapshotPoint]:
        """Drop all that is unread, for good. Return the points that nobody will now reach."""
        self.is_read = False
        self.clear_prefetched()
        wanted = [item for item in self._items if isinstance(item, SnapshotPoint)]
        for item in self._items:
            if not isinstance(item, RestorePoint):
                self._discount(item)
        self._items = deque(item for item in self._items if isinstance(item, RestorePoint))
        return wanted

    def _discount(self, item: object) -> None:
        if isinstance(item, _UnreadBatch):
            self._unread -= len(item.payloads) - item.taken
            self._unread_bytes -= sum(map(len, item.payloads[item.taken :]))
            self.skip_to(item.sender.id, item.first + len(item.payloads) - 1)
        elif item is not _BARRIER:
            self._unread_events -= 1
