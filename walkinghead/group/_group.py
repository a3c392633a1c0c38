"""`open_group`, and the `Group` that it gives."""

import logging
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import AbstractAsyncContextManager, ExitStack, asynccontextmanager
from functools import partial
from typing import Any, get_args, overload

import trio

from .._core.address import Address, parse_addresses
from .._core.arguments import (
    check_name,
    expect,
    expect_count,
    expect_plain_function,
    expect_positive,
)
from .._core.errors import OutcomeUnknownError, UnreachableError
from .._core.limits import counted
from .._core.payloads import Payloads, T, TypeForm, expect_several
from .._node.component import Component, run_machine
from .._node.node import Node
from .._runtime.logs import warn_unconfirmed
from .._runtime.receive_channel import ReceiveChannel
from ._machines.config import GroupConfig, GroupSettings, Multicast, OnSplit, Order
from ._machines.events import DisbandedError, Event, Member, View
from ._machines.inbox import RestorePoint, SnapshotPoint
from ._machines.member import GroupMember
from ._machines.messages import Request
from ._machines.statistics import GroupStatistics, group_statistics, group_status
from ._state_hooks import StateHooks

LEAVE_TIMEOUT = 3.0
"""How long a member that has asked to leave waits for the group to agree."""

logger = logging.getLogger("walkinghead.group")


