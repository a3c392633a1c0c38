"""`Receipt`, and the tasks that wait on receipts."""

import weakref
from collections.abc import Callable
from typing import Any, Protocol

from .._core.errors import LimitError, OutcomeUnknownError, RefusedError, WalkingheadError
from .._runtime.driver import Driver
from .._runtime.steps import Steps, Wait, run_steps
from ._machines.client.outcome_table import PAGE
from ._machines.client.producer import ProducerMachine, ReceiptDetail, ReceiptUpdate
from ._machines.protocol.options import JobId
from ._machines.protocol.outcomes import Outcome
from ._machines.protocol.queues import DEAD_SUFFIX, Duplicate, JobResult

DISK_FULL = "the broker's disk is full"
UNSUPPORTED = "could not be sent again, since the broker has come back too old for the options"
RECEIPTS_PER_DETAILS = 16


class DeadLetterError(WalkingheadError):
    """The message used all its attempts, or expired, and is now in the dead-letter queue."""


class PurgedError(WalkingheadError):
    """The message was cancelled, purged or deleted with its queue, before it was acknowledged."""


class Details:
    """The results and the originals of a few consecutive messages, by their numbers.

    Only their receipts refer to it, so what nobody can read takes no memory.
    """

    __slots__ = ("__weakref__", "originals", "results")

    def __init__(self) -> None:
        self.results: dict[int, bytes] = {}
        self.originals: dict[int, str] = {}


