# Generated from ../aio/_broker.py by `python -m tools.generate_apis`. Do not edit.
"""The broker, its client and topics for code that blocks."""

import math
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager
from datetime import datetime
from functools import partial
from typing import Any, Generic, overload

import trio

from .. import broker
from .._core.address import Address
from .._core.arguments import Duration
from .._core.limits import Limits
from .._core.payloads import T, TypeForm
from .._portal.context_bridge import ContextBridge
from .._portal.handler_bridge import HandlerBridge
from .._portal.proxy import Folder, OnGap, Proxy, bind, portal_of
from .._portal.receive_bridge import ReceiveBridge
from .._runtime.tls import Tls
from ..broker import BrokerSettings, NatsSettings, QueueListing, UdpSettings
from ..broker._lock import DEFAULT_LEASE
from ..broker._producer import pack_options
from ..broker._worker import DEFAULT_GRACE, run_worker
from ._messaging import Receiver
from ._node import Node
from ._queue_admin import QueueAdmin
from ._queues import Consumer, Delivery, Producer, Receipt, Worker
from ._store import Lock, Store
from ._waiting import (
    Handler,
    HandlerCalls,
    Server,
    call,
    call_steps,
    open_block,
    run_sync,
)


class TopicMessage(Generic[T]):
    """What a subscription yields, and what a request returns."""

    __slots__ = ("_client", "_inner")

    def __init__(self, client: "Client", inner: broker.Message[T]) -> None:
        self._client, self._inner = (client, inner)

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
        """The `id` of the client that sent it."""
        return self._inner.publisher

    @property
    def sequence(self) -> int:
        return self._inner.sequence

    @property
    def headers(self) -> dict[str, str]:
        """The headers that its publisher gave it."""
        return self._inner.headers

    @property
    def is_request(self) -> bool:
        return self._inner.is_request

    def reply(
        self, payload: object, *, payload_type: Any = None, timeout: float | None = None
    ) -> None:
        """Answer a request, in the manner of `publish`. The asker gets only the first reply.

        Raises `RefusedError` if this is no request.
        """
        self._client.publish(
            self._inner._reply_topic(), payload, payload_type=payload_type, timeout=timeout
        )


class Subscription(Receiver[broker.Subscription[T], TopicMessage[T]]):
    """The messages that match its patterns. It is made by `Client.subscribe`.

    Receiving raises `UnreachableError` once the broker has been away for `reconnect_timeout`.

    Threads may share it.
    """

    def __init__(
        self, client: "Client", block: ContextBridge[Any], inner: broker.Subscription[T]
    ) -> None:
        bridge = ReceiveBridge[Any](block.portal, inner, partial(TopicMessage, client))
        super().__init__(block, inner, bridge)

    @property
    def patterns(self) -> tuple[str, ...]:
        """The patterns that are in effect."""
        return self._inner.patterns

    def add(self, pattern: str, *, timeout: float | None = None) -> None:
        """Subscribe to another pattern. It is in effect when this returns.

        Raises `BadNameError` or `LimitError`. If this times out, the change may yet be made.
        """
        call(self._portal, self._inner.add, pattern, timeout=timeout)

    def remove(self, pattern: str, *, timeout: float | None = None) -> None:
        """Leave a pattern, if it has it. What was published before may still be received."""
        call(self._portal, self._inner.remove, pattern, timeout=timeout)

    def drain(self, *, timeout: float | None = None) -> None:
        """Leave all its patterns, but go on receiving what they have matched. Then a loop ends.

        A member of a group does this before it leaves, since nobody else gets its messages.
        """
        call(self._portal, self._inner.drain, timeout=timeout)


