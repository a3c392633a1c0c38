"""Shares one link among channels, so that one's backlog holds up no other.

Each channel has lanes, and each lane keeps its own order. The link is given a little at a time,
a piece from each waiting lane in turn. The link's own frames, such as heartbeats, skip the queue.
"""

from collections import OrderedDict, deque

import attrs

from ..._core.errors import ProtocolError
from ..._core.limits import MESSAGE_CEILING, MIB
from ..._core.outbox import Link, LinkOutbox
from .frames import PIECE_BYTES, Piece

AHEAD_BYTES = 2 * PIECE_BYTES
LANE_BYTES = 256 * MIB
"""A last guard. Components keep far below it, by credit of their own."""
LONGEST_MESSAGE = MESSAGE_CEILING + MIB
MOST_PARTIAL_MESSAGES = 4096


@attrs.define
class _Lane:
    messages: deque[bytes] = attrs.Factory(deque)
    offset: int = 0
    size: int = 0


class Lanes:
    def __init__(self, link: Link, out: LinkOutbox) -> None:
        self.link = link
        self._out = out
        self._waiting: OrderedDict[tuple[int, int], _Lane] = OrderedDict()
        self._ahead = 0
        self._partial: dict[tuple[int, int], bytearray] = {}

    def is_idle(self) -> bool:
        return not self._waiting

    def is_written(self) -> bool:
        """Whether the kernel has everything."""
        return not (self._waiting or self._ahead)

    def send(self, channel: int, lane: int, data: bytes) -> bool:
        """Returns false if the lane is full."""
        if not self._waiting and self._ahead < AHEAD_BYTES and len(data) <= PIECE_BYTES:
            self._hand_over(Piece(channel, lane, data))
            return True
        queue = self._waiting.setdefault((channel, lane), _Lane())
        queue.messages.append(data)
        queue.size += len(data)
        self._pump()
        return queue.size <= LANE_BYTES

    def handle_sent(self, size: int, *, idle: bool) -> None:
        self._ahead = 0 if idle else max(0, self._ahead - size)
        self._pump()

    def reset(self, channel: int) -> None:
        for table in (self._waiting, self._partial):
            for key in [key for key in table if key[0] == channel]:
                del table[key]

    def receive(self, piece: Piece) -> bytes | None:
        """The message that this piece completes, if any."""
        key = piece.channel, piece.lane
        partial = self._partial.pop(key, None)
        if piece.first and piece.last:
            return piece.data
        if piece.first:
            partial = bytearray()
        if partial is None:
            return None  # Its beginning went with a reset.
        partial += piece.data
        if len(partial) > LONGEST_MESSAGE or len(self._partial) >= MOST_PARTIAL_MESSAGES:
            raise ProtocolError("a message is past the size limit")
        if piece.last:
            return bytes(partial)
        self._partial[key] = partial
        return None

    def _pump(self) -> None:
        while self._waiting and self._ahead < AHEAD_BYTES:
            key, queue = self._waiting.popitem(last=False)
            message, start = queue.messages[0], queue.offset
            last = start + PIECE_BYTES >= len(message)
            self._hand_over(Piece(*key, message[start : start + PIECE_BYTES], start == 0, last))
            queue.offset = 0 if last else start + PIECE_BYTES
            if last:
                queue.size -= len(queue.messages.popleft())
            if queue.messages:
                self._waiting[key] = queue

    def _hand_over(self, piece: Piece) -> None:
        self._ahead += len(piece.data)
        self._out.send(self.link, piece)
