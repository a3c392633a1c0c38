"""Carries messages to the portal's thread, in batches.

The caller packs a message and *stages* it, with no hop, if its machine has room for it beyond all
that is staged already. So staging adds no buffer. A caller with no room waits for some and offers
again, and so a wait that is given up has sent nothing.

Callers only append, under the portal's `packing` lock. The portal's thread only removes, and only
what it has put into the machine. So a look at the room in between can only find too little.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Generic, TypeAlias, TypeVar

from .._core.payloads import expect_several
from .portal import Portal, closed_error

Key = TypeVar("Key")
Staged: TypeAlias = tuple[Key, bytes, int]
"""A key, such as a topic; a payload; and how many bytes had ever been staged with that."""


class Outlet(Generic[Key]):
    def __init__(
        self,
        portal: Portal,
        *,
        put: Callable[[list[Staged[Key]]], None],
        has_room: Callable[[Key, bytes, int, int], bool],
    ) -> None:
        """`has_room` only reads. It is told the count and the size of the messages ahead."""
        self._portal = portal
        self._put, self._has_room = put, has_room
        self._staged: list[Staged[Key]] = []
        self._staged_bytes = self._moved_bytes = 0
        self._is_posted = self._is_closed = False

    def offer(self, key: Key, payload: bytes) -> bool:
        """Returns whether there was room."""
        portal = self._portal
        with portal.packing:
            if self._is_closed or portal.is_forked:
                portal.check_process()
                raise closed_error()
            staged, ahead = self._staged, self._staged_bytes - self._moved_bytes
            if not self._has_room(key, payload, len(staged), ahead if staged else 0):
                return False
            self._staged_bytes += len(payload)
            staged.append((key, payload, self._staged_bytes))
            if not self._is_posted:
                self._post()
            return True

    def offer_some(self, key: Key, payloads: Sequence[bytes], start: int) -> int:
        """As many from `start` on as there is room for. Returns where it stopped."""
        step = len(payloads)
        while start < len(payloads) and step:
            if self._offer_all(key, some := payloads[start : start + step]):
                start += len(some)
            else:
                step = len(some) // 2
        return start

    def pack_each(self, pack: Callable[[Any], bytes], payloads: Iterable[Any]) -> list[bytes]:
        if isinstance(payloads, list | tuple):
            with self._portal.packing:
                return list(map(pack, payloads))
        packed = []
        for payload in expect_several(payloads):  # A generator may wait, so not under the lock.
            with self._portal.packing:
                packed.append(pack(payload))
        return packed

    def close(self) -> None:
        """On the portal's thread, before the component closes."""
        with self._portal.packing:
            self._is_closed = True
        self._move()

    def _offer_all(self, key: Key, payloads: Sequence[bytes]) -> bool:
        with self._portal.packing:
            staged, (*others, last) = self._staged, payloads
            ahead = self._staged_bytes - self._moved_bytes if staged else 0
            size = sum(map(len, others))
            if not self._has_room(key, last, len(staged) + len(others), ahead + size):
                return False
            if not self.offer(key, payloads[0]):
                return False
            self._staged_bytes = total = self._staged_bytes + size + len(last) - len(payloads[0])
            staged += [(key, payload, total) for payload in payloads[1:]]
            if not self._is_posted:
                self._post()
            return True

    def _post(self) -> None:
        try:
            self._is_posted = True
            self._portal.post(self._move)
        except BaseException:
            self._is_posted = False
            raise

    def _move(self) -> None:
        self._is_posted = False
        if moving := self._staged[:]:
            self._put(moving)
            self._moved_bytes = moving[-1][2]
            del self._staged[: len(moving)]
