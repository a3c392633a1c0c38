from functools import partial

import pytest

from tests.message_fuzzing import run_fuzzed
from tests.support import expect_violation
from walkinghead.broker._machines.client import lock as client_lock
from walkinghead.broker._machines.protocol.store import Answer
from walkinghead.broker._machines.server.queues.group_commit import GroupCommit
from walkinghead.broker._machines.server.store import locks
from walkinghead.broker._machines.server.store.locks import LockTable
from walkinghead.broker._machines.server.store.sessions import StoreSession
from walkinghead.broker._machines.server.store.store import Store
from walkinghead.broker._machines.server.store.table import StoreTable
from walkinghead.broker._machines.server.store.watches import Watches
from walkinghead.testing._checkers.store import WatchChecker
from walkinghead.testing._simulator import store_simulation
from walkinghead.testing._simulator.store_simulation import StoreSimulation, simulate_store


@pytest.mark.soak
def test_stores_and_locks_keep_their_promises_under_faults(seed):
    assert simulate_store(seed).counts["grant"] > 0


@pytest.mark.soak
def test_stores_and_locks_survive_malformed_messages(seed, monkeypatch):
    monkeypatch.setattr(store_simulation, "RECOVERY_TIMEOUT", 4)  # Recovery seldom ends.
    monkeypatch.setattr(store_simulation, "unpack_value", bytes.hex)  # It may be garbled.
    run_fuzzed(lambda seed: StoreSimulation(seed, size=2).run(), seed)


def test_rare_paths_are_reached():
    wanted = {
        *("crash during a write", "crash after a write", "crash of a client", "handover", "Fetch"),
        *("ConflictError", "OutcomeUnknownError", "LimitError", "gap", "lost lock", "LockDenied"),
        *("a write did not", "a call is cancelled", "a step of the wall clock"),
    }
    seeds = iter(range(100))
    while wanted:
        wanted -= (+simulate_store(next(seeds)).counts).keys()
    assert not wanted


def read_a_stale_version(patch):
    get = StoreTable._get

    def get_the_one_before(self, peer, call):
        store = self.by_name.get(call.store)
        old = store and (version := store.find(call.key, 0)[1]) and store._log.get(version.replaces)
        if old and isinstance(old[1], bytes):
            return Answer(call.handle, call.number, revision=version.replaces, value=old[1])
        return get(self, peer, call)

    patch.setattr(StoreTable, "_get", get_the_one_before)


def repeat_increments(patch):
    record = StoreSession.record
    patch.setattr(StoreSession, "record", lambda self, answer: answer.value or record(self, answer))


def answer_before_the_commit(patch):
    send = GroupCommit.send_after_commit

    def send_writes_at_once(self, peer, message):
        (self._out.send if isinstance(message, Answer) else partial(send, self))(peer, message)

    patch.setattr(GroupCommit, "send_after_commit", send_writes_at_once)
    patch.setattr(WatchChecker, "saw_change", lambda *_: None)  # It would fire first.
    patch.setattr(WatchChecker, "expect_complete", lambda *_: None)


def skip_a_change(patch):
    read = Store.read_page

    def without_every_seventh(*given):
        page, after = read(*given)
        return [each for each in page if each[0] % 7 or not each[1].replaced_by], after

    patch.setattr(Store, "read_page", without_every_seventh)


def repeat_a_change(patch):
    read = Store.read_page
    patch.setattr(Store, "read_page", lambda *given: read(*given[:3], max(0, given[3] - 1)))


def hide_gaps(patch):
    patch.setattr(Watches, "_can_resume", lambda self, store, position: bool(position.identity))


def free_a_lock_with_its_connection(patch):
    patch.setattr(
        LockTable,
        "handle_lost",
        lambda self, peer: [*map(self._remove, [*self._by_peer.get(peer, ())])],
    )


def trust_the_lease_for_too_long(patch):
    patch.setattr(client_lock, "HOLDER_SHARE", 1.2)


def take_tokens_from_the_clock(patch):
    patch.setattr(locks, "next_token", lambda last, clock: clock)
    patch.setattr(locks, "StorageError", AssertionError)


def never_end_a_lease(patch):
    renew = LockTable._renew
    patch.setattr(LockTable, "_renew", lambda self, claim, now: renew(self, claim, now + 1e6))


# Tried first, to save time.
FAILING_SEEDS = {answer_before_the_commit: [118], free_a_lock_with_its_connection: [19]}


@pytest.mark.parametrize(
    ("checker", "plant"),
    [
        ("linearizable", read_a_stale_version),
        ("linearizable", repeat_increments),
        ("linearizable", answer_before_the_commit),
        ("watch", skip_a_change),
        ("watch", repeat_a_change),
        ("watch", hide_gaps),
        ("one holder", free_a_lock_with_its_connection),
        ("one holder", trust_the_lease_for_too_long),
        ("fencing", take_tokens_from_the_clock),
        ("progress", never_end_a_lease),
    ],
)
def test_a_planted_bug_is_caught(checker, plant, monkeypatch):
    plant(monkeypatch)
    expect_violation(checker, simulate_store, [*FAILING_SEEDS.get(plant, ()), *range(300)])
