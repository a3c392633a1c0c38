"""Data of every released format opens whole, and a copy that is cut short never passes for it."""

import itertools
import os
import shutil
import sqlite3
import stat
import sys
from contextlib import closing
from pathlib import Path

import pytest
import trio

from tests.storage.write_samples import CENTURIES, KEYS, QUEUES, USERS
from tests.support import WAIT_TIMEOUT, open_server
from walkinghead import AuthenticationError, StorageError, open_node
from walkinghead._runtime import processes
from walkinghead.broker import connect, open_broker
from walkinghead.mesh import open_mesh_client

FORMATS = Path(__file__).with_name("formats")
PAGE = 4096
LATEST = {"mesh": 1, "broker": 2}


@pytest.fixture(autouse=True)
def ended_writers(monkeypatch):
    """A sample's clients ran on another computer, and the broker would wait for their return."""
    is_running = processes.is_running
    monkeypatch.setattr(processes, "is_running", lambda client: is_running(client) or False)


async def read_mesh(folder):
    async with open_server(data=folder, secret=None) as server:
        assert server.secret.encode() in (folder / "mesh.sqlite3").read_bytes()
        assert server.statistics().users == len(USERS)
        for name, secret in USERS.items():
            async with open_mesh_client(server.address, username=name, user_secret=secret):
                pass


async def read_options(client):
    jobs = await client.peek("options")
    assert [(job.payload, job.state) for job in jobs] == [
        ("urgent", "waiting"),
        ("first of its key", "waiting"),
        ("second of its key", "waiting"),
        ("later", "scheduled"),
    ]
    assert jobs[0].headers == {"Trace": "é"}
    assert (await client.enqueue("options", "again", unique="u")).id == jobs[-1].id
    assert (await client.get_job("options", jobs[1].headers["After"])).result == {"pages": 3}
    assert [each.every for each in await client.list_schedules()] == [CENTURIES.total_seconds()]
    async with client.open_store("état") as store:
        assert {key: (await store.get(key)).value for key in await store.keys()} == KEYS
        assert await store.put("next", None) == 6


async def read_broker(folder):
    async with (
        open_node() as node,
        open_broker(node, data=folder) as broker,
        connect(broker.url) as client,
    ):
        assert broker.statistics().producer_sessions > 0
        while any(queue.exhausted for queue in await client.list_queues()):
            pass
        depths = {queue.name: queue.messages for queue in await client.list_queues()}
        if depths.pop("options", None):
            await read_options(client)
        assert depths == {name: len(messages) for name, messages in QUEUES.items()}
        for name, messages in QUEUES.items():
            async with client.open_consumer(name, prefetch=9) as consumer:
                deliveries = [await consumer.receive() for _ in messages]
                assert [(each.payload, each.attempt) for each in deliveries] == messages


READERS = {"mesh": read_mesh, "broker": read_broker}


def copy_of(kind, folder, version=None):
    return shutil.copytree(FORMATS / str(version or LATEST[kind]) / kind, folder)


def contents(folder):
    # SQLite's index of a WAL holds no data, and is built anew from it.
    return {file.name: file.read_bytes() for file in folder.iterdir() if file.name[-4:] != "-shm"}


@pytest.mark.parametrize(
    ("kind", "version"), [(kind, 1 + n) for kind, count in LATEST.items() for n in range(count)]
)
async def test_every_released_format_opens_whole(kind, version, tmp_path):
    with trio.fail_after(WAIT_TIMEOUT):
        await READERS[kind](copy_of(kind, tmp_path / kind, version))


@pytest.mark.parametrize("version", range(1, LATEST["mesh"] + 1))
async def test_an_old_mesh_keeps_its_names_and_takes_new_ones(version, tmp_path):
    async with open_server(data=copy_of("mesh", tmp_path / "m", version), secret=None) as server:
        with pytest.raises(AuthenticationError):
            async with open_mesh_client(server.address, username="ada", user_secret="a guess"):
                pass
        async with open_mesh_client(server.address, username="new", register=True):
            assert server.statistics().users == len(USERS) + 1


