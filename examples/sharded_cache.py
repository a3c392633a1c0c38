"""A cache that is spread over a ring. Each node holds the keys that it owns.

When a node joins, its neighbour is told that its range has shrunk, and hands over the entries.
"""

import attrs
import trio

from walkinghead import open_node
from walkinghead.chord import open_ring

FRUIT = ["apple", "banana", "cherry", "damson", "elderberry", "fig", "grape", "huckleberry"]


@attrs.frozen
class Put:
    """With no value, it only reads."""

    value: int | None = None
    replaces: bool = True


class Shard:
    def __init__(self, ring):
        self.ring = ring
        self.entries = {}

    async def put(self, key, value):
        await self.ring.request(key, Put(value))

    async def get(self, key):
        return (await self.ring.request(key, Put())).payload

    async def answer(self):
        async for request in self.ring:
            put = request.payload
            if put.value is not None and (put.replaces or request.key not in self.entries):
                self.entries[request.key] = put.value
            await request.reply(self.entries.get(request.key))

    async def hand_over(self):
        async for owned in self.ring.ranges():
            for key in [key for key in self.entries if key not in owned]:
                # The new owner may have been given a newer value meanwhile.
                await self.ring.request(key, Put(self.entries.pop(key), replaces=False))


async def run_shard(join, task_status):
    async with (
        open_node("127.0.0.1:0") as node,
        open_ring(node, join=join, payload_type=Put) as ring,
    ):
        task_status.started(shard := Shard(ring))
        async with trio.open_nursery() as nursery:
            nursery.start_soon(shard.answer)
            nursery.start_soon(shard.hand_over)


async def main():
    async with trio.open_nursery() as nursery:
        shards = [first := await nursery.start(run_shard, None)]
        for key in FRUIT:
            await first.put(key, len(key))
        for _ in range(3):
            shards.append(await nursery.start(run_shard, first.ring.address))
        for key in FRUIT:
            # An entry that is on its way to its new owner is a miss, as in any cache.
            while (value := await shards[-1].get(key)) is None:  # noqa: ASYNC110
                await trio.sleep(0.05)
            owner = await shards[-1].ring.lookup(key)
            print(f"{key} = {value}, at {owner.address}")
        nursery.cancel_scope.cancel()


if __name__ == "__main__":
    trio.run(main)
