"""Chord's identifier space, and references to the nodes in it."""

import functools
import hashlib
from typing import NamedTuple

import attrs

from ..._core.address import Address
from ..._core.errors import ProtocolError

MAX_BITS = 160
ID_BYTES = MAX_BITS // 8


class KeyId(int):
    """A position on the ring. Used as a key, it is taken as it is, and is not hashed."""

    __slots__ = ()

    def __repr__(self) -> str:
        return f"KeyId({self:#x})"

    __str__ = int.__repr__


Key = str | bytes | KeyId


class NodeRef(NamedTuple):
    """One node under one id. Variables and message fields call it a `contact`.

    A node draws a random id each time that it joins, and a process has a new `name` each time that
    it starts. So a reference to a node that has gone never matches the next node at that address.
    """

    id: int
    name: str
    address: str

    def __str__(self) -> str:
        return f"{self.id:x} {self.name} {self.address}"


def any_node_at(address: Address) -> NodeRef:
    """Refer to whichever node listens at an address. Only such a reference has no name."""
    return NodeRef(0, "", str(address))


@functools.lru_cache(4096)
def parse_node_ref(text: str) -> NodeRef:
    """Read a reference as `str` writes it, which is its form on the wire. Raises `ValueError`."""
    digits, name, address = text.split(" ")
    if not (digits.isalnum() and len(digits) <= 2 * ID_BYTES and 0 < len(name) <= 32):
        raise ValueError("must be an id, a name and an address")
    return NodeRef(int(digits, 16), name, str(Address.parse(address)))


class IdSpace:
    """Arithmetic on the circle of ids, modulo 2 ** `bits`.

    Distances are clockwise. An interval that ends where it begins goes all the way round.
    """

    def __init__(self, bits: int) -> None:
        self.bits = bits
        self.size = 1 << bits

    def distance(self, start: int, end: int) -> int:
        return (end - start) % self.size

    def is_between(self, start: int, point: int, end: int) -> bool:
        """Whether the point is in the open interval (start, end)."""
        return 0 < (point - start) % self.size < ((end - start) % self.size or self.size)

    def covers(self, after: int, point: int, through: int) -> bool:
        """Whether the point is in the half-open interval (after, through]."""
        return point == through or self.is_between(after, point, through)

    def check_ids(self, *contacts: NodeRef | None) -> None:
        """Raise `ProtocolError` if a peer has named an id that is too large for this space.

        Such an id is at distance 0 from one that it does not equal, so routing would never end.
        """
        if any(contact and contact.id >= self.size for contact in contacts):
            raise ProtocolError(f"an id has more than {self.bits} bits")

    def id_of(self, key: Key) -> KeyId:
        """Hash a key to the top bits of its SHA-1. A `KeyId` is only checked."""
        if isinstance(key, KeyId):
            if not 0 <= key < self.size:
                raise ValueError(f"an id must be from 0 to 2**{self.bits} - 1")
            return key
        if not isinstance(key, str | bytes):  # Small numbers, taken for ids, would have one owner.
            hint = "; use str(key), or KeyId(key) for a place on the ring" * isinstance(key, int)
            raise TypeError(f"a key must be str, bytes or KeyId, not {type(key).__name__}{hint}")
        data = key.encode(errors="surrogatepass") if isinstance(key, str) else key
        digest = hashlib.sha1(data, usedforsecurity=False).digest()
        return KeyId(int.from_bytes(digest) >> (MAX_BITS - self.bits))


@attrs.frozen
class KeyRange:
    """An interval of ids, which may wrap around the ring. Test a key with `key in key_range`.

    `after`: The id just before the interval, which is not part of it.

    `through`: The last id in the interval. If it equals `after`, the interval is the whole ring.

    `bits`: The width of the ring's ids.
    """

    after: KeyId = attrs.field(converter=KeyId)
    through: KeyId = attrs.field(converter=KeyId)
    bits: int = MAX_BITS

    def __contains__(self, key: Key) -> bool:
        space = IdSpace(self.bits)
        return space.covers(self.after, space.id_of(key), self.through)

    @property
    def share(self) -> float:
        """The fraction of all ids that are in the interval, up to 1."""
        space = IdSpace(self.bits)
        return (space.distance(self.after, self.through) or space.size) / space.size
