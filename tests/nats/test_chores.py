"""JetStream's chores, against a scripted server."""

from random import Random

from walkinghead import Limits
from walkinghead.broker import NatsSettings
from walkinghead.broker._machines.nats.client.exchange import Exchange
from walkinghead.broker._machines.nats.client.jetstream import JetStream
from walkinghead.broker._machines.nats.wire import FromClient, Parcel


def test_a_question_is_asked_until_it_is_answered_which_ends_the_trouble():
    server, troubles, answers = FromClient(1000), [], []
    exchange = Exchange("token", server.feed)
    jetstream = JetStream(exchange, NatsSettings(), Limits(), Random(0), troubles.append, print)

    def steps():
        answers.append((yield from jetstream.call("INFO")))

    def next_question():
        while not server.buffered:
            exchange.now = max(exchange.now, exchange.deadline)
            exchange.handle_deadline()
        *_, [question] = iter(server.next_message, None)
        return question

    def answer(question, data):
        exchange.handle_parcel(Parcel(question.reply, b"1", b"", b"", data))

    exchange.handle_connected()
    exchange.start(steps(), print)
    first, second = next_question(), next_question()
    answer(first, b'{"late": 1}')
    answer(second, b'{"error": {"err_code": 10008}}')
    answer(next_question(), b'{"streams": 7}')
    assert [each.value for each in answers] == [{"streams": 7}]
    assert troubles == ["JetStream does not answer"] * 2 + [None]
