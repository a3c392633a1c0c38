"""An empty state must not replace one that a member still holds. In simulated time."""

import pytest

from tests.group.scripted import Room, joiner_awaiting_state, of
from walkinghead._core.limits import KIB
from walkinghead.group import Rejoined
from walkinghead.testing._checkers.group import Restored


def slow_down_transfers(room, holder):
    holder.history.events.append(Restored((("x" * 1000, 1),) * 1500))
    room.streams._window, room.network.max_delay = 8 * KIB, 0.05


def lose_its_incarnation(room, member):
    """It returns when the member has heard of that, and has no other yet."""
    replica = member.machine.replica
    member.pause(6)
    assert room.run(15, until=lambda: member.machine.replica is not replica)


def add_watchers(room, count):
    """Members that take no part in state transfer."""
    watchers = [room.start(join=[room.all[0].address], transfers_state=False) for _ in range(count)]
    room.run(3)
    return watchers


def holder_and_joiners(room, count):
    """The founder has a state of five messages, which the joiners await."""
    [holder] = room.all
    for _ in range(5):
        holder.send()
    room.run(1)
    holder.set_reading(reading=False)
    joiners = [room.start(join=[holder.address]) for _ in range(count)]
    room.run(1.5)
    assert len(holder.view.members) == len(room.living())
    return holder, joiners


def test_joiners_with_no_state_cannot_outvote_its_only_holder(chance):
    room = Room(chance, 1, transfers_state=True)
    holder, joiners = holder_and_joiners(room, 2)
    holder.pause(6)
    holder.set_reading(reading=True)
    room.run(20)
    assert room.agree([holder, *joiners], within=0)
    assert [len(each.history.state()) for each in room.living()] == [5, 5, 5]
    assert len(holder.machine.replica.log.voters) == 3


@pytest.mark.parametrize("joining", [1, 2])
@pytest.mark.parametrize("fixed_seed", range(4))
def test_a_subgroup_that_has_lost_the_state_never_wins(fixed_seed, joining):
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
    watchers = add_watchers(room, 2)
    room.split([holder], watchers)
    assert room.agree(watchers, within=10)
    room.network.cut([holder.host], [host := room.new_host()])
    assert room.agree([*watchers, room.start(host, join=[watchers[0].address])], within=5)
    room.run(1)
    room.network.heal()
    assert room.run(15, until=lambda: of(holder, Rejoined))
    assert of(holder, Rejoined) == [Rejoined(diverged=True)]
    assert any("theirs replaces" in note for note in holder.notes)


@pytest.mark.parametrize("fixed_seed", range(2))
def test_paused_holders_do_not_follow_a_subgroup_that_has_lost_the_state(fixed_seed):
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
    slow_down_transfers(room, holder)
    first = room.start(join=[holder.address])
    assert room.run(5, until=lambda: first.view)
    room.run(0.2)
    holder.call(holder.machine.leave)
    room.run(0.1)
    second = room.start(join=[holder.address])
    room.run(25)
    assert holder.machine.is_closed
    assert len(first.history.state()) == len(second.history.state()) == 1500


@pytest.mark.parametrize("fixed_seed", range(4))
def test_a_holder_that_leaves_before_it_gives_does_not_end_the_group(fixed_seed):
    room = Room(fixed_seed, 1, transfers_state=True)
    holder, joiners = holder_and_joiners(room, 3)
    room.run(fixed_seed / 9)
    holder.call(holder.machine.leave)
    room.run(5)
    assert holder.machine.is_closed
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
    watchers[2].pause(
        2.5
    )  # It holds up the view for another joiner, while both ask for incarnations.
    room.network.heal()
    extra = room.start(join=[watchers[0].address])
    assert room.agree([*watchers, old, new, extra], within=20)
    room.run(5)
    assert old.history.state() == new.history.state()
    assert new.history.state() or of(new, Rejoined)[-1].diverged


