"""A thread that runs trio, and takes work from any other.

A job starts after the plain functions that were posted before it. All that is posted before the
thread wakes shares one wakeup.

Making a task and switching to it cost more than most jobs do. So the tasks that run jobs follow
the Leader/Followers pattern: one waits for the wakeup, hands that duty to a spare one, and runs the
job itself.
"""

import logging
import math
import os
import sys
import threading
from _thread import allocate_lock, get_ident
from collections.abc import Awaitable, Callable
from contextlib import AbstractContextManager, closing, suppress
from typing import Any, Protocol, TypeVar

import trio

from .._runtime.forks import fork_lock, refuse_inherited
from .._runtime.threads import start_thread
from .._runtime.trio_forks import finish_inherited_run, release_run_in_children
from .greenlets import refuse_green_threads
from .jobs import Job, StepJob, as_async, closed_error
from .wakeup import WakeupSocket

T = TypeVar("T")

CLOSE_TIMEOUT = 1.0
"""How long a portal that stops waits for the blocks that other threads still have open."""
MAX_SPARE_TASKS = 16

logger = logging.getLogger("walkinghead")
_portals: dict["Portal", None] = {}
"""Those whose thread runs, oldest first."""
_inherited: list["Portal"] = []
"""A child keeps its parent's portals, since collecting their tasks would run their cleanup."""


def open_portals() -> list["Portal"]:
    """The portals of this process that still take work, oldest first."""
    return [portal for portal in _portals.copy() if not portal.is_closed]


class Block(Protocol):
    """What a portal needs of each block that is open on it."""

    async def flush(self, reason: str) -> None: ...

    async def close(self) -> None: ...


