"""`link_timeout` means the same to a node and to a mesh server."""

import math
from contextlib import asynccontextmanager

import pytest
import trio

from walkinghead import open_node
from walkinghead.group import open_group
from walkinghead.mesh import open_mesh_server
from walkinghead.testing import Network


@asynccontextmanager
async def open_member(address, join, **arguments):
    async with (
        open_node(address, secret="s", **arguments) as node,
        open_group(node, "g", join=join, receive=False),
    ):
        yield lambda: len(node.statistics().peers)


@asynccontextmanager
async def open_server(address, join, **arguments):
    async with open_mesh_server(address, data=None, secret="s", join=join, **arguments) as server:
        yield lambda: server.statistics().links


either = pytest.mark.parametrize("open_peer", [open_member, open_server])


def run_pair(open_peer, seconds, scenario):
    network = Network()

    async def stay():
        async with open_peer("b:1", "a:1", link_timeout=seconds):
            await trio.sleep_forever()

    async def main():
        with trio.CancelScope() as scope, network.on("a"):
            async with open_peer("a:1", None, link_timeout=seconds) as links:
                network.start("b", stay)
                await trio.sleep(5)
                await scenario(network, links)
                scope.cancel()

    network.run(main)


@either
@pytest.mark.parametrize("seconds", [0.5, 12])
def test_a_silent_peer_is_dropped_after_so_long(open_peer, seconds):
    async def scenario(network, links):
        network.crash("b", silently=True)
        await trio.sleep(0.7 * seconds)
        assert links() == 1
        await trio.sleep(0.4 * seconds)
        assert links() == 0

    run_pair(open_peer, seconds, scenario)


@either
@pytest.mark.parametrize("seconds", [0.5, 12, math.inf])
def test_a_live_peer_is_kept(open_peer, seconds):
    async def scenario(_, links):
        for _ in range(2000):
            await trio.sleep(0.01)
            assert links() == 1

    run_pair(open_peer, seconds, scenario)


@either
@pytest.mark.parametrize("wrong", [0, -1, math.nan, "3", None])
async def test_a_wrong_one_is_refused_by_name(open_peer, wrong):
    with pytest.raises((TypeError, ValueError), match=r"^link_timeout must be"):
        async with open_peer("127.0.0.1:0", None, link_timeout=wrong):
            pass
