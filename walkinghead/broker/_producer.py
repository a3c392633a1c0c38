"""`Producer`, which sends to one queue."""

from collections.abc import Iterable, Mapping
from datetime import datetime
from functools import partial
from typing import Any, Generic

import attrs
import trio

from .._core.arguments import Duration
from .._core.errors import LimitError, OutcomeUnknownError, RefusedError
from .._core.limits import counted, describe_size
from .._core.payloads import Payloads, T, expect_several, packed_size
from .._runtime.steps import Steps
from ._connection import ClientConnection
from ._options import job_options
from ._producer_pool import ProducerEndpoint
from ._receipt import DISK_FULL, UNSUPPORTED, Receipt

NO_OPTIONS = None, None, None, 0, None, None, None


def pack_options(connection: ClientConnection, given: tuple[Any, ...]) -> bytes:
    """Return what goes in front of a payload, for the keywords of `send` in their order."""
    if given == NO_OPTIONS:
        return b""
    options = job_options(connection.limits, *given)
    connection.machine.check_features(options.features)
    return options.as_prefix()


@attrs.frozen(kw_only=True)
class ProducerStatistics:
    """A snapshot of a producer's state, from `Producer.statistics`.

    `sent`: How many messages the producer has sent.

    `unstored`: How many messages the broker has not yet confirmed as stored.

    `credit`: How many more messages can be sent without waiting, if they are small enough.
    """

    sent: int
    unstored: int
    credit: int


