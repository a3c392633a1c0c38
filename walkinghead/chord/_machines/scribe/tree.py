"""One node's part in one topic's tree, as a forwarder, a subscriber or the rendezvous point."""

import math
from functools import partial

import attrs

from ...._core.credit import SendWindow
from ...._core.errors import ProtocolError
from ...._core.events import Wakeup
from ...._core.expiry_set import ExpirySet
from ..ids import NodeRef
from ..messages import FailureKind, Ping, Service
from ..router import Attempt
from .context import TreeContext
from .forward_queue import ChildEdge, ForwardQueue
from .messages import (
    Batch,
    Detach,
    FromParent,
    HeadsReply,
    HeadsRequest,
    Join,
    JoinAck,
    Leave,
    Multicast,
    MulticastAck,
    Redirect,
    StreamHead,
    to_body,
)
from .parent_edge import ParentEdge
from .receiver import StreamReceiver
from .root import Root
from .subscription_buffer import SubscriptionBuffer

REFRESH_INTERVAL = 5.0
CHILD_TIMEOUT = 4 * REFRESH_INTERVAL
BLOCKED_PING_INTERVAL = 1.0


@attrs.define
class TreeIndex:
    """What `TopicTrees` needs to find a tree quickly. Each tree keeps its own entries right."""

    awake: dict["Tree", None] = attrs.Factory(dict)
    """The trees that have had an input since they were last advanced."""
    parent_edges: dict[int, ParentEdge] = attrs.Factory(dict)
    """By number, the edges on which this node is a child or is asking to be."""
    child_edges: dict[tuple[NodeRef, int], "Tree"] = attrs.Factory(dict)
    """By child and number, the tree of each edge on which this node is the parent."""
    refreshes: ExpirySet[tuple[NodeRef, int]] = attrs.Factory(lambda: ExpirySet(CHILD_TIMEOUT))
    """Finds those of `child_edges` that are no longer refreshed."""


