"""The top machine of one node's part in a ring and its trees."""

import math
from collections.abc import Callable
from random import Random

from ..._core.codec import MessageCodec
from ..._core.errors import WalkingheadError
from ..._core.outbox import Outbox
from ..._core.seeds import Seeds, addresses_of
from ..._node._machines.lanes import REPLY_LANE
from . import messages as chord
from .app_routing import AppRouting
from .config import RingConfig
from .ids import ID_BYTES, Key, KeyId, KeyRange, NodeRef
from .messages import FailureKind, PeerFailure
from .node import ChordNode
from .router import SMALL_BODY, Attempt, Handlers
from .scribe import messages as scribe
from .scribe.config import ScribeSettings
from .scribe.context import TreeContext
from .scribe.messages import Fetch, FromChild, FromParent, from_body, to_body
from .scribe.publisher import Publisher
from .scribe.subscription_buffer import SubscriptionBuffer
from .scribe.trees import TopicTrees

MESSAGES = MessageCodec(
    {
        "knock": chord.Probe,
        "welcome": chord.ProbeReply,
        "ping": chord.Ping,
        "pong": chord.Pong,
        "gone": chord.Gone,
        "ask": chord.Stabilize,
        "state": chord.StabilizeReply,
        "same": chord.NotModified,
        "seek": chord.Introduce,
        "routed": chord.Routed,
        "answer": chord.Answer,
        "busy": chord.Busy,
        "adopted": scribe.JoinAck,
        "down": scribe.Multicast,
        "synced": scribe.HeadsReply,
        "dismiss": scribe.Detach,
        "taken": scribe.MulticastAck,
        "sync": scribe.HeadsRequest,
        "prune": scribe.Leave,
        "renew": scribe.Refresh,
    },
    chord.CONVERTER,
)
_CONTROL_LANE, BULK_LANE, _TREE_LANE = range(3)
"""Separate lanes keep long bodies and multicasts from delaying the ring's upkeep."""
_MAX_ROUNDS = 6
_WITH_BODY = (chord.Routed, chord.Answer)
_RESPONSES = (chord.ProbeReply, chord.Pong, chord.NotModified, chord.Answer, chord.Busy)


def lane_of(message: object) -> int:
    if isinstance(message, _WITH_BODY):
        if len(message.body) > SMALL_BODY:
            return BULK_LANE
        return REPLY_LANE if isinstance(message, chord.Answer) else _CONTROL_LANE
    return _TREE_LANE if isinstance(message, FromParent) else _CONTROL_LANE


