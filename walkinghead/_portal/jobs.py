"""The calls that other threads make on a portal's thread."""

import math
import time
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any, Generic, Protocol, TypeVar

import trio

from .._runtime.steps import Step, Steps, Wait, run_steps

T = TypeVar("T")


class JobHost(Protocol):
    """What a job needs of its portal."""

    nursery: trio.Nursery
    parked_jobs: set["StepJob[Any]"]


class Job(Generic[T]):
    """One async call on the portal's thread. `on_done` is called once, and from that thread."""

    _value: T
    _error: BaseException | None = None
    _scope: trio.CancelScope | None = None
    _is_cancelled = False

    def __init__(
        self, work: Callable[[], Awaitable[T]], on_done: Callable[[], object], deadline: float
    ) -> None:
        """The deadline is on the clock of `time.monotonic`."""
        self._work, self._on_done, self._deadline = work, on_done, deadline

    def begin_without_task(self, host: JobHost) -> bool:
        """Return whether it has begun. If not, a task must call `run`."""
        return False

    async def run(self) -> None:
        try:
            with trio.CancelScope() as self._scope:
                if self._is_cancelled:
                    self._scope.cancel()
                elif self._deadline != math.inf:
                    self._scope.deadline = trio.current_time() + self._deadline - time.monotonic()
                self._value = await self._work()
            if self._scope.cancelled_caught:
                self._error = TimeoutError("the timeout has passed")
        except Exception as error:
            self._error = error
        except BaseException:
            self._error = closed_error()
            raise
        finally:
            self._on_done()

    def cancel(self) -> None:
        """Only the portal's thread may call this."""
        self._is_cancelled = True
        if self._scope:
            self._scope.cancel()

    def abandon(self, cause: Exception | None) -> None:
        """Fail a job that will never run, since its portal has stopped."""
        self._error = cause or closed_error()
        self._on_done()

    def result(self) -> T:
        if self._error:
            raise self._error
        return self._value


class StepJob(Job[T]):
    """A call that is written as `Steps`. It gets a task only for a timeout, or for a rare step.

    While it waits with no task it is *parked*: a driver has its callback, and it is in its host's
    `parked_jobs`, by which a portal that stops can abandon it.
    """

    _wait: Wait | None = None
    """What it is parked on."""

    def __init__(
        self, make_steps: Callable[[], Steps[T]], on_done: Callable[[], object], deadline: float
    ) -> None:
        super().__init__(self._run_from_start, on_done, deadline)
        self._make_steps = make_steps

    async def _run_from_start(self) -> T:
        # A later call may have begun meanwhile, and one that was cancelled must not follow it.
        await trio.lowlevel.checkpoint_if_cancelled()
        return await run_steps(self._make_steps())

    def begin_without_task(self, host: JobHost) -> bool:
        if self._deadline != math.inf:
            return False
        self._host = host
        self._advance()
        if self._wait:
            self._wait.driver.scheduler.before_wait()
        return True

    def cancel(self) -> None:
        if self._wait:
            self.abandon(None)
        else:
            super().cancel()

    def abandon(self, cause: Exception | None) -> None:
        try:
            if wait := self._unpark():
                wait.driver.waiters.discard(wait.subject, wait.condition, self._resume)
                self._steps.close()
        finally:
            super().abandon(cause)

    def _resume(self) -> None:
        if wait := self._unpark():  # It may have been cancelled since it was woken.
            self._advance(wait)

    def _unpark(self) -> Wait | None:
        wait, self._wait = self._wait, None
        if wait:
            self._host.parked_jobs.remove(self)
        return wait

    def _advance(self, step: Step | None = None) -> None:
        """Run until the call must wait, or has ended."""
        try:
            if step is None:
                self._steps = self._make_steps()
            while step is None or (type(step) is Wait and step.condition()):
                step = next(self._steps)
        except StopIteration as stop:
            self._value = stop.value
        except Exception as error:
            self._error = error
        else:
            if type(step) is Wait:
                self._wait = step
                self._host.parked_jobs.add(self)
                step.driver.waiters.add_callback(step.subject, step.condition, self._resume)
            else:
                self._work = partial(run_steps, self._steps, step)
                self._host.nursery.start_soon(self.run)
            return
        self._on_done()


def as_async(function: Callable[[], T]) -> Callable[[], Awaitable[T]]:
    async def work() -> T:  # noqa: ASYNC124 - a job is async
        return function()

    return work


def closed_error() -> trio.ClosedResourceError:
    return trio.ClosedResourceError("this has been closed, or its block has ended")
