"""Drops the repeats that come of a client sending its posts again to another server."""

from collections import OrderedDict

from ..._replication.broadcast.messages import Run
from .messages import Mark

MOST_AUTHORS = 16_384


class Authors:
    """How far each session's posts have been delivered. The longest idle is forgotten first."""

    def __init__(self) -> None:
        self._marks: OrderedDict[str, Mark] = OrderedDict()

    def mark_of(self, author: str) -> Mark | None:
        return self._marks.get(author)

    def count_repeats(self, run: Run) -> int:
        """Note the run, and return how many activities at its start have been seen before."""
        if run.author is None:
            return 0
        mark = self._marks.get(run.author)
        repeats = max(0, mark.posted - run.author_first + 1) if mark else 0
        if repeats >= run.count:
            return run.count
        self._marks[run.author] = Mark(run.author_first + run.count - 1, run.origin, run.last)
        self._marks.move_to_end(run.author)
        if len(self._marks) > MOST_AUTHORS:
            self._marks.popitem(last=False)
        return repeats
