"""Tells a client that has gone silent with credit from one whose long message is still arriving."""

from collections.abc import Callable

import attrs

from ..._core.outbox import Link

Unfinished = Callable[[Link], int]
"""The bytes that a client's door holds of its messages that have partly arrived."""


@attrs.define
class Upload:
    _size: int = 0

    def has_advanced(self, size: int) -> bool:
        """Since the last look."""
        former, self._size = self._size, size
        return size not in (0, former)
