"""`walkinghead queue`."""

import logging
import sys
from collections.abc import Awaitable, Callable

import attrs
import click

from .._core.errors import OutcomeUnknownError
from ..broker import Client
from . import options
from .options import COUNT, POSITIVE
from .output import Output
from .queue_receiver import Receiver
from .queue_sender import Sender
from .reaching import Reach, reaching
from .running import Stop, run


@click.group()
def queue() -> None:
    """Send to a broker's queues, receive from them, and look after them."""


@queue.command()
@click.argument("name")
@click.option(
    "--wait",
    type=click.Choice(["stored", "processed"]),
    default="stored",
    show_default=True,
    help="Exit once every message has got this far.",
)
@click.option("--sync", is_flag=True, help="Send each message only when the last was processed.")
@options.encoding
@reaching
def send(
    *,
    name: str,
    wait: str,
    sync: bool,
    encoding: str | None,
    reach: Reach,
    as_json: bool,
) -> None:
    """Send each line of the input to a queue, and print how far each has got."""

    async def work(stop: Stop) -> None:
        sender = None
        try:
            async with (
                reach.connect() as client,
                client.open_producer(name) as producer,
            ):
                output = Output(as_json=as_json)
                sender = Sender(producer, output, sync=sync, until_processed=wait == "processed")
                await sender.run(encoding, stop)
        finally:
            if stop.requested and not sender:
                raise ValueError("interrupted before the broker answered, so nothing was sent")

    run(work)


@queue.command()
@click.argument("name")
@click.option("--count", type=COUNT, metavar="N", help="Exit after this many acknowledgements.")
@click.option(
    "--prefetch", type=COUNT, metavar="N", help="Hold at most this many.  [default: by its pace]"
)
@click.option(
    "--exec",
    "command",
    metavar="COMMAND",
    help="Run this shell command on each payload, and acknowledge only if it succeeds.",
)
@click.option(
    "--ack-deadline",
    type=POSITIVE,
    default=30.0,
    metavar="SECONDS",
    help="If this process freezes for so long, others get its messages.  [default: 30]",
)
@reaching
def receive(
    *,
    name: str,
    count: int | None,
    prefetch: int | None,
    command: str | None,
    ack_deadline: float,
    reach: Reach,
    as_json: bool,
) -> None:
    """Print a queue's messages, and acknowledge each once it has been printed."""
    if command is not None and not command.strip():
        raise click.UsageError("--exec is empty")
    if command is None and sys.stdout is None:
        raise click.ClickException("standard output is closed, so the messages would be lost")

    async def work(stop: Stop) -> None:
        async with (
            reach.connect() as client,
            client.open_consumer(name, prefetch=prefetch, ack_deadline=ack_deadline) as consumer,
        ):
            receiver = Receiver(consumer, Output(as_json=as_json), ack_deadline, stop)
            await receiver.run(count, command)

    run(work)


@queue.command("list")
@reaching
def list_(*, reach: Reach, as_json: bool) -> None:
    """List the queues."""

    async def work(stop: Stop) -> None:
        async with reach.connect() as client:
            listings = await client.list_queues()
        output = Output(as_json=as_json)
        for each in listings:
            fields = attrs.asdict(each)
            counts = ", ".join(f"{name} {n}" for name, n in fields.items() if name != "name")
            await output.event("queue", f"{each.name} ({counts})", **fields)

    run(work, log_level=logging.WARNING)


def _removal(verb: str, remove: Callable[[Client, str], Awaitable[int]], meaning: str) -> None:
    @queue.command(verb, help=meaning)
    @click.argument("name")
    @reaching
    def command(*, name: str, reach: Reach, as_json: bool) -> None:
        async def work(stop: Stop) -> None:
            try:
                async with reach.connect() as client:
                    count = await remove(client, name)
            finally:
                if stop.requested:
                    raise OutcomeUnknownError("interrupted; an order that was sent still stands")
            sentence = f"{name}; messages removed: {count}"
            await Output(as_json=as_json).event(f"{verb}d", sentence, name=name, messages=count)

        run(work, log_level=logging.WARNING)


_removal("purge", Client.purge_queue, "Remove a queue's messages, but for those being worked on.")
_removal("delete", Client.delete_queue, "Remove a queue, with all its messages.")
