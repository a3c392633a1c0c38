"""A database that commits with one sync, which means a WAL.

SQLite takes a damaged WAL for a shorter one. So commits are counted in the database, and after each
the count goes to a small *tally* file, unsynced. The tally may lag behind after a power cut, but if
it is ahead then commits are missing.

The count is also the mark of each commit. It jumps by a random amount at each start, so that no
backup and no other folder has the counts that this WAL has.
"""

import os
import secrets
import sqlite3
import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from ..._core.errors import StorageError
from ..._core.limits import MIB
from ..._core.records import Fetch, Put
from . import compact_checkpoint
from .database import Database, never_close, read_pragma, set_pragmas
from .files import DataFile, MissingFile, ensure_exists, is_out_of_space, suppress_out_of_space
from .free_space import FreeSpace
from .sqlite_format import (
    FRAME_HEADER_BYTES,
    MARK_SPACE,
    WAL_HEADER_BYTES,
    free_pages,
    mark_in,
    wal_commits,
    wal_frames,
)
from .stale_logs import connect_without_log, is_wal_stale, was_restored_unchanged
from .tally_log import BLOCK_BYTES

CHECKPOINT_BYTES = 4 * MIB
"""A WAL that has grown to this size is checkpointed before the next commit."""
MAX_SNAPSHOT_WAL_BYTES = 1024 * MIB
"""A snapshot is given up once the WAL has grown to this size."""

_COMMITS = "commits"
_TALLY = struct.Struct(">QI")
"""The count of commits, and its checksum."""
_WRITE_ERRORS = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR_WRITE, sqlite3.SQLITE_IOERR_FSYNC)
_MIN_JUMP = 2**28
"""The count of commits jumps by between one and two times this at each start.

The count has 18 digits, which is enough for two thousand million starts.
"""


class DiskFullError(StorageError):
    """A write did not fit. None of it was committed, and the database can still be used."""


def _pack_tally(commits: int) -> bytes:
    return _TALLY.pack(commits, zlib.crc32(str(commits).encode()))


