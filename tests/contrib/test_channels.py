"""The channel layer against its specification. Two layers stand for two processes."""

import asyncio
import os
import random
import string
from concurrent.futures import ThreadPoolExecutor

import pytest
from asgiref.sync import async_to_sync, sync_to_async
from channels.exceptions import ChannelFull, InvalidChannelLayerError, MessageTooLarge

from tests.support import WAIT_TIMEOUT, under_asyncio
from tests.web.conftest import wait_for
from walkinghead import OutcomeUnknownError, blocking
from walkinghead.contrib.channels import ChannelLayer, _expiry, _inbox, _sender

NAMES = ["a", "a.b", "a..b", ".", "-_", "a?b", "a!", "a.b!c.d", "x" * 100, "a.group", "a.0"]
KINDS = pytest.mark.parametrize("kind", ["normal", "named!local", "new"])


@pytest.fixture
def layers(url, prefix):
    return lambda **options: [ChannelLayer(url, prefix=prefix, **options) for _ in range(2)]


async def channel_of(layer, kind):
    return await layer.new_channel() if kind == "new" else kind


async def receive(layer, channel):
    return await asyncio.wait_for(layer.receive(channel), WAIT_TIMEOUT)


async def expect_empty(sender, reader, channel):
    """Messages keep their order, so the next one shows that nothing was before it."""
    await sender.send(channel, {"type": "last"})
    assert await receive(reader, channel) == {"type": "last"}


@KINDS
@under_asyncio
async def test_messages_wait_for_a_reader_and_keep_their_order_and_types(layers, kind):
    one, two = layers()
    await one.group_add("g", channel := await channel_of(two, kind))
    values = [b"\xff", "é", -(2**63), 1.5, [[]], {"k": None}, True, *range(20)]
    for index, value in enumerate([*values, (1, 2)]):
        await (one.send(channel, {"v": value}) if index % 2 else one.group_send("g", {"v": value}))
    assert [(await receive(two, channel))["v"] for _ in range(28)] == [*values, [1, 2]]


@under_asyncio
async def test_every_name_is_a_channel_of_its_own_and_others_are_refused(layers):
    one, two = layers()
    for name in NAMES:
        await one.group_add(group := name.replace("!", "_").replace("?", "-"), name)
        await one.group_send(group, {"name": name})
    assert [(await receive(two, name))["name"] for name in NAMES] == NAMES
    for name in "", "a b", "é", "a!b!c", "x" * 101, "a\n", "*", None:
        for call in one.send(name, {}), one.receive(name), one.group_add(name, "a"):
            with pytest.raises(TypeError):
                await call
    for message in "text", {"v": object()}:
        with pytest.raises(TypeError):
            await one.send("a", message)


@under_asyncio
async def test_each_message_goes_to_one_of_several_readers(layers):
    async def read(layer):
        while True:
            got.append((await layer.receive("work"))["n"])
            if len(got) == 60:
                done.set()

    (one, two), got, done = layers(), [], asyncio.Event()
    readers = [asyncio.create_task(read(layer)) for layer in (one, one, two, two)]
    await asyncio.gather(*(one.send("work", {"n": n}) for n in range(60)))
    await asyncio.wait_for(done.wait(), WAIT_TIMEOUT)
    for reader in readers:
        reader.cancel()
    assert sorted(got) == list(range(60))


@KINDS
@under_asyncio
async def test_a_full_channel_refuses_a_send_and_drops_a_groups_message(layers, kind):
    one, two = layers(capacity=3)
    channel, other = await channel_of(two, kind), await two.new_channel()
    for member in channel, other:
        await one.group_add("g", member)
    for number in range(3):
        await one.send(channel, {"n": number})
    with pytest.raises(ChannelFull):
        await one.send(channel, {"n": "refused"})
    await one.group_send("g", {"n": "dropped"})
    assert await receive(two, other) == {"n": "dropped"}
    assert [(await receive(two, channel))["n"] for _ in range(3)] == [0, 1, 2]
    await expect_empty(one, two, channel)


@under_asyncio
async def test_capacity_goes_by_pattern_and_is_shared_up_to_the_mark(layers):
    one, two = layers(channel_capacity={"small*": 2})
    await one.send("small!a", {"n": 1})
    await one.send("small!b", {"n": 2})
    with pytest.raises(one.ChannelFull):
        await one.send("small!c", {})
    assert await receive(two, "small!b") == {"n": 2}
    assert await receive(two, "small!") == {"n": 1}


@KINDS
@under_asyncio
async def test_messages_and_memberships_expire(layers, kind):
    (brief, _), (one, two) = layers(expiry=0.3, group_expiry=0.3, capacity=2), layers(capacity=2)
    await brief.group_add("g", channel := await channel_of(two, kind))
    await brief.send(channel, {"n": 1})
    await brief.group_send("g", {"n": 2})
    await asyncio.sleep(0.4)
    await one.group_send("g", {"n": 3})
    await expect_empty(one, two, channel)


