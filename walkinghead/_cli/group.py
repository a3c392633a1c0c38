"""`walkinghead group`."""

import logging
from typing import get_args

import click

from .._core.address import Address
from .._node.component import open_node
from ..group import list_groups, open_group
from ..group._machines.config import Multicast, OnSplit, Order
from . import options
from .group_console import run_console
from .output import Output
from .running import Stop, run


@click.group()
def group() -> None:
    """Groups with agreed membership and ordered messages."""


@group.command()
@click.argument("name")
@click.option("--nick", help="This member's name.  [default: its address]")
@options.address("--listen", default="127.0.0.1:0", help="Where to listen.  [default: 127.0.0.1:0]")
@options.address("--join", "seeds", multiple=True, help="A node to find it through. May repeat.")
@click.option("--create", is_flag=True, help="Found it if the --join nodes do not know it.")
@click.option("--order", type=click.Choice(get_args(Order)), help="[a founder's default: total]")
@click.option("--multicast", type=click.Choice(get_args(Multicast)), help="[default: reliable]")
@click.option("--on-split", type=click.Choice(get_args(OnSplit)), help="[default: stop]")
@options.metrics
@options.listening
@options.connect_timeout
@options.encoding
@options.output
def join(
    *,
    name: str,
    nick: str | None,
    listen: Address,
    advertise: Address | None,
    seeds: tuple[Address, ...],
    create: bool,
    order: Order | None,
    multicast: Multicast | None,
    on_split: OnSplit | None,
    access: options.Access,
    connect_timeout: float,
    encoding: str | None,
    as_json: bool,
) -> None:
    """Send each line of the input to a group, and print all that happens in it.

    With no --join it founds the group. The lines /freeze, /leave, /disband and /reform are
    commands, and // stands for a leading slash. At the end of the input the member leaves.
    """

    async def work(stop: Stop) -> None:
        async with (
            access.open_node(listen, advertise) as node,
            open_group(
                node,
                name,
                join=seeds or None,
                nick=nick,
                create=create,
                order=order,
                multicast=multicast,
                on_split=on_split,
                connect_timeout=connect_timeout,
            ) as member,
        ):
            await run_console(member, node.address, encoding, Output(as_json=as_json), stop)

    run(work)


@group.command("list")
@options.address("--at", multiple=True, required=True, help="Any node. May repeat.")
@options.dialling
@options.connect_timeout
@options.output
def list_(
    *,
    at: tuple[Address, ...],
    access: options.Access,
    connect_timeout: float,
    as_json: bool,
) -> None:
    """List the groups that a node knows of."""

    async def work(stop: Stop) -> None:
        given = access.shared_secret()
        tls = access.tls()
        async with open_node(None, secret=given, tls=tls) as node:
            listings = await list_groups(node, at, connect_timeout=connect_timeout)
        output = Output(as_json=as_json)
        for each in listings:
            kind = each.order + ", frozen" * each.is_frozen
            await output.event(
                "group",
                f"{each.name} ({kind}), at {each.addresses[0]}: {', '.join(each.members)}",
                name=each.name,
                order=each.order,
                members=each.members,
                id=each.id,
                frozen=each.is_frozen,
                addresses=list(map(str, each.addresses)),
            )

    run(work, log_level=logging.WARNING)
