"""`Worker`, which runs a handler for each of a queue's jobs."""

import inspect
import math
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress
from typing import Any, NamedTuple, NoReturn, TypeAlias

import trio

from .._core.arguments import Duration, expect_count, seconds_of
from .._core.errors import LimitError, OutcomeUnknownError, RefusedError
from .._core.sanitize import sanitize
from .._runtime.lifetime import open_background
from ._connection import logger
from ._consumer import Consumer, Delivery, nack_for
from ._machines.client.consumer import Nack

DEFAULT_GRACE = 30.0
ACK_DEADLINE = 30.0
"""If a worker's process is frozen for so long, its jobs go to others."""
EXTENSIONS_PER_DEADLINE = 6


class Ending(NamedTuple):
    """How a handler's call ended."""

    result: object = None
    error: BaseException | None = None


INTERRUPTED = Ending()
"""The call was cancelled from outside the worker, so its job goes back at no cost."""

Runner: TypeAlias = Callable[["Worker", Delivery[Any]], Awaitable[Ending]]
"""Calls a handler, here or on another thread. It raises nothing but a cancellation or Ctrl-C."""


def expect_handler(handler: Callable[..., object]) -> None:
    """A handler that cannot be called would turn every job into a dead letter."""
    if not callable(handler):
        raise TypeError(f"handler must be a function, not {type(handler).__name__}")
    try:
        inspect.signature(handler, follow_wrapped=False).bind(None)
    except TypeError:
        raise TypeError(
            "handler must take one argument: a delivery, which has the payload"
        ) from None
    except ValueError:
        pass  # Some built-in functions have no signature.


async def run_handler(
    handler: Callable[[Delivery[Any]], object], worker: "Worker", delivery: Delivery[Any]
) -> Ending:
    """The `Runner` for trio."""
    try:
        called = handler(delivery)
        return Ending(await called if inspect.isawaitable(called) else called)
    except BaseException as error:
        stops, rest = BaseExceptionGroup("", [error]).split((trio.Cancelled, KeyboardInterrupt))
        if not stops:
            return Ending(error=error)  # noqa: ASYNC104 - cancellations are raised below
        if rest:
            logger.error("job %s failed as it was cancelled", delivery.id, exc_info=rest)
        raise stops.exceptions[0] from None  # noqa: ASYNC104 - it is the cancellation


