"""What a client shares with its subscriptions, producers and consumers."""

import logging
import math
from collections.abc import Callable
from typing import Protocol

import attrs
import trio

from .._core.address import Address
from .._core.errors import StorageError
from .._core.limits import MIB, Limits
from .._core.outbox import LinkOutbox
from .._core.payloads import AnyPayloads, T
from .._core.status import Status
from .._datagrams.settings import UdpSettings
from .._node._machines.peers import NodeConfig
from .._node._machines.status import StatusServer
from .._node.node import start_machine
from .._node.status import fetch_status
from .._runtime.driver import BACKLOG_BYTES, CLOSE_TIMEOUT, Driver
from .._runtime.logs import log_event
from .._runtime.resolver import Dial
from .._runtime.steps import Steps, run_steps
from .._runtime.system import this_system
from .._runtime.tls import PreTlsGreeting, Tls
from .._runtime.unread import Unread
from ._machines.client.client import ClientMachine
from ._machines.client.producer import ProducerMachine, ReceiptDetail, ReceiptUpdate
from ._machines.client.store import StoreClient
from ._machines.client.topics import TopicClient
from ._machines.client.transports import (
    FOLDER_HEARTBEAT_INTERVAL,
    LINK_TIMEOUT,
    ClientConfig,
    ClientTransport,
    FolderTransport,
    TcpTransport,
    UdpTransport,
)
from ._nats.client.settings import Login, NatsSettings
from ._nats.wire import NatsCodec, ServerOpDecoder
from ._url import Url
from ._wall_clock import Calendar

WRITE_TIMEOUT = 0.05
"""How long `wait_written` may hold up the application, or delay its cancellation."""
PEEK_INTERVAL = 0.001
"""Between checks of the socket. A system call for each delivery would cost more than it does."""
NATS_BACKLOG_BYTES = 256 * MIB
"""NATS gives no credit, so all the producers' and the publisher's buffers may be on their way."""

logger = logging.getLogger("walkinghead.broker")


class FolderDialler(Protocol):
    """What a client of `file:` needs of `Hosting`."""

    on_error: Callable[[StorageError], object]

    @property
    def is_hosting(self) -> bool: ...

    def describe(self) -> str: ...

    async def dial(self, address: Address) -> Dial: ...


@attrs.frozen(kw_only=True)
class TransportOptions:
    """The arguments of `connect` that choose a transport and configure it."""

    url: Url
    secret: str | None = attrs.field(repr=False)
    tls: Tls | None
    udp: UdpSettings
    nats: NatsSettings
    login: Login | None
    """It is there only for `nats://`."""
    hosting: FolderDialler | None
    """It is there only for `file:`."""
    client_name: str
    """See `System.naming_client`."""


