"""The queue for hashing, which takes 19 MiB a job and so runs two jobs at a time."""

from collections import OrderedDict

from ..._core.outbox import Link, LinkOutbox
from .events import HashWanted

AT_ONCE = 2


class HashQueue:
    """Holds at most one job for each link, which is also the job's number."""

    def __init__(self, out: LinkOutbox) -> None:
        self._out = out
        self._waiting: OrderedDict[Link, HashWanted] = OrderedDict()
        self._running: set[Link] = set()

    def submit(self, link: Link, secret: str, expected: str | None) -> None:
        self._waiting[link] = HashWanted(link, secret, expected)
        self._start()

    def cancel(self, link: Link) -> None:
        self._waiting.pop(link, None)

    def finish(self, link: Link) -> None:
        self._running.remove(link)
        self._start()

    def _start(self) -> None:
        while self._waiting and len(self._running) < AT_ONCE:
            link, job = self._waiting.popitem(last=False)
            self._running.add(link)
            self._out.emit(job)
