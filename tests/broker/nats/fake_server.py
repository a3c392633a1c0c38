"""Our client's machines, and a fake NATS server whose every op a test can change."""

import base64
import json
import math
from collections import defaultdict, deque
from random import Random

import pytest

from walkinghead import Address, Limits
from walkinghead._core.events import LogEvent
from walkinghead._core.machine import Closed, Connected
from walkinghead._core.outbox import LinkOutbox
from walkinghead.broker import NatsSettings
from walkinghead.broker._machines.client.client import ClientMachine
from walkinghead.broker._machines.client.consumer import ConsumerMachine
from walkinghead.broker._machines.client.producer import ProducerMachine
from walkinghead.broker._machines.client.store import StoreClient
from walkinghead.broker._machines.client.topics import TopicClient
from walkinghead.broker._machines.client.transports import ClientConfig
from walkinghead.broker._machines.protocol.patterns import PatternIndex
from walkinghead.broker._nats import wire
from walkinghead.broker._nats.client.settings import Login
from walkinghead.broker._nats.client.transport import NatsTransport
from walkinghead.broker._wall_clock import Calendar

ADDRESS = Address("server", 4222)


def encode(value):
    return json.dumps(value).encode()


class FakeServer:
    """Just enough of JetStream to take a client through all its tasks. Nothing in it expires."""

    def __init__(self, max_payload):
        self.max_payload = max_payload
        self.streams, self.consumers, self.notes = {}, {}, []
        self.messages, self.ready, self.last = (
            defaultdict(dict),
            defaultdict(list),
            defaultdict(int),
        )
        self.ops = deque()

    def accept(self):
        self.ops.clear()
        self.subscriptions, self.index, self.pulls = {}, PatternIndex(), {}
        self.decoder = wire.ClientOpDecoder(self.max_payload)
        info = {"headers": True, "jetstream": True, "max_payload": self.max_payload, "nonce": "n"}
        self.ops.append(wire.Info(info))

    def receive(self, data):
        self.decoder.feed(data)
        for operation in iter(self.decoder.next_message, None):
            match operation:
                case wire.Ping():
                    self.ops.append(wire.Pong())
                case wire.Sub(subject, _, sid):
                    self.subscriptions[sid] = subject.decode()
                    self.index.add(subject.decode(), sid)
                case wire.Unsub(sid):
                    self.index.remove(self.subscriptions.pop(sid), sid)
                case list():
                    for msg in operation:
                        self._handle_pub(msg)
        for name in list(self.pulls):
            self._serve(name)

    def route(self, subject, data, reply=b"", headers=b"", inbox=b""):
        for sid in self.index.match((inbox or subject).decode(errors="replace")):
            self.ops.append(wire.Msg(subject, sid, reply, headers, data))

    def store(self, name, headers, data):
        self.last[name] += 1
        self.messages[name][self.last[name]] = headers, data
        self.ready[name].append((self.last[name], 1))
        return {"seq": self.last[name]}

    def _handle_pub(self, msg):
        match msg.subject.decode(errors="replace").split("."):
            case ["$JS", "API", "CONSUMER", "MSG", "NEXT", name, _]:
                self.pulls[name] = msg.reply, json.loads(msg.data)["batch"]
                return
            case ["$JS", "API", *tokens]:
                answer = self._call(tokens, json.loads(msg.data or "null"))
            case ["$JS", "ACK", name, _, deliveries, sequence, *_]:
                answer = self._handle_ack(name, int(sequence), int(deliveries), msg.data)
            case ["_walkinghead", "queue", token]:
                answer = self._enqueue(f"walkinghead_{token}", msg)
            case ["_walkinghead", "note", *_]:
                self.notes.append(msg)
                echo = msg.subject.replace(b"note", b"echo", 1)
                places = {"Nats-Sequence": len(self.notes), "Nats-Last-Sequence": 0}
                self.route(echo, msg.data, headers=wire.encode_headers(places))
                answer = {"seq": len(self.notes)}
            case _:
                self.route(msg.subject, msg.data, msg.reply, msg.headers)
                return
        if msg.reply:
            self.route(msg.reply, encode(answer))

    def _call(self, tokens, request):
        match tokens:
            case ["STREAM", "CREATE", name]:
                self.streams[name] = request
                return self._describe(name)
            case ["STREAM", "INFO", name]:
                return self._describe(name) if name in self.streams else _error(10059)
            case ["STREAM", "LIST"]:
                streams = list(map(self._describe, self.streams))
                return {"total": len(streams), "streams": streams, "missing": []}
            case ["STREAM", "PURGE" | "DELETE", name]:
                if "DELETE" in tokens:
                    self.streams.pop(name, None)
                return {"purged": len(self.messages.pop(name, ()))}
            case ["STREAM", "MSG", "GET", _]:
                return self._find_note(request)
            case ["CONSUMER", "DURABLE", "CREATE", name, _]:
                self.consumers[name] = request["config"] | {"max_batch": 0}
                return {}
            case ["CONSUMER", "INFO", name, _] if name in self.consumers:
                return {
                    "config": self.consumers[name],
                    "delivered": {"stream_seq": self.last[name]},
                }
        return _error(10014)

    def _describe(self, name):
        sequences, last = self.messages[name], self.last[name]
        state = {"messages": len(sequences), "bytes": 0, "last_seq": last}
        state["first_seq"] = min(sequences, default=last + 1)
        return {"config": self.streams[name], "state": state}

    def _find_note(self, request):
        subject = (request.get("last_by_subj") or request["next_by_subj"]).encode()
        notes = [(at, note) for at, note in enumerate(self.notes, 1) if note.subject == subject]
        if not (notes := [each for each in notes if each[0] >= request.get("seq", 0)]):
            return _error(10037)
        sequence, note = notes[0 if "seq" in request else -1]
        return {"message": {"seq": sequence, "data": base64.b64encode(note.data).decode()}}

    def _enqueue(self, name, msg):
        if name not in self.streams:
            return _error(10059)
        if len(self.messages[name]) >= self.streams[name]["max_msgs"]:
            return _error(10077, "maximum messages exceeded")
        return self.store(name, msg.headers, msg.data)

    def _handle_ack(self, name, sequence, deliveries, body):
        if body == b"+ACK":
            self.messages[name].pop(sequence, None)
        elif body == b"-NAK" or b"delay" in body:
            self.ready[name].append((sequence, deliveries + 1))
        return {}

    def _serve(self, name):
        inbox, count = self.pulls.pop(name)
        while count and self.ready[name] and self.index.match(inbox.decode()):
            sequence, deliveries = self.ready[name].pop(0)
            if message := self.messages[name].get(sequence):
                count -= 1
                reply = f"$JS.ACK.{name}.workers.{deliveries}.{sequence}.1.1.0".encode()
                subject = name.replace("walkinghead_", "_walkinghead.queue.").encode()
                self.route(subject, message[1], reply, message[0], inbox)
        if count:
            self.pulls[name] = inbox, count


