"""A Chord ring: equal peers that agree, with no server, on which of them owns each key."""

from .._overlay.ring.config import RingSettings
from .._overlay.ring.ids import KeyId, KeyRange
from .._overlay.statistics import Finger, Peer, RingStatistics
from ._message import Message, Owner, Reply
from ._ring import Ring, open_ring

__all__ = [
    "Finger",
    "KeyId",
    "KeyRange",
    "Message",
    "Owner",
    "Peer",
    "Reply",
    "Ring",
    "RingSettings",
    "RingStatistics",
    "open_ring",
]
