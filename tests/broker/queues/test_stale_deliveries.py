"""A consumer hands out nothing from before a broker's restart, however it came to be behind."""

import asyncio
import signal
import subprocess
import sys
import threading
import time
from contextlib import ExitStack

import pytest
import trio

from tests.broker.harness import Harness
from tests.support import WAIT_TIMEOUT, under_asyncio
from walkinghead import aio, blocking
from walkinghead._portal import consumer_bridge
from walkinghead.broker import connect
from walkinghead.broker._machines.client import liveness
from walkinghead.broker._machines.client.liveness import LONG_SILENCE, SHORT_SILENCE

JOBS = 10


class Broker:
    """Runs on another thread, so it goes on while a test blocks its own event loop."""

    def __init__(self, data):
        self._data, self._running = data, ExitStack()
        self._address = self._udp = "127.0.0.1:0"

    def restart(self):
        self.stop()
        node = self._running.enter_context(blocking.open_node(self._address))
        self._broker = self._running.enter_context(
            blocking.open_broker(node, data=self._data, udp=self._udp)
        )
        self.urls = {"tcp": self._broker.url, "udp": self._broker.udp_url}
        self._address, self._udp = node.address, self.urls["udp"].removeprefix("udp://")

    def stop(self):
        self._running.close()

    def send(self, payloads):
        with blocking.connect(self.urls["tcp"]) as client, client.open_producer("q") as producer:
            producer.send_many(payloads)

    def wait_delivered(self, count):
        end = time.monotonic() + WAIT_TIMEOUT
        while self._broker.list_queues()[0].unacknowledged < count:
            assert time.monotonic() < end
            time.sleep(0.01)

    def restart_and_replace_the_jobs(self):
        self.restart()
        self._broker.purge_queue("q")
        self.send(["new"])


@pytest.fixture
def broker(tmp_path):
    broker = Broker(tmp_path)
    broker.restart()
    yield broker
    broker.stop()


async def receive_by_polling(consumer):
    while True:
        try:
            return consumer.receive_nowait()
        except trio.WouldBlock:
            await trio.sleep(0.01)


@pytest.mark.parametrize(
    ("scheme", "size", "polls"),
    [
        ("tcp", 1, False),
        ("tcp", 1, True),
        ("tcp", 50_000, False),
        ("udp", 1, False),
        ("udp", 1, True),
    ],
)
@pytest.mark.parametrize("waits_in", ["socket", "buffer"])
async def test_a_blocked_loop(broker, monkeypatch, scheme, size, polls, waits_in):
    if size == 1:  # The close is in the socket, so the length of the stall must not matter.
        monkeypatch.setattr(liveness, "SHORT_SILENCE", WAIT_TIMEOUT)
    async with (
        connect(broker.urls[scheme]) as client,
        client.open_consumer("q", prefetch=JOBS + 1) as consumer,
    ):
        broker.send([bytes(size)] * JOBS)
        broker.wait_delivered(1)
        if waits_in == "buffer":
            await consumer.receive()
        if size > 1:  # The close is held up behind a full socket buffer.
            time.sleep(SHORT_SILENCE)  # noqa: ASYNC251 - it blocks on purpose
        broker.restart_and_replace_the_jobs()
        # With a full yield budget, the application runs before the link's reader does.
        client._connection.driver.scheduler.budget.restart()
        with trio.fail_after(WAIT_TIMEOUT):
            delivery = await (receive_by_polling(consumer) if polls else consumer.receive())
        assert delivery.payload == "new"


async def test_a_flush_inside_a_receive_may_give_the_buffer_back(broker, monkeypatch):
    monkeypatch.setattr("walkinghead._runtime.flush_scheduler.BUSY_INTERVAL", 0)
    async with (
        connect(broker.urls["tcp"]) as client,
        client.open_consumer("q", ack_deadline=2) as consumer,
    ):
        await trio.sleep(0.05)
        broker.send(["job"])
        with trio.fail_after(WAIT_TIMEOUT):
            while not consumer._machine.buffer:  # noqa: ASYNC110 - there is no event for it
                await trio.sleep(0.01)
            time.sleep(1.1)  # noqa: ASYNC251 - the consumer becomes idle before its timer can fire
            client._connection.driver.scheduler.budget.restart()
            assert (await consumer.receive()).payload == "job"


