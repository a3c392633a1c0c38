"""Tasks and callbacks that wait for a condition."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import trio
from trio.lowlevel import Task

Condition: TypeAlias = Callable[[], object]
"""A test with no side effects."""
Waiter: TypeAlias = Task | Callable[[], None]


class WaitQueue:
    """Keeps each waiter under a *subject*: the thing whose change could end its wait.

    A condition is tested only when its subject is woken, so many can wait cheaply. Those that wait
    with the same function share one call of it.
    """

    def __init__(self) -> None:
        # Not a parking lot for each: most subjects are waited on once, by one task.
        self.subjects: dict[object, dict[Condition, dict[Waiter, None]]] = {}
        self.ready: list[Callable[[], None]] = []
        """The callbacks that have been woken. The owner calls them where an input is safe."""

    @trio.lowlevel.enable_ki_protection
    async def park(self, subject: object, condition: Condition) -> None:
        """Sleep until woken. Another task may have run since, so test the condition again."""
        task = trio.lowlevel.current_task()
        self.subjects.setdefault(subject, {}).setdefault(condition, {})[task] = None
        await trio.lowlevel.wait_task_rescheduled(partial(self._abort, subject, condition, task))

    def add_callback(
        self, subject: object, condition: Condition, callback: Callable[[], None]
    ) -> None:
        """As `park`, but a wake-up moves the callback to `ready`."""
        self.subjects.setdefault(subject, {}).setdefault(condition, {})[callback] = None

    def discard(self, subject: object, condition: Condition, waiter: Waiter) -> None:
        """Forget a waiter, unless it has been woken."""
        if waiters := self.subjects.get(subject, {}).get(condition):
            waiters.pop(waiter, None)
            if not waiters:
                self._remove(subject, condition)

    def _abort(
        self, subject: object, condition: Condition, task: Task, _: object
    ) -> trio.lowlevel.Abort:
        self.discard(subject, condition, task)
        return trio.lowlevel.Abort.SUCCEEDED

    def _remove(self, subject: object, condition: Condition) -> dict[Waiter, None]:
        waiters = self.subjects[subject].pop(condition)
        if not self.subjects[subject]:
            del self.subjects[subject]
        return waiters

    @trio.lowlevel.enable_ki_protection
    def wake(self, subject: object) -> None:
        """Wake those of a subject's waiters whose conditions hold now."""
        if conditions := self.subjects.get(subject):
            for condition in [each for each in conditions if each()]:
                for waiter in self._remove(subject, condition):
                    if type(waiter) is Task:
                        trio.lowlevel.reschedule(waiter)
                    else:
                        self.ready.append(waiter)

    def wake_all(self) -> None:
        for subject in list(self.subjects):
            self.wake(subject)

    def call_ready(self) -> None:
        ready, self.ready = self.ready, []
        for callback in ready:
            callback()