class Tree:
    """Holds a topic's children table at one node, and passes its batches down.

    Inputs only record what has happened, and `wake` the tree. `advance` then sends what is due.

    Invariant: a node is the root, or is closer before the topic's key than each of its children.
    The root has no parent. So no cycle can form, however stale the routing tables are. To keep
    this, a root that loses the key detaches all its children.

    The paper lets a children table grow, and offloads children afterwards. Here a table never
    exceeds `max_children`: see `handle_join`.

    A node that gets a new parent asks for the root's heads, and announces them to its own subtree.
    That shows every subscriber below the break what it has missed.
    """

    def __init__(self, topic: str, context: TreeContext, index: TreeIndex) -> None:
        self.topic = topic
        self.key = context.table.space.id_of(topic)
        self._context = context
        self._index = index
        self.queue = ForwardQueue(context.usage)
        self.parent_edge = ParentEdge(topic, context, index.parent_edges, self.wake)
        self.children: dict[NodeRef, ChildEdge] = {}
        self.root: Root | None = None
        """Present while this node is the rendezvous point."""
        self.receiver: StreamReceiver | None = None
        """Present while this node has subscriptions to the topic."""
        self._ping_at = math.inf

    @property
    def parent(self) -> NodeRef | None:
        return self.parent_edge.parent

    @property
    def is_needed(self) -> bool:
        return bool(self.receiver or self.children or (self.root and not self.root.is_empty))

    def wake(self) -> None:
        self._index.awake[self] = None

    def subscribe(self, *, backpressure: bool) -> SubscriptionBuffer:
        """Add a subscription. It takes effect when the root's heads say where it starts."""
        context, topic = self._context, self.topic
        buffer = SubscriptionBuffer(topic, context.limits, self.wake, backpressure=backpressure)
        receiver = self.receiver or StreamReceiver(topic, context, self.wake, self.queue.end)
        self.receiver = receiver
        receiver.subscriptions.append(buffer)

        def take_effect(heads: tuple[StreamHead, ...]) -> None:
            # A new root may know less of the past than this node's other subscriptions do.
            known = sorted((*heads, *receiver.heads()), key=lambda head: head.last)
            buffer.starts = {head.publisher: head.last for head in known}
            context.out.emit(Wakeup(buffer))

        self.parent_edge.wait_for_heads(buffer, take_effect)
        self.wake()
        return buffer

    def unsubscribe(self, subscription: SubscriptionBuffer) -> None:
        assert self.receiver is not None
        self.parent_edge.cancel_wait(subscription)
        self.receiver.subscriptions.remove(subscription)
        if not self.receiver.subscriptions:
            self.receiver.close()
            self.receiver = None
        self.wake()

    def become_root(self) -> Root:
        if self.root is None:
            self.parent_edge.leave()
            self.root = Root(self.queue, self._context)
        return self.root

    def drop_all_edges(self, now: float) -> None:
        """Start afresh, since the edges rest on a key or an id that this node no longer has."""
        for edge in list(self.children.values()):
            self._detach_child(edge)
        self.parent_edge.leave()
        if self.root and (heads := self.root.hand_off(self.topic, now)):
            self._context.router.start(self.key, Service.PUBLISH, to_body(heads))
        self.root = None

    def handle_join(self, attempt: Attempt, join: Join, now: float) -> None:
        """Add a child. The caller has checked that this node is the root, or closer to the key.

        If the children table is full, the newcomer is redirected to a child that is closer to the
        key than it is. If there is none, the farthest child makes room, and is sent to one of the
        others. Either way the new edge keeps the invariant.
        """
        context, child = self._context, join.child
        known = self.children.get(child)
        if child == context.table.me or (known and join.edge <= known.number):
            context.router.answer(attempt)
            return
        if (child, join.edge) in self._index.child_edges:
            raise ProtocolError("an edge is in another tree already")
        if known:
            self.remove_child(child)
        if len(self.children) >= context.settings.max_children:
            rank = partial(rank_by_distance, context, self.key)
            if closer := [each for each in self.children if rank(each) < rank(child)]:
                # If that child is dead, the ping shows it before more joins are sent its way.
                context.out.send(toward := context.rng.choice(closer), Ping())
                context.router.answer(attempt, to_body(Redirect(toward)))
                return
            *others, farthest = sorted(self.children, key=rank)
            self._detach_child(self.children[farthest], context.rng.choice((child, *others)))
            self.queue.pause(now)
        window = SendWindow(*context.settings._window)
        self.children[child] = ChildEdge(child, join.edge, self.queue.end, window)
        self._index.child_edges[child, join.edge] = self
        self._index.refreshes.touch((child, join.edge), now)
        context.out.send(child, JoinAck(join.edge))
        context.router.answer(attempt)

    def handle_from_parent(self, sender: NodeRef, message: FromParent) -> None:
        match message:
            case Multicast():
                self.queue.append(message.item, message.edge)
            case JoinAck() if not self.parent:
                self.parent_edge.handle_join_ack(sender)
            case HeadsReply():
                self._handle_heads_reply(message)
            case Detach():
                self.parent_edge.detach(message.toward)
        self.wake()

    def _handle_heads_reply(self, reply: HeadsReply) -> None:
        is_first_from_parent = self.parent_edge.handle_heads_reply(reply)
        if is_first_from_parent and reply.heads:
            self.queue.append(Batch(reply.heads))

    def handle_from_child(
        self, child: NodeRef, message: MulticastAck | HeadsRequest | Leave
    ) -> None:
        edge, out = self.children[child], self._context.out
        match message:
            case MulticastAck():
                edge.window.grant(message.weight)
            case HeadsRequest(number, serial):
                self.parent_edge.wait_for_heads(
                    edge, lambda heads: out.send(child, HeadsReply(number, serial, heads))
                )
            case Leave():
                self.remove_child(child)
        self.wake()

    def handle_peer_failure(self, contact: NodeRef, kind: FailureKind, now: float) -> None:
        self.parent_edge.handle_peer_failure(contact)
        if contact in self.children:
            self.remove_child(contact)
            self.queue.pause(now)
        if self.receiver:
            self.receiver.handle_peer_failure(contact, kind, now)

    def remove_child(self, child: NodeRef) -> None:
        edge = self.children.pop(child)
        del self._index.child_edges[child, edge.number]
        self._index.refreshes.forget((child, edge.number))
        self.parent_edge.cancel_wait(edge)
        self.wake()

    def shed(self) -> None:
        """Free memory by replacing the queue with its heads. Subscribers then fetch the rest."""
        heads = self.queue.heads()
        for reader in filter(None, (*self.children.values(), self.receiver)):
            reader.position = self.queue.end
        self._release(self.queue.end)
        self.queue.append(Batch(heads))
        self.wake()

    def advance(self, now: float) -> float:
        """Do all that is due, and return when to call this again if no input comes first."""
        table = self._context.table
        # While the predecessor is unknown neither test holds, so the role does not change.
        if self.root and table.disowns(self.key):
            self.drop_all_edges(now)
        elif not self.root and table.owns(self.key):
            self.become_root()
        if self.receiver:
            self.receiver.check_for_stuck(now)
            # Fetches go first, or batches from the tree would take all the room in the buffers.
            self.receiver.start_fetches(now)
        self._forward(now)
        while self.root and self.root.admit(now):
            self._forward(now)
        if self.receiver:
            self.receiver.start_fetches(now)
        if self.root:
            self.root.expire_heads(now)
            self.parent_edge.answer_as_root(self.root.heads)
        elif self.is_needed:
            self.parent_edge.advance(now)
        self._ping_blocked_children(now)
        return min(
            self.root.deadline if self.root else self.parent_edge.deadline,
            self.receiver.deadline if self.receiver else math.inf,
            self.queue.paused_until if self.queue.paused_until > now else math.inf,
            self._ping_at,
        )

    def close(self) -> None:
        """Leave a tree in which this node is no longer needed."""
        self.parent_edge.leave()
        self._release(self.queue.end)

    def _forward(self, now: float) -> None:
        """Give the children and the receiver what they have room for, and release what all have."""
        queue, receiver, is_leaving = self.queue, self.receiver, self._context.is_leaving
        slowest = queue.end
        for edge in self.children.values():
            queue.send(edge, self._context.out, is_last_chance=is_leaving)
            slowest = min(slowest, edge.position)
        if receiver:
            while receiver.position < queue.end and receiver.accept(queue[receiver.position], now):
                receiver.position += 1
            slowest = min(slowest, receiver.position)
        if queue.weight and now >= queue.paused_until and not is_leaving:
            self._release(slowest)

    def _release(self, before: int) -> None:
        self.parent_edge.give_credit(self.queue.release(before, self.parent_edge.number))

    def _ping_blocked_children(self, now: float) -> None:
        """Test the children that hold up the queue. A failure shows only when something is sent."""
        blocked = [each.child for each in self.children.values() if each.position < self.queue.end]
        if now >= self._ping_at:
            self._ping_at = math.inf
            for child in blocked:
                self._context.out.send(child, Ping())
        self._ping_at = min(self._ping_at, now + BLOCKED_PING_INTERVAL) if blocked else math.inf

    def _detach_child(self, edge: ChildEdge, toward: NodeRef | None = None) -> None:
        self.queue.send(edge, self._context.out, is_last_chance=True)
        self._context.out.send(edge.child, Detach(edge.number, toward))
        self.remove_child(edge.child)

    def check_invariants(self) -> None:
        rank = partial(rank_by_distance, self._context, self.key)
        assert self.root or all(rank(each) > rank(self._context.table.me) for each in self.children)
        assert not (self.root and self.parent_edge.number)
        if self.receiver:
            self.receiver.check_invariants()


def rank_by_distance(context: TreeContext, key: int, contact: NodeRef) -> tuple[int, str]:
    """Order nodes by how far they are before a key. The name decides if two ids clash."""
    return context.table.space.distance(contact.id, key), contact.name
