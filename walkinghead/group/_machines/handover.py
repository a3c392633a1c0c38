"""State transfer. The joiner pulls its donor's snapshot a chunk at a time.

A request is repeated only when its link has failed: a timer would fill a slow link with copies.
"""

import attrs

from ..._core.errors import ProtocolError
from ..._core.limits import KIB, describe_size
from ..._core.outbox import Outbox
from .inbox import GiveState, TakeState
from .messages import StateChunk, StateGone, StateRequest

CHUNK_BYTES = 512 * KIB
MOST_EARLY_REQUESTS = 256


def too_large(limit: int) -> str:
    return f"its state is past the limit of {describe_size(limit)}"


@attrs.define
class _Gift:
    place: GiveState
    takers: set[str]
    data: bytes | bytearray | None = None
    asked: dict[str, int] = attrs.Factory(dict)
    refusal: str = ""


class Donor:
    """Keeps each snapshot until its takers have all of it, or have left."""

    def __init__(self, out: Outbox[str]) -> None:
        self._out = out
        self._gifts: dict[int, _Gift] = {}
        self._view = 0
        self._early: dict[str, StateRequest] = {}
        """From joiners that have applied their view before we have."""

    def promise(self, place: GiveState, takers: set[str]) -> None:
        self._gifts[place.view] = _Gift(place, takers)

    def is_wanted(self, view: int) -> bool:
        return view in self._gifts

    def is_awaited(self) -> bool:
        return any(gift.data is None and not gift.refusal for gift in self._gifts.values())

    def is_packing(self) -> bool:
        return any(gift.data is None and gift.place.is_reached for gift in self._gifts.values())

    def is_giving(self) -> bool:
        return any(gift.data is not None for gift in self._gifts.values())

    def provide(self, view: int, data: bytes | bytearray | None) -> None:
        """`None` if the application cannot give it."""
        if gift := self._gifts.get(view):
            gift.data = data
            if data is None:
                del self._gifts[view]
            for taker, offset in gift.asked.items():
                self.handle_request(taker, StateRequest(view, offset))

    def refuse(self, view: int, reason: str) -> None:
        if gift := self._gifts.get(view):
            gift.refusal = reason
            for taker in gift.asked:
                self._out.send(taker, StateGone(view, reason))

    def enter_view(self, view: int, seats: set[str]) -> None:
        self._view, early, self._early = view, self._early, {}
        for taker, request in early.items():
            self.handle_request(taker, request)
        for gift in self._gifts.values():
            gift.takers &= seats
        self._gifts = {view: gift for view, gift in self._gifts.items() if gift.takers}

    def handle_request(self, taker: str, request: StateRequest) -> None:
        view, offset = request.view, request.offset
        if view > self._view and len(self._early) < MOST_EARLY_REQUESTS:
            self._early[taker] = request
        elif (gift := self._gifts.get(view)) is None or taker not in gift.takers:
            self._out.send(taker, StateGone(view))
        elif gift.refusal:
            self._out.send(taker, StateGone(view, gift.refusal))
        elif gift.data is None:
            gift.asked[taker] = offset
        elif offset < len(gift.data):
            chunk = bytes(gift.data[offset : offset + CHUNK_BYTES])
            self._out.send(taker, StateChunk(view, offset, len(gift.data), chunk))
        else:
            gift.takers.remove(taker)
            if not gift.takers:
                del self._gifts[view]


class Download:
    def __init__(
        self, donor: str, view: int, most_bytes: int, out: Outbox[str], now: float
    ) -> None:
        self.donor, self.reached_at = donor, now
        self._view = view
        self._most_bytes = most_bytes
        self._out = out
        self.place = TakeState()
        self._data = bytearray()
        self.is_lost = False
        self.refusal = ""
        self.request = StateRequest(view, 0)
        out.send(donor, self.request)

    def handle_answer(self, answer: StateChunk | StateGone) -> None:
        if answer.view != self._view:
            return
        if isinstance(answer, StateGone):
            self.is_lost, self.refusal = True, answer.refusal
        elif answer.total > self._most_bytes:
            self.is_lost, self.refusal = True, too_large(self._most_bytes)
        elif answer.offset == len(self._data):
            if not 0 < len(answer.data) <= answer.total - answer.offset:
                raise ProtocolError("a chunk does not fit its state")
            self._data += answer.data
            self.request = StateRequest(self._view, len(self._data))
            self._out.send(self.donor, self.request)  # Past the end, this says that we are done.
            if len(self._data) == answer.total:
                self.place.data = self._data
