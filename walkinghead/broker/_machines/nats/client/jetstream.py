"""JetStream's API, as steps for chores, and how queues are laid out in it.

A queue is a work-queue stream that refuses new messages when it is full. Its consumers pull from
one durable consumer. What JetStream does not record, such as which messages were processed, is
kept as *notes* in one more stream.
"""

import base64
import hashlib
import math
import re
from collections.abc import Callable, Container, Iterable
from random import Random
from typing import Any, NamedTuple

import attrs

from ....._core.dialler import Backoff
from ....._core.errors import LimitError, RefusedError
from ....._core.jsontext import to_json
from ....._core.limits import Limits
from ..wire import Parcel, parse_object
from .exchange import OURS, Ask, Exchange, Steps
from .settings import NatsSettings

PREFIX = "walkinghead_"
WORKERS = "workers"
QUEUES = f"{OURS.decode()}.queue"
NOTES_STREAM = "walkinghead-notes"
NOTES, ECHOES = f"{OURS.decode()}.note", f"{OURS.decode()}.echo"
NOTES_AGE, MOST_NOTES = 86_400, 1_000_000
LONGEST_TOKEN = 100
LOOKUPS_AT_ONCE = 64
CREATIONS = 8
NANOSECONDS = 10**9

# JetStream's error codes.
UNAVAILABLE, NO_CONSUMER, NAME_IN_USE, NO_STREAM = 10008, 10014, 10058, 10059
NO_PEERS, NO_RESOURCES, TOO_LARGE, SUBJECT_IN_USE, NOT_STORED = 10005, 10023, 10054, 10065, 10077
_PASSING = (UNAVAILABLE, 10004, 10009, 10118, 10119, 10158, 10167)
"""No leader, or not this one, or offline; the same id is being stored; too many requests."""


@attrs.frozen
class Answer:
    """JSON from a server. What is missing or of another type reads as nothing."""

    value: Any

    def __getitem__(self, name: str) -> "Answer":
        return Answer(self.value.get(name) if isinstance(self.value, dict) else None)

    @property
    def number(self) -> int:
        return self.value if type(self.value) is int else 0

    @property
    def text(self) -> str:
        return self.value if isinstance(self.value, str) else ""

    @property
    def items(self) -> "list[Answer]":
        return list(map(Answer, self.value)) if isinstance(self.value, list) else []

    @property
    def error(self) -> int:
        return self["error"]["err_code"].number or self["error"]["code"].number

    @property
    def complaint(self) -> str:
        return self["error"]["description"].text[:200]


def answer_of(reply: Parcel | None) -> Answer | None:
    """`None` if nobody answered, or JetStream cannot yet."""
    if reply is None or reply.status or (value := parse_object(reply.data)) is None:
        return None
    return None if (answer := Answer(value)).error in _PASSING else answer


def token_of(queue: str) -> str:
    """A name for the queue that is fit for a stream and for a part of a subject."""
    token = re.sub(rb"[^A-Za-z0-9-]", lambda byte: b"_%02x" % byte[0][0], queue.encode()).decode()
    if len(token) > LONGEST_TOKEN:
        return f"{token[: LONGEST_TOKEN // 2]}__{hashlib.sha256(token.encode()).hexdigest()[:32]}"
    return token


@attrs.frozen
class Stream:
    """A queue's, as it was at some moment."""

    info: Answer

    @property
    def name(self) -> str:
        return self.info["config"]["name"].text

    @property
    def subject(self) -> bytes:
        return f"{QUEUES}.{self.name.removeprefix(PREFIX)}".encode()

    @property
    def queue(self) -> str:
        return self._description["queue"].text or self.name.removeprefix(PREFIX)

    @property
    def key(self) -> int:
        """It differs if the stream has been deleted and made anew."""
        return self._description["key"].number or 1

    @property
    def _description(self) -> Answer:
        return Answer(parse_object(self.info["config"]["description"].text.encode(errors="ignore")))

    def state(self, name: str) -> int:
        return self.info["state"][name].number

    def limit(self, name: str) -> float:
        return limit if (limit := self.info["config"][name].number) > 0 else math.inf


