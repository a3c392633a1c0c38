"""The broker's async face."""

import os
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path
from random import Random

import trio

from .._core.arguments import expect
from .._core.errors import StorageError
from .._core.outbox import Link, Outbox
from .._core.records import Recovered
from .._node.component import Node
from .._runtime.bulk_database import BulkDatabase
from .._runtime.driver import PARTING_PATIENCE
from .._runtime.lifetime import open_background
from .._runtime.store import MemoryStore, Store, open_store
from ._machines.broker import BrokerMachine, BrokerStatistics
from ._machines.config import BrokerSettings
from ._machines.doors import BrokerDoor
from ._machines.messages import QueueListing

DATA_FILE = "broker.sqlite3"


class Broker:
    """A running broker, made by `open_broker`."""

    def __init__(self, node: Node, settings: BrokerSettings, recovered: Recovered) -> None:
        self._node = node
        self._machine = BrokerMachine(
            settings=settings,
            limits=node._machine.config.limits,
            rng=Random(),
            out=Outbox[Link](),
            recovered=recovered,
            now=trio.current_time(),
        )
        self._door = BrokerDoor(self._machine, node._machine, trio.current_time())

    @property
    def url(self) -> str:
        """For `connect`."""
        return f"tcp://{self._node.address}"

    def statistics(self) -> BrokerStatistics:
        return self._machine.statistics()

    async def list_queues(self) -> list[QueueListing]:
        """As `Client.list_queues`."""
        await self._check_open()
        return self._machine.list_queues()

    async def purge_queue(self, name: str) -> int:
        """As `Client.purge_queue`."""
        return await self._purge(name, and_delete=False)

    async def delete_queue(self, name: str) -> int:
        """As `Client.delete_queue`."""
        return await self._purge(name, and_delete=True)

    async def _purge(self, name: str, *, and_delete: bool) -> int:
        expect("a queue's name", name, str)
        await self._check_open()
        count = self._machine.table.purge(name, trio.current_time(), and_delete=and_delete)
        await self._wait_stored()
        return count

    async def _wait_stored(self) -> None:
        stored: list[float] = []
        self._machine.table.ledger.after(stored.append)
        self._node._driver.settle()
        await self._node._driver.wait_until(lambda: stored or self._door.is_closed)
        if not stored:
            raise trio.ClosedResourceError("the broker has stopped")

    async def _check_open(self) -> None:
        await trio.lowlevel.checkpoint()
        if self._door.is_closing:
            raise trio.ClosedResourceError("the broker has stopped")


@asynccontextmanager
async def open_broker(
    node: Node,
    *,
    data: str | os.PathLike[str] | None,
    settings: BrokerSettings = BrokerSettings(),
) -> AsyncIterator[Broker]:
    """Serve queues on the node's port, with its secret and TLS, for as long as the block lasts.

    `data` is the folder that keeps them, or `None` to keep them in memory only. Raises
    `StorageError` if the folder cannot be used. A failed write ends the block with that too.
    """
    expect("node", node, Node)
    expect("settings", settings, BrokerSettings)
    if data is not None and not os.fspath(data):
        raise ValueError("data is empty: name a folder, or pass None for memory")
    if node._machine.config.address is None:
        raise ValueError("a node must listen to have a broker")
    await trio.lowlevel.checkpoint()
    node._check_open()
    driver = node._driver
    async with AsyncExitStack() as stack:
        store: Store | MemoryStore = MemoryStore()
        if data is not None:
            store = await stack.enter_async_context(open_store(BulkDatabase(Path(data, DATA_FILE))))
        try:
            broker = Broker(node, settings, store.take_recovered())
        except StorageError as error:
            assert isinstance(store, Store)
            raise store.database.damaged(str(error)) from None
        door, journal = broker._door, broker._machine.out.journal
        try:
            async with open_background() as nursery:
                nursery.start_soon(driver.store_records, journal, store, door.handle_stored)
                driver.settle()
                yield broker
                door.is_closing = True
                await broker._wait_stored()
                with trio.move_on_after(PARTING_PATIENCE):
                    await driver.wait_until(node._machine.is_idle)
        finally:
            door.close(trio.current_time())
            driver.settle()
