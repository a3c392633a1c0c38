"""Ending a session reaches all of its processes, and none of them acts on the end of another."""

import os
import select
import shlex
import signal
import subprocess
import sys
import threading
import time

import pytest

from tests.support import WAIT_TIMEOUT
from walkinghead._cli import watchdog

PAUSE = 0.05
"""The seconds that processes get to act on one signal before the next is sent."""
SLEEP = "echo started >&2; exec sleep 100"
IGNORE = "trap '' TERM HUP; "


def in_own_group(script):
    """`timeout` would do too, but it dies of a SIGTERM that comes just as its child starts."""
    launcher = "import os, sys; os.setpgid(0, 0); os.execvp('sh', ['sh', '-c', sys.argv[1]])"
    return shlex.join([sys.executable, "-I", "-S", "-c", launcher, script])


@pytest.fixture
def start_job(monkeypatch):
    killpg, jobs = os.killpg, []

    def killpg_and_pause(group, number):
        killpg(group, number)
        time.sleep(PAUSE)

    def start_job(script):
        pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
        job = subprocess.Popen(["bash", "-c", script], bufsize=0, start_new_session=True, **pipes)
        jobs.append(job)
        for _ in range(script.count("echo started")):
            assert read_line(job.stderr) == b"started\n"
        return job

    monkeypatch.setattr(os, "killpg", killpg_and_pause)
    monkeypatch.setattr(watchdog, "SUSPEND_TIMEOUT", WAIT_TIMEOUT)
    yield start_job
    for job in jobs:
        with job:
            job.kill()


def read_line(pipe):
    """Return no bytes only once every process that holds the pipe has ended."""
    assert select.select([pipe], [], [], WAIT_TIMEOUT)[0]
    return pipe.readline()


@pytest.mark.parametrize("trap", ["", IGNORE], ids=["SIGTERM", "SIGKILL"])
@pytest.mark.parametrize("shape", ["sequence", "nested", "pipeline", "job control"])
def test_no_process_goes_on_to_its_next_command(start_job, shape, trap):
    sleeper = in_own_group(trap + SLEEP)
    reader = in_own_group(f"{trap}echo started >&2; cat; echo finished")
    scripts = {
        "sequence": sleeper,
        "nested": in_own_group(f"{trap}{sleeper}; echo finished"),
        "pipeline": f"{sleeper} | {reader}",
        "job control": f"set -m; {sleeper}",
    }
    job = start_job(f"{trap}{scripts[shape]}; echo finished")
    watchdog.end_session(job.pid)
    assert read_line(job.stdout) == b""


def test_a_shell_that_is_slow_to_be_suspended_does_not_see_its_child_suspended(
    start_job, monkeypatch
):
    job = start_job(f"{IGNORE}set -m; sh -c '{SLEEP}'; echo finished")
    killpg = os.killpg

    def deliver_late(group, number):
        monkeypatch.setattr(os, "killpg", killpg)
        threading.Timer(4 * PAUSE, killpg, [group, number]).start()

    monkeypatch.setattr(os, "killpg", deliver_late)
    groups = watchdog._suspend_session(job.pid, WAIT_TIMEOUT)
    watchdog._signal_and_resume(groups, signal.SIGKILL)
    assert read_line(job.stdout) == b""


def test_with_no_time_to_end_no_handler_runs(start_job):
    job = start_job("sleep 100 & trap 'echo handled' TERM; echo started >&2; wait")
    watchdog.end_session(job.pid, kill_after=0)
    assert read_line(job.stdout) == b""


@pytest.mark.parametrize("is_suspended", [False, True])
def test_a_child_in_another_group_gets_to_handle_sigterm(start_job, is_suspended):
    handler = "trap 'sleep 0.3; echo cleaned; exit' TERM"
    child = f"sleep 100 & {handler}; echo $$; echo started >&2; wait"
    job = start_job(f"{in_own_group(child)}; echo finished")
    group = int(read_line(job.stdout))
    if is_suspended:
        os.killpg(group, signal.SIGSTOP)
    watchdog._signal_and_resume(watchdog._suspend_session(job.pid, 0), signal.SIGTERM)
    assert [read_line(job.stdout), read_line(job.stdout)] == [b"cleaned\n", b""]


def test_a_group_that_is_made_just_after_the_listing_ends_too(start_job, monkeypatch):
    job = start_job(f"echo started >&2; read -r _; {in_own_group('echo; exec sleep 100')}; :")
    listdir = os.listdir

    def list_and_let_the_job_go_on(path):
        monkeypatch.setattr(os, "listdir", listdir)
        names = listdir(path)
        job.stdin.write(b"\n")
        assert read_line(job.stdout) == b"\n"
        return names

    monkeypatch.setattr(os, "listdir", list_and_let_the_job_go_on)
    watchdog.end_session(job.pid, kill_after=0)
    assert read_line(job.stdout) == b""
