"""`Consumer`, and the `Delivery` that it yields."""

from datetime import datetime
from traceback import format_exception_only
from types import TracebackType
from typing import Self

import trio

from .._core.arguments import Duration, expect, expect_positive
from .._core.errors import LimitError, OutcomeUnknownError
from .._core.limits import counted, describe_size
from .._core.payloads import UNREAD, LazyPayload, Payloads, T, packed_size
from .._runtime.receive_channel import ReceiveChannel
from ._connection import ClientConnection
from ._jobs import headers_of
from ._machines.client.consumer import PLAIN_NACK, ConsumerMachine, Nack, Received
from ._machines.protocol.options import MARK, MAX_ERROR_BYTES, payload_of, shorten_error
from ._options import instant_of, ms_of


def is_interruption(error: BaseException) -> bool:
    """Whether this is a cancellation, in any library, or Ctrl-C. `sys.exit` is a failure."""
    if isinstance(error, BaseExceptionGroup):
        return all(map(is_interruption, error.exceptions))
    return not isinstance(error, Exception | SystemExit)


def nack_for(error: BaseException) -> Nack:
    """The nack whose reason is an exception, as the last line of its traceback would show it."""
    return Nack(shorten_error("".join(format_exception_only(error)).strip()))


class Delivery(LazyPayload[T]):
    """One attempt at a message from a queue. Settle it once, with `ack`, `nack` or `release`.

    `async with delivery` settles it for you. If the body succeeds, the delivery is acknowledged. If
    the body raises, the delivery is nacked with the exception as its reason, and the exception
    propagates. After a cancellation the delivery is released.
    """

    __slots__ = (
        "_consumer",
        "_detail",
        "_disposition",
        "_packed",
        "_payload",
        "_received",
        "_unpack",
    )

    def __init__(self, consumer: "Consumer[T]", received: Received) -> None:
        self._consumer = consumer
        self._received = received
        self._packed, self._unpack, self._payload = received.payload, consumer._unpack, UNREAD
        if self._packed[0] == MARK:
            self._packed = payload_of(self._packed)
        self._detail: bytes | Nack = b""
        """An ack's result, or what goes with a nack."""
        self._disposition = ""
        """Empty until it is settled, and then `ack`, `nack` or `release`."""

    def __repr__(self) -> str:
        return f"<Delivery from {self._consumer.queue!r}, attempt {self.attempt}>"

    @property
    def attempt(self) -> int:
        """The number of this attempt, from 1.

        On a later attempt, some or all of the work may have been done already.
        """
        return self._received.attempt

    @property
    def id(self) -> str:
        """The message's permanent id, which equals `Receipt.id`."""
        return str(self._received.id)

    @property
    def headers(self) -> dict[str, str]:
        """The headers that the message was sent with."""
        return headers_of(self._received.payload)

    @property
    def sent_at(self) -> datetime | None:
        """When the broker first received the message, or `None` if release 0.1.0 stored it."""
        return instant_of(self._received.origin[-1]) if self._received.origin else None

    async def ack(self, result: object = None) -> None:
        """Acknowledge the message, to say that its work is done.

        This does not wait for the broker, but `Consumer.flush` does. An acknowledgement counts even
        if it is late or follows a reconnect, as long as the message is still in the queue.

        `result`: The value for `Receipt.wait_processed` and `Job.result`. It may be any value that
        can be sent without a type, of up to `Limits.message_bytes`. Otherwise this raises
        `TypeError` or `LimitError`, and the delivery stays unsettled.
        """
        packed = b"" if result is None else self._pack_result(result)
        await self._checkpoint_and_settle("ack", packed)

    async def nack(self, delay: Duration | None = None, reason: str | None = None) -> None:
        """Fail this attempt. The message is retried later, or becomes a dead letter.

        `delay`: How long to wait before the retry, in seconds or as a `timedelta`. With `None` the
        queue's `retry_delay` applies.

        `reason`: The text to record as `Job.error`. More than 4 KiB raises `LimitError`.
        """
        await self._checkpoint_and_settle("nack", self._nack_of(delay, reason))

    async def release(self) -> None:
        """Return the message to its queue at once, without using an attempt."""
        await self._checkpoint_and_settle("release")

    async def extend(self, seconds: float | None = None) -> None:
        """Move the deadline for settling this delivery.

        `seconds`: How far from now the new deadline is. With `None` it is the consumer's
        `ack_deadline`.
        """
        consumer = self._consumer
        seconds = consumer._machine.ack_deadline if seconds is None else seconds
        expect_positive("seconds", seconds)
        await consumer._begin_call()
        if not self._disposition:
            extend, now = consumer._machine.extend, consumer._clock()
            consumer._connection.apply(extend, self._received, seconds, now)
            await consumer._connection.wait_written()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if self._disposition or (error is not None and self._consumer._has_ended):
            return
        if error is None:
            self._consumer._check_caller()
        if error is not None and is_interruption(error):
            self._settle("release")
        elif self._settle("ack") if error is None else self._settle("nack", nack_for(error)):
            await self._consumer._connection.wait_written()  # noqa: ASYNC102 - it shields itself, briefly

    def _pack_result(self, result: object) -> bytes:
        connection = self._consumer._connection
        connection.machine.check_features(["results"])
        try:
            packed = connection.any_payloads.pack(result, None)
        except (LimitError, TypeError) as error:
            text = str(error).replace("the payload", "the result", 1)
            advice = ", which needs a payload_type that declares it: pass one, or"
            raise type(error)(text.replace(advice, ", which a result cannot be:")) from None
        welcome = connection.machine.welcome
        if len(packed) > packed_size(limit := welcome.result_bytes or welcome.message_bytes):
            raise LimitError(
                f"the result is past the broker's size limit of {describe_size(limit)}"
            )
        return packed

    def _nack_of(self, delay: Duration | None, reason: str | None) -> Nack:
        expect("reason", reason, str | None)
        if len((reason or "").encode(errors="replace")) > MAX_ERROR_BYTES:
            raise LimitError(f"the reason is past the limit of {describe_size(MAX_ERROR_BYTES)}")
        nack = Nack(reason or "", None if delay is None else ms_of("delay", delay) / 1000)
        if nack != PLAIN_NACK:
            self._consumer._connection.machine.check_features(["nack"])
        return nack

    async def _checkpoint_and_settle(self, disposition: str, detail: bytes | Nack = b"") -> None:
        await self._consumer._checkpoint()
        if self._needs_settling(disposition) and self._settle(disposition, detail):
            await self._consumer._connection.wait_written()

    def _needs_settling(self, disposition: str) -> bool:
        """Whether it is unsettled. Raises `RuntimeError` if it was settled in another way."""
        if self._disposition not in ("", disposition):
            raise RuntimeError(f"this delivery has had its {self._disposition} already")
        return not self._disposition

    def _settle(self, disposition: str, detail: bytes | Nack = b"") -> bool:
        """Settle it, and return whether that must be written before the application goes on."""
        machine = (consumer := self._consumer)._machine
        if machine.has_ended:
            consumer._check_open()
        self._disposition, self._detail = disposition, detail
        consumer._report(self, consumer._clock())
        return machine.is_urgent

    def _report_disposition(self, now: float) -> None:
        machine, detail = self._consumer._machine, self._detail
        if not isinstance(detail, bytes):
            machine.give_back(self._received, now, failed=True, nack=detail)
        elif self._disposition == "ack":
            machine.ack(self._received, now, detail)
        else:
            machine.give_back(self._received, now, failed=self._disposition == "nack")


