"""`walkinghead broker`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import trio

from .._core.address import Address
from .._core.limits import Limits
from ..broker import BrokerSettings, open_broker
from ..broker._url import DEFAULT_PORT
from . import options
from .options import COUNT, POSITIVE
from .output import Output
from .running import Stop, allow_many_connections, run

DEFAULT_ADDRESS = Address("127.0.0.1", DEFAULT_PORT)
_DEFAULTS = BrokerSettings()


def _setting(name: str, kind: Any, metavar: str, meaning: str) -> options.Decorator:
    flag, default = f"--{name.replace('_', '-')}", getattr(_DEFAULTS, name)
    return click.option(
        flag, type=kind, default=default, metavar=metavar, show_default=True, help=meaning
    )


@click.command(short_help="Run a broker of queues and topics.")
@options.listen(DEFAULT_ADDRESS)
@options.address("--udp", help="Also serve over UDP, here. It is never encrypted.")
@options.address("--nats", help="Also serve the topics to stock NATS clients, here.")
@options.storage("broker")
@_setting(
    "capacity", COUNT, "MESSAGES", "The most that a queue holds, counting unacknowledged ones."
)
@_setting("capacity_bytes", COUNT, "BYTES", "The most that a queue holds.")
@_setting("max_attempts", COUNT, "N", "After so many failed attempts, a message is a dead letter.")
@_setting("retry_delay", POSITIVE, "SECONDS", "The wait after a first failure. It then doubles.")
@click.option(
    "--stuck-seconds",
    type=POSITIVE,
    default=Limits().stuck_seconds,
    metavar="SECONDS",
    show_default=True,
    help="Skip a subscriber whose buffer is full, if it takes less than 256 KiB in this time.",
)
@options.metrics
@options.listening
@options.output
def broker(
    *,
    listen: Address,
    udp: Address | None,
    nats: Address | None,
    folder_for: Callable[[int], Path | None],
    stuck_seconds: float,
    access: options.Access,
    as_json: bool,
    **queue_settings: Any,
) -> None:
    """Run a broker of queues and topics, until SIGINT or SIGTERM."""

    async def work(stop: Stop) -> None:
        settings = BrokerSettings(**queue_settings)
        limits = Limits(stuck_seconds=stuck_seconds)
        async with access.open_node(listen, limits) as node:
            folder = folder_for(listen.port or node.address.port)
            async with open_broker(
                node, data=folder, udp=udp, nats=nats, settings=settings
            ) as each:
                place = f"in {each._folder}" if folder else "in memory only"
                urls = " and ".join(filter(None, (each.url, each.udp_url, each.nats_url)))
                with stop.interruptible():
                    await Output(as_json=as_json).announce(
                        "ready",
                        f"serving at {urls}, with its queues {place}",
                        address=str(node.address),
                        udp=each.udp_url and each.udp_url.removeprefix("udp://"),
                        nats=each.nats_url and each.nats_url.removeprefix("nats://"),
                    )
                    await trio.sleep_forever()

    allow_many_connections()
    run(work)
