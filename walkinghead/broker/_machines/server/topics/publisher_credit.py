"""Flow control for publishers: their credit, and the confirmation of their batches."""

from collections import OrderedDict, deque

import attrs

from ....._core.credit import Credit
from ....._core.errors import ProtocolError
from ....._core.expiry_set import ExpirySet
from ....._core.outbox import Link
from ....._core.timers import TimerHeap
from ...protocol.topics import ALLOWANCE, Confirm
from ..config import BrokerContext

MAX_BURSTING = 32
"""How many publishers may have burst credit at once."""
BURST_SHARE, OVERDRAFT_SHARE = 1 / 12, 1 / 4
"""What burst credit and reinstated credit may take on top of the pool, as fractions of it."""
CONFIRM_DELAY = 0.05
"""How long a quiet publisher's `Confirm` waits for more messages to cover."""
MAX_SILENT_INTERVALS = 32


@attrs.define(eq=False)
class PublisherCredit:
    """One session's publishing, as the broker sees it. Credit is counted by `cost_of`."""

    last: int
    """The number of the last message that was accepted."""
    confirmed: int
    """No subscription blocks any message up to this number."""
    peer: Link | None = None
    credit: Credit = attrs.Factory(Credit)
    unconfirmed: deque["UnconfirmedBatch"] = attrs.Factory(deque)
    unconfirmed_cost: int = 0
    allowance: int = ALLOWANCE
    """What it may hold without drawing on the pool, with any burst credit."""
    drawn: int = 0
    """What it holds beyond that."""
    need: int = 0
    """The cost of the batch for which it has asked for credit, or 0."""
    last_confirm: tuple[int, int] = (0, 0)
    """The fields of the last `Confirm` on this connection."""
    awaited: int = 0
    """The confirmations up to this number are not delayed."""
    silent_intervals: int = 0
    max_silent_intervals: int = 1
    """Its credit is reclaimed after it has been silent for so many times `stuck_seconds`."""
    is_reclaimed: bool = False
    was_blocked: bool = False
    """Whether its latest batch had to wait for a subscription."""

    @property
    def unused(self) -> int:
        return self.credit.byte_limit - self.credit.bytes_sent


@attrs.define(eq=False)
class UnconfirmedBatch:
    """A batch whose credit has not come back yet. A publisher's are confirmed in order."""

    publisher: PublisherCredit
    last: int
    """The number of its last message."""
    cost: int
    blockers: int = 0
    """How many times a subscription is holding it, or a part of it, for lack of room."""


