# Generated from ../aio/_ring.py by `python -m tools.generate_apis`. Do not edit.
"""The ring and Scribe for code that blocks."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, Generic, overload

import trio

from .. import chord, scribe
from .._core.address import Address
from .._core.arguments import expect_plain_function
from .._core.payloads import R, T, TypeForm
from .._portal.context_bridge import ContextBridge
from .._portal.portal import Portal
from .._portal.proxy import Addresses, OnGap, bind, portal_of
from .._portal.receive_bridge import ReceiveBridge
from ..chord import KeyId, KeyRange, Owner, Reply, RingSettings
from ..chord._machines.ids import Key
from ..chord._ring import warn_of_unread
from ..scribe import ScribeSettings
from ._messaging import Publisher, Receiver
from ._node import Node
from ._waiting import Changes, call, open_block, run_sync


class RingMessage(Generic[T]):
    """A message that was routed to a key.

    `key_id`: The id of the key.

    `hops`: How many hops the message has taken.

    `is_request`: Whether the sender is waiting for a `reply`.
    """

    __slots__ = ("_inner", "_portal")

    def __init__(self, portal: Portal, inner: chord.Message[T]) -> None:
        self._portal, self._inner = (portal, inner)

    def __repr__(self) -> str:
        return repr(self._inner)

    @property
    def key(self) -> Key:
        """The key, as the sender gave it."""
        return self._inner.key

    @property
    def key_id(self) -> KeyId:
        return self._inner.key_id

    @property
    def hops(self) -> int:
        return self._inner.hops

    @property
    def sender(self) -> chord.Peer:
        """The node that sent the message."""
        return self._inner.sender

    @property
    def is_request(self) -> bool:
        return self._inner.is_request

    @property
    def payload(self) -> T:
        """The value that was sent.

        Reading it raises `PayloadError` if it does not fit the `payload_type`.
        """
        return self._inner.payload

    def reply(
        self, payload: object, *, payload_type: Any = None, timeout: float | None = None
    ) -> None:
        """Reply to a request. Only the first reply counts.

        `payload`: The value to send back, of up to `Limits.message_bytes`.

        `payload_type`: The type that the payload must have. The ring's own `payload_type` does not
        apply to replies.

        Raises `RefusedError` if this message is not a request.
        """
        call(
            self._portal,
            partial(self._inner.reply, payload, payload_type=payload_type),
            timeout=timeout,
        )


class Ring(Receiver[chord.Ring[T], RingMessage[T]]):
    """A node's membership of a ring, made by `open_ring`. It receives the messages for its keys.

    A key is a `str` or `bytes`, whose id comes from its SHA-1 hash, or a `KeyId`, which is already
    an id. A plain `int` raises `TypeError`, because small numbers would all have the same owner.
    Use `str(number)` instead.
    """

    def __init__(self, block: ContextBridge[Any], inner: chord.Ring[T]) -> None:
        wrap = partial(RingMessage, block.portal)
        super().__init__(block, inner, ReceiveBridge[Any](block.portal, inner, wrap))
        self._receive_bridge.on_unread = warn_of_unread
        block.flush_component = inner.flush

    @property
    def id(self) -> KeyId:
        """This node's position on the ring. It changes only if another node has the same id."""
        return self._inner.id

    @property
    def address(self) -> Address:
        """This node's advertised address."""
        return self._inner.address

    @property
    def range(self) -> KeyRange:
        """The `KeyRange` that this node owns, as far as it knows."""
        self._portal.check_process()
        return self._inner.range

    def key_id(self, key: Key) -> KeyId:
        """Return the id that `key` has on this ring."""
        return self._inner.key_id(key)

    def ranges(self, *, timeout: float | None = None) -> Iterator[KeyRange]:
        """Return an iterator that yields the current `range`, and then each new one.

        A reader that falls behind gets only the latest range.

        Without trio, a time limit applies to each step of the iteration separately.
        """
        return Changes(self._portal, self._inner._range_after, timeout=timeout)

    def lookup(self, key: Key, *, timeout: float | None = None) -> Owner:
        """Return the owner of `key`, which is the first node at or after the key's id.

        The lookup routes around nodes that have failed.
        """
        return call(self._portal, self._inner.lookup, key, timeout=timeout)

    def route(self, key: Key, payload: T, *, timeout: float | None = None) -> Owner:
        """Send a message to a key's owner, and return that `Owner` once it has the message.

        This waits while the owner's buffer is full. The message is resent until it is confirmed,
        and a node drops duplicates of its recent messages. But if the owner fails or changes
        meanwhile, the next owner may get the message too. A timeout does not recall the message.

        `key`: A `str` or `bytes` of up to 64 KiB, or a `KeyId`.

        `payload`: The value to send, of up to `Limits.message_bytes`.

        Raises `LimitError` if the key or the payload is too large, and `TypeError` if the payload
        cannot be encoded.
        """
        return call(self._portal, self._inner.route, key, payload, timeout=timeout)

    @overload
    def request(
        self,
        key: Key,
        payload: T,
        *,
        reply_type: type[R] | None = None,
        timeout: float | None = None,
    ) -> Reply[R]: ...

    @overload
    def request(
        self, key: Key, payload: T, *, reply_type: TypeForm[R], timeout: float | None = None
    ) -> Reply[R]: ...

    def request(
        self,
        key: Key,
        payload: T,
        *,
        reply_type: TypeForm[R] | None = None,
        timeout: float | None = None,
    ) -> Reply[R]:
        """Send a message as `route` does, and return the receiver's `Reply`.

        The receiver may never reply, so put a time limit on this call.

        `key`, `payload`: As for `Ring.route`.

        `reply_type`: The type to decode the reply's payload into. With `None` it arrives as a plain
        value.
        """
        request = partial(self._inner.request, key, payload, reply_type=reply_type)
        return call(self._portal, request, timeout=timeout)

    def flush(self, *, timeout: float | None = None) -> None:
        """Wait until the `route` calls in progress have ended, and all replies are sent."""
        call(self._portal, self._inner.flush, timeout=timeout)

    def statistics(self) -> chord.RingStatistics:
        """Return a snapshot of this node's routing table and counts."""
        return run_sync(self._portal, self._inner.statistics)


