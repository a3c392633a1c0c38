"""The broker, its client and topics under asyncio."""

from contextlib import AbstractAsyncContextManager
from functools import partial
from typing import Any, TypeVar, Unpack, overload

from .. import broker
from .._core.address import Address
from .._core.payloads import T, TypeForm
from .._portal.broker import (
    BrokerFace,
    BrokerOptions,
    ClientFace,
    ClientOptions,
    MessageFace,
    SubscriptionFace,
)
from .._portal.faces import Face, Folder, OnGap, portal_of
from ..broker import QueueListing
from ._node import Node
from ._queues import Consumer, Delivery, Producer
from ._verbs import Inspected, Publisher, Receiver
from ._waiting import call, hold, hold_on_new_portal

Inner = TypeVar("Inner", bound=broker.Broker | broker.Client)


class TopicMessage(MessageFace[T]):
    """What a subscription yields, and what a request returns."""

    __slots__ = ()

    async def reply(self, payload: object, *, payload_type: Any = None) -> None:
        """Answer a request, in the manner of `publish`. Raises `RefusedError` if this is none."""
        await self._client.publish(self._inner._reply_topic(), payload, payload_type=payload_type)


class Subscription(SubscriptionFace[TopicMessage[T]], Receiver[TopicMessage[T]]):
    """The messages that match its patterns. It is made by `Client.subscribe`."""

    async def add(self, pattern: str) -> None:
        """Subscribe to another pattern. It is in effect when this returns."""
        await call(self._portal, partial(self._inner.add, pattern))

    async def remove(self, pattern: str) -> None:
        """Leave a pattern, if it has it. What was published before may still be received."""
        await call(self._portal, partial(self._inner.remove, pattern))


class _Operator(Face[Inner]):
    async def list_queues(self) -> list[QueueListing]:
        """Every queue, in order of name."""
        return await call(self._portal, self._inner.list_queues)

    async def purge_queue(self, name: str) -> int:
        """Remove all messages but those that consumers hold now, and return how many that was."""
        return await call(self._portal, partial(self._inner.purge_queue, name))

    async def delete_queue(self, name: str) -> int:
        """Remove the queue and all its messages, and return how many there were."""
        return await call(self._portal, partial(self._inner.delete_queue, name))


class Broker(BrokerFace, _Operator[broker.Broker], Inspected[broker.BrokerStatistics]):
    """A running broker, made by `open_broker`."""


class Client(ClientFace, Publisher, _Operator[broker.Client]):
    """A connection to a broker, made by `connect`. It reconnects by itself."""

    @overload
    async def request(
        self,
        topic: str,
        payload: object,
        *,
        payload_type: Any = ...,
        reply_type: type[T] | None = ...,
    ) -> TopicMessage[T]: ...
    @overload
    async def request(
        self, topic: str, payload: object, *, payload_type: Any = ..., reply_type: TypeForm[T]
    ) -> TopicMessage[T]: ...
    async def request(
        self,
        topic: str,
        payload: object,
        *,
        payload_type: Any = None,
        reply_type: TypeForm[T] | None = None,
    ) -> TopicMessage[T]:
        """Publish a message, and wait for the first reply to it. Put a time limit round this."""
        request = self._request(topic, payload, payload_type, reply_type)
        return TopicMessage(self, await call(self._portal, request))

    @overload
    def subscribe(
        self,
        *patterns: str,
        payload_type: type[T] | None = ...,
        on_gap: OnGap | None = ...,
        backpressure: bool = ...,
    ) -> AbstractAsyncContextManager[Subscription[T]]: ...
    @overload
    def subscribe(
        self,
        *patterns: str,
        payload_type: TypeForm[T],
        on_gap: OnGap | None = ...,
        backpressure: bool = ...,
    ) -> AbstractAsyncContextManager[Subscription[T]]: ...
    def subscribe(
        self,
        *patterns: str,
        payload_type: TypeForm[T] | None = None,
        on_gap: OnGap | None = None,
        backpressure: bool = True,
    ) -> AbstractAsyncContextManager[Subscription[T]]:
        """Receive what is published, from the moment that the block is entered."""
        settings = patterns, payload_type, on_gap, backpressure
        return hold(self._portal, partial(Subscription._open, self, TopicMessage, *settings))

    @overload
    def open_producer(
        self, queue: str, *, payload_type: type[T] | None = ...
    ) -> AbstractAsyncContextManager[Producer[T]]: ...
    @overload
    def open_producer(
        self, queue: str, *, payload_type: TypeForm[T]
    ) -> AbstractAsyncContextManager[Producer[T]]: ...
    def open_producer(
        self, queue: str, *, payload_type: TypeForm[T] | None = None
    ) -> AbstractAsyncContextManager[Producer[T]]:
        """Send to a queue. A normal exit waits until every message is stored."""
        return hold(self._portal, partial(Producer._open, self, queue, payload_type))

    @overload
    def open_consumer(
        self,
        queue: str,
        *,
        payload_type: type[T] | None = ...,
        prefetch: int | None = ...,
        ack_deadline: float = ...,
    ) -> AbstractAsyncContextManager[Consumer[T]]: ...
    @overload
    def open_consumer(
        self,
        queue: str,
        *,
        payload_type: TypeForm[T],
        prefetch: int | None = ...,
        ack_deadline: float = ...,
    ) -> AbstractAsyncContextManager[Consumer[T]]: ...
    def open_consumer(
        self,
        queue: str,
        *,
        payload_type: TypeForm[T] | None = None,
        prefetch: int | None = None,
        ack_deadline: float = 30.0,
    ) -> AbstractAsyncContextManager[Consumer[T]]:
        """Receive from a queue. A normal exit waits until every acknowledgement is stored."""
        settings = queue, payload_type, prefetch, ack_deadline
        return hold(self._portal, partial(Consumer._open, self, Delivery, *settings))


def open_broker(
    node: Node, *, data: Folder, **options: Unpack[BrokerOptions]
) -> AbstractAsyncContextManager[Broker]:
    """As `walkinghead.broker.open_broker`."""
    return hold(portal_of("node", node, Node), partial(Broker._open, node, data, options))


def connect(
    url: str | Address, **options: Unpack[ClientOptions]
) -> AbstractAsyncContextManager[Client]:
    """As `walkinghead.broker.connect`."""
    return hold_on_new_portal(partial(Client._open, url, options))
