"""Groups: agreed membership, a leader, and five orderings, with no single point of failure."""

from ._directory import GroupListing, list_groups
from ._group import Group, open_group
from ._machines.config import GroupSettings
from ._machines.events import (
    DisbandedError,
    Event,
    EvictedError,
    Frozen,
    Member,
    Message,
    Rejoined,
    Stalled,
    View,
)
from ._machines.statistics import GroupStatistics

__all__ = [
    "DisbandedError",
    "Event",
    "EvictedError",
    "Frozen",
    "Group",
    "GroupListing",
    "GroupSettings",
    "GroupStatistics",
    "Member",
    "Message",
    "Rejoined",
    "Stalled",
    "View",
    "list_groups",
    "open_group",
]
