"""Scribe's messages.

A *stream* is one publisher's messages on one topic, which have consecutive numbers. Its *head* says
how far it has got. An *edge* is one attachment of a child to its parent. The child numbers its
edges and never uses a number twice, so a late message for an edge that has ended does no harm.
"""

import bisect
from collections.abc import Sequence
from itertools import accumulate
from typing import TypeVar

import attrs
from attrs.validators import max_len

from ...._core.codec import MessageCodec
from ...._core.errors import ProtocolError
from ..ids import NodeRef
from ..messages import CONVERTER
from .config import MAX_BATCH_MESSAGES

HEAD_BYTES = 128
"""What a head counts for, in windows and budgets."""
MAX_PUBLISHER_LENGTH = 32
MAX_PUBLISHERS = 10_000
"""How many publishers of one topic a message may name, or a node remembers."""
MAX_REFRESH_EDGES = 1000
REPAIRING = b"mending"
"""A root's answer to `Publish` just after its tree has changed, when subscribers may yet fetch."""

T = TypeVar("T")


@attrs.frozen
class StreamHead:
    """A stream has the messages numbered from `base` to `last`."""

    publisher: str
    home: NodeRef
    """The publisher's node, from which the messages can be fetched."""
    base: int
    last: int

    def __attrs_post_init__(self) -> None:
        if not 0 < self.base <= self.last + 1 or len(self.publisher) > MAX_PUBLISHER_LENGTH:
            raise ValueError("must have a short id, and not end before it begins")


@attrs.frozen
class Batch:
    """Consecutive messages of one stream, which end at its one head.

    With no payloads it is an *announcement*, of the heads of any number of streams.
    """

    heads: tuple[StreamHead, ...]
    payloads: tuple[bytes, ...] = ()

    def __attrs_post_init__(self) -> None:
        heads, count = self.heads, len(self.payloads)
        if len(heads) > MAX_PUBLISHERS or count > MAX_BATCH_MESSAGES:
            raise ValueError("must have fewer heads or payloads")
        if count and (len(heads) != 1 or heads[0].last - count + 1 < heads[0].base):
            raise ValueError("must be numbered within its stream")

    @property
    def first(self) -> int:
        """The number of the first message."""
        return self.heads[0].last - len(self.payloads) + 1

    @property
    def weight(self) -> int:
        """How many messages it counts for in flow control. An announcement counts for one."""
        return len(self.payloads) or 1

    def measure(self) -> int:
        """How many bytes it counts for in flow control."""
        return sum(map(len, self.payloads)) + HEAD_BYTES * len(self.heads)


def count_for_batch(payloads: Sequence[bytes], limit: tuple[int, int]) -> int:
    """How many of the first payloads fit a limit of messages and bytes. The first always does."""
    sizes = list(accumulate(map(len, payloads[: limit[0]])))
    return bisect.bisect_right(sizes, limit[1]) or len(sizes[:1])


# These are the bodies of routed requests, and of their answers.


@attrs.frozen
class Join:
    """Scribe's JOIN, routed to the topic's key. The first node that may be the parent takes it.

    An empty answer says that a `JoinAck` is on its way.
    """

    topic: str
    child: NodeRef
    edge: int


@attrs.frozen
class Redirect:
    """The answer to a `Join` from a node whose children table is full: try this child of mine."""

    toward: NodeRef


@attrs.frozen
class Publish:
    """A batch for the root, routed to the topic's key. The answer says that the root has it."""

    topic: str
    item: Batch
    life: int
    """For how many seconds the root is to remember the batch's heads."""


@attrs.frozen
class Fetch:
    """Asks for a stream's messages from `first` on. It is routed to the publisher's `home`.

    The answer is a `Batch`, or is empty if that node does not have the stream.
    """

    topic: str
    publisher: str
    first: int


# These go from a parent to its child.


@attrs.frozen
class JoinAck:
    """The sender has added the edge to its children table. It precedes all else on that edge."""

    edge: int


@attrs.frozen
class Multicast:
    """Scribe's MULTICAST, on its way down the tree."""

    edge: int
    item: Batch


@attrs.frozen
class HeadsReply:
    """The heads that the root had at some moment after the child sent its `HeadsRequest`."""

    edge: int
    serial: int
    heads: tuple[StreamHead, ...] = attrs.field(validator=max_len(MAX_PUBLISHERS))


@attrs.frozen
class Detach:
    """The edge has ended, and the child must join again."""

    edge: int
    toward: NodeRef | None = None
    """The node to send that `Join` to first."""


# These go from a child to its parent.


@attrs.frozen
class MulticastAck:
    """Gives the parent credit to send more."""

    edge: int
    weight: int
    """The total of all the batches from this edge that the child has finished with."""


@attrs.frozen
class HeadsRequest:
    """Asks for the root's heads. Each forwarder asks its own parent in turn."""

    edge: int
    serial: int


@attrs.frozen
class Leave:
    """Scribe's LEAVE."""

    edge: int


@attrs.frozen
class Refresh:
    """Keeps the sender's entries in the receiver's children tables from expiring."""

    edges: tuple[int, ...] = attrs.field(validator=max_len(MAX_REFRESH_EDGES))


FromParent = JoinAck | Multicast | HeadsReply | Detach
FromChild = MulticastAck | HeadsRequest | Leave | Refresh

_BODIES = MessageCodec(
    {
        "graft": Join,
        "redirect": Redirect,
        "offer": Publish,
        "fetch": Fetch,
        "item": Batch,
    },
    CONVERTER,
)
to_body = _BODIES.encode


def from_body(body: bytes, kind: type[T]) -> T:
    if not isinstance(message := _BODIES.decode(body), kind):
        raise ProtocolError(f"a routed message is no {kind.__name__}")
    return message
