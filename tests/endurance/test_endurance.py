"""Each protocol as real processes under load, SIGKILL and SIGSTOP."""

import random
import subprocess
import sys

import pytest

from walkinghead.testing import Violation

from . import group, mesh, queues, ring, scribe, topics
from .checking import LaneCheckers
from .footprint import Footprint
from .harness import Run
from .history import Reader, Writer

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it needs /proc and prctl")
each_protocol = pytest.mark.parametrize(
    "protocol",
    [mesh, group, queues, topics, ring, scribe],
    ids=lambda module: module.__name__.rpartition(".")[2],
)


@pytest.mark.soak_only
@each_protocol
def test_a_long_run_keeps_its_promises_and_stays_flat(protocol, tmp_path, request):
    options = request.config.option
    seconds, rate, seed = options.endurance_seconds, options.endurance_rate, options.endurance_seed
    seed = random.randrange(10**6) if seed is None else seed
    run = Run(protocol, tmp_path, seconds=seconds, rate=rate, seed=seed)
    try:
        run.endure()
    finally:
        request.node.user_properties.append(("figures", str(run)))
    assert min(run.counts["killed"], run.counts["stopped"]) >= seconds / 30
    assert run.counts["got"] >= seconds * rate / 10
    for footprint in run.footprints:
        footprint.expect_flat()


@each_protocol
def test_a_short_run_passes_and_its_doctored_history_does_not(protocol, tmp_path):
    run = Run(protocol, tmp_path, seconds=1, rate=200, seed=0)
    run.endure()
    assert min(run.counts["killed"], run.counts["stopped"], run.counts["got"]) > 0
    # What follows the last check shows the processes being ended.
    records = Reader(run.history).read_new()[: run.counts.total()]
    check_history(protocol, records)
    for doctor in (lose, repeat, swap):
        with pytest.raises(Violation):
            check_history(protocol, doctor(records, next(iter(protocol.checkers()))))


def check_history(protocol, records):
    checkers = LaneCheckers(protocol.checkers())
    for record in records:
        checkers.take(record)
    checkers.require("expect_finished")
    checkers.require("check")


def lose(records, lane):
    last = [each for each in records if (each.lane, each.kind) == (lane, "sent")][-1]
    id_ = [last.who, *last.fields]
    return [each for each in records if (each.lane, each.fields[:2]) != (lane, id_)]


def repeat(records, lane):
    _, later = last_pair(records, lane)
    return records[: later + 1] + records[later:]


def swap(records, lane):
    earlier, later = last_pair(records, lane)
    moved = [*records[earlier + 1 : later + 1], records[earlier]]
    return records[:earlier] + moved + records[later + 1 :]


def last_pair(records, lane):
    """The places of two messages that one reader got from one sender."""
    later = {}
    for place, record in reversed(list(enumerate(records))):
        if (record.lane, record.kind) == (lane, "got"):
            if (key := (record.who, record.fields[0])) in later:
                return place, later[key]
            later[key] = place
    raise AssertionError("nobody got two messages")


def test_only_a_message_that_a_consumer_has_returned_may_come_late():
    checker = queues.QueueHistoryChecker()
    for number in 1, 2, 3:
        checker.take("producer", "sent", [number])
    checker.on_returned("ada", "producer", 1)
    for number in 3, 1:
        checker.on_got("bo", "producer", number, 1)
    with pytest.raises(Violation, match="came after number 3"):
        checker.on_got("bo", "producer", 2, 1)


def test_a_torn_record_is_skipped_and_an_unfinished_one_is_awaited(tmp_path):
    path = tmp_path / "history"
    writer, reader = Writer(path), Reader(path)
    writer.append("lane", "ada", "sent", 1)
    whole = path.read_bytes()
    with path.open("ab", buffering=0) as file:
        file.write(whole[:9])
        writer.append("lane", "bo", "sent", 1)
        file.write(whole[:9])
        assert [record.who for record in reader.read_new()] == ["ada", "bo"]
        file.write(whole[9:])
        assert [record[:4] for record in reader.read_new()] == [("lane", "ada", "sent", [1])]
    writer.close()


@pytest.mark.parametrize(
    ("step", "complaint"),
    [
        ("kept.append(b'x' * 2**18)", "memory grows"),
        ("kept.append(os.dup(0))", "descriptors grow"),
        ("kept = [*kept[-4:], (b'x' * 2**20, open(os.devnull))]", None),
    ],
    ids=["memory", "descriptors", "a bounded buffer"],
)
def test_a_planted_leak_is_found(step, complaint):
    program = f"import os\nkept = []\nwhile os.read(0, 1):\n {step}\n os.write(1, b'.')"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    with subprocess.Popen([sys.executable, "-c", program], **pipes) as child:
        footprint = Footprint("child", child.pid)
        for _ in range(40):
            child.stdin.write(b".")
            assert child.stdout.read(1)
            footprint.sample()
    if complaint:
        with pytest.raises(AssertionError, match=complaint):
            footprint.expect_flat()
    else:
        footprint.expect_flat()
