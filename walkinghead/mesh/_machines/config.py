"""The mesh's settings."""

import attrs

from ..._core.arguments import like, positive
from ..._core.limits import MIB

LINK_TIMEOUT = 2.5


@attrs.frozen(kw_only=True)
class MeshSettings:
    """A mesh server's settings. Times are in seconds."""

    redirect: bool = like(True)
    """Send a client that logs in on to a server with at least two clients fewer."""
    allow_cut: bool = like(False)
    """Obey `CUT` from anybody, to try out repair."""

    log_bytes: int = positive(64 * MIB)
    """The recent activities of all origins, from which gaps are filled and clients resume."""
    max_users: int = positive(100_000)

    announce_interval: float = positive(5.0)
    grace_period: float = positive(20.0)
    """A server that nobody has heard for this long is eliminated."""
    login_timeout: float = positive(120.0)
