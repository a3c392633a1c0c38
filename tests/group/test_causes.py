"""Causal order among members that were cut off together."""

from functools import partial

import attrs
import pytest

from tests.group.scripted import Room, numbers, of
from tests.support import expect_violation
from walkinghead.group import Member, Message, Rejoined, View
from walkinghead.group._machines import causes, delivery
from walkinghead.testing._checkers.group import GroupChecker, History, Read, Restored
from walkinghead.testing._checkers.violation import Violation
from walkinghead.testing._simulator.group_simulation import GroupSimulation


def senders(member):
    return [(each.sender.nick, each.sequence) for each in of(member, Message)]


def cut_off_conversation(seed, turns=2, **config):
    """Two of five are cut off, and answer each other before they notice."""
    room = Room(seed, 5, order="causal", **config)
    *majority, ann, bob = room.all
    room.split([ann, bob], majority)
    for _ in range(turns):
        for speaker, listener in ((ann, bob), (bob, ann)):
            speaker.send()
            heard = partial(numbers, listener, speaker)
            assert room.run(1, until=lambda: speaker.history.sent in heard())  # noqa: B023
    assert room.agree(majority, within=10)
    return room, majority, ann, bob


CONVERSATION = [("h4", 1), ("h5", 1), ("h4", 2), ("h5", 2)]


@pytest.mark.parametrize("transfers_state", [False, True])
@pytest.mark.parametrize("first", ["ann", "bob", "both"])
def test_the_group_gets_a_conversation_in_its_order_whoever_returns_first(
    chance, first, transfers_state
):
    room, majority, ann, bob = cut_off_conversation(chance, transfers_state=transfers_state)
    room.network.heal()
    if late := {"ann": bob, "bob": ann}.get(first):
        room.split([late], [member for member in room.all if member is not late])
        room.run(15)
        room.network.heal()
    assert room.agree(room.all, within=15)
    room.run(2)
    assert [senders(member) for member in majority] == [CONVERSATION] * 3
    for member in room.all:
        assert len(member.history.state()) == len(set(member.history.state())) == 4
    for member in (ann, bob):
        assert of(member, Rejoined) == [Rejoined()]
        assert member.machine.outgoing.confirmed == 2


def test_a_cause_is_delivered_though_its_sender_never_returns(chance):
    room, majority, ann, bob = cut_off_conversation(chance)
    ann.crash()
    room.network.heal()
    assert room.agree([*majority, bob], within=15)
    room.run(2)
    assert [senders(member) for member in majority] == [CONVERSATION] * 3


def test_what_is_sent_after_the_return_follows_what_was_read_before_it(chance):
    room = Room(chance, 5, order="causal")
    *majority, ann, bob = room.all
    room.split([ann, bob], majority)
    ann.send()
    assert room.agree(majority, within=10)
    ann.crash()
    room.network.heal()
    assert room.run(15, until=lambda: of(bob, Rejoined))
    bob.send()
    room.run(2)
    assert senders(majority[0]) == [("h4", 1), ("h5", 1)]


def test_more_causes_than_fit_one_message_are_all_brought(chance):
    room = Room(chance, 5, order="causal")
    *majority, ann, bob = room.all
    room.split([ann, bob], majority)
    for _ in range(12):
        ann.send(padding=200_000)
    assert room.run(2, until=lambda: len(numbers(bob, ann)) == 12)
    bob.send()
    assert room.agree(majority, within=10)
    ann.crash()
    room.network.heal()
    room.run(20)
    assert senders(majority[0]) == [*(("h4", n) for n in range(1, 13)), ("h5", 1)]


def test_nothing_is_relayed_past_a_member_of_an_older_release(chance, monkeypatch):
    report = delivery.Delivery.status

    def report_as_released(self, *arguments):
        return attrs.evolve(report(self, *arguments), can_relay=self._me.nick != "h2")

    monkeypatch.setattr(delivery.Delivery, "status", report_as_released)
    room, majority, ann, _ = cut_off_conversation(chance)
    ann.crash()
    room.network.heal()
    room.run(20)
    assert [senders(member) for member in majority] == [[("h5", 1), ("h5", 2)]] * 3


