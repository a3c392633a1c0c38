"""Lists the groups."""

from collections.abc import Iterable

import attrs
import trio

from .._core.address import Address, parse_addresses
from .._core.arguments import expect, expect_positive
from .._node.component import Node
from ._machines.config import GroupConfig
from ._machines.inquiry import Inquiry


@attrs.frozen(kw_only=True)
class GroupListing:
    """One group, as `list_groups` found it."""

    name: str
    id: str
    """Tells namesakes apart."""
    order: str
    members: tuple[str, ...]
    """Their nicks."""
    addresses: tuple[Address, ...]
    is_frozen: bool


async def list_groups(
    node: Node,
    at: str | Address | Iterable[str | Address] | None = None,
    *,
    connect_timeout: float = 30.0,
) -> list[GroupListing]:
    """The groups that this node knows of, after asking the nodes `at` those addresses.

    Raises `UnreachableError`, or `RefusedError` for a wrong secret or protocol version.
    """
    expect("node", node, Node)
    expect_positive("connect_timeout", connect_timeout)
    await trio.lowlevel.checkpoint()
    node._check_open()
    directory = node._directory
    if at is not None:
        join = parse_addresses(at, "at")
        config = GroupConfig(name="", nick="", join=join, connect_timeout=connect_timeout)
        now = trio.current_time()
        inquiry = Inquiry(
            config=config,
            node=node._machine,
            directory=directory,
            rng=node._driver.system.random(),
            now=now,
        )
        try:
            with node._driver.watch_seeds(join, node._machine.config.address, inquiry.handle_seeds):
                node._driver.settle()
                await node._driver.wait_until(lambda: inquiry.has_ended)
        finally:
            inquiry.close(trio.current_time())
        if inquiry.error:
            raise inquiry.error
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
