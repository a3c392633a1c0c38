"""A client's topics, on core NATS ("Publish-Subscribe" in NATS's documentation)."""

from collections import OrderedDict
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import groupby, repeat
from operator import attrgetter

import attrs

from ...._core.expiry_set import ExpirySet
from ...._core.limits import MESSAGE_CEILING
from ...._core.slow_consumer import SlowConsumerPolicy
from ..._machines.client.topics import TopicClient
from ..._machines.protocol.patterns import REPLY_PREFIX, PatternIndex
from ..._machines.protocol.payload_block import PayloadBlock
from ..._machines.protocol.topics import (
    NO_RESPONDERS_REPLY,
    Batch,
    BatchHeader,
    Confirm,
    OpenTopics,
    Publish,
    Skipped,
    SubAck,
    Subscribe,
    SubscriptionProgress,
    TopicsOpened,
)
from ..wire import Msg, encode_headers, parse_headers
from .batch_builder import BatchBuilder
from .envelope import Sender, unwrap, wrap
from .jetstream import JetStream
from .request_mux import SUBJECT_PREFIX
from .sequences import SubjectSequences, lru_set

UNLIMITED_CREDIT = 2**62
"""NATS has no credit. The publisher's own buffer bounds the messages in flight."""
_RESERVED_PREFIXES = (REPLY_PREFIX, SUBJECT_PREFIX.decode(), "$JS", "$SYS")
"""First tokens that a wildcard in a subscription must not match."""
_SUBJECT = attrgetter("subject")


@attrs.define(eq=False)
class _Subscription:
    """One of the client's subscriptions, which is one NATS subscription for each pattern."""

    id: int
    policy: SlowConsumerPolicy
    group: bytes
    """Its queue group, if any. The server gives a group each message once, whatever matches."""
    sids: dict[str, bytes] = attrs.Factory(dict)
    index: PatternIndex[str] = attrs.Factory(PatternIndex)
    position: int = 0
    """How many messages have been delivered or counted as missed."""
    sequences: OrderedDict[tuple[str, str], int] = attrs.Factory(OrderedDict)
    """The latest sequence for each publisher and subject, to detect gaps."""
    numbers: OrderedDict[str, int] = attrs.Factory(OrderedDict)
    """Each publisher's latest message number, to drop duplicates among several patterns."""
    filled_by: int = 0
    """The `RequestMux.reads` at which it last had room. The rest of that read is kept too."""


