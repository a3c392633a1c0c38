"""One of the client's producers, publishing to its queue's stream on JetStream."""

import itertools
import math
from collections import Counter
from functools import partial

from ...._core.errors import LimitError, WalkingheadError
from ...._core.limits import MIB
from ...._core.payloads import packed_size
from ..._machines.protocol.options import (
    NO_OPTIONS,
    JobId,
    JobOptions,
    options_of,
    payload_of,
    sender_of,
)
from ..._machines.protocol.queues import (
    CreditGrant,
    CreditRequest,
    CreditReturn,
    Detached,
    Duplicate,
    Full,
    JobResult,
    ProducerBatch,
    ProducerOpened,
    Receipts,
)
from ..wire import Msg, parse_headers
from . import later
from .api_response import TOO_LARGE, WRONG_LAST_SEQUENCE, is_full, parse_response, stored_sequence
from .envelope import (
    HEADER_BYTES,
    ID_HEADER,
    IF_ABSENT,
    SENT_HEADER,
    UNIQUE_HEADER,
    read_job,
    wrap,
)
from .jetstream import JetStream, QueueDeletedError, Retry, Stream
from .outcome_watcher import OutcomeWatcher
from .request_mux import Coroutine, Request, Task

BURST_DIVISOR = 4
"""A burst fills at most the stream's free room divided by this."""
MAX_BURST_BYTES = MIB
STREAM_INFO_TTL = 0.5
"""For how many seconds the stream's free room is trusted after it was fetched."""
MIN_POLL_INTERVAL, MAX_POLL_INTERVAL = 0.005, 0.25
"""The bounds of the backoff between looks at a full stream."""
_FULL = "full"


