"""Producers' sessions, which outlive connections and the broker's process, and their handles."""

from collections import OrderedDict, deque
from collections.abc import Iterable

import attrs

from ....._core.convert import MAX_NUMBER, pack_record, unpack_record
from ....._core.credit import Credit
from ....._core.errors import LimitError, ProtocolError, StorageError
from ....._core.outbox import Link
from ....._core.records import Delete, Put, Recovered
from ....._core.timers import TimerHeap
from ...protocol.common import MAX_TOKEN_LENGTH
from ...protocol.options import JobId, sender_of
from ...protocol.outcomes import Outcome, OutcomeRanges
from ...protocol.queues import Duplicate, JobResult, OutcomeRange, ProducerOpened, Receipts
from ..config import BrokerContext
from .amount import NOTHING, Amount
from .group_commit import GroupCommit

_SPACE = "sessions"
MIN_REVOKE_TIMEOUT, MAX_REVOKE_TIMEOUT = 1.0, 32.0
MAX_UNHEARD = 1024
"""How many of a handle's latest `Receipts` are remembered, for its `ReceiptsAck`."""
MAX_DUPLICATES = 20_000
"""A producer has far fewer that it has not heard of, unless it never sends `ReceiptsAck`."""
RESULT_OVERHEAD = 200
"""The bytes that the budget is charged for a result's objects."""


@attrs.define
class _SessionRecord:
    """A session on disk, under its key. The fields' names are stored."""

    token: str
    queue: str
    last: int = 0
    """The number of the last message that was accepted."""
    heard: int = 0
    """The producer knows the outcome of every message up to this."""
    spans: tuple[OutcomeRange, ...] = ()
    """The outcomes that it may not know."""
    duplicates: tuple[Duplicate, ...] = ()
    wants_details: bool = False

    def is_possible(self) -> bool:
        """Whether a broker can have written it."""
        through = 0
        for each in self.spans:
            is_known = Outcome.PENDING < each.fate < len(Outcome)
            if not (through < each.first <= each.last and is_known):
                return False
            through = each.last
        return max(through, self.heard) <= self.last


@attrs.define
class ResultBudget:
    """The bytes that are left for results which their producers have yet to hear."""

    room: int


@attrs.define
class _Report:
    """What one `Receipts` says, with the results that go before it."""

    ranges: list[OutcomeRange] = attrs.Factory(list)
    duplicates: list[Duplicate] = attrs.Factory(list)
    results: dict[int, bytes] = attrs.Factory(dict)


@attrs.define(eq=False)
class ProducerHandle:
    """A producer's link to its queue, for as long as its handle is open. Nothing here is stored."""

    peer: Link
    handle: int
    session: "ProducerSession"
    epoch: int = 0
    credit: Credit = attrs.Factory(Credit)
    need: Amount = NOTHING
    """What its latest `CreditRequest` asked for."""
    review_below: Amount | None = None
    """Its share of credit is not worked out again until its unused credit falls below this."""
    is_revoked: bool = False
    """Whether it has yet to answer a `CreditRevoke`."""
    reports_sent: int = 0
    unheard: deque[tuple[list[OutcomeRange], list[int]]] = attrs.Factory(
        lambda: deque(maxlen=MAX_UNHEARD)
    )
    """For the latest of those reports, their outcomes and the numbers of their duplicates."""

    @property
    def queue(self) -> str:
        return self.session.queue

    @property
    def unused(self) -> Amount:
        credit = self.credit
        return Amount(credit.limit - credit.sent, credit.byte_limit - credit.bytes_sent)


