"""State transfer, in simulated time."""

import weakref

import pytest

from tests.group.scripted import Room, of
from walkinghead import RefusedError
from walkinghead._core.limits import KIB
from walkinghead.group import GroupSettings, Rejoined, Stalled, View
from walkinghead.testing._checkers.group import Restored


def test_a_joiner_whose_donor_dies_gets_the_state_from_another(chance):
    room = Room(chance, 3, transfers_state=True)
    a, b, c = room.all
    b.send()
    a.set_reading(reading=False)
    joiner = room.start(join=[b.address])
    room.run(3)
    assert (joiner.view is not None, joiner.events) == (True, [])
    a.crash()
    room.run(3)
    assert joiner.history.state() == c.history.state() == [(b.machine.id, 1)]
    assert (len(of(joiner, View)), of(joiner, Rejoined), of(joiner, Stalled)) == (1, [], [])


@pytest.mark.parametrize("fixed_seed", range(8))
def test_a_state_crosses_a_slow_link_once(fixed_seed):
    room = Room(fixed_seed, 1, transfers_state=True, settings=GroupSettings(slow_timeout=1000))
    [donor] = room.all
    donor.history.events.append(Restored((("x" * 1000, 1),) * 1500))
    room.streams._window, room.network.longest_delay, sent = 8 * KIB, 0.3, []
    room.streams.wiretap = lambda end, data: sent.append(len(data))
    joiner = room.start(join=[donor.address])
    assert room.run(200, until=lambda: len(joiner.history.state()) == 1500)
    assert sum(sent) < 1600 * KIB


def test_a_donor_can_leave_though_the_joiners_last_word_was_lost(chance):
    room = Room(chance, 1, transfers_state=True)
    [donor] = room.all
    joiner = room.start(join=[donor.address])
    assert room.run(5, until=lambda: joiner.events)
    for end in list(joiner.ends.values()):
        room.streams.reset(end)
    room.run(2)
    donor.step(donor.machine.leave)
    assert room.run(2, until=lambda: donor.machine.has_ended)


def test_a_request_for_the_state_does_not_outlive_its_lineage():
    room = Room(0, 3, transfers_state=True, on_split="continue")
    loser, *winners = room.all
    visitors = [room.new_host() for _ in range(3)]
    room.network.cut([loser.host, *visitors], [each.host for each in winners])
    assert room.agree([loser], within=6)
    winners[0].send()
    loser.set_reading(reading=False)
    for host in visitors:
        visitor = room.start(host, join=[loser.address])
        assert room.agree([loser, visitor], within=1)
        visitor.crash()
        assert room.agree([loser], within=1)
    last_old_view = loser.view.id
    room.network.heal()
    assert room.agree(room.all, within=15)
    room.run(1)
    for winner in winners:
        winner.step(winner.machine.leave)
    assert room.agree([loser], within=2)
    while loser.view.id < last_old_view:
        room.start(join=[loser.address])
        assert room.agree(room.living(), within=1)
    loser.set_reading(reading=True)
    room.run(2)
    assert {tuple(each.history.state()) for each in room.living()} == {
        ((winners[0].machine.id, 1),)
    }


def test_a_state_past_the_limit_costs_only_the_joiner(chance):
    room = Room(chance, 2, transfers_state=True, settings=GroupSettings(state_bytes=KIB))
    room.all[0].history.events.append(Restored((("x" * KIB, 1),)))
    joiner = room.start(join=[room.all[1].address])
    assert room.run(2, until=lambda: joiner.machine.has_ended)
    assert isinstance(joiner.machine.error, RefusedError)
    assert "past the limit of 1 KiB" in str(joiner.machine.error)
    assert room.agree(room.all, within=1)
    room.all[0].history.events.append(Restored(()))
    assert room.agree([*room.all, room.start(join=[room.all[1].address])], within=2)


def joiner_awaiting_state(room):
    room.all[0].set_reading(reading=False)
    joiner = room.start(join=[room.all[0].address])
    room.run(3)
    assert (joiner.view is not None, joiner.events) == (True, [])
    return joiner


def test_a_joiner_that_awaits_its_state_is_told_of_a_stall_and_can_reform(chance):
    room = Room(chance, 1, transfers_state=True)
    joiner = joiner_awaiting_state(room)
    room.all[0].crash()
    assert room.run(5, until=lambda: joiner.events == [Stalled()])
    joiner.step(joiner.machine.reform)
    assert room.agree([joiner], within=10)
    assert of(joiner, Stalled | Rejoined)[-1] == Rejoined(missed=False)
    assert any("goes on without" in note for note in joiner.notes)


def test_a_joiner_that_was_told_of_a_stall_is_told_of_its_end(chance):
    room = Room(chance, 3, transfers_state=True)
    room.all[1].send()
    joiner = joiner_awaiting_state(room)
    room.split([joiner], room.all)
    assert room.agree(room.all, within=6)
    assert room.run(5, until=lambda: joiner.events == [Stalled()])
    room.all[0].set_reading(reading=True)
    room.network.heal()
    assert room.agree([*room.all, joiner], within=15)
    room.run(1)
    assert of(joiner, Stalled | Rejoined) == [Stalled(), Rejoined()]
    assert joiner.history.state() == [(room.all[1].machine.id, 1)]


