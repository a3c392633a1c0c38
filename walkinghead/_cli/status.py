"""`walkinghead status`."""

import logging
import os
import shutil
import time
from functools import partial
from typing import Literal

import click
import trio

from .._core.address import Address, is_loopback
from .._core.errors import UnreachableError
from .._core.status import Status, read_status
from .._node._machines.status import NotANodeError
from .._node.node import open_node
from ..broker import connect
from ..broker._url import parse_url
from ..mesh._machines.messages import StatusReport, StatusRequest
from ..mesh._machines.operator import OperatorConfig
from ..mesh._operator import send_operator_request
from . import options
from .broker_options import BROKER_VARIABLE, expect_used_folder
from .output import Output
from .running import NO_ANSWER, Stop, run
from .screen import fit_to_screen
from .stdio import STDOUT, write_output
from .tables import lay_out

Kind = Literal["node", "mesh"]
_CLEAR_SCREEN = b"\x1b[H\x1b[2J"
WATCH_TIMEOUT = 3.0


def _parse_node(text: str) -> Address | str:
    """Parse an address, or a broker's URL, which names its node. A `file:` URL stays as it is."""
    if text.lower().startswith("file:") and parse_url(text).path:
        return text
    if "://" not in text:
        return Address.parse(text)
    scheme, (address, *_), _ = parse_url(text)
    if scheme != "tcp":
        raise ValueError(f"a status comes from a node's own port, so not through {scheme}://")
    return address


@click.command(short_help="Show what a running node or mesh server is doing.")
@click.argument("address", type=_parse_node, metavar="HOST:PORT", envvar=BROKER_VARIABLE)
@click.option("--watch", is_flag=True, help="Ask again and again, until SIGINT or SIGTERM.")
@click.option(
    "--interval",
    type=options.POSITIVE,
    default=1.0,
    metavar="SECONDS",
    help="How often --watch asks.  [default: 1]",
)
@click.option(
    "--kind",
    type=click.Choice(["node", "mesh"]),
    help="What is there. A mesh server is sent the secret itself, so with no TLS and beyond "
    "loopback, only mesh allows that.  [default: find out]",
)
@options.dialling
@options.connect_timeout
@options.output
def status(
    *,
    address: Address | str,
    watch: bool,
    interval: float,
    kind: Kind | None,
    access: options.Access,
    connect_timeout: float,
    as_json: bool,
) -> None:
    """Show the links, groups, queues and ring of a running node, or a mesh server's roster.

    A broker's URL will do for the address: tcp://HOST:PORT, or file:FOLDER. So will the variable
    WALKINGHEAD_BROKER.
    """

    async def work(stop: Stop) -> None:
        fetch = (
            partial(_fetch_from_folder, address)
            if isinstance(address, str)
            else StatusFetcher(address, kind, access).fetch
        )
        display = _Display(Output(as_json=as_json), address, watch=watch)
        await display.show(await fetch(connect_timeout))
        with stop.interruptible():
            while watch:
                await trio.sleep(interval)
                try:
                    await display.show(await fetch(WATCH_TIMEOUT))
                except UnreachableError as error:
                    await display.show_unreachable(str(error))

    run(work, log_level=logging.WARNING, if_stopped=None if watch else NO_ANSWER)


class StatusFetcher:
    """Fetches a status from a node or a mesh server, and remembers which of them it is."""

    def __init__(self, address: Address, kind: Kind | None, access: options.Access) -> None:
        self._address, self._kind = address, kind
        self._secret, self._tls = access.shared_secret(), access.tls()

    async def fetch(self, connect_timeout: float) -> Status:
        """Fetch the status. A node is tried first, since a mesh is sent the secret itself."""
        if self._kind != "mesh":
            try:
                answer = await self._fetch_from_node(connect_timeout)
            except NotANodeError:
                if self._kind:
                    raise
                self._expect_secret_safe()
                self._kind = "mesh"
            else:
                self._kind = "node"
                return answer
        config = OperatorConfig(
            server=self._address,
            secret=self._secret or "",
            request=StatusRequest(),
            connect_timeout=connect_timeout,
        )
        report = await send_operator_request(config, self._tls)
        assert isinstance(report, StatusReport)
        return read_status(report.json)

    def _expect_secret_safe(self) -> None:
        """Refuse to send the secret in the clear to an unexpected mesh server.

        Anybody on a node's port could claim to be a mesh server, to learn the node's secret.
        """
        if self._secret and not (self._tls or is_loopback(self._address.host)):
            raise ValueError(
                f"{self._address} says that it is a mesh server, which would be sent the secret "
                "in the clear: if that is what you expect there, add --kind mesh"
            )

    async def _fetch_from_node(self, connect_timeout: float) -> Status:
        async with open_node(None, secret=self._secret, tls=self._tls) as node:
            return await node._fetch_status(self._address, connect_timeout)


async def _fetch_from_folder(url: str, connect_timeout: float) -> Status:
    """If no process hosts the folder's broker, this one does for a moment, to show its queues."""
    expect_used_folder(url)
    async with connect(url, connect_timeout=connect_timeout) as client:
        status = await client._connection.fetch_status()
        if client.is_hosting:
            status["folder"] = {"path": os.path.abspath(parse_url(url).path), "host": "nobody"}
        return status


class _Display:
    """Prints each status. Under `--watch`, a terminal gets one screenful that replaces the last."""

    def __init__(self, output: Output, address: Address | str, *, watch: bool) -> None:
        self._output, self._address, self._watch = output, address, watch
        self._redraws = watch and not output.as_json and os.isatty(STDOUT)
        self._heading = ""
        self._status: Status = {}

    async def show(self, status: Status) -> None:
        output = self._output
        self._heading, self._status = f"{self._address}, at {time.strftime('%H:%M:%S')}", status
        if output.as_json:
            await output.event("status", "", **status)
        elif self._redraws:
            await self._redraw()
        else:
            text = lay_out(status, coloured=output.coloured)
            await write_output(
                output.encode(f"{self._heading}\n\n{text}\n" if self._watch else text)
            )

    async def show_unreachable(self, reason: str) -> None:
        if self._redraws:
            await self._redraw(f"unreachable: {reason}")
        else:
            await self._output.event("unreachable", reason, reason=reason)

    async def _redraw(self, *notes: str) -> None:
        width, height = shutil.get_terminal_size()
        # The last row is left for the cursor: a line end there would scroll the screen.
        lines = fit_to_screen(
            [self._heading, *notes],
            self._status,
            width=width,
            height=max(1, height - 1),
            coloured=self._output.coloured,
        )
        text = "\n".join(lines) + "\n" * (height > 1)
        await write_output(_CLEAR_SCREEN + self._output.encode(text))
