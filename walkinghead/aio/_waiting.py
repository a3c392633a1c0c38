"""How an asyncio task waits for the portal. `blocking._waiting` has the same names, for threads."""

import asyncio
import contextvars
import inspect
import math
import sys
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AbstractAsyncContextManager, suppress
from functools import partial
from time import perf_counter
from typing import Any, TypeAlias, TypeVar, TypeVarTuple

import trio

from .._portal.context_bridge import ContextBridge, Opener, ProxyFactory
from .._portal.exits import close_abandoned, open_portal
from .._portal.jobs import Job, StepJob, as_async
from .._portal.portal import Portal
from .._portal.receive_bridge import ReceiveBridge
from .._portal.unentered import NeedsAsyncWith
from .._runtime.steps import Steps
from .._runtime.yield_budget import SECONDS_BETWEEN_YIELDS
from ..broker._worker import INTERRUPTED, Ending, expect_handler
from ._gil import share_gil

T = TypeVar("T")
Args = TypeVarTuple("Args")


class _YieldBudget:
    """Makes sends and receives, which seldom have to wait, yield to other tasks now and then."""

    def __init__(self) -> None:
        self.due = 0.0
        """When the next yield is due, by `perf_counter`. Callers test it inline, for speed."""

    async def yield_now(self) -> None:
        share_gil()
        await asyncio.sleep(0)
        self.restart()

    async def yield_as_reader(self, bridge: ReceiveBridge[Any]) -> None:
        """Yield, without the other tasks' time counting towards the size of the next batch."""
        paused_at = perf_counter()
        await self.yield_now()
        bridge.sizer.note_pause(paused_at)

    def restart(self) -> None:
        """Record that the other tasks have just had their turn."""
        self.due = perf_counter() + SECONDS_BETWEEN_YIELDS


yield_budget = _YieldBudget()
"""All objects share it, since one loop of the application often uses several."""


class Server:
    """Marks the components that have `serve_forever` in `blocking`.

    They need none here, since a component that fails cancels its block.
    """


def _on_this_loop(function: Callable[[], object]) -> Callable[[], None]:
    """Return a callback for any thread, which has the running loop call `function`."""
    loop = asyncio.get_running_loop()

    def call_soon() -> None:
        with suppress(RuntimeError):  # The loop is closed, so nobody waits.
            loop.call_soon_threadsafe(function)

    return call_soon


Handler: TypeAlias = Callable[[T], Awaitable[object]]


class HandlerCalls:
    """Calls a worker's handler in tasks, on the event loop that opened the worker."""

    cancel_timeout = 5.0

    def __init__(self, handler: Handler[Any]) -> None:
        expect_handler(handler)
        self._handler, self._context = handler, contextvars.copy_context()
        self._loop = asyncio.get_running_loop()
        self._tasks: set[asyncio.Task[None]] = set()
        """The loop itself keeps only weak references."""

    def start(self, delivery: object, on_end: Callable[[Ending], None]) -> Callable[[], None]:
        ending = INTERRUPTED
        tasks: list[asyncio.Task[None]] = []

        async def call_handler() -> None:
            nonlocal ending
            try:
                called = self._handler(delivery)
                ending = Ending(await called if inspect.isawaitable(called) else called)
            except BaseException as error:  # noqa: ASYNC103 - a cancellation is raised again
                # The task is cancelled by the worker, or by its loop's end, and by nobody else.
                if isinstance(error, KeyboardInterrupt) or tasks[0].cancelling():
                    raise
                ending = Ending(error=error)

        def begin() -> None:
            tasks.append(task := asyncio.Task(call_handler(), context=self._context.copy()))
            self._tasks.add(task)
            task.add_done_callback(self._tasks.discard)
            task.add_done_callback(lambda _: on_end(ending))

        def cancel() -> None:
            with suppress(RuntimeError):  # The loop is closed.
                self._loop.call_soon_threadsafe(lambda: tasks[0].cancel())

        try:
            self._loop.call_soon_threadsafe(begin)
        except RuntimeError:
            raise RuntimeError("the event loop that opened this worker has ended") from None
        return cancel


def call(
    portal: Portal, function: Callable[[*Args], Awaitable[T]], *arguments: *Args
) -> Awaitable[T]:
    """Run an async function on the portal's thread. Cancelling this cancels it there."""
    return _run_job(portal, Job, partial(function, *arguments))


def call_steps(
    portal: Portal, function: Callable[[*Args], Steps[T]], *arguments: *Args
) -> Awaitable[T]:
    """As `call`, for a generator of `Steps`."""
    return _run_job(portal, StepJob, partial(function, *arguments))


async def _run_job(portal: Portal, kind: type[Job[T]], work: Callable[[], Any]) -> T:
    done = asyncio.Event()
    share_gil()
    portal.post(job := kind(work, _on_this_loop(done.set), math.inf))
    try:
        await done.wait()
    except BaseException:
        portal.cancel(job)
        raise
    yield_budget.restart()
    return job.result()


async def run_sync(portal: Portal, function: Callable[[], T]) -> T:
    """Do as `Portal.run_sync` does, without blocking the event loop."""
    try:
        return await call(portal, as_async(function))
    except trio.ClosedResourceError:
        if not portal.is_closed:
            raise
    await _wait_shielded(portal.stop)  # This only waits for the thread's end.
    return function()


def fill(portal: Portal, bridge: ReceiveBridge[Any]) -> Awaitable[None]:
    """Wait until the bridge has prefetched something."""
    return call(portal, bridge.fill)


def take_nowait(bridge: ReceiveBridge[T]) -> T:
    """Poll a bridge, blocking the loop for one switch interval at most, as any thread may."""
    return bridge.take_nowait(sys.getswitchinterval())