def test_a_joiner_left_with_neither_seat_nor_state_is_told_and_can_reform(chance):
    room = Room(chance, 3, transfers_state=True)
    donor, *others = room.all
    joiner = joiner_awaiting_state(room)
    first_seat = joiner.machine.tenure
    donor.crash()
    assert room.run(5, until=lambda: joiner.machine.tenure is not first_seat)
    for other in others:
        other.crash()
    assert room.run(5, until=lambda: joiner.events == [Stalled()])
    assert joiner.machine.own.is_stalled
    joiner.step(joiner.machine.reform)
    assert room.agree([joiner], within=5)
    assert of(joiner, Stalled | Rejoined)[-1].diverged
    assert any("goes on without" in note for note in joiner.notes)


def holder_and_joiners(room, count):
    """The founder has a state of five messages, which the joiners await."""
    [holder] = room.all
    for _ in range(5):
        holder.send()
    room.run(1)
    holder.set_reading(reading=False)
    joiners = [room.start(join=[holder.address]) for _ in range(count)]
    room.run(1.5)
    assert len(holder.view.members) == 1 + count
    return holder, joiners


def test_joiners_with_no_state_cannot_outvote_its_only_holder(chance):
    room = Room(chance, 1, transfers_state=True)
    holder, joiners = holder_and_joiners(room, 2)
    holder.pause(6)
    holder.set_reading(reading=True)
    room.run(20)
    assert room.agree([holder, *joiners], within=0)
    assert [len(each.history.state()) for each in room.living()] == [5, 5, 5]
    assert len(holder.machine.tenure.log.voters) == 3


def test_a_joiner_with_no_state_has_a_vote_beside_two_holders(chance):
    room = Room(chance, 2, transfers_state=True)
    room.all[1].send()
    joiner = joiner_awaiting_state(room)
    room.all[0].crash()
    room.run(5)
    assert joiner.history.state() == [(room.all[1].machine.id, 1)]


@pytest.mark.parametrize("joining", [1, 2])
@pytest.mark.parametrize("fixed_seed", range(4))
def test_a_lineage_that_has_lost_the_state_never_wins(fixed_seed, joining):
    room = Room(fixed_seed, 1, transfers_state=True, on_split="continue")
    holder, joiners = holder_and_joiners(room, joining)
    room.split([holder], joiners)
    assert room.agree(joiners, within=10)
    room.network.heal()
    holder.set_reading(reading=True)
    assert room.agree([holder, *joiners], within=15)
    room.run(2)
    assert {len(each.history.state()) for each in room.living()} == {5}


def test_a_holder_is_told_if_the_majority_went_on_without_the_state(chance):
    room = Room(chance, 1, transfers_state=True)
    [holder] = room.all
    watchers = [room.start(join=[holder.address], transfers_state=False) for _ in range(2)]
    room.run(3)
    room.split([holder], watchers)
    assert room.agree(watchers, within=10)
    room.network.cut([holder.host], [host := room.new_host()])
    assert room.agree([*watchers, room.start(host, join=[watchers[0].address])], within=5)
    room.run(1)
    room.network.heal()
    assert room.run(15, until=lambda: of(holder, Rejoined))
    assert of(holder, Rejoined) == [Rejoined(diverged=True)]
    assert any("theirs replaces" in note for note in holder.notes)


def test_a_joiner_that_cannot_reach_its_donor_asks_another(chance):
    room = Room(chance, 1)
    [leader] = room.all
    far, near = (room.start(join=[leader.address], transfers_state=True) for _ in range(2))
    assert room.agree([leader, far, near], within=5)
    near.send()
    room.run(2)
    for _ in range(2):  # Donors take turns, so one of these is given the far one first.
        room.network.cut([host := room.new_host()], [far.host])
        joiner = room.start(host, join=[leader.address], transfers_state=True)
        assert room.run(15, until=joiner.history.state)
        joiner.crash()
        room.run(2)
    assert any("out of reach" in note for each in room.members for note in each.notes)


def test_a_joiner_does_not_keep_the_packed_state(chance):
    room = Room(chance, 1, transfers_state=True)
    joiner = joiner_awaiting_state(room)
    place = weakref.ref(joiner.machine.tenure.sitting.download.place)
    room.all[0].set_reading(reading=True)
    assert room.run(2, until=lambda: joiner.events)
    joiner.events.clear()
    assert place() is None


@pytest.mark.parametrize("fixed_seed", range(2))
def test_paused_holders_do_not_follow_a_lineage_that_has_lost_the_state(fixed_seed):
    room = Room(fixed_seed, 2, transfers_state=True, on_split="continue")
    leader, other = room.all
    other.send()
    room.run(1)
    joiner = joiner_awaiting_state(room)
    other.pause(8)
    leader.pause(12)
    leader.set_reading(reading=True)
    room.run(35)
    assert [each.history.state() for each in (*room.all, joiner)] == [[(other.machine.id, 1)]] * 3


