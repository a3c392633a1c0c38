"""Runs a machine under trio."""

import logging
import math
from collections.abc import Awaitable, Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import NoReturn, TypeVar, TypeVarTuple, cast

import trio

from .._core.address import Address
from .._core.events import Wakeup
from .._core.limits import MIB, Limits
from .._core.machine import Codec, LinkMachine
from .._core.outbox import Link, LinkOutbox
from .._core.rate_limited_log import LogThrottle, RateLimitedEvent
from .._core.records import Journal, Record
from .._core.sanitize import sanitize
from .._core.seeds import Seeds
from . import taps
from .connection import Connection
from .flush_scheduler import FlushScheduler
from .link_table import LinkTable
from .persistence import Storage
from .read_scheduler import ReadScheduler
from .resolver import Resolver
from .system import this_system
from .taps import EVERY_MESSAGE, Tap, Tapped, log_message, tap_sends
from .tls import PreTlsGreeting, Tls
from .wait_queue import Condition, WaitQueue

R = TypeVar("R")
F = TypeVar("F", bound=Callable[..., object])
Args = TypeVarTuple("Args")

BACKLOG_BYTES = 32 * MIB
CLOSE_TIMEOUT = 0.5

_ABSENT = object()

logger = logging.getLogger("walkinghead.decisions")


