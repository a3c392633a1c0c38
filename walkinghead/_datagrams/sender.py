"""The sending half of a link: Go-Back-N, or selective repeat.

A datagram's content has a *number*, its place in the stream. Each transmission has a *serial* of
its own, and feedback *echoes* the highest serial that has arrived. So a round trip is measured
without ambiguity even for a resend, and a resend that is lost shows without waiting for a timeout.

A packet is *in flight*, *lost* and waiting to go again, or gone because it was acknowledged.

Invariant: next - base <= window, and the timer runs whenever a packet is in flight.
"""

import heapq
import itertools
import math
from collections import OrderedDict, deque
from collections.abc import Iterable
from typing import NamedTuple

import attrs

from .._core.errors import ProtocolError
from .._core.interleaving import Interleaver
from .layout import CHUNK_HEADER_BYTES, CHUNK_ROOM, DATA, chunk_header
from .pacing import FIRST_WINDOW, SMALLEST_WINDOW, CongestionWindow, RoundTrip
from .settings import LARGEST_WINDOW, UdpSettings

OVERTAKERS = 3
"""A packet is lost once this many later ones have been sent before one that arrived."""


class Feedback(NamedTuple):
    expected: int
    echo: int
    window: int
    bitmap: bytes
    """Bit n, from the lowest of the first byte, says that number `expected + 1 + n` has arrived."""
    is_negative: bool
    is_fresh: bool
    """It left as soon as the echoed datagram arrived."""


@attrs.define(eq=False)
class _Packet:
    number: int
    chunks: bytes
    serial: int = 0
    sent_at: float = 0.0


