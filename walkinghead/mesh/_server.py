"""`open_mesh_server`, and the `MeshServer` that it gives."""

import os
from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager

import attrs
import trio

from .._core.address import Address, is_loopback, parse_addresses
from .._core.arguments import expect, expect_positive
from .._core.errors import OutcomeUnknownError, StorageError, WalkingheadError
from .._core.events import DialFailure, LogEvent
from .._core.limits import Limits
from .._core.outbox import LinkOutbox
from .._core.records import Recovered
from .._core.status import Status
from .._runtime.driver import BACKLOG_BYTES, Driver
from .._runtime.lifetime import expect_trio, open_background
from .._runtime.persistence import Storage, open_storage
from .._runtime.storage.database import Database
from .._runtime.storage.folders import locate_folder
from .._runtime.system import this_system
from .._runtime.threads import Threads
from .._runtime.tls import Tls
from ._machines import hashing
from ._machines.config import LINK_TIMEOUT, MeshSettings, ServerConfig
from ._machines.events import ActivitiesLost, Failed, HashWanted, Left
from ._machines.links import DialFailed
from ._machines.server import Phase, ServerMachine
from ._machines.statistics import MeshServerStatistics
from ._machines.wire.codec import MeshCodec
from ._mesh_secret import choose_secret
from ._reporting import log_event, logger
from ._user_secrets import hash_or_check

DATA_FILE = "mesh.sqlite3"


class MeshServer:
    """A running mesh server, made by `open_mesh_server`."""

    def __init__(
        self,
        config: ServerConfig,
        out: LinkOutbox,
        recovered: Recovered,
        tls: Tls | None,
        storage: Storage | None,
        hashers: Threads,
        nursery: trio.Nursery,
    ) -> None:
        self._config = config
        self._hashers = hashers
        self._nursery = nursery
        self._error: WalkingheadError | None = None
        self._machine = ServerMachine(
            config=config,
            rng=this_system().random(),
            out=out,
            recovered=recovered,
            now=trio.current_time(),
        )
        self._driver = Driver(
            machine=self._machine,
            out=out,
            codec=MeshCodec(config.limits),
            limits=config.limits,
            on_event=self._handle_event,
            nursery=nursery,
            tls=tls,
            storage=storage,
            backlog_bytes=BACKLOG_BYTES + config.settings.log_bytes,
        )

    def __repr__(self) -> str:
        return f"<MeshServer at {self.address}>"

    @property
    def address(self) -> Address:
        """The address at which clients and other servers reach this server."""
        return self._config.address

    @property
    def secret(self) -> str | None:
        """The mesh's shared secret, whether given or generated, or `None` if it has none."""
        return self._config.secret or None

    @property
    def servers(self) -> tuple[Address, ...]:
        """The addresses of this server and of every server that it hears, directly or by relay."""
        return self._machine.servers

    async def wait_servers(
        self, condition: Callable[[tuple[Address, ...]], bool]
    ) -> tuple[Address, ...]:
        """Wait until the value of `servers` meets a condition, and return that value.

        `condition`: A plain function that takes the tuple of addresses, and returns whether to stop
        waiting.
        """
        self._driver.check_caller()
        await trio.lowlevel.checkpoint()
        while not condition(seen := self.servers):
            if self._machine.phase is Phase.ENDED:
                raise trio.ClosedResourceError("the server has stopped")
            await self._driver.wait_until(
                lambda: self.servers != seen or self._machine.phase is Phase.ENDED
            )
        return seen

    def statistics(self) -> MeshServerStatistics:
        """Return a snapshot of the server's counts and of its view of the mesh."""
        return self._machine.statistics()

    async def _wait_for_phase(self, phase: Phase) -> None:
        """Wait until the server is in this phase, or raise the error with which it has ended."""
        await self._driver.wait_until(lambda: self._machine.phase in (phase, Phase.ENDED))
        # Our identity, and a generated secret, must not be lost once anybody has been told of them.
        await self._driver.wait_stored()
        if self._machine.phase is Phase.ENDED:
            await self._driver.wait_closed()
        if self._error:
            raise self._error

    async def _leave(self) -> None:
        self._driver.apply(self._machine.leave, trio.current_time())
        await self._wait_for_phase(Phase.ENDED)

    def _handle_event(self, event: object) -> None:
        match event:
            case HashWanted():
                self._nursery.start_soon(self._hash, event)
            case LogEvent():
                log_event(event)
            case DialFailed(address, DialFailure(reason, refusal)) if refusal != "self":
                is_unusual = bool(refusal) or self._machine.phase is Phase.STARTING
                log_event(LogEvent(f"the server at {address} {reason}", warning=is_unusual))
            case ActivitiesLost(count):
                logger.warning("lost %d activities, which no server in reach has any more", count)
            case Failed(error):
                self._error = error
            case Left(abandoned=True):
                self._error = OutcomeUnknownError(
                    "the server stopped before every other had taken its last activities"
                )

    async def _hash(self, job: HashWanted) -> None:
        """Hash or check a user's secret on a thread, since that is slow by design."""
        result = await self._hashers.run(lambda: hash_or_check(job.secret, job.hash))
        self._driver.apply(self._machine.handle_hashed, job.job, result, trio.current_time())