class ProducerSession:
    """Drops a producer's repeats, and tells it what became of each of its messages.

    Invariant: `last` and each outcome are in the same commit as the change to the queue that they
    describe, and the producer hears of them only after that commit. So even across a crash, a
    message that is sent again is dropped exactly if the queue has had it.
    """

    def __init__(
        self,
        key: int,
        record: _SessionRecord,
        commits: GroupCommit,
        budget: ResultBudget,
        recovered: Recovered,
    ) -> None:
        self.key = key
        """By this, a queue's messages refer to their session."""
        self.token, self.queue = record.token, record.queue
        self.sender, self.wants_details = sender_of(record.token), record.wants_details
        self._duplicates = {each.number: each for each in record.duplicates}
        self._budget, self._result_space = budget, f"results.{key:x}"
        self._results = dict(recovered.get(self._result_space, {}))
        budget.room -= sum(RESULT_OVERHEAD + len(each) for each in self._results.values())
        self._heard_results: list[int] = []
        """They are deleted from the disk with the session's next change, which saves a commit."""
        self.last, self._known_through = record.last, record.heard
        self._outcomes = OutcomeRanges(record.spans)
        self._commits = commits
        self.producer: ProducerHandle | None = None
        """It is `None` while the producer is absent."""
        self._unsent = _Report()
        self.revoke_timeout = MIN_REVOKE_TIMEOUT
        """For the answer to a `CreditRevoke`. It grows, or a slow link would get no message in."""
        self.has_ended = False

    def accept(self, first: int, count: int) -> int:
        """Take note of consecutive messages. Returns how many, from the first, are repeats."""
        repeats = min(count, max(0, self.last + 1 - first))
        if first > self.last + 1:
            self._outcomes.skip(self.last + 1, first - 1)
        self.last = max(self.last, first + count - 1)
        self._commits.mark_dirty(self)
        return repeats

    def forget_outcomes(self, through: int) -> None:
        """The producer says that it knows the outcome of every message up to this one."""
        self._known_through = max(self._known_through, min(through, self.last))
        self._outcomes.forget_through(self._known_through)
        if self._results and min(self._results) <= self._known_through:
            self._forget_results(OutcomeRange(1, self._known_through, Outcome.UNKNOWN.value))

    def record_outcomes(self, ranges: Iterable[OutcomeRange]) -> None:
        for each in ranges:
            self._outcomes.add(each)
            if self.producer:
                self._unsent.ranges.append(each)
        self._commits.mark_dirty(self)

    def record_result(self, number: int, result: bytes) -> None:
        """Record that a message was processed, with this result."""
        outcome = OutcomeRange(number, number, Outcome.PROCESSED.value)
        if not self.wants_details:
            self.record_outcomes([outcome])
            return
        if self.producer:
            self._unsent.ranges.append(outcome)
            self._unsent.results[number] = result
        if (cost := RESULT_OVERHEAD + len(result)) <= self._budget.room:
            self._budget.room -= cost
            self._results[number] = result
            self._commits.persist(Put(self._result_space, number, result))
        else:  # If the producer misses this report, it must not take the result for `None`.
            outcome = OutcomeRange(number, number, Outcome.UNKNOWN.value)
        self._outcomes.add(outcome)
        self._commits.mark_dirty(self)

    def record_duplicate(self, number: int, original: JobId) -> None:
        duplicate = self._duplicates[number] = Duplicate(number, str(original))
        self._unsent.duplicates.append(duplicate)
        if len(self._duplicates) > MAX_DUPLICATES:
            del self._duplicates[next(iter(self._duplicates))]

    def handle_receipts_ack(self, producer: ProducerHandle, count: int) -> None:
        while producer.unheard and len(producer.unheard) > producer.reports_sent - count:
            ranges, numbers = producer.unheard.popleft()
            for each in ranges:
                self._outcomes.discard(each.first, each.last)
                self._forget_results(each)
            for number in numbers:
                self._duplicates.pop(number, None)

    def _forget_results(self, heard: OutcomeRange) -> None:
        numbers, results = range(heard.first, heard.last + 1), self._results
        for number in numbers if len(numbers) < len(results) else list(results):
            if number in numbers and number in results:
                self._budget.room += RESULT_OVERHEAD + len(results.pop(number))
                self._heard_results.append(number)

    def purge(self, outcome: Outcome, but: Iterable[int]) -> None:
        """Record this outcome for every message that has none yet, except these numbers."""
        pending = self._outcomes.pending(self._known_through + 1, self.last, but)
        self.record_outcomes(OutcomeRange(*bounds, outcome.value) for bounds in pending)

    def attach(self, peer: Link, handle: int, max_payload: int) -> ProducerHandle:
        """Open a handle for the producer, and tell it all that the session knows."""
        self.producer, self._unsent = ProducerHandle(peer, handle, self), _Report()
        known = _Report([*self._outcomes.ranges], [*self._duplicates.values()], self._results)
        details = self._begin_report(self.producer, known)
        opened = ProducerOpened(handle, self.key, max_payload, self.last, *details)
        self._commits.send_after_commit(peer, opened)
        return self.producer

    def send_receipts(self) -> None:
        report, self._unsent = self._unsent, _Report()
        if producer := self.producer:
            receipts = Receipts(producer.handle, self.last, *self._begin_report(producer, report))
            self._commits.send_after_commit(producer.peer, receipts)

    def _begin_report(
        self, producer: ProducerHandle, report: _Report
    ) -> tuple[tuple[OutcomeRange, ...], tuple[Duplicate, ...]]:
        """Send a report's results, and return the rest of it."""
        for number, result in report.results.items():
            self._commits.send_after_commit(
                producer.peer, JobResult(producer.handle, number, result)
            )
        if self.wants_details and (report.ranges or report.duplicates):
            producer.reports_sent += 1
            producer.unheard.append((report.ranges, [each.number for each in report.duplicates]))
        return tuple(report.ranges), tuple(report.duplicates)

    def prepare_commit(self) -> None:
        self.send_receipts()
        if self.has_ended:
            self._forget_results(OutcomeRange(1, self.last, Outcome.UNKNOWN.value))
        while self._heard_results:
            number = self._heard_results.pop()
            self._commits.persist(Delete(self._result_space, number, number))
        if self.has_ended:
            self._commits.persist(Delete(_SPACE, self.key, self.key))
            return
        details = tuple(self._outcomes.ranges), tuple(self._duplicates.values()), self.wants_details
        record = _SessionRecord(self.token, self.queue, self.last, self._known_through, *details)
        self._commits.persist(Put(_SPACE, self.key, pack_record(record)))