class Note(NamedTuple):
    sequence: int
    fields: Answer


class JetStream:
    def __init__(
        self,
        exchange: Exchange,
        settings: NatsSettings,
        limits: Limits,
        rng: Random,
        on_trouble: Callable[[str | None], None],
        warn: Callable[[str], None],
    ) -> None:
        """`on_trouble` is told what holds the chores up, and `None` once they go on."""
        self.exchange, self.settings, self.limits = exchange, settings, limits
        self._rng = rng
        self.on_trouble, self.warn = on_trouble, warn
        self.server = Answer(None)
        """Its `INFO`."""
        self.message_bytes = 0

    def backoff(self) -> Backoff:
        return Backoff(self._rng)

    def call(self, operation: str, request: object = None) -> Steps[Answer]:
        [answer] = yield from self.insist([_api(operation, request)])
        return answer

    def insist(self, asks: list[Ask]) -> Steps[list[Answer]]:
        """Ask until each has an answer. Doing any of them twice must be harmless."""
        answers: dict[int, Answer] = {}
        backoff, was_troubled = self.backoff(), False
        while places := [place for place in range(len(asks)) if place not in answers]:
            replies = yield [asks[place] for place in places]
            for place, reply in zip(places, replies, strict=True):
                if answer := answer_of(reply):
                    answers[place] = answer
                elif reply and reply.status and self.server["jetstream"].value is not True:
                    raise RefusedError("the NATS server has no JetStream, which queues need")
            if len(answers) < len(asks):
                was_troubled = True
                self.on_trouble("JetStream does not answer")
                yield backoff.next_delay()
            elif was_troubled:
                self.on_trouble(None)
        return [answers[place] for place in range(len(asks))]

    def repeat(
        self,
        asks: list[Ask],
        is_done: Callable[[Parcel | None], object],
        trouble: str,
        look_into_it: Callable[[], Steps[Container[Ask] | None]],
    ) -> Steps[None]:
        """Until each is done, or is found to be moot. It is for what is no call to the API."""
        backoff = self.backoff()
        while asks:
            pairs = zip(asks, (yield asks), strict=True)
            if asks := [ask for ask, reply in pairs if not is_done(reply)]:
                self.on_trouble(trouble)
                yield backoff.next_delay()
                moot = (yield from look_into_it()) or ()
                asks = [ask for ask in asks if ask not in moot]
            if not asks:
                self.on_trouble(None)

    # Streams.

    def find(self, queue: str) -> Steps[Stream | None]:
        answer = yield from self.call(f"STREAM.INFO.{PREFIX}{token_of(queue)}")
        return None if answer.error == NO_STREAM else Stream(check(answer, queue))

    def find_again(self, stream: Stream) -> Steps[Stream]:
        """Raises `RefusedError` if it has been deleted."""
        answer = yield from self.call(f"STREAM.INFO.{stream.name}")
        if answer.error == NO_STREAM or Stream(check(answer, stream.queue)).key != stream.key:
            raise RefusedError(f"the queue {stream.queue} has been deleted")
        return Stream(answer)

    def open_queue(self, queue: str) -> Steps[Stream]:
        settings, token = self.settings, token_of(queue)
        config = {
            "description": to_json({"queue": queue, "key": self._rng.randrange(2, 2**53)}).decode(),
            "subjects": [f"{QUEUES}.{token}"],
            "retention": "workqueue",
            "discard": "new",
            "max_msgs": settings.capacity,
            "max_bytes": settings.capacity_bytes or -1,
            "duplicate_window": round(settings.duplicate_window * NANOSECONDS),
        }
        info = yield from self._ensure(f"{PREFIX}{token}", config, queue)
        if any(info["config"][name].text != config[name] for name in ("retention", "discard")):
            raise RefusedError(f"the stream {PREFIX}{token} is no work queue that discards new")
        yield from self.open_notes()
        return Stream(info)

    def open_notes(self) -> Steps[None]:
        config = {
            "description": "Receipts and attempts, for walkinghead's queues",
            "subjects": [f"{NOTES}.>"],
            "max_age": NOTES_AGE * NANOSECONDS,
            "max_msgs": MOST_NOTES,
            "republish": {"src": f"{NOTES}.>", "dest": f"{ECHOES}.>"},
        }
        yield from self._ensure(NOTES_STREAM, config, NOTES_STREAM)

    def _ensure(self, name: str, config: dict[str, Any], what: str) -> Steps[Answer]:
        replicas = self.settings.replicas or (3 if self.server["cluster"].text else 1)
        config = {"name": name, "storage": "file", "num_replicas": replicas, **config}
        backoff = self.backoff()
        for _ in range(CREATIONS):
            answer = yield from self.call(f"STREAM.INFO.{name}")
            if answer.error == NO_STREAM:
                answer = yield from self.call(f"STREAM.CREATE.{name}", config)
            if answer.error not in (NAME_IN_USE, SUBJECT_IN_USE, NO_PEERS, NO_RESOURCES):
                break
            yield backoff.next_delay()  # Another client makes it too, or servers are coming up.
        return check(answer, f"{what} (replicas: {replicas})")

    # Notes.

    def write_notes(self, notes: dict[str, object]) -> Steps[None]:
        trouble = f"the stream {NOTES_STREAM} takes no notes"
        yield from self.repeat(list(note_asks(notes)), sequence_of, trouble, self.open_notes)

    def read_notes(self, names: list[str]) -> Steps[list[Answer]]:
        """The latest of each name. One that is not there reads as empty."""
        fields: list[Answer] = []
        for start in range(0, len(names), LOOKUPS_AT_ONCE):
            some = names[start : start + LOOKUPS_AT_ONCE]
            answers = yield from self.insist([_get({"last_by_subj": f"{NOTES}.{n}"}) for n in some])
            fields += (_note_of(answer).fields for answer in answers)
        return fields

    def read_note_after(self, name: str, sequence: int) -> Steps[Note | None]:
        request = {"seq": sequence + 1, "next_by_subj": f"{NOTES}.{name}"}
        [answer] = yield from self.insist([_get(request)])
        return note if (note := _note_of(answer)).sequence > sequence else None


