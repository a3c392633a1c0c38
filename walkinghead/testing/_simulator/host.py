"""A simulated computer with its own clock and disk, and the processes that run machines on it."""

import math
from collections.abc import Callable
from typing import Protocol

from ..._core.records import Journal, PendingUntilDurable, Record, apply_in_memory
from .._checkers.violation import Violation
from .recorder import MarkKind
from .world import World

_TICK = 1e-5
"""Added to each timer, so that it never fires before its deadline despite rounding."""
_MAX_IDLE_WAKEUPS = 50
"""A machine whose deadline is still past after this many calls in a row is spinning."""


class Runnable(Protocol):
    """The part of the machine contract that does not depend on how messages travel."""

    @property
    def deadline(self) -> float: ...

    def handle_deadline(self, now: float) -> None: ...

    def handle_stored(self, now: float) -> None: ...

    def check_invariants(self) -> None: ...


class Host:
    """A computer. Its clock has a random offset and drift, and its disk outlives its processes."""

    def __init__(self, world: World, name: str) -> None:
        self.world = world
        self.name = name
        self._clock_offset = world.rng.uniform(0, 1e6)
        self.clock_rate = world.rng.uniform(0.95, 1.05)
        self.disk: dict[str, dict[int, bytes]] = {}
        """The stored records, by space and key."""
        self.min_write_time, self.max_write_time = 0.0005, world.log_uniform(0.001, 0.2)

    def clock(self) -> float:
        return self._clock_offset + self.world.now * self.clock_rate

    def write(self, records: list[Record]) -> None:
        apply_in_memory(records, self.disk)


class Process:
    """Plays the driver's part for one machine: its timers and its writes to disk.

    A subclass carries the machine's messages, in `_flush_outbox`. The machine's invariants are
    checked after every input.

    A process is running, paused or crashed. While it is paused its inputs are deferred. A crashed
    process never runs again: a restart is a new process on the same host.
    """

    checks_invariants = True

    def __init__(self, host: Host, machine: Runnable, journal: Journal) -> None:
        self.host = host
        self.world = host.world
        self._machine = machine
        self._journal = journal
        self.lifeline = host.name
        """Its row in a trace. Only a process with its host's name has its starts and crashes
        marked.
        """
        self.alive, self._is_silent = True, False
        self._has_left = False
        """Whether the trace shows that it has left. Nothing after that is marked."""
        self.pauses = 0
        """How many times it has been paused."""
        self._paused_until = 0.0
        self._until_durable = PendingUntilDurable[Callable[[], object]](journal)
        self._deferred: list[Callable[[float], object]] = []
        self._armed_for = math.inf
        """The deadline for which a timer is set, on the host's clock."""
        self._idle_wakeups = 0
        self._writing: list[Record] | None = None
        """The records of the write that is in progress. There is at most one."""
        self.world.after(0, self._begin)

    @property
    def is_running(self) -> bool:
        return self.alive and self.world.now >= self._paused_until and not self._deferred

    def step(self, action: Callable[[float], object]) -> None:
        """Give the machine an input by calling `action(now)`, at once or when the pause ends."""
        if self.is_running:
            action(self.host.clock())
            self._after_input()
        elif self.alive:
            self._deferred.append(action)

    def when_stored(self, action: Callable[[], object]) -> None:
        """Call `action` once all the records that have been journalled so far are on disk."""
        self._until_durable.hold(action)

    def pause(self, duration: float) -> None:
        self.pauses += 1
        self._mark("pause", f"for {duration:.1f} s")
        self._paused_until = max(self._paused_until, self.world.now + duration)
        self.world.after(duration + _TICK, self._resume)

    def crash(self, *, silently: bool = False) -> None:
        """Kill the process. A write that is in progress reaches the disk whole or not at all.

        If `silently`, its peers get no reset and must time out.
        """
        if self.alive and (self._writing or self._journal.waiting):
            is_durable = self._writing is not None and self.world.chance(0.5)
            self.host.write((self._writing or []) if is_durable else [])
            self.world.counts[f"crash {'after' if is_durable else 'during'} a write"] += 1
        self._mark("crash")
        self.alive, self._is_silent = False, silently

    def exit(self) -> None:
        """End the process after an orderly shutdown. Only the trace tells this from a crash."""
        self._mark_left()
        self.crash()

    def _mark_left(self, reason: str = "") -> None:
        self._mark("leave", reason)
        self._has_left = True

    def _begin(self) -> None:
        self._mark("start")
        self.step(lambda now: None)

    def _mark(self, kind: MarkKind, text: str = "") -> None:
        if self.alive and not self._has_left and self.lifeline == self.host.name:
            self.world.mark(self.lifeline, kind, text)

    def _flush_outbox(self) -> None:
        raise NotImplementedError

    def _resume(self) -> None:
        if self.world.now >= self._paused_until:
            self._mark("resume")
            deferred, self._deferred = self._deferred, []
            # This is the worst order: a timer fires before the input that would have cancelled it.
            for action in (self._machine.handle_deadline, *deferred):
                self.step(action)

    def _after_input(self) -> None:
        """Flush the outbox, check the invariants, start the next write and set the timer."""
        self._flush_outbox()
        if self.checks_invariants:
            self._machine.check_invariants()
        for action in self._until_durable.release():
            action()
        if self._journal.waiting and self._writing is None:
            self._writing, lsn = self._journal.take_batch()
            delay = self.world.log_uniform(self.host.min_write_time, self.host.max_write_time)
            self.world.after(delay, lambda: self.step(lambda now: self._stored(lsn, now)))
        if (deadline := self._machine.deadline) < self._armed_for:
            self._armed_for = deadline
            delay = max(0.0, deadline - self.host.clock()) / self.host.clock_rate + _TICK
            self.world.after(delay, lambda: self.step(lambda now: self._fire_timer(deadline, now)))

    def _stored(self, lsn: int, now: float) -> None:
        self.host.write(self._writing or [])
        self._writing, self._journal.stored = None, lsn
        self._machine.handle_stored(now)

    def _fire_timer(self, armed_for: float, now: float) -> None:
        if armed_for != self._armed_for:
            return
        self._armed_for = math.inf
        self.world.add_to_digest(self.host.name, b"deadline")
        self._machine.handle_deadline(now)
        self._idle_wakeups = self._idle_wakeups + 1 if self._machine.deadline <= now else 0
        if self._idle_wakeups > _MAX_IDLE_WAKEUPS:
            raise Violation("contract", f"the deadline of {self.host.name} stays in the past")
