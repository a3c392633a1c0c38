"""The broker and its client under asyncio."""

import math
from collections.abc import Iterable, Mapping
from contextlib import AbstractAsyncContextManager
from datetime import datetime
from functools import partial
from time import perf_counter
from typing import Any, overload

import trio

from .. import broker
from .._core.address import Address
from .._core.arguments import Duration
from .._core.limits import Limits
from .._core.payloads import T, TypeForm
from .._portal.context_bridge import ContextBridge
from .._portal.handler_bridge import HandlerBridge
from .._portal.proxy import Folder, OnGap, Proxy, bind, portal_of
from .._runtime.tls import Tls
from ..broker import BrokerSettings, NatsSettings, QueueListing, UdpSettings
from ..broker._lock import DEFAULT_LEASE
from ..broker._producer import pack_options
from ..broker._worker import DEFAULT_GRACE, run_worker
from ._node import Node
from ._queue_admin import QueueAdmin
from ._queues import Consumer, Delivery, Producer, Receipt, Worker
from ._store import Lock, Store
from ._topics import Subscription, TopicMessage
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


class Broker(Proxy[broker.Broker], Server):
    """A running broker, made by `open_broker`."""

    @property
    def url(self) -> str:
        """The `tcp://` URL that clients pass to `connect`."""
        return self._inner.url

    @property
    def udp_url(self) -> str | None:
        """The `udp://` URL for `connect`, or `None` if the broker was opened without `udp`."""
        return self._inner.udp_url

    @property
    def nats_url(self) -> str | None:
        """The URL for stock NATS clients, or `None` if the broker was opened without `nats`."""
        return self._inner.nats_url

    async def statistics(self) -> broker.BrokerStatistics:
        """Return a snapshot of the broker's counts."""
        return await run_sync(self._portal, self._inner.statistics)

    async def list_queues(self) -> list[QueueListing]:
        """Return a snapshot of every queue, sorted by name."""
        return await call(self._portal, self._inner.list_queues)

    async def purge_queue(self, name: str) -> int:
        """Empty the queue `name` as `Client.purge_queue` does, and return the number removed."""
        return await call(self._portal, self._inner.purge_queue, name)

    async def delete_queue(self, name: str) -> int:
        """Delete the queue `name` as `Client.delete_queue` does, and return the number removed."""
        return await call(self._portal, self._inner.delete_queue, name)


