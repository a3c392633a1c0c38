"""A ring of simulated nodes, with what tests need to grow it and to check it."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

from ..._core.address import Address
from ..._core.limits import Limits
from ..._core.outbox import LinkOutbox
from ..._node._machines.channel import Channel
from ..._node._machines.frames import FrameCodec
from ..._node._machines.node import NodeMachine
from ..._node._machines.peers import NodeConfig
from ...chord._machines.app_routing import PendingRequest
from ...chord._machines.config import RingConfig, RingSettings
from ...chord._machines.ids import Key
from ...chord._machines.overlay import OverlayMachine
from ...chord._machines.scribe.config import ScribeSettings
from ...chord._machines.statistics import Peer, peer_of, ring_statistics, scribe_statistics
from ...chord._machines.transport import RingTransport
from .._checkers.ring import FeedChecker, expect_one_ring, expect_owner, expect_tree, owner_of
from .._checkers.violation import Violation
from .host import Host, Process
from .network import Network
from .ring_apps import RingApp
from .tcp import LinkProcess, SimTcp
from .world import World

PORT = 7000


class RingProcess(Process):
    """One simulated member of a ring. A subclass decides how its messages travel."""

    app: RingApp
    address: Address

    @property
    def has_joined(self) -> bool:
        return self.app.machine.has_joined

    def act(self, action: Callable[[], object] = lambda: None) -> None:
        """Run an action in the process, and then send whatever the machine has to send."""
        self.step(lambda now: action())

    def publish(self, topic: str, count: int = 1, padding: int = 0) -> None:
        self.act(lambda: self.app.unsent.extend([(topic, padding)] * count))


class FullNode(LinkProcess, RingProcess):
    """A member with a real node under it, and so with links, handshakes and codecs."""

    def __init__(self, cluster: "RingCluster", host: Host, join: Sequence[Address]) -> None:
        out, rng = LinkOutbox(), host.world.fork_rng()
        self.address = Address(host.name, PORT)
        config = NodeConfig(address=self.address, secret="s", limits=cluster.limits)
        self.node = NodeMachine(config=config, rng=rng, out=out)
        self.app = cluster.make_app(self.node.name, host, join)
        self._transport = Channel(self.node, rng, is_polled=True)._start(
            lambda channel, _: RingTransport(self.app.machine, channel), host.clock()
        )
        super().__init__(host, cluster.streams, self.node, out, FrameCodec(), self.app.handle_event)
        cluster.streams.listeners[self.address] = self

    def leave(self, now: float) -> None:
        self._transport.close(now)
        self.node.peers.close(now)
        self.world.after(0, self.exit)

    def _flush_outbox(self) -> None:
        self.app.run_step()
        super()._flush_outbox()


class RingCluster:
    """The nodes of one simulation. Its `expect_` methods raise `Violation`."""

    def __init__(
        self,
        world: World,
        limits: Limits | None = None,
        scribe: ScribeSettings | None = None,
        **settings: Any,
    ) -> None:
        self.world = world
        self.network = Network(world)
        self.streams = SimTcp(self.network)
        self.limits, self.scribe = limits or Limits(), scribe or ScribeSettings()
        self.settings = RingSettings(**settings)
        self.checker = FeedChecker()
        self.nodes: list[RingProcess] = []
        """Every node that was ever started, dead ones included."""
        self._names = itertools.count(1)

    def make_app(self, name: str, host: Host, join: Sequence[Address]) -> RingApp:
        config = RingConfig(
            name=name,
            address=Address(host.name, PORT),
            join=tuple(join),
            connect_timeout=1000,
            settings=self.settings,
            limits=self.limits,
        )
        machine = OverlayMachine(config=config, rng=self.world.fork_rng(), now=host.clock())
        return RingApp(machine, self.scribe, self.checker, self.world)

    def start(self, join: Sequence[Address] = (), host: Host | None = None) -> RingProcess:
        self.nodes.append(node := self._make(host or self.new_host(), join))
        return node

    def new_host(self) -> Host:
        return Host(self.world, f"h{next(self._names)}")

    def living(self) -> list[RingProcess]:
        return [node for node in self.nodes if node.alive]

    def joined(self) -> list[RingProcess]:
        """The live nodes that are in a ring, in order of id."""
        nodes = (node for node in self.living() if node.has_joined)
        return sorted(nodes, key=lambda node: node.app.machine.me.id)

    def peers(self) -> list[Peer]:
        return [node.app.me for node in self.joined()]

    def owner(self, key: Key) -> RingProcess:
        nodes, peers = self.joined(), self.peers()
        return nodes[peers.index(owner_of(nodes[0].app.machine.id_of(key), peers))]

    def grow_to(self, size: int) -> list[RingProcess]:
        """Double the ring step by step, with joins through its first node, and return its nodes."""
        while (count := len(living := self.living())) < size:
            seeds = [living[0].address] if living else []
            for _ in range(min(count or 1, size - count)):
                self.start(seeds)
            self.wait_for_ring()
        return self.joined()

    def wait_for_ring(self, timeout: float = 30) -> None:
        """Run until the live nodes form one correct ring, which is checked each second."""
        deadline = self.world.now + timeout
        while True:
            self.world.run(1)
            try:
                self.expect_one_ring()
            except Violation:
                if self.world.now >= deadline:
                    raise
            else:
                return

    def expect_one_ring(self, nodes: Sequence[RingProcess] | None = None) -> None:
        machines = [node.app.machine for node in nodes or self.living()]
        if not all(machine.has_joined for machine in machines):
            raise Violation("progress", "a node has not joined")
        expect_one_ring(list(map(ring_statistics, machines)), self.settings.successors)

    def look_up(self, count: int, timeout: float = 30) -> list[int]:
        """Look up random keys from random nodes at once, check the owners, and return the hops."""
        rng, nodes, peers = self.world.rng, self.joined(), self.peers()
        lookups: list[tuple[int, PendingRequest]] = []
        for node in rng.choices(nodes, k=count):
            key = rng.getrandbits(self.settings.bits)
            lookups.append((key, node.app.machine.app_routing.look_up(key, node.host.clock())))
            node.act()
        unanswered = [pending for _, pending in lookups]

        def is_done() -> bool:
            while unanswered and unanswered[-1].answer:
                unanswered.pop()
            return not unanswered

        self.world.run(timeout, until=is_done)
        for key, pending in lookups:
            expect_owner(key, peer_of(pending.answer.node) if pending.answer else None, peers)
        return [pending.answer.hops for _, pending in lookups if pending.answer]

    def expect_tree(self, topic: str) -> None:
        tree = {
            node.app.me: status
            for node in self.joined()
            for status in scribe_statistics(node.app.machine).topics
            if status.name == topic
        }
        expect_tree(tree, self.owner(topic).app.me, self.scribe.max_children)

    def expect_complete(self, *, may_lose: bool = False) -> None:
        """Check that all was published, and that each subscription has it or knows of a gap."""
        apps = [node.app for node in self.living()]
        if not all(app.is_flushed for app in apps):
            raise Violation("progress", "a publisher is still held up")
        survivors = {app.publisher.id for app in apps if app.publisher.streams}
        for history in (each for app in apps for each in app.histories.values()):
            self.checker.expect_complete(history, survivors, may_lose=may_lose)

    def _make(self, host: Host, join: Sequence[Address]) -> RingProcess:
        return FullNode(self, host, join)
