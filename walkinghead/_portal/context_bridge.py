"""Keeps an `async with` block of the trio API open, on behalf of a block on another thread."""

from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager, ExitStack, nullcontext
from typing import Any, Generic, TypeAlias, TypeVar

import trio

from .jobs import closed_error
from .portal import Portal, logger

T = TypeVar("T")
Opener: TypeAlias = Callable[[], AbstractAsyncContextManager[Any]]
"""Calls an `open_*` of the trio API."""
ProxyFactory: TypeAlias = Callable[["ContextBridge[Any]", Any], T]
"""Makes the application's object, from the bridge and the component that has been opened."""


class ContextBridge(Generic[T]):
    """One task on the portal that enters a component's block, waits, and leaves it when told to.

    The async methods are jobs for the portal. `enter` comes first, and then `leave` or `abort`. The
    block also ends if its component fails. Whatever it ends with is kept for `raise_error`.
    """

    def __init__(
        self,
        portal: Portal,
        make_proxy: ProxyFactory[T],
        opener: Opener,
        on_failure: Callable[[], object] = lambda: None,
    ) -> None:
        """`on_failure` is called if the component stops by itself, as at a failed write."""
        self.portal = portal
        self._make_proxy, self._opener, self._on_failure = make_proxy, opener, on_failure
        self.background: AbstractAsyncContextManager[object] = nullcontext()
        """The proxy may set this, to have tasks run inside the component's block."""
        self.cleanup = ExitStack()
        """The proxy has its bridges closed by this, before the tasks and the component end."""
        self.flush_component: Callable[[], Awaitable[None]] | None = None
        """The proxy sets this if the component must be flushed before the process exits."""
        self.drains_after_error = False
        """The proxy sets this if an exception in the block should end it as a normal exit does."""
        self.close_reason = ""
        """Why the block ends, if nobody is there to catch its error, which is then logged."""
        self.has_failed = False
        """Whether the component stopped by itself, while the application's block was open."""
        self._scope = trio.CancelScope()
        self._entry_done = trio.Event()
        """It is set once entering has succeeded or failed."""
        self._leave_requested, self._ended = trio.Event(), trio.Event()
        self._has_started = False
        self._proxy: T | None = None
        self._error: Exception | None = None
        self._name = ""

    @property
    def has_ended(self) -> bool:
        return self._ended.is_set()

    async def enter(self) -> T:
        """Open the component, and return its proxy. If this raises, the caller must `abort`."""
        await trio.lowlevel.checkpoint_if_cancelled()
        self._has_started = True
        self.portal.nursery.start_soon(self._run)
        await self._entry_done.wait()
        if self._proxy is None:
            self.raise_error()
            raise closed_error()
        proxy, self._proxy = self._proxy, None
        return proxy

    async def leave(self) -> None:
        """End the block by a normal exit, which flushes. Call `raise_error` afterwards."""
        self._leave_requested.set()
        await self._ended.wait()

    async def abort(self) -> None:
        """End the block by a cancellation."""
        self._scope.cancel()
        await trio.lowlevel.checkpoint()  # `enter` may have been posted just before.
        if self._has_started:
            await self._ended.wait()

    async def close(self) -> None:
        """Leave the block, or give up on it if it is still being entered."""
        await (self.leave() if self._entry_done.is_set() else self.abort())

    async def flush(self, reason: str) -> None:
        """Wait until all that was sent is confirmed. A failure, or a timeout, is only logged."""
        try:
            if self.flush_component:
                await self.flush_component()
        except trio.ClosedResourceError:
            pass  # The block has ended meanwhile, and its end reports any loss.
        except Exception as error:
            logger.warning("%s: %s", reason, error)
        except trio.Cancelled:
            logger.warning("%s: %s was not flushed in time", reason, self._name)
            raise

    async def wait_ended(self) -> None:
        await self._ended.wait()

    def raise_error(self) -> None:
        """Raise what the block ended with, if anything. Only the first call raises it."""
        error, self._error = self._error, None
        if error:
            raise error

    async def _run(self) -> None:
        self.portal.blocks[self] = None
        try:
            with self._scope:
                async with self._opener() as component:
                    self._proxy, self._name = self._make_proxy(self, component), repr(component)
                    async with self.background:
                        with self.cleanup:
                            self._entry_done.set()
                            await self._leave_requested.wait()
        except Exception as error:
            self._error = error
            was_told_to_end = self._leave_requested.is_set() or self._scope.cancel_called
            if self._entry_done.is_set() and not was_told_to_end:
                logger.error("a component has stopped: %s", error)
                self.has_failed = True
                self._on_failure()
            elif reason := self.close_reason or self.portal.close_reason:
                logger.warning("%s: %s", reason, self._error)
                self._error = None
        except BaseException:
            self._error = closed_error()
            if self._name and (reason := self.close_reason or self.portal.close_reason):
                logger.warning("%s: %s did not close in time", reason, self._name)
            raise
        finally:
            self.flush_component = None
            del self.portal.blocks[self]
            self._entry_done.set()
            self._ended.set()
