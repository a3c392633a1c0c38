"""Whole components on the in-memory network."""

import socket
from contextlib import AsyncExitStack

import pytest
import trio

from tests.support import until
from walkinghead import Address, ListenError, StorageError, Tls, UnreachableError, open_node
from walkinghead._runtime.system import this_system
from walkinghead.broker import connect, open_broker
from walkinghead.chord import open_ring
from walkinghead.group import Message, View, list_groups, open_group
from walkinghead.mesh import open_mesh_client, open_mesh_server
from walkinghead.scribe import open_scribe
from walkinghead.testing import Fault, Network, check_ring

HOSTS = list("abcde")


async def member(views, name, hosts=HOSTS, heard=None):
    join = [f"{host}:7000" for host in hosts]
    async with (
        open_node("0.0.0.0:7000", secret="s") as node,
        open_group(node, "room", join=join, nick=name) as group,
    ):
        await group.send(name)
        async for event in group:
            if isinstance(event, View):
                views[name] = "".join(sorted(each.nick for each in event.members))
            elif isinstance(event, Message) and heard is not None:
                heard.append((trio.current_time(), name, event.payload))


async def start_members(network, hosts=HOSTS, heard=None):
    views = {}
    for host in hosts:
        network.start(host, member, views, host, hosts, heard)
    await trio.sleep(5)
    assert views == dict.fromkeys(hosts, "".join(hosts))
    return views


async def broker(data=None, **doors):
    async with open_node("127.0.0.1:1234") as node, open_broker(node, data=data, **doors):
        await trio.sleep_forever()


async def time_a_flush(client):
    began = trio.current_time()
    await client.publish("t", 0)
    await client.flush()
    return trio.current_time() - began


async def test_a_group_splits_and_heals_with_no_real_socket(network, monkeypatch):
    monkeypatch.setattr(socket, "socket", None)
    views = await start_members(network)
    network.partition(["a", "b"])
    await trio.sleep(10)
    assert [views[host] for host in HOSTS] == ["abcde"] * 2 + ["cde"] * 3
    network.heal()
    await trio.sleep(15)
    assert set(views.values()) == {"abcde"}


@pytest.mark.parametrize(("silently", "least", "most"), [(False, 0, 0.5), (True, 2, 6)])
async def test_a_kill_is_noticed_at_once_and_a_power_cut_by_silence(network, silently, least, most):
    views = await start_members(network, list("abc"))
    network.crash("c", silently=silently)
    began = trio.current_time()
    await until(lambda: views["a"] == "ab")
    assert least <= trio.current_time() - began < most
    network.restart("c")
    await trio.sleep(10)
    assert set(views.values()) == {"abc"}


async def test_a_crashed_app_has_no_last_words(network):
    async def publish_on_the_way_out():
        async with connect("127.0.0.1:1234") as client:
            try:
                await trio.sleep_forever()
            finally:
                with trio.move_on_after(5, shield=True):
                    await client.publish("t", "last words")
                    await client.flush()
                raise RuntimeError("a killed process raises nothing")  # noqa: ASYNC120

    network.start("broker", broker)
    network.start("app", publish_on_the_way_out)
    async with connect("127.0.0.1:1234") as client, client.subscribe("t") as messages:
        await trio.sleep(2)
        network.crash("app")
        await trio.sleep(10)
        with pytest.raises(trio.WouldBlock):
            messages.receive_nowait()


@pytest.mark.parametrize("silently", [False, True])
@pytest.mark.parametrize("url", ["tcp://127.0.0.1:1234", "udp://127.0.0.1:1234"])
async def test_a_hosts_disk_outlives_it(network, tmp_path, url, silently):
    network.start("broker", lambda: broker(tmp_path / "queues", udp="127.0.0.1:1234"))
    async with connect(url) as client, client.open_producer("q") as producer:
        await producer.send_many(range(50))
        await producer.flush()
        network.crash("broker", silently=silently)
        await trio.sleep(1)
        network.restart("broker")
        async with client.open_consumer("q") as consumer:
            for number in range(50):
                async with await consumer.receive() as delivery:
                    assert delivery.payload == number
    assert not list(tmp_path.iterdir())


