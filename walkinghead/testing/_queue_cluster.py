"""A broker and its clients on simulated hosts."""

import itertools
from collections import Counter
from collections.abc import Callable

from .._core.address import Address
from .._core.events import Notice
from .._core.limits import Limits
from .._core.outbox import Link, LinkOutbox, Outbox
from .._node.machines.frames import FrameCodec
from .._node.machines.node import NodeMachine
from .._node.machines.peers import NodeConfig
from ..broker._machines.broker import BrokerMachine
from ..broker._machines.client import ClientMachine
from ..broker._machines.config import BrokerSettings, Budgets
from ..broker._machines.doors import LINK_TIMEOUT, BrokerDoor, ClientConfig, ClientDoor
from ._host import Host
from ._network import Network
from ._queue_apps import QueueApp
from ._queue_checker import QueueChecker
from ._streams import LinkProcess, Streams
from ._world import Violation, World

ADDRESS = Address("broker", 1234)


def _expect_no_fault(event: object) -> None:
    if isinstance(event, Notice) and event.text.startswith("dropped"):
        raise Violation("protocol", event.text)


class _NodeWithDisk(NodeMachine):
    door: BrokerDoor

    def handle_stored(self, now: float) -> None:
        self.door.handle_stored(now)


class _CountingClient(ClientMachine):
    counts: Counter[str]

    def handle_message(self, message: object, now: float) -> None:
        self.counts[type(message).__name__] += 1
        super().handle_message(message, now)


class SimulatedBroker(LinkProcess):
    def __init__(self, cluster: "QueueCluster") -> None:
        host, out = cluster.host, LinkOutbox()
        config = NodeConfig(address=ADDRESS, secret="s", limits=cluster.limits)
        node = _NodeWithDisk(config=config, rng=host.world.fork_rng(), out=out)
        self.machine = BrokerMachine(
            settings=cluster.settings,
            limits=cluster.limits,
            budgets=cluster.budgets,
            rng=host.world.fork_rng(),
            out=Outbox[Link](out.journal),
            recovered=host.disk,
            now=host.clock(),
        )
        node.door = BrokerDoor(self.machine, node, host.clock())
        super().__init__(host, cluster.streams, node, out, FrameCodec(), _expect_no_fault)
        cluster.streams.listeners[ADDRESS] = self
        self._checker = cluster.checker

    def _stored(self, ticket: int, now: float) -> None:
        self.world.counts.update(type(record).__name__ for record in self._writing or ())
        super()._stored(ticket, now)

    def _carry_out(self) -> None:
        super()._carry_out()
        self._checker.listed(self.machine.list_queues())


class SimulatedClient(LinkProcess):
    def __init__(self, cluster: "QueueCluster", host: Host) -> None:
        out, rng, limits = LinkOutbox(), host.world.fork_rng(), cluster.limits
        config = NodeConfig(address=None, secret="s", limits=limits, link_timeout=LINK_TIMEOUT)
        self.node = NodeMachine(config=config, rng=rng, out=out)
        self.machine = _CountingClient(out)
        self.machine.counts = host.world.counts
        ClientDoor(
            self.machine,
            ClientConfig(broker=ADDRESS, connect_timeout=1000),
            self.node,
            host.clock(),
        )
        self.app = QueueApp(self.machine, cluster.checker, limits, rng, cluster.producer_ids)
        super().__init__(host, cluster.streams, self.node, out, FrameCodec(), self._handle_event)
        self.after_each_step: Callable[[float], None] = lambda now: None

    def _handle_event(self, event: object) -> None:
        _expect_no_fault(event)
        self.app.handle_event(event)

    def _carry_out(self) -> None:
        super()._carry_out()
        self.app.send_waiting()
        self.after_each_step(self.host.clock())


class QueueCluster:
    def __init__(
        self,
        world: World,
        settings: BrokerSettings = BrokerSettings(),
        limits: Limits = Limits(),
        budgets: Budgets = Budgets(),
    ) -> None:
        self.world = world
        self.settings, self.limits, self.budgets = settings, limits, budgets
        self.checker = QueueChecker(settings, may_forget=settings.session_timeout < 100)
        self.network = Network(world)
        self.streams = Streams(self.network)
        self.producer_ids = itertools.count(1)
        self.host = Host(world, ADDRESS.host)
        self.broker = SimulatedBroker(self)
        self.clients: list[SimulatedClient] = []
        """All that there have ever been."""

    def living(self) -> list[SimulatedClient]:
        return [client for client in self.clients if client.alive]

    def restart_broker(self) -> None:
        if not self.broker.alive:
            self.broker = SimulatedBroker(self)

    def start_client(self) -> SimulatedClient:
        self.clients.append(SimulatedClient(self, Host(self.world, f"c{len(self.clients)}")))
        return self.clients[-1]
