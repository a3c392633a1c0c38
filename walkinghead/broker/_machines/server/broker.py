"""The broker. It knows its clients only as connections that keep order, on whatever transport."""

import math
from collections.abc import Callable
from random import Random
from typing import Any, cast

import attrs

from ...._core.errors import BadNameError, LimitError, RefusedError
from ...._core.events import LogEvent, Wakeup
from ...._core.limits import Limits
from ...._core.outbox import Link, Outbox
from ...._core.records import DiskSpace, Recovered
from ...._core.transfer_activity import TransferActivity
from ..protocol import jobs
from ..protocol.common import FEATURES, Welcome
from ..protocol.locks import Acquire, Release
from ..protocol.queues import (
    Done,
    Goodbye,
    Listed,
    ListQueues,
    Purge,
    QueueListing,
    Refused,
)
from ..protocol.store import FOR_STORES
from ..protocol.topics import FOR_BROKER
from .backups import BackupReaders
from .config import (
    ABSENT_CLIENTS,
    BrokerContext,
    BrokerSettings,
    Budgets,
    CloseConnection,
    LatchedClock,
    WallClock,
)
from .queues.table import QueueTable
from .store.locks import LockTable
from .store.table import StoreTable
from .topics.table import TopicTable

MAX_LISTINGS_PER_MESSAGE = 200
_REQUESTS = {
    *(ListQueues, Purge, Goodbye, Acquire, Release),
    *(jobs.GetJob, jobs.Peek, jobs.Redrive, jobs.Cancel, jobs.Configure),
    *(jobs.PutSchedule, jobs.DeleteSchedule, jobs.ListSchedules, jobs.ReadBackup),
}


@attrs.frozen(kw_only=True)
class BrokerStatistics:
    """A snapshot of a broker's state, from `Broker.statistics`. Each count is for the whole broker.

    `connections`: How many clients are connected.

    `queues`: How many queues exist.

    `producer_sessions`: How many producers the broker remembers, including disconnected ones.

    `consumers`: How many consumers are open.

    `messages`: How many messages the queues hold.

    `bytes`: The total size of those messages.

    `unacknowledged`: How many messages consumers hold now.

    `credit`: How many messages producers have permission to send, and have not sent yet.

    `buffered_bytes`: The size of the queues' payloads that are in memory, whether cached or on
    their way to the disk or to consumers.

    `topic_sessions`: How many clients have published or subscribed, including disconnected ones.

    `subscriptions`: How many subscriptions exist.

    `patterns`: How many patterns those subscriptions have.

    `topic_bytes`: The memory that holds messages for subscribers, or is reserved for publishers
    beyond their basic allowance.

    `skipped`: How many times a subscription has missed a message because its buffer was full.

    `scheduled`: How many messages are waiting for their time or for a retry.

    `schedules`: How many schedules exist.

    `stores`: How many stores exist.

    `store_keys`: How many keys those stores hold.

    `store_sessions`: How many clients have written a key, including disconnected ones.

    `watches`: How many watches are open.

    `locks`: How many locks are held.

    `lock_waiters`: How many requests are waiting for a lock.
    """

    connections: int
    queues: int
    producer_sessions: int
    consumers: int
    messages: int
    bytes: int
    unacknowledged: int
    credit: int
    buffered_bytes: int
    topic_sessions: int
    subscriptions: int
    patterns: int
    topic_bytes: int
    skipped: int
    scheduled: int = 0
    schedules: int = 0
    stores: int = 0
    store_keys: int = 0
    store_sessions: int = 0
    watches: int = 0
    locks: int = 0
    lock_waiters: int = 0


