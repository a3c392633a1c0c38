"""Writes down what happens in a run, for its trace. It draws no chance, so it changes nothing."""

from collections import deque
from collections.abc import Callable, Iterable
from typing import Literal, NamedTuple

import attrs

from ..._core.describing import describe

MOST_FLIGHTS, MOST_MARKS, MOST_PICTURES = 150_000, 50_000, 1000
"""Past these the oldest go, since a run that fails does so at its end."""

Kind = Literal["start", "crash", "pause", "resume", "view", "delivery", "note", "fault"]


@attrs.define
class Flight:
    source: str
    target: str
    kind: str
    details: str
    left_at: float
    arrived_at: float | None = None


class Mark(NamedTuple):
    at: float
    lane: str
    """Empty for the whole world."""
    kind: Kind
    text: str


class Recorder:
    def __init__(self, clock: Callable[[], float]) -> None:
        self.clock = clock
        self.flights: deque[Flight] = deque(maxlen=MOST_FLIGHTS)
        self.marks: deque[Mark] = deque(maxlen=MOST_MARKS)
        self.cuts: list[tuple[float, list[tuple[str, str]]]] = []
        self.pictures: deque[tuple[float, object]] = deque(maxlen=MOST_PICTURES)
        """Of a ring, whenever it has changed."""
        self.count = 0
        """Of all flights and marks, kept or not."""

    def sent(self, source: str, target: str, message: object) -> Flight:
        self.count += 1
        self.flights.append(flight := Flight(source, target, *describe(message), self.clock()))
        return flight

    def mark(self, lane: str, kind: Kind, text: str = "") -> None:
        self.count += 1
        self.marks.append(Mark(self.clock(), lane, kind, text))

    def note_cuts(self, cuts: Iterable[tuple[str, str]]) -> None:
        if self.cuts and self.cuts[-1][0] == self.clock():
            self.cuts.pop()
        self.cuts.append((self.clock(), sorted(cuts)))

    def note_picture(self, picture: object) -> None:
        if not self.pictures or self.pictures[-1][1] != picture:
            self.pictures.append((self.clock(), picture))
