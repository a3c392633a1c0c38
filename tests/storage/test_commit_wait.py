"""A broker's loop waits for a small commit on a fast disk, and never for long."""

import shutil
import threading

import pytest

from tests.support import WAIT_TIMEOUT
from walkinghead import StorageError, blocking
from walkinghead._core.records import Delete, Fetch, Put
from walkinghead._runtime.storage.bulk_database import BulkDatabase
from walkinghead._runtime.storage.wal_database import DiskFullError
from walkinghead._runtime.threads import Work
from walkinghead.broker import _storing
from walkinghead.broker._machines.server import commit_wait
from walkinghead.broker._machines.server.commit_wait import CommitWaitPolicy

SMALL, SOME = [Put("s", 1, b"x"), Delete("s", 0, 0)], 10


def after(*durations):
    policy = CommitWaitPolicy()
    for seconds in durations:
        policy.note_small_commit(seconds)
    return policy


def test_only_a_disk_that_has_been_fast_is_waited_for():
    fast = [0.0003] * 20
    assert not after().should_wait(SMALL, has_topics=False)
    assert after(*fast).should_wait(SMALL, has_topics=False)
    assert after(*fast, 10).should_wait(SMALL, has_topics=False)
    assert not after(*fast, *[0.008] * 4).should_wait(SMALL, has_topics=False)


@pytest.mark.parametrize("record", [Put("s", 1, bytes(10**5)), Delete("s"), Fetch("s", 1, 1, 1)])
def test_a_commit_with_much_work_is_not_waited_for(record):
    assert not after(*[0.0003] * 20).should_wait([*SMALL, record], has_topics=False)


@pytest.fixture
def waits(monkeypatch):
    """For each commit that the loop waited for, whether it ended well in time. Any disk is fast."""
    real_wait, found = Work.succeeds_within, []

    def succeeds_within(work, seconds):
        found.append(real_wait(work, seconds))
        return found[-1]

    monkeypatch.setattr(Work, "succeeds_within", succeeds_within)
    monkeypatch.setattr(CommitWaitPolicy, "note_small_commit", lambda *_: None)
    monkeypatch.setattr(commit_wait, "MAX_MEAN_SECONDS", 0)
    monkeypatch.setattr(_storing, "MAX_WAIT", 0.5)
    return found


def before_the_next_write(monkeypatch, action):
    real_write, actions = BulkDatabase.write, [action]

    def write(database, records):
        if actions:
            actions.pop()()
        real_write(database, records)

    monkeypatch.setattr(BulkDatabase, "write", write)


def raising(error):
    def action():
        raise error

    return action


def send_some(client):
    for number in range(SOME):
        client.enqueue("q", number)


def test_what_is_confirmed_after_a_wait_is_on_the_disk(tmp_path, waits):
    with blocking.connect(f"file:{tmp_path / 'live'}") as client:
        send_some(client)
        assert any(waits)
        (copy := tmp_path / "copy").mkdir()
        for path in (tmp_path / "live").glob("broker.sqlite3*"):
            shutil.copy(path, copy)
    with blocking.connect(f"file:{copy}") as client:
        assert client.list_queues()[0].messages == SOME


def test_a_broker_with_topics_never_waits(tmp_path, waits):
    with blocking.connect(f"file:{tmp_path}") as client, client.subscribe("t"):
        send_some(client)
        assert waits == []


def test_a_disk_that_stalls_holds_up_no_timeout_read_or_topic(tmp_path, waits, monkeypatch):
    with blocking.connect(f"file:{tmp_path}") as client, client.open_store("s") as store:
        store.put("old", 1)
        store.put("old", 2)
        stall_ends = threading.Event()
        before_the_next_write(monkeypatch, lambda: stall_ends.wait(3 * WAIT_TIMEOUT))
        try:
            with pytest.raises(TimeoutError):
                store.put("new", 1, timeout=0.1)
            assert waits[-1] is False
            assert store.get("old", timeout=WAIT_TIMEOUT).value == 2
            with client.subscribe("t", timeout=WAIT_TIMEOUT) as messages:
                client.publish("t", "hello")
                assert messages.receive(timeout=WAIT_TIMEOUT).payload == "hello"
        finally:
            stall_ends.set()
        assert store.get("new").value == 1


def test_a_commit_that_does_not_fit_is_rolled_back_and_sent_again(tmp_path, waits, monkeypatch):
    with blocking.connect(f"file:{tmp_path}") as client:
        send_some(client)
        before_the_next_write(monkeypatch, raising(DiskFullError("full")))
        send_some(client)
        assert False in waits
        assert client.list_queues()[0].messages == 2 * SOME


def test_a_commit_that_fails_stops_the_broker_and_is_not_confirmed(tmp_path, waits, monkeypatch):
    def fail_a_commit():
        with (
            blocking.open_node() as node,
            blocking.open_broker(node, data=tmp_path) as broker,
            blocking.connect(broker.url) as client,
        ):
            send_some(client)
            before_the_next_write(monkeypatch, raising(StorageError("broken")))
            with pytest.raises(TimeoutError):
                client.enqueue("q", "lost", timeout=0.5)

    with pytest.raises(StorageError, match="broken"):
        fail_a_commit()
    assert waits[-1] is False
