"""JetStream's tasks, against a scripted server. Some scripts are of servers later than 2.9."""

import json
from random import Random

import pytest

from walkinghead import Limits, RefusedError
from walkinghead.broker import NatsSettings
from walkinghead.broker._machines.protocol.queues import ListQueues
from walkinghead.broker._nats.client.ack_pending import PendingMsg
from walkinghead.broker._nats.client.acker import Acker
from walkinghead.broker._nats.client.admin import list_queues
from walkinghead.broker._nats.client.api_response import SafeJson
from walkinghead.broker._nats.client.envelope import Sender
from walkinghead.broker._nats.client.jetstream import JetStream, Stream
from walkinghead.broker._nats.client.puller import Puller
from walkinghead.broker._nats.client.request_mux import REQUEST_TIMEOUT, RequestMux
from walkinghead.broker._nats.wire import ClientOpDecoder, Msg
from walkinghead.broker._wall_clock import Calendar

STREAM = {"config": {"name": "walkinghead_q"}}
QUEUE = Stream("walkinghead_q", SafeJson(STREAM))


class Script:
    def __init__(self):
        self.failures, self.warnings, self.errors, self.to_client = [], [], [], []
        self._server = ClientOpDecoder(1000)
        self.mux = RequestMux("token", self._server.feed)
        self.jetstream = JetStream(
            self.mux,
            NatsSettings(),
            Limits(),
            Calendar(float),
            Random(0),
            self.to_client.append,
            lambda *failure: self.failures.append(failure),
            self.warnings.append,
        )
        self.mux.handle_connected()

    def start(self, coroutine):
        return self.mux.start(coroutine, self.errors.append)

    def next_request(self):
        while not self._server.buffered:
            self.mux.now = max(self.mux.now, self.mux.deadline)
            self.mux.handle_deadline()
        *_, [request] = iter(self._server.next_message, None)
        return request

    def respond(self, request, value):
        data = json.dumps(value).encode()
        self.mux.handle_msgs([Msg(request.reply, b"1", b"", b"", data)])


def test_a_request_is_retried_until_it_is_answered_and_its_failure_dates_from_the_first_try():
    script, responses = Script(), []

    def coroutine():
        responses.append((yield from script.jetstream.call("INFO")))

    script.start(coroutine())
    first, second = script.next_request(), script.next_request()
    script.respond(first, {"late": 1})
    script.respond(second, {"error": {"err_code": 10008}})
    script.respond(script.next_request(), {"streams": 7})
    assert [each.value for each in responses] == [{"streams": 7}]
    assert script.failures == [("JetStream does not answer", REQUEST_TIMEOUT)] * 2


class Pulling(Script):
    def __init__(self, **limits):
        super().__init__()
        self.readies = []
        self.puller = Puller(
            QUEUE,
            1,
            self.jetstream,
            on_msg=lambda msg, is_wanted: None,
            on_ready=lambda: self.readies.append(True),
            on_error=self.errors.append,
        )
        self.start(self.puller.set_up())
        self.respond(self.next_request(), {"config": {"ack_wait": 10**9, **limits}})
        self.puller.pull(3, 5000)
        self.pull = self.next_request()
        self._sid = self.puller._sid

    def send_status(self, status):
        headers = b"NATS/1.0 %b\r\n\r\n" % status
        self.mux.handle_msgs([Msg(self.pull.reply, self._sid, b"", headers, b"")])

    def deliver(self):
        self.mux.handle_msgs([Msg(b"subject", self._sid, b"$JS.ACK", b"", b"job")])

    def pulls_at_once(self):
        self.puller.pull(3, 5000)
        return bool(self._server.buffered)


@pytest.mark.parametrize(
    ("status", "count"),
    [
        (b"409 Batch Completed\r\nNats-Pending-Messages: 0", 3),
        (b"409 Message Size Exceeds MaxBytes\r\nNats-Pending-Messages: 1", 2),
    ],
)
def test_a_status_that_overtakes_its_batch_neither_hastens_nor_delays_the_next(status, count):
    script = Pulling()
    script.send_status(status)
    for _ in range(count):
        assert not script.pulls_at_once()
        script.deliver()
    assert script.pulls_at_once()


@pytest.mark.parametrize("header", [b"", b"\r\nNats-Pending-Messages: 2"])
def test_a_pull_keeps_to_the_consumers_limits(header):
    script = Pulling(max_batch=2, max_bytes=100, max_expires=10**9)
    assert json.loads(script.pull.data) == {"batch": 2, "max_bytes": 100, "expires": 10**9}
    script.send_status(b"409 Message Size Exceeds MaxBytes" + header)
    assert script.warnings == ["a message in q is past its consumer's max_bytes"]
    assert not script.pulls_at_once()


def test_a_new_limit_is_looked_up_before_the_next_pull():
    script = Pulling()
    script.send_status(b"409 Exceeded MaxRequestMaxBytes of 100")
    assert not script.readies
    assert b"CONSUMER.INFO" in script.next_request().subject


def test_a_pull_that_the_server_cannot_read_is_an_error():
    script = Pulling()
    script.send_status(b"400 Bad Request")
    assert list(map(type, script.errors)) == [RefusedError]


def test_a_stream_that_is_offline_is_named_and_no_other_is_listed_twice():
    script = Script()
    script.start(list_queues(ListQueues(1), script.jetstream))
    script.respond(script.next_request(), {"total": 2, "streams": [STREAM], "missing": ["gone"]})
    script.respond(script.next_request(), {})
    assert [queue.name for queue in script.to_client[0].queues] == ["q"]
    assert script.warnings == ["these streams are offline, and not listed: gone"]


@pytest.mark.parametrize(("delivered", "is_given_up"), [(6, True), (7, False)])
def test_an_acknowledgement_ends_if_the_server_forgot_the_delivery(delivered, is_given_up):
    script, held = Script(), PendingMsg(7, 1, b"$JS.ACK.7", Sender(), 0, 0)
    task = script.start(Acker("q", QUEUE, script.jetstream).nak([held]))
    assert script.next_request().subject == held.reply
    script.respond(script.next_request(), STREAM)
    script.respond(script.next_request(), {"delivered": {"stream_seq": delivered}})
    assert task.is_done == bool(script.warnings) == is_given_up