class Client(QueueAdmin):
    """A connection to a broker, made by `connect`. It reconnects by itself. Tasks may share it."""

    def __init__(self, block: ContextBridge[Any], inner: broker.Client) -> None:
        super().__init__(block, inner)
        block.portal.is_client = True
        self._pack, self._wait_for_room = inner._prepare, lambda topic: inner._wait_for_room()

    @property
    def id(self) -> str:
        """The id that subscribers see as the `publisher` of this client's messages."""
        return self._inner.id

    @property
    def is_connected(self) -> bool:
        """Whether the client has a connection to the broker at this moment."""
        self._portal.check_process()
        return self._inner.is_connected

    @property
    def is_hosting(self) -> bool:
        """Whether this client is running the broker of a `file:` URL at this moment."""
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
        """Publish as `publish` does, but raise `WouldBlock` if the buffer is full.

        `topic`, `payload`, `payload_type`, `headers`: As for `Client.publish`.
        """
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
        """Publish a message, and return the first reply to it.

        A subscriber may never reply, so put a time limit on this call. Cancelling the wait recalls
        the request only if it has not yet left the client, so a retry may do the work twice.

        `topic`, `payload`, `payload_type`, `headers`: As for `Client.publish`.

        `reply_type`: The type to decode the reply's payload into. With `None` it arrives as a plain
        value.

        Raises `NoListenerError` at once if no connected subscriber would get the request. Raises
        `OutcomeUnknownError` if the broker restarts or the client closes before the reply.
        """
        with self._portal.send_lock:
            packed = self._inner._with_headers(self._pack(topic, payload, payload_type), headers)
        reply = await call_steps(self._portal, self._inner._request, topic, packed, reply_type)
        return TopicMessage(self.publish, reply)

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
        """Receive the messages that are published from the moment that the block is entered.

        `patterns`: The topics to receive. In a pattern, the part `*` matches any one part of a
        topic, and a final `>` matches one or more parts. A message that matches several patterns
        arrives once. You may give no pattern, and call `Subscription.add` later.

        `payload_type`: The type to decode payloads into. With `None` they arrive as plain values.

        `on_gap`: A plain function that is told of lost messages. It is called in the receiving
        task, at the place of the loss in the stream, even if no message follows. Its argument is
        the number lost, or `None` if that is unknown. Without it, a gap logs a warning.

        `backpressure`: If true, publishers wait while this subscription's buffer is full, unless
        the subscription is stuck (see `Limits.stuck_bytes`). If false, they never wait, and a
        subscription with a full buffer misses messages until the buffer is half empty.

        `group`: The name of a queue group, which is printable text with no spaces. Subscriptions in
        the same group share the messages and requests that they match, so that each goes to only
        one member.

        Entering raises `BadNameError` for a malformed pattern, and `LimitError` if a pattern is too
        long or the broker has too many. Leaving the block unsubscribes, and drops any unread
        messages.
        """
        subscribe = partial(self._inner.subscribe, *patterns, payload_type=payload_type)
        opener = partial(subscribe, on_gap=on_gap, backpressure=backpressure, group=group)
        return open_block(self._portal, partial(Subscription, self.publish), opener)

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
        """Open a `Producer`, which sends messages to one queue, until the block ends.

        `queue`: The queue's name, which is any text without control characters, of up to
        `Limits.name_bytes`. The queue is created on first use.

        `payload_type`: The type that every payload must have. With `None` a payload may be any
        value that can be sent without a type.

        Entering raises `BadNameError` for a malformed name, and `LimitError` if the name is too
        long or the broker is at a limit. A normal exit waits until every message is stored, and
        raises `OutcomeUnknownError` if that takes longer than the client's `connect_timeout`.
        Receipts go on working after the block, for as long as the client is open.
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
        """Open a `Consumer`, which receives messages from one queue, until the block ends.

        `queue`: The queue's name, as for `Client.open_producer`. The queue is created on first use.

        `payload_type`: The type to decode payloads into. With `None` they arrive as plain values.

        `prefetch`: The most unsettled messages that the consumer holds, not counting any that the
        broker has taken back. Set it if you start a task for each delivery. With `None` the
        consumer fetches about a quarter of a second of work ahead, and returns the excess to the
        queue if it slows down. Either way it holds at most `Limits.buffer_messages`.

        `ack_deadline`: How many seconds you have to settle a delivery, counted from when you
        receive it. After that the attempt has failed. `Delivery.extend` gives more time. If you
        receive nothing for half of this time, prefetched messages go back to the queue without
        using an attempt.

        Entering raises the same errors as `Client.open_producer`. A normal exit waits until every
        acknowledgement is stored, and raises `OutcomeUnknownError` if that takes longer than the
        client's `connect_timeout`. Unsettled messages then go back to the queue.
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
        """Send one message to a queue, and return its `Receipt` once the message is stored.

        If this is cancelled, the message may still be stored.

        `queue`, `payload_type`: As for `Client.open_producer`.

        `payload`, `delay`, `at`, `expires`, `priority`, `key`, `unique`, `headers`: As for
        `Producer.send`.

        Raises the errors of `Producer.send` and `Receipt.wait_stored`.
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
        """Run a function for each job in a queue, until the block ends.

        `queue`: The queue's name, as for `Client.open_producer`. The queue is created on first use.

        `handler`: The function, which is called with one `Delivery`. If it returns, the job is
        acknowledged, and the value is the job's result. If it raises, or its result cannot be sent,
        the worker logs the error and the attempt fails. If the handler settles the delivery itself,
        its return value is ignored.

        `concurrency`: How many handlers may run at a time. The worker fetches a job only when it
        can start that job at once.

        `payload_type`: The type to decode payloads into. A payload that does not fit fails the
        attempt when the handler reads it.

        `time_limit`: How long one attempt may run, in seconds or as a `timedelta`. After that the
        handler is cancelled and the attempt fails. With `None` a job may take any time, because the
        worker keeps extending its deadline.

        `grace`: How long running jobs may continue after you leave the block, in seconds or as a
        `timedelta`. The worker fetches no more jobs meanwhile. It then cancels the unfinished ones,
        and returns them to the queue without using an attempt. If the block is cancelled, they go
        back at once.

        Without trio, the handler runs on your event loop in `aio`, and on a thread in `blocking`.
        Python cannot cancel a thread. So in `blocking`, the job still goes back to its queue at
        `time_limit` or at the end of `grace`, and may start elsewhere while the old call is
        running. That call counts towards `concurrency` until it returns, and its result is ignored.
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
        """Open a `Store` of keys and values, until the block ends.

        Opening a store sends nothing to the broker, so it is cheap.

        `name`: The store's name, which is any text of 1 to `Limits.name_bytes` bytes. The store is
        created on first use.

        `payload_type`: The type of the store's values. With `None` they are read as plain values.
        """
        return open_block(self._portal, Store, bind(broker.Client.open_store, locals()))

    def lock(
        self, name: str, *, lease: Duration = DEFAULT_LEASE, wait: bool = True
    ) -> AbstractAsyncContextManager[Lock]:
        """Acquire a lock, and hold it until the block ends.

        The lock is not reentrant: a second block waits for the first, even in the same task. No
        lock can stop a process that is paused in the middle of a write, so protect important writes
        with `Lock.fencing_token`.

        `name`: The lock's name, which is any text of 1 to `Limits.name_bytes` bytes.

        `lease`: How long the lock outlasts a silent holder, in seconds or as a `timedelta`, from
        0.1 s to one day. A short lease replaces a dead holder sooner, and a long lease survives
        longer outages. The client renews the lease in the background. If the client cannot, it
        loses the lock before anyone else can get it. The block is then cancelled, and raises
        `LockLostError`.

        `wait`: If true, wait in turn for a lock that is held. If false, raise `ConflictError`
        instead.

        Without trio, the library's own thread renews the lease, however busy your code is. In
        `blocking` nothing can cancel the block, so check `Lock.is_held` between steps. If the lock
        was lost, the block raises `LockLostError` when it ends.
        """
        return open_block(self._portal, Lock, bind(broker.Client.lock, locals()))

    async def flush(self) -> None:
        """Wait until the broker has every published message, and flush each producer and consumer.

        Cancelling the wait does not recall any message. Raises `OutcomeUnknownError` if the client
        ends before the broker has confirmed them all.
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
    """Run a broker of queues, topics, stores and locks, until the block ends.

    `node`: The `Node` whose port, secret, TLS and `Limits` the broker uses. The node must listen,
    and can have only one broker.

    `data`: The folder for the broker's data, which is created if it is missing. A leading `~` is
    expanded. With `None` the data is in memory, and is lost when the broker stops. Processes on
    this computer that may write to the folder can also connect to it with a `file:` URL, and need
    no secret. If one of them is hosting the folder, this broker takes over.

    `udp`: An address at which to serve clients over UDP as well. The node's secret authenticates
    that traffic, but nothing encrypts it, even if the node has TLS.

    `nats`: An address at which stock NATS clients can use the broker's topics, with at-most-once
    delivery. They send the node's secret as their token, so use TLS beyond loopback.

    `settings`: The broker's `BrokerSettings`.

    Entering raises `ListenError` if an address cannot be listened on, `FolderInUseError` if another
    broker has the folder open, and `StorageError` if the folder cannot be used. The block also ends
    with `StorageError` if a write fails, or if the folder is deleted or replaced. A full disk does
    not stop the broker, which refuses new messages until there is room.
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
    """Connect to a broker, and stay connected until the block ends.

    `url`: Where the broker is. With `file:PATH` there is no server: the processes that name the
    folder share a broker, which one of them hosts, and another takes over when the host exits or
    dies. `tcp://HOST:PORT`, `udp://HOST:PORT` or a bare address names a running broker, on port
    1234 if you give none. `nats://HOST:PORT,HOST:PORT` names NATS servers, on port 4222 if you give
    none, and the client moves on to the next when one fails.

    `secret`: The broker's secret. On NATS it is the token, or the password of `NatsSettings.user`.
    It is ignored for `file:`, where the folder's permissions control access.

    `tls`: A `Tls`, if the broker uses TLS. It is ignored for `file:`, and raises `ValueError` with
    `udp://`.

    `connect_timeout`: How many seconds entering keeps trying before it raises `UnreachableError`.
    It also limits how long the client, its producers and its consumers wait to flush when their
    blocks end.

    `reconnect_timeout`: How many seconds calls wait for a broker that has gone away. After that
    every call raises `UnreachableError`, and you must open a new client.

    `limits`: The client's `Limits`. Use the same as the broker.

    `udp_settings`: The `UdpSettings` for a `udp://` URL.

    `nats_settings`: The `NatsSettings` for a `nats://` URL.

    `broker_settings`: The `BrokerSettings` for a `file:` URL. The broker has the `broker_settings`
    and `limits` of whichever client hosts it, so give every process the same.

    Entering raises `AuthenticationError` at once if the secret is wrong. If the folder of a `file:`
    URL cannot be used, entering and every later call raise `StorageError`.

    A normal exit waits until the broker has every published message, and raises
    `OutcomeUnknownError` if that makes no progress for `connect_timeout`. After an exception or a
    cancellation, the exit waits only half a second for confirmations, or a few seconds while a
    folder's host changes. It then logs how many messages may be lost.
    """
    return open_block(None, Client, bind(broker.connect, locals()))