async def test_each_host_has_its_own_disk_and_loopback(network):
    async with AsyncExitStack() as stack:
        brokers = {}
        for host in "ab":
            with network.on(host):
                node = await stack.enter_async_context(open_node("127.0.0.1:1234"))
            brokers[host] = await stack.enter_async_context(open_broker(node, data="queues"))
        with network.on("b"):
            async with connect("127.0.0.1:1234") as client, client.open_producer("q"):
                assert [len(await each.list_queues()) for each in brokers.values()] == [0, 1]
            with pytest.raises(ListenError, match="in use"):
                await stack.enter_async_context(open_node("127.0.0.1:1234"))
            with pytest.raises(StorageError, match="in use"):
                async with open_node() as other, open_broker(other, data="./queues"):
                    pass


async def test_a_cut_holds_one_way_only(network):
    network.start("broker", broker)
    with network.on("reader"):
        async with connect("127.0.0.1:1234") as reader, reader.subscribe("t") as messages:
            with network.on("writer"):
                async with connect("127.0.0.1:1234") as writer:
                    await writer.publish("greeting", 0)
                    await writer.flush()
                    network.cut("broker", "writer")
                    network.cut("reader", "broker")
                    await writer.publish("t", "through")
                    assert (await messages.receive()).payload == "through"
                    with trio.move_on_after(5) as waiting:
                        await writer.flush()
                    assert waiting.cancelled_caught
                    network.heal()


async def test_delay_and_loss_slow_tcp_and_lose_nothing(network):
    network.start("broker", broker)
    async with connect("127.0.0.1:1234") as client, client.subscribe("t") as messages:
        assert await time_a_flush(client) < 0.01
        network.delay(0.5, "broker")
        assert 0.25 <= await time_a_flush(client) < 0.8
        network.heal()
        network.lose(0.3)
        assert sum([await time_a_flush(client) for _ in range(30)]) > 2
        network.disconnect("broker")
        await time_a_flush(client)
        assert [(await messages.receive()).sequence for _ in range(33)] == list(range(1, 34))
        network.heal()


@pytest.mark.parametrize("scheme", ["tcp", "udp"])
async def test_large_messages_cross_a_lossy_path(network, scheme):
    network.start("broker", lambda: broker(udp="127.0.0.1:1234"))
    async with connect(f"{scheme}://127.0.0.1:1234") as client, client.subscribe("t") as messages:
        network.lose(0.1)
        await client.publish_many("t", payloads := [bytes([n]) * 400_000 for n in range(3)])
        assert [(await messages.receive()).payload for _ in payloads] == payloads
        network.heal()


async def test_a_ring_and_its_trees_mend(network):
    rings, heard = {}, []

    async def peer(name):
        async with (
            open_node(f"{name}:7000", secret="s") as node,
            open_ring(node, join=["a:7000", "b:7000"]) as rings[name],
            open_scribe(rings[name]) as scribe,
            scribe.subscribe("news") as news,
        ):
            await trio.sleep(40)
            await scribe.publish("news", name)
            async for message in news:
                heard.append(message.payload)

    for host in HOSTS:
        network.start(host, peer, host)
    await trio.sleep(10)
    check_ring(rings.values())
    network.crash("c", silently=True)
    del rings["c"]
    with pytest.raises(AssertionError, match="one ring"):
        check_ring(rings.values())
    await trio.sleep(40)
    check_ring(rings.values())
    assert sorted(heard) == sorted("abde" * 4)


async def test_a_mesh_keeps_its_users_through_a_crash_of_all(network):
    async def server(join):
        async with open_mesh_server("0.0.0.0:3780", data="users", secret="s", join=join):
            await trio.sleep_forever()

    network.start("a", server, None)
    network.start("b", server, "a:3780")
    await trio.sleep(5)
    async with open_mesh_client("a:3780", username="ada", user_secret="pw", register=True):
        pass
    network.restart("a")
    network.restart("b")
    async with open_mesh_client("b:3780", username="ada", user_secret="pw") as client:
        await client.send({"n": 1})
        assert (await client.receive())["authenticated_user"] == "ada"


