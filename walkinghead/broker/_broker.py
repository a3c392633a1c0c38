"""`Broker`: a running broker's methods, and its listeners for UDP and NATS."""

from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial
from pathlib import Path

import trio

from .._core.address import Address
from .._core.arguments import expect
from .._core.errors import LimitError
from .._core.machine import Codec
from .._core.outbox import Link, LinkOutbox, Outbox
from .._core.records import Recovered
from .._datagrams.listener import Listener as DatagramListener
from .._node.node import Node
from .._runtime.driver import CLOSE_TIMEOUT, Driver
from .._runtime.lifetime import open_background
from .._runtime.logs import log_event
from .._runtime.sockets import Listener
from .._runtime.tls import PreTlsGreeting
from ._connection import logger
from ._machines.protocol.queues import QueueListing
from ._machines.server.broker import BrokerMachine, BrokerStatistics
from ._machines.server.config import BrokerSettings
from ._machines.server.listeners import TcpListener, UdpListener
from ._machines.server.status import broker_status, udp_status
from ._nats.server.gateway import NatsGateway, info_factory
from ._nats.wire import ClientOpDecoder, NatsCodec
from ._wall_clock import Calendar


class Broker:
    """A running broker, made by `open_broker`."""

    def __init__(self, node: Node, settings: BrokerSettings, recovered: Recovered) -> None:
        self._node, self._driver = node, node._driver
        self._machine = BrokerMachine(
            settings=settings,
            limits=node._config.limits,
            clock=Calendar(self._driver.system.date_and_time),
            rng=self._driver.system.random(),
            out=Outbox[Link](),
            recovered=recovered,
            now=trio.current_time(),
        )
        self._listener = TcpListener(self._machine, node._machine, trio.current_time())
        self._connections = self._listener.connections
        node._status.sources[self] = partial(broker_status, self._machine)
        self._folder: Path | None = None
        """Where the queues are stored, or `None` if they are in memory only."""
        self._other_listeners = AsyncExitStack()
        """Those for UDP and NATS. They close after the last commit's confirmations have left."""
        self._udp_address: Address | None = None
        self._udp_driver: Driver | None = None
        self._nats_address: Address | None = None

    def __repr__(self) -> str:
        return f"<Broker at {self.url}>"

    @property
    def url(self) -> str:
        """The `tcp://` URL that clients pass to `connect`."""
        return f"tcp://{self._node.address}"

    @property
    def udp_url(self) -> str | None:
        """The `udp://` URL for `connect`, or `None` if the broker was opened without `udp`."""
        return f"udp://{self._udp_address}" if self._udp_address else None

    @property
    def nats_url(self) -> str | None:
        """The URL for stock NATS clients, or `None` if the broker was opened without `nats`."""
        return f"nats://{self._nats_address}" if self._nats_address else None

    def statistics(self) -> BrokerStatistics:
        """Return a snapshot of the broker's counts."""
        return self._machine.statistics()

    async def list_queues(self) -> list[QueueListing]:
        """Return a snapshot of every queue, sorted by name."""
        await self._begin_call()
        return self._machine.list_queues()

    async def purge_queue(self, name: str) -> int:
        """Empty the queue `name` as `Client.purge_queue` does, and return the number removed."""
        return await self._purge(name, and_delete=False)

    async def delete_queue(self, name: str) -> int:
        """Delete the queue `name` as `Client.delete_queue` does, and return the number removed."""
        return await self._purge(name, and_delete=True)

    async def _purge(self, name: str, *, and_delete: bool) -> int:
        expect("a queue's name", name, str)
        await self._begin_call()
        count = self._driver.apply(self._machine.purge_queue, name, and_delete, trio.current_time())
        if not await self._wait_stored():
            raise LimitError(f"the broker's disk was too full to record the purge of {name}")
        return count

    async def _wait_stored(self) -> bool:
        """Wait for the next commit. Returns `False` if it was rolled back."""
        machine, rollbacks, stored = self._machine, self._machine.rollbacks, list[float]()
        self._driver.apply(machine.after_commit, stored.append)
        await self._driver.wait_until(
            lambda: stored or self._listener.is_closed or machine.rollbacks != rollbacks
        )
        if not stored and self._listener.is_closed:
            raise trio.ClosedResourceError("the broker has stopped")
        return bool(stored)

    async def _begin_call(self) -> None:
        self._driver.check_caller()
        await trio.lowlevel.checkpoint()
        if self._connections.is_closing:
            raise trio.ClosedResourceError("the broker has stopped")

    @asynccontextmanager
    async def _serving_udp(self, sockets: Listener) -> AsyncIterator[None]:
        """Serve clients over UDP too, for the block."""
        config, out = self._node._config, LinkOutbox()
        self._udp_address = await _advertised_address(self._node, sockets.address)
        rng = self._driver.system.secure_random()
        udp = UdpListener(self._connections, config, rng, out, trio.current_time())
        self._node._status.sources[self] = lambda: (
            broker_status(self._machine) | udp_status(udp.listener)
        )
        async with self._serving(sockets, udp.listener, out, udp.listener.is_acknowledged):
            yield

    @asynccontextmanager
    async def _serving_nats(self, sockets: Listener) -> AsyncIterator[None]:
        """Serve the topics to stock NATS clients too, for the block."""
        config, tls, out = self._node._config, self._node._access.tls, LinkOutbox()
        limits, secret = config.limits, config.secret
        self._nats_address = address = await _advertised_address(self._node, sockets.address)
        rng = self._driver.system.random()
        info = info_factory(address, limits, rng, has_secret=bool(secret), has_tls=bool(tls))
        gateway = NatsGateway(
            self._connections,
            secret=secret,
            limits=limits,
            make_info=None if tls else info,
            rng=self._driver.system.secure_random(),
            out=out,
        )
        codec, greeting = NatsCodec(ClientOpDecoder, limits.message_bytes), PreTlsGreeting(info)
        async with self._serving(sockets, gateway, out, gateway.is_written, codec, greeting):
            yield

    @asynccontextmanager
    async def _serving(
        self,
        sockets: Listener,
        listener: DatagramListener | NatsGateway,
        out: LinkOutbox,
        has_sent_all: Callable[[], bool],
        codec: Codec | None = None,
        greeting: PreTlsGreeting | None = None,
    ) -> AsyncIterator[None]:
        """Run a listener that has a port of its own, and so needs a driver of its own.

        A normal exit waits briefly for `has_sent_all`, so that the last confirmations leave.
        """
        node = self._node
        async with open_background() as nursery:
            driver = Driver(
                machine=listener,
                out=out,
                codec=codec,
                limits=node._config.limits,
                on_event=partial(log_event, logger),
                nursery=nursery,
                tls=node._access.tls,
                greeting=greeting,
            )
            driver.links.listen(sockets)
            if isinstance(listener, DatagramListener):
                self._udp_driver = driver
            with self._driver.sharing_scheduler(driver):
                try:
                    yield
                    with trio.move_on_after(CLOSE_TIMEOUT):
                        await driver.wait_until(has_sent_all)
                finally:
                    driver.apply(self._connections.begin_closing, trio.current_time())
                    driver.apply(listener.close, trio.current_time())
                await driver.wait_closed()


async def _advertised_address(node: Node, listening: Address) -> Address:
    """The address of another listener. One on the node's own host is advertised as the node is."""
    is_on_nodes_host = listening.host == node._access.host
    given = Address(node.address.host, listening.port) if is_on_nodes_host else None
    return await node._driver.system.address_to_advertise(listening, given, ())