class Worker:
    """Runs a handler for each job in a queue. It is made by `Client.open_worker`.

    A worker takes a job only when it can start the job at once, so no job waits in a worker behind
    a long one.
    """

    def __init__(
        self, consumer: Consumer[Any], run: Runner, concurrency: int, time_limit: float
    ) -> None:
        self._consumer, self._run, self._time_limit = consumer, run, time_limit
        self._slots, self._concurrency = trio.Semaphore(concurrency), concurrency
        self._jobs: dict[Delivery[Any], None] = {}
        self._abandoned: set[Delivery[Any]] = set()
        """Those whose handlers could not be cancelled, and still take up a slot."""
        self._is_idle = trio.Event()
        self._is_idle.set()
        self._fetching = trio.CancelScope()
        self._has_warned = False

    def __repr__(self) -> str:
        return f"<Worker on {self.queue!r}>"

    @property
    def queue(self) -> str:
        """The name of the queue."""
        return self._consumer.queue

    @property
    def running(self) -> int:
        """How many jobs the worker is running now."""
        return len(self._jobs)

    async def _fetch(self, nursery: trio.Nursery) -> None:
        consumer = self._consumer
        with self._fetching:
            while True:
                self._pause_if_blocked()
                await self._slots.acquire()
                if consumer.is_paused:
                    await consumer.resume()
                delivery = await consumer.receive()
                if not self._jobs:
                    self._is_idle = trio.Event()
                self._jobs[delivery] = None
                nursery.start_soon(self._work, delivery)

    def _is_blocked(self) -> bool:
        """The broker takes a slot for free once its job is settled, even if the handler runs on."""
        machine = self._consumer._machine
        if self._abandoned or machine.buffer:
            is_full = len(self._abandoned.union(self._jobs)) >= self._concurrency
            return is_full and not self._consumer.is_paused
        return False

    def _pause_if_blocked(self) -> None:
        if self._is_blocked():
            self._consumer._connection.apply(self._consumer._machine.set_paused, True)

    async def _keep_pausing(self) -> NoReturn:
        while True:
            await self._consumer._connection.wait_until(self._is_blocked, self._consumer._machine)
            self._pause_if_blocked()

    async def _work(self, delivery: Delivery[Any]) -> None:
        try:
            # The job may kill this process, and the broker must know that it had begun.
            await self._consumer._connection.wait_written()
            if delivery.attempt > 1:  # This process may even host the broker.
                with suppress(OutcomeUnknownError):
                    await self._consumer.flush()
            await trio.lowlevel.checkpoint_if_cancelled()
            await self._run_and_settle(delivery)
        finally:
            self._settle(delivery, "release")
            del self._jobs[delivery]
            if not self._jobs:
                self._is_idle.set()
            if delivery not in self._abandoned:
                self._slots.release()

    async def _run_and_settle(self, delivery: Delivery[Any]) -> None:
        ending, packed = None, b""
        with trio.move_on_after(self._time_limit):
            ending = await self._run(self, delivery)
        if ending is INTERRUPTED:
            return
        if ending is None:
            ending = Ending(
                error=TimeoutError(f"it passed its time limit of {self._time_limit:g} s")
            )
        elif ending.result is not None and not delivery._disposition:
            try:
                packed = delivery._pack_result(ending.result)
            except (LimitError, TypeError) as error:
                ending = Ending(error=error)
            except RefusedError as error:  # The work is done, and must not be repeated for this.
                if not self._has_warned:
                    self._has_warned = True
                    logger.warning("the results of %s are dropped: %s", self.queue, error)
        if ending.error is None:
            self._settle(delivery, "ack", packed)
            return
        nack, name = nack_for(ending.error), f"job {delivery.id} of {self.queue}"
        summary = sanitize(nack.reason.partition("\n")[0])
        logger.error(
            "%s failed attempt %d: %s", name, delivery.attempt, summary, exc_info=ending.error
        )
        self._settle(delivery, "nack", nack)

    def _settle(
        self, delivery: Delivery[Any], disposition: str, detail: bytes | Nack = b""
    ) -> None:
        """The handler may have settled it already."""
        if not (delivery._disposition or self._consumer._has_ended):
            delivery._settle(disposition, detail)

    def _abandon(self, delivery: Delivery[Any]) -> None:
        """For a `Runner` whose handler runs on. It keeps its slot until `_handle_late_end`."""
        self._abandoned.add(delivery)
        self._pause_if_blocked()

    def _handle_late_end(self, delivery: Delivery[Any]) -> None:
        if delivery in self._abandoned:
            self._abandoned.remove(delivery)
            if delivery not in self._jobs:
                self._slots.release()

    async def _keep_extending(self) -> NoReturn:
        while True:
            await trio.sleep(ACK_DEADLINE / EXTENSIONS_PER_DEADLINE)
            consumer, now = self._consumer, trio.current_time()
            for delivery in self._jobs:
                if not (delivery._disposition or consumer._has_ended):
                    extend = consumer._machine.extend
                    consumer._connection.apply(extend, delivery._received, ACK_DEADLINE, now)

    async def _drain(self, grace: float) -> None:
        self._fetching.cancel()
        self._consumer._connection.apply(self._consumer._machine.set_paused, True)
        await trio.lowlevel.checkpoint()  # A job that has just been taken gets its task first.
        with trio.move_on_after(grace):
            await self._is_idle.wait()


@asynccontextmanager
async def run_worker(
    open_consumer: Callable[..., AbstractAsyncContextManager[Consumer[Any]]],
    queue: str,
    run: Runner,
    concurrency: int,
    payload_type: Any,
    time_limit: Duration | None,
    grace: Duration,
) -> AsyncIterator[Worker]:
    """See `Client.open_worker`."""
    expect_count("concurrency", concurrency)
    grace = seconds_of("grace", grace)
    if not (limit := math.inf if time_limit is None else seconds_of("time_limit", time_limit)):
        raise ValueError("time_limit must be above 0")
    options = {"payload_type": payload_type, "prefetch": concurrency, "ack_deadline": ACK_DEADLINE}
    async with open_consumer(queue, **options) as consumer, open_background() as nursery:
        worker = Worker(consumer, run, concurrency, limit)
        nursery.start_soon(worker._fetch, nursery)
        nursery.start_soon(worker._keep_extending)
        nursery.start_soon(worker._keep_pausing)
        try:
            yield worker
        except (Exception, KeyboardInterrupt, SystemExit):
            await worker._drain(grace)  # noqa: ASYNC120 - a cancellation should cut it short
            raise
        await worker._drain(grace)
