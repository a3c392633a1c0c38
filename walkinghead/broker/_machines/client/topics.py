"""The client's session for topics: its publisher, its subscriptions and its requests."""

import itertools
import math
from collections import deque
from collections.abc import Sequence
from random import Random

import attrs

from ...._core.errors import (
    BadNameError,
    LimitError,
    NotDoneError,
    OutcomeUnknownError,
    ProtocolError,
    RefusedError,
    WalkingheadError,
)
from ...._core.events import Wakeup
from ...._core.gaps import Gap
from ...._core.identity import random_token
from ...._core.limits import Limits
from ...._core.payloads import packed_size
from ..protocol.patterns import REPLY_PREFIX, check_topic
from ..protocol.topics import (
    MAX_ADDED_PATTERNS,
    NO_RESPONDERS_REPLY,
    Batch,
    BatchHeader,
    Confirm,
    EndTopics,
    OpenTopics,
    Skipped,
    SubAck,
    Subscribe,
    SubscriptionProgress,
    TopicsOpened,
    publisher_of,
)
from .client import ClientMachine
from .publisher import PublisherMachine
from .subscription import ClientSubscription

REPORT_DELAY = 0.05
"""How long a `SubscriptionProgress` waits, unless much of the buffer has moved."""


class NoListenerError(NotDoneError):
    """No subscriber was listening on a request's topic, so nobody received the request."""


@attrs.define(eq=False)
class PendingChange:
    """A `Subscribe`, until the broker has answered it."""

    subscription: ClientSubscription
    change: Subscribe
    restores: bool = False
    """Whether it makes the subscription anew at a broker that had forgotten it."""
    drains: bool = False
    is_answered: bool = False
    error: WalkingheadError | None = None


@attrs.define(eq=False)
class PendingRequest:
    """A request, until its reply or its error."""

    topic: str
    number: int
    reply_to: str
    reply: tuple[str, int, bytes, int] | None = None
    """Its publisher, number, payload and `header_bytes`."""
    error: WalkingheadError | None = None


