"""Producers that wait for every receipt, and consumers that fail some first attempts."""

import trio

from walkinghead.broker import Delivery
from walkinghead.broker._machines.protocol.options import NO_OPTIONS
from walkinghead.broker._machines.protocol.outcomes import Outcome
from walkinghead.testing._checkers.queue import QueueChecker

from .brokers import LANES, SETTINGS, add_brokers, open_client
from .checking import SharedWorkChecker
from .worker import FOR_EVER, identify

QUEUE = "jobs"
PRODUCERS = CONSUMERS = 2


def add_processes(run):
    brokers = add_brokers(run)
    for _ in range(PRODUCERS):
        run.add("producer", produce, run.rate / PRODUCERS / len(LANES), brokers=brokers)
    for _ in range(CONSUMERS):
        run.add("consumer", consume, brokers=brokers)


async def produce(incarnation, brokers):
    for lane, address in brokers.items():
        client = await incarnation.enter(open_client("tcp", address))
        incarnation.start_soon(
            _produce, incarnation, lane, await incarnation.enter(client.open_producer(QUEUE))
        )


async def _produce(incarnation, lane, producer):
    to_store, unstored = trio.open_memory_channel(1000)
    to_process, unprocessed = trio.open_memory_channel(1000)

    async def send(payload):
        await to_store.send((payload["number"], await producer.send(payload)))

    async def note_stored():
        async for number, receipt in unstored:
            await receipt.wait_stored()
            incarnation.note(lane, "stored", number)
            await to_process.send((number, receipt))

    incarnation.start_soon(incarnation.send, lane, send, producer.flush)
    incarnation.start_soon(note_stored)
    async for number, receipt in unprocessed:
        await receipt.wait_processed()
        incarnation.note(lane, "processed", number)


async def consume(incarnation, brokers):
    for lane, address in brokers.items():
        client = await incarnation.enter(open_client("tcp", address))
        # With these it returns prefetched messages only when its connection is lost.
        opening = client.open_consumer(QUEUE, ack_deadline=FOR_EVER, prefetch=500)
        consumer = await incarnation.enter(opening)
        _note_returns(incarnation, lane, consumer)
        incarnation.note(lane, "reading")
        incarnation.start_soon(_consume, incarnation, lane, consumer)


def _note_returns(incarnation, lane, consumer):
    """The public API does not show which prefetched messages go back to the queue."""
    machine = consumer._machine
    handle_lost = machine.handle_lost

    def note_and_handle_lost(now):
        for each in machine.buffer:
            incarnation.note(lane, "returned", *identify(Delivery(consumer, each).payload))
        handle_lost(now)

    machine.handle_lost = note_and_handle_lost


async def _consume(incarnation, lane, consumer):
    async for delivery in consumer:
        sender, number = identify(delivery.payload)
        is_first = delivery.attempt == 1
        incarnation.note(lane, "got" if is_first else "got_again", sender, number, delivery.attempt)
        if is_first and number % 50 == 0:
            await delivery.nack()
        else:
            incarnation.note(lane, "acked", sender, number)
            await delivery.ack()


class QueueHistoryChecker(SharedWorkChecker):
    def __init__(self):
        super().__init__()
        self._checker = QueueChecker(SETTINGS, lambda: 0, may_forget=False)

    def on_sent(self, who, number):
        self._checker.sent((who, number), QUEUE, f"{who}-{number}", NO_OPTIONS)

    def on_stored(self, who, number):
        self._checker.saw_outcome((who, number), Outcome.PENDING)

    def on_processed(self, who, number):
        self._checker.saw_outcome((who, number), Outcome.PROCESSED)

    def on_got(self, who, sender, number, attempt):
        self._checker.taken((sender, number), QUEUE, attempt, who)

    on_got_again = on_got

    def on_returned(self, who, sender, number):
        """It had its turn with this consumer, so another may get it after later messages."""
        self._checker.histories[sender, number].was_released = True

    def on_acked(self, who, sender, number):
        self._checker.acked((sender, number), QUEUE)

    def expect_complete(self):
        self._checker.expect_drained(set(self.sent))


def checkers():
    return {lane: QueueHistoryChecker() for lane in LANES}