async def test_polling_when_the_close_is_held_up_behind_a_full_socket_buffer(broker):
    broker.send(["old"])
    async with (
        connect(broker.urls["tcp"]) as client,
        client.open_consumer("q", prefetch=JOBS + 1) as consumer,
    ):
        while not consumer._machine.buffer:  # noqa: ASYNC110 - there is no event for it
            await trio.sleep(0.01)
        broker.send([bytes(15_000)] * JOBS)
        time.sleep(SHORT_SILENCE)  # noqa: ASYNC251 - it blocks on purpose
        broker.restart_and_replace_the_jobs()
        with trio.fail_after(WAIT_TIMEOUT):
            assert (await receive_by_polling(consumer)).payload == "new"


async def test_a_loop_that_another_task_blocks_in_the_middle_of_a_receive(broker, monkeypatch):
    async with connect(broker.urls["tcp"]) as client, client.open_consumer("q") as consumer:
        wait_written = client._connection.wait_written

        async def block_once():
            monkeypatch.undo()
            await wait_written()
            broker.restart_and_replace_the_jobs()

        monkeypatch.setattr(client._connection, "wait_written", block_once)
        broker.send(["old"])
        with trio.fail_after(WAIT_TIMEOUT):
            while not consumer._machine.buffer:  # noqa: ASYNC110 - there is no event for it
                await trio.sleep(0.01)
            await trio.sleep(0.02)
            assert (await consumer.receive()).payload == "new"


@under_asyncio
async def test_what_was_prefetched_for_another_thread(broker, monkeypatch):
    monkeypatch.setattr(consumer_bridge, "MAX_HOLD", WAIT_TIMEOUT)
    monkeypatch.setattr(consumer_bridge, "STALL_TIMEOUT", 2 * WAIT_TIMEOUT)
    broker.send(["old"] * 100)
    async with (
        aio.connect(broker.urls["tcp"]) as client,
        client.open_consumer("q", prefetch=100, ack_deadline=3600) as consumer,
    ):
        in_hand = []  # These stay with the consumer.
        while not consumer._receive_bridge.prefetched:
            in_hand.append(await consumer.receive())
        broker.stop()
        while client.is_connected:  # noqa: ASYNC110 - there is no event for it
            await asyncio.sleep(0.01)
        broker.restart()
        deliveries = [await consumer.receive() for _ in range(100 - len(in_hand))]
        assert {delivery._inner._received.losses for delivery in deliveries} == {1}


@pytest.mark.parametrize("scheme", ["tcp", "udp"])
@pytest.mark.parametrize("api", ["blocking", "aio"])
def test_a_reader_that_runs_before_the_librarys_thread(broker, monkeypatch, scheme, api):
    """So it is when a process goes on after a stop, however short that was."""
    monkeypatch.setattr(consumer_bridge, "MAX_HOLD", WAIT_TIMEOUT)
    monkeypatch.setattr(consumer_bridge, "STALL_TIMEOUT", 2 * WAIT_TIMEOUT)
    monkeypatch.setattr(liveness, "SHORT_SILENCE", WAIT_TIMEOUT)
    broker.send(["old"] * 100)
    url, options = broker.urls[scheme], {"prefetch": 100, "ack_deadline": 3600}

    def restart_unnoticed(consumer):
        is_held, go_on = threading.Event(), threading.Event()
        consumer._portal.post(lambda: (is_held.set(), go_on.wait(WAIT_TIMEOUT)))
        assert is_held.wait(WAIT_TIMEOUT)
        broker.restart_and_replace_the_jobs()
        threading.Timer(0.05, go_on.set).start()

    async def receive_under_asyncio():
        async with aio.connect(url) as client, client.open_consumer("q", **options) as consumer:
            while not consumer._receive_bridge.prefetched:
                await consumer.receive()
            restart_unnoticed(consumer)
            return await asyncio.wait_for(consumer.receive(), WAIT_TIMEOUT)

    def receive_blocking():
        with blocking.connect(url) as client, client.open_consumer("q", **options) as consumer:
            while not consumer._receive_bridge.prefetched:
                consumer.receive()
            restart_unnoticed(consumer)
            return consumer.receive(timeout=WAIT_TIMEOUT)

    delivery = asyncio.run(receive_under_asyncio()) if api == "aio" else receive_blocking()
    assert delivery.payload == "new"


