"""Delays and schedules, by the server's message scheduler (NATS's ADR-51).

A stream that refuses messages when it is full cannot schedule any, and a queue's consumers would be
given the schedules themselves. So all of them are kept in one more stream, on these subjects:

- `at.QUEUE.ID`: a delayed job.
- `schedule.NAME`: a schedule.
- `due.QUEUE.at.ID` and `due.QUEUE.schedule.NAME`: what the server has made of those. `Forwarder`
  moves it to its queue. A subject keeps only its latest message, so missed ticks become one job.
"""

from collections import deque
from urllib.parse import quote, unquote, unquote_to_bytes

from ...._core.errors import RefusedError, WalkingheadError
from ...._core.jsontext import to_json
from ..._machines.protocol.jobs import (
    DeleteSchedule,
    ListSchedules,
    PutSchedule,
    ScheduleFound,
    ScheduleSpec,
)
from ..._machines.protocol.options import MAX_MS, JobId, sender_of
from ..._machines.protocol.queues import Done
from ..timestamps import format_time
from ..wire import Msg, encode_headers, parse_headers, parse_object
from .ack_pending import parse_ack_subject
from .acker import ACK, encode_nak
from .api_response import NO_STREAM, SafeJson, parse_response, stored_sequence
from .envelope import FROM_HEADER, ID_HEADER, JOB_ID_HEADER, Sender, unwrap, wrap
from .jetstream import NANOSECONDS, JetStream, token_of
from .request_mux import SUBJECT_PREFIX, Coroutine, Request, Task

DELAY_VERSION, SCHEDULE_VERSION = (2, 12), (2, 14)
STREAM = "walkinghead-later"
SUBJECTS = f"{SUBJECT_PREFIX.decode()}.later"
QUEUE_HEADER, SPEC_HEADER = "Walkinghead-Queue", "Walkinghead-Schedule"
"""The queue's name, and a schedule as JSON. Both are percent-encoded."""
_DESCRIBED = "name", "cron", "timezone", "every_ms"
PULL_BATCH, PULL_EXPIRY, RETRY_DELAY, ACK_WAIT = 32, 5.0, 0.5, 10
MAX_IDLE_SECONDS = 3600
"""The server then removes a queue's durable consumer, and the next forwarder makes it again."""


def open_later(jetstream: JetStream) -> Coroutine[None]:
    config = {
        "description": "Delayed jobs and schedules, for walkinghead's queues",
        "subjects": [f"{SUBJECTS}.>"],
        "retention": "workqueue",
        "allow_msg_schedules": True,
        "max_msgs_per_subject": 1,
        "duplicate_window": round(jetstream.settings.duplicate_window * NANOSECONDS),
    }
    yield from jetstream.ensure_stream(STREAM, config, STREAM)


def delayed_subject(queue: str, id_: object = "*") -> str:
    return f"{SUBJECTS}.at.{token_of(queue)}.{id_}"


def due_subject(queue: str, source: str = ">") -> str:
    return f"{SUBJECTS}.due.{token_of(queue)}.{source}"


def delay_fields(queue: str, id_: object, due_at: int) -> dict[str, str]:
    return _scheduling_fields(queue, f"at.{id_}", f"@at {format_time(due_at)}")


def _scheduling_fields(queue: str, source: str, pattern: str) -> dict[str, str]:
    target = due_subject(queue, source)
    return {"Nats-Schedule": pattern, "Nats-Schedule-Target": target, QUEUE_HEADER: quote(queue)}


def count_delayed(jetstream: JetStream, queue: str) -> Coroutine[int]:
    if jetstream.server_version < DELAY_VERSION:
        return 0
    query = {"subjects_filter": delayed_subject(queue), "offset": 2**31}
    return (yield from jetstream.call(f"STREAM.INFO.{STREAM}", query))["total"].number


def last_sequence(jetstream: JetStream) -> Coroutine[int]:
    if jetstream.server_version < DELAY_VERSION:
        return 0
    return (yield from jetstream.call(f"STREAM.INFO.{STREAM}"))["state"]["last_seq"].number


