"""What a member shows of itself."""

import attrs

from ..._core.status import Status, row_of
from ...ordering import Stamped, VectorClock
from .config import GroupConfig
from .participant import Participant


@attrs.frozen(kw_only=True)
class GroupStatistics:
    """What a member has sent, and what it holds."""

    sent: int
    confirmed: int
    """How many of those sent every member has."""
    unread: int
    voters: int
    clock: VectorClock
    """For each member's id, the last of its messages that has been delivered here."""
    held: tuple[Stamped[None], ...]
    """The hold-back queue, without the payloads."""


def group_statistics(member: Participant) -> GroupStatistics:
    own, stream = member.own, member.stream
    return GroupStatistics(
        sent=own.outgoing.window.sent,
        confirmed=own.outgoing.confirmed,
        unread=own.inbox.unread,
        voters=len(member.tenure.log.voters) if member.tenure else 0,
        clock=stream.clock if stream else VectorClock(),
        held=tuple(
            Stamped(each.sender, each.number, None, each.after, each.sequence, each.count)
            for each in (stream.order.held if stream else ())
        ),
    )


def group_status(config: GroupConfig, member: Participant) -> Status:
    view, statistics = member.own.announcer.view, group_statistics(member)
    row = {
        "name": config.name,
        "order": member.rules.order,
        "nick": config.nick,
        "view": view.id if view else 0,
        "leader": view.leader.nick if view else None,
        "members": [each.nick for each in view.members] if view else [],
        "stalled": member.own.is_stalled,
        "frozen": member.own.is_frozen,
        "held": sum(each.count for each in statistics.held),
        **row_of(statistics, "clock", "held"),
    }
    return {"groups": [] if member.has_ended else [row]}
