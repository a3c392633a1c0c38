"""The messages that JetStream has delivered to one consumer and that await an ack.

There are two deadlines. The application's is kept here. JetStream's own, the consumer's `ack_wait`,
is a little longer, and we keep resetting it with in-progress acks ("Acknowledgement Models" in
NATS's "JetStream Model Deep Dive"). So `ack_wait` passes only if this process is dead or frozen.
"""

import math
import re
from collections import OrderedDict
from collections.abc import Callable, Iterable

import attrs

from ...._core.timers import TimerHeap
from ..._machines.protocol.queues import CONSUMER_LOST, Attempt
from ..wire import Msg
from .envelope import StoredJob
from .jetstream import JetStream, Stream

IN_PROGRESS = b"+WPI"
MIN_MARGIN, MARGIN_SHARE = 0.25, 0.1
"""`ack_wait` exceeds the application's timeout by the greater of these seconds and this share."""
MAX_ACK_WAIT = 10.0**9
PROGRESS_PER_ACK_WAIT = 4
"""How many times in each `ack_wait` the timer for in-progress acks fires."""
LATE_ACK_BUFFERS = 4
"""`LateAcks` holds this many times `buffer_messages`, and then forgets its oldest messages."""
_ACK_SUBJECT = rb"\$JS\.ACK(?:\.[^.]*+){%d}\.(\d{1,19})\.(\d{1,19})\.\d{1,19}\.(\d{1,19})(?:\.|\Z)"
_SHORT_ACK_SUBJECT, _LONG_ACK_SUBJECT = (re.compile(_ACK_SUBJECT % names) for names in (2, 4))


@attrs.define(eq=False)
class PendingMsg:
    """One delivery of a message, from its arrival until its ack or nak."""

    sequence: int
    """The message's sequence in its stream."""
    deliveries: int
    """How many times JetStream has delivered the message, this time included."""
    reply: bytes
    """The `$JS.ACK` subject of the latest delivery."""
    job: StoredJob
    """Without its `message`."""
    arrived_at: float
    progress_at: float
    """When the message was last delivered or reported in progress. `ack_wait` runs from then."""
    attempt: int = 1
    """The number that the application sees. Unlike `deliveries`, it does not count releases."""
    original: Msg | None = None
    """The `MSG` as it came, for a dead letter. Only a last attempt keeps it after delivery,
    unless the queue keeps results."""
    payload: bytes = b""
    """The packed payload, until the client has it."""
    size: int = 0
    """The payload's length, which counts against the buffer until the application takes it."""
    is_counted: bool = False
    """Whether `attempt` has been worked out from the message's note."""
    is_taken: bool = False
    """Whether the application has taken the message from the client's buffer."""
    due_at: float = math.inf
    """The application's deadline, once it has taken the message."""
    result: bytes = b""
    error: str = CONSUMER_LOST
    delay: float | None = None
    """With `error`, what its nack said."""

    @property
    def needs_counting(self) -> bool:
        """Whether this is a redelivery whose `attempt` is still unknown."""
        return self.deliveries > 1 and not self.is_counted


@attrs.define
class LateAcks:
    """What lets a consumer's ack count after a timeout or a reconnect. It outlives connections.

    The keys are a stream's identity and a sequence.
    """

    messages: OrderedDict[tuple[str, int], PendingMsg] = attrs.Factory(OrderedDict)
    """Messages that are no longer pending here, oldest first, kept for their ack subjects."""
    acks_in_flight: set[tuple[str, int]] = attrs.Factory(set)
    """Messages whose acks the server has not confirmed yet."""


