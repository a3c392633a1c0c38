"""Sends JetStream a consumer's acks and naks, and moves messages to the dead-letter queue.

They follow "Acknowledgement Models" in NATS's "JetStream Model Deep Dive". Each has a reply
subject, so that the server confirms it. A dead letter is copied and then acked, so term is never
used.

JetStream counts deliveries. We count attempts, and a release does not use one up. So a release
first writes a note with both counts, and the consumer that gets the redelivery reads that note.
"""

import base64
from urllib.parse import quote

import attrs

from ...._core.errors import LimitError, WalkingheadError
from ...._core.jsontext import to_json
from ..._machines.protocol.jobs import QueueConfig
from ..._machines.protocol.outcomes import Outcome
from ..._machines.protocol.queues import CONSUMER_LOST, DEAD_SUFFIX, delay_after
from ..wire import Msg, encode_headers
from .ack_pending import MAX_ACK_WAIT, PendingMsg
from .api_response import NO_CONSUMER, stored_sequence
from .envelope import (
    ATTEMPTS_HEADER,
    ERROR_HEADER,
    ID_HEADER,
    JOB_ID_HEADER,
    SENT_HEADER,
    moved_fields,
)
from .jetstream import NANOSECONDS, NOTE_SUBJECTS, JetStream, Stream, note_request
from .outcome_watcher import outcome_notes, result_note, unique_note
from .request_mux import Coroutine, Request

ACK = b"+ACK"
DEAD_LETTER_RETRY_DELAY = 1.0
_OPTIONAL_HEADERS = ATTEMPTS_HEADER, ID_HEADER, JOB_ID_HEADER, SENT_HEADER
CONFIG_TTL = 1.0
"""For how many seconds a queue's settings are trusted."""


