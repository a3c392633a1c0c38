"""Topic messages and subscriptions under asyncio."""

from collections.abc import Callable
from functools import partial
from typing import Any, Generic, TypeAlias

from .. import broker
from .._core.payloads import T
from .._portal.context_bridge import ContextBridge
from .._portal.receive_bridge import ReceiveBridge
from ._messaging import Receiver
from ._waiting import (
    call,
)

Publish: TypeAlias = Callable[..., Any]
"""The `publish` method of the client that received a message."""


class TopicMessage(Generic[T]):
    """A message from a topic, as a `Subscription` yields it or `Client.request` returns it.

    `topic`: The topic that the message was published on. A reply has the topic of its request.

    `sequence`: The message's position among all that its publisher has sent, from 1. Replies and
    messages on other topics take numbers too, so a jump does not mean a loss.

    `payload`: The value that was sent. Reading it raises `PayloadError` if it does not fit the
    `payload_type`.
    """

    __slots__ = ("_inner", "_publish")

    def __init__(self, publish: Publish, inner: broker.Message[T]) -> None:
        self._publish, self._inner = publish, inner

    def __repr__(self) -> str:
        return repr(self._inner)

    @property
    def topic(self) -> str:
        return self._inner.topic

    @property
    def payload(self) -> T:
        """Raises `PayloadError` if it does not fit the subscription's `payload_type`."""
        return self._inner.payload

    @property
    def publisher(self) -> str:
        """The `Client.id` of the client that sent the message."""
        return self._inner.publisher

    @property
    def sequence(self) -> int:
        return self._inner.sequence

    @property
    def headers(self) -> dict[str, str]:
        """The headers that the message was published with."""
        return self._inner.headers

    @property
    def is_request(self) -> bool:
        """Whether the sender is waiting for a `reply`."""
        return self._inner.is_request

    async def reply(self, payload: object, *, payload_type: Any = None) -> None:
        """Reply to a request. The requester gets only the first reply from any subscriber.

        The reply queues behind any message that this client has already published.

        `payload`, `payload_type`: As for `Client.publish`.

        Raises `RefusedError` if this message is not a request.
        """
        await self._publish(self._inner._reply_topic(), payload, payload_type=payload_type)


class Subscription(Receiver[broker.Subscription[T], TopicMessage[T]]):
    """A stream of topic messages, made by `Client.subscribe`. Tasks may share it.

    Receiving raises `UnreachableError` once the broker has been away for `reconnect_timeout`.
    """

    def __init__(
        self, publish: Publish, block: ContextBridge[Any], inner: broker.Subscription[T]
    ) -> None:
        bridge = ReceiveBridge[Any](block.portal, inner, partial(TopicMessage, publish))
        super().__init__(block, inner, bridge)

    @property
    def patterns(self) -> tuple[str, ...]:
        """The patterns that are in effect."""
        return self._inner.patterns

    async def add(self, pattern: str) -> None:
        """Subscribe to another pattern, and return once the broker has confirmed the change.

        If this is cancelled, the change may still be made.

        `pattern`: A pattern, as for `Client.subscribe`. It raises the same errors.
        """
        await call(self._portal, self._inner.add, pattern)

    async def remove(self, pattern: str) -> None:
        """Unsubscribe from a pattern, and return once the broker has confirmed the change.

        Messages that were published earlier may still be received. If this is cancelled, the change
        may still be made.

        `pattern`: The pattern, exactly as it was added. One that the subscription does not have is
        ignored.
        """
        await call(self._portal, self._inner.remove, pattern)

    async def drain(self) -> None:
        """Unsubscribe from every pattern, but keep the messages that have already matched.

        Go on receiving afterwards: the stream ends after the last of those messages. A member of a
        queue group should do this before it leaves, because no other member gets its unread
        messages.
        """
        await call(self._portal, self._inner.drain)
