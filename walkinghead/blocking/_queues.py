"""Producers and consumers for code that blocks."""

from collections.abc import Iterable
from functools import partial
from typing import Self

from .._core.payloads import T
from .._portal.queues import ConsumerFace, DeliveryFace, ProducerFace, ReceiptFace
from ..broker import ProducerStatistics
from ._verbs import Inspected, Receiver
from ._waiting import call, deadline_after


class Receipt(ReceiptFace):
    """Follows one message. A wait that times out does not recall the message."""

    __slots__ = ()

    def wait_stored(self, *, timeout: float | None = None) -> None:
        """Wait until the message is on the broker's disk. Raises `OutcomeUnknownError`."""
        if not self.is_stored:
            with self._even_if_closed("stored"):
                call(self._producer._portal, self._wait_stored, timeout)

    def wait_processed(self, *, timeout: float | None = None) -> None:
        """Wait until a consumer has acknowledged the message.

        Raises `DeadLetterError`, `PurgedError`, or `OutcomeUnknownError`.
        """
        if not self.is_processed:
            with self._even_if_closed("processed"):
                call(self._producer._portal, self._wait_processed, timeout)


class Producer(ProducerFace[Receipt, T], Inspected[ProducerStatistics]):
    """Sends to one queue. It is made by `Client.open_producer`."""

    _receipt = Receipt

    def send(self, payload: T, *, timeout: float | None = None) -> Receipt:
        """Send a message, waiting only for credit. If this times out, it was not sent."""
        packed = self._pack(payload)
        return self._offer(packed) or self._send_later(packed, deadline_after(timeout))

    def send_many(self, payloads: Iterable[T], *, timeout: float | None = None) -> list[Receipt]:
        """If one is refused, none is sent. If this times out, the first few may have been."""
        deadline, packed = deadline_after(timeout), self._pack_many(payloads)
        return [self._offer(each) or self._send_later(each, deadline) for each in packed]

    def flush(self, *, timeout: float | None = None) -> None:
        """Wait until all that was sent before this call is stored."""
        call(self._portal, self._inner.flush, timeout)

    def _send_later(self, packed: bytes, deadline: float) -> Receipt:
        while (receipt := self._offer(packed)) is None:
            self._portal.call(partial(self._inner._wait_for_room, len(packed)), deadline)
        return receipt


class Delivery(DeliveryFace[T]):
    """One attempt at a message. Settle it once, with `ack`, `nack` or `release`, or `with`.

    `with` acknowledges it if the body succeeds. After an exception it nacks, and re-raises.
    After Ctrl-C it releases.
    """

    __slots__ = ()

    def ack(self) -> None:
        """The work is done. This does not wait for the broker: `Consumer.flush` does."""
        self._settle("ack")

    def nack(self) -> None:
        """The attempt has failed. The message comes back after a delay, or is a dead letter."""
        self._settle("nack")

    def release(self) -> None:
        """Return the message at once, at no cost in attempts."""
        self._settle("release")

    def extend(self, seconds: float | None = None, *, timeout: float | None = None) -> None:
        """Move the deadline to this far from now. The default is the consumer's `ack_deadline`."""
        call(self._consumer._portal, partial(self._inner.extend, seconds), timeout)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._exit(error)


class Consumer(ConsumerFace[Delivery[T]], Receiver[Delivery[T]]):
    """Receives from one queue. It is made by `Client.open_consumer`."""

    def pause(self, *, timeout: float | None = None) -> None:
        """Receive nothing until `resume`. What was prefetched goes back, at no cost in attempts."""
        call(self._portal, self._pause, timeout)

    def resume(self, *, timeout: float | None = None) -> None:
        call(self._portal, self._inner.resume, timeout)

    def flush(self, *, timeout: float | None = None) -> None:
        """Wait until the broker has stored every acknowledgement made before this call."""
        call(self._portal, self._inner.flush, timeout)
