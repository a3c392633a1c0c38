"""`open_ring`, and the `Ring` that it gives."""

import logging
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import AbstractAsyncContextManager, ExitStack, asynccontextmanager
from functools import partial
from typing import Any, overload

import trio

from .._core.address import Address, parse_addresses
from .._core.arguments import expect, expect_plain_function, expect_positive
from .._core.errors import LimitError
from .._core.limits import KIB, counted, describe_size
from .._core.packing import pack_value
from .._core.payloads import AnyPayloads, R, T, TypeForm
from .._node._machines.channel import Channel
from .._node.component import run_machine
from .._node.node import Node
from .._runtime.lifetime import open_background
from .._runtime.receive_channel import ReceiveChannel
from ._machines.app_routing import AppMessage, PendingRequest, ReceivedMessage
from ._machines.config import RingConfig, RingSettings
from ._machines.ids import Key, KeyId, KeyRange
from ._machines.messages import Answer
from ._machines.overlay import OverlayMachine
from ._machines.statistics import RingStatistics, ring_statistics
from ._machines.status import overlay_status
from ._machines.transport import RingTransport
from ._message import Message, Owner, Reply, owner_of

DRAIN_TIMEOUT = 2.0
"""How long a node that is leaving waits for its last messages to be sent."""
MAX_KEY_BYTES = 64 * KIB

logger = logging.getLogger("walkinghead.chord")


