"""When a driver acts on time and writes to its sockets. Doing both is a *round*.

An input only wakes the pump, so all that tasks and links bring in one turn of the event loop shares
a round. While inputs come one at a time there is nothing to share, and each does its own round.

A timer costs several times what a wake-up does, so only a deadline that lies ahead gets one.
"""

import math
from time import perf_counter
from typing import NoReturn, Protocol

import trio

from .pace import Pace

LONGEST_GATHERING = 0.002


class Pumped(Protocol):
    @property
    def deadline(self) -> float: ...

    def do_round(self, now: float) -> bool:
        """Returns whether there was anything to do."""

    def settle_alone(self) -> None: ...


class Pump:
    def __init__(self, driver: Pumped, nursery: trio.Nursery) -> None:
        self.drivers = [driver]
        self.pace = Pace()
        self._is_awake = True
        self._hurries = 0
        self._is_crowded = self._has_stopped = False
        self._lot = trio.lowlevel.ParkingLot()
        self._timer = trio.CancelScope()
        self._armed_for = math.inf
        nursery.start_soon(self._run)
        nursery.start_soon(self._keep_time)

    def wake(self) -> None:
        if not self._is_awake:
            self._is_awake = True
            self._lot.unpark()

    def hurry(self) -> None:
        """For a task that has given its input, and is about to wait."""
        if self._hurries or self._is_crowded or self.pace.hot_loops or self._has_stopped:
            self._hurries += 1
        else:
            self._hurries += self._do_round(trio.current_time())
        self.pace.restart()

    def _do_round(self, now: float) -> bool:
        was_useful = False
        for driver in self.drivers:
            was_useful |= driver.do_round(now)
        return was_useful

    async def _run(self) -> NoReturn:
        while True:
            if self.pace.hot_loops:
                await self._gather()
            self._is_crowded, self._hurries = self._hurries > 1, 0
            now = trio.current_time()
            if (deadline := self._deadline()) <= now:
                self._do_round(now)
                deadline = self._deadline()
            if deadline <= now:
                await trio.lowlevel.checkpoint()
                continue
            # A deadline that has moved away is left armed: waking early is harmless, and cheaper.
            if deadline < self._armed_for:
                self._timer.deadline = self._armed_for = deadline
            self._is_awake = False
            await self._lot.park()

    def _deadline(self) -> float:
        return min([driver.deadline for driver in self.drivers])

    async def _gather(self) -> None:
        """Lets a burst fill a batch. It ends as soon as no task is in one."""
        end = perf_counter() + LONGEST_GATHERING
        while self.pace.hot_loops and perf_counter() < end:  # noqa: ASYNC110 - they run meanwhile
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
