"""Whether the deliveries that a client holds are still its own.

The broker takes back a connection's deliveries when the connection ends, as it does in a restart.
A client that was stopped, or whose event loop was blocked, learns that only after it has read the
deliveries that came first. By then another consumer may have done the work.

So the socket is checked before a delivery is given to the application. That finds any close that
has reached this host. This module makes a duplicate less likely when the close has not arrived.
"""

import math

SHORT_SILENCE = 0.25
LONG_SILENCE = 5.0
"""In a silence this long, the broker's host could have been replaced without closing anything."""


class ConnectionLiveness:
    """What one client knows of its present connection. All its consumers share it.

    A client cannot tell its own stall from a quiet connection, so any *silence* between its inputs
    puts the connection *in doubt*. After a short silence, the doubt ends if the socket is open and
    has nothing unread. Otherwise only an answer from the broker ends it: UDP has no close, a close
    can be stuck behind a full socket buffer, and a host that lost power sends none.
    """

    def __init__(self) -> None:
        self._ran_at = -math.inf
        self._max_silence = 0.0
        """Since the connection was last known to be open."""
        self.is_in_doubt = False
        self.is_closed = False
        """The socket has closed, though the input before that has yet to be read."""

    def note_running(self, now: float) -> None:
        """Call this at each input, and before a delivery is given to the application."""
        if (silence := now - self._ran_at) > SHORT_SILENCE:
            self._max_silence, self.is_in_doubt = max(self._max_silence, silence), True
        self._ran_at = now

    def note_all_read(self) -> None:
        """The socket is open, and all its input has been read."""
        if self._max_silence < LONG_SILENCE:
            self.note_answered()

    def note_answered(self) -> None:
        """The broker has answered something that was sent after the doubt began."""
        self._max_silence, self.is_in_doubt = 0, False