class Consumer(ReceiveChannel[Delivery[T]]):
    """A stream of deliveries from one queue, made by `Client.open_consumer`. Tasks may share it.

    Receiving raises `RefusedError` once the queue has been deleted, and `UnreachableError` once the
    broker has been away for `reconnect_timeout`.

    `receive` and a delivery's `ack`, `nack` and `release` always honour cancellation, but yield to
    other tasks only every 64 calls or every millisecond.
    """

    def __init__(
        self,
        connection: ClientConnection,
        queue: str,
        payloads: Payloads,
        prefetch: int | None,
        ack_deadline: float,
    ) -> None:
        super().__init__(connection.driver)
        self._connection, self._liveness = connection, connection.machine.liveness
        self._unpack = payloads.unpack
        self._machine = ConsumerMachine(
            queue=queue,
            prefetch=prefetch,
            ack_deadline=ack_deadline,
            client=connection.machine,
            limits=connection.limits,
            now=trio.current_time(),
        )
        self._clock, bind = connection.driver.now, connection.driver.bind
        self._take_received = bind(self._machine.take)
        self._probe_if_in_doubt = bind(self._machine.probe_if_in_doubt)
        self._report = bind(Delivery._report_disposition)
        self._is_closed = False

    def __repr__(self) -> str:
        return f"<Consumer of {self.queue!r}>"

    @property
    def queue(self) -> str:
        """The name of the queue."""
        return self._machine.queue

    @property
    def is_paused(self) -> bool:
        """Whether the consumer is paused."""
        return self._machine.is_paused

    async def pause(self) -> None:
        """Stop receiving until `resume` is called.

        Prefetched messages go back to the queue, without using an attempt.
        """
        await self._set_paused(is_paused=True)

    async def resume(self) -> None:
        """Start receiving again after `pause`."""
        await self._set_paused(is_paused=False)

    async def flush(self) -> None:
        """Wait until the broker has stored every acknowledgement made before this call.

        Raises `OutcomeUnknownError` if the consumer ends before the broker has confirmed them all.
        """
        self._check_caller()
        machine, serial = self._machine, self._connection.apply(self._machine.request_confirm)

        def is_done() -> bool:
            has_nothing_to_resend = not (machine.is_open or machine.unconfirmed)
            return machine.confirmed_serial >= serial or machine.has_ended or has_nothing_to_resend

        await self._connection.wait_until(is_done, machine)
        if machine.confirmed_serial < serial:
            self._raise_if_unconfirmed()

    async def aclose(self) -> None:
        """Close this object now, in the same way as a normal exit from its block.

        Use it to leave early, or from another task. Tasks that are waiting to receive get
        `trio.ClosedResourceError`.
        """
        self._check_caller()
        machine = self._machine
        try:
            await trio.lowlevel.checkpoint()
            if not self._is_closed:
                self._connection.apply(machine.set_paused, True)
                with trio.move_on_after(self._connection.config.connect_timeout):
                    await self.flush()
                self._raise_if_unconfirmed()
        finally:
            self._close()

    async def _set_paused(self, *, is_paused: bool) -> None:
        await self._begin_call()
        self._connection.apply(self._machine.set_paused, is_paused)
        await self._connection.wait_written()

    def _take_next(self, can_wait: bool = True) -> Delivery[T] | None:
        """Take a delivery only if `ConnectionLiveness` knows its connection to be still open."""
        machine, connection, now = self._machine, self._connection, self._clock()
        # The expiry, the check and the probe can each empty the buffer.
        if now >= machine.expires_at:
            connection.apply(machine.drop_expired, now)
        if machine.buffer and now >= connection.next_peek:
            connection.check_socket(now)
        # A caller that cannot wait may ask only once, so mere silence is no reason to refuse it.
        if self._liveness.is_in_doubt and machine.buffer and (can_wait or connection.is_behind):
            self._probe_if_in_doubt(now)
        if not machine.buffer:
            self._check_open()
            connection.apply(machine.want, now)
            return None
        if machine.is_blocked:
            return None
        delivery = Delivery(self, self._take_received(now))
        self._must_report = can_wait and machine.is_urgent
        return delivery

    def _take_next_nowait(self) -> Delivery[T] | None:
        return self._take_next(can_wait=False)

    def _take_for_batch(self) -> Delivery[T] | None:
        if not self._machine.buffer or self._machine.is_blocked:
            return None
        delivery = self._take(self._clock())
        self._must_report |= delivery.attempt > 1
        return delivery

    async def _wait_for_next(self) -> None:
        await self._connection.wait_until(self._should_wake, self._machine)

    async def _report_taken(self, batch: list[Delivery[T]]) -> list[Delivery[T]]:
        """The work may block the loop or kill the process, and its attempt must still count."""
        await self._connection.wait_written()
        self._connection.check_socket(self._clock())  # Another task may have blocked the loop.
        if lost := [each for each in batch if self._was_requeued(each._received)]:
            self._release_unseen(lost)
        return [each for each in batch if each.attempt > 1] if lost else batch

    def _was_requeued(self, received: Received) -> bool:
        """Whether a first attempt that the application has not seen was lost with its connection.

        A redelivery is always kept: its `attempt` warns the application, and it may be the last.
        """
        connection = self._connection
        is_lost = received.losses != self._machine.losses or connection.has_socket_closed
        return is_lost and received.attempt == 1 and connection.loss_returns_deliveries

    def _take(self, now: float) -> Delivery[T]:
        return Delivery(self, self._take_received(now))

    def _should_wake(self) -> bool:
        """Whether a waiting receiver has work. If the machine is idle, it must ask again."""
        machine = self._machine
        if machine.buffer:
            return not machine.is_blocked
        return machine.has_ended or machine.is_idle

    def _raise_if_unconfirmed(self) -> None:
        if count := self._machine.unconfirmed:
            cause = self._machine.error or "the broker has not confirmed them"
            unconfirmed = counted(count, "acknowledgement")
            raise OutcomeUnknownError(f"{unconfirmed} to {self.queue} may be lost: {cause}")

    def _check_open(self) -> None:
        if self._machine.error and not self._is_closed:
            raise self._machine.error.with_traceback(None)
        if self._machine.has_ended:
            raise trio.ClosedResourceError("the consumer is closed")

    async def _wait_open(self) -> None:
        machine = self._machine
        await self._connection.wait_until(
            lambda: machine.confirmed_serial or machine.has_ended, machine
        )
        self._check_open()

    def _close(self) -> None:
        self._is_closed = True
        self._connection.apply(self._machine.end)

    # The rest is for `aio` and `blocking`, which prefetch for other threads. See `ConsumerBridge`.

    @property
    def _has_ended(self) -> bool:
        return self._machine.has_ended

    @property
    def _ack_deadline(self) -> float:
        return self._machine.ack_deadline

    @property
    def _is_redelivery_next(self) -> bool:
        buffer = self._machine.buffer
        return bool(buffer) and buffer[0].attempt > 1

    def _take_first_attempts(self, limit: int) -> list[Delivery[T]]:
        """Take up to `limit` of the deliveries that have arrived, and stop at a redelivery."""
        deliveries: list[Delivery[T]] = []
        if not self._machine.is_blocked:
            buffer = self._machine.buffer
            while len(deliveries) < limit and buffer and buffer[0].attempt == 1:
                deliveries.append(self._take(self._clock()))
        return deliveries

    def _release_unseen(self, deliveries: list[Delivery[T]]) -> None:
        """Release deliveries, and all that has arrived behind them, so that the order is kept."""
        if deliveries and not self._machine.has_ended:
            for delivery in deliveries:
                delivery._settle("release")
            self._connection.apply(self._machine.drain)

    def _report_dispositions(self, deliveries: list[Delivery[T]]) -> None:
        """Give the machine the dispositions that other threads have recorded."""

        def report_all(now: float) -> None:
            for delivery in deliveries:
                delivery._report_disposition(now)

        self._connection.apply(report_all, self._clock())
