"""Scripted situations in simulated time, where a promise's seconds can be checked exactly."""

import pytest

from tests.group.scripted import Room, both_paths, numbers, of
from walkinghead import Address, Limits, RefusedError
from walkinghead._core.limits import KIB
from walkinghead.group import (
    DisbandedError,
    EvictedError,
    Frozen,
    GroupSettings,
    Message,
    Rejoined,
    Stalled,
    View,
)
from walkinghead.group._machines.phases import Phase
from walkinghead.group._machines.replica import Replica
from walkinghead.testing._simulator.group_cluster import PORT
from walkinghead.testing._simulator.host import Host


@both_paths
@pytest.mark.parametrize("victim", [0, 1], ids=["leader", "follower"])
@pytest.mark.parametrize(("silently", "seconds"), [(False, 1), (True, 5)])
def test_a_new_view_follows_a_crash_in_time(chance, order, victim, silently, seconds):
    room = Room(chance, 3, order=order)
    if silently:
        room.split([room.all[victim]], room.all)
    room.all[victim].crash(silently=silently)
    assert room.agree(room.living(), within=seconds)
    assert not of(room.living()[0], Stalled)


@pytest.mark.parametrize("sleeper", [0, 1], ids=["leader", "follower"])
def test_a_pause_of_a_second_changes_nothing(chance, sleeper):
    room = Room(chance, 3)
    view = room.all[0].view
    for _ in range(5):
        room.all[sleeper].pause(1.2)
        room.run(3)
    assert {member.view for member in room.all} == {view}
    assert view.leader.id == room.all[0].machine.id


@both_paths
def test_a_minority_stalls_rejoins_and_has_its_messages_delivered_once(chance, order):
    room = Room(chance, 5, order=order)
    minority, majority = room.all[:2], room.all[2:]
    room.split(minority, majority)
    minority[0].send()
    assert room.agree(majority, within=5)
    room.run(20)
    assert [len(of(member, Stalled)) for member in room.all] == [1, 1, 0, 0, 0]
    assert not any(member.machine.is_leader for member in minority)
    room.network.heal()
    assert room.agree(room.all, within=15)
    room.run(1)
    assert of(minority[0], Rejoined) == [Rejoined(missed=True)]
    assert [numbers(member, minority[0]) for member in (minority[0], *majority)] == [[1]] * 4


@both_paths
def test_past_the_groups_memory_the_outcome_is_unknown(chance, order):
    room = Room(chance, 3, order=order, settings=GroupSettings(session_timeout=10))
    *others, away = room.all
    room.split([away], others)
    away.send()
    room.run(30)
    away.send()
    room.network.heal()
    assert room.agree(room.all, within=15)
    room.run(1)
    assert of(away, Rejoined) == [Rejoined(unknown=1)]
    assert numbers(others[0], away) == [2]


