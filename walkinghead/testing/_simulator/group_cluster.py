"""Group members on simulated hosts, each with an application that keeps a history."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

from ..._core.address import Address
from ..._core.events import LogEvent
from ..._core.limits import Limits
from ..._core.outbox import LinkOutbox
from ..._core.packing import pack_value, unpack_value
from ..._core.payloads import Payloads
from ..._core.seeds import as_listed
from ..._node._machines.channel import Channel
from ..._node._machines.directory import Directory
from ..._node._machines.frames import FrameCodec
from ..._node._machines.node import NodeMachine
from ..._node._machines.peers import NodeConfig
from ...group._machines.config import GroupConfig
from ...group._machines.events import Frozen, Member, Message, Rejoined, View
from ...group._machines.inbox import RestorePoint, SnapshotPoint
from ...group._machines.member import GroupMember
from .._checkers.group import History, Read, Restored
from .host import Host
from .network import Network
from .tcp import LinkProcess, SimTcp
from .world import World

PORT = 7000


class SimulatedMember(LinkProcess):
    """A real node and member, with an application whose state is the list of what it has read."""

    def __init__(self, host: Host, streams: SimTcp, config: GroupConfig, limits: Limits) -> None:
        out, rng = LinkOutbox(), host.world.fork_rng()
        self.address = Address(host.name, PORT)
        node_config = NodeConfig(address=self.address, secret="s", limits=limits)
        self.node = NodeMachine(config=node_config, rng=rng, out=out)
        self.directory = Directory(self.node)
        self.channel = Channel(self.node, rng)
        self.channel._set_seeds(as_listed(config.join), host.clock())
        self.machine = self.channel._start(
            partial(
                GroupMember, config=config, directory=self.directory, payloads=Payloads(limits)
            ),
            host.clock(),
        )
        super().__init__(host, streams, self.node, out, FrameCodec(), self._handle_event)
        streams.listeners[self.address] = self
        self.history = History(self.machine.id, started_at=host.world.now)
        self.events: list[object] = []
        self.notes: list[str] = []
        self.incarnations: set[str] = set()
        self.is_reading = True
        self._read_so_far: dict[str, int] = {}
        self._members: tuple[Member, ...] = ()

    @property
    def view(self) -> View | None:
        return self.machine.announcer.latest

    @property
    def is_member(self) -> bool:
        return self.alive and not (self.machine.is_closed or self.machine.is_leaving)

    def call(self, method: Callable[..., object], *arguments: object) -> None:
        """Give the member an input from its application, as `Component.call` does."""
        self.step(lambda now: self._apply(method, *arguments, now))

    def _apply(self, method: Callable[..., object], *arguments: object) -> None:
        self.channel._note_input()
        method(*arguments)

    def send(self, padding: int = 0) -> bool:
        able = self.is_running and self.is_member and self.view is not None
        if able := able and self.machine.outgoing.has_room():
            self.history.sent += 1
            self.call(self.machine.send, pack_value([self._read_so_far, bytes(padding)]))
        return able

    def set_reading(self, *, reading: bool) -> None:
        self.is_reading = reading
        self.step(lambda now: None)

    def _handle_event(self, event: object) -> None:
        if isinstance(event, LogEvent):
            self.notes.append(event.text)

    def _flush_outbox(self) -> None:
        inbox, now = self.machine.inbox, self.host.clock()
        while self.is_reading and inbox.is_read and inbox.is_ready():
            self._take(inbox.take(), now)
        if replica := self.machine.replica:
            self.incarnations.add(replica.me.name)
        if inbox.has_consumed_batch:
            self._apply(self.machine.handle_consumed, now)
        super()._flush_outbox()
        if self.machine.is_closed:  # Its node goes on running, so the process does not exit.
            self._mark_left(str(self.machine.error or ""))

    def _take(self, item: Any, now: float) -> None:
        self.world.counts[type(item).__name__] += 1
        self.events.append(item)
        match item:
            case Message(sender, [after, _]):
                self.history.events.append(Read((sender.id, item.sequence), after))
                self._read_so_far[sender.id] = item.sequence
                self.world.counts["relayed"] += sender not in self._members
                self.world.mark(self.lifeline, "delivery", f"{sender.nick} #{item.sequence}")
            case SnapshotPoint():
                self._apply(
                    self.machine.provide_snapshot, item, pack_value(self.history.state()), now
                )
            case RestorePoint(data):
                self.history.events.append(
                    Restored(tuple(map(tuple, unpack_value(bytes(data or b"")))))
                )
            case View():
                self.history.events.append(item)
                self.history.group, self._members = self.machine.group, item.members
                nicks = (each.nick + "*" * (each == item.leader) for each in item.members)
                self.world.mark(self.lifeline, "view", f"{item.id}: {' '.join(nicks)}")
            case Frozen():
                self.history.frozen_at = min(self.history.frozen_at, self.world.now)
            case Rejoined(missed, diverged):
                self.history.events.append(item)
                self.world.counts[
                    "diverged" if diverged else "resumed" if not missed else "readmitted"
                ] += 1


class GroupCluster:
    """Starts members of one group on a simulated network, and remembers them all."""

    def __init__(self, world: World, limits: Limits | None = None, **config: Any) -> None:
        self.world = world
        self.network = Network(world)
        self.streams = SimTcp(self.network)
        self._limits = limits or Limits()
        self._config = {"name": "room", **config}
        self.members: list[SimulatedMember] = []
        """All that there have ever been."""
        self._names = itertools.count(1)

    def living(self) -> list[SimulatedMember]:
        return [member for member in self.members if member.is_member]

    def start(self, host: Host | None = None, **config: Any) -> SimulatedMember:
        host = host or self.new_host()
        settings = GroupConfig(**{"nick": host.name, **self._config, **config})
        self.members.append(member := SimulatedMember(host, self.streams, settings, self._limits))
        return member

    def new_host(self) -> Host:
        return Host(self.world, f"h{next(self._names)}")

    def grow_to(self, size: int) -> list[SimulatedMember]:
        while len(living := self.living()) < size:
            self.start(join=[self.world.rng.choice(living).address] if living else [])
            joined = self.world.run(10, until=lambda: self.members[-1].view)
            assert joined, "a member could not join a group with no faults"
        self.world.run(2)
        return living
