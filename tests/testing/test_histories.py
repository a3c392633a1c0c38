"""The public checkers pass what real components do under faults, and fail what is tampered with."""

import pytest
import trio
from hypothesis import given, settings, strategies

from walkinghead import open_node
from walkinghead.broker import connect, open_broker
from walkinghead.group import Message, open_group
from walkinghead.testing import (
    Fault,
    GroupHistory,
    Network,
    QueueHistory,
    TopicHistory,
    Violation,
    fault_schedules,
)

HOSTS = ["a", "b", "c"]
BETWEEN_HOSTS = "partition", "cut", "delay", "lose", "disconnect", "heal"
few = settings(max_examples=max(4, settings().max_examples // 20), deadline=None)


async def chat(network, order, faults=(), is_noted=lambda host, event: True):
    history, groups = GroupHistory(), {}

    async def member(host):
        join = [f"{each}:7000" for each in HOSTS]
        async with (
            open_node(f"{host}:7000", secret="s") as node,
            open_group(node, "g", join=join, order=order) as groups[host],
        ):
            async for event in groups[host]:
                if is_noted(host, event):
                    history.read(groups[host], event)

    async def all_speak(rounds):
        for _ in range(rounds):
            for group in groups.values():
                await group.send("hello")
                history.sent(group)
            await trio.sleep(1)

    for host in HOSTS:
        network.start(host, member, host)
    await trio.sleep(3)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(network.play, faults)
        await all_speak(10)
    await trio.sleep(15)
    await all_speak(1)
    return history, list(groups.values())


@few
@given(
    strategies.sampled_from(["fifo", "causal", "total"]),
    fault_schedules(HOSTS, verbs=BETWEEN_HOSTS, max_faults=4),
)
def test_a_group_keeps_its_promises(order, faults):
    network = Network()
    history, groups = network.run(chat, network, order, faults)
    history.check()
    history.check_complete(groups)


async def test_fifo_is_found_not_to_be_total(network):
    history, _ = await chat(network, "fifo")
    with pytest.raises(Violation, match="total order"):
        history.check("total")


@pytest.mark.parametrize(
    ("number", "complaint"), [(1, r"a:7000/\d lacks"), (5, "order"), (11, "nothing lost")]
)
async def test_a_message_that_a_member_misses_is_found(network, number, complaint):
    def is_noted(host, event):
        return not (host == "a" and isinstance(event, Message) and event.sequence == number)

    history, groups = await chat(network, "fifo", is_noted=is_noted)
    with pytest.raises(Violation, match=complaint):
        history.check() or history.check_complete(groups)


async def test_a_group_whose_members_all_restart_is_not_blamed(network):
    history, _ = await chat(
        network, "total", [Fault(2.2 * (host == "a"), "restart", host) for host in HOSTS]
    )
    history.check()
    assert len({each.group for each in history._histories.values()}) == 2


def test_an_empty_history_does_not_pass():
    with pytest.raises(Violation, match="no member has read"):
        GroupHistory().check()


async def broker():
    async with open_node("127.0.0.1:1234") as node, open_broker(node, data="queues"):
        await trio.sleep_forever()


async def work_through(network, faults, *, acks=lambda job: True):
    history = QueueHistory()

    async def worker():
        async with (
            connect("127.0.0.1:1234", connect_timeout=500) as client,
            client.open_consumer("q", ack_deadline=1000) as consumer,
        ):
            async for delivery in consumer:
                history.taken(delivery.payload, delivery)
                if acks(delivery.payload):
                    async with delivery:
                        await trio.sleep(0.3)

    network.start("broker", broker)
    network.start("worker", worker)
    async with connect("127.0.0.1:1234") as client, client.open_producer("q") as producer:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(network.play, faults)
            for job in range(20):
                history.sent(job, await producer.send(job))
                await trio.sleep(0.2)
        await trio.sleep(100)
    return history


@few
@given(fault_schedules(["broker", "worker"]))
def test_a_queue_loses_nothing(faults):
    network = Network()
    network.run(work_through, network, faults).check_complete()


async def test_a_job_that_is_never_done_is_found(network):
    history = await work_through(network, [], acks=lambda job: job != 19)
    with pytest.raises(Violation, match=r"^nothing lost: 19 was stored, and never acknowledged"):
        history.check_complete()
    history.check_complete(dead=[19])


async def follow(network, faults):
    history = TopicHistory()
    network.start("broker", broker)

    async def read(messages):
        async for message in messages:
            reader.received(message.payload)

    async with (
        connect("127.0.0.1:1234") as client,
        client.subscribe("t", on_gap=lambda missed: reader.gap(missed)) as messages,
        trio.open_nursery() as reading,
    ):
        reader = history.subscribed("t")
        reading.start_soon(read, messages)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(network.play, faults)
            for number in range(40):
                await client.publish(topic := "tu"[number % 2], number)
                history.published(client, number, topic)
                await trio.sleep(0.2)
        await client.flush()
        history.flushed(client)
        await trio.sleep(30)
        reading.cancel_scope.cancel()
    return reader


@few
@given(fault_schedules("broker"))
def test_a_topic_loses_nothing_in_silence(faults):
    network = Network()
    network.run(follow, network, faults).check_complete()


@pytest.mark.parametrize(
    ("seen", "complaint"),
    [("ac", "never silent"), ("aa", "once"), ("ab", "nothing lost"), ("z", "never published")],
)
def test_a_faulty_feed_is_found(seen, complaint):
    history = TopicHistory()
    reader = history.subscribed()
    for key in "abc":
        history.published("ada", key)
    history.flushed("ada")
    with pytest.raises(Violation, match=complaint):
        any(map(reader.received, seen)) or reader.check_complete()


async def test_a_member_that_returns_with_its_own_state_may_be_spared_a_repeat(network):
    history, groups = GroupHistory(), {}

    async def member(host):
        state = {"snapshot": list, "restore": print} if host == "c" else {}
        join = None if host == "a" else "a:1"
        async with (
            open_node(f"{host}:1", secret="s") as node,
            open_group(node, "g", join=join, order="fifo", **state) as groups[host],
        ):
            async for event in groups[host]:
                history.read(groups[host], event)

    for host in HOSTS:
        network.start(host, member, host)
    await trio.sleep(5)
    network.partition("c")
    await groups["c"].send("which only c delivers for now")
    history.sent(groups["c"])
    await trio.sleep(10)
    network.heal()
    await trio.sleep(15)
    network.start("d", member, "d")  # A further view closes the one that has the repeat.
    await trio.sleep(5)
    history.check()
    assert [len(groups[host].view.members) for host in HOSTS] == [4, 4, 4]
