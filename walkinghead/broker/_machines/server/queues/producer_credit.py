"""Link credit for a queue's producers. `ProducerCredit.grant_credit` shares it out."""

from collections import OrderedDict
from collections.abc import Callable, Iterable

import attrs

from ....._core.credit import Credit
from ....._core.errors import ProtocolError
from ....._core.limits import MIB
from ....._core.timers import TimerHeap
from ...protocol.queues import CreditGrant, CreditRevoke, Full
from ..config import BrokerContext
from .amount import NOTHING, Amount
from .disk import DiskMonitor
from .sessions import MIN_REVOKE_TIMEOUT, ProducerHandle

FIRST_GRANT = Amount(1000, MIB + 1024)
"""The most that a new handle gets before it asks. It covers a message of the default limit."""
REVIEWS_PER_CREDIT = 16
"""Working out a share costs more than storing a message, so it waits until 1/16 of one is spent."""
_SMALLEST = Amount(1, 1)


@attrs.define
class Capacity:
    """Room for messages, of which credit reserves a part.

    Invariants: `reserved` is the unused credit of `holders`, and no grant takes it past what
    `contents` leaves of `limit`.
    """

    max_limit: Amount
    contents: Callable[[], Amount]
    _headroom: Amount = NOTHING
    """This much is only for producers that are blocked, and is never granted in advance."""
    limit: Amount = attrs.Factory(lambda self: self.max_limit, takes_self=True)
    """It is below `max_limit` while the disk is short of space."""
    reserved: Amount = NOTHING
    holders: dict[ProducerHandle, None] = attrs.Factory(dict)

    @property
    def free(self) -> Amount:
        return self.limit - self.contents() - self.reserved

    @property
    def spare(self) -> Amount:
        """What may be granted in advance."""
        return self.free - self._headroom

    def could_hold(self, amount: Amount) -> bool:
        """Whether this would fit if all credit were returned."""
        return (self.limit - self.contents()).covers(amount)

    def resize(self, limit: Amount) -> None:
        """Change the limit, and make half of it headroom."""
        self.limit, self._headroom = limit, limit // 2

    def fair_share(self, newcomers: int) -> Amount:
        """An equal part for each holder, and for so many more."""
        # Where there is headroom, the contents change too quickly to be worth revoking credit for.
        taken = self.contents() if self._headroom == NOTHING else self._headroom
        return (self.limit - taken) // max(1, len(self.holders) + newcomers)

    def check_invariants(self) -> None:
        assert self.reserved == sum((producer.unused for producer in self.holders), NOTHING)
        assert (self.max_limit - self.contents()).covers(self.reserved)


