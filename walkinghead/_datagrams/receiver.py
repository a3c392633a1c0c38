"""The receiving half of a link. It passes on each number once, in order, and says what it has.

Under Go-Back-N it keeps nothing that comes early. Under selective repeat it keeps a window of it.
"""

from .._core.interleaving import Reassembler
from .layout import CHUNK_ROOM, split_chunks
from .pacing import SMALLEST_WINDOW
from .sender import Feedback
from .settings import UdpSettings

MOST_COPIES = 3
ARRIVALS_FOR_EACH_ANSWER = 32


class Receiver:
    def __init__(self, settings: UdpSettings) -> None:
        self._window = settings.window
        self._keeps_early = settings.arq == "selective"
        self._early: dict[int, bytes] = {}
        self._messages = Reassembler[int]()
        self._expected = self._end = self._echo = 0
        self._is_fresh = self._has_seen_loss = False
        self._unanswered = 0
        self.is_cramped = False
        """Its owner is short of memory, so the window is at its smallest."""

    @property
    def buffered(self) -> int:
        return len(self._early) * CHUNK_ROOM + self._messages.buffered

    @property
    def window(self) -> int:
        return min(self._window, SMALLEST_WINDOW) if self.is_cramped else self._window

    @property
    def answers_due(self) -> int:
        """What arrives together is answered once, unless answers are likely to be lost too."""
        if self._has_seen_loss:
            return min(self._unanswered, MOST_COPIES)
        return min(self._unanswered, 1 + self._unanswered // ARRIVALS_FOR_EACH_ANSWER)

    def is_news(self, serial: int) -> bool:
        return serial > self._echo

    def handle_data(self, serial: int, number: int, chunks: bytes) -> list[tuple[int, bytes]]:
        """The messages that this completes, each with its lane. Raises `ProtocolError`."""
        is_next = number == self._expected
        is_wanted = is_next or (
            self._keeps_early
            and self._expected < number < self._expected + self.window
            and number not in self._early
        )
        if serial > self._echo:
            if serial > self._echo + 1 or not is_wanted:
                self._has_seen_loss = True
            if number >= self._end:
                self._end = number + 1
            self._echo, self._is_fresh = serial, True
        elif not is_wanted:
            return []  # A repeat, or a replay, earns no answer.
        self._unanswered += 1
        if is_next:
            return self._pass_on(chunks)
        if is_wanted:
            self._early[number] = chunks
        return []

    def _pass_on(self, chunks: bytes | None) -> list[tuple[int, bytes]]:
        messages = []
        while chunks is not None:
            for lane, piece, is_first, is_last in split_chunks(chunks):
                if (message := self._messages.add(lane, piece, is_first, is_last)) is not None:
                    messages.append((lane, message))
            self._expected += 1
            chunks = self._early.pop(self._expected, None)
        return messages

    def take_feedback(self) -> Feedback:
        bits = sum(1 << number - self._expected - 1 for number in self._early)
        feedback = Feedback(
            expected=self._expected,
            echo=self._echo,
            window=self.window,
            bitmap=bits.to_bytes((bits.bit_length() + 7) // 8, "little"),
            is_negative=self._end > self._expected,
            is_fresh=self._is_fresh,
        )
        self._unanswered, self._is_fresh, self._has_seen_loss = 0, False, False
        return feedback

    def check_invariants(self) -> None:
        assert all(0 < number - self._expected < self._window for number in self._early)
        assert self._keeps_early or not self._early
