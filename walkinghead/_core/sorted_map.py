"""An ordered map that is stored as records, and is as compact in memory as on disk.

It is the bottom two levels of a B+ tree: a list of leaves, each one record. A leaf stays packed
until it is used. So an entry takes a few bytes in place of several Python objects, and a restart
does no work for each entry.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Generic, TypeVar

import attrs
import msgpack

from .errors import StorageError
from .packing import pack_value
from .records import Delete, Put, Record

Key = TypeVar("Key", bound=int | str | bytes | tuple[Any, ...])
Value = TypeVar("Value")

MAX_LEAF_ENTRIES = 128
MAX_TAIL_ENTRIES = 16
"""Keys that keep ascending fill a short *tail* leaf, so that storing one more rewrites little."""
MAX_UNPACKED_LEAVES = 8


def _unpack(packed: bytes | memoryview) -> Any:
    return msgpack.unpackb(packed, use_list=False, unicode_errors="surrogatepass")


@attrs.define(eq=False)
class _Leaf:
    """Packed, it is two bytes of length, `[first key, count]`, and then `[keys, values]`."""

    id: int
    count: int = 0
    packed: bytes = b""
    """It is empty if the unpacked entries have changed since."""
    last_index: int = 0
    ascending: int = 0
    """How many of its latest keys, in a row, went just after the one before, at `last_index`."""


class SortedMap(Generic[Key, Value]):
    """Keys and values are numbers, text, bytes, or tuples of those. No value is `None`.

    Invariants: no leaf is empty, and `_firsts` has each one's first key, in ascending order.
    """

    def __init__(
        self, space: str, stored: Mapping[int, bytes], on_change: Callable[[], None]
    ) -> None:
        """`on_change` is called when `take_records` gets work. Raises `StorageError`."""
        self._space, self._on_change = space, on_change
        found = []
        try:
            for id_, packed in stored.items():
                first, count = _unpack(packed[2 : 2 + int.from_bytes(packed[:2])])
                found.append((first, _Leaf(id_, count, packed)))
            found.sort(key=lambda pair: pair[0])
            self.count: int = sum(leaf.count for _, leaf in found)
        except (ValueError, TypeError):
            raise StorageError(f"the index {space} is unreadable") from None
        self._firsts: list[Any] = [first for first, _ in found]
        self._leaves = [leaf for _, leaf in found]
        self._next_id = self._first_unstored_id = max(stored, default=0) + 1
        self._unpacked: dict[_Leaf, tuple[list[Any], list[Any]]] = {}
        """The keys and values of the leaves that were used last, the latest at the end."""
        self._dirty: dict[_Leaf, None] = {}
        self._is_cleared = False

    def __len__(self) -> int:
        return self.count

    def __contains__(self, key: Key) -> bool:
        return self.get(key) is not None

    def get(self, key: Key) -> Value | None:
        found = self.floor(key)
        return found[1] if found and found[0] == key else None

    def floor(self, key: Key) -> tuple[Key, Value] | None:
        """The last entry whose key is not after this one."""
        if not (place := bisect_right(self._firsts, key)):
            return None
        keys, values = self._entries(self._leaves[place - 1])
        index = bisect_right(keys, key) - 1
        return keys[index], values[index]

    def first_key(self) -> Key | None:
        return self._firsts[0] if self._firsts else None

    def items_from(self, key: Key) -> Iterator[tuple[Key, Value]]:
        """The entries whose keys are not before this one. The map must not change meanwhile."""
        for place in range(max(0, bisect_right(self._firsts, key) - 1), len(self._leaves)):
            keys, values = self._entries(self._leaves[place])
            for index in range(bisect_left(keys, key), len(keys)):
                yield keys[index], values[index]

    def count_between(self, start: Key, end: Key) -> int:
        """How many keys are from `start` up to but not including `end`."""
        (first, before), (last, within) = self._locate(start), self._locate(end)
        return sum([leaf.count for leaf in self._leaves[first:last]]) - before + within

    def put(self, key: Key, value: Value) -> None:
        if not self._leaves:
            self._add_leaf(0, [key], [value])
            self.count = 1
            return
        place, index = self._locate(key)
        keys, values = self._entries(leaf := self._leaves[place])
        if index < len(keys) and keys[index] == key:
            values[index] = value
        else:
            keys.insert(index, key)
            values.insert(index, value)
            self._firsts[place] = keys[0]
            self.count += 1
            leaf.ascending = leaf.ascending + 1 if index == leaf.last_index + 1 else 0
            leaf.last_index = index
        self._mark_dirty(leaf, len(keys))
        if leaf.ascending >= MAX_TAIL_ENTRIES:
            self._split(place, min(index + 1, len(keys) - 1))
            self._merge_if_within(place - 1, MAX_LEAF_ENTRIES)
        elif len(keys) > MAX_LEAF_ENTRIES:
            # Keys that come in ascending order leave their leaves nearly full.
            self._split(place, max(len(keys) // 2, index))

    def pop(self, key: Key) -> Value | None:
        if not self._leaves:
            return None
        place, index = self._locate(key)
        keys, values = self._entries(leaf := self._leaves[place])
        if index == len(keys) or keys[index] != key:
            return None
        del keys[index]
        value: Value = values.pop(index)
        self.count -= 1
        self._mark_dirty(leaf, len(keys))
        if keys:
            self._firsts[place] = keys[0]
            # Without this, scattered survivors would take a leaf each.
            self._merge_if_within(place, MAX_LEAF_ENTRIES // 2)
            self._merge_if_within(place - 1, MAX_LEAF_ENTRIES // 2)
        else:
            self._remove_leaf(place)
        return value

    def clear(self) -> None:
        if self._leaves:
            self._firsts, self._leaves, self._unpacked, self._dirty = [], [], {}, {}
            self.count, self._is_cleared = 0, True
            self._on_change()

    def take_records(self) -> list[Record]:
        """The records that store all changes since the last call."""
        records: list[Record] = [Delete(self._space)] if self._is_cleared else []
        for leaf in self._dirty:
            if leaf.count:
                records.append(Put(self._space, leaf.id, self._pack(leaf)))
            else:
                records.append(Delete(self._space, leaf.id, leaf.id))
        self._dirty, self._is_cleared, self._first_unstored_id = {}, False, self._next_id
        return records

    def _locate(self, key: Any) -> tuple[int, int]:
        """Where the key is or would go: the place of its leaf, and its index in that."""
        if not (place := bisect_right(self._firsts, key)):
            return 0, 0
        return place - 1, bisect_left(self._entries(self._leaves[place - 1])[0], key)

    def _entries(self, leaf: _Leaf) -> tuple[list[Any], list[Any]]:
        if (entries := self._unpacked.pop(leaf, None)) is None:
            keys, values = _unpack(memoryview(leaf.packed)[2 + int.from_bytes(leaf.packed[:2]) :])
            entries = list(keys), list(values)
            self._trim_unpacked()
        self._unpacked[leaf] = entries
        return entries

    def _trim_unpacked(self) -> None:
        if len(self._unpacked) >= MAX_UNPACKED_LEAVES:
            self._pack(oldest := next(iter(self._unpacked)))
            del self._unpacked[oldest]

    def _pack(self, leaf: _Leaf) -> bytes:
        if not leaf.packed:
            entries = self._unpacked[leaf]
            header = pack_value((entries[0][0], leaf.count))
            leaf.packed = len(header).to_bytes(2) + header + pack_value(entries)
        return leaf.packed

    def _add_leaf(self, place: int, keys: list[Any], values: list[Any]) -> None:
        self._trim_unpacked()
        self._leaves.insert(place, leaf := _Leaf(self._next_id))
        self._firsts.insert(place, keys[0])
        self._unpacked[leaf] = keys, values
        self._next_id += 1
        self._mark_dirty(leaf, len(keys))

    def _remove_leaf(self, place: int) -> None:
        self._mark_dirty(leaf := self._leaves[place], 0)
        del self._firsts[place], self._leaves[place], self._unpacked[leaf]
        if leaf.id >= self._first_unstored_id:
            del self._dirty[leaf]

    def _split(self, place: int, cut: int) -> None:
        keys, values = self._entries(leaf := self._leaves[place])
        moved = keys[cut:], values[cut:]
        del keys[cut:], values[cut:]
        leaf.count, leaf.ascending = cut, 0
        self._add_leaf(place + 1, *moved)

    def _merge_if_within(self, place: int, limit: int) -> None:
        """Join a leaf and the next, if together they have no more entries than `limit`."""
        pair = self._leaves[place : place + 2] if place >= 0 else []
        if len(pair) == 2 and (count := pair[0].count + pair[1].count) <= limit:
            (more_keys, more_values), (keys, values) = map(self._entries, reversed(pair))
            keys += more_keys
            values += more_values
            self._mark_dirty(pair[0], count)
            self._remove_leaf(place + 1)

    def _mark_dirty(self, leaf: _Leaf, count: int) -> None:
        if not self._dirty:
            self._on_change()
        leaf.count, leaf.packed, self._dirty[leaf] = count, b"", None
