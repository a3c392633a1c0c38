"""A database that is large and busy: it also has bulk spaces, survives a full disk, and shrinks.

Bulk has a table of its own, which is neither read nor checked at the start. That table has row ids,
because without them SQLite reads whole values in order to compare keys.
"""

import json
import math
import sqlite3
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

from .._core.errors import StorageError
from .._core.limits import MIB
from .._core.records import BULK, Delete, DiskSpace, Fetch, Put, Record
from .database import Database, logger, read_pragma
from .shrinking import (
    MAX_REBUILD_BYTES,
    MAX_REBUILD_BYTES_AT_START,
    REVIEW_INTERVAL,
    Method,
    ShrinkPolicy,
)
from .wal_database import DiskFullError, WalDatabase

AMPLE_ROOM = 256 * MIB
"""With so much room, the disk is not measured after every commit."""
MAX_ROWS_IN_A_STEP = 256
MAX_SHRINK_STEPS_AT_CLOSE = 200

_GARBAGE = "garbage"
_DELETE_SOME = """
    DELETE FROM bulk WHERE rowid IN (
        SELECT rowid FROM bulk WHERE space = ? AND key BETWEEN ? AND ? LIMIT ?
    )
"""


class BulkDatabase(WalDatabase):
    """The broker's database. `write` raises `DiskFullError` if the records do not fit."""

    _schema = f"""
        PRAGMA auto_vacuum = INCREMENTAL;
        {Database._schema}
        CREATE TABLE bulk (
            space TEXT NOT NULL,
            key INTEGER NOT NULL,
            checksum INTEGER NOT NULL,
            value BLOB NOT NULL,
            PRIMARY KEY (space, key)
        );
    """
    _integrity_check = "integrity_check(records)"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._garbage: list[Delete] = []
        """Deletions that are committed as a list, and have yet to be carried out."""
        self._can_commit = False

    def write(self, records: Iterable[Record]) -> None:
        batch = list(records)
        with self._in_place():
            if all(isinstance(record, Fetch) for record in batch):
                self._carry_out_all(batch, self._db)
                self._check_in_place()
            else:
                self._can_commit = self._policy.is_idle = False
                self._start_run()
                self._commit_records(batch)
                self._can_commit = True
            self._measure(with_probe=not batch)

    def maintain(self) -> None:
        with self._in_place():
            is_start, is_idle = not self._has_jumped, self._policy.is_idle
            with suppress(DiskFullError):
                self._free_space.hold_reserve()
                if is_start:
                    self._start_run()
                elif not self._can_commit:
                    self._commit()
                self._can_commit = True
                self._collect_garbage()
                if not self._policy.surplus:
                    self._policy.review()
                if self._policy.surplus:
                    self._shrink(MAX_REBUILD_BYTES_AT_START if is_start else MAX_REBUILD_BYTES)
                elif is_idle and self._wal.size > self._free_space.reserve:
                    self._trim_files()
            self._measure(with_probe=True)

    def _table(self, space: str) -> str:
        return "bulk" if space.startswith(BULK) else "records"

    def _read(self, db: sqlite3.Connection) -> dict[str, dict[int, bytes]]:
        recovered = super()._read(db)
        try:
            spans = json.loads(recovered.pop(_GARBAGE, {}).get(0, b"[]"))
            self._garbage = [Delete(str(space), int(a), int(b)) for space, a, b in spans]
        except (ValueError, TypeError):
            raise self.damaged("its list of deletions is unreadable") from None
        return recovered

    def _prepare(self, db: sqlite3.Connection) -> None:
        super()._prepare(db)
        self._policy = ShrinkPolicy(
            size=self._size,
            unused=self._unused,
            has_auto_vacuum=bool(read_pragma(db, "auto_vacuum")),
        )

    def _shut_down(self) -> None:
        if self._connection and self._is_usable and self._has_jumped and not self._is_displaced:
            self._policy.surplus = self._policy.unused if self._shrink_method() else 0
            # Everything is stored already, so a failure here loses nothing.
            with suppress(StorageError), self._in_place():
                for _ in range(MAX_SHRINK_STEPS_AT_CLOSE):
                    if self._policy.surplus:
                        self._shrink(MAX_REBUILD_BYTES)
        super()._shut_down()

    # A full disk.

    def _carry_out_all(self, records: Sequence[Record], db: sqlite3.Connection) -> None:
        for record in records:
            self._carry_out(db, record)

    def _commit_records(self, batch: list[Record]) -> None:
        """A large purge does not fit in the reserve. It is then noted, and carried out in steps."""
        has_payloads = any(type(each) is Put and each.space.startswith(BULK) for each in batch)
        if has_payloads:
            self._collect_garbage()
        try:
            self._commit(partial(self._carry_out_all, batch), has_payloads=has_payloads)
        except DiskFullError:
            deferred = [r for r in batch if isinstance(r, Delete) and r.space.startswith(BULK)]
            if has_payloads or not deferred:
                raise
            garbage = self._garbage + deferred
            spans = json.dumps([(each.space, each.first, each.last) for each in garbage])
            rest = [r for r in batch if not (isinstance(r, Delete) and r.space.startswith(BULK))]
            self._commit(partial(self._carry_out_all, [*rest, Put(_GARBAGE, 0, spans.encode())]))
            self._garbage = garbage
            with suppress(DiskFullError):
                self._collect_garbage()

    def _collect_garbage(self) -> None:
        rows = MAX_ROWS_IN_A_STEP
        while self._garbage:
            left: list[Delete] = []
            try:
                self._commit(partial(self._delete_some, rows, left))
                self._garbage = left
            except DiskFullError:
                if not (rows := rows // 4):
                    raise

    def _delete_some(self, rows: int, left: list[Delete], db: sqlite3.Connection) -> None:
        """Delete up to `rows` of the garbage, and put the spans that are not finished in `left`."""
        left[:] = self._garbage
        while left and rows:
            span = left[-1]
            rows -= db.execute(_DELETE_SOME, (span.space, span.first, span.last, rows)).rowcount
            if rows:
                left.pop()
        if not left:
            self._carry_out(db, Delete(_GARBAGE))

    def _measure(self, *, with_probe: bool) -> None:
        policy, free_space = self._policy, self._free_space
        policy.note_usage(self._size, self._unused)
        if not self._can_commit:
            self.space = DiskSpace(room=0, max_room=0, can_commit=False)
        elif with_probe or self.space.room < AMPLE_ROOM or free_space.is_outdated:
            free_space.refresh()
            if with_probe:
                free_space.probe()
            self.space = free_space.measure(policy.size, policy.unused)
        if policy.surplus and self._can_commit:
            self.maintenance_delay = 0
        elif self._wal.size > free_space.reserve or self._garbage or self._shrink_method():
            self.maintenance_delay = REVIEW_INTERVAL
        else:
            self.maintenance_delay = math.inf

    # Giving space back.

    def _shrink_method(self, max_rebuild: int = MAX_REBUILD_BYTES) -> Method | None:
        return self._policy.method(self._wal.size + self._free_space.free, max_rebuild)

    def _shrink(self, max_rebuild: int) -> None:
        """Give back some of the surplus, or all."""
        policy, method = self._policy, self._shrink_method(max_rebuild)
        surplus, policy.surplus = policy.surplus, 0
        if method is None:
            return
        try:
            if method is Method.REBUILD:
                self._rebuild()
            else:
                # Each page that moves also changes the pages that point to it.
                step = min(surplus, max(self._page_size, self._wal_room() // 4))
                self._commit(partial(self._release_pages, step // self._page_size))
                policy.surplus = surplus - step
        except (DiskFullError, sqlite3.DatabaseError) as error:
            # A damaged payload stops only its own queue, so it must not stop the broker here.
            self._check_in_place()
            policy.note_failure(method)
            logger.warning("%s could not be made smaller for now: %s", self.path, error)
        policy.note_usage(self._size, self._unused)
        if not policy.surplus:
            self._trim_files()

    def _wal_room(self) -> int:
        return int(min(2 * self._free_space.reserve, self._wal.size + self._free_space.free))

    @staticmethod
    def _release_pages(count: int, db: sqlite3.Connection) -> None:
        for _ in range(count):  # Python would stop a longer statement after its first page.
            db.execute("PRAGMA incremental_vacuum(1)").fetchall()

    def _rebuild(self) -> None:
        """SQLite writes the new file through the WAL, so this is as atomic as any commit."""
        self._checkpoint()
        self._commit()
        is_small = self._policy.live <= MAX_REBUILD_BYTES
        self._db.execute(f"PRAGMA temp_store = {'MEMORY' if is_small else 'FILE'}")
        self._db.execute("PRAGMA auto_vacuum = INCREMENTAL")
        self._db.execute("VACUUM")
        self._policy.has_auto_vacuum = True
        self._size = read_pragma(self._db, "page_count") * self._page_size
        self._commit()

    def _trim_files(self) -> None:
        if self._checkpoint():
            self._commit()
            self._wal.truncate(min(self._wal.size, max(self._free_space.reserve, self._wal_end)))
