"""How a thread waits for the portal."""

import math
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TypeVar

import trio

from .._core.arguments import expect
from .._portal.blocks import NeedsWith
from .._portal.exits import flush_abandoned, open_portal
from .._portal.portal import Portal
from .._portal.stay import Opener, Stay

T = TypeVar("T")


def deadline_after(timeout: float | None) -> float:
    if timeout is None:
        return math.inf
    expect("timeout", timeout, int | float | None)
    if not timeout >= 0:
        raise ValueError("timeout must be 0 or more")
    return time.monotonic() + timeout


def call(portal: Portal, work: Callable[[], Awaitable[T]], timeout: float | None) -> T:
    return portal.call(work, deadline_after(timeout))


def leave(stay: Stay[T], timeout: float | None = None) -> None:
    deadline = deadline_after(timeout)
    try:
        with suppress(trio.ClosedResourceError):
            stay.portal.call(stay.leave, deadline)
    finally:
        _abort(stay)
    stay.raise_error()


def wait_until_failure(stay: Stay[T], timeout: float | None) -> None:
    with suppress(trio.ClosedResourceError):
        call(stay.portal, stay.wait_ended, timeout)
    stay.raise_error()


def _abort(stay: Stay[T]) -> None:
    if not (stay.is_over or stay.portal.is_forked):
        with suppress(trio.ClosedResourceError):
            stay.portal.call(stay.abort)


@NeedsWith.around
@contextmanager
def hold(portal: Portal, opener: Opener[T], timeout: float | None = None) -> Iterator[T]:
    """Nothing can interrupt the block, so a component's failure is raised when that ends."""
    stay = Stay(portal, opener)
    try:
        yield call(portal, stay.enter, timeout)
    except BaseException as error:
        if isinstance(error, GeneratorExit) and not (stay.is_over or portal.is_forked):
            flush_abandoned(portal)  # The block is being collected.
        _abort(stay)
        if stay.has_failed and isinstance(error, Exception):
            stay.raise_error()
        raise
    if not portal.is_forked:
        leave(stay)


@NeedsWith.around
@contextmanager
def hold_on_new_portal(opener: Opener[T], timeout: float | None) -> Iterator[T]:
    portal = open_portal()
    try:
        with hold(portal, opener, timeout) as face:
            yield face
    finally:
        if not portal.is_forked:
            portal.stop()
            portal.join()
