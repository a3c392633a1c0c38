"""Subscriptions and request-reply on one connection to a NATS server, and tasks that use them.

Requests follow "Request-Reply" in NATS's documentation. As in NATS's own clients, one wildcard
subscription on an inbox receives the replies to all requests.

JetStream's API is a series of requests, each of which depends on the last reply. So a *task* runs a
generator, which yields what it waits for and is sent the result. No event loop is involved.

    reply = yield Request(...)      # None after a timeout or a disconnect: the outcome is unknown
    replies = yield [Request(...)]  # sent together, with one reply or None for each
    yield 0.5                       # sleep for that many seconds
    yield ROUND_TRIP                # until the server has processed everything sent so far
"""

import itertools
import math
from collections import deque
from collections.abc import Callable, Generator, Iterable
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple, TypeAlias, TypeVar

import attrs

from ...._core.errors import WalkingheadError
from ...._core.limits import KIB
from ...._core.timers import TimerHeap
from ..wire import PING, Msg, encode_pubs

T = TypeVar("T")

SUBJECT_PREFIX = b"_walkinghead"
"""The first token of the subjects that we use for ourselves. It is stored on the server."""
REQUEST_TIMEOUT, MAX_REQUEST_TIMEOUT = 2.0, 8.0
"""A task's timeout grows from the first to the second while its requests go unanswered."""
SLOW_BYTES_PER_SECOND = 500_000
"""What we assume that a slow server stores. A large request's timeout is longer by this rate."""
LARGE_REQUEST_BYTES = 64 * KIB
SLOW_TASKS_PER_SECOND = 100
"""What we assume that a slow server answers. Retrying a request that is queued only adds load."""
_SID = attrgetter("sid")


class Request(NamedTuple):
    """A message to publish with a reply subject in our inbox."""

    subject: bytes
    data: bytes = b""
    headers: bytes = b""


class RoundTrip:
    """The type of `ROUND_TRIP`, which a coroutine yields to wait for a `PING` and its `PONG`."""


ROUND_TRIP = RoundTrip()
Coroutine: TypeAlias = Generator[Request | list[Request] | float | RoundTrip, Any, T]


@attrs.define(eq=False)
class Task:
    """A running coroutine, and the replies that it waits for."""

    coroutine: Coroutine[None]
    on_error: Callable[[WalkingheadError], None]
    """Called if the coroutine raises, which also ends the task."""
    requests: list[Request] = attrs.Factory(list)
    is_single: bool = False
    """Whether the coroutine yielded a bare request, and so expects a bare reply."""
    replies: list[Msg | None] = attrs.Factory(list)
    pending: dict[bytes, int] = attrs.Factory(dict)
    """The reply subject of each unanswered request, with its index in `replies`."""
    timeout: float = REQUEST_TIMEOUT
    is_done: bool = False
    """Whether the coroutine has returned, raised or been cancelled."""


