"""Scribe: publish and subscribe over a Chord ring, with no broker."""

from .._overlay.statistics import ScribeStatistics, TopicStatus
from .._overlay.trees.config import ScribeSettings
from ._scribe import Scribe, open_scribe
from ._subscription import Message, Subscription

__all__ = [
    "Message",
    "Scribe",
    "ScribeSettings",
    "ScribeStatistics",
    "Subscription",
    "TopicStatus",
    "open_scribe",
]
