"""How the channel layer frees space on NATS, where its keys have no time to live."""

import asyncio
import os
import time
from contextlib import suppress

import nats
import pytest
from asgiref.sync import async_to_sync
from channels.exceptions import ChannelFull

from tests.broker.nats.servers import run_server
from tests.contrib.conftest import close_shared_client
from tests.web.conftest import wait_for
from walkinghead import LimitError, blocking
from walkinghead.broker._nats.client.buckets import Bucket
from walkinghead.contrib.channels import ChannelLayer, _expiry


@pytest.fixture
def url(tmp_path):
    with run_server(tmp_path, "jetstream {store_dir: store, max_file_store: 4MB}") as server:
        yield server.url
        close_shared_client(server.url)


@pytest.fixture
def store(url):
    with blocking.shared_client(url).open_store("channels-asgi") as store:
        yield store


@pytest.mark.parametrize("after", ["keys", "get"])
def test_a_send_takes_a_slot_that_is_swept_while_it_looks(url, store, monkeypatch, after):
    def read_then_sweep(self, key):
        found = read(self, key)
        monkeypatch.undo()
        _expiry._sweep(store)
        return found

    async_to_sync(ChannelLayer(url, capacity=1, expiry=0.01).send)("c", {"n": 1})
    time.sleep(0.02)
    layer, read = ChannelLayer(url, capacity=1), getattr(blocking.Store, after)
    monkeypatch.setattr(blocking.Store, after, read_then_sweep)
    async_to_sync(layer.send)("c", {"n": 2})
    assert getattr(blocking.Store, after) is read
    assert async_to_sync(layer.receive)("c") == {"n": 2}


def test_a_sweep_that_is_cut_short_does_not_put_off_the_next(url, store, monkeypatch):
    def end(*_, **__):
        raise blocking.ClosedResourceError

    layer = ChannelLayer(url, expiry=0.01)
    async_to_sync(layer.send)("c", {})
    time.sleep(0.02)
    with monkeypatch.context() as patch:
        patch.setattr(blocking.Store, "delete", end)
        layer._sweeper._run()
    assert store.keys("m.") == ["m.c.0"]
    layer._sweeper._run()
    assert store.keys("m.") == []


def test_a_store_that_read_messages_have_filled_is_still_swept(url, monkeypatch):
    async def send_and_read():
        for number in range(50):
            await layer.send(f"c{number}", {"b": os.urandom(100_000)})
            await layer.receive(f"c{number}")

    async def stored_bytes():
        async with await nats.connect(url) as stock:
            return (await stock.jetstream().stream_info("KV_channels-asgi")).state.bytes

    def is_swept():
        with suppress(LimitError, ChannelFull):
            async_to_sync(layer.send)("too-much", {"b": os.urandom(500_000)})
        return asyncio.run(stored_bytes()) < 2_000_000

    layer = ChannelLayer(url)
    with pytest.raises(LimitError):
        asyncio.run(send_and_read())
    assert not is_swept()
    monkeypatch.setattr(Bucket, "_tombstone_ms", 0)
    monkeypatch.setattr(_expiry, "STORE_SWEEP_INTERVAL", 0.1)
    layer = ChannelLayer(url, capacity=1)  # Our own sends must not fill the room that is freed.
    wait_for(is_swept)
