"""A mesh of ActivityStreamer servers, and a client that outlives its server."""

from ._client import MeshClient, open_mesh_client
from ._machines.client import MeshClientStatistics
from ._machines.config import MeshSettings
from ._machines.statistics import MeshServerStatistics
from ._server import MeshServer, open_mesh_server

__all__ = [
    "MeshClient",
    "MeshClientStatistics",
    "MeshServer",
    "MeshServerStatistics",
    "MeshSettings",
    "open_mesh_client",
    "open_mesh_server",
]
