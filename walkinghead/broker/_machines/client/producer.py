"""The client's side of a producer."""

import math
from collections import deque
from random import Random

import attrs

from ...._core.credit import Credit
from ...._core.errors import ProtocolError, WalkingheadError
from ...._core.events import LogEvent
from ...._core.identity import random_token
from ...._core.limits import KIB, Limits
from ..protocol.common import MAX_BATCH_MESSAGES
from ..protocol.options import options_of, sender_of
from ..protocol.outcomes import Outcome
from ..protocol.queues import (
    CreditGrant,
    CreditRequest,
    CreditReturn,
    CreditRevoke,
    Detached,
    Duplicate,
    EndSession,
    Full,
    JobResult,
    OpenProducer,
    ProducerBatch,
    ProducerOpened,
    Receipts,
    ReceiptsAck,
)
from .client import ClientMachine
from .outcome_table import OutcomeTable

_KNOWN_OUTCOMES = len(Outcome)
BATCH_BYTES = 60 * KIB
"""The most payload bytes in a batch of several messages."""
CREDIT_GRACE = 0.01
"""For this long after a grant, a revocation waits, so that a blocked sender gets to use it."""
POLLED_CREDIT_GRACE = 0.5
"""The same for a sender that polls. It is below the broker's timeout for a revocation."""
POLL_TIMEOUT = 2.0
"""How long a sender that polls keeps its request without trying again."""
RANGES_PER_ACK = 32
"""The broker stores the outcomes that it does not know to be heard, so they must not pile up."""


@attrs.frozen
class ReceiptDetail:
    """An event that comes before a `ReceiptUpdate`: a message's result, or its original's id."""

    producer: "ProducerMachine"
    detail: JobResult | Duplicate


@attrs.define
class ReceiptUpdate:
    """An event: the messages `first` to `last` have this outcome, or with `PENDING` are stored.

    One that covers no messages says that the broker's disk has refused some.
    """

    producer: "ProducerMachine"
    first: int
    last: int
    outcome: int
    is_last: bool = False
    """Whether the producer has ended. The update then concerns only what was still pending."""


