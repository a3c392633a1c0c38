"""Quick paths that repeat others must do as those do."""

from contextlib import suppress

import pytest
import trio
import trio.testing
from hypothesis import given, strategies

from tests.broker.components import open_client
from tests.support import PATIENCE
from walkinghead import LimitError, Limits, open_node
from walkinghead.broker import connect, open_broker
from walkinghead.broker._machines.client import ClientMachine
from walkinghead.broker._machines.topics.messages import Confirm, Publish, cost_of
from walkinghead.broker._machines.topics.publisher import PublisherMachine


@given(strategies.sampled_from([1, 100, 70_000]), strategies.integers(-1, 1), strategies.booleans())
def test_the_last_message_is_cut_as_any_other(size, spare_credit, is_request):
    def cut(*, is_last):
        publisher, sent = PublisherMachine(Limits(), lambda: None), []
        publisher.handle_confirm(Confirm(0, cost_of(len("topic") + size) + spare_credit))
        if is_request:
            publisher.publish_alone("topic", bytes(size), "inbox", 1)
        else:
            publisher.publish("topic", bytes(size))
        if not is_last:
            publisher.publish("topic", b"no credit is left for this")
        publisher.advance(sent.append, 0)
        runs = [each for each in sent if isinstance(each, Publish)]
        return runs, publisher._sent, publisher.ever_sent, publisher._unused

    assert cut(is_last=True) == cut(is_last=False)
    assert len(cut(is_last=True)[0]) == (spare_credit >= 0)


@pytest.mark.parametrize("verb", ["publish", "_reply"])
async def test_a_reply_is_sent_as_a_publication_is(verb):
    async with (
        open_node() as node,
        open_broker(node, data=None) as broker,
        connect(broker.url) as listener,
        connect(broker.url, limits=Limits(buffer_messages=1, message_bytes=100)) as client,
        listener.subscribe("t") as messages,
    ):
        send = getattr(client, verb)
        with trio.CancelScope() as scope:
            scope.cancel()
            await send("t", "cancelled", payload_type=None)
        with pytest.raises(LimitError):
            await send("t", bytes(200), payload_type=None)
        with pytest.raises(TypeError):
            await send("t", "text", payload_type=int)
        for number in range(5):
            await send("t", number, payload_type=int)
            assert client._publisher.confirmed >= number  # It has waited for room.
        assert [(await messages.receive()).payload for _ in range(5)] == list(range(5))
    with pytest.raises(trio.ClosedResourceError):
        await send("t", 0, payload_type=None)


async def test_a_bug_in_a_round_that_a_call_hurries_stops_the_client(monkeypatch):
    def fail_once(*_):
        monkeypatch.setattr(ClientMachine, "handle_deadline", handle_deadline)
        raise ZeroDivisionError

    async def reply_and_catch_all():
        async with open_client() as (_, client):
            await trio.testing.wait_all_tasks_blocked()
            monkeypatch.setattr(client._line.driver.pump, "is_clear", lambda now: True)
            monkeypatch.setattr(ClientMachine, "handle_deadline", fail_once)
            with suppress(ZeroDivisionError):
                await client._reply("t", 1, None)
            await trio.sleep(PATIENCE)

    handle_deadline = ClientMachine.handle_deadline
    with pytest.raises(ZeroDivisionError):
        await reply_and_catch_all()
