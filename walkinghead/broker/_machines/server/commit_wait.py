"""Whether a broker's event loop should block for a commit, or go on and hear of it later."""

from collections.abc import Sequence

from ...._core.limits import KIB
from ...._core.records import Fetch, Put, Record

MAX_WAIT = 0.002
"""The longest that the loop blocks. A commit that takes longer ends in the background."""
MAX_MEAN_SECONDS = 0.0015
MAX_RECORDS, MAX_BYTES = 128, 32 * KIB
"""A larger commit takes long enough for the loop to do useful work beside it."""
_WEIGHT = 1 / 8


class CommitWaitPolicy:
    """Has the loop wait only for small commits, and only on a disk that usually ends them in time.

    Hearing of a commit later costs three turns of the loop, which on a fast disk is more than the
    sync. The write is on the storage's thread either way, so a disk that stalls holds up nothing
    for more than `MAX_WAIT`.
    """

    def __init__(self) -> None:
        self._mean_seconds = 2 * MAX_MEAN_SECONDS
        """An exponential moving average over small commits. A new disk has to prove itself."""

    def should_wait(self, batch: Sequence[Record], *, has_topics: bool) -> bool:
        """Topics never wait for the disk, even briefly."""
        return not has_topics and self._mean_seconds <= MAX_MEAN_SECONDS and is_small(batch)

    def note_small_commit(self, seconds: float) -> None:
        # One checkpoint or stall must not count for many commits.
        self._mean_seconds += _WEIGHT * (min(seconds, 2 * MAX_WAIT) - self._mean_seconds)


def is_small(batch: Sequence[Record]) -> bool:
    """Whether it takes one sync, and next to no other work."""
    if not 0 < len(batch) <= MAX_RECORDS:
        return False
    size = 0
    for record in batch:
        if isinstance(record, Put):
            size += len(record.value)
        elif isinstance(record, Fetch) or record.first != record.last:
            return False
    return size <= MAX_BYTES
