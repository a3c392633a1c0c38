"""A news feed among five peers, with no broker. The root of its tree goes in mid-stream."""

import attrs
import trio

from walkinghead import open_node
from walkinghead.chord import open_ring
from walkinghead.scribe import open_scribe


@attrs.frozen
class Story:
    headline: str


async def run_peer(join, task_status):
    with trio.CancelScope() as life:
        async with (
            open_node("127.0.0.1:0") as node,
            open_ring(node, join=join) as ring,
            open_scribe(ring) as scribe,
        ):
            task_status.started((ring, scribe, life))
            await trio.sleep_forever()


async def read_news(name, scribe, task_status):
    async with scribe.subscribe("news", payload_type=Story) as stories:
        task_status.started()
        headlines = [(await stories.receive()).payload.headline for _ in range(4)]
    print(f"{name} read: {', '.join(headlines)}")


async def main():
    async with trio.open_nursery() as nursery:
        peers = [await nursery.start(run_peer, None)]
        seed = peers[0][0]
        peers += [await nursery.start(run_peer, seed.address) for _ in range(4)]
        root = await seed.lookup("news")
        [roots_life] = [life for ring, _, life in peers if ring.id == root.id]
        editor, *readers = [scribe for ring, scribe, _ in peers if ring.id != root.id]
        async with trio.open_nursery() as reading:
            for name, scribe in zip(("ada", "bo", "cy"), readers, strict=True):
                await reading.start(read_news, name, scribe)
            await editor.publish("news", Story("Sun rises"))
            await editor.publish("news", Story("Cat found"))
            roots_life.cancel()
            await editor.publish("news", Story("Root gone"))
            await editor.publish("news", Story("Nobody notices"))
        nursery.cancel_scope.cancel()


if __name__ == "__main__":
    trio.run(main)
