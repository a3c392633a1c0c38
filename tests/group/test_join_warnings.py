"""A joiner that has to wait says why, once, and only if something is wrong."""

import math

import pytest
import trio

from tests.group.scripted import Room
from walkinghead import open_node
from walkinghead.group import open_group
from walkinghead.testing import Network


def waits_in(lines):
    return [each for each in lines if "still waiting" in each]


async def member(host, join):
    async with (
        open_node(f"{host}:1", secret="s") as node,
        open_group(node, "g", join=join, nick=host, connect_timeout=math.inf),
    ):
        await trio.sleep_forever()


async def test_a_stalled_group(network, caplog):
    network.start("a", member, "a", None)
    network.start("b", member, "b", "a:1")
    await trio.sleep(10)
    network.crash("a")
    await trio.sleep(10)
    network.start("c", member, "c", "b:1")
    await trio.sleep(60)
    [warning] = waits_in(caplog.messages)
    assert "have no leader in reach" in warning


def test_a_leader_with_no_donor_in_reach(chance):
    room = Room(chance, 1)
    [leader] = room.all
    donor = room.start(join=[leader.address], transfers_state=True)
    room.run(3)
    room.network.cut([host := room.new_host()], [donor.host])
    joiner = room.start(host, join=[leader.address], transfers_state=True, connect_timeout=30)
    room.run(35)
    [warning] = waits_in(joiner.notes)
    assert "its leader has not admitted" in warning
    assert "its leader has not admitted" in str(joiner.machine.error)


@pytest.mark.parametrize("fixed_seed", range(6))
def test_a_long_search_is_no_sign_of_trouble(fixed_seed, caplog):
    async def start_one_late():
        network.delay(0.05)
        for host in "abc":
            network.start(host, member, host, ["a:1", "b:1", "c:1"])
            await trio.sleep(8)

    (network := Network(fixed_seed)).run(start_one_late)
    assert any("still looking" in each for each in caplog.messages)
    assert waits_in(caplog.messages) == []
