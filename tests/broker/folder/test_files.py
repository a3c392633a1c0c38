"""`file:` URLs on real folders, with the clients in one process."""

import os
import shutil
import socket
import sqlite3
import stat
from contextlib import closing

import pytest
import trio

from tests.support import until
from walkinghead import FolderInUseError, StorageError, Tls, open_node
from walkinghead._runtime import folder as folder_module
from walkinghead._runtime.storage.bulk_database import BulkDatabase
from walkinghead.broker import BrokerSettings, connect, open_broker
from walkinghead.broker._url import parse_url


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "broker"


@pytest.fixture
def url(folder):
    return f"file:{folder}"


async def store(client, *payloads):
    async with client.open_producer("jobs") as producer:
        await producer.send_many(payloads)


async def count(url):
    async with connect(url) as client:
        return sum(each.messages for each in await client.list_queues())


@pytest.mark.parametrize(
    ("url", "path"),
    [
        ("file:var/broker", "var/broker"),
        ("FILE:/a@b?c%20d", "/a@b?c%20d"),
        ("file:///a%20b", "/a b"),
        ("file://localhost/a", "/a"),
        ("file:1234", ""),
    ],
)
def test_the_path_of_a_url(url, path):
    assert parse_url(url).path == path


@pytest.mark.parametrize("url", ["file:", "file://", "file://var/broker", "file:a\0b"])
def test_a_url_with_no_folder_of_this_computer_is_refused(url):
    with pytest.raises(ValueError, match="file:"):
        parse_url(url)


@pytest.mark.parametrize("name", ["x" * 200, "día 日本", os.fsdecode(b"\xff")])
async def test_any_path_has_a_unix_socket(tmp_path, name):
    url = (tmp_path / name).as_uri()
    async with connect(url) as host, connect(url) as other:
        await store(other, 1)
        assert (host.is_hosting, other.is_hosting) == (True, False)
        assert (tmp_path / name / "broker.sock").is_socket()
    assert await count(url) == 1


async def test_a_relative_path_outlasts_a_change_of_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    async with trio.open_nursery() as nursery:
        leave = trio.Event()

        async def host(task_status):
            async with connect("file:~/broker"):
                task_status.started()
                await leave.wait()

        await nursery.start(host)
        async with connect("file:broker") as client:
            monkeypatch.chdir("/")
            leave.set()
            await until(lambda: client.is_hosting)
            await store(client, 1)
    assert await count(f"file:{tmp_path}/broker") == 1


async def test_the_host_has_its_own_settings_and_needs_no_secret(url):
    options = {"broker_settings": BrokerSettings(capacity=1), "secret": "for tcp"}
    async with (
        connect(url, **options),
        connect(url) as client,
        client.open_producer("q") as producer,
    ):
        await producer.send(1)
        await until(lambda: producer.is_overflowing)


async def test_without_unix_sockets_it_is_loopback_with_a_secret(folder, url, monkeypatch):
    monkeypatch.delattr(socket, "AF_UNIX")
    async with connect(url), connect(url) as other:
        await store(other, 1)
        assert '"secret": ""' not in (folder / "broker.host").read_text()
        assert stat.S_IMODE((folder / "broker.host").stat().st_mode) == 0o600
    assert await count(url) == 1  # The dead host's port and secret are still in the folder.


@pytest.mark.parametrize("damage", [os.remove, lambda path: path.write_bytes(b"[\xff")])
@pytest.mark.parametrize("name", ["broker.sock", "broker.host"])
async def test_losing_a_small_file_makes_no_second_host(folder, url, name, damage):
    async with connect(url) as host:
        os.remove(folder / name)
        (folder / name).touch()
        damage(folder / name)
        async with connect(url) as other:
            await store(other, 1)
            assert (host.is_hosting, other.is_hosting) == (True, False)


async def test_a_folder_that_is_deleted_is_reported_and_made_anew(folder, url, caplog):
    async with connect(url) as first, connect(url) as second:
        await store(second, "lost")
        shutil.rmtree(folder)
        async with connect(url) as third:
            await store(first, 1)
            await store(third, 2)
            assert [each.messages for each in await second.list_queues()] == [2]
            assert [each.is_hosting for each in (first, second, third)] == [False, False, True]
    # The storage adds a warning of its own if the host notices before any write has failed.
    [error] = [each.message for each in caplog.records if each.levelname == "ERROR"]
    assert f"has stopped: the data folder {folder} was" in error


