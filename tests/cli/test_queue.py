import os
import resource
import signal
import sys

import pytest

from walkinghead import blocking


def lines(count):
    return b"".join(b"job %d\n" % n for n in range(count))


def texts(receiver):
    return [event["text"] for event in receiver.all("message")]


def numbers(sender, event):
    return [each["n"] for each in sender.all(event)]


@pytest.fixture
def served(start):
    def served(*flags):
        broker = start("broker", "--listen", "127.0.0.1:0", "--data", "data", *flags)
        url = f"tcp://{broker.address}"
        return broker, lambda *arguments: start("queue", *arguments, "--broker", url)

    return served


def test_a_killed_broker_loses_nothing_and_repeats_nothing(start, served):
    broker, queue = served()
    sender = queue("send", "jobs", "--wait", "processed")
    sender.type(lines(5000))
    sender.first("stored")
    broker.stop()
    sender.type(b"last")
    sender.process.stdin.close()
    broker = start("broker", "--listen", broker.address, "--data", "data")
    receiver = queue("receive", "jobs", "--count", 5001)
    assert receiver.wait() == sender.wait() == broker.stop(signal.SIGTERM) == 0
    assert texts(receiver) == [*lines(5000).decode().splitlines(), "last"]
    assert numbers(sender, "stored") == numbers(sender, "processed") == list(range(1, 5002))


@pytest.mark.skipif(sys.platform != "linux", reason="prlimit is Linux's")
def test_a_full_disk_gives_no_false_receipt(start, served):
    broker, queue = served()
    resource.prlimit(broker.process.pid, resource.RLIMIT_FSIZE, (300_000, 300_000))
    sender = queue("send", "jobs", "--connect-timeout", 3)
    sender.type(b"small\n")
    sender.first("stored")
    assert sender.finish(b"x" * 400_000) == 1
    assert "disk is full" in broker.errors
    assert numbers(sender, "stored") == [1]
    assert "the broker's disk is full" in sender.errors
    broker.stop()
    listing = served()[1]("list")
    assert listing.first("queue")["messages"] == 1


def test_overflow_is_reported_and_an_interrupted_sender_owns_up(served):
    _, queue = served("--capacity", 3)
    sender = queue("send", "jobs")
    sender.type(lines(5))
    sender.first("overflow")
    assert sender.stop(signal.SIGINT) == 1
    assert (numbers(sender, "stored"), "lines sent: 3" in sender.errors) == ([1, 2, 3], True)
    assert queue("purge", "jobs").first("purged")["messages"] == 3
    assert queue("delete", "jobs").wait() == 0
    assert (refused := queue("delete", "jobs")).wait() == 1
    assert "no queue named jobs" in refused.errors


def test_exec_acknowledges_only_success(served):
    _, queue = served("--max-attempts", 2, "--retry-delay", 0.01)
    worker = queue("receive", "jobs", "--exec", "grep -q good")
    sender = queue("send", "jobs", "--wait", "processed")
    assert sender.finish(b"bad\ngood\n") == 1
    assert (numbers(sender, "dead"), numbers(sender, "processed")) == ([1], [2])
    assert worker.stop(signal.SIGTERM) == 0
    assert [e["attempt"] for e in worker.all("message") if e["text"] == "bad"] == [1, 2]
    assert queue("receive", "jobs.dead", "--count", 1).first("message")["text"] == "bad"


def test_an_interrupted_command_costs_no_attempt_and_sync_waits_for_it(served):
    _, queue = served()
    sender = queue("send", "jobs", "--sync")
    sender.type(lines(2))
    worker = queue("receive", "jobs", "--exec", "exec sleep 60")
    worker.first("message")
    assert worker.stop(signal.SIGTERM) == 0
    assert numbers(sender, "stored") == [1]
    receiver = queue("receive", "jobs", "--count", 2)
    assert receiver.wait() == sender.finish() == 0
    assert [event["attempt"] for event in receiver.all("message")] == [1, 1]


def test_an_interruption_ends_all_that_the_command_started(served, tmp_path):
    _, queue = served()
    os.mkfifo(tmp_path / "pipe")
    assert queue("send", "jobs").finish(b"job\n") == 0
    worker = queue("receive", "jobs", "--exec", "(sleep 20; echo survived) > pipe; true")
    with (tmp_path / "pipe").open() as pipe:
        assert worker.stop(signal.SIGTERM) == 0
        assert pipe.read() == ""


def test_the_lines_before_a_bad_one_are_stored(served):
    sender = served()[1]("send", "jobs")
    assert sender.finish(b"fine\n\xff\nnever\n") == 1
    assert (numbers(sender, "stored"), "line 2" in sender.errors) == ([1], True)


@pytest.mark.parametrize(
    "arguments",
    [("broker", "--memory", "--data", "x"), ("queue", "send", "q", "--broker", "amqp://x")],
)
def test_wrong_usage(start, arguments):
    assert start(*arguments).wait() == 2


def test_a_payload_that_is_no_text_keeps_its_type(start, served):
    broker, queue = served()
    with blocking.connect(broker.address) as client, client.open_producer("jobs") as producer:
        producer.send_many(["21.5", 21.5, b"\xff", [b""]])
    receiver = queue("receive", "jobs", "--count", 4)
    assert receiver.wait() == start("status", f"tcp://{broker.address}").wait() == 0
    assert start("status", f"udp://{broker.address}").wait() == 2
    assert [
        (each["text"], each.get("type"), each.get("base64")) for each in receiver.all("message")
    ] == [
        ("21.5", None, None),
        ("21.5", "json", None),
        ("\\xff", "bytes", "/w=="),
        ("[b'']", "other", None),
    ]
