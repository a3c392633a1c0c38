"""Holds one of trio's `async with` blocks open, for a block on another thread."""

from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager
from typing import Any, Generic, TypeAlias, TypeVar

import trio

from .portal import Portal, closed_error, logger

T = TypeVar("T")
Opener: TypeAlias = Callable[["Stay[Any]"], AbstractAsyncContextManager[T]]


class Stay(Generic[T]):
    """Its async methods are jobs for its portal."""

    def __init__(
        self, portal: Portal, opener: Opener[T], on_failure: Callable[[], object] = lambda: None
    ) -> None:
        """`on_failure` is called if the component stops by itself, as at a failed write."""
        self.portal = portal
        self._opener, self._on_failure = opener, on_failure
        self._scope = trio.CancelScope()
        self._answered, self._leaving, self._ended = trio.Event(), trio.Event(), trio.Event()
        self._face: T | None = None
        self._error: Exception | None = None
        self._has_begun = self.has_failed = False
        self._name = ""
        self._flush: Callable[[], Awaitable[None]] | None = None
        self.occasion = ""
        """Why it ends, if nobody is there to catch its error. That is then logged."""

    @property
    def is_over(self) -> bool:
        return self._ended.is_set()

    async def enter(self) -> T:
        await trio.lowlevel.checkpoint_if_cancelled()
        self._has_begun = True
        self.portal.nursery.start_soon(self._hold)
        await self._answered.wait()
        if self._face is None:
            self.raise_error()
            raise closed_error()
        face, self._face = self._face, None
        return face

    async def leave(self) -> None:
        """As a normal exit does. Then call `raise_error`."""
        self._leaving.set()
        await self._ended.wait()

    async def abort(self) -> None:
        """As a cancellation does."""
        self._scope.cancel()
        await trio.lowlevel.checkpoint()  # `enter` may have been posted just before.
        if self._has_begun:
            await self._ended.wait()

    async def close(self) -> None:
        """Leave the block, or give up on it if it is still being entered."""
        await (self.leave() if self._answered.is_set() else self.abort())

    async def flush(self, occasion: str) -> None:
        """Wait until all that was sent is confirmed. A failure, or a timeout, is only logged."""
        try:
            if self._flush:
                await self._flush()
        except trio.ClosedResourceError:
            pass  # The block has ended meanwhile, and its end reports any loss.
        except Exception as error:
            logger.warning("%s: %s", occasion, error)
        except trio.Cancelled:
            logger.warning("%s: %s was not flushed in time", occasion, self._name)
            raise

    async def wait_ended(self) -> None:
        await self._ended.wait()

    def raise_error(self) -> None:
        """What the block ended with, if anything, and only once."""
        error, self._error = self._error, None
        if error:
            raise error

    async def _hold(self) -> None:
        self.portal.stays[self] = None
        try:
            with self._scope:
                async with self._opener(self) as self._face:
                    self._name, self._flush = repr(self._face), getattr(self._face, "_flush", None)
                    self._answered.set()
                    await self._leaving.wait()
        except Exception as error:
            self._error = error
            if self._answered.is_set() and not (
                self._leaving.is_set() or self._scope.cancel_called
            ):
                logger.error("a component has stopped: %s", error)
                self.has_failed = True
                self._on_failure()
            elif occasion := self.occasion or self.portal.occasion:
                logger.warning("%s: %s", occasion, self._error)
                self._error = None
        except BaseException:
            self._error = closed_error()
            if self._name and (occasion := self.occasion or self.portal.occasion):
                logger.warning("%s: %s did not close in time", occasion, self._name)
            raise
        finally:
            self._flush = None
            del self.portal.stays[self]
            self._answered.set()
            self._ended.set()