class Producer(Generic[T]):
    """Sends messages to one queue. It is made by `Client.open_producer`. Tasks may share it.

    A producer sends on *credit*, which is room that the broker has reserved for it in the queue.

    `send` always honours cancellation, but yields to other tasks only every 64 calls or every
    millisecond.
    """

    def __init__(
        self, connection: ClientConnection, endpoint: ProducerEndpoint, payloads: Payloads
    ) -> None:
        self._connection = connection
        self._pack_payload, self._pack_options = payloads.pack, partial(pack_options, connection)
        self._endpoint, self._machine, self._waiters = endpoint, endpoint.machine, endpoint.waiters
        self._earlier = self._machine.last
        """How many messages earlier blocks have sent in this session."""
        self._add_to_batch = connection.driver.bind(self._machine.send, is_send=True)
        self._send_packed = connection.driver.bind(self._add_packed, is_send=True)
        self._checkpoint, self._check_caller = connection.checkpoint, connection.check_caller
        self._room_lock = trio.StrictFIFOLock()
        """Held while waiting for credit, so that senders get it in the order of their calls."""
        self._awaited_size = 0
        """The size of the message that is waiting. Later ones must leave enough credit for it."""
        self._is_closed = False

    def __repr__(self) -> str:
        return f"<Producer for {self.queue!r}>"

    @property
    def queue(self) -> str:
        """The name of the queue."""
        return self._machine.queue

    @property
    def is_overflowing(self) -> bool:
        """Whether the producer has no credit because the queue or the broker's disk is full.

        The broker reports this when the producer fills the queue, or asks for credit.
        """
        return self._machine.is_full

    def statistics(self) -> ProducerStatistics:
        """Return a snapshot of the producer's counts."""
        machine = self._machine
        return ProducerStatistics(
            sent=machine.last - self._earlier,
            unstored=machine.unstored,
            credit=machine.unused_credit,
        )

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

        `headers`: A dict of strings, which the consumer reads as `Delivery.headers`, of up to
        16 KiB in all. A name is printable ASCII with no space or colon, and does not start with
        `Nats-` or `Walkinghead-`. A value is one line, with no white space around it.

        Raises `TypeError` if the payload cannot be encoded, `LimitError` if the message is too
        large or the broker's disk is full, and `RefusedError` if the broker does not support an
        option. In each case this message was not sent, and the producer can still be used.
        """
        await self._checkpoint()
        if (options := (delay, at, expires, priority, key, unique, headers)) == NO_OPTIONS:
            self._check_can_send(len(packed := self._pack_payload(payload)))
        else:
            packed = self._pack(payload, self._pack_options(options))
        if not self._machine.has_room(len(packed) + self._awaited_size):
            await self._wait_for_room(len(packed))
        return self._send(packed)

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
        """Send a message as `send` does, but raise `trio.WouldBlock` if there is no credit.

        That can happen briefly even when the queue has room. The call asks the broker for credit,
        so try again within 0.5 s, before other producers get that credit.

        `payload`, `delay`, `at`, `expires`, `priority`, `key`, `unique`, `headers`: As for
        `Producer.send`.
        """
        self._check_caller()
        packed = self._pack(
            payload, self._pack_options((delay, at, expires, priority, key, unique, headers))
        )
        if not self._machine.has_room(len(packed) + self._awaited_size):
            self._poll(len(packed))
            raise self._no_credit_error()
        return self._send(packed)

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
        await self._checkpoint()
        options = self._pack_options((delay, at, expires, priority, key, unique, headers))
        receipts = []
        for packed in [self._pack(payload, options) for payload in expect_several(payloads)]:
            if not self._machine.has_room(len(packed) + self._awaited_size):
                await self._wait_for_room(len(packed))
            receipts.append(self._send(packed))
        return receipts

    async def flush(self) -> None:
        """Wait until every message that was sent before this call is stored.

        Cancelling the wait does not recall any message. Raises `OutcomeUnknownError` if the
        producer ends first, or if some messages are waiting for room on the broker's disk.
        """
        self._check_caller()
        machine, sent = self._machine, self._machine.last
        await self._connection.wait_until(
            lambda: machine.has_stored(sent) or machine.has_ended or machine.is_refused(sent),
            machine,
        )
        self._raise_unless_stored(sent)

    def _poll(self, size: int) -> None:
        """Ask for credit for a sender that will try again, unless another is waiting for some."""
        if not (self._awaited_size or self._machine.has_ended):
            self._connection.apply(self._machine.poll, size, trio.current_time())

    def _no_credit_error(self) -> trio.WouldBlock:
        if self._machine.is_disk_full:
            return trio.WouldBlock(f"the queue {self.queue} takes no messages: {DISK_FULL}")
        cause = "is full" if self.is_overflowing else "has given no credit for it yet"
        return trio.WouldBlock(f"the queue {self.queue} {cause}")

    def _disk_full_error(self) -> LimitError:
        return LimitError(
            f"the queue {self.queue} takes no messages: {DISK_FULL}; "
            "free some space there, or drain or purge a queue"
        )

    def _raise_unless_stored(self, number: int) -> None:
        machine = self._machine
        if not machine.has_stored(number):
            reason = "the queue is full" if machine.is_full else "the broker has not confirmed them"
            cause = machine.error or (DISK_FULL if machine.is_disk_full else reason)
            unstored = counted(machine.unstored, "message")
            raise OutcomeUnknownError(f"{unstored} to {self.queue} may be lost: {cause}")
        too_large, machine.too_large = machine.too_large, 0
        if too_large:
            raise LimitError(
                f"{counted(too_large, 'message')} to {self.queue} passed the size limit"
            )
        unsupported, machine.unsupported = machine.unsupported, 0
        if unsupported:
            raise RefusedError(f"{counted(unsupported, 'message')} to {self.queue} {UNSUPPORTED}")

    def _pack(self, payload: T, options: bytes = b"") -> bytes:
        self._check_can_send(len(packed := options + self._pack_payload(payload)))
        return packed

    def _send_when_possible(self, packed: bytes) -> Steps[Receipt]:
        if not self._machine.is_open:
            yield self._wait_open
        self._check_can_send(len(packed))
        if not self._machine.has_room(len(packed) + self._awaited_size):
            yield partial(self._wait_for_room, len(packed))
        return self._send(packed)

    def _check_can_send(self, size: int) -> None:
        """Raise if the producer has ended, or if a payload of this size is too large."""
        machine = self._machine
        if machine.has_ended or self._is_closed:
            if machine.error and not self._is_closed:
                raise machine.error.with_traceback(None)
            raise trio.ClosedResourceError("the producer is closed")
        if size > machine.max_payload:
            message_limit = self._connection.machine.welcome.message_bytes
            is_message_limit = packed_size(message_limit) == machine.max_payload
            limit = describe_size(message_limit if is_message_limit else machine.max_payload)
            raise LimitError(f"the payload is past the broker's size limit of {limit}")

    async def _wait_for_room(self, size: int) -> None:
        """Wait in turn for credit for a payload. Raises `LimitError` if the disk is full."""
        machine = self._machine

        def should_wake() -> bool:
            is_futile = machine.has_ended or size > machine.max_payload
            return machine.has_room(size) or not machine.need or is_futile or is_refused()

        def is_refused() -> bool:
            # An earlier refusal counts only if the broker cannot be asked again.
            is_current = machine.disk_refusals > refusals or not machine.is_open
            return machine.is_disk_full and is_current

        async with self._room_lock:
            refusals = machine.disk_refusals
            self._awaited_size = size
            try:
                self._check_can_send(size)
                while not machine.has_room(size):
                    if is_refused():
                        raise self._disk_full_error()
                    self._connection.apply(machine.want, size)
                    await self._connection.wait_until(should_wake, machine)
                    self._check_can_send(size)
            finally:
                self._awaited_size = 0
                if not machine.has_ended:
                    self._connection.apply(machine.want, 0)

    def _send(self, packed: bytes) -> Receipt:
        machine = self._machine
        page = self._add_to_batch(packed)
        return Receipt(self, machine.last, page)

    async def _wait_open(self) -> None:
        machine = self._machine
        await self._connection.wait_until(
            lambda: machine.is_open or machine.has_ended or machine.is_disk_full, machine
        )
        self._check_can_send(0)
        if not machine.is_open and machine.is_disk_full:
            raise self._disk_full_error()

    async def _drain(self) -> None:
        """Refuse further sends, and wait for `connect_timeout` at most until all is stored."""
        self._is_closed, sent = True, self._machine.last
        with trio.move_on_after(self._connection.config.connect_timeout):
            await self.flush()
        self._raise_unless_stored(sent)

    def _close(self) -> bool:
        """Stop sending, and return whether another block could go on with the session."""
        self._is_closed = True
        machine = self._machine
        has_news = machine.unstored or machine.too_large or machine.unsupported
        return not (has_news or self._room_lock.locked())

    # The rest is for `aio` and `blocking`, which pack on other threads. See `SendBridge`.

    @property
    def _has_ended(self) -> bool:
        return self._machine.has_ended

    def _has_room_after(self, key: object, packed: bytes, count: int, size: int) -> bool:
        """Whether a message fits behind `count` others, of `size` bytes. Any thread may ask."""
        return self._machine.has_room(len(packed) + self._awaited_size, count, size)

    def _add_packed(self, batch: list[bytes]) -> list[Receipt]:
        machine = self._machine

        def send(packed: bytes) -> Receipt:
            # The broker may have revoked the credit since `_has_room_after` saw it.
            has_credit = machine.has_room(len(packed))
            page = machine.send(packed) if has_credit else machine.send_without_credit(packed)
            return Receipt(self, machine.last, page)

        return list(map(send, batch))
