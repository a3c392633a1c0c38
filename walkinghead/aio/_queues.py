"""Producers and consumers under asyncio."""

from collections.abc import Iterable, Mapping
from datetime import datetime
from functools import partial
from time import perf_counter
from typing import Any, Generic, Self, cast

import trio

from .. import broker
from .._core.arguments import Duration
from .._core.payloads import T
from .._portal.consumer_bridge import ConsumerBridge
from .._portal.context_bridge import ContextBridge
from .._portal.disposition_bridge import DispositionBridge
from .._portal.portal import Portal
from .._portal.proxy import Proxy
from .._portal.send_bridge import Pending, SendBridge
from ..broker._machines.protocol.options import JobId
from ..broker._producer import NO_OPTIONS
from ._messaging import Receiver
from ._waiting import Server, call, call_steps, run_sync, yield_budget


class Receipt:
    """Tracks one message that was sent to a queue. Cancelling a wait does not recall the message.

    A receipt works for as long as its client is open, even after its producer has closed.

    `sequence`: The message's position among those of its producer, from 1.
    """

    __slots__ = ("_inner", "_portal", "_producer", "sequence")

    def __init__(self, portal: Portal, producer: broker.Producer[Any]) -> None:
        self._portal, self._producer = portal, producer
        self._inner: broker.Receipt | None = None
        """The portal's thread sets it, before any job that is posted after the send."""
        self.sequence = 0
        """Its place among its producer's messages, from 1."""

    @classmethod
    def _of(cls, portal: Portal, inner: broker.Receipt) -> Self:
        receipt = cls(portal, cast(broker.Producer[Any], inner._producer))
        receipt._inner, receipt.sequence = inner, inner.sequence
        return receipt

    def __repr__(self) -> str:
        return f"<Receipt {self.sequence} for {self._producer.queue!r}>"

    @property
    def is_stored(self) -> bool:
        """Whether the broker has confirmed that the message is stored."""
        return self._inner is not None and self._inner.is_stored

    @property
    def is_processed(self) -> bool:
        """Whether the broker has reported that a consumer acknowledged the message."""
        return self._inner is not None and self._inner.is_processed

    @property
    def id(self) -> str:
        """The message's permanent id, which is the same in every process.

        Once a duplicate is stored, this is the id of the original message.
        """
        producer = self._producer
        own = JobId(producer._machine.sender, producer._earlier + self.sequence)
        return self._inner.id if self._inner else str(own)

    @property
    def is_duplicate(self) -> bool:
        """Whether the queue already had a message with the same `unique` text.

        This is known once `is_stored` is true. The receipt of a duplicate reports the id, the
        outcome and the result of the original message.
        """
        return self._inner is not None and self._inner.is_duplicate

    async def wait_stored(self) -> None:
        """Wait until the message is synced to the broker's disk.

        Raises `OutcomeUnknownError` if the producer ends first, or if the message is waiting for
        room on the broker's disk.
        """
        if not self.is_stored:
            try:
                await call_steps(self._portal, lambda: self._sent()._wait_stored())
            except trio.ClosedResourceError as error:
                self._raise_unless_known("stored", error)

    async def wait_processed(self) -> Any:
        """Wait until a consumer has acknowledged the message, and return the consumer's result.

        Raises `DeadLetterError` if the message became a dead letter, and `PurgedError` if it was
        removed. Raises `OutcomeUnknownError` if the client can no longer learn the outcome.
        """
        if not self.is_processed:
            try:
                await call_steps(self._portal, lambda: self._sent()._wait_processed())
            except trio.ClosedResourceError as error:
                self._raise_unless_known("processed", error)
        return self._sent()._result

    def _sent(self) -> broker.Receipt:
        assert self._inner is not None
        return self._inner

    def _raise_unless_known(self, stage: str, closed: trio.ClosedResourceError) -> None:
        """Let a wait outlive the portal, and then report what was known at the end."""
        if not (self._inner and self._producer._has_ended):
            raise closed
        if not (self.is_stored if stage == "stored" else self.is_processed):
            raise self._inner._error_for(stage) from None