def note_asks(notes: dict[str, object]) -> Iterable[Ask]:
    return (Ask(f"{NOTES}.{name}".encode(), to_json(fields)) for name, fields in notes.items())


def sequence_of(reply: Parcel | None) -> int:
    """Where a message has been stored, or 0 if that is not known."""
    answer = answer_of(reply)
    return answer["seq"].number if answer and not answer.error else 0


def is_full(answer: Answer) -> bool:
    return answer.error == NOT_STORED and "maximum" in answer.complaint


def check(answer: Answer, what: str) -> Answer:
    if answer.error:
        is_limit = any(word in answer.complaint for word in ("insufficient", "maximum", "limit"))
        raise (LimitError if is_limit else RefusedError)(
            f"JetStream refused {what}: {answer.complaint}"
        )
    return answer


def _api(operation: str, request: object) -> Ask:
    return Ask(f"$JS.API.{operation}".encode(), b"" if request is None else to_json(request))


def _get(request: dict[str, object]) -> Ask:
    return _api(f"STREAM.MSG.GET.{NOTES_STREAM}", request)


def _note_of(answer: Answer) -> Note:
    try:
        data = base64.b64decode(answer["message"]["data"].text)
    except ValueError:
        data = b""
    return Note(answer["message"]["seq"].number, Answer(parse_object(data)))
