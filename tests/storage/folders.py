"""What the tests of data folders share."""

import shutil
import sqlite3
import zlib
from contextlib import closing, contextmanager

from walkinghead._core.records import BULK, Delete, Fetch, Put
from walkinghead._runtime.storage.bulk_database import BulkDatabase
from walkinghead._runtime.storage.database import APPLICATION_ID

HEAVY = f"{BULK}a"
KEPT = 20


@contextmanager
def opened(folder, kind=BulkDatabase):
    with closing(kind(folder / "file")) as database:
        database.open()
        database.maintain()
        yield database


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if "shm" not in path.name}


def size_of(folder):
    return sum(path.stat().st_size for path in folder.iterdir())


def step(number, size=3000):
    """The records of one commit, which leaves the latest `KEPT` numbers in two spaces."""
    value = b"%d " % number + bytes(size)
    puts = [Put(HEAVY, number, value), Put("light", number, value[:500])]
    return [*puts, Delete(HEAVY, 0, number - KEPT), Delete("light", 0, number - KEPT)]


def last_step(folder, kind=BulkDatabase):
    """Opens the folder, which must be exactly as some `step` left it, and returns that number."""
    with closing(kind(folder / "file")) as database:
        light = database.open().get("light", {})
        database.write([heavy := Fetch(HEAVY, 0, 2**62, 2**40)])
    last = max(light, default=0)
    assert list(light) == list(heavy.values) == list(range(max(1, last - KEPT + 1), last + 1))
    return last


def restore(backup, folder, only=None):
    for path in backup.iterdir():
        if only in (None, path.name):
            shutil.copyfile(path, folder / path.name)


class OldDatabase:
    """Writes a broker's folder as release 0.1.0 did: no marks, no reserve, no `auto_vacuum`."""

    def __init__(self, path):
        self.path, is_new = path, not path.exists()
        path.parent.mkdir(exist_ok=True)
        self._db = db = sqlite3.connect(path, isolation_level=None)
        if is_new:
            db.executescript(BulkDatabase._schema.replace("INCREMENTAL", "NONE"))
        assert db.execute("PRAGMA application_id").fetchone() == (APPLICATION_ID,)
        for pragma in ("locking_mode = EXCLUSIVE", "journal_mode = WAL", "secure_delete = OFF"):
            db.execute(f"PRAGMA {pragma}")
        row = db.execute("SELECT value FROM records WHERE space = 'commits'").fetchone()
        self._commits = int(row[0]) if row else 0
        self._write_tally()

    def write(self, records):
        self._commits += 1
        count = b"%d" % self._commits
        self._db.execute("BEGIN")
        BulkDatabase(self.path)._apply_all((*records, Put("commits", 0, count)), self._db)
        self._db.execute("COMMIT")
        self._write_tally()

    def checkpoint(self):
        self._db.execute("PRAGMA wal_checkpoint").fetchall()

    def _write_tally(self):
        tally = self._commits.to_bytes(8) + zlib.crc32(b"%d" % self._commits).to_bytes(4)
        self.path.with_name(f"{self.path.name}-tally").write_bytes(tally)

    def close(self):
        self._db.close()
