"""The flags with which a command reaches a broker."""

import functools
from contextlib import AbstractAsyncContextManager
from pathlib import Path
from typing import Any, Literal, cast

import attrs
import click

from .._datagrams.settings import ARQS
from ..broker import Client, NatsSettings, UdpSettings, connect
from ..broker._url import DEFAULT_PORT, parse_url
from . import options
from .options import Command


@attrs.frozen
class Reach:
    url: str
    arq: Literal["selective", "go-back-n"]
    nats_user: str | None
    nats_credentials: Path | None
    nats_replicas: int | None
    access: options.Access
    connect_timeout: float

    def connect(self) -> AbstractAsyncContextManager[Client]:
        return connect(
            self.url,
            secret=self.access.shared_secret(),
            tls=self.access.tls(),
            connect_timeout=self.connect_timeout,
            reconnect_timeout=self.connect_timeout,
            udp=UdpSettings(arq=self.arq),
            nats=NatsSettings(
                user=self.nats_user, credentials=self.nats_credentials, replicas=self.nats_replicas
            ),
        )


def _url(text: str) -> str:
    parse_url(text)
    return text


def _as_reach(command: Command) -> Command:
    """The command gets those flags as one argument, `reach`."""

    @functools.wraps(command)
    def gathered(**given: Any) -> Any:
        reach = Reach(**{name: given.pop(name) for name in attrs.fields_dict(Reach)})
        return command(reach=reach, **given)

    return cast(Command, gathered)


reaching = options.together(
    click.option(
        "--broker",
        "url",
        type=_url,
        default=f"tcp://127.0.0.1:{DEFAULT_PORT}",
        metavar="URL",
        show_default=True,
        help="Where the broker is: tcp://HOST:PORT, udp://HOST:PORT, or nats://HOST:PORT,...",
    ),
    click.option(
        "--arq",
        type=click.Choice(ARQS),
        default=ARQS[0],
        show_default=True,
        help="How lost datagrams are sent again, on udp://.",
    ),
    click.option("--nats-user", metavar="NAME", help="On nats://; the secret is its password."),
    click.option("--nats-credentials", type=options.FILE, help="On nats://: a .creds file."),
    click.option(
        "--nats-replicas",
        type=click.IntRange(1, 5),
        metavar="N",
        help="Of a queue that is made on nats://.  [default: 3 in a cluster]",
    ),
    options.dialling,
    options.connect_timeout,
    options.output,
    _as_reach,
)
