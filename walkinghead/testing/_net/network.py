"""`Network`, the public API of the in-memory network."""

import inspect
import math
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Iterator
from contextlib import asynccontextmanager, contextmanager
from datetime import UTC, datetime
from functools import partial
from random import Random
from typing import Any, Self, TypeAlias, TypeVar, TypeVarTuple

import attrs
import trio
import trio.testing

from ..._core.address import Address, is_loopback, is_wildcard
from ..._core.arguments import expect
from ..._core.errors import WalkingheadError
from ..._runtime.lifetime import open_background
from ..._runtime.system import chosen_system
from .faults import Fault
from .packet_scheduler import PacketScheduler, Route
from .scheduling import seeded_scheduling
from .system import MemorySystem, SharedByHosts
from .tcp import TcpSocket

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")
Hosts: TypeAlias = str | Iterable[str]

TEST_HOST = "test"
_TIME_LIMIT_INTERVAL = 10.0
_SHUTDOWN_ERRORS = WalkingheadError, trio.ClosedResourceError
"""What an app may raise only because its host has crashed."""
_LIBRARIES = "contextlib", "trio", "walkinghead"


@attrs.define
class _Host:
    """A host's apps, which outlive crashes, and its current process and scopes."""

    process: MemorySystem
    apps: list[Callable[[], Awaitable[object]]] = attrs.Factory(list)
    scopes: list[trio.CancelScope] = attrs.Factory(list)


