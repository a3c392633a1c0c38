"""Three workers share a folder under load, while their server is reloaded or its host is killed."""

import itertools
import json
import os
import signal
import threading
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from tests.support import WAIT_TIMEOUT
from tests.web.conftest import wait_for

SERVERS = {
    "uvicorn": ["asgi_app:app", "--no-access-log"],
    "gunicorn": ["wsgi_app:app", "--preload", "--config=python:wsgi_app", "--max-requests=60"],
}


class Deployment:
    """A server, the requests that it has answered, and its workers' journals."""

    def __init__(self, server, folder):
        self.server, self._folder = server, folder
        self.answered = {}
        """When each request began and ended, by its number."""
        self.hosts, self.killed = set(), set()

    def journals(self):
        """For each worker's process id and each event, a list of times and values."""
        journals = {}
        for file in self._folder.glob("*.journal"):
            journals[int(file.stem)] = journal = defaultdict(list)
            for at, event, value in map(json.loads, file.read_text().split("\n")[:-1]):
                journal[event].append((at, value))
        return journals

    def jobs(self):
        """For each job, the workers that did it, in order."""
        done = [(*job, pid) for pid, journal in self.journals().items() for job in journal["job"]]
        workers = defaultdict(list)
        for _, number, pid in sorted(done):
            workers[number].append(pid)
        return workers

    def host(self):
        pid = json.loads((self._folder / "broker/broker.host").read_text())["pid"]
        self.hosts.add(pid)
        return pid

    def wait_for_answers(self, count):
        wanted = len(self.answered) + count
        wait_for(lambda: self.host() and len(self.answered) >= wanted)

    @contextmanager
    def under_load(self):
        """At the end, it waits for the jobs and stops the server."""
        numbers, is_over = itertools.count(), threading.Event()

        def send_requests():
            while not is_over.wait(0.02):
                number, began = next(numbers), time.monotonic()
                if self.server.call("POST", f"/{number}") is not None:
                    self.answered[number] = began, time.monotonic()

        wait_for(lambda: len(self.journals()) == 3)
        with ThreadPoolExecutor() as pool:
            senders = [pool.submit(send_requests) for _ in range(4)]
            try:
                yield
            finally:
                is_over.set()
                for sender in senders:
                    sender.result()
        wait_for(lambda: self.answered.keys() <= self.jobs().keys())
        wait_for(lambda: len(self.running_workers()) == 3)
        self.server.stop()

    def running_workers(self):
        return {pid for pid, each in self.journals().items() if not each["leaving"]} - self.killed

    def check_messages(self, journal, since):
        """A worker has every message from then until it began to leave, and none twice."""
        [(until, _)], received = journal["leaving"], [number for _, number in journal["message"]]
        due = {n for n, (began, ended) in self.answered.items() if since < began and ended < until}
        assert (due - set(received), len(received)) == (set(), len(set(received)))
        return len(due)


@pytest.fixture(params=SERVERS)
def deploy(request, serve, tmp_path):
    def deploy(*, healthcheck_timeout):
        flags = [f"--timeout-worker-healthcheck={healthcheck_timeout}"] * (kind == "uvicorn")
        return Deployment(serve(kind, *SERVERS[kind], *flags), tmp_path)

    kind = request.param
    return deploy


def test_a_reload_loses_nothing_repeats_nothing_and_shows_no_gap(deploy):
    # uvicorn abandons a reload if a new worker takes longer than this to import the app and start.
    deployment = deploy(healthcheck_timeout=WAIT_TIMEOUT)
    with deployment.under_load():
        deployment.wait_for_answers(100)
        old_workers = deployment.running_workers()
        deployment.server.send_signal(signal.SIGHUP)
        for pid in sorted(old_workers):
            wait_for(lambda pid=pid: deployment.host() and pid not in deployment.running_workers())
        deployment.wait_for_answers(200)
    journals = deployment.journals().values()
    assert len(deployment.hosts) > 1
    assert {len(workers) for workers in deployment.jobs().values()} == {1}
    assert {(len(each["gap"]), len(each["left"])) for each in journals} == {(0, 1)}
    checked = sum(deployment.check_messages(each, each["subscribed"][0][0]) for each in journals)
    assert checked > len(deployment.answered)


def test_sigkill_of_the_host_loses_no_job_and_is_reported_as_a_gap(deploy):
    # uvicorn may wait this long for a killed worker's answer before it starts another.
    deployment = deploy(healthcheck_timeout=10)
    killed = deployment.killed
    with deployment.under_load():
        for _ in range(3):
            deployment.wait_for_answers(50)
            wait_for(lambda: len(deployment.running_workers()) == 3)
            pid = wait_for(lambda: {deployment.host()} & deployment.running_workers()).pop()
            os.kill(pid, signal.SIGKILL)
            killed.add(pid)
        deployment.wait_for_answers(100)
    for workers in deployment.jobs().values():
        assert set(workers[:-1]) <= killed  # Only a job whose worker died is done again.
    survivors = [journal for pid, journal in deployment.journals().items() if pid not in killed]
    assert {missed for journal in survivors for _, missed in journal["gap"]} == {None}
    checked = sum(
        deployment.check_messages(each, max(each["subscribed"] + each["gap"])[0])
        for each in survivors
    )
    assert checked > 0
