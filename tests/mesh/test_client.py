"""`open_mesh_client`."""

import json
from functools import partial

import pytest
import trio
import trio.testing

from tests.support import Wire, free_port, open_server, open_servers, until
from walkinghead import (
    AuthenticationError,
    LimitError,
    Limits,
    OutcomeUnknownError,
    RefusedError,
    UnreachableError,
)
from walkinghead._core.limits import KIB, MIB
from walkinghead.mesh import MeshSettings, open_mesh_client


@pytest.fixture
async def server():
    async with open_server() as server:
        yield server


@pytest.fixture
async def client(server):
    async with open_mesh_client(server.address) as client:
        yield client


async def enter(*server, **arguments):
    async with open_mesh_client(*server, **arguments) as client:
        return client


async def killable(nursery, **arguments):
    async def serve_until_cancelled(task_status):
        with trio.CancelScope() as scope:
            async with open_server(**arguments) as server:
                task_status.started((server, scope.cancel))
                await trio.sleep_forever()

    return await nursery.start(serve_until_cancelled)


async def take_numbers(client, count):
    return [(await client.receive())["n"] for _ in range(count)]


async def test_an_activity_comes_back_with_its_user(server):
    activity = {"big": 10**40, "text": "\ud800\t\n😀", "none": None, "float": 1.0}
    async with open_mesh_client(str(server.address), username="ada", register=True) as client:
        assert isinstance(client, trio.abc.ReceiveChannel)
        await client.send(activity)
        assert repr(await client.receive()) == repr(activity | {"authenticated_user": "ada"})
    await enter(server.address, username="ada", user_secret=client.user_secret)


async def test_refusals_are_told_apart(server):
    await enter(server.address, username="ada", user_secret="s", register=True)
    with pytest.raises(RefusedError, match="already registered"):
        await enter(server.address, username="ada", user_secret="s", register=True)
    with pytest.raises(AuthenticationError):
        await enter(server.address, username="ada", user_secret="wrong")
    with pytest.raises(UnreachableError, match=f"127.0.0.1:{(port := free_port())}"):
        await enter(f"127.0.0.1:{port}", connect_timeout=0.2)


def nested(levels):
    return {"a": nested(levels - 1)} if levels > 1 else {}


@pytest.mark.parametrize(
    ("activity", "error"),
    [
        ("text", TypeError),
        ({"a": b"bytes"}, TypeError),
        ({"a": float("nan")}, ValueError),
        ({"a": "." * MIB}, LimitError),
        (nested(100), LimitError),
    ],
    ids=lambda value: str(value)[:20],
)
async def test_what_a_server_would_refuse_raises_and_sends_nothing(client, activity, error):
    with pytest.raises(error):
        await client.send_many([{"n": 0}, activity])
    await client.send({"n": 1} | nested(99))
    assert await take_numbers(client, 1) == [1]


async def test_cancelled_calls_have_no_effect(client):
    await client.send({"n": 1})
    await until(lambda: client.statistics().unread)
    calls = (
        partial(client.send, {"n": 2}),
        partial(client.send_many, [{"n": 2}]),
        client.receive,
        client.receive_many,
        client.flush,
    )
    for call in calls:
        with trio.CancelScope() as scope:
            scope.cancel()
            await call()
        assert scope.cancelled_caught
    await client.send({"n": 3})
    assert await take_numbers(client, 2) == [1, 3]


async def test_nowait_and_many(server):
    async with open_mesh_client(server.address, limits=Limits(buffer_messages=5)) as client:
        with pytest.raises(trio.WouldBlock):
            client.receive_nowait()
        for number in range(5):
            client.send_nowait({"n": number})
        with pytest.raises(trio.WouldBlock):
            client.send_nowait({"n": 5})
        await until(lambda: client.statistics().unread == 5)
        assert [each["n"] for each in await client.receive_many(3)] == [0, 1, 2]
        assert client.receive_nowait()["n"] == 3


async def test_closing_wakes_a_receiver_and_refuses_more(client):
    async def receive():
        with pytest.raises(trio.ClosedResourceError):
            await client.receive()

    async with trio.open_nursery() as nursery:
        nursery.start_soon(receive)
        await trio.testing.wait_all_tasks_blocked()
        await client.aclose()
    with pytest.raises(trio.ClosedResourceError):
        await client.send({})


