"""Our client beside another that is creating a stream, which a 2.9 server lists too early."""

import pytest
import trio

from tests.broker.nats.fake_server import ClientHarness
from tests.broker.nats.servers import run_server
from tests.broker.nats.test_jetstream_tasks import Script
from tests.support import WAIT_TIMEOUT
from walkinghead.broker import connect
from walkinghead.broker._nats.client.api_response import (
    NO_CONSUMER,
    NO_STREAM,
    NOT_CREATED,
    SafeJson,
)
from walkinghead.broker._nats.client.creation_guard import CHECK_TTL
from walkinghead.broker._nats.client.jetstream import NOTES_STREAM, QueueDeletedError, Stream
from walkinghead.broker._nats.client.puller import Puller

WITHOUT_STORAGE = {"created": "0001-01-01T00:00:00Z"}
WITH_STORAGE = {"created": "2024-05-01T12:00:00Z"}
MISSING = {"error": {"err_code": NO_STREAM}}
QUEUE_CONFIG = {"description": '{"key": 7}', "subjects": ["_walkinghead.queue.q"]}
QUEUE_INFO = WITH_STORAGE | {"config": QUEUE_CONFIG}


class VersionedScript(Script):
    def __init__(self, version="2.9.10"):
        super().__init__()
        self.jetstream.server_info = SafeJson({"version": version, "jetstream": True})
        self.responses = []

    def call(self, operation):
        def coroutine():
            self.responses.append((yield from self.jetstream.call(operation, {"seq": 1})).value)

        self.start(coroutine())

    def expect(self, operation, response):
        """Check the next request, answer it unless `response` is `None`, and return it."""
        request = self.next_request()
        assert request.subject.decode().removeprefix("$JS.API.") == operation
        if response is not None:
            self.respond(request, response)
        return request

    def read(self, stream, *, is_checked, response=WITH_STORAGE):
        self.call(f"STREAM.MSG.GET.{stream}")
        if is_checked:
            self.expect(f"STREAM.INFO.{stream}", WITH_STORAGE)
        self.expect(f"STREAM.MSG.GET.{stream}", response)

    def set_up_a_consumer(self, info):
        stream = Stream("walkinghead_q", SafeJson(info))
        puller = Puller(stream, 1, self.jetstream, on_msg=None, on_ready=None, on_error=None)
        self.start(puller.set_up())
        self.expect(f"CONSUMER.INFO.{stream.consumer_path}", {"error": {"err_code": NO_CONSUMER}})
        self.expect("STREAM.INFO.walkinghead_q", info)


@pytest.mark.parametrize(
    "operation",
    [
        "STREAM.MSG.GET.KV_s",
        "STREAM.MSG.DELETE.KV_s",
        "STREAM.INFO.KV_s",
        "STREAM.UPDATE.KV_s",
        "STREAM.PURGE.KV_s",
        "STREAM.DELETE.KV_s",
        "CONSUMER.DURABLE.CREATE.KV_s.workers",
    ],
)
def test_a_request_waits_until_its_stream_has_storage(operation):
    script = VersionedScript()
    script.call(operation)
    for info in WITHOUT_STORAGE, WITHOUT_STORAGE, WITH_STORAGE:
        assert script.expect("STREAM.INFO.KV_s", info).data == b""
    assert script.expect(operation, {"done": 1}).data == b'{"seq":1}'
    assert script.responses == [{"done": 1}]


def test_a_request_on_a_missing_stream_is_never_sent():
    script = VersionedScript()
    for _ in range(2):
        script.call("STREAM.MSG.GET.KV_s")
        script.expect("STREAM.INFO.KV_s", MISSING)
    assert script.responses == [MISSING] * 2


def test_a_bucket_is_checked_once_until_it_goes_missing():
    script = VersionedScript()
    script.read("KV_s", is_checked=True)
    script.read("KV_s", is_checked=False, response=MISSING)
    script.read("KV_s", is_checked=True)


def test_a_bucket_is_checked_again_after_a_pause():
    script = VersionedScript()
    script.read("KV_s", is_checked=True)
    script.mux.now += 2 * CHECK_TTL
    script.read("KV_s", is_checked=True)


