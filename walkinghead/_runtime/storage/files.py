"""Our own descriptors for the files of a data folder. These calls block."""

import ctypes
import errno
import io
import os
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from operator import attrgetter
from pathlib import Path

from ..._core.limits import KIB, MIB
from ..forks import fork_lock, release_in_children

if sys.platform == "darwin":
    import fcntl
    import struct

_STAMP = attrgetter("st_dev", "st_ino", "st_mtime_ns", "st_ctime_ns")
_FINE_TICK_NS, _COARSE_TICK_NS = 10**8, 3 * 10**9
"""More than a step of a file system's times. The second is for those that keep whole seconds."""
_F_PUNCHHOLE = 99
_FALLOC_FL_KEEP_SIZE, _FALLOC_FL_PUNCH_HOLE = 1, 2

if sys.platform == "win32":

    def pread(descriptor: int, length: int, offset: int) -> bytes:
        os.lseek(descriptor, offset, os.SEEK_SET)
        return os.read(descriptor, length)

    def pwrite(descriptor: int, data: bytes, offset: int) -> int:
        os.lseek(descriptor, offset, os.SEEK_SET)
        return os.write(descriptor, data)

else:

    def pread(descriptor: int, length: int, offset: int) -> bytes:
        return os.pread(descriptor, length, offset)

    def pwrite(descriptor: int, data: bytes, offset: int) -> int:
        return os.pwrite(descriptor, data, offset)


def is_out_of_space(error: BaseException) -> bool:
    """Whether the cause is a full disk, a quota, or a limit on the size of a file."""
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextmanager
def suppress_out_of_space() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if not is_out_of_space(error):
            raise


def sync(descriptor: int) -> None:
    """Wait until what was written to a file would survive a power cut."""
    if sys.platform == "darwin":
        # There, fsync leaves the data in the drive's cache. Network volumes have only fsync.
        with suppress(OSError):
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


def sync_directory(directory: Path) -> None:
    with suppress(OSError):  # Not every platform can.
        descriptor = os.open(directory, os.O_RDONLY)
        try:
            sync(descriptor)
        finally:
            os.close(descriptor)


class DataFile:
    """An open file that can tell whether somebody else has deleted, replaced or overwritten it.

    It compares the inode under its name, and a few spans of its content that its owner chose.
    It ignores times and modes, since `touch` and `chmod` do no harm.
    """

    def __init__(self, path: Path) -> None:
        self.path, self._name = path, str(path)
        flags = os.O_RDWR | getattr(os, "O_BINARY", 0)
        with fork_lock:
            self._file = release_in_children(io.FileIO(os.open(path, flags), "r+"))
        self._identity = os.fstat(self.fileno())
        self.size = self._identity.st_size
        """The size at the last check, or after the last change through this object."""
        self._min_size = 0
        self._expected: list[tuple[int, int, bytes]] = []
        """The offset and length of each watched span, and what reading it must give."""

    def fileno(self) -> int:
        return self._file.fileno()

    def close(self) -> None:
        with fork_lock:
            self._file.close()

    def read(self, offset: int, length: int) -> bytes:
        return pread(self._file.fileno(), length, offset)

    def write(self, offset: int, data: bytes) -> None:
        while data:
            written = pwrite(self.fileno(), data, offset)
            offset, data = offset + written, data[written:]
            self.size = max(self.size, offset)

    def sync(self) -> None:
        sync(self.fileno())

    def truncate_durably(self, size: int) -> None:
        self.truncate(size)
        self.sync()

    def refresh_size(self) -> int:
        self.size = self._file.seek(0, os.SEEK_END)  # See `FolderStamps`.
        return self.size

    def truncate(self, size: int) -> None:
        self.size = self._file.truncate(size)

    def allocate(self, size: int) -> bool:
        """Append zeros up to `size`, and return whether there was space for them all."""
        self.refresh_size()
        # A large write can fail as a whole while a smaller one would still fit.
        for chunk in (MIB, 64 * KIB, 4 * KIB):
            with suppress_out_of_space():
                while self.size < size:
                    self.write(self.size, bytes(min(chunk, size - self.size)))
        return self.size >= size

    def punch_hole(self, offset: int, length: int) -> None:
        """Free a span's blocks, so that it reads as zeros. Raises `OSError` if unsupported."""
        if sys.platform == "darwin":
            fcntl.fcntl(self.fileno(), _F_PUNCHHOLE, struct.pack("8xqq", offset, length))
        elif sys.platform == "linux":
            libc = ctypes.CDLL(None, use_errno=True)
            fallocate = getattr(libc, "fallocate64", None) or libc.fallocate
            mode = _FALLOC_FL_KEEP_SIZE | _FALLOC_FL_PUNCH_HOLE
            if fallocate(self.fileno(), mode, ctypes.c_int64(offset), ctypes.c_int64(length)):
                raise OSError(code := ctypes.get_errno(), os.strerror(code))
        else:
            raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))

    def expect(self, *spans: tuple[int, int, bytes], min_size: int = 0) -> None:
        """Replace what `is_overwritten` looks for: spans of an offset, a length and its bytes."""
        self._expected, self._min_size = list(spans), min_size

    def find_move(self) -> str | None:
        """Say what somebody else has done to the file's name, if anything."""
        try:
            found = os.stat(self._name)
        except (FileNotFoundError, NotADirectoryError):
            return "deleted or moved"
        except PermissionError:  # A chmod of the folder hides the name, but loses nothing.
            return None
        return None if os.path.samestat(found, self._identity) else "replaced"

    def is_overwritten(self, *, with_content: bool) -> bool:
        if self.refresh_size() < self._min_size:
            return True
        for offset, length, data in self._expected if with_content else ():
            if pread(self._file.fileno(), length, offset) != data:
                return True
        return False


class FolderStamps:
    """Tells when no name in some folders can have changed, so that their files need no `stat`.

    Since Linux 6.13, a `stat` makes the file's next write update its inode, which makes the sync
    half as slow again. A folder's times change only with its names. As in git's index, they prove
    nothing until they are older than the file system's clock is coarse.
    """

    def __init__(self, folders: Iterable[Path]) -> None:
        self._folders = list(dict.fromkeys(map(str, folders)))
        self._checked: list[tuple[int, int, int, int]] | None = None

    def have_changed(self) -> bool:
        """If this returns true, the caller must check the names."""
        try:
            stamps = [_STAMP(os.stat(folder)) for folder in self._folders]
        except OSError:
            return True
        if stamps == self._checked:
            return False
        latest = max(max(stamp[2:]) for stamp in stamps)
        tick = _FINE_TICK_NS if latest % 10**9 else _COARSE_TICK_NS
        self._checked = stamps if time.time_ns() > latest + tick else None
        return True

    def forget(self) -> None:
        self._checked = None


class MissingFile(DataFile):
    """Stands for a file that the disk had no space to make. It is empty, and cannot grow."""

    def __init__(self, path: Path) -> None:
        super().__init__(Path(os.devnull))
        self.path = path

    def write(self, offset: int, data: bytes) -> None:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def sync(self) -> None:
        pass

    def truncate(self, size: int) -> None:
        pass


def ensure_exists(path: Path) -> bool:
    """Make an empty file unless there is one. Returns `False` if there is no space for that."""
    with suppress_out_of_space():
        if not path.exists():
            path.touch(0o600)
        return True
    return False
