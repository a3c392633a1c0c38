"""A run on its way to subscribers. All that match the same messages of it share one post."""

from collections.abc import Sequence
from operator import itemgetter
from typing import NamedTuple

from ..messages import Encoded, encode
from .bundle import Bundle
from .inflow import Ticket
from .messages import Batch, size_of


class Picks(NamedTuple):
    places: tuple[int, ...]
    payloads: Sequence[bytes]
    """All of the run's, which is taken apart only once."""


class Post:
    __slots__ = ("_encoded", "_picks", "_run", "count", "keepers", "size", "ticket")

    def __init__(
        self, run: Batch, ticket: Ticket, size: int = 0, *, picks: Picks | None = None
    ) -> None:
        """The whole run, of that `size`, or `picks`, which are copied once somebody has room."""
        self._run: Batch | None = run
        self._picks = picks
        self._encoded: Encoded | None = None
        self.ticket = ticket
        self.count = len(picks.places if picks else run.payloads)
        self.size, self.keepers = size, 0

    def encoded(self) -> Encoded:
        """This also sets the `size` of picks."""
        if self._encoded is None:
            assert self._run is not None
            batch = _picked(self._run, self._picks) if self._picks else self._run
            self._encoded, self.size = encode(batch), self.size or size_of(batch)
            self._run = self._picks = None
        return self._encoded


def _picked(run: Batch, picks: Picks) -> Batch:
    pick = itemgetter(*picks.places, 0)  # With one place, it would give no tuple.
    topics = pick(run.topics)[:-1]
    topics = topics[:1] if len(set(topics)) == 1 else topics
    payloads = Bundle.of(pick(picks.payloads)[:-1])
    return Batch(run.publisher, run.first, picks.places, topics, payloads)
