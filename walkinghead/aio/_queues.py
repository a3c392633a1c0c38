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
    """Follows one message. Cancelling a wait does not recall the message."""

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
        return self._inner is not None and self._inner.is_stored

    @property
    def is_processed(self) -> bool:
        return self._inner is not None and self._inner.is_processed

    @property
    def id(self) -> str:
        """Names the message for good. Once stored, a duplicate has its original's id."""
        producer = self._producer
        own = JobId(producer._machine.sender, producer._earlier + self.sequence)
        return self._inner.id if self._inner else str(own)

    @property
    def is_duplicate(self) -> bool:
        """Once stored, whether another message had its `unique` text. It then follows that one."""
        return self._inner is not None and self._inner.is_duplicate

    async def wait_stored(self) -> None:
        """Wait until the message is synced to the broker's disk.

        Raises `OutcomeUnknownError` if the producer has ended without knowing, or if the message
        waits for room on the broker's disk.
        """
        if not self.is_stored:
            try:
                await call_steps(self._portal, lambda: self._sent()._wait_stored())
            except trio.ClosedResourceError as error:
                self._raise_unless_known("stored", error)

    async def wait_processed(self) -> Any:
        """Wait until a consumer has acknowledged the message, and return the result that it gave.

        Raises `DeadLetterError`, `PurgedError`, or `OutcomeUnknownError`.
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
    """Sends to one queue. It is made by `Client.open_producer`, and tasks may share it."""

    def __init__(self, block: ContextBridge[Any], inner: broker.Producer[T]) -> None:
        super().__init__(block, inner)
        self._sent, self._pack_options = 0, inner._pack_options
        self._send_bridge = SendBridge[Receipt](block.portal, self._pass_on, inner._has_room_after)
        block.cleanup.callback(self._send_bridge.close)

    @property
    def queue(self) -> str:
        return self._inner.queue

    @property
    def is_overflowing(self) -> bool:
        """Whether the broker has said that the queue or its disk is full, with no credit since."""
        return self._inner.is_overflowing

    async def statistics(self) -> broker.ProducerStatistics:
        """A record of its present state."""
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
        """Send a message, waiting only for credit. If this is cancelled, it was not sent.

        With `delay` or `at`, it is not delivered before then. With `expires`, it becomes a dead
        letter if no attempt has begun so long after it was due. Among messages that are due, a
        higher `priority` goes first. Messages with one `key` run one at a time, and in order. While
        a message with the same `unique` text is unfinished, this one is not added.

        Raises `LimitError`, or `TypeError` for what msgpack cannot carry, for this message alone.
        `LimitError` also means that the broker's disk is full, and a later send may then succeed.
        Raises `RefusedError` for an option that the broker does not have.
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
        """As `send`, but with no credit it asks for some and raises `WouldBlock`."""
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
        """Send several messages, or none if one is refused. If cancelled, some may be sent.

        Each gets the same options, which are those of `send`.
        """
        if perf_counter() > yield_budget.due:
            await yield_budget.yield_now()
        options = self._pack_options((delay, at, expires, priority, key, unique, headers))
        packed = self._send_bridge.pack_each(partial(self._inner._pack, options=options), payloads)
        return [self._offer(each) or await self._send_with_credit(each) for each in packed]

    async def flush(self) -> None:
        """Wait until all that was sent before this call is stored. Cancelling recalls nothing.

        Raises `OutcomeUnknownError` if the producer has ended without knowing, or if some of them
        wait for room on the broker's disk.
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
    """One attempt at a message. Settle it once, with `ack`, `nack` or `release`, or `async with`.

    `async with` acknowledges it if the body succeeds. After an exception it nacks with that as the
    reason, and re-raises. After a cancellation it releases.
    """

    __slots__ = ("_dispositions", "_inner")

    def __init__(self, dispositions: DispositionBridge, inner: broker.Delivery[T]) -> None:
        self._dispositions, self._inner = dispositions, inner

    def __repr__(self) -> str:
        return repr(self._inner)

    @property
    def payload(self) -> T:
        """Raises `PayloadError` if it does not fit the `payload_type`."""
        return self._inner.payload

    @property
    def attempt(self) -> int:
        """Which attempt this is, from 1. After the first, part or all of the work may be done."""
        return self._inner.attempt

    @property
    def id(self) -> str:
        """Names the message for good, as its receipt does."""
        return self._inner.id

    @property
    def headers(self) -> dict[str, str]:
        return self._inner.headers

    @property
    def sent_at(self) -> datetime | None:
        """When the broker first got it. That is not known if release 0.1.0 stored it."""
        return self._inner.sent_at

    async def ack(self, result: object = None) -> None:
        """Say that the work is done. This does not wait for the broker: `Consumer.flush` does.

        The receipt's `wait_processed` returns the `result`, which may be whatever a payload may be.
        If it cannot be carried, this raises as a send does, and the delivery is not settled.
        """
        self._dispositions.ack(self._inner, result)

    async def nack(self, delay: Duration | None = None, reason: str | None = None) -> None:
        """Say that the attempt failed. The message comes back later, or is a dead letter.

        `delay` takes the place of the queue's back-off, and `reason` becomes the job's error.
        """
        self._dispositions.settle(self._inner, "nack", self._inner._nack_of(delay, reason))

    async def release(self) -> None:
        """Return the message at once, at no cost in attempts."""
        self._dispositions.settle(self._inner, "release")

    async def extend(self, seconds: float | None = None) -> None:
        """Move the deadline to this far from now. The default is the consumer's `ack_deadline`."""
        await call(self._dispositions.portal, self._inner.extend, seconds)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._dispositions.settle_on_exit(self._inner, error)


class Consumer(Receiver[broker.Consumer[T], Delivery[T]]):
    """Receives from one queue. It is made by `Client.open_consumer`, and tasks may share it.

    Receiving raises `RefusedError` once the queue has been deleted, and `UnreachableError` once the
    broker has been away for `reconnect_timeout`.
    """

    _receive_bridge: ConsumerBridge[Delivery[T]]

    def __init__(self, block: ContextBridge[Any], inner: broker.Consumer[T]) -> None:
        super().__init__(block, inner, ConsumerBridge(block.portal, inner, Delivery))
        block.background = self._receive_bridge.watching()

    @property
    def queue(self) -> str:
        return self._inner.queue

    @property
    def is_paused(self) -> bool:
        return self._inner.is_paused

    async def pause(self) -> None:
        """Receive nothing until `resume`. What was prefetched goes back, at no cost in attempts."""
        await call(self._portal, self._receive_bridge.pause)

    async def resume(self) -> None:
        """Receive again, after `pause`."""
        await call(self._portal, self._inner.resume)

    async def flush(self) -> None:
        """Wait until the broker has stored every acknowledgement made before this call.

        Raises `OutcomeUnknownError` if the consumer has ended without knowing.
        """
        await call(self._portal, self._inner.flush)


class Worker(Proxy[broker.Worker], Server):
    """Runs a handler for a queue's jobs. It is made by `Client.open_worker`.

    It takes a job only when it can begin it at once, so no job waits here behind a long one.
    """

    def __init__(self, block: ContextBridge[Any], inner: broker.Worker) -> None:
        super().__init__(block, inner)
        block.drains_after_error = True

    @property
    def queue(self) -> str:
        return self._inner.queue

    @property
    def running(self) -> int:
        """How many jobs it is working on."""
        return self._inner.running
