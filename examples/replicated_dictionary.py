"""A dictionary that every replica holds. A replica that joins late gets it by state transfer."""

from contextlib import asynccontextmanager

import attrs
import trio

from walkinghead import open_node
from walkinghead.group import Message, open_group


@attrs.frozen
class Assignment:
    key: str
    value: int


class Replica:
    def __init__(self):
        self.items = {}
        self._changed = trio.Event()

    async def assign(self, key, value):
        # Only the stream changes `items`, so all replicas make the same changes in the same order.
        await self._group.send(Assignment(key, value))

    async def wait_for(self, key):
        while key not in self.items:
            await self._changed.wait()

    def _replace(self, items):
        self.items = items
        self._changed.set()
        self._changed = trio.Event()

    async def _follow(self):
        async for event in self._group:
            if isinstance(event, Message):
                self._replace(self.items | {event.payload.key: event.payload.value})

    @asynccontextmanager
    async def open(self, join=None):
        async with (
            open_node("127.0.0.1:0") as node,
            open_group(
                node,
                "dictionary",
                join=join,
                payload_type=Assignment,
                snapshot=lambda: self.items,
                restore=self._replace,
            ) as self._group,
            trio.open_nursery() as nursery,
        ):
            self.address = node.address
            nursery.start_soon(self._follow)
            yield self
            nursery.cancel_scope.cancel()


async def main():
    async with Replica().open() as first:
        await first.assign("apples", 3)
        await first.wait_for("apples")
        async with Replica().open(join=first.address) as second:
            await second.assign("pears", 5)
            for replica in (first, second):
                await replica.wait_for("pears")
                print(replica.items)


if __name__ == "__main__":
    trio.run(main)
