"""A database that is large and busy: it also has bulk spaces, and commits with one sync.

Bulk has a table of its own, which is neither read nor checked at the start. That table has row ids,
because without them SQLite reads whole values in order to compare keys.

One sync means a WAL, and SQLite takes a damaged WAL for a shorter one. So commits are counted in
the database, and after each the count goes to a small *tally* file, unsynced. The tally may lag
behind after a power cut, but if it is ahead then commits are missing.
"""

import os
import sqlite3
import struct
import zlib
from collections.abc import Iterable
from contextlib import closing
from pathlib import Path

from .._core.limits import MIB
from .._core.records import BULK, Fetch, Put, Record, Recovered
from .database import Database

_COMMITS = "commits"
_TALLY = struct.Struct(">QI")


def _tally(commits: int) -> bytes:
    return _TALLY.pack(commits, zlib.crc32(str(commits).encode()))


class BulkDatabase(Database):
    _schema = f"""{Database._schema}
        CREATE TABLE bulk (
            space TEXT NOT NULL,
            key INTEGER NOT NULL,
            checksum INTEGER NOT NULL,
            value BLOB NOT NULL,
            PRIMARY KEY (space, key)
        );
    """
    _integrity_check = "integrity_check(records)"
    # Some builds would otherwise overwrite every page that is deleted.
    _pragmas = ("journal_mode = WAL", f"journal_size_limit = {16 * MIB}", "secure_delete = OFF")

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._tally_path = self._beside("tally")
        self._tally: int | None = None
        self._commits = 0

    def open(self) -> Recovered:
        with self._explained("cannot be used"):
            if self._beside("wal").exists():
                # A connection that could write would fold the WAL in as it closed, damaged or not.
                if not self.path.exists():
                    raise self.damaged("its file is missing")
                self._check_size()
                uri = f"{self.path.absolute().as_uri()}?mode=ro"
                with closing(sqlite3.connect(uri, timeout=0, uri=True)) as db:
                    self._check(db)
            elif self._tally_path.exists() and not os.path.lexists(self.path):
                raise self._lost("its file is missing")
            recovered = super().open()
            self._beside("shm").unlink(missing_ok=True)
            flags = os.O_WRONLY | os.O_CREAT | getattr(os, "O_BINARY", 0)
            self._tally = os.open(self._tally_path, flags, 0o600)
            self._write_tally()
            os.fsync(self._tally)
            return recovered

    def write(self, records: Iterable[Record]) -> None:
        batch = list(records)
        if is_change := not all(isinstance(record, Fetch) for record in batch):
            self._commits += 1
            batch.append(Put(_COMMITS, 0, str(self._commits).encode()))
        super().write(batch)
        if is_change:
            with self._explained("could not be written"):
                self._write_tally()

    def close(self) -> None:
        super().close()
        if self._tally is not None:
            os.close(self._tally)
            self._tally = None

    def _table(self, space: str) -> str:
        return "bulk" if space.startswith(BULK) else "records"

    def _beside(self, suffix: str) -> Path:
        return self.path.with_name(f"{self.path.name}-{suffix}")

    def _write_tally(self) -> None:
        assert self._tally is not None
        os.lseek(self._tally, 0, os.SEEK_SET)
        os.write(self._tally, _tally(self._commits))

    def _check(self, db: sqlite3.Connection) -> None:
        super()._check(db)
        self._carry_out(db, count := Fetch(_COMMITS, 0, 0, 1))
        if not (digits := count.values.get(0, b"0")).isdigit() or len(digits) > 18:
            raise self.damaged("its count of commits is unreadable")
        self._commits = int(digits)
        tally = self._tally_path.read_bytes() if self._tally_path.exists() else b""
        claimed = int.from_bytes(tally[:8])
        if tally and tally != _tally(claimed):
            raise self._lost("its tally is unreadable")
        if claimed > self._commits:
            raise self._lost(f"its last {claimed - self._commits} commits are missing")

    def _lost(self, how: str) -> Exception:
        return self.damaged(f"{how}; to go on with what is left, delete {self._tally_path.name}")