@asynccontextmanager
async def open_mesh_server(
    listen: str | Address = "127.0.0.1:3780",
    *,
    data: str | os.PathLike[str] | None,
    secret: str | None = None,
    join: str | Address | Iterable[str | Address] | None = None,
    advertise: str | Address | None = None,
    tls: Tls | None = None,
    insecure: bool = False,
    connect_timeout: float = 30.0,
    limits: Limits = Limits(),
    link_timeout: float = LINK_TIMEOUT,
    settings: MeshSettings = MeshSettings(),
) -> AsyncIterator[MeshServer]:
    """Run a mesh server until the block ends. The block is entered once clients can log in.

    `listen`: The address to listen on for clients and other servers, as `"host:port"` or
    `"[::1]:port"`. Port 0 picks a free port.

    `data`: The folder for the users and the server's identity, or `None` to keep them in memory. A
    leading `~` is expanded.

    `secret`: The secret that the mesh's servers share. A server that starts a new mesh without one
    generates one, keeps it in `data`, and shows it as `MeshServer.secret`. A secret that you pass
    is not stored, so pass it at every start.

    `join`: The address of one server of the mesh, or of several. A host name stands for all its
    addresses. With `None` the server rejoins the mesh that `data` records, or else starts a new
    mesh.

    `advertise`: The address at which clients and other servers reach this server. With `None` it
    advertises `listen`, or, if that is a wildcard, the address of the interface that leads to
    `join`.

    `tls`: A `Tls` with a certificate, to encrypt all connections. Every client and server of the
    mesh must then use TLS too.

    `insecure`: If true, the mesh may have no secret, even beyond loopback.

    `connect_timeout`: How many seconds a new server keeps trying to join before it raises
    `UnreachableError`.

    `limits`: The server's `Limits`. Give all the mesh's servers and clients the same.

    `link_timeout`: How many seconds a link to another server may be silent. After that the link is
    closed and redialled, and other servers relay its traffic meanwhile. Give every server the same
    value.

    `settings`: The server's `MeshSettings`.

    Entering raises `ListenError` if the address cannot be listened on, `StorageError` if the folder
    cannot be used, and `RefusedError` if the mesh refuses this server. The block also ends with
    `StorageError` if a write fails, or if the folder is deleted or replaced.

    On a normal exit the server passes its vote and its last activities to the others, which takes
    about 3 s at most. The exit raises `OutcomeUnknownError` if a reachable server has not taken all
    those activities. After an exception or a cancellation the server stops at once, and the others
    treat that as a crash.
    """
    expect_trio()
    expect("data", data, str | os.PathLike | None)
    if data == "":
        raise ValueError('data is empty: give a folder, "." for this one, or None for memory')
    expect("secret", secret, str | None)
    expect("tls", tls, Tls | None)
    expect("insecure", insecure, bool)
    expect("limits", limits, Limits)
    expect("settings", settings, MeshSettings)
    expect_positive("connect_timeout", connect_timeout)
    expect_positive("link_timeout", link_timeout)
    config = ServerConfig(
        address=Address.parse(listen),
        join=() if join is None else parse_addresses(join, "join"),
        connect_timeout=connect_timeout,
        link_timeout=link_timeout,
        limits=limits,
        settings=settings,
    )
    advertise = None if advertise is None else Address.parse(advertise)
    async with open_server(
        config,
        folder_for=lambda _: data,
        secret=secret,
        advertise=advertise,
        tls=tls,
        insecure=insecure,
    ) as server:
        yield server


@asynccontextmanager
async def open_server(
    config: ServerConfig,
    *,
    folder_for: Callable[[int], str | os.PathLike[str] | None],
    secret: str | None,
    advertise: Address | None,
    tls: Tls | None,
    insecure: bool,
) -> AsyncIterator[MeshServer]:
    """As `open_mesh_server`, but the folder may depend on the port, once that is bound.

    It listens at the address in `config`. The server gets a copy of that, with the address that it
    advertises and the secret that is chosen for it.
    """
    listen, join = config.address, config.join
    if tls and not tls.server:
        raise ValueError("a server needs a TLS certificate of its own")
    async with AsyncExitStack() as stack:
        listener = await stack.enter_async_context(this_system().open_listener(listen))
        address = await this_system().address_to_advertise(listener.address, advertise, join)
        folder = folder_for(listener.address.port)
        storage = None
        if folder is not None:
            database = Database(locate_folder(folder, DATA_FILE, logger) / DATA_FILE)
            storage = await stack.enter_async_context(open_storage(database, this_system()))
        recovered = storage.take_recovered() if storage else {}
        out = LinkOutbox()
        with _naming_the_folder(storage):
            secret = choose_secret(
                secret, recovered, out, may_bootstrap=not join, insecure=insecure
            )
        if not (secret or insecure or is_loopback(listen.host)):
            raise ValueError(
                f"listening on {listen} needs the mesh's secret, or the insecure option"
            )
        config = attrs.evolve(config, address=address, secret=secret)
        hashers = stack.enter_context(this_system().threads(hashing.MAX_CONCURRENT_HASHES, "hash"))
        async with open_background() as nursery:
            with _naming_the_folder(storage):
                server = MeshServer(config, out, recovered, tls, storage, hashers, nursery)
            del recovered
            server._driver.links.listen(listener)
            with server._driver.watch_seeds(join, address, server._machine.handle_seeds):
                await server._wait_for_phase(Phase.SERVING)
                yield server
                await server._leave()


def status_of(server: MeshServer) -> Status:
    """Return the tables that `walkinghead status` shows of a server."""
    return server._machine.status()


@contextmanager
def _naming_the_folder(storage: Storage | None) -> Iterator[None]:
    """Say in a `StorageError` which folder the impossible record came from."""
    try:
        yield
    except StorageError as error:
        raise storage.database.damaged(str(error)) if storage else error from None
