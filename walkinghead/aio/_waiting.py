"""How an asyncio task waits for the portal."""

import asyncio
import math
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from time import perf_counter
from typing import TypeVar

import trio

from .._portal.blocks import NeedsAsyncWith
from .._portal.portal import Job, Portal, as_work
from .._portal.stay import Opener, Stay
from .._runtime.pace import SECONDS_BETWEEN_YIELDS

T = TypeVar("T")


class Pace:
    """The per-message verbs seldom wait, so they yield to other tasks when that is due."""

    def __init__(self) -> None:
        self.due = 0.0

    async def give_way(self) -> None:
        await asyncio.sleep(0)
        self.due = perf_counter() + SECONDS_BETWEEN_YIELDS


def _on_this_loop(function: Callable[[], object]) -> Callable[[], None]:
    loop = asyncio.get_running_loop()

    def call_soon() -> None:
        with suppress(RuntimeError):  # The loop is closed, so nobody waits.
            loop.call_soon_threadsafe(function)

    return call_soon


async def call(portal: Portal, work: Callable[[], Awaitable[T]]) -> T:
    """Cancelling this cancels the job."""
    done = asyncio.Event()
    portal.post(job := Job(work, _on_this_loop(done.set), math.inf))
    try:
        await done.wait()
    except BaseException:
        portal.cancel(job)
        raise
    return job.result()


async def look(portal: Portal, function: Callable[[], T]) -> T:
    """As `Portal.look`."""
    try:
        return await call(portal, as_work(function))
    except trio.ClosedResourceError:
        return await asyncio.to_thread(portal.look, function)  # It waits for the thread's end.


async def _see_through(start: Callable[[Callable[[], None]], object]) -> None:
    """For what ends soon, and must end before we do. A cancellation is raised afterwards."""
    done, cancelled = asyncio.Event(), None
    start(_on_this_loop(done.set))
    while not done.is_set():
        try:
            await done.wait()
        except asyncio.CancelledError as error:  # noqa: ASYNC103 - it is raised below
            cancelled = error
    if cancelled:
        raise cancelled


async def leave(stay: Stay[T]) -> None:
    try:
        with suppress(trio.ClosedResourceError):
            await call(stay.portal, stay.leave)
    finally:
        await _abort(stay)  # noqa: ASYNC102 - it sees that through
    stay.raise_error()


async def _abort(stay: Stay[T]) -> None:
    if not (stay.is_over or stay.portal.is_forked):
        with suppress(trio.ClosedResourceError):
            await _see_through(lambda done: stay.portal.post(Job(stay.abort, done, math.inf)))


@NeedsAsyncWith.around
@asynccontextmanager
async def hold(portal: Portal, opener: Opener[T]) -> AsyncIterator[T]:
    """As in trio, a component that fails cancels the block, which then raises that failure."""
    task, is_inside, has_cancelled = asyncio.current_task(), True, False

    def interrupt() -> None:
        nonlocal has_cancelled
        has_cancelled = bool(is_inside and task and task.cancel())

    stay = Stay(portal, opener, _on_this_loop(interrupt))
    try:
        yield await call(portal, stay.enter)
    except BaseException as error:
        is_inside = False
        is_only_ours = has_cancelled and task is not None and not task.uncancel()
        await _abort(stay)  # noqa: ASYNC102 - it sees that through
        if stay.has_failed and (is_only_ours or isinstance(error, Exception)):
            stay.raise_error()
        raise
    is_inside = False
    if has_cancelled and task:
        task.uncancel()
    if not portal.is_forked:
        await leave(stay)


@NeedsAsyncWith.around
@asynccontextmanager
async def hold_on_new_portal(opener: Opener[T]) -> AsyncIterator[T]:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        raise RuntimeError("this is the API for asyncio; under trio, leave out `aio`") from None
    portal = Portal()
    try:
        async with hold(portal, opener) as face:
            yield face
    finally:
        if not portal.is_forked:
            try:
                await _see_through(portal.stop)  # noqa: ASYNC102
            finally:
                portal.join()
