"""One incarnation's side of the application: its messages, its credit, and its changes of view."""

import math
from collections.abc import Collection

from ..._broadcast.messages import BroadcastMessage
from ..._core.errors import ProtocolError
from ..._core.identity import id_of
from ..._core.outbox import Outbox
from .announcer import Announcer
from .causes import CausalHistory, CausalReplay
from .config import GroupConfig
from .events import Member, View
from .inbox import Inbox
from .messages import (
    Command,
    Freeze,
    Incarnation,
    Joiner,
    MemberStatus,
    NewView,
    Relay,
    Request,
    Stable,
)
from .outgoing import Outgoing
from .state import GroupState
from .state_transfer import StateTransfer
from .streams import MulticastStream, Stream, TotalOrderStream

MAX_UNCOMMITTED_BATCHES = 2
MAX_UNCONFIRMED_BATCHES = 16


class Delivery:
    """Turns the committed log into the application's stream, and its messages into batches.

    It has no `stream` until the view that admits its incarnation. From then on it keeps virtual
    synchrony: members that pass from one view to the next have delivered the same messages.

    It also judges its own application. One that holds up the others, and takes nothing for
    `slow_timeout`, makes it `is_slow` for good.
    """

    def __init__(
        self,
        me: Incarnation,
        config: GroupConfig,
        *,
        inbox: Inbox,
        outgoing: Outgoing,
        announcer: Announcer,
        transfer: StateTransfer,
        history: CausalHistory,
        out: Outbox[str],
    ) -> None:
        self._me, self._slow_timeout = me, config.settings.slow_timeout
        self._inbox, self._outgoing, self._history, self._out = inbox, outgoing, history, out
        self.announcer, self.transfer = announcer, transfer
        self.state = GroupState()
        self.stream: Stream | None = None
        self._replay: CausalReplay | None = None
        self._first_view = 0
        self._has_sent = False
        """Whether a batch has left since our last status."""
        self._blocks_a_sender = False
        """Whether a sender has no credit left, and our application is the furthest behind."""
        self._progress = (0, 0.0)
        """How much the application had taken when it last held nobody up or moved on, and when."""
        self.is_slow = False

    @property
    def deadline(self) -> float:
        return self.stream.deadline if self.stream else math.inf

    @property
    def _is_in_view(self) -> bool:
        return self._me.name in self.state.incarnations and not self.state.is_disbanded

    # Sending.

    def send(self, leader: str, now: float) -> bool:
        """Send the batches that may go now. Return whether there were any."""
        if not (self.stream and self._is_in_view) or self.state.is_flushing:
            return False
        sent, limit = False, math.inf
        if (replay := self._replay) and not replay.is_done:
            limit = replay.sendable(self.stream.clock)
            if causes := replay.take_relay():
                self._out.send(leader, Relay(self.state.view, causes))
        while self._outgoing.transmitted < limit:
            if (batch := self._outgoing.take_batch(only_full=self._is_busy())) is None:
                break
            self.stream.send(batch, leader, now)
            sent = self._has_sent = True
        return sent

    def _is_busy(self) -> bool:
        """Whether enough is on its way that the next batch should fill first."""
        if isinstance(self.stream, TotalOrderStream):
            return self.stream.batches_uncommitted >= MAX_UNCOMMITTED_BATCHES
        # One goes with each status all the same, so that a paused member delays nobody else's.
        return self._has_sent and self._outgoing.batches_unconfirmed >= MAX_UNCONFIRMED_BATCHES

    def _resend(self, leader: str) -> None:
        if isinstance(self.stream, TotalOrderStream):
            self.stream.resend(leader)
        if self._replay:
            self._replay.resend()

    # Links and leaders.

    def handle_leader(self, leader: str | None, now: float) -> None:
        self._blocks_a_sender = False
        if leader and self.stream:
            self.announcer.resume(self.state, now)
            self._resend(leader)

    def handle_peer(self, node: str, leader: str | None) -> None:
        """Say again what may have been lost on the way to that node."""
        if leader and id_of(leader) == node:
            self._resend(leader)
        self.transfer.handle_peer(node)

    def set_reachable(self, names: list[str], now: float) -> None:
        self.transfer.note_reachable(names, now)
        if isinstance(self.stream, MulticastStream):
            self.stream.set_reachable(names, now)

    def handle_broadcast(self, sender: str, message: BroadcastMessage, now: float) -> None:
        if isinstance(self.stream, MulticastStream) and self._is_in_view:
            self.stream.handle_message(sender, message, now)

    def handle_transfer(self, sender: str, message: object, now: float) -> bool:
        """Take a message of state transfer. Return whether it ended our download."""
        if not self.transfer.handle_message(sender, message):
            return False
        self._progress = (self._inbox.taken, now)
        self.transfer.review(self.state.incarnations)
        return not self.transfer.is_receiving

    # Stability and flow control.

    def status(self, applied: int, requests: Collection[Request]) -> MemberStatus:
        """Sum up this incarnation for the leader."""
        stream, transfer = self.stream, self.transfer
        assert stream is not None
        self._has_sent = False
        must_leave = self.is_slow or transfer.has_failed
        # A joiner waits for our application only if nothing else keeps that from the snapshot.
        is_busy_otherwise = transfer.is_packing() or self._inbox.is_at_barrier()
        received = None
        if self.state.is_flushing and isinstance(stream, MulticastStream):
            received = stream.received()
        return MemberStatus(
            view=self.state.view,
            applied=applied,
            delivered=dict(stream.order.clock),
            consumed=dict(self._inbox.consumed),
            received=received,
            blocked=not self._outgoing.has_room(),
            gives_state=transfer.has_state and not transfer.is_receiving,
            awaits_state=transfer.is_receiving,
            wishes=tuple(sorted(map(str, {*requests, Request.LEAVE} if must_leave else requests))),
            has_state=transfer.has_state and not self.is_slow,
            keeps_up_as_donor=is_busy_otherwise or not transfer.is_awaited(),
            can_relay=True,
            awaits_confirmation=self.announcer.awaits_confirmation,
        )

    def handle_stable(self, stable: Stable, now: float) -> bool:
        """Take the leader's summary. Return whether it is about a view that we have been in."""
        if not (self.stream and self._first_view <= stable.view <= self.state.view):
            return False
        me = self._me.member
        self._outgoing.handle_stable(stable.delivered.get(me, 0), stable.consumed.get(me, 0))
        if stable.view == self.state.view:
            self.announcer.handle_stable(stable, now)
        if self._replay:
            self._replay.handle_stable(stable.view, stable.delivered, can_relay=stable.can_relay)
        if isinstance(self.stream, MulticastStream):
            self.stream.release(stable.delivered)
        consumed, delivered = self._inbox.consumed, self.stream.order.clock
        self._blocks_a_sender = any(
            consumed.get(sender, 0) <= stable.consumed.get(sender, 0)
            and consumed.get(sender, 0) < delivered[sender]
            for sender in stable.blocked
        )
        return True

    def handle_deadline(self, now: float) -> None:
        if isinstance(self.stream, MulticastStream):
            self.stream.handle_deadline(now)

    def tick(self, now: float, *, was_paused: bool) -> None:
        """The group evicts a member that `was_paused`, so the pause is not counted as slowness."""
        inbox = self._inbox
        if isinstance(self.stream, MulticastStream) and self.state.is_flushing:
            self.stream.fetch_missing(now)
        self.transfer.tick(now)
        # While we wait for our state it is the donor that holds everybody up, not we.
        blocks_senders = self._blocks_a_sender and inbox.unread and not self.transfer.is_receiving
        # Each sender that comes and goes has a window of its own, and so is never blocked.
        is_overfull = inbox.is_full(len(self.state.incarnations) + 1)
        is_overfull |= inbox.is_read and inbox.has_too_many_events()
        holds_up = blocks_senders or is_overfull or self.transfer.is_awaited()
        if not holds_up or was_paused or inbox.is_at_barrier() or self._progress[0] != inbox.taken:
            self._progress = (inbox.taken, now)
        self.is_slow |= now >= self._progress[1] + self._slow_timeout

    # The committed log.

    def apply(self, command: Command) -> None:
        """Apply any command but a view."""
        self.state.apply(command)
        if self.stream:
            self.stream.handle_applied(command)
        if isinstance(command, Relay):
            for cause in filter(self.state.lacks, command.causes):
                self.state.add_cause(cause)
                if self.stream:
                    self.stream.deliver_cause(cause)
        elif isinstance(command, Freeze) and self.stream:
            self.announcer.add_frozen()

    def install_view(self, view: NewView, era: int, now: float) -> None:
        """Finish the old view's messages, and open the new view, if we are in either."""
        state, name = self.state, self._me.name
        if self.stream and name in view.staying:
            self.stream.close_view(view.cut)
        if len(view.staying) < len(state.incarnations):
            self.announcer.handle_departure()
        state.apply(view)
        if not self._is_in_view:
            return
        joiners = {joiner.seat.name: joiner for joiner in view.entrants}
        if is_ours := name in joiners:
            self._start_stream(joiners[name], era, now)
        assert self.stream is not None
        self._inbox.keep_only(state.numbers)
        for each in map(state.incarnations.__getitem__, state.incarnations if is_ours else joiners):
            self._inbox.skip_to(each.member, state.numbers[each.member])
        our_joiners = {other for other, joiner in joiners.items() if joiner.donor == name}
        self.transfer.enter_view(view.id, state.incarnations, our_joiners, state.state_losses)
        self.announcer.add_view(self._public_view(), state, era, now)
        if is_ours and state.is_frozen:
            self.announcer.add_frozen()
        self.stream.open_view()
        if self._replay:
            self._replay.resend()
        self.transfer.review(state.incarnations)

    def _start_stream(self, joiner: Joiner, era: int, now: float) -> None:
        state, me = self.state, self._me.member
        if not self._outgoing.confirmed <= state.numbers[me] <= self._outgoing.max_transmitted:
            raise ProtocolError("the group has miscounted our messages")
        is_overwritten = self.transfer.begin(
            joiner.donor, state.view, len(state.incarnations), state.state_losses, now
        )
        kind = TotalOrderStream if state.rules.is_total else MulticastStream
        self.stream = kind(self._me, state, self._inbox, self._history, self._out)
        if state.rules.is_causal:
            self._replay = CausalReplay(me, self._history, state)
        self._first_view, self._progress = state.view, (self._inbox.taken, now)
        unknown = self._outgoing.rewind_to(state.numbers[me], state.skipped.get(me, 0))
        diverged = is_overwritten or era != self.announcer.era
        self.announcer.handle_admission(state, now, diverged=diverged, unknown=unknown)
        if not joiner.donor:
            self.transfer.mark_current()

    def close(self) -> None:
        self.announcer.handle_departure()
        self.transfer.end_incarnation()

    def _public_view(self) -> View:
        state = self.state
        members = {
            name: Member(each.member, each.nick) for name, each in state.incarnations.items()
        }
        token = state.fencing_token if state.rules.on_split == "stop" else None
        return View(state.view, tuple(members.values()), members[state.leader], token)
