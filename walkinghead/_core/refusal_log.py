"""Warnings about callers that were turned away."""

import attrs

from .events import Notice
from .machine import Closed
from .outbox import LinkOutbox


@attrs.define
class RefusalLog:
    """Leaves out a warning that repeats the last one, because callers keep retrying."""

    _out: LinkOutbox
    _last: str = ""

    def warn(self, text: str) -> None:
        if text != self._last:
            self._last = text
            self._out.emit(Notice(text, warning=True))

    def note_closed(self, closed: Closed) -> None:
        """A caller that fails TLS may never learn why, so our log says."""
        if closed.is_tls:
            self.warn(f"turned a caller away: {closed.reason}")
