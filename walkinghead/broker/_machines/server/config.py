"""A broker's settings, and what all its parts share."""

import math
from random import Random
from typing import Protocol

import attrs

from ...._core.arguments import positive
from ...._core.limits import MIB, Limits
from ...._core.outbox import Link, Outbox
from ...._core.transfer_activity import TransfersOf

ABSENT_CLIENTS = "absent clients"
"""The subject of the `Wakeup` that says that `BrokerMachine.absent_clients` has grown."""
MAX_WALL_CLOCK_SLEEP = 1.0
"""While anything waits for the wall clock, it is read this often, since it may jump."""


@attrs.frozen(kw_only=True)
class BrokerSettings:
    """The settings of a broker's queues, topics, stores and locks.

    Pass it as `settings` to `open_broker`, or as `broker_settings` to `connect` with a `file:` URL.
    A queue can override the first five with `QueueSettings`. The sizes of messages and names are in
    `Limits`. Every value must be above zero, and times are in seconds.

    `capacity`: How many messages each queue holds, including scheduled and unacknowledged ones.
    Producers wait while a queue is full, and nothing is dropped.

    `capacity_bytes`: How many bytes each queue holds, counted after the messages are encoded. A
    queue is full when it reaches either capacity.

    `max_attempts`: How many attempts a message gets before it moves to the dead-letter queue,
    `NAME.dead`.

    `retry_delay`: How long a message waits after its first failed attempt. The wait doubles with
    each further failure, and up to a quarter is added at random.

    `max_retry_delay`: The wait at which that doubling stops.

    `producer_session_timeout`: How long the broker remembers a disconnected producer, or a
    disconnected client that writes to stores. The time starts again when the broker restarts. If
    the client returns later, its waiting receipts and writes raise `OutcomeUnknownError`, and its
    unconfirmed messages may be stored twice.

    `max_queues`: How many queues may exist. Creating another raises `LimitError`, but dead-letter
    queues may exceed the limit.

    `max_sessions`: How many producers the broker remembers. At the limit it forgets the one that
    has been disconnected longest, and a new producer gets `LimitError` only if all are connected.
    The same limit applies separately to clients that write to stores, and to disconnected clients
    of topics.

    `max_consumers`: How many consumers may be open, over all queues. Opening another raises
    `LimitError`.

    `max_schedules`: How many schedules may exist. Adding another raises `LimitError`.

    `max_results`: How many finished jobs each queue keeps for `QueueSettings.keep_results`. Beyond
    this, the oldest are dropped early. Jobs that reached the broker in one batch count as one.

    `topic_session_timeout`: How long a disconnected client's subscriptions go on collecting
    messages. If the client returns later, each subscription reports a gap of unknown size.

    `topic_buffer_bytes`: How much memory the broker uses for topic messages that subscribers have
    not yet received. Each message counts once, plus 400 bytes for each batch in each subscription.
    At three quarters of the limit, the broker disconnects clients that have acknowledged too little
    for `Limits.stuck_seconds`, largest backlog first. It drops their messages, and tells them how
    many they missed.

    `max_patterns`: How many patterns may be subscribed to, over all subscriptions. Beyond this,
    subscribing raises `LimitError`. Fewer wildcard patterns fit if they have more than four parts
    each.

    `max_stores`: How many stores may exist. At the limit, an empty store that nobody watches is
    removed to make room for a new one. If there is no such store, the call raises `LimitError`.

    `store_keys`: How many keys each store holds. Adding another raises `LimitError`.

    `store_bytes`: How many bytes of keys and encoded values each store holds. A write that would
    exceed this raises `LimitError`.

    `store_history`: How many recent changes each store keeps for its watches. A watch that falls
    further behind reports a gap, and starts again from the current entries.

    `store_history_bytes`: How many bytes of replaced values that history may hold. While the disk
    is full, it holds at most 256 KiB.

    `max_watches`: How many watches may be open, over all stores. Opening another raises
    `LimitError`.

    `max_lock_claims`: How many holders and waiters there may be, over all locks. Another gets
    `LimitError`.
    """

    capacity: int = positive(100_000)
    capacity_bytes: int = positive(1024 * MIB)
    max_attempts: int = positive(5)
    retry_delay: float = positive(0.25)
    max_retry_delay: float = positive(60.0)
    producer_session_timeout: float = positive(3600.0)
    max_queues: int = positive(10_000)
    max_sessions: int = positive(10_000)
    max_consumers: int = positive(10_000)
    max_schedules: int = positive(1000)
    max_results: int = positive(1_000_000)
    topic_session_timeout: float = positive(60.0)
    topic_buffer_bytes: int = positive(80 * MIB)
    max_patterns: int = positive(1_000_000)
    max_stores: int = positive(1000)
    store_keys: int = positive(10_000_000)
    store_bytes: int = positive(1024 * MIB)
    store_history: int = positive(50_000)
    store_history_bytes: int = positive(64 * MIB)
    max_watches: int = positive(10_000)
    max_lock_claims: int = positive(100_000)


@attrs.frozen(kw_only=True)
class Budgets:
    """What bounds a broker's memory, however long its queues are. Users do not set these."""

    transit_messages: int = 200_000
    transit_bytes: int = 32 * MIB
    """Granted to producers, or on the way to the disk. The largest message must fit."""
    cache_bytes: int = 24 * MIB
    """Payloads that are kept in memory as well as on disk."""
    fetch_bytes: int = MIB
    """How far one read from the disk reads ahead in a queue."""
    prefetched_bytes: int = 24 * MIB
    """Delivered and not yet taken. Past it, each consumer gets only a little at a time."""
    max_returned: int = 10_000
    """For each queue, messages that have come back. At this many, no new one is delivered."""
    result_bytes: int = 24 * MIB
    """Results that are kept until their producers have heard them."""
    store_cache_bytes: int = 8 * MIB
    """Values that are kept in memory as well as on disk."""
    store_transit_bytes: int = 16 * MIB
    """Values and answers that wait for a commit."""
    publisher_bytes: int = 24 * MIB
    """Publishers' credit and unconfirmed batches. 3/8 of it must hold the largest message."""


class WallClock(Protocol):
    """The date and time, as the broker's owner supplies them. They may jump either way."""

    def now_ms(self) -> int:
        """Milliseconds since 1970."""

    def next_tick(self, cron: str, timezone: str, after_ms: int) -> int:
        """The first later instant that matches. Raises `ValueError` if there is none."""


class LatchedClock:
    """A `WallClock` that stands still during each input to the broker.

    Otherwise a job could become due between two readings, and be neither delivered nor timed.
    """

    def __init__(self, source: WallClock) -> None:
        self._source, self.next_tick = source, source.next_tick
        self.reading: int | None = None
        """The broker clears this at the start of each input."""

    def now_ms(self) -> int:
        if self.reading is None:
            self.reading = self._source.now_ms()
        return self.reading


@attrs.frozen(kw_only=True)
class BrokerContext:
    """What every part of one broker is given."""

    settings: BrokerSettings
    limits: Limits
    budgets: Budgets
    transfers: TransfersOf
    """When a connection last moved a long message. A peer that waits behind one is not silent."""
    clock: LatchedClock
    rng: Random
    out: Outbox[Link]

    def monotonic_deadline(self, wall_clock_ms: float, now: float) -> float:
        """When to look next, for something that is due by the wall clock."""
        if wall_clock_ms == math.inf:
            return math.inf
        return now + min((wall_clock_ms - self.clock.now_ms()) / 1000, MAX_WALL_CLOCK_SLEEP)


@attrs.frozen
class CloseConnection:
    """An event that tells the listener to close this connection."""

    peer: Link
