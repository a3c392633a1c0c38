"""A member of a group: the machine behind one `open_group`. Start reading here.

    GroupMember ─┬─ Discovery                  finds the group, or decides to bootstrap it
                 ├─ Replica ─┬─ RaftNode       one incarnation, and its copy of the group's log
                 │           ├─ Coordinator    only while it leads: admits and evicts
                 │           └─ Delivery       its messages, in the group's order
                 ├─ StateTransfer              gives and takes the application's state
                 └─ Announcer, Inbox, Outgoing what the application reads, and what it has sent

`phases` has its table of transitions. The replica is replaced whenever the member must join anew,
and the other parts outlast it.
"""

import math

import attrs

from ..._core.address import Address
from ..._core.errors import ProtocolError, RefusedError, UnreachableError, WalkingheadError
from ..._core.events import DialFailure, LogEvent
from ..._core.identity import id_of, name_of, random_token
from ..._core.outbox import Outbox
from ..._core.payloads import Payloads
from ..._core.timers import next_tick
from ..._node._machines.channel import Channel
from ..._node._machines.channel_numbers import DYNAMIC
from ..._node._machines.contract import Machine, PeerChange
from ..._node._machines.directory import Directory
from .announcer import Announcer
from .causes import CausalHistory
from .config import GroupConfig
from .delivery import Delivery
from .discovery import QUERY_INTERVAL, Discovery
from .events import DisbandedError, EvictedError, View
from .inbox import Inbox, SnapshotPoint
from .messages import (
    LANE_OF,
    MESSAGES,
    Batch,
    GroupOptions,
    Incarnation,
    Join,
    Joiner,
    Refused,
    Request,
)
from .outgoing import Outgoing
from .phases import TRANSITIONS, Phase, Trigger
from .presence import Presence
from .replica import STALL_AFTER, Eviction, Replica
from .state import GroupState
from .state_transfer import StateTransfer

JOIN_TIMEOUT = 5.0
"""An incarnation that has made no progress for so long is given up, and another asks to join."""
DISBAND_DELAY = 1.0
"""How long the leader's word of a disbanding may take, which comes with the last messages."""
REFORM_ADVICE = "if their majority is gone for good, re-form the group at one of them"
_DEFAULT_OPTIONS = GroupOptions("total", "reliable", "stop")
_ADMITTED = (Phase.AWAITING_STATE, Phase.IN_VIEW)


