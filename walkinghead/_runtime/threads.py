"""Blocking work, on threads that are kept for it.

trio's own pool would spread the work over many threads, and the C allocator keeps freed memory
for each thread: 19 MiB apiece after a hash. `concurrent.futures` refuses work once the main thread
has ended.
"""

import os
import sys
import threading
from _queue import SimpleQueue  # gevent replaces the one in `queue` by one for greenlets.
from _thread import allocate_lock
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Generic, Self, TypeVar

import trio

from .forks import refuse_inherited

T = TypeVar("T")


def start_thread(target: Callable[[], object], name: str) -> threading.Thread:
    """Start a daemon thread. Raises `RuntimeError`, with what to do, if Python is shutting down."""
    thread = threading.Thread(target=target, name=name, daemon=True)
    refusal = RuntimeError(
        "this needs a thread, and Python starts none now that it is shutting down: "
        "open this before the main thread ends, and it will keep working until the exit"
    )
    if sys.is_finalizing():  # Python 3.11 would wait for ever for the thread to begin.
        raise refusal
    try:
        thread.start()
    except RuntimeError as error:
        if threading.main_thread().is_alive():
            raise
        raise refusal from error
    return thread


class Work(Generic[T]):
    """One call that has been given to a thread."""

    def __init__(self, function: Callable[[], T]) -> None:
        self._function: Callable[[], T] | None = function
        self._value: T
        self._error: BaseException | None = None
        self._running = allocate_lock()
        self._running.acquire()
        self._has_ended = False
        self._wake: Callable[[], None] | None = None

    def __call__(self) -> None:
        function, self._function = self._function, None
        assert function
        try:
            self._value = function()
        except BaseException as error:  # noqa: ASYNC103 - `result` raises it
            self._error = error
        # This sets the flag and then reads `_wake`, and `result` does the reverse: one sees both.
        self._has_ended = True
        self._running.release()
        if self._wake:
            with suppress(trio.RunFinishedError):
                self._wake()

    def succeeds_within(self, seconds: float) -> bool:
        """Block the calling thread until the call ends, or for so long. Call it only once."""
        return self._running.acquire(timeout=seconds) and self._error is None

    async def result(self) -> T:
        """Cancellation stops only the wait."""
        ended = trio.Event()
        self._wake = partial(trio.lowlevel.current_trio_token().run_sync_soon, ended.set)
        if self._has_ended:
            ended.set()
        await ended.wait()
        error, self._error = self._error, None
        if error:
            raise error
        return self._value


class Threads:
    """A fixed number of daemon threads, which take work from one queue until the block ends.

    They all start at once, since Python 3.12 starts no thread after the main one has ended. Each
    caller of `run` has one item in the queue, so the callers bound its length.
    """

    are_real = True
    """Simulated ones have only `run`."""

    def __init__(self, count: int, name: str) -> None:
        self._queue = SimpleQueue[Callable[[], None] | None]()
        self._is_closed = False
        self._pid = os.getpid()
        try:
            for _ in range(count):
                start_thread(self._serve, f"walkinghead-{name}")
        except BaseException:
            self.__exit__()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._is_closed = True
        if os.getpid() == self._pid:
            self._queue.put(None)

    async def run(self, work: Callable[[], T]) -> T:
        """Run `work` on a thread, in the order of the calls. Cancellation stops only the wait."""
        return await self.start(work).result()

    def start(self, function: Callable[[], T]) -> Work[T]:
        if os.getpid() != self._pid:
            refuse_inherited()
        self._queue.put(work := Work(function))
        return work

    def _serve(self) -> None:
        while (job := self._queue.get()) and not self._is_closed:
            job()
            del job  # An idle thread must not keep the last batch of records alive.
        self._queue.put(None)  # This ends the next thread.
