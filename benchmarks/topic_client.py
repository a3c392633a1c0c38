"""One client of topic_speed.py, on walkinghead or on NATS.

Each says `ready`. A publisher or a pinger then waits for a line of input. Each but the echo says
`done`, a subscriber once it has checked every message.
"""

import asyncio
import statistics
import sys
import time

from numbering import Tally, finish, numbered, tell

BATCH = 1000


def wait_for_the_start():
    tell("ready")
    sys.stdin.readline()


async def time_trips(there_and_back, count):
    wait_for_the_start()
    trips = []
    for number in range(count):
        began = time.perf_counter()
        await there_and_back(numbered(number))
        trips.append(time.perf_counter() - began)
    finish(median=statistics.median(trips))


def run_walkinghead(role, url, count):
    import trio

    from walkinghead.broker import connect

    async def publisher(client):
        wait_for_the_start()
        for number in range(count):
            await client.publish("bench.data", numbered(number))
        await client.flush()

    async def batch_publisher(client):
        wait_for_the_start()
        for first in range(0, count, BATCH):
            numbers = range(first, min(first + BATCH, count))
            await client.publish_many("bench.data", map(numbered, numbers))
        await client.flush()

    async def subscriber(client):
        async with client.subscribe("bench.*") as messages:
            tally = Tally()
            tell("ready")
            async for message in messages:
                tally.add(message.payload)
                if tally.count == count:
                    break

    async def batch_subscriber(client):
        async with client.subscribe("bench.*") as messages:
            tally = Tally()
            tell("ready")
            while tally.count < count:
                for message in await messages.receive_many(BATCH):
                    tally.add(message.payload)

    async def crowd(client):
        async with client.subscribe(*(f"other.{n}.*" for n in range(count))):
            tell("ready")
            await trio.sleep_forever()

    async def echo(client):
        async with client.subscribe("bench.ask") as requests:
            tell("ready")
            async for request in requests:
                await request.reply(request.payload)

    async def pinger(client):
        await time_trips(lambda payload: client.request("bench.ask", payload), count)

    roles = publisher, batch_publisher, subscriber, batch_subscriber, crowd, echo, pinger

    async def main():
        async with connect(url) as client:
            await {each.__name__: each for each in roles}[role](client)
            finish()

    trio.run(main)


def run_nats(role, url, count):
    import nats

    async def publisher(client):
        wait_for_the_start()
        for number in range(count):
            await client.publish("bench.data", numbered(number))
        await client.flush(60)

    async def subscriber(client):
        tally, done = Tally(), asyncio.Event()

        # A callback is nats-py's quickest way.
        async def handle(message):  # noqa: ASYNC124 - nats-py awaits it
            tally.add(message.data)
            if tally.count == count:
                done.set()

        await client.subscribe("bench.*", cb=handle)
        await client.flush()
        tell("ready")
        await done.wait()

    async def echo(client):
        async def handle(request):
            await request.respond(request.data)

        await client.subscribe("bench.ask", cb=handle)
        await client.flush()
        tell("ready")
        await asyncio.Event().wait()

    async def pinger(client):
        await time_trips(lambda payload: client.request("bench.ask", payload, 60), count)

    async def main():
        roles = {each.__name__: each for each in (publisher, subscriber, echo, pinger)}
        await roles[role](await nats.connect(url))
        finish()

    asyncio.run(main())


if __name__ == "__main__":
    role, url, count = sys.argv[1:]
    (run_nats if url.startswith("nats:") else run_walkinghead)(role, url, int(count))