def fail_to_give_to_two(room):
    [holder] = room.all
    holder.send()
    room.run(1)
    give = holder.machine.provide_snapshot
    holder.machine.provide_snapshot = lambda view, data, now: give(view, None, now)
    for _ in range(2):
        room.start(join=[holder.address])
        room.run(5)
    return room.living()


def test_a_holder_whose_snapshot_failed_is_told_when_its_state_is_replaced(chance):
    holder, *_ = fail_to_give_to_two(room := Room(chance, 1, transfers_state=True))
    holder.pause(8)
    room.run(25)
    assert of(holder, Rejoined)[-1].diverged
    assert any("theirs replaces" in note for note in holder.notes)


def test_a_holder_whose_snapshot_failed_wins_no_merge(chance):
    room = Room(chance, 1, transfers_state=True, on_split="continue")
    holder, *others = everybody = fail_to_give_to_two(room)
    lose_its_incarnation(room, holder)
    room.split([holder], others)
    assert room.agree([holder], within=15)
    room.network.heal()
    assert room.agree(everybody, within=20)
    room.run(1)
    assert [(each.history.state(), of(each, Rejoined)) for each in others] == [([], [])] * 2
    assert holder.history.state() == []


@pytest.mark.parametrize("report_lag", [0, 0.3])
@pytest.mark.parametrize("fixed_seed", range(4))
def test_no_state_is_lost_when_a_donor_gives_it_and_leaves(fixed_seed, report_lag):
    room = Room(fixed_seed, 3)
    leader = room.all[0]
    donor = room.start(join=[leader.address], transfers_state=True)
    room.run(2)
    donor.send()
    room.run(1)
    donor.set_reading(reading=False)
    joiner = room.start(join=[leader.address], transfers_state=True)
    room.run(2.1)
    losses = leader.machine.replica.state.state_losses
    room.network.cut_one_way([joiner.host], [leader.host])
    donor.set_reading(reading=True)
    donor.call(donor.machine.leave)
    room.run(report_lag)
    room.network.heal()
    assert room.agree([*room.all, joiner], within=3)
    assert len(joiner.history.state()) == 1
    assert leader.machine.replica.state.state_losses == losses


def test_no_state_is_lost_when_a_third_member_leaves_while_a_leaver_gives_it(chance):
    room = Room(chance, 1, transfers_state=True)
    [holder] = room.all
    [watcher] = add_watchers(room, 1)
    slow_down_transfers(room, holder)
    heir = room.start(join=[holder.address])
    assert room.run(5, until=lambda: heir.view)
    for leaver in (holder, watcher):
        room.run(0.2)
        leaver.call(leaver.machine.leave)
    assert room.agree([heir], within=40)
    assert (len(heir.history.state()), heir.machine.replica.state.state_losses) == (1500, 0)


@pytest.mark.parametrize("watchers", [0, 1])
def test_joiners_cannot_outvote_a_leaver_that_is_giving_them_the_state(chance, watchers):
    room = Room(chance, 1, transfers_state=True)
    [holder] = room.all
    add_watchers(room, watchers)
    slow_down_transfers(room, holder)
    holder.set_reading(reading=False)  # Or the second joiner would wait for the first one's vote.
    joiners = [room.start(join=[holder.address]) for _ in range(2)]
    assert room.run(5, until=lambda: all(each.view for each in joiners))
    holder.set_reading(reading=True)
    room.run(0.2)
    holder.call(holder.machine.leave)
    room.run(2)
    assert not any(each.history.state() for each in joiners)
    holder.pause(6)
    room.run(40)
    assert [len(each.history.state()) for each in joiners] == [1500, 1500]


def test_an_empty_state_is_no_better_for_having_awaited_the_real_one(chance):
    room = Room(chance, 1, transfers_state=True, on_split="continue")
    holder, [empty] = holder_and_joiners(room, 1)
    room.split([holder], [empty])
    assert room.agree([empty], within=10)
    room.network.heal()
    assert room.agree([holder, empty], within=15)
    lose_its_incarnation(room, empty)
    room.network.cut([holder.host], [empty.host, host := room.new_host()])
    holder.set_reading(reading=True)
    assert room.agree([empty], within=15)
    assert room.agree([empty, room.start(host, join=[empty.address])], within=5)
    room.network.heal()
    assert room.agree(room.living(), within=20)
    room.run(1)
    assert [len(each.history.state()) for each in room.living()] == [5, 5, 5]


