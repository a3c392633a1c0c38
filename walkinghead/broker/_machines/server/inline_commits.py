"""Whether a broker may write a small commit on its event loop, and not on the storage's thread."""

MAX_MEAN_SECONDS = 0.002
"""Beside a slower sync the switch of threads matters little, and topics should not wait for it."""
STALL_SECONDS = 0.05
"""A write that takes this long has stalled."""
MIN_TRIAL_WRITES, MAX_TRIAL_WRITES = 8, 100_000
"""So many writes in a row must not stall before one is inline."""
_WEIGHT = 1 / 8


class InlineCommitPolicy:
    """Allows inline commits only on a disk that has shown itself to be fast and steady.

    The broker does nothing else during an inline commit. If the disk stalls in one, the broker is
    paused for that long, which its protocols survive as they do any pause. But a lock's lease could
    run out meanwhile, so no commit is inline while there is a lease to renew.

    Each stall in an inline commit makes the disk's next trial sixteen times as long.
    """

    def __init__(self) -> None:
        self._mean_seconds = 0.0
        """An exponential moving average."""
        self._trial_writes = self._trial_left = MIN_TRIAL_WRITES

    def allows(self, *, has_leases: bool) -> bool:
        return not (self._trial_left or has_leases) and self._mean_seconds <= MAX_MEAN_SECONDS

    def note_write(self, seconds: float, *, was_inline: bool) -> None:
        self._mean_seconds += _WEIGHT * (min(seconds, STALL_SECONDS) - self._mean_seconds)
        if seconds >= STALL_SECONDS:
            if was_inline:
                self._trial_writes = min(16 * self._trial_writes, MAX_TRIAL_WRITES)
            self._trial_left = self._trial_writes
        elif self._trial_left:
            self._trial_left -= 1