class Ring(ReceiveChannel[Message[T]]):
    """A node's membership of a ring, made by `open_ring`. It receives the messages for its keys.

    A key is a `str` or `bytes`, whose id comes from its SHA-1 hash, or a `KeyId`, which is already
    an id. A plain `int` raises `TypeError`, because small numbers would all have the same owner.
    Use `str(number)` instead.

    `receive` always honours cancellation, but yields to other tasks only every 64 calls or every
    millisecond.
    """

    def __init__(
        self, node: Node, transport: RingTransport, config: RingConfig, payload_type: Any
    ) -> None:
        super().__init__(node._driver)
        self._node, self._driver, self._config = node, node._driver, config
        self._any_payloads = AnyPayloads(config.limits)
        self._payload_type, self._payloads = payload_type, self._any_payloads.of(payload_type)
        self._untyped = self._any_payloads.of(None)
        self._transport, self._machine = transport, transport.overlay
        self._app_routing = self._machine.app_routing
        self._apply = node._driver.apply
        self._hook_error: Exception | None = None
        self._routes: dict[PendingRequest, None] = {}
        """The calls of `route` that are under way, for which `flush` waits."""
        self._has_left = False
        node._status.sources[self] = partial(overlay_status, self._machine)

    def __repr__(self) -> str:
        return f"<Ring at {self.address}, with the id {self.id:#x}>"

    @property
    def id(self) -> KeyId:
        """This node's position on the ring. It changes only if another node has the same id."""
        return KeyId(self._machine.me.id)

    @property
    def address(self) -> Address:
        """This node's advertised address."""
        return self._config.address

    @property
    def range(self) -> KeyRange:
        """The `KeyRange` that this node owns, as far as it knows."""
        return self._machine.range

    def key_id(self, key: Key) -> KeyId:
        """Return the id that `key` has on this ring."""
        return self._machine.id_of(key)

    def ranges(self) -> AsyncIterator[KeyRange]:
        """Return an iterator that yields the current `range`, and then each new one.

        A reader that falls behind gets only the latest range.
        """
        return _Ranges(self)

    async def lookup(self, key: Key) -> Owner:
        """Return the owner of `key`, which is the first node at or after the key's id.

        The lookup routes around nodes that have failed.
        """
        key_id = self.key_id(key)
        await self._check_before_waiting()
        pending = self._apply(self._app_routing.look_up, key_id, self._driver.now())
        return owner_of(await self._wait_for_answer(pending), key_id)

    async def route(self, key: Key, payload: T) -> Owner:
        """Send a message to a key's owner, and return that `Owner` once it has the message.

        This waits while the owner's buffer is full. The message is resent until it is confirmed,
        and a node drops duplicates of its recent messages. But if the owner fails or changes
        meanwhile, the next owner may get the message too. Cancelling the wait does not recall the
        message.

        `key`: A `str` or `bytes` of up to 64 KiB, or a `KeyId`.

        `payload`: The value to send, of up to `Limits.message_bytes`.

        Raises `LimitError` if the key or the payload is too large, and `TypeError` if the payload
        cannot be encoded.
        """
        key_id = self.key_id(key)
        self._routes[pending := await self._send(key, key_id, payload, is_request=False)] = None
        try:
            return owner_of(await self._wait_for_answer(pending), key_id)
        finally:
            del self._routes[pending]
            self._driver.waiters.wake(pending)

    @overload
    async def request(
        self, key: Key, payload: T, *, reply_type: type[R] | None = ...
    ) -> Reply[R]: ...
    @overload
    async def request(self, key: Key, payload: T, *, reply_type: TypeForm[R]) -> Reply[R]: ...
    async def request(
        self, key: Key, payload: T, *, reply_type: TypeForm[R] | None = None
    ) -> Reply[R]:
        """Send a message as `route` does, and return the receiver's `Reply`.

        The receiver may never reply, so put a time limit on this call.

        `key`, `payload`: As for `Ring.route`.

        `reply_type`: The type to decode the reply's payload into. With `None` it arrives as a plain
        value.
        """
        key_id, unpack = self.key_id(key), self._any_payloads.of(reply_type).unpack
        pending = await self._send(key, key_id, payload, is_request=True)
        return Reply(await self._wait_for_answer(pending), key_id, unpack)

    async def flush(self) -> None:
        """Wait until the `route` calls in progress have ended, and all replies are sent."""
        await self._begin_call()
        for pending in list(self._routes):
            await self._wait_on(pending, partial(self._has_route_ended, pending))
        await self._driver.wait_until(lambda: self._is_closed or self._transport.is_idle())
        self._check_open()

    def statistics(self) -> RingStatistics:
        """Return a snapshot of this node's routing table and counts."""
        return ring_statistics(self._machine)

    async def aclose(self) -> None:
        """Close this object now, in the same way as a normal exit from its block.

        Use it to leave early, or from another task. Tasks that are waiting to receive get
        `trio.ClosedResourceError`.
        """
        self._check_caller()
        try:
            await trio.lowlevel.checkpoint()
            if not self._is_closed:
                self._apply(self._machine.prepare_to_leave)
                with trio.move_on_after(DRAIN_TIMEOUT):
                    await self._driver.wait_until(self._transport.is_idle)
        finally:
            self._close()

    def _take_next(self) -> Message[T] | None:
        self._check_open()
        return self._take_for_batch()

    def _take_for_batch(self) -> Message[T] | None:
        return self._message_of(self._app_routing.take()) if self._app_routing.inbox else None

    async def _wait_for_next(self) -> None:
        await self._wait_on(self._app_routing, lambda: self._app_routing.inbox)

    async def _send(self, key: Key, key_id: int, payload: T, *, is_request: bool) -> PendingRequest:
        packed = self._any_payloads.pack(payload, self._payload_type)
        packed_key = pack_value(None if isinstance(key, int) else key)
        if len(packed_key) > MAX_KEY_BYTES + 5:  # msgpack's header takes up to five bytes.
            raise LimitError(f"the key is past the size limit of {describe_size(MAX_KEY_BYTES)}")
        await self._check_before_waiting()
        send = partial(self._app_routing.send, is_request=is_request)
        return self._apply(send, key_id, packed_key, packed)

    def _message_of(self, received: ReceivedMessage) -> Message[T]:
        return Message(received, self._payloads.unpack, self._untyped.unpack, self._reply)

    def _has_route_ended(self, route: PendingRequest) -> bool:
        return route not in self._routes

    async def _reply(self, message: AppMessage, payload: object, payload_type: Any) -> None:
        packed = self._any_payloads.pack(payload, payload_type)
        await self._checkpoint()
        self._check_open()
        self._apply(self._app_routing.reply, message, packed)

    async def _range_after(self, last: KeyRange | None) -> KeyRange:
        await self._begin_call()
        await self._wait_on(self._machine.chord, lambda: self.range != last)
        return self.range

    async def _wait_for_answer(self, pending: PendingRequest) -> Answer:
        try:
            await self._wait_on(pending, lambda: pending.answer)
        finally:
            self._app_routing.withdraw(pending)
        assert pending.answer is not None
        return pending.answer

    async def _wait_on(self, subject: object, condition: Callable[[], object]) -> None:
        """Wait until a condition holds, or raise `ClosedResourceError` if we leave first."""
        await self._driver.wait_until(lambda: condition() or self._is_closed, subject)
        if not condition():
            self._check_open()

    async def _check_before_waiting(self) -> None:
        """As `_begin_call`, but without yielding to other tasks, since the caller's wait will."""
        self._check_caller()
        await trio.lowlevel.checkpoint_if_cancelled()
        self._check_open()

    @property
    def _is_closed(self) -> bool:
        return self._has_left or self._node._is_closed

    def _check_open(self) -> None:
        if self._is_closed:
            raise trio.ClosedResourceError("this node has left the ring")

    def _call_hook(self, on_hop: Callable[[Message[T]], object], received: ReceivedMessage) -> bool:
        """Show `on_hop` a message that is passing through. Return whether it stops here."""
        try:
            return on_hop(self._message_of(received)) is True
        except Exception as error:  # It must not unwind the machine, which is in mid-step.
            self._hook_error = self._hook_error or error
            self._driver.waiters.wake(self)
            return False

    async def _raise_hook_error(self) -> None:
        """End the ring's block with the first exception from `on_hop`."""
        await self._driver.wait_until(lambda: self._hook_error, self)
        assert self._hook_error is not None
        raise self._hook_error

    def _close(self) -> None:
        if not self._has_left:
            self._has_left = True
            del self._node._status.sources[self]
            warn_of_unread(len(self._app_routing.inbox))
            self._apply(self._transport.close, trio.current_time())
            self._driver.waiters.wake_all()


