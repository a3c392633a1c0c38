"""What a member shows of itself."""

import attrs

from ..._core.status import Status, row_of
from ...ordering import Stamped, VectorClock
from .config import GroupConfig
from .member import GroupMember


@attrs.frozen(kw_only=True)
class GroupStatistics:
    """A snapshot of one member's state, from `Group.statistics`.

    `sent`: How many messages this member has sent.

    `confirmed`: How many of those messages have reached every member.

    `unread`: How many messages are waiting for this member to receive them.

    `voters`: How many members have a vote.

    `clock`: A `VectorClock` with, for each member's id, the number of its last message that has
    been delivered here.

    `held`: The messages in the hold-back queue, without their payloads.
    """

    sent: int
    confirmed: int
    unread: int
    voters: int
    clock: VectorClock
    held: tuple[Stamped[None], ...]


def group_statistics(member: GroupMember) -> GroupStatistics:
    stream = member.replica.delivery.stream if member.replica else None
    return GroupStatistics(
        sent=member.outgoing.sent,
        confirmed=member.outgoing.confirmed,
        unread=member.inbox.unread,
        voters=len(member.replica.log.voters) if member.replica else 0,
        clock=stream.clock if stream else VectorClock(),
        held=tuple(
            Stamped(each.sender, each.number, None, each.after, each.sequence, each.count)
            for each in (stream.order.held if stream else ())
        ),
    )


def group_status(config: GroupConfig, member: GroupMember) -> Status:
    view, statistics = member.view, group_statistics(member)
    row = {
        "name": config.name,
        "order": member.options.order,
        "nick": config.nick,
        "view": view.id if view else 0,
        "leader": view.leader.nick if view else None,
        "members": [each.nick for each in view.members] if view else [],
        "stalled": member.is_stalled,
        "frozen": member.is_frozen,
        "held": sum(each.count for each in statistics.held),
        **row_of(statistics, "clock", "held"),
    }
    return {"groups": [] if member.is_closed else [row]}
