"""Publishers, as the broker sees them: their credit, and their runs that wait for subscribers.

A run is confirmed once every subscription that it matched has taken it in or been skipped. Only
then does its credit come back, and that is how a slow subscriber slows a publisher.

Each publisher has a small allowance of its own, so a quiet one never has to ask, and a crowd at a
slow topic cannot stop it. Busy ones share half of a pool. The other half is lent, in turn, to those
whose next message is larger than their share.

Invariant: a publisher's unused credit and waiting runs are within its allowance and what it drew.
"""

from collections import OrderedDict, deque

import attrs

from ...._core.errors import ProtocolError
from ...._core.outbox import Link, Outbox
from ...._replication.window import Credit
from .messages import ALLOWANCE, Confirm


@attrs.define(eq=False)
class Inflow:
    last: int
    confirmed: int
    peer: Link | None = None
    credit: Credit = attrs.Factory(Credit)
    tickets: deque["Ticket"] = attrs.Factory(deque)
    waiting_bytes: int = 0
    allowance: int = ALLOWANCE
    drawn: int = 0
    need: int = 0
    told: tuple[int, int] = (0, 0)

    @property
    def unused(self) -> int:
        return self.credit.byte_limit - self.credit.bytes_sent


@attrs.define(eq=False)
class Ticket:
    """A run that is not confirmed yet."""

    inflow: Inflow
    last: int
    cost: int
    blockers: int = 0


class Inflows:
    def __init__(self, *, pool_bytes: int, window: int, out: Outbox[Link]) -> None:
        self._pool = pool_bytes
        self._window = window
        self._out = out
        self.drawn = 0
        self._busy: set[Inflow] = set()
        self._line: OrderedDict[Inflow, None] = OrderedDict()
        self.awake: dict[Inflow, None] = {}

    def connect(self, inflow: Inflow, peer: Link | None) -> None:
        """Or with no peer, disconnect. Either way its credit starts from nothing."""
        inflow.peer, inflow.credit, inflow.need, inflow.told = peer, Credit(), 0, (0, 0)
        # What an absent one has left waiting is all the pool's, or it could come and go for ever.
        inflow.allowance = 0 if peer is None else ALLOWANCE
        self._busy.discard(inflow)
        self._line.pop(inflow, None)
        self.awake[inflow] = None

    def take_in(self, inflow: Inflow, last: int, cost: int) -> Ticket:
        self._spend(inflow, cost)
        inflow.tickets.append(ticket := Ticket(inflow, last, cost))
        inflow.last = last
        inflow.waiting_bytes += cost
        return ticket

    def want(self, inflow: Inflow, size: int) -> None:
        inflow.need = size
        self._busy.add(inflow)
        self.awake[inflow] = None

    def waive(self, inflow: Inflow, size: int) -> None:
        self._spend(inflow, size)
        self._busy.discard(inflow)

    def unblock(self, ticket: Ticket) -> None:
        ticket.blockers -= 1
        if not ticket.blockers:
            self.awake[ticket.inflow] = None

    def advance(self) -> None:
        awake, self.awake = self.awake, {}
        for inflow in awake:
            while inflow.tickets and not inflow.tickets[0].blockers:
                ticket = inflow.tickets.popleft()
                inflow.confirmed = ticket.last
                inflow.waiting_bytes -= ticket.cost
            self._account(inflow)
        for inflow in awake:
            if inflow.peer is not None:
                self._top_up(inflow)
        while self._line:
            inflow = next(iter(self._line))
            if self.drawn + (lack := inflow.need - inflow.unused) > self._pool:
                break
            self._grant(inflow, lack)

    def _spend(self, inflow: Inflow, cost: int) -> None:
        if not inflow.credit.covers(cost, 0):
            raise ProtocolError("it published beyond its credit")
        inflow.credit.spend(cost, 0)
        inflow.need = 0
        self._line.pop(inflow, None)
        self.awake[inflow] = None

    def _top_up(self, inflow: Inflow) -> None:
        target = inflow.allowance if self.drawn <= self._pool else 0
        if inflow in self._busy:
            within_reach = inflow.drawn + max(0, self._pool // 2 - self.drawn)
            target += min(self._window, self._pool // 2 // len(self._busy), within_reach)
        self._grant(inflow, target - inflow.waiting_bytes - inflow.unused)
        if inflow.need > inflow.unused and not inflow.tickets:
            self._line[inflow] = None

    def _grant(self, inflow: Inflow, size: int) -> None:
        inflow.credit.raise_to(0, inflow.credit.byte_limit + size)
        self._account(inflow)
        if inflow.need <= inflow.unused:
            self._line.pop(inflow, None)
        if (news := (inflow.confirmed, inflow.credit.byte_limit)) != inflow.told:
            assert inflow.peer is not None
            inflow.told = news
            self._out.send(inflow.peer, Confirm(*news))

    def _account(self, inflow: Inflow) -> None:
        drawn = max(0, inflow.waiting_bytes + inflow.unused - inflow.allowance)
        self.drawn += drawn - inflow.drawn
        inflow.drawn = drawn
