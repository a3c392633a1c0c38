"""Runs an application's own protocol machines with no event loop, one chosen step at a time."""

from collections import deque
from collections.abc import Callable, Iterable
from functools import partial
from random import Random
from typing import Concatenate, Generic, TypeVar

import attrs

from .._core.address import Address
from .._core.events import LogEvent
from .._core.limits import Limits
from .._core.machine import Accepted, Closed, Connected, Sent
from .._core.outbox import Link, LinkOutbox
from .._core.records import KeyValueJournal, apply_in_memory
from .._core.seeds import as_listed
from .._node._machines.channel import Channel
from .._node._machines.contract import Machine
from .._node._machines.frames import Fragment, Reset
from .._node._machines.node import NodeMachine
from .._node._machines.peers import NodeConfig
from ._checkers.violation import Violation

M = TypeVar("M", bound=Machine)
R = TypeVar("R")

PORT = 7000
MAX_STEPS_AT_ONE_INSTANT = 100_000
MAX_LOG_LINES = 1000
_NAME = "machine"


@attrs.define(eq=False)
class _Process:
    """One life of a host."""

    host: str
    node: NodeMachine
    channel: Channel
    journal: KeyValueJournal
    ends: dict[Link, "_End"] = attrs.Factory(dict)


@attrs.define(eq=False)
class _End:
    """One end of a link, with the fragments that are on their way to it."""

    process: _Process
    link: Link
    other: "_End" = attrs.field(init=False)
    lanes: dict[int, deque[Fragment]] = attrs.Factory(dict)


