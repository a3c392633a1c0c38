"""A data folder: one SQLite file of records, each with a checksum. These calls block.

The file uses a rollback journal, not WAL. Everything committed is then in the one file, where
damage can be detected: SQLite takes a damaged WAL for a shorter one, and says nothing.
"""

import os
import sqlite3
import tempfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from .._core.errors import FolderInUseError, StorageError
from .._core.records import Delete, Fetch, Put, Record, Recovered

FORMAT_VERSION = 1
APPLICATION_ID = int.from_bytes(b"WkHd")

_SMALLEST_PAGE = 512
_COLUMNS = "space, key, value, checksum"
_SCHEMA = f"""
    PRAGMA application_id = {APPLICATION_ID};
    PRAGMA user_version = {FORMAT_VERSION};
    CREATE TABLE records (
        space TEXT NOT NULL,
        key INTEGER NOT NULL,
        value BLOB NOT NULL,
        checksum INTEGER NOT NULL,
        PRIMARY KEY (space, key)
    ) WITHOUT ROWID;
"""


def _checksum(space: str, key: int, value: bytes) -> int:
    return zlib.crc32(value, zlib.crc32(f"{space} {key}".encode()))


def _is_whole(space: str, key: int, value: bytes, checksum: int) -> bool:
    return type(value) is bytes and checksum == _checksum(space, key, value)


class Database:
    _schema = _SCHEMA
    _integrity_check = "integrity_check(1)"
    _pragmas: tuple[str, ...] = ("journal_mode = TRUNCATE",)

    def __init__(self, path: Path) -> None:
        self.path = path
        self._connection: sqlite3.Connection | None = None

    def open(self) -> Recovered:
        """Lock the file, making it if need be, and read all of it."""
        with self._explained("cannot be used"):
            if not os.path.lexists(self.path):
                self._create()
            self._check_size()
            self._connection = db = sqlite3.connect(self.path, timeout=0, isolation_level=None)
            db.execute("PRAGMA locking_mode = EXCLUSIVE")
            db.execute("BEGIN EXCLUSIVE")
            self._check(db)
            recovered = self._read(db)
            db.execute("ROLLBACK")
            for pragma in ("synchronous = FULL", *self._pragmas):
                db.execute(f"PRAGMA {pragma}")
            return recovered

    def write(self, records: Iterable[Record]) -> None:
        """All of them or none are on disk when this returns."""
        db = self._connection
        assert db is not None
        with self._explained("could not be written"):
            db.execute("BEGIN")
            for record in records:
                self._carry_out(db, record)
            db.execute("COMMIT")

    def close(self) -> None:
        if self._connection:
            self._connection.close()

    def damaged(self, how: str) -> StorageError:
        return self._error(f"is damaged, and was left as it is: {how}")

    def _table(self, space: str) -> str:
        return "records"

    def _carry_out(self, db: sqlite3.Connection, record: Record) -> None:
        table = self._table(record.space)
        span = f"FROM {table} WHERE space = ? AND key BETWEEN ? AND ?"
        match record:
            case Put(space, key, value):
                row = (space, key, value, _checksum(space, key, value))
                db.execute(f"REPLACE INTO {table} ({_COLUMNS}) VALUES (?, ?, ?, ?)", row)
            case Delete(space, first, last):
                db.execute(f"DELETE {span}", (space, first, last))
            case Fetch(space, first, last):
                query = f"SELECT {_COLUMNS} {span} ORDER BY key"
                with closing(db.execute(query, (space, first, last))) as rows:
                    record.fill(row[1:3] for row in rows if _is_whole(*row))

    def _create(self) -> None:
        """The file gets its name only once it is whole, so an empty one is always damage."""
        folder = self.path.parent
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        descriptor, draft = tempfile.mkstemp(dir=folder, suffix=".new")
        os.close(descriptor)
        try:
            with closing(sqlite3.connect(draft)) as db:
                db.executescript(self._schema)
            try:
                os.link(draft, self.path)
            except OSError:  # Another process was first, or the file system has no links.
                if not self.path.exists():
                    os.rename(draft, self.path)
        finally:
            Path(draft).unlink(missing_ok=True)
        for directory in (folder, folder.parent):
            _sync_directory(directory)

    def _check_size(self) -> None:
        """SQLite would take such a file for a new one, and delete the journal beside it."""
        if self.path.stat().st_size < _SMALLEST_PAGE:
            raise self.damaged("its file is empty or cut short")

    def _check(self, db: sqlite3.Connection) -> None:
        def pragma(name: str) -> object:
            return db.execute(f"PRAGMA {name}").fetchone()[0]

        if pragma("application_id") != APPLICATION_ID:
            raise self.damaged(f"{self.path.name} is not a walkinghead file")
        if (version := pragma("user_version")) != FORMAT_VERSION:
            if isinstance(version, int) and version > FORMAT_VERSION:
                raise self._error(
                    f"is from a newer release: it has format {version}, "
                    f"and this release reads up to {FORMAT_VERSION}"
                )
            raise self.damaged("it has no format version")
        if pragma(self._integrity_check) != "ok":
            raise self.damaged("it fails SQLite's integrity check")

    def _read(self, db: sqlite3.Connection) -> Recovered:
        recovered: dict[str, dict[int, bytes]] = {}
        for space, key, value, checksum in db.execute("SELECT * FROM records"):
            if not _is_whole(space, key, value, checksum):
                raise self.damaged("a record does not match its checksum")
            recovered.setdefault(space, {})[key] = value
        return recovered

    def _error(self, complaint: str) -> StorageError:
        return StorageError(f"the data folder {self.path.parent} {complaint}")

    @contextmanager
    def _explained(self, complaint: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            cause = "it is not a folder" if isinstance(error, FileExistsError) else error.strerror
            raise self._error(f"{complaint}: {cause}") from error
        except (sqlite3.Error, UnicodeDecodeError) as error:
            code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF
            if code == sqlite3.SQLITE_BUSY:
                raise FolderInUseError(
                    f"the data folder {self.path.parent} is in use, "
                    "by another process or by this one"
                ) from error
            if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR):
                raise self.damaged("SQLite cannot read it") from error
            raise self._error(f"{complaint}: {error}") from error


def _sync_directory(directory: Path) -> None:
    with suppress(OSError):  # Not every platform can.
        descriptor = os.open(directory, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
