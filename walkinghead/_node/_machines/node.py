"""The node: it owns the links, and gives each machine a channel on all of them.

Machines reach it through `channel.Channel`, and it calls them as `contract.Machine` describes.
"""

import math
from collections import Counter, deque
from collections.abc import Iterable
from random import Random

import attrs

from ..._core.address import Address
from ..._core.buffer_accounting import BufferAccounting
from ..._core.errors import LimitError, ProtocolError
from ..._core.events import LogEvent, Wakeup
from ..._core.interleaving import LANE_BYTES
from ..._core.limits import MIB, describe_size
from ..._core.machine import LinkState, Sent
from ..._core.outbox import Link, LinkOutbox
from ..._core.rate_limited_log import RateLimitedLog
from ..._core.timers import TimerHeap
from .channel_numbers import reports_undelivered
from .contract import Machine, PeerChange
from .frames import Fragment, KeepAlive, Reset, UnknownChannel
from .lanes import LANES_IN_A_CHANNEL, REPLY_LANE
from .peers import DialEnded, NodeConfig, Peer, PeerChanged, Peers

MAX_TIMERS_AT_ONCE = 8
"""The rest wait until input has been read, or a busy node's timers would outrun their answers."""
MAX_RESETS_IN_AN_INTERVAL, RESET_INTERVAL = 20, 1.0
"""Past this, a peer's bad message mutes its channel, which is reset when the interval ends.

A machine sends again after a reset, so a message that is always refused would otherwise never rest.
"""
STUCK_AFTER_CALLS = 10_000
"""A deadline that is still due after so many calls in a row is taken for a bug, and logged."""


@attrs.frozen(kw_only=True)
class NodeStatistics:
    """A snapshot of a node's state, from `Node.statistics`.

    `id`: The node's id, which is new for each `open_node`.

    `peers`: The advertised addresses of the nodes that have a link to this one.

    `channel_resets`: How many times a fault made the node drop a component's messages to and from
    one peer.
    """

    id: str
    peers: tuple[Address, ...]
    channel_resets: int


@attrs.define(eq=False)
class Attachment:
    """What a node knows of one machine that it runs."""

    machine: Machine
    is_polled: bool
    """Whether the node reads the machine's deadline after every input to anybody.

    That is cheapest for a busy machine of which a node has one. Any other has a timer, which is set
    after its own inputs, so that an input to one of hundreds costs nothing for the others.
    """
    serves_clients: bool
    """Whether it also hears from nodes that do not listen."""
    name: str = ""
    """For the log, if an application opened it."""
    wanted: tuple[Address, ...] = ()
    """The addresses to which it needs persistent links."""
    dialling: set[Address] = attrs.Factory(set)
    """The addresses of its on-demand dials that have not ended."""
    overdue_calls: int = 0
    """How many calls of `handle_deadline` in a row have left the deadline due."""


