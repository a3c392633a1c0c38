"""`walkinghead broker`."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import click
import trio

from .._core.address import Address
from .._core.limits import Limits
from ..broker import BrokerSettings, open_broker
from ..broker._url import DEFAULT_PORT
from . import options
from .options import COUNT, FILE, POSITIVE
from .output import Output
from .running import Stop, allow_many_connections, run

DEFAULT_ADDRESS = Address("127.0.0.1", DEFAULT_PORT)
_DEFAULTS = BrokerSettings()


def _setting(name: str, kind: Any, metavar: str, meaning: str) -> options.Decorator:
    flag, default = f"--{name.replace('_', '-')}", getattr(_DEFAULTS, name)
    return click.option(
        flag, type=kind, default=default, metavar=metavar, show_default=True, help=meaning
    )


@click.command()
@options.address(
    "--listen", default=DEFAULT_ADDRESS, help=f"Where to listen.  [default: {DEFAULT_ADDRESS}]"
)
@options.address("--udp", help="Also serve over UDP, here. It is never encrypted.")
@options.address("--nats", help="Also serve the topics to stock NATS clients, here.")
@click.option("--data", type=FILE, help="The data folder.  [default: walkinghead-broker-PORT]")
@click.option("--memory", is_flag=True, help="Keep nothing on disk.")
@_setting("capacity", COUNT, "MESSAGES", "Of each queue, unacknowledged messages included.")
@_setting("capacity_bytes", COUNT, "BYTES", "Of each queue.")
@_setting("max_attempts", COUNT, "N", "Before a message is a dead letter.")
@_setting("retry_delay", POSITIVE, "SECONDS", "After a first failed attempt. It then doubles.")
@click.option(
    "--stuck-seconds",
    type=POSITIVE,
    default=Limits().stuck_seconds,
    metavar="SECONDS",
    show_default=True,
    help="A full subscriber is skipped if it takes less than 256 KiB in this time.",
)
@options.metrics
@options.listening
@options.output
def broker(
    *,
    listen: Address,
    advertise: Address | None,
    udp: Address | None,
    nats: Address | None,
    data: Path | None,
    memory: bool,
    capacity: int,
    capacity_bytes: int,
    max_attempts: int,
    retry_delay: float,
    stuck_seconds: float,
    access: options.Access,
    as_json: bool,
) -> None:
    """Run a broker of queues and topics, until SIGINT or SIGTERM."""
    if data and memory:
        raise click.UsageError("give --data or --memory, not both")
    settings = BrokerSettings(
        capacity=capacity,
        capacity_bytes=capacity_bytes,
        max_attempts=max_attempts,
        retry_delay=retry_delay,
    )

    async def work(stop: Stop) -> None:
        limits = Limits(stuck_seconds=stuck_seconds)
        async with access.open_node(listen, advertise, limits) as node:
            folder = data or Path(f"walkinghead-broker-{listen.port or node.address.port}")
            async with open_broker(
                node, data=None if memory else folder, udp=udp, nats=nats, settings=settings
            ) as each:
                place = "in memory only" if memory else f"in {folder}"
                urls = " and ".join(filter(None, (each.url, each.udp_url, each.nats_url)))
                with stop.interruptible():
                    with suppress(ValueError):  # It serves on when nobody reads its output.
                        await Output(as_json=as_json).event(
                            "ready",
                            f"serving at {urls}, with its queues {place}",
                            address=str(node.address),
                            udp=each.udp_url and each.udp_url.removeprefix("udp://"),
                            nats=each.nats_url and each.nats_url.removeprefix("nats://"),
                        )
                    await trio.sleep_forever()

    allow_many_connections()
    run(work)
