"""Messages that have come back from consumers: when each goes out again, and when it gives up.

A lost consumer costs every message that it held an attempt, since any may have been seen. But one
message that kills its consumers must not take its neighbours with it to the dead letters. So on its
last attempt such a message is a *suspect*, and a consumer holds one suspect at a time.
"""

import heapq
import math
from collections import OrderedDict

from ..config import DEAD_SUFFIX, BrokerSettings
from .backlog import Backlog, Entry


class Retries:
    """The heaps hold sequences, and may hold some that a late acknowledgement has settled."""

    def __init__(self, backlog: Backlog, settings: BrokerSettings) -> None:
        self._backlog = backlog
        self._settings = settings
        is_last_resort = backlog.name.endswith(DEAD_SUFFIX)
        self._max_attempts = math.inf if is_last_resort else settings.max_attempts
        self._ready: list[int] = []
        self._suspects: list[int] = []
        self._resting: list[tuple[float, int]] = []
        self.exhausted: OrderedDict[int, Entry] = OrderedDict()
        for entry in backlog.entries.values():
            if entry.is_exhausted:
                self.exhausted[entry.sequence] = entry
            else:  # The broker's own crash is nothing against a message.
                self._make_ready(entry)

    @property
    def deadline(self) -> float:
        return self._resting[0][0] if self._resting else math.inf

    @property
    def ready(self) -> int:
        return len(self._ready) + len(self._suspects)

    def release(self, entry: Entry) -> None:
        """The attempt does not count."""
        entry.attempts -= 1
        self._backlog.touch(entry.run)
        self._make_ready(entry)

    def fail(self, entry: Entry, now: float) -> None:
        entry.is_suspect = False
        if entry.attempts >= self._max_attempts:
            self._exhaust(entry)
            return
        delay = self._settings.retry_delay * 2 ** min(entry.attempts - 1, 64)
        due = now + min(delay, self._settings.max_retry_delay)
        heapq.heappush(self._resting, (due, entry.sequence))

    def lose(self, entry: Entry, *, was_taken: bool) -> None:
        if entry.attempts >= self._max_attempts and (was_taken or entry.is_suspect):
            self._exhaust(entry)
        else:
            entry.is_suspect = entry.attempts + 1 >= self._max_attempts
            self._make_ready(entry)

    def handle_deadline(self, now: float) -> None:
        while self._resting and self._resting[0][0] <= now:
            heapq.heappush(self._ready, heapq.heappop(self._resting)[1])

    def take(self, count: int, size: int, *, with_suspect: bool) -> list[tuple[Entry, bytes]]:
        """As `Backlog.take_fresh`, oldest first."""
        taken: list[tuple[Entry, bytes]] = []
        while len(taken) < count and size > 0:
            heaps = [heap for heap in (self._ready, self._suspects)[: 1 + with_suspect] if heap]
            if not heaps:
                break
            heap = min(heaps, key=lambda heap: heap[0])
            if entry := self._backlog.entries.get(heap[0]):
                if (payload := self._backlog.payload_of(entry)) is None:
                    break
                taken.append((entry, payload))
                self._backlog.touch(entry.run)
                size -= entry.size
                with_suspect &= not entry.is_suspect
            heapq.heappop(heap)
        return taken

    def clear(self) -> None:
        for table in (self._ready, self._suspects, self._resting, self.exhausted):
            table.clear()

    def _make_ready(self, entry: Entry) -> None:
        heapq.heappush(self._suspects if entry.is_suspect else self._ready, entry.sequence)

    def _exhaust(self, entry: Entry) -> None:
        entry.is_exhausted = True
        self.exhausted[entry.sequence] = entry
        self._backlog.touch(entry.run)
