"""A broker and its clients on simulated hosts, over TCP and over UDP."""

from collections import Counter
from collections.abc import Callable
from functools import partial

from ..._core.address import Address
from ..._core.events import LogEvent
from ..._core.limits import Limits
from ..._core.machine import LinkMachine
from ..._core.outbox import Link, LinkOutbox, Outbox
from ..._datagrams.listener import Listener
from ..._node._machines.frames import FrameCodec
from ..._node._machines.node import NodeMachine
from ..._node._machines.peers import NodeConfig
from ...broker._machines.client.client import ClientMachine
from ...broker._machines.client.transports import (
    LINK_TIMEOUT,
    ClientConfig,
    TcpTransport,
    UdpTransport,
)
from ...broker._machines.server.broker import BrokerMachine, BrokerStatistics
from ...broker._machines.server.config import BrokerSettings, Budgets
from ...broker._machines.server.listeners import TcpListener, UdpListener
from ...broker._machines.server.topics.handover import restore_topics, save_topics
from ...broker._wall_clock import Calendar
from .._checkers.link import expect_no_breach
from .disk import SimulatedDisk
from .host import Host
from .link_simulation import draw_settings
from .nemesis import Fault, network_faults, pause
from .network import FaultRates, Network
from .tcp import LinkProcess, SimTcp
from .udp import SimUdp, UdpDriver
from .world import World

ADDRESS = Address("broker", 1234)


class _WholeBroker(NodeMachine):
    """One machine in place of the drivers that a real broker has for its node, disk and UDP."""

    tcp_listener: TcpListener
    udp_listener: Listener

    @property
    def deadline(self) -> float:
        return min(super().deadline, self.udp_listener.deadline)

    def handle_deadline(self, now: float) -> None:
        super().handle_deadline(now)
        self.udp_listener.handle_deadline(now)

    def handle_stored(self, now: float) -> None:
        self.tcp_listener.handle_stored(now)


class _CountingClient(ClientMachine):
    """Counts the kinds of message that arrive, to show which paths a run has reached."""

    counts: Counter[str]

    def handle_message(self, message: object, now: float) -> None:
        self.counts[type(message).__name__] += 1
        super().handle_message(message, now)


class SimulatedBroker(LinkProcess):
    """One life of the broker's process. Its host and disk outlast it."""

    def __init__(self, cluster: "BrokerCluster") -> None:
        host, out, self._udp_out = cluster.host, LinkOutbox(), LinkOutbox()
        config, now = NodeConfig(address=ADDRESS, secret="s", limits=cluster.limits), host.clock()
        node = _WholeBroker(config=config, rng=host.world.fork_rng(), out=out)
        self.machine = BrokerMachine(
            settings=cluster.settings,
            limits=cluster.limits,
            budgets=cluster.budgets,
            clock=Calendar(cluster.wall_clock),
            rng=host.world.fork_rng(),
            out=Outbox[Link](out.journal),
            recovered=host.disk,
            now=now,
        )
        saved, cluster.saved_topics = cluster.saved_topics, None
        if saved:
            restore_topics(self.machine.topics, saved, now, host.world.now)
        self.tcp_listener = node.tcp_listener = TcpListener(self.machine, node, now)
        connections = self.tcp_listener.connections
        udp = UdpListener(connections, config, host.world.fork_rng(), self._udp_out, now)
        node.udp_listener = udp.listener
        super().__init__(host, cluster.tcp, node, out, FrameCodec(), self._handle_event)
        cluster.tcp.listeners[ADDRESS] = self
        self._port = UdpDriver(cluster.udp, self, udp.listener, self._udp_out, ADDRESS)
        self._cluster = cluster
        self._is_watching_clients = False

    def hand_over(self, now: float) -> None:
        """Stop in good order: take no more input, finish the commit, and save the topics."""

        def save(now: float) -> None:
            if self.alive:
                self._cluster.saved_topics = save_topics(self.machine.topics, now, self.world.now)
                self.world.counts["handover"] += 1
                self.exit()
                self._cluster.restart_broker_later()

        if not self.tcp_listener.connections.is_closing:
            self.tcp_listener.connections.begin_closing(now)
            self.machine.after_commit(lambda now: self.world.after(0, partial(self.step, save)))

    def _watch_clients(self, now: float) -> None:
        self._is_watching_clients = False
        running = self._cluster.running_names()
        for name in self.machine.absent_clients:
            self.machine.handle_liveness(name, name in running, now)

    def _handle_event(self, event: object) -> None:
        expect_no_breach(event)
        if isinstance(event, LogEvent):
            self.world.counts[" ".join(event.text.split()[:4])] += 1

    def _stored(self, lsn: int, now: float) -> None:
        self.world.counts.update(type(record).__name__ for record in self._writing or ())
        if self._cluster.disk.accepts(self._writing or ()):
            self.host.write(self._writing or [])
        else:
            self.machine.handle_rolled_back(self.host.disk, now)
        self._writing = []
        self.measure_disk(now)
        super()._stored(lsn, now)

    def measure_disk(self, now: float) -> None:
        self.machine.handle_space(self._cluster.disk.measure(), now)

    def _flush_outbox(self) -> None:
        self.out.events += self._udp_out.take_events()
        super()._flush_outbox()
        self._port.flush_outbox()
        self._cluster.watch_broker(self.machine)
        if self._cluster.is_local and not self._is_watching_clients and self.machine.absent_clients:
            self._is_watching_clients = True
            self.world.after(0.2, partial(self.step, self._watch_clients))