class Driver:
    """Gives one machine its inputs from sockets, timers and the disk, and carries out its outbox.

    A component calls `apply` for each input from the application, and `wait_until` to wait. It
    never decides when to write: the driver's `FlushScheduler` does.

    Each link has a reader task, which decodes what arrives and calls the machine directly.
    """

    def __init__(
        self,
        *,
        machine: LinkMachine,
        out: LinkOutbox,
        codec: Codec | None,
        limits: Limits,
        on_event: Callable[[object], None],
        nursery: trio.Nursery,
        tls: Tls | None = None,
        greeting: PreTlsGreeting | None = None,
        storage: Storage | None = None,
        backlog_bytes: int = BACKLOG_BYTES,
    ) -> None:
        """With no `codec`, its links are datagram sockets.

        `backlog_bytes` is a last guard on one link's output. Machines keep well below it.
        """
        self.machine = machine
        self.out = out
        self.system = this_system()
        self.resolver = Resolver(self.system, nursery)
        self.read_scheduler = ReadScheduler(limits)
        self.links = LinkTable(self, codec, limits, tls, self.resolver, nursery)
        self._on_event = on_event
        self._throttle = LogThrottle()
        self.greeting = greeting
        self._storage = storage
        self._backlog_bytes = backlog_bytes
        self.unwritten: dict[Connection, None] = {}
        """The connections that have bytes to write at the next flush."""
        self.waiters = WaitQueue()
        self.store_in_flush: Callable[[], bool] | None = None
        """Each flush calls it. It returns whether it has stored records, and told the machine."""
        self.scheduler = FlushScheduler(self, nursery, self.system.stopwatch)
        self.now, self.check_caller = self.scheduler.now, self.scheduler.check_caller
        self.checkpoint = self.scheduler.budget.checkpoint
        """For the methods that are called for each message. See `YieldBudget`."""
        self._tap: Tap | None = None
        if taps.logger.isEnabledFor(EVERY_MESSAGE):
            self.set_tap(log_message)
        if storage:
            nursery.start_soon(
                self.store_records, out.journal, storage.write, machine.handle_stored
            )

    def set_tap(self, tap: Tap) -> None:
        self.machine, self._tap = cast(LinkMachine, Tapped(self.machine, tap)), tap

    def watch_seeds(
        self,
        listed: Iterable[Address],
        own: Address | None,
        handle_seeds: Callable[[Seeds, float], None],
    ) -> AbstractContextManager[None]:
        """While the block lasts, tell a machine what the names in its `join` list stand for."""

        return self.resolver.watch(
            listed, own, lambda seeds: self.apply(handle_seeds, seeds, self.now())
        )

    @contextmanager
    def sharing_scheduler(self, other: "Driver") -> Iterator[None]:
        """Flush another driver with ours, since an input to either can give both work."""
        own_scheduler, other.scheduler = other.scheduler, self.scheduler
        self.scheduler.drivers.append(other)
        self.scheduler.defer()
        try:
            yield
        finally:
            self.scheduler.drivers.remove(other)
            other.scheduler = own_scheduler

    # For components.

    def apply(self, method: Callable[[*Args], R], *arguments: *Args) -> R:
        """Give the machine an input, and see that its outputs are carried out.

        It neither waits nor runs the machine's timers.
        """
        try:
            return method(*arguments)
        finally:
            if not self.scheduler.is_awake:
                self.scheduler.after_call()
            elif (out := self.out).sends or out.events or out.disconnects:
                self.drain()

    def bind(self, method: F, *, is_send: bool = False) -> F:
        """Return `partial(apply, method)` for one or two arguments, at a third of the cost.

        It is for an input that is given for each message, and whose outputs can wait for the flush.
        One that `is_send` may be flushed at once, so the caller must check nothing across it.
        """
        scheduler = self.scheduler

        def apply(first: object, second: object = _ABSENT) -> object:
            result = method(first) if second is _ABSENT else method(first, second)
            if scheduler.expects_lone_send and is_send:
                scheduler.after_lone_send()
            elif not scheduler.is_awake:
                scheduler.after_call()
            return result

        return cast(F, apply)

    async def wait_until(self, condition: Condition, subject: object = None) -> None:
        """Wait until a condition holds. This is always a checkpoint.

        The condition is tested whenever a machine emits a `Wakeup` for `subject`. With no subject
        it is tested after every input, which costs more.
        """
        self.check_caller()
        if self.must_wait_until(condition):
            await self.waiters.park(subject, condition)
        else:
            await trio.lowlevel.checkpoint()
        while not condition():
            await self.waiters.park(subject, condition)

    def must_wait_until(self, condition: Condition) -> bool:
        """Whether `wait_until` would block. It may flush, so it counts as an `await`."""
        return not (condition() or (self.scheduler.before_wait() and condition()))

    async def wait_stored(self) -> None:
        """Wait until all that has been persisted so far is on disk."""
        journal, lsn = self.out.journal, self.out.journal.issued
        await self.wait_until(lambda: journal.stored >= lsn)

    async def wait_closed(self) -> None:
        """Give the last messages on closed links a moment to arrive."""
        with trio.move_on_after(CLOSE_TIMEOUT):
            await self.wait_until(lambda: not self.links.lingering)

    # For the scheduler.

    def flush(self, now: float) -> float:
        """Write, and act on the deadline. Return when the next flush is due."""
        out = self.out
        if out.sends or out.events or out.dials or out.disconnects or out.resumes or self.unwritten:
            self._write(now)
        elif out.debug_lines or out.journal.waiting or None in self.waiters.subjects:
            self.drain()
        if self.waiters.ready:
            self.waiters.call_ready()
            self._write(now)
        if now >= (deadline := self.machine.deadline):
            self.machine.handle_deadline(now)
            self._write(now)
            deadline = self.machine.deadline
            if len(self.scheduler.drivers) > 1:  # Another may have had its flush already.
                self.scheduler.defer()
        if self.store_in_flush and self.store_in_flush():
            self._write(self.now())
            deadline = self.machine.deadline
        return -math.inf if self.unwritten or self.waiters.ready else deadline

    def _write(self, now: float) -> None:
        """An answer leaves before the events are seen to, unless links must open or close first."""
        if self.out.dials or self.out.disconnects:
            self.drain()
        elif self.out.sends and (overflowed := self._queue_sends()):
            self.links.drop_overflowed(overflowed, self._backlog_bytes)
        if unwritten := self.unwritten:
            self.unwritten = {}
            for connection in unwritten:
                connection.write(now)
        self.drain()
        if unwritten:
            self.scheduler.wrote_at = self.now()

    def drain(self) -> None:
        """Carry out the outbox. That queues bytes for the links, but does not write them."""
        out = self.out
        while out.sends or out.events or out.dials or out.disconnects or out.resumes:
            self._drain_once()
        while out.debug_lines:
            logger.debug("%s", sanitize(out.debug_lines.popleft()))
        if out.journal.waiting and not self._storage:
            out.journal.skip_disk()
            self.machine.handle_stored(self.now())
            self.scheduler.defer()
        if None in self.waiters.subjects:
            self.waiters.wake(None)
        if self.waiters.ready and self.scheduler.has_stopped:  # No flush will come.
            self.waiters.call_ready()

    def _drain_once(self) -> None:
        out, links = self.out, self.links
        if out.dials:
            dials, out.dials = out.dials, []
            for link, address in dials:
                links.dial(link, address)
        overflowed = self._queue_sends() if out.sends else None
        if out.disconnects:
            disconnects, out.disconnects = out.disconnects, []
            for link, flush in disconnects:
                links.disconnect(link, flush=flush)
        if out.resumes:
            resumes, out.resumes = out.resumes, []
            for link in resumes:
                if connection := links.open.get(link):
                    connection.resume()
        for event in out.take_events() if out.events else ():
            if type(event) is Wakeup:
                if event.subject in self.waiters.subjects:
                    self.waiters.wake(event.subject)
            elif type(event) is not RateLimitedEvent:
                self._on_event(event)
            elif admitted := self._throttle.admit(event, self.now()):
                self._on_event(admitted)
        if overflowed:
            links.drop_overflowed(overflowed, self._backlog_bytes)

    def _queue_sends(self) -> dict[Link, None]:
        """Encode the sends, and return the links whose backlog is past the limit."""
        sends = self.out.take_sends()
        overflowed: dict[Link, None] = {}
        for link, message in tap_sends(self._tap, sends) if self._tap else sends:
            if connection := self.links.open.get(link):
                connection.send(message)
                if connection.backlog > self._backlog_bytes:
                    overflowed[link] = None
        return overflowed

    async def store_records(
        self,
        journal: Journal,
        write: Callable[[Sequence[Record]], Awaitable[None]],
        handle_stored: Callable[[float], None],
        wait_for_work: Callable[[], Awaitable[None]] | None = None,
    ) -> NoReturn:
        """Keep a journal stored: the machine's own, or that of one of its components.

        Each write follows a return from `wait_for_work`, which by default waits for a record.
        """
        while True:
            await (wait_for_work() if wait_for_work else self.wait_until(lambda: journal.waiting))
            # What arrives during this write forms the next one, which is the group commit.
            batch, lsn = journal.take_batch()
            await write(batch)
            del batch
            journal.stored = lsn
            self.apply(handle_stored, self.now())
