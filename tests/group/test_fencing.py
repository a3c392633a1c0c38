"""A store that refuses lower tokens must accept each rightful leader."""

import time

import trio

from tests.group.scripted import Room
from walkinghead import open_node
from walkinghead.group import open_group

HOSTS = ["a", "b", "c"]


async def test_the_token_rises_when_all_restart_and_found_the_group_anew(network):
    groups = {}

    async def replica(host):
        async with (
            open_node(f"{host}:1", secret="s") as node,
            open_group(node, "g", join=[f"{h}:1" for h in HOSTS], receive=False) as groups[host],
        ):
            await trio.sleep_forever()

    async def find_leader():
        await trio.sleep(10)
        [(host, group)] = [(host, group) for host, group in groups.items() if group.is_leader]
        tokens.append(group.view.fencing_token)
        return host

    tokens = []
    for host in HOSTS:
        network.start(host, replica, host)
    network.crash(leader := await find_leader())
    del groups[leader]
    await find_leader()
    for host in HOSTS:
        network.restart(host)
    await find_leader()
    assert tokens[0] < tokens[1] < tokens[2]


async def test_a_founder_starts_from_the_wall_clock_and_not_from_trios():
    async with open_node() as node, open_group(node, "g") as group:
        assert abs(group.view.fencing_token / 1e6 - time.time()) < 3600


def test_the_token_rises_though_the_next_leaders_clock_is_far_behind(chance):
    room = Room(chance, 1, clock_offset=10**9)
    [founder] = room.all
    others = [room.start(join=[founder.address], clock_offset=0) for _ in range(2)]
    room.run(5)
    token = founder.view.fencing_token
    founder.crash()
    assert room.agree(others, within=5)
    assert others[0].view.fencing_token > token > 10**15
