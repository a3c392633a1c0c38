"""A member's settings."""

from collections.abc import Sequence
from typing import Literal, TypeAlias

import attrs

from ..._core.address import Address
from ..._core.arguments import positive
from ..._core.limits import MIB

Order: TypeAlias = Literal["unordered", "fifo", "causal", "total", "causal-total"]
Multicast: TypeAlias = Literal["basic", "reliable"]
OnSplit: TypeAlias = Literal["stop", "continue"]


@attrs.frozen(kw_only=True)
class GroupSettings:
    """The settings of a group's member. Give every member the same, since each applies its own.

    Pass it as `settings` to `open_group`. The sizes of messages and buffers are in `Limits`. Every
    value must be above zero, and times are in seconds.

    `max_members`: How many members the group may have. A further joiner gets `RefusedError`. Every
    member keeps a link to every other.

    `slow_timeout`: How long a member may block a sender without reading anything. After that the
    member is evicted, and gets `EvictedError`.

    `session_timeout`: How long the group remembers the number of an evicted member's last message.
    If the member returns later, its unconfirmed messages are not sent again. `Rejoined.unknown`
    counts them, and the next `Group.flush` raises `OutcomeUnknownError`.

    `state_bytes`: The largest encoded snapshot, which is held in memory while it is transferred. If
    a snapshot exceeds the limit of either the donor or the joiner, the joiner's `Group.receive`
    raises `RefusedError`.
    """

    max_members: int = positive(64)
    slow_timeout: float = positive(30.0)
    session_timeout: float = positive(600.0)
    state_bytes: int = positive(1024 * MIB)


@attrs.frozen(kw_only=True)
class GroupConfig:
    """The arguments of `open_group`, which explains them."""

    name: str
    nick: str
    join: Sequence[Address] = ()
    create: bool = False
    bootstrap_expect: int | None = None
    order: Order | None = None
    multicast: Multicast | None = None
    on_split: OnSplit | None = None
    receive: bool = True
    transfers_state: bool = False
    connect_timeout: float = 30.0
    clock_offset: float = 0.0
    """Added to `now`, it gives the seconds since 1970."""
    settings: GroupSettings = attrs.Factory(GroupSettings)