class Producer(Proxy[broker.Producer[T]]):
    """Sends messages to one queue. It is made by `Client.open_producer`. Tasks may share it.

    A producer sends on *credit*, which is room that the broker has reserved for it in the queue.
    """

    def __init__(self, block: ContextBridge[Any], inner: broker.Producer[T]) -> None:
        super().__init__(block, inner)
        self._sent, self._pack_options = 0, inner._pack_options
        self._send_bridge = SendBridge[Receipt](block.portal, self._pass_on, inner._has_room_after)
        block.cleanup.callback(self._send_bridge.close)

    @property
    def queue(self) -> str:
        """The name of the queue."""
        return self._inner.queue

    @property
    def is_overflowing(self) -> bool:
        """Whether the producer has no credit because the queue or the broker's disk is full.

        The broker reports this when the producer fills the queue, or asks for credit.
        """
        return self._inner.is_overflowing

    async def statistics(self) -> broker.ProducerStatistics:
        """Return a snapshot of the producer's counts."""
        return await run_sync(self._portal, self._inner.statistics)

    async def send(
        self,
        payload: T,
        *,
        delay: Duration | None = None,
        at: datetime | None = None,
        expires: Duration | None = None,
        priority: int = 0,
        key: str | None = None,
        unique: str | None = None,
        headers: Mapping[str, str] | None = None,
    ) -> Receipt:
        """Send a message, and return its `Receipt`. If this is cancelled, nothing was sent.

        This waits only for credit. To wait until the message is on disk, use the receipt or
        `flush`.

        `payload`: The value to send. Together with its options, it may take up to
        `Limits.message_bytes`.

        `delay`: How long the broker holds the message before it is due, in seconds or as a
        `timedelta`.

        `at`: When the message is due by the broker's clock, as a `datetime` with a time zone. Give
        `delay` or `at`, but not both.

        `expires`: How long the message may wait for its first attempt once it is due, in seconds or
        as a `timedelta`. After that it becomes a dead letter, whose error says that it expired. A
        delivery to a consumer that then died counts as an attempt.

        `priority`: An integer from -100 to 100. Among the messages that are due, a higher priority
        is delivered first.

        `key`: Messages with the same key are processed one at a time, in the order in which the
        broker stored them, even through retries and whatever their priorities. A key is text of up
        to `Limits.name_bytes`.

        `unique`: While a message with the same text is scheduled, waiting or running in the queue,
        this one is not added. Its receipt then follows that message: see `Receipt.is_duplicate`.
        The text is up to `Limits.name_bytes`.

        `headers`: A dict of strings, which the consumer reads as `Delivery.headers`, of up to 16
        KiB in all. A name is printable ASCII with no space or colon, and does not start with
        `Nats-` or `Walkinghead-`. A value is one line, with no white space around it.

        Raises `TypeError` if the payload cannot be encoded, `LimitError` if the message is too
        large or the broker's disk is full, and `RefusedError` if the broker does not support an
        option. In each case this message was not sent, and the producer can still be used.
        """
        if perf_counter() > yield_budget.due:
            await yield_budget.yield_now()
        options = delay, at, expires, priority, key, unique, headers
        packed = self._pack(payload, b"" if options == NO_OPTIONS else self._pack_options(options))
        return self._offer(packed) or await self._send_with_credit(packed)

    def send_nowait(
        self,
        payload: T,
        *,
        delay: Duration | None = None,
        at: datetime | None = None,
        expires: Duration | None = None,
        priority: int = 0,
        key: str | None = None,
        unique: str | None = None,
        headers: Mapping[str, str] | None = None,
    ) -> Receipt:
        """Send a message as `send` does, but raise `WouldBlock` if there is no credit.

        That can happen briefly even when the queue has room. The call asks the broker for credit,
        so try again within 0.5 s, before other producers get that credit.

        `payload`, `delay`, `at`, `expires`, `priority`, `key`, `unique`, `headers`: As for
        `Producer.send`.
        """
        options = self._pack_options((delay, at, expires, priority, key, unique, headers))
        if (receipt := self._offer(packed := self._pack(payload, options))) is None:
            self._portal.post(partial(self._inner._poll, len(packed)))
            raise self._inner._no_credit_error()
        return receipt

    async def send_many(
        self,
        payloads: Iterable[T],
        *,
        delay: Duration | None = None,
        at: datetime | None = None,
        expires: Duration | None = None,
        priority: int = 0,
        key: str | None = None,
        unique: str | None = None,
        headers: Mapping[str, str] | None = None,
    ) -> list[Receipt]:
        """Send several messages, and return their receipts. This is faster than a `send` for each.

        If this is cancelled, the first few may have been sent.

        `payloads`: An iterable of values. If any is too large or cannot be encoded, none is sent.

        `delay`, `at`, `expires`, `priority`, `key`, `unique`, `headers`: As for `Producer.send`.
        Every message gets the same options.
        """
        if perf_counter() > yield_budget.due:
            await yield_budget.yield_now()
        options = self._pack_options((delay, at, expires, priority, key, unique, headers))
        packed = self._send_bridge.pack_each(partial(self._inner._pack, options=options), payloads)
        return [self._offer(each) or await self._send_with_credit(each) for each in packed]

    async def flush(self) -> None:
        """Wait until every message that was sent before this call is stored.

        Cancelling the wait does not recall any message. Raises `OutcomeUnknownError` if the
        producer ends first, or if some messages are waiting for room on the broker's disk.
        """
        await call(self._portal, self._inner.flush)

    def _pack(self, payload: T, options: bytes) -> bytes:
        with self._portal.send_lock:
            return self._inner._pack(payload, options)

    def _offer(self, packed: bytes) -> Receipt | None:
        receipt = Receipt(self._portal, self._inner)
        with self._portal.send_lock:
            if not self._send_bridge.offer(receipt, packed):
                return None
            receipt.sequence = self._sent = self._sent + 1
        return receipt

    async def _send_with_credit(self, packed: bytes) -> Receipt:
        while (receipt := self._offer(packed)) is None:
            await call(self._portal, self._inner._wait_for_room, len(packed))
        return receipt

    def _pass_on(self, pending: list[Pending[Receipt]]) -> None:
        sent = self._inner._send_packed([payload for _, payload, _ in pending])
        for (receipt, _, _), inner in zip(pending, sent, strict=True):
            receipt._inner = inner


