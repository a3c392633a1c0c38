"""Many groups on one node, and large states. These count work, and never time it."""

import sys
from contextlib import AsyncExitStack

import pytest
import trio

from tests.support import until
from walkinghead import open_node
from walkinghead.group import _state_hooks, open_group
from walkinghead.testing import Network


def calls_for_each_group(count):
    """How many Python functions three replicas call to form so many groups at once."""
    calls, groups, network = 0, [], Network(1)
    join = [f"{host}:7000" for host in "abc"]

    def note_call(frame, event, _):
        nonlocal calls
        calls += event == "call"

    async def member(node, name):
        async with open_group(node, name, join=join, receive=False) as group:
            groups.append(group)
            await trio.sleep_forever()

    async def replica(address):
        async with open_node(address, secret="s") as node, trio.open_nursery() as nursery:
            for number in range(count):
                nursery.start_soon(member, node, f"g{number}")

    async def main():
        for address in join:
            network.start(address[0], replica, address)
        sys.setprofile(note_call)
        try:
            await trio.sleep(2)
        finally:
            sys.setprofile(None)
        assert [len(group.view.members) for group in groups] == [3] * 3 * count

    network.run(main)
    return calls / count


def test_a_group_costs_no_more_among_two_hundred_than_among_twenty():
    assert calls_for_each_group(200) < 1.2 * calls_for_each_group(20)


STATE = {f"key{n}": [n, "v" * 80] for n in range(30_000)}


@pytest.fixture
async def pair(monkeypatch):
    """A donor and a joiner whose every step of work uses up its slice of time."""
    monkeypatch.setattr(_state_hooks, "TIME_SLICE", 1e-4)
    monkeypatch.setattr(_state_hooks, "FIRST_PACKING_SLICE", 1e-4)
    calls = []
    hooks = {"snapshot": lambda: calls.append("snapshot") or STATE, "restore": calls.append}
    async with AsyncExitStack() as stack:
        one, two = [await stack.enter_async_context(open_node()) for _ in range(2)]
        donor = await stack.enter_async_context(open_group(one, "g", **hooks))
        joiner = await stack.enter_async_context(open_group(two, "g", join=one.address, **hooks))
        await donor.receive()
        yield donor, joiner, calls


async def receive_with_interruptions(member):
    """Returns the event, and how often another task could cancel the call on the way."""

    async def interrupt(scope):
        await trio.lowlevel.checkpoint()
        scope.cancel()

    event, interruptions = None, -1
    while event is None:
        interruptions += 1
        async with trio.open_nursery() as nursery:
            nursery.start_soon(interrupt, nursery.cancel_scope)
            event = await member.receive()
    return event, interruptions


async def test_other_tasks_run_while_a_large_state_is_converted_and_may_cancel_the_reader(pair):
    donor, joiner, calls = pair
    view, interruptions = await receive_with_interruptions(donor)
    assert (view, calls) == (donor.view, ["snapshot"])
    assert interruptions > 1
    await until(joiner._inbox.is_ready)
    view, interruptions = await receive_with_interruptions(joiner)
    assert (view, calls) == (donor.view, ["snapshot", STATE])
    assert interruptions > 1


async def test_a_reader_that_only_polls_gets_a_large_state(pair):
    donor, joiner, calls = pair

    def poll(member):
        try:
            return member.receive_nowait()
        except trio.WouldBlock:
            return None

    await until(lambda: poll(donor))
    await until(lambda: poll(joiner))
    assert calls == ["snapshot", STATE]
