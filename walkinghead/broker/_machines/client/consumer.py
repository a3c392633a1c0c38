"""The client's side of a consumer."""

import math
from collections import deque
from collections.abc import Iterable
from itertools import repeat
from typing import NamedTuple

import attrs

from ...._core.errors import ProtocolError, WalkingheadError
from ...._core.events import LogEvent
from ...._core.limits import Limits
from ..protocol.options import SENDERS, JobId
from ..protocol.queues import (
    AckConfirm,
    AckWithResult,
    Attempt,
    CloseConsumer,
    ConsumerOpened,
    Deliver,
    Disposition,
    Drain,
    Drained,
    Extension,
    NackDetails,
    OpenConsumer,
    Overdue,
    Suspended,
)
from .client import ClientMachine
from .prefetch import AdaptivePrefetch

MAX_EXCESS_AGE = 1.0
"""A buffer of over four windows is given back once its oldest delivery is this old."""
SLOW_WORK_SECONDS = 0.01
"""After work that takes longer, the next disposition is urgent."""
SECONDS_PER_STEP = 0.0005
"""The time that is put down to each step of the client's other consumers, not to our work."""
MAX_MS = 2**53


class Received(NamedTuple):
    """One delivery, as it arrived."""

    queue_key: int
    sequence: int
    attempt: int
    payload: bytes
    at: float
    """When it arrived."""
    losses: int
    """How many connections the consumer had lost when this arrived."""
    origin: tuple[int, ...] = ()
    """As in `Deliver.origins`, without the count. It is empty from a broker of release 0.1.0."""

    @property
    def id(self) -> JobId:
        if not self.origin:
            return JobId(self.queue_key % SENDERS, self.sequence)
        sender, first_number, first_sequence, _ = self.origin
        return JobId(sender, first_number + self.sequence - first_sequence)


class Nack(NamedTuple):
    """What a consumer says of an attempt that has failed."""

    reason: str = ""
    delay: float | None = None


PLAIN_NACK = Nack()


@attrs.define
class _Settled:
    """Acks and nacks, which are sent again if the broker has not confirmed them."""

    acks: list[int] = attrs.Factory(list)
    results: dict[int, bytes] = attrs.Factory(dict)
    """The acks that have results, by sequence."""
    nacks: dict[Attempt, Nack] = attrs.Factory(dict)

    def __bool__(self) -> bool:
        return bool(self.acks or self.results or self.nacks)

    @classmethod
    def joined(cls, parts: Iterable["_Settled"]) -> "_Settled":
        whole = cls()
        for part in parts:
            whole.acks += part.acks
            whole.results |= part.results
            whole.nacks |= part.nacks
        return whole


def _ms(seconds: float) -> int:
    return math.ceil(min(seconds * 1000, MAX_MS))


def _origins(deliver: Deliver) -> list[tuple[int, ...]]:
    """Each message's origin. Raises `ProtocolError`."""
    flat, count = deliver.origins, len(deliver.payloads)
    if not flat:
        return [()] * count
    if len(flat) % 5 or sum(flat[::5]) != count:
        raise ProtocolError("a delivery's origins do not fit its messages")
    origins: list[tuple[int, ...]] = []
    for start in range(0, len(flat), 5):
        origins += [flat[start + 1 : start + 5]] * flat[start]
    return origins