class Group(ReceiveChannel[Event[T]]):
    """One member's connection to a group, made by `open_group`. It is a stream of events.

    The stream holds every member's messages, including this member's own, and the views. It ends
    when the group is disbanded, and sending then raises `DisbandedError`. If this member was
    evicted for reading too slowly, receiving raises `EvictedError`. `receive_many` returns one
    event of any kind, and then only the messages that directly follow that event.

    A group is a `trio.abc.ReceiveChannel`. `send` and `receive` always honour cancellation, but
    yield to other tasks only every 64 calls or every millisecond.
    """

    def __init__(
        self,
        node: Node,
        component: Component[GroupMember],
        config: GroupConfig,
        payloads: Payloads,
        state_hooks: StateHooks,
    ) -> None:
        self._config = config
        self._component, self._machine = component, component.machine
        self._pack = payloads.pack
        self._inbox, self._outgoing = self._machine.inbox, self._machine.outgoing
        super().__init__(node._driver, self._inbox.prefetched)
        self._add_to_batch = component._bind_send(self._machine.send)
        self._has_room = self._outgoing.has_room
        self._is_closed = False
        self._state_hooks = state_hooks
        self._handle_point: Callable[[SnapshotPoint | RestorePoint], None] = state_hooks.handle
        """`aio` and `blocking` replace it, to call the hooks on the application's thread."""
        self._status_sources = node._status.sources
        self._status_sources[self] = partial(group_status, config, self._machine)

    def __repr__(self) -> str:
        return f"<Group {self.name!r}, as {self.me.nick!r}>"

    @property
    def name(self) -> str:
        """The name of the group."""
        return self._config.name

    @property
    def me(self) -> Member:
        """This member, as it appears in views and as a message's `sender`."""
        return Member(self._machine.id, self._config.nick)

    @property
    def order(self) -> str:
        """The `order` that the group's founder chose."""
        return self._machine.options.order

    @property
    def multicast(self) -> str:
        """The `multicast` that the group's founder chose."""
        return self._machine.options.multicast

    @property
    def on_split(self) -> str:
        """The `on_split` policy that the group's founder chose."""
        return self._machine.options.on_split

    @property
    def view(self) -> View:
        """The latest `View`, which the stream of events may not have reached yet."""
        assert self._machine.view is not None
        return self._machine.view

    @property
    def is_leader(self) -> bool:
        """Whether this member is the leader, as far as it knows.

        A leader that is paused or cut off may be wrong about this for a few seconds, so protect
        shared resources with `View.fencing_token`. While this is true, `view` has the token of this
        leadership.
        """
        return self._machine.is_leader

    def statistics(self) -> GroupStatistics:
        """Return a snapshot of this member's counts and of its hold-back queue."""
        return group_statistics(self._machine)

    async def send(self, payload: T) -> None:
        """Broadcast a message. If this is cancelled, nothing was sent.

        This waits only while the send buffer is full. To wait for confirmation, call `flush`.

        `payload`: The value to send. If it exceeds the `Limits`, this raises `LimitError`. If it
        cannot be encoded, this raises `TypeError` or `ValueError`.
        """
        await self._checkpoint()
        packed = self._pack(payload)
        if not self._has_room():
            await self._wait_for_room()
        self._send(packed)

    def send_nowait(self, payload: T) -> None:
        """Send `payload` as `send` does, but raise `trio.WouldBlock` if the buffer is full."""
        self._check_caller()
        packed = self._pack(payload)
        if not self._has_room():
            self._check_open()
            raise trio.WouldBlock
        self._send(packed)

    async def send_many(self, payloads: Iterable[T]) -> None:
        """Broadcast several messages. This is faster than a `send` for each.

        If this is cancelled, the first few may have been sent.

        `payloads`: An iterable of values. If any is too large or cannot be encoded, none is sent.
        """
        await self._checkpoint()
        for packed in [self._pack(payload) for payload in expect_several(payloads)]:
            if not self._has_room():
                await self._wait_for_room()
            self._send(packed)

    async def flush(self) -> None:
        """Wait until every member has every message that was sent before this call.

        Members batch their confirmations, so flush after a burst and not after each message.
        Cancelling the wait does not recall any message.

        Raises `OutcomeUnknownError` if this member was away for longer than
        `GroupSettings.session_timeout`, so that the group forgot which of its messages were
        delivered.
        """
        self._check_caller()
        outgoing, sent = self._outgoing, self._outgoing.sent
        await self._wait_until(lambda: outgoing.confirmed >= sent)
        self._raise_if_unknown()

    async def freeze(self) -> None:
        """Stop new members from joining, and return once that is in effect.

        Members that were evicted can still return.
        """
        await self._begin_call()
        self._request(Request.FREEZE)
        await self._wait_until(lambda: self._machine.is_frozen)

    async def disband(self) -> None:
        """Flush, and then end the group for every member.

        A member that is cut off learns of the end when it reaches any node that knows of it.
        """
        await self.flush()
        self._request(Request.DISBAND)
        await self._wait_until(lambda: isinstance(self._machine.error, DisbandedError))

    async def reform(self) -> None:
        """Continue with the members that can be reached, after the majority is lost for good.

        This does nothing unless this member is stalled. If the majority is only cut off, there will
        be two subgroups with two leaders until they meet again.

        Raises `UnreachableError` if the reachable members do not agree within `connect_timeout`.
        """
        self._check_caller()
        with trio.move_on_after(self._config.connect_timeout):
            await trio.lowlevel.checkpoint()
            while self._machine.is_stalled:
                self._check_open()
                self._component.call(self._machine.reform)
                with trio.move_on_after(1):
                    await self._wait_until(lambda: not self._machine.is_stalled)
            return
        raise UnreachableError(f"the members in reach did not agree to re-form {self.name}")

    async def aclose(self) -> None:
        """Close this object now, in the same way as a normal exit from its block.

        Use it to leave early, or from another task. Tasks that are waiting to receive get
        `trio.ClosedResourceError`.
        """
        self._check_caller()
        try:
            await trio.lowlevel.checkpoint()
            if not self._is_closed:
                self._is_closed = True
                await self._leave()
            else:
                await self._let_leaving_finish()
        finally:
            self._abort()

    def _take_next(self) -> Event[T] | None:
        inbox, machine = self._inbox, self._machine
        while inbox.is_ready() and not self._is_closed:
            item: Any = inbox.take()
            if inbox.has_consumed_batch:
                self._component._apply(machine.handle_consumed)
            if type(item) is not SnapshotPoint and type(item) is not RestorePoint:
                event: Event[T] = item
                return event
            try:
                self._handle_point(item)
            except trio.WouldBlock:  # The state is large, and other tasks must have a turn.
                return None
        # While another task is leaving, an error here could end the block and cut that short.
        if not machine.is_closed:
            return None
        if self._is_closed or not isinstance(machine.error, DisbandedError | None):
            self._check_open()
        raise trio.EndOfChannel

    def _take_next_nowait(self) -> Event[T] | None:
        if self._is_closed:
            self._check_open()
        return self._take_next()

    def _take_for_batch(self) -> Event[T] | None:
        """Only a message joins a batch, since a snapshot must include the messages before it."""
        return self._take_next() if self._inbox.has_message_next() else None

    async def _wait_for_next(self) -> None:
        await self._component.wait_until(
            lambda: (self._inbox.is_ready() and not self._is_closed) or self._machine.is_closed
        )

    async def _let_leaving_finish(self) -> None:
        """Wait for any task that is in `aclose`, since the end of the block would cut it short."""
        if self._is_closed:
            await self._component.wait_until(lambda: self._machine.is_closed)

    async def _leave(self) -> None:
        """Leave in good order. The machine asks to leave once its messages are confirmed."""
        machine = self._machine
        self._component.call(machine.leave)
        with trio.move_on_after(self._config.connect_timeout):
            await self._component.wait_until(
                lambda: machine.is_closed or machine.has_asked_to_leave
            )
        with trio.move_on_after(LEAVE_TIMEOUT):
            await self._component.wait_until(lambda: machine.is_closed)
        self._raise_if_unknown()
        if unconfirmed := self._outgoing.unconfirmed:
            raise OutcomeUnknownError(f"left {self.name} with messages unconfirmed: {unconfirmed}")
        if machine.is_giving_state:
            raise OutcomeUnknownError(f"left {self.name} while it was giving a joiner the state")

    def _abort(self) -> None:
        """Stop at once, if the member has not left already."""
        self._is_closed = True
        self._inbox.clear_prefetched()
        self._status_sources.pop(self, None)
        if not self._machine.is_closed:
            self._component._apply(self._machine.close)

    def _raise_if_unknown(self) -> None:
        """Report, only once, the messages whose outcome was lost while this member was away."""
        unknown, self._outgoing.unknown = self._outgoing.unknown, 0
        if unknown:
            raise OutcomeUnknownError(f"{self.name} forgot whether it had our messages: {unknown}")

    def _send(self, packed: bytes) -> None:
        if self._is_closed or self._machine.is_closed:
            self._check_open()
        self._add_to_batch(packed)

    def _request(self, request: Request) -> None:
        self._check_open()
        self._component.call(self._machine.request, request)

    def _has_ended(self) -> bool:
        return self._is_closed or self._machine.is_closed

    def _check_open(self) -> None:
        if self._machine.error and not self._is_closed:
            raise self._machine.error.with_traceback(None)
        if self._has_ended():
            raise trio.ClosedResourceError("this member has left the group")

    async def _wait_until(self, condition: Callable[[], bool]) -> None:
        await self._component.wait_until(lambda: condition() or self._machine.is_closed)
        if not condition():
            self._check_open()

    # The rest is for `aio` and `blocking`, which pack on other threads. See `SendBridge`.

    def _pack_if_open(self, payload: T) -> bytes:
        self._check_open()
        return self._pack(payload)

    def _has_room_after(self, key: None, packed: bytes, count: int, size: int) -> bool:
        """Whether a message fits behind `count` others, of `size` bytes. Any thread may ask."""
        return self._outgoing.covers(size + 1, count + 1)

    async def _wait_for_room(self) -> None:
        await self._wait_until(self._has_room)

    def _send_packed(self, batch: list[bytes]) -> None:
        """Send messages whose senders have returned already, so a loss can only be recorded."""
        if self._has_ended():
            self._outgoing.unknown += len(batch)
            logger.warning("%s ended before %s", self.name, counted(len(batch), "message"))
            return

        def send_all(now: float) -> None:
            for packed in batch:
                self._machine.send(packed, now)

        self._component.call(send_all)


