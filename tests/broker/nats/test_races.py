"""Messages that cross between our client and a NATS server, fake or real."""

from contextlib import asynccontextmanager, suppress

import pytest
import trio

from tests.broker.nats.fake_server import ClientHarness, encode
from tests.broker.nats.servers import run_server
from tests.support import WAIT_TIMEOUT
from walkinghead import Limits, OutcomeUnknownError, RefusedError
from walkinghead._core.packing import pack_value
from walkinghead.broker import NatsSettings, connect
from walkinghead.broker._machines.protocol.queues import OpenProducer
from walkinghead.broker._nats.wire import Msg

STREAM = "walkinghead_q"


def offer(harness, *places):
    """The server delivers these, each a sequence and its count of deliveries."""
    harness.server.ready[STREAM] = list(places)
    harness.server.receive(b"")
    harness.run()


def with_jobs(count, limits=Limits(), prefetch=4, **settings):
    harness = ClientHarness(limits, **settings)
    consumer = harness.consume("q", prefetch=prefetch)
    harness.run()
    for _ in range(count):
        harness.server.store(STREAM, b"", b"job")
    harness.server.ready.clear()
    return harness, consumer


def test_an_outcome_that_comes_while_the_producer_reopens_is_reported():
    harness = ClientHarness(capacity=2)
    producer, server, handle_deadline = (
        harness.produce("q"),
        harness.server,
        harness.transport.handle_deadline,
    )
    harness.run()
    outcomes = producer.send(pack_value("first"))
    harness.run()
    server.store(STREAM, b"", b"takes the last room")
    producer.send(pack_value("second"))

    def process_the_first_meanwhile(now):
        handle_deadline(now)
        if OpenProducer in map(type, harness.client.sends) and server.messages[STREAM].pop(1, None):
            subject = f"_walkinghead.note.fates.{producer._session}".encode()
            server._handle_pub(Msg(subject, b"", b"", b"", encode({"processed": [[1, 1]]})))

    harness.transport.handle_deadline = process_the_first_meanwhile
    harness.run(5)
    assert producer.stored == 2
    assert outcomes[0]


def test_a_large_message_is_not_sent_again_while_it_is_still_on_its_way():
    harness, upload = ClientHarness(), bytearray()
    producer, receive = harness.produce("q"), harness.server.receive
    harness.run()
    harness.server.receive = upload.extend
    producer.send(pack_value(bytes(500_000)))
    harness.run(8)
    harness.server.receive = receive
    receive(bytes(upload))
    harness.run(3)
    assert (producer.stored, len(harness.server.messages[STREAM])) == (1, 1)


def test_a_last_attempt_that_waits_behind_long_work_goes_back():
    harness, consumer = with_jobs(2, max_attempts=3)
    offer(harness, (1, 2))
    consumer.extend(consumer.take(harness.now), 3600, harness.now)
    offer(harness, (2, 3))
    harness.server.pulls.clear()
    harness.server._serve = lambda name: None
    harness.run(consumer.ack_deadline)
    assert harness.server.ready[STREAM] == [(2, 4)]


def test_a_delivery_that_crosses_its_acknowledgement_makes_no_dead_letter():
    harness, consumer = with_jobs(1, max_attempts=2)
    offer(harness, (1, 2))
    received = consumer.take(harness.now)
    harness.run()
    harness.cut()
    consumer.ack(received, harness.now)
    harness.server.ready[STREAM] = [(1, 3)]
    harness.run(3)
    assert not any(harness.server.messages.values())
    assert (len(consumer.buffer), consumer.unconfirmed) == (0, 0)


def test_a_last_attempt_that_was_only_prefetched_outlives_the_connection():
    harness, consumer = with_jobs(1, max_attempts=2)
    offer(harness, (1, 2))
    assert len(consumer.buffer) == 1
    harness.cut()
    harness.run(0.9)
    assert [(each.sequence, each.attempt) for each in consumer.buffer] == [(1, 3)]


def test_the_acknowledgements_of_many_full_consumers_cross_a_reconnect():
    harness = ClientHarness(Limits(buffer_messages=10))
    consumers = [harness.consume(f"q{n}", prefetch=10, ack_deadline=30) for n in range(6)]
    for number in range(60):
        harness.server.store(f"{STREAM}{number % 6}", b"", b"job")
    harness.run()
    taken = [(each, each.take(harness.now)) for each in consumers * 10]
    harness.run()
    harness.cut()
    for consumer, received in taken:
        consumer.ack(received, harness.now)
    harness.run(3)
    assert not any(harness.server.messages.values())


def test_an_acknowledgement_in_time_counts_however_many_messages_have_failed():
    harness, consumer = with_jobs(17, Limits(buffer_messages=4))
    harness.server._handle_ack, settle = (lambda *_: {}), harness.server._handle_ack
    for sequence in range(1, 17):
        offer(harness, (sequence, 1))
        consumer.give_back(consumer.take(harness.now), harness.now, failed=True)
        harness.run()
    harness.server._handle_ack = settle
    offer(harness, (1, 2), (17, 1))
    while consumer.buffer:
        consumer.ack(consumer.take(harness.now), harness.now)
    harness.run()
    assert list(harness.server.messages[STREAM]) == list(range(2, 17))


def test_a_pattern_that_is_removed_between_two_copies_takes_nothing_from_the_other():
    harness, copies = ClientHarness(), []
    subscription = harness.topics.subscribe(backpressure=True)
    harness.topics.add(subscription, ["a.b", "a.>"])
    harness.run()
    harness.intercept = lambda op: copies.append(op) or [] if isinstance(op, Msg) else [op]
    harness.topics.publisher.publish("a.b", pack_value("hello"))
    harness.run()
    harness.intercept = lambda op: [op]
    older, newer = sorted(copies, key=lambda msg: int(msg.sid))
    harness.transport.handle_message(harness._link, [newer], harness.now)
    harness.topics.remove(subscription, "a.b")
    harness.server.ops.append(older)
    harness.run()
    assert len(subscription.buffer) == 1


@asynccontextmanager
async def open_worker_and_operator(folder):
    with run_server(folder) as server, trio.fail_after(WAIT_TIMEOUT):
        async with (
            connect(server.url, nats_settings=NatsSettings(max_attempts=1)) as worker,
            connect(server.url) as operator,
        ):
            await send(operator, "old")
            yield worker, operator


async def send(client, payload):
    async with client.open_producer("q") as producer:
        await producer.send(payload)


async def make_anew(operator):
    await operator.delete_queue("q")
    async with operator.open_consumer("q") as consumer:
        await consumer.pause()
        await consumer.flush()
    await send(operator, "new")


async def test_an_old_acknowledgement_removes_nothing_from_a_queue_that_is_made_anew(tmp_path):
    async with open_worker_and_operator(tmp_path) as (worker, operator):
        with suppress(RefusedError, OutcomeUnknownError):
            async with worker.open_consumer("q", prefetch=1) as consumer:
                delivery = await consumer.receive()
                await make_anew(operator)
                await delivery.ack()
                await consumer.flush()
        async with operator.open_consumer("q") as consumer:
            assert (await consumer.receive()).payload == "new"


async def test_a_paused_consumer_learns_that_its_queue_was_made_anew(tmp_path):
    async with (
        open_worker_and_operator(tmp_path) as (worker, operator),
        worker.open_consumer("q") as consumer,
    ):
        await consumer.pause()
        await consumer.flush()
        await make_anew(operator)
        await consumer.resume()
        with pytest.raises(RefusedError, match="has been deleted"):
            await consumer.receive()