class ConsumerMachine:
    """Prefetches deliveries from one queue, gives credit for more, and sends dispositions.

    An ack is kept until the broker has stored it, and is sent again after a reconnect. A lost
    connection returns the unsettled deliveries to their queue, unless the cause was the broker's
    restart. So on reopening, the consumer *claims* them, and then settles them as usual.

    An open consumer gives credit, except in these states:

    | State    | Entered when                                       | Left at                  |
    |----------|----------------------------------------------------|--------------------------|
    | paused   | the application pauses it                          | its resuming             |
    | idle     | nothing has been taken for half of `ack_deadline`  | the next `want`          |
    | draining | it sends `Drain`, which empties `buffer`           | the broker's `Drained`   |

    It drains when it is paused, idle or suspended, and when `buffer` has become far too long for
    the application's pace. The broker then releases those messages, at no cost in attempts.

    While the connection is in doubt (see `ConnectionLiveness`), a *probe* goes before the next
    delivery: a disposition that the broker must answer. If the connection has ended instead,
    `buffer` is lost.

    Invariant: `buffer` holds only deliveries of this connection and this epoch.
    """

    def __init__(
        self,
        *,
        queue: str,
        prefetch: int | None,
        ack_deadline: float,
        client: ClientMachine,
        limits: Limits,
        now: float,
    ) -> None:
        self.queue = queue
        self._client = client
        self._adaptive = AdaptivePrefetch() if prefetch is None else None
        self._prefetch = min(prefetch or limits.buffer_messages, limits.buffer_messages)
        self.ack_deadline = ack_deadline
        self._handle = self._queue_key = self._epoch = self._drained_epoch = 0
        self.buffer: deque[Received] = deque()
        self._redelivered: set[int] = set()
        """The sequences in the buffer that have had an attempt before."""
        self._taken = 0
        self._unsettled: dict[int, tuple[int, float]] = {}
        """For each sequence that the application has taken, its attempt and its deadline."""
        self._reported = (0, 0)
        """`taken` and `limit` in this epoch's latest disposition."""
        self._active_at = now
        self._steps_counted = client.consumer_steps
        """The client's count when we were last active, plus our own steps since."""
        self.is_urgent = False
        """Whether to send at once: the application may soon block the event loop, or be killed."""
        self._settled = _Settled()
        """Since the last disposition."""
        self._releases: list[Attempt] = []
        self._extensions: dict[Attempt, Extension] = {}
        self._sent: deque[tuple[int, _Settled]] = deque()
        """What the broker has not confirmed, by the serial of its disposition."""
        self.expires_at = math.inf
        """When a job in `buffer` may expire. It must not be taken after that."""
        self._serial = self.confirmed_serial = 0
        self.is_open = self.is_paused = self.is_idle = self.has_ended = False
        self._must_send = False
        self._probe = 0
        """The serial of the probe for the next delivery, or 0 if none has been sent."""
        self._probe_deadline = math.inf
        """When to stop waiting for its answer. It is infinite while nobody waits for one."""
        self.losses = 0
        """How many connections it has lost."""
        self.error: WalkingheadError | None = None
        client.add(self, now)

    @property
    def window(self) -> int:
        """How many deliveries it gives credit for, beyond those that have been taken."""
        return min(self._adaptive.window, self._prefetch) if self._adaptive else self._prefetch

    @property
    def unconfirmed(self) -> int:
        """How many acks are not known to be on the broker's disk."""
        return sum(len(each.acks) + len(each.results) for each in self._all_settled())

    def _all_settled(self) -> list[_Settled]:
        return [*(each for _, each in self._sent), self._settled]

    @property
    def is_blocked(self) -> bool:
        """Whether the buffer must wait for a probe's answer, or for a closed connection's end."""
        return self._probe_deadline != math.inf or self._client.liveness.is_closed

    # For the application.

    def probe_if_in_doubt(self, now: float) -> None:
        """Send a probe, but only one for each delivery, or a client that often stalls gets none."""
        if self._client.liveness.is_in_doubt and not self._probe:
            # On a link that is slow for the deadline, a longer wait would only lose the buffer.
            self._probe, self._probe_deadline = self.request_confirm(), now + self.ack_deadline / 4

    def drop_expired(self, now: float) -> None:
        """Give the buffer back if a job in it may have expired. The broker then sees to that."""
        if now >= self.expires_at:
            self.expires_at = math.inf
            if self.buffer:
                self.drain()

    def take(self, now: float) -> Received:
        """Remove the next delivery from `buffer`, which must have one."""
        received = self.buffer.popleft()
        self._taken += 1
        self._unsettled[received.sequence] = received.attempt, now + self.ack_deadline
        if self._probe:
            self._probe, self._probe_deadline = 0, math.inf
        if not self.buffer:
            self.expires_at = math.inf
        if received.attempt > 1:
            self._redelivered.discard(received.sequence)
        if self._adaptive:
            self._adaptive.note_request(now, is_served=True)
        self._note_activity(received, now)
        return received

    def want(self, now: float) -> None:
        """The application has found the buffer empty."""
        if self._adaptive:
            self._adaptive.note_request(now, is_served=False)
        self.is_idle = False
        self._client.wake(self)

    def ack(self, received: Received, now: float, result: bytes = b"") -> None:
        if received.queue_key == self._queue_key:
            if result:
                self._settled.results[received.sequence] = result
            else:
                self._settled.acks.append(received.sequence)
            self._unsettled.pop(received.sequence, None)
            # If it came back during the work, its redelivery must not be worked on too.
            if received.sequence in self._redelivered:
                self._drain()
        self._note_activity(received, now)

    def give_back(
        self, received: Received, now: float, *, failed: bool, nack: Nack = PLAIN_NACK
    ) -> None:
        """Nack the delivery if it has `failed`, and otherwise release it."""
        if received.queue_key == self._queue_key:
            attempt = Attempt(received.sequence, received.attempt)
            if failed:
                self._settled.nacks[attempt] = nack
            else:
                self._releases.append(attempt)
            if self._is_unsettled(received):
                del self._unsettled[received.sequence]
        self._note_activity(received, now)

    def extend(self, received: Received, seconds: float, now: float) -> None:
        if received.queue_key == self._queue_key:
            if self._is_unsettled(received) or received.sequence not in self._unsettled:
                self._unsettled[received.sequence] = received.attempt, now + seconds
            attempt = Attempt(received.sequence, received.attempt)
            self._extensions[attempt] = Extension(attempt, _ms(seconds))
            self._client.wake(self)

    def _is_unsettled(self, received: Received) -> bool:
        """Whether this very attempt is, since a later one may have been taken too."""
        return self._unsettled.get(received.sequence, (0,))[0] == received.attempt

    def set_paused(self, is_paused: bool) -> None:
        was_paused, self.is_paused, self.is_idle = self.is_paused, is_paused, False
        if is_paused and not was_paused:
            self._drain()
        self._client.wake(self)

    def drain(self) -> None:
        """Give back what has been prefetched, and fetch anew."""
        self._drain()
        self._client.wake(self)

    def request_confirm(self) -> int:
        """Return the `confirmed_serial` at which all dispositions so far will be on disk."""
        self._must_send = True
        self._client.wake(self)
        return self._serial + 1

    def end(self) -> None:
        """Give back what is prefetched, send the last disposition, and close the handle.

        It stays with its client until its acks are confirmed, to send them again if need be.
        """
        if not self.has_ended:
            self.set_paused(True)
            self.has_ended, self._unsettled = True, {}
            self._close_handle()

    def _close_handle(self) -> None:
        self._send_disposition()
        if self.is_open or not self._must_linger:
            self._client.send(CloseConsumer(self._handle))
        self.is_open = False
        self._leave_unless_lingering()

    @property
    def _must_linger(self) -> bool:
        return bool(self.unconfirmed and self._client.name and not self.error)

    def _leave_unless_lingering(self) -> None:
        if self._must_linger:
            self._client.lingering[self] = None
        else:
            self._client.remove(self)

    def _note_activity(self, received: Received, now: float) -> None:
        # Among many busy consumers each waits long for its turn, which is no sign of slow work.
        client = self._client
        excused = SECONDS_PER_STEP * (client.consumer_steps - self._steps_counted)
        self.is_urgent = now > self._active_at + SLOW_WORK_SECONDS + excused or received.attempt > 1
        self._active_at = now
        self._steps_counted = client.consumer_steps = client.consumer_steps + 1
        client.wake(self)

    def _count_step(self) -> None:
        self._client.consumer_steps += 1
        self._steps_counted += 1

    # Inputs.

    def open(self, handle: int, now: float) -> None:
        self._handle, client, ms = handle, self._client, _ms(self.ack_deadline)
        client.has_consumed = True
        self._forget_overdue(now)
        self._extensions = {}  # The claims have the latest deadlines.
        claims = [
            Extension(Attempt(sequence, attempt), _ms(deadline - now))
            for sequence, (attempt, deadline) in self._unsettled.items()
        ]
        self._settled, self._sent = _Settled.joined(self._all_settled()), deque()
        claims += [Extension(attempt, ms) for attempt in (*self._settled.nacks, *self._releases)]
        # These must count before the broker lets their messages go to others. A result is too
        # large to be part of the opening, so it follows at once.
        earlier = self._queue_key, tuple(self._settled.acks), tuple(claims)
        opening = handle, self.queue, self._prefetch, ms, client.name, *earlier
        client.send(OpenConsumer(*opening, takes_options=True))
        if client.name:
            self._send_results()

    def _send_results(self) -> None:
        for sequence, result in self._settled.results.items():
            self._client.send(AckWithResult(self._handle, self._queue_key, sequence, result))

    def _forget_overdue(self, now: float) -> None:
        self._unsettled = {key: each for key, each in self._unsettled.items() if each[1] > now}

    def fail(self, error: WalkingheadError) -> None:
        self.error = error
        self.end()
        self._client.remove(self)

    def handle_lost(self, now: float) -> None:
        self.is_open, self._drained_epoch = False, 0
        self.losses += 1
        self._releases += [Attempt(each.sequence, each.attempt) for each in self.buffer]
        self._begin_epoch(0)

    def handle_message(self, message: object, now: float) -> None:
        self._count_step()
        match message:
            case ConsumerOpened(_, key) if not self.is_open:
                if key != self._queue_key:
                    self._settled, self._unsettled = _Settled(), {}
                if key != self._queue_key or not self._client.name:
                    self._settled.nacks, self._releases, self._extensions = {}, [], {}
                self._queue_key, self.is_open = key, True
                self.request_confirm()
                if self.has_ended:
                    self._close_handle()
            case Deliver(_, epoch):
                if epoch == self._epoch:
                    self._handle_deliver(message, now)
            case AckConfirm(_, serial) if serial <= self._serial:
                self.confirmed_serial = max(self.confirmed_serial, serial)
                while self._sent and self._sent[0][0] <= serial:
                    self._sent.popleft()
                if serial >= self._probe and self._probe_deadline != math.inf:
                    self._probe_deadline = math.inf
                    self._client.liveness.note_answered()
                if self.has_ended and not self.unconfirmed:
                    self._client.remove(self)
            case Suspended(_, epoch):
                self._warn_of_deadline(now)
                if epoch == self._epoch:
                    self.drain()
            case Overdue():
                self._warn_of_deadline(now)
                self.request_confirm()
            case Drained(_, epoch) if epoch <= self._epoch:
                self._drained_epoch = epoch
                self._client.wake(self)
            case _:
                raise ProtocolError(f"that {type(message).__name__} does not fit its handle")

    def _warn_of_deadline(self, now: float) -> None:
        self._client.warn_of_deadline(
            f"a consumer of {self.queue} missed its acknowledgement deadline, so the work may be "
            f"done again: raise ack_deadline (now {self.ack_deadline:g} s), "
            "or call extend() during long work",
            now,
        )

    def _handle_deliver(self, deliver: Deliver, now: float) -> None:
        columns, key = (deliver.sequences, deliver.attempts, deliver.payloads), self._queue_key
        credit = self._reported[1] - self._taken - len(self.buffer)
        if len(set(map(len, columns))) > 1 or len(columns[2]) > credit or not all(columns[2]):
            raise ProtocolError("a delivery is malformed, or beyond the credit")
        if not self.buffer:
            self._active_at, self._steps_counted = now, self._client.consumer_steps
        if deliver.expires_ms:
            self.expires_at = min(self.expires_at, now + deliver.expires_ms / 1000)
        rows = zip(
            repeat(key), *columns, repeat(now), repeat(self.losses), _origins(deliver), strict=False
        )
        # A named tuple's own constructor is Python, and would cost more than all of this.
        arrived = list(map(tuple.__new__, repeat(Received), rows))
        self.buffer += arrived
        if max(deliver.attempts, default=1) > 1:
            self._redelivered.update(each.sequence for each in arrived if each.attempt > 1)
        self._client.timers.set(self, min(self._idle_deadline, self.expires_at))

    @property
    def is_draining(self) -> bool:
        """Whether the broker has yet to confirm that it has taken back what was prefetched."""
        return self._drained_epoch != self._epoch

    @property
    def _idle_deadline(self) -> float:
        return self._active_at + self.ack_deadline / 2 if self.buffer else math.inf

    def advance(self, now: float) -> None:
        self._count_step()
        if now >= self._idle_deadline:
            self.is_idle = True
            self._drain()
        elif len(self.buffer) > 4 * self.window and now > self.buffer[0].at + MAX_EXCESS_AGE:
            self._drain()
        self.drop_expired(now)
        if now >= self._probe_deadline:
            self._probe_deadline = math.inf
        if len(self._unsettled) > 2 * self._prefetch:  # The application never settles some.
            self._forget_overdue(now)
        self._send_disposition()
        self._client.timers.set(
            self, min(self._idle_deadline, self._probe_deadline, self.expires_at)
        )

    def _drain(self) -> None:
        if self.is_open:
            self._send_disposition(gives_credit=False)
            self._client.send(Drain(self._handle))
            self._begin_epoch(self._epoch + 1)

    def _begin_epoch(self, epoch: int) -> None:
        self._epoch, self._taken, self._reported = epoch, 0, (0, 0)
        self._probe, self._probe_deadline = 0, math.inf
        self.buffer.clear()
        self._redelivered.clear()

    def _send_disposition(self, *, gives_credit: bool = True) -> None:
        """Send what has been settled, taken or credited since the last one, if anything."""
        is_waiting = self.is_paused or self.is_idle or self.is_draining
        is_ready = gives_credit and not is_waiting
        flow = self._taken, max(self._reported[1], self._taken + self.window if is_ready else 0)
        has_content = self._settled or self._releases or self._extensions
        if not (self.is_open and (has_content or flow != self._reported or self._must_send)):
            return
        self._serial += 1
        settled = self._settled
        if settled.results and "results" not in self._client.welcome.features:
            settled.acks, settled.results = [*settled.acks, *settled.results], {}
            lost = f"results of {self.queue} are lost, since the broker came back too old for them"
            self._client.emit(LogEvent(lost, warning=True))
        self._send_results()
        for attempt, (reason, delay) in settled.nacks.items():
            if reason or delay is not None:
                details = attempt.sequence, reason, delay is not None, _ms(delay or 0)
                self._client.send(NackDetails(self._handle, *details))
        self._client.send(
            Disposition(
                self._handle,
                self._serial,
                *flow,
                tuple(settled.acks),
                tuple(settled.nacks),
                tuple(self._releases),
                tuple(self._extensions.values()),
            )
        )
        if settled:
            self._sent.append((self._serial, settled))
            self._settled = _Settled()
        self._releases, self._extensions = [], {}
        self._reported, self._must_send = flow, False
