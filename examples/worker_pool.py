"""Three workers share a queue of typed jobs. One job fails once, and another always."""

import tempfile

import attrs
import trio

from walkinghead import open_node
from walkinghead.broker import BrokerSettings, DeadLetterError, connect, open_broker


@attrs.frozen
class Resize:
    image: str
    width: int


async def resize(job: Resize, attempt: int) -> None:
    await trio.sleep(0.02)
    if job.width <= 0 or (job.image == "flaky.png" and attempt == 1):
        raise OSError(f"cannot resize {job.image}")


async def worker(url: str, name: str) -> None:
    async with connect(url) as client, client.open_consumer("resize", payload_type=Resize) as jobs:
        async for delivery in jobs:
            try:
                async with delivery:  # Acknowledges the job, or after an exception nacks it.
                    await resize(delivery.payload, delivery.attempt)
            except OSError as error:
                print(f"{name}, attempt {delivery.attempt}: {error}")


async def main(folder: str) -> None:
    settings = BrokerSettings(max_attempts=3, retry_delay=0.05)
    jobs = [Resize(f"{n}.png", 800) for n in range(6)]
    jobs += [Resize("flaky.png", 800), Resize("broken.png", 0)]
    async with (
        open_node() as node,
        open_broker(node, data=folder, settings=settings) as broker,
        connect(broker.url) as client,
        client.open_producer("resize", payload_type=Resize) as producer,
        trio.open_nursery() as nursery,
    ):
        for name in ("ada", "grace", "edsger"):
            nursery.start_soon(worker, broker.url, name)
        for job, receipt in zip(jobs, await producer.send_many(jobs), strict=True):
            try:
                await receipt.wait_processed()
                print(f"{job.image}: done")
            except DeadLetterError:
                print(f"{job.image}: given up")
        async with client.open_consumer("resize.dead", payload_type=Resize) as dead_letters:
            delivery = await dead_letters.receive()
            print("dead letter:", delivery.payload)
            await delivery.ack()
        nursery.cancel_scope.cancel()


with tempfile.TemporaryDirectory() as folder:
    trio.run(main, folder)
