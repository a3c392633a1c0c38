"""Where a subscription has missed messages."""

from collections import deque
from typing import Any, NamedTuple


class Gap(NamedTuple):
    missed: int | None


def append_gap(buffer: deque[Any], missed: int | None) -> None:
    """Neighbouring gaps of one kind become one, so that they need no bound of their own."""
    last = buffer[-1] if buffer else None
    if isinstance(last, Gap) and (last.missed is None) == (missed is None):
        buffer[-1] = Gap(missed and missed + (last.missed or 0))
    else:
        buffer.append(Gap(missed))
