"""`open_broker`, and the life of any broker from its recovery to its last commit."""

import os
import socket
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from typing import NoReturn

import trio

from .._core.address import Address, is_loopback
from .._core.arguments import expect
from .._core.errors import StorageError
from .._node.node import Node
from .._runtime.driver import CLOSE_TIMEOUT, Driver
from .._runtime.lifetime import open_background
from .._runtime.persistence import MemoryStorage, Storage, open_storage
from .._runtime.storage.bulk_database import BulkDatabase
from .._runtime.threads import Threads
from ._backup import serve_backups
from ._broker import Broker
from ._connection import logger
from ._folder import BrokerFolder
from ._machines.server.broker import BrokerMachine
from ._machines.server.config import ABSENT_CLIENTS, BrokerSettings
from ._storing import StorageWriter

LIVENESS_INTERVAL = 0.2


@asynccontextmanager
async def open_broker(
    node: Node,
    *,
    data: str | os.PathLike[str] | None,
    udp: str | Address | None = None,
    nats: str | Address | None = None,
    settings: BrokerSettings = BrokerSettings(),
) -> AsyncIterator[Broker]:
    """Run a broker of queues, topics, stores and locks, until the block ends.

    `node`: The `Node` whose port, secret, TLS and `Limits` the broker uses. The node must listen,
    and can have only one broker.

    `data`: The folder for the broker's data, which is created if it is missing. A leading `~` is
    expanded. With `None` the data is in memory, and is lost when the broker stops. Processes on
    this computer that may write to the folder can also connect to it with a `file:` URL, and need
    no secret. If one of them is hosting the folder, this broker takes over.

    `udp`: An address at which to serve clients over UDP as well. The node's secret authenticates
    that traffic, but nothing encrypts it, even if the node has TLS.

    `nats`: An address at which stock NATS clients can use the broker's topics, with at-most-once
    delivery. They send the node's secret as their token, so use TLS beyond loopback.

    `settings`: The broker's `BrokerSettings`.

    Entering raises `ListenError` if an address cannot be listened on, `FolderInUseError` if another
    broker has the folder open, and `StorageError` if the folder cannot be used. The block also ends
    with `StorageError` if a write fails, or if the folder is deleted or replaced. A full disk does
    not stop the broker, which refuses new messages until there is room.
    """
    expect("node", node, Node)
    expect("settings", settings, BrokerSettings)
    if data is not None and not os.fspath(data):
        raise ValueError("data is empty: name a folder, or pass None for memory")
    if node._config.address is None:
        raise ValueError("a node must listen to have a broker")
    await trio.lowlevel.checkpoint()
    node._check_open()
    driver = node._driver
    async with AsyncExitStack() as stack:
        sockets = None
        if udp is not None:
            node._access.check_without_tls(address := Address.parse(udp))
            sockets = await stack.enter_async_context(
                driver.system.open_listener(address, socket.SOCK_DGRAM)
            )
            if node._access.tls:
                logger.warning("TLS does not cover UDP, at %s", sockets.address)
        nats_sockets = None
        if nats is not None:
            node._access.check(address := Address.parse(nats))
            nats_sockets = await stack.enter_async_context(driver.system.open_listener(address))
            if node._config.secret and not (node._access.tls or is_loopback(address.host)):
                logger.warning("with no TLS, NATS clients send the secret in the clear")
        folder = None
        if data is not None:
            folder = BrokerFolder(data, driver.system, is_dedicated=True)
            stack.callback(folder.unlock)
            await folder.take_over()
        async with run_broker(node, settings, folder) as broker:
            if sockets:
                await broker._other_listeners.enter_async_context(broker._serving_udp(sockets))
            if nats_sockets:
                await broker._other_listeners.enter_async_context(
                    broker._serving_nats(nats_sockets)
                )
            async with open_background() as nursery:
                if folder:
                    nursery.start_soon(folder.serve, driver.links)  # noqa: ASYNC113 - clients dial until it does
                yield broker


@asynccontextmanager
async def run_broker(
    node: Node, settings: BrokerSettings, folder: BrokerFolder | None, thread: Threads | None = None
) -> AsyncIterator[Broker]:
    """Run a broker for the block. The caller holds the `folder`'s lock until after it."""
    driver = node._driver
    async with AsyncExitStack() as stack:
        storage: Storage | MemoryStorage = MemoryStorage()
        if folder:
            database = BulkDatabase(folder.database_path)
            storage = await stack.enter_async_context(open_storage(database, driver.system, thread))
        try:
            broker = driver.apply(Broker, node, settings, storage.take_recovered())
        except StorageError as error:
            assert isinstance(storage, Storage)
            raise storage.database.damaged(str(error)) from None
        machine, listener = broker._machine, broker._listener
        if folder:
            broker._folder = folder.path
            node._status.sources[folder] = folder.status
            stack.callback(node._status.sources.pop, folder)
            driver.apply(folder.restore_topics, machine.topics)
            stack.callback(folder.save_topics, machine.topics)
        try:
            async with open_background() as nursery, broker._other_listeners:
                nursery.start_soon(_watch_absent_clients, driver, machine)
                nursery.start_soon(serve_backups, driver, listener, storage)
                if isinstance(storage, Storage):
                    writer = StorageWriter(driver, machine, listener, storage)
                    await writer.maintain()
                    nursery.start_soon(writer.run)
                else:
                    journal = machine.out.journal
                    nursery.start_soon(
                        driver.store_records, journal, storage.write, listener.handle_stored
                    )
                yield broker
                # Take no more input, store what has been taken, and send its confirmations.
                driver.apply(broker._connections.begin_closing, trio.current_time())
                if not machine.is_paused:
                    await broker._wait_stored()
                with trio.move_on_after(CLOSE_TIMEOUT):
                    await driver.wait_until(node._machine.is_idle)
        finally:
            del node._status.sources[broker]
            driver.apply(listener.close, trio.current_time())


async def _watch_absent_clients(driver: Driver, machine: BrokerMachine) -> NoReturn:
    """Tell the machine which of the clients that it waits for are still running."""
    while True:
        await driver.wait_until(lambda: machine.absent_clients, ABSENT_CLIENTS)
        for client in machine.absent_clients:
            if (is_running := driver.system.is_running(client)) is not None:
                driver.apply(machine.handle_liveness, client, is_running, trio.current_time())
        await trio.sleep(LIVENESS_INTERVAL)
