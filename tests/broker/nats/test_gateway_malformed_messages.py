"""The gateway's machines, and a stock client that sends anything that is well formed."""

import json
from collections import defaultdict
from random import Random

import pytest
from hypothesis import given
from hypothesis.strategies import builds, just, lists, one_of, sampled_from, tuples

from tests.proportion import within_proportion
from walkinghead import Limits
from walkinghead._core.machine import Accepted, Closed, Eof, Sent
from walkinghead._core.outbox import LinkOutbox, Outbox
from walkinghead.broker import BrokerSettings
from walkinghead.broker._machines.server.broker import BrokerMachine
from walkinghead.broker._machines.server.listeners import ConnectionTable
from walkinghead.broker._nats import values, wire
from walkinghead.broker._nats.server import connection
from walkinghead.broker._nats.server.gateway import NatsGateway
from walkinghead.broker._wall_clock import Calendar

LIMITS = Limits(message_bytes=70_000, buffer_messages=8, buffer_bytes=100_000)
QUIET = b'CONNECT {"verbose":false}\r\n'


class GatewayHarness:
    """Plays the driver's part. No client reads until it is told to."""

    def __init__(self):
        self.out, self.now, rng = LinkOutbox(), 0.0, Random(0)
        self.broker = BrokerMachine(
            clock=Calendar(float),
            settings=BrokerSettings(max_patterns=6),
            limits=LIMITS,
            rng=rng,
            out=Outbox(),
            recovered={},
            now=0,
        )
        self._table = ConnectionTable(self.broker, LinkOutbox())
        self.gateway = NatsGateway(
            self._table, secret="", limits=LIMITS, make_info=None, rng=rng, out=self.out
        )
        self.open, self._unread = {}, defaultdict(bytes)

    def connect(self):
        self.open[link := self.out.new_link()] = wire.ClientOpDecoder(LIMITS.message_bytes)
        self.gateway.handle_link(link, Accepted(), self.now)
        return link

    def send(self, link, data):
        if link in self.open:
            self.open[link].feed(data)
            self._deliver(link)

    def read(self, link):
        decoder = wire.ServerOpDecoder(wire.MAX_SERVER_MESSAGE_BYTES)
        self.run()
        while data := self._unread.pop(link, b""):
            decoder.feed(data)
            self.report(link, Sent(len(data), True))
        ops = iter(decoder.next_message, None)
        received = [each for op in ops for each in (op if isinstance(op, list) else [op])]
        assert not decoder.buffered
        return received

    def report(self, link, state):
        if link in self.open:
            self.gateway.handle_link(link, state, self.now)
            self.run()

    def run(self, seconds=0):
        self.now += seconds
        for _ in range(1000):
            self.broker.handle_deadline(self.now)
            self._table.flush_outbox(self.now)
            self.gateway.handle_deadline(self.now)
            for link, data in self.out.take_sends():
                self._unread[link] += data
            while self.out.disconnects:
                self.open.pop(self.out.disconnects.pop()[0], None)
            for link in self.open:
                self._deliver(link)
            self.gateway.check_invariants()
            self.broker.check_invariants()
            if min(self.gateway.deadline, self.broker.deadline) > self.now:
                return
        pytest.fail("it spins")

    def _deliver(self, link):
        while link not in self.out.paused and (message := self.open[link].next_message()):
            self.gateway.handle_message(link, message, self.now)


def publication(subject, reply, headers, size, times):
    return b"".join(wire.encode_msg(subject, b"", reply, headers, bytes(size))) * times


def options(**fields):
    return b"CONNECT %b\r\n" % json.dumps(fields).encode()


