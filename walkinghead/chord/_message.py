"""What a lookup finds, what is routed to a key, and what comes back."""

from collections.abc import Awaitable, Callable
from typing import Any

import attrs

from .._core.address import Address
from .._core.errors import PayloadError, RefusedError
from .._core.payloads import UNREAD, LazyPayload, T
from ._machines.app_routing import AppMessage, ReceivedMessage
from ._machines.ids import Key, KeyId
from ._machines.messages import Answer
from ._machines.statistics import Peer, peer_of


@attrs.frozen
class Owner:
    """The node at which the route to a key ended.

    `id`: That node's id.

    `address`: That node's address.

    `key_id`: The id of the key.

    `hops`: How many hops the route took, including the last. It is 0 if the asking node owns the
    key.
    """

    id: KeyId = attrs.field(converter=KeyId)
    address: Address
    key_id: KeyId = attrs.field(converter=KeyId)
    hops: int


def owner_of(answer: Answer, key_id: int) -> Owner:
    return Owner(answer.node.id, Address.parse(answer.node.address), key_id, answer.hops)


class Reply(LazyPayload[T]):
    """The answer to a `Ring.request`."""

    def __init__(self, answer: Answer, key_id: int, unpack: Callable[[bytes], Any]) -> None:
        self._answer, self._key_id = answer, key_id
        self._packed, self._unpack, self._payload = answer.body, unpack, UNREAD

    def __repr__(self) -> str:
        return f"<Reply for {self._key_id:x} from {self._answer.node.address}>"

    @property
    def owner(self) -> Owner:
        """The node that replied."""
        return owner_of(self._answer, self._key_id)


class Message(LazyPayload[T]):
    """A message that was routed to a key.

    `key_id`: The id of the key.

    `hops`: How many hops the message has taken.

    `is_request`: Whether the sender is waiting for a `reply`.
    """

    def __init__(
        self,
        received: ReceivedMessage,
        unpack: Callable[[bytes], Any],
        unpack_key: Callable[[bytes], Any],
        reply: Callable[[AppMessage, object, Any], Awaitable[None]],
    ) -> None:
        self._message = received.message
        self.key_id = KeyId(received.key_id)
        self.hops = received.hops
        self.is_request = received.message.is_request
        self._packed, self._payload = received.message.payload, UNREAD
        self._unpack, self._unpack_key, self._reply = unpack, unpack_key, reply

    def __repr__(self) -> str:
        return f"<Message for {self.key_id:x} from {self._message.origin.address}>"

    @property
    def key(self) -> Key:
        """The key, as the sender gave it."""
        key = self._unpack_key(self._message.key)
        if not isinstance(key, str | bytes | None):
            raise PayloadError("the key is neither text nor bytes")
        return self.key_id if key is None else key

    @property
    def sender(self) -> Peer:
        """The node that sent the message."""
        return peer_of(self._message.origin)

    async def reply(self, payload: object, *, payload_type: Any = None) -> None:
        """Reply to a request. Only the first reply counts.

        `payload`: The value to send back, of up to `Limits.message_bytes`.

        `payload_type`: The type that the payload must have. The ring's own `payload_type` does not
        apply to replies.

        Raises `RefusedError` if this message is not a request.
        """
        if not self.is_request:
            raise RefusedError("the message is no request, so nobody awaits a reply")
        await self._reply(self._message, payload, payload_type)