def check_config(node: Node, config: GroupConfig) -> None:
    limit = node._config.limits.name_bytes
    check_name("the name", config.name, limit)
    check_name("the nick", config.nick, limit)
    for what, choices in (("order", Order), ("multicast", Multicast), ("on_split", OnSplit)):
        if (given := getattr(config, what)) not in (None, *get_args(choices)):
            raise ValueError(
                f"{what} must be one of {', '.join(get_args(choices))}, not {given!r:.40}"
            )
    expect("create", config.create, bool)
    if config.bootstrap_expect is not None:
        expect_count("bootstrap_expect", config.bootstrap_expect)
        if not config.join:
            raise ValueError("bootstrap_expect needs join, through which the replicas are found")
    expect("receive", config.receive, bool)
    expect("settings", config.settings, GroupSettings)
    expect_positive("connect_timeout", config.connect_timeout)


@overload
def open_group(
    node: Node,
    name: str,
    *,
    join: str | Address | Iterable[str | Address] | None = ...,
    nick: str | None = ...,
    create: bool = ...,
    bootstrap_expect: int | None = ...,
    order: Order | None = ...,
    multicast: Multicast | None = ...,
    on_split: OnSplit | None = ...,
    receive: bool = ...,
    payload_type: type[T] | None = ...,
    snapshot: Callable[[], Any] | None = ...,
    restore: Callable[[Any], object] | None = ...,
    connect_timeout: float = ...,
    settings: GroupSettings = ...,
) -> AbstractAsyncContextManager[Group[T]]: ...
@overload
def open_group(
    node: Node,
    name: str,
    *,
    join: str | Address | Iterable[str | Address] | None = ...,
    nick: str | None = ...,
    create: bool = ...,
    bootstrap_expect: int | None = ...,
    order: Order | None = ...,
    multicast: Multicast | None = ...,
    on_split: OnSplit | None = ...,
    receive: bool = ...,
    payload_type: TypeForm[T],
    snapshot: Callable[[], Any] | None = ...,
    restore: Callable[[Any], object] | None = ...,
    connect_timeout: float = ...,
    settings: GroupSettings = ...,
) -> AbstractAsyncContextManager[Group[T]]: ...
@asynccontextmanager
async def open_group(
    node: Node,
    name: str,
    *,
    join: str | Address | Iterable[str | Address] | None = None,
    nick: str | None = None,
    create: bool = False,
    bootstrap_expect: int | None = None,
    order: Order | None = None,
    multicast: Multicast | None = None,
    on_split: OnSplit | None = None,
    receive: bool = True,
    payload_type: TypeForm[T] | None = None,
    snapshot: Callable[[], Any] | None = None,
    restore: Callable[[Any], object] | None = None,
    connect_timeout: float = 30.0,
    settings: GroupSettings = GroupSettings(),
) -> AsyncIterator[Group[T]]:
    """Join or found a group, and stay a member until the block ends.

    The block is entered once this member is in a view. The founder chooses `order`, `multicast` and
    `on_split`. A joiner that passes `None` for them inherits the group's values, and a joiner that
    passes other values is refused.

    `node`: The `Node` to run on. It must listen. A node can be in any number of groups, but in each
    only once.

    `name`: The group's name, which is any text of 1 to `Limits.name_bytes` bytes.

    `join`: One address or several, of nodes through which to find the group. Those nodes need not
    be members, and a host name stands for all its addresses. With `None` this member founds the
    group. If the list includes this node, replicas can all share it: each joins the group if it
    exists, and otherwise exactly one founds it, once every listed node is up.

    `nick`: This member's name in views and messages. With `None` it is the node's address. A nick
    that a live member holds is refused.

    `create`: If true, found the group when the nodes in `join` do not know of it.

    `bootstrap_expect`: How many replicas, including this one, `join` must list before any of them
    founds the group. Set it when `join` is a host name that may not list every replica yet. A group
    that already exists is joined at once.

    `order`: The order in which members receive messages. `"unordered"` promises no order, and
    `"fifo"` keeps each sender's order. `"causal"` also delivers a message after everything that its
    sender had received. `"total"` gives every member the same order, which keeps each sender's
    order, and `"causal-total"` is both causal and total. A founder that passes `None` gets
    `"total"`.

    `multicast`: What happens to the last messages of a sender that crashes. With `"reliable"`, the
    members that reach the next view have all received the same messages. With `"basic"`, some
    members may lack them. The total orders are always reliable. A founder that passes `None` gets
    `"reliable"`.

    `on_split`: What happens in a network partition. With `"stop"`, only a side with a majority
    continues, and the other members get `Stalled`. With `"continue"`, each side continues as a
    subgroup with its own leader, and one subgroup wins when they meet again. A founder that passes
    `None` gets `"stop"`.

    `receive`: If false, this member gets views and other events but no messages, and need not read
    at all. If true, it must keep reading, or it slows every sender and is evicted.

    `payload_type`: The type of every payload that this member sends and receives. With `None`
    payloads arrive as plain values.

    `snapshot`: A plain function that returns the application's state, for a member that is joining.
    The state must be plain data, with no classes or sets, because `payload_type` does not apply to
    it. Give `snapshot` and `restore` together, and not with `receive=False`.

    `restore`: A plain function that is called with such a state when this member joins or rejoins,
    and replaces the application's state with it. Both functions are called inside `Group.receive`,
    at the view's place in the stream, so apply each event before you receive the next. An exception
    from either comes out of that call.

    `connect_timeout`: How many seconds entering keeps trying before it raises `UnreachableError`.
    It also limits how long leaving waits to flush.

    `settings`: This member's `GroupSettings`.

    Entering raises `RefusedError`, with the reason, if the group refuses this member.

    A normal exit waits until every member has this member's messages, and until any state transfer
    from this member is complete. If that takes longer than `connect_timeout`, it raises
    `OutcomeUnknownError`. After an exception or a cancellation the member leaves at once, as if it
    had crashed.
    """
    expect("node", node, Node)
    if (snapshot is None) != (restore is None) or (snapshot is not None and not receive):
        raise ValueError("snapshot and restore go together, and not with receive=False")
    if snapshot is not None:
        expect_plain_function("snapshot", snapshot)
        expect_plain_function("restore", restore)
    if (address := node._config.address) is None:
        raise ValueError("a node must listen to be in a group")
    config = GroupConfig(
        name=name,
        nick=str(address) if nick is None else nick,
        join=() if join is None else parse_addresses(join, "join"),
        create=create,
        bootstrap_expect=bootstrap_expect,
        order=order,
        multicast=multicast,
        on_split=on_split,
        receive=receive,
        transfers_state=snapshot is not None,
        connect_timeout=connect_timeout,
        clock_offset=node._driver.system.wall_clock() - trio.current_time(),
        settings=settings,
    )
    await trio.lowlevel.checkpoint()
    payloads = Payloads(node._config.limits, payload_type)
    check_config(node, config)
    make_member = partial(GroupMember, config=config, directory=node._directory, payloads=payloads)
    with run_machine(node, make_member, join=config.join) as component, ExitStack() as stack:
        hooks = StateHooks(name, component, node._driver.system.stopwatch, snapshot, restore)
        group = Group[T](node, component, config, payloads, hooks)
        stack.callback(group._abort)
        await group._wait_until(lambda: component.machine.view is not None)
        with warn_unconfirmed(logger, name, lambda: group._outgoing.unconfirmed):
            try:
                yield group
            except trio.ClosedResourceError:
                await group._let_leaving_finish()  # noqa: ASYNC120 - a cancellation may win
                raise
            await group.aclose()
