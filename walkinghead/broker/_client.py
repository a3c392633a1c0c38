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
    """A connection to a broker, made by `connect`. It reconnects by itself, and tasks may share it.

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
        return self._connection.machine.is_connected

    @property
    def is_hosting(self) -> bool:
        """Whether this client runs the broker of a `file:` URL at this moment."""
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
        """Receive what is published, from the moment that the block is entered.

        In a pattern `*` stands for one part of a topic, and `>` for all the rest. `on_gap` is
        called in the receiving task, with the number of messages that are lost at that place, or
        `None` if that is unknown. The default logs a warning. A subscription that falls behind
        slows the publishers, unless it is stuck or `backpressure` is false: then it has gaps.

        Subscriptions with the same `group` share the messages and the requests: each goes to only
        one of them.

        Entering raises `BadNameError` or `LimitError`.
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
        """Send to a queue, which is made on first use.

        A normal exit waits, for `connect_timeout` at most, until every message is stored, and
        raises `OutcomeUnknownError` if not. Receipts go on working while the client is open.
        Entering raises `BadNameError` or `LimitError`.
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
        """Send one message to a queue, and return once it is stored.

        The options and the errors are those of `Producer.send`. If this is cancelled, the message
        may yet be stored.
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
        """Receive from a queue, which is made on first use.

        The consumer holds at most `prefetch` unsettled messages. By default it fetches ahead only
        as far as its pace calls for. A delivery that is not settled within `ack_deadline` seconds
        of being received has failed.

        A normal exit waits, for `connect_timeout` at most, until every acknowledgement is stored,
        and raises `OutcomeUnknownError` if not. Entering raises as `open_producer` does.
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
        """Call `handler(delivery)` for a queue's jobs, up to `concurrency` at a time, for the
        block.

        A return acknowledges the job, with the value as its result. An exception is logged, and
        fails the attempt. So does running for longer than `time_limit`. Short of that a job may
        take any time, since the worker keeps extending its deadline.

        Leaving the block stops fetching, and lets the jobs in hand go on for `grace`. Those that
        are then unfinished go back to the queue, at no cost in attempts. If the block is cancelled,
        they go back at once.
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
        """Use a store of keys and values, for the block. Its values have the `payload_type`.

        A store is made on first use. Opening one sends nothing, so it is cheap.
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
        """Hold a lock for the block. Waiters take turns, or without `wait` get `ConflictError`.

        The client keeps renewing the `lease`. If it cannot, as when it is cut off or paused, the
        lock is lost before anybody else gets it. The block is then cancelled, and raises
        `LockLostError`. No lock can stop a process that is paused in mid-write, so protect what
        matters with the `fencing_token`.
        """
        check_text("the lock's name", name, self._limits)
        expect("wait", wait, bool)
        if not MIN_LEASE_MS <= (lease_ms := ms_of("lease", lease)) <= MAX_LEASE_MS:
            raise ValueError(f"lease must be from {MIN_LEASE_MS / 1000} s to a day")
        await self._begin_call()
        async with hold_lock(self._connection, name, lease_ms, may_wait=wait) as lock:
            yield lock

    async def flush(self) -> None:
        """Wait until the broker has all that was published, and flush each producer and consumer.

        Cancelling recalls nothing. Raises `OutcomeUnknownError` if the client ends without knowing.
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

    A normal exit waits until the broker has all that was published. It raises
    `OutcomeUnknownError` if that makes no progress for `connect_timeout`. After an exception or a
    cancellation it waits half a second at most, or a few seconds while a folder's host changes, and
    logs a warning of what may be lost.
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
