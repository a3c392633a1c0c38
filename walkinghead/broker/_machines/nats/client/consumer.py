"""A consumer, on JetStream, for as long as one connection lasts.

A message is *arrived*, then *untaken* in the client's buffer, then *taken* until its verdict. This
machine keeps the application's deadline. JetStream's own is a little longer, and is put off for
as long as we hold the message, so it passes only if this process has died or is frozen.

A last attempt is marked before it begins, and begins only when no earlier repeat is unsettled. So
a message that kills its consumers becomes a dead letter, and its neighbours do not.
"""

import itertools
import math
from collections import deque
from collections.abc import Callable, Iterable
from functools import partial

import attrs

from ....._core.alarms import Alarms
from ....._core.errors import WalkingheadError
from ...messages import (
    Attempt,
    ConsumerOpened,
    Deliver,
    Noted,
    OpenConsumer,
    Report,
    Rest,
    Rested,
)
from ..wire import Parcel
from .envelope import HEADER_BYTES, unseal
from .exchange import ROUND_TRIP, Chore, Steps
from .jetstream import JetStream
from .puller import Puller
from .verdicts import IN_PROGRESS, Held, Lapsed, Verdicts

LEAST_MARGIN, MARGIN_SHARE = 0.25, 0.1
"""By which JetStream's deadline is the longer."""
TOUCHES = 4


@attrs.define(eq=False)
class _Duty:
    """Something that JetStream is being told. Duties are confirmed to the client in order."""

    count: int
    confirmation: object = None
    is_done: bool = False


