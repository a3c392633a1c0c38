import signal
import socket

import pytest


def texts(subscriber):
    return [event["text"] for event in subscriber.all("message")]


@pytest.fixture(params=["tcp", "udp"])
def served(start, request):
    """A broker, a way to start it again, and a way to start its clients."""
    broker = start("broker", "--memory", "--listen", "127.0.0.1:0", "--udp", "127.0.0.1:0")
    udp = broker.first("ready")["udp"]
    url = f"udp://{udp}" if request.param == "udp" else f"tcp://{broker.address}"
    return (
        broker,
        lambda: start("broker", "--memory", "--listen", broker.address, "--udp", udp),
        lambda *arguments: start("topic", *arguments, "--broker", url, "--arq", "go-back-n"),
    )


def test_an_idle_subscriber_outlives_a_killed_broker(served):
    broker, start_again, topic = served
    subscriber = topic("subscribe", "a.*", "b", "--count", 3)
    subscriber.first("ready")
    assert topic("publish", "a.x").finish(b"one\r\n\ntwo") == 0
    subscriber.wait_until(lambda: len(texts(subscriber)) == 2)
    broker.stop()
    broker = start_again()
    assert subscriber.first("gap") == {"event": "gap", "missed": None}
    publisher = topic("publish", "b")
    assert publisher.finish(b"three\n\xff\nnever\n") == 1
    assert "line 2" in publisher.errors
    assert subscriber.wait() == broker.stop(signal.SIGTERM) == 0
    assert texts(subscriber) == ["one", "two", "three"]
    first, *_, last = subscriber.all("message")
    assert first["publisher"] != last.pop("publisher")
    assert last == {
        "event": "message",
        "topic": "b",
        "text": "three",
        "sequence": 1,
    }


def test_a_stopped_subscriber_is_told_exactly_what_it_missed(served):
    _, _, topic = served
    subscriber = topic("subscribe", "t")
    subscriber.first("ready")
    subscriber.process.send_signal(signal.SIGSTOP)
    assert topic("publish", "t").finish(b"".join(b"%d\n" % n for n in range(15_000))) == 0
    subscriber.process.send_signal(signal.SIGCONT)
    missed = subscriber.first("gap")["missed"]
    assert texts(subscriber) == [str(n) for n in range(15_000 - missed)]
    assert subscriber.stop(signal.SIGINT) == 0


def test_a_publisher_reports_a_lost_broker_while_its_input_is_quiet(served):
    broker, _, topic = served
    subscriber = topic("subscribe", "t")
    subscriber.first("ready")
    publisher = topic("publish", "t", "--connect-timeout", 3)
    publisher.type(b"hello\n")
    subscriber.first("message")
    broker.stop()
    assert (publisher.wait(), "gave up after 3 s" in publisher.errors) == (1, True)


@pytest.mark.parametrize(
    ("arguments", "complaint"), [(("publish", "a.*"), "wildcard"), (("subscribe", "a..b"), "empty")]
)
def test_a_bad_name_is_one_sentence(start, arguments, complaint):
    command = start("topic", *arguments, "--broker", "tcp://127.0.0.1:1")
    assert (command.wait(), complaint in command.errors) == (1, True)


def test_a_stock_nats_clients_message_is_shown_as_text(start):
    broker = start("broker", "--memory", "--listen=127.0.0.1:0", "--nats=127.0.0.1:0")
    subscriber = start("topic", "subscribe", "t", "--broker", broker.address)
    subscriber.first("ready")
    host, _, port = broker.first("ready")["nats"].partition(":")
    with socket.create_connection((host, int(port))) as stock:
        stock.sendall("PUB t 2\r\né\r\n".encode())
        assert subscriber.first("message")["text"] == "é"
