"""How a client of `file:` finds the process that hosts its broker, or becomes that process."""

from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

import trio

from .._core.address import Address
from .._core.errors import FolderInUseError, StorageError
from .._core.limits import Limits
from .._node._machines.peers import NodeConfig
from .._node.node import Access, run_node
from .._runtime.resolver import Dial
from .._runtime.system import chosen_system, this_system
from .._runtime.threads import Threads
from ._connection import logger
from ._folder import BrokerFolder, retry_delays
from ._machines.election import State
from ._machines.server.config import BrokerSettings
from ._serving import run_broker


class Hosting:
    """Dials for a client's driver. If nobody holds the folder's lock, it first starts a broker.

    The client reaches that broker as the others do, so nothing else knows who hosts.
    """

    def __init__(
        self,
        folder: BrokerFolder,
        settings: BrokerSettings,
        limits: Limits,
        thread: Threads,
        nursery: trio.Nursery,
    ) -> None:
        self._folder, self._election = folder, folder.election
        self._settings, self._limits = settings, limits
        self._thread, self._nursery, self._system = thread, nursery, this_system()
        self.on_error: Callable[[StorageError], object] = lambda error: None
        """It is called if the folder cannot be used, which ends the client."""
        self._stopped = trio.Event()
        """It is set once the last broker that this process started has closed all its links."""
        self._stopped.set()
        self._is_in_use_elsewhere = False

    @property
    def is_hosting(self) -> bool:
        return self._election.state is State.HOSTING

    def describe(self) -> str:
        """Name the broker, for logs and errors."""
        name, host = f"the broker in {self._folder.path}", self._folder.host
        if self._is_in_use_elsewhere:
            return f"{name}, whose database another program has locked,"
        return f"{name}, which process {host.pid} hosts," if host and host.pid else name

    async def dial(self, address: Address) -> Dial:
        """Try until a host answers. Raises `OSError` once the client has ended."""
        delays = retry_delays()
        while not (self._election.error or self._election.is_leaving):
            self._try_to_host()
            try:
                if dial := await self._folder.connect():
                    self._is_in_use_elsewhere = False
                    self._election.handle_connected()
                    return dial
            except StorageError as error:
                self._election.handle_error(error, trio.current_time())
            await trio.sleep(next(delays))
        if self._election.error:
            self.on_error(self._election.error)
        raise OSError("the client has ended")

    def _try_to_host(self) -> None:
        try:
            if self._election.state is State.FOLLOWING and self._folder.try_lock():
                self._stopped = stopped = trio.Event()
                self._nursery.start_soon(self._host, stopped)
        except StorageError as error:
            self._folder.unlock()
            self._election.handle_error(error, trio.current_time())

    async def _host(self, stopped: trio.Event) -> None:
        chosen_system.set(self._system)
        config = NodeConfig(address=Address("localhost", 0), limits=self._limits)
        try:
            async with run_node(config, Access(None, may_be_public=False, tls=None)) as node:
                failure = None
                try:
                    async with run_broker(node, self._settings, self._folder, self._thread):
                        logger.info("this process hosts the broker in %s", self._folder.path)
                        await self._folder.serve(node._driver.links)
                except StorageError as error:
                    failure, self._is_in_use_elsewhere = error, isinstance(error, FolderInUseError)
                    if self._election.state is not State.OPENING:
                        logger.error("the broker that this process hosted has stopped: %s", error)
                finally:
                    self._folder.unlock(failure)
        finally:
            stopped.set()

    async def hand_over(self) -> None:
        """Stop for good. If this process hosts, wait until another can."""
        self._folder.leave()
        await self._stopped.wait()


@asynccontextmanager
async def open_hosting(
    path: str, settings: BrokerSettings, limits: Limits, nursery: trio.Nursery
) -> AsyncIterator[Hosting]:
    """The end of the block hands over, even under cancellation. `nursery` must be shielded."""
    system = this_system()
    # Python 3.12 starts no thread during the exit, when the last process may still have to host.
    with system.threads(1, "store") as thread:
        folder = BrokerFolder(path, system, is_dedicated=False)
        hosting = Hosting(folder, settings, limits, thread, nursery)
        try:
            yield hosting
        finally:
            with trio.CancelScope(shield=True):
                await hosting.hand_over()
