"""The broker, its client and topics under asyncio."""

import math
from collections.abc import Iterable, Mapping
from contextlib import AbstractAsyncContextManager
from datetime import datetime
from functools import partial
from time import perf_counter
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
    yield_budget,
)


class TopicMessage(Generic[T]):
    """What a subscription yields, and what a request returns."""

    __slots__ = ("_client", "_inner")

    def __init__(self, client: "Client", inner: broker.Message[T]) -> None:
        self._client, self._inner = client, inner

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

    async def reply(self, payload: object, *, payload_type: Any = None) -> None:
        """Answer a request, in the manner of `publish`. The asker gets only the first reply.

        Raises `RefusedError` if this is no request.
        """
        await self._client.publish(self._inner._reply_topic(), payload, payload_type=payload_type)


class Subscription(Receiver[broker.Subscription[T], TopicMessage[T]]):
    """The messages that match its patterns. It is made by `Client.subscribe`.

    Receiving raises `UnreachableError` once the broker has been away for `reconnect_timeout`.

    Tasks may share it.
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

    async def add(self, pattern: str) -> None:
        """Subscribe to another pattern. It is in effect when this returns.

        Raises `BadNameError` or `LimitError`. If this is cancelled, the change may yet be made.
        """
        await call(self._portal, self._inner.add, pattern)

    async def remove(self, pattern: str) -> None:
        """Leave a pattern, if it has it. What was published before may still be received."""
        await call(self._portal, self._inner.remove, pattern)

    async def drain(self) -> None:
        """Leave all its patterns, but go on receiving what they have matched. Then a loop ends.

        A member of a group does this before it leaves, since nobody else gets its messages.
        """
        await call(self._portal, self._inner.drain)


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

    async def statistics(self) -> broker.BrokerStatistics:
        """A record of its present state."""
        return await run_sync(self._portal, self._inner.statistics)

    async def list_queues(self) -> list[QueueListing]:
        """As `Client.list_queues`."""
        return await call(self._portal, self._inner.list_queues)

    async def purge_queue(self, name: str) -> int:
        """As `Client.purge_queue`."""
        return await call(self._portal, self._inner.purge_queue, name)

    async def delete_queue(self, name: str) -> int:
        """As `Client.delete_queue`."""
        return await call(self._portal, self._inner.delete_queue, name)


class Client(QueueAdmin):
    """A connection to a broker, made by `connect`. It reconnects by itself, and tasks may share
    it.
    """

    def __init__(self, block: ContextBridge[Any], inner: broker.Client) -> None:
        super().__init__(block, inner)
        block.portal.is_client = True
        self._pack, self._wait_for_room = inner._prepare, lambda topic: inner._wait_for_room()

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

    async def publish(
        self,
        topic: str,
        payload: object,
        *,
        payload_type: Any = None,
        headers: Mapping[str, str] | None = None,
    ) -> None:
        """Send a message to whoever subscribes to `topic`. If this is cancelled, it was not sent.

        It waits only while the client's buffer is full, and `flush` waits for the broker. An attrs
        class or a dataclass needs no `payload_type`. Raises `BadNameError`, `LimitError`, or
        `TypeError` for what cannot be carried, for this message alone.
        """
        if perf_counter() > yield_budget.due:
            await yield_budget.yield_now()
        with self._portal.send_lock:
            packed = self._pack(topic, payload, payload_type)
        if headers is not None:
            packed = self._inner._with_headers(packed, headers)
        if not self._send_bridge.offer(topic, packed):
            await self._publish_all(topic, [packed])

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
    async def request(
        self,
        topic: str,
        payload: object,
        *,
        payload_type: Any = None,
        reply_type: type[T] | None = None,
        headers: Mapping[str, str] | None = None,
    ) -> TopicMessage[T]: ...
    @overload
    async def request(
        self,
        topic: str,
        payload: object,
        *,
        payload_type: Any = None,
        reply_type: TypeForm[T],
        headers: Mapping[str, str] | None = None,
    ) -> TopicMessage[T]: ...
    async def request(
        self,
        topic: str,
        payload: object,
        *,
        payload_type: Any = None,
        reply_type: TypeForm[T] | None = None,
        headers: Mapping[str, str] | None = None,
    ) -> TopicMessage[T]:
        """Publish a message, and wait for the first reply to it.

        Raises `NoListenerError` at once if no connected subscriber would get it, and
        `OutcomeUnknownError` if the broker restarts meanwhile. A subscriber need not reply, so put
        a time limit round this. Cancelling recalls the request only if it has not been sent yet.
        """
        with self._portal.send_lock:
            packed = self._inner._with_headers(self._pack(topic, payload, payload_type), headers)
        reply = await call_steps(self._portal, self._inner._request, topic, packed, reply_type)
        return TopicMessage(self, reply)

    @overload
    def subscribe(
        self,
        *patterns: str,
        payload_type: type[T] | None = None,
        on_gap: OnGap | None = None,
        backpressure: bool = True,
        group: str | None = None,
    ) -> AbstractAsyncContextManager[Subscription[T]]: ...
    @overload
    def subscribe(
        self,
        *patterns: str,
        payload_type: TypeForm[T],
        on_gap: OnGap | None = None,
        backpressure: bool = True,
        group: str | None = None,
    ) -> AbstractAsyncContextManager[Subscription[T]]: ...
    def subscribe(
        self,
        *patterns: str,
        payload_type: TypeForm[T] | None = None,
        on_gap: OnGap | None = None,
        backpressure: bool = True,
        group: str | None = None,
    ) -> AbstractAsyncContextManager[Subscription[T]]:
        """Receive what is published, from the moment that the block is entered.

        In a pattern `*` stands for one part of a topic, and `>` for all the rest. `on_gap` is
        called in the receiving task, with the number of messages that are lost at that place, or
        `None` if that is unknown. The default logs a warning. A subscription that falls behind
        slows the publishers, unless it is stuck or `backpressure` is false: then it has gaps.

        Subscriptions with the same `group` share the messages and the requests: each goes to only
        one of them.

        Entering raises `BadNameError` or `LimitError`.
        """
        subscribe = partial(self._inner.subscribe, *patterns, payload_type=payload_type)
        opener = partial(subscribe, on_gap=on_gap, backpressure=backpressure, group=group)
        return open_block(self._portal, partial(Subscription, self), opener)

    @overload
    def open_producer(
        self, queue: str, *, payload_type: type[T] | None = None
    ) -> AbstractAsyncContextManager[Producer[T]]: ...
    @overload
    def open_producer(
        self, queue: str, *, payload_type: TypeForm[T]
    ) -> AbstractAsyncContextManager[Producer[T]]: ...
    def open_producer(
        self, queue: str, *, payload_type: TypeForm[T] | None = None
    ) -> AbstractAsyncContextManager[Producer[T]]:
        """Send to a queue, which is made on first use.

        A normal exit waits, for `connect_timeout` at most, until every message is stored, and
        raises `OutcomeUnknownError` if not. Receipts go on working while the client is open.
        Entering raises `BadNameError` or `LimitError`.
        """
        return open_block(self._portal, Producer, bind(broker.Client.open_producer, locals()))

    @overload
    def open_consumer(
        self,
        queue: str,
        *,
        payload_type: type[T] | None = None,
        prefetch: int | None = None,
        ack_deadline: float = 30.0,
    ) -> AbstractAsyncContextManager[Consumer[T]]: ...
    @overload
    def open_consumer(
        self,
        queue: str,
        *,
        payload_type: TypeForm[T],
        prefetch: int | None = None,
        ack_deadline: float = 30.0,
    ) -> AbstractAsyncContextManager[Consumer[T]]: ...
    def open_consumer(
        self,
        queue: str,
        *,
        payload_type: TypeForm[T] | None = None,
        prefetch: int | None = None,
        ack_deadline: float = 30.0,
    ) -> AbstractAsyncContextManager[Consumer[T]]:
        """Receive from a queue, which is made on first use.

        The consumer holds at most `prefetch` unsettled messages. By default it fetches ahead only
        as far as its pace calls for. A delivery that is not settled within `ack_deadline` seconds
        of being received has failed.

        A normal exit waits, for `connect_timeout` at most, until every acknowledgement is stored,
        and raises `OutcomeUnknownError` if not. Entering raises as `open_producer` does.
        """
        return open_block(self._portal, Consumer, bind(broker.Client.open_consumer, locals()))

    async def enqueue(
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
    ) -> Receipt:
        """Send one message to a queue, and return once it is stored.

        The options and the errors are those of `Producer.send`. If this is cancelled, the message
        may yet be stored.
        """
        packed = pack_options(
            self._inner._connection, (delay, at, expires, priority, key, unique, headers)
        )
        with self._portal.send_lock:
            packed += self._inner._pack(payload, payload_type)
        return Receipt._of(
            self._portal, await call_steps(self._portal, self._inner._enqueue, queue, packed)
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
    ) -> AbstractAsyncContextManager[Worker]: ...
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
    ) -> AbstractAsyncContextManager[Worker]: ...
    def open_worker(
        self,
        queue: str,
        handler: Handler[Delivery[T]],
        *,
        concurrency: int = 1,
        payload_type: TypeForm[T] | None = None,
        time_limit: Duration | None = None,
        grace: Duration = DEFAULT_GRACE,
    ) -> AbstractAsyncContextManager[Worker]:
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
        options = concurrency, payload_type, time_limit, grace
        opener = partial(run_worker, self._inner.open_consumer, queue, run, *options)
        return open_block(self._portal, Worker, opener)

    @overload
    def open_store(
        self, name: str, *, payload_type: type[T] | None = None
    ) -> AbstractAsyncContextManager[Store[T]]: ...
    @overload
    def open_store(
        self, name: str, *, payload_type: TypeForm[T]
    ) -> AbstractAsyncContextManager[Store[T]]: ...
    def open_store(
        self, name: str, *, payload_type: TypeForm[T] | None = None
    ) -> AbstractAsyncContextManager[Store[T]]:
        """Use a store of keys and values, for the block. Its values have the `payload_type`.

        A store is made on first use. Opening one sends nothing, so it is cheap.
        """
        return open_block(self._portal, Store, bind(broker.Client.open_store, locals()))

    def lock(
        self, name: str, *, lease: Duration = DEFAULT_LEASE, wait: bool = True
    ) -> AbstractAsyncContextManager[Lock]:
        """Hold a lock for the block. Waiters take turns, or without `wait` get `ConflictError`.

        The client keeps renewing the `lease`. If it cannot, as when it is cut off or paused, the
        lock is lost before anybody else gets it. The block is then cancelled, and raises
        `LockLostError`. No lock can stop a process that is paused in mid-write, so protect what
        matters with the `fencing_token`.

        Without trio, the library's thread renews the lease, however busy your own code is. In
        `blocking` nothing can cancel the block: it runs on with `is_held` false, and raises
        `LockLostError` at its end.
        """
        return open_block(self._portal, Lock, bind(broker.Client.lock, locals()))

    async def flush(self) -> None:
        """Wait until the broker has all that was published, and flush each producer and consumer.

        Cancelling recalls nothing. Raises `OutcomeUnknownError` if the client ends without knowing.
        """
        await call(self._portal, self._inner.flush)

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
) -> AbstractAsyncContextManager[Broker]:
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
    return open_block(portal_of("node", node, Node), Broker, bind(broker.open_broker, locals()))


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
) -> AbstractAsyncContextManager[Client]:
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
    return open_block(None, Client, bind(broker.connect, locals()))