class GroupMember(Machine):
    """Keeps one application in a group, through evictions, splits and merges, until it leaves.

    After an eviction (`_handle_eviction`) it tells the application that it has stalled, and joins
    again under a new incarnation. It keeps its id, its unread stream and its unconfirmed messages,
    and sends again those that the group had not delivered. Only a member that was put out for
    reading too slowly does not come back: it closes with `EvictedError`.

    Invariants: it has a `Discovery` exactly while it is discovering, and a `Replica` exactly while
    it is joining or admitted. `phase` changes only as `TRANSITIONS` allows.
    """

    def __init__(
        self,
        channel: Channel,
        now: float,
        *,
        config: GroupConfig,
        directory: Directory,
        payloads: Payloads,
    ) -> None:
        self._presence = Presence(config.name, channel, directory)
        self._config, self._channel, self._directory = config, channel, directory
        self._out = Outbox[str]()
        self.id = random_token(channel.rng)
        self.phase = Phase.DISCOVERING
        self.options = GroupOptions(
            config.order or "", config.multicast or "", config.on_split or ""
        )
        self.inbox = Inbox(channel.limits, payloads, receive=config.receive)
        """What the application reads. After it has taken a batch, call `handle_consumed`."""
        self.outgoing = Outgoing(channel.limits)
        self.announcer = Announcer(self.inbox)
        self.transfer = StateTransfer(config, self.inbox, self._out, self.announcer.begin_stream)
        self._history = CausalHistory()
        self.replica: Replica | None = None
        self._discovery: Discovery | None = None
        self._requests: set[Request] = set()
        self.is_leaving = False
        self._tick_due = now
        self._outside_since = now
        """When its search for the group ended, or it was last evicted."""
        self._saw_leader_at = -math.inf
        """When a replica last knew a leader. Each new replica of a joiner starts out with none."""
        self._alone_since = now
        """Since when it has been outside the group, with no link to a member."""
        self._waiting_since = now
        """Since when a joiner has had no sign that it will be admitted."""
        self._disband_due = self._send_due = math.inf
        self._last_warning = ""
        self.error: WalkingheadError | None = None
        """Why it is closed, unless it has simply left."""
        if config.join:
            self._discovery = Discovery(config, channel, directory)
        else:
            self._bootstrap(now)
        self._advance(now)

    @property
    def deadline(self) -> float:
        replica = self.replica.deadline if self.replica else math.inf
        return min(self._tick_due, self._disband_due, self._send_due, replica)

    @property
    def group(self) -> int:
        """The group's id, or 0 while it is discovering."""
        return self._presence.group or 0

    @property
    def view(self) -> View | None:
        """The latest view that the application may know of."""
        return self.announcer.view

    @property
    def is_leader(self) -> bool:
        """Whether we lead, and the view that the application sees has this leadership's token."""
        return bool(self.replica and self.replica.is_leader and self.announcer.has_shown_token)

    @property
    def is_stalled(self) -> bool:
        return self.announcer.is_stalled

    @property
    def is_frozen(self) -> bool:
        return self.announcer.is_frozen

    @property
    def is_closed(self) -> bool:
        return self.phase is Phase.CLOSED

    @property
    def has_asked_to_leave(self) -> bool:
        """It asks only once every member has its messages, and every joiner its state."""
        return Request.LEAVE in self._requests

    @property
    def is_giving_state(self) -> bool:
        return self.transfer.is_giving()

    # The application's inputs.

    def send(self, payload: bytes, now: float) -> None:
        """Add a message to the open batch, which leaves at the next deadline."""
        if self.outgoing.add(payload):
            self._send_due = min(self._send_due, now)

    def handle_consumed(self, now: float) -> None:
        """Return credit to the senders of the messages that the application has taken."""
        self.inbox.has_consumed_batch = False
        if self.replica:
            self.replica.report_soon(now)

    def wants_snapshot(self, point: SnapshotPoint) -> bool:
        return self.transfer.is_wanted(point)

    def provide_snapshot(
        self, point: SnapshotPoint, data: bytes | bytearray | None, now: float
    ) -> None:
        """Take the application's packed state, or `None` if it could not give one."""
        self.transfer.provide(point, data)
        self._advance(now)

    def request(self, request: Request, now: float) -> None:
        """Ask the leader for something. Every status repeats the request from now on."""
        self._requests.add(request)
        if self.replica:
            self.replica.set_requests(self._requests, now)

    def reform(self, now: float) -> None:
        """Go on with the members in reach, or alone if there are none."""
        has_linked_member = self._presence.has_linked_member()
        if self.replica and (self.phase in _ADMITTED or has_linked_member):
            self.replica.reform()
        elif not has_linked_member:
            self._bootstrap_subgroup(now)
        self._advance(now)

    def leave(self, now: float) -> None:
        """Read no more, and leave once every member has our messages."""
        self.is_leaving = True
        for point in self.inbox.stop_receiving():
            self.transfer.provide(point, None)
        self.handle_consumed(now)
        self._advance(now)

    def close(self, now: float) -> None:
        """Leave at once, whatever is unconfirmed."""
        self._close(None, now)

    # The node's inputs.

    def handle_message(self, peer: str, data: bytes, now: float) -> None:
        match MESSAGES.decode_with_header(data):
            case message, [str(sender), str(receiver), int(era), *_] if id_of(sender) == peer:
                if type(message) in (Batch, Join) and _author_of(message) != sender:
                    raise ProtocolError("an incarnation speaks only for itself")
            case _:
                raise ProtocolError("a group's message has no header")
        replica = self.replica
        if not replica or receiver not in (replica.me.name, self._channel.node_id):
            return
        if not isinstance(message, Refused):
            replica.handle_message(sender, era, message, now)
        elif self.phase is Phase.JOINING:
            self._close(self._refusal(message.reason), now)
        self._advance(now)

    def handle_peer(self, peer: str, change: PeerChange, now: float) -> None:
        self._tick_due = min(self._tick_due, now)
        if self.replica:
            self.replica.handle_peer(peer, now)
        self._advance(now)

    def handle_dial(self, address: Address, outcome: str | DialFailure, now: float) -> None:
        """A failed dial can show that a member is gone, or that a seed will not answer."""
        self.handle_peer("", PeerChange.UNLINKED, now)

    def handle_deadline(self, now: float) -> None:
        if now >= self._disband_due:
            self._presence.mark_disbanded()
            self._close(DisbandedError(f"the group {self._config.name} has been disbanded"), now)
        elif now >= self._tick_due:
            self._tick(now)
        if self.replica:
            self.replica.handle_deadline(now)
        self._advance(now)

    # After every input.

    def _advance(self, now: float) -> None:
        self._send_due = math.inf
        while replica := self.replica:
            replica.advance(now)
            has_output = (out := self._out).sends or out.events or out.debug_lines
            to_self = self._flush_outbox(replica) if has_output else ()
            for message in to_self:
                replica.handle_message(replica.me.name, replica.log.era, message, now)
            if not to_self:
                self._follow_replica(replica, now)
                return

    def _flush_outbox(self, replica: Replica) -> list[object]:
        """Send and log what the parts have asked for. Return their messages to this member."""
        me, era, to_self = replica.me.name, replica.log.era, []
        for receiver, message in self._out.take_sends():
            if receiver == me:
                to_self.append(message)
            elif self._channel.is_linked(node := id_of(receiver)):
                data = MESSAGES.encode(message, me, receiver, era)
                self._channel.send(node, data, lane=LANE_OF[type(message)])
        while self._out.debug_lines:
            self._channel.log_debug(f"group {self._config.name}: {self._out.debug_lines.popleft()}")
        for event in self._out.take_events() if self._out.events else ():
            assert isinstance(event, LogEvent)
            self._warn(event.text)
        return to_self

    @property
    def _has_no_leader_to_ask(self) -> bool:
        return self.is_stalled or self.phase is Phase.JOINING

    def _follow_replica(self, replica: Replica, now: float) -> None:
        """Move to the phase that the replica's progress calls for."""
        if self.phase is Phase.JOINING and replica.is_admitted:
            self._transition(Trigger.ADMITTED)
        if self.phase is Phase.AWAITING_STATE and not self.transfer.is_receiving:
            self._transition(Trigger.TRANSFER_ENDED)
        if self.phase in _ADMITTED:
            self.options = replica.state.rules
            if self._presence.update(replica.state, now, is_member=not replica.eviction):
                self._tick_due = now
        is_drained = self.is_leaving and not (self.outgoing.unconfirmed or self.is_giving_state)
        if is_drained and not self.has_asked_to_leave:
            self.request(Request.LEAVE, now)
        is_going = self.has_asked_to_leave or replica.is_slow
        if replica.state.is_disbanded:
            self._disband_by(now + DISBAND_DELAY if replica.is_followed() else now)
        elif self.transfer.refusal:
            self._close(self._refusal(self.transfer.refusal), now)
        elif is_going and (replica.eviction or replica.is_alone() or self._has_no_leader_to_ask):
            self._close(self._too_slow() if replica.is_slow else None, now)
        elif replica.eviction:
            self._handle_eviction(replica.eviction, now)

    # Changes of phase.

    def _transition(self, trigger: Trigger) -> None:
        self.phase = TRANSITIONS[self.phase, trigger]

    def _handle_eviction(self, eviction: Eviction, now: float) -> None:
        """We were evicted, or lost a merge. At the next tick, `_retry_joining` asks to return."""
        had_stream = self.phase is Phase.IN_VIEW
        self._end_incarnation(now)
        if had_stream:
            self.announcer.handle_eviction(diverged=eviction is Eviction.DIVERGED)
        self._alone_since = self._outside_since = self._tick_due = now

    def _new_incarnation(self, now: float, sent: int | None = None) -> Replica:
        """Start a replica that asks to join. `sent` counts the messages that the group may have."""
        self._transition(Trigger.NEW_INCARNATION)
        address, config, outgoing = self._channel.address, self._config, self.outgoing
        assert address is not None
        name = name_of(self._channel.node_id, random_token(self._channel.rng, 8))
        me = Incarnation(name, self.id, config.nick, address.host, address.port)
        join = Join(
            Joiner(me, outgoing.max_transmitted if sent is None else sent, outgoing.confirmed),
            self.options,
            returning=self.announcer.latest is not None,
            wants_state=config.transfers_state,
            applied=0,
            last_donor=self.transfer.last_donor,
            has_state=self.transfer.has_state,
        )
        delivery = Delivery(
            me,
            config,
            inbox=self.inbox,
            outgoing=outgoing,
            announcer=self.announcer,
            transfer=self.transfer,
            history=self._history,
            out=self._out,
        )
        self.replica = Replica(
            join, delivery, config, self._channel, self._presence, self._out, now
        )
        self.replica.set_requests(self._requests, now)
        return self.replica

    def _end_incarnation(self, now: float) -> None:
        if replica := self.replica:
            replica.close()
            self._flush_outbox(replica)
            self.replica = None
            self._presence.withdraw(now)
            self._transition(Trigger.INCARNATION_ENDED)

    def _end_discovery(self, group: int | None) -> None:
        if self._discovery:
            self._discovery.close()
        self._discovery = None
        self._presence.bind(group)

    def _bootstrap(self, now: float) -> None:
        self._end_discovery(self._channel.rng.randrange(DYNAMIC.start, DYNAMIC.stop))
        chosen = {name: value for name, value in attrs.asdict(self.options).items() if value}
        self.options = attrs.evolve(_DEFAULT_OPTIONS, **chosen)
        self._new_incarnation(now).bootstrap(0, GroupState(), now)

    def _bootstrap_subgroup(self, now: float) -> None:
        """Go on alone, in a subgroup that has seen none of our unconfirmed messages."""
        self._end_incarnation(now)
        replica = self._new_incarnation(now, sent=self.outgoing.confirmed)
        self._presence.forget_view()
        view = self.announcer.latest
        start = GroupState(
            view=view.id if view else 0,
            fencing_token=(view and view.fencing_token) or 0,
            state_losses=self.transfer.losses_if_alone,
            is_frozen=self.is_frozen,
        )
        # A later era is one that others can follow, and a random one is ours alone.
        replica.bootstrap(self.announcer.era + self._channel.rng.randint(1, 2**16), start, now)

    def _disband_by(self, due: float) -> None:
        self._disband_due = min(self._disband_due, due)

    def _close(self, error: WalkingheadError | None, now: float) -> None:
        if not self.is_closed:
            self.error = error
            self._end_incarnation(now)
            self._end_discovery(self._presence.group)
            self._transition(Trigger.CLOSE)
            if self.view:
                self.announcer.release()  # The application may still read what it had.
            self._tick_due = self._disband_due = math.inf
            self._presence.close()
            self._channel.close(now)

    # From time to time.

    def _tick(self, now: float) -> None:
        is_admitted = self.phase in _ADMITTED
        self._tick_due = next_tick(now, 1.0) if is_admitted else now + QUERY_INTERVAL
        if self._presence.was_disbanded():
            self._disband_by(now + DISBAND_DELAY)
        if self.replica and self.replica.log.leader:
            self._saw_leader_at = now
        if self._discovery:
            self._tick_due, self._outside_since = now + self._discovery.interval, now
            self._discover(self._discovery, now)
        elif not is_admitted:
            self._retry_joining(now)
        # A joiner that waits only for a transfer, its own or another's, may wait for any time. It
        # may have a vote by now, so giving up at the first stall could cost the group its majority.
        is_queued = not is_admitted and self.replica and self.replica.is_queued()
        if is_queued or (is_admitted and not self.is_stalled):
            self._waiting_since = now
        elif not (self.view or self.is_closed):
            self._warn_or_give_up(now)
        if not self.is_closed:
            has_no_leader = self.phase not in _ADMITTED or self.is_stalled
            may_merge = has_no_leader or self.is_leader or self.options.on_split == "continue"
            self._presence.keep_links(now, to_evicted=may_merge)
            if self.announcer.latest:
                self._presence.warn_of_duplicate_names()

    def _discover(self, discovery: Discovery, now: float) -> None:
        try:
            group = discovery.find_group()
        except RefusedError as refusal:
            self._close(refusal, now)
            return
        if group:
            self._end_discovery(group)
            self._alone_since = now
            self._new_incarnation(now)
        elif discovery.may_bootstrap():
            self._bootstrap(now)
        else:
            discovery.query()
            if now > self._alone_since + 1:
                self._warn(f"still looking for it: {discovery.obstacle()}")

    def _retry_joining(self, now: float) -> None:
        replica, is_new = self.replica, self.announcer.latest is None
        if not is_new and now >= self._outside_since + STALL_AFTER:
            # One that was evicted while it awaited the state has not been told yet.
            self.announcer.set_stalled()
        if self.is_leaving and not self.outgoing.unconfirmed:
            self._close(None, now)
        elif replica and replica.is_voter:
            return  # We are in a view that we have yet to see committed.
        elif is_new and not self._presence.members():
            self._end_incarnation(now)
            self._presence.bind(None)
            self._transition(Trigger.GROUP_VANISHED)
            self._discovery = Discovery(self._config, self._channel, self._directory)
            self._tick_due = now
        elif self._should_go_on_alone(now):
            self._bootstrap_subgroup(now)
        elif not replica or now > replica.progressed_at + JOIN_TIMEOUT:
            self._end_incarnation(now)
            if not self.inbox.is_full():  # Otherwise each incarnation could add a full buffer.
                self._new_incarnation(now)
            else:
                self.announcer.release()  # Only the application can make room.

    def _warn_or_give_up(self, now: float) -> None:
        name, timeout = self._config.name, self._config.connect_timeout
        warn_at = max(self._waiting_since, self._outside_since) + JOIN_TIMEOUT
        if now >= self._waiting_since + timeout:
            reason = f"cannot join {name} within {timeout:g} s: {self._obstacle(now)}"
            self._close(UnreachableError(reason), now)
        elif now >= warn_at and not self._discovery:
            self._warn(f"still waiting to join it: {self._obstacle(now)}")

    def _should_go_on_alone(self, now: float) -> bool:
        if self._presence.has_linked_member() or self.inbox.is_full():
            self._alone_since = now
        may = self.announcer.latest is not None and self.options.on_split == "continue"
        return may and now > self._alone_since + JOIN_TIMEOUT

    # Errors and warnings.

    def _refusal(self, reason: str) -> RefusedError:
        return RefusedError(f"cannot join {self._config.name}: {reason:.200}")

    def _too_slow(self) -> EvictedError:
        name, timeout = self._config.name, self._config.settings.slow_timeout
        return EvictedError(
            f"evicted from {name}: it held up senders by not receiving for {timeout:g} s"
        )

    def _obstacle(self, now: float) -> str:
        """Say why this member has not joined yet."""
        if self._discovery:
            return self._discovery.obstacle()
        members = self._directory.describe(self.group)
        if now < self._saw_leader_at + STALL_AFTER:
            return (
                f"its leader has not admitted this node, which needs a link to a member that can "
                f"give the state; the members are {members}"
            )
        return f"its members, {members}, have no leader in reach; {REFORM_ADVICE}"

    def _warn(self, text: str) -> None:
        if text != self._last_warning:
            self._last_warning = text
            self._channel.emit(LogEvent(f"group {self._config.name}: {text}", warning=True))

    def check_invariants(self) -> None:
        outgoing = self.outgoing
        assert outgoing.confirmed <= outgoing.max_transmitted <= outgoing.sent
        assert (self._discovery is not None) == (self.phase is Phase.DISCOVERING)
        assert (self.replica is not None) == (self.phase in (Phase.JOINING, *_ADMITTED))
        assert self.transfer.is_receiving == (self.phase is Phase.AWAITING_STATE)
        if self.replica:
            self.replica.log.check_invariants()


def _author_of(message: object) -> str:
    assert isinstance(message, Batch | Join)
    return message.seat if isinstance(message, Batch) else message.entrant.seat.name
