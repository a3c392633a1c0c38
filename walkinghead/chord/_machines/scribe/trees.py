"""All the trees that pass through one node."""

import math

from ...._core.errors import ProtocolError
from ...._core.events import LogEvent
from ...._core.limits import NAME_CEILING, describe_size
from ...._core.timers import TimerHeap
from ..ids import NodeRef
from ..messages import FailureKind, Service
from ..router import Attempt, Handlers
from .context import TreeContext
from .messages import (
    MAX_REFRESH_EDGES,
    Detach,
    FromChild,
    FromParent,
    HeadsRequest,
    Join,
    JoinAck,
    Leave,
    Publish,
    Refresh,
    from_body,
)
from .subscription_buffer import SubscriptionBuffer
from .tree import REFRESH_INTERVAL, Tree, TreeIndex, rank_by_distance

MAX_TREES = 100_000
"""Past so many, a node enters no tree for another's sake, which must wait or go by another node."""


class TopicTrees:
    """Passes each input to its `Tree`, and creates and discards trees as they are needed.

    It also does what spans all of them: it refreshes this node's edges with one message to each
    parent, expires the edges that children no longer refresh, and keeps to `forwarding_bytes`.
    """

    def __init__(self, context: TreeContext) -> None:
        self._context = context
        self._index = TreeIndex()
        self.by_topic: dict[str, Tree] = {}
        self._timers = TimerHeap[Tree]()
        self._refresh_at = math.inf
        self._is_full = False
        context.router.services[Service.JOIN] = Handlers(self._serve_join, self._intercept_join)
        context.router.services[Service.PUBLISH] = Handlers(self._serve_publish)

    @property
    def is_awake(self) -> bool:
        return bool(self._index.awake)

    @property
    def deadline(self) -> float:
        if self.is_awake:
            return -math.inf
        return min(self._timers.deadline, self._refresh_at, self._index.refreshes.deadline)

    def subscribe(self, topic: str, *, backpressure: bool) -> SubscriptionBuffer:
        return self._tree(topic).subscribe(backpressure=backpressure)

    def unsubscribe(self, subscription: SubscriptionBuffer) -> None:
        self.by_topic[subscription.topic].unsubscribe(subscription)

    def prepare_to_leave(self) -> None:
        """From now on, send the children everything at once, and give the parents no credit."""
        self._context.is_leaving = True
        self.wake_all()

    def hand_off(self, now: float) -> list[tuple[int, Publish]]:
        """Give up every root, and return the heads that must be sent to each key's next owner."""
        trees = self.by_topic.values()
        heads = ((tree.key, tree.root.hand_off(tree.topic, now)) for tree in trees if tree.root)
        return [(key, publish) for key, publish in heads if publish]

    def neighbours(self) -> list[NodeRef]:
        """This node's parents and children, in all its trees."""
        parents = (edge.parent for edge in self._index.parent_edges.values())
        return [*filter(None, parents), *(child for child, _ in self._index.child_edges)]

    def wake_all(self) -> None:
        self._index.awake |= dict.fromkeys(self.by_topic.values())

    def handle_membership_lost(self, now: float) -> None:
        for tree in self.by_topic.values():
            tree.drop_all_edges(now)
            tree.wake()

    def handle_from_parent(self, sender: NodeRef, message: FromParent, now: float) -> None:
        edge, is_ack = self._index.parent_edges.get(message.edge), isinstance(message, JoinAck)
        if edge and is_ack and not edge.parent:
            self._refresh_at = min(self._refresh_at, now + REFRESH_INTERVAL)
        elif not edge or edge.parent != sender:
            if is_ack:  # The join was given up, or a repeat of it has found a second parent.
                self._context.out.send(sender, Leave(message.edge))
            return
        self.by_topic[edge.topic].handle_from_parent(sender, message)

    def handle_from_child(self, sender: NodeRef, message: FromChild, now: float) -> None:
        for number in message.edges if isinstance(message, Refresh) else (message.edge,):
            if (tree := self._index.child_edges.get((sender, number))) is None:
                if isinstance(message, Refresh | HeadsRequest):
                    self._context.out.send(sender, Detach(number))
            elif isinstance(message, Refresh):
                self._index.refreshes.touch((sender, number), now)
            else:
                tree.handle_from_child(sender, message)

    def handle_peer_failure(self, contact: NodeRef, kind: FailureKind, now: float) -> None:
        for tree in self.by_topic.values():
            tree.handle_peer_failure(contact, kind, now)

    def handle_deadline(self, now: float) -> None:
        index = self._index
        for child, number in index.refreshes.take_expired(now):
            index.child_edges[child, number].remove_child(child)
        if now >= self._refresh_at:
            self._refresh(now)
        due, index.awake = index.awake | dict.fromkeys(self._timers.take_due(now)), {}
        for tree in due:
            deadline = tree.advance(now)
            if tree.is_needed:
                self._timers.set(tree, deadline)
            else:
                tree.close()
                self._timers.clear(tree)
                index.awake.pop(tree, None)
                del self.by_topic[tree.topic]
        self._shed_if_over_budget()

    def _shed_if_over_budget(self) -> None:
        """Drop the longest queues, until a quarter of the budget is free."""
        usage, budget = self._context.usage, self._context.settings.forwarding_bytes
        if usage.queued_bytes <= budget:
            return
        for tree in sorted(self.by_topic.values(), key=lambda tree: -tree.queue.size):
            if 4 * usage.queued_bytes > 3 * budget and tree.queue.can_shrink:
                tree.shed()
                cause = f"forwarding is past the limit of {describe_size(budget)}"
                self._context.out.emit(LogEvent(f"left {tree.topic} to be fetched: {cause}"))

    def _refresh(self, now: float) -> None:
        by_parent: dict[NodeRef, list[int]] = {}
        for number, edge in self._index.parent_edges.items():
            if edge.parent:
                by_parent.setdefault(edge.parent, []).append(number)
        for parent, numbers in by_parent.items():
            for start in range(0, len(numbers), MAX_REFRESH_EDGES):
                refresh = Refresh(tuple(numbers[start : start + MAX_REFRESH_EDGES]))
                self._context.out.send(parent, refresh)
        self._refresh_at = now + REFRESH_INTERVAL if by_parent else math.inf

    def _tree(self, topic: str) -> Tree:
        """Find or create a topic's tree, and wake it, so that one that stays unused is dropped."""
        if (tree := self.by_topic.get(topic)) is None:
            tree = self.by_topic[topic] = Tree(topic, self._context, self._index)
        tree.wake()
        return tree

    def _tree_for_peer(self, topic: str, attempt: Attempt) -> Tree | None:
        """Find or create the tree that a routed request names, unless that passes `MAX_TREES`."""
        if len(topic) > NAME_CEILING or self._context.table.space.id_of(topic) != attempt.key:
            raise ProtocolError("a topic is too long, or was routed to another key")
        was_full, self._is_full = self._is_full, len(self.by_topic) >= MAX_TREES
        if self._is_full and not was_full:
            warning = f"new topics must wait: this node is at its limit of {MAX_TREES} trees"
            self._context.out.emit(LogEvent(warning, warning=True))
        return self._tree(topic) if topic in self.by_topic or not self._is_full else None

    def _intercept_join(self, attempt: Attempt, now: float) -> bool:
        """Become a forwarder for a JOIN that is passing through, if that keeps `Tree`'s invariant.

        As in the paper, the JOIN ends here, and this node sends its own if it has no parent yet.
        """
        join, context = from_body(attempt.body, Join), self._context
        ours = rank_by_distance(context, attempt.key, context.table.me)
        is_closer = ours < rank_by_distance(context, attempt.key, join.child)
        if tree := is_closer and self._tree_for_peer(join.topic, attempt):
            tree.handle_join(attempt, join, now)
        return bool(tree)

    def _serve_join(self, attempt: Attempt, now: float) -> None:
        if tree := self._tree_for_peer((join := from_body(attempt.body, Join)).topic, attempt):
            tree.become_root()
            tree.handle_join(attempt, join, now)
        else:
            self._context.router.decline(attempt)

    def _serve_publish(self, attempt: Attempt, now: float) -> None:
        publish = from_body(attempt.body, Publish)
        if tree := self._tree_for_peer(publish.topic, attempt):
            tree.become_root().handle_publish(attempt, publish, now)
        else:
            self._context.router.decline(attempt)

    def check_invariants(self) -> None:
        trees = self.by_topic.values()
        assert len(self._index.child_edges) == sum(len(tree.children) for tree in trees)
        assert len(self._index.parent_edges) == sum(bool(tree.parent_edge.number) for tree in trees)
        for tree in trees:
            tree.check_invariants()