async def test_the_bodys_exception_comes_out_as_itself():
    async def fail():
        async with open_server() as server, open_mesh_client(server.address):
            raise KeyError("mine")

    with pytest.raises(KeyError, match="mine"):
        await fail()


async def test_leaving_the_block_flushes():
    async with open_servers(2) as (one, two), open_mesh_client(two.address) as receiver:
        async with open_mesh_client(one.address, receive=False) as sender:
            await sender.send_many({"n": number} for number in range(5000))
        assert two.statistics().activities_delivered == 5000
        assert await take_numbers(receiver, 5000) == list(range(5000))


async def test_an_app_that_sends_everything_before_it_receives_does_not_deadlock(server):
    async with open_mesh_client(server.address, limits=Limits(buffer_messages=100)) as client:
        await client.send_many({"n": number} for number in range(2000))
        await client.flush()
        assert await take_numbers(client, 2000) == list(range(2000))


async def test_loss_goes_to_on_gap_at_its_place():
    stream, limits = [], Limits(buffer_messages=10)
    async with (
        open_server(settings=MeshSettings(log_bytes=64 * KIB)) as server,
        open_mesh_client(
            server.address, limits=limits, on_gap=lambda n: stream.extend([None] * n)
        ) as client,
    ):
        await client.send_many({"n": number, "pad": "." * KIB} for number in range(500))
        await client.flush()
        while len(stream) < 500:
            number = (await client.receive())["n"]
            stream.append(number)
    assert None in stream
    assert all(value in (None, number) for number, value in enumerate(stream))


async def test_it_resumes_on_another_server(nursery):
    first, kill = await killable(nursery)
    async with (
        open_server(join=first.address) as second,
        open_mesh_client(first.address, username="ada", register=True) as client,
    ):
        for number in range(3000):
            await client.send({"n": number})
            if number == 1500:
                kill()
        assert await take_numbers(client, 3000) == list(range(3000))
        assert client.server == second.address


async def test_losing_the_mesh_says_that_the_outcome_is_unknown(nursery):
    server, kill = await killable(nursery)

    async def send_and_leave():
        async with open_mesh_client(server.address, connect_timeout=1) as client:
            kill()
            await until(lambda: client.statistics().server is None)
            await client.send({})

    with pytest.raises(OutcomeUnknownError, match="unconfirmed: 1"):
        await send_and_leave()


async def test_it_works_with_a_server_that_knows_only_the_classic_commands(nursery):
    async def classic(stream):
        wire = Wire(stream)
        await wire.expect("LOGIN")
        await wire.send("LOGIN_SUCCESS", info="logged in as user anonymous")
        while (message := json.loads(await wire.line()))["command"] == "ACTIVITY_MESSAGE":
            activity = message["activity"] | {"authenticated_user": "anonymous"}
            await wire.send("ACTIVITY_BROADCAST", activity=activity)

    [listener] = await nursery.start(partial(trio.serve_tcp, classic, 0, host="127.0.0.1"))
    async with open_mesh_client(f"127.0.0.1:{listener.socket.getsockname()[1]}") as client:
        await client.send({"n": 1})
        await client.flush()
        assert await take_numbers(client, 1) == [1]


@pytest.mark.parametrize(
    "mistake",
    [
        *({name: 5} for name in ("username", "user_secret", "register", "tls", "limits", "on_gap")),
        {"on_gap": trio.sleep},
        {"connect_timeout": 0},
        {"username": "ada"},
    ],
    ids=lambda mistake: next(iter(mistake)),
)
async def test_a_mistaken_argument_is_named(server, mistake):
    with pytest.raises((TypeError, ValueError), match=next(iter(mistake))):
        await enter(server.address, **mistake)


async def test_a_username_past_the_limit_is_refused_before_any_dial():
    with pytest.raises(LimitError, match="limit of 255 bytes"):
        await enter(f"127.0.0.1:{free_port()}", username="é" * 128, register=True)
