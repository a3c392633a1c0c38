"""Stores a broker's commits, tells its machine about the disk, and maintains the files."""

import math
from collections.abc import Callable, Sequence
from typing import NoReturn

import trio

from .._core.errors import StorageError
from .._core.records import Record
from .._runtime.driver import Driver
from .._runtime.persistence import Storage
from .._runtime.storage.wal_database import DiskFullError
from ._machines.server.broker import BrokerMachine
from ._machines.server.inline_commits import InlineCommitPolicy
from ._machines.server.listeners import TcpListener

POLL_INTERVAL = 0.5
"""Between measurements of a disk that is full."""
MIN_ROLLBACK_INTERVAL = 1.0
"""A rollback rereads the database and makes the queues' clients reconnect, so it must be rare."""


class StorageWriter:
    """Writes a broker's commits to its folder, one at a time.

    It measures the disk for the machine, rolls back a commit that does not fit, and maintains the
    files in short steps between commits. An idle broker with room on its disk has no timer.

    Its task does all that through the storage's thread. But on a fast disk the switch to that
    thread and back takes longer than the sync. So while the task is idle, the driver's flush may
    write a small commit *inline*: see `InlineCommitPolicy`.
    """

    def __init__(
        self,
        driver: Driver,
        machine: BrokerMachine,
        listener: TcpListener,
        storage: Storage,
        may_block_loop: Callable[[], bool],
    ) -> None:
        self._driver, self._machine = driver, machine
        self._listener, self._storage = listener, storage
        self._may_block_loop, self._policy = may_block_loop, InlineCommitPolicy()
        self._journal = machine.out.journal
        self._maintained_at = self._rolled_back_at = -math.inf
        self._maintenance_due = math.inf
        self._is_idle = False
        """Whether the task is waiting for work, and has not been woken."""
        self._inline_error: StorageError | None = None
        """What an inline write raised. The task deals with it, as with that of any other."""

    async def run(self) -> NoReturn:
        self._driver.store_inline = self._store_inline
        try:
            await self._driver.store_records(
                self._journal, self._write, self._handle_stored, self._wait_for_work
            )
        finally:
            self._driver.store_inline = None

    async def maintain(self) -> None:
        """Do one step of maintenance, and tell the machine how much space there is."""
        await self._storage.maintain()
        self._maintained_at = now = trio.current_time()
        self._driver.apply(self._handle_stored, now)

    def _has_work(self) -> bool:
        is_asked = self._machine.awaits_disk_measurement
        return bool(self._journal.waiting or is_asked or self._inline_error)

    def _next_maintenance(self) -> float:
        delay = self._storage.database.maintenance_delay
        if self._machine.needs_disk_polling:
            delay = min(delay, POLL_INTERVAL)
        return self._maintained_at + delay

    async def _wait_for_work(self) -> None:
        """Do maintenance as it falls due. A write that is waiting goes between any two steps."""
        while True:
            if trio.current_time() >= self._maintenance_due:
                await self.maintain()
            self._maintenance_due = self._next_maintenance()
            self._is_idle = not self._has_work()
            if self._can_write_inline():  # That is the next flush's job.
                self._is_idle = True
                self._driver.scheduler.defer()
            with trio.move_on_at(self._maintenance_due if self._is_idle else math.inf):
                await self._driver.wait_until(lambda: not self._is_idle, self)
            self._is_idle = False
            if self._has_work():
                return

    def _store_inline(self) -> bool:
        """Write the commit that waits, or else wake the task. Return whether it was written."""
        if not (self._is_idle and self._has_work()):
            return False
        is_written = self._can_write_inline() and self._write_inline()
        if self._has_work() or self._next_maintenance() < self._maintenance_due:
            self._is_idle = False
            self._driver.waiters.wake(self)
        return is_written

    def _can_write_inline(self) -> bool:
        batch, storage = self._journal.waiting, self._storage
        return (
            bool(batch)
            and self._policy.allows(has_leases=bool(self._machine.locks.claim_count))
            and storage.is_idle
            and storage.database.is_simple_write(batch)
            and self._may_block_loop()
        )

    def _write_inline(self) -> bool:
        batch, lsn = self._journal.take_batch()
        try:
            self._storage.write_inline(batch)
        except StorageError as error:
            self._inline_error = error
            return False
        self._policy.note_write(self._storage.last_write_seconds, was_inline=True)
        self._journal.stored = lsn
        self._handle_stored(self._driver.now())
        return True

    async def _write(self, batch: Sequence[Record]) -> None:
        """Commit a batch, or else roll the machine back. An empty batch only measures the disk."""
        error, self._inline_error = self._inline_error, None
        try:
            if error:
                raise error
            is_simple = bool(batch) and self._storage.database.is_simple_write(batch)
            await self._storage.write(batch)
            if is_simple:
                self._policy.note_write(self._storage.last_write_seconds, was_inline=False)
        except DiskFullError:
            await trio.sleep_until(self._rolled_back_at + MIN_ROLLBACK_INTERVAL)
            await self._storage.maintain()
            recovered = await self._storage.reread()
            self._rolled_back_at = now = trio.current_time()
            # No flush may come between this and `_handle_stored`, so it is not applied by itself.
            self._machine.handle_rolled_back(recovered, now)

    def _handle_stored(self, now: float) -> None:
        self._machine.handle_space(self._storage.database.space, now)
        self._listener.handle_stored(now)
