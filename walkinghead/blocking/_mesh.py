# Generated from ../aio/_mesh.py by `python -m tools.generate_apis`. Do not edit.
"""The mesh for code that blocks."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from typing import Any

from .. import mesh
from .._core.address import Address
from .._core.limits import Limits
from .._portal.context_bridge import ContextBridge
from .._portal.proxy import Addresses, Folder, OnGap, Proxy, bind
from .._runtime.tls import Tls
from ..mesh import MeshSettings
from ..mesh._machines.config import LINK_TIMEOUT
from ._messaging import SenderReceiver
from ._waiting import Server, call, open_block, run_sync


class MeshClient(SenderReceiver[mesh.MeshClient, Mapping[str, Any], dict[str, Any]]):
    """A client that is logged in to a mesh, made by `open_mesh_client`.

    It sends and receives *activities*, which are JSON objects, as dicts. A received activity has
    its sender's name under `authenticated_user`. Sending raises `TypeError` for a key that is not a
    string, and `ValueError` for NaN or infinity.

    If no server accepts a login for `connect_timeout`, every later call raises `UnreachableError`,
    or `OutcomeUnknownError` if some activities were unconfirmed.
    """

    def __init__(self, block: ContextBridge[Any], inner: mesh.MeshClient) -> None:
        super().__init__(block, inner)
        block.portal.is_client = True

    @property
    def server(self) -> Address:
        """The address of the server that the client is logged in at, or is trying to reach."""
        return self._inner.server

    @property
    def username(self) -> str:
        """The name that the client logs in with, which may be `"anonymous"`."""
        return self._inner.username

    @property
    def user_secret(self) -> str | None:
        """The user's secret, whether given or generated, or `None` for an anonymous client."""
        return self._inner.user_secret

    def statistics(self) -> mesh.MeshClientStatistics:
        """Return a snapshot of the client's counts."""
        return run_sync(self._portal, self._inner.statistics)

    def flush(self, *, timeout: float | None = None) -> None:
        """Wait until every reachable server has every activity that was sent before this call.

        A timeout does not recall any activity. Raises `OutcomeUnknownError` if the client loses the
        mesh first.
        """
        call(self._portal, self._inner.flush, timeout=timeout)


class MeshServer(Proxy[mesh.MeshServer], Server):
    """A running mesh server, made by `open_mesh_server`."""

    @property
    def address(self) -> Address:
        """The address at which clients and other servers reach this server."""
        return self._inner.address

    @property
    def secret(self) -> str | None:
        """The mesh's shared secret, whether given or generated, or `None` if it has none."""
        return self._inner.secret

    @property
    def servers(self) -> tuple[Address, ...]:
        """The addresses of this server and of every server that it hears, directly or by relay."""
        return self._inner.servers

    def statistics(self) -> mesh.MeshServerStatistics:
        """Return a snapshot of the server's counts and of its view of the mesh."""
        return run_sync(self._portal, self._inner.statistics)

    def wait_servers(
        self, condition: Callable[[tuple[Address, ...]], bool], *, timeout: float | None = None
    ) -> tuple[Address, ...]:
        """Wait until the value of `servers` meets a condition, and return that value.

        `condition`: A plain function that takes the tuple of addresses, and returns whether to stop
        waiting.

        Without trio, `condition` is called on the server's thread, so it must not wait.
        """
        return call(self._portal, self._inner.wait_servers, condition, timeout=timeout)


def open_mesh_client(
    server: Addresses = "127.0.0.1:3780",
    *,
    username: str | None = None,
    user_secret: str | None = None,
    register: bool = False,
    receive: bool = True,
    on_gap: OnGap | None = None,
    tls: Tls | None = None,
    connect_timeout: float = 30.0,
    limits: Limits = Limits(),
    timeout: float | None = None,
) -> AbstractContextManager[MeshClient]:
    """Log in to a mesh, and stay logged in until the block ends.

    The block is entered once the login is in effect. If its server dies, the client resumes at
    another.

    `server`: The address of one server, or of several. The client learns of the others from the
    mesh.

    `username`: The user's name, of up to `Limits.name_bytes`. With `None` the client is anonymous.

    `user_secret`: The user's secret, of up to 1 KiB. A login with a name needs it. If you register
    without one, the client generates one, which you can read from `MeshClient.user_secret`.

    `register`: If true, register the name before logging in. A name can be registered only once, so
    a program that runs repeatedly should try a login first, and register after an
    `AuthenticationError`.

    `receive`: Pass false if the application only sends. Receiving then raises `RuntimeError`.

    `on_gap`: A plain function that is told of lost activities. It is called in the receiving
    thread, at the place of the loss in the stream, with the number lost. Without it, a gap logs a
    warning.

    `tls`: A `Tls`, if the servers use TLS.

    `connect_timeout`: How many seconds the client keeps trying to log in, at the start or after
    losing its server, before it raises `UnreachableError`. It also limits how long leaving waits
    without progress.

    `limits`: The client's `Limits`. Use the same as the servers.

    Entering raises `AuthenticationError` if the login is refused, `RefusedError` if the
    registration is refused, and `OutcomeUnknownError` if the registration may yet take effect. A
    normal exit flushes and logs out, and raises `OutcomeUnknownError` if the flush stalls for
    `connect_timeout`.
    """
    return open_block(None, MeshClient, bind(mesh.open_mesh_client, locals()), timeout=timeout)


def open_mesh_server(
    listen: str | Address = "127.0.0.1:3780",
    *,
    data: Folder,
    secret: str | None = None,
    join: Addresses | None = None,
    advertise: str | Address | None = None,
    tls: Tls | None = None,
    insecure: bool = False,
    connect_timeout: float = 30.0,
    limits: Limits = Limits(),
    link_timeout: float = LINK_TIMEOUT,
    settings: MeshSettings = MeshSettings(),
    timeout: float | None = None,
) -> AbstractContextManager[MeshServer]:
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
    return open_block(None, MeshServer, bind(mesh.open_mesh_server, locals()), timeout=timeout)
