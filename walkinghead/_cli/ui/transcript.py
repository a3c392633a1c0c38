"""The packets of a link over UDP, and a switch that keeps its acknowledgements from leaving."""

import time
from collections import deque
from collections.abc import Hashable

import attrs
from textual import on
from textual.app import ComposeResult
from textual.containers import Vertical
from textual.widgets import Checkbox

from ..._core.describing import describe
from ..._core.limits import counted
from ..._core.machine import Datagram
from ..._core.outbox import Link
from ..._datagrams.layout import Kind, kind_of, number_of
from .common import Feed, Toggle

REFRESH_INTERVAL = 0.05
MAX_UNSHOWN, MAX_STREAMS = 100, 1000


@attrs.define
class _Stream:
    """The DATA packets that go one way on a link, and the acknowledgements that come back."""

    highest: int = -1
    """The highest sequence number so far."""
    has_unanswered_data: bool = False
    """Whether a DATA packet has come since the last acknowledgement."""
    last_acknowledgement: str = ""
    """The description of the last acknowledgement that was not withheld."""

    def note_data(self, number: int) -> bool:
        """Record a DATA packet, and return whether it is a resend."""
        is_resend = number <= self.highest
        self.highest, self.has_unanswered_data = max(self.highest, number), True
        return is_resend

    def note_acknowledgement(self, description: str, *, passes: bool) -> bool:
        """Record an acknowledgement. Return whether it answers DATA or tells the sender news."""
        matters = self.has_unanswered_data or (passes and description != self.last_acknowledgement)
        self.has_unanswered_data = False
        if passes:
            self.last_acknowledgement = description
        return matters


class Transcript(Vertical):
    """A live list of packets. `tap` runs on the library's thread, and all else on the app's.

    The two ends of an idle link exchange acknowledgements to keep it alive. Those are counted and
    not listed, because they would soon push everything else off the screen.
    """

    def __init__(self) -> None:
        super().__init__()
        self._feed = Feed("packets: → out, ← in", "packets")
        self._acknowledges = True
        self._began = time.monotonic()
        self._unshown: deque[tuple[int, str, str]] = deque(maxlen=MAX_UNSHOWN)
        self._count = self._shown = 0
        self._idle_count = self._idle_shown = 0
        self._streams: dict[Hashable, _Stream] = {}

    def compose(self) -> ComposeResult:
        yield self._feed
        yield Toggle("Acknowledgements", id="acks", value=True)

    def toggle(self) -> None:
        self.query_one(Checkbox).toggle()

    def on_mount(self) -> None:
        self.set_interval(REFRESH_INTERVAL, self._show)

    @on(Checkbox.Changed)
    def _switch(self, event: Checkbox.Changed) -> None:
        self._acknowledges = event.value

    def tap(self, link: Link, message: object, *, is_sent: bool) -> bool:
        """Note a packet for the list, and return whether it may pass."""
        assert isinstance(message, Datagram)
        kind, words = kind_of(message.data), str(describe(message))
        passes = self._acknowledges or not (is_sent and kind in (Kind.ACK, Kind.NAK))
        style = "" if kind is Kind.DATA else "dim"
        if (number := number_of(message.data)) is not None:
            if self._stream((link, message.remote, is_sent)).note_data(number):
                words, style = f"{words} again", "yellow"
        elif kind in (Kind.ACK, Kind.NAK):
            stream = self._stream((link, message.remote, not is_sent))
            if not stream.note_acknowledgement(words, passes=passes):
                self._idle_count += 1
                return passes
        if not passes:
            words, style = f"{words} withheld", "red"
        who = f" :{port}" if (port := _port_of(message.remote)) else ""
        self._count += 1
        line = f"{time.monotonic() - self._began:5.1f} {'→' if is_sent else '←'}{who} {words}"
        self._unshown.append((self._count, line.replace("number=", "#"), style))
        return passes

    def _stream(self, key: Hashable) -> _Stream:
        if key not in self._streams and len(self._streams) >= MAX_STREAMS:
            self._streams.clear()
        return self._streams.setdefault(key, _Stream())

    def _show(self) -> None:
        if self._idle_count != self._idle_shown:
            self._idle_shown = self._idle_count
            self._feed.border_subtitle = f"{counted(self._idle_shown, 'idle ACK')} not shown"
        for _ in range(len(self._unshown)):
            count, line, style = self._unshown.popleft()
            if (skipped := count - self._shown - 1) > 0:
                self._feed.say(f"({skipped} more, too fast to show)", "dim")
            self._feed.say(line, style)
            self._shown = count


def _port_of(remote: object) -> object:
    while isinstance(remote, tuple) and isinstance(remote[0], tuple):
        remote = remote[0]  # A wildcard's socket adds which of its addresses was asked.
    return remote[1] if isinstance(remote, tuple) else None
