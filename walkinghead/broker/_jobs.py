"""What a broker tells of its jobs and schedules, and the settings of one queue."""

from collections.abc import Callable
from datetime import datetime, timedelta
from typing import Any, Generic, Literal, cast

import attrs

from .._core.arguments import MAX_SETTING, Duration, expect, expect_positive
from .._core.errors import PayloadError, ProtocolError
from .._core.payloads import UNREAD, LazyPayload, T
from ._machines.protocol.jobs import JobFound, QueueConfig
from ._machines.protocol.options import options_of, payload_of
from ._nats.wire import parse_headers
from ._options import instant_of, ms_of

JobState = Literal["scheduled", "waiting", "running", "done", "dead"]


def headers_of(message: bytes) -> dict[str, str]:
    try:
        return parse_headers(options_of(message).headers)
    except ProtocolError as error:
        raise PayloadError(str(error)) from None


class Job(LazyPayload[T], Generic[T]):
    """A snapshot of one message in a queue, from `Client.get_job` or `Client.peek`."""

    def __init__(
        self, found: JobFound, unpack: Callable[[bytes], T], unpack_result: Callable[[bytes], Any]
    ) -> None:
        self._found, self._unpack_result = found, unpack_result
        self._packed, self._unpack, self._payload = payload_of(found.message), unpack, UNREAD

    def __repr__(self) -> str:
        return f"<Job {self.id}, {self.state}>"

    @property
    def id(self) -> str:
        """The job's permanent id, which equals `Receipt.id` and `Delivery.id`."""
        return self._found.id

    @property
    def state(self) -> JobState:
        """One of `"scheduled"`, `"waiting"`, `"running"`, `"done"` and `"dead"`.

        A scheduled job waits for its time or for a retry. A waiting job is due, and waits for a
        consumer. A running job is held by a consumer.
        """
        return cast(JobState, self._found.state)

    @property
    def attempts(self) -> int:
        """How many attempts have begun."""
        return self._found.attempts

    @property
    def error(self) -> str | None:
        """Why the latest failed attempt failed, or why the job is a dead letter, or `None`."""
        return self._found.error or None

    @property
    def result(self) -> Any:
        """The value that the consumer acknowledged the job with, or `None` until it is done."""
        return self._unpack_result(self._found.result) if self._found.result else None

    @property
    def headers(self) -> dict[str, str]:
        """The headers that the job was sent with."""
        return headers_of(self._found.message)

    @property
    def sent_at(self) -> datetime | None:
        """When the broker first received the job, or `None` if release 0.1.0 stored it."""
        return instant_of(self._found.sent_at_ms)


@attrs.frozen(kw_only=True)
class Schedule:
    """A snapshot of one schedule, from `Client.list_schedules`.

    `name`: The name that the schedule is stored under.

    `queue`: The queue that the schedule adds jobs to.

    `payload`: The payload of each job, decoded without a type.

    `cron`: The cron expression, or `None` if the schedule has an interval.

    `every`: The interval in seconds, or `None` if the schedule has a cron expression.

    `timezone`: The time zone of the cron expression.

    `next_at`: The time of the next tick. It is `None` on NATS, whose servers do not report it.
    """

    name: str
    queue: str
    payload: Any
    cron: str | None
    every: float | None
    timezone: str
    next_at: datetime | None = attrs.field(eq=False)


def _check_count(_: object, field: "attrs.Attribute[Any]", value: int | None) -> None:
    expect(field.name, value, int | None)
    expect_positive(field.name, 1 if value is None else value, MAX_SETTING)


def _check_delay(_: object, field: "attrs.Attribute[Any]", value: Duration | None) -> None:
    if value is not None:
        ms_of(field.name, value, may_be_zero=False)


@attrs.frozen(kw_only=True)
class QueueSettings:
    """The settings of one queue, which override those of its broker.

    Pass it to `Client.configure_queue`. A field that is `None` follows the broker's
    `BrokerSettings`, or on NATS the client's `NatsSettings`. A duration is a number of seconds or a
    `timedelta`. Only `keep_results` may be zero.

    `capacity`: How many messages the queue holds. See `BrokerSettings.capacity`.

    `capacity_bytes`: How many bytes the queue holds. See `BrokerSettings.capacity_bytes`.

    `max_attempts`: How many attempts a message gets. See `BrokerSettings.max_attempts`.

    `retry_delay`: The wait after a first failed attempt. See `BrokerSettings.retry_delay`.

    `max_retry_delay`: The wait at which the doubling of `retry_delay` stops.

    `keep_results`: How long `Client.get_job` can still find a job, with its result, after the job
    is done. Such jobs do not count towards the capacity, and a purge removes them.
    `Receipt.wait_processed` returns the result even without this setting. On NATS it is at most one
    day.
    """

    capacity: int | None = attrs.field(default=None, validator=_check_count)
    capacity_bytes: int | None = attrs.field(default=None, validator=_check_count)
    max_attempts: int | None = attrs.field(default=None, validator=_check_count)
    retry_delay: float | timedelta | None = attrs.field(default=None, validator=_check_delay)
    max_retry_delay: float | timedelta | None = attrs.field(default=None, validator=_check_delay)
    keep_results: float | timedelta = attrs.field(
        default=0, validator=lambda _, field, value: ms_of(field.name, value)
    )

    def _as_config(self) -> QueueConfig:
        counts = self.capacity, self.capacity_bytes, self.max_attempts
        durations = self.retry_delay, self.max_retry_delay, self.keep_results
        return QueueConfig(
            *(each or 0 for each in counts), *(ms_of("a duration", each or 0) for each in durations)
        )
