"""The settings of a client of NATS servers."""

from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

import attrs

from ...._core.arguments import MAX_SETTING, expect, expect_positive, positive
from ..._machines.server.config import BrokerSettings

MIN_CAPACITY_BYTES = 4096
_BROKER_DEFAULTS = BrokerSettings()


@runtime_checkable
class PathLike(Protocol):
    """Any path object. Pure machines do not import `os`, which has the same protocol."""

    def __fspath__(self) -> str: ...


def _optional(kind: Any, at_most: int = MAX_SETTING) -> Any:
    """Return an attrs field that is `None` or of this type, and positive if it is an integer."""

    def check(_: object, field: "attrs.Attribute[Any]", value: object) -> None:
        expect(field.name, value, kind | None)
        if isinstance(value, int):
            expect_positive(field.name, value, at_most)

    return attrs.field(default=None, validator=check)


@attrs.frozen(kw_only=True)
class NatsSettings:
    """The settings of a client that uses NATS servers in place of a walkinghead broker.

    Pass it as `nats_settings` to `connect` with a `nats://` URL. The fields `replicas`, `capacity`,
    `capacity_bytes` and `duplicate_window` apply when this client creates a stream, and an existing
    stream keeps its own values. The last three fields are applied by consumers, so give every
    client the same values, or store them with `Client.configure_queue`. Every number must be above
    zero, and times are in seconds.

    `user`: The NATS user's name. With a user, the `secret` of `connect` is that user's password.
    Without one, the secret is a token.

    `credentials`: The path of a `.creds` file, or of a file with a user's NKey seed. This needs the
    extra `walkinghead[nkeys]`.

    `replicas`: How many servers keep a copy of each stream, at most 5. With `None` it is 3 in a
    cluster and 1 on a single server. A single leaf server does not count as a cluster.

    `capacity`: How many messages each queue holds. Producers wait while a queue is full.

    `capacity_bytes`: How many bytes each queue holds, including headers, or `None` for no limit.
    JetStream reserves that much disk. It must be at least 4 KiB, and a payload must be at least
    1 KiB smaller.

    `duplicate_window`: How long JetStream remembers a message's id, so that it can drop a resent
    copy. A later resend may be stored twice. At most one day.

    `window`: How many of one producer's messages may be sent and not yet confirmed. With 1, no
    failure can reorder them.

    `max_attempts`: How many attempts a message gets before it moves to the dead-letter queue. For a
    message that kills its consumers, 1 acts as 2.

    `retry_delay`: How long a message waits after its first failed attempt. The wait grows as it
    does for `BrokerSettings.retry_delay`.

    `max_retry_delay`: The wait at which that growth stops. At most `10**9`.
    """

    user: str | None = _optional(str)
    credentials: str | PathLike | None = _optional(str | PathLike)  # noqa: RUF009

    replicas: int | None = _optional(int, 5)
    capacity: int = positive(_BROKER_DEFAULTS.capacity)
    capacity_bytes: int | None = _optional(int)
    duplicate_window: float = positive(120.0, 86_400.0)

    window: int = positive(1000)
    max_attempts: int = positive(_BROKER_DEFAULTS.max_attempts)
    retry_delay: float = positive(_BROKER_DEFAULTS.retry_delay)
    max_retry_delay: float = positive(_BROKER_DEFAULTS.max_retry_delay, 10.0**9)

    def __attrs_post_init__(self) -> None:
        if self.capacity_bytes is not None and self.capacity_bytes < MIN_CAPACITY_BYTES:
            raise ValueError(f"capacity_bytes must be at least {MIN_CAPACITY_BYTES}")


@attrs.frozen(kw_only=True)
class Login:
    """The credentials that the client sends in `CONNECT`."""

    secret: str | None = attrs.field(default=None, repr=False)
    user: str | None = None
    jwt: str | None = attrs.field(default=None, repr=False)
    nkey: str | None = None
    sign: Callable[[bytes], str] | None = None
    """Signs the server's nonce with the user's NKey."""

    def fields(self, nonce: str) -> dict[str, object]:
        """Return the authentication fields of `CONNECT`, given the nonce in `INFO`."""
        fields = {
            "user": self.user,
            "pass" if self.user else "auth_token": self.secret,
            "jwt" if self.jwt else "nkey": self.jwt or self.nkey,
            "sig": self.sign and self.sign(nonce.encode(errors="replace")),
        }
        return {name: value for name, value in fields.items() if value}
