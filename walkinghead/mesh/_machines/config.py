"""A mesh server's settings, and the whole configuration that its parts share."""

from collections.abc import Sequence

import attrs

from ..._core.address import Address
from ..._core.arguments import like, positive
from ..._core.limits import MIB, Limits
from ..._raft.config import RaftConfig

LINK_TIMEOUT = 2.5
"""The default for how long a link between servers may be silent before it is closed."""


@attrs.frozen(kw_only=True)
class MeshSettings:
    """The settings of a mesh server.

    Pass it as `settings` to `open_mesh_server`. Every number must be above zero, and times are in
    seconds.

    `redirect`: Whether to balance the load, by sending a client that logs in to another server that
    has at least two clients fewer.

    `allow_cut`: Whether to obey the command `CUT`, which closes a link between servers so that you
    can watch the repair. Anyone who can connect may then send it.

    `log_bytes`: How many bytes of recent activities the server keeps in memory, from all origins
    together. They are used to fill other servers' gaps, and to let clients resume. A server or a
    client that falls further behind loses activities.

    `max_users`: How many users may be registered. A further registration is refused. All users are
    held in memory as well as on disk.

    `announce_interval`: The time between the server's announcements of its load and address. It
    also announces them soon after any change.

    `grace_period`: How long a server may go unheard before the others eliminate it. Its vote then
    passes to a live server that has none. An eliminated server rejoins by itself when it returns.

    `login_timeout`: How long a new connection has to log in before it is closed.
    """

    redirect: bool = like(True)
    allow_cut: bool = like(False)

    log_bytes: int = positive(64 * MIB)
    max_users: int = positive(100_000)

    announce_interval: float = positive(5.0)
    grace_period: float = positive(20.0)
    login_timeout: float = positive(120.0)


@attrs.frozen(kw_only=True)
class ServerConfig:
    """The arguments of `open_mesh_server`, checked and with their defaults filled in."""

    address: Address
    """The address that is advertised to clients and other servers."""
    secret: str = attrs.field(default="", repr=False)
    join: Sequence[Address] = ()
    """The seeds. A server with neither seeds nor data bootstraps a new mesh."""
    connect_timeout: float = 30.0
    link_timeout: float = LINK_TIMEOUT
    limits: Limits = attrs.Factory(Limits)
    settings: MeshSettings = attrs.Factory(MeshSettings)
    raft: RaftConfig = attrs.Factory(RaftConfig)
