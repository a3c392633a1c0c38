"""Calls an application's `snapshot` and `restore`, and converts the state to and from bytes."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import trio

from .._core.errors import PayloadError
from .._core.large_values import StepwiseJob, pack_in_steps, unpack_in_steps
from .._node.component import Component
from ._machines.inbox import RestorePoint, SnapshotPoint
from ._machines.member import GroupMember

TIME_SLICE = 0.02
"""How long a state is packed or unpacked before other tasks have a turn."""
FIRST_PACKING_SLICE = 0.5
"""Most states are packed within this, so no other task can run between `snapshot` and the copy."""

ProvideSnapshot: TypeAlias = Callable[[bytes | bytearray | None], None]
"""Takes the packed state, or `None` if the application could not give one."""


class StateHooks:
    """Handles the points in a member's stream at which a state is given or taken.

    A large state is converted a slice of time at once, so that the member's heartbeats go on.
    Until that is done its point stays at the head of the stream, so a cancelled `receive` loses
    nothing.
    """

    def __init__(
        self,
        name: str,
        component: Component[GroupMember],
        stopwatch: Callable[[], float],
        snapshot: Callable[[], Any] | None,
        restore: Callable[[Any], object] | None,
    ) -> None:
        self._name = name
        self._component, self._machine = component, component.machine
        self._inbox = self._machine.inbox
        self._stopwatch = stopwatch
        self._snapshot, self._restore = snapshot, restore
        self._after_restore: list[Callable[[], object]] = []

    def handle(self, point: SnapshotPoint | RestorePoint) -> None:
        """Deal with a point in the calling task. Raises `trio.WouldBlock` if work remains."""
        if isinstance(point, RestorePoint):
            self.unpack(point)
            with self._kept_on_failure(point):
                self.restore(point)
        elif provide := self.recipient(point):
            seconds = TIME_SLICE if point.job else FIRST_PACKING_SLICE
            if not self.pack(point, provide, seconds):
                self._inbox.put_back(point)
                raise trio.WouldBlock

    def unpack(self, point: RestorePoint) -> None:
        """Unpack some more of a state. Raises `trio.WouldBlock` if that has not finished it."""
        with self._kept_on_failure(point), self._unpacking(point) as job:
            is_done, point.job = job.advance(TIME_SLICE), job
            if not is_done:
                raise trio.WouldBlock

    def restore(self, point: RestorePoint) -> None:
        """Give the application the state, on any thread. A retry gets a fresh copy."""
        assert self._restore is not None
        with self._unpacking(point) as job:
            state = job.finish()
        self._restore(state)
        for action in self._after_restore:
            action()

    @contextmanager
    def _unpacking(self, point: RestorePoint) -> Iterator[StepwiseJob[Any]]:
        """Take the point's job, or start one. A job that has failed is thus never resumed."""
        job, point.job = point.job, None
        try:
            yield job or StepwiseJob(unpack_in_steps(point.data or b""), self._stopwatch)
        except ValueError:
            raise PayloadError("the group's state is not valid msgpack") from None

    @contextmanager
    def _kept_on_failure(self, point: RestorePoint) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            point.has_failed |= not isinstance(error, trio.WouldBlock)
            self._inbox.put_back(point)  # What follows makes no sense without it.
            raise

    def after_each_restore(self, action: Callable[[], object]) -> None:
        """Call `action` whenever the application's `restore` has returned."""
        self._after_restore.append(action)

    def recipient(self, point: SnapshotPoint) -> ProvideSnapshot | None:
        """Return the function that takes our packed state, or `None` if nobody wants it now."""
        if not self._machine.wants_snapshot(point):
            return None
        return lambda data: self._component._apply(self._machine.provide_snapshot, point, data)

    def pack(
        self, point: SnapshotPoint, provide: ProvideSnapshot, seconds: float = math.inf
    ) -> bool:
        """Take a snapshot, on any thread, and give it once it is packed. Returns whether it is."""
        assert self._snapshot is not None
        try:
            if not point.job:
                point.is_reached = True
                steps = pack_in_steps(self._snapshot())
                point.job = StepwiseJob(steps, self._stopwatch)
            if not point.job.advance(seconds):
                return False
        except BaseException as error:
            error.add_note(f"while taking a snapshot for a member that joins {self._name}")
            provide(None)
            raise
        provide(point.job.finish())
        return True
