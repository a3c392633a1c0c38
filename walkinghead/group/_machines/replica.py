"""One incarnation of a member, from asking to join until it is out of the group.

The group's Raft log holds its views, and in a total order its messages too. A joiner first follows
the log as a learner, and its stream starts at the view that adds it. Members keep entries until all
have applied them, so nobody in a view ever needs a Raft snapshot.

Each member sends its status to the leader, which sends back the minimum of them all. That one
exchange is the heartbeat, the acknowledgement, the senders' credit, and stability detection.

A log starts a new *era* when its members go on without a majority. Messages carry the era, and most
of another era are ignored. A member follows a new era only by having voted for it.

What is committed cannot be refused. So a member whose log makes no sense gives up its incarnation.
"""

import enum
import math
from collections.abc import Iterable

import attrs

from ..._broadcast.messages import BroadcastMessage, OriginBatch
from ..._core.convert import pack_record
from ..._core.errors import ProtocolError
from ..._core.events import LogEvent
from ..._core.identity import id_of
from ..._core.limits import KIB
from ..._core.outbox import Outbox
from ..._core.records import NoJournal
from ..._core.timers import next_tick
from ..._node._machines.channel import Channel
from ..._raft.config import RaftConfig
from ..._raft.membership import Membership, is_majority
from ..._raft.messages import Committed, LeaderChanged, RaftMessage, Restored, SnapshotWanted
from ..._raft.node import RaftNode
from .announcer import are_voters_in_place
from .config import GroupConfig
from .coordinator import Coordinator
from .delivery import Delivery
from .merge import PartitionMerger
from .messages import (
    COMMANDS,
    LOG_LANE,
    Alive,
    Batch,
    Command,
    Confirmed,
    Diverged,
    Flush,
    Freeze,
    Incarnation,
    Join,
    Leave,
    MemberStatus,
    MergeAccept,
    MergeInfo,
    MergeRequest,
    NewView,
    NotAMember,
    Reform,
    Relay,
    Request,
    Stable,
)
from .presence import Presence
from .state import GroupState

TICK = 0.5
BUSY_TICK = 0.05
"""The shortest time between ticks, for a replica that is joining, flushing or leaderless."""
STATUS_DELAY = 0.005
"""How long a changed status waits for more changes."""
STALL_AFTER = 2.0
"""The application is told of a stall once there has been no leader for so long."""
RECOVERY_WINDOW = 1.0
"""How long the survivors may take to elect a leader among themselves."""
REJECTED_LOG = "leaving the view, to join again"


class Eviction(enum.Enum):
    """Why an incarnation can go on no longer."""

    REMOVED = enum.auto()
    """The group has gone on without it, or its own log is of no more use."""
    DIVERGED = enum.auto()
    """Its subgroup has lost a merge."""


