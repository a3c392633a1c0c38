"""What a member does only while it leads: admit, evict, change the view, and sum up the statuses.

An incarnation gives up its vote before it leaves the view, and gets one only after it has entered.
So every leader is a member, and a member that is told it is out can forget its log without harm.
"""

import math
from collections import deque
from collections.abc import Callable

import attrs

from ..._core.expiry_set import ExpirySet
from ..._core.outbox import Outbox
from ..._core.timers import next_tick
from ..._raft.node import RaftNode
from .announcer import MIN_FAULT_TOLERANT_VOTERS, are_voters_in_place
from .config import GroupConfig
from .donor_selection import DonorSelection
from .messages import (
    COMMANDS,
    Batch,
    Command,
    Confirmed,
    Flush,
    Forget,
    Freeze,
    GroupOptions,
    Incarnation,
    Join,
    Joiner,
    MemberStatus,
    MergeInfo,
    NewView,
    Numbers,
    Refused,
    Relay,
    Request,
    Stable,
)
from .state import GroupState

STABLE_DELAY = 0.001
"""How long a `Stable` waits for more statuses, once one has changed."""
STABLE_INTERVAL = 0.5
JOINER_TIMEOUT = 2.0
"""A joiner that has not repeated its request for so long is forgotten."""
MAX_JOINERS = 256


@attrs.define
class _PendingJoin:
    """A joiner's latest request, and when it first asked."""

    join: Join
    since: float


def _what_plans_need(status: MemberStatus) -> tuple[object, ...]:
    return status.wishes, status.gives_state, status.awaits_state


