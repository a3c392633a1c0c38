"""The receiving methods that every subscription, consumer, group, ring and mesh client has."""

from abc import abstractmethod
from collections import deque
from collections.abc import Callable
from typing import Any, TypeVar

import trio

from .._core.arguments import expect_count
from .._core.gaps import Gap
from .driver import Driver

Out = TypeVar("Out")


class ReceiveChannel(trio.abc.ReceiveChannel[Out]):
    """Gives an application the messages that a machine has buffered. Tasks may share it.

    A subclass says how to take one item and how to wait for one. These rules hold for them all:

    - **Cancellation.** A cancelled receive has taken nothing. The checkpoint comes first, and the
      only wait after a message has been taken is `_report_taken`, which is shielded.
    - **Checkpoints.** Each receive honours cancellation, but one that finds a message ready yields
      to other tasks only as often as the driver's `YieldBudget` says.
    - **Gaps.** `on_gap` is called in the receiving task, after the application has had every
      message before the gap, and before it gets any that follows.
    - **Batches.** A batch never waits to be filled. It ends before a gap, an error, or anything
      else that needs the application to have dealt with the messages before it.
    """

    _on_gap: Callable[[int | None], object]
    """A subclass whose stream can have gaps sets this."""

    def __init__(self, driver: Driver, prefetched: deque[Any] | None = None) -> None:
        """`prefetched` is for a machine that decodes a batch at a time.

        It holds the next messages, ready for the application. They may be popped without a word to
        the machine, so receiving one costs only the checkpoint.
        """
        self._checkpoint, self._check_caller = driver.checkpoint, driver.check_caller
        self._prefetched: deque[Out] = deque() if prefetched is None else prefetched
        self._must_report = False
        """A subclass sets this as it takes a message, to have `_report_taken` called."""

    async def receive(self) -> Out:
        """Wait for the next item, and return it. If this is cancelled, no item was taken."""
        await self._checkpoint()
        if self._prefetched:
            return self._prefetched.popleft()
        return (await self._receive_batch(1))[0]

    async def __anext__(self) -> Out:
        # trio's version calls `receive`, and that call would cost a tenth of a message's time.
        await self._checkpoint()
        if self._prefetched:
            return self._prefetched.popleft()
        try:
            return (await self._receive_batch(1))[0]
        except trio.EndOfChannel:
            raise StopAsyncIteration from None

    def receive_nowait(self) -> Out:
        """Return the next item, or raise `trio.WouldBlock` if none has arrived."""
        self._check_caller()
        while isinstance(item := self._take_next_nowait(), Gap):
            self._on_gap(item.missed)
        if item is None:
            raise trio.WouldBlock
        return item

    async def receive_many(self, limit: int = 1000) -> list[Out]:
        """Wait for one item, and return it in a list with others that have already arrived.

        This is faster than calling `receive` for each. If this is cancelled, no item was taken.

        `limit`: The most items to return. At least 1.
        """
        expect_count("limit", limit)
        await self._checkpoint()
        return await self._receive_batch(limit)

    async def _receive_batch(self, limit: int) -> list[Out]:
        while True:
            item: Any = self._take_next()
            if item is None:
                await self._wait_for_next()
            elif type(item) is Gap:
                self._on_gap(item.missed)
            else:
                batch = [item]
                if limit > 1:
                    self._fill(batch, limit)
                if self._must_report:
                    self._must_report = False
                    batch = await self._report_taken(batch)
                if batch:
                    return batch

    def _fill(self, batch: list[Out], limit: int) -> None:
        prefetched = self._prefetched
        while room := limit - len(batch):
            if not prefetched:
                if (message := self._take_for_batch()) is None:
                    return
                batch.append(message)
            elif room >= len(prefetched):
                batch += prefetched
                prefetched.clear()
            else:
                batch += [prefetched.popleft() for _ in range(room)]

    async def _begin_call(self) -> None:
        """Begin a method that is not called for each message, and so can afford to yield."""
        self._check_caller()
        await trio.lowlevel.checkpoint()
        self._check_open()

    # For subclasses to define.

    @abstractmethod
    def _check_open(self) -> None:
        """Raise the channel's error, or `trio.ClosedResourceError`, if it has ended."""

    @abstractmethod
    def _take_next(self) -> Out | Gap | None:
        """Remove the next message or gap, which may be prefetched. Return `None` if there is none.

        If there will never be one, raise the channel's error, or `trio.EndOfChannel`.
        """

    def _take_next_nowait(self) -> Out | Gap | None:
        """As `_take_next`, for a caller that will not go on to `_wait_for_next`."""
        return self._take_next()

    @abstractmethod
    def _take_for_batch(self) -> Any:
        """Remove the next item if it is a message that may join a batch. Otherwise return `None`.

        It must not raise, since the batch so far would be lost.
        """

    @abstractmethod
    async def _wait_for_next(self) -> None:
        """Wait until `_take_next` may have something to return or to raise."""

    async def _report_taken(self, batch: list[Out]) -> list[Out]:
        """Tell the sender what has been taken, before the application can block the event loop.

        It must shield itself from cancellation. It returns the messages that are still valid, and
        the receive starts again if none is.
        """
        return batch