class ScribeSubscription(Receiver[scribe.Subscription[T], scribe.Message[T]]):
    """A stream of one topic's messages, made by `Scribe.subscribe`. Threads may share it.

    `topic`: The name of the topic.
    """

    @property
    def topic(self) -> str:
        return self._inner.topic


class Scribe(Publisher[scribe.Scribe]):
    """Publishes and subscribes at one node of a ring. It is made by `open_scribe`.

    Threads may share it.
    """

    def __init__(self, block: ContextBridge[Any], inner: scribe.Scribe) -> None:
        super().__init__(block, inner)
        self._pack, self._wait_for_room = (inner._make_packer(), inner._wait_for_room)

    @property
    def id(self) -> str:
        """The id that subscribers see as the `publisher` of this node's messages."""
        return self._inner.id

    def publish(
        self, topic: str, payload: object, *, payload_type: Any = None, timeout: float | None = None
    ) -> None:
        """Send a message to a topic's subscribers. If this times out, nothing was sent.

        This waits only while the topic's buffer is full. To wait for the root, call `flush`.

        `topic`: The topic's name, which is any text of 1 to `Limits.name_bytes` bytes.

        `payload`: The value to send, of up to `Limits.message_bytes`.

        `payload_type`: The type that the payload must have, such as `list[Reading]`. A dataclass,
        an attrs class or a pydantic model can be sent without one.

        Raises `BadNameError` for an empty name, `LimitError` if the name or the payload is too
        large, and `TypeError` if the payload cannot be encoded.
        """
        with self._portal.send_lock:
            packed = self._pack(topic, payload, payload_type)
        if not self._send_bridge.offer(topic, packed):
            self._publish_all(topic, [packed], timeout=timeout)

    def publish_nowait(self, topic: str, payload: object, *, payload_type: Any = None) -> None:
        """Publish as `publish` does, but raise `WouldBlock` if the buffer is full.

        `topic`, `payload`, `payload_type`: As for `Scribe.publish`.
        """
        with self._portal.send_lock:
            packed = self._pack(topic, payload, payload_type)
        if not self._send_bridge.offer(topic, packed):
            raise trio.WouldBlock("the buffer is full")

    def create(self, topic: str, *, timeout: float | None = None) -> None:
        """Create `topic` at its root, and keep it there.

        This is optional, because publishing or subscribing also creates a topic.
        """
        call(self._portal, self._inner.create, topic, timeout=timeout)

    @overload
    def subscribe(
        self,
        topic: str,
        *,
        payload_type: type[T] | None = None,
        on_gap: OnGap | None = None,
        backpressure: bool = True,
        timeout: float | None = None,
    ) -> AbstractContextManager[ScribeSubscription[T]]: ...

    @overload
    def subscribe(
        self,
        topic: str,
        *,
        payload_type: TypeForm[T],
        on_gap: OnGap | None = None,
        backpressure: bool = True,
        timeout: float | None = None,
    ) -> AbstractContextManager[ScribeSubscription[T]]: ...

    def subscribe(
        self,
        topic: str,
        *,
        payload_type: TypeForm[T] | None = None,
        on_gap: OnGap | None = None,
        backpressure: bool = True,
        timeout: float | None = None,
    ) -> AbstractContextManager[ScribeSubscription[T]]:
        """Receive the messages that are published from the moment that the block is entered.

        `topic`: The topic's name, as for `Scribe.publish`. Scribe has no patterns, and logs a
        warning for a name that looks like one.

        `payload_type`: The type to decode payloads into. With `None` they arrive as plain values.

        `on_gap`: A plain function that is told of lost messages. It is called in the receiving
        thread, at the place of the loss in the stream, with the number lost. Without it, a gap logs
        a warning.

        `backpressure`: If true, the topic's publishers wait while this subscription's buffer is
        full, unless the subscription is stuck (see `Limits.stuck_bytes`). If false, they never
        wait, and a subscription with a full buffer misses messages.

        Entering raises `BadNameError` for an empty name, and `LimitError` for one that is too long.
        Leaving the block unsubscribes.
        """
        return open_block(
            self._portal,
            ScribeSubscription,
            bind(scribe.Scribe.subscribe, locals()),
            timeout=timeout,
        )

    def flush(self, *, timeout: float | None = None) -> None:
        """Wait until the topics' roots have every message that was published before this call.

        A timeout does not recall any message.
        """
        call(self._portal, self._inner.flush, timeout=timeout)

    def statistics(self) -> scribe.ScribeStatistics:
        """Return a snapshot of this node's part in the topics' trees."""
        return run_sync(self._portal, self._inner.statistics)


