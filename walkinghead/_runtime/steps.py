"""A call that gives a machine a request and waits for its answer, written so that it needs no task.

Such a call is a generator of *steps*, each of which says what to wait for. The trio API awaits
them. For `aio` and `blocking`, a task for each call would cost more than the call itself, so their
portal has the driver resume the generator instead. Either way the call is written once.

A call is cancelled by closing its generator, so it cleans up in `finally`.
"""

from collections.abc import Awaitable, Callable, Generator
from typing import TypeAlias, TypeVar

import attrs

from .driver import Driver
from .wait_queue import Condition

T = TypeVar("T")

Step: TypeAlias = Callable[[], Awaitable[object]]
"""Usually a `Wait`. Any other async function is for a rare wait, and gets a task."""
Steps: TypeAlias = Generator[Step, None, T]


@attrs.define
class Wait:
    """The step that does what `Driver.wait_until` does."""

    driver: Driver
    condition: Condition
    subject: object

    def __call__(self) -> Awaitable[None]:
        return self.driver.wait_until(self.condition, self.subject)


async def run_steps(steps: Steps[T], step: Step | None = None) -> T:
    """Run a call in this task, from its start or from the `step` that it has last yielded."""
    try:
        while True:
            if step:
                await step()
            try:
                step = next(steps)
            except StopIteration as stop:
                result: T = stop.value
                return result
    finally:
        steps.close()
