"""Once any member has shown a view of three, or `Rejoined`, the group survives one crash."""

import pytest
import trio

from tests.group.scripted import Room, of
from walkinghead import UnreachableError, open_node
from walkinghead.group import Rejoined, Stalled, View, open_group
from walkinghead.group._machines import announcer, replica, state_transfer
from walkinghead.testing import Network


def room_of(size, seed, **config):
    room = Room(seed, size, **config)
    room.network.max_delay = room.world.log_uniform(0.001, 0.05)
    return room


def drawn_room(size, seed):
    return room_of(size, seed, order=("total", "causal")[seed % 2], transfers_state=seed % 4 > 1)


def shown_views(member):
    return [*of(member, View), *filter(None, [member.machine.view])]


def has_shown(room, newcomer):
    """Whether anybody has shown a view of three or more that has this member."""
    views = (view for member in room.living() for view in shown_views(member))
    return any(
        len(view.members) >= 3 and newcomer.machine.id in (each.id for each in view.members)
        for view in views
    )


def survives_a_crash(room):
    """The victim is most often the leader, whose crash is the worst."""
    rng = room.world.rng
    leaders = [member for member in room.living() if member.machine.is_leader]
    rng.choice([*room.living(), *leaders * 3]).crash(silently=rng.random() < 0.3)
    survivors = room.living()
    if not room.agree(survivors, within=30):
        return False
    assert survivors[0].send()
    sent = survivors[0].machine.id, 1
    return room.run(10, until=lambda: all(sent in m.history.state() for m in survivors))


