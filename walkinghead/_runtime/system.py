"""All that a component takes from its computer: sockets, threads, files, time and chance.

`walkinghead.testing` puts a simulated one in its place. A component keeps the one it was opened on.
"""

import os
import socket
from collections.abc import Awaitable, Callable, Sequence
from contextlib import AbstractAsyncContextManager, AbstractContextManager
from contextvars import ContextVar
from pathlib import Path
from random import Random, SystemRandom
from time import perf_counter, time

import trio

from .._core.address import Address
from . import processes, sockets
from .folder import Folder
from .storage.database import Database
from .threads import Threads


class System:
    """The real computer. `walkinghead.testing` overrides each member with a simulated one."""

    def __init__(self) -> None:
        # These are called for every message, so they are not wrapped in methods.
        self.wait_readable: Callable[[socket.socket], Awaitable[None]] = trio.lowlevel.wait_readable
        self.wait_writable: Callable[[socket.socket], Awaitable[None]] = trio.lowlevel.wait_writable
        self.stopwatch: Callable[[], float] = perf_counter
        """Real time. It runs even under a mock clock, where a busy loop would stop time."""

    def open_listener(
        self, address: Address, kind: int = socket.SOCK_STREAM
    ) -> AbstractAsyncContextManager[sockets.Listener]:
        return sockets.open_listener(address, kind)

    async def address_to_advertise(
        self, listening: Address, given: Address | None, peers: Sequence[Address]
    ) -> Address:
        return await sockets.address_to_advertise(listening, given, peers)

    async def look_up(self, name: Address) -> list[Address]:
        return await sockets.addresses_of(name)

    async def connect(self, address: Address) -> socket.socket:
        return await sockets.connect(address)

    async def connect_datagrams(self, address: Address, attempt: int) -> socket.socket:
        return await sockets.connect_datagrams(address, attempt)

    def date_and_time(self) -> float:
        """As `wall_clock`, where an application's own dates are compared with it."""
        return self.wall_clock()

    def wall_clock(self) -> float:
        return time()

    def random(self) -> Random:
        return Random()

    def secure_random(self) -> Random:
        """Return a generator for what must not be predictable, such as a handshake's nonces."""
        return SystemRandom()

    def threads(self, count: int, name: str) -> Threads:
        return Threads(count, name)

    def pid(self) -> int:
        return os.getpid()

    def naming_client(self, *, uses_folder: bool) -> AbstractContextManager[str]:
        """Give a broker's client a name for `is_running`, for the block."""
        return processes.naming_client(uses_folder=uses_folder)

    def is_running(self, client: str) -> bool | None:
        return processes.is_running(client)

    def folder(self, path: Path, *, is_shared: bool) -> Folder:
        """Return a broker's folder. It `is_shared` if a `file:` URL has named it."""
        return Folder(path)

    def database(self, wanted: Database) -> Database:
        """Return the database to open in place of `wanted`."""
        return wanted


_REAL = System()
chosen_system = ContextVar("walkinghead's system", default=_REAL)
this_system = chosen_system.get
