"""Calls an application's `snapshot` and `restore`, and converts the state to and from bytes."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import trio

from .._core.errors import PayloadError
from .._core.large_values import StepwiseJob, pack_in_steps, unpack_in_steps
from .._runtime.driver import Driver
from ._machines.inbox import GiveState, TakeState
from ._machines.participant import Participant

TIME_SLICE = 0.02
FIRST_PACKING_SLICE = 0.5
"""Most states are packed within this, so no other task can run between `snapshot` and the copy."""

Give: TypeAlias = Callable[[bytes | bytearray | None], None]
"""Takes the packed state, or `None` if the application could not give one."""


class StateHooks:
    """Handles the places in a member's stream at which a state is given or taken.

    A large state is converted a slice of time at once, so that the member's heartbeats go on.
    Until that is done its place stays at the head of the stream, so a cancelled `receive` loses
    nothing.
    """

    def __init__(
        self,
        name: str,
        machine: Participant,
        driver: Driver,
        snapshot: Callable[[], Any] | None,
        restore: Callable[[Any], object] | None,
    ) -> None:
        self._name = name
        self._machine, self._inbox = machine, machine.own.inbox
        self._driver = driver
        self._snapshot, self._restore = snapshot, restore
        self.restorations = 0

    def handle(self, place: GiveState | TakeState) -> None:
        """Deal with a place in the calling task. Raises `trio.WouldBlock` if work remains."""
        if isinstance(place, TakeState):
            self.unpack(place)
            with self._kept_on_failure(place):
                self.restore(place)
        elif give := self.recipient(place.view):
            seconds = TIME_SLICE if place.job else FIRST_PACKING_SLICE
            if not self.pack(place, give, seconds):
                self._inbox.put_back(place)
                raise trio.WouldBlock

    def unpack(self, place: TakeState) -> None:
        """Unpack some more of a state. Raises `trio.WouldBlock` if that has not finished it."""
        with self._kept_on_failure(place), self._unpacking(place) as job:
            is_done, place.job = job.advance(TIME_SLICE), job
            if not is_done:
                raise trio.WouldBlock

    def restore(self, place: TakeState) -> None:
        """Call the application, on any thread. If it raises, the next call has a fresh copy."""
        assert self._restore is not None
        with self._unpacking(place) as job:
            state = job.finish()
        self._restore(state)
        self.restorations += 1

    @contextmanager
    def _unpacking(self, place: TakeState) -> Iterator[StepwiseJob[Any]]:
        job, place.job = place.job, None
        stopwatch = self._driver.system.stopwatch
        try:
            yield job or StepwiseJob(unpack_in_steps(place.data or b""), stopwatch)
        except ValueError:
            raise PayloadError("the group's state is not valid msgpack") from None

    @contextmanager
    def _kept_on_failure(self, place: TakeState) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self._inbox.put_back(place)  # What follows makes no sense without it.
            raise

    def recipient(self, view: int) -> Give | None:
        """Where to give our state, if it is still wanted."""
        machine, tenure = self._machine, self._machine.tenure
        if not (tenure and machine.wants_state(view)):
            return None

        def give(data: bytes | bytearray | None) -> None:
            # In another seat, the same view's id would stand for another place.
            if machine.tenure is tenure:
                machine.give_state(view, data, trio.current_time())
                self._driver.settle()

        return give

    def pack(self, place: GiveState, give: Give, seconds: float = math.inf) -> bool:
        """Take a snapshot, on any thread, and give it once it is packed. Returns whether it is."""
        assert self._snapshot is not None
        try:
            if not place.job:
                place.is_reached = True
                steps = pack_in_steps(self._snapshot())
                place.job = StepwiseJob(steps, self._driver.system.stopwatch)
            if not place.job.advance(seconds):
                return False
        except BaseException as error:
            error.add_note(f"while taking a snapshot for a member that joins {self._name}")
            give(None)
            raise
        give(place.job.finish())
        return True
