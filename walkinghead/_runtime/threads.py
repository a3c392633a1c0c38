"""Blocking work, on threads that are kept for it.

trio's own pool would spread the work over many threads, and the C allocator keeps freed memory
for each thread: 19 MiB apiece after a hash.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Self, TypeVar

import trio

T = TypeVar("T")


class Threads:
    def __init__(self, count: int, name: str) -> None:
        self._pool = ThreadPoolExecutor(count, thread_name_prefix=f"walkinghead-{name}")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)

    async def run(self, work: Callable[[], T]) -> T:
        """Work starts in the order given. Cancellation stops the wait, and not the work."""
        token, done = trio.lowlevel.current_trio_token(), trio.Event()

        def wake(_: object) -> None:
            with suppress(trio.RunFinishedError):
                token.run_sync_soon(done.set)

        future = self._pool.submit(work)
        future.add_done_callback(wake)
        await done.wait()
        return future.result()
