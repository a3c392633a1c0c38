"""A data folder: one SQLite file of records, each with a checksum. These calls block.

The file uses a rollback journal, not WAL. Everything committed is then in the one file, where
damage can be detected: SQLite takes a damaged WAL for a shorter one, and says nothing.
"""

import ctypes
import logging
import math
import os
import sqlite3
import sys
import tempfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

from ..._core.errors import FolderInUseError, StorageError
from ..._core.records import Delete, DiskSpace, Fetch, Put, Record, Recovered
from .files import DataFile, FolderStamps, sync_directory
from .locks import lock_database
from .sqlite_format import FILE_HEADER_BYTES, MARK_SPACE, first_leaf, hot_journal, mark_in
from .stale_logs import SQLITE_ERRORS, TOKEN_BYTES, is_journal_stale

APPLICATION_ID = int.from_bytes(b"WkHd")

_MIN_PAGE_BYTES = 512
_COLUMNS = "space, key, value, checksum"
_SCHEMA = f"""
    PRAGMA application_id = {APPLICATION_ID};
    PRAGMA user_version = 1;
    CREATE TABLE records (
        space TEXT NOT NULL,
        key INTEGER NOT NULL,
        value BLOB NOT NULL,
        checksum INTEGER NOT NULL,
        PRIMARY KEY (space, key)
    ) WITHOUT ROWID;
"""
# The last two matter only on macOS, where fsync leaves the data in the drive's cache.
_DURABILITY = ("synchronous = FULL", "fullfsync = ON", "checkpoint_fullfsync = ON")
# We lock the file ourselves. SQLite keeps a table of its own locks. A forked child would inherit
# that table, and could then never open the folder, even after its parent's death.
_URI_OPTIONS = "mode=rw" if sys.platform == "win32" else "mode=rw&vfs=unix-none"

logger = logging.getLogger("walkinghead.storage")
_open_connections: set[sqlite3.Connection] = set()


def never_close(connection: sqlite3.Connection) -> None:
    """Leak a connection, since closing it, even at exit, would checkpoint and delete its WAL."""
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(connection))


def _disown_connections() -> None:
    """Keep a forked child from closing its parent's connections."""
    while _open_connections:
        never_close(_open_connections.pop())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_disown_connections)


def _checksum(space: str, key: int, value: bytes) -> int:
    return zlib.crc32(value, zlib.crc32(f"{space} {key}".encode()))


def _is_intact(space: str, key: int, value: bytes, checksum: int) -> bool:
    return type(value) is bytes and checksum == _checksum(space, key, value)


def _put_rows(db: sqlite3.Connection, rows: dict[str, list[tuple[str, int, bytes, int]]]) -> None:
    for table, some in rows.items():
        db.executemany(f"REPLACE INTO {table} ({_COLUMNS}) VALUES (?, ?, ?, ?)", some)
    rows.clear()


def read_pragma(db: sqlite3.Connection, name: str) -> int:
    value: int = db.execute(f"PRAGMA {name}").fetchone()[0]
    return value


def set_pragmas(db: sqlite3.Connection, pragmas: Iterable[str]) -> None:
    for pragma in pragmas:
        db.execute(f"PRAGMA {pragma}")


