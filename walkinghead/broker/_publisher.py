"""The part of `Client` that publishes and makes requests."""

from collections.abc import Iterable, Mapping
from itertools import groupby
from typing import Any, TypeAlias, overload

import trio

from .._core.errors import LimitError, OutcomeUnknownError
from .._core.limits import counted, describe_size
from .._core.payloads import FLAT, T, TypeForm, packed_size
from .._runtime.steps import Steps, Wait, run_steps
from ._connection import ClientConnection
from ._machines.client.topics import PendingRequest
from ._machines.protocol.patterns import check_topic
from ._message import Message, Origin, PackedMessage
from ._options import pack_headers

MAX_CHECKED_TOPICS = 4096
"""How many valid topics a client remembers, so that it need not check them again."""

Headers: TypeAlias = Mapping[str, str] | None


class _WithHeaders(bytes):
    """A packed payload with a block of headers in front of it."""

    header_bytes: int


def _header_bytes(packed: bytes) -> int:
    return packed.header_bytes if type(packed) is _WithHeaders else 0


class Publisher:
    """The base class of `Client`, which is all that a subscription needs of it.

    A message is checked and packed in the caller's task, and then joins the buffer of the
    `PublisherMachine`. Tasks that find the buffer full go on in the order of their calls.
    """

    def __init__(self, connection: ClientConnection) -> None:
        self._connection, self._limits = connection, connection.limits
        self._apply, self._wait_until = connection.apply, connection.wait_until
        self._topics, self._publisher = connection.topics, connection.publisher
        self._publish = connection.driver.bind(self._publisher.publish, is_send=True)
        self._publish_request = connection.driver.bind(self._add_request, is_send=True)
        self._pack = connection.any_payloads.pack
        self._pack_flat = connection.any_payloads.pack_flat
        self._checkpoint, self._check_caller = connection.checkpoint, connection.check_caller
        self._room_lock = trio.StrictFIFOLock()
        self._waiting_tasks = 0
        self._checked_topics: set[str] = set()
        self._welcome = connection.machine.welcome
        """The broker's limits when those topics were checked. A reconnect may change them."""
        self._name_bytes = self._safe_payload_bytes = 0
        """The lower of the broker's limit and ours, for a topic and for a payload."""
        self._is_closed = False

    @property
    def id(self) -> str:
        """The id that subscribers see as the `publisher` of this client's messages."""
        return self._topics.id

    async def publish(
        self, topic: str, payload: object, *, payload_type: Any = None, headers: Headers = None
    ) -> None:
        """Send a message to a topic's subscribers. If this is cancelled, nothing was sent.

        This waits only while the client's buffer is full. To wait for the broker, call `flush`.

        `topic`: Parts joined by dots, such as `home.hall.lamp`, of up to `Limits.name_bytes` in
        all. A part cannot be empty, be just `*` or `>`, or contain white space or a control
        character.

        `payload`: The value to send, of up to `Limits.message_bytes`.

        `payload_type`: The type that the payload must have, such as `list[Reading]`. A dataclass,
        an attrs class or a pydantic model can be sent without one.

        `headers`: A dict of strings, which subscribers read as `Message.headers`. The rules are
        those of `Producer.send`.

        Raises `BadNameError` for a malformed topic, `LimitError` if the topic or the message is too
        large, and `TypeError` if the payload cannot be encoded. The client can still be used
        afterwards.
        """
        await self._checkpoint()
        packed = self._prepare(topic, payload, payload_type)
        if headers is not None:
            packed = self._with_headers(packed, headers)
        if self._waiting_tasks or not self._publisher.has_room:
            await self._wait_for_room()
        if headers is None:
            self._publish(topic, packed)
        else:
            self._publish_with_headers(topic, packed)

    def publish_nowait(
        self, topic: str, payload: object, *, payload_type: Any = None, headers: Headers = None
    ) -> None:
        """Publish as `publish` does, but raise `trio.WouldBlock` if the buffer is full.

        `topic`, `payload`, `payload_type`, `headers`: As for `Client.publish`.
        """
        self._check_caller()
        packed = self._with_headers(self._prepare(topic, payload, payload_type), headers)
        if self._waiting_tasks or not self._publisher.has_room:
            raise trio.WouldBlock("the broker is away, or a subscriber is slow")
        if headers is None:
            self._publish(topic, packed)
        else:
            self._publish_with_headers(topic, packed)

    async def publish_many(
        self, topic: str, payloads: Iterable[object], *, payload_type: Any = None
    ) -> None:
        """Publish several messages on one topic. This is faster than a `publish` for each.

        If this is cancelled, the first few may have been sent.

        `topic`, `payload_type`: As for `publish`.

        `payloads`: An iterable of values. If any is too large or cannot be encoded, none is sent.
        """
        await self._checkpoint()
        packed = self._prepare_batch(topic, payloads, payload_type)
        done = 0
        while done < len(packed):
            if self._waiting_tasks or not self._publisher.has_room:
                await self._wait_for_room()
            some = self._publisher.fitting(packed, done)
            self._apply(self._publisher.publish_many, topic, some)
            done += len(some)

    @overload
    async def request(
        self,
        topic: str,
        payload: object,
        *,
        payload_type: Any = ...,
        reply_type: type[T] | None = ...,
        headers: Headers = ...,
    ) -> Message[T]: ...
    @overload
    async def request(
        self,
        topic: str,
        payload: object,
        *,
        payload_type: Any = ...,
        reply_type: TypeForm[T],
        headers: Headers = ...,
    ) -> Message[T]: ...
    async def request(
        self,
        topic: str,
        payload: object,
        *,
        payload_type: Any = None,
        reply_type: TypeForm[T] | None = None,
        headers: Headers = None,
    ) -> Message[T]:
        """Publish a message, and return the first reply to it.

        A subscriber may never reply, so put a time limit on this call. Cancelling the wait recalls
        the request only if it has not yet left the client, so a retry may do the work twice.

        `topic`, `payload`, `payload_type`, `headers`: As for `Client.publish`.

        `reply_type`: The type to decode the reply's payload into. With `None` it arrives as a plain
        value.

        Raises `NoListenerError` at once if no connected subscriber would get the request. Raises
        `OutcomeUnknownError` if the broker restarts or the client closes before the reply.
        """
        await self._checkpoint()
        packed = self._with_headers(self._prepare(topic, payload, payload_type), headers)
        return await run_steps(self._request(topic, packed, reply_type))

    def _request(self, topic: str, packed: bytes, reply_type: Any) -> Steps[Message[Any]]:
        unpack = self._connection.payloads(reply_type).unpack
        self._check_open()
        if self._waiting_tasks or not (self._publisher.has_room and self._topics.has_inbox):
            yield self._wait_to_request
        pending = self._publish_request(topic, packed)
        try:
            yield Wait(self._connection.driver, lambda: pending.reply or pending.error, pending)
        finally:
            if not (pending.reply or pending.error):
                self._apply(self._topics.cancel_request, pending)
        if pending.reply is None:
            assert pending.error
            raise pending.error
        replier, number, reply, header_bytes = pending.reply
        origin = Origin(self.publish, unpack, replier, "", reply[:header_bytes])
        return PackedMessage(origin, topic, number, reply[header_bytes:])

    async def _wait_to_request(self) -> None:
        await self._wait_for_room()
        while not self._topics.has_inbox:  # A restarted broker may refuse it during either wait.
            await self._wait_for_inbox()
            await self._wait_for_room()

    async def _wait_for_inbox(self) -> None:
        """Subscribe to the topics on which replies come, and wait until that is in effect."""
        inbox = self._apply(self._topics.open_inbox)
        await self._wait_until(lambda: inbox.is_answered, inbox)
        if inbox.error:
            raise inbox.error.with_traceback(None)

    async def _flush_published(self) -> None:
        machine, topics, last = self._publisher, self._topics, self._publisher.last
        self._apply(machine.request_confirm)
        await self._wait_until(lambda: machine.confirmed >= last or topics.error, machine)
        self._raise_unless_confirmed(last)

    async def _drain_published(self) -> None:
        """Flush for as long as there is progress, since a slow subscriber may take any time."""
        machine, confirmed = self._publisher, -1
        while confirmed < machine.confirmed < machine.last:
            confirmed = machine.confirmed
            with trio.move_on_after(self._connection.config.connect_timeout):
                await self._flush_published()
        self._raise_unless_confirmed(machine.last)

    def _raise_unless_confirmed(self, number: int) -> None:
        machine = self._publisher
        if machine.confirmed < number:
            cause = self._topics.error or "the broker has not confirmed them"
            unconfirmed = counted(machine.last - machine.confirmed, "published message")
            raise OutcomeUnknownError(f"{unconfirmed} may be lost: {cause}")
        refused, machine.refused = machine.refused, 0
        if refused:
            messages = counted(refused, "published message")
            raise LimitError(f"{messages} passed the limits of the broker, which has restarted")

    def _prepare(self, topic: str, payload: object, payload_type: Any) -> bytes:
        """Check that a message can be published, and pack it. A usual one skips most checks."""
        machine = self._connection.machine
        if (
            type(topic) is not str
            or topic not in self._checked_topics
            or machine.welcome is not self._welcome
            or machine.error
            or self._is_closed
        ):
            self._check_topic(topic)
        if type(payload) in FLAT and payload_type is None:
            packed = self._pack_flat(payload)
            if len(packed) <= self._safe_payload_bytes:
                return packed
        self._check_size(len(packed := self._pack(payload, payload_type)))
        return packed

    def _with_headers(self, packed: bytes, headers: Headers) -> bytes:
        if headers is None or not (block := pack_headers(headers)):
            return packed
        self._check_size(len(message := _WithHeaders(block + packed)))
        message.header_bytes = len(block)
        return message

    def _publish_with_headers(self, topic: str, packed: bytes) -> None:
        self._apply(self._publisher.publish, topic, bytes(packed), "", _header_bytes(packed))

    def _add_request(self, topic: str, packed: bytes) -> PendingRequest:
        return self._topics.request(topic, bytes(packed), _header_bytes(packed))

    def _prepare_batch(
        self, topic: str, payloads: Iterable[object], payload_type: Any
    ) -> list[bytes]:
        self._check_topic(topic)
        packed = self._connection.any_payloads.pack_batch(payloads, payload_type)
        if self._welcome.message_bytes < self._limits.message_bytes:
            self._check_size(max(map(len, packed), default=0))
        return packed

    def _check_topic(self, topic: str) -> None:
        self._check_open()
        welcome = self._connection.machine.welcome
        if welcome is not self._welcome or len(self._checked_topics) >= MAX_CHECKED_TOPICS:
            self._welcome, self._checked_topics = welcome, set()
            self._name_bytes = min(welcome.name_bytes, self._limits.name_bytes)
            self._safe_payload_bytes = min(welcome.message_bytes, self._limits.message_bytes)
        check_topic(topic, self._name_bytes)
        self._checked_topics.add(topic)

    def _check_size(self, size: int) -> None:
        if size > packed_size(limit := self._welcome.message_bytes):
            raise LimitError(
                f"the payload is past the broker's size limit of {describe_size(limit)}"
            )

    def _check_open(self) -> None:
        if self._is_closed:
            raise trio.ClosedResourceError("the client is closed")
        if error := self._connection.machine.error:
            raise error.with_traceback(None)

    async def _wait_for_room(self) -> None:
        machine, topics = self._publisher, self._topics
        if self._waiting_tasks or not machine.has_room:
            self._waiting_tasks += 1
            try:
                async with self._room_lock:
                    await self._wait_until(lambda: machine.has_room or topics.error, machine)
            finally:
                self._waiting_tasks -= 1
        self._check_open()

    # The rest is for `aio` and `blocking`, which pack on other threads. See `SendBridge`.

    def _has_room_after(self, topic: str, packed: bytes, count: int, size: int) -> bool:
        """Whether a message fits behind `count` others, of `size` bytes. Any thread may ask."""
        return self._publisher.has_room_after(count, size)

    def _publish_packed(self, batches: Iterable[tuple[str, list[bytes]]]) -> None:
        for topic, payloads in batches:
            for kind, alike in groupby(payloads, type):
                if kind is bytes:
                    self._apply(self._publisher.publish_many, topic, list(alike))
                else:
                    for packed in alike:
                        self._publish_with_headers(topic, packed)