def test_of_two_that_ask_together_the_one_with_a_state_brings_it(chance):
    room = Room(chance, 4)
    leader, slow, leaver, _ = room.all
    holder = room.start(join=[leader.address], transfers_state=True)
    room.run(2)
    leader.send()
    room.run(1)
    lose_its_incarnation(room, holder)
    slow.pause(2)  # Nobody who wants the state gets in until it has reported on the next view.
    holder.pause(0.3)
    leaver.call(leaver.machine.leave)
    coordinator = leader.machine.replica._coordinator
    assert room.run(1, until=lambda: coordinator.joiners)
    new = room.start(join=[leader.address], transfers_state=True)
    assert room.run(1, until=lambda: len(coordinator.joiners) == 2)
    assert room.agree(room.living(), within=15)
    room.run(1)
    assert holder.history.state() == new.history.state() == [(leader.machine.id, 1)]


def heal_with_the_holder_last_to_ask(room, holder):
    room.network.heal()
    replica = holder.machine.replica
    if room.run(8, until=lambda: holder.machine.replica is not replica):
        holder.pause(2.5)
    room.run(1)
    holder.set_reading(reading=True)
    room.run(10)
    assert room.agree(room.living(), within=10)


@pytest.mark.parametrize("fixed_seed", range(4))
@pytest.mark.parametrize("joiner_is_cut_off", [False, True])
def test_a_larger_subgroup_in_which_nobody_has_the_state_loses(fixed_seed, joiner_is_cut_off):
    room = Room(fixed_seed, 1, transfers_state=True, on_split="continue")
    watchers = add_watchers(room, 3)
    holder, [joiner] = holder_and_joiners(room, 1)
    far = watchers + [joiner] * joiner_is_cut_off
    room.split([each for each in room.living() if each not in far], far)
    assert room.run(10, until=lambda: any(len(w.view.members) == len(far) for w in watchers))
    if joiner_is_cut_off:
        joiner.pause(2.5)  # So it asks for its next incarnation just as the subgroups meet.
    assert room.agree([each for each in room.living() if each not in far], within=3)
    heal_with_the_holder_last_to_ask(room, holder)
    assert len(holder.history.state()) == len(joiner.history.state()) == 5


@pytest.mark.parametrize("fixed_seed", range(4))
@pytest.mark.parametrize("crashes", [False, True])
def test_of_two_that_lose_their_donor_the_one_with_an_old_state_stays(fixed_seed, crashes):
    room = Room(fixed_seed, 1, transfers_state=True)
    veteran = room.start(join=[room.all[0].address])
    room.run(2)
    donor, [new] = holder_and_joiners(room, 1)
    lose_its_incarnation(room, veteran)
    assert room.agree([donor, veteran, new], within=5)
    if crashes:
        donor.crash()
        room.run(5)
        veteran.call(veteran.machine.reform)
    else:
        donor.call(donor.machine.leave)
    room.run(10)
    assert len(veteran.history.state()) == len(new.history.state()) == 5


@pytest.mark.parametrize("fixed_seed", range(6))
def test_a_message_that_is_sent_again_is_not_added_to_a_state_that_includes_it(fixed_seed):
    """The only two with a state deliver it while cut off, and one is restored from the other."""
    room = Room(fixed_seed, 3, order="fifo")
    holders = []
    for _ in range(2):
        holders.append(room.start(join=[room.all[0].address], transfers_state=True))
        room.run(2)
    room.split(holders, room.all[:3])
    holders[1].send()
    room.run(15)
    room.network.heal()
    room.run(30)
    assert [list(each.history.state()) for each in holders] == [[(holders[1].machine.id, 1)]] * 2