class MachineCluster(Generic[M]):
    """Runs one protocol machine on each of several hosts, one step at a time, with no event loop.

    The nodes are real, and their links and disks are in memory. No message arrives and no record is
    stored until the test takes that `step`, so Hypothesis can choose the schedule. Each machine's
    `check_invariants` is called after every input.

    A new cluster is already fully linked, so the messages that `handle_peer` sent are `pending`.

    `hosts`: The names of the hosts. Each listens on port 7000, and has all the hosts as its `join`.

    `make_machine`: As for `open_component`.

    `seed`: The seed of every random number. The same calls with the same seed always have the same
    result.

    `limits`: The `Limits` of every node.

    A cluster has these attributes:

    `machines`: A dict from the name of each running host to its machine.

    `now`: The simulated time, in seconds.

    `log`: The latest lines that the nodes have logged, such as those about refused messages.
    """

    machines: dict[str, M]
    now: float
    log: deque[str]

    def __init__(
        self,
        hosts: Iterable[str],
        make_machine: Callable[[Channel, float], M],
        *,
        seed: int = 0,
        limits: Limits = Limits(),
    ) -> None:
        self._make_machine, self._limits, self._rng = make_machine, limits, Random(seed)
        self._disks: dict[str, dict[str, dict[int, bytes]]] = {host: {} for host in hosts}
        for disk in self._disks.values():  # So the only writes are the machine's own.
            apply_in_memory(KeyValueJournal({}, owner=_NAME).waiting, disk)
        self._processes: dict[str, _Process] = {}
        self._sides: list[set[str]] = []
        self.machines, self.now, self.log = {}, 0.0, deque(maxlen=MAX_LOG_LINES)
        for host in self._disks:
            self.restart(host)
        self.advance(0.2)  # Until they are all linked.

    def __repr__(self) -> str:
        return f"<MachineCluster of {list(self._disks)} at {self.now:g} s>"

    def call(self, host: str, method: Callable[Concatenate[M, ...], R], *arguments: object) -> R:
        """Give a machine an input: call `method(machine, *arguments, now)`, and return its result.

        `host`: The host whose machine gets the input. It must be running.

        `method`: An unbound method, as in `call("a", Counter.add, 1)`. It is unbound because a
        restart replaces the machine.

        `arguments`: The method's arguments, except for the current time, which is added last.
        """
        if host not in self._processes:
            raise ValueError(f"{self._known(host)} has crashed: restart it first")
        self._processes[host].channel._note_input()
        result = method(self.machines[host], *arguments, self.now)
        self._flush()
        return result

    @property
    def pending(self) -> list[str]:
        """A description of each step that could come next.

        A message's arrival is `"b receives from a on lane 0"`, and a disk write is `"a writes"`.
        """
        return list(self._steps())

    def step(self, choice: int = 0) -> bool:
        """Take one of the `pending` steps, and return whether there was one to take.

        `choice`: The index of the step. Any integer is valid, because it is taken modulo the number
        of steps.
        """
        if steps := list(self._steps().values()):
            steps[choice % len(steps)]()
            self._flush()
        return bool(steps)

    def advance(self, seconds: float) -> None:
        """Let `seconds` pass without taking any `pending` step. Deadlines and redials do happen."""
        self._pass_time(seconds, lambda: False)

    def run(self, seconds: float) -> None:
        """Let `seconds` pass, and take every step as soon as it is pending."""
        self._pass_time(seconds, self.step)

    def partition(self, side: str | Iterable[str]) -> None:
        """Cut some hosts off from the rest. Messages on their way across the cut are lost.

        `side`: The name of one host, or the names of several.
        """
        self._sides.append(set(map(self._known, [side] if isinstance(side, str) else side)))
        for process in self._processes.values():
            for end in list(process.ends.values()):
                if self._is_cut(process.host, end.other.process.host):
                    self._break_link(end)
        self._flush()

    def heal(self) -> None:
        """End every partition. The nodes redial within about two simulated seconds."""
        self._sides.clear()

    def crash(self, host: str) -> None:
        """Kill `host`. Its unstored records, and its messages in transit, are lost."""
        if process := self._processes.pop(self._known(host), None):
            del self.machines[host]
            for end in list(process.ends.values()):
                self._break_link(end)
            self._flush()

    def restart(self, host: str) -> None:
        """Start `host` again from its stored records. If it is running, it crashes first."""
        self.crash(host)
        rng, address = Random(self._rng.getrandbits(64)), Address(host, PORT)
        config = NodeConfig(address=address, limits=self._limits)
        node = NodeMachine(config=config, rng=rng, out=LinkOutbox())
        journal = KeyValueJournal(self._disks[host], owner=_NAME)
        channel = Channel(node, rng, journal=journal)
        channel._set_seeds(as_listed(Address(each, PORT) for each in self._disks), self.now)
        channel._open_named(_NAME)
        self.machines[host] = channel._start(self._make_machine, self.now)
        self._processes[host] = _Process(host, node, channel, journal)
        self._flush()

    def _known(self, host: str) -> str:
        if host not in self._disks:
            raise ValueError(f"{host!r} is not one of the hosts, {', '.join(self._disks)}")
        return host

    def _is_cut(self, one: str, other: str) -> bool:
        return any((one in side) != (other in side) for side in self._sides)

    def _steps(self) -> dict[str, Callable[[], None]]:
        steps: dict[str, Callable[[], None]] = {}
        for host, process in self._processes.items():
            if process.journal.waiting:
                steps[f"{host} writes"] = partial(self._write, process)
            for end in process.ends.values():
                for lane in end.lanes:
                    what = f"{host} receives from {end.other.process.host} on lane {lane}"
                    steps[what] = partial(self._deliver, end, lane)
        return steps

    def _write(self, process: _Process) -> None:
        records, process.journal.stored = process.journal.take_batch()
        apply_in_memory(records, self._disks[process.host])
        process.channel._handle_stored(self.now)

    def _deliver(self, end: _End, lane: int) -> None:
        fragment = end.lanes[lane].popleft()
        if not end.lanes[lane]:
            del end.lanes[lane]
        end.process.node.handle_message(end.link, fragment, self.now)

    def _pass_time(self, seconds: float, take_step: Callable[[], bool]) -> None:
        if not 0 <= seconds < float("inf"):
            raise ValueError(f"seconds must be zero or more, and finite, not {seconds}")
        end = self.now + seconds
        while True:
            if all(take_step() for _ in range(MAX_STEPS_AT_ONE_INSTANT)):
                raise Violation("progress", "the machines answer each other without end")
            if self.now == end:
                return
            self.now = min([end, *(each.node.deadline for each in self._processes.values())])
            self._flush()

    def _flush(self) -> None:
        """Do all that needs no step: dials, handshakes, heartbeats, and deadlines that are due."""
        for _ in range(MAX_STEPS_AT_ONE_INSTANT):
            if not sum(map(self._flush_one, self._processes.values())):
                return
        raise Violation("contract", "a machine's deadline stays in the past")

    def _flush_one(self, process: _Process) -> bool:
        """Return whether the process had anything to do."""
        node, out = process.node, process.node.out
        node.check_invariants()
        if is_due := self.now >= node.deadline:
            node.handle_deadline(self.now)
        has_output = bool(out.dials or out.sends or out.disconnects)
        while out.dials:
            self._dial(process, *out.dials.pop(0))
        for link, frame in out.take_sends():
            if link in process.ends:
                self._send(process.ends[link], frame)
        while out.disconnects:
            if end := process.ends.get(out.disconnects.pop(0)[0]):
                self._break_link(end)
        for event in out.take_events():
            if isinstance(event, LogEvent):
                self.log.append(f"{process.host}: {event.text}")
        return is_due or has_output

    def _dial(self, process: _Process, link: Link, address: Address) -> None:
        target = self._processes.get(address.host) if address.port == PORT else None
        if not target or self._is_cut(process.host, target.host):
            process.node.handle_link(link, Closed("no route to host"), self.now)
            return
        near, far = _End(process, link), _End(target, target.node.out.new_link())
        near.other, far.other = far, near
        process.ends[link], target.ends[far.link] = near, far
        target.node.handle_link(far.link, Accepted(), self.now)
        process.node.handle_link(link, Connected(), self.now)

    def _send(self, end: _End, frame: object) -> None:
        far = end.other
        if isinstance(frame, Fragment):
            far.lanes.setdefault(frame.lane, deque()).append(frame)
            end.process.node.handle_link(end.link, Sent(len(frame.data), idle=True), self.now)
            return
        # On TCP a reset cannot overtake the fragments before it.
        while isinstance(frame, Reset) and far.lanes:
            self._deliver(far, next(iter(far.lanes)))
        if far.link not in far.process.node.out.paused:
            far.process.node.handle_message(far.link, frame, self.now)

    def _break_link(self, end: _End) -> None:
        for each in (end, end.other):
            process = each.process
            del process.ends[each.link]
            is_running = self._processes.get(process.host) is process
            if is_running and each.link not in process.node.out.paused:
                process.node.handle_link(each.link, Closed("connection reset"), self.now)
            process.node.out.paused.discard(each.link)