class Portal:
    """One thread that runs trio, for a node, a client or a server and the components on it.

    Each job that `post` accepts is either run or abandoned, so no caller waits for ever.
    """

    def __init__(self) -> None:
        # Both are re-entrant, since a signal handler may call in while its thread holds one.
        self.send_lock: AbstractContextManager[object] = threading.RLock()
        """Held to pack and offer a message, as packers keep state. Its holder never waits."""
        self._post_lock = threading.RLock()
        self._posted: list[Job[Any] | Callable[[], object]] = []
        self._token: trio.lowlevel.TrioToken | None = None
        """It is `None` until trio runs. Work that is posted before then needs no wakeup."""
        self._wakeup: WakeupSocket
        self._spare_tasks = trio.lowlevel.ParkingLot()
        self.nursery: trio.Nursery
        self.parked_jobs: set[StepJob[Any]] = set()
        self.blocks: dict[Block, None] = {}
        """The blocks that are open, oldest first."""
        self.is_client = False
        """No other portal depends on a client, so clients close first at exit."""
        self.close_reason = ""
        """Why it stops, if nobody is there to catch its blocks' errors. They are then logged."""
        self._explain: Callable[[], str] = str
        self._stopping = trio.Event()
        self._close_timeout = CLOSE_TIMEOUT
        self._on_stopped: list[Callable[[], object]] = []
        self._failure: Exception | None = None
        """Why trio could not start."""
        self.is_forked = False
        """Whether this is a child process's copy, which has no thread."""
        self.is_closed = False
        """Whether `post` refuses work. The thread ends soon after, and sets `_has_stopped`."""
        self._has_stopped = False
        # These come from `_thread` at import, so they work even if gevent patches it later.
        self._thread_id: int | None = None
        self._running = allocate_lock()
        self._running.acquire()
        with fork_lock:
            _portals[self] = None
        try:
            self._thread = start_thread(self._run, "walkinghead")
        except RuntimeError:
            del _portals[self]
            raise

    @property
    def is_current(self) -> bool:
        """Whether the caller is on the portal's own thread."""
        return get_ident() == self._thread_id

    def check_process(self) -> None:
        """Raise `RuntimeError` in a forked child."""
        if self.is_forked:
            refuse_inherited()

    def explain_closing(self, explain: Callable[[], str]) -> None:
        """Once the thread has stopped, make calls raise this explanation, if it gives one."""
        self._explain = explain
        self.send_lock = _ExplainingLock(self.send_lock, explain)

    def post(self, work: Job[Any] | Callable[[], object]) -> None:
        """Have the thread start a job, or call a plain function, which must not raise.

        Raises `ClosedResourceError` if the portal has stopped.
        """
        self.check_process()
        if isinstance(work, Job) and self.is_current:
            raise RuntimeError("this call waits, so on_hop and a condition cannot make it")
        with self._post_lock:
            if self.is_closed:
                explanation = self._explain()
                raise self._failure or (
                    trio.ClosedResourceError(explanation) if explanation else closed_error()
                )
            # The wakeup comes first, so that Ctrl-C in between cannot strand the work.
            if self._token and not self._posted:
                self._wakeup.wake()
            self._posted.append(work)

    def cancel(self, job: Job[Any]) -> None:
        if not (self.is_forked or self.is_closed):
            with suppress(trio.ClosedResourceError):
                self.post(job.cancel)

    def call(self, work: Callable[[], Awaitable[T]], deadline: float = math.inf) -> T:
        """Run a job, and block this thread until it is done.

        The portal's thread enforces the deadline, so a job that times out has been cancelled, and
        no result is lost.
        """
        result: T = self.run_job(Job, work, deadline)
        return result

    def run_job(self, kind: type[Job[Any]], work: Callable[[], Any], deadline: float) -> Any:
        """Do as `call` does, for either kind of job."""
        refuse_green_threads()  # The process may have been patched since this portal started.
        (done := allocate_lock()).acquire()
        job = kind(work, done.release, deadline)
        try:
            self.post(job)
            done.acquire()
        except KeyboardInterrupt:
            self.cancel(job)
            raise
        return job.result()

    def run_sync(self, function: Callable[[], T]) -> T:
        """Call a function on the portal's thread, where no machine is in the middle of an input.

        Once that thread has ended nothing changes any more, so the caller's own thread will do.
        """
        if not self.is_current:
            try:
                return self.call(as_async(function))
            except trio.ClosedResourceError:
                if not self.is_closed:
                    raise
            self.join()
        return function()

    async def flush(self, reason: str) -> None:
        """Wait until all that the open blocks have sent is confirmed, and log what is not."""
        async with trio.open_nursery() as nursery:
            for block in self.blocks:
                nursery.start_soon(block.flush, reason)

    def stop(
        self, on_stopped: Callable[[], object] = lambda: None, timeout: float = CLOSE_TIMEOUT
    ) -> None:
        """Leave the open blocks within `timeout`. `on_stopped` is the thread's last act."""
        with self._post_lock:
            if self._has_stopped:
                on_stopped()
                return
            self._on_stopped.append(on_stopped)
            self._close_timeout = timeout
            if not self.is_closed:
                self.post(self._stopping.set)

    def join(self, timeout: float = -1) -> bool:
        """Wait for the thread to end, and return whether it has."""
        if sys.is_finalizing():  # Daemon threads run no more.
            return self._has_stopped
        if not self._has_stopped:
            if not self._running.acquire(timeout=timeout):
                return False
            self._running.release()
        self._thread.join(CLOSE_TIMEOUT)  # This is bounded, in case gevent has patched it since.
        return True

    def _run(self) -> None:
        self._thread_id = get_ident()
        try:
            trio.run(self._serve)
        except Exception as error:
            if self._token:
                logger.exception("the thread that runs trio has failed")
            else:
                self._failure = error
        with self._post_lock:
            self.is_closed = self._has_stopped = True
            self._thread_id = None  # A later thread may get the same number.
            for work in self._posted:
                if isinstance(work, Job):
                    work.abandon(self._failure)
            for on_stopped in self._on_stopped:
                on_stopped()
        self._running.release()
        _portals.pop(self, None)

    async def _serve(self) -> None:
        self._released_in_children = release_run_in_children()
        with closing(WakeupSocket()) as self._wakeup:
            async with trio.open_nursery() as self.nursery:
                try:
                    with self._post_lock:
                        self._token = trio.lowlevel.current_trio_token()
                    self._start_jobs(self._take_posted())
                    self.nursery.start_soon(self._run_jobs)
                    await self._stopping.wait()
                    # Other threads may still be inside blocks, and must learn what those have lost.
                    with trio.move_on_after(self._close_timeout):
                        for block in reversed(list(self.blocks)):
                            await block.close()
                finally:
                    with self._post_lock:
                        self.is_closed = True
                    self._start_jobs(self._take_posted())
                    while self.parked_jobs:
                        next(iter(self.parked_jobs)).abandon(None)
                self.nursery.cancel_scope.cancel()

    async def _run_jobs(self) -> None:
        """Invariant: exactly one of these tasks waits for the wakeup, or is about to."""
        while True:
            await self._wakeup.wait()
            if jobs := self._take_posted():
                self._start_jobs(jobs[1:])
                if not self._spare_tasks.unpark():
                    self.nursery.start_soon(self._run_jobs)
                await jobs[0].run()
                del jobs  # A spare task must not keep a result alive.
                if len(self._spare_tasks) >= MAX_SPARE_TASKS:
                    return
                await self._spare_tasks.park()

    def _take_posted(self) -> list[Job[Any]]:
        """Do the posted work that needs no task, and return the rest."""
        with self._post_lock:
            posted, self._posted = self._posted, []
        jobs = []
        for work in posted:
            if not isinstance(work, Job):
                work()
            elif not work.begin_without_task(self):
                jobs.append(work)
        return jobs

    def _start_jobs(self, jobs: list[Job[Any]]) -> None:
        for job in jobs:
            self.nursery.start_soon(job.run)


class _ExplainingLock:
    """Takes the place of a stopped portal's `send_lock`, with which every send begins.

    So a send can say why the portal has stopped, and needs no check of its own while it runs.
    """

    def __init__(self, lock: AbstractContextManager[object], explain: Callable[[], str]) -> None:
        self._lock, self._explain = lock, explain

    def __enter__(self) -> None:
        if explanation := self._explain():
            raise trio.ClosedResourceError(explanation)
        self._lock.__enter__()

    def __exit__(self, *_: object) -> None:
        self._lock.__exit__(None, None, None)


def _note_fork() -> None:
    """In a new child, mark the parent's portals as unusable: their threads were not copied."""
    for portal in _portals:
        portal.is_forked = True
        portal.send_lock = threading.RLock()  # Another thread may have held it.
        finish_inherited_run(portal._token)
    _inherited.extend(_portals)
    _portals.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