class RequestMux:
    """Routes each `MSG` to its subscription or its waiting task, and runs the tasks and timers.

    It is disconnected, connected or closed. Tasks and timers outlive a connection, and
    subscriptions do not. A task whose requests were in flight when the connection was lost resumes
    with `None` for the missing replies. Requests that are yielded while disconnected are sent after
    the next login. Once the mux is closed, no task runs again.
    """

    def __init__(self, token: str, write: Callable[[bytes], None]) -> None:
        self.write = write
        self.inbox = b"%b.inbox.%b" % (SUBJECT_PREFIX, token.encode())
        self.now = 0.0
        """The time of the current input, for all the machines that share the mux."""
        self.reads = 0
        """How many batches of messages have arrived. Reading can pause only between two."""
        self.is_connected = self._is_closed = False
        self._serials = itertools.count(1)
        self._handlers: dict[bytes, Callable[[list[Msg]], None]] = {}
        """Each subscription's callback, by sid."""
        self._on_pong: deque[Callable[[], None]] = deque()
        """One callback for each unanswered `PING`. The server answers them in order."""
        self._task_by_reply: dict[bytes, Task] = {}
        self._requesting: dict[Task, None] = {}
        """The tasks that wait for replies, as an ordered set."""
        self._has_inbox = False
        self._timers = TimerHeap[Task | Callable[[], None]]()

    @property
    def deadline(self) -> float:
        return math.inf if self._is_closed else self._timers.deadline

    @property
    def awaits_replies(self) -> bool:
        return bool(self._requesting)

    def publish(
        self, subject: bytes, data: bytes, reply: bytes = b"", headers: bytes = b""
    ) -> None:
        """Send a `PUB`, or drop the message if there is no connection."""
        self.publish_all([(subject, reply, headers, data)])

    def publish_all(self, messages: Iterable[tuple[bytes, bytes, bytes, bytes]]) -> None:
        """As `publish`, for the arguments of `encode_pubs`."""
        if self.is_connected:
            self.write(encode_pubs(messages))

    def new_subject(self, under: bytes = b"") -> bytes:
        """Return an unused subject that is one token below `under`, or below the inbox."""
        return b"%b.%x" % (under or self.inbox, next(self._serials))

    def subscribe(self, subject: bytes, handler: Callable[[Msg], None]) -> bytes:
        """Send a `SUB` and return its sid. The subscription ends with the current connection."""

        def handle_each(msgs: list[Msg]) -> None:
            for msg in msgs:
                if msg.sid in self._handlers:
                    handler(msg)

        return self.subscribe_to_batches(subject, handle_each)

    def subscribe_to_batches(
        self, subject: bytes, handler: Callable[[list[Msg]], None], queue_group: bytes = b""
    ) -> bytes:
        """As `subscribe`, but the messages that arrive together are given in one call."""
        self._handlers[sid := b"%d" % next(self._serials)] = handler
        self.write(b"SUB %b\r\n" % b" ".join(filter(None, (subject, queue_group, sid))))
        return sid

    def unsubscribe(self, sid: bytes, *, drains: bool = False) -> None:
        """Send an `UNSUB`. With `drains`, the handler still gets the messages in flight."""
        if sid in self._handlers:
            self.write(b"UNSUB %b\r\n" % sid)
            if drains:
                self.after_round_trip(partial(self._forget, sid))
            else:
                self._forget(sid)

    def after_round_trip(self, callback: Callable[[], None]) -> None:
        """Send a `PING`, and run `callback` at its `PONG` or when the connection is lost."""
        self._on_pong.append(callback)
        self.write(PING)

    def send_heartbeat(self) -> None:
        if not self._on_pong:  # A `PING` that is still unanswered serves as the heartbeat.
            self.after_round_trip(lambda: None)

    def call_at(self, when: float, function: Callable[[], None]) -> None:
        """Call `function` at `when`, unless it is already due earlier."""
        self._timers.set(function, when)

    def cancel_call(self, function: Callable[[], None]) -> None:
        self._timers.clear(function)

    def start(
        self, coroutine: Coroutine[None], on_error: Callable[[WalkingheadError], None]
    ) -> Task:
        """Create a task, which first runs in the next `handle_deadline` and not in this call."""
        self._timers.set(task := Task(coroutine, on_error), -math.inf)
        return task

    def cancel(self, task: Task | None) -> None:
        if task:
            task.is_done = True
            self._stop_waiting(task)

    # Inputs, from `NatsTransport`.

    def handle_connected(self) -> None:
        self.is_connected = True
        for task in list(self._requesting):
            self._send_requests(task)

    def handle_lost(self) -> None:
        self.is_connected, self._has_inbox, self._handlers = False, False, {}
        callbacks, self._on_pong = self._on_pong, deque()
        for task in list(self._requesting):
            self._resume(task)
        for callback in callbacks:
            callback()

    def close(self) -> None:
        """Stop for good, without resuming any task."""
        self.is_connected, self._is_closed = False, True
        self._handlers, self._on_pong = {}, deque()

    def handle_msgs(self, msgs: list[Msg]) -> None:
        self.reads += 1
        for sid, own in itertools.groupby(msgs, _SID):
            if handler := self._handlers.get(sid):
                handler(list(own))

    def handle_pong(self) -> None:
        if self._on_pong:
            self._on_pong.popleft()()

    def handle_deadline(self) -> None:
        for due in self._timers.take_due(self.now):
            if not isinstance(due, Task):
                due()
            else:
                if due.pending:  # The replies may only be slow, so the next timeout is longer.
                    due.timeout = min(1.5 * due.timeout, MAX_REQUEST_TIMEOUT)
                self._resume(due)

    def _forget(self, sid: bytes) -> None:
        self._handlers.pop(sid, None)

    def _resume(self, task: Task) -> None:
        """Send a task the replies that it has, and run it until it next yields."""
        self._stop_waiting(task)
        if task.is_done or self._is_closed:
            return
        replies, task.requests, task.replies = task.replies, [], []
        try:
            awaited = task.coroutine.send(replies[0] if task.is_single else replies or None)
        except StopIteration:
            task.is_done = True
        except WalkingheadError as error:
            task.is_done = True
            task.on_error(error)
        else:
            if not task.is_done:
                self._wait(task, awaited)

    def _wait(self, task: Task, awaited: Request | list[Request] | float | RoundTrip) -> None:
        task.is_single = isinstance(awaited, Request)
        if isinstance(awaited, Request | list):
            task.requests = [awaited] if isinstance(awaited, Request) else awaited
            task.replies = [None] * len(task.requests)
            self._requesting[task] = None
            if self.is_connected:
                self._send_requests(task)
        elif not isinstance(awaited, RoundTrip):
            self._timers.set(task, self.now + awaited)
        elif self.is_connected:
            self.after_round_trip(partial(self._resume, task))
        else:
            self._timers.set(task, -math.inf)

    def _send_requests(self, task: Task) -> None:
        if not self._has_inbox:
            self._has_inbox = True
            self.subscribe_to_batches(self.inbox + b".*", self._handle_replies)
        size, pending, messages = 0, task.pending, []
        for index, (subject, data, headers) in enumerate(task.requests):
            reply = self.new_subject()
            pending[reply], self._task_by_reply[reply] = index, task
            messages.append((subject, reply, headers, data))
            size += len(data)
        self.publish_all(messages)

        def start_timeout() -> None:
            if task.pending is pending:  # The task still waits for these same replies.
                backlog = len(self._requesting) // SLOW_TASKS_PER_SECOND
                allowance = size / SLOW_BYTES_PER_SECOND + backlog
                self._timers.set(task, self.now + task.timeout + allowance)

        # On a slow link a large request would time out during its upload, at every retry.
        if size > LARGE_REQUEST_BYTES:
            self.after_round_trip(start_timeout)
        else:
            start_timeout()

    def _handle_replies(self, msgs: list[Msg]) -> None:
        for msg in msgs:
            if task := self._task_by_reply.pop(msg.subject, None):
                task.replies[task.pending.pop(msg.subject)] = msg
                if not task.pending:
                    task.timeout = REQUEST_TIMEOUT
                    self._resume(task)

    def _stop_waiting(self, task: Task) -> None:
        for subject in task.pending:
            del self._task_by_reply[subject]
        task.pending = {}
        self._requesting.pop(task, None)
        self._timers.clear(task)
