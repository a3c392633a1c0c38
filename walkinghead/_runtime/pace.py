"""The manners of the per-message verbs."""

from collections.abc import Awaitable
from time import perf_counter

import trio
from trio.lowlevel import checkpoint_if_cancelled

CALLS_BETWEEN_YIELDS = 64
SECONDS_BETWEEN_YIELDS = 0.001


class Pace:
    """Lets a hot loop skip most checkpoints, which cost more than a message does."""

    def __init__(self) -> None:
        self._calls_left = 0
        self._due = 0.0
        self.hot_loops = 0
        """Tasks that have yielded only out of courtesy, and are about to go on."""

    def checkpoint(self) -> Awaitable[None]:
        """Always honours cancellation, and yields to other tasks when that is due."""
        self._calls_left -= 1
        # The real clock: under a mock one, a loop that never yielded would stop time.
        if self._calls_left > 0 and perf_counter() < self._due:
            return checkpoint_if_cancelled()  # noqa: ASYNC105 - the caller awaits it
        return self._yield()

    def restart(self) -> None:
        """The other tasks have just had their turn."""
        self._calls_left = CALLS_BETWEEN_YIELDS
        self._due = perf_counter() + SECONDS_BETWEEN_YIELDS

    async def _yield(self) -> None:
        is_hot = perf_counter() < self._due
        self.hot_loops += is_hot
        try:
            await trio.lowlevel.checkpoint()
        finally:
            self.hot_loops -= is_hot
        self.restart()