def purge(jetstream: JetStream, subject: str, before: int = 0) -> Coroutine[int]:
    query = {"filter": subject, "seq": before}
    response = yield from jetstream.call(f"STREAM.PURGE.{STREAM}", query)
    return 0 if response.error == NO_STREAM else response.checked(STREAM)["purged"].number


# Schedules.


def _schedule_subject(name: str) -> str:
    return f"{SUBJECTS}.schedule.{token_of(name)}"


def put_schedule(request: PutSchedule, jetstream: JetStream) -> Coroutine[None]:
    """A message replaces the schedule on its subject, and restarts its interval."""
    spec, subject = request.spec, _schedule_subject(request.spec.name)
    if spec.every_ms % 1000:
        raise RefusedError("a NATS server takes every= only in whole seconds")
    yield from jetstream.open_queue(spec.queue)
    yield from open_later(jetstream)
    earlier = yield from jetstream.get_message(STREAM, last_by_subj=subject)
    if not (earlier and _read_spec(earlier.msg) == spec):
        parts = spec.cron.split()
        pattern = " ".join(["0", *parts][-6:]) if parts else f"@every {spec.every_ms // 1000}s"
        described = to_json({name: getattr(spec, name) for name in _DESCRIBED}).decode()
        fields = _scheduling_fields(spec.queue, f"schedule.{token_of(spec.name)}", pattern)
        fields[SPEC_HEADER] = quote(described)
        if spec.cron:
            fields["Nats-Schedule-Time-Zone"] = spec.timezone
        headers, data = wrap(b"", spec.payload, Sender(), jetstream.message_bytes, fields)
        publish = Request(subject.encode(), data, headers)
        replies = yield from jetstream.retry_until_ok(
            [publish], parse_response, f"the stream {STREAM} does not answer"
        )
        replies[publish].checked(f"the schedule {spec.name}")
    jetstream.to_client(Done(request.handle, 0))


def delete_schedule(request: DeleteSchedule, jetstream: JetStream) -> Coroutine[None]:
    count = yield from purge(jetstream, _schedule_subject(request.name))
    jetstream.to_client(Done(request.handle, count))


def list_schedules(request: ListSchedules, jetstream: JetStream) -> Coroutine[None]:
    specs, sequence = [], 0
    while found := (yield from jetstream.read_after(STREAM, f"{SUBJECTS}.schedule.*", sequence, 1)):
        sequence = found[-1].sequence
        specs.append(_read_spec(found[-1].msg))
    for spec in sorted(specs, key=lambda each: each.name):
        jetstream.to_client(ScheduleFound(request.handle, spec, 0))
    jetstream.to_client(Done(request.handle, len(specs)))


def _read_spec(msg: Msg) -> ScheduleSpec:
    _, payload, fields = unwrap(msg)
    described = SafeJson(parse_object(unquote_to_bytes(fields.get(SPEC_HEADER, ""))))
    name, cron, timezone, every_ms = (described[each] for each in _DESCRIBED)
    queue = unquote(fields.get(QUEUE_HEADER, ""))
    return ScheduleSpec(
        name.text, queue, payload, cron.text, timezone.text, min(every_ms.number, MAX_MS)
    )


