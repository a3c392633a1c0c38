"""A console that sends each line to a consumer, which it addresses by its queue's name.

    ada hello       sends "hello" to ada, and carries on
    ada! hello      sends it, and waits until ada has processed it

Give it a broker's URL, and run `walkinghead queue receive ada` elsewhere. With no URL it starts a
broker of its own, and two consumers, ada and bo.
"""

import os
import sys
from contextlib import AsyncExitStack

import trio

from walkinghead import WalkingheadError, open_node
from walkinghead.broker import Client, Producer, Receipt, connect, open_broker


async def report(receipt: Receipt, name: str, text: str) -> None:
    try:
        await receipt.wait_processed()
        print(f"{name} has processed {text!r}")
    except WalkingheadError as error:
        print(error)


async def run_console(client: Client) -> None:
    producers: dict[str, Producer[str]] = {}
    async with AsyncExitStack() as stack, trio.open_nursery() as reports:
        while line := await trio.to_thread.run_sync(sys.stdin.readline, abandon_on_cancel=True):
            addressee, _, text = line.rstrip("\r\n").partition(" ")
            name = addressee.removesuffix("!")
            try:
                if name not in producers:
                    producers[name] = await stack.enter_async_context(client.open_producer(name))
                receipt = await producers[name].send(text)
            except (ValueError, WalkingheadError) as error:
                print(f"not sent: {error}")
                continue
            if addressee.endswith("!"):
                await report(receipt, name, text)
            else:
                print(f"sent {text!r} to {name}")
                reports.start_soon(report, receipt, name, text)
        reports.cancel_scope.cancel()  # What is stored waits for its consumer, with or without us.


async def consume(client: Client, name: str) -> None:
    async with client.open_consumer(name) as consumer:
        async for delivery in consumer:
            async with delivery:
                print(f"[{name}] {delivery.payload}")


async def main() -> None:
    if sys.argv[1:]:
        async with connect(sys.argv[1], secret=os.environ.get("WALKINGHEAD_SECRET")) as client:
            await run_console(client)
        return
    async with (
        open_node() as node,
        open_broker(node, data=None) as broker,
        connect(broker.url) as client,
        trio.open_nursery() as consumers,
    ):
        for name in ("ada", "bo"):
            consumers.start_soon(consume, client, name)
        await run_console(client)
        consumers.cancel_scope.cancel()


if __name__ == "__main__":
    trio.run(main)
