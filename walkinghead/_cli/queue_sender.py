"""`walkinghead queue send`: lines in, receipts out."""

from collections import Counter, deque
from typing import Any, NoReturn

import trio

from .._core.errors import LimitError, OutcomeUnknownError, WalkingheadError
from .._core.limits import Limits
from .._runtime.lifetime import open_background
from ..broker import Producer, Receipt
from ..broker._machines.queues.fates import Fate
from ..broker._machines.queues.producer import Progress
from .lines import LineReader
from .output import Output
from .running import Stop
from .stdio import has_input_waiting, read_input, write_output

LAST_FLUSH_PATIENCE = 2.0
OVERFLOW_INTERVAL = 1.0
MOST_UNPRINTED = 1000
LINES_IN_A_WRITE = 2000

_EVENTS = {
    Fate.PENDING: "stored",
    Fate.PROCESSED: "processed",
    Fate.DEAD: "dead",
    Fate.PURGED: "purged",
    Fate.UNKNOWN: "unknown",
    Fate.TOO_LARGE: "refused",
}


class Sender:
    def __init__(
        self, producer: Producer[Any], output: Output, *, sync: bool, until_processed: bool
    ) -> None:
        self._producer, self._machine = producer, producer._machine
        self._wait_until = producer._line.wait_until
        self._output = output
        self._sync, self._until_processed = sync, until_processed
        self._unprinted: deque[tuple[str, range]] = deque()
        self._counts = Counter[str]()
        self._is_in_mid_input = self._has_all_input = False
        producer._waits.watcher = self._handle_progress

    async def run(self, encoding: str | None, stop: Stop) -> None:
        fault: Exception | None = None
        async with open_background() as nursery:
            nursery.start_soon(self._print_receipts)
            nursery.start_soon(self._print_overflows)
            try:
                with stop.interruptible():
                    fault = await self._send_all(LineReader(encoding, Limits().message_bytes))
                with trio.move_on_after(LAST_FLUSH_PATIENCE):
                    await self._producer.flush()
            except WalkingheadError as error:
                fault = error
            await self._wait_until(lambda: not self._unprinted)
        if fault := fault or self._shortfall(was_interrupted=stop.requested):
            raise fault

    async def _send_all(self, lines: LineReader) -> ValueError | None:
        """A fault in the input is returned, after the lines before it have got as far as asked."""
        machine, fault = self._machine, None
        async with open_background() as nursery:
            nursery.start_soon(self._cancel_when_ended, nursery.cancel_scope)
            try:
                await self._send_lines(lines)
            except ValueError as error:
                fault = error
            await self._producer.flush()
            if self._until_processed:
                await self._wait_until(lambda: machine.book.heard == machine.book.last)
            return fault
        await self._producer.flush()
        assert machine.error
        raise machine.error

    async def _send_lines(self, lines: LineReader) -> None:
        data = None
        last: Receipt | None = None
        while data != b"":
            data = await read_input()
            self._is_in_mid_input = True
            for number, line in lines.feed(data):
                if self._sync and last:
                    await last.wait_processed()
                try:
                    last = await self._producer.send(line)
                except LimitError as error:
                    raise ValueError(f"line {number} of the input was not sent: {error}") from error
            self._is_in_mid_input = False
            await self._wait_until(lambda: len(self._unprinted) < MOST_UNPRINTED)
        self._has_all_input = True

    def _shortfall(self, *, was_interrupted: bool) -> Exception | None:
        sent, counts = self._machine.book.last, self._counts
        if unstored := self._machine.unstored:
            return OutcomeUnknownError(f"interrupted; messages that may not be stored: {unstored}")
        is_cut_short = was_interrupted and not self._has_all_input
        if is_cut_short and (self._is_in_mid_input or has_input_waiting()):
            return ValueError(f"interrupted before the end of the input; lines sent: {sent}")
        if self._until_processed and (missing := sent - counts["processed"]):
            others = {"dead letters": counts["dead"], "purged": counts["purged"]}
            causes = "".join(f", {name}: {count}" for name, count in others.items() if count)
            return ValueError(f"messages not known to be processed: {missing} of {sent}{causes}")
        return None

    def _handle_progress(self, progress: Progress) -> None:
        if not progress.is_last:
            event, numbers = _EVENTS[Fate(progress.fate)], range(progress.first, progress.last + 1)
            self._unprinted.append((event, numbers))
            self._counts[event] += len(numbers)

    async def _print_receipts(self) -> NoReturn:
        unprinted, line = self._unprinted, self._output.line
        while True:
            await self._wait_until(lambda: unprinted)
            lines: list[bytes] = []
            while unprinted and (room := LINES_IN_A_WRITE - len(lines)):
                event, numbers = unprinted.popleft()
                lines += (line(event, str(n), n=n) for n in numbers[:room])
                if numbers[room:]:
                    unprinted.appendleft((event, numbers[room:]))
            unprinted.appendleft(("", range(0)))  # Not done until they are written.
            await write_output(b"".join(lines))
            unprinted.popleft()

    async def _print_overflows(self) -> NoReturn:
        machine = self._machine
        while True:
            await self._wait_until(lambda: machine.is_held_up)
            await self._output.event("overflow", f"{machine.queue} is full, so this waits")
            await self._wait_until(lambda: not machine.is_held_up)
            await trio.sleep(OVERFLOW_INTERVAL)

    async def _cancel_when_ended(self, scope: trio.CancelScope) -> None:
        """Or a lost broker would go unreported while the input is quiet."""
        await self._wait_until(lambda: self._machine.error)
        scope.cancel()
