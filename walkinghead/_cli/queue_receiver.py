"""`walkinghead queue receive`: messages out, and acknowledgements back."""

import logging
import math
import os
import signal
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Any, NoReturn

import trio

from .._core.errors import OutcomeUnknownError, PayloadError
from .._runtime.lifetime import open_background
from ..broker import Consumer, Delivery
from .output import Output, fields_of, text_of
from .running import LAST_FLUSH_PATIENCE, Stop
from .stdio import STDERR, write_output

KILL_AFTER = 1.0
BATCH = 1000

logger = logging.getLogger("walkinghead.broker")


class Receiver:
    def __init__(
        self, consumer: Consumer[Any], output: Output, ack_deadline: float, stop: Stop
    ) -> None:
        self._consumer = consumer
        self._output = output
        self._ack_deadline = ack_deadline
        self._stop = stop
        self._in_hand: list[Delivery[Any]] = []

    async def run(self, count: int | None, command: str | None) -> None:
        consumer, left = self._consumer, count or math.inf
        await self._output.event("ready", f"receiving from {consumer.queue}")
        with self._stop.interruptible():
            async with self._holding():
                while left:
                    self._in_hand = await consumer.receive_many(
                        1 if command else int(min(left, BATCH))
                    )
                    await write_output(b"".join(map(self._line, self._in_hand)))
                    if command and not await self._succeeds(command, self._in_hand[0]):
                        await self._in_hand[0].nack()
                    else:
                        with trio.CancelScope(shield=True):
                            for delivery in self._in_hand:
                                await delivery.ack()
                        left -= len(self._in_hand)
                    self._in_hand = []
            await consumer.pause()
            await consumer.flush()
        with trio.move_on_after(LAST_FLUSH_PATIENCE):
            await consumer.aclose()
            return
        raise OutcomeUnknownError("interrupted; the last acknowledgements may be lost")

    @asynccontextmanager
    async def _holding(self) -> AsyncIterator[None]:
        """Slow work is no failed attempt, and nor is an interruption or a closed output."""
        try:
            async with open_background() as nursery:
                nursery.start_soon(self._keep_extending)
                yield
        finally:
            for delivery in self._in_hand:
                if not (delivery._verdict or self._consumer._machine.has_ended):
                    delivery._settle("release")

    async def _keep_extending(self) -> NoReturn:
        while True:
            await trio.sleep(self._ack_deadline / 3)
            for delivery in self._in_hand if not self._consumer._machine.has_ended else ():
                await delivery.extend()

    def _line(self, delivery: Delivery[Any]) -> bytes:
        fields = fields_of(lambda: delivery.payload, as_json=self._output.as_json)
        attempt = delivery.attempt
        if self._output.as_json:
            return self._output.line("message", "", **fields, attempt=attempt)
        label = "message" if attempt == 1 else f"message, attempt {attempt}"
        return self._output.labelled(label, fields["text"], "cyan")

    async def _succeeds(self, command: str, delivery: Delivery[Any]) -> bool:
        try:
            payload = delivery.payload
        except PayloadError:
            return False
        if not isinstance(payload, bytes):
            payload = text_of(lambda: payload).encode(errors="surrogatepass")
        try:
            done = await trio.run_process(
                command,
                shell=True,
                stdin=payload,
                stdout=STDERR if self._output.as_json else None,
                check=False,
                deliver_cancel=_end_process,
                process_group=0 if os.name == "posix" else None,
            )
        except OSError as error:
            raise ValueError(f"cannot run the command: {error.strerror}") from error
        if done.returncode:
            logger.warning("attempt %d failed with status %d", delivery.attempt, done.returncode)
        return not done.returncode


async def _end_process(process: trio.Process) -> None:
    """With all that the shell has started, or the job would run on beside its next attempt."""
    if os.name != "posix":
        process.terminate()
        return
    with suppress(ProcessLookupError, PermissionError), trio.CancelScope(shield=True):
        os.killpg(process.pid, signal.SIGTERM)
        for _ in range(10):
            await trio.sleep(KILL_AFTER / 10)
            os.killpg(process.pid, 0)
        os.killpg(process.pid, signal.SIGKILL)
