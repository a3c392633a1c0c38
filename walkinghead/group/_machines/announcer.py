"""Tells the application of changes in its membership, and decides when it may learn of them.

A joiner gets its vote a few round trips after the view that adds it. An operator who sees three
members and stops one in between would take the majority away. So the event waits, with all that
follows it in the stream, until the voters can survive the loss of any one member.
"""

import math

from ..._raft.node import RaftNode
from .events import Frozen, Rejoined, Stalled, View
from .inbox import Inbox
from .messages import Stable
from .state import GroupState

MIN_FAULT_TOLERANT_VOTERS = 3
SNAPSHOT_TIMEOUT = 1.0


def needs_voters(state: GroupState) -> bool:
    """Whether the view should survive the loss of a member, and needs a majority to do so."""
    return state.rules.on_split == "stop" and len(state.incarnations) >= MIN_FAULT_TOLERANT_VOTERS


def are_voters_in_place(state: GroupState, log: RaftNode) -> bool:
    """Whether the voters are enough for the view. Either configuration may decide an election."""
    return not needs_voters(state) or all(
        len(voters) >= MIN_FAULT_TOLERANT_VOTERS and state.incarnations.keys() >= set(voters)
        for voters in (log.committed_voters, log.voters)
    )


class Announcer:
    """Puts `View`, `Frozen`, `Stalled` and `Rejoined` into a member's stream.

    It holds back the stream, and `view`, while the group cannot yet lose a member.

    Invariants: the inbox has a barrier only while `is_holding`, and `view` is never behind the
    stream. Each `Stalled` is followed by a `Rejoined` before the next view.
    """

    def __init__(self, inbox: Inbox) -> None:
        self._inbox = inbox
        self._held_since = math.inf
        self._has_lost_member = False
        """An incarnation has left the view since the stream was held."""
        self._next_rejoined: Rejoined | None = None
        """What to say at the next admission. `None` until the application has had an event."""
        self.view: View | None = None
        """The latest view that the application may know of."""
        self.latest: View | None = None
        """The latest view that the member has been in, announced or not."""
        self.era = 0
        """The log's era at that view. Each subgroup has its own."""
        self.is_stalled = self.is_frozen = False
        self.awaits_confirmation = False
        """Only the leader knows whether every voter is alive, and is to keep its vote."""

    @property
    def is_holding(self) -> bool:
        return self._held_since != math.inf

    @property
    def has_shown_token(self) -> bool:
        """Whether `view` has the latest fencing token."""
        view, latest = self.view, self.latest
        return bool(view and latest and view.fencing_token == latest.fencing_token)

    # Events.

    def add_view(self, view: View, state: GroupState, era: int, now: float) -> None:
        if self._has_lost_member and self._inbox.has_snapshot_behind_barrier():
            # The joiners that the barrier waited for had their snapshots before it. Now that one
            # has gone, the votes may depend on a snapshot that the donor cannot read up to.
            self.release()
        self.latest, self.era, self.is_frozen = view, era, state.is_frozen
        self._hold(state, now)
        self._inbox.add(view)
        if not self.is_holding:
            self.view = view

    def add_frozen(self) -> None:
        self.is_frozen = True
        self._inbox.add(Frozen())

    def set_stalled(self) -> None:
        if not self.is_stalled:
            self.is_stalled = True
            self._inbox.add(Stalled())
            if self.view:
                # The stream may stay blocked until the application re-forms the group.
                self._inbox.add_ahead_of_blockage(Stalled())
            self._next_rejoined = self._next_rejoined or Rejoined()

    def resume(self, state: GroupState, now: float) -> None:
        """End a stall in which the incarnation stayed in its view, and so missed nothing."""
        if self.is_stalled:
            self._hold(state, now)
            self.is_stalled = False
            self._inbox.add(Rejoined(missed=False))

    def handle_eviction(self, *, diverged: bool) -> None:
        self._next_rejoined = Rejoined(diverged=diverged)
        self.set_stalled()

    def handle_admission(
        self, state: GroupState, now: float, *, diverged: bool, unknown: int
    ) -> None:
        """Say `Rejoined`, unless this is the first that the application hears of the group.

        If the state never comes, the event is dropped unread, so the next repeats what it said.
        """
        self.is_stalled = False
        self._hold(state, now)
        if earlier := self._next_rejoined:
            self._next_rejoined = Rejoined(
                diverged=earlier.diverged or diverged, unknown=earlier.unknown + unknown
            )
            self._inbox.add(self._next_rejoined)

    def begin_stream(self) -> None:
        """The application will read all that has been added so far."""
        self._next_rejoined = Rejoined()

    # Holding the stream.

    def _hold(self, state: GroupState, now: float) -> None:
        """Keep from the application what is added to the stream next, if the view needs voters."""
        self.awaits_confirmation = needs_voters(state)
        if self.awaits_confirmation:
            self._held_since = min(self._held_since, now)
            self._inbox.add_barrier()

    def release(self) -> None:
        """Announce everything."""
        self._held_since, self.view = math.inf, self.latest
        self.awaits_confirmation = self._has_lost_member = False
        self._inbox.remove_barrier()

    def release_if_safe(self, state: GroupState, log: RaftNode) -> None:
        if self.is_holding and not self.awaits_confirmation and are_voters_in_place(state, log):
            self.release()

    def handle_confirmed(self) -> None:
        self.awaits_confirmation = False

    def handle_departure(self) -> None:
        """An incarnation has left the view, which may be our own."""
        self._has_lost_member = self.is_holding

    def handle_stable(self, stable: Stable, now: float) -> None:
        """Take the leader's summary of our present view."""
        # A leader of release 0.1.0 confirms nothing, but this shows that all have reported.
        self.awaits_confirmation &= stable.can_relay
        if not stable.donors_keep_up and now >= self._held_since + SNAPSHOT_TIMEOUT:
            # The only member with the state is not reading, so its joiners cannot get votes. An
            # application may open all its members before it reads from any, and entering must not
            # wait for that. So `view` moves on, while the stream stays held.
            self.view = self.latest
