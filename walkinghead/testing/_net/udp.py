"""UDP in memory."""

import errno
import socket
from collections import deque
from functools import partial

from ..._core.address import Address
from .sockets import Site, Socket

MOST_UNREAD = 4096


class DatagramPort(Socket):
    def __init__(self, site: Site, peer: Address | None = None) -> None:
        super().__init__(site)
        self._peer = peer
        self.port = 0
        self._unread: deque[tuple[bytes, Address]] = deque()
        self._is_refused = False

    def getsockname(self) -> tuple[str, int]:
        return self.host, self.port

    def is_readable(self) -> bool:
        return bool(self._unread) or self._is_refused

    def recvfrom(self, size: int) -> tuple[bytes, Address]:
        if self._is_refused:
            self._is_refused = False
            raise ConnectionRefusedError(errno.ECONNREFUSED, "refused")
        if self.is_closed or not self._unread:
            raise BlockingIOError
        return self._unread.popleft()

    def send(self, data: bytes) -> None:
        assert self._peer is not None
        self.sendto(data, self._peer)

    def sendto(self, data: bytes, address: Address) -> None:
        wires, (host, _) = self.site.wires, self._find(address)
        if wires.passes(self.host, host) and not (self.is_closed or wires.loses(self.host, host)):
            wires.at(wires.arrival(self.host, host), partial(self._arrive, data, address))

    def _find(self, address: Address) -> tuple[str, Socket | None]:
        return self.site.directory.find(self.host, socket.SOCK_DGRAM, address)

    def _arrive(self, data: bytes, address: Address) -> None:
        wires, (host, port) = self.site.wires, self._find(address)
        if not wires.passes(self.host, host):
            return
        if isinstance(port, DatagramPort):
            if len(port._unread) < MOST_UNREAD:
                port._unread.append((data, Address(self.host, self.port)))
            port.stir()
        elif self._peer and wires.passes(host, self.host):
            self._is_refused = True
            self.stir()
