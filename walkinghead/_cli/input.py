"""Standard input as messages to send, and how far the sending got."""

import logging
from collections.abc import Awaitable, Callable

import trio

from .._core.errors import LimitError, OutcomeUnknownError
from .._core.limits import Limits, counted
from .lines import LineReader
from .stdio import has_input_waiting, read_input

logger = logging.getLogger("walkinghead")


class Input:
    def __init__(self, encoding: str | None, limit: int = Limits().message_bytes) -> None:
        self._lines = LineReader(encoding, limit)
        self._sent = 0
        self._is_in_mid_read = self._has_ended = False
        self._fault: ValueError | None = None

    async def send_lines(
        self,
        send: Callable[[str], Awaitable[object]],
        between_reads: Callable[[], Awaitable[object]] = trio.lowlevel.checkpoint,
    ) -> None:
        """A bad line ends it quietly, so that those before it can be flushed. Then `conclude`."""
        try:
            while not self._has_ended:
                await self._send_some(await read_input(), send)
                await between_reads()
        except ValueError as fault:
            self._fault, self._has_ended = fault, True

    async def _send_some(self, data: bytes, send: Callable[[str], Awaitable[object]]) -> None:
        self._is_in_mid_read = True
        for number, line in self._lines.feed(data):
            if not data and number == 1 and "\r" in line:
                logger.warning("the input is taken as one line: only LF or CRLF ends one, not CR")
            try:
                await send(line)
            except LimitError as error:
                raise ValueError(f"line {number} of the input was not sent: {error}") from error
            if self._has_ended:
                return
            self._sent += 1
        self._is_in_mid_read, self._has_ended = False, not data

    def end(self) -> None:
        """For `send` to call, at a line after which the rest does not count."""
        self._has_ended = True

    def raise_fault(self) -> None:
        if self._fault:
            raise self._fault

    def shortfall(self) -> str | None:
        if self._has_ended or not (self._is_in_mid_read or has_input_waiting()):
            return None
        return f"interrupted before the end of the input; lines sent: {self._sent}"

    def conclude(self, *, unconfirmed: int) -> None:
        """Raise, unless all that there was to send has arrived."""
        if unconfirmed:
            raise OutcomeUnknownError(f"interrupted; {counted(unconfirmed, 'line')} may be lost")
        self.raise_fault()
        if shortfall := self.shortfall():
            raise ValueError(shortfall)