def _error(code, description="no"):
    return {"error": {"code": 400, "err_code": code, "description": description}}


class ClientHarness:
    """Connects a `NatsTransport` to a `FakeServer`, and plays the driver's part.

    Each of the server's ops passes through `intercept`, which returns the ops to deliver in its
    place.
    """

    def __init__(self, limits=Limits(), max_payload=2**20, reconnect_timeout=math.inf, **settings):
        self.server, self.limits, self.now = FakeServer(max_payload), limits, 0.0
        self.intercept = lambda op: [op]
        self.warnings = []
        self._out, self._rng, self._link = LinkOutbox(), Random(0), None
        self.client = ClientMachine(self._out)
        self.topics = TopicClient(self.client, limits, self._rng, 0)
        self.transport = NatsTransport(
            self.client,
            self.topics,
            StoreClient(self.client, limits, Random(1)),
            ClientConfig(broker=ADDRESS, reconnect_timeout=reconnect_timeout),
            servers=(ADDRESS,),
            login=Login(sign=bytes.hex),
            has_tls=False,
            settings=NatsSettings(**settings),
            limits=limits,
            clock=Calendar(lambda: self.now),
            rng=self._rng,
            out=self._out,
            now=0,
        )

    def produce(self, queue):
        common = {"client": self.client, "limits": self.limits, "now": self.now}
        return ProducerMachine(queue=queue, rng=self._rng, **common)

    def consume(self, queue, prefetch=4, ack_deadline=2):
        common = {"client": self.client, "limits": self.limits, "now": self.now}
        return ConsumerMachine(queue=queue, prefetch=prefetch, ack_deadline=ack_deadline, **common)

    def cut(self):
        if link := self._link:
            self._link = None
            self.transport.handle_link(link, Closed("reset"), self.now)

    def run(self, seconds=0.2):
        """Each round trip takes a millisecond."""
        end, rounds = self.now + seconds, 0
        while self.now < end:
            self.transport.handle_deadline(self.now)
            self._flush_outbox()
            self.transport.check_invariants()
            if self.server.ops and self._link and self._link not in self._out.paused:
                self.now, rounds = self.now + 0.001, 0
                self._deliver_ops()
            elif self.transport.deadline > self.now:
                self.now, rounds = min(end, self.transport.deadline + 1e-6), 0
            elif (rounds := rounds + 1) > 100:
                pytest.fail("it spins")

    def _deliver_ops(self):
        ops, self.server.ops = self.server.ops, deque()
        for op in ops:
            for each in self.intercept(op):
                read = [each] if isinstance(each, wire.Msg) else each
                self.transport.handle_message(self._link, read, self.now)

    def _flush_outbox(self):
        out = self._out
        for link, data in out.take_sends():
            if link == self._link:
                self.server.receive(data)
        while out.disconnects:
            self._link = None if out.disconnects.pop()[0] == self._link else self._link
        while out.dials:
            self._link = out.dials.pop()[0]
            self.server.accept()
            self.transport.handle_link(self._link, Connected(), self.now)
        self.warnings += [each.text for each in out.take_events() if isinstance(each, LogEvent)]