@pytest.mark.parametrize(
    "name",
    [
        "mesh/mesh.sqlite3",
        "broker/broker.sqlite3",
        "broker/broker.sqlite3-wal",
        "broker/broker.sqlite3-tally",
    ],
)
async def test_a_truncated_file_is_whole_or_is_refused_and_left_alone(name, tmp_path):
    kind, name = name.split("/")
    size, refusals = (FORMATS / str(LATEST[kind]) / kind / name).stat().st_size, 0
    steps = range(0, size, max(PAGE // 2, size // PAGE // 12 * PAGE))
    for length in sorted({*steps, 1, min(100, size - 1), size - 1}):
        folder = copy_of(kind, tmp_path / str(length))
        os.truncate(folder / name, length)
        before = contents(folder)
        try:
            with trio.fail_after(WAIT_TIMEOUT):
                await READERS[kind](folder)
        except StorageError as error:
            refusals += 1
            assert f"{folder} is damaged" in str(error)  # noqa: PT017 - opening whole is right too
            assert contents(folder) == before
    assert refusals


@pytest.fixture
def no_umask():
    former = os.umask(0)
    yield
    os.umask(former)


@pytest.mark.usefixtures("no_umask")
@pytest.mark.parametrize("is_made_by_us", [True, False])
async def test_every_file_is_private_to_its_owner(is_made_by_us, tmp_path):
    folder = tmp_path / "data"
    if not is_made_by_us:
        folder.mkdir()
    async with (
        open_server(data=folder) as server,
        open_mesh_client(server.address, username="ada", register=True),
        open_node() as node,
        open_broker(node, data=folder) as broker,
        connect(broker.url) as client,
        client.open_producer("q") as producer,
    ):
        await (await producer.send("private")).wait_stored()
        modes = {file.name: stat.S_IMODE(file.stat().st_mode) for file in folder.iterdir()}
    assert len(modes) >= 5
    assert modes == dict.fromkeys(modes, 0o600)
    assert stat.S_IMODE(folder.stat().st_mode) == (0o700 if is_made_by_us else 0o777)


async def test_messages_of_format_1_have_ids_by_which_they_are_found_and_moved(tmp_path):
    async with connect(f"file:{copy_of('broker', tmp_path / 'data', 1)}") as client:
        jobs = await client.peek("jobs")
        assert [job.payload for job in jobs] == [payload for payload, _ in QUEUES["jobs"]]
        for job in jobs:
            found = await client.get_job("jobs", job.id)
            assert (found.payload, found.sent_at) == (job.payload, None)
        assert await client.cancel("jobs", jobs[1].id)
        async with client.open_consumer("jobs", prefetch=9) as consumer:
            assert [(await consumer.receive()).id for _ in range(2)] == [jobs[0].id, jobs[2].id]
        assert await client.redrive("tâches") == 5


MIGRATES = """
import os, sqlite3, sys
from pathlib import Path
from walkinghead._runtime.storage.bulk_database import BulkDatabase
steps, connect = int(sys.argv[2]), sqlite3.connect

def die_in_turn(statement):
    global steps
    if statement.startswith(("BEGIN", "COMMIT", "PRAGMA user", "PRAGMA wal_check", "REPLACE")):
        steps -= 1
        if steps < 0:
            os._exit(9)

def watched(*arguments, **keywords):
    (db := connect(*arguments, **keywords)).set_trace_callback(die_in_turn)
    return db

sqlite3.connect = watched
(database := BulkDatabase(Path(sys.argv[1], "broker.sqlite3"))).open()
database.maintain()
os._exit(0)
"""


async def test_the_migration_survives_a_crash_before_any_statement(tmp_path):
    versions = set()
    for steps in itertools.count():
        folder = copy_of("broker", tmp_path / str(steps), 1)
        command = [sys.executable, "-c", MIGRATES, folder, str(steps)]
        status = (await trio.run_process(command, check=False)).returncode
        crashed = shutil.copytree(folder, tmp_path / f"{steps}.copy")
        with closing(sqlite3.connect(crashed / "broker.sqlite3")) as db:
            versions.add(db.execute("PRAGMA user_version").fetchone()[0])
        with trio.fail_after(WAIT_TIMEOUT):
            await read_broker(folder)
        if status != 9:
            break
    assert (status, versions) == (0, {1, 2})
