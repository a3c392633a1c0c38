"""Scribe: publish and subscribe over a Chord ring, with no broker."""

from .._overlay.statistics import ScribeStatistics, TopicStatistics
from .._overlay.trees.config import ScribeSettings
from ._scribe import Scribe, open_scribe
from ._subscription import Message, Subscription

__all__ = [
    "Message",
    "Scribe",
    "ScribeSettings",
    "ScribeStatistics",
    "Subscription",
    "TopicStatistics",
    "open_scribe",
]
