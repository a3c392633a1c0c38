"""The broker's database, which holds payloads in bulk spaces, and survives a full disk.

Bulk spaces have a table of their own, which is neither read nor checked at the start. That table
has row ids, because without them SQLite reads whole values in order to compare keys.

A full disk must never stop the acknowledgements and purges that would free it. So a commit without
payloads falls back, in this order:

- It uses the WAL's reserve (see `free_space`).
- If its deletions do not fit there, only a list of them is committed, and they are applied in
  steps.
- If the WAL can get no space at all, it is *pending*: it goes to a `TallyLog`, and joins the
  database in the next commit. If the tally cannot take that log either, it stays in memory. A crash
  then returns to an earlier commit. That loses no message, and no producer's last number, because
  a commit with payloads is never pending, and never overtakes one that is. The same holds for a
  commit that changes a `SYNCED` space.

While commits are pending, space goes back only by replacing the whole database with what is left
of it. That needs room for a copy: in the tally if it fits there, or else in `holes`.
"""

import json
import math
import sqlite3
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TypeGuard

import attrs

from ..._core.errors import RefusedError, StorageError
from ..._core.limits import KIB, MIB
from ..._core.records import (
    BULK,
    DRAINED,
    SYNCED,
    Delete,
    DiskSpace,
    Fetch,
    Put,
    Record,
    apply_in_memory,
)
from . import holes
from .database import Database, logger
from .files import DataFile, MissingFile, sync_directory
from .shrink_policy import MAX_REBUILD_BYTES, MAX_REBUILD_BYTES_AT_START, REVIEW_INTERVAL
from .shrinking_database import ShrinkingDatabase
from .stale_logs import is_snapshot_stale
from .tally_log import TallyLog, covers, newest_log
from .wal_database import DiskFullError

AMPLE_ROOM = 256 * MIB
"""With so much room, the disk is not measured after every commit."""
MAX_ROWS_IN_A_STEP = 256
"""The most rows of a deferred deletion that one commit removes."""
MAX_SNAPSHOT_BYTES = 64 * KIB
"""With more payloads than this, we do not try whether they compress into the tally."""
MAX_PENDING_BYTES = 64 * MIB
"""Beyond this, commits are refused. Pending ones hold little more than the machine's own state."""

_DEFERRED_DELETES_SPACE = "garbage"
_NOTHING_PENDING = TallyLog()
_DRAINED = Put(DRAINED, 0, b"")
"""Tells the machine that every message was settled, although its records may say otherwise."""
_DELETE_SOME = """
    DELETE FROM bulk WHERE rowid IN (
        SELECT rowid FROM bulk WHERE space = ? AND key BETWEEN ? AND ? LIMIT ?
    )
"""
_NEXT_ROW = """
    SELECT space, key, length(value) FROM bulk WHERE (space, key) > (?, ?)
    ORDER BY space, key LIMIT 1
"""
_UNTIL = "until every queue is empty, or you free 1 MiB on the disk"
_IN_TALLY = (
    "%s has no space for its WAL, so acknowledgements and purges are stored in its tally; "
    f"they free no space {_UNTIL}"
)
_IN_MEMORY = (
    f"%s cannot be written, so acknowledgements and purges are NOT DURABLE {_UNTIL}; "
    "if the broker stops before that, their messages will be delivered again"
)
_UNDONE = "%s was closed on a full disk, so its latest acknowledgements and purges are undone"


def _has_payloads(batch: list[Record]) -> bool:
    return any(type(each) is Put and each.space.startswith(BULK) for each in batch)


def _is_bulk_delete(record: Record) -> TypeGuard[Delete]:
    return isinstance(record, Delete) and record.space.startswith(BULK)