class ClientConnection:
    """A client's machines, their transport, and the driver that runs them.

    It lasts as long as the client does. The transport reconnects beneath it.
    """

    def __init__(
        self,
        config: ClientConfig,
        options: TransportOptions,
        limits: Limits,
        nursery: trio.Nursery,
    ) -> None:
        self.config, self.limits = config, limits
        self.loss_returns_deliveries = options.url.scheme != "nats"
        """Whether a lost connection requeues deliveries. JetStream waits for their deadlines."""
        self.options, self.nursery = options, nursery
        self._transport: ClientTransport
        if options.hosting:
            self._start_folder(options.hosting, nursery)
        elif options.url.scheme == "tcp":
            self._start_tcp(options, nursery)
        else:
            self._start_udp_or_nats(options, nursery)
        self.receipt_handlers: dict[
            ProducerMachine, Callable[[ReceiptUpdate | ReceiptDetail], None]
        ] = {}
        """For each producer that has not ended, what to call with its updates."""
        self.apply, self.wait_until = self.driver.apply, self.driver.wait_until
        self.checkpoint, self.check_caller = self.driver.checkpoint, self.driver.check_caller
        self._is_udp = options.url.scheme == "udp"
        self._other_thread_peeked_at = -math.inf
        self.next_peek = -math.inf
        """Until then, `check_socket` does nothing."""
        self.is_behind = False
        """At the last check TCP input was unread, and a close may be held up behind it."""
        self.any_payloads = AnyPayloads(self.limits)
        self.payloads = self.any_payloads.of

    def _make_machines(self, out: LinkOutbox) -> None:
        options, rng, now = self.options, this_system().secure_random(), trio.current_time()
        self.machine = ClientMachine(out, "" if options.login else options.client_name)
        self.topics = TopicClient(
            self.machine, self.limits, rng, now, is_local=bool(options.hosting)
        )
        self.stores = StoreClient(self.machine, self.limits, rng)
        self.publisher, self._liveness = self.topics.publisher, self.machine.liveness

    def _start_folder(self, hosting: FolderDialler, nursery: trio.Nursery) -> None:
        node = NodeConfig(
            address=None,
            limits=self.limits,
            link_timeout=math.inf,
            max_heartbeat_interval=FOLDER_HEARTBEAT_INTERVAL,
        )
        node_machine, self.driver = start_machine(node, None, nursery, self._handle_event)
        self._node, self.driver.links.connect = node_machine, hosting.dial
        self._make_machines(node_machine.out)
        self._transport = transport = FolderTransport(
            self.machine, self.config, node_machine, hosting.describe, trio.current_time()
        )
        hosting.on_error = lambda error: self.apply(transport.fail, error, trio.current_time())

    def _start_tcp(self, options: TransportOptions, nursery: trio.Nursery) -> None:
        """Over TCP the client is a node that does not listen, and the broker is its one peer."""
        secret = options.secret or ""
        node = NodeConfig(
            address=None, secret=secret, limits=self.limits, link_timeout=LINK_TIMEOUT
        )
        node_machine, self.driver = start_machine(node, options.tls, nursery, self._handle_event)
        self._make_machines(node_machine.out)
        self._transport = TcpTransport(self.machine, self.config, node_machine, trio.current_time())

    def _start_udp_or_nats(self, options: TransportOptions, nursery: trio.Nursery) -> None:
        self._make_machines(out := LinkOutbox())
        rng, now = this_system().secure_random(), trio.current_time()
        if options.login:
            # This module is large, and few clients need it.
            from ._nats.client.transport import NatsTransport

            transport: UdpTransport | NatsTransport = NatsTransport(
                self.machine,
                self.topics,
                self.stores,
                self.config,
                servers=options.url.addresses,
                login=options.login,
                has_tls=options.tls is not None,
                settings=options.nats,
                limits=self.limits,
                clock=Calendar(this_system().date_and_time),
                rng=rng,
                out=out,
                now=now,
            )
        else:
            secret, udp = options.secret or "", options.udp
            transport = UdpTransport(
                self.machine, self.config, secret=secret, settings=udp, rng=rng, out=out, now=now
            )
        self._transport = transport
        self.driver = Driver(
            machine=transport,
            out=out,
            codec=NatsCodec(ServerOpDecoder) if options.login else None,
            limits=self.limits,
            on_event=self._handle_event,
            nursery=nursery,
            tls=options.tls,
            greeting=PreTlsGreeting(),
            backlog_bytes=NATS_BACKLOG_BYTES if options.login else BACKLOG_BYTES,
        )

    @property
    def broker_name(self) -> str:
        """For logs and errors."""
        path = self.options.url.path
        return f"the broker in {path}" if path else f"the broker at {self.config.broker}"

    @property
    def has_socket_closed(self) -> bool:
        """Whether `check_socket` has found a close that the link's reader has yet to reach."""
        return self._liveness.is_closed

    def check_socket(self, now: float) -> None:
        """Tell the machine what the kernel knows of the connection, ahead of the link's reader."""
        if now >= self.next_peek:
            self.next_peek, liveness = now + PEEK_INTERVAL, self._liveness
            liveness.note_running(now)
            if self._is_udp:
                self.driver.links.drain_datagrams()
                return
            unread = self.driver.links.peek()
            self.is_behind = unread is Unread.UNKNOWN
            if unread is Unread.NOTHING:
                liveness.note_all_read()
            elif unread is Unread.END and self.machine.is_connected:
                liveness.is_closed = True

    def needs_check(self) -> bool:
        """Whether `check_socket` might find that the connection has ended. Any thread may ask."""
        links, clock = self.driver.links, self.driver.now
        if clock() < self._other_thread_peeked_at + PEEK_INTERVAL:
            return False
        if links.has_unread_datagrams() if self._is_udp else links.peek() is Unread.END:
            self.next_peek = -math.inf
            return True
        # The time is read anew, since a busy thread may have held the GIL since the system call.
        self._other_thread_peeked_at = clock()
        return False

    async def run(self, steps: Steps[T]) -> T:
        """Make a call of the trio API that is written as `Steps`."""
        await self.checkpoint()
        return await run_steps(steps)

    async def fetch_status(self) -> Status:
        """The status of the node of a folder's host. It can be asked for once."""
        node, config = self._node, self.config
        server = self.apply(StatusServer, node)
        return await fetch_status(self.driver, node, server, config.broker, config.connect_timeout)

    async def wait_written(self) -> None:
        """Wait briefly until all output has left this process, even under cancellation."""
        if self.driver.must_wait_until(is_written := self._transport.is_written):
            with trio.move_on_after(WRITE_TIMEOUT, shield=True):
                await self.wait_until(is_written)

    async def aclose(self) -> None:
        """Give the last messages a moment to arrive, even under cancellation, and disconnect."""
        with trio.move_on_after(CLOSE_TIMEOUT, shield=True):
            await self.wait_until(self._transport.is_safe_to_exit)
        self.apply(self._transport.close, trio.current_time())
        with trio.CancelScope(shield=True):
            await self.driver.wait_closed()

    def _handle_event(self, event: object) -> None:
        if not isinstance(event, (ReceiptUpdate, ReceiptDetail)):
            log_event(logger, event)
        elif handle_update := self.receipt_handlers.get(event.producer):
            handle_update(event)
            if isinstance(event, ReceiptUpdate) and event.is_last:
                del self.receipt_handlers[event.producer]
