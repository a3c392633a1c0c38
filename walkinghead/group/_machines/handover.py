"""State transfer. The joiner pulls its donor's snapshot a chunk at a time."""

import math

import attrs

from ..._core.errors import ProtocolError
from ..._core.limits import KIB
from ..._core.outbox import Outbox
from .inbox import TakeState
from .messages import StateChunk, StateGone, StateRequest

CHUNK_BYTES = 512 * KIB
ASK_AGAIN_AFTER = 2.0


@attrs.define
class _Gift:
    takers: set[str]
    data: bytes | None = None
    asked: dict[str, int] = attrs.Factory(dict)


class Donor:
    """Keeps each snapshot until its takers have all of it, or have left."""

    def __init__(self, out: Outbox[str]) -> None:
        self._out = out
        self._gifts: dict[int, _Gift] = {}

    def promise(self, view: int, takers: set[str]) -> None:
        self._gifts[view] = _Gift(takers)

    def is_wanted(self, view: int) -> bool:
        return view in self._gifts

    def is_awaited(self) -> bool:
        return any(gift.data is None for gift in self._gifts.values())

    def is_giving(self) -> bool:
        return any(gift.data is not None for gift in self._gifts.values())

    def provide(self, view: int, data: bytes | None) -> None:
        """`None` if the application cannot give it."""
        if gift := self._gifts.get(view):
            gift.data = data
            if data is None:
                del self._gifts[view]
            for taker, offset in gift.asked.items():
                self.handle_request(taker, StateRequest(view, offset))

    def keep_for(self, seats: set[str]) -> None:
        for gift in self._gifts.values():
            gift.takers &= seats
        self._gifts = {view: gift for view, gift in self._gifts.items() if gift.takers}

    def handle_request(self, taker: str, request: StateRequest) -> None:
        view, offset = request.view, request.offset
        if (gift := self._gifts.get(view)) is None:
            self._out.send(taker, StateGone(view))
        elif gift.data is None:
            gift.asked[taker] = offset
        elif offset < len(gift.data):
            chunk = gift.data[offset : offset + CHUNK_BYTES]
            self._out.send(taker, StateChunk(view, offset, len(gift.data), chunk))
        else:
            gift.takers.discard(taker)
            if not gift.takers:
                del self._gifts[view]


class Download:
    def __init__(self, donor: str, view: int, out: Outbox[str], now: float) -> None:
        self.donor = donor
        self._view = view
        self._out = out
        self.place = TakeState()
        self._data = bytearray()
        self.is_lost = False
        self.deadline = now

    def ask(self, now: float) -> None:
        self._out.send(self.donor, StateRequest(self._view, len(self._data)))
        self.deadline = now + ASK_AGAIN_AFTER

    def handle_answer(self, answer: StateChunk | StateGone, now: float) -> None:
        if answer.view != self._view:
            return
        if isinstance(answer, StateGone):
            self.is_lost = True
        elif answer.offset == len(self._data):
            if not 0 < len(answer.data) <= answer.total - answer.offset:
                raise ProtocolError("a chunk does not fit its state")
            self._data += answer.data
            self.ask(now)  # Past the end, this tells the donor that we are done.
            if len(self._data) == answer.total:
                self.place.data, self.deadline = bytes(self._data), math.inf