@pytest.mark.parametrize("fixed_seed", range(2))
def test_a_joiner_waits_for_one_that_is_getting_the_state_from_a_leaver(fixed_seed):
    room = Room(fixed_seed, 1, transfers_state=True)
    [holder] = room.all
    holder.history.events.append(Restored((("x" * 1000, 1),) * 1500))
    room.streams._window, room.network.longest_delay = 8 * KIB, 0.05
    first = room.start(join=[holder.address])
    assert room.run(5, until=lambda: first.view)
    room.run(0.2)
    holder.step(holder.machine.leave)
    room.run(0.1)
    second = room.start(join=[holder.address])
    room.run(25)
    assert holder.machine.has_ended
    assert len(first.history.state()) == len(second.history.state()) == 1500


@pytest.mark.parametrize("fixed_seed", range(4))
def test_a_holder_that_leaves_before_it_gives_does_not_end_the_group(fixed_seed):
    room = Room(fixed_seed, 1, transfers_state=True)
    holder, joiners = holder_and_joiners(room, 3)
    room.run(fixed_seed / 9)
    holder.step(holder.machine.leave)
    room.run(5)
    assert holder.machine.has_ended
    assert room.agree(joiners, within=10)


def evict_two_holders(room):
    """One after the other, with a message between."""
    watchers = room.all
    old, new = (room.start(join=[watchers[0].address], transfers_state=True) for _ in range(2))
    room.run(3)
    room.split([old], [*watchers, new])
    assert room.agree([*watchers, new], within=10)
    new.send()
    room.run(2)
    room.split([new], watchers)
    assert room.agree(watchers, within=10)
    room.network.heal()
    return watchers, old, new


def test_a_holder_is_told_if_a_staler_one_came_back_before_it(chance):
    watchers, old, new = evict_two_holders(room := Room(chance, 3))
    room.split([new], [*watchers, old])
    assert room.agree([*watchers, old], within=15)
    room.run(1)
    room.network.heal()
    assert room.run(15, until=lambda: of(new, Rejoined))
    assert of(new, Rejoined) == [Rejoined(diverged=True)]


@pytest.mark.parametrize("fixed_seed", range(3))
def test_holders_that_return_together_end_with_one_state(fixed_seed):
    watchers, old, new = evict_two_holders(room := Room(fixed_seed, 3))
    room.split([old, new], watchers[:1])
    room.run(4)
    watchers[2].pause(2.5)  # It holds up the view for another joiner, while both ask for seats.
    room.network.heal()
    extra = room.start(join=[watchers[0].address])
    assert room.agree([*watchers, old, new, extra], within=20)
    room.run(5)
    assert old.history.state() == new.history.state()
    assert new.history.state() or of(new, Rejoined)[-1].diverged


def test_a_holder_whose_snapshot_failed_is_told_when_its_state_is_replaced(chance):
    room = Room(chance, 1, transfers_state=True)
    [holder] = room.all
    holder.send()
    room.run(1)
    give = holder.machine.give_state
    holder.machine.give_state = lambda view, data, now: give(view, None, now)
    for _ in range(2):
        room.start(join=[holder.address])
        room.run(5)
    holder.pause(8)
    room.run(25)
    assert of(holder, Rejoined)[-1].diverged
    assert any("theirs replaces" in note for note in holder.notes)


@pytest.mark.parametrize("fixed_seed", range(4))
def test_no_state_is_lost_when_a_donor_gives_it_and_leaves(fixed_seed):
    room = Room(fixed_seed, 3)
    leader = room.all[0]
    donor = room.start(join=[leader.address], transfers_state=True)
    room.run(2)
    donor.send()
    room.run(1)
    donor.set_reading(reading=False)
    joiner = room.start(join=[leader.address], transfers_state=True)
    room.run(2.1)
    losses = leader.machine.tenure.state.state_losses
    donor.set_reading(reading=True)
    donor.step(donor.machine.leave)
    assert room.agree([*room.all, joiner], within=3)
    assert len(joiner.history.state()) == 1
    assert leader.machine.tenure.state.state_losses == losses


@pytest.mark.parametrize("step", [1, -1])
def test_joiners_that_each_miss_another_donor_both_get_the_state(step):
    room = Room(0, 1)
    [leader], donors, joiners = room.all, [], []
    for _ in range(2):
        donors.append(room.start(join=[leader.address], transfers_state=True))
        room.run(2)
    donors[0].send()
    room.run(1)
    for donor in donors[::step]:
        room.network.cut([host := room.new_host()], [donor.host])
        joiners.append(room.start(host, join=[leader.address], transfers_state=True))
        room.run(5)
    assert room.run(10, until=lambda: all(each.history.state() for each in joiners))