class NatsProducer:
    """Plays our broker's part for one producer session, which outlives connections.

    Messages are published in bursts, and again until JetStream acknowledges them. Each has a
    `Nats-Msg-Id`, so that a resend is not stored twice ("Message Deduplication" in NATS's
    "JetStream Model Deep Dive").

    JetStream reserves no room, so the credit that we grant is the room that the stream was last
    seen to have. A burst takes only a part of that, and near the limit messages go one at a time.
    Otherwise a message could be stored after an earlier one was refused, which would break the
    order.

    It is detached (`handle` is 0), opening, or open.
    """

    def __init__(self, queue: str, session: str, jetstream: JetStream) -> None:
        self._queue, self._session = queue, session
        self._jetstream, self._mux, self._to_client = jetstream, jetstream.mux, jetstream.to_client
        self.handle = 0
        self._is_open = False
        self._stream: Stream
        self._key = self._max_bytes = 0
        """The stream's key at the last open, and the largest packed payload that it takes."""
        self._task: Task | None = None
        self._outcomes = OutcomeWatcher(session, jetstream, self._send_receipts, self._fail)
        self._unstored: dict[int, bytes] = {}
        """The payloads that follow `_stored`, by number and in order."""
        self._stored_ahead: set[int] = set()
        """Messages that JetStream has stored, though an earlier one is not stored yet."""
        self._in_doubt: set[int] = set()
        """Messages that have been published, and may or may not be stored."""
        self._refusals = Counter[int]()
        """How often each message was refused by a full stream. It is part of the message's id."""
        self._conflicts: list[int] = []
        """Messages of the latest burst that were refused because their unique subject is taken."""
        self._duplicates: list[Duplicate] = []
        self._is_later_open = False
        self._stored = 0
        """The number up to which every message is stored."""
        self._epoch = self._received = self._received_bytes = 0
        """The credit's epoch, and the messages and bytes that the client has sent in it."""
        self._needed_bytes = 0
        """The size of the message for which the client awaits credit, or 0."""
        self._granted = 0, 0
        """The limits of the latest `CreditGrant`, in messages and bytes."""
        self._room = self._room_bytes = 0.0
        """Our estimate of the stream's free room, in messages and bytes."""
        self._last_sequence, self._refreshed_at = 0, -math.inf

    def open(self, handle: int) -> None:
        self.handle_lost()
        self.handle = handle
        self._task = self._mux.start(self._open(), self._fail)

    def handle_lost(self) -> None:
        """Detach from the client, which will resend its unstored messages on new credit.

        Messages that may be stored already are kept and resent from here. They could be just what
        fills the queue, and then the client would never get the credit to resend them.
        """
        self._mux.cancel(self._task)
        self._outcomes.pause()
        tried = max(self._in_doubt | self._stored_ahead) if self._in_doubt else 0
        self._unstored = {n: payload for n, payload in self._unstored.items() if n <= tried}
        self._task, self.handle, self._is_open, self._conflicts = None, 0, False, []
        self._begin_epoch(0)

    def handle_message(self, message: object) -> None:
        match message:
            case ProducerBatch(_, first, payloads):
                self._unstored |= {n: e for n, e in enumerate(payloads, first) if n > self._stored}
                self._received += len(payloads)
                self._received_bytes += sum(map(len, payloads))
                self._needed_bytes = 0
            case CreditRequest(_, size):
                self._needed_bytes = size
            case CreditReturn():
                self._begin_epoch(self._epoch + 1)
        if self._is_open and (self._task is None or self._task.is_done):
            self._task = self._mux.start(self._send_all(), self._fail)

    def _begin_epoch(self, epoch: int) -> None:
        self._epoch, self._granted = epoch, (0, 0)
        self._received = self._received_bytes = self._needed_bytes = 0

    def _fail(self, error: WalkingheadError) -> None:
        """Refuse the client. If the queue was deleted, first report the last outcomes."""

        def finish() -> Coroutine[None]:
            yield from self._outcomes.finish(self._stream)
            refuse(error)

        refuse = partial(self._jetstream.refuse, self.handle)
        if isinstance(error, QueueDeletedError):
            self._mux.cancel(self._task)
            self._task = self._mux.start(finish(), refuse)
        else:
            refuse(error)

    def _open(self) -> Coroutine[None]:
        self._update_room(stream := (yield from self._jetstream.open_queue(self._queue)))
        if stream.key != self._key:
            self._unstored, self._stored_ahead, self._in_doubt = {}, set(), set()
            self._outcomes.forget_all()
        self._key, self._is_open = stream.key, True
        limit = min(stream.limit("max_msg_size"), stream.limit("max_bytes")) - 2 * HEADER_BYTES
        self._max_bytes = int(min(packed_size(self._jetstream.message_bytes), max(1, limit)))
        too_large = [n for n, payload in self._unstored.items() if len(payload) > self._max_bytes]
        for number in too_large:
            del self._unstored[number]  # The client gives up a message that is too large.
            self._in_doubt.discard(number)
        self._outcomes.resume(stream)
        self._to_client(
            ProducerOpened(
                self.handle, self._key, self._max_bytes, self._stored, (), self._take_duplicates()
            )
        )
        self._send_receipts()
        self._grant()
        yield from self._send_all()

    def _send_all(self) -> Coroutine[None]:
        """Publish until everything is stored, and poll for room while the client needs credit."""
        retry, poll = Retry(self._jetstream), MIN_POLL_INTERVAL
        while self._unstored or self._needed_bytes:
            if not self._unstored:
                yield from self._refresh()
                if not self._grant() and self._needed_bytes:
                    self._report_full()
                    yield poll
                    poll = min(2 * poll, MAX_POLL_INTERVAL)
                continue
            is_stale = self._mux.now > self._refreshed_at + STREAM_INFO_TTL
            if len(self._unstored) > 1 and (is_stale or self._room < len(self._unstored)):
                yield from self._refresh()
            failure = yield from self._send_burst()
            if failure == _FULL:
                self._report_full()
                if not self._in_doubt:
                    # The credit was stale. The client opens a new handle and waits for more.
                    yield MAX_POLL_INTERVAL / 4
                    self._is_open = False  # No outcome may be sent to the old handle.
                    self._to_client(Detached(self.handle))
                    return
            if failure:
                yield retry.next_delay("" if failure == _FULL else failure)
                yield from self._refresh()
            else:
                retry.reset()
                self._grant()
            if not (self._unstored or self._needed_bytes or self._room):
                yield from self._refresh()
                if not self._grant():
                    self._report_full()

    def _report_full(self) -> None:
        self._granted = 0, 0  # Only a grant cancels `Full`, so the next must not be skipped.
        self._to_client(Full(self.handle))

    def _refresh(self) -> Coroutine[None]:
        self._update_room((yield from self._jetstream.refresh(self._stream)))

    def _update_room(self, stream: Stream) -> None:
        self._stream, self._refreshed_at = stream, self._mux.now
        self._last_sequence = stream.state("last_seq")
        self._room = max(0, stream.limit("max_msgs") - stream.state("messages"))
        self._room_bytes = max(0, stream.limit("max_bytes") - stream.state("bytes"))

    def _grant(self) -> bool:
        """Offer the free room as credit. Return whether it covers the client's next message."""
        limits, unstored = self._jetstream.limits, self._unstored
        room_bytes = self._room_bytes - HEADER_BYTES * (len(unstored) + 1)
        count = min(self._room - len(unstored), limits.buffer_messages)
        if room_bytes != math.inf:  # Each message also takes room for its headers.
            room_bytes -= sum(map(len, unstored.values()))
            count = min(count, 1 + max(0, room_bytes - self._needed_bytes) // (2 * HEADER_BYTES))
            room_bytes -= max(0, count - 1) * HEADER_BYTES
        size = min(room_bytes, limits.buffer_bytes + self._max_bytes)
        if count < 1 or size < max(1, self._needed_bytes):
            return False
        granted = self._received + int(count), self._received_bytes + int(size)
        if granted != self._granted or self._needed_bytes:
            self._granted, self._needed_bytes = granted, 0
            self._to_client(CreditGrant(self.handle, self._epoch, *granted))
        return True

    def _send_burst(self) -> Coroutine[str]:
        """Publish one burst, and report what is stored. Return the first failure, or ""."""
        failure, numbers = "", self._next_burst()
        if numbers:
            yield from self._prepare_for([options_of(self._unstored[each]) for each in numbers])
            requests = [self._publish_request(number) for number in numbers]
            were_in_doubt = self._in_doubt.intersection(numbers)
            self._in_doubt.update(numbers)
            for number, reply in zip(numbers, (yield requests), strict=True):
                result = self._handle_reply(number, reply, was_in_doubt=number in were_in_doubt)
                failure = failure or result
            self._is_later_open &= not failure
            while self._conflicts:
                yield from self._find_original(self._conflicts.pop(0))
        for number in list(itertools.takewhile(self._stored_ahead.__contains__, self._unstored)):
            del self._unstored[number]
            self._stored_ahead.remove(number)
            self._stored = number
        self._send_receipts()
        return failure

    def _next_burst(self) -> list[int]:
        count = min(self._jetstream.settings.window, self._room / BURST_DIVISOR)
        room_bytes, numbers = min(MAX_BURST_BYTES, self._room_bytes / BURST_DIVISOR), list[int]()
        for number, payload in self._unstored.items():
            if number not in self._stored_ahead:
                room_bytes -= len(payload) + HEADER_BYTES
                if numbers and (len(numbers) + 1 > count or room_bytes < 0):
                    break
                numbers.append(number)
        return numbers

    def _publish_request(self, number: int) -> Request:
        # Some servers remember the id of a message that they refused, so it then gets a new one.
        message_id = f"{self._session}-{number}-{self._refusals.get(number, 0)}"
        options, payload = options_of(message := self._unstored[number]), payload_of(message)
        fields = {ID_HEADER: message_id}
        subject = destination = self._stream.subject
        if options.headers:
            fields |= parse_headers(options.headers)
        if options.unique:
            subject = destination = self._stream.unique_subject(digest := options.unique.hex())
            fields |= IF_ABSENT | {UNIQUE_HEADER: digest}
        elif _is_delayed(options):
            now, id_ = self._jetstream.clock.now_ms(), JobId(sender_of(self._session), number)
            destination = later.delayed_subject(self._queue, id_).encode()
            due_at = options.at_ms or now + options.delay_ms + 1
            fields |= later.delay_fields(self._queue, id_, due_at)
            fields[SENT_HEADER] = str(now)
        headers, data = wrap(subject, payload, (self._session, number, 0), self._max_bytes, fields)
        return Request(destination, data, headers)

    def _prepare_for(self, options: list[JobOptions]) -> Coroutine[None]:
        options = [each for each in options if each is not NO_OPTIONS]
        if any(each.unique for each in options) and not self._stream.takes_unique:
            yield from self._refresh()
            self._update_room((yield from self._jetstream.update(self._stream)))
        if any(map(_is_delayed, options)) and not self._is_later_open:
            yield from later.open_later(self._jetstream)
            self._is_later_open = True

    def _find_original(self, number: int) -> Coroutine[None]:
        """If the original has just been finished, the message stays unstored, and is sent again."""
        stream = self._stream
        subject = stream.unique_subject(options_of(self._unstored[number]).unique.hex()).decode()
        if found := (yield from self._jetstream.get_message(stream.name, last_by_subj=subject)):
            self._stored_ahead.add(number)
            self._in_doubt.discard(number)
            self._refusals.pop(number, None)
            original = read_job(found.msg, stream.key, found.sequence, 0)
            if original.sender[:2] == (self._session, number):  # An earlier try was stored.
                self._outcomes.add(number, found.sequence)
            else:
                self._duplicates.append(Duplicate(number, str(original.id)))
                self._outcomes.follow(number, found.sequence)

    def _handle_reply(self, number: int, reply: Msg | None, *, was_in_doubt: bool) -> str:
        """Apply JetStream's reply to one publish. Return `_FULL`, another failure's text, or ""."""
        if sequence := stored_sequence(reply):
            self._stored_ahead.add(number)
            self._in_doubt.discard(number)
            self._refusals.pop(number, None)
            is_delayed = _is_delayed(options_of(self._unstored[number]))
            self._outcomes.add(number, sequence, is_delayed=is_delayed)
            if is_delayed:
                return ""
            # A jump in the sequence shows the room that other producers have taken.
            self._room = max(0, self._room - max(0, sequence - self._last_sequence))
            self._room_bytes = max(0, self._room_bytes - len(self._unstored[number]) - HEADER_BYTES)
            self._last_sequence = max(self._last_sequence, sequence)
            return ""
        if (response := parse_response(reply)) is None or not response.error:
            return f"the queue {self._queue} does not answer"
        if response.error == TOO_LARGE:
            raise LimitError(f"JetStream refused a message: {response.error_text}")
        if response.error == WRONG_LAST_SEQUENCE:
            self._conflicts.append(number)
            self._refusals[number] += not was_in_doubt
            return ""
        if not is_full(response):
            return f"the queue {self._queue} refuses messages: {response.error_text}"
        # JetStream looks for a duplicate before it checks for room, so no earlier try was stored.
        self._in_doubt.discard(number)
        self._refusals[number] += not was_in_doubt
        self._room = 0
        return _FULL

    def _send_receipts(self) -> None:
        if self._is_open:
            for number, result in self._outcomes.take_results(self._stored):
                self._to_client(JobResult(self.handle, number, result))
            outcomes = self._outcomes.take_ranges(self._stored)
            self._to_client(Receipts(self.handle, self._stored, outcomes, self._take_duplicates()))

    def _take_duplicates(self) -> tuple[Duplicate, ...]:
        duplicates, self._duplicates = tuple(self._duplicates), []
        return duplicates


def _is_delayed(options: JobOptions) -> bool:
    return bool(options.delay_ms or options.at_ms)