class Replica:
    """Runs one incarnation's Raft node, and routes what is said to it and what is committed.

    It leads (with a `Coordinator`), follows, or has no leader. With none, it asks the others
    whether they are alive, and forces a new configuration if the group's options or the operator
    allow that. Once it has an `eviction` it applies nothing more, and its member replaces it.
    """

    def __init__(
        self,
        join: Join,
        delivery: Delivery,
        config: GroupConfig,
        channel: Channel,
        presence: Presence,
        out: Outbox[str],
        now: float,
    ) -> None:
        self.me = join.entrant.seat
        self._join, self._config = join, config
        self.delivery, self.state = delivery, delivery.state
        self._announcer = delivery.announcer
        self._channel, self._presence, self._out = channel, presence, out
        self._timeout = channel.link_timeout
        self._log_out = Outbox[str](NoJournal())
        self._log_out.debug_lines = out.debug_lines
        raft = RaftConfig(
            heartbeat_interval=min(TICK, self._timeout / 4),
            election_timeout=self._timeout,
            campaign_timeout=0.2,
            voters_keep_log=True,
            is_diskless=True,
            message_bytes=256 * KIB,
            compact_after=32,
            entries_kept=0,
        )
        self.log = RaftNode(
            me=self.me.name, config=raft, rng=channel.rng, out=self._log_out, recovered={}, now=now
        )
        self._applied = 0
        self._keep_after = 0
        """Every member and learner has applied the log up to here."""
        self._coordinator: Coordinator | None = None
        self._merger = PartitionMerger(self.state, out)
        self._membership = Membership()
        self._requests: frozenset[Request] = frozenset()
        self._left: set[str] = set()
        """Incarnations that are still in the view, but have said that they are gone."""
        self._heard_at: dict[str, float] = {}
        """When each incarnation last answered us while we had no leader."""
        self._leaderless_since = now
        self.progressed_at = now
        """When the log last moved."""
        self._reforming_until = -math.inf
        self._tick_due = self._status_due = self._ticked_at = now
        self._must_review = True
        self.eviction: Eviction | None = None

    @property
    def deadline(self) -> float:
        leading = self._coordinator.deadline if self._coordinator else math.inf
        return min(
            self._tick_due, self._status_due, leading, self.log.deadline, self.delivery.deadline
        )

    @property
    def is_admitted(self) -> bool:
        """Whether it has applied the view that adds it."""
        return self.delivery.stream is not None

    @property
    def is_leader(self) -> bool:
        """Whether it leads the log, and the latest view says so."""
        return self.state.leader == self.log.leader == self.me.name

    @property
    def is_voter(self) -> bool:
        return self.log.is_voter(self.me.name)

    @property
    def is_slow(self) -> bool:
        return self.delivery.is_slow

    def is_queued(self) -> bool:
        """Whether its leader will admit it only after the joiners before it have their votes."""
        return bool(self.log.leader) and not are_voters_in_place(self.state, self.log)

    def is_alone(self) -> bool:
        leading = self._coordinator
        return len(self.state.incarnations) == 1 and bool(leading and leading.is_idle())

    def is_followed(self) -> bool:
        """Whether we lead, and another member is still in reach."""
        return bool(self._coordinator and self._membership.present & self.state.incarnations.keys())

    # The member's inputs.

    def bootstrap(self, era: int, start: GroupState, now: float) -> None:
        """Start a new log as its only voter."""
        self.log.bootstrap(now, era, [pack_record(start)])
        self.advance(now)
        self._send_status()

    def reform(self) -> None:
        """Tell all in reach to force a new configuration, since the best log must win."""
        for name in self.state.incarnations if self.is_admitted else self._presence.members():
            self._out.send(name, Reform())

    def set_requests(self, requests: Iterable[Request], now: float) -> None:
        self._requests = frozenset(requests)
        self.report_soon(now)

    def report_soon(self, now: float) -> None:
        self._status_due = min(self._status_due, now + STATUS_DELAY)

    def close(self) -> None:
        """Tell the others that this incarnation is gone, which spares them a timeout."""
        for name in dict.fromkeys((*self.state.incarnations, self.log.leader or self.me.name)):
            self._out.send(name, Leave())
        self.delivery.close()

    # Messages.

    def handle_peer(self, node: str, now: float) -> None:
        self._must_review, self._status_due = True, now
        self.delivery.handle_peer(node, self.log.leader)

    def handle_message(self, sender: str, era: int, message: object, now: float) -> None:
        if isinstance(message, RaftMessage):
            may_follow = self.log.term == 0 or sender == self.log.awaited_leader
            if era == self.log.era or (era > self.log.era and may_follow):
                self.log.handle_message(sender, message, now)
        elif era == self.log.era:
            self._handle_from_own_era(sender, message, now)
        else:
            self._handle_from_other_era(sender, message, now)

    def _handle_from_own_era(self, sender: str, message: object, now: float) -> None:
        leading, is_in_view = self._coordinator, sender in self.state.incarnations
        if isinstance(message, BroadcastMessage):
            self.delivery.handle_broadcast(sender, message, now)
            if isinstance(message, OriginBatch):
                self.report_soon(now)
            return
        match message:
            case Batch() if leading:
                leading.handle_batch(message)
            case Relay() if leading and is_in_view:
                leading.handle_relay(message)
            case MemberStatus(view) if not is_in_view:
                if self._is_non_member(sender) and view < self.state.view:
                    self._out.send(sender, NotAMember(self.state.state_losses))
            case MemberStatus() if leading:
                leading.handle_status(sender, message, now)
            case MemberStatus() | Alive() if is_in_view:
                self._heard_at[sender] = now
                if isinstance(message, MemberStatus):
                    self._out.send(sender, Alive())
            case Stable() if self.delivery.handle_stable(message, now):
                self._keep_after = message.applied
            case Confirmed(view) if (sender, view) == (self.log.leader, self.state.view):
                self._announcer.handle_confirmed()
            case NotAMember():
                self.eviction = Eviction.REMOVED
            case Diverged():
                self.eviction = Eviction.DIVERGED
            case Reform() if is_in_view or not self.is_admitted:
                self._reforming_until = now + 2 * RECOVERY_WINDOW
            case _:
                self._handle_from_any_era(sender, message, now)

    def _handle_from_other_era(self, sender: str, message: object, now: float) -> None:
        match message:
            case MemberStatus() if self._is_non_member(sender):
                if self.state.rules.on_split != "continue":
                    if self.log.leader:
                        self._out.send(sender, NotAMember(self.state.state_losses))
                elif ours := self._merge_info():  # It will weigh our subgroup against its own.
                    self._out.send(sender, NotAMember(ours.state_losses, ours.has_donor))
            case NotAMember() if self._would_follow(message):
                self.eviction = Eviction.REMOVED
            case MergeInfo() | MergeRequest() | MergeAccept() if ours := self._merge_info():
                self._merger.handle_message(ours, sender, message, now)
                for name in self.state.incarnations if self._merger.has_lost else ():
                    self._out.send(name, Diverged())
            case Join():  # What it has applied is of another log.
                self._handle_from_any_era(sender, attrs.evolve(message, applied=0), now)
            case _:
                self._handle_from_any_era(sender, message, now)

    def _handle_from_any_era(self, sender: str, message: object, now: float) -> None:
        is_in_view = sender in self.state.incarnations
        match message:
            case Join(applied=applied) if self._coordinator:
                self._keep_after = min(self._keep_after, applied or self._keep_after)
                self._coordinator.handle_join(message, now)
            case Leave() if is_in_view:
                self._left.add(sender)
                self._must_review = True
            case Reform() if not is_in_view and self.is_admitted:
                self.reform()
            case _ if self.delivery.handle_transfer(sender, message, now):
                self._send_status()  # Were we left alone, a stale status would pass for a loss.

    def _is_non_member(self, name: str) -> bool:
        """Whether we know for certain that this incarnation has no part in our view or our log."""
        is_known = name in self.state.incarnations or self.log.is_voter(name)
        return self.is_admitted and not is_known

    def _merge_info(self) -> MergeInfo | None:
        return self._coordinator.merge_info() if self._coordinator else None

    def _would_follow(self, theirs: NotAMember) -> bool:
        """Whether to join another era. If it lost the state, we go on alone and win the merge."""
        transfer = self.delivery.transfer
        ours = self.state.state_losses, not transfer.has_state or transfer.is_receiving
        has_more = ours < (theirs.state_losses, not theirs.has_donor)
        goes_on = has_more and self.state.rules.on_split == "continue"
        return self.is_admitted and self._announcer.is_stalled and not goes_on

    # Timers.

    def handle_deadline(self, now: float) -> None:
        for part in (self.log, self._coordinator, self.delivery):
            if part and now >= part.deadline:
                part.handle_deadline(now)
        if now >= self._tick_due:
            self._tick(now)
        if now >= self._status_due:
            self._send_status()

    def _tick(self, now: float) -> None:
        was_paused, self._ticked_at = now > self._ticked_at + TICK + self._timeout, now
        is_busy = self.state.is_flushing or not (self.is_admitted and self.log.leader)
        self._tick_due = now + self._retry_delay(now) if is_busy else next_tick(now, TICK)
        self._status_due = now
        self._must_review = True
        self._allow_for_long_messages(now)
        self.delivery.tick(now, was_paused=was_paused)
        if ours := self._merge_info():
            self._merger.advertise(ours, self._presence.members())

    def _retry_delay(self, now: float) -> float:
        """It grows while nothing happens, or many groups would swamp a leader that is behind."""
        waited = now - max(self.progressed_at, self._leaderless_since)
        return max(BUSY_TICK, min(waited, TICK, self._timeout / 4))

    def _allow_for_long_messages(self, now: float) -> None:
        """Count an entry that is still crossing as a sign of life: it can outlast any timeout."""
        leading = self._coordinator
        is_crossing = self._channel.is_sending if leading else self._channel.is_receiving
        for name in (*self.state.incarnations, *leading.joiners) if leading else (self.log.leader,):
            if name and name not in self._left and is_crossing(id_of(name), LOG_LANE):
                self.log.note_alive(name, now)
                self.progressed_at = now

    def _send_status(self) -> None:
        """Report to the leader; or, until we are admitted, ask it to admit us."""
        self._status_due = math.inf
        leader = self.log.leader
        if not self.is_admitted:
            unreachable = tuple(n for n in self._known_nodes() if not self._channel.is_linked(n))
            join = attrs.evolve(self._join, applied=self._applied, unreachable=unreachable)
            for receiver in [leader] if leader else self._presence.members():
                self._out.send(receiver, join)
            return
        status = self.delivery.status(self._applied, self._requests)
        # With no leader we ask by node: the group may have gone on in incarnations we never knew.
        for receiver in [leader] if leader else self._known_nodes():
            self._out.send(receiver, status)

    def _known_nodes(self) -> Iterable[str]:
        return dict.fromkeys((*map(id_of, self.state.incarnations), *self._presence.members()))

    # After every input.

    def advance(self, now: float) -> None:
        """Apply what is committed, let the leader act on it, and send what may now be sent."""
        while True:
            for event in self._log_out.take_events() if self._log_out.events else ():
                try:
                    self._handle_log_event(event, now)
                except ProtocolError as fault:
                    self._out.emit(LogEvent(f"{REJECTED_LOG}: {fault}"))
                    self.eviction = Eviction.REMOVED
            if self._coordinator and self.log.leader == self.me.name and not self.eviction:
                self._must_review |= self._coordinator.advance(now, must_plan=self._must_review)
            if self._must_review or self.log.leader is None:
                self._review_reach(now)
            if not self._log_out.events:
                break
        if self.log.leader and self.delivery.send(self.log.leader, now):
            self.report_soon(now)
        if self.log.leader and self.is_admitted and not self.eviction:
            self._announcer.release_if_safe(self.state, self.log)
        if self._log_out.sends:
            self._out.sends += self._log_out.take_sends()

    def _handle_log_event(self, event: object, now: float) -> None:
        match event:
            case Committed(index, entry):
                self._applied, self.progressed_at = index, now
                command = COMMANDS.decode(entry.command) if entry.command else None
                command = command if isinstance(command, Command) else None
                if command and not self.eviction and self.state.accepts(command):
                    self._apply(command, now)
                if self._coordinator:
                    self._coordinator.handle_applied(command, entry.term)
                self.report_soon(now)
            case Restored(index, parts):
                self._applied, self.progressed_at = index, now
                if not self.is_admitted:
                    self.state.restore(parts)
                if self.is_admitted or self.me.name in self.state.incarnations:
                    self.eviction = Eviction.REMOVED  # We have missed part of our own stream.
                self._status_due = now
            case SnapshotWanted(index):
                keep_after = self._keep_after if self.is_admitted else index
                self.log.compact(index, [pack_record(self.state)], keep_after)
            case LeaderChanged(_, leader):
                self._handle_leader(leader, now)

    def _apply(self, command: Command, now: float) -> None:
        if isinstance(command, NewView):
            self._install_view(command, now)
        else:
            self.delivery.apply(command)
        if isinstance(command, Relay):
            # A joiner of release 0.1.0 would ignore this entry, so it must get a later snapshot.
            self.log.want_snapshot()
        if isinstance(command, NewView | Flush | Freeze):
            self._must_review, self._tick_due = True, now

    def _install_view(self, view: NewView, now: float) -> None:
        self.state.check_view(view)
        self._presence.note_evicted(self.state.incarnations[name].address for name in view.evicted)
        self.delivery.install_view(view, self.log.era, now)
        names = self.state.incarnations.keys()
        self._left &= names
        self._heard_at = {name: at for name, at in self._heard_at.items() if name in names}
        if self.is_admitted and not (view.disband or self.me.name in names):
            self.eviction = Eviction.REMOVED

    def _handle_leader(self, leader: str | None, now: float) -> None:
        self._coordinator = None
        self._leaderless_since = self._tick_due = now
        self._must_review = True
        if leader == self.me.name:
            self._coordinator = Coordinator(
                me=leader,
                state=self.state,
                log=self.log,
                config=self._config,
                timeout=self._timeout + TICK,
                is_gone=self._is_gone,
                out=self._out,
                now=now,
            )
        self.delivery.handle_leader(leader, now)

    def _is_gone(self, other: Incarnation) -> bool:
        """Whether it has left, or is unlinked and is silent, undiallable or replaced."""
        node, channel = id_of(other.name), self._channel
        if other.name in self._left:
            return True
        if channel.is_linked(node) or node == channel.node_id:
            return False
        return bool(channel.failure_at(other.address) or channel.peer_at(other.address))

    def _review_reach(self, now: float) -> None:
        """Tell the log and the stream who is in reach, and see whether that is enough."""
        self._must_review = False
        leading, names = self._coordinator, self.state.incarnations.keys()
        known = (*names, *self.log.voters, *(leading.joiners if leading else ()), self.log.leader)
        present = frozenset(
            name
            for name in known
            if name and self._channel.is_linked(id_of(name)) and name not in self._left
        )
        non_voting = leading.non_voting if leading else None
        if non_voting is None:
            non_voting = present - set(self.log.voters)
        membership = Membership(present, leaving=non_voting | (present - names))
        if membership != self._membership:
            self._membership = membership
            self.log.set_membership(membership, now)
        self.delivery.set_reachable([name for name in names if name in present], now)
        is_leaderless = self.is_admitted and not (self.log.leader or self.state.is_disbanded)
        if is_leaderless and not self._log_out.events:  # An event may yet say since when.
            self._handle_no_leader(now)

    def _handle_no_leader(self, now: float) -> None:
        since = self._leaderless_since
        survivors = [
            name
            for name, other in self.state.incarnations.items()
            if not self._is_gone(other)
            and now < max(self._heard_at.get(name, since), since) + self._timeout
        ]
        outnumbered = not is_majority({self.me.name, *survivors}, self.log.voters)
        overdue = now >= since + STALL_AFTER
        goes_on = self.state.rules.on_split == "continue"
        if overdue or (outnumbered and not goes_on):
            self._announcer.set_stalled()
        is_reforming = now < self._reforming_until
        if (goes_on or is_reforming) and (outnumbered or (overdue and self.log.is_superseded())):
            self.log.force_new_cluster(survivors, now + RECOVERY_WINDOW, now)