class Broker(Proxy[broker.Broker], Server):
    """A running broker, made by `open_broker`."""

    @property
    def url(self) -> str:
        """The URL to give to `connect`."""
        return self._inner.url

    @property
    def udp_url(self) -> str | None:
        """The URL to give to `connect` for UDP, if the broker was opened with `udp`."""
        return self._inner.udp_url

    @property
    def nats_url(self) -> str | None:
        """The URL for stock NATS clients, if the broker was opened with `nats`."""
        return self._inner.nats_url

    def statistics(self) -> broker.BrokerStatistics:
        """A record of its present state."""
        return run_sync(self._portal, self._inner.statistics)

    def list_queues(self, *, timeout: float | None = None) -> list[QueueListing]:
        """As `Client.list_queues`."""
        return call(self._portal, self._inner.list_queues, timeout=timeout)

    def purge_queue(self, name: str, *, timeout: float | None = None) -> int:
        """As `Client.purge_queue`."""
        return call(self._portal, self._inner.purge_queue, name, timeout=timeout)

    def delete_queue(self, name: str, *, timeout: float | None = None) -> int:
        """As `Client.delete_queue`."""
        return call(self._portal, self._inner.delete_queue, name, timeout=timeout)


class Client(QueueAdmin):
    """A connection to a broker, made by `connect`. It reconnects by itself, and threads may
    share it.
    """

    def __init__(self, block: ContextBridge[Any], inner: broker.Client) -> None:
        super().__init__(block, inner)
        block.portal.is_client = True
        self._pack, self._wait_for_room = (inner._prepare, lambda topic: inner._wait_for_room())

    @property
    def id(self) -> str:
        """What subscribers see as the `publisher` of this client's messages."""
        return self._inner.id

    @property
    def is_connected(self) -> bool:
        self._portal.check_process()
        return self._inner.is_connected

    @property
    def is_hosting(self) -> bool:
        """Whether this client runs the broker of a `file:` URL at this moment."""
        self._portal.check_process()
        return self._inner.is_hosting

    def publish(
        self,
        topic: str,
        payload: object,
        *,
        payload_type: Any = None,
        headers: Mapping[str, str] | None = None,
        timeout: float | None = None,
    ) -> None:
        """Send a message to whoever subscribes to `topic`. If this times out, it was not sent.

        It waits only while the client's buffer is full, and `flush` waits for the broker. An attrs
        class or a dataclass needs no `payload_type`. Raises `BadNameError`, `LimitError`, or
        `TypeError` for what cannot be carried, for this message alone.
        """
        with self._portal.send_lock:
            packed = self._pack(topic, payload, payload_type)
        if headers is not None:
            packed = self._inner._with_headers(packed, headers)
        if not self._send_bridge.offer(topic, packed):
            self._publish_all(topic, [packed], timeout=timeout)

    def publish_nowait(
        self,
        topic: str,
        payload: object,
        *,
        payload_type: Any = None,
        headers: Mapping[str, str] | None = None,
    ) -> None:
        """As `publish`, but raises `WouldBlock` if the buffer is full."""
        with self._portal.send_lock:
            packed = self._inner._with_headers(self._pack(topic, payload, payload_type), headers)
        if not self._send_bridge.offer(topic, packed):
            raise trio.WouldBlock("the buffer is full")

    @overload
    def request(
        self,
        topic: str,
        payload: object,
        *,
        payload_type: Any = None,
        reply_type: type[T] | None = None,
        headers: Mapping[str, str] | None = None,
        timeout: float | None = None,
    ) -> TopicMessage[T]: ...

    @overload
    def request(
        self,
        topic: str,
        payload: object,
        *,
        payload_type: Any = None,
        reply_type: TypeForm[T],
        headers: Mapping[str, str] | None = None,
        timeout: float | None = None,
    ) -> TopicMessage[T]: ...

    def request(
        self,
        topic: str,
        payload: object,
        *,
        payload_type: Any = None,
        reply_type: TypeForm[T] | None = None,
        headers: Mapping[str, str] | None = None,
        timeout: float | None = None,
    ) -> TopicMessage[T]:
        """Publish a message, and wait for the first reply to it.

        Raises `NoListenerError` at once if no connected subscriber would get it, and
        `OutcomeUnknownError` if the broker restarts meanwhile. A subscriber need not reply, so put
        a time limit round this. A timeout recalls the request only if it has not been sent yet.
        """
        with self._portal.send_lock:
            packed = self._inner._with_headers(self._pack(topic, payload, payload_type), headers)
        reply = call_steps(
            self._portal, self._inner._request, topic, packed, reply_type, timeout=timeout
        )
        return TopicMessage(self, reply)

    @overload
    def subscribe(
        self,
        *patterns: str,
        payload_type: type[T] | None = None,
        on_gap: OnGap | None = None,
        backpressure: bool = True,
        group: str | None = None,
        timeout: float | None = None,
    ) -> AbstractContextManager[Subscription[T]]: ...

    @overload
    def subscribe(
        self,
        *patterns: str,
        payload_type: TypeForm[T],
        on_gap: OnGap | None = None,
        backpressure: bool = True,
        group: str | None = None,
        timeout: float | None = None,
    ) -> AbstractContextManager[Subscription[T]]: ...

    def subscribe(
        self,
        *patterns: str,
        payload_type: TypeForm[T] | None = None,
        on_gap: OnGap | None = None,
        backpressure: bool = True,
        group: str | None = None,
        timeout: float | None = None,
    ) -> AbstractContextManager[Subscription[T]]:
        """Receive what is published, from the moment that the block is entered.

        In a pattern `*` stands for one part of a topic, and `>` for all the rest. `on_gap` is
        called in the receiving thread, with the number of messages that are lost at that place, or
        `None` if that is unknown. The default logs a warning. A subscription that falls behind
        slows the publishers, unless it is stuck or `backpressure` is false: then it has gaps.

        Subscriptions with the same `group` share the messages and the requests: each goes to only
        one of them.

        Entering raises `BadNameError` or `LimitError`.
        """
        subscribe = partial(self._inner.subscribe, *patterns, payload_type=payload_type)
        opener = partial(subscribe, on_gap=on_gap, backpressure=backpressure, group=group)
        return open_block(self._portal, partial(Subscription, self), opener, timeout=timeout)

    @overload
    def open_producer(
        self, queue: str, *, payload_type: type[T] | None = None, timeout: float | None = None
    ) -> AbstractContextManager[Producer[T]]: ...

    @overload
    def open_producer(
        self, queue: str, *, payload_type: TypeForm[T], timeout: float | None = None
    ) -> AbstractContextManager[Producer[T]]: ...

    def open_producer(
        self, queue: str, *, payload_type: TypeForm[T] | None = None, timeout: float | None = None
    ) -> AbstractContextManager[Producer[T]]:
        """Send to a queue, which is made on first use.

        A normal exit waits, for `connect_timeout` at most, until every message is stored, and
        raises `OutcomeUnknownError` if not. Receipts go on working while the client is open.
        Entering raises `BadNameError` or `LimitError`.
        """
        return open_block(
            self._portal, Producer, bind(broker.Client.open_producer, locals()), timeout=timeout
        )

    @overload
    def open_consumer(
        self,
        queue: str,
        *,
        payload_type: type[T] | None = None,
        prefetch: int | None = None,
        ack_deadline: float = 30.0,
        timeout: float | None = None,
    ) -> AbstractContextManager[Consumer[T]]: ...

    @overload
    def open_consumer(
        self,
        queue: str,
        *,
        payload_type: TypeForm[T],
        prefetch: int | None = None,
        ack_deadline: float = 30.0,
        timeout: float | None = None,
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
        """Receive from a queue, which is made on first use.

        The consumer holds at most `prefetch` unsettled messages. By default it fetches ahead only
        as far as its pace calls for. A delivery that is not settled within `ack_deadline` seconds
        of being received has failed.

        A normal exit waits, for `connect_timeout` at most, until every acknowledgement is stored,
        and raises `OutcomeUnknownError` if not. Entering raises as `open_producer` does.
        """
        return open_block(
            self._portal, Consumer, bind(broker.Client.open_consumer, locals()), timeout=timeout
        )

    def enqueue(
        self,
        queue: str,
        payload: object,
        *,
        payload_type: Any = None,
        delay: Duration | None = None,
        at: datetime | None = None,
        expires: Duration | None = None,
        priority: int = 0,
        key: str | None = None,
        unique: str | None = None,
        headers: Mapping[str, str] | None = None,
        timeout: float | None = None,
    ) -> Receipt:
        """Send one message to a queue, and return once it is stored.

        The options and the errors are those of `Producer.send`. If this times out, the message may
        yet be stored.
        """
        packed = pack_options(
            self._inner._connection, (delay, at, expires, priority, key, unique, headers)
        )
        with self._portal.send_lock:
            packed += self._inner._pack(payload, payload_type)
        return Receipt._of(
            self._portal,
            call_steps(self._portal, self._inner._enqueue, queue, packed, timeout=timeout),
        )

    @overload
    def open_worker(
        self,
        queue: str,
        handler: Handler[Delivery[T]],
        *,
        concurrency: int = 1,
        payload_type: type[T] | None = None,
        time_limit: Duration | None = None,
        grace: Duration = DEFAULT_GRACE,
        timeout: float | None = None,
    ) -> AbstractContextManager[Worker]: ...

    @overload
    def open_worker(
        self,
        queue: str,
        handler: Handler[Delivery[T]],
        *,
        concurrency: int = 1,
        payload_type: TypeForm[T],
        time_limit: Duration | None = None,
        grace: Duration = DEFAULT_GRACE,
        timeout: float | None = None,
    ) -> AbstractContextManager[Worker]: ...

    def open_worker(
        self,
        queue: str,
        handler: Handler[Delivery[T]],
        *,
        concurrency: int = 1,
        payload_type: TypeForm[T] | None = None,
        time_limit: Duration | None = None,
        grace: Duration = DEFAULT_GRACE,
        timeout: float | None = None,
    ) -> AbstractContextManager[Worker]:
        """Call `handler(delivery)` for a queue's jobs, up to `concurrency` at a time, for the
        block.

        A return acknowledges the job, with the value as its result. An exception is logged, and
        fails the attempt. So does running for longer than `time_limit`. Short of that a job may
        take any time, since the worker keeps extending its deadline.

        Leaving the block stops fetching, and lets the jobs in hand go on for `grace`. Those that
        are then unfinished go back to the queue, at no cost in attempts. If the block is cancelled,
        they go back at once.

        Without trio, a handler of `aio` runs on your event loop, and one of `blocking` on a thread.
        A thread cannot be cancelled. At `time_limit`, or at the end of `grace`, its job goes back
        all the same, and may run elsewhere while the thread runs on. The thread counts towards
        `concurrency` until it returns, and what it returns is ignored.
        """
        run = HandlerBridge(self._portal, HandlerCalls(handler), Delivery)
        options = (concurrency, payload_type, time_limit, grace)
        opener = partial(run_worker, self._inner.open_consumer, queue, run, *options)
        return open_block(self._portal, Worker, opener, timeout=timeout)

    @overload
    def open_store(
        self, name: str, *, payload_type: type[T] | None = None, timeout: float | None = None
    ) -> AbstractContextManager[Store[T]]: ...

    @overload
    def open_store(
        self, name: str, *, payload_type: TypeForm[T], timeout: float | None = None
    ) -> AbstractContextManager[Store[T]]: ...

    def open_store(
        self, name: str, *, payload_type: TypeForm[T] | None = None, timeout: float | None = None
    ) -> AbstractContextManager[Store[T]]:
        """Use a store of keys and values, for the block. Its values have the `payload_type`.

        A store is made on first use. Opening one sends nothing, so it is cheap.
        """
        return open_block(
            self._portal, Store, bind(broker.Client.open_store, locals()), timeout=timeout
        )

    def lock(
        self,
        name: str,
        *,
        lease: Duration = DEFAULT_LEASE,
        wait: bool = True,
        timeout: float | None = None,
    ) -> AbstractContextManager[Lock]:
        """Hold a lock for the block. Waiters take turns, or without `wait` get `ConflictError`.

        The client keeps renewing the `lease`. If it cannot, as when it is cut off or paused, the
        lock is lost before anybody else gets it. The block then raises `LockLostError`. No lock can
        stop a process that is paused in mid-write, so protect what matters with the
        `fencing_token`.

        Without trio, the library's thread renews the lease, however busy your own code is. In
        `blocking` nothing can cancel the block: it runs on with `is_held` false, and raises
        `LockLostError` at its end.
        """
        return open_block(self._portal, Lock, bind(broker.Client.lock, locals()), timeout=timeout)

    def flush(self, *, timeout: float | None = None) -> None:
        """Wait until the broker has all that was published, and flush each producer and consumer.

        A timeout recalls nothing. Raises `OutcomeUnknownError` if the client ends without knowing.
        """
        call(self._portal, self._inner.flush, timeout=timeout)

    def _pack_many(self, topic: str, payloads: Iterable[object], kind: Any) -> list[bytes]:
        if not isinstance(payloads, list | tuple):
            return super()._pack_many(topic, payloads, kind)
        with self._portal.send_lock:
            return self._inner._prepare_batch(topic, payloads, kind)


def open_broker(
    node: Node,
    *,
    data: Folder,
    udp: str | Address | None = None,
    nats: str | Address | None = None,
    settings: BrokerSettings = BrokerSettings(),
    timeout: float | None = None,
) -> AbstractContextManager[Broker]:
    """Serve queues and topics on the node's port, with its secret and TLS, for the block.

    `data` is the folder that keeps the queues, or `None` to keep them in memory only. `udp` is an
    address at which to serve over UDP as well, with the same secret and never encrypted. `nats` is
    one at which stock NATS clients reach the topics, at most once, with the secret as their token.

    Processes of this computer can also reach it as `file:DATA`, with no secret, if they may write
    to the folder. If one of them hosts the folder's broker, it hands that over to this one.

    Raises `ListenError`, `FolderInUseError`, or `StorageError` if the folder cannot be used. The
    block ends with that too if a write fails, or if the folder is deleted or replaced. A full disk
    only makes the broker refuse new messages.
    """
    return open_block(
        portal_of("node", node, Node), Broker, bind(broker.open_broker, locals()), timeout=timeout
    )


def connect(
    url: str | Address,
    *,
    secret: str | None = None,
    tls: Tls | None = None,
    connect_timeout: float = 30.0,
    reconnect_timeout: float = math.inf,
    limits: Limits = Limits(),
    udp_settings: UdpSettings = UdpSettings(),
    nats_settings: NatsSettings = NatsSettings(),
    broker_settings: BrokerSettings = BrokerSettings(),
    timeout: float | None = None,
) -> AbstractContextManager[Client]:
    """Be a client of a broker, for the block.

    With `file:PATH` there is no server. The processes that name that folder share a broker, which
    one of them hosts, with its `broker_settings` and `limits`. When that one leaves or dies,
    another takes over. The folder's permissions take the place of `secret` and `tls`. If the folder
    cannot be used, entering and every later call raise `StorageError`.

    `tcp://HOST:PORT`, a bare address and `udp://HOST:PORT` name a broker of its own. With
    `nats://HOST:PORT,HOST:PORT` it is a client of those NATS servers, and of their JetStream.

    Entering tries for `connect_timeout` seconds, and then raises `UnreachableError`. A wrong secret
    raises `AuthenticationError` at once. Later, calls wait while the broker is away. They raise
    `UnreachableError` only once it has been away for `reconnect_timeout`.

    A normal exit waits until the broker has all that was published. It raises `OutcomeUnknownError`
    if that makes no progress for `connect_timeout`. After an exception or a cancellation it waits
    half a second at most, or a few seconds while a folder's host changes, and logs a warning of
    what may be lost.
    """
    return open_block(None, Client, bind(broker.connect, locals()), timeout=timeout)