class BulkDatabase(ShrinkingDatabase):
    """The broker's database. `write` raises `DiskFullError` if the records do not fit."""

    format_version = 2
    _schema = f"""
        PRAGMA auto_vacuum = INCREMENTAL;
        {Database._schema}
        PRAGMA user_version = {format_version};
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
        self._deferred_deletes: list[Delete] = []
        """Deletions that are committed as a list, and have yet to be applied."""
        self._can_commit = False
        """Whether the WAL takes commits."""
        self._pending = _NOTHING_PENDING
        """Commits that the WAL had no space for. They must be part of its next commit."""
        self._is_pending_saved = True
        """Whether all of them are in the tally."""
        self._is_pending_full = False
        """Whether a commit was refused because of `MAX_PENDING_BYTES`."""
        self._has_holes = False
        """The `bulk` table is unreadable, so the next commit must replace the database."""
        self._warnings: set[str] = set()
        """Those that were logged since commits became pending."""

    def write(self, records: Iterable[Record]) -> None:
        batch = list(records)
        with self._guarded_access():
            if all(isinstance(record, Fetch) for record in batch):
                self._fetch(batch)
            else:
                self._can_commit = self._policy.is_idle = False
                try:
                    self._flush_pending()
                    self._jump_commit_count()
                    self._commit_records(batch)
                    self._can_commit = True
                except DiskFullError:
                    is_synced = any(record.space.startswith(SYNCED) for record in batch)
                    if is_synced or _has_payloads(batch) or not self._add_pending(batch):
                        raise
                    self.maintain()
            self._measure(with_probe=not batch)

    def maintain(self) -> None:
        """Try to resume commits to the WAL, apply deferred deletions, and shrink by one step."""
        with self._guarded_access():
            is_start, is_idle = not self._has_jumped, self._policy.is_idle
            with suppress(DiskFullError):
                try:
                    self._resume_commits()
                except DiskFullError:
                    if not self._free_without_writing():
                        raise
                    self._resume_commits()
                self._apply_deferred_deletes()
                if not self._snapshot_size:
                    self._give_space_back(is_start=is_start, is_idle=is_idle)
            self._measure(with_probe=True)

    def _give_space_back(self, *, is_start: bool, is_idle: bool) -> None:
        if not self._policy.surplus:
            self._policy.review()
        if self._policy.surplus:
            self._shrink(MAX_REBUILD_BYTES_AT_START if is_start else MAX_REBUILD_BYTES)
        elif is_idle and self._wal.size > self._free_space.reserve:
            self._trim_files()

    def begin_snapshot(self) -> None:
        with self._guarded_access(), suppress(DiskFullError):
            self._resume_commits()
            if self._checkpoint():
                size = self._size
                self._commit()
                self._snapshot_size = size
                return
        raise RefusedError("the broker's disk is too full for a backup to begin")

    def read_snapshot(self, offset: int, size: int) -> bytes:
        if not self._snapshot_size or self._has_pending:
            raise RefusedError(
                "the broker gave the backup up, to free the disk of what was written meanwhile"
            )
        with self._guarded_access():
            return self._file.read(offset, min(size, self._snapshot_size - offset))

    def end_snapshot(self) -> None:
        self._snapshot_size = 0

    @classmethod
    def image_of(cls, records: Iterable[Record]) -> bytes:
        """Return the bytes of a new database file that holds these records."""
        with closing(sqlite3.connect(":memory:", isolation_level=None)) as db:
            db.executescript(cls._schema)
            cls(Path())._apply_all(records, db)
            return db.serialize()

    def _resume_commits(self) -> None:
        """Get the WAL to take commits again. Raises `DiskFullError` if it still cannot."""
        self._free_space.hold_reserve()
        self._flush_pending()
        if not self._has_jumped:
            self._jump_commit_count()
        elif not self._can_commit:
            self._commit()
        self._can_commit = True

    def _table(self, space: str) -> str:
        return "bulk" if space.startswith(BULK) else "records"

    def _read(self, db: sqlite3.Connection) -> dict[str, dict[int, bytes]]:
        recovered = super()._read(db)
        try:
            spans = json.loads(recovered.pop(_DEFERRED_DELETES_SPACE, {}).get(0, b"[]"))
            self._deferred_deletes = [Delete(str(space), int(a), int(b)) for space, a, b in spans]
        except (ValueError, TypeError):
            raise self.damaged("its list of deletions is unreadable") from None
        if not (self._has_pending and self._pending.base == self._commits):
            self._recover_pending(db)
        apply_in_memory(self._pending.records, recovered)
        return recovered

    def _prepare(self, db: sqlite3.Connection) -> None:
        super()._prepare(db)
        if not self._has_holes:
            holes.remove_flags(self._absolute)

    def _shut_down(self) -> None:
        if self._connection and self._is_usable and not self._is_pending_saved:
            with suppress(StorageError), self._guarded_access():
                self._flush_pending()
            if not (self._is_pending_saved or self._has_holes):
                logger.warning(_UNDONE, self.path)
        if self._has_jumped and not self._has_pending:
            self._shrink_before_close()
        super()._shut_down()

    # A full disk.

    def _commit_records(self, batch: list[Record]) -> None:
        """Commit a batch to the WAL, and defer its bulk deletions if they do not fit."""
        if has_payloads := _has_payloads(batch):
            self._apply_deferred_deletes()
        try:
            self._commit(partial(self._apply_all, batch), has_payloads=has_payloads)
        except DiskFullError:
            deferred = list(filter(_is_bulk_delete, batch))
            if has_payloads or not deferred:
                raise
            all_deferred = self._deferred_deletes + deferred
            spans = json.dumps([(each.space, each.first, each.last) for each in all_deferred])
            rest = [record for record in batch if not _is_bulk_delete(record)]
            self._commit(
                partial(self._apply_all, [*rest, Put(_DEFERRED_DELETES_SPACE, 0, spans.encode())])
            )
            self._deferred_deletes = all_deferred
            with suppress(DiskFullError):
                self._apply_deferred_deletes()

    def _apply_deferred_deletes(self) -> None:
        """Apply the deferred deletions, in smaller commits each time that one does not fit."""
        rows = MAX_ROWS_IN_A_STEP
        while self._deferred_deletes:
            left: list[Delete] = []
            try:
                self._commit(partial(self._delete_some, rows, left))
                self._deferred_deletes = left
            except DiskFullError:
                if not (rows := rows // 4):
                    raise

    def _delete_some(self, rows: int, left: list[Delete], db: sqlite3.Connection) -> None:
        """Delete up to `rows` deferred rows, and put the unfinished spans in `left`."""
        left[:] = self._deferred_deletes
        while left and rows:
            span = left[-1]
            rows -= db.execute(_DELETE_SOME, (span.space, span.first, span.last, rows)).rowcount
            if rows:
                left.pop()
        if not left:
            self._apply(db, Delete(_DEFERRED_DELETES_SPACE))

    def _measure(self, *, with_probe: bool) -> None:
        """Update `space` and `maintenance_delay`."""
        policy, free_space = self._policy, self._free_space
        policy.note_usage(self._size, self._unused)
        if not self._can_commit:
            self.space = DiskSpace(0, 0, can_commit=not self._is_pending_full, can_sync=False)
        elif with_probe or self.space.room < AMPLE_ROOM or free_space.is_outdated:
            free_space.refresh()
            if with_probe:
                free_space.probe()
            self.space = free_space.measure(policy.size, policy.unused)
        if policy.surplus and self._can_commit and not self._snapshot_size:
            self.maintenance_delay = 0
        elif self._wal.size > free_space.reserve or self._deferred_deletes or self._shrink_method():
            self.maintenance_delay = REVIEW_INTERVAL
        else:
            self.maintenance_delay = math.inf

    # No space for the WAL.

    @property
    def _has_pending(self) -> bool:
        pending = self._pending
        return bool(pending.serial or pending.deletes or pending.puts or self._has_holes)

    def _recover_pending(self, db: sqlite3.Connection) -> None:
        log = newest_log(self._read_tally_block())
        is_current = log.base == self._commits and not log.is_snapshot
        self._pending = log if is_current else TallyLog(self._commits)
        self._has_holes = holes.were_punched(db, self._absolute, self._commits)
        if self._has_holes:
            self._pending = self._pending.extended([_DRAINED])

    def _add_pending(self, batch: list[Record]) -> bool:
        """Keep a batch for the next commit, durably if possible. Returns whether it fitted."""
        before = self._pending if self._has_pending else TallyLog(self._commits)
        log = before.extended(record for record in batch if not isinstance(record, Fetch))
        # A record that came and went while the WAL had no space must leave nothing behind.
        known = set(before.deletes)
        deletes = tuple(span for span in log.deletes if span in known or self._has_rows(span))
        log = attrs.evolve(log, deletes=deletes)
        self._is_pending_full = log.size > MAX_PENDING_BYTES
        if self._is_pending_full:
            return False
        saved = attrs.evolve(log, serial=log.serial + 1)
        self._is_pending_saved = saved.save(self._tally)
        self._pending = saved if self._is_pending_saved else log
        if (warning := _IN_TALLY if self._is_pending_saved else _IN_MEMORY) not in self._warnings:
            self._warnings.add(warning)
            logger.warning(warning, self.path)
        self._fetch(batch)
        return True

    def _fetch(self, batch: list[Record]) -> None:
        if not self._has_holes:  # Otherwise no payload is left.
            self._apply_all([record for record in batch if isinstance(record, Fetch)], self._db)
        self._check_unchanged()

    def _has_rows(self, span: Delete) -> bool:
        query = f"SELECT 1 FROM {self._table(span.space)} WHERE space = ? AND key BETWEEN ? AND ?"
        found = self._db.execute(f"{query} LIMIT 1", (span.space, span.first, span.last))
        return bool(found.fetchall())

    def _flush_pending(self) -> None:
        """Move the pending commits to the WAL. Raises `DiskFullError`."""
        self._make_missing_files()
        if self._has_holes:
            self._commit()
            self._has_holes, self._deferred_deletes = False, []
            self._policy.has_auto_vacuum = True
            self._policy.surplus = 0
            holes.remove_flags(self._absolute)
            self._checkpoint()
        elif self._has_pending:
            self._commit_records([*self._pending.records])
        if self._warnings:
            logger.warning("%s has stored every acknowledgement and purge", self.path)
            self._warnings.clear()
        self._pending, self._is_pending_saved, self._is_pending_full = _NOTHING_PENDING, True, False
        self._clear_tally_log(self._tally)

    # Replacing the database with what is left of it.

    def _free_without_writing(self) -> bool:
        """Give space back without using any. Returns whether that was possible."""
        try:
            snapshot = None if self._has_holes else self._take_snapshot()
        except sqlite3.DatabaseError:  # A damaged payload must stop only its own queue.
            return False
        if not (snapshot and len(self._file_image(snapshot)) < self._file.size):
            return False
        if snapshot.encode() and self._replace_through_tally(snapshot):
            return True
        if not _has_payloads([*snapshot.puts]):
            self._has_holes = holes.punch(self._db, self._file, self._commits)
            self._watch_file(None)
        return self._has_holes

    def _transact(
        self, work: Callable[[sqlite3.Connection], object], has_payloads: bool, count: int
    ) -> None:
        if not self._has_holes:
            super()._transact(work, has_payloads, count)
            return
        # The backup API overwrites the database in one transaction, and reads none of its tables.
        with self._open_copy(self._snapshot_with([])) as copy, self._raising_disk_full():
            copy.backup(self._db)
        self._commits, self._mark, self._size = count, str(count).encode(), self._read_size()

    def _take_snapshot(self) -> TallyLog | None:
        """Return all that is left of the database, if that has few payloads."""
        dead: dict[str, list[Delete]] = {}
        for span in (*self._deferred_deletes, *self._pending.deletes):
            dead.setdefault(span.space, []).append(span)
        fetches, size, place = [], 0, ("", 0)
        while rows := self._db.execute(_NEXT_ROW, place).fetchall():
            space, key, length = rows[0]
            ends = [span.last for span in dead.get(space, ()) if covers(span, space, key)]
            place = space, max(ends, default=key)
            if not ends:
                fetches.append(Fetch(space, key, key, length))
                if (size := size + length) > MAX_SNAPSHOT_BYTES:
                    return None
        self._apply_all(fetches, self._db)
        return self._snapshot_with(fetches)

    def _snapshot_with(self, fetches: list[Fetch]) -> TallyLog:
        spaces = [*self._read(self._db).items(), *((each.space, each.values) for each in fetches)]
        puts = tuple(Put(space, *item) for space, values in spaces for item in values.items())
        return TallyLog(self._commits, self._pending.serial + 1, (), puts, is_snapshot=True)

    def _replace_through_tally(self, snapshot: TallyLog) -> bool:
        """Save the snapshot in the tally, and then overwrite the file. Returns whether it could."""
        if not (self._write_tally() and (isinstance(self._wal, MissingFile) or self._checkpoint())):
            return False
        # SQLite deletes the WAL as it closes. No power cut may bring it back beside the new file.
        self._wal.close()
        self._take_connection().close()
        sync_directory(self._real_path.parent)
        if not self._wal.path.exists():
            snapshot.save(self._tally)
        self._tally.close()
        self._install_snapshot()
        self._load()
        return self._commits != snapshot.base

    @contextmanager
    def _open_copy(self, snapshot: TallyLog) -> Iterator[sqlite3.Connection]:
        """Make a database in memory that holds only the snapshot, as the next commit."""
        with closing(sqlite3.connect(":memory:", isolation_level=None)) as db:
            db.executescript(self._schema)
            self._apply_all([*snapshot.puts, *self._count_records(snapshot.base + 1)], db)
            yield db

    def _file_image(self, snapshot: TallyLog) -> bytes:
        """Return the bytes of a database file that holds only the snapshot."""
        with self._open_copy(snapshot) as db:
            image = db.serialize()
        # These two bytes mean WAL mode. To set them itself, SQLite would need room for a journal.
        return image[:18] + b"\2\2" + image[20:]

    def _install_snapshot(self) -> None:
        """Overwrite the file, if the tally has a snapshot. After a crash, this is repeated."""
        if not (snapshot := newest_log(self._read_tally_block())).is_snapshot:
            return
        if self._log_path("wal").exists() or is_snapshot_stale(self._file, snapshot.base):
            raise self._stale(self._tally_path.name, self._tally_path.name)
        with closing(DataFile(self._tally_path)) as tally:
            tally.sync()  # Its writer may have been killed before it could.
            # Truncating comes first, since a copy-on-write file system needs space to overwrite.
            self._file.truncate_durably(len(image := self._file_image(snapshot)))
            self._file.write(0, image)
            self._file.sync()
            self._clear_tally_log(tally)

    def _check_log(self) -> None:
        self._install_snapshot()
        super()._check_log()
