"""Stores a broker's commits, tells its machine about the disk, and maintains the files."""

import math
from collections.abc import Sequence
from typing import NoReturn

import trio

from .._core.records import Record
from .._runtime.driver import Driver
from .._runtime.persistence import Storage
from .._runtime.storage.wal_database import DiskFullError
from .._runtime.threads import Work
from ._machines.server.broker import BrokerMachine
from ._machines.server.commit_wait import MAX_WAIT, CommitWaitPolicy, is_small
from ._machines.server.listeners import TcpListener

POLL_INTERVAL = 0.5
"""Between measurements of a disk that is full."""
MIN_ROLLBACK_INTERVAL = 1.0
"""A rollback rereads the database and makes the queues' clients reconnect, so it must be rare."""


class StorageWriter:
    """Writes a broker's commits to its folder, one at a time.

    It measures the disk for the machine, rolls back a commit that does not fit, and maintains the
    files in short steps between commits. An idle broker with room on its disk has no timer.

    Its task does all that. But while the task is idle, the driver's flush may start a small commit
    itself and wait a moment for it, so that the answers leave in that same flush. See
    `CommitWaitPolicy`. If the commit is late or fails, the task takes it over.
    """

    def __init__(
        self, driver: Driver, machine: BrokerMachine, listener: TcpListener, storage: Storage
    ) -> None:
        self._driver, self._machine = driver, machine
        self._listener, self._storage, self._policy = listener, storage, CommitWaitPolicy()
        self._journal = machine.out.journal
        self._maintained_at = self._rolled_back_at = -math.inf
        self._maintenance_due = math.inf
        self._is_idle = False
        """Whether the task is waiting for work, and has not been woken."""
        self._started: Work[None] | None = None
        """The commit that a flush has started, until it is known to be stored."""

    async def run(self) -> NoReturn:
        self._driver.store_in_flush = self._store_in_flush
        try:
            await self._driver.store_records(
                self._journal, self._write, self._handle_stored, self._wait_for_work
            )
        finally:
            self._driver.store_in_flush = None

    async def maintain(self) -> None:
        """Do one step of maintenance, and tell the machine how much space there is."""
        await self._storage.maintain()
        self._maintained_at = now = trio.current_time()
        self._driver.apply(self._handle_stored, now)

    def _has_work(self) -> bool:
        is_asked = self._machine.awaits_disk_measurement
        return bool(self._journal.waiting or is_asked or self._started)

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
            if self._should_wait():  # That is the next flush's job.
                self._is_idle = True
                self._driver.scheduler.defer()
            with trio.move_on_at(self._maintenance_due if self._is_idle else math.inf):
                await self._driver.wait_until(lambda: not self._is_idle, self)
            self._is_idle = False
            if self._has_work():
                return

    def _store_in_flush(self) -> bool:
        """Store the commit that waits, or else wake the task. Return whether it was stored."""
        if not (self._is_idle and self._has_work()):
            return False
        is_stored = self._should_wait() and self._commit_and_wait()
        if self._has_work() or self._next_maintenance() < self._maintenance_due:
            self._is_idle = False
            self._driver.waiters.wake(self)
        return is_stored

    def _should_wait(self) -> bool:
        batch, has_topics = self._journal.waiting, bool(self._machine.topics.sessions)
        is_worth_it = self._policy.should_wait(batch, has_topics=has_topics)
        return is_worth_it and self._storage.can_start_write

    def _commit_and_wait(self) -> bool:
        batch, lsn = self._journal.take_batch()
        self._started = self._storage.start_write(batch)
        if not self._started.succeeds_within(MAX_WAIT):
            self._policy.note_small_commit(math.inf)
            return False
        self._policy.note_small_commit(self._storage.last_write_seconds)
        self._started, self._journal.stored = None, lsn
        self._handle_stored(self._driver.now())
        return True

    async def _write(self, batch: Sequence[Record]) -> None:
        """Commit a batch, or else roll the machine back. An empty batch only measures the disk."""
        started, self._started = self._started, None
        assert not (started and batch)  # The machine makes one commit at a time.
        try:
            await (started.result() if started else self._storage.write(batch))
            if is_small(batch):
                self._policy.note_small_commit(self._storage.last_write_seconds)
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
