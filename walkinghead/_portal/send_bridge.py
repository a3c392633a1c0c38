"""Carries messages to the portal's thread, in batches."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Generic, TypeAlias, TypeVar

from .._core.payloads import expect_several
from .jobs import closed_error
from .portal import Portal

Key = TypeVar("Key")
Pending: TypeAlias = tuple[Key, bytes, int]
"""A key, such as a topic; a packed payload; and the total of bytes offered, up to its batch."""


class SendBridge(Generic[Key]):
    """A list of packed messages that senders append to, and that the portal's thread empties.

    A message is accepted only if its component has room for it behind all that are pending. So the
    list adds no buffering, and a send needs no switch of threads while there is room. A sender that
    is refused waits for room and offers again, so a wait that is given up has sent nothing.

    Senders only append, under the portal's `send_lock`. The portal's thread only removes, and only
    what the component has already. In between a message counts twice, so a sender may see too
    little room, but never too much.
    """

    def __init__(
        self,
        portal: Portal,
        send: Callable[[list[Pending[Key]]], object],
        has_room: Callable[[Key, bytes, int, int], bool],
    ) -> None:
        """`send` gives messages to the component, on the portal's thread.

        `has_room(key, payload, count, size)` says whether a message fits behind `count` others of
        `size` bytes in all. Any thread calls it, so it must only read.
        """
        self._portal = portal
        self._send, self._has_room = send, has_room
        self._pending: list[Pending[Key]] = []
        self._offered_bytes = self._sent_bytes = 0
        """Running totals. Each has one writer, and their difference is the size of the list."""
        self._is_posted = self._is_closed = False

    def offer(self, key: Key, payload: bytes) -> bool:
        """Accept a message if there is room, and return whether there was."""
        portal = self._portal
        with portal.send_lock:
            if self._is_closed or portal.is_forked:
                portal.check_process()
                raise closed_error()
            pending, ahead = self._pending, self._offered_bytes - self._sent_bytes
            if not self._has_room(key, payload, len(pending), ahead if pending else 0):
                return False
            self._offered_bytes += len(payload)
            pending.append((key, payload, self._offered_bytes))
            if not self._is_posted:
                self._post()
            return True

    def offer_some(self, key: Key, payloads: Sequence[bytes], start: int) -> int:
        """Accept as many from `start` on as there is room for. Returns the index of the next."""
        step = len(payloads)
        while start < len(payloads) and step:
            if self._offer_all(key, some := payloads[start : start + step]):
                start += len(some)
            else:
                step = len(some) // 2
        return start

    def pack_each(self, pack: Callable[[Any], bytes], payloads: Iterable[Any]) -> list[bytes]:
        """Call `pack` on each payload, under the lock that packers need."""
        if isinstance(payloads, list | tuple):
            with self._portal.send_lock:
                return list(map(pack, payloads))
        packed = []
        # A generator may wait, so it must not run under the lock.
        for payload in expect_several(payloads):
            with self._portal.send_lock:
                packed.append(pack(payload))
        return packed

    def close(self) -> None:
        """Refuse further messages, and pass on the last ones before the component closes."""
        with self._portal.send_lock:
            self._is_closed = True
        self._send_pending()

    def _offer_all(self, key: Key, payloads: Sequence[bytes]) -> bool:
        with self._portal.send_lock:
            pending, (*others, last) = self._pending, payloads
            ahead = self._offered_bytes - self._sent_bytes if pending else 0
            size = sum(map(len, others))
            if not self._has_room(key, last, len(pending) + len(others), ahead + size):
                return False
            if not self.offer(key, payloads[0]):
                return False
            self._offered_bytes = total = self._offered_bytes + size + len(last) - len(payloads[0])
            pending += [(key, payload, total) for payload in payloads[1:]]
            if not self._is_posted:
                self._post()
            return True

    def _post(self) -> None:
        try:
            self._is_posted = True
            self._portal.post(self._send_pending)
        except BaseException:
            self._is_posted = False
            raise

    def _send_pending(self) -> None:
        self._is_posted = False
        if batch := self._pending[:]:
            self._send(batch)
            self._sent_bytes = batch[-1][2]
            del self._pending[: len(batch)]
