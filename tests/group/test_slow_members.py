"""A member is evicted for good if its application holds up the others, and only then."""

import pytest
import trio

from tests.group.scripted import Room
from walkinghead import Limits, open_node
from walkinghead.group import open_group

SMALL = Limits(buffer_messages=8)


def test_a_member_that_need_not_read_is_not_slow_after_a_stall_with_a_full_buffer(chance):
    room = Room(chance, 2, SMALL)
    join = [room.all[0].address]
    watcher = room.start(join=join, receive=False)
    room.run(2)
    for _ in range(6):
        visitor = room.start(join=join)
        room.run(1)
        visitor.call(visitor.machine.leave)
        room.run(1)
    others = [*room.all[:2], room.start(join=join)]
    assert room.run(5, until=lambda: watcher.machine.announcer.is_holding)
    room.split([watcher], others)
    room.run(8)
    room.network.heal()
    room.run(60)
    assert (watcher.machine.error, len(watcher.view.members)) == (None, 4)


@pytest.mark.parametrize("place", [0, 2], ids=["leader", "follower"])
def test_a_long_pause_does_not_count_as_slowness(chance, place):
    room = Room(chance, 3, SMALL)
    paused, sender = room.all[place], room.all[1]
    paused.set_reading(reading=False)
    while sender.send():
        pass
    room.run(2)
    paused.pause(40)
    paused.is_reading = True
    room.run(60)
    assert (paused.machine.error, len(sender.view.members)) == (None, 3)


async def test_a_restore_that_keeps_failing_does_not_count_as_reading(network):
    def restore(state):
        raise ValueError

    async def read(group):
        while True:
            try:
                await group.receive()
            except ValueError:
                await trio.sleep(1)

    hooks = {"snapshot": lambda: 42, "restore": restore}
    async with (
        open_node(limits=SMALL) as one,
        open_node(limits=SMALL) as two,
        open_group(one, "g", **hooks) as donor,
        open_group(two, "g", join=one.address, **hooks) as joiner,
        trio.open_nursery() as nursery,
    ):
        nursery.start_soon(read, donor)
        nursery.start_soon(read, joiner)
        with trio.fail_after(60):
            await donor.send_many(range(100))
        assert len(donor.view.members) == 1
        nursery.cancel_scope.cancel()