class NodeMachine:
    """Multiplexes the machines of one process over one link to each other node.

    Between two nodes a lane's messages arrive in order. They are lost only with a link or with a
    reset of their channel, and the machines at both ends are told of either. A node never stops
    reading a link, so each protocol bounds what it is sent by credit of its own. A client has just
    one use for its link, so there a reset closes the link.

    Invariant: no machine is called from inside another's call. What a call causes is queued, and
    `_dispatch_events` delivers it afterwards.
    """

    def __init__(self, *, config: NodeConfig, rng: Random, out: LinkOutbox) -> None:
        self.config = config
        self.out = out
        self.peers = Peers(config=config, rng=rng, out=out, peers_in_use=self._peers_in_use)
        self.name = self.peers.name
        self.channels: dict[int, Attachment] = {}
        self._attached: dict[Attachment, None] = {}
        self._polled: dict[Attachment, None] = {}
        self._timers = TimerHeap[Attachment]()
        self._changed: dict[Attachment, None] = {}
        """Those with timers that have had an input since their deadline was last read."""
        self._want_counts = Counter[Address]()
        self._resets: deque[tuple[str, int]] = deque()
        """Each peer and channel of whose reset the machine has yet to be told."""
        self._unmute_timers = TimerHeap[Link]()
        self._to_self: list[tuple[int, bytes]] = []
        """Messages that machines have sent to this node, each with its channel."""
        self._to_self_bytes = 0
        self._links_to_close: list[Link] = []
        self._reset_count = 0

    @property
    def deadline(self) -> float:
        if (
            self._changed
            or self._links_to_close
            or self._resets
            or self.peers.events
            or self._to_self
        ):
            return -math.inf
        deadline = self._timers.deadline
        if self._unmute_timers.deadline < deadline:
            deadline = self._unmute_timers.deadline
        for attachment in self._polled:
            if (own := attachment.machine.deadline) < deadline:
                deadline = own
        return deadline if deadline == -math.inf else min(deadline, self.peers.deadline)

    # For channels.

    def attach(self, attachment: Attachment) -> None:
        self._attached[attachment] = None
        if attachment.is_polled:
            self._polled[attachment] = None

    def detach(self, attachment: Attachment, now: float) -> None:
        self.want(attachment, (), now)
        self._attached.pop(attachment, None)
        self._polled.pop(attachment, None)
        self._timers.clear(attachment)
        self.note_input(attachment)

    def note_input(self, attachment: Attachment) -> None:
        """Have the machine's deadline read again, and the tasks that wait on it woken."""
        if not attachment.is_polled:
            self._changed[attachment] = None

    def want(self, attachment: Attachment, addresses: Iterable[Address], now: float) -> None:
        """Keep links to these addresses, in place of those that the machine named before."""
        if (wanted := tuple(addresses)) != attachment.wanted and attachment in self._attached:
            self._want_counts.update(wanted)
            self._want_counts -= Counter(attachment.wanted)
            attachment.wanted = wanted
            self.peers.want(self._want_counts, now)

    def send(self, name: str, channel: int, lane: int, data: bytes) -> None:
        """Queue a message for a peer. With no link, the message is dropped."""
        peer = self.peers.by_name.get(name)
        if not peer or peer.lanes.link in self._links_to_close:
            if name == self.name:
                self._send_to_self(channel, data)
            return
        has_room = peer.lanes.send(channel, lane, data)
        if peer.address:
            if not has_room:
                self.reset(peer, channel, "its backlog is past the limit")
            if peer.is_on_demand:
                self.peers.on_demand.note_sent(peer.lanes.link, lane)
        elif unsent := peer.lanes.unsent:  # One client's credit may be for more than a full lane.
            self._account(self.peers.unsent, peer, unsent)

    def _send_to_self(self, channel: int, data: bytes) -> None:
        if self._to_self_bytes > LANE_BYTES:
            raise LimitError(f"{describe_size(LANE_BYTES)} already wait to reach this node itself")
        self._to_self.append((channel, data))
        self._to_self_bytes += len(data)

    def reset(self, peer: Peer, channel: int, fault: str = "") -> None:
        """Drop what a channel has under way with a peer, and tell the machines at both ends."""
        peer.lanes.reset(channel)
        self.peers.unfinished.note(peer.lanes.link, self._uncredited(peer))
        self._reset_count += bool(fault)
        if not (peer.address and self.config.address):
            self._close_later(peer, fault)
            return
        self.out.send(peer.lanes.link, Reset(channel))
        self._resets.append((peer.name, channel))
        if fault:
            name = channel in self.channels and self.channels[channel].name
            what = f"the channel of {name}" if name else "a channel"
            self.out.emit(LogEvent(f"reset {what} with {peer.address}: {fault}", warning=True))

    def is_idle(self) -> bool:
        """Whether no message waits for its turn on a link."""
        return all(peer.lanes.is_idle() for peer in self.peers.by_name.values())

    # Inputs.

    def handle_message(self, link: Link, message: object, now: float) -> None:
        peers = self.peers
        if (peer := peers.by_link.get(link)) is None:
            peers.handle_handshake(link, message, now)
        else:
            peers.note_heard(peer, now)
            if isinstance(message, Fragment):
                self._handle_fragment(peer, message, now)
            else:
                self._handle_control_frame(peer, message, now)
            if peer.is_on_demand:
                peers.on_demand.expect_the_rest(peer.lanes, now)
        self._dispatch_events(now)

    def _handle_control_frame(self, peer: Peer, frame: object, now: float) -> None:
        match frame:
            case Reset() if not (peer.address and self.config.address):
                self.peers.drop(peer.lanes.link, None, now)
            case Reset(channel):
                peer.lanes.discard_incoming(channel)
                self.peers.unfinished.note(peer.lanes.link, self._uncredited(peer))
                self._resets.append((peer.name, channel))
            case KeepAlive():
                self.peers.make_persistent(peer, now)
            case UnknownChannel(channel) if attachment := self.channels.get(channel):
                attachment.machine.handle_undelivered(peer.name, now)
                self.note_input(attachment)

    def _handle_fragment(self, peer: Peer, fragment: Fragment, now: float) -> None:
        if peer.is_on_demand and fragment.lane != REPLY_LANE:
            self.peers.on_demand.owe_heartbeat(peer.lanes.link, now)
        try:
            data = peer.lanes.receive(fragment)
            if data is None or self.peers.unfinished.total:
                self._account(self.peers.unfinished, peer, self._uncredited(peer))
            if data is None:
                peer.lanes.transfers.arriving_at = now
            elif attachment := self.channels.get(fragment.channel):
                if not (peer.address or attachment.serves_clients):
                    raise ProtocolError("only a node that listens may use this channel")
                if fragment.channel not in peer.muted:
                    self.note_input(attachment)
                    attachment.machine.handle_message(peer.name, data, now)
            elif reports_undelivered(fragment.channel):
                self.out.send(peer.lanes.link, UnknownChannel(fragment.channel))
        except ProtocolError as fault:
            self._handle_fault(peer, fragment.channel, str(fault) or "a message was refused", now)

    def _handle_fault(self, peer: Peer, channel: int, fault: str, now: float) -> None:
        if now >= peer.faults_since + RESET_INTERVAL:
            peer.faults, peer.faults_since = 0, now
        peer.faults += 1
        if peer.faults <= MAX_RESETS_IN_AN_INTERVAL or channel not in self.channels:
            self.reset(peer, channel, fault)
        else:
            peer.muted.add(channel)
            self._unmute_timers.set(peer.lanes.link, peer.faults_since + RESET_INTERVAL)

    def _uncredited(self, peer: Peer) -> int:
        """Count a peer's unfinished input. A listening node may have a message on every lane."""
        lanes = LANES_IN_A_CHANNEL * len(self.channels) if peer.address else 0
        return peer.lanes.unfinished - lanes * (self.config.limits.message_bytes + MIB)

    def _account(self, buffers: BufferAccounting[Link], peer: Peer, size: int) -> None:
        buffers.note(peer.lanes.link, size)
        if (link := buffers.take_excess()) is not None:
            self._close_later(self.peers.by_link[link], buffers.reason)

    def _close_later(self, peer: Peer, reason: str) -> None:
        if peer.lanes.link not in self._links_to_close:
            RateLimitedLog(self.out).warn(f"dropped {peer.address or 'a client'}: {reason}")
            self._links_to_close.append(peer.lanes.link)

    def handle_link(self, link: Link, state: LinkState, now: float) -> None:
        if type(state) is Sent and (peer := self.peers.by_link.get(link)):
            peer.lanes.handle_sent(state.size, now, idle=state.idle)
            if self.peers.unsent.total and not peer.address:
                self.peers.unsent.note(link, peer.lanes.unsent)
        else:
            self.peers.handle_link(link, state, now)
            self._dispatch_events(now)

    def handle_deadline(self, now: float) -> None:
        if now >= self.peers.deadline:
            self.peers.handle_deadline(now)
        if now >= self._unmute_timers.deadline:
            for peer in filter(
                None, map(self.peers.by_link.get, self._unmute_timers.take_due(now))
            ):
                while peer.muted:
                    self.reset(peer, peer.muted.pop(), "it keeps sending messages that are refused")
        if self._to_self:
            to_self, self._to_self, self._to_self_bytes = self._to_self, [], 0
            for channel, data in to_self:
                if attachment := self.channels.get(channel):
                    self._deliver_to_self(attachment, data, now)
        self._dispatch_events(now)
        for attachment in list(self._polled) if self._polled else ():
            if now >= attachment.machine.deadline:
                attachment.machine.handle_deadline(now)
        if now >= self._timers.deadline:
            for attachment in self._timers.take_due(now, MAX_TIMERS_AT_ONCE):
                attachment.machine.handle_deadline(now)
                self.note_input(attachment)
                if attachment.name:
                    self._warn_if_stuck(attachment, now)
        self._dispatch_events(now)

    def _deliver_to_self(self, attachment: Attachment, data: bytes, now: float) -> None:
        self.note_input(attachment)
        try:
            attachment.machine.handle_message(self.name, data, now)
        except ProtocolError as fault:
            RateLimitedLog(self.out).warn(f"{attachment.name} refused its own message: {fault}")

    def _warn_if_stuck(self, attachment: Attachment, now: float) -> None:
        is_overdue = attachment.machine.deadline <= now
        attachment.overdue_calls = attachment.overdue_calls + 1 if is_overdue else 0
        if attachment.overdue_calls == STUCK_AFTER_CALLS:
            text = f"{attachment.name} keeps the node busy: handle_deadline must move its deadline"
            self.out.emit(LogEvent(text, warning=True))

    def handle_stored(self, now: float) -> None:
        """A node stores nothing."""

    def _dispatch_events(self, now: float) -> None:
        while self._links_to_close:
            if (link := self._links_to_close.pop()) in self.peers.by_link:
                self.peers.drop(link, None, now)
        while self.peers.events:
            event = self.peers.events.popleft()
            for attachment in list(self._attached):
                self._dispatch(attachment, event, now)
        while self._resets:
            name, channel = self._resets.popleft()
            if channel in self.channels:
                self._dispatch(self.channels[channel], PeerChanged(name, PeerChange.RESET), now)
        if self.peers.on_demand.just_used:
            self.peers.on_demand.start_timeouts(now)
        if self._changed:
            changed, self._changed = self._changed, {}
            for attachment in changed:
                if attachment in self._attached:
                    self._timers.set(attachment, attachment.machine.deadline)
                self.out.emit(Wakeup(attachment))

    def _dispatch(self, attachment: Attachment, event: PeerChanged | DialEnded, now: float) -> None:
        match event:
            case PeerChanged() if attachment.serves_clients or not event.is_client:
                attachment.machine.handle_peer(event.peer, event.change, now)
            case DialEnded(address, outcome, is_on_demand=True) if address in attachment.dialling:
                attachment.dialling.remove(address)
                attachment.machine.handle_dial(address, outcome, now)
            case DialEnded(address, outcome, is_on_demand=False) if address in attachment.wanted:
                attachment.machine.handle_dial(address, outcome, now)
            case _:
                return
        self.note_input(attachment)

    def _peers_in_use(self) -> set[str]:
        return {name for each in self._attached for name in each.machine.peers_in_use()}

    def statistics(self) -> NodeStatistics:
        addresses = sorted(peer.address for peer in self.peers.by_name.values() if peer.address)
        return NodeStatistics(
            id=self.name, peers=tuple(addresses), channel_resets=self._reset_count
        )

    def check_invariants(self) -> None:
        assert len(self.peers.by_name) == len(self.peers.by_link)
        for attachment in self._attached:
            attachment.machine.check_invariants()
