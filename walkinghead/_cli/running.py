"""What every command does around its work: logging, signals, and a failure as one sentence."""

import logging
import os
import signal
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress

import click
import trio

from .._core.errors import WalkingheadError
from .._core.escapes import harmless
from .._runtime.lifetime import open_background
from .._runtime.taps import EVERY_MESSAGE
from .stdio import LogWriter

STOP_PATIENCE = 4.0
LAST_FLUSH_PATIENCE = 2.0
"""The part of that which a sender gives to its last messages."""
NOTHING_SENT = "interrupted before the server answered, so nothing was sent"
NO_ANSWER = "interrupted before the answer came"
ORDER_STANDS = "interrupted; an order that was sent still stands"
_VERBOSITY = "walkinghead.verbosity"
_FAILURES = (WalkingheadError, ValueError)


class Stop:
    """A request to stop, by SIGINT or SIGTERM."""

    def __init__(self) -> None:
        self.requested = False
        self._everything = trio.CancelScope()
        self._interruptible: trio.CancelScope | None = None

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        """A signal cancels only this block, and what follows has a few seconds to leave in order.

        Before the block, a signal cancels the whole command.
        """
        with trio.CancelScope() as self._interruptible:
            yield

    async def _watch(self, signals: AsyncIterator[int]) -> None:
        await anext(signals)
        self.requested = True
        if self._interruptible:
            self._interruptible.cancel()
            await trio.sleep(STOP_PATIENCE)
        self._everything.cancel()

    async def run(self, work: Callable[["Stop"], Awaitable[None]], if_stopped: str | None) -> None:
        with trio.open_signal_receiver(signal.SIGINT, signal.SIGTERM) as signals:
            async with open_background() as nursery:
                nursery.start_soon(self._watch, signals)
                with self._everything:
                    try:
                        await work(self)
                    finally:
                        if if_stopped and self.requested and not self._interruptible:
                            raise ValueError(if_stopped)
        # The command has done its work, and another signal must not spoil its exit.
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.SIG_IGN)


def note_verbosity(context: click.Context, _: object, count: int) -> None:
    """The flag may come before the command's name, or after it."""
    context.meta[_VERBOSITY] = context.meta.get(_VERBOSITY, 0) + count


def run(
    work: Callable[[Stop], Awaitable[None]],
    *,
    log_level: int = logging.INFO,
    if_stopped: str | None = None,
) -> None:
    """With `if_stopped`, a signal that comes before any interruptible block is that failure."""
    _fill_closed_streams()
    log = LogWriter()
    log.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%H:%M:%S"))
    logging.basicConfig(level=log_level, handlers=[log])
    if verbosity := click.get_current_context().meta.get(_VERBOSITY):
        logging.getLogger("walkinghead").setLevel(
            logging.DEBUG if verbosity == 1 else EVERY_MESSAGE
        )
    try:
        with failure_as_sentence():
            trio.run(Stop().run, work, if_stopped)
    finally:
        log.finish()


@contextmanager
def failure_as_sentence() -> Iterator[None]:
    try:
        yield
    except _FAILURES as error:
        raise click.ClickException(harmless(str(error))) from error
    except ExceptionGroup as group:  # Several tasks met the trouble at once.
        if group.split(_FAILURES)[1]:
            raise
        first: Exception = group
        while isinstance(first, ExceptionGroup):
            first = first.exceptions[0]
        raise click.ClickException(harmless(str(first))) from group


def _fill_closed_streams() -> None:
    """Or a socket would take a closed stream's descriptor, and be read or written in its place."""
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        pass
    os.close(descriptor)


def allow_many_connections() -> None:
    with suppress(ImportError, ValueError, OSError):
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = 65_536 if hard == resource.RLIM_INFINITY else hard
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
