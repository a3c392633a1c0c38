"""`connect`, and the `Client` that it gives."""

import math
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager, suppress
from datetime import datetime
from functools import partial
from typing import Any, overload

import attrs
import trio

from .._core.address import Address
from .._core.arguments import Duration, expect, expect_plain_function, expect_positive
from .._core.errors import OutcomeUnknownError, WalkingheadError
from .._core.limits import Limits
from .._core.payloads import T, TypeForm
from .._datagrams.settings import UdpSettings
from .._node.node import check_access
from .._runtime.driver import CLOSE_TIMEOUT
from .._runtime.lifetime import expect_trio, open_shielded_nursery
from .._runtime.logs import warn_unconfirmed
from .._runtime.steps import Steps
from .._runtime.system import this_system
from .._runtime.tls import Tls
from ._connection import ClientConnection, TransportOptions, logger
from ._consumer import Consumer, Delivery
from ._credentials import read_credentials
from ._hosting import open_hosting
from ._lock import DEFAULT_LEASE, Lock, hold_lock
from ._machines.client.transports import ClientConfig
from ._machines.protocol.locks import MAX_LEASE_MS, MIN_LEASE_MS
from ._machines.protocol.patterns import check_group
from ._machines.protocol.queues import Goodbye, check_queue_name
from ._machines.protocol.store import check_text
from ._machines.server.config import BrokerSettings
from ._nats.client.settings import Login, NatsSettings
from ._options import ms_of
from ._producer import Producer, pack_options
from ._producer_pool import ProducerPool
from ._queue_admin import QueueAdmin
from ._receipt import Receipt
from ._store import Store
from ._subscription import Subscription
from ._url import parse_url
from ._worker import DEFAULT_GRACE, Worker, expect_handler, run_handler, run_worker

HANDOVER_TIMEOUT = 2.0
"""How long a client that is leaving waits for a folder's next host."""


