"""One of the client's consumers, served from a durable pull consumer on JetStream."""

import itertools
from collections import deque
from collections.abc import Callable
from functools import partial

from ..._machines.protocol.queues import (
    NACKED,
    OVERDUE,
    AckConfirm,
    AckWithResult,
    ConsumerOpened,
    Deliver,
    Disposition,
    Drain,
    Drained,
    NackDetails,
    OpenConsumer,
    Overdue,
)
from ..wire import Msg
from .ack_pending import LATE_ACK_BUFFERS, AckPending, LateAcks, PendingMsg, parse_ack_subject
from .acker import Acker
from .envelope import HEADER_BYTES, read_job
from .jetstream import JetStream
from .ordered_completions import OrderedCompletions
from .puller import Puller
from .request_mux import ROUND_TRIP, Coroutine

MAX_BUFFERS = LATE_ACK_BUFFERS + 3
"""Late pulls and late acks fill fewer buffers than this. Any more messages were never asked for."""


class NatsConsumer:
    """Plays our broker's part for one consumer, for as long as one connection lasts.

    It pulls messages within the client's credit, and turns each `Disposition` into acks and naks.
    It is opening until the stream and the durable consumer exist, then open, then closed.

    A message is *arrived* when JetStream has delivered it, *untaken* in the client's buffer, and
    then *taken* until the application settles it. In all three states it is in `AckPending`.

    A message that crashes its consumers must become a dead letter, and the messages that were
    prefetched with it must not. So a last attempt is recorded in a note before it begins, and it
    begins only when the client's buffer is empty and no other retry is unsettled.
    """

    def __init__(self, request: OpenConsumer, jetstream: JetStream, late_acks: LateAcks) -> None:
        self.queue = request.queue
        self._handle, self._prefetch = request.handle, request.prefetch
        self._ack_timeout = request.deadline_ms / 1000
        self._jetstream, self._mux = jetstream, jetstream.mux
        self._to_client, self._fail = jetstream.to_client, partial(jetstream.refuse, request.handle)
        self._max_message_bytes = jetstream.max_payload + 4 * HEADER_BYTES
        self._epoch = self._delivered = self._taken = self._credit_limit = 0
        """Each `Drain` starts an epoch, and the three counts of messages start again with it."""
        self._arrived: deque[PendingMsg] = deque()
        self._untaken: deque[PendingMsg] = deque()
        self._buffered_bytes = 0
        """The size of the arrived and untaken messages."""
        self._unwanted: list[PendingMsg] = []
        """Messages from a pull that was stopped, which are to be released."""
        self._results: dict[int, bytes] = {}
        self._nack_details: dict[int, NackDetails] = {}
        """These two go with the next `Disposition`, by sequence."""
        self._stream_key = 0
        self._completions = OrderedCompletions(self._mux, self._handle_confirmations, self._fail)
        self._is_open = False
        self._ack_pending: AckPending
        self._puller: Puller
        self._acker: Acker
        self._task = self._mux.start(self._open(request.queue, late_acks), self._fail)
        """The task that opens the consumer, and later the latest that delivers arrived messages."""

    @property
    def is_busy(self) -> bool:
        """Whether some acks or naks are still unconfirmed."""
        return self._completions.is_busy

    def handle_message(self, message: object) -> None:
        if isinstance(message, Disposition):
            self._handle_disposition(message)
        elif isinstance(message, AckWithResult):
            self._results[message.sequence] = message.result
        elif isinstance(message, NackDetails):
            self._nack_details[message.sequence] = message
        elif isinstance(message, Drain):
            self._drain()
            self._epoch += 1
            self._completions.confirm(Drained(self._handle, self._epoch))

    def close(self, *, is_lost: bool) -> None:
        """Return the consumer's messages to JetStream.

        If the connection `is_lost`, taken messages get no nak, since the application may yet ack
        them after the reconnect.
        """
        self._mux.cancel(self._task)
        if not self._is_open:
            return
        self._is_open, ack_pending = False, self._ack_pending
        # The client may have taken more than it has told us, so these cannot be released.
        delivered = [*self._untaken, *([] if is_lost else ack_pending.taken)]
        self._untaken.clear()
        acknowledge = self._acker.nak_unmark_last if is_lost else self._acker.nak
        self._start_ack(acknowledge, ack_pending.remove(delivered))
        self._drain()
        ack_pending.close()

    def _open(self, queue: str, late_acks: LateAcks) -> Coroutine[None]:
        stream = yield from self._jetstream.open_queue(queue)
        self._jetstream.configs[stream.name] = stream.config, self._mux.now
        self._stream_key = stream.key
        self._acker = Acker(queue, stream, self._jetstream)
        on_missed = partial(self._to_client, Overdue(self._handle))
        self._ack_pending = AckPending(
            stream, self._ack_timeout, self._jetstream, late_acks, self._handle_tick, on_missed
        )
        self._puller = Puller(
            stream,
            self._ack_pending.ack_wait,
            self._jetstream,
            on_msg=self._handle_msg,
            on_ready=self._advance,
            on_error=self._fail,
        )
        yield from self._puller.set_up()
        self._is_open = True
        self._to_client(ConsumerOpened(self._handle, stream.key))

    def _advance(self) -> None:
        if self._is_open:
            if self._arrived and self._task.is_done:
                self._task = self._mux.start(self._deliver_all(), self._fail)
            self._pull()
            self._ack_pending.arm_timer()

    # From JetStream to the client.

    def _pull(self) -> None:
        limits, pending = self._jetstream.limits, len(self._ack_pending.messages)
        count = min(
            self._credit_limit - self._delivered - len(self._arrived),
            self._prefetch - pending,
            limits.buffer_messages - pending - self._completions.messages,
        )
        if count > 0 and (available := limits.buffer_bytes - self._buffered_bytes) > 0:
            self._puller.pull(count, available + self._max_message_bytes)

    def _handle_msg(self, original: Msg, is_wanted: bool) -> None:
        if (metadata := parse_ack_subject(original.reply)) is None:
            return
        (deliveries, sequence, stored_at), now = metadata, self._mux.now
        if msg := self._ack_pending.messages.get(sequence):
            # JetStream redelivered it, because `ack_wait` passed or the leader changed.
            msg.deliveries, msg.reply, msg.progress_at = deliveries, original.reply, now
        # A redelivery that crossed our ack is dropped, or it would be retried or dead-lettered.
        # A message that is dropped for lack of room is redelivered after `ack_wait`.
        elif not (self._ack_pending.is_ack_in_flight(sequence) or self._is_overflowing()):
            job = read_job(original, self._stream_key, sequence, stored_at)
            payload, job.message = job.message, b""
            msg = PendingMsg(sequence, deliveries, original.reply, job, now, now)
            if not is_wanted:
                self._unwanted.append(msg)
                return
            msg.original, msg.payload, msg.size = original, payload, len(payload)
            self._ack_pending.messages[sequence] = msg
            self._arrived.append(msg)
            self._buffered_bytes += msg.size

    def _is_overflowing(self) -> bool:
        limits = self._jetstream.limits
        count = len(self._ack_pending.messages) + len(self._unwanted) + self._completions.messages
        has_too_many = count >= MAX_BUFFERS * limits.buffer_messages
        max_bytes = MAX_BUFFERS * (limits.buffer_bytes + self._max_message_bytes)
        return has_too_many or self._buffered_bytes >= max_bytes

    def _deliver_all(self) -> Coroutine[None]:
        """Deliver arrived messages while there is credit, and isolate each last attempt."""
        yield from self._acker.refresh_config()
        while self._arrived and (available := self._credit()) > 0:
            batch = list(itertools.islice(self._arrived, available))
            if redeliveries := [msg for msg in batch if msg.needs_counting]:
                exhausted = yield from self._acker.count_attempts(redeliveries)
                for msg in self._withdraw(exhausted):
                    self._completions.start(self._acker.dead_letter(msg), 1)
            elif ordinary := list(itertools.takewhile(self._is_ordinary, batch)):
                self._deliver(len(ordinary))
            elif self._untaken:
                break
            elif any(msg.attempt > 1 for msg in self._ack_pending.taken):
                if not self._bypass(batch[0]):
                    break
            else:
                yield from self._acker.mark_as_last(batch[0])
                if self._arrived and self._arrived[0] is batch[0]:
                    self._deliver(1)
        self._pull()

    def _bypass(self, blocked: PendingMsg) -> bool:
        """Let other messages pass a last attempt that must wait, or release it after a long wait.

        Return whether delivery can go on.
        """
        if self._mux.now > blocked.arrived_at + self._ack_timeout / 2:
            self._start_ack(self._acker.release, self._withdraw([blocked]))
            return True
        self._arrived = deque(sorted(self._arrived, key=self._must_wait))
        return not self._must_wait(self._arrived[0])

    def _must_wait(self, msg: PendingMsg) -> bool:
        return msg.is_counted and not self._is_ordinary(msg)

    def _credit(self) -> int:
        unsettled = len(self._ack_pending.messages) - len(self._arrived)
        return min(self._credit_limit - self._delivered, self._prefetch - unsettled)

    def _is_ordinary(self, msg: PendingMsg) -> bool:
        """Return whether a message can be delivered without being marked as a last attempt."""
        return msg.deliveries == 1 or not self._acker.is_last(msg)

    def _deliver(self, count: int) -> None:
        batch = [self._arrived.popleft() for _ in range(count)]
        rows = [(msg.sequence, msg.attempt, msg.payload) for msg in batch]
        sequences, attempts, payloads = zip(*rows, strict=True)
        origins, keeps_results = list[int](), self._acker.config.keep_results_ms
        for msg in batch:
            origins += 1, *msg.job.id, msg.sequence, msg.job.sent_at
            msg.payload = b""
            msg.original = msg.original if keeps_results or self._acker.is_last(msg) else None
        self._untaken += batch
        self._delivered += count
        self._to_client(
            Deliver(self._handle, self._epoch, sequences, attempts, payloads, tuple(origins))
        )

    def _withdraw(self, messages: list[PendingMsg]) -> list[PendingMsg]:
        """Remove messages that may not have been delivered yet. Return those that were pending."""
        if gone := set(removed := self._ack_pending.remove(messages)):
            self._buffered_bytes -= sum(msg.size for msg in self._arrived if msg in gone)
            self._arrived = deque(msg for msg in self._arrived if msg not in gone)
        return removed

    # From the client to JetStream.

    def _handle_disposition(self, disposition: Disposition) -> None:
        ack_pending = self._ack_pending
        ack_pending.check_deadlines()
        self._credit_limit = max(self._credit_limit, disposition.limit)
        while self._taken < disposition.taken and self._untaken:
            msg = self._untaken.popleft()
            self._taken += 1
            self._buffered_bytes -= msg.size
            ack_pending.take(msg)
        for extension in disposition.extensions:
            for msg in ack_pending.find([extension.attempt]):
                ack_pending.extend(msg, extension.ms / 1000)
        results, self._results = self._results, {}
        if acks := ack_pending.find_ackable([*disposition.acks, *results]):
            for msg in acks if results else ():
                msg.result = results.get(msg.sequence, b"")
            self._withdraw([msg for msg in acks if not msg.is_taken])
            ack_pending.begin_acks(acks)
            self._start_ack(self._acknowledge, acks)
        nacks = ack_pending.remove(ack_pending.find(disposition.nacks))
        for msg in nacks:
            details = self._nack_details.get(msg.sequence)
            msg.error = (details and details.reason) or NACKED
            msg.delay = details.delay_ms / 1000 if details and details.has_delay else None
        self._nack_details.clear()
        self._start_ack(self._acker.retry_or_dead_letter, nacks)
        releases = ack_pending.remove(ack_pending.find(disposition.releases))
        self._start_ack(self._acker.release, releases)
        self._completions.confirm(AckConfirm(self._handle, disposition.serial))

    def _acknowledge(self, acks: list[PendingMsg]) -> Coroutine[None]:
        yield from self._acker.ack(acks)
        self._ack_pending.finish_acks(acks)

    def _handle_tick(self, overdue: list[PendingMsg]) -> None:
        for msg in overdue:
            msg.error = OVERDUE
        self._start_ack(self._acker.retry_or_dead_letter, overdue)
        self._advance()

    def _drain(self) -> None:
        """Stop pulling, void the credit, and release the messages that were never taken."""
        self._puller.stop()
        self._mux.cancel(self._task)
        unseen = self._ack_pending.remove(self._untaken + self._arrived)
        self._untaken, self._arrived = deque(), deque()
        self._delivered = self._taken = self._credit_limit = self._buffered_bytes = 0

        def return_unseen() -> Coroutine[None]:
            yield ROUND_TRIP  # By then the stopped pull's last messages have arrived.
            messages, self._unwanted = unseen + self._unwanted, []
            redeliveries = [msg for msg in messages if msg.needs_counting]
            exhausted = set((yield from self._acker.count_attempts(redeliveries)))
            yield from self._acker.release([msg for msg in messages if msg not in exhausted])
            yield from self._acker.nak([msg for msg in redeliveries if msg in exhausted])

        self._completions.start(return_unseen(), len(unseen))

    def _start_ack(
        self, acknowledge: Callable[[list[PendingMsg]], Coroutine[None]], messages: list[PendingMsg]
    ) -> None:
        if messages:
            self._completions.start(acknowledge(messages), len(messages))

    def _handle_confirmations(self, confirmations: list[object]) -> None:
        for confirmation in confirmations if self._is_open else ():
            self._to_client(confirmation)
        self._advance()
