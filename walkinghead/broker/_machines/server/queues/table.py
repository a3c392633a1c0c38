"""All of a broker's queues, and the producers and consumers that are open on them."""

import math
from typing import TypeAlias

from ....._core.convert import MAX_NUMBER, unpack_record
from ....._core.errors import LimitError, ProtocolError, RefusedError, StorageError
from ....._core.events import LogEvent
from ....._core.expiry_set import GRACE_PERIOD, MAX_LATENESS
from ....._core.outbox import Link
from ....._core.payloads import packed_size
from ....._core.records import DRAINED, Delete, DiskSpace, Recovered
from ....._core.timers import TimerHeap
from ...protocol.common import MAX_CLIENT_LENGTH
from ...protocol.jobs import QueueConfig, ScheduleSpec
from ...protocol.outcomes import Outcome
from ...protocol.queues import (
    DEAD_SUFFIX,
    AckWithResult,
    CloseConsumer,
    ConsumerOpened,
    CreditRequest,
    CreditReturn,
    Detached,
    Disposition,
    Drain,
    EndSession,
    NackDetails,
    OpenConsumer,
    OpenProducer,
    ProducerBatch,
    ReceiptsAck,
    Refused,
    Reopened,
    check_queue_name,
)
from ..config import BrokerContext
from .amount import Amount
from .consumer_records import ConsumerRecords
from .disk import DELIVERIES_WHEN_LOW, NO_COMMITS, DiskMonitor
from .dispatch import ConsumerHandle, PrefetchBudget
from .group_commit import GroupCommit
from .job_requests import JobRequests
from .payload_store import PayloadStore
from .producer_credit import Capacity
from .queue import Queue, QueueContext
from .queue_log import SPACE, QueueRecord
from .schedules import ScheduleTable
from .sessions import MAX_REVOKE_TIMEOUT, ProducerHandle, ProducerSession, ProducerSessions

Handle: TypeAlias = ProducerHandle | ConsumerHandle
_FOR_A_HANDLE = (
    *(ProducerBatch, Disposition, CreditRequest, CreditReturn, ReceiptsAck),
    *(AckWithResult, NackDetails, Drain, CloseConsumer),
)


