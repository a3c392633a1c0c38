"""The async API of a database. All of the database's work is done on one thread."""

from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, nullcontext
from functools import partial
from time import perf_counter
from typing import TypeAlias, TypeVar

import attrs
import trio

from .._core.records import Put, Record, Recovered, apply_in_memory
from .forks import BusyLock
from .storage.bulk_database import BulkDatabase
from .storage.database import Database
from .system import System
from .threads import Threads, Work

T = TypeVar("T")
ReadSnapshot: TypeAlias = Callable[[int, int], Awaitable[bytes]]
"""Reads so many bytes at an offset, of a database file that holds the storage's state at one
moment."""


@attrs.define
class Storage:
    """An open database, whose blocking methods run on its thread in the order of the calls."""

    database: Database
    _thread: Threads
    _recovered: Recovered = attrs.Factory(dict)
    _busy: BusyLock = attrs.Factory(BusyLock)
    last_write_seconds: float = 0

    async def run(self, work: Callable[[], T]) -> T:
        return await self._thread.run(partial(self._run_between_forks, work))

    def _run_between_forks(self, work: Callable[[], T]) -> T:
        with self._busy.lock:
            return work()

    async def open(self) -> None:
        self._recovered = await self.run(self.database.open)

    def take_recovered(self) -> Recovered:
        """Return what was on disk at the start. It is given once, so its memory can be freed."""
        recovered, self._recovered = self._recovered, {}
        return recovered

    async def write(self, records: Sequence[Record]) -> None:
        await self.run(partial(self._write, records))

    @property
    def can_start_write(self) -> bool:
        return self._thread.are_real

    def start_write(self, records: Sequence[Record]) -> Work[None]:
        """Begin what `write` does, for a caller that is no task."""
        return self._thread.start(partial(self._run_between_forks, partial(self._write, records)))

    def _write(self, records: Sequence[Record]) -> None:
        began = perf_counter()
        self.database.write(records)
        self.last_write_seconds = perf_counter() - began

    async def reread(self) -> Recovered:
        return await self.run(self.database.reread)

    async def maintain(self) -> None:
        await self.run(self.database.maintain)

    @asynccontextmanager
    async def open_snapshot(self) -> AsyncIterator[ReadSnapshot]:
        """Both entering and reading raise `RefusedError` if the snapshot cannot be kept."""

        async def read(offset: int, size: int) -> bytes:
            return await self.run(lambda: self.database.read_snapshot(offset, size))

        try:
            await self.run(self.database.begin_snapshot)
            yield read
        finally:
            with trio.CancelScope(shield=True):
                await self.run(self.database.end_snapshot)


class MemoryStorage:
    """The storage with no disk, for a machine that still fetches what it wrote."""

    def __init__(self) -> None:
        self._spaces: dict[str, dict[int, bytes]] = {}

    def take_recovered(self) -> Recovered:
        return {}

    async def write(self, records: Sequence[Record]) -> None:
        apply_in_memory(records, self._spaces)

    @asynccontextmanager
    async def open_snapshot(self) -> AsyncIterator[ReadSnapshot]:
        spaces = {name: values.copy() for name, values in self._spaces.items()}
        records = (Put(name, *each) for name, values in spaces.items() for each in values.items())
        image = await trio.to_thread.run_sync(BulkDatabase.image_of, records)

        async def read(offset: int, size: int) -> bytes:
            await trio.lowlevel.checkpoint()
            return image[offset : offset + size]

        yield read


@asynccontextmanager
async def open_storage(
    database: Database, system: System, thread: Threads | None = None
) -> AsyncIterator[Storage]:
    """With no `thread`, it has one of its own."""
    with nullcontext(thread) if thread else system.threads(1, "store") as chosen:
        storage = Storage(system.database(database), chosen)
        try:
            await storage.open()
            yield storage
        finally:
            # The folder must be free when we return. This waits for one write at most.
            with trio.CancelScope(shield=True):
                await storage.run(storage.database.close)
