# Generated from ../aio/_queue_admin.py by `python -m tools.generate_apis`. Do not edit.
"""A client's requests about queues, jobs and schedules, for code that blocks."""

import os
from collections.abc import Iterable
from typing import Any, overload

from .. import broker
from .._core.arguments import Duration
from .._core.payloads import T, TypeForm
from .._portal.proxy import bind
from ..broker import Job, QueueListing, QueueSettings, Schedule
from ._messaging import Publisher
from ._waiting import call


class QueueAdmin(Publisher[broker.Client]):
    """A base class of `Client`."""

    def list_queues(self, *, timeout: float | None = None) -> list[QueueListing]:
        """Return a snapshot of every queue, sorted by name."""
        return call(self._portal, self._inner.list_queues, timeout=timeout)

    def purge_queue(self, name: str, *, timeout: float | None = None) -> int:
        """Remove a queue's messages and kept results, and return how many messages were removed.

        Messages that consumers hold are not removed, except on NATS. Just after a broker's restart,
        a message that its consumer has not yet reclaimed is removed too, unless it has a `key` or a
        `unique` text.

        `name`: The queue's name. If there is no such queue, this raises `RefusedError`.

        Raises `OutcomeUnknownError` if the connection is lost before the broker answers.
        """
        return call(self._portal, self._inner.purge_queue, name, timeout=timeout)

    def delete_queue(self, name: str, *, timeout: float | None = None) -> int:
        """Delete a queue with its settings and messages, and return how many messages it had.

        The queue's connected producers and consumers get `RefusedError`. One that was disconnected
        creates the queue again when it returns. The dead-letter queue is not deleted.

        `name`: The queue's name. If there is no such queue, this raises `RefusedError`.

        Raises `OutcomeUnknownError` if the connection is lost before the broker answers.
        """
        return call(self._portal, self._inner.delete_queue, name, timeout=timeout)

    def configure_queue(
        self, name: str, settings: QueueSettings, *, timeout: float | None = None
    ) -> None:
        """Store the settings of one queue on the broker.

        `name`: The queue's name. The queue is created if it does not exist.

        `settings`: A `QueueSettings`, which replaces all the queue's earlier settings.
        """
        call(self._portal, self._inner.configure_queue, name, settings, timeout=timeout)

    @overload
    def get_job(
        self,
        queue: str,
        id: str,
        *,
        payload_type: type[T] | None = None,
        timeout: float | None = None,
    ) -> Job[T] | None: ...

    @overload
    def get_job(
        self, queue: str, id: str, *, payload_type: TypeForm[T], timeout: float | None = None
    ) -> Job[T] | None: ...

    def get_job(
        self,
        queue: str,
        id: str,
        *,
        payload_type: TypeForm[T] | None = None,
        timeout: float | None = None,
    ) -> Job[T] | None:
        """Return a snapshot of one job, or `None` if the broker no longer has the job.

        A job that is done can be found only for as long as `QueueSettings.keep_results` says.

        `queue`: The queue that the job was sent to. Its dead-letter queue is searched too.

        `id`: The job's id, from `Receipt.id` or `Delivery.id`.

        `payload_type`: The type to decode the payload into. With `None` it is a plain value.
        """
        return call(self._portal, bind(broker.Client.get_job, locals()), timeout=timeout)

    @overload
    def peek(
        self,
        queue: str,
        limit: int = 100,
        *,
        payload_type: type[T] | None = None,
        timeout: float | None = None,
    ) -> list[Job[T]]: ...

    @overload
    def peek(
        self,
        queue: str,
        limit: int = 100,
        *,
        payload_type: TypeForm[T],
        timeout: float | None = None,
    ) -> list[Job[T]]: ...

    def peek(
        self,
        queue: str,
        limit: int = 100,
        *,
        payload_type: TypeForm[T] | None = None,
        timeout: float | None = None,
    ) -> list[Job[T]]:
        """Return snapshots of a queue's first jobs, without changing the queue.

        Jobs that have had an attempt come first, then those that are due, and then the scheduled
        ones.

        `queue`: The queue's name. If there is no such queue, the list is empty.

        `limit`: The most jobs to return. A value above 10,000 acts as 10,000.

        `payload_type`: The type to decode payloads into. With `None` they are plain values.
        """
        return call(self._portal, bind(broker.Client.peek, locals()), timeout=timeout)

    def redrive(
        self, queue: str, ids: Iterable[str] | None = None, *, timeout: float | None = None
    ) -> int:
        """Move dead letters back to their queue, and return how many were moved.

        The jobs keep their ids and options, and their attempts start again. A job stays in the
        dead-letter queue if its own queue is full, or has an unfinished job with the same `unique`
        text.

        `queue`: The queue that the jobs go back to, without the suffix `.dead`.

        `ids`: The ids of the jobs to move, or `None` to move them all.

        Raises `OutcomeUnknownError` if the connection is lost before the broker answers.
        """
        listed = ids if ids is None or isinstance(ids, str) else list(ids)
        return call(self._portal, self._inner.redrive, queue, listed, timeout=timeout)

    def cancel(self, queue: str, id: str, *, timeout: float | None = None) -> bool:
        """Remove a job unless a consumer holds it, and return whether this call removed it.

        The receipt of a removed job raises `PurgedError`.

        `queue`: The queue that holds the job. For a dead letter, that is `NAME.dead`.

        `id`: The job's id, from `Receipt.id` or `Job.id`.

        Raises `OutcomeUnknownError` if the connection was lost and the job is now gone, because
        this call may or may not have removed it.
        """
        return call(self._portal, self._inner.cancel, queue, id, timeout=timeout)

    def schedule(
        self,
        name: str,
        queue: str,
        payload: object,
        *,
        cron: str | None = None,
        every: Duration | None = None,
        timezone: str = "UTC",
        payload_type: Any = None,
        timeout: float | None = None,
    ) -> None:
        """Store a schedule, by which the broker adds a job to a queue at each tick.

        Repeating the same call changes nothing, so every worker may make it when it starts. If
        ticks pass while no broker runs, or while the queue is full, they add one job in all.

        `name`: The schedule's name, of up to `Limits.name_bytes`. Any schedule with this name is
        replaced.

        `queue`: The queue that gets the jobs.

        `payload`: The payload of each job, of up to 64 KiB.

        `cron`: A cron expression with five fields, or six with the seconds first, as the library
        cronsim reads it. Give either `cron` or `every`.

        `every`: The interval between ticks, in seconds or as a `timedelta`, of at least 0.01 s. The
        first tick comes one interval after the call. On NATS it must be whole seconds.

        `timezone`: The IANA time zone in which `cron` is read, such as `"Europe/Oslo"`.

        `payload_type`: The type that the payload must have, as for `Client.open_producer`.
        """
        call(self._portal, bind(broker.Client.schedule, locals()), timeout=timeout)

    def unschedule(self, name: str, *, timeout: float | None = None) -> bool:
        """Remove the schedule `name`, and return whether it existed.

        The jobs that the schedule has already added stay in their queue.
        """
        return call(self._portal, self._inner.unschedule, name, timeout=timeout)

    def list_schedules(self, *, timeout: float | None = None) -> list[Schedule]:
        """Return a snapshot of every schedule, sorted by name."""
        return call(self._portal, self._inner.list_schedules, timeout=timeout)

    def backup(self, folder: str | os.PathLike[str], *, timeout: float | None = None) -> None:
        """Copy the broker's data, as it is at one moment, while the broker goes on working.

        A broker can open the copy as its data folder. This also works for a broker that keeps its
        data in memory. On NATS it raises `RefusedError`.

        `folder`: Where to write the copy, on this computer. If the folder already holds a broker's
        data, or cannot be written, this raises `StorageError`.
        """
        call(self._portal, self._inner.backup, folder, timeout=timeout)