class Network:
    """A simulated network of hosts, each with a disk in memory, on which a test can inject faults.

    Components that are opened on these hosts use no real socket or file. The test itself runs on
    the host `"test"`. A folder that a `file:` URL names is shared by all hosts, so to test several
    processes on one computer, give each process a host of its own.

    Where a method takes the two ends of a fault, each end is a host's name or a list of names.
    `None` stands for all the other hosts, including `"test"`. Cuts, delays and losses accumulate
    until `heal`.

    `seed`: The seed of every delay and loss, and of every id and timer that the library draws.

    `time_limit`: How many simulated seconds the test may run. After that it fails with a
    `TimeoutError` that says where it is waiting. Without a limit, heartbeats would keep a hung test
    running for ever.

    `start`: The date and time at which the brokers' clocks start, as a `datetime` with a time zone.
    Use it to test delays and schedules. With `None` they start at the real time.
    """

    def __init__(
        self, seed: int = 0, *, time_limit: float = 600.0, start: datetime | None = None
    ) -> None:
        expect("start", start, datetime | None)
        if start and start.utcoffset() is None:
            raise ValueError("start must have a time zone")
        expect("seed", seed, int)
        self.seed = seed
        self.time_limit = time_limit
        self._rng = Random(seed)
        self._packets = PacketScheduler(Random(self._rng.getrandbits(64)))
        self._shared = SharedByHosts(self._packets, (start or datetime.now(UTC)).timestamp())
        self._hosts: dict[str, _Host] = {}
        self._nursery: trio.Nursery | None = None

    def __repr__(self) -> str:
        return f"Network(seed={self.seed})"

    def run(self, function: Callable[[*Arguments], Awaitable[T]], *arguments: *Arguments) -> T:
        """Run an async function on this network, as `trio.run` does, and return its result.

        The clock jumps forward whenever every task is waiting. The seed also controls trio's
        scheduler, so a run repeats exactly. A network can be run only once.

        `function`: The async function.

        `arguments`: Its arguments.
        """

        async def main() -> T:
            async with self.open():
                return await function(*arguments)

        with seeded_scheduling(self.seed):
            return trio.run(main, clock=trio.testing.MockClock(autojump_threshold=0))

    @asynccontextmanager
    async def open(self) -> AsyncIterator[Self]:
        """Run the network inside a trio run of your own, until the block ends.

        You supply the clock, such as pytest-trio's `autojump_clock`. The seed does not control the
        order of tasks, so a run does not repeat exactly. Every host crashes when the block ends.
        """
        if self._hosts:
            raise RuntimeError("a network can be run only once: make another")
        async with open_background() as nursery:
            self._nursery = nursery
            try:
                with self.on(TEST_HOST):
                    nursery.start_soon(self._packets.run)
                    nursery.start_soon(self._enforce_time_limit, trio.lowlevel.current_task())
                    yield self
            finally:
                self._nursery = None
                for host in self._hosts.values():
                    host.process.crash(silently=True)

    # Hosts.

    def start(
        self, host: str, app: Callable[[*Arguments], Awaitable[object]], *arguments: *Arguments
    ) -> None:
        """Run an app on a host, now and again after each `restart`.

        `host`: The host's name. The host is created on first use.

        `app`: An async function. An exception from it fails the test, unless a crash caused it.

        `arguments`: The app's arguments. These objects outlive a crash.
        """
        if not callable(app) or inspect.iscoroutine(app):
            raise TypeError("start takes an async function and its arguments, and not a call of it")
        state = self._running(host)
        state.apps.append(bound := partial(app, *arguments))
        self._launch(state, bound)

    @contextmanager
    def on(self, host: str) -> Iterator[None]:
        """Put the components that the test opens inside this block on another host.

        If that host crashes, the components fall silent, but the block is not cancelled.

        `host`: The host's name. The host is created on first use.
        """
        token = chosen_system.set(self._running(host).process)
        try:
            yield
        finally:
            chosen_system.reset(token)

    def crash(self, host: str, *, silently: bool = False) -> None:
        """Kill a host, as SIGKILL does.

        The host's apps are cancelled, and nothing that they still do reaches the network or the
        disk.

        `host`: The host's name.

        `silently`: If true, act as a power cut, which closes no connection.
        """
        state = self._known(host)
        if state.process.is_alive:
            state.process.crash(silently=silently)
        if silently:
            self._packets.powered_off.add(host)
        while state.scopes:
            state.scopes.pop().cancel()

    def restart(self, host: str) -> None:
        """Start the apps of `host` again, with the same arguments and the same disk.

        If the host is still running, it crashes first.
        """
        self.crash(host)
        state = self._known(host)
        self._packets.powered_off.discard(host)
        state.process = self._new_process(host)
        for app in state.apps:
            self._launch(state, app)

    # Faults between hosts.

    def partition(self, side: Hosts, other: Hosts | None = None) -> None:
        """Block all packets between `side` and `other`, in both directions, until `heal`."""
        self._packets.cuts += self._route(side, other), self._route(other, side)

    def cut(self, source: Hosts | None, target: Hosts | None = None) -> None:
        """Block all packets from `source` to `target`, in that direction only, until `heal`."""
        self._packets.cuts.append(self._route(source, target))

    def delay(
        self, seconds: float, source: Hosts | None = None, target: Hosts | None = None
    ) -> None:
        """Slow the packets from `source` to `target`, in that direction only, until `heal`.

        `seconds`: The mean delay, which replaces the usual 1 ms. Each packet takes from half to one
        and a half times this.
        """
        expect("a delay, which comes first,", seconds, int | float)
        if not 0 <= seconds < math.inf:
            raise ValueError(f"a delay must be finite and not negative, not {seconds}")
        self._packets.delays.append((self._route(source, target), seconds))
        self._packets.forget_arrivals()

    def lose(self, share: float, source: Hosts | None = None, target: Hosts | None = None) -> None:
        """Drop some of the packets from `source` to `target`, in that direction only, until `heal`.

        `share`: The fraction to drop, from 0 to 1. TCP resends a lost packet after 0.2 s or more,
        so on TCP a loss acts as a delay.
        """
        expect("a share, which comes first,", share, int | float)
        if not 0 <= share <= 1:
            raise ValueError(f"a share must be from 0 to 1, not {share}")
        self._packets.losses.append((self._route(source, target), share))

    def disconnect(self, side: Hosts, other: Hosts | None = None) -> None:
        """Reset the TCP connections between `side` and `other`. Data in transit is lost."""
        route = self._route(side, other)
        for host in self._hosts.values():
            for sock in host.process.context.sockets:
                if isinstance(sock, TcpSocket) and route.covers(sock.host, sock.other.host):
                    sock.reset()

    def heal(self) -> None:
        """End all cuts, delays and losses. Hosts that have crashed stay down."""
        packets = self._packets
        packets.cuts, packets.delays, packets.losses = [], [], []
        packets.forget_arrivals()

    async def play(self, faults: Iterable[Fault], *, rest: float = 1.0) -> None:
        """Inject a list of faults in turn. Then heal, and restart the hosts that they crashed.

        `faults`: A list of `Fault` objects, such as one from `fault_schedules`.

        `rest`: How many seconds to wait between the last fault and the healing.
        """
        crashed: dict[Any, None] = {}
        for fault in faults:
            await trio.sleep(fault.after)
            getattr(self, fault.verb)(*fault.arguments, **fault.options)
            if fault.verb == "crash":
                crashed[fault.arguments[0] if fault.arguments else fault.options["host"]] = None
        await trio.sleep(rest)
        self.heal()
        for host in crashed:
            if not self._hosts[host].process.is_alive:
                self.restart(host)

    def _route(self, sources: Hosts | None, targets: Hosts | None) -> Route:
        return Route(self._names(sources), self._names(targets))

    def _names(self, hosts: Hosts | None) -> frozenset[str] | None:
        if hosts is None:
            return None
        names = [hosts] if isinstance(hosts, str) else list(hosts)
        for name in names:
            self._known(name)
        return frozenset(names)

    def _known(self, host: str) -> _Host:
        """Return a host that exists, whether or not it has crashed."""
        self._check_open()
        expect("a host", host, str)
        if host not in self._hosts:
            raise ValueError(f"there is no host {host!r}, only {', '.join(self._hosts)}")
        return self._hosts[host]

    def _running(self, host: str) -> _Host:
        """Return a host that has not crashed, and create it at its first use."""
        self._check_open()
        expect("a host", host, str)
        if host not in self._hosts:
            if is_loopback(Address(host, 0).host) or is_wildcard(host):
                raise ValueError(f"{host} stands for every host, so it cannot be the name of one")
            self._shared.addresses.hosts.add(host)
            self._hosts[host] = _Host(self._new_process(host))
        if not self._hosts[host].process.is_alive:
            raise RuntimeError(f"the host {host} has crashed: restart it first")
        return self._hosts[host]

    def _check_open(self) -> trio.Nursery:
        if self._nursery is None:
            raise RuntimeError("the network is not running: use it in an async test, or in its run")
        return self._nursery

    def _new_process(self, host: str) -> MemorySystem:
        return MemorySystem(host, self._shared, self._rng.getrandbits(64))

    def _launch(self, host: _Host, app: Callable[[], Awaitable[object]]) -> None:
        host.scopes.append(scope := trio.CancelScope())
        self._check_open().start_soon(_run_app, host.process, scope, app)

    async def _enforce_time_limit(self, test: trio.lowlevel.Task) -> None:
        began = trio.current_time()
        while (left := began + self.time_limit - trio.current_time()) > 1e-6:  # noqa: ASYNC110
            await trio.sleep(min(left, _TIME_LIMIT_INTERVAL))
        raise TimeoutError(
            f"the test still runs after {self.time_limit:g} s of simulated time, "
            f"which is the network's time_limit; it waits at {_waiting_line(test)}"
        )