class AckPending:
    """One consumer's unacknowledged messages, with their deadlines and in-progress acks.

    Every message that is removed goes to `LateAcks`. Only taken messages have an application
    deadline.
    """

    def __init__(
        self,
        stream: Stream,
        seconds: float,
        jetstream: JetStream,
        late_acks: LateAcks,
        on_tick: Callable[[list[PendingMsg]], None],
        on_missed: Callable[[], None],
    ) -> None:
        """`seconds` is the application's ack timeout.

        `on_tick` is called whenever the timer fires, with the messages that were removed as
        overdue. `on_missed` is called when either deadline of some message is found to have passed.
        """
        self._stream, self._timeout = stream.identity, seconds
        self._mux, self._late_acks, self._on_tick = jetstream.mux, late_acks, on_tick
        self._on_missed = on_missed
        self._max_late_acks = LATE_ACK_BUFFERS * jetstream.limits.buffer_messages
        self._margin = max(MIN_MARGIN, MARGIN_SHARE * seconds)
        self.ack_wait = min(seconds + self._margin, MAX_ACK_WAIT)
        self.messages: dict[int, PendingMsg] = {}
        """By stream sequence."""
        self._deadlines = TimerHeap[PendingMsg]()
        self._progress_due = math.inf

    @property
    def taken(self) -> list[PendingMsg]:
        return [msg for msg in self.messages.values() if msg.is_taken]

    def find(self, attempts: Iterable[Attempt]) -> list[PendingMsg]:
        """Return the taken messages that are still on these attempts."""
        found = ((self.messages.get(each.sequence), each.number) for each in attempts)
        return [msg for msg, number in found if msg and msg.is_taken and msg.attempt == number]

    def find_ackable(self, sequences: Iterable[int]) -> list[PendingMsg]:
        """Return the messages with these sequences that are pending or can still be acked late."""
        late = self._late_acks.messages
        found = (self.messages.get(each) or late.get((self._stream, each)) for each in sequences)
        return list(filter(None, found))

    def take(self, msg: PendingMsg) -> None:
        """Start the application's deadline, since the application has taken the message."""
        if self.messages.get(msg.sequence) is msg:
            msg.is_taken = True
            self._set_deadline(msg, self._timeout)
            if self._mux.now > msg.progress_at + self._margin / 2:
                self._send_progress(msg)

    def extend(self, msg: PendingMsg, seconds: float) -> None:
        """Move the application's deadline to `seconds` from now."""
        self._deadlines.clear(msg)
        self._set_deadline(msg, seconds)
        self._send_progress(msg)

    def _set_deadline(self, msg: PendingMsg, seconds: float) -> None:
        msg.due_at = self._mux.now + seconds
        self._deadlines.set(msg, msg.due_at)

    def check_deadlines(self) -> None:
        """Call `on_missed` if a deadline has passed, the application's or JetStream's.

        After a blocked event loop, a late ack can arrive before the timer fires, and would hide the
        miss. So this must also be called before acks are applied.
        """
        now = self._mux.now
        if now >= min(self._progress_due, self._deadlines.deadline) and any(
            now >= min(msg.due_at, msg.progress_at + self.ack_wait)
            for msg in self.messages.values()
        ):
            self._on_missed()

    def remove(self, messages: Iterable[PendingMsg]) -> list[PendingMsg]:
        """Stop tracking these messages, and return those of them that were still pending."""
        removed = [msg for msg in dict.fromkeys(messages) if self.messages.get(msg.sequence) is msg]
        late = self._late_acks.messages
        for msg in removed:
            del self.messages[msg.sequence]
            self._deadlines.clear(msg)
            late.pop(key := (self._stream, msg.sequence), None)
            late[key] = attrs.evolve(msg, original=None, payload=b"") if msg.original else msg
            if len(late) > self._max_late_acks:
                late.popitem(last=False)
        return removed

    def begin_acks(self, messages: list[PendingMsg]) -> None:
        """Remove messages whose acks are about to be sent."""
        self.remove(messages)
        self._late_acks.acks_in_flight.update((self._stream, msg.sequence) for msg in messages)

    def is_ack_in_flight(self, sequence: int) -> bool:
        return (self._stream, sequence) in self._late_acks.acks_in_flight

    def finish_acks(self, messages: list[PendingMsg]) -> None:
        """Forget messages whose acks the server has confirmed."""
        for msg in messages:
            self._late_acks.messages.pop((self._stream, msg.sequence), None)
            self._late_acks.acks_in_flight.discard((self._stream, msg.sequence))

    def arm_timer(self) -> None:
        """Schedule the next check. Call this after any message arrives, is taken or is extended."""
        if self.messages and self._progress_due == math.inf:
            self._progress_due = self._mux.now + self.ack_wait / PROGRESS_PER_ACK_WAIT
        due = min(self._progress_due, self._deadlines.deadline)
        self._mux.call_at(due, self._handle_deadline)

    def close(self) -> None:
        self._mux.cancel_call(self._handle_deadline)
        self.remove(self.messages.values())

    def _handle_deadline(self) -> None:
        now = self._mux.now
        self.check_deadlines()
        overdue = self.remove(self._deadlines.take_due(now))
        if now >= self._progress_due:
            self._progress_due = math.inf
            for msg in self.messages.values():
                if now >= msg.progress_at + self.ack_wait / PROGRESS_PER_ACK_WAIT:
                    self._send_progress(msg)
        self.arm_timer()
        self._on_tick(overdue)

    def _send_progress(self, msg: PendingMsg) -> None:
        msg.progress_at = self._mux.now
        self._mux.publish(msg.reply, IN_PROGRESS)


def parse_ack_subject(reply: bytes) -> tuple[int, int, int] | None:
    """Return a delivery's count, its sequence, and the milliseconds since 1970 at its storing.

    The short form is `$JS.ACK.stream.consumer.deliveries.sequence` and three more tokens, of which
    the second is the time. The long form has a domain and an account hash before the stream.
    """
    form = _SHORT_ACK_SUBJECT if reply.count(b".") == 8 else _LONG_ACK_SUBJECT
    if (numbers := form.match(reply)) is None:
        return None
    deliveries, sequence = int(numbers[1]), int(numbers[2])
    return (deliveries, sequence, int(numbers[3]) // 10**6) if deliveries and sequence else None