@attrs.frozen
class Acker:
    """Acks, naks and dead-letters the messages of one queue. Its coroutines retry until done."""

    _queue: str
    _stream: Stream
    _jetstream: JetStream

    def is_last(self, msg: PendingMsg) -> bool:
        """Return whether this attempt's failure makes a dead letter. Dead letters have no limit."""
        is_dead = self._queue.endswith(DEAD_SUFFIX)
        max_attempts = self.config.max_attempts or self._jetstream.settings.max_attempts
        return msg.attempt >= max_attempts and not is_dead

    @property
    def config(self) -> QueueConfig:
        return self._jetstream.configs[self._stream.name][0]

    def refresh_config(self) -> Coroutine[None]:
        """Read the queue's settings again, unless that was done a moment ago."""
        if self._jetstream.mux.now > self._jetstream.configs[self._stream.name][1] + CONFIG_TTL:
            yield from self._jetstream.refresh(self._stream)

    def count_attempts(self, messages: list[PendingMsg]) -> Coroutine[list[PendingMsg]]:
        """Set each message's `attempt` from its note. Return those that have had their last."""
        notes = yield from self._jetstream.read_notes(list(map(self._note_name, messages)))
        for msg, note in zip(messages, notes, strict=True):
            since = msg.deliveries - note["deliveries"].number
            msg.attempt, msg.is_counted = max(1, note["attempts"].number + since), True
        exhausted = [pair for pair in zip(messages, notes, strict=True) if pair[1]["last"].value]
        for msg, note in exhausted:
            msg.attempt, msg.error = note["attempts"].number, note["error"].text or msg.error
        return [msg for msg, _ in exhausted]

    def mark_as_last(self, msg: PendingMsg) -> Coroutine[None]:
        """Record that the last attempt begins, so that a redelivery becomes a dead letter."""
        return self._jetstream.write_notes(self._attempts_note(msg, msg.attempt, is_last=True))

    def ack(self, messages: list[PendingMsg]) -> Coroutine[None]:
        """Ack the messages, and write the notes that tell their producers."""
        notes = self._outcome_notes(messages, Outcome.PROCESSED)
        for msg in messages if self.config.keep_results_ms else ():
            notes += self._done_notes(msg)
        # The notes and acks leave together, since the application may be about to block the loop.
        replies = yield [*notes, *(Request(msg.reply, ACK) for msg in messages)]
        if not all(map(stored_sequence, replies[: len(notes)])):
            yield from self._jetstream.write_notes(*notes)
        pairs = zip(messages, replies[len(notes) :], strict=True)
        yield from self._send_acks({msg: ACK for msg, reply in pairs if not _is_confirmed(reply)})

    def nak(self, messages: list[PendingMsg]) -> Coroutine[None]:
        """Have the messages redelivered at once. This uses up an attempt."""
        in_order = sorted(messages, key=lambda msg: msg.sequence)
        return self._send_acks(dict.fromkeys(in_order, encode_nak(0)))

    def release(self, messages: list[PendingMsg]) -> Coroutine[None]:
        """Nak the messages without using up an attempt."""
        notes = (self._attempts_note(msg, msg.attempt - 1) for msg in messages)
        yield from self._jetstream.write_notes(*notes)
        yield from self.nak(messages)

    def nak_unmark_last(self, messages: list[PendingMsg]) -> Coroutine[None]:
        """Nak the messages, and undo `mark_as_last`, since that attempt may never have begun."""
        notes = (self._attempts_note(msg, msg.attempt) for msg in messages if self.is_last(msg))
        yield from self._jetstream.write_notes(*notes)
        yield from self.nak(messages)

    def retry_or_dead_letter(self, messages: list[PendingMsg]) -> Coroutine[None]:
        """Nak failed messages with the retry delay, or dead-letter those on their last attempt."""
        retries = [msg for msg in messages if not self.is_last(msg)]
        last = list(filter(self.is_last, messages))
        yield from self._send_acks({msg: encode_nak(self._retry_delay(msg)) for msg in retries})
        for msg in last:
            yield from self.dead_letter(msg)

    def _retry_delay(self, msg: PendingMsg) -> float:
        settings = self._jetstream.settings
        delays = self.config.retry_delays(settings.retry_delay, settings.max_retry_delay)
        delay = delay_after(msg.attempt, *delays, self._jetstream.rng)
        return min(delay if msg.delay is None else msg.delay, MAX_ACK_WAIT)

    def dead_letter(self, msg: PendingMsg) -> Coroutine[None]:
        """Move a message to the dead-letter queue, or nak it so that the move is tried again.

        The copy is stored before the ack is sent, so a crash in between loses nothing. The copy's
        message id lets JetStream drop a second copy.
        """
        try:
            dead = yield from self._jetstream.open_queue(self._queue + DEAD_SUFFIX)
            if (original := msg.original) is None:  # `max_attempts` was lowered meanwhile.
                found = yield from self._jetstream.get_message(self._stream.name, seq=msg.sequence)
                if found is None:
                    return
                original = found.msg
            reply = yield self._dead_letter_request(msg, original, dead)
        except WalkingheadError as error:
            self._jetstream.warn(f"a dead letter stays in {self._queue}: {error}")
        else:
            if stored_sequence(reply):
                yield from self._jetstream.write_notes(*self._outcome_notes([msg], Outcome.DEAD))
                yield from self._send_acks({msg: ACK})
                return
        yield from self.mark_as_last(msg)
        yield from self._send_acks({msg: encode_nak(DEAD_LETTER_RETRY_DELAY)})

    def _send_acks(self, bodies: dict[PendingMsg, bytes]) -> Coroutine[None]:
        """Send each message its `+ACK` or `-NAK`, until the server confirms it."""
        jetstream, stream = self._jetstream, self._stream
        requests = {Request(msg.reply, body): msg.sequence for msg, body in bodies.items()}

        def find_forgotten() -> Coroutine[set[Request]]:
            """Find deliveries that the server has lost. It redelivers those, and may not reply."""
            yield from jetstream.refresh(stream)
            info = yield from jetstream.call(f"CONSUMER.INFO.{stream.consumer_path}")
            if info.error not in (0, NO_CONSUMER):
                return set()
            delivered = info["delivered"]["stream_seq"].number
            forgotten = {request for request, sequence in requests.items() if sequence > delivered}
            if forgotten:
                jetstream.warn(f"JetStream forgot deliveries from {self._queue}, which come again")
            return forgotten

        failure = f"the queue {self._queue} takes no acknowledgements"
        yield from jetstream.retry_until_ok(list(requests), _is_confirmed, failure, find_forgotten)

    def _dead_letter_request(self, msg: PendingMsg, original: Msg, dead: Stream) -> Request:
        """Return the request that stores a copy, with as many of our headers as fit."""
        fields = moved_fields(original, msg.job) | {ATTEMPTS_HEADER: str(msg.attempt)}
        fields[ID_HEADER] = f"{self._stream.key}-{msg.sequence}"
        essential = {name: text for name, text in fields.items() if name not in _OPTIONAL_HEADERS}
        errors = ({ERROR_HEADER: quote(each)} for each in (msg.error, msg.error[:50]))
        for chosen in *(fields | each for each in errors), essential:
            headers = encode_headers(chosen) if chosen else b""
            if len(headers) + len(original.data) <= self._jetstream.max_payload:
                return Request(dead.subject, original.data, headers)
        raise LimitError("it is past the server's size limit")

    def _note_name(self, msg: PendingMsg) -> str:
        return f"tries.{self._stream.identity}.{msg.sequence}"

    def _attempts_note(self, msg: PendingMsg, attempts: int, *, is_last: bool = False) -> Request:
        """Return a note that `attempts` attempts have been used by this delivery's end."""
        fields: dict[str, object] = {
            "deliveries": msg.deliveries,
            "attempts": attempts,
            "last": is_last,
        }
        if msg.error != CONSUMER_LOST:  # It is a dead letter that has found no room.
            fields["error"] = msg.error
        return note_request(self._note_name(msg), fields)

    def _outcome_notes(self, messages: list[PendingMsg], outcome: Outcome) -> list[Request]:
        plain = (msg.job.sender for msg in messages if not msg.result)
        notes = outcome_notes(plain, outcome, self._jetstream.max_payload)
        for msg in messages:
            if msg.result and msg.job.sender.id:
                notes.append(result_note(msg.job.sender, msg.result))
            if msg.job.unique:
                notes.append(unique_note(self._stream, msg.sequence, outcome, msg.result))
        return notes

    def _done_notes(self, msg: PendingMsg) -> list[Request]:
        if msg.original is None:  # The queue kept no results when this was delivered.
            return []
        fields = {
            "until": self._jetstream.clock.now_ms() + self.config.keep_results_ms,
            "attempts": msg.attempt,
            "sent_at": msg.job.sent_at,
            "result": base64.b64encode(msg.result).decode(),
        }
        name, kept = f"{self._stream.identity}.{msg.job.id}", moved_fields(msg.original, msg.job)
        subject = f"{NOTE_SUBJECTS}.payload.{name}".encode()
        payload = Request(subject, msg.original.data, encode_headers(kept))
        fits = len(payload.data) + len(payload.headers) <= self._jetstream.max_payload
        return [payload, note_request(f"done.{name}", fields)] if fits else []


def _is_confirmed(reply: Msg | None) -> bool:
    return reply is not None and not (reply.headers and reply.status)


def encode_nak(delay: float) -> bytes:
    return b"-NAK " + to_json({"delay": round(delay * NANOSECONDS)}) if delay else b"-NAK"
