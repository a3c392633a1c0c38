"""TCP in memory. Bytes keep their order, so a loss or a cut holds up all that follows it."""

import enum
import errno
import socket
from collections import deque
from collections.abc import Callable

import trio

from ..._core.address import Address
from ..._core.limits import KIB
from .sockets import Site, Socket

WINDOW = 256 * KIB
FIRST_RESEND, LAST_RESEND = 0.2, 1.6
REDIAL = 1.0


class _Flag(enum.Enum):
    END = enum.auto()
    RESET = enum.auto()


class Stream(Socket):
    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self.other = self
        self._flying: deque[tuple[float, bytes | _Flag]] = deque()
        self._flying_bytes = 0
        self._is_scheduled = False
        self._resend_delay = FIRST_RESEND
        self._received = bytearray()
        self._has_sent_end = self._has_got_end = self._is_reset = self._closes_abruptly = False

    def is_readable(self) -> bool:
        return bool(self._received) or self._has_got_end or self._is_reset

    def is_writable(self) -> bool:
        return self._room() > 0 or self._is_reset

    def recv(self, size: int) -> bytes:
        if self.is_closed or not self.is_readable():
            raise BlockingIOError
        if self._is_reset and not self._received:
            raise ConnectionResetError(errno.ECONNRESET, "reset")
        data = bytes(self._received[:size])
        del self._received[:size]
        if self.other._flying_bytes + len(self._received) + len(data) >= WINDOW:
            self.other.stir()
        return data

    def send(self, data: bytes | memoryview) -> int:
        if self.is_closed:
            return len(data)
        if self._is_reset:
            raise BrokenPipeError(errno.EPIPE, "reset")
        if (room := self._room()) <= 0:
            raise BlockingIOError
        self._transmit(segment := bytes(data[:room]))
        self._flying_bytes += len(segment)
        return len(segment)

    def setsockopt(self, level: int, option: int, value: object) -> None:
        self._closes_abruptly |= (level, option) == (socket.SOL_SOCKET, socket.SO_LINGER)

    def shutdown(self, how: int) -> None:
        if not (self._has_sent_end or self.is_closed or self._is_reset):
            self._has_sent_end = True
            self._transmit(_Flag.END)

    def close(self) -> None:
        if self.is_closed:
            return
        if self._closes_abruptly or self._received:
            self._received.clear()
            self.other.stir()
            self._transmit(_Flag.RESET)
        else:
            self.shutdown(socket.SHUT_WR)
        super().lose_power()

    def lose_power(self) -> None:
        self._forget_output()
        self._received.clear()
        self.other.stir()  # It has room again, and what it sends will find that we are gone.
        super().lose_power()

    def reset(self) -> None:
        """Both ends hear at once, and what was on its way is lost."""
        for end in (self, self.other):
            end._take(_Flag.RESET)

    def _room(self) -> int:
        return WINDOW - self._flying_bytes - len(self.other._received)

    def _forget_output(self) -> None:
        self._flying.clear()
        self._flying_bytes = 0

    def _transmit(self, segment: bytes | _Flag) -> None:
        arrival = self.site.wires.arrival(self.host, self.other.host)
        self._flying.append((arrival, segment))
        self._schedule(arrival)

    def _schedule(self, when: float) -> None:
        if not self._is_scheduled:
            self._is_scheduled = True
            self.site.wires.at(when, self._arrive)

    def _arrive(self) -> None:
        wires, flying, other, now = self.site.wires, self._flying, self.other, trio.current_time()
        self._is_scheduled = False
        while flying and flying[0][0] <= now:
            if not wires.passes(self.host, other.host) or wires.loses(self.host, other.host):
                self._schedule(now + self._resend_delay)
                self._resend_delay = min(2 * self._resend_delay, LAST_RESEND)
                return
            self._resend_delay, segment = FIRST_RESEND, flying.popleft()[1]
            self._flying_bytes -= len(segment) if isinstance(segment, bytes) else 0
            other._take(segment)
        if flying:
            self._schedule(flying[0][0])

    def _take(self, segment: bytes | _Flag) -> None:
        if segment is _Flag.RESET:
            self._is_reset = True
            self._forget_output()
        elif segment is _Flag.END:
            self._has_got_end = True
        elif not (self.is_closed or self._is_reset):
            self._received += segment
        elif not (self._flying and self._flying[-1][1] is _Flag.RESET):
            self._transmit(_Flag.RESET)
        self.stir()


class StreamListener(Socket):
    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self._callers: deque[Stream] = deque()

    def is_readable(self) -> bool:
        return bool(self._callers)

    def accept(self) -> tuple[Stream, tuple[str, int]]:
        if self.is_closed or not self._callers:
            raise BlockingIOError
        stream = self._callers.popleft()
        return stream, (stream.other.host, 0)

    def admit(self, site: Site) -> Stream:
        near, far = Stream(site), Stream(self.site)
        near.other, far.other = far, near
        self._callers.append(far)
        self.stir()
        return near

    def close(self) -> None:
        while self._callers:
            self._callers.popleft().close()
        super().close()


async def connect(site: Site, address: Address, is_alive: Callable[[], bool]) -> Stream:
    """It tries for ever if there is no answer. Raises `OSError`."""
    wires, caller = site.wires, site.host
    while True:
        host, _ = site.directory.find(caller, socket.SOCK_STREAM, address)
        await trio.sleep_until(wires.arrival(caller, host))
        await trio.sleep_until(wires.arrival(host, caller))
        host, listener = site.directory.find(caller, socket.SOCK_STREAM, address)
        ways = (caller, host), (host, caller)
        if is_alive() and all(wires.passes(*way) and not wires.loses(*way) for way in ways):
            break
        await trio.sleep(REDIAL)
    if not site.directory.knows(address):
        raise OSError("the network has no such host")
    if not isinstance(listener, StreamListener):
        raise ConnectionRefusedError(errno.ECONNREFUSED, "refused")
    return listener.admit(site)
