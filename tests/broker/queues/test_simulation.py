import pytest

from tests.support import expect_violation
from walkinghead import StorageError
from walkinghead.broker._machines.client import producer
from walkinghead.broker._machines.protocol.outcomes import Outcome
from walkinghead.broker._machines.server.broker import BrokerMachine
from walkinghead.broker._machines.server.queues import sessions
from walkinghead.broker._machines.server.queues.dispatch import Dispatcher
from walkinghead.broker._machines.server.queues.job_index import JobIndex, Waiting
from walkinghead.broker._machines.server.queues.producer_credit import Capacity
from walkinghead.broker._machines.server.queues.queue import Queue
from walkinghead.broker._machines.server.queues.queue_log import QueueLog
from walkinghead.broker._machines.server.queues.schedules import ScheduleTable
from walkinghead.testing import Violation
from walkinghead.testing._simulator.queue_simulation import QueueSimulation, simulate_queue


@pytest.mark.soak
def test_queues_keep_their_promises_under_faults(seed):
    assert simulate_queue(seed).counts["ProducerOpened"] > 0


@pytest.mark.soak_only
def test_rare_paths_are_reached():
    wanted = {
        *("crash during a write", "crash after a write", "crash of a client", "reset", "Fetch"),
        *("CreditRevoke", "Detached", "Full", "Suspended", "Refused", "DEAD", "PURGED", "UNKNOWN"),
        *("the disk fills", "a write did not", "the broker's disk has"),
        *("JobResult", "JobFound", "cancel", "redrive", "tick", "a step of the wall clock"),
    }
    seeds = iter(range(100))
    while wanted:
        wanted -= (+simulate_queue(next(seeds)).counts).keys()
    assert not wanted


def reserve_nothing(patch):
    patch.setattr(Capacity, "free", property(lambda self: self.limit - self.contents()))
    patch.setattr(Capacity, "check_invariants", lambda self: None)


def forget_attempts_in_a_crash(patch):
    recover = QueueLog.recover

    def forgetful(self, recovered):
        recover(self, recovered)
        for entry in self.entries.values():
            entry.attempts = 0

    patch.setattr(QueueLog, "recover", forgetful)


def take_repeats_for_new(patch):
    accept = sessions.ProducerSession.accept
    patch.setattr(sessions.ProducerSession, "accept", lambda *arguments: accept(*arguments) * 0)
    opened = producer.ProducerMachine._handle_opened

    def resend_all(self, message):
        unconfirmed = self._uncredited.copy()
        opened(self, message)
        self._uncredited = unconfirmed

    patch.setattr(producer.ProducerMachine, "_handle_opened", resend_all)


def drop_dead_letters(patch):
    add = Queue.add_job
    patch.setattr(
        Queue, "add_job", lambda self, *job: self.name.endswith(".dead") or add(self, *job)
    )


def deliver_backwards(patch):
    take = QueueLog.take_undelivered
    patch.setattr(QueueLog, "take_undelivered", lambda *given, **named: take(*given, **named)[::-1])


def call_dead_letters_processed(patch):
    settle = Queue._settle
    patch.setattr(
        Queue,
        "_settle",
        lambda self, entries, _, *rest: settle(self, entries, Outcome.PROCESSED, *rest),
    )


def send_no_outcomes_after_a_reconnect(patch):
    patch.setattr(sessions.OutcomeRanges, "add", lambda self, span: None)


def keep_sessions_for_ever(patch):
    patch.setattr(sessions.ProducerSessions, "end", lambda self, session: None)


def spend_credit_for_free(patch):
    patch.setattr(producer.Credit, "covers", lambda *_: True)


def claim_nothing(patch):
    patch.setattr(Dispatcher, "handle_claims", lambda *_: None)


def run_jobs_a_second_early(patch):
    is_due = Waiting.is_due
    patch.setattr(Waiting, "is_due", lambda job, now: is_due(job, now + 1000))


def free_a_key_at_delivery(patch):
    take = JobIndex.take

    def take_and_free(self, job):
        take(self, job)
        self.finish(job.placement._replace(unique=b""))

    patch.setattr(JobIndex, "take", take_and_free)


def free_a_unique_text_at_delivery(patch):
    take = JobIndex.take

    def take_and_free(self, job):
        take(self, job)
        self._unique.pop(job.placement.unique)

    patch.setattr(JobIndex, "take", take_and_free)


def keep_ticks_in_memory_only(patch):
    set_ticks = ScheduleTable._set_ticks

    def store_only_the_first(self, schedule, ticks):
        is_first = not schedule.ticks.next_at
        set_ticks(self, schedule, ticks)
        if not is_first:
            self._commits._records.pop()

    patch.setattr(ScheduleTable, "_set_ticks", store_only_the_first)


def skip_every_other_tick(patch):
    tick = ScheduleTable._next_tick
    patch.setattr(ScheduleTable, "_next_tick", lambda *given: tick(*given[:3], tick(*given)))


@pytest.mark.parametrize(
    ("checker", "plant", "chosen"),
    [
        ("capacity", reserve_nothing, {"capacity": 3}),
        ("once", forget_attempts_in_a_crash, {}),
        ("once", take_repeats_for_new, {}),
        ("nothing lost", drop_dead_letters, {"max_attempts": 1}),
        ("order", deliver_backwards, {}),
        ("one at a time", claim_nothing, {}),
        ("receipts", call_dead_letters_processed, {"max_attempts": 1}),
        ("progress", send_no_outcomes_after_a_reconnect, {}),
        ("counters", keep_sessions_for_ever, {}),
        ("never early", run_jobs_a_second_early, {}),
        ("key order", free_a_key_at_delivery, {}),
        ("unique", free_a_unique_text_at_delivery, {}),
        ("one tick, one job", keep_ticks_in_memory_only, {}),
        ("one tick, one job", skip_every_other_tick, {}),
        ("protocol", spend_credit_for_free, {"capacity": 3}),
    ],
)
def test_a_planted_bug_is_caught(checker, plant, chosen, monkeypatch):
    plant(monkeypatch)
    chosen = {"producer_session_timeout": 300} | chosen
    expect_violation(checker, lambda seed: QueueSimulation(seed, **chosen).run(), range(40))


def test_calling_a_failed_write_stored_is_caught(monkeypatch):
    monkeypatch.setattr(BrokerMachine, "handle_rolled_back", lambda *_: None)
    # The broker's own check of its records may fire first, at a restart.
    with pytest.raises((Violation, StorageError)):
        list(map(simulate_queue, [21, *range(40)]))  # A failing seed first, to save time.


@pytest.mark.parametrize("known_seed", [307, 1109])
def test_the_log_does_not_pass_an_indexed_job_after_the_clock_was_set_back(known_seed):
    assert simulate_queue(known_seed).counts["PROCESSED"]


@pytest.mark.parametrize("known_seed", [1004470, 1005778])
def test_a_consumer_may_open_before_the_broker_has_the_last_ones_prefetch_back(known_seed):
    assert simulate_queue(known_seed).counts["PROCESSED"]