class QueueTable:
    """Routes each input to its queue, and then lets the queues that it concerned go forward.

    An input only changes state, and wakes a queue. `advance` then grants, delivers and commits,
    once for however many inputs there have been. So an idle queue costs no time.

    Invariants:

    - A message that tells a client what is stored goes through `commits`. Credit, `Full` and
      `Detached` say nothing of that, so they leave at once.
    - Every open handle is in `_handles` and in its queue, and that queue is in `by_name`.
    - A queue with work to do is in `_awake` or `_awaiting_commit`, or waits for a timer or a fetch.
    """

    def __init__(self, broker: BrokerContext, recovered: Recovered, now: float) -> None:
        """Raises `StorageError` if a record is impossible."""
        self._broker = broker
        self.commits = commits = GroupCommit(broker.out)
        self.sessions = ProducerSessions(broker, commits, recovered, now)
        self.consumers = ConsumerRecords(commits, recovered, now)
        self.disk = DiskMonitor(broker.out)
        transit = Amount(broker.budgets.transit_messages, broker.budgets.transit_bytes)
        self.context = QueueContext(
            broker=broker,
            max_payload=packed_size(broker.limits.message_bytes),
            commits=commits,
            payloads=PayloadStore(commits, broker.budgets),
            sessions=self.sessions,
            consumers=self.consumers,
            transit=Capacity(transit, lambda: commits.unstored, headroom=transit // 2),
            disk=self.disk,
            prefetch_budget=PrefetchBudget(broker),
            wake=self._wake,
            open_queue=self._find_or_create,
        )
        self.by_name: dict[str, Queue] = {}
        self._handles: dict[Link, dict[int, Handle]] = {}
        self.consumer_count = 0
        self._awake: dict[Queue, None] = {}
        self._awaiting_commit: dict[Queue, None] = {}
        """Queues that can go on only after a commit, or when the disk has more room."""
        self._retry_deadlines = TimerHeap[Queue]()
        self._grace_ends = -math.inf
        self._wall_timers = TimerHeap[Queue]()
        """Its times are the wall clock's, and `_wall_deadline` is the first as a monotonic one."""
        self._wall_deadline = math.inf
        self.requests = JobRequests(self.context, self.by_name)
        self.schedules = ScheduleTable(broker, commits, self._find_or_create, recovered)
        for key, value in recovered.get(SPACE, {}).items():
            record = unpack_record(value, QueueRecord)
            if not (0 < key < MAX_NUMBER and record.is_possible()) or record.name in self.by_name:
                raise StorageError("a queue's record is impossible")
            self._add_queue(key, record, recovered, now)
        if DRAINED in recovered:
            commits.persist(Delete(DRAINED))
            for queue in self.by_name.values():
                queue.purge(
                    Outcome.UNKNOWN, spares_running=False
                )  # Some were processed, and some purged.
        self._withholding = {q.log.key: q for q in self.by_name.values() if q.retries.withheld}
        self._set_wall_deadline(now)

    @property
    def deadline(self) -> float:
        return -math.inf if self._awake or self.commits.can_commit else self._next_timer

    @property
    def _next_timer(self) -> float:
        return min(
            self._retry_deadlines.deadline,
            self.context.revoke_deadlines.deadline,
            self.context.ack_deadlines.deadline,
            self.sessions.expiry.deadline,
            self.consumers.deadline,
            self._wall_deadline,
        )

    def advance(self, now: float) -> None:
        """Grant credit and deliver in every queue that may be able to, and then commit."""
        # Those that have waited for a commit go first.
        self._awake, self._awaiting_commit = self._awaiting_commit | self._awake, {}
        while self._awake:
            awake, self._awake = self._awake, {}
            for queue in awake:
                self._advance_queue(queue, now)
        self._set_wall_deadline(now)
        self.commits.commit(now)

    def _set_wall_deadline(self, now: float) -> None:
        due = min(self._wall_timers.deadline, self.schedules.timers.deadline)
        self._wall_deadline = self._broker.monotonic_deadline(due, now)

    def _advance_queue(self, queue: Queue, now: float) -> None:
        self.requests.handle_change(queue, now)
        self.schedules.handle_change(queue, now)
        # A change to a queue or to its dead-letter queue may let exhausted messages move.
        source = self.by_name.get(queue.name.removesuffix(DEAD_SUFFIX))
        if source and source.retries.exhausted:
            self._move_dead_letters(source, now)
        if queue.log.is_deleted:
            return
        if queue.log.is_damaged:
            self._refuse_idle_consumers(queue, now)
        exhausted = len(queue.retries.exhausted)
        is_behind = queue.advance_jobs()
        queue.credit.grant_credit(now)
        if self.disk.is_low:
            has_more = queue.dispatcher.deliver(DELIVERIES_WHEN_LOW if self.commits.is_ready else 0)
        else:
            has_more = queue.dispatcher.deliver()
        self._retry_deadlines.set(queue, queue.retries.deadline)
        self._wall_timers.set(queue, queue.next_wall_time)
        if len(queue.retries.exhausted) > exhausted:
            self._wake(queue)
        if queue.credit.waits_for_transit or has_more or is_behind:
            self._awaiting_commit[queue] = None

    def _move_dead_letters(self, source: Queue, now: float) -> None:
        name, before = source.name + DEAD_SUFFIX, len(source.retries.exhausted)
        dead_letters = self._find_or_create(name, now)
        source.move_exhausted(dead_letters, now)
        if len(source.retries.exhausted) < before:
            self._wake(source)
        if dead_letters.credit.waits_for_transit:
            self._awaiting_commit[source] = None

    def _refuse_idle_consumers(self, queue: Queue, now: float) -> None:
        """Close a damaged queue's consumers, each once it has settled what it holds."""
        reason = f"the next message of {queue.name} is damaged on the broker's disk"
        for consumer in [each for each in queue.dispatcher.consumers if not each.held]:
            consumer.prepare_commit()  # Its last `AckConfirm` must come before the refusal.
            self._broker.out.emit(LogEvent(reason, warning=True))
            self._refuse(consumer, f"{reason}, so the queue must be restored or purged", now)

    # Inputs.

    def handle_message(self, peer: Link, message: object, now: float) -> None:
        """Raises `ProtocolError`, and for an open also `LimitError` and `RefusedError`."""
        if isinstance(message, _FOR_A_HANDLE):
            if handle := self._handles.get(peer, {}).get(message.handle):
                self._dispatch(handle, message, now)
            return
        match message:
            case OpenProducer() | OpenConsumer() if message.handle in self._handles.get(peer, ()):
                raise ProtocolError("a handle was opened twice")
            case OpenProducer():
                self._open_producer(peer, message, now)
            case OpenConsumer():
                self._open_consumer(peer, message, now)
            case Reopened(client):
                self.end_claims(client)
            case EndSession(token):
                if session := self.sessions.by_token.get(token):
                    self._detach(session, now)
                    self.sessions.end(session)
            case _:
                raise ProtocolError(f"{type(message).__name__} is not for a broker")

    def _dispatch(self, handle: Handle, message: object, now: float) -> None:
        queue = self._wake_queue_of(handle)
        match handle, message:
            case ProducerHandle(), ProducerBatch():
                if not queue.handle_batch(handle, message):
                    # The producer keeps these messages, and asks for credit for them again.
                    self._detach(handle.session, now)
            case ProducerHandle(), CreditRequest(size=size) if size <= queue.max_payload:
                queue.credit.handle_request(handle, size)
            case ProducerHandle(), CreditReturn():
                queue.credit.handle_return(handle)
            case ConsumerHandle(), Disposition():
                queue.handle_disposition(handle, message, now)
            case ProducerHandle(), ReceiptsAck(count=count):
                handle.session.handle_receipts_ack(handle, count)
            case ConsumerHandle(), AckWithResult(_, key, sequence, result) if (
                len(result) <= self.context.max_payload
            ):
                queue.acknowledge([sequence] if key == queue.log.key else [], result)
            case ConsumerHandle(), NackDetails():
                queue.dispatcher.handle_nack_details(handle, message)
            case ConsumerHandle(), Drain():
                queue.dispatcher.handle_drain(handle)
            case ConsumerHandle(), CloseConsumer():
                self._close(handle, now)
            case _:
                raise ProtocolError(f"that {type(message).__name__} does not fit its handle")

    def handle_lost(self, peer: Link, now: float) -> None:
        for handle in list(self._handles.get(peer, {}).values()):
            self._close(handle, now)
        self.requests.handle_lost(peer)

    def end_claims(self, client: str) -> None:
        """A client that is alive will claim nothing more."""
        self._end_withholding(self.consumers.forget_client(client))

    def handle_client_ended(self, client: str) -> None:
        """An absent client will never return."""
        self._end_withholding(self.consumers.forget_client(client), have_died=True)

    def _end_withholding(
        self, consumers: list[tuple[int, int]], *, have_died: bool = False
    ) -> None:
        """Let their queues deliver what these consumers have not claimed."""
        for holder, key in consumers:
            if queue := self._withholding.get(key):
                queue.retries.end_withholding(holder, has_died=have_died)
                self._wake(queue)
                if not queue.retries.withheld:
                    del self._withholding[key]

    def handle_stored(self, now: float) -> None:
        self.commits.handle_stored(now)
        self.advance(now)

    def handle_space(self, space: DiskSpace, now: float) -> None:
        """Fit credit to a new measurement of the disk, and answer those who waited for it."""
        disk, transit = self.disk, self.context.transit
        if space is disk.space and not disk.needs_attention:
            return
        disk.space, self.commits.is_paused = space, not space.can_commit
        transit.resize(disk.clamp(transit.max_limit))
        if transit.reserved.size > space.max_room:
            for producer in transit.holders:
                self.by_name[producer.queue].credit.revoke([producer], now)
        for producer in list(disk.waiting | disk.refused):
            if disk.fits(producer.need) if producer in disk.waiting else space.room:
                self._wake_queue_of(producer).credit.handle_disk_room(producer)
            elif producer in disk.unanswered:
                disk.refuse(producer)
        disk.log_changes(now)
        self._awake |= self._awaiting_commit

    def handle_deadline(self, now: float) -> None:
        if now >= self._next_timer:
            self._handle_timers(now)
        self.advance(now)

    def _handle_timers(self, now: float) -> None:
        self._detach_silent_producers(now)
        self._check_ack_deadlines(now)
        for queue in self._retry_deadlines.take_due(now):
            queue.retries.handle_deadline(now)
            self._wake(queue)
        for session in self.sessions.expiry.take_due(now):
            self.sessions.end(session)
        if now >= self.consumers.deadline:
            self._end_withholding(self.consumers.handle_deadline(now))
        if now >= self._wall_deadline:
            wall_clock = self._broker.clock.now_ms()
            self._awake |= dict.fromkeys(self._wall_timers.take_due(wall_clock))
            self.schedules.advance(wall_clock, now)

    def _check_ack_deadlines(self, now: float) -> None:
        """A broker that was itself paused first reads the acks and extensions that are waiting."""
        deadlines = self.context.ack_deadlines
        if now > deadlines.deadline + MAX_LATENESS and deadlines.deadline != self._grace_ends:
            self._grace_ends = now + GRACE_PERIOD
            for consumer in deadlines.take_due(self._grace_ends):
                deadlines.set(consumer, self._grace_ends)
        for consumer in deadlines.take_due(now):
            self._wake_queue_of(consumer).dispatcher.check_deadlines(consumer, now)

    def _detach_silent_producers(self, now: float) -> None:
        """Take back the credit of those that have not answered a `CreditRevoke` in time."""
        silent: dict[Link, None] = {}
        for producer in self.context.revoke_deadlines.take_due(now):
            # Its answer may be behind a long message.
            arriving_at = self._broker.transfers(producer.peer).arriving_at
            if now < (deadline := arriving_at + producer.session.revoke_timeout):
                self.context.revoke_deadlines.set(producer, deadline)
            else:
                silent[producer.peer] = None
        # All of a silent peer's producers go together, or each would cost the others a timeout.
        for peer in silent:
            handles = self._handles[peer].values()
            for session in [each.session for each in handles if isinstance(each, ProducerHandle)]:
                session.revoke_timeout = min(2 * session.revoke_timeout, MAX_REVOKE_TIMEOUT)
                self._detach(session, now)

    def purge(self, name: str, now: float, *, and_delete: bool) -> int:
        """Empty or delete a queue, and return how many messages went.

        Raises `RefusedError` if there is no such queue, and `LimitError` if nothing can be stored.
        """
        self.check_can_commit()
        if (queue := self.by_name.get(name)) is None:
            raise RefusedError(f"there is no queue named {name:.300}")
        reason = f"the queue {name} has been deleted"
        for consumer in list(queue.dispatcher.consumers) if and_delete else ():
            self._refuse(consumer, reason, now)
        count = queue.purge(Outcome.PURGED, spares_running=not and_delete)
        self._wake(queue)
        if and_delete:
            for producer in list(queue.credit.producers):
                producer.session.send_receipts()
                self._refuse(producer, reason, now)
            queue.log.is_deleted = True
            del self.by_name[name]
            self._retry_deadlines.clear(queue)
            self._wall_timers.clear(queue)
        return count

    def configure(self, name: str, config: QueueConfig, now: float) -> None:
        """Raises `LimitError` or `RefusedError`."""
        self.check_can_commit()
        queue = self._open_queue(name, now)
        if config != (queue.log.config or QueueConfig()):
            if queue.policy_for(config).capacity != queue.policy.capacity:
                # That voids their credit, and they learn the new size limit as they return.
                for producer in list(queue.credit.producers):
                    self._detach(producer.session, now)
            queue.configure(config)

    def put_schedule(self, spec: ScheduleSpec, now: float) -> None:
        """Raises `LimitError`, `ProtocolError` or `RefusedError`."""
        self.check_can_commit()
        self.schedules.check(spec)
        self._open_queue(spec.queue, now)
        self.schedules.put(spec)

    def check_can_commit(self) -> None:
        if self.commits.is_paused:
            raise LimitError(NO_COMMITS)

    # Handles.

    def _open_producer(self, peer: Link, opening: OpenProducer, now: float) -> None:
        self.sessions.check_can_open(opening.session, opening.queue)
        queue = self._open_queue(opening.queue, now)
        if known := self.sessions.by_token.get(opening.session):
            self._detach(known, now)
        session = self.sessions.open(
            opening.session, queue.name, wants_details=opening.wants_details
        )
        session.forget_outcomes(through=opening.heard)
        producer = session.attach(peer, opening.handle, queue.max_payload)
        self._handles.setdefault(peer, {})[opening.handle] = producer
        queue.credit.add(producer)
        if self.commits.is_paused:  # `ProducerOpened` needs a commit, so say why it is not coming.
            self.disk.refuse(producer)

    def _open_consumer(self, peer: Link, opening: OpenConsumer, now: float) -> None:
        if self.consumer_count >= (limit := self._broker.settings.max_consumers):
            raise LimitError(f"the broker is at its limit of {limit} consumers")
        if not (opening.prefetch and opening.deadline_ms):
            raise ProtocolError("a consumer needs a prefetch and a deadline")
        if len(opening.client) > MAX_CLIENT_LENGTH:
            raise ProtocolError("a client's name is too long")
        queue, timeout = self._open_queue(opening.queue, now), opening.deadline_ms / 1000
        prefetch = min(opening.prefetch, self._broker.limits.buffer_messages)
        consumer = ConsumerHandle(
            peer, opening.handle, queue.name, prefetch, timeout, self.commits, opening.client
        )
        consumer.takes_options = opening.takes_options
        self._handles.setdefault(peer, {})[opening.handle] = consumer
        queue.dispatcher.consumers[consumer] = None
        self.consumer_count += 1
        if opening.key == queue.log.key:
            queue.acknowledge(opening.acks)
            queue.dispatcher.handle_claims(consumer, opening.claims, now)
        self.commits.send_after_commit(peer, ConsumerOpened(opening.handle, queue.log.key))

    def _detach(self, session: ProducerSession, now: float) -> None:
        """Close the session's handle, if it has one. Its producer may open another."""
        if producer := session.producer:
            self._broker.out.send(producer.peer, Detached(producer.handle))
            self._close(producer, now)

    def _refuse(self, handle: Handle, reason: str, now: float) -> None:
        """Close a handle for good."""
        self.commits.send_after_commit(handle.peer, Refused(handle.handle, reason))
        self._close(handle, now)

    def _close(self, handle: Handle, now: float) -> None:
        del self._handles[handle.peer][handle.handle]
        if not self._handles[handle.peer]:
            del self._handles[handle.peer]
        queue = self._wake_queue_of(handle)
        if isinstance(handle, ProducerHandle):
            queue.credit.remove(handle)
            self.sessions.mark_absent(handle.session, now)
        else:
            queue.dispatcher.remove(handle)
            self.consumer_count -= 1

    # Queues.

    def _open_queue(self, name: str, now: float) -> Queue:
        """Find a queue that a client has named, or make it within the limits."""
        if name not in self.by_name:
            check_queue_name(name, self._broker.limits)
            if len(self.by_name) >= (limit := self._broker.settings.max_queues):
                raise LimitError(f"the broker is at its limit of {limit} queues")
        self._wake(queue := self._find_or_create(name, now))
        return queue

    def _find_or_create(self, name: str, now: float) -> Queue:
        if (queue := self.by_name.get(name)) is None:
            key = self._broker.rng.randrange(1, MAX_NUMBER)
            queue = self._add_queue(key, QueueRecord(name), {}, now)
            self.commits.mark_dirty(queue.log)
        return queue

    def _add_queue(self, key: int, record: QueueRecord, recovered: Recovered, now: float) -> Queue:
        queue = self.by_name[record.name] = Queue(key, record, self.context, recovered, now)
        self._wake(queue)
        return queue

    def _wake(self, queue: Queue) -> None:
        self._awake[queue] = None

    def _wake_queue_of(self, handle: Handle) -> Queue:
        self._wake(queue := self.by_name[handle.queue])
        return queue

    def check_invariants(self) -> None:
        self.context.transit.check_invariants()
        consumers = [each for queue in self.by_name.values() for each in queue.dispatcher.consumers]
        assert self.consumer_count == len(consumers)
        assert self.context.prefetch_budget.used == sum(each.prefetched_bytes for each in consumers)
        for queue in self.by_name.values():
            queue.check_invariants()
