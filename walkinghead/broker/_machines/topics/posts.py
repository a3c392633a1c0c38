"""A run on its way to subscribers. All that match the same messages of it share one post."""

from collections.abc import Sequence
from operator import itemgetter

from ..messages import Encoded, encode
from .inflow import Ticket
from .messages import Batch, size_of


class Post:
    __slots__ = ("_encoded", "_picks", "_run", "count", "keepers", "size", "ticket")

    def __init__(self, run: Batch, ticket: Ticket, picks: Sequence[int] | None = None) -> None:
        """`picks` are places in the run. They are copied out only once somebody has room."""
        self._run: Batch | None = run
        self._picks = picks
        self._encoded: Encoded | None = None
        self.ticket = ticket
        self.count = len(picks or run.payloads)
        self.size = self.keepers = 0

    def encoded(self) -> Encoded:
        """This also sets `size`."""
        if self._encoded is None:
            assert self._run is not None
            batch = _picked(self._run, self._picks) if self._picks else self._run
            self._encoded, self.size = encode(batch), size_of(batch)
            self._run = self._picks = None
        return self._encoded


def _picked(run: Batch, picks: Sequence[int]) -> Batch:
    pick = itemgetter(*picks, picks[0])  # With one place, it would give no tuple.
    topics = pick(run.topics)[:-1]
    topics = topics[:1] if len(set(topics)) == 1 else topics
    return Batch(run.publisher, run.first, tuple(picks), topics, pick(run.payloads)[:-1])
