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
    """The limits that all protocols share. Give every process of a cluster the same values.

    Pass it as `limits` to `open_node`, `connect`, `open_mesh_server` or `open_mesh_client`. When a
    limit is exceeded, the refusal names the limit, and other connections are not affected. Every
    value must be above zero.

    `message_bytes`: The largest payload, or on a mesh the longest line from a client. Sending a
    larger one raises `LimitError`. At most 8 MiB. On a mesh keep it above 200, because it also
    limits the first line from a joining server.

    `name_bytes`: The longest name, in UTF-8, of a queue, topic, group, nick, user, store, key, lock
    or schedule. A longer name raises `LimitError`. At most 4 KiB.

    `nesting`: How many levels of lists and dicts a payload may have. On a mesh the enclosing line
    counts as one level, so an activity may have one level fewer. At most 400.

    `connections`: How many connections each listener accepts. Further callers are refused. Each
    connection takes a file descriptor, so check `ulimit -n` too.

    `handshake_seconds`: How many seconds a new connection has to authenticate before it is closed.
    A mesh's clients have `MeshSettings.login_timeout` instead.

    `input_bytes`: How many bytes of partly received messages a listener holds, in total, for
    unauthenticated callers, mesh clients and NATS clients. Beyond this, long messages take turns,
    and connections that stall are closed.

    `buffer_messages`: How many messages a receiver may fall behind before it slows its senders. It
    also limits how many unconfirmed messages a sender buffers, and how many deliveries a consumer
    holds.

    `buffer_bytes`: The same limit in bytes. A buffer is full when it reaches either limit.

    `stuck_bytes`: How many bytes a receiver with a full buffer must read in every `stuck_seconds`.
    A receiver that reads less is *stuck*, and senders stop waiting for it. A stuck subscription
    misses messages and is told of the gap. A stuck mesh client is disconnected.

    `stuck_seconds`: The period, in seconds, over which `stuck_bytes` is measured. This is also how
    long senders wait for a receiver that has stopped reading.
    """

    message_bytes: int = positive(MIB, MESSAGE_CEILING)
    name_bytes: int = positive(255, NAME_CEILING)
    nesting: int = positive(100, NESTING_CEILING)
    connections: int = positive(10_000)
    handshake_seconds: float = positive(10.0)

    input_bytes: int = positive(4 * MIB)

    buffer_messages: int = positive(10_000)
    buffer_bytes: int = positive(4 * MIB)

    stuck_bytes: int = positive(256 * KIB)
    stuck_seconds: float = positive(2.0)


def describe_size(size: int) -> str:
    for unit, name in ((MIB, "MiB"), (KIB, "KiB")):
        if size % unit == 0:
            return f"{size // unit} {name}"
    return f"{size} bytes"


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"