@overload
def open_ring(
    node: Node,
    *,
    join: Addresses | None = None,
    payload_type: type[T] | None = None,
    on_hop: Callable[[RingMessage[T]], object] | None = None,
    connect_timeout: float = 30.0,
    settings: RingSettings = RingSettings(),
    timeout: float | None = None,
) -> AbstractContextManager[Ring[T]]: ...


@overload
def open_ring(
    node: Node,
    *,
    join: Addresses | None = None,
    payload_type: TypeForm[T],
    on_hop: Callable[[RingMessage[T]], object] | None = None,
    connect_timeout: float = 30.0,
    settings: RingSettings = RingSettings(),
    timeout: float | None = None,
) -> AbstractContextManager[Ring[T]]: ...


def open_ring(
    node: Node,
    *,
    join: Addresses | None = None,
    payload_type: TypeForm[T] | None = None,
    on_hop: Callable[[RingMessage[T]], object] | None = None,
    connect_timeout: float = 30.0,
    settings: RingSettings = RingSettings(),
    timeout: float | None = None,
) -> AbstractContextManager[Ring[T]]:
    """Join or create a Chord ring, and stay in it until the block ends.

    The block is entered once this node's successor knows of it.

    `node`: The `Node` to run on. It must listen, and can be in only one ring.

    `join`: One address or several, of nodes through which to join. A host name stands for all its
    addresses. With `None` this creates a ring. If the list includes this node, and no other listed
    node is in a ring, this also creates one, so all nodes can share one list and start in any
    order. The node goes on probing these addresses, and merges with any ring that it finds there.

    `payload_type`: The type of every payload that this node routes and receives. With `None`
    payloads arrive as plain values.

    `on_hop`: A plain function that is called with each `Message` that passes through this node on
    the way to its owner. If it returns `True`, the message stops and is received here, so a cache
    can answer early. An exception from the function ends the ring's block.

    `connect_timeout`: How many seconds entering keeps trying before it raises `UnreachableError`.
    It also limits how long a scribe on this ring waits to flush.

    `settings`: This node's `RingSettings`.

    Entering raises `AuthenticationError` if the secret is wrong, and `RefusedError` if the ring has
    other `RingSettings.bits`. Leaving waits up to 2 s to send what remains, tells the neighbours,
    and logs how many routed messages were left unread.

    Without trio, `on_hop` is called on the node's thread, so it must not wait.
    """
    opener, portal = (bind(chord.open_ring, locals()), portal_of("node", node, Node))
    if on_hop is not None:
        expect_plain_function("on_hop", on_hop)
        opener = partial(opener, on_hop=lambda message: on_hop(RingMessage(portal, message)))
    return open_block(portal, Ring, opener, timeout=timeout)


def open_scribe(
    ring: Ring[Any], *, settings: ScribeSettings = ScribeSettings(), timeout: float | None = None
) -> AbstractContextManager[Scribe]:
    """Publish and subscribe on a ring, until the block ends.

    Every node of a ring forwards messages for the topics' trees, whether or not it opens a scribe.

    `ring`: The `Ring` to run on. A ring has at most one scribe, and a second raises `RefusedError`.

    `settings`: This node's `ScribeSettings`.

    A normal exit waits until the roots have every published message, and raises
    `OutcomeUnknownError` if that makes no progress for the ring's `connect_timeout`. If a tree is
    being repaired, the exit waits a few seconds more, so that subscribers can still fetch missing
    messages from this node.
    """
    return open_block(
        portal_of("ring", ring, Ring), Scribe, bind(scribe.open_scribe, locals()), timeout=timeout
    )
