"""Decides when a driver *flushes*: when it acts on its deadline and writes to its sockets.

A task switch costs more than most inputs do, and a write more than a task switch. So an input that
comes *alone* is flushed by the task that gave it, just before that task waits. Inputs that come
close together are left to the scheduler's own task, and so share one flush. Nothing waits on a
timer to fill a batch.

A task that sends one message between its waits, as in request and reply, has that message flushed
at once: whatever it does before its next wait would only delay the answer.

A flush runs the machine's timers, so it happens only in such a send, or where the task would yield
anyway. What a component has checked therefore stays true until its next send or `await`.
"""

import math
import os
import sys
import weakref
from _thread import get_ident
from collections.abc import Callable
from typing import NoReturn, Protocol

import trio

from .abandoned import ADVICE, was_abandoned
from .forks import refuse_inherited
from .trio_forks import separate_current_run
from .yield_budget import YieldBudget

BUSY_INTERVAL = 0.0001
"""An input that comes this soon after a write was waiting already, and others may be too."""
MAX_BATCHING_DELAY = 0.002
"""How long a flush waits for a task that is in the middle of a burst of sends."""
WAITS_AFTER_WRONG_GUESS = 64
"""If more input follows a send that was flushed at once, that was a wrong guess. One in so many
waits is forgiven, since a timer's work can cause it. Any more stop the guessing for that long."""

_schedulers = weakref.WeakSet["FlushScheduler"]()


class Flushable(Protocol):
    """What the scheduler needs of a driver."""

    def drain(self) -> None:
        """Carry out the outbox, short of writing."""

    def flush(self, now: float) -> float:
        """Drain, write, and act on the deadline. Return when the next flush is due."""