def _waiting_line(task: trio.lowlevel.Task) -> str:
    """Return the innermost line at which a task waits that is not in a library."""
    places = [
        f"{frame.f_code.co_filename}:{line}"
        for frame, line in task.iter_await_frames()
        if frame.f_globals["__name__"].partition(".")[0] not in _LIBRARIES
    ]
    return places[-1] if places else "no line of its own"


async def _run_app(
    process: MemorySystem, scope: trio.CancelScope, app: Callable[[], Awaitable[object]]
) -> None:
    """Run an app on its host, and suppress the errors that only its crash has caused."""
    chosen_system.set(process)
    with scope:
        try:
            await trio.lowlevel.checkpoint_if_cancelled()
            await app()
        except BaseException as error:  # noqa: ASYNC103 - a killed process raises nothing
            if (failure := error if process.is_alive else _failure_before_crash(error)) is None:
                return  # noqa: ASYNC104
            failure.add_note(f"on the host {process.context.host}, by {trio.current_time():.3f} s")
            raise failure from failure.__cause__  # noqa: ASYNC104


def _failure_before_crash(error: BaseException) -> BaseException | None:
    """Return the error with which an app had failed before it was crashed, if it had.

    Unwinding takes time, so a crash or the test's end can overtake an app that has failed.
    """
    related, unseen = [], [error]
    while unseen:
        related.append(each := unseen.pop())
        unseen += each.exceptions if isinstance(each, BaseExceptionGroup) else ()
        if each.__context__ is not None and each.__context__ not in related:
            unseen.append(each.__context__)
    for each in related:
        if isinstance(each, AssertionError):
            return each
    is_cancellation = any(isinstance(each, trio.Cancelled) for each in related)
    return None if is_cancellation or isinstance(error, _SHUTDOWN_ERRORS) else error