class ProducerSessions:
    """All of a broker's producer sessions.

    A session is *connected* or *absent*. An absent one ends after `producer_session_timeout`, or
    earlier if a new one needs its place within `max_sessions`. Its messages stay in their queue.

    Invariant: a session is in `_absent` and in `expiry` exactly if it has no producer.
    """

    def __init__(
        self, broker: BrokerContext, commits: GroupCommit, recovered: Recovered, now: float
    ) -> None:
        """Raises `StorageError` if a record is impossible."""
        self._settings, self._rng = broker.settings, broker.rng
        self._commits = commits
        self._budget = ResultBudget(broker.budgets.result_bytes)
        self.by_key: dict[int, ProducerSession] = {}
        self.by_token: dict[str, ProducerSession] = {}
        self.expiry = TimerHeap[ProducerSession]()
        self._absent: OrderedDict[ProducerSession, None] = OrderedDict()
        """The one that has been absent longest is first."""
        for key, value in recovered.get(_SPACE, {}).items():
            record = unpack_record(value, _SessionRecord)
            is_possible = 0 < key < MAX_NUMBER and record.is_possible()
            if not is_possible or record.token in self.by_token:
                raise StorageError("a producer's session is impossible")
            self.mark_absent(self._add(key, record, recovered), now)

    def check_can_open(self, token: str, queue: str) -> None:
        """Raise `ProtocolError` or `LimitError` if `open` must not be called with these."""
        known, limit = self.by_token.get(token), self._settings.max_sessions
        if len(token) > MAX_TOKEN_LENGTH or (known and known.queue != queue):
            raise ProtocolError("a session has a short name, and one queue")
        if not known and len(self.by_key) - len(self._absent) >= limit:
            raise LimitError(
                f"the broker is at its limit of {limit} producer sessions, and all are connected"
            )

    def open(self, token: str, queue: str, *, wants_details: bool) -> ProducerSession:
        """Resume or make a session, to which the caller then attaches a producer."""
        if (session := self.by_token.get(token)) is None:
            while self._absent and len(self.by_key) >= self._settings.max_sessions:
                self.end(next(iter(self._absent)))
            # The queue may still hold messages of a forgotten session with this token. The key is
            # new, so that their outcomes are not recorded here.
            key = self._rng.randrange(1, MAX_NUMBER)
            record = _SessionRecord(token, queue, wants_details=wants_details)
            self._commits.mark_dirty(session := self._add(key, record, {}))
        self.expiry.clear(session)
        self._absent.pop(session, None)
        return session

    def mark_absent(self, session: ProducerSession, now: float) -> None:
        session.producer = self._absent[session] = None
        self.expiry.set(session, now + self._settings.producer_session_timeout)

    def end(self, session: ProducerSession) -> None:
        del self.by_key[session.key], self.by_token[session.token]
        self.expiry.clear(session)
        self._absent.pop(session, None)
        session.has_ended = True
        self._commits.mark_dirty(session)

    def _add(self, key: int, record: _SessionRecord, recovered: Recovered) -> ProducerSession:
        session = ProducerSession(key, record, self._commits, self._budget, recovered)
        self.by_key[key] = self.by_token[record.token] = session
        return session
