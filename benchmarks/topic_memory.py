"""A broker's peak memory while subscribers are stuck or slow, and publishers flood it."""

import logging
import signal
import sys
import time
from contextlib import AsyncExitStack

import trio
from numbering import tell
from processes import run_broker, run_python

from walkinghead.broker import connect

SECONDS = 10
CASES = {
    "1 frozen subscriber, 100 bytes": ("frozen", 1, 1, 100),
    "500 frozen on one topic, 1 MiB": ("frozen", 500, 1, 2**20),
    "200 frozen on their own topics, 10 kB": ("frozen", 200, 200, 10_000),
    "100 frozen on their own topics, 1 MiB": ("frozen", 100, 100, 2**20),
    "1 slow subscriber, 100 publishers, 1 MiB": ("slow", 1, 100, 2**20),
}


async def subscribe(url, count, topics):
    async with AsyncExitStack() as stack:
        for number in range(count):
            client = await stack.enter_async_context(connect(url))
            pattern = f"t.{number}" if count == topics else "t.*"
            messages = await stack.enter_async_context(client.subscribe(pattern))
        tell("ready")
        async for _ in messages:
            await trio.sleep(0.1)


async def flood(url, publishers, size):
    async def publish(topic):
        async with connect(url) as client:
            while True:
                await client.publish(topic, bytes(size))

    with trio.move_on_after(SECONDS):
        async with trio.open_nursery() as nursery:
            for number in range(publishers):
                nursery.start_soon(publish, f"t.{number}")


def measure(manner, subscribers, topics, size):
    with (
        run_broker("--memory") as broker,
        run_python(__file__, broker.address, subscribers, topics) as readers,
    ):
        if manner == "frozen":
            readers.process.send_signal(signal.SIGSTOP)
        trio.run(flood, broker.address, topics, size)
        time.sleep(0.5)
        return broker.peak_mib()


if __name__ == "__main__":
    logging.disable()  # Each publisher would say what it abandons.
    if sys.argv[1:]:
        trio.run(subscribe, sys.argv[1], *map(int, sys.argv[2:]))
    for name, case in CASES.items():
        print(f"{name:44}{measure(*case):5.0f} MiB")
