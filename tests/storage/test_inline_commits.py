"""Small commits on a fast disk are written on the broker's event loop, and nowhere else."""

import os
import shutil
import threading
import time

import pytest

from tests.storage.folders import HEAVY, opened
from walkinghead import StorageError, blocking, open_node
from walkinghead._core.records import Delete, Fetch, Put
from walkinghead._runtime.storage import bulk_database, files
from walkinghead._runtime.storage.bulk_database import BulkDatabase
from walkinghead._runtime.storage.wal_database import DiskFullError
from walkinghead.broker import connect, open_broker
from walkinghead.broker._machines.server import inline_commits
from walkinghead.broker._machines.server.inline_commits import (
    MIN_TRIAL_WRITES,
    STALL_SECONDS,
    InlineCommitPolicy,
)

FAST, ENOUGH = 0.0002, 3 * MIN_TRIAL_WRITES


def writes_until_allowed(policy):
    count = 0
    while not policy.allows(has_leases=False):
        policy.note_write(FAST, was_inline=False)
        count += 1
    return count


def test_a_disk_must_pass_a_trial_which_grows_with_each_stall():
    policy = InlineCommitPolicy()
    assert writes_until_allowed(policy) == MIN_TRIAL_WRITES
    assert not policy.allows(has_leases=True)
    for trial in (128, 2048, 32_768, 100_000):
        policy.note_write(STALL_SECONDS, was_inline=True)
        assert writes_until_allowed(policy) == trial


def test_a_disk_that_is_slow_and_steady_is_never_written_inline():
    policy = InlineCommitPolicy()
    for _ in range(1000):
        policy.note_write(0.008, was_inline=False)
        assert not policy.allows(has_leases=False)


def test_only_a_write_with_little_work_is_simple(tmp_path, monkeypatch):
    monkeypatch.setattr(bulk_database, "AMPLE_ROOM", 0)
    with opened(tmp_path) as database:
        assert database.is_simple_write([Put(HEAVY, 1, b"x"), Delete(HEAVY, 0, 0)])
        for record in (Put(HEAVY, 1, bytes(10**5)), Delete(HEAVY), Fetch(HEAVY, 1, 1, 1)):
            assert not database.is_simple_write([record])
        database.write([Put(HEAVY, 1, bytes(bulk_database.CHECKPOINT_BYTES))])
        assert not database.is_simple_write([Put(HEAVY, 2, b"x")])


@pytest.fixture
def inline(monkeypatch):
    """For each write, whether it was inline. Any disk counts as fast, and as large."""
    real_write, found = BulkDatabase.write, []

    def write(database, records):
        found.append(threading.current_thread().name != "walkinghead-store")
        real_write(database, records)

    monkeypatch.setattr(BulkDatabase, "write", write)
    monkeypatch.setattr(bulk_database, "AMPLE_ROOM", 0)
    for name in ("MAX_MEAN_SECONDS", "STALL_SECONDS"):
        monkeypatch.setattr(inline_commits, name, 1000)
    return found


def send_some(client, count=ENOUGH):
    for number in range(count):
        client.enqueue("q", number)


def test_what_is_confirmed_inline_is_on_the_disk(tmp_path, inline):
    with blocking.connect(f"file:{tmp_path / 'live'}") as client:
        send_some(client)
        assert inline[-1]
        (copy := tmp_path / "copy").mkdir()
        for path in (tmp_path / "live").glob("broker.sqlite3*"):
            shutil.copy(path, copy)
    with blocking.connect(f"file:{copy}") as client:
        assert client.list_queues()[0].messages == ENOUGH


def test_no_commit_is_inline_while_a_lock_is_held(tmp_path, inline):
    with blocking.connect(f"file:{tmp_path}") as client:
        send_some(client)
        inline.clear()
        with client.lock("leader"):
            send_some(client)
            assert set(inline) == {False}
        send_some(client)
        assert inline[-1]


def test_no_commit_is_inline_beside_a_group(tmp_path, inline):
    with (
        blocking.open_node() as node,
        blocking.open_broker(node, data=tmp_path) as broker,
        blocking.connect(broker.url) as client,
    ):
        with blocking.open_group(node, "g"):
            send_some(client)
            assert set(inline) == {False}
        send_some(client)
        assert inline[-1]


async def test_no_commit_blocks_an_applications_own_event_loop(tmp_path, inline):
    async with (
        open_node() as node,
        open_broker(node, data=tmp_path) as broker,
        connect(broker.url) as client,
    ):
        for number in range(ENOUGH):
            await client.enqueue("q", number)
    assert set(inline) == {False}


def fail_once(monkeypatch, error):
    real_write, errors = BulkDatabase.write, [error]

    def write(database, records):
        if errors and threading.current_thread().name != "walkinghead-store":
            raise errors.pop()
        real_write(database, records)

    monkeypatch.setattr(BulkDatabase, "write", write)
    return errors


def test_an_inline_commit_that_does_not_fit_is_rolled_back_and_sent_again(
    tmp_path, inline, monkeypatch
):
    with blocking.connect(f"file:{tmp_path}") as client:
        send_some(client)
        errors = fail_once(monkeypatch, DiskFullError("full"))
        send_some(client)
        assert not errors
        assert client.list_queues()[0].messages == 2 * ENOUGH


def test_an_inline_commit_that_fails_stops_the_broker_and_is_not_confirmed(
    tmp_path, inline, monkeypatch
):
    with (  # noqa: PT012
        pytest.raises(StorageError, match="broken"),
        blocking.open_node() as node,
        blocking.open_broker(node, data=tmp_path) as broker,
        blocking.connect(broker.url) as client,
    ):
        send_some(client)
        fail_once(monkeypatch, StorageError("broken"))
        with pytest.raises(TimeoutError):
            client.enqueue("q", "lost", timeout=0.5)


def with_old_stamps(monkeypatch):
    real_time = time.time_ns
    monkeypatch.setattr(files.time, "time_ns", lambda: real_time() + 10**10)


@pytest.mark.parametrize("change", ["replace", "delete", "move the folder"])
def test_a_change_of_names_is_found_though_the_files_are_not_looked_at_each_time(
    tmp_path, monkeypatch, change
):
    with opened(folder := tmp_path / "data") as database:
        os.utime(folder, (1, 1))  # On a coarse clock the change below might not move its time.
        with_old_stamps(monkeypatch)
        database.write([Put(HEAVY, 1, b"x")])
        assert not database._stamps.have_changed()
        if change == "replace":
            os.replace(shutil.copy(folder / "file-wal", tmp_path), folder / "file-wal")
        elif change == "delete":
            (folder / "file").unlink()
        else:
            folder.rename(tmp_path / "moved")
        for _ in range(2):
            with pytest.raises(StorageError, match="changed under the running server"):
                database.write([Put(HEAVY, 2, b"x")])


def test_a_folder_that_has_just_changed_is_not_trusted(tmp_path, monkeypatch):
    stamps = files.FolderStamps([tmp_path])
    monkeypatch.setattr(files.time, "time_ns", lambda: tmp_path.stat().st_ctime_ns)
    assert stamps.have_changed()
    assert stamps.have_changed()