async def test_a_batch_that_another_task_blocks_before_it_is_returned(broker, monkeypatch):
    broker.send(["old", "repeat", "old"])
    async with (
        connect(broker.urls["tcp"]) as client,
        client.open_consumer("q", prefetch=3) as consumer,
    ):
        machine = consumer._machine
        while len(machine.buffer) < 3:  # noqa: ASYNC110 - there is no event for it
            await trio.sleep(0.01)
        machine.buffer[1] = machine.buffer[1]._replace(attempt=2)

        async def block_once_all_are_taken():
            if not machine.buffer:
                broker.restart()
            await trio.lowlevel.checkpoint()

        monkeypatch.setattr(client._connection, "wait_written", block_once_all_are_taken)
        assert [delivery.payload for delivery in await consumer.receive_many()] == ["repeat"]


WORKER = """
import os, signal, sys
from walkinghead import blocking

with blocking.connect(sys.argv[1]) as client, client.open_consumer("q", prefetch=100) as consumer:
    while not consumer._receive_bridge.prefetched:
        consumer.receive()
    print("stopping", flush=True)
    os.kill(os.getpid(), signal.SIGSTOP)
    print(consumer.receive().payload)
"""


def test_a_stopped_process(broker):
    broker.send(["old"] * 100)
    command = [sys.executable, "-c", WORKER, broker.urls["tcp"]]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as worker:
        try:
            assert worker.stdout.readline() == "stopping\n"
            time.sleep(consumer_bridge.STALL_TIMEOUT)
            broker.restart_and_replace_the_jobs()
            worker.send_signal(signal.SIGCONT)
            assert worker.communicate(timeout=WAIT_TIMEOUT)[0] == "new\n"
        finally:
            worker.kill()


@pytest.mark.parametrize(
    ("gap", "is_drained", "probes"),
    [
        (SHORT_SILENCE / 2, False, False),
        (2 * SHORT_SILENCE, True, False),
        (2 * SHORT_SILENCE, False, True),
        (2 * LONG_SILENCE, True, True),
    ],
)
def test_a_delivery_waits_for_a_round_trip_only_in_doubt(gap, is_drained, probes):
    harness = Harness()
    client = harness.add_client()
    client.producer(count=1)
    consumer = client.consumer()
    harness.now += gap
    client.machine.liveness.note_running(harness.now)
    if is_drained:
        client.machine.liveness.note_all_read()
    consumer.probe_if_in_doubt(harness.now)
    assert consumer.is_blocked == probes
    harness.run_until_idle()
    assert not consumer.is_blocked


def test_a_client_that_always_stalls_still_gets_a_delivery_for_each_probe():
    harness = Harness()
    client = harness.add_client()
    client.producer(count=1)
    consumer = client.consumer()
    for is_blocked in (True, False):
        harness.now += LONG_SILENCE
        client.machine.liveness.note_running(harness.now)
        consumer.probe_if_in_doubt(harness.now)
        assert consumer.is_blocked == is_blocked
        harness.run_until_idle()


def test_an_unanswered_probe_is_given_up_before_the_buffer_is():
    harness = Harness()
    client = harness.add_client()
    client.producer(count=1)
    consumer = client.consumer(ack_deadline=20)
    client.machine.liveness.note_running(now := harness.now + 1)
    consumer.probe_if_in_doubt(now)
    client.machine.handle_deadline(now)
    assert consumer.is_blocked
    client.machine.handle_deadline(now + 5)
    assert (consumer.is_blocked, len(consumer.buffer)) == (False, 1)