class SimulatedClient(LinkProcess):
    """A client's process, on TCP or on UDP. An application hooks into it by two callbacks."""

    def __init__(self, cluster: "BrokerCluster", host: Host, *, on_udp: bool) -> None:
        world, out, self._udp_out = host.world, LinkOutbox(), LinkOutbox()
        self.rng, now = world.fork_rng(), host.clock()
        self.machine = _CountingClient(out, host.name)
        self.machine.counts = world.counts
        config = ClientConfig(broker=ADDRESS, connect_timeout=1000)
        machine: LinkMachine
        if on_udp:
            settings, udp_out = draw_settings(world), self._udp_out
            machine = UdpTransport(
                self.machine,
                config,
                secret="s",
                settings=settings,
                rng=self.rng,
                out=udp_out,
                now=now,
            )
        else:
            node_config = NodeConfig(
                address=None, secret="s", limits=cluster.limits, link_timeout=LINK_TIMEOUT
            )
            machine = NodeMachine(config=node_config, rng=self.rng, out=out)
            TcpTransport(self.machine, config, machine, now)
        super().__init__(host, cluster.tcp, machine, out, FrameCodec(), self._handle_event)
        self.port = UdpDriver(cluster.udp, self, machine, self._udp_out, None)
        self.on_event: Callable[[object], None] = lambda event: None
        self.after_each_step: Callable[[float], None] = lambda now: None

    def _handle_event(self, event: object) -> None:
        expect_no_breach(event)
        self.on_event(event)

    def _flush_outbox(self) -> None:
        self.out.events += self._udp_out.take_events()
        super()._flush_outbox()
        self.port.flush_outbox()
        self.after_each_step(self.host.clock())


