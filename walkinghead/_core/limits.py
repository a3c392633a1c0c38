"""The bounds that all protocols share."""

import attrs

from .arguments import positive

KIB = 1024
MIB = 1024 * KIB

# No setting goes past these, so that peers with different settings can still read each other.
MESSAGE_CEILING = 8 * MIB
NAME_CEILING = 4 * KIB
NESTING_CEILING = 400


@attrs.frozen(kw_only=True)
class Limits:
    """Past one of these comes a refusal that names it, and other connections carry on."""

    message_bytes: int = positive(MIB, MESSAGE_CEILING)
    name_bytes: int = positive(255, NAME_CEILING)
    nesting: int = positive(100, NESTING_CEILING)
    connections: int = positive(10_000)
    handshake_seconds: float = positive(10.0)
    """How long a new connection has to prove itself. The mesh's clients have `login_timeout`."""

    input_bytes: int = positive(4 * MIB)
    """Unfinished input that all of a listener's connections may hold before they take turns."""

    buffer_messages: int = positive(10_000)
    buffer_bytes: int = positive(4 * MIB)
    """A receiver that is this far behind, in messages or in bytes, slows the senders."""

    stuck_bytes: int = positive(256 * KIB)
    stuck_seconds: float = positive(2.0)
    """A receiver is stuck if it takes less than this while the senders wait this long."""


def describe_size(size: int) -> str:
    for unit, name in ((MIB, "MiB"), (KIB, "KiB")):
        if size % unit == 0:
            return f"{size // unit} {name}"
    return f"{size} bytes"


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"