def join_at_once(seed):
    room = drawn_room(1 + seed % 3 // 2, seed)
    joiners = [room.start(join=[room.all[0].address]) for _ in range(2 + seed // 4 % 2)]
    assert room.run(20, until=lambda: any(has_shown(room, each) for each in joiners))
    return room


def restart_one(seed):
    room = drawn_room(3, seed)
    (old := room.world.rng.choice(room.all)).crash()
    room.run(room.world.log_uniform(0.001, 2))
    new = room.start(old.host, join=[member.address for member in room.living()])
    assert room.run(20, until=lambda: has_shown(room, new))
    return room


def return_from_a_partition(seed):
    """Some partitions end between the loss of the member's vote and its eviction."""
    room = drawn_room(3, seed)
    away = room.world.rng.choice(room.all[1:])
    room.split([away], [member for member in room.all if member is not away])
    assert room.run(20, until=lambda: of(away, Stalled))
    room.run(room.world.log_uniform(0.001, 10))
    room.network.heal()
    assert room.run(20, until=lambda: of(away, Rejoined))
    return room


def replace_one_that_vanished(seed):
    """The new replica has another address, and may join before the old one is missed."""
    room = drawn_room(3, seed)
    room.world.rng.choice(room.all).crash(silently=True)
    room.run(room.world.log_uniform(0.1, 3))
    new = room.start(join=[member.address for member in room.living()])
    assert room.run(20, until=lambda: has_shown(room, new))
    return room


SITUATIONS = [join_at_once, restart_one, replace_one_that_vanished, return_from_a_partition]


@pytest.mark.soak
@pytest.mark.parametrize("situation", SITUATIONS)
def test_the_group_survives_a_crash_at_the_moment_that_it_is_shown_whole(situation, seed):
    assert survives_a_crash(situation(seed))


@pytest.mark.parametrize("situation", SITUATIONS)
def test_it_would_not_if_views_were_shown_at_once(situation, monkeypatch):
    monkeypatch.setattr(announcer.Announcer, "_hold", lambda *_: None)
    assert not all(survives_a_crash(situation(seed)) for seed in range(20))


def test_a_member_that_resumes_just_as_the_leader_gives_it_up():
    assert survives_a_crash(return_from_a_partition(251))


def test_a_member_that_resumes_shows_it_only_when_it_has_its_vote_back(chance, monkeypatch):
    room = room_of(3, chance)
    leader, other, away = room.all
    # The leader takes the vote away, and the partition ends before the view changes.
    monkeypatch.setattr(replica.Coordinator, "_change_view", lambda *_, **__: None)
    room.split([away], [leader, other])
    assert room.run(20, until=lambda: len(leader.machine.replica.log.voters) == 1)
    assert room.run(20, until=lambda: of(away, Stalled))
    room.network.heal()
    assert room.run(20, until=lambda: of(away, Rejoined))
    monkeypatch.undo()
    assert of(away, Rejoined) == [Rejoined(missed=False)]
    leader.crash()
    assert room.agree([other, away], within=15)


def test_a_member_that_resumes_waits_until_the_leader_has_heard_from_it(chance, monkeypatch):
    room = room_of(3, chance)
    leader, _, away = room.all
    monkeypatch.setattr(replica.Coordinator, "_plan", lambda *_: None)
    room.split([away], room.all[:2])
    assert room.run(20, until=lambda: of(away, Stalled))
    with monkeypatch.context() as deaf:
        deaf.setattr(replica.Coordinator, "handle_status", lambda *_: None)
        room.network.heal()
        assert room.run(20, until=lambda: away.machine.replica.log.leader)
        room.run(1)
        assert len(leader.machine.replica.log.voters) == 3
        assert not of(away, Rejoined)
    assert room.run(2, until=lambda: of(away, Rejoined))


@pytest.mark.parametrize("victim", [1, 2])
def test_a_pair_survives_the_crash_of_a_follower_while_a_third_gets_its_vote(chance, victim):
    room = room_of(2, chance)
    room.start(join=[room.all[0].address])
    assert room.run(10, until=lambda: len(room.all[0].machine.replica.log.voters) > 1)
    room.members[victim].crash()
    assert room.agree(room.living(), within=15)


def pair_with_one_donor(seed):
    """The leader has no state of its own, so a third member can vote only once it has one."""
    room = room_of(1, seed)
    donor = room.start(join=[room.all[0].address], transfers_state=True)
    assert room.agree(room.living(), within=5)
    room.run(1)
    return room, room.all[0], donor


@pytest.mark.parametrize("who", [2, 3])
def test_a_departure_shows_no_view_that_still_lacks_its_voters(chance, who):
    room, leader, donor = pair_with_one_donor(chance)
    donor.set_reading(reading=False)
    for _ in range(2):
        room.start(join=[leader.address], transfers_state=True)
        room.run(2)
    room.members[who].call(room.members[who].machine.leave)
    assert room.run(5, until=lambda: len(leader.view.members) == 3)
    room.run(1)
    assert len(of(leader, View)[-1].members) == 2
    donor.set_reading(reading=True)
    assert room.run(5, until=lambda: of(leader, View)[-1] == leader.view)


def test_a_joiner_that_can_reach_no_donor_holds_nobody_up_and_is_told_why(chance):
    room, leader, donor = pair_with_one_donor(chance)
    room.network.cut([host := room.new_host()], [donor.host])
    joiner = room.start(host, join=[leader.address], transfers_state=True, connect_timeout=12)
    room.run(3)
    leader.send()
    assert room.run(0.5, until=lambda: donor.history.state())
    room.run(10)
    assert "needs a link to a member that can give the state" in str(joiner.machine.error)


def test_a_donor_that_is_slow_to_pack_its_state_has_no_view_shown_early(chance):
    room = room_of(1, chance, transfers_state=True)
    [donor] = room.all
    donor.set_reading(reading=False)
    joiners = [room.start(join=[donor.address]) for _ in range(2)]
    assert room.run(5, until=donor.machine.inbox.is_ready)
    donor.machine.inbox.take().is_reached = True
    room.run(5)
    assert len(donor.view.members) == 3
    assert not any(has_shown(room, each) for each in joiners)


def test_a_member_says_that_it_has_stalled_though_a_view_is_held_back(chance):
    room = room_of(2, chance)
    leader, follower = room.all
    joiner = room.start(join=[leader.address], connect_timeout=10)
    assert room.run(10, until=lambda: len(follower.view.members) == 3 and joiner.view)
    leader.crash()
    room.run(12)
    assert follower.events[-1] == Stalled()
    assert {len(view.members) for view in shown_views(follower)} == {2}
    assert isinstance(joiner.machine.error, UnreachableError)


def test_the_leader_is_not_told_that_it_leads_before_it_can_see_its_token(chance):
    room = room_of(4, chance)
    old_token = room.all[0].view.fencing_token
    room.all[0].crash()

    def leaders():
        return [member for member in room.living() if member.machine.is_leader]

    assert room.run(10, until=leaders)
    assert leaders()[0].machine.view.fencing_token > old_token


def test_members_with_a_state_can_all_be_opened_before_any_reads():
    async def main():
        options = {"snapshot": lambda: "state", "restore": (restored := []).append}
        async with (
            open_node() as one,
            open_node() as two,
            open_node() as three,
            open_group(one, "g", **options) as founder,
            open_group(two, "g", join=one.address, **options),
            open_group(three, "g", join=one.address, **options) as last,
        ):
            assert len(last.view.members) == 3
            with trio.fail_after(10):
                while len((await founder.receive()).members) < 3:
                    pass
                assert founder.statistics().voters == 3
                assert await last.receive() == last.view
            assert restored == ["state"]

    Network(1).run(main)


def sizes_of_views(member):
    return [len(view.members) for view in of(member, View)]


@pytest.mark.parametrize("dies", [0, -1])
def test_a_joiner_that_dies_in_a_slow_transfer_brings_no_view_early(chance, monkeypatch, dies):
    monkeypatch.setattr(state_transfer, "CHUNK_BYTES", 2)
    room = Room(chance, 1, transfers_state=True, connect_timeout=5)
    [donor] = room.all
    for _ in range(200):
        donor.send()
    room.run(1)
    room.network.max_delay, joiners = 0.02, []
    for _ in range(3):
        joiners.append(room.start(join=[donor.address]))
        room.run(0.7)
    joiners.pop(dies).crash()
    assert room.run(90, until=lambda: sizes_of_views(donor)[-1] >= 3)
    donor.crash()
    assert room.agree(joiners, within=90)


def test_one_idle_donor_of_two_brings_no_view_early(chance):
    room = Room(chance, 2, transfers_state=True)
    leader, follower = room.all
    leader.set_reading(reading=False)
    joiner = room.start(join=[leader.address])
    assert room.run(30, until=lambda: len(leader.view.members) == 3)
    joiner.pause(1.2)
    assert room.run(30, until=lambda: has_shown(room, joiner))
    leader.crash()
    assert room.agree([follower, joiner], within=60)


@pytest.mark.parametrize("cut_for", [5.5, 6, 6.5])
def test_a_request_to_join_that_was_given_up_does_not_evict_its_member(chance, cut_for):
    room = Room(chance, 1)
    [leader] = room.all
    donor = room.start(join=[leader.address], transfers_state=True)
    room.run(2)
    room.network.cut([host := room.new_host()], [donor.host])
    room.start(host, join=[leader.address], transfers_state=True)
    room.run(cut_for)
    room.network.heal()
    room.run(10)
    assert sizes_of_views(leader) == [1, 2, 3]
