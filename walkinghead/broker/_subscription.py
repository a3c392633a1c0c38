"""`Subscription`, which receives from topics."""

from collections.abc import Callable, Sequence
from itertools import repeat
from typing import Any

import trio

from .._core.gaps import Gap
from .._core.limits import counted
from .._core.payloads import Payloads, T
from .._runtime.logs import gap_handler
from .._runtime.receive_channel import ReceiveChannel
from ._connection import logger
from ._machines.client.subscription import ReceivedBatch
from ._machines.client.topics import PendingChange
from ._machines.protocol.patterns import check_pattern
from ._message import Message, Origin, PackedMessage, make_messages
from ._publisher import Publisher

LONG_ABSENCE = 0.1
"""An application that spends this long on one batch may be blocking the event loop."""


class Subscription(ReceiveChannel[Message[T]]):
    """A stream of topic messages, made by `Client.subscribe`. Tasks may share it.

    Receiving raises `UnreachableError` once the broker has been away for `reconnect_timeout`.

    `receive` always honours cancellation, but yields to other tasks only every 64 calls or every
    millisecond.
    """

    def __init__(
        self,
        client: Publisher,
        payloads: Payloads,
        on_gap: Callable[[int | None], object] | None,
        *,
        backpressure: bool,
        group: str,
    ) -> None:
        self._client, self._connection = client, client._connection
        self._topics, self._apply = client._topics, client._apply
        self._payloads = payloads
        self._on_gap = gap_handler(on_gap, logger, lambda: ", ".join(self.patterns[:3]))
        self._machine = self._topics.subscribe(backpressure=backpressure, group=group)
        super().__init__(self._connection.driver, self._machine.prefetched)
        self._clock = self._connection.driver.now
        self._active_at = self._clock()
        """When the application last took a batch, or was waiting for one."""
        self._is_closed = False

    def __repr__(self) -> str:
        return f"<Subscription to {list(self.patterns)!r:.200}>"

    @property
    def patterns(self) -> tuple[str, ...]:
        """The patterns that are in effect."""
        return tuple(self._machine.patterns)

    async def add(self, pattern: str) -> None:
        """Subscribe to another pattern, and return once the broker has confirmed the change.

        If this is cancelled, the change may still be made.

        `pattern`: A pattern, as for `Client.subscribe`. It raises the same errors.
        """
        await self._add([pattern])

    async def remove(self, pattern: str) -> None:
        """Unsubscribe from a pattern, and return once the broker has confirmed the change.

        Messages that were published earlier may still be received. If this is cancelled, the change
        may still be made.

        `pattern`: The pattern, exactly as it was added. One that the subscription does not have is
        ignored.
        """
        await self._begin_change([pattern])
        await self._wait_answered([self._apply(self._topics.remove, self._machine, pattern)])

    async def drain(self) -> None:
        """Unsubscribe from every pattern, but keep the messages that have already matched.

        Go on receiving afterwards: the stream ends after the last of those messages. A member of a
        queue group should do this before it leaves, because no other member gets its unread
        messages.
        """
        await self._begin_call()
        await self._wait_answered(self._apply(self._topics.drain, self._machine))

    async def aclose(self) -> None:
        """Close this object now, in the same way as a normal exit from its block.

        Use it to leave early, or from another task. Tasks that are waiting to receive get
        `trio.ClosedResourceError`.
        """
        self._check_caller()
        connection, change = self._connection, self._close()
        await trio.lowlevel.checkpoint()
        if change:
            with trio.move_on_after(connection.config.connect_timeout):
                await connection.wait_until(
                    lambda: change.is_answered or not connection.machine.is_connected, change
                )

    def _take_next(self) -> Message[T] | Gap | None:
        machine, prefetched = self._machine, self._prefetched
        if not prefetched and machine.buffer:
            if isinstance(item := machine.take(), Gap):
                return item
            machine.prefetch(self._make_messages(item))
        if not machine.has_ended:
            if (now := self._clock()) > self._active_at + LONG_ABSENCE:
                self._must_report = True
            self._active_at = now
            if not self._topics.will_report(machine):
                self._apply(self._topics.note_progress, machine, now)
            if not prefetched and machine.is_drained:
                raise trio.EndOfChannel
        elif not prefetched:
            self._check_open()
        return prefetched.popleft() if prefetched else None

    def _take_for_batch(self) -> Any:
        buffer = self._machine.buffer
        return self._take_next() if buffer and not isinstance(buffer[0], Gap) else None

    async def _wait_for_next(self) -> None:
        machine = self._machine
        await self._connection.wait_until(
            lambda: machine.buffer or self._prefetched or machine.has_ended or machine.is_drained,
            machine,
        )
        self._active_at = self._clock()

    async def _report_taken(self, batch: list[Message[T]]) -> list[Message[T]]:
        """If slow work delayed the report, the broker could judge the subscription to be stuck."""
        if self._apply(self._topics.report_if_half_full, self._machine):
            await self._connection.wait_written()
        return batch

    def _make_messages(self, batch: ReceivedBatch) -> list[Message[T]]:
        """Unpack a whole batch with one call if possible, and otherwise each payload lazily."""
        numbers, topics, block = batch.numbers, batch.topics, batch.payloads
        origin = Origin(
            self._client.publish, self._payloads.unpack, batch.publisher, batch.reply_to
        )
        if len(numbers) == 1:
            origin.headers = block.data[: (end := batch.header_bytes)]
            return [PackedMessage(origin, topics[0], numbers[0], block.data[end:])]
        if values := self._payloads.unpack_batch(block.data, len(numbers)):
            return make_messages(origin, topics, numbers, values)
        return list(map(PackedMessage, repeat(origin), topics, numbers, block))

    async def _add(self, patterns: Sequence[str]) -> None:
        await self._begin_change(patterns)
        await self._wait_answered(self._apply(self._topics.add, self._machine, patterns))

    async def _begin_change(self, patterns: Sequence[str]) -> None:
        for pattern in patterns:
            check_pattern(pattern, self._connection.limits.name_bytes)
        await self._begin_call()

    async def _wait_answered(self, changes: list[PendingChange]) -> None:
        await self._connection.wait_until(lambda: changes[-1].is_answered, changes[-1])
        for change in changes:
            if change.error:
                raise change.error.with_traceback(None)

    def _check_open(self) -> None:
        if self._is_closed or self._client._is_closed:
            raise trio.ClosedResourceError("the subscription is closed")
        if self._machine.has_ended and (error := self._machine.error):
            raise error.with_traceback(None)

    def _close(self) -> PendingChange | None:
        """Drop what is unread, and unsubscribe. Return the change, if the broker needs one."""
        if self._machine.group and self._machine.unread and not self._is_closed:
            logger.warning(
                "a member of the group %s left with %s unread, which no other member gets: "
                "call drain() and read to the end first",
                self._machine.group,
                counted(self._machine.unread, "message"),
            )
        self._is_closed = True
        self._prefetched.clear()
        self._machine.buffer.clear()
        if self._machine.has_ended:
            return None
        return self._apply(self._topics.unsubscribe, self._machine)
