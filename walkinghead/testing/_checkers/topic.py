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
    """The definition of a match, written apart from the broker's index."""
    wanted, parts = pattern.split("."), topic.split(".")
    if wanted[-1] == ">" and len(parts) >= len(wanted):
        wanted, parts = wanted[:-1], parts[: len(wanted) - 1]
    return len(wanted) == len(parts) and all(
        w in ("*", p) for w, p in zip(wanted, parts, strict=True)
    )


@attrs.define(eq=False)
class SubscriptionHistory:
    """All that one subscription has asked for and seen."""

    asked: set[str] = attrs.Factory(set)
    in_effect: set[str] = attrs.Factory(set)
    """The patterns that it has ever asked for, and those that the broker has confirmed."""
    due: dict[Id, None] = attrs.Factory(dict)
    impossible: set[Id] = attrs.Factory(set)
    """The messages that were confirmed before it began."""
    received: list[Id] = attrs.Factory(list)
    latest: dict[str, int] = attrs.Factory(dict)
    """For each publisher, the number of the last message received."""
    gaps: list[int | None] = attrs.Factory(list)
    unexplained: int = 0
    """Messages that gaps have counted, and that have not been found missing yet."""


class TopicChecker:
    """Is told of each thing that an application does or sees, and raises `Violation` at a fault.

    `may_skip` allows counted gaps. `may_forget` and `has_restarted` allow gaps of unknown size.
    """

    def __init__(self, *, may_skip: bool = True, may_forget: bool = False) -> None:
        self._may_skip = may_skip
        self.may_forget = may_forget
        self.has_restarted = False
        self.topics: dict[Id, str] = {}
        self._confirmed: dict[str, int] = {}
        self._without_responders: set[Id] = set()
        self.histories: list[SubscriptionHistory] = []

    def subscribing(self) -> SubscriptionHistory:
        self.histories.append(history := SubscriptionHistory())
        history.impossible = {id_ for id_ in self.topics if self._is_confirmed(id_)}
        return history

    def leaving(self, history: SubscriptionHistory, pattern: str) -> None:
        """The pattern is being removed, so nothing that it matches is due any more."""
        history.in_effect.discard(pattern)
        self._stop_expecting(history, [i for i in history.due if matches(pattern, self.topics[i])])

    def published(self, id_: Id, topic: str, *, is_request: bool = False) -> None:
        self.topics[id_] = topic
        for history in () if is_request else self.histories:  # One that nobody hears is refused.
            if any(matches(pattern, topic) for pattern in history.in_effect):
                history.due[id_] = None

    def confirmed(self, publisher: str, number: int) -> None:
        self._confirmed[publisher] = number

    def had_no_responders(self, id_: Id) -> None:
        """The sender of this request was told that nobody got it."""
        self._without_responders.add(id_)
        if any(id_ in history.received for history in self.histories):
            raise Violation("requests", f"{id_} was received, though nobody was said to listen")

    def received(self, history: SubscriptionHistory, id_: Id, topic: str, claimed: Id) -> None:
        """`id_` is the id in the message's payload, and `claimed` the one that the client gave."""
        if claimed != id_ or self.topics.get(id_) != topic:
            raise Violation("intact", f"{id_} came as {claimed}, on {topic}")
        if not self._is_possible(history, id_):
            raise Violation("patterns", f"{id_} on {topic} came to {history.asked}")
        if id_ in self._without_responders:
            raise Violation("requests", f"{id_} was received, though nobody was said to listen")
        if id_[1] <= (latest := history.latest.get(id_[0], 0)):
            raise Violation("once and in order", f"{id_} came after number {latest}")
        history.latest[id_[0]] = id_[1]
        history.received.append(id_)
        history.due.pop(id_, None)
        passed_over = ((id_[0], number) for number in range(latest + 1, id_[1]))
        self._charge_to_gaps(history, [each for each in passed_over if each in history.due])

    def gap(self, history: SubscriptionHistory, missed: int | None) -> None:
        if not (self._may_skip if missed else self.may_forget or self.has_restarted):
            raise Violation("no needless gap", f"there was a gap of {missed}")
        history.gaps.append(missed)
        if missed is None:
            self._stop_expecting(history, list(history.due))
        history.unexplained += missed or 0

    def shortfall(self, history: SubscriptionHistory) -> int:
        """How many confirmed messages it has neither received nor been told of."""
        return max(0, sum(map(self._is_confirmed, history.due)) - history.unexplained)

    def expect_exact_gaps(self, history: SubscriptionHistory) -> None:
        """Check that the gaps count no more messages than can have been missed."""
        possible = sum(self._is_possible(history, id_) for id_ in self.topics)
        counted = sum(filter(None, history.gaps))
        # After a restart, what one broker skipped may be sent again to the next.
        if counted > possible - len(history.received) and not self.has_restarted:
            raise Violation("exact gaps", f"{counted} were said to be missed, of {possible}")

    def _is_confirmed(self, id_: Id) -> bool:
        return id_[1] <= self._confirmed.get(id_[0], 0)

    def _is_possible(self, history: SubscriptionHistory, id_: Id) -> bool:
        topic = self.topics[id_]
        return id_ not in history.impossible and any(matches(p, topic) for p in history.asked)

    def _charge_to_gaps(self, history: SubscriptionHistory, missing: list[Id]) -> None:
        """These messages were passed over, so earlier gaps must have counted them."""
        if len(missing) > history.unexplained:
            raise Violation("loss is never silent", f"{missing} never came")
        history.unexplained -= len(missing)
        self._stop_expecting(history, missing)

    @staticmethod
    def _stop_expecting(history: SubscriptionHistory, ids: list[Id]) -> None:
        for id_ in ids:
            del history.due[id_]
