"""Carries what has been received from the portal's thread, in batches.

Readers take from a *hand*, with no hop. One that finds it empty asks for it to be filled, and then
looks again. Nothing comes back as that job's result, so giving up on it can lose nothing.

How large a batch is, `BatchSizer` decides.
"""

import math
import threading
from collections import deque
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, Generic, Self, TypeVar

import attrs
import trio

from .._core.arguments import expect_plain_function
from .batch_size import BatchSizer
from .portal import Job, Portal, as_work, closed_error

T = TypeVar("T")


@attrs.frozen
class Chore:
    """A call that the reader must make, at this place in the stream."""

    do: Callable[[], object]
    is_vital: bool = False
    """If it raises, it is tried again before anything that follows."""
    forgo: Callable[[], object] = lambda: None
    """Called on the portal's thread, if the reader will never come."""


class Inlet(Generic[T]):
    def __init__(self, portal: Portal, wrap: Callable[[Any], T] | None = None) -> None:
        self._portal = portal
        self._wrap = wrap
        self.hand: deque[Any] = deque()
        self._receive_many: Callable[[int], Awaitable[Sequence[Any]]]
        self._receive_nowait: Callable[[], Any]
        self._is_closed = False
        self._turn = trio.StrictFIFOLock()
        self._waiting = trio.CancelScope()
        self.sizer = BatchSizer()
        self._asked_for = 1
        self.late_glance: tuple[Job[bool], threading.Event] | None = None
        """Until the reader has come back for what it brought."""

    # For readers.

    def take(self) -> T | None:
        if self._portal.is_forked:
            self._portal.check_process()
        while True:
            try:
                item = self.hand.popleft()
            except IndexError:
                self.sizer.note_empty()
                return None
            if self.sizer.is_untouched:
                self.sizer.note_first_taken()
            if type(item) is not Chore:
                return self._wrap(item) if self._wrap else item
            self._do(item)

    def expect_many(self, limit: int) -> None:
        """The reader has asked for a batch itself, so its pace is no limit to the next."""
        if not self.hand:
            self._asked_for = limit

    def take_more(self, first: T, limit: int) -> list[T]:
        """A chore ends the batch, so that it is done at its place."""
        items, hand = [], self.hand
        with suppress(IndexError):
            for _ in range(limit - 1):
                if type(item := hand.popleft()) is Chore:
                    hand.appendleft(item)
                    break
                items.append(item)
        return [first, *(map(self._wrap, items) if self._wrap else items)]

    def take_nowait(self, patience: float | None = None) -> T:
        while (item := self.take()) is None:
            if not (self._glance(patience) if patience else self._portal.look(self._fill_nowait)):
                raise trio.WouldBlock
        if self.late_glance and self.late_glance[1].is_set():
            self.late_glance = None
        return item

    def _glance(self, patience: float) -> bool:
        """A fill that comes too late serves the next call, and no other is posted until then."""
        if self._portal.is_current:
            return self._fill_nowait()
        if late := self.late_glance:
            if not late[1].is_set():
                return False
            self.late_glance = None
            late[0].result()
        done = threading.Event()
        self._portal.post(job := Job(as_work(self._fill_nowait), done.set, math.inf))
        if done.wait(patience):
            return job.result()
        self.late_glance = job, done
        return False

    def _do(self, chore: Chore) -> None:
        try:
            chore.do()
        except BaseException:
            if chore.is_vital:
                self.hand.appendleft(chore)
            raise

    # On the portal's thread.

    def defer(self, on_gap: Callable[[int | None], object]) -> Callable[[int | None], None]:
        expect_plain_function("on_gap", on_gap)
        return lambda missed: self.add(Chore(partial(on_gap, missed)))

    def add(self, chore: Chore) -> None:
        """Only from inside a receive, which may go on to wait. The reader must not wait too."""
        self.hand.append(chore)
        self._waiting.cancel()

    @contextmanager
    def drawing_on(
        self,
        receive_many: Callable[[int], Awaitable[Sequence[Any]]],
        receive_nowait: Callable[[], Any],
    ) -> Iterator[Self]:
        self._receive_many, self._receive_nowait = receive_many, receive_nowait
        try:
            yield self
        finally:
            self._is_closed = True
            self._waiting.cancel()
            for item in self.take_back():
                if type(item) is Chore:
                    item.forgo()

    def take_back(self) -> list[Any]:
        """From the far end, so that a reader meanwhile still gets its messages in order."""
        items = []
        with suppress(IndexError):
            while True:
                items.append(self.hand.pop())
        self.sizer.note_taken_back(len(items))
        return items[::-1]

    async def fill(self) -> None:
        async with self._turn:
            if self._is_closed:
                raise closed_error()
            if not self.hand:
                with trio.CancelScope() as self._waiting, self._after_the_hand():
                    self._note_filled(await self._receive_many(self._next_limit()))

    def _fill_nowait(self) -> bool:
        """Returns whether the hand has anything. A fill that is under way must not be overtaken."""
        if self._is_closed:
            raise closed_error()
        if not (self.hand or self._turn.locked()):
            limit, count = self._next_limit(), 0
            with suppress(trio.WouldBlock), self._after_the_hand():
                while count < limit:
                    self.hand.append(self._receive_nowait())
                    count += 1
            self.sizer.note_filled(count)
        return bool(self.hand)

    def _next_limit(self) -> int:
        asked_for, self._asked_for = self._asked_for, 1
        return max(self.sizer.limit, asked_for)

    def _note_filled(self, items: Sequence[Any]) -> None:
        self.sizer.note_filled(len(items))
        self.hand += items

    @contextmanager
    def _after_the_hand(self) -> Iterator[None]:
        """An error comes behind what is in the hand, and the next receive raises it again."""
        try:
            yield
        except Exception:
            if not self.hand:
                raise
