"""Groups under asyncio."""

from contextlib import AbstractAsyncContextManager
from functools import partial
from typing import Unpack, overload

from .. import group
from .._core.payloads import T, TypeForm
from .._portal.faces import Addresses, portal_of
from .._portal.group import GroupFace, GroupOptions
from ._node import Node
from ._verbs import Inspected, Receiver, Sender
from ._waiting import call, hold


class Group(GroupFace[T], Sender[T], Receiver[group.Event[T]], Inspected[group.GroupStatistics]):
    """Membership of a group, made by `open_group`. It yields the events of `walkinghead.group`."""

    async def freeze(self) -> None:
        """Let no new member join. It returns once that is in effect."""
        await call(self._portal, self._inner.freeze)

    async def disband(self) -> None:
        """Flush, and end the group for every member."""
        await call(self._portal, self._inner.disband)

    async def reform(self) -> None:
        """Go on with the members in reach, because the majority is gone for good."""
        await call(self._portal, self._inner.reform)


@overload
def open_group(
    node: Node, name: str, *, payload_type: type[T] | None = ..., **options: Unpack[GroupOptions]
) -> AbstractAsyncContextManager[Group[T]]: ...
@overload
def open_group(
    node: Node, name: str, *, payload_type: TypeForm[T], **options: Unpack[GroupOptions]
) -> AbstractAsyncContextManager[Group[T]]: ...
def open_group(
    node: Node,
    name: str,
    *,
    payload_type: TypeForm[T] | None = None,
    **options: Unpack[GroupOptions],
) -> AbstractAsyncContextManager[Group[T]]:
    """As `walkinghead.group.open_group`. `snapshot` and `restore` are called by whoever reads."""
    opener = partial(Group._open, node, name, payload_type, options)
    return hold(portal_of("node", node, Node), opener)


async def list_groups(
    node: Node, at: Addresses | None = None, *, connect_timeout: float = 30.0
) -> list[group.GroupListing]:
    """As `walkinghead.group.list_groups`."""
    portal = portal_of("node", node, Node)
    ask = partial(group.list_groups, node._inner, at, connect_timeout=connect_timeout)
    return await call(portal, ask)