def test_a_queue_is_checked_before_every_try():
    script = VersionedScript()
    script.read("walkinghead_q", is_checked=True)
    script.read("walkinghead_q", is_checked=True, response=None)
    script.expect("STREAM.INFO.walkinghead_q", MISSING)
    assert script.responses == [WITH_STORAGE, MISSING]


def test_a_later_server_is_not_checked():
    script = VersionedScript("2.10.0")
    script.read("KV_s", is_checked=False)
    script.set_up_a_consumer(QUEUE_INFO)
    script.expect("CONSUMER.DURABLE.CREATE.walkinghead_q.workers-7", None)


def test_every_stream_is_checked_again_after_a_lost_connection():
    harness = ClientHarness()
    harness.run()
    checked = harness.transport._jetstream.checked_streams
    checked.handle_found(NOTES_STREAM, harness.now)
    assert not checked.needs_check(NOTES_STREAM, harness.now)
    harness.cut()
    assert checked.needs_check(NOTES_STREAM, harness.now)


@pytest.mark.parametrize(("description", "durable"), [('{"key": 7}', "workers-7"), ("", "workers")])
def test_a_consumer_is_created_only_once_its_stream_answers(description, durable):
    script, info = VersionedScript(), {"config": QUEUE_CONFIG | {"description": description}}
    script.set_up_a_consumer(info)
    for response in None, {"error": {"err_code": 10060}}:
        script.expect("STREAM.INFO.walkinghead_q", info)
        script.expect("_walkinghead.queue.q", response)
    script.expect("STREAM.INFO.walkinghead_q", info)
    script.expect(f"CONSUMER.DURABLE.CREATE.walkinghead_q.{durable}", None)


def test_a_consumer_stops_waiting_for_a_queue_that_is_deleted():
    script = VersionedScript()
    script.set_up_a_consumer(QUEUE_INFO)
    script.expect("STREAM.INFO.walkinghead_q", QUEUE_INFO)
    script.expect("_walkinghead.queue.q", None)
    script.expect("STREAM.INFO.walkinghead_q", MISSING)
    assert list(map(type, script.errors)) == [QueueDeletedError]


@pytest.mark.parametrize("edit", [{"subjects": ["elsewhere"]}, {"no_ack": True}])
@pytest.mark.parametrize("probes", [0, 1])
def test_a_consumer_does_not_wait_for_a_stream_that_an_operator_has_silenced(edit, probes):
    script = VersionedScript()
    script.set_up_a_consumer(QUEUE_INFO)
    for _ in range(probes):
        script.expect("STREAM.INFO.walkinghead_q", QUEUE_INFO)
        script.expect("_walkinghead.queue.q", None)
    for _ in range(2):
        script.expect("STREAM.INFO.walkinghead_q", {"config": QUEUE_CONFIG | edit})
    script.expect("CONSUMER.DURABLE.CREATE.walkinghead_q.workers-7", None)


def test_a_creation_that_a_deletion_has_spoilt_is_tried_again():
    script = VersionedScript()
    task = script.start(script.jetstream.open_notes())
    for response in {"error": {"err_code": NOT_CREATED}}, WITH_STORAGE:
        script.expect(f"STREAM.INFO.{NOTES_STREAM}", MISSING)
        script.expect(f"STREAM.CREATE.{NOTES_STREAM}", response)
    assert (task.is_done, script.errors) == (True, [])


async def test_the_probe_leaves_nothing_in_the_queue(tmp_path):
    with run_server(tmp_path) as server, trio.fail_after(WAIT_TIMEOUT):
        async with connect(server.url) as client, client.open_consumer("q"):
            assert [queue.messages for queue in await client.list_queues()] == [0]


async def test_a_real_server_survives_reads_of_stores_that_are_being_created(tmp_path):
    async def read_until_written(client, name):
        async with client.open_store(name) as store:
            while await store.get("key") is None:
                pass

    with run_server(tmp_path) as server, trio.fail_after(WAIT_TIMEOUT):
        async with connect(server.url) as writer, connect(server.url) as reader:
            for name in map(str, range(50)):
                async with trio.open_nursery() as nursery, writer.open_store(name) as store:
                    for _ in range(16):
                        nursery.start_soon(read_until_written, reader, name)
                    await store.put("key", 1)