class Changes(AsyncIterator[T]):
    """Yields each new value of something. `wait_for_change` is given the last one, or `None`."""

    def __init__(self, portal: Portal, wait_for_change: Callable[[T | None], Awaitable[T]]) -> None:
        self._portal, self._wait_for_change = portal, wait_for_change
        self._last: T | None = None

    async def __anext__(self) -> T:
        self._last = latest = await call(self._portal, self._wait_for_change, self._last)
        return latest


async def _wait_shielded(start: Callable[[Callable[[], None]], object]) -> None:
    """Call `start(on_done)` and wait for `on_done`. A cancellation is raised only afterwards."""
    done, cancelled = asyncio.Event(), None
    start(_on_this_loop(done.set))
    while not done.is_set():
        try:
            await done.wait()
        except asyncio.CancelledError as error:  # noqa: ASYNC103 - it is raised below
            cancelled = error
    if cancelled:
        raise cancelled


async def leave(bridge: ContextBridge[T]) -> None:
    """End a block by a normal exit, and raise its error. If this is cancelled, abort it."""
    try:
        with suppress(trio.ClosedResourceError):
            await call(bridge.portal, bridge.leave)
    finally:
        await _abort(bridge)  # noqa: ASYNC102 - it shields itself
    bridge.raise_error()


async def _drain(bridge: ContextBridge[T]) -> None:
    """As `leave`, but the block's error stays for later."""
    try:
        with suppress(Exception):
            await call(bridge.portal, bridge.leave)
    finally:
        await _abort(bridge)  # noqa: ASYNC102 - it shields itself


async def _abort(bridge: ContextBridge[T]) -> None:
    if not (bridge.has_ended or bridge.portal.is_forked):
        with suppress(trio.ClosedResourceError):
            await _wait_shielded(lambda done: bridge.portal.post(Job(bridge.abort, done, math.inf)))


def open_block(
    portal: Portal | None, make_proxy: ProxyFactory[T], opener: Opener
) -> NeedsAsyncWith[T]:
    """Return a context manager for a component. With no portal, one runs for the block."""
    return NeedsAsyncWith(_Block(portal, make_proxy, opener))


class _Interrupter:
    """Cancels the task that entered a block, if the component fails while the block is open."""

    def __init__(self) -> None:
        self._task = asyncio.current_task()
        self._has_cancelled = False

    def interrupt(self) -> None:
        self._has_cancelled = bool(self._task and self._task.cancel())

    def disarm(self) -> bool:
        """Interrupt no more. Returns whether the task was cancelled, and by nobody else."""
        task, self._task = self._task, None
        return self._has_cancelled and task is not None and not task.uncancel()


class _Block(AbstractAsyncContextManager[T]):
    """Holds a component open. As in trio, one that fails cancels the block, which raises that.

    It belongs to no event loop, so it may be entered on one, and be used and left on later ones.
    That is why it is no async generator, which `asyncio.run` would close as it ends.
    """

    def __init__(self, portal: Portal | None, make_proxy: ProxyFactory[T], opener: Opener) -> None:
        self._portal, self._make_proxy, self._opener = portal, make_proxy, opener
        self._bridge: ContextBridge[T] | None = None
        """It is set while the block is open."""

    async def __aenter__(self) -> T:
        try:
            self._loop = asyncio.get_running_loop()
        except RuntimeError:
            raise RuntimeError("this is the API for asyncio; under trio, leave out `aio`") from None
        if self._bridge:
            raise RuntimeError("this block is open already: open another")
        portal, self._interrupter = self._portal or open_portal(), _Interrupter()
        on_failure = _on_this_loop(self._interrupter.interrupt)
        self._bridge = ContextBridge(portal, self._make_proxy, self._opener, on_failure)
        try:
            return await call(portal, self._bridge.enter)
        except BaseException as error:
            await self.__aexit__(type(error), error, None)  # noqa: ASYNC102 - it shields itself
            raise

    async def __aexit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if isinstance(error, GeneratorExit) and not _is_running(self._loop):
            self._abandon()  # Its task is being collected, and cannot wait.
        bridge, self._bridge = self._bridge, None
        if bridge is None or bridge.portal.is_forked:
            return
        is_our_cancellation = self._interrupter.disarm()
        try:
            if error is None:
                await leave(bridge)  # noqa: ASYNC102 - a cancellation aborts it
            else:
                if bridge.drains_after_error and isinstance(error, Exception | SystemExit):
                    await _drain(bridge)  # noqa: ASYNC102 - as above
                await _abort(bridge)  # noqa: ASYNC102 - it shields itself
                if bridge.has_failed and (is_our_cancellation or isinstance(error, Exception)):
                    bridge.raise_error()
        finally:
            if self._portal is None:
                try:
                    await _wait_shielded(bridge.portal.stop)  # noqa: ASYNC102
                finally:
                    bridge.portal.join()
                    bridge.portal.explain_closing(partial(_explain_ended_loop, self._loop))

    def _abandon(self) -> None:
        """Close in the background, since nobody can leave the block any more."""
        bridge, self._bridge = self._bridge, None
        if bridge and not bridge.portal.is_forked:
            self._interrupter.disarm()
            close_abandoned(bridge, owns_portal=self._portal is None)

    __del__ = _abandon


def _is_running(loop: asyncio.AbstractEventLoop) -> bool:
    """Whether this very thread runs the loop."""
    try:
        return asyncio.get_running_loop() is loop
    except RuntimeError:
        return False


def _explain_ended_loop(loop: asyncio.AbstractEventLoop) -> str:
    if not loop.is_closed():
        return ""
    return (
        "this was closed with its block, and the event loop that opened it has ended: open "
        "another, or enter it directly on an AsyncExitStack, where it outlives its loop"
    )
