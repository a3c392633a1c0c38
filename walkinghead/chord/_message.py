"""What a lookup finds, and what is routed to a key."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic

import attrs

from .._core.address import Address
from .._core.errors import PayloadError, RefusedError
from .._core.payloads import T
from .._overlay.ring.post import Arrival
from .._overlay.statistics import Peer, peer_of

if TYPE_CHECKING:
    from ._ring import Ring


@attrs.frozen
class Owner:
    """The node at which a key's route ended."""

    id: int
    address: Address
    key_id: int
    hops: int
    """The last one included. It is 0 if this node knew itself to be the owner."""


class Message(Generic[T]):
    """What has been routed to a key."""

    def __init__(self, ring: "Ring[T]", arrival: Arrival) -> None:
        self._ring = ring
        self._letter = arrival.letter
        self.key_id = arrival.key_id
        self.hops = arrival.hops
        self.is_request = arrival.letter.is_request

    def __repr__(self) -> str:
        return f"<Message for {self.key_id:x} from {self._letter.origin.address}>"

    @property
    def key(self) -> str | bytes | int:
        """As the sender gave it."""
        key = self._ring._plain.unpack(self._letter.key)
        if not isinstance(key, str | bytes | None):
            raise PayloadError("the key is neither text nor bytes")
        return self.key_id if key is None else key

    @property
    def sender(self) -> Peer:
        return peer_of(self._letter.origin)

    @cached_property
    def payload(self) -> T:
        """Raises `PayloadError` if it does not fit the ring's `payload_type`."""
        payload: T = self._ring._payloads.unpack(self._letter.payload)
        return payload

    async def reply(self, payload: Any) -> None:
        """Answer a request. Only the first reply counts. Raises `RefusedError` if it is none."""
        if not self.is_request:
            raise RefusedError("the message is no request, so nobody awaits a reply")
        await self._ring._reply(self._letter, payload)