odd_names = sampled_from([b">", b"*", b"a.*", b".", b"a..b", b"\xff", b"\0", b"'", b"x" * 1000])
names = just(b"a") | sampled_from([b"a.b", b"_reply.x", b"_reply.>", b"_reply." + b"y" * 57])
names |= odd_names
sids = sampled_from([b"1", b"1", b"2", b"3", b"\xff", b"9" * 65])
odd = sampled_from([True, False, None, 0, "", "\ud800", [[]], {}, 10**400, float("nan")])
operations = one_of(
    builds(
        publication,
        names,
        just(b"") | names,
        sampled_from([b"", b"", b"x", b"\r\n", b"NATS/1.0\r\nA: b\r\n\r\n", wire.NO_RESPONDERS]),
        sampled_from([0, 1, 5000, LIMITS.message_bytes - 20]),
        sampled_from([1, 1, 3, 12]),
    ),
    tuples(names, just(b"") | names, sids).map(lambda ops: b"SUB %b %b %b\r\n" % ops),
    tuples(sids, sampled_from([b"", b"0", b"1", b"4", b"9" * 18])).map(b"UNSUB %b %b\r\n".__mod__),
    builds(options, verbose=odd, echo=odd, headers=odd, no_responders=odd, auth_token=odd),
    sampled_from([wire.PING, wire.PONG, b"\r\n"]),
)
events = sampled_from(["read", "read", 0, 0, 0.1, 3, 130, Eof(), Closed("reset")])
turns = tuples(sampled_from([0, 0, 1]), lists(operations, max_size=6).map(b"".join), events)


@pytest.mark.soak
@given(lists(turns, min_size=3, max_size=15))
def test_no_operation_harms_the_broker_or_another_client(turns):
    harness = GatewayHarness()
    bystander, *links = (harness.connect() for _ in range(3))
    harness.send(bystander, QUIET + b"SUB own 1\r\n")
    for who, sent, event in turns:
        link = links[who]
        harness.send(link, sent)
        if event == "read":
            harness.read(link)
        elif not isinstance(event, Eof | Closed):
            harness.run(event)
        elif isinstance(event, Closed) or link not in harness.out.paused:
            harness.report(link, event)
            links[who] = harness.connect()
        harness.send(bystander, b"PUB own 1\r\nx\r\n" + wire.PING)
        if wire.Pong() not in (
            received := harness.read(bystander)
        ):  # A subscriber may slow it a while.
            harness.run(LIMITS.stuck_seconds)
            harness.run(0.3)
            received += harness.read(bystander)
        received = [each for each in received if each != wire.Ping()]
        assert received == [wire.Msg(b"own", b"1", b"", b"", b"x"), wire.Pong()]
    for link in links:
        harness.send(link, wire.PING)
    received = {link: [] for link in harness.open}
    for _ in range(20):
        for link, ops in received.items():
            ops += harness.read(link)
        harness.run(0.1)
    assert all(wire.Pong() in received[link] for link in links if link in harness.open)
    harness.gateway.close(harness.now)
    harness.run()
    left = harness.broker.statistics()
    assert (left.connections, left.topic_sessions, left.patterns, left.topic_bytes) == (0,) * 4


def test_a_client_that_reads_a_little_cannot_run_up_pongs_without_end(monkeypatch):
    monkeypatch.setattr(connection, "MAX_UNREAD_REPLIES", 100)
    harness = GatewayHarness()
    link = harness.connect()
    harness.send(link, QUIET + b"SUB a 1\r\n" + publication(b"a", b"", b"", 69_000, 1))
    for _ in range(3):
        assert link in harness.open
        harness.send(link, wire.PING * 40)
        harness.run()
        harness.report(link, Sent(1, False))
    assert link not in harness.open


@pytest.mark.parametrize(
    "packed",
    [
        b"\xdc\x03\x00" * 1000 + bytes(800),
        b"\x91" * 1000 + b"\xc4\0",
        b"\xdd\xff\xff\xff\xff",
        b"",
    ],
    ids=["announced", "deep", "long", "empty"],
)
def test_a_payload_that_has_no_json_goes_as_it_is(packed):
    with within_proportion(2**21):
        assert values.to_bytes(packed) == packed