class Delivery(Generic[T]):
    """One attempt at a message from a queue. Settle it once, with `ack`, `nack` or `release`.

    `async with delivery` settles it for you. If the body succeeds, the delivery is acknowledged. If
    the body raises, the delivery is nacked with the exception as its reason, and the exception
    propagates. After a cancellation the delivery is released.
    """

    __slots__ = ("_dispositions", "_inner")

    def __init__(self, dispositions: DispositionBridge, inner: broker.Delivery[T]) -> None:
        self._dispositions, self._inner = dispositions, inner

    def __repr__(self) -> str:
        return repr(self._inner)

    @property
    def payload(self) -> T:
        """The value that was sent.

        Reading it raises `PayloadError` if it does not fit the `payload_type`.
        """
        return self._inner.payload

    @property
    def attempt(self) -> int:
        """The number of this attempt, from 1.

        On a later attempt, some or all of the work may have been done already.
        """
        return self._inner.attempt

    @property
    def id(self) -> str:
        """The message's permanent id, which equals `Receipt.id`."""
        return self._inner.id

    @property
    def headers(self) -> dict[str, str]:
        """The headers that the message was sent with."""
        return self._inner.headers

    @property
    def sent_at(self) -> datetime | None:
        """When the broker first received the message, or `None` if release 0.1.0 stored it."""
        return self._inner.sent_at

    async def ack(self, result: object = None) -> None:
        """Acknowledge the message, to say that its work is done.

        This does not wait for the broker, but `Consumer.flush` does. An acknowledgement counts even
        if it is late or follows a reconnect, as long as the message is still in the queue.

        `result`: The value for `Receipt.wait_processed` and `Job.result`. It may be any value that
        can be sent without a type, of up to `Limits.message_bytes`. Otherwise this raises
        `TypeError` or `LimitError`, and the delivery stays unsettled.
        """
        self._dispositions.ack(self._inner, result)

    async def nack(self, delay: Duration | None = None, reason: str | None = None) -> None:
        """Fail this attempt. The message is retried later, or becomes a dead letter.

        `delay`: How long to wait before the retry, in seconds or as a `timedelta`. With `None` the
        queue's `retry_delay` applies.

        `reason`: The text to record as `Job.error`. More than 4 KiB raises `LimitError`.
        """
        self._dispositions.settle(self._inner, "nack", self._inner._nack_of(delay, reason))

    async def release(self) -> None:
        """Return the message to its queue at once, without using an attempt."""
        self._dispositions.settle(self._inner, "release")

    async def extend(self, seconds: float | None = None) -> None:
        """Move the deadline for settling this delivery.

        `seconds`: How far from now the new deadline is. With `None` it is the consumer's
        `ack_deadline`.
        """
        await call(self._dispositions.portal, self._inner.extend, seconds)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._dispositions.settle_on_exit(self._inner, error)


class Consumer(Receiver[broker.Consumer[T], Delivery[T]]):
    """A stream of deliveries from one queue, made by `Client.open_consumer`. Tasks may share it.

    Receiving raises `RefusedError` once the queue has been deleted, and `UnreachableError` once the
    broker has been away for `reconnect_timeout`.
    """

    _receive_bridge: ConsumerBridge[Delivery[T]]

    def __init__(self, block: ContextBridge[Any], inner: broker.Consumer[T]) -> None:
        super().__init__(block, inner, ConsumerBridge(block.portal, inner, Delivery))
        block.background = self._receive_bridge.watching()

    @property
    def queue(self) -> str:
        """The name of the queue."""
        return self._inner.queue

    @property
    def is_paused(self) -> bool:
        """Whether the consumer is paused."""
        return self._inner.is_paused

    async def pause(self) -> None:
        """Stop receiving until `resume` is called.

        Prefetched messages go back to the queue, without using an attempt.
        """
        await call(self._portal, self._receive_bridge.pause)

    async def resume(self) -> None:
        """Start receiving again after `pause`."""
        await call(self._portal, self._inner.resume)

    async def flush(self) -> None:
        """Wait until the broker has stored every acknowledgement made before this call.

        Raises `OutcomeUnknownError` if the consumer ends before the broker has confirmed them all.
        """
        await call(self._portal, self._inner.flush)


class Worker(Proxy[broker.Worker], Server):
    """Runs a handler for each job in a queue. It is made by `Client.open_worker`.

    A worker takes a job only when it can start the job at once, so no job waits in a worker behind
    a long one.
    """

    def __init__(self, block: ContextBridge[Any], inner: broker.Worker) -> None:
        super().__init__(block, inner)
        block.drains_after_error = True

    @property
    def queue(self) -> str:
        """The name of the queue."""
        return self._inner.queue

    @property
    def running(self) -> int:
        """How many jobs the worker is running now."""
        return self._inner.running