class OverlayMachine:
    """Combines Chord, the application's routing and Scribe, and passes each input to them.

        chord           `ChordNode`: stays in the ring, and routes
        app_routing     `AppRouting`: the application's lookups and messages
        trees           `TopicTrees`: forwards for every topic, whether or not a scribe is open
        publisher       `Publisher`: present while a scribe is open

    It addresses its peers by `NodeRef`, and never opens a link. Whatever runs it must keep the
    order of the messages to one node within each `lane_of`, and must call `handle_peer_failure` if
    any may have been lost. That includes finding out that a node which was sent to is silent.
    """

    def __init__(self, *, config: RingConfig, rng: Random, now: float) -> None:
        self.out = out = Outbox[NodeRef]()
        self.chord = ChordNode(config=config, rng=rng, out=out, now=now)
        self.table, self.router = table, router = self.chord.table, self.chord.router
        self.app_routing = AppRouting(table, router, config.limits, rng, out)
        self.tree_context = TreeContext(table, router, config.limits, rng, out)
        self.trees = TopicTrees(self.tree_context)
        self.publisher: Publisher | None = None
        router.services[chord.Service.FETCH] = Handlers(self._serve_fetch)
        self._ownership = table.is_member, table.predecessor, table.is_alone
        """What decides which keys this node owns, as the trees last saw it."""

    @property
    def deadline(self) -> float:
        publishing = self.publisher.deadline if self.publisher else math.inf
        return min(self.chord.deadline, self.trees.deadline, publishing)

    @property
    def me(self) -> NodeRef:
        return self.table.me

    @property
    def range(self) -> KeyRange:
        """The keys that this node owns. `chord` gets a `Wakeup` when they change."""
        return self.chord.range

    @property
    def has_joined(self) -> bool:
        """Whether this node is in a ring. `chord` gets a `Wakeup` once it is, or has failed."""
        return self.chord.has_joined

    @property
    def join_error(self) -> WalkingheadError | None:
        return self.chord.join_error

    @property
    def is_idle(self) -> bool:
        """Whether it has nothing to send, and no tree has an input left to act on."""
        return not (self.out.sends or self.trees.is_awake)

    def id_of(self, key: Key) -> KeyId:
        return self.table.space.id_of(key)

    def contacts_in_use(self) -> list[NodeRef]:
        """The nodes in the routing table, and the parents and children in the trees."""
        return self.table.known() + self.trees.neighbours()

    def observe_links(
        self, is_linked: Callable[[str], bool], is_busy: Callable[[NodeRef], bool]
    ) -> None:
        """Let the location cache and the router ask about links. Both only use that as a hint."""
        self.app_routing.location_cache.is_linked, self.router.is_busy = is_linked, is_busy

    def handle_seeds(self, seeds: Seeds, now: float) -> None:
        """Take the addresses that the host names in `join` now stand for."""
        self.chord.set_seeds(addresses_of(seeds), now)

    def subscribe(self, topic: str, *, backpressure: bool) -> SubscriptionBuffer:
        return self.trees.subscribe(topic, backpressure=backpressure)

    def unsubscribe(self, subscription: SubscriptionBuffer) -> None:
        self.trees.unsubscribe(subscription)

    def prepare_to_leave(self) -> None:
        self.trees.prepare_to_leave()

    def start_publishing(self, settings: ScribeSettings) -> Publisher:
        self.tree_context.settings = settings
        self.publisher = Publisher(self.tree_context)
        return self.publisher

    def stop_publishing(self) -> None:
        if self.publisher:
            self.publisher.close()
        self.publisher = None

    def leave(self, now: float) -> None:
        """Tell the neighbours, and hand off the roots' heads. No input may follow this."""
        if self.publisher:
            self.publisher.close()
        self.router.launch_due(now)
        handoffs = self.trees.hand_off(now)
        self.chord.announce_leaving(self.trees.neighbours())
        # The successor must hear `Gone` first, or it would route these back to this node.
        for key, publish in handoffs:
            self.router.hand_off(key, chord.Service.PUBLISH, to_body(publish))

    def handle_message(self, sender: NodeRef, to: int, message: object, now: float) -> None:
        """Handle a message that was sent to the id `to`. Raises `ProtocolError`."""
        table = self.table
        if type(message) is chord.Probe:
            self.out.send(sender, chord.ProbeReply(table.space.bits, table.is_member))
        elif type(message) is chord.Gone:
            gone = sender._replace(id=int.from_bytes(message.id[:ID_BYTES]))
            failure = PeerFailure(FailureKind.GONE, has_moved=message.has_moved)
            self.handle_peer_failure(gone, failure, now)
        elif to != table.me.id or not self.chord.admit(sender, message, now):
            is_here = to == table.me.id and table.is_member
            if not is_here and not isinstance(message, _RESPONSES):
                self.chord.send_gone(sender, to)
        elif type(message) is chord.Routed:
            self.router.handle_routed(sender, message, now)
            return  # Routing never changes which keys this node owns.
        elif type(message) is chord.Answer or type(message) is chord.Busy:
            if not self.router.handle_answer(sender, message, now):
                return
            self.chord.reconcile(now)
        elif isinstance(message, FromParent):
            self.trees.handle_from_parent(sender, message, now)
        elif isinstance(message, FromChild):
            self.trees.handle_from_child(sender, message, now)
        else:
            self.chord.handle_message(sender, message, now)
        self._update_trees(now)

    def handle_peer_failure(self, contact: NodeRef, failure: PeerFailure, now: float) -> None:
        # A publisher that has only changed its id will announce its new one, so it is not dead.
        kind = FailureKind.SILENT if failure.has_moved else failure.kind
        self.trees.handle_peer_failure(contact, kind, now)
        if self.publisher and failure.kind is not FailureKind.LINK_RESET:
            self.publisher.handle_root_change(contact, now)
        self.app_routing.location_cache.forget(contact)
        self.chord.handle_peer_failure(contact, failure, now)
        self._update_trees(now)

    def handle_deadline(self, now: float) -> None:
        """Do what is due.

        One part often makes work for another. A few rounds here cost less than as many calls from
        the driver would.
        """
        for _ in range(_MAX_ROUNDS):
            if self.publisher and now >= self.publisher.deadline:
                self.publisher.handle_deadline(now)
            if now >= self.chord.deadline:
                self.chord.handle_deadline(now)
                self._update_trees(now)
            if now >= self.trees.deadline:
                self.trees.handle_deadline(now)
            if now < self.deadline:
                return

    def _serve_fetch(self, attempt: Attempt, now: float) -> None:
        fetch = from_body(attempt.body, Fetch)
        if self.publisher and self.publisher.id == fetch.publisher:
            self.publisher.serve_fetch(attempt, fetch, now)
        else:
            self.router.answer(attempt)

    def _update_trees(self, now: float) -> None:
        """Make each tree check whether it is still the root, if this node's keys have changed."""
        table = self.table
        if (ownership := (table.is_member, table.predecessor, table.is_alone)) != self._ownership:
            if self._ownership[0] and not table.is_member:
                self.trees.handle_membership_lost(now)
            self._ownership = ownership
            self.trees.wake_all()

    def check_invariants(self) -> None:
        self.chord.check_invariants()
        self.app_routing.location_cache.check_invariants()
        self.trees.check_invariants()
        if self.publisher:
            self.publisher.check_invariants()
