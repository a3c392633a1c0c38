"""The broker, its client and topics for code that blocks."""

from contextlib import AbstractContextManager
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
from ._waiting import call, hold, hold_on_new_portal, wait_until_failure

Inner = TypeVar("Inner", bound=broker.Broker | broker.Client)


class TopicMessage(MessageFace[T]):
    """What a subscription yields, and what a request returns."""

    __slots__ = ()

    def reply(
        self, payload: object, *, payload_type: Any = None, timeout: float | None = None
    ) -> None:
        """Answer a request, in the manner of `publish`. Raises `RefusedError` if this is none."""
        self._client.publish(
            self._inner._reply_topic(), payload, payload_type=payload_type, timeout=timeout
        )


class Subscription(SubscriptionFace[TopicMessage[T]], Receiver[TopicMessage[T]]):
    """The messages that match its patterns. It is made by `Client.subscribe`."""

    def add(self, pattern: str, *, timeout: float | None = None) -> None:
        """Subscribe to another pattern. It is in effect when this returns."""
        call(self._portal, partial(self._inner.add, pattern), timeout)

    def remove(self, pattern: str, *, timeout: float | None = None) -> None:
        """Leave a pattern, if it has it. What was published before may still be received."""
        call(self._portal, partial(self._inner.remove, pattern), timeout)


class _Operator(Face[Inner]):
    def list_queues(self, *, timeout: float | None = None) -> list[QueueListing]:
        """Every queue, in order of name."""
        return call(self._portal, self._inner.list_queues, timeout)

    def purge_queue(self, name: str, *, timeout: float | None = None) -> int:
        """Remove all messages but those that consumers hold now, and return how many that was."""
        return call(self._portal, partial(self._inner.purge_queue, name), timeout)

    def delete_queue(self, name: str, *, timeout: float | None = None) -> int:
        """Remove the queue and all its messages, and return how many there were."""
        return call(self._portal, partial(self._inner.delete_queue, name), timeout)


class Broker(BrokerFace, _Operator[broker.Broker], Inspected[broker.BrokerStatistics]):
    """A running broker, made by `open_broker`."""

    def serve_forever(self, *, timeout: float | None = None) -> None:
        """Wait while it serves. If it stops by itself, as at a failed write, raise the cause."""
        wait_until_failure(self._stay, timeout)


class Client(ClientFace, Publisher, _Operator[broker.Client]):
    """A connection to a broker, made by `connect`. It reconnects by itself."""

    @overload
    def request(
        self,
        topic: str,
        payload: object,
        *,
        payload_type: Any = ...,
        reply_type: type[T] | None = ...,
        timeout: float | None = ...,
    ) -> TopicMessage[T]: ...
    @overload
    def request(
        self,
        topic: str,
        payload: object,
        *,
        payload_type: Any = ...,
        reply_type: TypeForm[T],
        timeout: float | None = ...,
    ) -> TopicMessage[T]: ...
    def request(
        self,
        topic: str,
        payload: object,
        *,
        payload_type: Any = None,
        reply_type: TypeForm[T] | None = None,
        timeout: float | None = None,
    ) -> TopicMessage[T]:
        """Publish a message, and wait for the first reply to it. That may never come."""
        request = self._request(topic, payload, payload_type, reply_type)
        return TopicMessage(self, call(self._portal, request, timeout))

    @overload
    def subscribe(
        self,
        *patterns: str,
        payload_type: type[T] | None = ...,
        on_gap: OnGap | None = ...,
        backpressure: bool = ...,
        timeout: float | None = ...,
    ) -> AbstractContextManager[Subscription[T]]: ...
    @overload
    def subscribe(
        self,
        *patterns: str,
        payload_type: TypeForm[T],
        on_gap: OnGap | None = ...,
        backpressure: bool = ...,
        timeout: float | None = ...,
    ) -> AbstractContextManager[Subscription[T]]: ...
    def subscribe(
        self,
        *patterns: str,
        payload_type: TypeForm[T] | None = None,
        on_gap: OnGap | None = None,
        backpressure: bool = True,
        timeout: float | None = None,
    ) -> AbstractContextManager[Subscription[T]]:
        """Receive what is published, from the moment that the block is entered."""
        settings = patterns, payload_type, on_gap, backpressure
        return hold(
            self._portal, partial(Subscription._open, self, TopicMessage, *settings), timeout
        )

    @overload
    def open_producer(
        self, queue: str, *, payload_type: type[T] | None = ..., timeout: float | None = ...
    ) -> AbstractContextManager[Producer[T]]: ...
    @overload
    def open_producer(
        self, queue: str, *, payload_type: TypeForm[T], timeout: float | None = ...
    ) -> AbstractContextManager[Producer[T]]: ...
    def open_producer(
        self,
        queue: str,
        *,
        payload_type: TypeForm[T] | None = None,
        timeout: float | None = None,
    ) -> AbstractContextManager[Producer[T]]:
        """Send to a queue. A normal exit waits until every message is stored."""
        return hold(self._portal, partial(Producer._open, self, queue, payload_type), timeout)

    @overload
    def open_consumer(
        self,
        queue: str,
        *,
        payload_type: type[T] | None = ...,
        prefetch: int | None = ...,
        ack_deadline: float = ...,
        timeout: float | None = ...,
    ) -> AbstractContextManager[Consumer[T]]: ...
    @overload
    def open_consumer(
        self,
        queue: str,
        *,
        payload_type: TypeForm[T],
        prefetch: int | None = ...,
        ack_deadline: float = ...,
        timeout: float | None = ...,
    ) -> AbstractContextManager[Consumer[T]]: ...
    def open_consumer(
        self,
        queue: str,
        *,
        payload_type: TypeForm[T] | None = None,
        prefetch: int | None = None,
        ack_deadline: float = 30.0,
        timeout: float | None = None,
    ) -> AbstractContextManager[Consumer[T]]:
        """Receive from a queue. A normal exit waits until every acknowledgement is stored."""
        settings = queue, payload_type, prefetch, ack_deadline
        return hold(self._portal, partial(Consumer._open, self, Delivery, *settings), timeout)


def open_broker(
    node: Node, *, data: Folder, timeout: float | None = None, **options: Unpack[BrokerOptions]
) -> AbstractContextManager[Broker]:
    """As `walkinghead.broker.open_broker`."""
    return hold(portal_of("node", node, Node), partial(Broker._open, node, data, options), timeout)


def connect(
    url: str | Address, *, timeout: float | None = None, **options: Unpack[ClientOptions]
) -> AbstractContextManager[Client]:
    """As `walkinghead.broker.connect`."""
    return hold_on_new_portal(partial(Client._open, url, options), timeout)
