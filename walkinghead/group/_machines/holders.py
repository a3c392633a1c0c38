"""Who has the application's state and who awaits it, as the leader knows from the reports."""

from collections.abc import Mapping

from ..._core.identity import id_of
from .messages import Join, Report


class Holders:
    """Among some seats, in their order."""

    def __init__(self, seats: list[str], reports: Mapping[str, Report]) -> None:
        self._seats = seats
        reported = [name for name in seats if name in reports]
        self.donors = [name for name in reported if reports[name].gives_state]
        self.seekers = [name for name in reported if reports[name].awaits_state]
        self._veterans = [name for name in self.seekers if reports[name].has_state]

    def are_donors_known(self) -> bool:
        """With none so far, a seeker may be about to have the state."""
        return bool(self.donors or not self.seekers)

    def seekers_beyond_a_minority(self) -> set[str]:
        """With votes, these could evict all who have the state, and then overwrite it."""
        if self.donors:
            return set(self.seekers[len(self.donors) - 1 :])
        # One that is leaving is no donor to anybody new, but may still be giving the state.
        return set(self.seekers) if len(self.seekers) < len(self._seats) else set()

    def choose_last(self, leader: str, leaving: set[str]) -> str:
        """Who sees the others out. A seeker means to stay, and may have a state to fall back on."""
        staying = [name for name in self.seekers if name not in leaving]
        best = self._veterans or staying or self.seekers
        return leader if leader in best or not best else best[0]

    def choose_donor(self, leader: str, join: Join, turn: int) -> str:
        """A donor that the joiner can reach, if there is one. Every joiner can reach the leader."""
        if leader in self.donors:
            return leader
        donors = [name for name in self.donors if id_of(name) not in join.unreachable]
        if join.last_donor in donors:
            turn = donors.index(join.last_donor) + 1
        return donors[turn % len(donors)] if donors else ""
