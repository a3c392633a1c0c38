"""A vector clock, and hold-back machines for five orders. They are pure, and need no event loop."""

from ._clock import VectorClock
from ._hold_back import (
    CausalOrder,
    CausalTotalOrder,
    FifoOrder,
    HoldBack,
    Sequencer,
    Stamped,
    TotalOrder,
    Unordered,
)

__all__ = [
    "CausalOrder",
    "CausalTotalOrder",
    "FifoOrder",
    "HoldBack",
    "Sequencer",
    "Stamped",
    "TotalOrder",
    "Unordered",
    "VectorClock",
]