class TopicClient:
    """The endpoint for topics. It opens its session only once the application uses it.

    A change to a subscription is kept until it is answered, and is sent again after a reconnect.
    If the broker has forgotten the session, each subscription is first *restored*, and gets a gap
    of unknown size at the moment when it is in effect again.

    Replies come to a subscription of the session's own, the *inbox*, each under its own topic.

    Invariant: the broker answers changes in order, so a `SubAck` is for the first of `_changes`.
    """

    def __init__(
        self,
        client: ClientMachine,
        limits: Limits,
        rng: Random,
        now: float,
        *,
        is_local: bool = False,
    ) -> None:
        """If the broker `is_local`, it is told the client's name, by which it can see it die."""
        self._client = client
        self._client_name = client.name if is_local else ""
        self._limits = limits
        self._token = random_token(rng, 32)
        self.id = publisher_of(self._token)
        self._inbox_prefix = f"{REPLY_PREFIX}.{self.id}."
        self.publisher = PublisherMachine(limits, self._wake)
        self._subscriptions: dict[int, ClientSubscription] = {}
        self._ids = itertools.count(1)
        self._changes: deque[PendingChange] = deque()
        self._changes_sent = self._key = 0
        """How many of `_changes` have gone out on this connection, and the session's key."""
        self._header: tuple[int, int] | None = None
        """The subscription and the position of the next `Batch`."""
        self._unreported: dict[ClientSubscription, None] = {}
        """The subscriptions whose progress may have changed since it was last sent."""
        self._report_deadline = math.inf
        self.buffer = 1, 1
        """Of each subscription, in messages and in bytes."""
        self._inbox: PendingChange | None = None
        self._requests: dict[str, PendingRequest] = {}
        """By the topic of their replies."""
        self._is_used = self._has_sent_open = self.is_open = False
        self.error: WalkingheadError | None = None
        client.topics = self
        client.add(self, now)

    # For the application.

    def subscribe(self, *, backpressure: bool, group: str = "") -> ClientSubscription:
        """Make a subscription, of which the broker hears with its first change."""
        subscription = ClientSubscription(
            next(self._ids), self._limits, backpressure=backpressure, group=group
        )
        self._subscriptions[subscription.id] = subscription
        return subscription

    def add(self, subscription: ClientSubscription, patterns: Sequence[str]) -> list[PendingChange]:
        return [self._submit(subscription, change) for change in _additions(subscription, patterns)]

    def remove(self, subscription: ClientSubscription, pattern: str) -> PendingChange:
        return self._submit(subscription, _change(subscription, remove=(pattern,)))

    def drain(self, subscription: ClientSubscription) -> list[PendingChange]:
        """Leave all its patterns, and end its stream after what they have matched."""
        patterns = list(subscription.patterns)
        changes = [self.remove(subscription, each) for each in patterns[1:]]
        changes.append(self._submit(subscription, _change(subscription, remove=(*patterns[:1],))))
        changes[-1].drains = True
        return changes

    def unsubscribe(self, subscription: ClientSubscription) -> PendingChange:
        self._end(subscription, None)
        return self._submit(subscription, Subscribe(subscription.id, is_end=True))

    def note_progress(self, subscription: ClientSubscription, now: float) -> None:
        """Schedule a `SubscriptionProgress`, since a batch has arrived or has been taken."""
        self._unreported[subscription] = None
        due = now if subscription.is_report_due(self.buffer) else now + REPORT_DELAY
        if due < self._report_deadline:
            self._report_deadline = due
            self._wake()

    def will_report(self, subscription: ClientSubscription) -> bool:
        """Whether its next report is scheduled soon enough, so that `note_progress` is needless."""
        return subscription in self._unreported and not subscription.is_report_due(self.buffer)

    def report_if_half_full(self, subscription: ClientSubscription) -> bool:
        """Report at once if the broker may be judging the subscription's pace. Return if so."""
        if is_half_full := subscription.is_half_full(self.buffer):
            self._report_now()
        return is_half_full

    def _report_now(self) -> None:
        self._report_deadline = -math.inf
        self._wake()

    def progress_of(self, id_: int) -> SubscriptionProgress | None:
        subscription = self._subscriptions.get(id_)
        return subscription.progress() if subscription else None

    @property
    def awaits_answers(self) -> bool:
        """Whether the application may be waiting for anything from the broker."""
        return bool(self._requests or self._changes) or self.publisher.is_awaited

    def open_inbox(self) -> PendingChange:
        """Subscribe to replies if need be. Requests can be made once the change is answered."""
        if self._inbox is None or self._inbox.error or self._inbox.subscription.has_ended:
            [self._inbox] = self.add(self.subscribe(backpressure=True), [f"{self._inbox_prefix}*"])
        return self._inbox

    @property
    def has_session(self) -> bool:
        """Whether a broker may have one for this client."""
        return self._is_used

    @property
    def has_inbox(self) -> bool:
        inbox = self._inbox
        return bool(inbox and inbox.subscription.is_confirmed and not inbox.subscription.has_ended)

    def request(self, topic: str, payload: bytes, header_bytes: int = 0) -> PendingRequest:
        """Publish a request. The publisher must have room."""
        number = self.publisher.last + 1
        request = PendingRequest(topic, number, f"{self._inbox_prefix}{number:x}")
        self._requests[request.reply_to] = request
        self.publisher.publish(topic, payload, request.reply_to, header_bytes)
        return request

    def cancel_request(self, request: PendingRequest) -> None:
        """Stop waiting for the reply. If the request has not left yet, it never will."""
        if self._requests.pop(request.reply_to, None):
            self.publisher.void(request.number)

    # Inputs.

    def open(self, handle: int, now: float) -> None:
        ours, theirs = self._limits, self._client.welcome
        messages = min(ours.buffer_messages, theirs.buffer_messages)
        self.buffer = max(1, messages), max(1, min(ours.buffer_bytes, theirs.buffer_bytes))
        if self._is_used:
            self._wake()

    def handle_lost(self, now: float) -> None:
        self.is_open = self._has_sent_open = False
        self._header, self._changes_sent = None, 0
        self.publisher.handle_lost()
        for pending in self._changes:  # Whoever is leaving need not wait for the broker's return.
            if pending.change.is_end:
                self._notify(pending)

    def fail(self, error: WalkingheadError) -> None:
        if self.error:
            return
        if self.is_open:
            self.publisher.advance(self._client.send, -math.inf)
        if self._has_sent_open:
            self._client.send(EndTopics())
        self.error, self.is_open = error, False
        for subscription in list(self._subscriptions.values()):
            self._end(subscription, error)
        while self._changes:
            self._resolve(self._changes.popleft(), error)
        self._abandon_requests(str(error), self.publisher.last)
        self._notify(self.publisher)

    def handle_message(self, message: object, now: float) -> None:
        match message:
            case _ if self.error:
                pass
            case Batch() if self._header:
                id_, position = self._header
                self._header = id_, position + len(message.payloads)
                if subscription := self._subscriptions.get(id_):
                    subscription.handle_batch(position, message)
                    self._handle_arrival(subscription, now)
            case Confirm():
                self.publisher.handle_confirm(message)
                self._notify(self.publisher)
            case TopicsOpened() if self._has_sent_open and not self.is_open:
                self._handle_opened(message)
            case BatchHeader() if self.is_open:
                self._header = message.subscription, message.position
            case Skipped(id_, position) if self.is_open:
                if subscription := self._subscriptions.get(id_):
                    subscription.handle_skipped(position)
                    self._handle_arrival(subscription, now)
            case SubAck() if self._changes_sent:
                self._changes_sent -= 1
                self._handle_sub_ack(self._changes.popleft(), message, now)
            case _:
                raise ProtocolError(f"{type(message).__name__} was not expected")

    def advance(self, now: float) -> None:
        send = self._client.send
        if self._client.is_connected and not (self._has_sent_open or self.error):
            self._has_sent_open = True
            buffer = self._limits.buffer_messages, self._limits.buffer_bytes
            send(OpenTopics(self._token, *buffer, client=self._client_name))
        if not self.is_open:
            return
        # A restored subscription must get the messages that are sent again, so it goes first.
        # Any other change takes effect after what was published before it.
        if self._changes:
            self._send_changes(only_restoring=True)
        self.publisher.advance(send, now)
        if self._changes:
            self._send_changes(only_restoring=False)
        if now >= self._report_deadline:
            self._report(now)
        self._client.timers.set(self, min(self._report_deadline, self.publisher.deadline))

    def _wake(self) -> None:
        self._is_used = True
        self._client.wake(self)

    def _notify(self, subject: object) -> None:
        """Wake the tasks that wait on a subscription, a change, a request or the publisher."""
        self._client.emit(Wakeup(subject))

    def _handle_opened(self, opened: TopicsOpened) -> None:
        if self._key not in (0, opened.key):
            self._restore()
        self._key, self.is_open = opened.key, True
        for number in self.publisher.handle_opened(opened.last, self._fits):
            if request := self._requests.get(f"{self._inbox_prefix}{number:x}"):
                self._complete(request, LimitError("the request is past the broker's limits"))
        for subscription in self._subscriptions.values():
            subscription.forget_report()
            self._unreported[subscription] = None
        self._report_now()

    def _fits(self, topic: str, payload: bytes) -> bool:
        """Whether the broker, which may have lowered its limits, would take the message."""
        welcome = self._client.welcome
        try:
            check_topic(topic, welcome.name_bytes)
        except (BadNameError, LimitError):
            return False
        return len(payload) <= packed_size(welcome.message_bytes)

    def _restore(self) -> None:
        """Make the subscriptions anew, ahead of other changes: the broker has forgotten them."""
        restoring = []
        for subscription in self._subscriptions.values():
            if subscription.is_confirmed or subscription.position:
                changes = _additions(subscription, list(subscription.patterns))
                restoring += [PendingChange(subscription, each, restores=True) for each in changes]
                subscription.restorations, subscription.position = len(changes), 0
                if subscription.end_position != math.inf:
                    subscription.end_position = 0
        self._changes = deque((*restoring, *(each for each in self._changes if not each.restores)))
        self._abandon_requests("the broker has forgotten it", self.publisher.ever_sent)

    # Changes.

    def _submit(self, subscription: ClientSubscription, change: Subscribe) -> PendingChange:
        pending = PendingChange(subscription, change)
        if self.error:
            self._resolve(pending, self.error)
        else:
            self._changes.append(pending)
            self._wake()
        return pending

    def _send_changes(self, *, only_restoring: bool) -> None:
        while self._changes_sent < len(self._changes):
            pending = self._changes[self._changes_sent]
            if only_restoring and not pending.restores:
                break
            self._client.send(pending.change)
            self._changes_sent += 1

    def _handle_sub_ack(self, pending: PendingChange, answer: SubAck, now: float) -> None:
        subscription, error = pending.subscription, None
        if answer.refusal:
            error = (LimitError if answer.is_limit else RefusedError)(answer.refusal)
        elif not subscription.has_ended:
            subscription.is_confirmed = True
            subscription.patterns |= dict.fromkeys(pending.change.add)
            for pattern in pending.change.remove:
                subscription.patterns.pop(pattern, None)
            if pending.drains:
                subscription.end_position = answer.matched
                self._notify(subscription)
            # The broker ignores a report on a subscription that it does not have yet.
            subscription.forget_report()
            self.note_progress(subscription, now)
        if pending.restores and not subscription.has_ended:
            subscription.restorations -= 1
            if error:
                self._end(subscription, error)
                self._submit(subscription, Subscribe(subscription.id, is_end=True))
            elif not subscription.restorations:
                subscription.add_gap(None)
                self._handle_arrival(subscription, now)
        self._resolve(pending, error)

    def _resolve(self, pending: PendingChange, error: WalkingheadError | None) -> None:
        pending.is_answered, pending.error = True, error
        self._notify(pending)

    def _end(self, subscription: ClientSubscription, error: WalkingheadError | None) -> None:
        if self._subscriptions.pop(subscription.id, None):
            subscription.has_ended, subscription.error = True, error
            self._unreported.pop(subscription, None)
            self._notify(subscription)
            if self._inbox and subscription is self._inbox.subscription:
                self._abandon_requests(str(error), self.publisher.last)

    # What arrives.

    def _handle_arrival(self, subscription: ClientSubscription, now: float) -> None:
        """A batch or a gap has been added to the subscription's buffer."""
        if self._inbox and subscription is self._inbox.subscription:
            self._take_replies(subscription)
        else:
            self._notify(subscription)
        self.note_progress(subscription, now)

    def _report(self, now: float) -> None:
        buffer = self.buffer
        for subscription in self._unreported:
            if report := subscription.take_report():
                self._client.send(report)
        # Taking a prefetched message makes no call here, so those subscriptions are polled.
        self._unreported = {
            s: None for s in self._unreported if s.prefetched and s.is_half_full(buffer)
        }
        self._report_deadline = now + 2 * REPORT_DELAY if self._unreported else math.inf

    def _take_replies(self, inbox: ClientSubscription) -> None:
        while inbox.buffer:
            item = inbox.take()
            if not isinstance(item, Gap):
                rows = zip(item.numbers, item.topics, item.payloads, strict=True)
                for number, topic, payload in rows:
                    self._handle_reply(topic, (item.publisher, number, payload, item.header_bytes))
            elif item.missed:  # `_restore` has dealt with a gap of unknown size.
                self._abandon_requests("replies were skipped", self.publisher.ever_sent)

    def _handle_reply(self, topic: str, reply: tuple[str, int, bytes, int]) -> None:
        if request := self._requests.get(topic):
            if reply[2] == NO_RESPONDERS_REPLY:
                self._complete(request, NoListenerError(f"nobody is listening on {request.topic}"))
            else:
                request.reply = reply
                self._complete(request, None)

    def _abandon_requests(self, cause: str, through: int) -> None:
        """Fail the requests numbered up to `through`, whose replies may have been lost."""
        for request in [each for each in self._requests.values() if each.number <= through]:
            doubt = f"the request on {request.topic} may or may not have been answered: {cause}"
            self._complete(request, OutcomeUnknownError(doubt))

    def _complete(self, request: PendingRequest, error: WalkingheadError | None) -> None:
        request.error = error
        self.cancel_request(request)
        self._notify(request)


def _additions(subscription: ClientSubscription, patterns: Sequence[str]) -> list[Subscribe]:
    starts = range(0, len(patterns) or 1, MAX_ADDED_PATTERNS)
    parts = (tuple(patterns[start : start + MAX_ADDED_PATTERNS]) for start in starts)
    return [_change(subscription, add=part) for part in parts]


def _change(
    subscription: ClientSubscription, add: tuple[str, ...] = (), remove: tuple[str, ...] = ()
) -> Subscribe:
    return Subscribe(
        subscription.id, add, remove, subscription.backpressure, group=subscription.group
    )
