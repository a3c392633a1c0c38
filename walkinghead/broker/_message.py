"""A message from a topic."""

from collections.abc import Awaitable, Callable, Sequence
from itertools import repeat, starmap
from typing import Any, Generic

import attrs

from .._core.errors import RefusedError
from .._core.payloads import UNREAD, LazyPayload, T
from ._nats.wire import parse_headers


@attrs.define
class Origin:
    """What the messages of one batch share."""

    publish: Callable[..., Awaitable[None]]
    """The `publish` method of the client that received them, for replies."""
    unpack: Callable[[bytes], Any]
    publisher: str
    reply_to: str
    """The topic for a reply, or empty if this is no request."""
    headers: bytes = b""


class Message(Generic[T]):
    """A message from a topic, as a `Subscription` yields it or `Client.request` returns it.

    `topic`: The topic that the message was published on. A reply has the topic of its request.

    `sequence`: The message's position among all that its publisher has sent, from 1. Replies and
    messages on other topics take numbers too, so a jump does not mean a loss.

    `payload`: The value that was sent. Reading it raises `PayloadError` if it does not fit the
    `payload_type`.
    """

    __slots__ = ("_origin", "payload", "sequence", "topic")

    _origin: Origin
    topic: str
    sequence: int
    payload: T

    def __repr__(self) -> str:
        return f"<Message {self.sequence} from {self.publisher} on {self.topic!r}>"

    @property
    def publisher(self) -> str:
        """The `Client.id` of the client that sent the message."""
        return self._origin.publisher

    @property
    def headers(self) -> dict[str, str]:
        """The headers that the message was published with."""
        return parse_headers(self._origin.headers)

    @property
    def is_request(self) -> bool:
        """Whether the sender is waiting for a `reply`."""
        return bool(self._origin.reply_to)

    async def reply(self, payload: object, *, payload_type: Any = None) -> None:
        """Reply to a request. The requester gets only the first reply from any subscriber.

        The reply queues behind any message that this client has already published.

        `payload`, `payload_type`: As for `Client.publish`.

        Raises `RefusedError` if this message is not a request.
        """
        await self._origin.publish(self._reply_topic(), payload, payload_type=payload_type)

    def _reply_topic(self) -> str:
        if not self._origin.reply_to:
            raise RefusedError(
                f"the message on {self.topic} is no request, so nobody awaits a reply"
            )
        return self._origin.reply_to


class PackedMessage(LazyPayload[T], Message[T]):
    """A message whose payload is unpacked when it is first read."""

    __slots__ = ("_packed", "_payload", "_unpack")

    def __init__(self, origin: Origin, topic: str, sequence: int, packed: bytes) -> None:
        self._origin, self.topic, self.sequence = origin, topic, sequence
        self._packed, self._unpack, self._payload = packed, origin.unpack, UNREAD


def make_messages(
    origin: Origin, topics: Sequence[str], numbers: Sequence[int], payloads: Sequence[Any]
) -> list[Message[Any]]:
    """Make messages from unpacked payloads, in half the time that an `__init__` would take."""
    messages: list[Message[Any]] = list(starmap(Message, repeat((), len(payloads))))
    for message, topic, sequence, payload in zip(messages, topics, numbers, payloads, strict=True):
        message._origin = origin
        message.topic = topic
        message.sequence = sequence
        message.payload = payload
    return messages