class ReceiptWaiters:
    """The tasks that wait on one producer's receipts, by the number of the message.

    An update wakes only those whose messages it covers, however many others are waiting.
    """

    def __init__(self, driver: Driver, unpack_result: Callable[[bytes], Any]) -> None:
        self.driver, self.unpack_result = driver, unpack_result
        self._details = weakref.WeakValueDictionary[int, Details]()
        self._latest, self._latest_end = Details(), 0
        """Those of the latest message, while they are empty, and the first number past them."""
        self.for_stored: dict[int, object] = {}
        self.for_outcome: dict[int, object] = {}
        """Each has the subject on which the driver keeps a message's waiters, until their wake."""
        self.watcher: Callable[[ReceiptUpdate], None] | None = None
        """It gets every update but a refusal by a full disk. `walkinghead queue send` sets it."""

    def details_of(self, number: int) -> Details:
        """For the receipt of the producer's latest message."""
        if number >= self._latest_end:
            index = number // RECEIPTS_PER_DETAILS
            self._latest = self._details.setdefault(index, Details())
            self._latest_end = (index + 1) * RECEIPTS_PER_DETAILS
        return self._latest

    def handle_detail(self, detail: JobResult | Duplicate) -> None:
        if details := self._details.get(detail.number // RECEIPTS_PER_DETAILS):
            self._latest, self._latest_end = Details(), 0
            if isinstance(detail, JobResult):
                details.results[detail.number] = detail.result
            else:
                details.originals[detail.number] = detail.original

    def handle_update(self, update: ReceiptUpdate | ReceiptDetail) -> None:
        if isinstance(update, ReceiptDetail):
            self.handle_detail(update.detail)
            return
        numbers, tables = range(update.first, update.last + 1), (self.for_stored, self.for_outcome)
        wake = self.driver.waiters.wake
        for subjects in tables[:1] if update.outcome == Outcome.PENDING else tables:
            for number in numbers if len(numbers) < len(subjects) else list(subjects):
                if number in numbers and number in subjects:
                    wake(subjects.pop(number))
        if not numbers and update.producer.is_disk_full:
            for subjects in tables:
                for number in list(filter(update.producer.is_refused, subjects)):
                    wake(subjects.pop(number))
        elif self.watcher:
            self.watcher(update)


class ReceiptSource(Protocol):
    """What a receipt needs of its `Producer`, whose session lasts while a receipt refers to it."""

    _machine: ProducerMachine
    _waiters: ReceiptWaiters
    _earlier: int


class Receipt:
    """Tracks one message that was sent to a queue. Cancelling a wait does not recall the message.

    A receipt works for as long as its client is open, even after its producer has closed.

    `sequence`: The message's position among those of its producer, from 1.
    """

    __slots__ = ("_details", "_number", "_page", "_producer")

    def __init__(self, producer: ReceiptSource, number: int, page: bytearray) -> None:
        self._producer = producer
        self._number = number
        """Its number in the session."""
        self._page = page
        """The page of the producer's `OutcomeTable` that has this message's outcome."""
        self._details = producer._waiters.details_of(number)

    def __repr__(self) -> str:
        return f"<Receipt {self.sequence} for {self._queue!r}>"

    @property
    def sequence(self) -> int:
        return self._number - self._producer._earlier

    @property
    def id(self) -> str:
        """The message's permanent id, which is the same in every process.

        Once a duplicate is stored, this is the id of the original message.
        """
        original = self._details.originals.get(self._number)
        return original or str(JobId(self._producer._machine.sender, self._number))

    @property
    def is_duplicate(self) -> bool:
        """Whether the queue already had a message with the same `unique` text.

        This is known once `is_stored` is true. The receipt of a duplicate reports the id, the
        outcome and the result of the original message.
        """
        return self._number in self._details.originals

    @property
    def _result(self) -> Any:
        packed = self._details.results.get(self._number)
        return self._producer._waiters.unpack_result(packed) if packed else None

    @property
    def _queue(self) -> str:
        return self._producer._machine.queue

    @property
    def _outcome(self) -> int:
        return self._page[(self._number - 1) % PAGE]

    @property
    def is_stored(self) -> bool:
        """Whether the broker has confirmed that the message is stored."""
        return self._number <= self._producer._machine.stored and self._outcome < Outcome.TOO_LARGE

    @property
    def is_processed(self) -> bool:
        """Whether the broker has reported that a consumer acknowledged the message."""
        return self._outcome == Outcome.PROCESSED

    async def wait_stored(self) -> None:
        """Wait until the message is synced to the broker's disk.

        Raises `OutcomeUnknownError` if the producer ends first, or if the message is waiting for
        room on the broker's disk.
        """
        await run_steps(self._wait_stored())

    async def wait_processed(self) -> Any:
        """Wait until a consumer has acknowledged the message, and return the consumer's result.

        Raises `DeadLetterError` if the message became a dead letter, and `PurgedError` if it was
        removed. Raises `OutcomeUnknownError` if the client can no longer learn the outcome.
        """
        await run_steps(self._wait_processed())
        return self._result

    def _wait_stored(self) -> Steps[None]:
        yield self._wait_in(self._producer._waiters.for_stored, is_done=self.is_stored)
        if not self.is_stored:
            raise self._error_for("stored")

    def _wait_processed(self) -> Steps[None]:
        yield self._wait_in(self._producer._waiters.for_outcome, is_done=False)
        if not self.is_processed:
            raise self._error_for("processed")

    def _wait_in(self, subjects: dict[int, object], *, is_done: bool) -> Wait:
        machine, number = self._producer._machine, self._number
        driver = self._producer._waiters.driver
        if is_done or self._outcome or machine.has_ended or machine.is_refused(number):
            return Wait(driver, lambda: True, self)
        subject = subjects.setdefault(number, object())
        return Wait(driver, lambda: subjects.get(number) is not subject, subject)

    def _error_for(self, stage: str) -> WalkingheadError:
        """The error that says why the message was not `stored`, or not `processed`."""
        machine, outcome = self._producer._machine, self._outcome
        message = f"message {self.sequence} to {machine.queue}"
        if outcome == Outcome.DEAD:
            return DeadLetterError(
                f"{message} failed, and is in {machine.queue}{DEAD_SUFFIX}: "
                f"get_job has its error, under the id {self.id}"
            )
        if outcome == Outcome.PURGED:
            return PurgedError(f"{message} was purged or cancelled")
        if outcome == Outcome.UNSUPPORTED:
            return RefusedError(f"{message} {UNSUPPORTED}")
        if outcome == Outcome.TOO_LARGE:
            return LimitError(
                f"{message} is past the size limit of the broker, which has restarted"
            )
        if not (outcome or machine.has_ended):
            return OutcomeUnknownError(
                f"{message} has not been {stage} yet: {DISK_FULL}. "
                "It will be sent again if there is room before the producer is closed"
            )
        cause = (
            "the broker has forgotten it" if outcome else machine.error or "the client is closed"
        )
        return OutcomeUnknownError(f"{message} may or may not have been {stage}: {cause}")