class FlushScheduler:
    """Flushes its drivers, only in the `trio.run` and the process in which it was made.

    Invariant: after every input, either a flush has followed or `is_awake` says that one will.
    """

    def __init__(
        self, driver: Flushable, nursery: trio.Nursery, stopwatch: Callable[[], float]
    ) -> None:
        self.drivers = [driver]
        self.budget, self._stopwatch = YieldBudget(stopwatch, self.check_caller), stopwatch
        self.now = trio.lowlevel.current_clock().current_time
        """`trio.current_time`, in one call and not three."""
        self.wrote_at = -math.inf
        self.is_awake = True
        self._expects_wait = False
        """The last task that gave an input went on to wait, and so flushed for itself."""
        self.expects_lone_send = False
        """The next send is probably the last input before its task waits."""
        self._has_flushed_send = False
        self._waits_until_lone_send = 0
        self._is_busy = False
        """Inputs have come close together, so none is alone until the task has flushed."""
        self._is_flushing = self._must_flush_again = self.has_stopped = False
        self._bug: Exception | None = None
        self._lot = trio.lowlevel.ParkingLot()
        self._timer = trio.CancelScope()
        self._armed_for = math.inf
        self._token = trio.lowlevel.current_trio_token()
        self._thread: int | None = get_ident()
        """The thread of its run, or `None` once it has stopped: a later run may use that thread."""
        self._nursery = nursery
        self._is_inherited = False
        _schedulers.add(self)
        nursery.start_soon(self._run)
        nursery.start_soon(self._keep_time)

    def after_call(self) -> None:
        """The application has given an input while no flush was due.

        If its task flushed for itself last time, it will probably do so again. A task that has been
        woken cannot be put back, so ours is then left to a timer that is already due, which can.
        """
        if self._expects_wait and get_ident() == self._thread and not self._is_flushing:
            self.is_awake, self._timer.deadline = True, -math.inf
            for driver in self.drivers:
                driver.drain()
        else:
            self.defer()

    def after_lone_send(self) -> None:
        """The application has sent a message while `expects_lone_send`."""
        self.expects_lone_send = False
        may_flush = get_ident() == self._thread and not self._is_flushing
        self._has_flushed_send = may_flush and self._flush_if_alone(self.now())
        if not (self._has_flushed_send or self.is_awake):
            self.after_call()

    def after_read(self, now: float) -> None:
        """A link has given all its input, and its reader is about to wait."""
        if not self._flush_if_alone(now):
            self.defer()
        self.budget.restart()

    def before_wait(self) -> bool:
        """A task is about to wait, perhaps for the answer to an input that has not left yet.

        Return whether there has been a flush, which may have made the wait needless.
        """
        if has_flushed := self.is_awake:
            if self._has_flushed_send:
                self._waits_until_lone_send += WAITS_AFTER_WRONG_GUESS
            has_flushed = self._expects_wait = self._flush_if_alone(self.now())
            if not has_flushed:
                self._wake()
        self._has_flushed_send = False
        if self._waits_until_lone_send > -WAITS_AFTER_WRONG_GUESS:
            self._waits_until_lone_send -= 1
        self.expects_lone_send = self._expects_wait and self._waits_until_lone_send <= 0
        return has_flushed

    def defer(self) -> None:
        """Drain now. The scheduler's task will flush, unless some task does so before it waits."""
        if self._is_inherited and sys.exception():
            return  # The child is unwinding, and its own exception must come out.
        self.check_caller()
        for driver in self.drivers:
            driver.drain()
        self._wake()

    def _wake(self) -> None:
        if self._is_flushing:
            self._must_flush_again = True
        elif self._lot and not self.has_stopped:
            self.is_awake = True
            self._lot.unpark()

    def _flush_if_alone(self, now: float) -> bool:
        if now < self.wrote_at + BUSY_INTERVAL:
            self._is_busy = True
        if self._is_busy or self.budget.hot_loops or self.has_stopped:
            return False
        try:
            if self._flush(now):
                self._wake()
            elif self.is_awake and self._lot:  # The flush that was left to the timer is done.
                self.is_awake, self._timer.deadline = False, self._armed_for
        except Exception as bug:
            self.stop_for(bug)
        return True

    def _flush(self, now: float) -> bool:
        """Return whether another flush is due at once."""
        self._is_flushing, self._must_flush_again, deadline = True, False, math.inf
        try:
            for driver in self.drivers:
                if (own := driver.flush(now)) < deadline:
                    deadline = own
        finally:
            self._is_flushing = False
        if deadline <= now or self._must_flush_again:
            return True
        # A deadline that has moved away is left armed: waking early is harmless, and cheaper.
        if deadline < self._armed_for:
            self._timer.deadline = self._armed_for = deadline
        return False

    def stop_for(self, bug: Exception) -> None:
        """Stop the component for a machine's bug, which an application's task must not catch."""
        self._wake()
        self._bug, self.has_stopped = self._bug or bug, True

    def check_caller(self) -> None:
        """Raise `RuntimeError` in the wrong run, thread or process. Each message can afford it."""
        if get_ident() == self._thread:
            return
        if self._is_inherited:
            refuse_inherited()
        if _current_token() is self._token:
            return
        if was_abandoned(self._nursery):
            raise RuntimeError(f"the trio.run that opened this has ended: {ADVICE}")
        if not self.has_stopped:  # A component that has closed says so itself.
            raise RuntimeError(
                "this works only inside the trio.run that opened it, and on that thread: open "
                "another, call it through trio.from_thread, or use walkinghead.blocking"
            )

    async def _run(self) -> NoReturn:
        while True:
            if self.budget.hot_loops:
                await self._let_burst_end()
            if self._is_inherited:
                await trio.sleep_forever()
            if self._bug:
                raise self._bug
            self._is_busy = False
            if self._flush(self.now()):
                await trio.lowlevel.checkpoint()
            else:
                self.is_awake = False
                await self._lot.park()

    async def _let_burst_end(self) -> None:
        end = self._stopwatch() + MAX_BATCHING_DELAY
        while self.budget.hot_loops and self._stopwatch() < end:  # noqa: ASYNC110 - they run meanwhile
            await trio.lowlevel.checkpoint()

    async def _keep_time(self) -> NoReturn:
        """A timer costs several times what a wake-up does, so only a deadline ahead gets one."""
        try:
            while True:
                is_left_to_timer = self.is_awake and bool(self._lot)
                deadline = -math.inf if is_left_to_timer else self._armed_for
                with trio.CancelScope(deadline=deadline) as self._timer:
                    await trio.sleep_forever()
                self._armed_for, self._expects_wait = math.inf, False
                self._wake()
        finally:
            self.has_stopped, self.is_awake, self._thread = True, False, None
            # The flush that was due will never come, and a task may be waiting for what it wakes.
            for driver in () if self._is_inherited or self._bug else self.drivers:
                driver.drain()


def _current_token() -> trio.lowlevel.TrioToken | None:
    try:
        return trio.lowlevel.current_trio_token()
    except RuntimeError:
        return None


def _stop_inherited_schedulers() -> None:
    """A machine that ran on in a child would redial, and take over its parent's sessions."""
    for each in _schedulers:
        each._is_inherited = each.has_stopped = True
        each.is_awake, each._thread = False, None
    token = _current_token()
    if trio.lowlevel.in_trio_task() and any(each._token is token for each in _schedulers):
        separate_current_run()
    _schedulers.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_stop_inherited_schedulers)
