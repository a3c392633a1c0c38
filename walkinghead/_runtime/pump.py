"""When a driver acts on time and writes to its sockets. Doing both is a *round*.

While inputs come one at a time, each does its own round, which spares a task switch. When they come
in a crowd they only wake the pump's task, so all of one turn of the event loop share a round.

A timer costs several times what a wake-up does, so only a deadline that lies ahead gets one.
"""

import math
from collections.abc import Callable
from typing import NoReturn, Protocol

import trio

from .pace import Pace

CROWDED = 0.0001
"""An input that comes this soon after a write was waiting already, and others may be too."""
LONGEST_GATHERING = 0.002


class Pumped(Protocol):
    def do_round(self, now: float) -> float:
        """Returns when the next is due."""

    def settle_alone(self) -> None: ...


class Pump:
    def __init__(
        self, driver: Pumped, nursery: trio.Nursery, stopwatch: Callable[[], float]
    ) -> None:
        self.drivers = [driver]
        self.pace, self._stopwatch = Pace(stopwatch), stopwatch
        self.clock = trio.lowlevel.current_clock().current_time
        """`trio.current_time`, in one call and not three."""
        self.wrote_at = -math.inf
        self.is_awake = True
        self._is_crowded = self._was_woken = self._is_in_round = self._has_stopped = False
        self._bug: Exception | None = None
        self._lot = trio.lowlevel.ParkingLot()
        self._timer = trio.CancelScope()
        self._armed_for = math.inf
        nursery.start_soon(self._run)
        nursery.start_soon(self._keep_time)

    def wake(self) -> None:
        if self._is_in_round:
            self._was_woken = True
        elif not self.is_awake:
            self.is_awake = True
            self._lot.unpark()

    def is_clear(self, now: float) -> bool:
        """Whether an input at `now` is alone, and so may do its own round."""
        if now < self.wrote_at + CROWDED:
            self._is_crowded = True
        return not (self._is_crowded or self.pace.hot_loops or self._has_stopped)

    def hurry(self, now: float | None = None) -> None:
        """For a task that has given its input at `now`, and is about to wait."""
        if now is None:
            now = self.clock()
        if self.is_clear(now):
            self.do_own_round(now)
        else:
            self.wake()

    def do_own_round(self, now: float) -> None:
        """In the caller's task, which has found that the way `is_clear`."""
        try:
            if self._do_round(now):
                self.wake()
        except Exception as bug:
            self.stop_for(bug)

    def stop_for(self, bug: Exception) -> None:
        """A machine's bug under an application's call must stop the component, uncaught."""
        self._bug, self._has_stopped = self._bug or bug, True
        self.wake()

    def _do_round(self, now: float) -> bool:
        """Returns whether another is due at once."""
        self._is_in_round, self._was_woken, deadline = True, False, math.inf
        try:
            for driver in self.drivers:
                if (own := driver.do_round(now)) < deadline:
                    deadline = own
        finally:
            self._is_in_round = False
        if deadline <= now or self._was_woken:
            return True
        # A deadline that has moved away is left armed: waking early is harmless, and cheaper.
        if deadline < self._armed_for:
            self._timer.deadline = self._armed_for = deadline
        return False

    async def _run(self) -> NoReturn:
        while True:
            if self.pace.hot_loops:
                await self._gather()
            if self._bug:
                raise self._bug
            self._is_crowded = False
            if self._do_round(self.clock()):
                await trio.lowlevel.checkpoint()
            else:
                self.is_awake = False
                await self._lot.park()

    async def _gather(self) -> None:
        """Lets a burst fill a batch. It ends as soon as no task is in one."""
        end = self._stopwatch() + LONGEST_GATHERING
        while self.pace.hot_loops and self._stopwatch() < end:  # noqa: ASYNC110 - they run meanwhile
            await trio.lowlevel.checkpoint()

    async def _keep_time(self) -> NoReturn:
        try:
            while True:
                with trio.CancelScope(deadline=self._armed_for) as self._timer:
                    await trio.sleep_forever()
                self._armed_for = math.inf
                self.wake()
        finally:
            self._has_stopped = True
