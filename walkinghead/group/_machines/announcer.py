"""Decides when the application may learn of a view, or of its own return to the group.

A joiner gets its vote a few round trips after the view that adds it. An operator who sees three
members and stops one in between would take the majority away. So the event waits, with all that
follows it in the stream, until the voters can survive the loss of any one member.
"""

import math

from ..._replication.raft.log import ReplicatedLog
from .events import View
from .inbox import Inbox
from .state import GroupState

MIN_FAULT_TOLERANT_VOTERS = 3
SNAPSHOT_TIMEOUT = 1.0


def needs_voters(state: GroupState) -> bool:
    """Whether the view should survive the loss of a member, and needs a majority to do so."""
    return state.rules.on_split == "stop" and len(state.seats) >= MIN_FAULT_TOLERANT_VOTERS


def are_voters_in_place(state: GroupState, log: ReplicatedLog) -> bool:
    """Whether the voters are enough for the view. Either configuration may decide an election."""
    return not needs_voters(state) or all(
        len(voters) >= MIN_FAULT_TOLERANT_VOTERS and state.seats.keys() >= set(voters)
        for voters in (log.committed_voters, log.voters)
    )


class Announcer:
    """Holds back the stream, and the `view` property, while the group cannot yet lose a member.

    Invariant: the inbox has a barrier only while `is_holding`.
    """

    def __init__(self, inbox: Inbox) -> None:
        self._inbox = inbox
        self._held_since = math.inf
        self._latest: View | None = None
        self.view: View | None = None
        """The latest view that the application may know of."""
        self.awaits_confirmation = False
        """After a stall, the leader may be about to take our vote, and only it can know."""

    @property
    def is_holding(self) -> bool:
        return self._held_since != math.inf

    def hold(self, now: float) -> None:
        """Keep from the application whatever is added to the stream from here on."""
        if not self.is_holding:
            self._held_since = now
            self._inbox.add_barrier()

    def add_view(self, view: View) -> None:
        self._latest = view
        self._inbox.add(view)
        if not self.is_holding:
            self.view = view

    def release(self) -> None:
        """The voters are in place, so announce everything."""
        self.release_stream()
        self.view = self._latest

    def release_stream(self) -> None:
        """Let the stream go on through views that are already out of date."""
        self._held_since, self.awaits_confirmation = math.inf, False
        self._inbox.remove_barrier()

    def handle_idle_donor(self, now: float) -> None:
        """A donor has not read far enough to take its snapshot, so its joiners cannot vote yet.

        An application may open all its members before it reads from any. Entering must not wait
        for that, so `view` moves on. The stream stays held.
        """
        if now >= self._held_since + SNAPSHOT_TIMEOUT:
            self.view = self._latest