class Forwarder:
    """Moves the jobs that are due to one queue, for as long as one connection lasts.

    Every client that has a consumer of the queue runs one, and they share a durable consumer. None
    pulls while the queue is full. A job is stored in
    its queue before it is acked here, and its message id lets JetStream drop a second copy.
    """

    def __init__(self, jetstream: JetStream, queue: str) -> None:
        self._jetstream, self._mux, self._queue = jetstream, jetstream.mux, queue
        self._durable = f"forwarders-{token_of(queue)}"
        self._inbox = self._mux.new_subject()
        self._sid = self._mux.subscribe(self._inbox, self._handle)
        self._arrived: deque[Msg] = deque()
        self._outstanding, self._is_set_up, self._is_full = 0, False, False
        self._task: Task | None = None
        self._start()

    def close(self) -> None:
        self._mux.cancel(self._task)
        self._mux.unsubscribe(self._sid)
        self._mux.cancel_call(self._handle_silence)

    def _start(self) -> None:
        if self._task is None or self._task.is_done:
            self._task = self._mux.start(self._run(), self._handle_error)

    def _handle(self, msg: Msg) -> None:
        if msg.reply and self._outstanding:
            self._arrived.append(msg)
            self._outstanding -= 1
            self._start()
        elif msg.status == 408:  # The pull has expired.
            self._outstanding = 0
            self._start()

    def _handle_silence(self) -> None:
        self._outstanding, self._is_set_up = 0, False
        self._start()

    def _handle_error(self, error: WalkingheadError) -> None:
        self._jetstream.warn(f"delayed jobs and schedules cannot reach their queues: {error}")
        self._arrived.clear()
        self._mux.call_at(self._mux.now + PULL_EXPIRY, self._handle_silence)

    def _run(self) -> Coroutine[None]:
        if not self._is_set_up:
            yield from self._set_up()
        while self._arrived or (self._is_full and not self._outstanding):
            if self._arrived:
                yield from self._forward(self._arrived.popleft())
            else:
                yield RETRY_DELAY
                stream = yield from self._jetstream.find(self._queue)
                self._is_full = bool(stream and not stream.has_room(1))
        if not self._outstanding:
            pull = to_json({"batch": PULL_BATCH, "expires": round(PULL_EXPIRY * NANOSECONDS)})
            subject = f"$JS.API.CONSUMER.MSG.NEXT.{STREAM}.{self._durable}".encode()
            self._mux.publish(subject, pull, self._inbox)
            self._outstanding = PULL_BATCH
            self._mux.cancel_call(self._handle_silence)
            self._mux.call_at(self._mux.now + PULL_EXPIRY + 1, self._handle_silence)

    def _set_up(self) -> Coroutine[None]:
        yield from open_later(self._jetstream)
        config = {
            "durable_name": self._durable,
            "filter_subject": due_subject(self._queue),
            "inactive_threshold": MAX_IDLE_SECONDS * NANOSECONDS,
            "ack_policy": "explicit",
            "ack_wait": ACK_WAIT * NANOSECONDS,
            "max_ack_pending": -1,
            "max_waiting": 10_000,
        }
        body = {"stream_name": STREAM, "config": config}
        info = yield from self._jetstream.call(
            f"CONSUMER.DURABLE.CREATE.{STREAM}.{self._durable}", body
        )
        info.checked(f"a consumer of {STREAM}")
        self._is_set_up = True

    def _forward(self, msg: Msg) -> Coroutine[None]:
        fields, metadata = parse_headers(msg.headers), parse_ack_subject(msg.reply)
        if not metadata:
            return
        queue, (_, sequence, stored_at) = self._queue, metadata
        stream = (yield from self._jetstream.find(queue)) or (
            yield from self._jetstream.open_queue(queue)
        )
        is_moved = False
        if stream.has_room(len(msg.data) + len(msg.headers)):
            kept = {name: text for name, text in fields.items() if not name.startswith("Nats-")}
            if FROM_HEADER not in kept and JOB_ID_HEADER not in kept:  # It is a schedule's tick.
                sender = sender_of(f"{kept.get(SPEC_HEADER)} {stored_at}")
                kept[JOB_ID_HEADER] = str(JobId(sender, sequence))
            once = {ID_HEADER: f"later-{stored_at}-{sequence}"}
            reply = yield Request(stream.subject, msg.data, encode_headers(kept | once))
            if (response := parse_response(reply)) and response.error:
                # Some servers remember the id of a message that they refused, so it needs another.
                yield RETRY_DELAY
                reply = yield Request(msg.subject, msg.data, encode_headers(kept))
            is_moved = bool(stored_sequence(reply))
        self._is_full = not is_moved
        self._mux.publish(msg.reply, ACK if is_moved else encode_nak(RETRY_DELAY))
