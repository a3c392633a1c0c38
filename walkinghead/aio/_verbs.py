"""The verbs that several components have."""

import sys
from collections.abc import Iterable
from functools import partial
from time import perf_counter
from typing import Any, Generic, Self

import trio

from .._core.arguments import expect_count
from .._portal.faces import In, Out, Publishing, Receiving, Sending, Statistics
from .._portal.portal import Portal
from ._waiting import call, leave, look
from ._waiting import pace as pace


async def put_all(face: Sending[Any] | Publishing, key: Any, packed: list[bytes]) -> None:
    done = 0
    while (done := face._outlet.offer_some(key, packed, done)) < len(packed):
        await call(face._stay.portal, partial(face._wait_for_room, key))


class Inspected(Generic[Statistics]):
    _portal: Portal
    _inner: Any

    async def statistics(self) -> Statistics:
        """It is awaited, since only the library's thread may look."""
        statistics: Statistics = await look(self._portal, self._inner.statistics)
        return statistics


class Receiver(Receiving[Out]):
    async def receive(self) -> Out:
        """The next one. If this is cancelled, none was taken."""
        inlet = self._inlet
        # With nothing prefetched, the wait below gives the other tasks their turn.
        if inlet.hand and (paused_at := perf_counter()) > pace.due:
            await pace.give_way()
            inlet.sizer.note_pause(paused_at)
        while (item := inlet.take()) is None:
            await call(self._stay.portal, inlet.fill)
        return item

    def receive_nowait(self) -> Out:
        """As `receive`, but raises `WouldBlock` if nothing has arrived.

        It gives the library's thread one turn at the interpreter, as any thread may take unasked.
        What a busy one has not handed over by then is there for the next call.
        """
        return self._inlet.take_nowait(sys.getswitchinterval())

    async def receive_many(self, limit: int = 1000) -> list[Out]:
        """Wait for one, and take with it others that have arrived, up to `limit` in all."""
        expect_count("limit", limit)
        self._inlet.expect_many(limit)
        return self._inlet.take_more(await self.receive(), limit)

    async def aclose(self) -> None:
        """Leave, as leaving the block does."""
        self._stay.portal.check_process()
        await leave(self._stay)

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Out:
        if perf_counter() <= pace.due and (item := self._inlet.take()) is not None:
            return item
        try:
            return await self.receive()
        except trio.EndOfChannel:
            raise StopAsyncIteration from None


class Sender(Sending[In]):
    async def send(self, payload: In) -> None:
        """Send a message, waiting only for room. If this is cancelled, it was not sent."""
        if perf_counter() > pace.due:
            await pace.give_way()
        with self._stay.portal.packing:
            packed = self._pack(payload)
        if not self._outlet.offer(None, packed):
            await put_all(self, None, [packed])

    async def send_many(self, payloads: Iterable[In]) -> None:
        """If one is refused, none is sent. If this is cancelled, the first few may have been."""
        if perf_counter() > pace.due:
            await pace.give_way()
        packed = self._outlet.pack_each(self._pack, payloads)
        await put_all(self, None, packed)

    async def flush(self) -> None:
        """Wait until all that was sent before this call is confirmed."""
        await call(self._stay.portal, self._flush)


class Publisher(Publishing):
    async def publish(self, topic: str, payload: object, *, payload_type: Any = None) -> None:
        """Send a message to whoever subscribes to `topic`. If cancelled, it was not sent."""
        if perf_counter() > pace.due:
            await pace.give_way()
        with self._stay.portal.packing:
            packed = self._pack(topic, payload, payload_type)
        if not self._outlet.offer(topic, packed):
            await put_all(self, topic, [packed])

    async def publish_many(
        self, topic: str, payloads: Iterable[object], *, payload_type: Any = None
    ) -> None:
        """If one is refused, none is sent. If this is cancelled, the first few may have been."""
        if perf_counter() > pace.due:
            await pace.give_way()
        packed = self._pack_many(topic, payloads, payload_type)
        await put_all(self, topic, packed)

    async def flush(self) -> None:
        """Wait until all that was sent before this call is confirmed."""
        await call(self._stay.portal, self._flush)
