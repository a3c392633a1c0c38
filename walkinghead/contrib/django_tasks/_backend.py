"""`Backend`, which keeps Django's tasks in a broker's queues."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from datetime import datetime
from typing import Any

from django.core.exceptions import ImproperlyConfigured
from django.utils import timezone

from walkinghead import RefusedError, blocking
from walkinghead.broker import Job, QueueSettings

from ._framework import BaseTaskBackend, InvalidTask, base, exceptions, normalize_json, signals
from ._records import Attempt, Outcome, due_at, instant_of, pack_call, unpack_call

DEFAULT_KEEP_RESULTS = 86_400
_QUEUE_OPTIONS = "capacity", "capacity_bytes", "max_attempts", "keep_results"


class Backend(BaseTaskBackend):
    """A backend that stores each Django task as a job. A result's id is the id of that job.

    Django makes it from the backend's `OPTIONS`, whose keys docs/django.md explains under "Settings
    and limits". Only `url` is required.
    """

    supports_defer = supports_async_task = supports_get_result = supports_priority = True

    def __init__(self, alias: str, params: Mapping[str, Any]) -> None:
        super().__init__(alias, params)
        options = {"keep_results": DEFAULT_KEEP_RESULTS, **self.options}
        if "url" not in options:
            raise ImproperlyConfigured(
                f"TASKS[{alias!r}]['OPTIONS'] needs a 'url', such as 'file:var/broker'"
            )
        self._prefix = f"{options.pop('prefix', 'django')}-{alias}"
        self.supports_priority = not str(options["url"]).lower().startswith("nats://")
        try:
            chosen = {name: options.pop(name) for name in _QUEUE_OPTIONS if name in options}
            self._queue_settings = QueueSettings(**chosen)
            self._client = blocking.shared_client(**options)
        except (TypeError, ValueError) as error:
            reason = str(error).removeprefix("shared_client() ")
            raise ImproperlyConfigured(
                f"TASKS[{alias!r}]['OPTIONS'] are wrong: {reason}"
            ) from error

    def enqueue(self, task: Any, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Any:
        """Return once the task is on the broker's disk. It does not wait for a transaction."""
        self.validate_task(task)
        call = task, normalize_json(args), normalize_json(kwargs)
        payload, queue, due = pack_call(*call), self._queue_of(task.queue_name), due_at(task)
        enqueued_at = timezone.now()
        try:
            receipt = self._client.enqueue(queue, payload, at=due, priority=int(task.priority))
        except RefusedError as error:
            if type(error) is RefusedError and (due or task.priority):
                raise InvalidTask(
                    f"Backend does not support run_after or priority: {error}"
                ) from error
            raise
        result = self._result(receipt.id, call, enqueued_at, "READY", Outcome([], None))
        signals.task_enqueued.send(type(self), task_result=result)
        return result

    def get_result(self, result_id: str) -> Any:
        """Raises `TaskResultDoesNotExist`, also once a result is older than `keep_results`."""
        with self._open_attempts() as store:
            # A worker deletes the attempts once the job has them, so they must be read first.
            is_possible = (
                isinstance(result_id, str) and result_id.isascii() and 0 < len(result_id) < 64
            )
            entry = store.get(result_id) if is_possible else None
        if not (is_possible and (job := self._find_job(result_id))):
            raise exceptions.TaskResultDoesNotExist(result_id)
        outcome = Outcome([Attempt(*each) for each in entry.value] if entry else [], None)
        enqueued = job.sent_at.timestamp() if job.sent_at else None
        status = "RUNNING" if job.state == "running" and entry else "READY"
        if job.state == "done":
            outcome = Outcome.unpack(job.result)
            status = "FAILED" if outcome.error else "SUCCESSFUL"
        elif job.state == "dead":
            error = "walkinghead.broker.DeadLetterError", job.error or ""
            last = outcome.attempts[-1].began if outcome.attempts else enqueued
            status, outcome = "FAILED", Outcome(outcome.attempts, last, error=error)
        call = unpack_call(job.payload, self.alias)
        return self._result(job.id, call, instant_of(enqueued), status, outcome)

    # The worker shares these.

    def _queue_of(self, name: str) -> str:
        """The name is not at the end, where `.dead` has a meaning."""
        return f"{self._prefix}.{name}.tasks"

    def _queue_names(self) -> list[str]:
        """An empty `QUEUES` allows every name, so the broker is asked which are in use."""
        if self.queues:
            return sorted(self.queues)
        start, end = self._queue_of("\0").split("\0")
        listed = [each.name for each in self._client.list_queues()]
        own = [name for name in listed if name.startswith(start) and name.endswith(end)]
        return sorted({"default", *(name[len(start) : -len(end)] for name in own)})

    def _open_attempts(self) -> AbstractContextManager[blocking.Store[Any]]:
        """The store that has each unfinished task's attempts, by its id."""
        return self._client.open_store(f"{self._prefix}-attempts")

    def _find_job(self, id_: str) -> Job[Any] | None:
        found = (self._client.get_job(self._queue_of(name), id_) for name in self._queue_names())
        return next(filter(None, found), None)

    def _result(
        self,
        id_: str,
        call: tuple[Any, list[Any], dict[str, Any]],
        enqueued_at: datetime | None,
        status: str,
        outcome: Outcome,
    ) -> Any:
        times = [instant_of(each.began) for each in outcome.attempts] or [None]
        error = outcome.error
        result = base.TaskResult(
            task=call[0],
            id=id_,
            status=base.TaskResultStatus(status),
            enqueued_at=enqueued_at,
            started_at=times[0],
            last_attempted_at=times[-1],
            finished_at=instant_of(outcome.finished),
            args=call[1],
            kwargs=call[2],
            backend=self.alias,
            errors=[base.TaskError(exception_class_path=error[0], traceback=error[1])]
            if error
            else [],
            worker_ids=[each.worker for each in outcome.attempts],
        )
        object.__setattr__(result, "_return_value", outcome.value)  # Django's own backends do this.
        return result
