"""Producers and consumers under asyncio."""

from collections.abc import Iterable
from functools import partial
from time import perf_counter
from typing import Self

from .._core.payloads import T
from .._portal.queues import ConsumerFace, DeliveryFace, ProducerFace, ReceiptFace
from ..broker import ProducerStatistics
from ._verbs import Inspected, Receiver, pace
from ._waiting import call


class Receipt(ReceiptFace):
    """Follows one message. Cancelling a wait does not recall the message."""

    __slots__ = ()

    async def wait_stored(self) -> None:
        """Wait until the message is on the broker's disk. Raises `OutcomeUnknownError`."""
        if not self.is_stored:
            with self._even_if_closed("stored"):
                await call(self._producer._portal, self._wait_stored)

    async def wait_processed(self) -> None:
        """Wait until a consumer has acknowledged the message.

        Raises `DeadLetterError`, `PurgedError`, or `OutcomeUnknownError`.
        """
        if not self.is_processed:
            with self._even_if_closed("processed"):
                await call(self._producer._portal, self._wait_processed)


class Producer(ProducerFace[Receipt, T], Inspected[ProducerStatistics]):
    """Sends to one queue. It is made by `Client.open_producer`."""

    _receipt = Receipt

    async def send(self, payload: T) -> Receipt:
        """Send a message, waiting only for credit. If this is cancelled, it was not sent."""
        if perf_counter() > pace.due:
            await pace.give_way()
        packed = self._pack(payload)
        return self._offer(packed) or await self._send_later(packed)

    async def send_many(self, payloads: Iterable[T]) -> list[Receipt]:
        """If one is refused, none is sent. If this is cancelled, the first few may have been."""
        if perf_counter() > pace.due:
            await pace.give_way()
        packed = self._pack_many(payloads)
        return [self._offer(each) or await self._send_later(each) for each in packed]

    async def flush(self) -> None:
        """Wait until all that was sent before this call is stored."""
        await call(self._portal, self._inner.flush)

    async def _send_later(self, packed: bytes) -> Receipt:
        while (receipt := self._offer(packed)) is None:
            await call(self._portal, partial(self._inner._wait_for_room, len(packed)))
        return receipt


class Delivery(DeliveryFace[T]):
    """One attempt at a message. Settle it once, with `ack`, `nack` or `release`, or `async with`.

    `async with` acknowledges it if the body succeeds. After an exception it nacks, and re-raises.
    After a cancellation it releases.
    """

    __slots__ = ()

    async def ack(self) -> None:
        """The work is done. This does not wait for the broker: `Consumer.flush` does."""
        self._settle("ack")

    async def nack(self) -> None:
        """The attempt has failed. The message comes back after a delay, or is a dead letter."""
        self._settle("nack")

    async def release(self) -> None:
        """Return the message at once, at no cost in attempts."""
        self._settle("release")

    async def extend(self, seconds: float | None = None) -> None:
        """Move the deadline to this far from now. The default is the consumer's `ack_deadline`."""
        await call(self._consumer._portal, partial(self._inner.extend, seconds))

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._exit(error)


class Consumer(ConsumerFace[Delivery[T]], Receiver[Delivery[T]]):
    """Receives from one queue. It is made by `Client.open_consumer`."""

    async def pause(self) -> None:
        """Receive nothing until `resume`. What was prefetched goes back, at no cost in attempts."""
        await call(self._portal, self._pause)

    async def resume(self) -> None:
        await call(self._portal, self._inner.resume)

    async def flush(self) -> None:
        """Wait until the broker has stored every acknowledgement made before this call."""
        await call(self._portal, self._inner.flush)