class PublisherCreditPool:
    """Shares one budget of memory among all publishers, as credit.

    A batch is confirmed once every subscription that it matched has buffered or skipped it. Only
    then is its credit granted again, and that is how a slow consumer slows a publisher.

    A publisher is in one of three states:

    - *Quiet.* It has only its allowance, which is outside the pool. So it never has to ask, and
      publishers that wait for a slow consumer cannot stop it. Its `Confirm` is delayed for a moment
      unless it asks or is low on credit, which spares a request and reply a third of its messages.
    - *Busy*, from `WantCredit` to `WaiveCredit`. Busy publishers share half of the pool. The other
      half is lent, in turn, to those whose next message is larger than their share. When the pool
      is taken, a few whose batches are not blocked get *burst credit*, which is a larger allowance.
    - *Reclaimed.* It fell silent while it held credit, so the pool counts that credit as free. The
      publisher is not told. If it sends again, its credit is reinstated unless the pool is far
      overdrawn. In that case it must reconnect, and may be silent twice as long the next time, or
      publishers on slow links could take each other's credit for ever.

    Invariant: a publisher's unconfirmed batches, and its unused credit unless that is reclaimed,
    are within its `allowance` plus its `drawn`. Our own `drawn` is the sum over all publishers.
    """

    def __init__(self, context: BrokerContext) -> None:
        self._context = context
        self._size = int(context.budgets.publisher_bytes / (1 + BURST_SHARE + OVERDRAFT_SHARE))
        self.drawn = 0
        self._busy: set[PublisherCredit] = set()
        self._burst_bytes = int(self._size * BURST_SHARE / MAX_BURSTING)
        self._bursting: set[PublisherCredit] = set()
        self.silence = ExpirySet[PublisherCredit](context.limits.stuck_seconds)
        """Watches those that hold more than `ALLOWANCE`, and are not waiting for more."""
        self.delayed_confirms = TimerHeap[PublisherCredit]()
        self._borrowers: OrderedDict[PublisherCredit, None] = OrderedDict()
        """Those whose next message is larger than their share, in the order of their turns."""
        self.awake: dict[PublisherCredit, None] = {}
        """Those that the next `advance` must look at."""

    def set_peer(self, publisher: PublisherCredit, peer: Link | None) -> None:
        """The publisher has a new connection, or none. Either way its credit starts from zero."""
        publisher.peer, publisher.credit = peer, Credit()
        publisher.need, publisher.last_confirm = 0, (0, 0)
        self.delayed_confirms.clear(publisher)
        self._end_burst(publisher)
        # An absent publisher's batches are all charged to the pool. Otherwise a client could leave
        # an allowance's worth behind in session after session, without limit.
        publisher.allowance = 0 if peer is None else ALLOWANCE
        publisher.is_reclaimed = False
        self._busy.discard(publisher)
        self._borrowers.pop(publisher, None)
        self.awake[publisher] = None

    def reinstate(self, publisher: PublisherCredit) -> bool:
        """Give back any credit that was reclaimed. Returns whether the publisher may use it."""
        if publisher.is_reclaimed:
            if self.drawn + publisher.unused > self._size * (1 + OVERDRAFT_SHARE):
                doubled = 2 * publisher.max_silent_intervals
                publisher.max_silent_intervals = min(doubled, MAX_SILENT_INTERVALS)
                return False
            publisher.is_reclaimed = False
            self._account(publisher)
        return True

    def accept(
        self, publisher: PublisherCredit, last: int, cost: int, now: float
    ) -> UnconfirmedBatch:
        """Charge a batch to its publisher. Raises `ProtocolError` if it is beyond the credit."""
        if ALLOWANCE // 2 + cost <= publisher.unused <= ALLOWANCE and publisher not in self._busy:
            # It stays well within its allowance, so `advance` need not run for it yet.
            publisher.credit.spend(cost, 0)
            self.delayed_confirms.set(publisher, now + CONFIRM_DELAY)
        else:
            self._spend(publisher, cost)
        publisher.unconfirmed.append(batch := UnconfirmedBatch(publisher, last, cost))
        publisher.last, publisher.was_blocked = last, False
        publisher.unconfirmed_cost += cost
        return batch

    def handle_want_credit(self, publisher: PublisherCredit, size: int) -> None:
        publisher.need = size
        self._busy.add(publisher)
        self.awake[publisher] = None

    def handle_waive_credit(self, publisher: PublisherCredit, size: int) -> None:
        self._spend(publisher, size)
        publisher.is_reclaimed &= publisher.unused > ALLOWANCE
        self._busy.discard(publisher)
        self._end_burst(publisher)

    def confirm_promptly(self, publisher: PublisherCredit) -> None:
        """Delay no confirmation of what the publisher has sent so far."""
        publisher.awaited = publisher.last
        self.awake[publisher] = None

    def end_delays(self, until: float) -> None:
        """Have `advance` send the delayed confirmations that are due by then."""
        for publisher in self.delayed_confirms.take_due(until):
            self.confirm_promptly(publisher)

    def unblock(self, batch: UnconfirmedBatch) -> None:
        """One subscription that held the batch has buffered or skipped it."""
        batch.blockers -= 1
        if not batch.blockers:
            self.awake[batch.publisher] = None

    def advance(self, now: float) -> None:
        """Confirm what is no longer blocked, and grant the credit that this frees."""
        self.end_delays(now)
        for publisher in self.silence.take_expired(now):
            if publisher not in self.awake:
                self._handle_silence(publisher, now)
        awake, self.awake = self.awake, {}
        for publisher in awake:
            while publisher.unconfirmed and not publisher.unconfirmed[0].blockers:
                batch = publisher.unconfirmed.popleft()
                publisher.confirmed = batch.last
                publisher.unconfirmed_cost -= batch.cost
            if publisher.unconfirmed:
                publisher.was_blocked = True
                self._end_burst(publisher)
            self._account(publisher)
        for publisher in awake:
            if publisher.peer is not None:
                self._top_up(publisher, now)
            self._watch_for_silence(publisher, now)
        while self._borrowers:
            publisher = next(iter(self._borrowers))
            if self.drawn + (lack := publisher.need - publisher.unused) > self._size:
                break
            self._grant(publisher, lack, now)
            self._watch_for_silence(publisher, now)

    def _handle_silence(self, publisher: PublisherCredit, now: float) -> None:
        assert publisher.peer is not None
        arriving_at = self._context.transfers(publisher.peer).arriving_at
        is_uploading = now < arriving_at + self._context.limits.stuck_seconds
        publisher.silent_intervals = 0 if is_uploading else publisher.silent_intervals + 1
        if publisher.silent_intervals < publisher.max_silent_intervals:
            self.silence.touch(publisher, now)
        else:
            publisher.is_reclaimed = True
            self._end_burst(publisher)
            self._account(publisher)

    def _watch_for_silence(self, publisher: PublisherCredit, now: float) -> None:
        publisher.silent_intervals = 0
        if not publisher.is_reclaimed and ALLOWANCE < publisher.unused >= publisher.need:
            self.silence.touch(publisher, now)
        else:
            self.silence.forget(publisher)

    def _end_burst(self, publisher: PublisherCredit) -> None:
        if publisher in self._bursting:
            self._bursting.remove(publisher)
            publisher.allowance = ALLOWANCE

    def _spend(self, publisher: PublisherCredit, cost: int) -> None:
        if not publisher.credit.covers(cost, 0):
            raise ProtocolError("it published beyond its credit")
        publisher.credit.spend(cost, 0)
        publisher.need = 0
        self._borrowers.pop(publisher, None)
        self.awake[publisher] = None

    def _top_up(self, publisher: PublisherCredit, now: float) -> None:
        """Grant up to its allowance and its share. If that is too little, it waits to borrow."""
        share, half = 0, self._size // 2
        if publisher in self._busy and not publisher.is_reclaimed:
            available = publisher.drawn + max(0, half - self.drawn)
            share = min(self._context.limits.buffer_bytes, half // len(self._busy), available)
            if share < self._burst_bytes and self._may_burst(publisher):
                self._bursting.add(publisher)
                publisher.allowance = ALLOWANCE + self._burst_bytes
        is_overdrawn = self.drawn > self._size * (1 + BURST_SHARE)
        target = share + (0 if is_overdrawn else publisher.allowance)
        self._grant(publisher, target - publisher.unconfirmed_cost - publisher.unused, now)
        if publisher.need > publisher.unused and not publisher.unconfirmed:
            self._borrowers[publisher] = None

    def _may_burst(self, publisher: PublisherCredit) -> bool:
        fits = publisher.need <= self._burst_bytes
        return fits and not publisher.was_blocked and len(self._bursting) < MAX_BURSTING

    def _grant(self, publisher: PublisherCredit, size: int, now: float) -> None:
        """Add `size` to the credit if it is positive, and send or schedule any `Confirm` due."""
        publisher.credit.raise_to(0, publisher.credit.byte_limit + size)
        self._account(publisher)
        if publisher.need <= publisher.unused:
            self._borrowers.pop(publisher, None)
        confirm = publisher.confirmed, publisher.credit.byte_limit
        if confirm == publisher.last_confirm:
            return
        number, byte_limit = publisher.last_confirm
        is_low = byte_limit - publisher.credit.bytes_sent < ALLOWANCE // 2
        is_only_credit = number == publisher.confirmed  # A delay would save no message.
        if is_low or is_only_credit or number < publisher.awaited or publisher in self._busy:
            assert publisher.peer is not None
            self.delayed_confirms.clear(publisher)
            publisher.last_confirm = confirm
            self._context.out.send(publisher.peer, Confirm(*confirm))
        else:
            self.delayed_confirms.set(publisher, now + CONFIRM_DELAY)

    def _account(self, publisher: PublisherCredit) -> None:
        """Restore the invariant after a change to the publisher."""
        unused = 0 if publisher.is_reclaimed else publisher.unused
        drawn = max(0, publisher.unconfirmed_cost + unused - publisher.allowance)
        self.drawn += drawn - publisher.drawn
        publisher.drawn = drawn