@both_paths
@pytest.mark.parametrize("size", [2, 3, 4])
def test_under_continue_both_sides_go_on_and_the_larger_or_lowest_wins(chance, order, size):
    room = Room(
        chance, size, order=order, on_split="continue", settings=GroupSettings(session_timeout=5)
    )
    sides = [room.all[: size // 2], room.all[size // 2 :]]
    room.split(*sides)
    assert room.agree(sides[0], within=6)
    assert room.agree(sides[1], within=1)
    assert sides[0][0].view.fencing_token is None
    room.run(20)
    room.network.heal()
    assert room.agree(room.all, within=15)
    winner, loser = sorted(sides, key=lambda side: (-len(side), min(m.machine.id for m in side)))
    assert not of(winner[0], Rejoined)
    assert [of(member, Rejoined) for member in loser] == [[Rejoined(diverged=True)]] * len(loser)


@both_paths
def test_reform_goes_on_without_a_majority_that_is_gone(chance, order):
    room = Room(chance, 5, order=order)
    token = room.all[0].view.fencing_token
    for member in room.all[:3]:
        member.crash()
    assert not room.agree(room.living(), within=20)
    room.all[4].send()
    room.all[3].call(room.all[3].machine.reform)
    assert room.agree(room.living(), within=3)
    room.run(1)
    assert numbers(room.all[3], room.all[4]) == [1]
    assert room.all[3].view.fencing_token > token
    assert [type(each) for each in room.all[3].events[-4:-2]] == [Stalled, Rejoined]


@both_paths
def test_leaving_delivers_what_was_sent_and_hands_over(chance, order):
    room = Room(chance, 4, order=order)
    for leaver in room.all[:3]:
        leaver.send()
        leaver.call(leaver.machine.leave)
        assert room.run(1, until=lambda leaver=leaver: leaver.machine.is_closed)
        assert room.agree(room.living(), within=0.5)
        assert numbers(room.all[3], leaver) == [1]
    assert room.all[3].machine.is_leader


@both_paths
def test_everybody_can_leave_at_once(chance, order):
    room = Room(chance, 5, order=order)
    for member in room.all:
        member.send()
        member.call(member.machine.leave)
    assert room.run(2, until=lambda: all(member.machine.is_closed for member in room.all))
    assert [member.machine.outgoing.confirmed for member in room.all] == [1] * 5


@both_paths
def test_freezing_and_disbanding(chance, order):
    room = Room(chance, 3, order=order)
    a, b, c = room.all
    b.call(b.machine.request, "freeze")
    room.run(1)
    late = room.start(join=[c.address])
    c.call(c.machine.leave)
    assert room.agree([a, b], within=2)
    room.run(2)
    assert late.directory.groups()[a.machine.group].is_frozen
    assert (of(a, Frozen), "frozen" in str(late.machine.error)) == ([Frozen()], True)
    b.send()
    room.run(0.1)
    b.call(b.machine.request, "disband")
    room.run(2)
    assert [type(member.machine.error) for member in (a, b)] == [DisbandedError] * 2
    assert (numbers(a, b), a.directory.groups()) == ([1], {})


@pytest.mark.parametrize("silently", [False, True])
def test_a_live_nick_is_refused_but_a_restarted_replica_gets_its_own(chance, silently):
    room = Room(chance, 3)
    a, b, c = room.all
    twin = room.start(join=[a.address], nick=b.host.name)
    room.run(3)
    assert "a live member has the nick" in str(twin.machine.error)
    room.split([b], room.all if silently else [])
    b.crash(silently=silently)
    again = room.start(join=[c.address], nick=b.host.name)
    assert room.agree([a, c, again], within=6)


@both_paths
@pytest.mark.parametrize("who", [0, 1], ids=["leader", "follower"])
def test_a_member_that_blocks_the_senders_for_30_s_is_evicted_and_told(chance, order, who):
    room = Room(chance, 3, Limits(buffer_messages=20), order=order)
    slow, sender = room.all[who], room.all[2]
    slow.set_reading(reading=False)
    assert [sender.send() for _ in range(21)].count(True) == 20
    room.run(27)
    assert not sender.send()
    room.run(7)
    assert isinstance(slow.machine.error, EvictedError)
    assert sender.send()


@both_paths
def test_what_all_have_seen_is_forgotten(order):
    room = Room(0, 3, order=order)
    for _ in range(400):
        room.all[1].send(padding=KIB)
        room.run(0.01)
    room.run(2)
    for member in room.all:
        replica = member.machine.replica
        assert len(of(member, Message)) == 400
        assert replica.log.statistics().last_index - replica.log.compacted_index < 70
        assert order == "total" or replica.delivery.stream.log.history.weight == 0


@pytest.mark.parametrize("chance", range(12))
def test_replicas_that_share_a_list_form_exactly_one_group(chance):
    room = Room(chance, 0)
    hosts = [Host(room.world, f"r{number}") for number in range(4)]
    everybody = [Address(host.name, PORT) for host in hosts]
    for host in hosts[:3]:
        room.start(host, join=everybody)
    room.run(5)
    assert not any(member.view for member in room.members)
    room.start(hosts[3], join=everybody)
    room.run(room.world.log_uniform(0.01, 2))
    if (restarted := room.members[chance % 4]).view is None:
        restarted.crash()
        room.start(restarted.host, join=everybody)
    assert room.agree(room.living(), within=10)
    assert len({member.machine.group for member in room.living()}) == 1


def test_any_node_leads_to_a_group_and_a_dead_group_drops_out(chance):
    room = Room(chance, 2)
    lounge = room.start(name="lounge", create=True, join=[room.all[0].address])
    room.run(2)
    guest = room.start(name="lounge", join=[room.all[1].address])
    assert room.agree([lounge, guest], within=2)
    lounge.crash()
    guest.crash()
    room.run(8)
    assert [entry.name for entry in room.all[1].directory.groups().values()] == ["room"]


def test_groups_of_one_name_are_reported_and_never_mixed(chance):
    room = Room(chance, 1)
    twins = [room.start(name="twin") for _ in range(2)]
    other = room.start(
        name="other", create=True, join=[each.address for each in (*twins, *room.all)]
    )
    room.run(3)
    joiner = room.start(name="twin", join=[other.address])
    room.run(3)
    assert [len(twin.view.members) for twin in twins] == [1, 1]
    assert all("same name" in twin.notes[-1] for twin in twins)
    assert isinstance(joiner.machine.error, RefusedError)
    assert "2 groups are named twin" in str(joiner.machine.error)


@both_paths
def test_a_member_that_has_read_everything_is_not_slow_however_long_it_is_cut_off(order):
    room = Room(
        0, 3, Limits(buffer_messages=5), order=order, settings=GroupSettings(slow_timeout=5)
    )
    *others, reader = room.all
    reader.set_reading(reading=False)
    while others[0].send():
        room.run(0.2)
    room.split([reader], others)
    reader.set_reading(reading=True)
    room.run(15)
    room.network.heal()
    assert room.agree(room.all, within=15)
    assert reader.machine.error is None


def test_senders_that_come_and_go_cannot_fill_a_member_that_does_not_read():
    room = Room(0, 1, Limits(buffer_bytes=8 * KIB), settings=GroupSettings(slow_timeout=2))
    [reader], idler = room.all, room.grow_to(2)[1]
    idler.set_reading(reading=False)
    for _ in range(12):
        visitor = room.start(join=[reader.address])
        room.run(2, until=lambda visitor=visitor: visitor.view)
        visitor.send(padding=6 * KIB)
        visitor.call(visitor.machine.leave)
        room.run(1)
    assert isinstance(idler.machine.error, EvictedError)


def test_reform_by_an_evicted_member_keeps_the_token_the_view_ids_and_the_freeze(chance):
    room = Room(chance, 3)
    survivor = room.all[2]
    for last_round in (False, True):
        if last_round:
            survivor.call(survivor.machine.request, "freeze")
            room.run(1)
            survivor = room.living()[-1]
        others, before = [each for each in room.living() if each is not survivor], survivor.view
        room.split([survivor], others)
        room.run(6)
        room.network.heal()
        assert room.run(15, until=lambda member=survivor: member.machine.phase is not Phase.IN_VIEW)
        for member in others:
            member.crash()
        room.run(1)
        survivor.call(survivor.machine.reform)
        assert room.agree([survivor], within=3)
        assert survivor.view.fencing_token > before.fencing_token
        assert survivor.view.id > before.id
        if not last_round:
            room.grow_to(3)
    assert survivor.machine.replica.state.is_frozen


@pytest.mark.parametrize("on_split", ["stop", "continue"])
def test_disbanding_reaches_a_member_that_was_cut_off(chance, on_split):
    room = Room(chance, 3, on_split=on_split)
    *others, away = room.all
    room.split([away], others)
    others[0].call(others[0].machine.request, "disband")
    room.run(10)
    room.network.heal()
    assert room.run(15, until=lambda: isinstance(away.machine.error, DisbandedError))


def test_disbanding_reaches_a_member_that_lost_its_incarnation_and_went_on_alone(chance):
    room = Room(chance, 3, on_split="continue")
    *others, away = room.all
    replica = away.machine.replica
    away.pause(6)
    assert room.run(10, until=lambda: away.machine.replica is not replica)
    room.split([away], others)
    assert room.agree([away], within=15)
    others[0].call(others[0].machine.request, "disband")
    room.run(10)
    room.network.heal()
    assert room.run(15, until=lambda: isinstance(away.machine.error, DisbandedError))


@pytest.mark.parametrize("chance", range(10))
def test_the_last_place_goes_to_one_of_two_and_back_to_a_replica_that_restarts(chance):
    room = Room(chance, 2, settings=GroupSettings(max_members=3))
    rivals = [room.start(join=[room.all[0].address]) for _ in range(2)]
    room.run(3)
    [winner] = [rival for rival in rivals if rival.is_member]
    room.split([winner], room.all)
    winner.crash(silently=True)
    again = room.start(join=[room.all[0].address], nick=winner.host.name)
    assert room.agree([*room.all, again], within=6)


def test_a_paused_member_does_not_delay_the_others_messages(chance):
    room = Room(chance, 3, order="fifo")
    sender, reader, sleeper = room.all
    sleeper.pause(2.5)
    for number in range(1, 41):
        sender.send()
        assert room.run(0.03, until=lambda number=number: len(of(reader, Message)) == number)


def test_a_member_returns_to_a_group_whose_every_incarnation_has_changed(chance):
    room = Room(chance, 3)
    *others, away = room.all
    room.split([away], others)
    room.run(6)
    for leaver, stayer in zip(others, (others[1], None), strict=True):
        leaver.call(leaver.machine.leave)
        room.run(1)
        leaver.crash()
        room.start(leaver.host, join=[(stayer or room.members[-1]).address])
        room.run(3)
    room.network.heal()
    assert room.agree(room.living(), within=15)


def test_a_replica_that_restarts_unnoticed_makes_no_second_founder():
    for seed in range(100):
        room = Room(seed, 0)
        hosts = [room.new_host() for _ in range(3)]
        everybody = [Address(host.name, PORT) for host in hosts]
        old, steady = (room.start(host, join=everybody) for host in hosts[:2])
        room.run(0.5)
        old.pause(100)
        new = room.start(old.host, join=everybody)
        room.run(0.5)
        last = room.start(hosts[2], join=everybody)
        if new.node.name < steady.node.name < min(old.node.name, last.node.name):
            break
    assert seed < 99
    new.pause(1)
    room.run(0.9)
    assert steady.view is None, "it has voted for the one that restarted"
    assert room.agree([new, steady, last], within=10)


def test_unknown_messages_are_reported_though_the_view_that_skipped_them_was_missed(chance):
    room = Room(chance, 3, settings=GroupSettings(session_timeout=20))
    *others, away = room.all
    room.split([away], others)
    away.send()
    room.run(30)
    room.network.heal()
    assert room.run(15, until=lambda: len(others[0].view.members) == 3)
    room.split([away], others)
    room.run(12)
    assert not of(away, Rejoined)
    room.network.heal()
    assert room.agree(room.all, within=15)
    assert of(away, Rejoined) == [Rejoined(unknown=1)]


def test_a_joiner_that_is_added_and_evicted_in_one_input_can_reform():
    room = Room(0, 1)
    [founder] = room.all
    joiner = room.start(join=[founder.address])
    room.run(5, until=lambda: len(founder.view.members) == 2)
    for end in [*joiner.ends.values(), *founder.ends.values()]:
        room.streams.reset(end)
    room.split([joiner], [founder])
    room.run(4.5)
    room.network.heal()
    assert room.run(5, until=lambda: joiner.view)
    assert [type(event) for event in joiner.events] == [View, Stalled]
    founder.crash()
    room.run(40)
    joiner.call(joiner.machine.reform)
    assert room.agree([joiner], within=3)


def test_a_member_that_was_evicted_before_the_last_one_left_can_reform(chance):
    room = Room(chance, 2)
    last, evicted = room.all
    room.split([last], [evicted])
    assert room.agree([last], within=6)
    last.call(last.machine.leave)
    room.network.heal()
    room.run(20)
    assert (last.machine.is_closed, evicted.events[-1]) == (True, Stalled())
    evicted.call(evicted.machine.reform)
    assert room.agree([evicted], within=5)


def test_a_flush_gives_up_a_source_whose_incarnation_is_silent_while_its_link_lives(
    chance, monkeypatch
):
    room = Room(chance, 4, order="fifo")
    *others, sender = room.all
    incarnation, deaf, handle = sender.machine.replica.me.name, others[-1:], Replica.handle_message

    def handle_unless_deaf(replica, source, *rest):
        if source != incarnation or all(replica is not each.machine.replica for each in deaf):
            handle(replica, source, *rest)

    monkeypatch.setattr(Replica, "handle_message", handle_unless_deaf)
    sender.send()
    room.run(0.1)
    assert [numbers(each, sender) for each in others] == [[1], [1], []]
    deaf += others
    view = others[-1].view
    assert room.run(10, until=lambda: others[-1].view != view)
    assert numbers(others[-1], sender) == [1]
