"""JetStream's API as coroutines, and how our queues are laid out in JetStream.

The requests follow NATS's "JetStream wire API Reference". A queue is a stream with work-queue
retention that discards new messages when it is full ("Stream Limits, Retention, and Policy" in
"JetStream Model Deep Dive"). All of the queue's consumers pull from one durable pull consumer.

What JetStream does not record is kept as *notes*, which are JSON messages in one more stream. A
note's name is its subject below `NOTE_SUBJECTS`:

- `fates.SESSION`: which of a producer's messages were processed or became dead letters.
- `tries.STREAM.KEY.SEQUENCE`: how many attempts a message has used.
- `purge.STREAM.KEY`: the sequence below which a queue was purged.
- `unique.STREAM.KEY.SEQUENCE`: what became of a message whose duplicates may be following it.
- `done.STREAM.KEY.ID` and `payload.STREAM.KEY.ID`: a job that is done, for `keep_results`.

These names, the subjects and the streams' names are stored on the server, so they must not change.
"""

import hashlib
import math
import re
from collections.abc import Callable, Container, Iterable
from functools import cached_property
from random import Random
from typing import Any, NamedTuple, TypeVar

import attrs

from ...._core.dialler import Backoff
from ...._core.errors import LimitError, RefusedError, WalkingheadError
from ...._core.jsontext import to_json
from ...._core.limits import Limits
from ..._machines.protocol.jobs import QueueConfig
from ..._machines.protocol.options import MAX_MS
from ..._machines.protocol.queues import Refused
from ..._machines.server.config import WallClock
from ..wire import MAX_SERVER_MESSAGE_BYTES, Msg, parse_object
from . import api_response as api
from .api_response import SafeJson, parse_response, stored_sequence
from .creation_guard import AFFECTED_VERSION, CheckedStreams, lacks_storage, stream_used_by
from .request_mux import SUBJECT_PREFIX, Coroutine, Request, RequestMux
from .settings import NatsSettings

T = TypeVar("T")

STREAM_PREFIX = "walkinghead_"
QUEUE_SUBJECTS = f"{SUBJECT_PREFIX.decode()}.queue"
NOTES_STREAM = "walkinghead-notes"
NOTE_SUBJECTS = f"{SUBJECT_PREFIX.decode()}.note"
REPUBLISH_SUBJECTS = f"{SUBJECT_PREFIX.decode()}.echo"
"""The notes stream republishes each note below this prefix, as it stores the note."""
MAX_NOTE_AGE, MAX_NOTES = 86_400, 1_000_000
"""The notes stream's limits: an age in seconds, and a count."""
MAX_TOKEN_LENGTH = 100
MAX_CONCURRENT_LOOKUPS = 64
MAX_CREATE_ATTEMPTS = 8
NANOSECONDS = 10**9
"""In a second. JetStream's durations are in nanoseconds."""
_RETRY_CREATE = api.NAME_IN_USE, api.SUBJECT_IN_USE, api.NOT_CREATED, api.NO_PEERS, api.NO_RESOURCES
"""Errors that come while another client creates or deletes the same stream, or servers start."""
_NO_ANSWER = "JetStream does not answer"
_GET_NOTE = f"STREAM.MSG.GET.{NOTES_STREAM}"


def token_of(queue: str) -> str:
    """Escape a queue's name, so that it is valid in a stream's name and as a subject's token."""
    token = re.sub(rb"[^A-Za-z0-9-]", lambda byte: b"_%02x" % byte[0][0], queue.encode()).decode()
    if len(token) > MAX_TOKEN_LENGTH:
        digest = hashlib.sha256(token.encode()).hexdigest()
        return f"{token[: MAX_TOKEN_LENGTH // 2]}__{digest[:32]}"
    return token