async def test_tls_and_a_host_that_is_not_there(network, tls_files):
    tls = Tls.from_files(**tls_files)
    async with open_node(tls=tls) as node, open_group(node, "g"), open_node(None, tls=tls) as other:
        assert [each.name for each in await list_groups(other, node.address)] == ["g"]
        with pytest.raises(UnreachableError, match="no such host"):
            await list_groups(other, "nowhere:1")


def history_of(seed):
    network, heard = Network(seed), []

    async def main():
        await start_members(network, heard=heard)
        await network.play([Fault(1, "lose", 0.2), Fault(1, "crash", "a"), Fault(2, "cut", "b")])
        await trio.sleep(15)

    network.run(main)
    return heard


def test_a_seed_repeats_a_run_to_the_instant():
    assert history_of(1) == history_of(1) != history_of(2)


def test_an_apps_error_ends_the_test_and_names_its_host():
    async def fail():  # noqa: ASYNC124 - an app is async
        raise KeyError("oops")

    async def main():
        network.start("a", fail)
        await trio.sleep_forever()

    network = Network()
    with pytest.raises(KeyError, match="on the host a"):
        network.run(main)


@pytest.mark.parametrize("error", [AssertionError, KeyError])
@pytest.mark.parametrize("crashes", [False, True])
def test_a_failure_is_not_lost_while_its_app_unwinds(error, crashes):
    done, network = trio.Event(), Network()

    async def fail():
        async with open_node() as node, open_broker(node, data="queues"):
            done.set()
            raise error

    async def main():
        network.start("a", fail)
        await done.wait()
        if crashes:
            network.crash("a")
            await trio.sleep(5)

    with pytest.raises(error):
        network.run(main)


async def test_a_dead_host_dials_nobody_and_no_datagram_crosses_a_cut(network):
    with network.on("a"):
        system = this_system()
    async with (
        this_system().open_listener(Address("test", 1)) as tcp,
        this_system().open_listener(Address("test", 1), socket.SOCK_DGRAM) as udp,
        trio.open_nursery() as nursery,
    ):
        network.delay(2)
        network.partition("a")
        (await system.connect_datagrams(udp.address, 0)).send(b"early")
        nursery.start_soon(system.connect, tcp.address)
        await trio.sleep(0.5)
        network.crash("a")
        network.heal()
        await trio.sleep(20)
        assert not tcp.sockets[0].is_readable()
        assert not udp.sockets[0].is_readable()
        nursery.cancel_scope.cancel()


async def test_a_blocked_writer_finds_that_its_peer_has_restarted(network):
    with network.on("a"):
        async with this_system().open_listener(Address("a", 1)) as listener:
            system = network._hosts["test"].process
            near = await system.connect(listener.address)
            near.send(bytes(10**6))
            await trio.sleep(1)
            async with trio.open_nursery() as nursery:
                nursery.start_soon(system.wait_writable, near)
                await trio.sleep(1)
                network.crash("a", silently=True)
                network.restart("a")
            near.send(b"more")
            await system.wait_readable(near)
            with pytest.raises(ConnectionResetError):
                near.recv(1)


def test_a_test_that_hangs_ends_at_the_time_limit():
    async def hang():
        await trio.sleep_forever()

    with pytest.raises(TimeoutError, match=r"time_limit; it waits at .*test_network.py:\d+"):
        Network(time_limit=20).run(hang)


async def test_it_opens_in_a_run_of_ones_own(autojump_clock):
    async with Network().open() as network:
        await start_members(network, list("ab"))
    async with open_node() as node:
        assert node._driver.system is not network._hosts["test"].process


async def test_misuse_is_refused(network):  # noqa: ASYNC124 - it runs on the network
    network.start("a", trio.sleep_forever)
    for misuse, complaint in [
        (lambda: network.partition("z"), "there is no host 'z', only test, a"),
        (lambda: network.lose(2), "from 0 to 1"),
        (lambda: network.delay(-1), "not negative"),
        (lambda: network.start("localhost", trio.sleep_forever), "every host"),
        (lambda: Fault(0, "melt"), "is no fault"),
    ]:
        with pytest.raises(ValueError, match=complaint):
            misuse()
    with pytest.raises(RuntimeError, match="not running"):
        Network().start("a", trio.sleep_forever)
