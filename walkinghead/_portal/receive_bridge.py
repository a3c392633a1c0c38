"""Carries what has been received from the portal's thread, in batches."""

import math
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, Generic, TypeVar

import attrs
import trio

from .._runtime.receive_channel import ReceiveChannel
from .batch_size import BatchSizer
from .jobs import Job, as_async, closed_error
from .portal import Portal

T = TypeVar("T")


@attrs.frozen
class InStreamCallback:
    """A call to the application, which the reader makes on reaching this place in the stream."""

    call: Callable[[], object]
    must_succeed: bool = False
    """Whether a call that raises is made again, before anything that follows is received."""
    on_discard: Callable[[], object] = lambda: None
    """It is called on the portal's thread, if the bridge closes before a reader gets here."""


class ReceiveBridge(Generic[T]):
    """A deque of prefetched messages that the portal's thread fills, and that readers pop.

    A reader that finds it empty posts `fill`, and then looks again. That job has no result, so a
    reader that gives up on it loses nothing. `BatchSizer` decides how many messages a fill takes.
    """

    def __init__(
        self, portal: Portal, source: ReceiveChannel[Any], wrap: Callable[[Any], T] | None = None
    ) -> None:
        """The reader calls `wrap` on each message that it takes, and the source's `on_gap`."""
        self._portal, self._source, self._wrap = portal, source, wrap
        self.prefetched: deque[Any] = deque()
        self.sizer = BatchSizer()
        self.on_unread: Callable[[int], object] = lambda count: None
        """`close` calls it with the number of items that it discards."""
        self._fill_lock = trio.StrictFIFOLock()
        self._fill_scope = trio.CancelScope()
        self._requested_size = 1
        self._late_poll: tuple[Job[bool], threading.Event] | None = None
        """A poll that timed out, and its completion. It is kept until a reader comes back."""
        self._is_closed = False
        if hasattr(source, "_on_gap"):
            source._on_gap = partial(self._defer, source._on_gap)

    # These run on a reader's thread.

    def take(self) -> T | None:
        """Pop the next prefetched message, if any, after making the callbacks that precede it."""
        if self._portal.is_forked:
            self._portal.check_process()
        while True:
            try:
                item = self.prefetched.popleft()
            except IndexError:
                self.sizer.note_empty()
                return None
            if self.sizer.is_untouched:
                self.sizer.note_first_taken()
            if type(item) is not InStreamCallback:
                return self._wrap(item) if self._wrap else item
            self._run_callback(item)

    def request_batch(self, limit: int) -> None:
        """Let the next fill take `limit` messages, however slow the reader has been."""
        if not self.prefetched:
            self._requested_size = limit

    def take_more(self, first: T, limit: int) -> list[T]:
        """Return `first` and the prefetched messages that follow it, up to the next callback."""
        items, prefetched = [], self.prefetched
        with suppress(IndexError):
            for _ in range(limit - 1):
                if type(item := prefetched.popleft()) is InStreamCallback:
                    prefetched.appendleft(item)
                    break
                items.append(item)
        return [first, *(map(self._wrap, items) if self._wrap else items)]

    def take_nowait(self, timeout: float | None = None) -> T:
        """Return a message that has arrived, or raise `WouldBlock`.

        With nothing prefetched this must ask the portal's thread. `timeout` bounds that wait.
        """
        while (item := self.take()) is None:
            if not (self._poll(timeout) if timeout else self._portal.run_sync(self.fill_nowait)):
                raise trio.WouldBlock
        if self._late_poll and self._late_poll[1].is_set():
            self._late_poll = None
        return item

    def _poll(self, timeout: float) -> bool:
        """Post `fill_nowait`. If it is late it serves the next call, and no other is posted."""
        if self._portal.is_current:
            return self.fill_nowait()
        if late := self._late_poll:
            if not late[1].is_set():
                return False
            self._late_poll = None
            late[0].result()
        done = threading.Event()
        self._portal.post(job := Job(as_async(self.fill_nowait), done.set, math.inf))
        if done.wait(timeout):
            return job.result()
        self._late_poll = job, done
        return False

    def _run_callback(self, callback: InStreamCallback) -> None:
        try:
            callback.call()
        except BaseException:
            if callback.must_succeed:
                self.prefetched.appendleft(callback)
            raise

    # These run on the portal's thread.

    def add_callback(self, callback: InStreamCallback) -> None:
        """Append a callback to the stream. Only the source may do so, from inside a receive."""
        self.prefetched.append(callback)
        # That receive may go on to wait for a message, but the reader has work to do now.
        self._fill_scope.cancel()

    def take_back(self) -> list[Any]:
        """Remove and return all that is prefetched."""
        items = []
        # Popping from the far end keeps the order for a reader that is popping meanwhile.
        with suppress(IndexError):
            while True:
                items.append(self.prefetched.pop())
        self.sizer.note_taken_back(len(items))
        return items[::-1]

    async def fill(self) -> None:
        """Wait until something is prefetched. Another reader may take it first."""
        async with self._fill_lock:
            if self._is_closed:
                raise closed_error()
            if not self.prefetched:
                with trio.CancelScope() as self._fill_scope, self._errors_last():
                    items = await self._receive_many(self._next_limit())
                    self.sizer.note_filled(len(items))
                    self.prefetched += items

    def fill_nowait(self) -> bool:
        """Prefetch what has arrived, and return whether anything is prefetched."""
        if self._is_closed:
            raise closed_error()
        # A fill that is under way may hold earlier messages, and must not be overtaken.
        if not (self.prefetched or self._fill_lock.locked()):
            limit, count = self._next_limit(), 0
            with suppress(trio.WouldBlock), self._errors_last():
                while count < limit:
                    self.prefetched.append(self._receive_nowait())
                    count += 1
            self.sizer.note_filled(count)
        return bool(self.prefetched)

    def close(self) -> None:
        """Discard what is prefetched, and make every fill raise `ClosedResourceError`."""
        self._is_closed = True
        self._fill_scope.cancel()
        self.on_unread(len(unread := self.take_back()))
        for item in unread:
            if type(item) is InStreamCallback:
                item.on_discard()

    def _defer(self, on_gap: Callable[[int | None], object], missed: int | None) -> None:
        self.add_callback(InStreamCallback(partial(on_gap, missed)))

    async def _receive_many(self, limit: int) -> list[Any]:
        return await self._source.receive_many(limit)

    def _receive_nowait(self) -> Any:
        return self._source.receive_nowait()

    def _next_limit(self) -> int:
        requested, self._requested_size = self._requested_size, 1
        return max(self.sizer.limit, requested)

    @contextmanager
    def _errors_last(self) -> Iterator[None]:
        """Hide the source's error while anything is prefetched. A later receive raises it again."""
        try:
            yield
        except Exception:
            if not self.prefetched:
                raise
