# Generated from ../aio/_messaging.py by `python -m tools.generate_apis`. Do not edit.
"""The methods that send and receive, which several components share."""

from collections.abc import Awaitable, Callable, Iterable
from itertools import groupby
from operator import itemgetter
from typing import Any, Generic, Self, TypeVar

import trio

from .. import broker, group, mesh, scribe
from .._core.arguments import expect_count
from .._portal.context_bridge import ContextBridge
from .._portal.proxy import Proxy
from .._portal.receive_bridge import ReceiveBridge
from .._portal.send_bridge import Pending, SendBridge
from .._runtime.receive_channel import ReceiveChannel
from ._waiting import call, deadline_after, fill, leave, take_nowait, time_left

In = TypeVar("In")
Out = TypeVar("Out")
InnerReceiver = TypeVar("InnerReceiver", bound=ReceiveChannel[Any])
InnerSender = TypeVar("InnerSender", bound=group.Group[Any] | mesh.MeshClient)
InnerPublisher = TypeVar("InnerPublisher", bound=broker.Client | scribe.Scribe)


class Receiver(Proxy[InnerReceiver], Generic[InnerReceiver, Out]):
    """A component that yields items of the type `Out`."""

    def __init__(
        self,
        block: ContextBridge[Any],
        inner: InnerReceiver,
        bridge: ReceiveBridge[Out] | None = None,
    ) -> None:
        super().__init__(block, inner)
        self._receive_bridge = bridge or ReceiveBridge[Out](block.portal, inner)
        block.cleanup.callback(self._receive_bridge.close)

    def receive(self, *, timeout: float | None = None) -> Out:
        """Wait for the next item, and return it. If this times out, no item was taken."""
        deadline = deadline_after(timeout)
        bridge = self._receive_bridge
        while (item := bridge.take()) is None:
            fill(self._portal, bridge, timeout=time_left(deadline))
        return item

    def receive_nowait(self) -> Out:
        """Return the next item, or raise `WouldBlock` if none has arrived."""
        return take_nowait(self._receive_bridge)

    def receive_many(self, limit: int = 1000, *, timeout: float | None = None) -> list[Out]:
        """Wait for one item, and return it in a list with others that have already arrived.

        This is faster than calling `receive` for each. If this times out, no item was taken.

        `limit`: The most items to return. At least 1.
        """
        expect_count("limit", limit)
        self._receive_bridge.request_batch(limit)
        return self._receive_bridge.take_more(self.receive(timeout=timeout), limit)

    def close(self, *, timeout: float | None = None) -> None:
        """Close this object now, in the same way as a normal exit from its block.

        Use it to leave early, or from another thread. Threads that are waiting to receive get
        `ClosedResourceError`.
        """
        self._portal.check_process()
        leave(self._block, timeout=timeout)

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Out:
        if (item := self._receive_bridge.take()) is not None:
            return item
        try:
            return self.receive()
        except trio.EndOfChannel:
            raise StopIteration from None


class SenderReceiver(Receiver[InnerSender, Out], Generic[InnerSender, In, Out]):
    """A component that also sends payloads of the type `In`, all to one place."""

    def __init__(self, block: ContextBridge[Any], inner: InnerSender) -> None:
        super().__init__(block, inner)
        self._pack: Callable[[Any], bytes] = inner._pack_if_open
        self._send_bridge = SendBridge[None](block.portal, self._pass_on, inner._has_room_after)
        block.cleanup.callback(self._send_bridge.close)
        block.flush_component = inner.flush

    def send(self, payload: In, *, timeout: float | None = None) -> None:
        """Broadcast a message. If this times out, nothing was sent.

        This waits only while the send buffer is full. To wait for confirmation, call `flush`.

        `payload`: The value to send. If it exceeds the `Limits`, this raises `LimitError`. If it
        cannot be encoded, this raises `TypeError` or `ValueError`.
        """
        with self._portal.send_lock:
            packed = self._pack(payload)
        if not self._send_bridge.offer(None, packed):
            self._send_all([packed], timeout=timeout)

    def send_nowait(self, payload: In) -> None:
        """Send `payload` as `send` does, but raise `WouldBlock` if the buffer is full."""
        with self._portal.send_lock:
            packed = self._pack(payload)
        if not self._send_bridge.offer(None, packed):
            raise trio.WouldBlock

    def send_many(self, payloads: Iterable[In], *, timeout: float | None = None) -> None:
        """Broadcast several messages. This is faster than a `send` for each.

        If this times out, the first few may have been sent.

        `payloads`: An iterable of values. If any is too large or cannot be encoded, none is sent.
        """
        self._send_all(self._send_bridge.pack_each(self._pack, payloads), timeout=timeout)

    def _send_all(self, packed: list[bytes], *, timeout: float | None = None) -> None:
        deadline = deadline_after(timeout)
        done = 0
        while (done := self._send_bridge.offer_some(None, packed, done)) < len(packed):
            call(self._portal, self._inner._wait_for_room, timeout=time_left(deadline))

    def _pass_on(self, pending: list[Pending[None]]) -> None:
        self._inner._send_packed([payload for _, payload, _ in pending])


class Publisher(Proxy[InnerPublisher]):
    """A component that sends to topics."""

    _pack: Callable[[str, object, Any], bytes]
    "Checks a topic, and packs a payload of a `payload_type`. It needs the `send_lock`."
    _wait_for_room: Callable[[str], Awaitable[object]]

    def __init__(self, block: ContextBridge[Any], inner: InnerPublisher) -> None:
        super().__init__(block, inner)
        self._send_bridge = SendBridge[str](block.portal, self._pass_on, inner._has_room_after)
        block.cleanup.callback(self._send_bridge.close)
        block.flush_component = inner.flush

    def publish_many(
        self,
        topic: str,
        payloads: Iterable[object],
        *,
        payload_type: Any = None,
        timeout: float | None = None,
    ) -> None:
        """Publish several messages on one topic. This is faster than a `publish` for each.

        If this times out, the first few may have been sent.

        `topic`, `payload_type`: As for `publish`.

        `payloads`: An iterable of values. If any is too large or cannot be encoded, none is sent.
        """
        self._publish_all(topic, self._pack_many(topic, payloads, payload_type), timeout=timeout)

    def _pack_many(self, topic: str, payloads: Iterable[object], kind: Any) -> list[bytes]:
        return self._send_bridge.pack_each(lambda each: self._pack(topic, each, kind), payloads)

    def _publish_all(
        self, topic: str, packed: list[bytes], *, timeout: float | None = None
    ) -> None:
        deadline = deadline_after(timeout)
        done = 0
        while (done := self._send_bridge.offer_some(topic, packed, done)) < len(packed):
            call(self._portal, self._wait_for_room, topic, timeout=time_left(deadline))

    def _pass_on(self, pending: list[Pending[str]]) -> None:
        self._inner._publish_packed(
            (
                (topic, list(map(itemgetter(1), batch)))
                for topic, batch in groupby(pending, itemgetter(0))
            )
        )
