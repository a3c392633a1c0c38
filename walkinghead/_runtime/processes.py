"""Names a client so that any process of the same computer can tell whether it still runs."""

import functools
import os
import secrets
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

BOOT_ID = Path("/proc/sys/kernel/random/boot_id")

_open_clients: set[str] = set()


@contextmanager
def naming_client(*, uses_folder: bool) -> Iterator[str]:
    """Give a client its name, for as long as it is open."""
    namespace, pid = _pid_namespace(uses_folder=uses_folder), os.getpid()
    name = f"{namespace} {pid} {_start_time(pid) or '?'} {secrets.token_hex(8)}"
    _open_clients.add(name)
    try:
        yield name
    finally:
        _open_clients.discard(name)


def is_running(client: str) -> bool | None:
    """Return `None` if there is no telling, as for another computer or another container."""
    ours = _pid_namespace(uses_folder=True), _pid_namespace(uses_folder=False)
    match client.split(" "):
        case [namespace, digits, started, _] if namespace in ours:
            if digits == str(os.getpid()):
                return client in _open_clients
            if digits.isascii() and digits.isdigit() and 0 < int(digits) < 2**31:
                return _is_process_running(int(digits), started)
    return None


def _is_process_running(pid: int, started: str) -> bool | None:
    if sys.platform == "win32":  # There, any signal would end the process.
        return None
    try:
        os.kill(pid, 0)
    except ProcessLookupError:
        return False
    except PermissionError:
        pass  # It is another user's.
    return started == "?" or _start_time(pid) in (None, started)


def _start_time(pid: int) -> str | None:
    """Tells a process from a later one with its id. It is empty for a zombie."""
    with suppress(OSError):
        state, *fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()
        return "" if state in b"ZX" else fields[18].decode()
    return None


@functools.cache
def _pid_namespace(*, uses_folder: bool) -> str:
    """Name the processes among which a client's process id can be looked up.

    The boot's id tells computers apart. A folder's clients are all on the broker's computer, so
    they leave it out, and after a reboot the broker can still find that they have ended.
    """
    with suppress(OSError):
        computer = "folder" if uses_folder else BOOT_ID.read_text().strip()
        return f"{computer}/{os.stat('/proc/self/ns/pid').st_ino}"
    return "-".join(socket.gethostname().split())[:64]