class _Ranges(AsyncIterator[KeyRange]):
    """What `Ring.ranges` returns. Unlike a generator, it survives a cancelled wait."""

    def __init__(self, ring: Ring[Any]) -> None:
        self._ring = ring
        self._last: KeyRange | None = None

    async def __anext__(self) -> KeyRange:
        self._last = await self._ring._range_after(self._last)
        return self._last


def _make_transport(config: RingConfig, channel: Channel, now: float) -> RingTransport:
    return RingTransport(OverlayMachine(config=config, rng=channel.rng, now=now), channel)


def warn_of_unread(count: int) -> None:
    if count:
        logger.warning("left the ring with %s unread", counted(count, "routed message"))


@overload
def open_ring(
    node: Node,
    *,
    join: str | Address | Iterable[str | Address] | None = ...,
    payload_type: type[T] | None = ...,
    on_hop: Callable[[Message[T]], object] | None = ...,
    connect_timeout: float = ...,
    settings: RingSettings = ...,
) -> AbstractAsyncContextManager[Ring[T]]: ...
@overload
def open_ring(
    node: Node,
    *,
    join: str | Address | Iterable[str | Address] | None = ...,
    payload_type: TypeForm[T],
    on_hop: Callable[[Message[T]], object] | None = ...,
    connect_timeout: float = ...,
    settings: RingSettings = ...,
) -> AbstractAsyncContextManager[Ring[T]]: ...
@asynccontextmanager
async def open_ring(
    node: Node,
    *,
    join: str | Address | Iterable[str | Address] | None = None,
    payload_type: TypeForm[T] | None = None,
    on_hop: Callable[[Message[T]], object] | None = None,
    connect_timeout: float = 30.0,
    settings: RingSettings = RingSettings(),
) -> AsyncIterator[Ring[T]]:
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
    """
    expect("node", node, Node)
    expect("settings", settings, RingSettings)
    expect_positive("connect_timeout", connect_timeout)
    if on_hop is not None:
        expect_plain_function("on_hop", on_hop)
    node_config = node._config
    if node_config.address is None:
        raise ValueError("a node must listen to be in a ring")
    config = RingConfig(
        name=node._machine.name,
        address=node_config.address,
        join=() if join is None else parse_addresses(join, "join"),
        connect_timeout=connect_timeout,
        settings=settings,
        limits=node_config.limits,
    )
    await trio.lowlevel.checkpoint()
    make_transport = partial(_make_transport, config)
    with run_machine(node, make_transport, is_polled=True) as component, ExitStack() as stack:
        ring = Ring[T](node, component.machine, config, payload_type)
        machine = ring._machine
        stack.callback(ring._close)
        with node._driver.watch_seeds(config.join, node_config.address, machine.handle_seeds):
            async with open_background() as nursery:
                if on_hop is not None:
                    ring._app_routing.hook = lambda received: ring._call_hook(on_hop, received)
                    nursery.start_soon(ring._raise_hook_error)
                await ring._wait_on(machine.chord, lambda: machine.has_joined or machine.join_error)
                if machine.join_error:
                    raise machine.join_error
                yield ring
                await ring.aclose()
