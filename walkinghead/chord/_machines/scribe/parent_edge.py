"""The child's end of an edge: JOIN, LEAVE, and asking for the root's heads."""

import math
from collections.abc import Callable

from ...._core.dialler import Backoff
from ..ids import NodeRef
from ..messages import Answer, Service
from ..router import RoutedRequest
from .context import TreeContext
from .messages import (
    HeadsReply,
    HeadsRequest,
    Join,
    Leave,
    MulticastAck,
    Redirect,
    StreamHead,
    from_body,
    to_body,
)

MAX_QUICK_JOINS = 8
"""After so many joins in a row that have not reached the root, further ones back off."""
MIN_ACK_TIMEOUT, MAX_ACK_TIMEOUT = 3.0, 96.0
"""For a `JoinAck`. It doubles, since one may queue behind other topics' messages on a slow link."""

OnHeads = Callable[[tuple[StreamHead, ...]], None]


class ParentEdge:
    """Keeps a node attached to a parent in one tree, and joins again whenever the edge ends.

        State       It has          It ends when
        detached    no `number`     `advance` routes a `Join`, with a new number
        joining     `_request`      the `Join` is answered, or a `JoinAck` overtakes the answer
        accepted    `_acceptor`     the `JoinAck` comes, or is overdue
        attached    `parent`        the parent fails or detaches this node, or this node leaves

    In the paper a child detects a failed parent by missing its heartbeats. Here the child's
    `Refresh` does that job, since the transport reports any node that a message fails to reach.
    """

    def __init__(
        self,
        topic: str,
        context: TreeContext,
        by_number: dict[int, "ParentEdge"],
        wake: Callable[[], None],
    ) -> None:
        """The edge lists itself in `by_number` for as long as it has a number."""
        self.topic = topic
        self._context = context
        self._by_number = by_number
        self._wake = wake
        self.number = 0
        self.parent: NodeRef | None = None
        self._request: RoutedRequest | None = None
        self._acceptor: NodeRef | None = None
        self._via: NodeRef | None = None
        """The first hop of the next `Join`, if a parent has named one."""
        self._joins = 0
        """How many have been sent since the root's heads last came."""
        self._backoff = Backoff(context.rng)
        self._ack_timeout = MIN_ACK_TIMEOUT
        self._join_at = -math.inf
        self._released_weight = 0
        self._requested = self._replied = 0
        """The serials of the latest `HeadsRequest`, and of the latest that has had its reply."""
        self._is_new = False
        """Whether the first `HeadsReply` over this edge has yet to come."""
        self._waiters: dict[object, tuple[int, OnHeads]] = {}
        """Each has the serial of the first request that is sent after it began to wait."""

    @property
    def deadline(self) -> float:
        return math.inf if self.parent or self._request else self._join_at

    def advance(self, now: float) -> None:
        """Send what is due. Call it only if this node is needed in the tree, and is not root."""
        if now >= self.deadline:
            self._join(now)
        elif self.parent and self._waiters and self._replied == self._requested:
            self._request_heads(self.parent)

    def give_credit(self, weight: int) -> None:
        if weight and self.parent:
            self._released_weight += weight
            self._context.out.send(self.parent, MulticastAck(self.number, self._released_weight))

    def leave(self) -> None:
        if self.parent:
            self._context.out.send(self.parent, Leave(self.number))
        self.detach()

    def detach(self, via: NodeRef | None = None) -> None:
        """End the edge without telling the parent. The next `Join` will go first to `via`."""
        self._context.router.cancel(self._request)
        self._by_number.pop(self.number, None)
        self.parent = self._request = self._acceptor = None
        self.number, self._released_weight, self._via = 0, 0, via
        if self._joins < MAX_QUICK_JOINS:
            self._join_at = -math.inf

    def handle_peer_failure(self, contact: NodeRef) -> None:
        if contact == self._acceptor:
            self._ack_timeout, self._join_at = MIN_ACK_TIMEOUT, -math.inf
        if contact in (self.parent, self._acceptor):
            self.detach()
            self._wake()

    def handle_join_ack(self, parent: NodeRef) -> None:
        self._context.router.cancel(self._request)
        self.parent, self._request, self._is_new = parent, None, True
        self._acceptor, self._ack_timeout = None, MIN_ACK_TIMEOUT
        self._context.out.log_debug(
            f"our parent for {self.topic} is {parent.address}", "it is on the way to the root"
        )
        self._request_heads(parent)

    def _join(self, now: float) -> None:
        context, via = self._context, self._via
        self.detach()
        self._joins += 1
        self._join_at = now + self._backoff.next_delay()
        self.number = next(context.edge_numbers)
        self._by_number[self.number] = self
        key = context.table.space.id_of(self.topic)
        body = to_body(Join(self.topic, context.table.me, self.number))
        self._request = context.router.start(key, Service.JOIN, body, self._handle_answer, via)

    def _handle_answer(self, answer: Answer, now: float) -> None:
        if answer.body:
            self.detach(from_body(answer.body, Redirect).toward)
        else:
            self._request, self._acceptor = None, answer.node
            self._join_at = now + self._ack_timeout
            self._ack_timeout = min(2 * self._ack_timeout, MAX_ACK_TIMEOUT)
        self._wake()

    # The root's heads.

    def wait_for_heads(self, key: object, on_heads: OnHeads) -> None:
        """Call `on_heads` once, with the heads that the root has at some moment from now on."""
        self._waiters[key] = self._requested + 1, on_heads

    def cancel_wait(self, key: object) -> None:
        self._waiters.pop(key, None)

    def answer_as_root(self, heads: Callable[[], tuple[StreamHead, ...]]) -> None:
        """Answer all who wait, at a node that has no parent to ask because it is the root."""
        if self._waiters:
            self._answer_waiters(math.inf, heads())

    def handle_heads_reply(self, reply: HeadsReply) -> bool:
        """Answer those who wait, and return whether this is the first reply over the edge."""
        if reply.serial != self._requested:
            return False
        self._replied, self._joins = reply.serial, 0
        self._backoff.reset()
        self._answer_waiters(reply.serial, reply.heads)
        was_new, self._is_new = self._is_new, False
        return was_new

    def _answer_waiters(self, serial: float, heads: tuple[StreamHead, ...]) -> None:
        for key in [key for key, (needed, _) in self._waiters.items() if needed <= serial]:
            self._waiters.pop(key)[1](heads)

    def _request_heads(self, parent: NodeRef) -> None:
        self._requested += 1
        self._context.out.send(parent, HeadsRequest(self.number, self._requested))