@under_asyncio
async def test_a_group_reaches_each_member_once_until_it_is_discarded(layers):
    one, two = layers()
    members = [(two, await two.new_channel()) for _ in range(260)] + [
        (one, await one.new_channel())
    ]
    await asyncio.gather(*(one.group_add("g", channel) for _, channel in [*members, members[0]]))
    await one.group_add("g.other", members[1][1])
    for _ in range(2):
        await one.group_discard("g", members[1][1])
    await one.group_send("g", {"list": []})
    await two.group_send("nobody", {})
    for layer, channel in members[:1] + members[2:]:
        message = await receive(layer, channel)
        assert message == {"list": []}
        message["list"].append("each has a copy")
    for layer, channel in members[:2]:
        await expect_empty(one, layer, channel)


@KINDS
@under_asyncio
async def test_a_flush_empties_it_for_every_process(layers, kind):
    one, two = layers()
    await one.group_add("g", channel := await channel_of(two, kind))
    for _ in range(2):
        await one.send(channel, {})
        await one.group_send("g", {})
    await receive(two, channel)
    await one.flush()
    await one.group_send("g", {})
    await expect_empty(one, two, channel)


@under_asyncio
async def test_a_message_may_have_a_mebibyte_as_json(layers):
    one, two = layers()
    await one.group_add("g", channel := await two.new_channel())
    text = "".join(random.choices(string.ascii_letters + string.digits, k=2**20 - 8))
    for value in text, [0.5] * (2**18 - 2), os.urandom(1_000_000):
        await one.send(channel, {"v": value})
        await one.group_send("g", {"v": value})
        assert [await receive(two, channel) for _ in range(2)] == [{"v": value}] * 2
    for send in one.send, one.group_send:
        with pytest.raises(MessageTooLarge):
            await send("g", {"v": "x" * 2**21})


@KINDS
@under_asyncio
async def test_a_receive_that_is_cancelled_at_any_moment_loses_nothing(layers, kind):
    one, two = layers()
    channel, got = await channel_of(two, kind), []
    for number in range(20):
        await one.send(channel, {"n": number})
    async with asyncio.timeout(WAIT_TIMEOUT):
        while len(got) < 20:
            await asyncio.sleep(random.uniform(0, 0.002))
            await asyncio.wait([task := asyncio.create_task(two.receive(channel))], timeout=0.001)
            if not task.cancel():
                got.append(task.result()["n"])
    assert got == list(range(20))


def test_it_works_from_short_lived_loops_on_several_threads(layers, monkeypatch):
    def echo(number):
        channel = async_to_sync(layer.new_channel)()
        async_to_sync(layer.group_add)(f"g{number}", channel)
        async_to_sync(layer.group_send)(f"g{number}", {"n": number})
        async_to_sync(layer.send)(f"c{number % 4}-{number}", async_to_sync(receive)(layer, channel))
        return async_to_sync(receive)(layer, f"c{number % 4}-{number}")["n"]

    monkeypatch.setattr(_inbox, "SWEEP_INTERVAL", 0.01)  # So watches end, and begin again.
    layer, _ = layers()
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(echo, range(12))) == list(range(12))
    async_to_sync(layer.close)()


@under_asyncio
async def test_other_traffic_costs_a_group_no_message(layers):
    async def send_to_group(numbers):
        for number in numbers:
            await one.group_send("g", {"n": number})

    async def reuse_deleted_keys():
        for _ in range(6):
            await one.group_add("other", "c")
            await one.group_discard("other", "c")
            await expect_empty(one, one, "c")

    one, two = layers()
    await one.group_add("g", channel := await two.new_channel())
    await asyncio.gather(reuse_deleted_keys(), *(send_to_group(range(n, 60, 4)) for n in range(4)))
    assert sorted([(await receive(two, channel))["n"] for _ in range(60)]) == list(range(60))


def test_what_has_expired_leaves_the_store_though_nobody_reads(layers, url, prefix, monkeypatch):
    def has_only_what_lasts():
        async_to_sync(lasting.group_send)("nobody", {})  # On NATS, any call may start a sweep.
        return set(store.keys()) - {"swept"} == kept

    monkeypatch.setattr(_expiry, "STORE_SWEEP_INTERVAL", 0.1)
    (brief, _), (lasting, _) = layers(expiry=0.2, group_expiry=0.2), layers(expiry=999)
    ended, kept = f"specific.wh-{'0' * 16}-0!a", {"g.kept.kept", "m.kept.0"}
    async_to_sync(lasting.group_add)("kept", "kept")
    async_to_sync(lasting.send)("kept", {})
    async_to_sync(brief.group_add)("g", ended)
    async_to_sync(brief.group_send)("g", {})
    async_to_sync(brief.send)(ended, {})
    with blocking.shared_client(url).open_store(f"channels-{prefix}") as store:
        wait_for(has_only_what_lasts)


