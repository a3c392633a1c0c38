"""The commands for jobs, as real processes on a `file:` URL."""

import signal
import time

import pytest

from tests.support import WAIT_TIMEOUT
from walkinghead import blocking
from walkinghead.broker import DeadLetterError, QueueSettings

HANDLERS = """
import os, pathlib, {library}

def plain(job):
    pathlib.Path("began").touch()
    if job.payload == "crash":
        os._exit(1)
    __import__("time").sleep(float(job.payload))
    return job.attempt

async def not_plain(job):
    pathlib.Path("began").touch()
    await {library}.sleep(float(job.payload))
    return job.attempt
"""


@pytest.fixture
def url(tmp_path, monkeypatch):
    monkeypatch.setenv("WALKINGHEAD_BROKER", url := f"file:{tmp_path / 'broker'}")
    (tmp_path / "tasks.py").write_text(HANDLERS.format(library="asyncio"))
    (tmp_path / "trio_tasks.py").write_text(HANDLERS.format(library="trio"))
    return url


def wait_until_begun(tmp_path):
    deadline = time.monotonic() + WAIT_TIMEOUT
    while not (tmp_path / "began").exists():
        assert time.monotonic() < deadline
        time.sleep(0.01)
    (tmp_path / "began").unlink()


@pytest.mark.parametrize("function", ["tasks:plain", "tasks:not_plain", "trio_tasks:not_plain"])
def test_sigterm_drains_a_worker(start, url, tmp_path, function):
    with blocking.connect(url) as client:
        worker = start("queue", "work", "q", function, "--concurrency", 2, "--grace", 3)
        worker.first("ready")
        for seconds in 999, 0.5:
            receipt = client.enqueue("q", seconds)
            wait_until_begun(tmp_path)
        assert worker.stop(signal.SIGTERM) == 0
        assert receipt.wait_processed(timeout=WAIT_TIMEOUT) == 1
        assert [(job.payload, job.attempts) for job in client.peek("q")] == [(999, 0)]


def test_sigterm_lets_a_command_go_on_for_its_grace(start, url, tmp_path):
    with blocking.connect(url) as client:
        receipt, _ = (client.enqueue("q", "job") for _ in range(2))
        worker = start("queue", "receive", "q", "--exec", "touch began; sleep 1", "--grace", 50)
        wait_until_begun(tmp_path)
        assert worker.stop(signal.SIGTERM) == 0
        receipt.wait_processed(timeout=WAIT_TIMEOUT)
        assert [job.attempts for job in client.peek("q")] == [0]


@pytest.mark.parametrize(
    ("grace", "signals"),
    [(0, [signal.SIGTERM]), (0.2, [signal.SIGTERM]), (999, [signal.SIGTERM, signal.SIGINT])],
    ids=["no grace", "the grace runs out", "a second signal"],
)
def test_a_command_that_a_signal_stops_costs_no_attempt(start, url, tmp_path, grace, signals):
    with blocking.connect(url) as client:
        client.configure_queue("q", QueueSettings(max_attempts=1))
        client.enqueue("q", "job")
        command = "touch began; sleep 999"
        worker = start("queue", "receive", "q", "--exec", command, "--grace", grace)
        wait_until_begun(tmp_path)
        for number in signals:
            worker.process.send_signal(number)
        assert worker.wait() == 0
        assert [(job.state, job.attempts) for job in client.peek("q")] == [("waiting", 0)]


def test_a_job_that_kills_each_worker_and_its_broker_is_a_dead_letter_that_says_so(start, url):
    with blocking.connect(url) as client:
        client.configure_queue("q", QueueSettings(max_attempts=2))
        client.enqueue("q", "crash")
    for _ in range(2):
        assert start("queue", "work", "q", "tasks:plain").wait() == 1
    with blocking.connect(url) as client, client.open_consumer("q.dead") as dead_letters:
        job = client.get_job("q", dead_letters.receive(timeout=WAIT_TIMEOUT).id)
        assert (job.state, job.attempts, "crashed" in job.error) == ("dead", 2, True)


def test_a_failure_is_logged_with_its_traceback_and_can_be_seen_and_sent_back(start, url):
    assert start("queue", "configure", "q", "--max-attempts", 1).wait() == 0
    worker = start("queue", "work", "q", "tasks:plain")
    with blocking.connect(url) as client, pytest.raises(DeadLetterError):
        client.enqueue("q", "no number").wait_processed(timeout=WAIT_TIMEOUT)
    worker.process.terminate()
    assert worker.process.wait(WAIT_TIMEOUT) == 0
    assert "\n    ValueError: could not convert" in worker.errors
    worker._log.write_text("")
    job = start("queue", "peek", "q.dead").first("job")
    assert (job["state"], job["text"], job["attempts"]) == ("dead", "no number", 1)
    assert start("queue", "redrive", "q", job["id"]).first("redriven")["messages"] == 1


def test_options_of_send_and_a_backup(start, url):
    assert start("queue", "send", "q", "--delay", 999, "--unique", "u").finish(b"a\nb\n") == 0
    assert start("queue", "send", "q", "--priority", -5, "--key", "k").finish(b"c\n") == 0
    assert start("backup", "copy").wait() == 0
    status = start("status", "file:copy").first("status")
    assert status["node"]["address"] == ""
    [queue] = status["queues"]
    assert (queue["messages"], queue["scheduled"], queue["oldest_age"] > 0) == (2, 1, True)


@pytest.mark.parametrize("function", ["tasks", "missing:f", "tasks:missing", "tasks:os", "a b:c"])
def test_a_function_that_cannot_be_had_is_wrong_usage(start, url, function):
    assert start("queue", "work", "q", function).wait() == 2


def test_a_mistyped_folder_is_not_backed_up(start, url, tmp_path):
    command = start("backup", "copy")
    assert (command.wait(), "no broker has used" in command.errors) == (1, True)
    assert not (tmp_path / "broker").exists()
