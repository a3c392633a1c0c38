"""Calls that wait on the portal with no task of their own."""

import asyncio
import math
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import pytest
import trio

from tests.portal.test_blocking import open_client
from tests.support import WAIT_TIMEOUT
from walkinghead import OutcomeUnknownError, aio, blocking
from walkinghead._core.packing import pack_value
from walkinghead._portal.jobs import StepJob
from walkinghead._portal.portal import MAX_SPARE_TASKS


def wait_for(condition):
    deadline = time.monotonic() + WAIT_TIMEOUT
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


class TaskCounter(trio.abc.Instrument):
    spawned = 0

    def task_spawned(self, task):
        self.spawned += 1


def test_calls_that_wait_for_one_answer_make_no_task():
    counter = TaskCounter()
    with open_client() as client, client.open_store("s") as store:
        with client.open_producer("q") as producer:

            def call_each():
                store.put("k", 1)
                assert store.get("k").value == 1
                producer.send(1).wait_stored()
                client.enqueue("other", 1)
                client.flush()  # It runs on a task, but on one that is there already.

            for _ in range(3):
                call_each()
            client._portal.run_sync(lambda: trio.lowlevel.add_instrument(counter))
            for _ in range(50):
                call_each()
            assert counter.spawned < 5
        assert not client._portal.parked_jobs


def test_a_parked_call_ends_when_its_client_closes():
    with ThreadPoolExecutor(1) as pool:
        with open_client() as client:
            waiting = pool.submit(client.enqueue("q", 1).wait_processed)
            wait_for(lambda: client._portal.parked_jobs)
        with pytest.raises(OutcomeUnknownError, match="may or may not have been processed"):
            waiting.result(WAIT_TIMEOUT)


def test_a_parked_call_ends_when_a_bug_stops_its_client():
    def stop_for_a_bug():
        client._inner._connection.driver.scheduler.stop_for(ZeroDivisionError())

    with ThreadPoolExecutor(1) as pool, pytest.raises(ZeroDivisionError), open_client() as client:  # noqa: PT012
        waiting = pool.submit(client.enqueue("q", 1).wait_processed)
        wait_for(lambda: client._portal.parked_jobs)
        client._portal.post(stop_for_a_bug)
        assert isinstance(waiting.exception(WAIT_TIMEOUT), OutcomeUnknownError)


def test_a_cancelled_call_leaves_nothing_waiting():
    async def main():
        async with aio.connect(url) as client, client.subscribe("t") as requests:
            topics, waiters = client._inner._topics, client._inner._connection.driver.waiters
            for _ in range(2):  # The first waits for its inbox on a task, and the second is parked.
                asking = asyncio.create_task(client.request("t", 1))
                await requests.receive()
                asking.cancel()
                await asyncio.wait([asking])
                await client.flush()
                assert (topics._requests, client._portal.parked_jobs) == ({}, set())
                assert not waiters.subjects

    with blocking.open_node() as node, blocking.open_broker(node, data=None) as broker:
        url = broker.url
        asyncio.run(main())


def test_a_call_that_must_wait_for_credit_goes_on_in_a_task():
    with open_client(capacity=1) as client, ThreadPoolExecutor(1) as pool:
        client.enqueue("q", 1)
        second = pool.submit(client.enqueue, "q", 2)
        with pytest.raises(TimeoutError):
            client.enqueue("q", 3, timeout=0.2)
        assert not second.done()
        with client.open_consumer("q") as consumer:
            for expected in (1, 2):
                with consumer.receive(timeout=WAIT_TIMEOUT) as delivery:
                    assert delivery.payload == expected
        assert second.result(WAIT_TIMEOUT).is_stored


def test_a_job_that_never_ends_holds_up_no_other_and_few_tasks_stay():
    count = 3 * MAX_SPARE_TASKS
    with open_client() as client, ThreadPoolExecutor(count) as pool:
        portal, end, started = client._portal, trio.Event(), threading.Semaphore(0)

        async def stay():
            started.release()
            await end.wait()

        for _ in range(count):
            pool.submit(portal.call, stay)
            assert started.acquire(timeout=WAIT_TIMEOUT)
        portal.post(end.set)
        pool.shutdown()
        assert portal.run_sync(lambda: len(portal._spare_tasks)) <= MAX_SPARE_TASKS


def test_a_write_that_is_cancelled_before_it_begins_does_not_follow_a_later_one():
    with open_client() as client, client.open_store("s") as store:
        portal, put, is_held, go_on = client._portal, store._inner._put, Event(), Event()
        portal.post(lambda: (is_held.set(), go_on.wait(WAIT_TIMEOUT)))
        assert is_held.wait(WAIT_TIMEOUT)
        has_ended = Event()
        # With a timeout it needs a task, and so the later one begins first.
        timed = StepJob(lambda: put("k", pack_value("cancelled"), None, None), has_ended.set, 1e12)
        portal.post(timed)
        portal.cancel(timed)
        portal.post(StepJob(lambda: put("k", pack_value("later"), None, None), go_on.set, math.inf))
        go_on.set()
        assert has_ended.wait(WAIT_TIMEOUT)
        store.put("other", 1)
        assert store.get("k").value == "later"
