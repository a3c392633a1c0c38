"""`list_groups`, which reads a node's directory of groups."""

from collections.abc import Iterable
from contextlib import closing
from functools import partial

import attrs
import trio

from .._core.address import Address, parse_addresses
from .._core.arguments import expect, expect_positive
from .._node.component import run_machine
from .._node.node import Node
from ._machines.config import GroupConfig
from ._machines.list_request import ListGroupsRequest


@attrs.frozen(kw_only=True)
class GroupListing:
    """A snapshot of one group, from `list_groups`.

    `name`: The group's name.

    `id`: An id that distinguishes groups with the same name.

    `order`: The group's delivery order, as passed to `open_group`.

    `members`: The nicks of the members.

    `addresses`: The addresses of the members' nodes.

    `is_frozen`: Whether the group refuses new members.
    """

    name: str
    id: str
    order: str
    members: tuple[str, ...]
    addresses: tuple[Address, ...]
    is_frozen: bool


async def list_groups(
    node: Node,
    at: str | Address | Iterable[str | Address] | None = None,
    *,
    connect_timeout: float = 30.0,
) -> list[GroupListing]:
    """Return the groups that a node knows of, sorted by name.

    A group whose members have all crashed disappears from the list within about 8 s.

    `node`: The `Node` that asks. It need not listen.

    `at`: One address or several, of nodes to ask first. A host name stands for all its addresses.
    With `None` this returns only what the node already knows.

    `connect_timeout`: How many seconds to keep trying before raising `UnreachableError`.

    Raises `RefusedError` if the secret or the protocol version is wrong.
    """
    expect("node", node, Node)
    expect_positive("connect_timeout", connect_timeout)
    await trio.lowlevel.checkpoint()
    node._check_open()
    directory = node._directory
    if at is not None:
        join = parse_addresses(at, "at")
        config = GroupConfig(name="", nick="", join=join, connect_timeout=connect_timeout)
        make_request = partial(ListGroupsRequest, config=config, directory=directory)
        with (
            run_machine(node, make_request, join=join) as component,
            closing(component.machine) as request,
        ):
            await component.wait_until(lambda: request.has_ended)
        if request.error:
            raise request.error
    return [
        GroupListing(
            name=entry.name,
            id=f"{entry.id:016x}",
            order=entry.order,
            members=entry.nicks,
            addresses=tuple(sorted(directory.members_of(entry.id).values())),
            is_frozen=entry.is_frozen,
        )
        for entry in sorted(directory.groups().values(), key=lambda entry: (entry.name, entry.id))
    ]
