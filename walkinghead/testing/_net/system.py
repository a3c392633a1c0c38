"""The `System` of a host on the in-memory network: its sockets, disk, clocks and randomness."""

import itertools
import os
import socket
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Sequence
from contextlib import asynccontextmanager, closing, contextmanager
from copy import deepcopy
from pathlib import Path
from random import Random
from typing import Any, TypeVar, cast

import attrs
import trio

from ..._core.address import Address, is_wildcard
from ..._core.errors import ListenError, RefusedError
from ..._core.records import BULK, Record, Recovered, apply_in_memory
from ..._runtime.folder import Folder
from ..._runtime.sockets import Listener, describe
from ..._runtime.storage.database import Database
from ..._runtime.system import System
from ..._runtime.threads import Threads
from . import tcp
from .folders import Disks, MemoryFolder
from .packet_scheduler import PacketScheduler
from .sockets import AddressTable, SocketContext
from .udp import UdpSocket

T = TypeVar("T")

MIN_WORK_TIME, MAX_WORK_TIME = 0.0005, 0.003
"""The range of simulated seconds that work on a thread takes."""
STOPWATCH_STEP = 1e-6
"""The stopwatch advances by this at each reading, so that it never depends on the real CPU."""


@attrs.frozen
class SharedByHosts:
    """What all the processes of a network have in common."""

    packets: PacketScheduler
    started_at: float
    """The date and time at which trio's clock reads 0, in seconds since 1970."""
    addresses: AddressTable = attrs.Factory(AddressTable)
    disks: Disks = attrs.Factory(Disks)
    clients: dict[str, "MemorySystem"] = attrs.Factory(dict)
    """The process of each broker's client whose block has not ended, by the client's name."""
    serials: Iterator[int] = attrs.Factory(lambda: itertools.count(1))


class MemorySystem(System):
    """Stands in for the real `System` during one process of a host, from its start to its crash."""

    def __init__(self, host: str, shared: SharedByHosts, seed: int) -> None:
        self.context = SocketContext(
            host, shared.packets, shared.addresses, {}, lambda: self.is_alive
        )
        self.shared = shared
        self._pid = next(shared.serials)
        self.open_files: set[str] = set()
        self.is_alive = True
        self._rng = Random(seed)
        self.wait_readable, self.wait_writable = _wait_readable, _wait_writable
        self.stopwatch = itertools.count(0, STOPWATCH_STEP).__next__

    def crash(self, *, silently: bool) -> None:
        self.is_alive = False
        for sock in list(self.context.sockets):
            if silently and not sock.is_local:
                sock.lose_power()
            else:
                sock.close()

    @asynccontextmanager
    async def open_listener(
        self, address: Address, kind: int = socket.SOCK_STREAM
    ) -> AsyncIterator[Listener]:
        await self._check_alive()
        is_stream = kind == socket.SOCK_STREAM
        sock: Any = tcp.ListeningSocket(self.context) if is_stream else UdpSocket(self.context)
        with closing(sock):
            try:
                sock.port = self.context.addresses.bind(sock, kind, address)
            except OSError as error:
                raise ListenError(f"cannot listen on {address}: {describe(error)}") from error
            yield Listener([sock], Address(address.host, sock.port))

    async def address_to_advertise(
        self, listening: Address, given: Address | None, peers: Sequence[Address]
    ) -> Address:
        if is_wildcard(listening.host):
            listening = Address(self.context.host, listening.port)
        return await super().address_to_advertise(listening, given, ())

    async def look_up(self, name: Address) -> list[Address]:
        return [name]

    async def connect(self, address: Address) -> socket.socket:
        await self._check_alive()
        return cast(socket.socket, await tcp.connect(self.context, address))

    async def connect_datagrams(self, address: Address, attempt: int) -> socket.socket:
        await self._check_alive()
        sock = UdpSocket(self.context, address)
        sock.port = self.context.addresses.bind(sock, socket.SOCK_DGRAM, Address(sock.host, 0))
        return cast(socket.socket, sock)

    def wall_clock(self) -> float:
        return trio.current_time()

    def date_and_time(self) -> float:
        return self.shared.started_at + trio.current_time()

    def random(self) -> Random:
        return Random(self._rng.getrandbits(64))

    secure_random = random

    def threads(self, count: int, name: str) -> Threads:
        return _InlineThreads(self.random())

    def pid(self) -> int:
        return self._pid

    @contextmanager
    def naming_client(self, *, uses_folder: bool) -> Iterator[str]:
        """The name begins with the host that can see the client. All can, if it uses a folder."""
        name = f"{'*' if uses_folder else self.context.host[:100]} {next(self.shared.serials)}"
        self.shared.clients[name] = self
        try:
            yield name
        finally:
            del self.shared.clients[name]

    def is_running(self, client: str) -> bool | None:
        if client.partition(" ")[0] not in ("*", self.context.host):
            return None
        return client in self.shared.clients and self.shared.clients[client].is_alive

    def folder(self, path: Path, *, is_shared: bool) -> Folder:
        directory = self.shared.disks.find(self.context.host, path, is_shared=is_shared)
        return MemoryFolder(path, directory, self.context)

    def database(self, wanted: Database) -> Database:
        return _MemoryDatabase(wanted.path, self)

    async def _check_alive(self) -> None:
        """Block a crashed process's task until it is cancelled."""
        await trio.lowlevel.checkpoint()
        if not self.is_alive:
            await trio.sleep_forever()


def _wait_readable(sock: Any) -> Any:
    return sock.wait_for(sock.is_readable)


def _wait_writable(sock: Any) -> Any:
    return sock.wait_for(sock.is_writable)


class _InlineThreads(Threads):
    """Runs work in the calling task, since the mock clock would jump ahead of a real thread."""

    are_real = False

    def __init__(self, rng: Random) -> None:
        self._rng = rng

    def __exit__(self, *_: object) -> None:
        """There is nothing to stop."""

    async def run(self, work: Callable[[], T]) -> T:
        """Sleep before and after the work, so that a crash can come on either side of it."""
        await trio.sleep(delay := self._rng.uniform(MIN_WORK_TIME, MAX_WORK_TIME) / 2)
        result = work()
        await trio.sleep(delay)
        return result


class _MemoryDatabase(Database):
    """A database in a `Directory`. Like a real one, it can be open only once at a time."""

    def __init__(self, path: Path, process: MemorySystem) -> None:
        super().__init__(path)
        self._process = process
        self._name = os.path.abspath(path)
        directory = process.shared.disks.find(process.context.host, path.parent)
        self._spaces = directory.databases.setdefault(path.name, {})
        self._is_open = False

    def open(self) -> Recovered:
        if self._name in self._process.open_files:
            raise self._in_use()
        self._process.open_files.add(self._name)
        self._is_open = True
        return {
            name: dict(sorted(space.items()))
            for name, space in self._spaces.items()
            if not name.startswith(BULK)
        }

    def write(self, records: Iterable[Record]) -> None:
        if not self._process.is_alive:  # What it writes while it unwinds goes to a copy.
            self._spaces = deepcopy(self._spaces)
        apply_in_memory(records, self._spaces)

    def begin_snapshot(self) -> None:
        raise RefusedError(
            "a backup cannot be made on a simulated network, which has no real files"
        )

    def close(self) -> None:
        if self._is_open:
            self._process.open_files.remove(self._name)