@attrs.frozen(slots=False)
class Stream:
    """A queue's stream, as one `STREAM.INFO` response described it."""

    name: str
    info: SafeJson

    @cached_property
    def subject(self) -> bytes:
        return f"{QUEUE_SUBJECTS}.{self.name.removeprefix(STREAM_PREFIX)}".encode()

    def unique_subject(self, digest: str) -> bytes:
        """A work queue deletes a message with its ack, which frees this subject at that moment."""
        return b"%b.%b" % (self.subject, digest.encode())

    @property
    def takes_unique(self) -> bool:
        return self._lists(self.unique_subject("*"))

    @property
    def acknowledges_publishes(self) -> bool:
        """An operator may have changed the stream's subjects, or turned its replies off."""
        return self._lists(self.subject) and self.info["config"]["no_ack"].value is not True

    def _lists(self, subject: bytes) -> bool:
        return subject in [each.text.encode() for each in self.info["config"]["subjects"].items]

    @property
    def config(self) -> QueueConfig:
        """The queue's own settings, which are kept in the stream's description."""
        names, stored = attrs.fields_dict(QueueConfig), self._description["settings"]
        return QueueConfig(**{name: min(stored[name].number, MAX_MS) for name in names})

    @property
    def queue(self) -> str:
        """The queue's name, or only its token if the stream's description does not give it."""
        token, described = self.name.removeprefix(STREAM_PREFIX), self._description["queue"].text
        return described if described and token_of(described) == token else token

    @property
    def key(self) -> int:
        """A random number that changes when the queue is deleted and created again.

        It is kept in the stream's description. A stream that an operator made has the key 1.
        """
        return self._description["key"].number or 1

    @property
    def identity(self) -> str:
        """The name and the key together, since all streams that operators made share a key."""
        return f"{self.name}.{self.key}"

    @property
    def durable(self) -> str:
        """The name of the durable pull consumer.

        It holds the key, so that a late ack cannot remove a message from a recreated queue.
        """
        return "workers" if self.key == 1 else f"workers-{self.key}"

    @property
    def consumer_path(self) -> str:
        """The tokens that name the durable consumer in the API's subjects."""
        return f"{self.name}.{self.durable}"

    @cached_property
    def _description(self) -> SafeJson:
        return SafeJson(parse_object(self.info["config"]["description"].text.encode()))

    def state(self, name: str) -> int:
        return self.info["state"][name].number

    def has_room(self, size: int) -> bool:
        has_bytes = self.state("bytes") + size <= self.limit("max_bytes")
        return has_bytes and self.state("messages") < self.limit("max_msgs")

    def limit(self, name: str) -> float:
        """Return a limit from the stream's config, or infinity if it has none."""
        return limit if (limit := self.info["config"][name].number) > 0 else math.inf


class QueueDeletedError(RefusedError):
    """The queue's stream is gone, or has been replaced by a new one of the same name."""


class Note(NamedTuple):
    """One message of the notes stream. Both fields are empty if none was found."""

    sequence: int
    fields: SafeJson


class StoredMsg(NamedTuple):
    """A message that was read from a stream, and not delivered."""

    sequence: int
    msg: Msg
    time: str
    """When it was stored, as RFC 3339 text."""

    @classmethod
    def parse(cls, response: SafeJson) -> "StoredMsg | None":
        found = response["message"]
        subject, headers, data = found["subject"].text.encode(), found["hdrs"], found["data"]
        msg = Msg(subject=subject, sid=b"", reply=b"", headers=headers.decoded, data=data.decoded)
        return cls(found["seq"].number, msg, found["time"].text) if found["seq"].number else None


class Retry:
    """Backoff for one task's failing operation, which also reports how long it has been failing."""

    def __init__(self, jetstream: "JetStream") -> None:
        self._jetstream, self._backoff = jetstream, jetstream.backoff()
        self._since = math.inf

    def next_delay(self, failure: str = "") -> float:
        """Report a failed try, and return how long to wait before the next.

        An empty `failure` is an ordinary wait, as for a full queue, and never counts as an outage.
        """
        self._since = min(self._since, self._jetstream.mux.now) if failure else math.inf
        if failure:
            self._jetstream.on_failure(failure, self._since)
        return self._backoff.next_delay()

    def reset(self) -> None:
        self._since = math.inf
        self._backoff.reset()