class Client(QueueAdmin):
    """A connection to a broker, made by `connect`. It reconnects by itself. Tasks may share it.

    `publish` always honours cancellation, but yields to other tasks only every 64 calls or every
    millisecond.
    """

    def __init__(self, connection: ClientConnection) -> None:
        super().__init__(connection)
        self._endpoints: dict[Producer[Any] | Consumer[Any], None] = {}
        """The producers and consumers whose blocks are open."""
        self._producers = ProducerPool(connection)
        self._enqueuers: dict[str, tuple[Producer[Any], set[object]]] = {}
        """For each queue, the producer that its unfinished `enqueue` calls share, and those calls.
        """

    def __repr__(self) -> str:
        return f"<Client of {self._connection.broker_name}>"

    @property
    def is_connected(self) -> bool:
        """Whether the client has a connection to the broker at this moment."""
        return self._connection.machine.is_connected

    @property
    def is_hosting(self) -> bool:
        """Whether this client is running the broker of a `file:` URL at this moment."""
        hosting = self._connection.options.hosting
        return hosting is not None and hosting.is_hosting

    @overload
    def subscribe(
        self,
        *patterns: str,
        payload_type: type[T] | None = ...,
        on_gap: Callable[[int | None], object] | None = ...,
        backpressure: bool = ...,
        group: str | None = ...,
    ) -> AbstractAsyncContextManager[Subscription[T]]: ...
    @overload
    def subscribe(
        self,
        *patterns: str,
        payload_type: TypeForm[T],
        on_gap: Callable[[int | None], object] | None = ...,
        backpressure: bool = ...,
        group: str | None = ...,
    ) -> AbstractAsyncContextManager[Subscription[T]]: ...
    @asynccontextmanager
    async def subscribe(
        self,
        *patterns: str,
        payload_type: TypeForm[T] | None = None,
        on_gap: Callable[[int | None], object] | None = None,
        backpressure: bool = True,
        group: str | None = None,
    ) -> AsyncIterator[Subscription[T]]:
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
        payloads = self._connection.payloads(payload_type)
        expect("backpressure", backpressure, bool)
        if on_gap is not None:
            expect_plain_function("on_gap", on_gap)
        if group is not None:
            check_group(group, self._limits.name_bytes)
        await self._begin_call()
        subscription = Subscription[T](
            self, payloads, on_gap, backpressure=backpressure, group=group or ""
        )
        try:
            await subscription._add(patterns)
            yield subscription
            await subscription.aclose()
        finally:
            subscription._close()

    @overload
    def open_producer(
        self, queue: str, *, payload_type: type[T] | None = ...
    ) -> AbstractAsyncContextManager[Producer[T]]: ...
    @overload
    def open_producer(
        self, queue: str, *, payload_type: TypeForm[T]
    ) -> AbstractAsyncContextManager[Producer[T]]: ...
    @asynccontextmanager
    async def open_producer(
        self, queue: str, *, payload_type: TypeForm[T] | None = None
    ) -> AsyncIterator[Producer[T]]:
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
        payloads = self._connection.payloads(payload_type)
        await self._begin_call(queue)
        producer = Producer[T](self._connection, self._producers.take(queue), payloads)
        self._endpoints[producer] = None
        try:
            await producer._wait_open()
            yield producer
            await producer._drain()
        finally:
            del self._endpoints[producer]
            self._producers.give_back(producer._endpoint, is_reusable=producer._close())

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
        options = pack_options(
            self._connection, (delay, at, expires, priority, key, unique, headers)
        )
        packed = options + self._pack(payload, payload_type)
        return await self._connection.run(self._enqueue(queue, packed))

    def _enqueue(self, queue: str, packed: bytes) -> Steps[Receipt]:
        check_queue_name(queue, self._limits)
        self._check_open()
        shared = self._enqueuers.get(queue)
        if shared is None or shared[0]._has_ended:
            untyped = self._connection.payloads(None)
            producer = Producer[Any](self._connection, self._producers.take(queue), untyped)
            shared = self._enqueuers[queue] = producer, set()
        producer, calls = shared
        calls.add(call := object())
        try:
            receipt = yield from producer._send_when_possible(packed)
            yield from receipt._wait_stored()
            return receipt
        finally:
            calls.remove(call)
            if not calls:
                if self._enqueuers.get(queue) is shared:
                    del self._enqueuers[queue]
                self._producers.give_back(producer._endpoint, is_reusable=producer._close())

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
    @asynccontextmanager
    async def open_consumer(
        self,
        queue: str,
        *,
        payload_type: TypeForm[T] | None = None,
        prefetch: int | None = None,
        ack_deadline: float = 30.0,
    ) -> AsyncIterator[Consumer[T]]:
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
        payloads = self._connection.payloads(payload_type)
        expect("prefetch", prefetch, int | None)
        expect_positive("prefetch", 1 if prefetch is None else prefetch)
        expect_positive("ack_deadline", ack_deadline)
        await self._begin_call(queue)
        consumer = self._apply(
            Consumer[T], self._connection, queue, payloads, prefetch, ack_deadline
        )
        self._endpoints[consumer] = None
        try:
            await consumer._wait_open()
            yield consumer
            await consumer.aclose()
        finally:
            del self._endpoints[consumer]
            consumer._close()

    @overload
    def open_worker(
        self,
        queue: str,
        handler: Callable[[Delivery[T]], Awaitable[object]],
        *,
        concurrency: int = ...,
        payload_type: type[T] | None = ...,
        time_limit: Duration | None = ...,
        grace: Duration = ...,
    ) -> AbstractAsyncContextManager[Worker]: ...
    @overload
    def open_worker(
        self,
        queue: str,
        handler: Callable[[Delivery[T]], Awaitable[object]],
        *,
        concurrency: int = ...,
        payload_type: TypeForm[T],
        time_limit: Duration | None = ...,
        grace: Duration = ...,
    ) -> AbstractAsyncContextManager[Worker]: ...
    def open_worker(
        self,
        queue: str,
        handler: Callable[[Delivery[T]], Awaitable[object]],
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
        """
        expect_handler(handler)
        options = concurrency, payload_type, time_limit, grace
        return run_worker(self.open_consumer, queue, partial(run_handler, handler), *options)

    @overload
    def open_store(
        self, name: str, *, payload_type: type[T] | None = ...
    ) -> AbstractAsyncContextManager[Store[T]]: ...
    @overload
    def open_store(
        self, name: str, *, payload_type: TypeForm[T]
    ) -> AbstractAsyncContextManager[Store[T]]: ...
    @asynccontextmanager
    async def open_store(
        self, name: str, *, payload_type: TypeForm[T] | None = None
    ) -> AsyncIterator[Store[T]]:
        """Open a `Store` of keys and values, until the block ends.

        Opening a store sends nothing to the broker, so it is cheap.

        `name`: The store's name, which is any text of 1 to `Limits.name_bytes` bytes. The store is
        created on first use.

        `payload_type`: The type of the store's values. With `None` they are read as plain values.
        """
        check_text("the store's name", name, self._limits)
        store = Store[T](self, name, self._connection.payloads(payload_type))
        await self._begin_call()
        self._connection.machine.check_features(["open_store"])
        try:
            yield store
        finally:
            store._is_closed = True

    @asynccontextmanager
    async def lock(
        self, name: str, *, lease: Duration = DEFAULT_LEASE, wait: bool = True
    ) -> AsyncIterator[Lock]:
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
        """
        check_text("the lock's name", name, self._limits)
        expect("wait", wait, bool)
        if not MIN_LEASE_MS <= (lease_ms := ms_of("lease", lease)) <= MAX_LEASE_MS:
            raise ValueError(f"lease must be from {MIN_LEASE_MS / 1000} s to a day")
        await self._begin_call()
        async with hold_lock(self._connection, name, lease_ms, may_wait=wait) as lock:
            yield lock

    async def flush(self) -> None:
        """Wait until the broker has every published message, and flush each producer and consumer.

        Cancelling the wait does not recall any message. Raises `OutcomeUnknownError` if the client
        ends before the broker has confirmed them all.
        """
        self._check_caller()
        await trio.lowlevel.checkpoint()
        if not self._is_closed:
            await self._flush_published()
        self._check_open()
        for endpoint in list(self._endpoints):
            await endpoint.flush()

    @property
    def _has_failed(self) -> bool:
        return self._connection.machine.error is not None

    def _count_unconfirmed(self) -> int:
        unstored = sum(producer.unstored for producer in self._connection.receipt_handlers)
        return unstored + self._publisher.last - self._publisher.confirmed

    async def _flush_briefly(self) -> None:
        """After an exception or a cancellation, give what was sent a moment to be confirmed."""
        self._is_closed = True
        self._apply(self._publisher.request_confirm)
        machine, is_local = self._connection.machine, self._connection.options.hosting

        def is_over() -> bool:
            is_away = machine.error or not (machine.is_connected or is_local)
            return bool(is_away) or not (self._count_unconfirmed() or machine.lingering)

        with trio.move_on_after(HANDOVER_TIMEOUT if is_local else CLOSE_TIMEOUT, shield=True):
            await self._wait_until(is_over)

    async def _say_goodbye(self, closed: OutcomeUnknownError) -> None:
        """Make sure that a folder's host knows of the close, even if the host changes meanwhile."""
        machine, topics = self._connection.machine, self._topics
        if machine.has_consumed or topics.has_session or self._connection.stores.has_session:
            self._apply(topics.fail, closed)
            with trio.move_on_after(HANDOVER_TIMEOUT, shield=True), suppress(WalkingheadError):
                await self._ask(partial(Goodbye, client=machine.name))


async def _login_for(settings: NatsSettings, secret: str | None) -> Login:
    if settings.user and secret is None:
        raise ValueError("a NATS user needs its password, as the secret")
    login = Login()
    if settings.credentials is not None:
        login = await trio.to_thread.run_sync(read_credentials, settings.credentials)
    return attrs.evolve(login, user=settings.user, secret=secret)


@asynccontextmanager
async def connect(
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
) -> AsyncIterator[Client]:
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
    expect_trio()
    check_access(secret, tls, limits)
    expect_positive("connect_timeout", connect_timeout)
    expect_positive("reconnect_timeout", reconnect_timeout)
    expect("udp_settings", udp_settings, UdpSettings)
    expect("nats_settings", nats_settings, NatsSettings)
    expect("broker_settings", broker_settings, BrokerSettings)
    scheme, (address, *_), path = parsed = parse_url(url)
    if tls and scheme == "udp":
        raise ValueError("udp:// has no TLS: use tcp:// for traffic that must be encrypted")
    login = await _login_for(nats_settings, secret) if scheme == "nats" else None
    config = ClientConfig(
        broker=address, connect_timeout=connect_timeout, reconnect_timeout=reconnect_timeout
    )
    async with open_shielded_nursery() as nursery, AsyncExitStack() as stack:
        hosting = None
        if path:
            hosting = await stack.enter_async_context(
                open_hosting(path, broker_settings, limits, nursery)
            )
        options = TransportOptions(
            url=parsed,
            secret=secret,
            tls=tls,
            udp=udp_settings,
            nats=nats_settings,
            login=login,
            hosting=hosting,
            client_name=stack.enter_context(this_system().naming_client(uses_folder=bool(path))),
        )
        connection = ClientConnection(config, options, limits, nursery)
        client, machine = Client(connection), connection.machine
        try:
            await connection.wait_until(lambda: machine.is_connected or machine.error)
            await client._begin_call()
            with warn_unconfirmed(logger, connection.broker_name, client._count_unconfirmed):
                try:
                    yield client
                except BaseException:
                    await client._flush_briefly()  # noqa: ASYNC102 - it shields itself
                    raise
                await client._drain_published()
        finally:
            client._is_closed = True
            for endpoint in client._endpoints:
                endpoint._is_closed = True
            closed = OutcomeUnknownError("the client is closed")
            connection.apply(connection.stores.close)
            if hosting:
                await client._say_goodbye(closed)  # noqa: ASYNC102 - it shields itself, briefly
            connection.apply(machine.fail, closed)
            await connection.aclose()  # noqa: ASYNC102 - it shields itself, briefly
