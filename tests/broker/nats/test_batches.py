"""Messages that arrive together from NATS are read as one batch, with the same result."""

from hypothesis import given, strategies

from tests.broker.nats.fake_server import ClientHarness
from tests.broker.nats.test_gateway import decode
from walkinghead import Limits
from walkinghead._core.gaps import Gap
from walkinghead._core.packing import pack_value, unpack_value
from walkinghead.broker._nats import wire
from walkinghead.broker._nats.client.envelope import Sender, unwrap, wrap
from walkinghead.broker._nats.client.sequences import SubjectSequences


def subscribed(limits=Limits(), pattern="t.*", backpressure=True):
    harness = ClientHarness(limits)
    subscription = harness.topics.subscribe(backpressure=backpressure)
    harness.topics.add(subscription, [pattern])
    harness.run()
    [sid] = harness.server.subscriptions
    return harness, subscription, sid


def msg_of(sid, topic, sender, value, headers=None):
    subject = topic.encode()
    return wire.Msg(subject, sid, b"", *wrap(subject, pack_value(value), sender, 10**6, headers))


def read(harness, msgs):
    harness.transport.handle_message(harness._link, msgs, harness.now)


def unread(subscription):
    """Each message as its publisher, its number, its topic and its value, and each gap's size."""
    items = []
    for item in subscription.buffer:
        if isinstance(item, Gap):
            items.append(item.missed)
            continue
        for number, topic, data in zip(item.numbers, item.topics, item.payloads, strict=True):
            items.append((item.publisher, number, topic, unpack_value(data[item.header_bytes :])))
    return items


SENDS = strategies.tuples(
    strategies.sampled_from(["a", "a", "a", "b", ""]),
    strategies.sampled_from(["t.x", "t.x", "t.y"]),
    strategies.sampled_from([b"bytes", "text", {"n": 1}, bytes(40_000)]),
    strategies.sampled_from(["arrives"] * 5 + ["is lost", "comes twice", "has headers"]),
    strategies.booleans(),
)


@given(strategies.lists(SENDS, max_size=40))
def test_messages_and_gaps_come_in_their_places_however_the_reads_are_cut(sends):
    harness, subscription, sid = subscribed()
    numbers, sequences, heard, expected, reads = {}, {}, {}, [], [[]]
    for publisher, topic, value, event, ends_read in sends:
        sender, key = Sender(), (publisher, topic)
        if publisher:
            numbers[publisher] = numbers.get(publisher, 0) + 1
            sequences[key] = sequence = sequences.get(key, 0) + 1
            sender = Sender(publisher, numbers[publisher], sequence)
        if event == "is lost":
            continue
        if publisher:
            if missed := sequence - heard.get(key, sequence - 1) - 1:
                expected.append(missed)
            heard[key] = sequence
        expected.append((publisher, sender.number, topic, value))
        msg = msg_of(sid, topic, sender, value, {"A": "b"} if event == "has headers" else None)
        reads[-1] += [msg] * (2 if event == "comes twice" and publisher else 1)
        reads += [[]] * ends_read
    for msgs in filter(None, reads):
        read(harness, msgs)
    assert unread(subscription) == expected


def test_a_flood_of_one_publisher_is_one_batch():
    harness, subscription, sid = subscribed()
    read(harness, [msg_of(sid, "t.x", Sender("a", n, n), n) for n in range(1, 301)])
    assert [len(batch.numbers) for batch in subscription.buffer] == [300]


def test_a_subscription_that_fills_in_the_middle_of_a_read_loses_none_of_it():
    harness, subscription, sid = subscribed(Limits(buffer_messages=10))
    read(harness, [msg_of(sid, "t.x", Sender(who, n, n), n) for n in range(1, 21) for who in "ab"])
    assert len(unread(subscription)) == subscription.unread == 40
    assert harness._link in harness._out.paused


def test_a_stock_clients_broken_msgpack_spoils_no_other_message():
    harness, subscription, sid = subscribed()
    broken = wire.Msg(b"t.x", sid, b"", b"NATS/1.0\r\nWalkinghead-Type: msgpack\r\n\r\n", b"\x92")
    plain = wire.Msg(b"t.x", sid, b"", b"", b"plain")
    read(harness, [plain, broken, plain, plain])
    assert [len(batch.numbers) for batch in subscription.buffer] == [1, 1, 2]


def test_a_resend_keeps_its_sequences_and_new_messages_go_on_from_them():
    sequences = SubjectSequences()
    assert sequences.assign(1, ["x", "x", "y", "x"]) == [1, 2, 1, 3]
    sequences.confirm(2)
    assert sequences.assign(3, ["y", "x", "y", "x"]) == [1, 3, 2, 4]


def test_the_headers_are_those_of_the_first_release():
    headers, data = wrap(b"t.x", pack_value("hi"), Sender("a1", 7, 3), 100, {"Nats-Msg-Id": "i"})
    lines = b"Walkinghead-From: a1 7 3 f960e9bc", b"Walkinghead-Type: text", b"Nats-Msg-Id: i"
    assert headers == b"\r\n".join([b"NATS/1.0", *lines, b"", b""])
    expected = Sender("a1", 7, 3), pack_value("hi"), {"Nats-Msg-Id": "i"}
    assert unwrap(wire.Msg(b"t.x", b"1", b"", headers, data)) == expected
    # The general parser reads them the same.
    spaced = headers.replace(b"From: ", b"From:  ")
    assert unwrap(wire.Msg(b"t.x", b"1", b"", spaced, data)) == expected


MSGS = strategies.builds(
    wire.Msg,
    strategies.sampled_from([b"a.b", b"7"]),
    strategies.just(b"3"),
    strategies.sampled_from([b"", b"r", b"12"]),
    strategies.sampled_from([b"", wire.NO_RESPONDERS]),
    strategies.sampled_from([b"", b"MSG a 1 0\r\n\r\n", b"\r\n"]),
)


@given(strategies.lists(MSGS, max_size=6), strategies.booleans())
def test_consecutive_messages_are_decoded_as_each_is_alone(msgs, is_from_server):
    kind = wire.ServerOpDecoder if is_from_server else wire.ClientOpDecoder
    msgs = msgs if is_from_server else [msg._replace(sid=b"") for msg in msgs]
    data = b"".join(piece for msg in msgs for piece in wire.encode_msg(*msg))
    assert decode(kind, [data]) == decode(kind, [bytes([byte]) for byte in data]) == msgs
    if not is_from_server:
        assert wire.encode_pubs((m.subject, m.reply, m.headers, m.data) for m in msgs) == data