class ProducerCredit:
    """Grants one queue's producers their credit, and so makes sure that nothing overflows.

    Each grant reserves room in two capacities: the queue's own, and the broker's *transit* memory
    for messages on their way to the disk, which shrinks to what fits on that disk.

    A producer that has asked for credit is *blocked*. Those are served first, in turn. Only when
    none is blocked do others get credit in advance, which saves a round trip for each message. A
    producer whose message does not fit the disk waits apart, in `DiskMonitor`, and holds up nobody.

    Credit is revoked when somebody else needs its room. If the producer does not return it in time,
    `QueueTable` detaches the handle. That loses nothing: a producer keeps each message until it is
    stored.

    Invariant: a producer's unused credit is reserved in both capacities, until it is spent or
    returned or the handle is closed.
    """

    def __init__(
        self,
        broker: BrokerContext,
        capacity: Capacity,
        transit: Capacity,
        disk: DiskMonitor,
        revoke_deadlines: TimerHeap[ProducerHandle],
    ) -> None:
        self._out = broker.out
        self._window = Amount(broker.limits.buffer_messages, broker.limits.buffer_bytes)
        """The most unused credit that a producer gets, unless its next message needs more."""
        self.capacity, self._transit = self._capacities = capacity, transit
        self._disk = disk
        self._revoke_deadlines = revoke_deadlines
        self.producers: dict[ProducerHandle, None] = {}
        self._blocked: OrderedDict[ProducerHandle, None] = OrderedDict()
        self._active: dict[ProducerHandle, None] = {}
        """Those that have done something since `grant_credit` last considered them."""
        self._sent_full: dict[ProducerHandle, None] = {}
        """Those that have had `Full` for the queue, and no grant since."""
        self.waits_for_transit = False
        """Whether it was transit memory that was lacking, which the next commit frees."""

    def add(self, producer: ProducerHandle) -> None:
        self.producers[producer] = self._active[producer] = None

    def remove(self, producer: ProducerHandle) -> None:
        self._void_credit(producer)
        self._disk.remove_waiting(producer)
        self._disk.refused.pop(producer, None)
        for table in (self.producers, self._blocked, self._active, self._sent_full):
            table.pop(producer, None)

    def spend(self, producer: ProducerHandle, amount: Amount) -> None:
        """Charge a batch to its producer. Raises `ProtocolError` if it is beyond the credit."""
        if not (before := producer.unused).covers(amount):
            raise ProtocolError("it sent beyond its credit")
        producer.credit.spend(amount.size, amount.messages)
        unused = self._update_reserved(producer, before)
        self._blocked.pop(producer, None)
        self._disk.remove_waiting(producer)
        if not (producer.review_below and unused.covers(producer.review_below)):
            self._active[producer] = None

    def handle_request(self, producer: ProducerHandle, size: int) -> None:
        self._disk.remove_waiting(producer)
        producer.need = Amount(1, size)
        if not size or producer.unused.covers(producer.need):  # Or a grant is on its way.
            self._blocked.pop(producer, None)
        elif self._disk.fits(producer.need):
            self._blocked[producer] = self._active[producer] = None
        else:
            self._wait_for_disk(producer)

    def handle_return(self, producer: ProducerHandle) -> None:
        producer.epoch += 1
        producer.session.revoke_timeout = MIN_REVOKE_TIMEOUT
        self._void_credit(producer)
        self._active.pop(producer, None)
        if producer in self._blocked:
            self._active[producer] = None

    def handle_disk_room(self, producer: ProducerHandle) -> None:
        """The disk has room again for a producer that waited for it, or was refused."""
        if producer in self._disk.waiting:
            self.handle_request(producer, producer.need.size)
        if producer in self._disk.refused:
            # A grant ends the refusal, even if it adds no credit.
            self._send_grant(producer)
            self._active[producer] = None

    def make_room(self, amount: Amount, now: float) -> bool:
        """Whether a message that has no credit fits now. If not, revoke the credit in its way."""
        return self._make_room(amount, amount, None, now)

    def grant_credit(self, now: float) -> None:
        """Serve the blocked producers in turn, and if none is left, top up the active ones."""
        self.waits_for_transit = False
        while self._blocked:
            producer = next(iter(self._blocked))
            if not self._disk.fits(need := producer.need):
                self._wait_for_disk(producer)
                continue
            if not self._make_room(need, need - producer.unused, producer, now):
                if not self.capacity.could_hold(need):
                    self._send_full()
                return
            self._grant(producer, self._share(producer, now).at_least(need))
        if not self.capacity.could_hold(_SMALLEST):
            self._send_full()
            return
        for producer in (*self._sent_full, *self._active):
            self._top_up(producer, now)
        self._active.clear()

    def revoke(self, producers: Iterable[ProducerHandle], now: float) -> None:
        """Ask for their credit back. It stays reserved until they answer, or are detached."""
        for producer in producers:
            if not producer.is_revoked:
                producer.is_revoked = True
                self._revoke_deadlines.set(producer, now + producer.session.revoke_timeout)
                self._out.send(producer.peer, CreditRevoke(producer.handle, producer.epoch))
                self._out.log_debug(f"recalled credit for {producer.queue}", "others wait for room")

    def _wait_for_disk(self, producer: ProducerHandle) -> None:
        for table in (self._blocked, self._active, self._sent_full):
            table.pop(producer, None)
        self._disk.add_waiting(producer)

    def _make_room(
        self, need: Amount, lack: Amount, asker: ProducerHandle | None, now: float
    ) -> bool:
        """Whether `lack` is free. If not, revoke others' credit if that would let `need` in."""
        short = next((each for each in self._capacities if not each.free.covers(lack)), None)
        self.waits_for_transit |= short is self._transit
        if short and short.could_hold(need):
            self.revoke((holder for holder in short.holders if holder is not asker), now)
        return short is None

    def _share(self, producer: ProducerHandle, now: float) -> Amount:
        """How much unused credit it may have. If that is scarce, revoke what is unfairly held."""
        share, unused = self._window, producer.unused
        for capacity in self._capacities:
            # Count those that will hold credit besides the present holders.
            newcomers = len(self._blocked)
            if producer not in capacity.holders:
                newcomers = max(newcomers, 1)
            elif producer in self._blocked:
                newcomers -= 1
            fair = capacity.fair_share(newcomers)
            share = share.at_most(fair.at_least(_SMALLEST))
            available = unused + capacity.spare
            if not available.covers(share // 2):
                others = (other for other in capacity.holders if other is not producer)
                self.revoke((other for other in others if not fair.covers(other.unused)), now)
            share = share.at_most(available)
        return share

    def _top_up(self, producer: ProducerHandle, now: float) -> None:
        """Grant credit in advance, if the producer has less than half of its share left."""
        if producer.is_revoked:
            share = NOTHING
        elif producer.epoch or producer.credit.limit:
            share = self._share(producer, now)
        else:  # It has not sent anything yet, and may never, so nobody loses credit for it.
            share = FIRST_GRANT.at_most(self._window)
            for capacity in self._capacities:
                share = share.at_most(capacity.spare // (len(capacity.holders) + 1))
        if share.covers(_SMALLEST) and not (producer.unused + producer.unused).covers(share):
            self._grant(producer, share)
        elif producer in self._sent_full:
            self._grant(producer, NOTHING)  # Any grant tells it that the queue is no longer full.
        producer.review_below = producer.unused - producer.unused // REVIEWS_PER_CREDIT

    def _grant(self, producer: ProducerHandle, unused: Amount) -> None:
        """Raise the producer's unused credit to at least this much, and tell it."""
        credit, before = producer.credit, producer.unused
        credit.raise_to(credit.sent + unused.messages, credit.bytes_sent + unused.size)
        self._update_reserved(producer, before)
        producer.review_below = None
        self._blocked.pop(producer, None)
        self._send_grant(producer)

    def _send_grant(self, producer: ProducerHandle) -> None:
        self._sent_full.pop(producer, None)
        self._disk.refused.pop(producer, None)
        limits = producer.credit.limit, producer.credit.byte_limit
        self._out.send(producer.peer, CreditGrant(producer.handle, producer.epoch, *limits))

    def _send_full(self) -> None:
        for producer in self._active:
            is_out_of_credit = producer in self._blocked or not producer.unused.covers(_SMALLEST)
            if is_out_of_credit and producer not in self._sent_full:
                self._sent_full[producer] = None
                self._out.send(producer.peer, Full(producer.handle))
        self._active.clear()

    def _void_credit(self, producer: ProducerHandle) -> None:
        before, producer.credit, producer.is_revoked = producer.unused, Credit(), False
        producer.review_below = None
        self._update_reserved(producer, before)
        self._revoke_deadlines.clear(producer)

    def _update_reserved(self, producer: ProducerHandle, before: Amount) -> Amount:
        """Restore the invariant after a producer's unused credit has changed. Return that."""
        unused = producer.unused
        messages, size = unused.messages - before.messages, unused.size - before.size
        for capacity in self._capacities:
            reserved = capacity.reserved
            capacity.reserved = Amount(reserved.messages + messages, reserved.size + size)
            if unused.messages or unused.size:
                capacity.holders[producer] = None
            else:
                capacity.holders.pop(producer, None)
        return unused
