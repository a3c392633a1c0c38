"""`walkinghead queue receive`: messages out, and acknowledgements back."""

import logging
import math
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any, NoReturn

import trio

from .._core.errors import OutcomeUnknownError, PayloadError
from .._runtime.lifetime import open_background
from ..broker import Consumer, Delivery
from ..broker._machines.client.consumer import Nack
from .jobs import JobRunner
from .output import Output, fields_of, text_of
from .running import LAST_FLUSH_TIMEOUT, Stop
from .stdio import write_output

BATCH = 1000

logger = logging.getLogger("walkinghead.broker")


class Receiver:
    """Prints each delivery, runs its job if there is one, and then settles it."""

    def __init__(
        self, consumer: Consumer[Any], output: Output, ack_deadline: float, grace: float, stop: Stop
    ) -> None:
        self._consumer = consumer
        self._output = output
        self._ack_deadline, self._grace = ack_deadline, grace
        self._stop = stop
        self._unsettled: list[Delivery[Any]] = []

    async def run(self, count: int | None, jobs: JobRunner | None) -> None:
        consumer, left = self._consumer, count or math.inf
        await self._output.event("ready", f"receiving from {consumer.queue}")
        async with self._extending_deadlines():
            with self._stop.interruptible(self._grace):
                while left:
                    self._unsettled = await consumer.receive_many(
                        1 if jobs else int(min(left, BATCH))
                    )
                    await write_output(b"".join(map(self._line, self._unsettled)))
                    if jobs:
                        left -= await self._run_job(jobs, self._unsettled[0])
                    else:
                        with trio.CancelScope(shield=True):
                            for delivery in self._unsettled:
                                await delivery.ack()
                        left -= len(self._unsettled)
                    self._unsettled = []
                await consumer.pause()
                await consumer.flush()
        with trio.move_on_after(LAST_FLUSH_TIMEOUT):
            await consumer.aclose()
            return
        raise OutcomeUnknownError("interrupted; the last acknowledgements may be lost")

    @asynccontextmanager
    async def _extending_deadlines(self) -> AsyncIterator[None]:
        """Keep extending the unsettled deliveries, and release them when the block ends.

        So slow work does not count as a failed attempt, and nor does an interruption or a closed
        output.
        """
        try:
            async with open_background() as nursery:
                nursery.start_soon(self._keep_extending)
                yield
        finally:
            for delivery in self._unsettled:
                if not (delivery._disposition or self._consumer._has_ended):
                    delivery._settle("release")

    async def _keep_extending(self) -> NoReturn:
        while True:
            await trio.sleep(self._ack_deadline / 3)
            for delivery in self._unsettled if not self._consumer._has_ended else ():
                await delivery.extend()

    def _line(self, delivery: Delivery[Any]) -> bytes:
        fields = fields_of(lambda: delivery.payload, as_json=self._output.as_json)
        attempt = delivery.attempt
        if self._output.as_json:
            return self._output.line("message", "", **fields, attempt=attempt)
        label = "message" if attempt == 1 else f"message, attempt {attempt}"
        return self._output.labelled(label, fields["text"], "cyan")

    async def _run_job(self, jobs: JobRunner, delivery: Delivery[Any]) -> bool:
        """Run and settle a job, which a signal ends only after the grace. Return its success."""
        with self._stop.after_grace():
            if failure := await self._failure_of(jobs, delivery):
                delivery._settle("nack", Nack(failure))
                return False
            delivery._settle("ack")
            return True
        delivery._settle("release")  # The grace ran out, which is not the job's failure.
        return False

    async def _failure_of(self, jobs: JobRunner, delivery: Delivery[Any]) -> str:
        try:
            payload = delivery.payload
        except PayloadError as error:
            return str(error)
        if not isinstance(payload, bytes):
            payload = text_of(lambda: payload).encode(errors="surrogatepass")
        if status := await jobs.run(payload):
            logger.warning("attempt %d failed with status %d", delivery.attempt, status)
        return f"its command ended with status {status}" if status else ""
