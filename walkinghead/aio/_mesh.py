"""The mesh under asyncio."""

from collections.abc import Callable, Mapping
from contextlib import AbstractAsyncContextManager
from functools import partial
from typing import Any, Unpack

from .._core.address import Address
from .._portal.faces import Addresses, Folder
from .._portal.mesh import MeshClientFace, MeshClientOptions, MeshServerFace, MeshServerOptions
from ..mesh import MeshClientStatistics, MeshServerStatistics
from ._verbs import Inspected, Receiver, Sender
from ._waiting import call, hold_on_new_portal


class MeshClient(
    MeshClientFace,
    Sender[Mapping[str, Any]],
    Receiver[dict[str, Any]],
    Inspected[MeshClientStatistics],
):
    """A logged-in client, made by `open_mesh_client`. It sends and yields activities."""


class MeshServer(MeshServerFace, Inspected[MeshServerStatistics]):
    """A running server, made by `open_mesh_server`."""

    async def wait_servers(
        self, condition: Callable[[tuple[Address, ...]], bool]
    ) -> tuple[Address, ...]:
        """Wait until `condition`, which is called on the server's thread, holds of `servers`."""
        return await call(self._portal, partial(self._inner.wait_servers, condition))


def open_mesh_client(
    server: Addresses = "127.0.0.1:3780", **options: Unpack[MeshClientOptions]
) -> AbstractAsyncContextManager[MeshClient]:
    """As `walkinghead.mesh.open_mesh_client`."""
    return hold_on_new_portal(partial(MeshClient._open, server, options))


def open_mesh_server(
    listen: str | Address = "127.0.0.1:3780", *, data: Folder, **options: Unpack[MeshServerOptions]
) -> AbstractAsyncContextManager[MeshServer]:
    """As `walkinghead.mesh.open_mesh_server`."""
    return hold_on_new_portal(partial(MeshServer._open, listen, data, options))