class ProducerMachine:
    """Sends messages to one queue on link credit, and keeps each until the broker has stored it.

    A message moves through three lists: `_uncredited`, `_credited` once credit is spent on it, and
    `_sent`. When the handle is lost so is the credit, and all are uncredited again. On the next
    handle the broker says how far it had got, and the rest are sent again.

    The producer `is_open` from `ProducerOpened` until the handle is lost. After `close_when_done`
    it only waits for outcomes. It `has_ended` after `end` or `fail`.

    Invariants:

    - `_sent`, `_credited` and `_uncredited`, in that order, hold ascending numbers.
    - `unstored` counts the messages in those lists.
    - A message's outcome is recorded once, and never changes.
    """

    def __init__(
        self, *, queue: str, client: ClientMachine, limits: Limits, rng: Random, now: float
    ) -> None:
        self.queue = queue
        self._client = client
        self._limits = limits
        self._session = random_token(rng, 32)
        self.sender = sender_of(self._session)
        self._reports = self._unheard_ranges = 0
        """This handle's count for `ReceiptsAck`, and how much has come since that was last sent."""
        self.unsupported = 0
        """As `too_large`, for those with options that a restarted broker does not have."""
        self._handle = self._key = self._epoch = 0
        """`_key` is the session's at the broker, or 0 before the first `ProducerOpened`."""
        self.outcomes = OutcomeTable()
        self._uncredited: deque[tuple[int, bytes]] = deque()
        self._credited: list[tuple[int, bytes]] = []
        self._sent: deque[tuple[int, bytes]] = deque()
        self.unstored = self._unstored_bytes = self.stored = 0
        """`stored` is the number of the last message that is on the broker's disk."""
        self.too_large = 0
        """How many were past the limit of a restarted broker. Whoever reports them resets this."""
        self.max_payload = 0
        self.credit = Credit()
        self.need = self._requested_size = 0
        """The size that the application waits to send, and the size last asked of the broker."""
        self._has_request = False
        """Whether the broker has a request for credit, which must be cancelled if unneeded."""
        self._granted_at, self._revoked_at, self._need_deadline = -math.inf, math.inf, math.inf
        """`_revoked_at` is infinite unless the credit must be returned."""
        self.is_open = self.is_full = self.is_closing = self.has_ended = False
        self.is_disk_full = False
        """Whether the reason for `is_full` is the broker's disk."""
        self.disk_refusals = 0
        """How often the broker has answered that the next message does not fit its disk."""
        self.error: WalkingheadError | None = None
        client.add(self, now)

    @property
    def is_blocked(self) -> bool:
        """Whether a message is waiting because the queue is full."""
        return self.is_full and bool(self.need or self._uncredited)

    @property
    def last(self) -> int:
        """The number of the application's latest message."""
        return self.outcomes.last

    @property
    def unused_credit(self) -> int:
        """How many more messages the broker's credit covers, if they are small enough."""
        return self.credit.limit - self.credit.sent if self.is_open else 0

    def is_refused(self, number: int) -> bool:
        """Whether this message waits here because the broker's disk is full."""
        return self.is_disk_full and bool(self._uncredited) and number >= self._uncredited[0][0]

    # For the application.

    def has_room(self, size: int, ahead: int = 0, bytes_ahead: int = 0) -> bool:
        """Whether a message may be sent now, after so many others that the caller still holds."""
        return (
            self.credit.covers(size + bytes_ahead, 1 + ahead)
            and self.is_open
            and not self._uncredited
            and self.unstored + ahead < self._limits.buffer_messages
            and self._unstored_bytes + bytes_ahead < self._limits.buffer_bytes
        )

    def want(self, size: int) -> None:
        """Ask for credit for a message of this size. A size of 0 cancels the request."""
        self.need, self._need_deadline = size, math.inf
        if size and self.is_disk_full:  # Asking again makes the broker measure its disk again.
            self._requested_size = 0
        self._client.wake(self)

    def poll(self, size: int, now: float) -> None:
        """As `want`, for a sender that may never come back."""
        self.want(size)
        self._need_deadline = now + POLL_TIMEOUT

    def send(self, payload: bytes) -> bytearray:
        """Queue a message, which must have room. Returns the page that will hold its outcome."""
        page = self.outcomes.add_message()
        self.credit.spend(size := len(payload))
        self.unstored += 1
        self._unstored_bytes += size
        self.need, self._need_deadline = 0, math.inf
        if not self._credited:
            self._client.wake(self)
        self._credited.append((self.outcomes.last, payload))
        return page

    def send_without_credit(self, payload: bytes) -> bytearray:
        """As `send`, for a message that had room a moment ago. It waits here for credit."""
        page = self.outcomes.add_message()
        self.unstored += 1
        self._unstored_bytes += len(payload)
        self._uncredited.append((self.outcomes.last, payload))
        if self.is_open and self._objection_to(payload):
            self._drop_unacceptable()
        self._client.wake(self)
        return page

    def has_stored(self, number: int) -> bool:
        """Whether no message up to this one is still on its way."""
        oldest = self._sent or self._credited or self._uncredited
        return number <= self.stored if self.has_ended else not oldest or oldest[0][0] > number

    def close_when_done(self, now: float) -> None:
        """Return the credit, and end once every message has an outcome."""
        self.is_closing, self._revoked_at, self._granted_at = True, now, -math.inf
        self.want(0)

    def reopen(self) -> None:
        """Undo `close_when_done`."""
        self.is_closing = False

    def end(self) -> None:
        """End the session now. Outcomes that are still pending become unknown."""
        if not self.has_ended:
            if self.is_open:
                self._send_credited()
            self.has_ended, self.is_open = True, False
            self.is_full = self.is_disk_full = False
            self._client.send(EndSession(self._session))
            self._client.remove(self)
            self._report(1, self.outcomes.last, Outcome.UNKNOWN, is_last=True)

    # Inputs.

    def open(self, handle: int, now: float) -> None:
        self._handle, self._reports, heard = handle, 0, self.outcomes.known_through
        self._client.send(
            OpenProducer(handle, self.queue, self._session, heard, wants_details=True)
        )

    def fail(self, error: WalkingheadError) -> None:
        self.error = error
        self.end()

    def handle_lost(self, now: float) -> None:
        self._uncredited = deque((*self._sent, *self._credited, *self._uncredited))
        self._sent, self._credited = deque(), []
        self.is_open = self.is_full = self.is_disk_full = self._has_request = False
        self._begin_epoch(0)

    def handle_message(self, message: object, now: float) -> None:
        match message:
            case ProducerOpened() if not self.is_open:
                self._handle_opened(message)
            case Receipts():
                self._handle_receipts(message)
                if not (self._uncredited or self.is_closing):
                    return  # Nothing has become due.
            case JobResult():
                self._unheard_ranges += RANGES_PER_ACK
                self._client.emit(ReceiptDetail(self, message))
            case CreditGrant(_, epoch, limit, byte_limit):
                self.is_full = self.is_disk_full = False
                if epoch == self._epoch:
                    self.credit.raise_to(limit, byte_limit)
                    self._granted_at, self._requested_size = now, 0
                    # If the credit is revoked before it is used, the sender asks again.
                    if self.need and self.credit.covers(self.need):
                        self.need, self._has_request = 0, False
            case CreditRevoke(_, epoch):
                if epoch == self._epoch:
                    self._revoked_at = now
            case Full(_, is_disk):
                self.is_full, self.is_disk_full = True, is_disk
                if is_disk:
                    self.disk_refusals += 1
                    self._report(self.stored + 1, self.stored, Outcome.PENDING)
            case Detached():
                self.handle_lost(now)
                self._client.add(self, now)
            case _:
                raise ProtocolError(f"that {type(message).__name__} does not fit its handle")
        self._client.wake(self)

    def _handle_opened(self, opened: ProducerOpened) -> None:
        # If the broker has forgotten the session, nobody will ever report these outcomes.
        remembered = opened.stored if opened.key == self._key else 0
        self._record(remembered + 1, self.stored, Outcome.UNKNOWN)
        if self._key not in (0, opened.key) and self._uncredited:
            warning = f"the broker had forgotten a producer of {self.queue}"
            self._client.emit(LogEvent(f"{warning}, so some messages may repeat", True))
        self._key, self.max_payload, self.is_open = opened.key, opened.largest, True
        self._handle_receipts(opened)
        self._drop_unacceptable()

    def _objection_to(self, payload: bytes) -> Outcome | None:
        if len(payload) > self.max_payload:
            return Outcome.TOO_LARGE
        features = self._client.welcome.features
        is_supported = all(each in features for each in options_of(payload).features)
        return None if is_supported else Outcome.UNSUPPORTED

    def _drop_unacceptable(self) -> None:
        """Give up the waiting messages that the present broker would refuse, or misread."""
        waiting, self._uncredited = self._uncredited, deque()
        for number, payload in waiting:
            if outcome := self._objection_to(payload):
                self._record(number, number, outcome)
                self._forget(payload)
                self.too_large += outcome is Outcome.TOO_LARGE
                self.unsupported += outcome is Outcome.UNSUPPORTED
            else:
                self._uncredited.append((number, payload))

    def _handle_receipts(self, receipts: ProducerOpened | Receipts) -> None:
        stored, spans, duplicates = receipts.stored, receipts.spans, receipts.duplicates
        for duplicate in duplicates:
            self._client.emit(ReceiptDetail(self, duplicate))
        self._reports += bool(spans or duplicates)
        self._unheard_ranges += len(spans) + len(duplicates)
        if self._unheard_ranges >= RANGES_PER_ACK:
            self._unheard_ranges = 0
            self._client.send(ReceiptsAck(self._handle, self._reports))
        if stored > self.outcomes.last or not all(span.fate for span in spans):
            raise ProtocolError("a receipt is for no message")
        for kept in (self._sent, self._uncredited):
            while kept and kept[0][0] <= stored:
                self._forget(kept.popleft()[1])
        if stored > self.stored:
            self._report(self.stored + 1, stored, Outcome.PENDING)
            self.stored = stored
        for span in spans:  # A later release may add outcomes.
            outcome = span.fate if span.fate < _KNOWN_OUTCOMES else Outcome.UNKNOWN
            self._record(span.first, span.last, outcome)

    def _record(self, first: int, last: int, outcome: int) -> None:
        for bounds in self.outcomes.record(first, last, outcome):
            self._report(*bounds, outcome)

    def _report(self, first: int, last: int, outcome: int, *, is_last: bool = False) -> None:
        self._client.emit(ReceiptUpdate(self, first, last, outcome, is_last))

    def _forget(self, payload: bytes) -> None:
        self.unstored -= 1
        self._unstored_bytes -= len(payload)

    def advance(self, now: float) -> None:
        if self.is_closing and self.outcomes.known_through == self.outcomes.last:
            self.end()
        if self.has_ended or not self._client.is_connected:
            return
        while self.is_open and self._uncredited and self.credit.covers(len(self._uncredited[0][1])):
            self._credited.append(message := self._uncredited.popleft())
            self.credit.spend(len(message[1]))
        self._send_credited()
        if now >= self._need_deadline:
            self.need, self._need_deadline = 0, math.inf
        self._manage_credit(now)

    def _manage_credit(self, now: float) -> None:
        """Return credit that has been revoked, or else make or cancel a request for more."""
        need = len(self._uncredited[0][1]) if self._uncredited else self.need
        is_blocked = self.is_open and 0 < need <= self.max_payload and not self.credit.covers(need)
        grace = CREDIT_GRACE if self._need_deadline == math.inf else POLLED_CREDIT_GRACE
        return_at = max(self._revoked_at, self._granted_at + grace)
        if now >= return_at or (is_blocked and self._revoked_at != math.inf):
            self._client.send(CreditReturn(self._handle))
            self._begin_epoch(self._epoch + 1)
            return_at = math.inf
            self._client.wake(self)
        elif is_blocked and need != self._requested_size:
            self._client.send(CreditRequest(self._handle, need))
            self._requested_size, self._has_request = need, True
        elif self._has_request and not need:
            self._client.send(CreditRequest(self._handle, 0))
            self._requested_size, self._has_request = 0, False
        self._client.timers.set(self, min(return_at, self._need_deadline))

    def _begin_epoch(self, epoch: int) -> None:
        self._epoch, self.credit = epoch, Credit()
        self._requested_size, self._revoked_at = 0, math.inf

    def _send_credited(self) -> None:
        batch: list[bytes] = []
        size = next_number = 0
        for number, payload in self._credited:
            is_full = size + len(payload) > BATCH_BYTES or len(batch) == MAX_BATCH_MESSAGES
            if batch and (is_full or number != next_number):
                self._send_batch(next_number, batch)
                batch, size = [], 0
            batch.append(payload)
            size, next_number = size + len(payload), number + 1
        if batch:
            self._send_batch(next_number, batch)
        self._sent += self._credited
        self._credited = []

    def _send_batch(self, next_number: int, batch: list[bytes]) -> None:
        first, known_through = next_number - len(batch), self.outcomes.known_through
        self._client.send(ProducerBatch(self._handle, first, tuple(batch), known_through))
        self._requested_size, self._has_request = 0, False
