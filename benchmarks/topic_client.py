"""One client of topic_speed.py, on walkinghead or on NATS.

Each says `ready`. A publisher or a pinger then waits for a line of input. Those that end say
`done`, a subscriber once it has checked every message. Two roles only crowd the broker.
"""

import asyncio
import statistics
import sys
import time
from contextlib import AsyncExitStack
from itertools import islice

from numbering import Tally, finish, payloads, run_on_uvloop, tell, wait_for_the_start

OURS_ON, CORE_ON = "ours+", "core+"
"""Before `nats://`, they choose our client or nats-core, and not nats-py."""
BATCH = 1000
SMALL_BATCH = 100  # With 700 messages alive at once, Python 3.11 starts its garbage collector.


async def time_trips(there_and_back, count):
    """So many for each line of input."""
    tell("ready")
    for _ in sys.stdin:
        trips = []
        for payload in payloads(count):
            began = time.perf_counter()
            if await there_and_back(payload) != payload:
                raise SystemExit("a request got another's reply")
            trips.append(time.perf_counter() - began)
        cuts = statistics.quantiles(trips, n=100)
        tell("done", at=time.monotonic(), median=cuts[49], slow=cuts[98])


def spread(count, topics):
    """Each topic in turn. They take the payloads in step, so that each has them all in order."""
    names = [f"bench.{number}" for number in range(topics)]
    return ((name, payload) for payload in payloads(count // topics) for name in names)


def run_walkinghead(role, url, count, topics):
    import trio

    from walkinghead.broker import connect

    async def publisher(client):
        wait_for_the_start()
        for payload in payloads(count):
            await client.publish("bench.data", payload)
        await client.flush()

    async def batch_publisher(client):
        wait_for_the_start()
        rest = payloads(count)
        while batch := list(islice(rest, BATCH)):
            await client.publish_many("bench.data", batch)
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
                for message in await messages.receive_many(SMALL_BATCH):
                    tally.add(message.payload)

    async def spread_publisher(client):
        wait_for_the_start()
        for topic, payload in spread(count, topics):
            await client.publish(topic, payload)
        await client.flush()

    async def spread_subscriber(client):
        async def follow(topic, task_status):
            async with client.subscribe(topic) as messages:
                tally = Tally()
                task_status.started()
                async for message in messages:
                    tally.add(message.payload)
                    if tally.count == count // topics:
                        break

        async with trio.open_nursery() as nursery:
            for topic, _ in spread(topics, topics):
                await nursery.start(follow, topic)
            tell("ready")

    async def subscriptions(client):
        async with AsyncExitStack() as stack:
            for number in range(count):
                await stack.enter_async_context(client.subscribe(f"other.{number}.*"))
            tell("ready")
            await trio.sleep_forever()

    async def connections(client):
        async def stay(task_status):
            async with connect(url) as other, other.subscribe("other"):
                task_status.started()
                await trio.sleep_forever()

        async with trio.open_nursery() as nursery:
            for _ in range(count):
                await nursery.start(stay)
            tell("ready")

    async def echo(client):
        async with client.subscribe("bench.ask") as requests:
            tell("ready")
            async for request in requests:
                await request.reply(request.payload)

    async def pinger(client):
        async def ask(payload):
            return (await client.request("bench.ask", payload)).payload

        await time_trips(ask, count)

    async def plain_echo(client):
        async with client.subscribe("bench.there") as messages:
            tell("ready")
            async for message in messages:
                await client.publish("bench.back", message.payload)

    async def plain_pinger(client):
        async def ask(payload):
            await client.publish("bench.there", payload)
            return (await answers.receive()).payload

        async with client.subscribe("bench.back") as answers:
            await time_trips(ask, count)

    roles = publisher, batch_publisher, subscriber, batch_subscriber, echo, pinger
    roles += plain_echo, plain_pinger
    roles += spread_publisher, spread_subscriber, subscriptions, connections

    async def main():
        async with connect(url) as client:
            await {each.__name__: each for each in roles}[role](client)
            finish()

    trio.run(main)


def run_nats(role, url, count, topics):
    import nats

    async def publisher(client):
        wait_for_the_start()
        for payload in payloads(count):
            await client.publish("bench.data", payload)
        await client.flush(60)

    async def spread_publisher(client):
        wait_for_the_start()
        for topic, payload in spread(count, topics):
            await client.publish(topic, payload)
        await client.flush(60)

    async def follow(client, pattern):
        tally, done, last = Tally(), asyncio.Event(), count // topics

        # A callback is nats-py's quickest way.
        async def handle(message):  # noqa: ASYNC124 - nats-py awaits it
            tally.add(message.data)
            if tally.count == last:
                done.set()

        await client.subscribe(pattern, cb=handle)
        return done

    async def subscriber(client, patterns=("bench.*",)):
        ends = [await follow(client, pattern) for pattern in patterns]
        await client.flush()
        tell("ready")
        for done in ends:
            await done.wait()

    async def spread_subscriber(client):
        await subscriber(client, [topic for topic, _ in spread(topics, topics)])

    async def echo(client):
        async def handle(request):
            await request.respond(request.data)

        await client.subscribe("bench.ask", cb=handle)
        await client.flush()
        tell("ready")
        await asyncio.Event().wait()

    async def pinger(client):
        async def ask(payload):
            return (await client.request("bench.ask", payload, 60)).data

        await time_trips(ask, count)

    async def plain_echo(client):
        async def handle(message):
            await client.publish("bench.back", message.data)

        await client.subscribe("bench.there", cb=handle)
        await client.flush()
        tell("ready")
        await asyncio.Event().wait()

    async def plain_pinger(client):
        answers = []

        async def handle(message):  # noqa: ASYNC124 - nats-py awaits it
            answers.pop().set_result(message.data)

        async def ask(payload):
            answers.append(answer := asyncio.get_running_loop().create_future())
            await client.publish("bench.there", payload)
            return await answer

        await client.subscribe("bench.back", cb=handle)
        await client.flush()
        await time_trips(ask, count)

    async def main():
        roles = publisher, subscriber, spread_publisher, spread_subscriber, echo, pinger
        roles += plain_echo, plain_pinger
        await {each.__name__: each for each in roles}[role](await nats.connect(url))
        finish()

    asyncio.run(main())


def run_nats_core(role, url, count, topics):
    from nats.client import connect

    async def publisher(client):
        wait_for_the_start()
        for payload in payloads(count):
            await client.publish("bench.data", payload)
        await client.flush(60)

    async def subscriber(client):
        # Past its default limits it would drop messages.
        unlimited = {"max_pending_messages": None, "max_pending_bytes": None}
        messages, tally = await client.subscribe("bench.*", **unlimited), Tally()
        await client.flush()
        tell("ready")
        async for message in messages:
            tally.add(message.data)
            if tally.count == count:
                break

    async def main():
        await (publisher if role == "publisher" else subscriber)(await connect(url))
        finish()

    run_on_uvloop(main())


if __name__ == "__main__":
    role, url, count, topics, *_ = *sys.argv[1:], 1
    run = run_nats if url.startswith("nats:") else run_walkinghead
    run = run_nats_core if url.startswith(CORE_ON) else run
    run(role, url.removeprefix(OURS_ON).removeprefix(CORE_ON), int(count), int(topics))