class Database:
    """The records of one server, in one SQLite file.

    While it is open, no other server can open it. A write returns only if it is on disk in the
    files that the next start would find. A folder that is refused is left as it was.

    `open` calls these steps in order, and subclasses extend them: `_lock`, `_check_log`, `_check`,
    `_read` and `_prepare`. Only `_prepare` may assume that the folder has been accepted.
    """

    format_version = 1
    _schema = _SCHEMA
    _integrity_check = "integrity_check(1)"
    _pragmas: tuple[str, ...] = ("journal_mode = TRUNCATE",)

    def __init__(self, path: Path) -> None:
        self.path = path
        """The path as it was given, for messages."""
        self._absolute = path.absolute()
        self._pid = os.getpid()
        self._resources = ExitStack()
        """The open files and the locks, which `close` releases."""
        self._connection: sqlite3.Connection | None = None
        self._watched: list[DataFile] = []
        """The files that are checked for changes by others, before and after each write."""
        self._stamps = FolderStamps((self._absolute.parent,))
        self._mark = b""
        """The mark that the latest commit wrote. See `sqlite_format`."""
        self._was_changed_by_others = False
        """Somebody else has changed the folder's files, which we must no longer touch."""
        self.space = DiskSpace()
        """The room on the disk, as of the last write or `maintain`."""
        self.maintenance_delay = math.inf
        """How long after the last `maintain` the next is due."""

    def open(self) -> Recovered:
        """Lock the file, making it if need be, and read all of it."""
        with self._translating_errors("cannot be used"):
            self._absolute.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._lock()
            self._check_size()
            self._check_log()
            return self._load()

    def write(self, records: Iterable[Record]) -> None:
        """Commit the records atomically and durably. Raises `StorageError`."""
        with self._guarded_access():
            db, mark = self._db, os.urandom(TOKEN_BYTES) + self._mark[:TOKEN_BYTES]
            db.execute("BEGIN")
            # The mark goes first, so that it is in the journal's first segment.
            self._apply_all([Put(MARK_SPACE, 0, mark), *records], db)
            db.execute("COMMIT")
            self._mark = mark
            if len(self._watched) == 1:  # SQLite makes the journal at the first write.
                self._watch(self._log_path("journal")).expect((0, 1, b""))
            self._watch_file(mark)
            self._check_unchanged()

    def reread(self) -> Recovered:
        """Return the records that a restart would find now."""
        with self._guarded_access():
            return self._read(self._db)

    def maintain(self) -> None:
        """Do a short step of whatever upkeep the files need, and measure `space`."""

    def begin_snapshot(self) -> None:
        """Keep the present state for `read_snapshot`, while commits go on.

        Raises `RefusedError`."""
        raise NotImplementedError

    def read_snapshot(self, offset: int, size: int) -> bytes:
        """Read from it, as a database file. Raises `RefusedError` if it could not be kept."""
        raise NotImplementedError

    def end_snapshot(self) -> None:
        """Let go of it."""

    def close(self) -> None:
        if self._pid != os.getpid():
            return  # The files belong to the parent of this process.
        with self._resources:
            if self._watched and not self._was_changed_by_others:
                try:
                    self._check_unchanged()
                except (StorageError, OSError) as error:
                    logger.warning("%s", error)
            self._shut_down()
        self._watched = []

    def damaged(self, how: str) -> StorageError:
        """Make the error that refuses a damaged folder."""
        return self._error(f"is damaged, and was left as it is: {how}")

    # Opening and closing.

    def _lock(self) -> None:
        if not os.path.lexists(self._absolute):
            self._create()
        self._file = self._resources.enter_context(closing(DataFile(self._absolute)))
        lock_database(self._file)
        self._resources.callback(lock_database, self._file, is_held=False)
        self._real_path = self._absolute.resolve()
        self._stamps = FolderStamps((self._absolute.parent, self._real_path.parent))

    def _create(self) -> None:
        """Make a new database under a temporary name, and link it into place.

        The file gets its name only once it is whole, so an empty one is always damage.
        """
        folder = self._absolute.parent
        descriptor, draft = tempfile.mkstemp(dir=folder, suffix=".new")
        os.close(descriptor)
        try:
            with closing(sqlite3.connect(draft)) as db:
                db.executescript(f"PRAGMA fullfsync = ON; {self._schema}")
            try:
                os.link(draft, self._absolute)
            except OSError:  # Another process was first, or the file system has no links.
                if not self._absolute.exists():
                    os.rename(draft, self._absolute)
        finally:
            Path(draft).unlink(missing_ok=True)
        for directory in (folder, folder.parent):
            sync_directory(directory)

    def _load(self) -> Recovered:
        """Connect to the locked file, check it and read it."""
        db = self._connect()
        db.execute("BEGIN EXCLUSIVE")
        self._check(db)
        recovered = self._read(db)
        db.execute("ROLLBACK")
        self._prepare(db)
        self._watch_file(None)
        return recovered

    def _connect(self) -> sqlite3.Connection:
        uri = f"{self._real_path.as_uri()}?{self._uri_options()}"
        self._connection = db = sqlite3.connect(uri, timeout=0, isolation_level=None, uri=True)
        _open_connections.add(db)
        set_pragmas(db, ("locking_mode = EXCLUSIVE", *_DURABILITY))
        return db

    def _uri_options(self) -> str:
        return _URI_OPTIONS

    def _prepare(self, db: sqlite3.Connection) -> None:
        """Make the first changes to a folder that has passed every check."""
        set_pragmas(db, self._pragmas)
        self._page_size = read_pragma(db, "page_size")
        self._watched = [self._file]

    def _shut_down(self) -> None:
        if self._connection:
            self._take_connection().close()

    def _take_connection(self) -> sqlite3.Connection:
        """Give up the connection, for the caller to close or to leak."""
        db, self._connection = self._db, None
        _open_connections.discard(db)
        return db

    @property
    def _db(self) -> sqlite3.Connection:
        assert self._connection is not None
        return self._connection

    def _log_path(self, suffix: str) -> Path:
        """Name a file beside the database. SQLite follows symbolic links before it does so."""
        return Path(f"{self._real_path}-{suffix}")

    # Checks at the start.

    def _check_size(self) -> None:
        """Refuse a short file, which SQLite would take for a new one, deleting its journal."""
        if self._file.size < _MIN_PAGE_BYTES:
            raise self.damaged("its file is empty or cut short")

    def _check_log(self) -> None:
        """Refuse a journal or a WAL that belongs to another state, before SQLite applies it."""
        path = self._log_path("journal")
        with suppress(FileNotFoundError):
            if (journal := hot_journal(path.read_bytes())) and is_journal_stale(
                self._file, journal
            ):
                raise self._stale(path.name, path.name)

    def _stale(self, log: str, leftovers: str) -> StorageError:
        return self.damaged(
            f"{log} is from another state than {self.path.name}, as when a backup is copied over "
            f"a crashed folder; to go on with {self.path.name} alone, delete {leftovers}"
        )

    def _check(self, db: sqlite3.Connection) -> None:
        """Refuse a file that is foreign, of a newer format, or corrupt."""
        if read_pragma(db, "application_id") != APPLICATION_ID:
            raise self.damaged(f"{self.path.name} is not a walkinghead file")
        self._version = read_pragma(db, "user_version")
        if self._version > self.format_version:
            raise self._error(
                f"is from a newer release: it has format {self._version}, "
                f"and this release reads up to {self.format_version}"
            )
        if self._version < 1:
            raise self.damaged("it has no format version")
        if db.execute(f"PRAGMA {self._integrity_check}").fetchone()[0] != "ok":
            raise self.damaged("it fails SQLite's integrity check")

    def _read(self, db: sqlite3.Connection) -> dict[str, dict[int, bytes]]:
        recovered: dict[str, dict[int, bytes]] = {}
        for space, key, value, checksum in db.execute("SELECT * FROM records"):
            if not _is_intact(space, key, value, checksum):
                raise self.damaged("a record does not match its checksum")
            recovered.setdefault(space, {})[key] = value
        self._mark = recovered.pop(MARK_SPACE, {}).get(0, b"")
        return recovered

    # Records.

    def _table(self, space: str) -> str:
        return "records"

    def _apply_all(self, records: Iterable[Record], db: sqlite3.Connection) -> None:
        # By table, the consecutive puts that will share a call of SQLite.
        rows: dict[str, list[tuple[str, int, bytes, int]]] = {}
        for record in records:
            if isinstance(record, Put):
                space, key, value = record.space, record.key, record.value
                row = space, key, value, _checksum(space, key, value)
                rows.setdefault(self._table(space), []).append(row)
            else:
                _put_rows(db, rows)
                self._apply(db, record)
        _put_rows(db, rows)

    def _apply(self, db: sqlite3.Connection, record: Delete | Fetch) -> None:
        table = self._table(record.space)
        span = f"FROM {table} WHERE space = ? AND key BETWEEN ? AND ?"
        match record:
            case Delete(space, first, last):
                db.execute(f"DELETE {span}", (space, first, last))
            case Fetch(space, keys=keys) if keys:
                query = f"SELECT {_COLUMNS} {span}"
                found = (
                    row for key in keys for row in db.execute(query, (space, key, key)).fetchall()
                )
                record.fill(row[1:3] for row in found if _is_intact(*row))
            case Fetch(space, first, last):
                query = f"SELECT {_COLUMNS} {span} ORDER BY key"
                with closing(db.execute(query, (space, first, last))) as rows:
                    record.fill(row[1:3] for row in rows if _is_intact(*row))

    # Noticing what others do to the files.

    def _watch(self, path: Path) -> DataFile:
        self._watched.append(file := DataFile(path))
        return self._resources.enter_context(closing(file))

    def _watch_file(self, mark: bytes | None) -> None:
        """Note the main file's state after SQLite has written it. It must have `mark`, if given."""
        query = "SELECT rootpage FROM sqlite_master WHERE name = 'records'"
        file, root = self._file, self._db.execute(query).fetchone()[0]
        offset, leaf = first_leaf(file, root, self._page_size)
        if mark is not None and mark_in(leaf) != mark:
            raise self._changed_by_others(file, "overwritten")
        header = file.read(0, FILE_HEADER_BYTES)
        min_size = min(file.refresh_size(), int.from_bytes(header[28:32]) * self._page_size)
        file.expect((0, len(header), header), (offset, self._page_size, leaf), min_size=min_size)

    def _check_unchanged(self, *, with_content: bool = True) -> None:
        """Raise `StorageError` if another program has moved or overwritten one of our files."""
        may_have_moved = self._stamps.have_changed()
        for file in self._watched:
            # A symbolic link can lead to the main file through folders that have no stamp.
            if (may_have_moved or file is self._file) and (change := file.find_move()):
                raise self._changed_by_others(file, change)
            if file.is_overwritten(with_content=with_content):
                raise self._changed_by_others(file, "overwritten")

    def _changed_by_others(self, file: DataFile, change: str) -> StorageError:
        self._was_changed_by_others = True
        self._stamps.forget()
        return self._error(
            f"was changed under the running server: {file.path.name} was {change}; "
            "stop a server before you move, delete or restore its folder"
        )

    @contextmanager
    def _guarded_access(self) -> Iterator[None]:
        """Run a block only if the files are unchanged, and raise its failure as `StorageError`."""
        with self._translating_errors("could not be written"):
            self._check_unchanged()
            try:
                yield
            except (sqlite3.Error, OSError):
                self._check_unchanged()
                raise

    # Errors.

    def _error(self, problem: str, kind: type[StorageError] = StorageError) -> StorageError:
        return kind(f"the data folder {self.path.parent} {problem}")

    def _in_use(self) -> StorageError:
        return self._error("is in use, by another process or by this one", FolderInUseError)

    @contextmanager
    def _translating_errors(self, problem: str) -> Iterator[None]:
        """Turn the errors of SQLite and of the system into `StorageError`."""
        try:
            yield
        except BlockingIOError as error:
            raise self._in_use() from error
        except OSError as error:
            cause = "it is not a folder" if isinstance(error, FileExistsError) else error.strerror
            raise self._error(f"{problem}: {cause}") from error
        except SQLITE_ERRORS as error:
            code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF
            if code == sqlite3.SQLITE_BUSY:
                raise self._in_use() from error
            if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR):
                raise self.damaged("SQLite cannot read it") from error
            raise self._error(f"{problem}: {error}") from error
