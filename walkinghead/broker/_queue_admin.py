"""The part of `Client` that looks into queues, and changes them and their schedules."""

import os
import time
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any, overload

import trio

from .._core.arguments import Duration, check_name, expect, expect_count
from .._core.errors import LimitError, OutcomeUnknownError
from .._core.limits import describe_size
from .._core.payloads import T, TypeForm
from ._backup import download_backup
from ._jobs import Job, QueueSettings, Schedule
from ._machines.client.requests import Request
from ._machines.protocol import jobs
from ._machines.protocol.options import JobId
from ._machines.protocol.queues import (
    DEAD_SUFFIX,
    Done,
    Listed,
    ListQueues,
    Purge,
    QueueListing,
    check_queue_name,
)
from ._options import instant_of, ms_of
from ._publisher import Publisher
from ._wall_clock import Calendar

MIN_INTERVAL_MS = 10


class QueueAdmin(Publisher):
    """A base class of `Client`. Each method is a request with an answer."""

    async def list_queues(self) -> list[QueueListing]:
        """Return a snapshot of every queue, sorted by name."""
        await self._begin_call()
        _, parts = await self._ask(ListQueues)
        return [each for part in parts if isinstance(part, Listed) for each in part.queues]

    async def purge_queue(self, name: str) -> int:
        """Remove a queue's messages and kept results, and return how many messages were removed.

        Messages that consumers hold are not removed, except on NATS. Just after a broker's restart,
        a message that its consumer has not yet reclaimed is removed too, unless it has a `key` or a
        `unique` text.

        `name`: The queue's name. If there is no such queue, this raises `RefusedError`.

        Raises `OutcomeUnknownError` if the connection is lost before the broker answers.
        """
        return await self._purge(name, and_delete=False)

    async def delete_queue(self, name: str) -> int:
        """Delete a queue with its settings and messages, and return how many messages it had.

        The queue's connected producers and consumers get `RefusedError`. One that was disconnected
        creates the queue again when it returns. The dead-letter queue is not deleted.

        `name`: The queue's name. If there is no such queue, this raises `RefusedError`.

        Raises `OutcomeUnknownError` if the connection is lost before the broker answers.
        """
        return await self._purge(name, and_delete=True)

    async def _purge(self, name: str, *, and_delete: bool) -> int:
        await self._begin_call(name)
        purge = partial(Purge, queue=name, and_delete=and_delete)
        return (await self._ask(purge, is_repeatable=False))[0].count

    async def configure_queue(self, name: str, settings: QueueSettings) -> None:
        """Store the settings of one queue on the broker.

        `name`: The queue's name. The queue is created if it does not exist.

        `settings`: A `QueueSettings`, which replaces all the queue's earlier settings.
        """
        await self._begin_call(name)
        expect("settings", settings, QueueSettings)
        config = settings._as_config()
        await self._ask(partial(jobs.Configure, queue=name, config=config), "configure_queue")

    # Jobs.

    @overload
    async def get_job(
        self, queue: str, id: str, *, payload_type: type[T] | None = ...
    ) -> Job[T] | None: ...
    @overload
    async def get_job(self, queue: str, id: str, *, payload_type: TypeForm[T]) -> Job[T] | None: ...
    async def get_job(
        self, queue: str, id: str, *, payload_type: TypeForm[T] | None = None
    ) -> Job[T] | None:
        """Return a snapshot of one job, or `None` if the broker no longer has the job.

        A job that is done can be found only for as long as `QueueSettings.keep_results` says.

        `queue`: The queue that the job was sent to. Its dead-letter queue is searched too.

        `id`: The job's id, from `Receipt.id` or `Delivery.id`.

        `payload_type`: The type to decode the payload into. With `None` it is a plain value.
        """
        expect("id", id, str)
        self._connection.payloads(payload_type)
        await self._begin_call(queue)
        known = id if JobId.parse(id) else ""
        _, parts = await self._ask(partial(jobs.GetJob, queue=queue, id=known), "get_job")
        return next(iter(self._jobs_among(parts, payload_type)), None)

    @overload
    async def peek(
        self, queue: str, limit: int = ..., *, payload_type: type[T] | None = ...
    ) -> list[Job[T]]: ...
    @overload
    async def peek(
        self, queue: str, limit: int = ..., *, payload_type: TypeForm[T]
    ) -> list[Job[T]]: ...
    async def peek(
        self, queue: str, limit: int = 100, *, payload_type: TypeForm[T] | None = None
    ) -> list[Job[T]]:
        """Return snapshots of a queue's first jobs, without changing the queue.

        Jobs that have had an attempt come first, then those that are due, and then the scheduled
        ones.

        `queue`: The queue's name. If there is no such queue, the list is empty.

        `limit`: The most jobs to return. A value above 10,000 acts as 10,000.

        `payload_type`: The type to decode payloads into. With `None` they are plain values.
        """
        expect_count("limit", limit)
        self._connection.payloads(payload_type)
        await self._begin_call(queue)
        found, skip, has_more = dict[str, Job[T]](), 0, True
        while has_more and (count := min(limit, jobs.MAX_PEEK) - skip) > 0:
            done, parts = await self._ask(
                partial(jobs.Peek, queue=queue, limit=count, skip=skip), "peek"
            )
            found |= {job.id: job for job in self._jobs_among(parts, payload_type)}
            skip, has_more = skip + done.count, done.has_more
        return list(found.values())

    def _jobs_among(self, parts: list[object], payload_type: Any) -> list[Job[Any]]:
        unpackers = [self._connection.payloads(each).unpack for each in (payload_type, None)]
        return [Job(each, *unpackers) for each in parts if isinstance(each, jobs.JobFound)]

    async def redrive(self, queue: str, ids: Iterable[str] | None = None) -> int:
        """Move dead letters back to their queue, and return how many were moved.

        The jobs keep their ids and options, and their attempts start again. A job stays in the
        dead-letter queue if its own queue is full, or has an unfinished job with the same `unique`
        text.

        `queue`: The queue that the jobs go back to, without the suffix `.dead`.

        `ids`: The ids of the jobs to move, or `None` to move them all.

        Raises `OutcomeUnknownError` if the connection is lost before the broker answers.
        """
        await self._begin_call(queue)
        if isinstance(ids, str):
            raise TypeError("ids must be several ids, not one str")
        named = None if ids is None else list(ids)
        for each in named or ():
            expect("an id", each, str)
        if queue.endswith(DEAD_SUFFIX):
            raise ValueError(f"name the queue that the dead letters go back to, not {queue}")
        groups, step = [tuple[str, ...]()], jobs.MAX_IDS_PER_REQUEST
        if named is not None:
            known = tuple(filter(JobId.parse, named))
            groups = [known[start : start + step] for start in range(0, len(known), step)]
        count = 0
        for group in groups:
            redrive = partial(jobs.Redrive, queue=queue, ids=group)
            count += (await self._ask(redrive, "redrive", is_repeatable=False))[0].count
        return count

    async def cancel(self, queue: str, id: str) -> bool:
        """Remove a job unless a consumer holds it, and return whether this call removed it.

        The receipt of a removed job raises `PurgedError`.

        `queue`: The queue that holds the job. For a dead letter, that is `NAME.dead`.

        `id`: The job's id, from `Receipt.id` or `Job.id`.

        Raises `OutcomeUnknownError` if the connection was lost and the job is now gone, because
        this call may or may not have removed it.
        """
        expect("id", id, str)
        await self._begin_call(queue)
        cancel = partial(jobs.Cancel, queue=queue, id=id if JobId.parse(id) else "")
        request = await self._send_request(cancel, "cancel")
        if request.done and request.done.count:
            return True
        if request.times_sent > 1 and await self.get_job(queue, id) is None:
            raise OutcomeUnknownError(
                "the job is gone, but the answer was lost with the connection"
            )
        return False

    # Schedules.

    async def schedule(
        self,
        name: str,
        queue: str,
        payload: object,
        *,
        cron: str | None = None,
        every: Duration | None = None,
        timezone: str = "UTC",
        payload_type: Any = None,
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
        await self._begin_call(queue)
        check_name("the schedule's name", name, self._limits.name_bytes)
        expect("cron", cron, str | None)
        expect("timezone", timezone, str)
        if (cron is None) == (every is None):
            raise ValueError("give either cron or every")
        if max(len(cron or ""), len(timezone)) > jobs.MAX_CRON_LENGTH:
            raise LimitError(f"cron and timezone are limited to {jobs.MAX_CRON_LENGTH} characters")
        Calendar.next_tick("* * * * *" if cron is None else cron, timezone, int(time.time() * 1000))
        every_ms = 0 if every is None else ms_of("every", every)
        if every is not None and every_ms < MIN_INTERVAL_MS:
            raise ValueError(f"every must be at least {MIN_INTERVAL_MS / 1000} s")
        if len(packed := self._pack(payload, payload_type)) > jobs.MAX_SCHEDULE_PAYLOAD_BYTES:
            limit = describe_size(jobs.MAX_SCHEDULE_PAYLOAD_BYTES)
            raise LimitError(f"a schedule's payload is past the limit of {limit}")
        spec = jobs.ScheduleSpec(name, queue, packed, cron or "", timezone, every_ms)
        await self._ask(partial(jobs.PutSchedule, spec=spec), "schedule")

    async def unschedule(self, name: str) -> bool:
        """Remove the schedule `name`, and return whether it existed.

        The jobs that the schedule has already added stay in their queue.
        """
        check_name("the schedule's name", name, self._limits.name_bytes)
        await self._begin_call()
        return bool((await self._ask(partial(jobs.DeleteSchedule, name=name), "schedule"))[0].count)

    async def list_schedules(self) -> list[Schedule]:
        """Return a snapshot of every schedule, sorted by name."""
        await self._begin_call()
        _, parts = await self._ask(jobs.ListSchedules, "schedule")
        return [
            Schedule(
                name=each.spec.name,
                queue=each.spec.queue,
                payload=self._connection.payloads(None).unpack(each.spec.payload),
                cron=each.spec.cron or None,
                every=each.spec.every_ms / 1000 or None,
                timezone=each.spec.timezone,
                next_at=instant_of(each.next_at_ms),
            )
            for each in parts
            if isinstance(each, jobs.ScheduleFound)
        ]

    async def backup(self, folder: str | os.PathLike[str]) -> None:
        """Copy the broker's data, as it is at one moment, while the broker goes on working.

        A broker can open the copy as its data folder. This also works for a broker that keeps its
        data in memory. On NATS it raises `RefusedError`.

        `folder`: Where to write the copy, on this computer. If the folder already holds a broker's
        data, or cannot be written, this raises `StorageError`.
        """
        expect("folder", folder, str | os.PathLike)
        if not os.fspath(folder):
            raise ValueError("folder is empty")
        await self._begin_call()
        self._connection.machine.check_features(["backup"])
        await download_backup(self._connection, Path(os.path.expanduser(folder)))

    # Requests.

    async def _ask(
        self,
        make_message: Callable[[int], object],
        feature: str = "",
        *,
        is_repeatable: bool = True,
    ) -> tuple[Done, list[object]]:
        """Return the end of the broker's answer, and the messages that came before it."""
        request = await self._send_request(make_message, feature, is_repeatable=is_repeatable)
        assert request.done
        return request.done, request.parts

    async def _send_request(
        self,
        make_message: Callable[[int], object],
        feature: str = "",
        *,
        is_repeatable: bool = True,
    ) -> Request:
        """Send `make_message(handle)` to the broker, and wait for its answer."""
        machine = self._connection.machine
        request = Request(machine, make_message, is_repeatable, feature)
        self._apply(machine.add, request, trio.current_time())
        try:
            await self._wait_until(lambda: request.done or request.error, request)
        finally:
            self._apply(machine.remove, request)
        if request.error:
            raise request.error.with_traceback(None)
        return request

    async def _begin_call(self, *queues: str) -> None:
        """Check the caller and the queues' names, checkpoint, and check that the client is open."""
        self._check_caller()
        for queue in queues:
            check_queue_name(queue, self._limits)
        await trio.lowlevel.checkpoint()
        self._check_open()