@under_asyncio
async def test_a_membership_that_was_used_still_expires_and_can_be_renewed(layers):
    (brief, _), (one, two) = layers(group_expiry=0.3), layers()
    await brief.group_add("g", "ends")
    await brief.group_add("g", "stays")
    await one.group_send("g", {"n": 1})
    await one.group_add("g", "stays")
    await asyncio.sleep(0.4)
    await one.group_send("g", {"n": 2})
    await one.send("ends", {"n": 3})
    for channel, last in ("ends", 3), ("stays", 2):
        # On a slow machine, the membership has expired before the first message too.
        while (number := (await receive(two, channel))["n"]) == 1:
            pass
        assert number == last


@under_asyncio
async def test_a_membership_that_is_renewed_for_less_time_expires_sooner(layers):
    (brief, _), (one, two) = layers(group_expiry=0.1), layers()
    await one.group_add("g", "c")
    await one.group_send("g", {"n": 1})
    assert await receive(two, "c") == {"n": 1}
    await brief.group_add("g", "c")
    await asyncio.sleep(0.2)
    await one.group_send("g", {"n": 2})
    await expect_empty(one, two, "c")


def test_a_flush_reaches_a_message_that_outlasts_a_later_one(layers, url, prefix, monkeypatch):
    def is_slot_gone():
        async_to_sync(one.group_send)("nobody", {})  # On NATS, any call may start a sweep.
        return not store.keys("m.")

    monkeypatch.setattr(_expiry, "STORE_SWEEP_INTERVAL", 0.1)
    monkeypatch.setattr(_sender, "FLUSH_TIMEOUT", WAIT_TIMEOUT)
    (brief, _), (one, two) = layers(expiry=0.1), layers(expiry=999)
    async_to_sync(one.group_add)("g", channel := async_to_sync(two.new_channel)())
    async_to_sync(one.group_send)("g", {"n": 1})
    async_to_sync(brief.group_send)("g", {"n": 2})
    with blocking.shared_client(url).open_store(f"channels-{prefix}") as store:
        wait_for(is_slot_gone)
    async_to_sync(one.flush)()
    async_to_sync(expect_empty)(one, two, channel)


@pytest.mark.parametrize("was_deleted", [False, True])
@under_asyncio
async def test_a_receive_that_fails_leaves_the_message_if_the_store_has_it(
    layers, monkeypatch, was_deleted
):
    def fail(store, key, **options):
        monkeypatch.undo()
        if was_deleted:
            store.delete(key, **options)
        raise OutcomeUnknownError("no answer")

    one, two = layers()
    await one.send("c", {"n": 1})
    monkeypatch.setattr(blocking.Store, "delete", fail)
    with pytest.raises(OutcomeUnknownError):
        await receive(two, "c")
    await one.send("c", {"n": 2})
    for number in [2] if was_deleted else [1, 2]:
        assert await receive(two, "c") == {"n": number}


@under_asyncio
async def test_senders_that_race_all_leave_out_an_expired_member(layers):
    (brief, _), (one, two) = layers(group_expiry=0.1), layers()
    await brief.group_add("g", "c")
    await asyncio.sleep(0.2)
    await asyncio.gather(*(one.group_send("g", {}) for _ in range(16)))
    await expect_empty(one, two, "c")


@under_asyncio
async def test_it_needs_no_thread_of_the_event_loops(layers):
    (layer, _), loop = layers(), asyncio.get_running_loop()
    loop.set_default_executor(ThreadPoolExecutor(1))
    send = sync_to_async(async_to_sync(layer.send), thread_sensitive=False)
    await asyncio.wait_for(send("c", {}), WAIT_TIMEOUT)
    assert await receive(layer, "c") == {}


@under_asyncio
async def test_a_group_message_comes_once_and_outlives_a_briefer_one(layers):
    (brief, _), (one, two) = layers(expiry=0.1), layers()
    await one.group_add("g", channel := await two.new_channel())
    await one.group_send("g", {"n": 1})
    await brief.group_send("g", {"n": 2})
    await asyncio.sleep(0.3)
    await one.group_send("g", {"n": 3})
    assert [(await receive(two, channel))["n"] for _ in range(2)] == [1, 3]
    await two.close()
    await expect_empty(one, two, channel)


@under_asyncio
async def test_a_cancelled_add_does_not_overtake_a_later_discard(layers):
    one, two = layers()
    channel = await two.new_channel()
    for _ in range(30):
        adding = asyncio.create_task(one.group_add("g", channel))
        await asyncio.sleep(random.uniform(0, 0.0005))
        adding.cancel()
        await asyncio.wait([adding])
        await one.group_discard("g", channel)
        await one.group_send("g", {})
    await expect_empty(one, two, channel)


@pytest.mark.parametrize("config", [{"hosts": []}, {"url": "no://"}, {"url": "file:x", "typo": 1}])
def test_a_wrong_config_is_named(config):
    with pytest.raises(InvalidChannelLayerError, match="CONFIG"):
        ChannelLayer(**config)
