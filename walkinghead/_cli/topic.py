"""`walkinghead topic`."""

import math

import click
import trio

from .._core.errors import LimitError, OutcomeUnknownError
from .._core.limits import Limits, counted
from .._runtime.lifetime import open_background
from ..broker import Client
from ..broker._machines.topics.patterns import check_pattern, check_topic
from . import options
from .feed import FeedPrinter
from .lines import LineReader
from .options import COUNT
from .output import Output
from .reaching import Reach, reaching
from .running import Stop, run
from .stdio import has_input_waiting, read_input
from .topic_console import console

LAST_FLUSH_PATIENCE = 2.0


@click.group(commands=[console])
def topic() -> None:
    """Publish on a broker's topics, and subscribe to them."""


@topic.command()
@click.argument("name", metavar="TOPIC")
@options.encoding
@reaching
def publish(*, name: str, encoding: str | None, reach: Reach, as_json: bool) -> None:
    """Publish each line of the input, and exit once the broker has them all."""

    async def work(stop: Stop) -> None:
        check_topic(name, Limits().name_bytes)
        publisher = None
        try:
            async with reach.connect() as client:
                publisher = _Publisher(client, name)
                await publisher.run(LineReader(encoding, Limits().message_bytes), stop)
        finally:
            if stop.requested and not publisher:
                raise ValueError("interrupted before the broker answered, so nothing was sent")

    run(work)


@topic.command()
@click.argument("patterns", metavar="PATTERN...", nargs=-1, required=True)
@click.option("--count", type=COUNT, metavar="N", help="Exit after this many messages.")
@click.option("--never-slow", is_flag=True, help="When behind, miss messages and slow nobody.")
@reaching
def subscribe(
    *, patterns: tuple[str, ...], count: int | None, never_slow: bool, reach: Reach, as_json: bool
) -> None:
    """Print the messages whose topics match: * is one part of a topic, and > all the rest."""

    async def work(stop: Stop) -> None:
        for pattern in patterns:
            check_pattern(pattern, Limits().name_bytes)
        printer = FeedPrinter(output := Output(as_json=as_json))
        async with (
            reach.connect() as client,
            client.subscribe(
                *patterns, on_gap=printer.note_gap, slow_publishers=not never_slow
            ) as subscription,
        ):
            await output.event("ready", f"subscribed to {' '.join(subscription.patterns)}")
            await printer.run(subscription, count or math.inf)

    run(work)


class _Publisher:
    def __init__(self, client: Client, name: str) -> None:
        self._client, self._name = client, name
        self._machine = client._publisher
        self._is_in_mid_input = self._has_all_input = False

    async def run(self, lines: LineReader, stop: Stop) -> None:
        fault = None
        with stop.interruptible():
            async with open_background() as nursery:
                nursery.start_soon(self._watch_client)
                try:
                    await self._publish_all(lines)
                except ValueError as error:
                    fault = error  # The lines before a bad one are still sent.
                await self._client.flush()
        with trio.move_on_after(LAST_FLUSH_PATIENCE):
            await self._client.flush()
        if unconfirmed := self._machine.last - self._machine.confirmed:
            raise OutcomeUnknownError(f"interrupted; {counted(unconfirmed, 'line')} may be lost")
        if fault:
            raise fault
        if not self._has_all_input and (self._is_in_mid_input or has_input_waiting()):
            raise ValueError(
                f"interrupted before the end of the input; lines sent: {self._machine.last}"
            )

    async def _publish_all(self, lines: LineReader) -> None:
        data = None
        while data != b"":
            data = await read_input()
            self._is_in_mid_input = True
            for number, line in lines.feed(data):
                try:
                    await self._client.publish(self._name, line)
                except LimitError as error:
                    raise ValueError(f"line {number} of the input was not sent: {error}") from error
            self._is_in_mid_input = False
        self._has_all_input = True

    async def _watch_client(self) -> None:
        """Or a lost broker would go unreported while the input is quiet."""
        line = self._client._line
        await line.wait_on(self._machine, lambda: line.topics.error)
        await self._client.flush()
