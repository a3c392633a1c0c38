"""The verbs that several components have."""

from collections.abc import Iterable
from functools import partial
from typing import Any, Generic, Self

import trio

from .._core.arguments import expect_count
from .._portal.faces import In, Out, Publishing, Receiving, Sending, Statistics
from .._portal.portal import Portal
from ._waiting import call, deadline_after, leave


def put_all(
    face: Sending[Any] | Publishing, key: Any, packed: list[bytes], timeout: float | None
) -> None:
    done, deadline = 0, deadline_after(timeout)
    while (done := face._outlet.offer_some(key, packed, done)) < len(packed):
        face._stay.portal.call(partial(face._wait_for_room, key), deadline)


class Inspected(Generic[Statistics]):
    _portal: Portal
    _inner: Any

    def statistics(self) -> Statistics:
        statistics: Statistics = self._portal.look(self._inner.statistics)
        return statistics


class Receiver(Receiving[Out]):
    def receive(self, *, timeout: float | None = None) -> Out:
        """The next one. If this times out, none was taken."""
        deadline = deadline_after(timeout)
        while (item := self._inlet.take()) is None:
            try:
                self._stay.portal.call(self._inlet.fill, deadline)
            except TimeoutError:
                return self._take_last_look()
        return item

    def receive_nowait(self) -> Out:
        """As `receive`, but raises `WouldBlock` if nothing has arrived."""
        return self._inlet.take_nowait()

    def receive_many(self, limit: int = 1000, *, timeout: float | None = None) -> list[Out]:
        """Wait for one, and take with it others that have arrived, up to `limit` in all."""
        expect_count("limit", limit)
        self._inlet.expect_many(limit)
        return self._inlet.take_more(self.receive(timeout=timeout), limit)

    def close(self, *, timeout: float | None = None) -> None:
        """Leave, as leaving the block does. Any thread that waits gets `ClosedResourceError`."""
        self._stay.portal.check_process()
        leave(self._stay, timeout)

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Out:
        if (item := self._inlet.take()) is not None:
            return item
        try:
            return self.receive()
        except trio.EndOfChannel:
            raise StopIteration from None

    def _take_last_look(self) -> Out:
        """Or a timeout of 0 would miss what has arrived."""
        try:
            return self.receive_nowait()
        except trio.WouldBlock:
            raise TimeoutError("nothing has arrived within the timeout") from None


class Sender(Sending[In]):
    def send(self, payload: In, *, timeout: float | None = None) -> None:
        """Send a message, waiting only for room. If this times out, it was not sent."""
        with self._stay.portal.packing:
            packed = self._pack(payload)
        if not self._outlet.offer(None, packed):
            put_all(self, None, [packed], timeout)

    def send_many(self, payloads: Iterable[In], *, timeout: float | None = None) -> None:
        """If one is refused, none is sent. If this times out, the first few may have been."""
        packed = self._outlet.pack_each(self._pack, payloads)
        put_all(self, None, packed, timeout)

    def flush(self, *, timeout: float | None = None) -> None:
        """Wait until all that was sent before this call is confirmed."""
        call(self._stay.portal, self._flush, timeout)


class Publisher(Publishing):
    def publish(
        self, topic: str, payload: object, *, payload_type: Any = None, timeout: float | None = None
    ) -> None:
        """Send a message to whoever subscribes to `topic`. If this times out, it was not sent."""
        with self._stay.portal.packing:
            packed = self._pack(topic, payload, payload_type)
        if not self._outlet.offer(topic, packed):
            put_all(self, topic, [packed], timeout)

    def publish_many(
        self,
        topic: str,
        payloads: Iterable[object],
        *,
        payload_type: Any = None,
        timeout: float | None = None,
    ) -> None:
        """If one is refused, none is sent. If this times out, the first few may have been."""
        packed = self._pack_many(topic, payloads, payload_type)
        put_all(self, topic, packed, timeout)

    def flush(self, *, timeout: float | None = None) -> None:
        """Wait until all that was sent before this call is confirmed."""
        call(self._stay.portal, self._flush, timeout)