class BrokerCluster:
    """A broker, its clients and the network between them, with the faults that can strike them."""

    def __init__(
        self,
        world: World,
        settings: BrokerSettings,
        limits: Limits,
        budgets: Budgets,
        *,
        is_local: bool = False,
    ) -> None:
        """If it `is_local`, the broker can tell which clients run, and none of them uses UDP."""
        self.is_local = is_local
        self.wall_offset = 1.8e9
        """How far the broker's wall clock is ahead of the world's time. A fault may step it."""
        self.saved_topics: bytes | None = None
        self.world = world
        self.settings, self.limits, self.budgets = settings, limits, budgets
        self.network = Network(world)
        self.tcp = SimTcp(self.network)
        rates = {"loss": world.rng.choice((0, 0.05, world.rng.uniform(0, 0.5)))}
        self.udp = SimUdp(self.network, FaultRates.drawn(self.network, corruption=0.02, **rates))
        self._share_on_udp = 0 if is_local else world.rng.choice((0, 0.5, 1))
        self.host = Host(world, ADDRESS.host)
        self.disk = SimulatedDisk(self.host)
        self.watch_broker: Callable[[BrokerMachine], None] = lambda machine: None
        self.broker = SimulatedBroker(self)
        self.crashes = 0
        self.clients: list[SimulatedClient] = []
        """All that there have ever been."""
        self._bystanders: list[SimulatedClient] = []

    def running_names(self) -> set[str]:
        return {each.machine.name for each in (*self.clients, *self._bystanders) if each.alive}

    def wall_clock(self) -> float:
        return self.world.now + self.wall_offset

    def living(self) -> list[SimulatedClient]:
        return [client for client in self.clients if client.alive]

    def any_client(self) -> SimulatedClient:
        return self.world.rng.choice(self.living())

    def start_client(self, *, is_bystander: bool = False) -> SimulatedClient:
        """A bystander is on TCP, and is not among the `clients` from which faults choose."""
        if is_bystander:
            self._bystanders.append(
                SimulatedClient(self, Host(self.world, "bystander"), on_udp=False)
            )
            return self._bystanders[-1]
        host = Host(self.world, f"c{len(self.clients)}")
        on_udp = self.world.chance(self._share_on_udp)
        self.world.counts["client on UDP"] += on_udp
        self.clients.append(SimulatedClient(self, host, on_udp=on_udp))
        return self.clients[-1]

    def faults(self) -> dict[str, Fault]:
        def hosts() -> list[Host]:
            return [self.host, *(client.host for client in self.living())]

        return network_faults(self.network, hosts) | {
            "crash of the broker": self.crash_broker,
            "pause": self._pause,
            "reset": self._reset,
        }

    def stop_faults(self) -> None:
        """Make the network reliable, and wait until the broker is running."""
        self.udp.fault_rates.is_enabled = False
        self.world.run(20, until=self._is_broker_serving)

    def _is_broker_serving(self) -> bool:
        return self.broker.alive and not self.broker.tcp_listener.connections.is_closing

    def crash_broker(self) -> bool:
        world = self.world
        if has_struck := self.broker.alive and self.udp.fault_rates.is_enabled:
            self.crashes += 1
            self.broker.crash(silently=world.chance(0.3) and not self.is_local)
            self.restart_broker_later()
        return has_struck

    def hand_over(self) -> bool:
        """The next broker takes the topics over, so unlike a crash this must cause no gap."""
        if has_struck := self.broker.is_running and self.udp.fault_rates.is_enabled:
            self.broker.step(self.broker.hand_over)
        return has_struck

    def restart_broker_later(self) -> None:
        self.world.after(self.world.log_uniform(0.01, 5), self._restart_broker)

    def crash_all_clients(self, seconds: float) -> BrokerStatistics:
        """Return what the broker still has, so many of its own seconds after that."""
        for client in self.living():
            client.crash()
        self.world.run(1.1 * seconds)  # The broker's clock may be slow.
        return self.broker.machine.statistics()

    def poll_disk(self) -> None:
        """From now on, tell the broker of its disk twice a second, as its storage would."""

        def poll(now: float) -> None:
            if broker.machine.needs_disk_polling:
                broker.measure_disk(now)
                broker.tcp_listener.handle_stored(now)

        (broker := self.broker).step(poll)
        self.world.after(0.5, self.poll_disk)

    def reset_all(self) -> None:
        """Break every connection of the broker."""
        for end in list(self.broker.ends.values()):
            self.tcp.reset(end)
        for client in self.living():
            client.port.refuse()

    def _restart_broker(self) -> None:
        self.broker = SimulatedBroker(self)

    def _pause(self) -> bool:
        choices = self.broker, self.any_client(), self.any_client()
        return pause(self.world.rng.choice(choices), 15)

    def _reset(self) -> bool:
        client = self.any_client()
        process = self.world.rng.choice((self.broker, client))
        return self.tcp.reset_any(process.ends.values()) or client.port.refuse()
