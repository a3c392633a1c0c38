"""Scribe's `Subscription`, and the `Message` that it yields."""

import logging
from collections.abc import Callable
from typing import Any

import trio

from .._core.gaps import Gap
from .._core.payloads import UNREAD, LazyPayload, T
from .._runtime.logs import gap_handler
from .._runtime.receive_channel import ReceiveChannel
from ..chord import Ring
from ..chord._machines.scribe.subscription_buffer import BufferedMessage

logger = logging.getLogger("walkinghead.scribe")


class Message(LazyPayload[T]):
    """A message from a Scribe topic, as a `Subscription` yields it.

    `topic`: The topic that the message was published on.

    `publisher`: The `Scribe.id` of the node that sent the message.

    `sequence`: The message's position among those of its publisher on this topic, from 1.
    """

    __slots__ = ("_packed", "_payload", "_unpack", "publisher", "sequence", "topic")

    topic: str
    publisher: str
    sequence: int

    def __init__(
        self, topic: str, unpack: Callable[[bytes], Any], message: BufferedMessage
    ) -> None:
        self.topic = topic
        self.publisher, self.sequence, self._packed = message
        self._unpack = unpack
        self._payload = UNREAD

    def __repr__(self) -> str:
        return f"<Message {self.sequence} from {self.publisher} on {self.topic!r}>"


class Subscription(ReceiveChannel[Message[T]]):
    """A stream of one topic's messages, made by `Scribe.subscribe`. Tasks may share it.

    `receive` always honours cancellation, but yields to other tasks only every 64 calls or every
    millisecond.

    `topic`: The name of the topic.
    """

    def __init__(
        self,
        ring: Ring[Any],
        topic: str,
        unpack: Callable[[bytes], Any],
        on_gap: Callable[[int | None], object] | None,
        *,
        backpressure: bool,
    ) -> None:
        super().__init__(ring._driver)
        self.topic = topic
        self._ring, self._machine = ring, ring._machine
        self._unpack = unpack
        self._on_gap = gap_handler(on_gap, logger, lambda: topic)
        self._buffer = ring._apply(
            lambda: self._machine.subscribe(topic, backpressure=backpressure)
        )
        self._is_closed = False

    def __repr__(self) -> str:
        return f"<Subscription to {self.topic!r}>"

    async def aclose(self) -> None:
        """Close this object now, in the same way as a normal exit from its block.

        Use it to leave early, or from another task. Tasks that are waiting to receive get
        `trio.ClosedResourceError`.
        """
        self._check_caller()
        self._close()
        await trio.lowlevel.checkpoint()

    def _take_next(self) -> Message[T] | Gap | None:
        buffer = self._buffer
        if not buffer.items:
            self._check_open()
            return None
        # Taking is an input only if the tree is waiting for room.
        item: Any = self._ring._apply(buffer.take) if buffer.is_blocking_tree else buffer.take()
        return item if type(item) is Gap else Message(self.topic, self._unpack, item)

    def _take_for_batch(self) -> Any:
        items = self._buffer.items
        return self._take_next() if items and type(items[0]) is not Gap else None

    async def _wait_for_next(self) -> None:
        await self._ring._wait_on(self._buffer, lambda: self._buffer.items or self._is_closed)

    async def _wait_in_effect(self) -> None:
        buffer = self._buffer
        await self._ring._wait_on(buffer, lambda: buffer.starts is not None or self._is_closed)
        self._check_open()

    def _check_open(self) -> None:
        if self._is_closed:
            raise trio.ClosedResourceError("the subscription is closed")
        self._ring._check_open()

    def _close(self) -> None:
        if not self._is_closed:
            self._is_closed = True
            self._buffer.items.clear()
            self._ring._apply(self._machine.unsubscribe, self._buffer)
            self._ring._driver.waiters.wake(self._buffer)
