"""Reads SQLite's files directly, as https://www.sqlite.org/fileformat2.html describes them.

SQLite applies any WAL or journal that it finds beside a file, and never notices that a file has
been overwritten. To catch both, each of our commits writes a *mark*: a record that differs every
time, and that sorts first, so that it can be recognised in a page without the rest of its tree.
"""

import re
import struct
from collections.abc import Iterator
from typing import NamedTuple

from .files import DataFile

MARK_SPACE = ""
FILE_HEADER_BYTES, WAL_HEADER_BYTES, FRAME_HEADER_BYTES = 100, 32, 24
INDEX_INTERIOR, INDEX_LEAF = b"\x02", b"\x0a"

_WAL_MAGICS = {b"\x37\x7f\x06\x82": "<", b"\x37\x7f\x06\x83": ">"}
"""Each gives the byte order of the WAL's checksums."""
_JOURNAL_MAGIC = bytes.fromhex("d9d505f920a163d7")
_FRAME_START = struct.Struct(">II8s")
_PAGE_SIZES = [2**power for power in range(9, 17)]
_MAX_TREE_DEPTH = 20
_MAX_FRAMES_IN_A_READ = 256
# A cell's size, a header for (space, 0, value, checksum), and the space. Release 0.1.0 wrote no
# marks, but its broker's count of commits came first, and serves as one.
_MARK_CELL = re.compile(rb".\x05(?:\x0d\x08(.).|\x1b\x08(.).commits)", re.DOTALL)


class Frame(NamedTuple):
    """One page in a WAL."""

    offset: int
    header: bytes
    page: memoryview
    page_number: int
    committed_pages: int
    """The size of the database if this frame ends a commit, or else 0."""

    @property
    def end(self) -> int:
        return self.offset + FRAME_HEADER_BYTES + len(self.page)


class HotJournal(NamedTuple):
    """What SQLite would put back in order to undo an unfinished commit."""

    file_size: int
    pages: dict[int, bytes]


def mark_in(page: bytes | memoryview) -> bytes | None:
    """The value of the mark, if this page holds it."""
    if page[:1] != INDEX_LEAF or page[3:5] == b"\0\0":
        return None
    if cell := _MARK_CELL.match(page, int.from_bytes(page[8:10])):
        length = ((cell[1] or cell[2])[0] - 12) // 2
        return bytes(page[cell.end() : cell.end() + length])
    return None


def free_pages(first_page: memoryview) -> int:
    return int.from_bytes(first_page[36:40])


def wal_restarts(header: bytes) -> int:
    """How often a checkpoint has made this WAL start again."""
    return int.from_bytes(header[12:16])


def first_leaf(file: DataFile, root: int, page_size: int) -> tuple[int, bytes]:
    """The offset and the bytes of the leftmost leaf of a table that has no row ids."""
    for _ in range(_MAX_TREE_DEPTH):
        page = file.read(offset := max(0, root - 1) * page_size, page_size)
        if page[:1] != INDEX_INTERIOR:
            break
        cell = int.from_bytes(page[12:14])
        root = int.from_bytes(page[cell : cell + 4])
    return offset, page


def wal_frames(wal: DataFile, header: bytes, offset: int = WAL_HEADER_BYTES) -> Iterator[Frame]:
    """The frames that were written since `header` was. Their checksums are not verified."""
    if header[:4] not in _WAL_MAGICS or int.from_bytes(header[8:12]) not in _PAGE_SIZES:
        return
    size, count = FRAME_HEADER_BYTES + int.from_bytes(header[8:12]), 8
    while len(chunk := wal.read(offset, count * size)) >= size:
        view = memoryview(chunk)
        for start in range(0, len(chunk) - size + 1, size):
            number, committed, salt = _FRAME_START.unpack_from(chunk, start)
            if salt != header[16:24]:
                return
            body = start + FRAME_HEADER_BYTES
            yield Frame(offset, chunk[start:body], view[body : start + size], number, committed)
            offset += size
        count = min(4 * count, _MAX_FRAMES_IN_A_READ)


def wal_commits(wal: DataFile) -> Iterator[list[Frame]]:
    """The frames of each commit that SQLite would recover."""
    header = wal.read(0, WAL_HEADER_BYTES)
    if len(header) < WAL_HEADER_BYTES or not (order := _WAL_MAGICS.get(header[:4])):
        return
    if (checksum := _wal_checksum(header[:24], order, bytes(8))) != header[24:]:
        return
    commit = []
    for frame in wal_frames(wal, header):
        checksum = _wal_checksum(frame.header[:8] + frame.page, order, checksum)
        if checksum != frame.header[16:] or not frame.page_number:
            return
        commit.append(frame)
        if frame.committed_pages:
            yield commit
            commit = []


def _wal_checksum(data: bytes, order: str, previous: bytes) -> bytes:
    first, second = struct.unpack(">II", previous)
    for even, odd in struct.iter_unpack(f"{order}II", data):
        first = (first + even + second) & 0xFFFFFFFF
        second = (second + odd + first) & 0xFFFFFFFF
    return struct.pack(">II", first, second)


def hot_journal(data: bytes) -> HotJournal | None:
    """The first segment of a rollback journal, or `None` if SQLite would not roll it back."""
    if not data.startswith(_JOURNAL_MAGIC) or len(data) < 28:
        return None
    count, _, file_pages, first, page_size = struct.unpack_from(">5I", data, len(_JOURNAL_MAGIC))
    starts = range(first, len(data), page_size + 8)[:count]
    pages = {int.from_bytes(data[at : at + 4]): data[at + 4 : at + 4 + page_size] for at in starts}
    return HotJournal(file_pages * page_size, pages)
