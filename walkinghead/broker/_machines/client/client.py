"""A broker's client: one connection at a time, shared by producers, consumers and topics."""

import itertools
import math
from collections.abc import Callable, Iterable
from typing import Protocol

from ...._core.errors import (
    LimitError,
    ProtocolError,
    RefusedError,
    WalkingheadError,
)
from ...._core.events import LogEvent, Wakeup
from ...._core.outbox import Link, Outbox
from ...._core.rate_limited_log import LogThrottle
from ...._core.timers import TimerHeap
from ..protocol.common import Welcome
from ..protocol.queues import Refused, Reopened
from ..protocol.topics import FOR_CLIENT
from .liveness import ConnectionLiveness

_FEATURE_NAMES = {
    "delay": "delay= and at=",
    "unique delay": "unique= together with delay= or at=",
    "results": "a result",
    "nack": "a nack's delay and reason",
    **{name: f"{name}=" for name in ("headers", "expires", "priority", "key", "unique", "ttl")},
}


class Endpoint(Protocol):
    """What has a handle: a producer, a consumer, a request, a watch, a claim or a session."""

    def open(self, handle: int, now: float) -> None:
        """The client is connected, and this is the endpoint's new handle."""

    def handle_lost(self, now: float) -> None: ...

    def handle_message(self, message: object, now: float) -> None: ...

    def advance(self, now: float) -> None:
        """Send what is due. It is called after `wake`, and when the endpoint's timer fires."""

    def fail(self, error: WalkingheadError) -> None:
        """End for good: the broker has refused the endpoint, or the client has given up."""


class ClientMachine:
    """Routes a connection's messages to its endpoints, and opens them anew on each connection.

    It is *connected* from a `Welcome` to `handle_lost`, and otherwise waits for its transport to
    connect. After `fail` it has an `error`, and every endpoint has ended for good.

    A call from the application only changes an endpoint and wakes it. The endpoint sends when it is
    advanced, in `handle_deadline`, so all that the application has done by then forms one batch.
    Only endpoints that are awake or due are advanced, so an input costs the same however many
    there are. A `Wakeup` is emitted for each that may have changed, for the tasks that wait on it.

    Invariant: a handle is never used twice, so a late message cannot reach the wrong endpoint.
    """

    def __init__(self, out: Outbox[Link], name: str = "") -> None:
        """With no `name`, its consumers claim nothing after a broker's restart, as on NATS."""
        self.name = name
        self.has_consumed = False
        """Whether it has ever opened a consumer, for which a broker might wait."""
        self.emit = out.emit
        self.sends: list[object] = []
        """The messages that the transport has yet to take."""
        self.consumer_steps = 0
        """All its consumers' inputs and calls, by which each tells others' work from its own."""
        self.is_connected = False
        self.welcome = Welcome()
        self.explain_lack: Callable[[str], str] = lambda feature: "the broker is too old for that"
        """Says why a feature is missing. A transport may know better."""
        self.topics: Endpoint | None = None
        self.error: WalkingheadError | None = None
        self._handles = itertools.count(1)
        self._by_handle: dict[int, Endpoint] = {}
        self._endpoints: dict[Endpoint, int] = {}
        """Each with its latest handle."""
        self._awake: dict[Endpoint, None] = {}
        self.lingering: dict[Endpoint, None] = {}
        """Consumers and claims that have ended, and whose last word is not confirmed yet."""
        self.lock_holders: set[Endpoint] = set()
        """While it has any, a lost broker is dialled with no back-off, to renew their leases."""
        self.timers = TimerHeap[Endpoint]()
        self.liveness = ConnectionLiveness()
        self._missed_deadlines = LogThrottle("missed deadlines")

    @property
    def deadline(self) -> float:
        return -math.inf if self._awake or self.sends else self.timers.deadline

    def endpoint_of(self, handle: int) -> Endpoint | None:
        return self._by_handle.get(handle)

    # For its endpoints.

    def add(self, endpoint: Endpoint, now: float) -> None:
        """Give the endpoint a new handle, and open it if the client is connected."""
        self._by_handle.pop(self._endpoints.get(endpoint, 0), None)
        handle = self._endpoints[endpoint] = next(self._handles)
        if self.error:
            endpoint.fail(self.error)
        elif self.is_connected:
            self._by_handle[handle] = endpoint
            endpoint.open(handle, now)

    def remove(self, endpoint: Endpoint) -> None:
        self._by_handle.pop(self._endpoints.pop(endpoint, 0), None)
        self._awake.pop(endpoint, None)
        self.lingering.pop(endpoint, None)
        self.lock_holders.discard(endpoint)
        self.timers.clear(endpoint)
        self.emit(Wakeup(endpoint))

    def wake(self, endpoint: Endpoint) -> None:
        """Have the next `handle_deadline` advance the endpoint."""
        self._awake[endpoint] = None

    def send(self, message: object) -> None:
        """Queue a message for the transport. With no connection, it is dropped."""
        if self.is_connected:
            self.sends.append(message)

    def check_features(self, features: Iterable[str]) -> None:
        """Raise `RefusedError` if the latest broker would ignore any of these."""
        for feature in features:
            if feature not in self.welcome.features:
                name = _FEATURE_NAMES.get(feature, feature)
                raise RefusedError(f"{name} cannot be used: {self.explain_lack(feature)}")

    def warn_of_deadline(self, text: str, now: float) -> None:
        """Log a missed deadline. All consumers share one limit on the rate."""
        if notice := self._missed_deadlines.admit(LogEvent(text), now):
            self.emit(notice)

    # Inputs.

    def handle_message(self, message: object, now: float) -> None:
        self.liveness.note_running(now)
        if isinstance(message, FOR_CLIENT) and self.topics:
            self.topics.handle_message(message, now)
        elif isinstance(message, Welcome) and not (self.is_connected or self.error):
            self.is_connected, self.welcome = True, message
            self.liveness.note_answered()
            for each in list(self._endpoints):
                self.add(each, now)
            if self.name and self.has_consumed:
                self.send(Reopened(self.name))
        elif (handle := getattr(message, "handle", None)) is None:
            raise ProtocolError(f"{type(message).__name__} was not expected")
        elif (endpoint := self._by_handle.get(handle)) and endpoint is not self.topics:
            if isinstance(message, Refused):
                endpoint.fail((LimitError if message.is_limit else RefusedError)(message.reason))
            else:
                endpoint.handle_message(message, now)
                self.emit(Wakeup(endpoint))

    def handle_lost(self, now: float) -> None:
        if self.is_connected:
            self.is_connected, self.sends, self._by_handle = False, [], {}
            self.liveness.is_closed = False
            for endpoint in list(self._endpoints):
                endpoint.handle_lost(now)
                self.emit(Wakeup(endpoint))

    def handle_deadline(self, now: float) -> None:
        self.liveness.note_running(now)
        due, self._awake = self._awake, {}
        if now >= self.timers.deadline:
            due |= dict.fromkeys(self.timers.take_due(now))
        for endpoint in due:
            endpoint.advance(now)
            if endpoint is not self.topics:  # The session for topics notifies for its own parts.
                self.emit(Wakeup(endpoint))

    def fail(self, error: WalkingheadError) -> None:
        self.error = self.error or error
        for endpoint in list(self._endpoints):
            endpoint.fail(self.error)
