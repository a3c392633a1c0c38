"""A message from a topic."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, Generic, NamedTuple

from .._core.errors import RefusedError
from .._core.payloads import UNREAD, T

if TYPE_CHECKING:
    from ._publisher import Publisher


class Origin(NamedTuple):
    """What the messages of one batch share."""

    client: "Publisher"
    unpack: Callable[[bytes], Any]
    publisher: str
    reply_to: str


class Message(Generic[T]):
    """What a subscription yields, and what a request returns."""

    __slots__ = ("_origin", "_packed", "_payload", "sequence", "topic")

    _origin: Origin
    topic: str
    sequence: int
    """Its place among all that its publisher has sent, on any topic, from 1."""
    _packed: bytes
    _payload: T

    def __repr__(self) -> str:
        return f"<Message {self.sequence} from {self.publisher} on {self.topic!r}>"

    @property
    def payload(self) -> T:
        """Raises `PayloadError` if it does not fit the subscription's `payload_type`."""
        if self._payload is UNREAD:
            self._payload = self._origin.unpack(self._packed)
        return self._payload

    @property
    def publisher(self) -> str:
        """The `id` of the client that sent it."""
        return self._origin.publisher

    @property
    def is_request(self) -> bool:
        return bool(self._origin.reply_to)

    async def reply(self, payload: object, *, payload_type: Any = None) -> None:
        """Answer a request, in the manner of `publish`. The asker gets only the first reply.

        Raises `RefusedError` if this is no request.
        """
        client, _, _, reply_to = self._origin
        if not reply_to:
            raise RefusedError(
                f"the message on {self.topic} is no request, so nobody awaits a reply"
            )
        await client._reply(reply_to, payload, payload_type)


def make_messages(
    origin: Origin, rows: Iterable[tuple[str, int, bytes, Any]]
) -> list[Message[Any]]:
    """This takes half the time of a call to an `__init__` for each."""
    messages = []
    for row in rows:
        message: Message[Any] = Message()
        message._origin = origin
        message.topic, message.sequence, message._packed, message._payload = row
        messages.append(message)
    return messages
