"""msgpack, both ways. All that comes from a wire or a disk is unpacked here.

msgpack makes room for as many items as an array announces, before it has seen one. Nested, a few
kilobytes of such headers would take gigabytes. So only short arrays are taken on trust.
"""

from collections import Counter
from typing import Any

import msgpack

from .limits import KIB

_TRUSTED_ITEMS = 64
_MOST_COLLISIONS = 10**6
_PACKERS_BUFFER = 256 * KIB
_idle_packers: list[msgpack.Packer] = []
"""Taken out for each use, so that threads never share one. None whose buffer has grown is kept."""


def pack_value(value: object) -> bytes:
    try:
        packer = _idle_packers.pop()  # Making one takes longer than most packing does.
    except IndexError:
        packer = msgpack.Packer(unicode_errors="surrogatepass")
    packed: bytes = packer.pack(value)
    if len(packed) <= _PACKERS_BUFFER:
        _idle_packers.append(packer)
    return packed


def unpack_value(packed: bytes) -> Any:
    """Raises `ValueError`."""
    try:
        return msgpack.unpackb(
            packed,
            strict_map_key=False,
            unicode_errors="surrogatepass",
            max_array_len=_TRUSTED_ITEMS,
            max_ext_len=0,
        )
    except (ValueError, TypeError):
        pass
    try:
        return _unpack_warily(packed)
    except (ValueError, TypeError, RecursionError, msgpack.UnpackException):
        raise ValueError("it is not valid msgpack") from None


def _unpack_warily(packed: bytes) -> Any:
    walker = msgpack.Unpacker(read_size=len(packed) + 1, max_buffer_size=len(packed) + 1)
    walker.feed(packed)
    walker.skip()  # This allocates nothing, and fails unless all that is announced is there.
    del walker
    options = {"strict_map_key": False, "unicode_errors": "surrogatepass"}
    try:
        return msgpack.unpackb(packed, max_ext_len=0, **options)
    except (ValueError, TypeError):  # It has a timestamp, or a tuple as a key.
        return msgpack.unpackb(packed, object_pairs_hook=_with_any_keys, **options)


def _with_any_keys(pairs: list[tuple[Any, Any]]) -> dict[Any, Any]:
    if not pairs:
        return {}
    frozen = [(_frozen(key), value) for key, value in pairs]
    if len(frozen) ** 2 > _MOST_COLLISIONS:
        # Such keys can be chosen to collide, and a dict of them would take quadratic time.
        alike = Counter(hash(key) for key, _ in frozen).values()
        if sum(n * (n - 1) for n in alike) > _MOST_COLLISIONS:
            raise ValueError
    return dict(frozen)


def _frozen(key: Any) -> Any:
    return tuple(map(_frozen, key)) if type(key) is list else key
