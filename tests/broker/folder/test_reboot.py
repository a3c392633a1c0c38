"""After a reboot, a broker waits only for the clients that may have outlived it."""

import shutil
import sys
from pathlib import Path

import pytest
import trio

from tests.support import WAIT_TIMEOUT
from walkinghead._runtime import processes
from walkinghead.broker import connect

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="Only Linux names its boots.")

HOUR = 3600


@pytest.fixture
def reboot(monkeypatch, tmp_path):
    def reboot():
        (boot_id := tmp_path / "boot_id").write_text("another-boot\n")
        monkeypatch.setattr(processes, "BOOT_ID", boot_id)
        processes._pid_namespace.cache_clear()

    yield reboot
    processes._pid_namespace.cache_clear()


async def test_a_folders_jobs_and_locks_are_free_at_once(reboot, tmp_path):
    async with (
        connect(f"file:{tmp_path / 'live'}") as client,
        client.open_consumer("jobs", ack_deadline=HOUR) as consumer,
    ):
        await client.enqueue("jobs", "begun")
        await consumer.receive()
        async with client.lock("nightly", lease=HOUR):
            await client.enqueue("other", "stored after the rest")
            files = shutil.ignore_patterns("*.sock", "*-shm")
            after_power_cut = shutil.copytree(tmp_path / "live", tmp_path / "cut", ignore=files)
    reboot()
    with trio.fail_after(WAIT_TIMEOUT / 2):
        async with (
            connect(f"file:{after_power_cut}") as client,
            client.open_consumer("jobs") as consumer,
            client.lock("nightly"),
        ):
            delivery = await consumer.receive()
            assert (delivery.payload, delivery.attempt) == ("begun", 2)


@pytest.mark.parametrize(("uses_folder", "after"), [(True, False), (False, None)])
def test_only_a_folders_client_is_known_to_have_ended(reboot, uses_folder, after):
    with processes.naming_client(uses_folder=uses_folder) as name:
        assert processes.is_running(name) is True
    assert processes.is_running(name) is False
    reboot()
    assert processes.is_running(name) is after


def test_a_folders_client_in_another_container_is_never_taken_for_ended():
    ours = Path("/proc/self/ns/pid").stat().st_ino
    with processes.naming_client(uses_folder=True) as name:
        pass
    assert processes.is_running(name.replace(f"/{ours} ", f"/{ours + 1} ")) is None
