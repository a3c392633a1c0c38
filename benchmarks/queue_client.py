"""The producer or the consumer of queue_speed.py, on walkinghead, JetStream or Redis Streams.

Each says `ready` and waits for a line of input. A producer says `done` once all is confirmed, and a
consumer once the server has its last acknowledgement.
"""

import asyncio
import sys
from functools import partial

from numbering import Tally, finish, numbered, payloads, run_on_uvloop, wait_for_the_start

BATCH = 1000


def run_walkinghead(role, address, count):
    import trio

    from walkinghead.broker import connect

    async def produce():
        async with connect(address) as client, client.open_producer("jobs") as producer:
            wait_for_the_start()
            for payload in payloads(count):
                await producer.send(payload)
            await producer.flush()
            finish()

    async def consume():
        async with connect(address) as client, client.open_consumer("jobs") as consumer:
            wait_for_the_start()
            tally = Tally()
            async for delivery in consumer:
                async with delivery:
                    tally.add(delivery.payload)
                if tally.count == count:
                    break
            await consumer.flush()
            finish()

    trio.run(produce if role == "producer" else consume)


def run_jetstream(role, address, count, run=asyncio.run):
    import nats

    async def produce():
        stream = (await nats.connect(address)).jetstream()
        wait_for_the_start()
        for payload in payloads(count):
            await stream.publish_async("jobs", payload)
        await stream.publish_async_completed()
        finish()

    async def consume():
        client, tally = await nats.connect(address), Tally()
        stream = client.jetstream()
        await stream.add_stream(name="jobs", retention="workqueue", storage="file")
        limit = nats.js.api.ConsumerConfig(max_ack_pending=10 * BATCH)
        subscription = await stream.pull_subscribe("jobs", "workers", config=limit)
        wait_for_the_start()
        while tally.count < count:
            for message in await subscription.fetch(min(BATCH, count - tally.count), timeout=60):
                tally.add(message.data)
                await (message.ack_sync(60) if tally.count == count else message.ack())
        finish()

    run(produce() if role == "producer" else consume())


def run_redis(role, address, count):
    import redis

    client, tally = redis.Redis.from_url(f"redis://{address}"), Tally()
    if role == "consumer":
        client.xgroup_create("jobs", "workers", mkstream=True)
    wait_for_the_start()
    for first in range(0, count, BATCH) if role == "producer" else ():
        pipeline = client.pipeline(transaction=False)
        for number in range(first, min(first + BATCH, count)):
            pipeline.xadd("jobs", {"p": numbered(number)})
        pipeline.execute()
    while role == "consumer" and tally.count < count:
        [(_, entries)] = client.xreadgroup("workers", "one", {"jobs": ">"}, BATCH, block=0)
        for _, fields in entries:
            tally.add(fields[b"p"])
        client.xack("jobs", "workers", *(entry for entry, _ in entries))
    finish()


if __name__ == "__main__":
    side, role, address, count = sys.argv[1:]
    runs = {"walkinghead": run_walkinghead, "jetstream": run_jetstream, "redis": run_redis}
    runs["jetstream+uvloop"] = partial(run_jetstream, run=run_on_uvloop)
    if side == "ours+jetstream":
        side, address = "walkinghead", f"nats://{address}"
    runs[side](role, address, int(count))