class Coordinator:
    """The group's membership service, which lives for one term of one leader.

    After each change it *plans*: from the latest statuses it works out who should vote, and what
    the next view is. A view that drops a member waits until Raft has taken that member's vote. In
    the orders that multicast, a view is preceded by a `Flush` (see `streams`).

    Invariants: it plans only once it has applied all entries of earlier terms, and has at most one
    change of membership in the log at a time.
    """

    def __init__(
        self,
        *,
        me: str,
        state: GroupState,
        log: RaftNode,
        config: GroupConfig,
        timeout: float,
        is_gone: Callable[[Incarnation], bool],
        out: Outbox[str],
        now: float,
    ) -> None:
        self._me = me
        self._state = state
        self._log = log
        self._config = config
        self._is_gone = is_gone
        self._out = out
        self._statuses: dict[str, MemberStatus] = {}
        self._reported_at: dict[str, float] = {}
        self._alive = ExpirySet[str](timeout)
        self._joiners: dict[str, _PendingJoin] = {}
        """Those that have asked to join, in the order in which they first did."""
        self._joining = ExpirySet[str](JOINER_TIMEOUT)
        self._remembered = ExpirySet[str](config.settings.session_timeout)
        """Times how long the group keeps the last number of each member that has left."""
        self._watched: set[str] = set()
        self._unconfirmed: dict[str, None] = {}
        """Those that hold back a view until they get a `Confirmed`."""
        self._proposals: deque[Command] = deque()
        self._pending_command: Command | None = None
        self._donations = 0
        """It makes the donors take turns."""
        self._stable_due = now
        self._is_current = False
        """Everything from earlier terms has been applied."""
        self.non_voting: frozenset[str] | None = None
        """The incarnations that should have no vote. It is `None` until the first plan."""
        self._must_plan = True

    @property
    def deadline(self) -> float:
        return min(
            self._stable_due,
            self._alive.deadline,
            self._joining.deadline,
            self._remembered.deadline,
        )

    @property
    def joiners(self) -> list[str]:
        return list(self._joiners)

    def is_idle(self) -> bool:
        return self._is_current and self._pending_command is None and not self._state.is_flushing

    def merge_info(self) -> MergeInfo | None:
        """Describe our subgroup, unless its view, or whether it has the state, is in doubt."""
        state = self._state
        selection = DonorSelection(list(state.incarnations), self._statuses)
        has_heard_all = self._statuses.keys() >= state.incarnations.keys()
        if not (self.is_idle() and has_heard_all and selection.are_donors_known()):
            return None
        lowest = min(state.numbers, default="")
        return MergeInfo(
            state.state_losses, len(state.incarnations), lowest, bool(selection.donors)
        )

    def handle_batch(self, batch: Batch) -> None:
        batch.payloads()  # Raises now, so that no member meets a bad one in the log.
        self._proposals.append(batch)

    def handle_relay(self, relay: Relay) -> None:
        for cause in relay.causes:
            cause.payloads()  # As for a batch.
        self._proposals.append(relay)

    def handle_status(self, incarnation: str, status: MemberStatus, now: float) -> None:
        earlier = self._statuses.get(incarnation)
        self._statuses[incarnation], self._reported_at[incarnation] = status, now
        has_changed = not earlier or _what_plans_need(earlier) != _what_plans_need(status)
        self._must_plan |= has_changed or incarnation not in self._alive
        self._alive.touch(incarnation, now)
        if status.awaits_confirmation:
            self._unconfirmed[incarnation] = None
        if status != earlier:
            self._stable_due = min(self._stable_due, now + STABLE_DELAY)

    def handle_join(self, join: Join, now: float) -> None:
        name = join.entrant.seat.name
        is_crowded = name not in self._joiners and len(self._joiners) >= MAX_JOINERS
        if name in self._state.incarnations or is_crowded:
            return  # A joiner asks again.
        if name not in self._joiners:
            # The member has given up its earlier incarnation, whose request would evict this one.
            member = join.entrant.seat.member
            self._joiners = {
                other: each
                for other, each in self._joiners.items()
                if each.join.entrant.seat.member != member
            }
        joiner = self._joiners.setdefault(name, _PendingJoin(join, now))
        joiner.join = join
        self._joining.touch(name, now)
        self._must_plan = True

    def handle_applied(self, command: Command | None, term: int) -> None:
        self._is_current |= term == self._log.term
        if not isinstance(command, Batch):
            self._must_plan = True
            if self._is_current and command == self._pending_command:
                self._pending_command = None

    def handle_deadline(self, now: float) -> None:
        self._must_plan |= bool(self._alive.take_expired(now))
        for name in self._joining.take_expired(now):
            self._joiners.pop(name, None)
            self._must_plan = True
        self._proposals += map(Forget, self._remembered.take_expired(now))
        if now >= self._stable_due:
            self._stable_due = next_tick(now, STABLE_INTERVAL)
            self._send_stable()

    def advance(self, now: float, *, must_plan: bool) -> bool:
        """Plan if need be, and propose what waits. Return whether `non_voting` may have changed."""
        self._must_plan = must_plan = must_plan or self._must_plan
        if must_plan and self._is_current and not self._state.is_disbanded:
            self._update_detectors(now)
            self._plan(now)
        if self._unconfirmed and self._are_voters_confirmed():
            for incarnation in filter(self._state.incarnations.__contains__, self._unconfirmed):
                self._out.send(incarnation, Confirmed(self._state.view))
            self._unconfirmed.clear()
        while self._proposals and self._log.has_room(now):
            self._log.propose(COMMANDS.encode(self._proposals.popleft()), now)
        return must_plan

    def _are_voters_confirmed(self) -> bool:
        """Whether the voters are in place, and no change of them or of the view is planned."""
        if self._current_statuses(list(self._state.incarnations)) is None:
            return False  # A voter may have died before this view, and nobody noticed yet.
        keeps_voters = self.non_voting is not None and self.non_voting.isdisjoint(self._log.voters)
        return self.is_idle() and keeps_voters and are_voters_in_place(self._state, self._log)

    def _update_detectors(self, now: float) -> None:
        members, departed = self._state.incarnations, self._state.departed
        for name in members:
            self._joiners.pop(name, None)
            if name not in self._watched:
                self._alive.touch(name, now)
        for name in self._watched - members.keys():
            self._alive.forget(name)
            self._statuses.pop(name, None)
            self._reported_at.pop(name, None)
        self._watched = set(members)
        for member in [member for member in self._remembered if member not in departed]:
            self._remembered.forget(member)
        for member in departed:
            if member not in self._remembered:
                self._remembered.touch(member, now)

    def _requesting(self, request: Request) -> set[str]:
        return {name for name, status in self._statuses.items() if request in status.wishes}

    def _plan(self, now: float) -> None:
        state = self._state
        returned = {joiner.join.entrant.seat.member for joiner in self._joiners.values()}
        lost = {
            name
            for name, incarnation in state.incarnations.items()
            if name != self._me
            and (
                name not in self._alive
                or self._is_gone(incarnation)
                or incarnation.member in returned
            )
        }
        leaving = self._requesting(Request.LEAVE) - lost
        living = DonorSelection(
            [name for name in state.incarnations if name not in lost], self._statuses
        )
        if state.incarnations.keys() <= {*lost, *leaving, *living.awaiting}:
            leaving.discard(living.choose_last(self._me, leaving))
        staying = [name for name in state.incarnations if name not in lost and name not in leaving]
        non_members = {*self._joiners, *self._log.voters} - state.incarnations.keys() - {self._me}
        # Until it reports, a joiner may not know that it is in, and may still give up.
        unproven = state.incarnations.keys() - self._statuses.keys() - set(self._log.voters)
        selection = DonorSelection(staying, self._statuses)
        stateless = selection.awaiting_beyond_a_minority()
        self.non_voting = frozenset(lost | leaving | non_members | unproven | stateless)
        joiners = [] if self._pending_command else self._admit(staying, selection)
        disband = bool(self._requesting(Request.DISBAND))
        changed = len(staying) < len(state.incarnations) or 0 < state.term != self._log.term
        self._must_plan = bool(changed or joiners or disband or state.is_flushing or self._joiners)
        # A leader may have no vote, and must hand over all the same before it leaves.
        if (
            self._pending_command
            or self._me in leaving
            or any(map(self._log.is_voter, lost | leaving))
        ):
            return
        if self._requesting(Request.FREEZE) and not state.is_frozen:
            self._propose(Freeze())
        elif changed or joiners or disband or state.is_flushing:
            self._change_view(staying, selection, joiners, sorted(lost), now=now, disband=disband)

    def _propose(self, command: Command) -> None:
        self._pending_command = command
        self._proposals.append(command)

    def _change_view(
        self,
        staying: list[str],
        selection: DonorSelection,
        joiners: list[Joiner],
        evicted: list[str],
        *,
        now: float,
        disband: bool,
    ) -> None:
        state = self._state
        if not self._statuses.keys() >= set(staying):
            return  # The old leader may be dead, and we about to find out.
        if not (state.incarnations or self._me in self._joiners):
            return  # The first member's own join brings the options.
        cut: Numbers | None = {}
        if state.incarnations and not state.rules.is_total:
            if not state.is_flushing:
                self._propose(Flush(state.view))
                return
            cut = self._cut(staying)
        if cut is not None:
            rules = state.rules if state.incarnations else self._joiners[self._me].join.rules
            view = NewView(
                state.view + 1,
                rules,
                tuple(staying),
                () if disband else tuple(joiners),
                tuple(evicted),
                self._me,
                self._log.term,
                cut,
                disband,
                self._loses_state(staying, selection, joiners),
                int((now + self._config.clock_offset) * 1e6),
            )
            self._donations += any(each.donor for each in joiners)
            self._propose(view)
            self._out.log_debug(f"proposed view {view.id}", self._reasons_for(view))

    def _loses_state(
        self, staying: list[str], selection: DonorSelection, joiners: list[Joiner]
    ) -> bool:
        """Whether it is certain that a member goes on from this view without the state.

        Another member that awaits the state may have it by now, and its status be late. If it has
        not, it asks to join again, and is counted then.
        """
        if not joiners:
            return staying == selection.awaiting == [self._me]
        return bool(staying) and any(
            self._joiners[each.seat.name].join.wants_state and not each.donor for each in joiners
        )

    def _reasons_for(self, view: NewView) -> str:
        reasons = [f"{each.seat.nick} joins" for each in view.entrants]
        for name, incarnation in self._state.incarnations.items():
            if name in view.evicted:
                reasons.append(
                    f"{incarnation.nick} is {'gone' if name in self._alive else 'silent'}"
                )
            elif name not in view.staying:
                reasons.append(f"{incarnation.nick} leaves")
        return "it is disbanded" if view.disband else ", ".join(reasons) or "the leader is new"

    def _current_statuses(self, members: list[str]) -> list[MemberStatus] | None:
        statuses = [r for r in map(self._statuses.get, members) if r and r.view == self._state.view]
        return statuses if len(statuses) == len(members) else None

    def _cut(self, staying: list[str]) -> Numbers | None:
        """The most that any survivor has delivered, once every survivor has received that much."""
        state, statuses = self._state, self._current_statuses(staying)
        if not statuses or any(status.received is None for status in statuses):
            return None
        cut = {
            member: max(r.delivered.get(member, 0) for r in statuses) for member in state.numbers
        }
        senders = staying if state.rules.multicast == "basic" else state.incarnations
        owed = [state.incarnations[name].member for name in senders]
        all_have_it = all((r.received or {}).get(m, 0) >= cut[m] for r in statuses for m in owed)
        return cut if all_have_it else None

    def _admit(self, staying: list[str], selection: DonorSelection) -> list[Joiner]:
        """Choose the next view's joiners and their donors, and refuse those that cannot join."""
        members = [self._state.incarnations[name] for name in staying]
        can_choose = self._current_statuses(staying) is not None and selection.are_donors_known()
        if not are_voters_in_place(self._state, self._log):
            # A donor's stream is held back, and it could not read up to a later joiner's snapshot.
            # But if a donor is not reading at all, its application may be waiting for that joiner.
            can_choose &= not self._do_donors_keep_up()
        is_state_returning = not selection.donors and any(
            j.join.has_state for j in self._joiners.values()
        )
        joiners: list[Joiner] = []
        for name, joiner in reversed(list(self._joiners.items())):
            join, incarnation = joiner.join, joiner.join.entrant.seat
            nick_holder = next(
                (
                    s
                    for s in members
                    if s.nick == incarnation.nick or s.member == incarnation.member
                ),
                None,
            )
            if reason := self._reason_to_refuse(joiner, nick_holder, len(members)):
                self._out.send(name, Refused(reason))
                self._out.log_debug(f"refused {incarnation.nick}", reason)
                del self._joiners[name]
            elif nick_holder is None and join.applied >= self._log.compacted_index:
                if join.wants_state and (
                    not can_choose or (is_state_returning and not join.has_state)
                ):
                    continue
                donor = ""
                if join.wants_state:
                    donor = selection.choose_donor(self._me, join, self._donations)
                    if selection.donors and not donor:
                        continue  # It could get no vote, and the view would be held back.
                    can_choose = bool(donor)  # With none it brings the state, for those after it.
                confirmed = self._confirmed_of(join.entrant)
                joiners.append(attrs.evolve(join.entrant, confirmed=confirmed, donor=donor))
                members.append(incarnation)
        return joiners[::-1]

    def _do_donors_keep_up(self) -> bool:
        return all(status.keeps_up_as_donor for status in self._statuses.values())

    def _confirmed_of(self, joiner: Joiner) -> int:
        """Count its relayed messages too, for joiners of a release that ignores `Relay`."""
        state = self._state
        relayed = state.departed.get(joiner.seat.member, 0) if state.rules.is_causal else 0
        return max(joiner.confirmed, relayed)

    def _reason_to_refuse(
        self, joiner: _PendingJoin, nick_holder: Incarnation | None, size: int
    ) -> str:
        state, join = self._state, joiner.join
        for field in attrs.fields(GroupOptions) if state.incarnations else ():
            ours, theirs = getattr(state.rules, field.name), getattr(join.rules, field.name)
            if theirs not in ("", ours):
                return f"its {field.name} is {ours}, not {theirs:.40}"
        if state.is_frozen and not join.returning:
            return "it is frozen"
        if nick_holder is None and size >= (limit := self._config.settings.max_members):
            return f"it is at its limit of {limit} members"
        # The nick's holder may be this replica's own dead self, so it must be heard from since.
        if (
            nick_holder
            and self._reported_at.get(nick_holder.name, -math.inf) > joiner.since + STABLE_INTERVAL
        ):
            return f"a live member has the nick {nick_holder.nick}"
        return ""

    def _send_stable(self) -> None:
        state = self._state
        if not (statuses := self._current_statuses(list(state.incarnations))):
            return
        catching_up = [j.join.applied for j in self._joiners.values() if j.join.applied]
        voters_to_be = len(state.incarnations.keys() - (self.non_voting or set()))
        stable = Stable(
            state.view,
            min([status.applied for status in statuses] + catching_up),
            {member: min(r.delivered.get(member, 0) for r in statuses) for member in state.numbers},
            {member: min(r.consumed.get(member, 0) for r in statuses) for member in state.numbers},
            tuple(
                s.member
                for s, r in zip(state.incarnations.values(), statuses, strict=True)
                if r.blocked
            ),
            donors_keep_up=self._do_donors_keep_up() or voters_to_be >= MIN_FAULT_TOLERANT_VOTERS,
            can_relay=all(status.can_relay for status in statuses),
        )
        for name in state.incarnations:
            self._out.send(name, stable)
