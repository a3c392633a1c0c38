"""Groups under asyncio."""

from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from functools import partial
from typing import Any, overload

from .. import group
from .._core.payloads import T, TypeForm
from .._portal.context_bridge import ContextBridge
from .._portal.proxy import Addresses, bind, portal_of
from .._portal.receive_bridge import InStreamCallback
from ..group import GroupSettings
from ..group._machines.config import Multicast, OnSplit, Order
from ..group._machines.inbox import RestorePoint, SnapshotPoint
from ._messaging import SenderReceiver
from ._node import Node
from ._waiting import call, open_block, run_sync


class Group(SenderReceiver[group.Group[T], T, group.Event[T]]):
    """One member's connection to a group, made by `open_group`. It is a stream of events.

    The stream holds every member's messages, including this member's own, and the views. It ends
    when the group is disbanded, and sending then raises `DisbandedError`. If this member was
    evicted for reading too slowly, receiving raises `EvictedError`. `receive_many` returns one
    event of any kind, and then only the messages that directly follow that event.
    """

    def __init__(self, block: ContextBridge[Any], inner: group.Group[T]) -> None:
        super().__init__(block, inner)
        inner._handle_point = self._defer_state_hook

    @property
    def name(self) -> str:
        """The name of the group."""
        return self._inner.name

    @property
    def me(self) -> group.Member:
        """This member, as it appears in views and as a message's `sender`."""
        return self._inner.me

    @property
    def order(self) -> str:
        """The `order` that the group's founder chose."""
        return self._inner.order

    @property
    def multicast(self) -> str:
        """The `multicast` that the group's founder chose."""
        return self._inner.multicast

    @property
    def on_split(self) -> str:
        """The `on_split` policy that the group's founder chose."""
        return self._inner.on_split

    @property
    def view(self) -> group.View:
        """The latest `View`, which the stream of events may not have reached yet."""
        self._portal.check_process()
        return self._inner.view

    @property
    def is_leader(self) -> bool:
        """Whether this member is the leader, as far as it knows.

        A leader that is paused or cut off may be wrong about this for a few seconds, so protect
        shared resources with `View.fencing_token`. While this is true, `view` has the token of this
        leadership.
        """
        self._portal.check_process()
        return self._inner.is_leader

    async def statistics(self) -> group.GroupStatistics:
        """Return a snapshot of this member's counts and of its hold-back queue."""
        return await run_sync(self._portal, self._inner.statistics)

    async def flush(self) -> None:
        """Wait until every member has every message that was sent before this call.

        Members batch their confirmations, so flush after a burst and not after each message.
        Cancelling the wait does not recall any message.

        Raises `OutcomeUnknownError` if this member was away for longer than
        `GroupSettings.session_timeout`, so that the group forgot which of its messages were
        delivered.
        """
        await call(self._portal, self._inner.flush)

    async def freeze(self) -> None:
        """Stop new members from joining, and return once that is in effect.

        Members that were evicted can still return.
        """
        await call(self._portal, self._inner.freeze)

    async def disband(self) -> None:
        """Flush, and then end the group for every member.

        A member that is cut off learns of the end when it reaches any node that knows of it.
        """
        await call(self._portal, self._inner.disband)

    async def reform(self) -> None:
        """Continue with the members that can be reached, after the majority is lost for good.

        This does nothing unless this member is stalled. If the majority is only cut off, there will
        be two subgroups with two leaders until they meet again.

        Raises `UnreachableError` if the reachable members do not agree within `connect_timeout`.
        """
        await call(self._portal, self._inner.reform)

    def _defer_state_hook(self, point: SnapshotPoint | RestorePoint) -> None:
        """Leave `snapshot` and `restore` to the reader, whose thread owns the state."""
        hooks, add_callback = self._inner._state_hooks, self._receive_bridge.add_callback
        if isinstance(point, RestorePoint):
            hooks.unpack(point)
            add_callback(InStreamCallback(partial(hooks.restore, point), must_succeed=True))
        elif give := hooks.recipient(point):
            pack = partial(hooks.pack, point, lambda data: self._portal.post(partial(give, data)))
            add_callback(InStreamCallback(pack, on_discard=partial(give, None)))


@overload
def open_group(
    node: Node,
    name: str,
    *,
    join: Addresses | None = None,
    nick: str | None = None,
    create: bool = False,
    bootstrap_expect: int | None = None,
    order: Order | None = None,
    multicast: Multicast | None = None,
    on_split: OnSplit | None = None,
    receive: bool = True,
    payload_type: type[T] | None = None,
    snapshot: Callable[[], Any] | None = None,
    restore: Callable[[Any], object] | None = None,
    connect_timeout: float = 30.0,
    settings: GroupSettings = GroupSettings(),
) -> AbstractAsyncContextManager[Group[T]]: ...
@overload
def open_group(
    node: Node,
    name: str,
    *,
    join: Addresses | None = None,
    nick: str | None = None,
    create: bool = False,
    bootstrap_expect: int | None = None,
    order: Order | None = None,
    multicast: Multicast | None = None,
    on_split: OnSplit | None = None,
    receive: bool = True,
    payload_type: TypeForm[T],
    snapshot: Callable[[], Any] | None = None,
    restore: Callable[[Any], object] | None = None,
    connect_timeout: float = 30.0,
    settings: GroupSettings = GroupSettings(),
) -> AbstractAsyncContextManager[Group[T]]: ...
def open_group(
    node: Node,
    name: str,
    *,
    join: Addresses | None = None,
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
) -> AbstractAsyncContextManager[Group[T]]:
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
    return open_block(portal_of("node", node, Node), Group, bind(group.open_group, locals()))


async def list_groups(
    node: Node, at: Addresses | None = None, *, connect_timeout: float = 30.0
) -> list[group.GroupListing]:
    """Return the groups that a node knows of, sorted by name.

    A group whose members have all crashed disappears from the list within about 8 s.

    `node`: The `Node` that asks. It need not listen.

    `at`: One address or several, of nodes to ask first. A host name stands for all its addresses.
    With `None` this returns only what the node already knows.

    `connect_timeout`: How many seconds to keep trying before raising `UnreachableError`.

    Raises `RefusedError` if the secret or the protocol version is wrong.
    """
    return await call(portal_of("node", node, Node), bind(group.list_groups, locals()))