def test_a_later_joiner_has_the_relayed_numbers_even_if_it_ignores_relays(chance, monkeypatch):
    room, majority, ann, _ = cut_off_conversation(chance)
    ann.crash()
    room.network.heal()
    room.run(15)
    monkeypatch.setattr(delivery.GroupState, "add_cause", lambda *_: None)
    joiner = room.start(join=[majority[0].address])
    assert room.run(5, until=lambda: joiner.view)
    assert joiner.machine.replica.state.departed[ann.machine.id] == 2


def test_the_history_keeps_no_payload_that_every_member_has(chance):
    room = Room(chance, 3, order="causal")
    for _ in range(50):
        for member in room.all:
            member.send()
        room.run(0.01)
    room.run(2)
    for member in room.all:
        assert [entry.payloads for entry in member.machine._history._entries] == [[]] * 3


class Conversations(GroupSimulation):
    """A run in which members talk without pause, and return from partitions one at a time."""

    def __init__(self, seed):
        order = "causal-total" if seed % 4 == 3 else "causal"
        on_split = "continue" if seed % 2 else "stop"
        super().__init__(seed, order=order, on_split=on_split, size=5, shares_a_list=False)

    def _fault_phase(self, duration):
        self.world.repeat(duration / 2, self.world.now + duration / 2, self._cut_off_two)
        self._cut_off_two()
        super()._fault_phase(duration / 2 + 10)

    def _cut_off_two(self):
        world, network = self.world, self._cluster.network
        members = self._cluster.living()
        pair = world.rng.sample(members, min(2, len(members)))
        hosts = [member.host for member in members]
        network.cut([each.host for each in pair], set(hosts) - {each.host for each in pair})
        world.repeat(0.2, world.now + 10, lambda: world.rng.choice(pair).send())

        def let_one_return():
            network.heal()
            network.cut([pair[0].host], set(hosts) - {pair[0].host})

        world.after(world.rng.uniform(4, 7), let_one_return)


@pytest.mark.soak
def test_causal_order_holds_through_faults_in_conversations(seed):
    assert Conversations(seed).run().counts["Message"] > 0


def test_the_checker_fires_if_a_returning_member_forgets_its_causes(monkeypatch):
    monkeypatch.setattr(causes.CausalHistory, "add", lambda *_: None)
    seeds = [26, *range(0, 40, 2)]  # A failing seed first, to save time.
    expect_violation("causal order", lambda seed: Conversations(seed).run(), seeds)


ANN, BOB = MEMBERS = Member("ann", "ann"), Member("bob", "bob")
VIEWS = [View(number, MEMBERS, ANN, 1) for number in (1, 2)]
CAUSE, EFFECT = Read(("ann", 1), {}), Read(("bob", 1), {"ann": 1})


@pytest.mark.parametrize("between", [[], [VIEWS[1]], [Rejoined(), VIEWS[1]]])
def test_the_checker_sees_an_effect_before_its_cause_across_views_and_returns(between):
    checker = GroupChecker(order="causal", is_reliable=True, has_one_subgroup=True)
    sender = History("bob", [VIEWS[0], Rejoined(), VIEWS[1]], sent=1)
    checker.check([History("ann", [VIEWS[0], CAUSE, *between, EFFECT]), sender])
    with pytest.raises(Violation, match="causal order"):
        checker.check([History("ann", [VIEWS[0], EFFECT, *between, CAUSE]), sender])


def test_a_member_whose_state_was_replaced_may_read_a_cause_again():
    events = [VIEWS[0], CAUSE, EFFECT, Restored(()), Rejoined(), VIEWS[1], CAUSE, EFFECT]
    GroupChecker(order="causal", is_reliable=True, has_one_subgroup=True).check(
        [History("ann", events)]
    )
