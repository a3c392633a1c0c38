"""Wakes a trio task from any thread."""

import socket

import trio

from .._runtime.forks import fork_lock, release_in_children
from .._runtime.sockets import close_socket


class WakeupSocket:
    """A socket pair that one task waits on.

    `TrioToken.run_sync_soon` has one too, but runs only plain functions, on a task of trio's own.
    A job would then need a second task, and a second turn of the loop before it begins.
    """

    def __init__(self) -> None:
        with fork_lock:
            self._reader, self._writer = map(release_in_children, socket.socketpair())
        for sock in (self._reader, self._writer):
            sock.setblocking(False)
        if self._writer.family != getattr(socket, "AF_UNIX", None):  # On Windows it is TCP.
            self._writer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def wake(self) -> None:
        """The caller must not repeat this without end while nobody waits: the buffer would fill."""
        self._writer.send(b"\0")

    async def wait(self) -> None:
        await trio.lowlevel.wait_readable(self._reader)
        self._reader.recv(1024)

    def close(self) -> None:
        for sock in (self._reader, self._writer):
            close_socket(sock)