class BrokerMachine:
    """Serves numbered connections, each of which keeps order within a lane.

    `TopicTable` stores nothing. `QueueTable`, `StoreTable` and `LockTable` share one group commit,
    which `QueueTable` makes. Each table states its own promises and invariants.
    """

    def __init__(
        self,
        *,
        settings: BrokerSettings,
        limits: Limits,
        clock: WallClock,
        rng: Random,
        out: Outbox[Link],
        recovered: Recovered,
        now: float,
        budgets: Budgets = Budgets(),
    ) -> None:
        """Raises `StorageError` if what was recovered is impossible."""
        self.out, self._clock = out, LatchedClock(clock)
        self._transfers: dict[Link, TransferActivity] = {}
        """One for each connection. Its listener keeps it up to date."""
        self._storage_users: dict[Link, None] = {}
        """The connections that have sent any message but for topics."""
        self._context = BrokerContext(
            settings=settings,
            limits=limits,
            budgets=budgets,
            transfers=self._transfers.__getitem__,
            clock=self._clock,
            rng=rng,
            out=out,
        )
        self._recover(recovered, now)
        self.topics = TopicTable(self._context)
        self.backups = BackupReaders(out)
        self.rollbacks = 0
        self._welcome = Welcome(
            limits.message_bytes,
            limits.name_bytes,
            limits.buffer_messages,
            limits.buffer_bytes,
            FEATURES,
        )

    def _recover(self, recovered: Recovered, now: float) -> None:
        self._clock.reading = None
        self.queues = queues = QueueTable(self._context, recovered, now)
        self.stores = StoreTable(self._context, queues.commits, queues.disk, recovered, now)
        self.locks = LockTable(self._context, queues.commits, queues.disk, recovered, now)

    @property
    def deadline(self) -> float:
        if (topics := self.topics.deadline) == -math.inf:
            return topics
        if (queues := self.queues.deadline) == -math.inf:
            return queues
        return min(topics, queues, self.stores.deadline, self.locks.deadline)

    @property
    def is_paused(self) -> bool:
        """Whether the disk has no space for any commit, so that the queues' changes wait."""
        return self.queues.commits.is_paused

    @property
    def awaits_disk_measurement(self) -> bool:
        """Whether a producer waits for the next `handle_space`."""
        return bool(self.queues.disk.unanswered)

    @property
    def needs_disk_polling(self) -> bool:
        """Whether `handle_space` should be called now and then, even with nothing to commit."""
        return self.queues.disk.needs_polling

    @property
    def absent_clients(self) -> list[str]:
        """The clients for which something waits. Its owner finds out whether they still run."""
        consumers, holders = self.queues.consumers.absent_clients, self.locks.absent_clients
        return [*consumers, *holders, *self.topics.absent_clients]

    def handle_liveness(self, client: str, is_running: bool, now: float) -> None:
        if is_running:
            self.queues.consumers.note_running(client)
        else:
            self.queues.handle_client_ended(client)
            self.locks.handle_client_ended(client)
            self.topics.handle_client_ended(client, now)

    def handle_closing(self, now: float) -> None:
        """It will get no more input."""
        self.topics.confirm_all(now)
        for queue in self.queues.by_name.values():
            queue.dispatcher.record_deadlines(now)

    def handle_connected(self, peer: Link, transfers: TransferActivity) -> None:
        self._transfers[peer] = transfers
        self.out.send(peer, self._welcome)

    def handle_lost(self, peer: Link, now: float) -> None:
        self.queues.handle_lost(peer, now)
        self.topics.handle_lost(peer, now)
        self.stores.handle_lost(peer, now)
        self.locks.handle_lost(peer)
        self.backups.handle_lost(peer)
        del self._transfers[peer]
        self._storage_users.pop(peer, None)

    def handle_message(self, peer: Link, message: object, now: float) -> None:
        """Raises `ProtocolError`, after which the caller must close the connection."""
        if isinstance(message, FOR_BROKER):
            self.topics.handle_message(peer, message, now)
            return
        self._storage_users[peer] = self._clock.reading = None
        try:
            if type(message) in FOR_STORES:
                self.stores.handle_message(peer, message, now)
            elif type(message) in _REQUESTS:
                self._handle_request(peer, message, now)
            else:
                self.queues.handle_message(peer, message, now)
        except (BadNameError, LimitError, RefusedError) as error:
            refusal = Refused(cast(Any, message).handle, str(error), isinstance(error, LimitError))
            # A refusal may rest on what is not stored yet. But on a full disk it cannot wait.
            send = self.out.send if self.is_paused else self.queues.commits.send_after_commit
            send(peer, refusal)

    def _handle_request(self, peer: Link, request: Any, now: float) -> None:
        queues, handle, count = self.queues, request.handle, 0
        match request:
            case ListQueues():
                return self._list(peer, handle)
            case Acquire():
                return self.locks.handle_acquire(peer, request, now)
            case Release():
                return self.locks.handle_release(peer, request, now)
            case jobs.ReadBackup():
                return self.backups.handle_request(peer, request)
            case jobs.GetJob() | jobs.Peek() | jobs.Redrive() | jobs.Cancel():
                queues.check_can_commit()
                return queues.requests.submit(peer, request, now)
            case Purge(_, name, and_delete):
                count = queues.purge(name, now, and_delete=and_delete)
            case Goodbye(_, client):
                self.topics.handle_lost(peer, now)
                queues.end_claims(client)
                self.topics.handle_client_ended(client, now)
            case jobs.Configure(_, name, config):
                queues.configure(name, config, now)
            case jobs.PutSchedule(_, spec):
                queues.put_schedule(spec, now)
            case jobs.DeleteSchedule(_, name):
                queues.check_can_commit()
                count = int(queues.schedules.delete(name))
            case jobs.ListSchedules():
                for _, each in sorted(queues.schedules.by_name.items()):
                    found = jobs.ScheduleFound(handle, each.spec, each.ticks.next_at)
                    queues.commits.send_after_commit(peer, found)
        return queues.commits.send_after_commit(peer, Done(handle, count))

    def handle_deadline(self, now: float) -> None:
        self._clock.reading = None
        for table in (self.stores, self.locks, self.queues, self.topics):
            if now >= table.deadline:
                table.handle_deadline(now)

    def handle_stored(self, now: float) -> None:
        self._clock.reading = None
        self.queues.handle_stored(now)

    def handle_space(self, space: DiskSpace, now: float) -> None:
        """The storage has measured its disk. After a commit, this comes before `handle_stored`."""
        self.queues.handle_space(space, now)
        self.stores.handle_space()

    def handle_rolled_back(self, recovered: Recovered, now: float) -> None:
        """A commit did not fit the disk, so all but the topics restart from what is stored.

        That is safe for the same reason as a crash is: nothing that depends on the commit has
        left. Their clients reconnect, and send again what is unconfirmed. Topics are not affected.
        """
        self._recover(recovered, now)
        self.rollbacks += 1
        self.out.emit(Wakeup(ABSENT_CLIENTS))
        text = "a write did not fit the broker's full disk, so the clients of its queues reconnect"
        self.out.emit(LogEvent(text, warning=True))
        for peer in self._storage_users:
            self.out.emit(CloseConnection(peer))

    def purge_queue(self, name: str, and_delete: bool, now: float) -> int:
        """Do for the broker's own process what `Purge` does for a client. Return the count."""
        return self.queues.purge(name, now, and_delete=and_delete)

    def after_commit(self, action: Callable[[float], object]) -> None:
        """Call `action(now)` once all changes so far are on disk. A rollback cancels the call."""
        self.queues.commits.after_commit(action)

    def list_queues(self) -> list[QueueListing]:
        self._clock.reading = None
        return [queue.listing() for _, queue in sorted(self.queues.by_name.items())]

    def _list(self, peer: Link, handle: int) -> None:
        listings = self.list_queues()
        for start in range(0, len(listings), MAX_LISTINGS_PER_MESSAGE):
            part = tuple(listings[start : start + MAX_LISTINGS_PER_MESSAGE])
            self.out.send(peer, Listed(handle, part))
        self.out.send(peer, Done(handle, len(listings)))

    def statistics(self) -> BrokerStatistics:
        listings, context, topics = self.list_queues(), self.queues.context, self.topics
        in_flight = context.commits.unstored.size + context.prefetch_budget.used
        return BrokerStatistics(
            connections=len(self._transfers),
            queues=len(listings),
            producer_sessions=len(context.sessions.by_key),
            consumers=self.queues.consumer_count,
            messages=sum(each.messages for each in listings),
            bytes=sum(each.bytes for each in listings),
            unacknowledged=sum(each.unacknowledged for each in listings),
            credit=context.transit.reserved.messages,
            buffered_bytes=in_flight + context.payloads.cached_bytes,
            topic_sessions=len(topics.sessions),
            subscriptions=topics.subscription_count,
            patterns=topics.index.count,
            topic_bytes=topics.buffered_bytes,
            skipped=topics.context.skipped,
            scheduled=sum(each.scheduled for each in listings),
            schedules=len(self.queues.schedules.by_name),
            stores=len(self.stores.by_name),
            store_keys=sum(store.count for store in self.stores.by_name.values()),
            store_sessions=len(self.stores.sessions.by_token),
            watches=self.stores.watches.count,
            locks=(held := sum(bool(lock.holder) for lock in self.locks.by_name.values())),
            lock_waiters=self.locks.claim_count - held,
        )

    def check_invariants(self) -> None:
        self.queues.check_invariants()
        self.stores.check_invariants()
        self.locks.check_invariants()
        self.topics.check_invariants()