class WalDatabase(Database):
    """Owns the WAL, the tally and the reserve, and runs every checkpoint itself.

    A checkpoint comes just before a commit, and never after one. So the WAL has frames that are
    not in the main file, which `_close_untouched` relies on.
    """

    # Some builds would overwrite every page that is deleted.
    _pragmas = (
        "journal_mode = WAL",
        "wal_autocheckpoint = 0",
        f"journal_size_limit = {16 * MIB}",
        "secure_delete = OFF",
    )

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._tally_path = Path(f"{self._absolute}-tally")
        self._commits = 0
        """The count of commits, including the jumps."""
        self._is_usable = False
        """It has been opened, and has not been found damaged."""
        self._has_jumped = False
        """Whether the count of commits has jumped since the database was opened."""
        self._wal_header, self._wal_end = b"", 0
        """The WAL's header and the offset of its end, as of our last commit.

        The end is 0 if no commit has followed the last checkpoint.
        """
        self._size = self._unused = 0
        """The bytes of the database, with what is in the WAL, and those of its free pages."""
        self._snapshot_size = 0
        """While it is not 0, checkpoints are put off, so that the main file is a snapshot."""

    def damaged(self, how: str) -> StorageError:
        self._is_usable = False
        return super().damaged(how)

    # Opening.

    def _lock(self) -> None:
        if not self._absolute.exists() and Path(f"{self._absolute}-wal").exists():
            advice = "restore a backup, or delete the files beside it to start empty"
            raise self.damaged(f"{self.path.name} is missing; {advice}")
        if not os.path.lexists(self._absolute) and self._tally_path.exists():
            raise self._tally_mismatch("its file is missing")
        super()._lock()

    def _check_log(self) -> None:
        path = self._log_path("wal")
        if path.exists():
            with closing(DataFile(path)) as wal:
                if compact_checkpoint.has_begun(wal):
                    if not compact_checkpoint.belongs_to(self._file, wal):
                        raise self._stale_wal()
                    compact_checkpoint.finish(self._file, wal)
                elif first_commit := next(wal_commits(wal), None):
                    if is_wal_stale(self._file, wal, first_commit):
                        raise self._stale_wal()
                    claimed = int.from_bytes(self._read_tally()[:8])
                    if was_restored_unchanged(self._file, wal, self._tally_path, claimed):
                        raise StorageError(
                            f"{self._stale_wal()}; but if you restored no backup, "
                            "keep the WAL and remove only the tally"
                        )
                    return
        # An ordinary connection would delete an empty WAL, even from a folder that we refuse.
        with closing(connect_without_log(self._real_path)) as db:
            self._check(db)
            self._read(db)
        # The last clean stop kept the WAL's space as a reserve, which becomes an empty WAL.
        if (kept := self._log_path("reserve")).exists() and not path.exists():
            with suppress_out_of_space():
                with closing(DataFile(kept)) as reserve:
                    reserve.write(0, bytes(min(reserve.size, WAL_HEADER_BYTES)))
                    reserve.sync()
                kept.rename(path)
            kept.unlink(missing_ok=True)  # If it cannot be used in place, its space may still be.

    def _uri_options(self) -> str:
        """SQLite reads a file that has no WAL, and can get none, only if it is immutable."""
        return super()._uri_options() if ensure_exists(self._log_path("wal")) else "immutable=1"

    def _stale_wal(self) -> StorageError:
        wal = self._log_path("wal").name
        return self._stale(wal, f"{wal} and {self._tally_path.name}")

    def _check(self, db: sqlite3.Connection) -> None:
        super()._check(db)
        self._apply(db, count := Fetch(_COMMITS, 0, 0, 1))
        if not (digits := count.values.get(0, b"0")).isdigit() or len(digits) > 18:
            raise self.damaged("its count of commits is unreadable")
        self._commits = int(digits)
        tally = self._read_tally()
        claimed = int.from_bytes(tally[:8])
        if tally and tally != _pack_tally(claimed):
            raise self._tally_mismatch("its tally is unreadable")
        if (missing := claimed - self._commits) >= _MIN_JUMP:
            raise self._tally_mismatch(
                "its file is from an earlier run than its tally, as a backup would be"
            )
        if missing > 0:
            raise self._tally_mismatch(f"its last {missing} commits are missing")

    def _read_tally(self) -> bytes:
        """Return the count and its checksum, without any `TallyLog` that follows them."""
        block = self._read_tally_block()
        return block[: _TALLY.size] if len(block) == BLOCK_BYTES else block

    def _read_tally_block(self) -> bytes:
        return self._tally_path.read_bytes() if self._tally_path.exists() else b""

    def _tally_mismatch(self, how: str) -> StorageError:
        return self.damaged(f"{how}; to go on with what is left, delete {self._tally_path.name}")

    def _prepare(self, db: sqlite3.Connection) -> None:
        super()._prepare(db)
        self._size = self._read_size()
        self._unused = read_pragma(db, "freelist_count") * self._page_size
        for leftover in ("shm", "reserve"):
            self._log_path(leftover).unlink(missing_ok=True)
        ensure_exists(self._tally_path)
        self._wal, self._tally = map(self._watch_if_made, (self._log_path("wal"), self._tally_path))
        self._write_tally()
        with suppress_out_of_space():
            self._tally.sync()
        self._free_space = FreeSpace(self._file, self._wal)
        self._is_usable = True

    def _watch_if_made(self, path: Path) -> DataFile:
        if path.exists():
            return self._watch(path)
        return self._resources.enter_context(closing(MissingFile(path)))

    def _make_missing_files(self) -> None:
        """Make what the disk had no space for at the start. Raises `DiskFullError` for the WAL."""
        if isinstance(self._wal, MissingFile):
            if not ensure_exists(self._wal.path):
                raise self._disk_full()
            self._take_connection().close()
            self._tally.close()
            self._load()
        if isinstance(self._tally, MissingFile) and ensure_exists(self._tally_path):
            self._tally = self._watch(self._tally_path)

    def _read_size(self) -> int:
        return read_pragma(self._db, "page_count") * self._page_size

    # Commits.

    def _jump_commit_count(self) -> None:
        """Make the main file differ from every backup that was taken while we were stopped."""
        if not self._has_jumped:
            self._checkpoint()
            # A WAL's first commit must add just one, since that shows where the WAL started.
            self._commit()
            self._commit(step=_MIN_JUMP + secrets.randbelow(_MIN_JUMP))
            self._checkpoint()
            self._commit()
            self._has_jumped = True

    def _commit(
        self,
        work: Callable[[sqlite3.Connection], object] = lambda db: None,
        *,
        has_payloads: bool = False,
        step: int = 1,
    ) -> None:
        """Run `work` in a transaction, with a checkpoint first if one is due.

        `step` is added to the count of commits. With `has_payloads`, the commit is refused if it
        would leave no room for acknowledgements. Raises `DiskFullError`.
        """
        # When space is short, the WAL should stay within its reserve.
        is_short = self._free_space.free < 4 * CHECKPOINT_BYTES
        is_long = self._wal_end >= (self._free_space.reserve // 2 if is_short else CHECKPOINT_BYTES)
        is_deferred = (
            self._snapshot_size and not is_short and self._wal_end < MAX_SNAPSHOT_WAL_BYTES
        )
        if is_long and step == 1 and not is_deferred:
            self._checkpoint()
        try:
            self._transact(work, has_payloads, self._commits + step)
        except DiskFullError:
            is_freed = self._free_space.release_unusable_reserve()
            if not ((step == 1 and self._checkpoint()) or is_freed):
                raise
            self._transact(work, has_payloads, self._commits + step)
        self._find_commit()
        self._write_tally()
        # Every write begins by comparing the contents, and `_find_commit` has just read the WAL.
        self._check_unchanged(with_content=False)

    def _transact(
        self, work: Callable[[sqlite3.Connection], object], has_payloads: bool, count: int
    ) -> None:
        """Try the transaction once, and make `count` its mark."""
        db, mark = self._db, str(count).encode()
        try:
            with self._raising_disk_full():
                db.execute("BEGIN")
                # A later format only adds to an earlier one, so this is all of a migration. No
                # record that an earlier release would misread can be committed before it.
                if self._version < self.format_version:
                    db.execute(f"PRAGMA user_version = {self.format_version}")
                work(db)
                self._apply_all(self._count_records(count), db)
                size = self._read_size()
                if size > self._size and not self._free_space.hold_headroom(size) and has_payloads:
                    raise self._disk_full()
                db.execute("COMMIT")
        finally:
            if db.in_transaction:
                db.execute("ROLLBACK")
        self._commits, self._mark, self._size = count, mark, size
        self._version = self.format_version

    def _find_commit(self) -> None:
        """Check that the commit is in the WAL that we have open, and watch its last frame."""
        wal, mark, is_found = self._wal, self._mark, False
        if not self._wal_end:
            self._wal_header = wal.read(0, WAL_HEADER_BYTES)
        # The previous commit's last frame is read again, in case an older copy has replaced it.
        previous = self._wal_end - FRAME_HEADER_BYTES - self._page_size
        for frame in wal_frames(wal, self._wal_header, max(WAL_HEADER_BYTES, previous)):
            is_found = is_found or mark_in(frame.page) == mark
            if frame.page_number == 1:
                self._unused = free_pages(frame.page) * self._page_size
            if is_found and frame.committed_pages:
                self._wal_end = frame.end
                header = (0, WAL_HEADER_BYTES, self._wal_header)
                last = (frame.offset, len(frame.header), frame.header)
                wal.expect(header, last, min_size=frame.end)
                return
        self._check_unchanged()
        raise self._changed_by_others(wal, "overwritten")

    def _write_tally(self) -> bool:
        """Write the count, and return whether it fitted. A tally may lag behind, or be empty."""
        try:
            self._tally.write(0, tally := _pack_tally(self._commits))
        except OSError as error:
            if not is_out_of_space(error):
                raise
            return False
        self._tally.expect((0, len(tally), tally))
        return True

    @staticmethod
    def _clear_tally_log(tally: DataFile) -> None:
        if tally.size > _TALLY.size:
            tally.truncate_durably(_TALLY.size)

    @staticmethod
    def _count_records(count: int) -> list[Put]:
        return [Put(space, 0, str(count).encode()) for space in (MARK_SPACE, _COMMITS)]

    def _checkpoint(self) -> bool:
        """Empty the WAL into the main file. Returns whether there was space for that."""
        self._snapshot_size = 0
        self._check_unchanged()
        try:
            with self._raising_disk_full():
                self._db.execute("PRAGMA wal_checkpoint(RESTART)").fetchall()
        except DiskFullError:
            if not self._checkpoint_compactly():
                self._file.expect()
                return False
        self._wal_end = 0
        self._wal.expect()
        self._watch_file(self._mark or None)
        if self._wal.size >= self._free_space.reserve:  # The reserve has the first claim.
            self._free_space.hold_headroom(self._size)
        return True

    def _checkpoint_compactly(self) -> bool:
        """Run `compact_checkpoint`, with SQLite closed. Returns whether it could begin."""
        self._close_untouched()
        with suppress_out_of_space():
            compact_checkpoint.begin(self._file, self._wal)
        if has_begun := compact_checkpoint.has_begun(self._wal):
            compact_checkpoint.finish(self._file, self._wal)
            self._free_space.hold_reserve()
        set_pragmas(self._connect(), self._pragmas)
        return has_begun

    def _disk_full(self) -> StorageError:
        return self._error("could not be written: its disk is full", DiskFullError)

    @contextmanager
    def _raising_disk_full(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.OperationalError as error:
            code = error.sqlite_errorcode
            is_exhausted = code in _WRITE_ERRORS and self._free_space.is_exhausted()
            if is_exhausted or code == sqlite3.SQLITE_FULL:
                raise self._disk_full() from error
            raise

    # Closing.

    def _shut_down(self) -> None:
        if self._connection is None:
            return
        if self._was_changed_by_others and not self._wal_end:
            never_close(self._take_connection())
        elif self._was_changed_by_others or not self._is_usable:
            self._close_untouched()
        else:
            self._close_keeping_reserve()

    def _close_untouched(self) -> None:
        """Close without changing the files.

        SQLite checkpoints as it closes, and then deletes the WAL, unless it is interrupted.
        """
        db = self._take_connection()
        db.interrupt()
        db.close()

    def _close_keeping_reserve(self) -> None:
        """Close, and keep the WAL's space under another name, so we can start on a full disk."""
        wal, kept = self._wal.path, self._log_path("reserve")
        self._wal.close()
        with suppress(OSError):  # Not every file system has links.
            os.link(wal, kept)
        self._take_connection().close()
        with suppress(OSError):
            if wal.exists():
                kept.unlink()
            else:
                os.truncate(kept, min(self._wal.size, self._free_space.reserve))