class NatsConsumer:
    def __init__(
        self,
        opening: OpenConsumer,
        jetstream: JetStream,
        lapsed: Lapsed,
        tell: Callable[[object], None],
        refuse: Callable[[int, WalkingheadError], None],
    ) -> None:
        self._handle, self._prefetch = opening.handle, opening.prefetch
        self._deadline = opening.deadline_ms / 1000
        self._margin = max(LEAST_MARGIN, MARGIN_SHARE * self._deadline)
        self._jetstream, self._exchange, self._lapsed = jetstream, jetstream.exchange, lapsed
        self._tell, self._fail = tell, partial(refuse, opening.handle)
        self._key = self._epoch = self._delivered = self._taken = self._limit = 0
        self._held: dict[int, Held] = {}
        self._arrived: deque[tuple[Held, bytes]] = deque()
        self._untaken: deque[tuple[Held, int]] = deque()
        self._buffered_bytes = 0
        self._strays: list[Held] = []
        """They came from a pull that was given up."""
        self._deadlines = Alarms[Held]()
        self._touch_due = math.inf
        self._duties: deque[_Duty] = deque()
        self._unconfirmed = 0
        self._is_closed = False
        self._puller: Puller
        self._verdicts: Verdicts
        self._chore: Chore | None = self._exchange.start(self._open(opening.queue), self._fail)

    @property
    def is_busy(self) -> bool:
        return bool(self._duties)

    def handle_message(self, message: object) -> None:
        if isinstance(message, Report):
            self._handle_report(message)
        elif isinstance(message, Rest):
            self._begin_rest()
            self._epoch += 1
            self._duties[-1].confirmation = Rested(self._handle, self._epoch)

    def close(self, *, is_lost: bool) -> None:
        """After a loss, the application may yet acknowledge what it has taken."""
        self._is_closed = True
        self._exchange.cancel(self._chore)
        self._exchange.cancel_call(self._handle_deadline)
        if not self._key:
            return
        # The client may have taken more than it has told us, so these cannot be released.
        given = [held for held, _ in self._untaken]
        if not is_lost:
            given += (held for held in self._held.values() if held.is_taken)
        self._untaken.clear()
        self._begin(self._verdicts.give_back(self._let_go(given)), len(given))
        self._begin_rest()
        self._let_go(list(self._held.values()))

    def _open(self, queue: str) -> Steps[None]:
        stream = yield from self._jetstream.open_queue(queue)
        self._verdicts = Verdicts(queue, stream, self._jetstream)
        self._puller = Puller(
            stream,
            self._deadline + self._margin,
            self._jetstream,
            on_parcel=self._handle_parcel,
            on_ready=self._pull,
            on_error=self._fail,
        )
        yield from self._puller.set_up()
        self._key, self._chore = stream.key, None
        self._tell(ConsumerOpened(self._handle, self._key))

    # From JetStream to the client.

    def _pull(self) -> None:
        limits, jetstream = self._jetstream.limits, self._jetstream
        count = min(
            self._limit - self._delivered - len(self._arrived),
            self._prefetch - len(self._held),
            limits.buffer_messages - len(self._held) - self._unconfirmed,
        )
        if count > 0 and (room := limits.buffer_bytes - self._buffered_bytes) > 0:
            largest = jetstream.server["max_payload"].number + 4 * HEADER_BYTES
            self._puller.pull(count, room + largest)

    def _handle_parcel(self, parcel: Parcel, is_wanted: bool) -> None:
        if (place := _place_of(parcel.reply)) is None:
            return
        (deliveries, sequence), now = place, self._exchange.now
        if held := self._held.get(sequence):  # JetStream had lost patience, or its leader.
            held.deliveries, held.reply, held.touched_at = deliveries, parcel.reply, now
        else:
            sender, packed, _ = unseal(parcel)
            held = Held(sequence, deliveries, parcel.reply, sender, now, now, parcel=parcel)
            if not is_wanted:
                self._strays.append(held)
                return
            self._held[sequence] = held
            self._arrived.append((held, packed))
            self._buffered_bytes += len(packed)
        self._go_on()

    def _go_on(self) -> None:
        if self._is_closed:
            return
        if self._arrived and (self._chore is None or self._chore.is_over):
            self._chore = self._exchange.start(self._deliver_all(), self._fail)
        self._pull()
        if self._held and self._touch_due == math.inf:
            self._touch_due = self._exchange.now + self._puller.ack_wait / TOUCHES
        self._exchange.call_at(
            min(self._touch_due, self._deadlines.deadline), self._handle_deadline
        )

    def _deliver_all(self) -> Steps[None]:
        while self._arrived and (room := self._room()) > 0:
            some = [held for held, _ in itertools.islice(self._arrived, room)]
            if repeats := [held for held in some if held.deliveries > 1 and not held.is_counted]:
                spent = yield from self._verdicts.count_attempts(repeats)
                self._withdraw(spent)
                for held in spent:
                    self._begin(self._verdicts.bury(held), 1)
            elif ordinary := list(itertools.takewhile(self._is_ordinary, some)):
                self._deliver(len(ordinary))
            elif self._untaken:
                break
            elif any(held.is_taken and held.attempt > 1 for held in self._held.values()):
                if not self._get_round(some[0]):
                    break
            else:
                yield from self._verdicts.mark_as_last(some[0])
                if self._arrived and self._arrived[0][0] is some[0]:
                    self._deliver(1)
        self._pull()

    def _get_round(self, blocked: Held) -> bool:
        """A last attempt must wait, so others pass it, or it goes back. Returns whether any do."""
        if self._exchange.now > blocked.arrived_at + self._deadline / 2:
            self._withdraw([blocked])
            self._begin(self._verdicts.release([blocked]), 1)
            return True
        self._arrived = deque(sorted(self._arrived, key=lambda each: self._must_wait(each[0])))
        return not self._must_wait(self._arrived[0][0])

    def _must_wait(self, held: Held) -> bool:
        return held.is_counted and not self._is_ordinary(held)

    def _room(self) -> int:
        unsettled = len(self._held) - len(self._arrived)
        return min(self._limit - self._delivered, self._prefetch - unsettled)

    def _is_ordinary(self, held: Held) -> bool:
        return held.deliveries == 1 or not self._verdicts.is_last(held)

    def _deliver(self, count: int) -> None:
        some = [self._arrived.popleft() for _ in range(count)]
        for held, packed in some:
            self._untaken.append((held, len(packed)))
            held.parcel = held.parcel if self._verdicts.is_last(held) else None
        self._delivered += count
        columns = zip(*((held.sequence, held.attempt, data) for held, data in some), strict=True)
        self._tell(Deliver(self._handle, self._epoch, *columns))

    def _withdraw(self, messages: list[Held]) -> None:
        """From those that have arrived."""
        if gone := set(self._let_go(messages)):
            self._buffered_bytes -= sum(len(data) for held, data in self._arrived if held in gone)
            self._arrived = deque(each for each in self._arrived if each[0] not in gone)

    # From the client to JetStream.

    def _handle_report(self, report: Report) -> None:
        self._limit = max(self._limit, report.limit)
        while self._taken < report.taken and self._untaken:
            self._take(*self._untaken.popleft())
        for extension in report.extensions:
            for held in self._find([extension.attempt]):
                self._deadlines.clear(held)
                self._deadlines.set(held, self._exchange.now + extension.ms / 1000)
                self._touch(held)
        if report.acks:
            self._acknowledge(report.acks)
        if failures := self._let_go(self._find(report.nacks)):
            self._begin(self._verdicts.fail(failures), len(failures))
        if releases := self._let_go(self._find(report.releases)):
            self._begin(self._verdicts.release(releases), len(releases))
        self._duties.append(_Duty(0, Noted(self._handle, report.serial), is_done=True))
        self._confirm()

    def _take(self, held: Held, size: int) -> None:
        self._taken += 1
        self._buffered_bytes -= size
        if self._held.get(held.sequence) is held:
            held.is_taken = True
            self._deadlines.set(held, self._exchange.now + self._deadline)
            if self._exchange.now > held.touched_at + self._margin / 2:
                self._touch(held)

    def _acknowledge(self, sequences: tuple[int, ...]) -> None:
        own = [held for sequence in sequences if (held := self._held.get(sequence))]
        self._withdraw([held for held in own if not held.is_taken])
        self._let_go(own)
        acks = [held for each in sequences if (held := self._lapsed.get(self._key, each))]

        def steps() -> Steps[None]:
            yield from self._verdicts.acknowledge(acks)
            for held in acks:
                self._lapsed.forget(self._key, held.sequence)

        if acks:
            self._begin(steps(), len(acks))

    def _find(self, attempts: Iterable[Attempt]) -> list[Held]:
        found = ((self._held.get(each.sequence), each.number) for each in attempts)
        return [held for held, number in found if held and held.is_taken and held.attempt == number]

    def _let_go(self, messages: list[Held]) -> list[Held]:
        """Returns those that were still held."""
        messages = [
            each for each in dict.fromkeys(messages) if self._held.get(each.sequence) is each
        ]
        for held in messages:
            del self._held[held.sequence]
            self._deadlines.clear(held)
            self._lapsed.add(self._key, held)
        return messages

    def _begin_rest(self) -> None:
        self._puller.stop()
        self._exchange.cancel(self._chore)
        unseen = self._let_go([held for held, _ in (*self._untaken, *self._arrived)])
        self._untaken, self._arrived = deque(), deque()
        self._delivered = self._taken = self._limit = self._buffered_bytes = 0

        def steps() -> Steps[None]:
            yield ROUND_TRIP
            messages, self._strays = unseen + self._strays, []
            repeats = [held for held in messages if held.deliveries > 1 and not held.is_counted]
            spent = yield from self._verdicts.count_attempts(repeats)
            yield from self._verdicts.release([held for held in messages if held not in spent])
            yield from self._verdicts.give_back(spent)

        self._begin(steps(), len(unseen))

    def _begin(self, steps: Steps[None], count: int) -> None:
        self._duties.append(duty := _Duty(count))
        self._unconfirmed += count

        def finish() -> None:
            duty.is_done = True
            self._confirm()

        def see_through() -> Steps[None]:
            yield from steps
            finish()

        def give_up(error: WalkingheadError) -> None:
            self._fail(error)
            finish()

        self._exchange.start(see_through(), give_up)

    def _confirm(self) -> None:
        while self._duties and self._duties[0].is_done:
            self._unconfirmed -= (duty := self._duties.popleft()).count
            if duty.confirmation and not self._is_closed:
                self._tell(duty.confirmation)
        self._go_on()

    def _handle_deadline(self) -> None:
        now = self._exchange.now
        if overdue := self._let_go(self._deadlines.take_due(now)):
            self._begin(self._verdicts.fail(overdue), len(overdue))
        if now >= self._touch_due:
            self._touch_due = math.inf
            for held in self._held.values():
                if now >= held.touched_at + self._puller.ack_wait / TOUCHES:
                    self._touch(held)
        self._go_on()

    def _touch(self, held: Held) -> None:
        held.touched_at = self._exchange.now
        self._exchange.publish(held.reply, IN_PROGRESS)


def _place_of(reply: bytes) -> tuple[int, int] | None:
    """The count of deliveries and the sequence. A longer form begins with a domain and a hash."""
    parts = reply.split(b".")
    numbers = parts[4:6] if len(parts) == 9 else parts[6:8]
    if parts[:2] != [b"$JS", b"ACK"] or len(numbers) < 2:
        return None
    if not all(number.isdigit() and len(number) < 20 for number in numbers):
        return None
    return int(numbers[0]), int(numbers[1])
