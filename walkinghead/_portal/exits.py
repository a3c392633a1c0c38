"""Flushes and closes the blocks that are still open when the process exits.

The portals' threads are daemons, so what they hold after that would be lost without a word.

There are two steps. An `atexit` handler flushes, before older handlers stop a server or the log. It
closes nothing, since those handlers may still send. When they have all run, everything is flushed
again and closed: clients first, and then the nodes and servers that they may depend on.
"""

import atexit
import os
import sys
import threading
import time
from _thread import allocate_lock
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import trio

from .context_bridge import ContextBridge
from .greenlets import refuse_green_threads
from .jobs import Job
from .portal import CLOSE_TIMEOUT, Portal, logger, open_portals

EXIT_TIMEOUT = 10.0
"""The seconds that all the flushing at an exit may take."""
ABORT_TIMEOUT = 5.0
"""How much longer than its own timeout a portal may take, before its thread counts as stuck."""

ABANDONED = "a block was dropped while it was open"
ABANDONED_ADVICE = (
    "this was closed, since its block was dropped without being left, as happens when an event "
    "loop ends: keep the AsyncExitStack that holds it for as long as you use it"
)
_FORKING_MODULES = {
    "fork": "multiprocessing.popen_fork",
    "forkserver": "multiprocessing.forkserver",
}


def open_portal() -> Portal:
    """Start a portal, and see to it that the exit of this process flushes and closes it."""
    refuse_green_threads()
    portal = Portal()
    _exit.register()
    return portal


def close_abandoned(block: ContextBridge[Any], *, owns_portal: bool) -> None:
    """Flush and leave a block that was dropped while it was open. A finalizer may call this."""
    portal = block.portal

    async def close() -> None:
        block.close_reason = ABANDONED
        deadline = time.monotonic() + EXIT_TIMEOUT
        with trio.move_on_after(EXIT_TIMEOUT):
            await portal.flush(ABANDONED)
        for client in _clients_of(portal):
            await _flush_other(client, deadline)
        if owns_portal:
            portal.close_reason = ABANDONED
            portal.stop(partial(portal.explain_closing, lambda: ABANDONED_ADVICE))
        else:
            await block.close()

    if not portal.is_closed:
        with suppress(trio.ClosedResourceError):
            portal.post(lambda: portal.nursery.start_soon(close))


def flush_abandoned(portal: Portal) -> None:
    """Wait for the flush that must come before a dropped block is closed on this thread."""
    needed = [portal, *_clients_of(portal)]
    others = [each for each in open_portals() if each in needed and not each.is_current]
    _flush_together(others, ABANDONED, time.monotonic() + EXIT_TIMEOUT)


def _clients_of(portal: Portal) -> list[Portal]:
    """The portals that may be clients of this one.

    The clients of a broker are usually dropped with it, and it must outlast their flush.
    """
    return [] if portal.is_client else [each for each in open_portals() if each.is_client]


def _flush_together(portals: list[Portal], reason: str, deadline: float) -> None:
    """Flush the portals in parallel, and block this thread until they are done."""
    waits = []
    for portal in portals:
        (done := allocate_lock()).acquire()
        with suppress(trio.ClosedResourceError):
            portal.post(Job(partial(portal.flush, reason), done.release, deadline))
            waits.append(done)
    for done in waits:
        done.acquire(timeout=max(0, deadline + CLOSE_TIMEOUT - time.monotonic()))


async def _flush_other(portal: Portal, deadline: float) -> None:
    """From one portal's thread, wait for a flush of another portal."""
    token, done = trio.lowlevel.current_trio_token(), trio.Event()

    def wake() -> None:
        with suppress(trio.RunFinishedError):
            token.run_sync_soon(done.set)

    with suppress(trio.ClosedResourceError):
        portal.post(Job(partial(portal.flush, ABANDONED), wake, deadline))
        await done.wait()


