"""How a thread waits for the portal. `aio._waiting` has the same names, for asyncio's tasks.

Of this package, only it and `_shared` are not generated.
"""

import contextvars
import inspect
import math
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, TypeAlias, TypeVar, TypeVarTuple

import trio

from .._core.arguments import expect
from .._portal.context_bridge import ContextBridge, Opener, ProxyFactory
from .._portal.exits import flush_abandoned, open_portal
from .._portal.jobs import StepJob
from .._portal.portal import Portal
from .._portal.receive_bridge import ReceiveBridge
from .._portal.unentered import NeedsWith
from .._runtime.steps import Steps
from ..broker._worker import Ending, expect_handler

T = TypeVar("T")
Args = TypeVarTuple("Args")

run_sync = Portal.run_sync


class Server:
    """The base of a component that a program may run with nothing else to do."""

    _block: ContextBridge[Any]

    def serve_forever(self, *, timeout: float | None = None) -> None:
        """Block while this broker, worker or mesh server runs, until Ctrl-C or an error.

        If it stops by itself, as after a failed write, this raises the cause.

        `timeout`: How many seconds to wait before raising `TimeoutError`, or `None` for no limit.
        """
        with suppress(trio.ClosedResourceError):
            call(self._block.portal, self._block.wait_ended, timeout=timeout)
        self._block.raise_error()


Handler: TypeAlias = Callable[[T], object]


class HandlerCalls:
    """Calls a worker's handler on threads. They are daemons, so one that hangs holds up no exit."""

    cancel_timeout = 0.0

    def __init__(self, handler: Handler[Any]) -> None:
        expect_handler(handler)
        if inspect.iscoroutinefunction(handler):
            raise TypeError(
                "handler must be a plain function, and not an async one: that needs aio"
            )
        self._handler, self._context = handler, contextvars.copy_context()

    def start(self, delivery: object, on_end: Callable[[Ending], None]) -> Callable[[], None]:
        def call_handler() -> None:
            try:
                ending = Ending(self._context.copy().run(self._handler, delivery))
            except BaseException as error:  # noqa: ASYNC103 - no event loop runs on this thread
                ending = Ending(error=error)
            endings.append(ending)

        endings: list[Ending] = []
        trio.lowlevel.start_thread_soon(
            call_handler, lambda _: on_end(endings[0]), "walkinghead job"
        )
        return lambda: None  # A thread cannot be cancelled.


def deadline_after(timeout: float | None) -> float:
    """Check an application's timeout, and turn it into an instant of `time.monotonic`."""
    if timeout is None:
        return math.inf
    expect("timeout", timeout, int | float | None)
    if not timeout >= 0:
        raise ValueError("timeout must be 0 or more")
    return time.monotonic() + timeout


def time_left(deadline: float) -> float | None:
    return None if deadline == math.inf else max(0, deadline - time.monotonic())


def call(
    portal: Portal,
    function: Callable[[*Args], Awaitable[T]],
    *arguments: *Args,
    timeout: float | None,
) -> T:
    """Run an async function on the portal's thread. It is cancelled there at the timeout."""
    return portal.call(partial(function, *arguments), deadline_after(timeout))


def call_steps(
    portal: Portal,
    function: Callable[[*Args], Steps[T]],
    *arguments: *Args,
    timeout: float | None,
) -> T:
    """As `call`, for a generator of `Steps`."""
    result: T = portal.run_job(StepJob, partial(function, *arguments), deadline_after(timeout))
    return result


def fill(portal: Portal, bridge: ReceiveBridge[Any], *, timeout: float | None) -> None:
    """Wait until the bridge has prefetched something."""
    try:
        portal.call(bridge.fill, deadline_after(timeout))
    except TimeoutError:
        # Without this last poll, a timeout of 0 would miss what has arrived.
        if not portal.run_sync(bridge.fill_nowait):
            raise TimeoutError("nothing has arrived within the timeout") from None


def take_nowait(bridge: ReceiveBridge[T]) -> T:
    return bridge.take_nowait()


class Changes(Iterator[T]):
    """Yields each new value of something. `wait_for_change` is given the last one, or `None`."""

    def __init__(
        self,
        portal: Portal,
        wait_for_change: Callable[[T | None], Awaitable[T]],
        *,
        timeout: float | None,
    ) -> None:
        self._portal, self._wait_for_change, self._timeout = portal, wait_for_change, timeout
        self._last: T | None = None

    def __next__(self) -> T:
        self._last = latest = call(
            self._portal, self._wait_for_change, self._last, timeout=self._timeout
        )
        return latest


def leave(bridge: ContextBridge[T], *, timeout: float | None = None) -> None:
    """End a block by a normal exit, and raise its error. If this times out, abort it."""
    deadline = deadline_after(timeout)
    try:
        with suppress(trio.ClosedResourceError):
            bridge.portal.call(bridge.leave, deadline)
    finally:
        _abort(bridge)
    bridge.raise_error()


def _abort(bridge: ContextBridge[T]) -> None:
    if not (bridge.has_ended or bridge.portal.is_forked):
        with suppress(trio.ClosedResourceError):
            bridge.portal.call(bridge.abort)


def open_block(
    portal: Portal | None, make_proxy: ProxyFactory[T], opener: Opener, *, timeout: float | None
) -> NeedsWith[T]:
    """Return a context manager for a component. With no portal, one runs for the block."""
    return NeedsWith(_block(portal, make_proxy, opener, timeout))


@contextmanager
def _block(
    shared: Portal | None, make_proxy: ProxyFactory[T], opener: Opener, timeout: float | None
) -> Iterator[T]:
    """Hold a component open. Nothing can interrupt a thread, so a failure is raised at the end."""
    portal = shared or open_portal()
    bridge = ContextBridge(portal, make_proxy, opener)
    try:
        yield call(portal, bridge.enter, timeout=timeout)
    except BaseException as error:
        if isinstance(error, GeneratorExit) and not (bridge.has_ended or portal.is_forked):
            flush_abandoned(portal)  # The block is being collected.
        elif bridge.drains_after_error and not (bridge.has_failed or portal.is_forked):
            with suppress(Exception):
                leave(bridge)
        _abort(bridge)
        if bridge.has_failed and isinstance(error, Exception):
            bridge.raise_error()
        raise
    else:
        if not portal.is_forked:
            leave(bridge)
    finally:
        if not (shared or portal.is_forked):
            portal.stop()
            portal.join()