def make_newer(database):
    with closing(sqlite3.connect(database)) as db:
        db.execute("PRAGMA user_version = 99")


@pytest.mark.parametrize(
    ("spoil", "problem"),
    [(make_newer, "newer release"), (lambda path: path.write_bytes(b"junk" * 999), "is damaged")],
)
async def test_every_caller_gets_the_error_and_the_folder_is_left(folder, url, spoil, problem):
    async with open_node() as node, open_broker(node, data=folder):
        pass
    spoil(folder / "broker.sqlite3")
    before = {path.name: path.read_bytes() for path in folder.iterdir()}

    async def call():
        with pytest.raises(StorageError, match=problem):
            await count(url)

    async with trio.open_nursery() as nursery:
        for _ in range(4):
            nursery.start_soon(call)
    assert {path.name: path.read_bytes() for path in folder.iterdir()} == before


async def test_a_file_is_no_folder(folder, url):
    folder.touch()
    with pytest.raises(StorageError, match="it is not a folder"):
        await count(url)


async def test_a_client_waits_for_a_program_that_has_only_the_database(folder, url, caplog):
    (database := BulkDatabase(folder / "broker.sqlite3")).open()
    async with trio.open_nursery() as nursery:
        nursery.start_soon(count, url)
        await until(lambda: "another program has locked" in caplog.text)
        database.close()


async def test_a_dedicated_broker_takes_over_and_hands_back_with_no_gap(folder, url, tls_files):
    tls = Tls.from_files(**tls_files)
    gaps = []
    async with connect(url) as client, client.subscribe("t", on_gap=gaps.append) as messages:
        async with open_node(secret="s", tls=tls) as node, open_broker(node, data=folder) as broker:
            assert not client.is_hosting
            async with connect(broker.url, secret="s", tls=tls) as remote:
                await remote.publish("t", 1)
            with pytest.raises(FolderInUseError):
                async with open_node() as other, open_broker(other, data=folder):
                    pass
        await client.publish("t", 2)
        assert [(await messages.receive()).payload for _ in range(2)] == [1, 2]
        assert (client.is_hosting, gaps) == (True, [])


async def test_a_dedicated_broker_adds_no_file_until_a_client_comes(folder, url, tmp_path):
    async with open_node() as node, open_broker(node, data=folder) as broker:
        await trio.sleep(0.6)
        shutil.copytree(folder, tmp_path / "copy")  # A socket would make this fail.
        async with connect(url) as client:
            await store(client, 1)
            assert (client.is_hosting, broker.statistics().messages) == (False, 1)


@pytest.mark.parametrize(
    ("folder_mode", "mode"), [(0o755, 0o600), (0o770, 0o660), (0o777, 0o666), (0o1707, 0o600)]
)
async def test_whoever_may_write_to_the_folder_may_use_its_files(folder, url, folder_mode, mode):
    folder.mkdir()
    folder.chmod(folder_mode)
    async with connect(url):
        assert {stat.S_IMODE(path.stat().st_mode) for path in folder.iterdir()} == {mode}
    assert {stat.S_IMODE(path.stat().st_mode) for path in folder.iterdir()} == {mode}


async def test_a_handover_that_cannot_be_saved_is_a_gap(url, monkeypatch, caplog):
    write, gaps = folder_module.Folder.write, []

    def write_unless_topics(self, name, data):
        if name == "broker.topics":
            raise OSError(28, "full")
        write(self, name, data)

    async def host(task_status):
        with trio.CancelScope() as scope:
            async with connect(url):
                task_status.started(scope)
                await trio.sleep_forever()

    monkeypatch.setattr(folder_module.Folder, "write", write_unless_topics)
    async with trio.open_nursery() as nursery:
        scope = await nursery.start(host)
        async with connect(url) as client, client.subscribe("t", on_gap=gaps.append) as messages:
            scope.cancel()
            await until(lambda: client.is_hosting)
            await client.publish("t", 1)
            await messages.receive()
    assert gaps == [None]
    assert "could not be handed over" in caplog.text
