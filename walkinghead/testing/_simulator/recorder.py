"""Records what happens in a run, for its trace."""

from collections import deque
from collections.abc import Callable, Iterable
from typing import Literal, NamedTuple

import attrs

from ..._core.describing import describe

MAX_MESSAGES, MAX_MARKS, MAX_RING_STATES = 150_000, 50_000, 1000
"""Past these bounds the oldest are dropped, since a run that fails does so at its end."""

MarkKind = Literal[
    "start", "crash", "leave", "pause", "resume", "view", "delivery", "note", "fault"
]


@attrs.define
class TracedMessage:
    """A message between two lifelines. `arrived_at` stays `None` if it is lost."""

    source: str
    target: str
    kind: str
    details: str
    left_at: float
    arrived_at: float | None = None


class Mark(NamedTuple):
    """An event at one instant, such as a crash or a delivery."""

    at: float
    lifeline: str
    """The row that it is drawn on. It is empty for an event of the whole world."""
    kind: MarkKind
    text: str


class Recorder:
    """Collects a run's messages and events. It draws no random number, so the run is unchanged."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self.clock = clock
        self.messages: deque[TracedMessage] = deque(maxlen=MAX_MESSAGES)
        self.marks: deque[Mark] = deque(maxlen=MAX_MARKS)
        self.cuts: list[tuple[float, list[tuple[str, str]]]] = []
        """Each time at which the partitions changed, with the pairs of hosts that were then cut."""
        self.ring_states: deque[tuple[float, object]] = deque(maxlen=MAX_RING_STATES)
        """Each time at which a ring changed, with its nodes as the trace draws them."""
        self.count = 0
        """How many messages and marks there have been, including those that were dropped."""

    def sent(self, source: str, target: str, message: object) -> TracedMessage:
        self.count += 1
        traced = TracedMessage(source, target, *describe(message), self.clock())
        self.messages.append(traced)
        return traced

    def mark(self, lifeline: str, kind: MarkKind, text: str = "") -> None:
        self.count += 1
        self.marks.append(Mark(self.clock(), lifeline, kind, text))

    def record_cuts(self, cuts: Iterable[tuple[str, str]]) -> None:
        if self.cuts and self.cuts[-1][0] == self.clock():
            self.cuts.pop()
        self.cuts.append((self.clock(), sorted(cuts)))

    def record_ring(self, state: object) -> None:
        if not self.ring_states or self.ring_states[-1][1] != state:
            self.ring_states.append((self.clock(), state))