@attrs.define(eq=False)
class JetStream:
    """Calls JetStream's API for the producers, consumers and admin requests of one client.

    It also holds what they share: the mux, the settings, and the callbacks into `NatsTransport`.
    Every call is retried until JetStream answers, across reconnects.
    """

    mux: RequestMux
    settings: NatsSettings
    limits: Limits
    clock: WallClock
    rng: Random
    to_client: Callable[[object], None]
    """Gives the client's machines a message, as if our broker had sent it."""
    on_failure: Callable[[str, float], None]
    """Called at each failed try, with the reason and the time of the first failure."""
    warn: Callable[[str], None]
    server_info: SafeJson = SafeJson(None)  # noqa: RUF009 - it is frozen
    """The `INFO` of the latest login."""
    message_bytes: int = 0
    """The largest payload that both our limits and the server's allow."""
    configs: dict[str, tuple[QueueConfig, float]] = attrs.Factory(dict)
    """For the streams that consumers have opened, their settings and when those were read."""
    checked_streams: CheckedStreams = attrs.Factory(lambda: CheckedStreams(STREAM_PREFIX))

    @property
    def server_version(self) -> tuple[int, ...]:
        return tuple(map(int, re.findall(r"\d{1,9}", self.server_info["version"].text)[:2]))

    @property
    def lists_incomplete_streams(self) -> bool:
        """Whether the server has the fault that `creation_guard` works around."""
        return self.server_version == AFFECTED_VERSION

    @property
    def max_payload(self) -> int:
        return min(self.server_info["max_payload"].number, MAX_SERVER_MESSAGE_BYTES)

    def backoff(self) -> Backoff:
        return Backoff(self.rng)

    def refuse(self, handle: int, error: WalkingheadError) -> None:
        """Report an error to the client's producer, consumer or request that has this handle."""
        self.to_client(Refused(handle, str(error), isinstance(error, LimitError)))

    def call(self, operation: str, body: object = None) -> Coroutine[SafeJson]:
        """Make a request on `$JS.API.<operation>`. The response may hold an error."""
        [response] = yield from self.call_many(operation, [body])
        return response

    def call_many(self, operation: str, bodies: Iterable[object]) -> Coroutine[list[SafeJson]]:
        """Make a request for each body, all at once."""
        requests = [_api_request(operation, each) for each in bodies]
        has_body = any(each.data for each in requests)
        if self.lists_incomplete_streams and (
            stream := stream_used_by(operation, has_body=has_body)
        ):
            return self._call_guarded(requests, stream)
        return self._call_all(requests)

    def _call_all(self, requests: list[Request]) -> Coroutine[list[SafeJson]]:
        responses = yield from self.retry_until_ok(requests, self._read_response, _NO_ANSWER)
        return [responses[each] for each in requests]

    def _call_guarded(self, requests: list[Request], stream: str) -> Coroutine[list[SafeJson]]:
        """Make each try only after a recent check that the stream has storage.

        If a check gets an error, as for a missing stream, that error answers the requests.
        """
        info = SafeJson(None)

        def check() -> Coroutine[list[Request]]:
            nonlocal info
            if self.checked_streams.needs_check(stream, self.mux.now):
                if (info := (yield from self.call(f"STREAM.INFO.{stream}"))).error:
                    return requests
                self.checked_streams.handle_found(stream, self.mux.now)
            return []

        wanted = [] if (yield from check()) else requests
        responses = yield from self.retry_until_ok(wanted, self._read_response, _NO_ANSWER, check)
        if any(each.error == api.NO_STREAM for each in responses.values()):
            self.checked_streams.handle_missing(stream)
        return [responses.get(each, info) for each in requests]

    def _read_response(self, reply: Msg | None) -> SafeJson | None:
        if reply and reply.status and self.server_info["jetstream"].value is not True:
            raise RefusedError(
                "the NATS server has no JetStream, which queues need, as do stores and locks"
            )
        response = parse_response(reply)
        return None if response and lacks_storage(response) else response

    def retry_until_ok(
        self,
        requests: list[Request],
        read: Callable[[Msg | None], T | None],
        failure: str,
        recover: Callable[[], Coroutine[Container[Request] | None]] | None = None,
    ) -> Coroutine[dict[Request, T]]:
        """Send the requests again and again until `read` returns a true value for each reply.

        The requests must be idempotent. `recover` runs before each retry, and may return requests
        that are to be abandoned. `failure` describes the outage if the retries go on for long.
        """
        results, retry = dict[Request, T](), Retry(self)
        while requests:
            for each, reply in zip(requests, (yield requests), strict=True):
                if result := read(reply):
                    results[each] = result
            if requests := [each for each in requests if each not in results]:
                yield retry.next_delay(failure)
                if recover and (obsolete := (yield from recover())):
                    requests = [each for each in requests if each not in obsolete]
        return results

    # Streams.

    def find(self, queue: str) -> Coroutine[Stream | None]:
        return self._stream_info(STREAM_PREFIX + token_of(queue), queue)

    def refresh(self, stream: Stream) -> Coroutine[Stream]:
        """Fetch a stream's current state. Raises `QueueDeletedError`."""
        found = yield from self._stream_info(stream.name, stream.queue)
        if found is None or found.key != stream.key:
            raise QueueDeletedError(f"the queue {stream.queue} has been deleted")
        return found

    def _stream_info(self, name: str, queue: str) -> Coroutine[Stream | None]:
        response = yield from self.call(f"STREAM.INFO.{name}")
        if response.error == api.NO_STREAM:
            return None
        return self._note_config(Stream(name, response.checked(queue)))

    def _note_config(self, stream: Stream) -> Stream:
        if stream.name in self.configs:
            self.configs[stream.name] = stream.config, self.mux.now
        return stream

    def update(self, stream: Stream, config: QueueConfig | None = None) -> Coroutine[Stream]:
        """Let a stream take unique messages, and give it `config` if there is one."""
        body = stream.info["config"].value
        body = dict(body) if isinstance(body, dict) else {}
        if not stream.takes_unique:
            subjects = [each.text for each in stream.info["config"]["subjects"].items]
            body["subjects"] = [*subjects, stream.unique_subject("*").decode()]
        if config:
            described = {"queue": stream.queue, "key": stream.key, "settings": attrs.asdict(config)}
            body["description"] = to_json(described).decode()
            body["max_msgs"] = config.capacity or self.settings.capacity
            body["max_bytes"] = config.capacity_bytes or self.settings.capacity_bytes or -1
        response = yield from self.call(f"STREAM.UPDATE.{stream.name}", body)
        return self._note_config(Stream(stream.name, response.checked(f"to change {stream.queue}")))

    def get_message(self, stream_name: str, **query: object) -> Coroutine[StoredMsg | None]:
        response = yield from self.call(f"STREAM.MSG.GET.{stream_name}", query)
        return StoredMsg.parse(response)

    def read_after(
        self, stream_name: str, subject: str, sequence: int, count: int
    ) -> Coroutine[list[StoredMsg]]:
        """Return a stream's next few messages on a subject, by `count` requests at once."""
        queries = ({"seq": sequence + 1 + n, "next_by_subj": subject} for n in range(count))
        responses = yield from self.call_many(f"STREAM.MSG.GET.{stream_name}", queries)
        found = filter(None, map(StoredMsg.parse, responses))
        distinct = {each.sequence: each for each in found if each.sequence > sequence}
        return [each for _, each in sorted(distinct.items())]

    def open_queue(self, queue: str) -> Coroutine[Stream]:
        """Return a queue's stream. It and the notes stream are created if they do not exist."""
        settings, token = self.settings, token_of(queue)
        config = {
            "description": to_json({"queue": queue, "key": self.rng.randrange(2, 2**53)}).decode(),
            "subjects": [f"{QUEUE_SUBJECTS}.{token}", f"{QUEUE_SUBJECTS}.{token}.*"],
            "retention": "workqueue",
            "discard": "new",
            "max_msgs": settings.capacity,
            "max_bytes": settings.capacity_bytes or -1,
            "duplicate_window": round(settings.duplicate_window * NANOSECONDS),
        }
        info = yield from self.ensure_stream(name := STREAM_PREFIX + token, config, queue)
        if any(info["config"][key].text != config[key] for key in ("retention", "discard")):
            raise RefusedError(f"the stream {name} is no work queue that discards new")
        yield from self.open_notes()
        return Stream(name, info)

    def open_notes(self) -> Coroutine[None]:
        config = {
            "description": "Receipts and attempts, for walkinghead's queues",
            "subjects": [f"{NOTE_SUBJECTS}.>"],
            "max_age": MAX_NOTE_AGE * NANOSECONDS,
            "max_msgs": MAX_NOTES,
            "republish": {"src": f"{NOTE_SUBJECTS}.>", "dest": f"{REPUBLISH_SUBJECTS}.>"},
        }
        yield from self.ensure_stream(NOTES_STREAM, config, NOTES_STREAM)

    def ensure_stream(self, name: str, config: dict[str, Any], what: str) -> Coroutine[SafeJson]:
        """Return a stream's info, after creating it with `config` if it does not exist."""
        replicas = self.settings.replicas or (3 if self.server_info["cluster"].text else 1)
        config = {"name": name, "storage": "file", **config}
        backoff = self.backoff()
        for _ in range(MAX_CREATE_ATTEMPTS):
            response = yield from self.call(f"STREAM.INFO.{name}")
            if response.error == api.NO_STREAM:
                body = {**config, "num_replicas": replicas}
                response = yield from self.call(f"STREAM.CREATE.{name}", body)
            if response.error == api.NOT_CLUSTERED and not self.settings.replicas:
                # A lone leaf server names a cluster too. Only JetStream can tell it from a cluster
                # whose other servers are down, where one replica would be the wrong choice.
                replicas = 1
            elif response.error not in _RETRY_CREATE:
                break
            else:
                yield backoff.next_delay()
        return response.checked(f"{what} (replicas: {replicas})")

    # Notes.

    def write_notes(self, *notes: Request) -> Coroutine[None]:
        """Store the requests that `note_request` has made, and wait until all are acknowledged."""
        failure = f"the stream {NOTES_STREAM} takes no notes"
        yield from self.retry_until_ok([*notes], stored_sequence, failure, self.open_notes)

    def read_notes(self, names: list[str]) -> Coroutine[list[SafeJson]]:
        """Return the fields of the latest note of each name. A missing note reads as empty."""
        queries = [{"last_by_subj": f"{NOTE_SUBJECTS}.{name}"} for name in names]
        responses: list[SafeJson] = []
        for start in range(0, len(names), MAX_CONCURRENT_LOOKUPS):
            some = queries[start : start + MAX_CONCURRENT_LOOKUPS]
            responses += yield from self.call_many(_GET_NOTE, some)
        return [_parse_note(response).fields for response in responses]

    def read_note_after(self, name: str, sequence: int) -> Coroutine[Note | None]:
        """Return the first note of this name that follows `sequence` in the notes stream."""
        body = {"seq": sequence + 1, "next_by_subj": f"{NOTE_SUBJECTS}.{name}"}
        response = yield from self.call(_GET_NOTE, body)
        return note if (note := _parse_note(response)).sequence > sequence else None


def note_request(name: str, fields: object) -> Request:
    """Return the request that stores a note."""
    return Request(f"{NOTE_SUBJECTS}.{name}".encode(), to_json(fields))


def _api_request(operation: str, body: object) -> Request:
    try:
        return Request(f"$JS.API.{operation}".encode(), b"" if body is None else to_json(body))
    except (ValueError, RecursionError):  # A config that we echo back may hold NaN, for example.
        raise RefusedError(f"JetStream has settings that are not JSON, for {operation}") from None


def _parse_note(response: SafeJson) -> Note:
    message = response["message"]
    return Note(message["seq"].number, SafeJson(parse_object(message["data"].decoded)))
