"""Judges topics by what their publishers and subscribers saw, and by nothing else.

A message is *due* at a subscription if a pattern matched it from before it was published. It is
*possible* there if any pattern that the subscription ever asked for matches it. Every message that
is due and missing must be counted in a gap, and no gap may count more than could be missing.
"""

import attrs

from .violation import Violation

Id = tuple[str, int]
"""A message: its publisher, and its number."""


def matches(pattern: str, topic: str) -> bool:
    wanted, parts = pattern.split("."), topic.split(".")
    if wanted[-1] == ">" and len(parts) >= len(wanted):
        wanted, parts = wanted[:-1], parts[: len(wanted) - 1]
    return len(wanted) == len(parts) and all(
        w in ("*", p) for w, p in zip(wanted, parts, strict=True)
    )


@attrs.define(eq=False)
class Reading:
    """One subscription's history."""

    asked: set[str] = attrs.Factory(set)
    in_effect: set[str] = attrs.Factory(set)
    due: dict[Id, None] = attrs.Factory(dict)
    impossible: set[Id] = attrs.Factory(set)
    received: list[Id] = attrs.Factory(list)
    latest: dict[str, int] = attrs.Factory(dict)
    gaps: list[int | None] = attrs.Factory(list)
    unexplained: int = 0
    """Messages that gaps have counted, and that have not been found missing yet."""


class TopicChecker:
    def __init__(self, *, may_skip: bool = True, may_forget: bool = False) -> None:
        self._may_skip = may_skip
        self.may_forget = may_forget
        self.has_restarted = False
        self.topics: dict[Id, str] = {}
        self._confirmed: dict[str, int] = {}
        self._unheard: set[Id] = set()
        self.readings: list[Reading] = []

    def subscribing(self) -> Reading:
        self.readings.append(reading := Reading())
        reading.impossible = {id_ for id_ in self.topics if self._is_confirmed(id_)}
        return reading

    def leaving(self, reading: Reading, pattern: str) -> None:
        reading.in_effect.discard(pattern)
        self._excuse(reading, [i for i in reading.due if matches(pattern, self.topics[i])])

    def published(self, id_: Id, topic: str, *, is_request: bool = False) -> None:
        self.topics[id_] = topic
        for reading in () if is_request else self.readings:  # One that nobody hears is refused.
            if any(matches(pattern, topic) for pattern in reading.in_effect):
                reading.due[id_] = None

    def confirmed(self, publisher: str, number: int) -> None:
        self._confirmed[publisher] = number

    def unheard(self, id_: Id) -> None:
        self._unheard.add(id_)
        if any(id_ in reading.received for reading in self.readings):
            raise Violation("requests", f"{id_} was received, though nobody was said to listen")

    def received(self, reading: Reading, id_: Id, topic: str, claimed: Id) -> None:
        if claimed != id_ or self.topics.get(id_) != topic:
            raise Violation("intact", f"{id_} came as {claimed}, on {topic}")
        if not self._is_possible(reading, id_):
            raise Violation("patterns", f"{id_} on {topic} came to {reading.asked}")
        if id_ in self._unheard:
            raise Violation("requests", f"{id_} was received, though nobody was said to listen")
        if id_[1] <= (latest := reading.latest.get(id_[0], 0)):
            raise Violation("once and in order", f"{id_} came after number {latest}")
        reading.latest[id_[0]] = id_[1]
        reading.received.append(id_)
        reading.due.pop(id_, None)
        passed_over = ((id_[0], number) for number in range(latest + 1, id_[1]))
        self._explain(reading, [each for each in passed_over if each in reading.due])

    def gap(self, reading: Reading, missed: int | None) -> None:
        if not (self._may_skip if missed else self.may_forget or self.has_restarted):
            raise Violation("no needless gap", f"there was a gap of {missed}")
        reading.gaps.append(missed)
        if missed is None:
            self._excuse(reading, list(reading.due))
        reading.unexplained += missed or 0

    def shortfall(self, reading: Reading) -> int:
        """How many confirmed messages it has neither received nor been told of."""
        return max(0, sum(map(self._is_confirmed, reading.due)) - reading.unexplained)

    def expect_exact_gaps(self, reading: Reading) -> None:
        possible = sum(self._is_possible(reading, id_) for id_ in self.topics)
        counted = sum(filter(None, reading.gaps))
        # After a restart, what one broker skipped may be sent again to the next.
        if counted > possible - len(reading.received) and not self.has_restarted:
            raise Violation("exact gaps", f"{counted} were said to be missed, of {possible}")

    def _is_confirmed(self, id_: Id) -> bool:
        return id_[1] <= self._confirmed.get(id_[0], 0)

    def _is_possible(self, reading: Reading, id_: Id) -> bool:
        topic = self.topics[id_]
        return id_ not in reading.impossible and any(matches(p, topic) for p in reading.asked)

    def _explain(self, reading: Reading, missing: list[Id]) -> None:
        if len(missing) > reading.unexplained:
            raise Violation("loss is never silent", f"{missing} never came")
        reading.unexplained -= len(missing)
        self._excuse(reading, missing)

    @staticmethod
    def _excuse(reading: Reading, ids: list[Id]) -> None:
        for id_ in ids:
            del reading.due[id_]
