"""A thread that runs trio, and takes work from any other.

Work starts in the order of posting, and all that is posted meanwhile shares one wake-up.
"""

import atexit
import logging
import math
import os
import threading
import time
import weakref
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any, Generic, TypeVar

import trio

T = TypeVar("T")

LAST_PATIENCE, EXIT_PATIENCE = 1.0, 10.0

logger = logging.getLogger("walkinghead")
_portals = weakref.WeakSet["Portal"]()


class Job(Generic[T]):
    """One async call on the portal's thread. `on_done` is called once, and from that thread."""

    def __init__(
        self, work: Callable[[], Awaitable[T]], on_done: Callable[[], object], deadline: float
    ) -> None:
        """The deadline is on the clock of `time.monotonic`."""
        self._work, self._on_done, self._deadline = work, on_done, deadline
        self.scope = trio.CancelScope()
        self._value: T
        self._error: BaseException | None = None

    async def run(self) -> None:
        try:
            with self.scope:
                if self._deadline != math.inf:
                    self.scope.deadline = trio.current_time() + self._deadline - time.monotonic()
                self._value = await self._work()
            if self.scope.cancelled_caught:
                self._error = TimeoutError("the timeout has passed")
        except Exception as error:
            self._error = error
        except BaseException:
            self._error = closed_error()
            raise
        finally:
            self._on_done()

    def abandon(self) -> None:
        self._error = closed_error()
        self._on_done()

    def result(self) -> T:
        if self._error:
            raise self._error
        return self._value


def as_work(function: Callable[[], T]) -> Callable[[], Awaitable[T]]:
    async def work() -> T:  # noqa: ASYNC124 - a job is async
        return function()

    return work


def closed_error() -> trio.ClosedResourceError:
    return trio.ClosedResourceError("this has been closed, or its block has ended")


class Portal:
    def __init__(self) -> None:
        # Both are re-entrant, since a signal handler may call in while its thread holds one.
        self.packing = threading.RLock()
        """Held to pack and stage a message: packers keep state. Nobody waits while holding it."""
        self._posting = threading.RLock()
        self._posted: list[Job[Any] | Callable[[], object]] = []
        self._token: trio.lowlevel.TrioToken | None = None
        self.nursery: trio.Nursery
        self.stays: dict[Callable[[], Awaitable[None]], None] = {}
        """For each block that is open, a way to end it."""
        self._stopping = trio.Event()
        self._on_stopped: Callable[[], object] = lambda: None
        self.is_forked = self.is_at_exit = self.is_closed = self._has_stopped = False
        self._thread = threading.Thread(target=self._run, name="walkinghead", daemon=True)
        _portals.add(self)
        self._thread.start()

    @property
    def is_current(self) -> bool:
        return threading.current_thread() is self._thread

    def check_process(self) -> None:
        if self.is_forked:
            raise RuntimeError(
                "this was opened before a fork, and works only in the parent: "
                "open another in the child"
            )

    def post(self, work: Job[Any] | Callable[[], object]) -> None:
        """Raises `ClosedResourceError`. A plain function must not raise."""
        self.check_process()
        if isinstance(work, Job) and self.is_current:
            raise RuntimeError("this call waits, so on_hop and a condition cannot make it")
        with self._posting:
            if self.is_closed:
                raise closed_error()
            # The wake-up comes first, so that Ctrl-C in between cannot strand the work.
            if self._token and not self._posted:
                self._token.run_sync_soon(self._start_posted)
            self._posted.append(work)

    def cancel(self, job: Job[Any]) -> None:
        with suppress(trio.ClosedResourceError):
            self.post(job.scope.cancel)

    def call(self, work: Callable[[], Awaitable[T]], deadline: float = math.inf) -> T:
        """Block this thread for a job. The deadline is kept on the other, so no result is lost."""
        (done := threading.Lock()).acquire()
        job = Job(work, done.release, deadline)
        try:
            self.post(job)
            done.acquire()
        except KeyboardInterrupt:
            self.cancel(job)
            raise
        return job.result()

    def look(self, function: Callable[[], T]) -> T:
        """Call a function between two steps of the machines, which is a short wait."""
        if not self.is_current:
            try:
                return self.call(as_work(function))
            except trio.ClosedResourceError:
                if not self.is_closed:
                    raise
            self.join()
        return function()

    def stop(self, on_stopped: Callable[[], object] = lambda: None) -> None:
        """`on_stopped` is the thread's last act."""
        with self._posting:
            self._on_stopped = on_stopped
            if self._has_stopped:
                on_stopped()
            elif not self.is_closed:
                self.post(self._stopping.set)

    def join(self) -> None:
        self._thread.join()

    def _run(self) -> None:
        try:
            trio.run(self._serve)
        except Exception:
            logger.exception("the thread that runs trio has failed")
        with self._posting:
            self.is_closed = self._has_stopped = True
            for work in self._posted:
                if isinstance(work, Job):
                    work.abandon()
            self._on_stopped()

    async def _serve(self) -> None:
        async with trio.open_nursery() as self.nursery:
            try:
                with self._posting:
                    self._token = trio.lowlevel.current_trio_token()
                self._start_posted()
                await self._stopping.wait()
                # Other threads may still be inside blocks, and must hear what those have lost.
                with trio.move_on_after(EXIT_PATIENCE if self.is_at_exit else LAST_PATIENCE):
                    for end in reversed(list(self.stays)):
                        await end()
            finally:
                with self._posting:
                    self.is_closed = True
                self._start_posted()
            self.nursery.cancel_scope.cancel()

    def _start_posted(self) -> None:
        with self._posting:
            posted, self._posted = self._posted, []
        for work in posted:
            if isinstance(work, Job):
                self.nursery.start_soon(work.run)
            else:
                work()


def _note_fork() -> None:
    for portal in _portals:
        portal.is_forked = True
        portal.packing = threading.RLock()  # Another thread may have held it.


@atexit.register
def _leave_open_blocks() -> None:
    """After this their threads are frozen, so what they hold would be lost without a word."""
    for portal in [each for each in _portals if not (each.is_forked or each.is_closed)]:
        portal.is_at_exit = True
        portal.stop()
        portal.join()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