class _ProcessExit:
    """The exit of one process. Its steps share `EXIT_TIMEOUT`, however often they are called."""

    def __init__(self) -> None:
        self._pid = os.getpid()
        self._seconds_left = EXIT_TIMEOUT
        self._is_registered = False
        self._has_watcher = allocate_lock()

    def register(self) -> None:
        """Install the handlers. At import is too early: multiprocessing may clear a child's."""
        if self._is_registered:
            return
        self._is_registered = True
        atexit.register(_TwoStepHandler(self.flush, self.close))
        if util := sys.modules.get("multiprocessing.util"):
            # A fork server's child imports the main module before it knows that it is a child.
            util.register_after_fork(self, _ProcessExit._register_with_multiprocessing)
            self._register_with_multiprocessing()

    def flush(self) -> None:
        """Wait until all that was sent is confirmed, and log what is not."""
        if os.getpid() != self._pid or self._seconds_left <= 0:
            return
        # After Ctrl-C no time is left, so that the next step does not begin the wait again.
        deadline, self._seconds_left = time.monotonic() + self._seconds_left, 0
        _flush_together(open_portals(), "at exit", deadline)
        self._seconds_left = deadline - time.monotonic()

    def close(self) -> None:
        """Flush, and then leave every block."""
        if os.getpid() != self._pid:
            return
        self.flush()
        deadline, portals = time.monotonic() + self._seconds_left, open_portals()
        _close_together([each for each in portals if each.is_client], deadline)
        # Members of one group or ring leave in turn, so that each has others to hand over to.
        for server in reversed([each for each in portals if not each.is_client]):
            _close_together([server], deadline)
        self._seconds_left, self._is_registered = EXIT_TIMEOUT, False

    def _register_with_multiprocessing(self) -> None:
        """Cover a forked child of multiprocessing, which before Python 3.13 skips `atexit`."""
        import multiprocessing.util  # The application has imported it already.

        if os.getpid() != self._pid or multiprocessing.parent_process() is None:
            return
        method = multiprocessing.get_start_method(allow_none=True)
        launcher = sys.modules.get(_FORKING_MODULES.get(method or "", ""))
        if launcher and not hasattr(launcher, "atexit"):
            multiprocessing.util.Finalize(None, self._start_watcher, exitpriority=-sys.maxsize)
            if multiprocessing.util.is_exiting():
                self._start_watcher()

    def _start_watcher(self) -> None:
        """Start a thread that closes everything once the child's other threads have ended.

        Those outlive multiprocessing's finalizers, so a finalizer cannot close anything itself.
        """
        if self._has_watcher.acquire(blocking=False):
            threading.Thread(target=self._close_last, name="walkinghead-exit", daemon=False).start()

    def _close_last(self) -> None:
        exempt = threading.main_thread(), threading.current_thread()
        while others := [
            each
            for each in threading.enumerate()
            if each.is_alive() and not (each.daemon or each in exempt)
        ]:
            others[0].join()
        self.close()


class _TwoStepHandler:
    """An `atexit` handler with a second step, which comes after every other handler.

    Only `atexit` refers to it, and that drops its handlers once it has run them all, while daemon
    threads still run. It drops one that was registered during the exit too, without calling it.
    """

    def __init__(self, first: Callable[[], None], last: Callable[[], None]) -> None:
        self._first, self._last = first, last

    def __call__(self) -> None:
        first = self._first
        del self  # The traceback of a Ctrl-C must not keep this object alive.
        first()

    def __del__(self) -> None:
        if not sys.is_finalizing():
            self._last()


def _close_together(portals: list[Portal], deadline: float) -> None:
    timeout = max(deadline - time.monotonic(), CLOSE_TIMEOUT)
    deadline = time.monotonic() + timeout + ABORT_TIMEOUT
    for portal in portals:
        portal.close_reason = "at exit"
        portal.stop(timeout=timeout)
    for portal in portals:
        if not portal.join(max(0, deadline - time.monotonic())):
            portal.is_closed = True
            logger.warning("at exit: the library's thread is stuck, so messages may be lost")


def _reset_in_child() -> None:
    global _exit
    _exit = _ProcessExit()


_exit = _ProcessExit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset_in_child)