class Sender:
    def __init__(self, settings: UdpSettings) -> None:
        self._window = settings.window
        self._goes_back = settings.arq == "go-back-n"
        self.round_trip = RoundTrip(settings.resend_timeout)
        self.congestion = CongestionWindow(settings)
        self.messages = Interleaver[int]()
        self._unacknowledged: dict[int, _Packet] = {}
        self._in_flight: OrderedDict[int, _Packet] = OrderedDict()
        """In the order of their serials."""
        self._lost: list[int] = []
        """A heap of numbers. It may hold some that have been acknowledged since."""
        self._base = self.next = self.serial = self._echo = 0
        self._limit = FIRST_WINDOW if settings.congestion_control else settings.window
        self._sent_times: deque[float] = deque(maxlen=4 * LARGEST_WINDOW)
        self._timeout_at = self._overtaken_at = math.inf
        self._silences = self.timeouts = 0
        self._forced = 0
        """So many go out next, whatever the congestion window says."""

    @property
    def is_acknowledged(self) -> bool:
        return not (self._unacknowledged or self.messages.waiting)

    @property
    def deadline(self) -> float:
        if self._forced or (self._has_congestion_room() and (self._lost or self._has_new())):
            return -math.inf
        return min(self._timeout_at, self._overtaken_at)

    def handle_feedback(self, feedback: Feedback, now: float) -> None:
        """The newest only. Raises `ProtocolError`."""
        expected, echo = feedback.expected, feedback.echo
        if not (self._base <= expected <= self.next and self._echo <= echo <= self.serial):
            raise ProtocolError("it acknowledged what was not sent")
        self._limit = expected + max(1, feedback.window)
        before = len(self._unacknowledged), self._echo
        self._acknowledge(range(self._base, expected))
        if bits := int.from_bytes(feedback.bitmap, "little"):
            self._acknowledge(n for n in self._beyond(expected) if bits >> n - expected - 1 & 1)
        if feedback.is_fresh and echo > self._echo and self.serial - echo < len(self._sent_times):
            self.round_trip.measure(now - self._sent_times[echo - self.serial - 1])
        while len(self._sent_times) > self.serial - echo:
            self._sent_times.popleft()
        self._base, self._echo = expected, echo
        if expected < self.next and expected not in self._unacknowledged:
            raise ProtocolError("it asked for what it had acknowledged")
        if (len(self._unacknowledged), echo) != before:
            self._silences, self._timeout_at = 0, now + self.round_trip.timeout()
        if not self._goes_back:
            self._give_up_overtaken(now)
        # With an earlier echo, this is about the time before we last went back.
        elif (
            feedback.is_negative
            and (first := self._in_flight.get(expected))
            and first.serial <= echo
        ):
            self._give_up(list(self._in_flight.values()))
        if not self._in_flight:
            self._timeout_at = math.inf

    def transmit(self, now: float) -> list[bytes]:
        """The bodies of the datagrams that are due."""
        if now >= self._overtaken_at:
            self._give_up_overtaken(now)
        if now >= self._timeout_at:
            self._handle_timeout()
        forced, self._forced = self._forced, 0
        packets: list[_Packet] = []
        bodies = []
        while (len(packets) < forced or self._has_congestion_room()) and (
            packet := self._next_packet()
        ):
            packets.append(packet)
            bodies.append(self._send(packet, now))
            if not (forced or self._lost):
                bodies += [self._send(each, now) for each in self._cut_middle()]
        # With few to resend, copies make it likelier that one gets through before the next wait.
        for packet in itertools.islice(itertools.cycle(packets), max(0, forced - len(packets))):
            bodies.append(self._send(packet, now))
        if self._in_flight and self._timeout_at == math.inf:
            self._timeout_at = now + self.round_trip.timeout(self._silences)
        return bodies

    def _beyond(self, number: int) -> list[int]:
        return [each for each in self._unacknowledged if each > number]

    def _acknowledge(self, numbers: Iterable[int]) -> None:
        for number in numbers:
            if packet := self._unacknowledged.pop(number, None):
                self._in_flight.pop(number, None)
                self.congestion.handle_arrival(packet.serial)

    def _give_up_overtaken(self, now: float) -> None:
        lost, self._overtaken_at = [], math.inf
        for packet in self._in_flight.values():
            if packet.serial > self._echo:
                break
            due = packet.sent_at + self.round_trip.overtaking
            if self._echo - packet.serial < OVERTAKERS and now < due:
                self._overtaken_at = due
                break
            lost.append(packet)
        self._give_up(lost)

    def _handle_timeout(self) -> None:
        self.timeouts += 1
        self._silences += 1
        self._timeout_at = math.inf
        probes = min(self._silences, SMALLEST_WINDOW, self._window)
        # Perhaps only feedback was lost. The answer to a probe or two will tell.
        count = None if self._goes_back else probes
        self._give_up(list(itertools.islice(self._in_flight.values(), count)))
        self._forced = probes
        if self._silences > 2:
            self.congestion.handle_silence()

    def _give_up(self, packets: list[_Packet]) -> None:
        for packet in packets:
            del self._in_flight[packet.number]
            heapq.heappush(self._lost, packet.number)
        if packets:
            self.congestion.handle_loss(packets[0].serial, self.serial)
            self._forced = max(self._forced, 1)

    def _has_congestion_room(self) -> bool:
        return len(self._in_flight) + 1 <= self.congestion.size

    def _has_new(self) -> bool:
        is_in_window = self.next < self._base + self._window and self.next < self._limit
        return is_in_window and bool(self.messages.waiting)

    def _next_packet(self) -> _Packet | None:
        while self._lost:
            if packet := self._unacknowledged.get(heapq.heappop(self._lost)):
                return packet
        if not self._has_new():
            return None
        parts: list[bytes | memoryview] = []
        room = CHUNK_ROOM
        while self.messages.waiting and (room := room - CHUNK_HEADER_BYTES) > 0:
            lane, piece, is_first, is_last = self.messages.take(room)
            parts += chunk_header(lane, len(piece), is_first, is_last), piece
            room -= len(piece)
        packet = self._unacknowledged[self.next] = _Packet(self.next, b"".join(parts))
        self.next += 1
        return packet

    def _cut_middle(self) -> list[_Packet]:
        """As `_next_packet` for as long as there is room, in the middle of a long message."""
        end = min(self._base + self._window, self._limit)
        most = min(end - self.next, int(self.congestion.size) - len(self._in_flight))
        room = CHUNK_ROOM - CHUNK_HEADER_BYTES
        if not (taken := self.messages.take_middle(room, most)):
            return []
        header, data, packets = chunk_header(taken[0], room, False, False), taken[1], []
        for start in range(0, len(data), room):
            packets.append(packet := _Packet(self.next, header + data[start : start + room]))
            self._unacknowledged[self.next] = packet
            self.next += 1
        return packets

    def _send(self, packet: _Packet, now: float) -> bytes:
        self.serial += 1
        packet.serial, packet.sent_at = self.serial, now
        self._sent_times.append(now)
        self._in_flight[packet.number] = packet
        self._in_flight.move_to_end(packet.number)
        return DATA.pack(self.serial, packet.number) + packet.chunks

    def check_invariants(self) -> None:
        assert self.next - self._base <= self._window
        assert self._unacknowledged.keys() <= {*self._in_flight, *self._lost}
        assert not self._in_flight or self._timeout_at < math.inf