class NatsTopics:
    """Plays our broker's part for the client's topics, for as long as one connection lasts.

    NATS delivers a message once for each pattern that matches, and we deliver it once. For a
    message from one of our clients, the first copy is kept. A stock client's message has no number,
    so the copy for the oldest matching pattern is kept.

    NATS never reports loss. Our publishers number their messages on each subject, and a jump in
    those numbers is reported as a gap. A member of a queue group sees only some of the numbers,
    so it cannot tell.

    NATS cannot slow a publisher. While a subscription is full and not stuck, the transport stops
    reading, and the server buffers for a while. If the client awaits any reply the transport must
    read on, and then the messages that do not fit are counted as a gap.
    """

    def __init__(
        self, key: int, client: TopicClient, sequences: SubjectSequences, jetstream: JetStream
    ) -> None:
        self._key, self._message_bytes = key, jetstream.message_bytes
        self._client, self._sequences = client, sequences
        self._mux, self._limits = jetstream.mux, jetstream.limits
        self._to_client = jetstream.to_client
        self._subscriptions: dict[int, _Subscription] = {}
        self._stuck_timer = ExpirySet[_Subscription](self._limits.stuck_seconds)
        self._full: set[_Subscription] = set()

    @property
    def is_full(self) -> bool:
        """Whether some subscription wants the transport to stop reading."""
        return bool(self._full)

    def handle_message(self, message: object) -> None:
        match message:
            case Publish():
                self._publish(message)
            case SubscriptionProgress(id_) if subscription := self._subscriptions.get(id_):
                fullness = self._fullness(subscription)
                if subscription.policy.review(message.taken_bytes, fullness, self._mux.now):
                    self._stuck_timer.forget(subscription)
                self._review(subscription)
            case Subscribe():
                self._subscribe(message)
                self._to_client_after_flush(SubAck())
            case OpenTopics():
                # A new key makes the client subscribe again, with a gap of unknown size.
                confirmed = self._client.publisher.confirmed
                self._to_client(TopicsOpened(self._key, confirmed))
                self._to_client(Confirm(confirmed, UNLIMITED_CREDIT))

    def _to_client_after_flush(self, message: object) -> None:
        """Give the client a reply once the server has processed all that was sent before it."""

        def send() -> None:
            if self._mux.is_connected:
                self._to_client(message)
                if isinstance(message, Confirm):
                    self._sequences.confirm(message.number)

        self._mux.after_round_trip(send)

    def _publish(self, batch: Publish) -> None:
        count, reply, end = len(batch.payloads), batch.reply_to.encode(), batch.header_bytes
        topics = batch.topics * (count // len(batch.topics))
        numbers = range(batch.first, batch.first + count)
        senders = zip(repeat(self._client.id), numbers, self._sequences.assign(batch.first, topics))
        own = parse_headers(batch.payloads.data[:end]) if end else None
        max_bytes, subjects = self._message_bytes, map(str.encode, topics)
        self._mux.publish_all(
            [
                (subject, reply, *wrap(subject, packed[end:], sender, max_bytes, own))
                for subject, packed, sender in zip(subjects, batch.payloads, senders, strict=True)
            ]
        )
        self._to_client_after_flush(Confirm(batch.first + count - 1, UNLIMITED_CREDIT))

    def _subscribe(self, change: Subscribe) -> None:
        policy = SlowConsumerPolicy(self._limits, change.slows)
        each = self._subscriptions.setdefault(
            change.subscription, _Subscription(change.subscription, policy, change.group.encode())
        )
        for pattern in change.add:
            if pattern not in each.sids:
                handler = partial(self._handle_msgs, each, pattern)
                each.sids[pattern] = self._mux.subscribe_to_batches(
                    pattern.encode(), handler, each.group
                )
                each.index.add(pattern, pattern)
        for pattern in list(each.sids) if change.is_end else change.remove:
            if pattern in each.sids:
                self._mux.unsubscribe(each.sids.pop(pattern), drains=not change.is_end)
                each.index.remove(pattern, pattern)
        for key in list(each.sequences) if change.remove else ():
            if not each.index.match(key[1]):
                del each.sequences[key]  # Messages on a removed pattern must not count as a gap.
        if change.is_end:
            del self._subscriptions[each.id]
            self._stuck_timer.forget(each)
            self._full.discard(each)

    def _handle_msgs(self, subscription: _Subscription, pattern: str, msgs: list[Msg]) -> None:
        """Give the client the messages that it should have, in as few batches as may be."""
        builder: BatchBuilder | None = None
        for subject, own in groupby(msgs, _SUBJECT):
            topic = subject.decode(errors="replace")
            for msg, sender, packed, fields, missed in _accept(subscription, pattern, topic, own):
                # A stock client's msgpack could blur where another's message begins.
                id_, number, _ = sender
                is_plain = packed and not (fields or msg.reply) and (id_ or packed is not msg.data)
                if builder:
                    if is_plain and not missed and builder.add(id_, number, topic, packed):
                        continue
                    self._deliver(subscription, builder.build(), builder.missed)
                    builder = None
                if is_plain:
                    builder = BatchBuilder.starting_with(id_, number, topic, packed, missed)
                else:
                    headers = encode_headers(fields) if fields else b""
                    rest = PayloadBlock(headers + packed), msg.reply.decode(errors="replace")
                    batch = Batch(id_, number, (), (topic,), *rest, len(headers))
                    self._deliver(subscription, batch, missed)
        if builder:
            self._deliver(subscription, builder.build(), builder.missed)

    def _deliver(self, subscription: _Subscription, batch: Batch, missed: int) -> None:
        """Pass a batch to the client after a gap of `missed`, or skip it for lack of room."""
        fullness, start = self._fullness(subscription), subscription.position + missed
        subscription.position = start + len(batch.payloads)
        if fullness < 1:
            subscription.filled_by = self._mux.reads
        is_huge = len(batch.payloads.data) > 2 * MESSAGE_CEILING
        has_room = subscription.filled_by == self._mux.reads
        if not has_room or is_huge or subscription.policy.would_skip(fullness):
            subscription.policy.note_skip(fullness)
            self._to_client(Skipped(subscription.id, subscription.position))
        else:
            self._to_client(BatchHeader(subscription.id, start))
            self._to_client(batch)
            self._review(subscription)

    def _fullness(self, subscription: _Subscription) -> float:
        """Return the share of the subscription's buffer that is in use."""
        intake, (messages, size) = self._client.progress_of(subscription.id), self._client.buffer
        return max(intake.messages / messages, intake.size / size) if intake else 0

    def _review(self, subscription: _Subscription) -> None:
        """Record whether the subscription is full, and if so start its stuck timer."""
        if self._fullness(subscription) < 1 or subscription.policy.is_lossy:
            self._full.discard(subscription)
            return
        self._full.add(subscription)
        if subscription not in self._stuck_timer:
            subscription.policy.start_clock()
            self._stuck_timer.touch(subscription, self._mux.now)
            self._mux.call_at(self._stuck_timer.deadline, self._handle_deadline)

    def _handle_deadline(self) -> None:
        for subscription in self._stuck_timer.take_expired(self._mux.now):
            if subscription in self._full:
                subscription.policy.mark_stuck(self._mux.now)
                self._full.remove(subscription)
        self._mux.call_at(self._stuck_timer.deadline, self._handle_deadline)


def _accept(
    subscription: _Subscription, pattern: str, topic: str, msgs: Iterable[Msg]
) -> Iterator[tuple[Msg, Sender, bytes, dict[str, str], int]]:
    """Unwrap one topic's messages, and drop the copies. Each comes with the gap before it."""
    first_token, sids = topic.partition(".")[0], subscription.sids
    excluded = "*>" if first_token in _RESERVED_PREFIXES else ""
    if pattern[0] in excluded:
        return
    is_reply, has_copies = topic.startswith(f"{REPLY_PREFIX}."), len(sids) > 1
    is_counted = pattern in sids and not (subscription.group or is_reply)
    # The latest sequence stays in `last` while one publisher's messages follow each other.
    publisher, last = "", 0
    for msg in msgs:
        sender, packed, fields = unwrap(msg)
        id_, number, sequence = sender
        if has_copies and id_:
            if number == subscription.numbers.get(id_):
                continue
            lru_set(subscription.numbers, id_, number)
        elif has_copies and not subscription.group:
            matching = (each for each in subscription.index.match(topic) if each[0] not in excluded)
            if any(int(sids[each]) < int(msg.sid) for each in matching):
                continue
        missed = 0
        if is_reply and msg.status == 503:
            sender, packed, fields = Sender(), NO_RESPONDERS_REPLY, {}
        elif id_ and is_counted:
            if id_ != publisher:
                if publisher:
                    lru_set(subscription.sequences, (publisher, topic), last)
                publisher, last = id_, subscription.sequences.get((id_, topic), sequence)
            if sequence > last:
                missed, last = sequence - last - 1, sequence
            elif sequence == 1:
                # After the publisher has forgotten a topic, it counts from 1 again.
                last = 1
        yield msg, sender, packed, fields, missed
    if publisher:
        lru_set(subscription.sequences, (publisher, topic), last)
