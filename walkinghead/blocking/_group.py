"""Groups for code that blocks."""

from contextlib import AbstractContextManager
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

    def freeze(self, *, timeout: float | None = None) -> None:
        """Let no new member join. It returns once that is in effect."""
        call(self._portal, self._inner.freeze, timeout)

    def disband(self, *, timeout: float | None = None) -> None:
        """Flush, and end the group for every member."""
        call(self._portal, self._inner.disband, timeout)

    def reform(self, *, timeout: float | None = None) -> None:
        """Go on with the members in reach, because the majority is gone for good."""
        call(self._portal, self._inner.reform, timeout)


@overload
def open_group(
    node: Node,
    name: str,
    *,
    payload_type: type[T] | None = ...,
    timeout: float | None = ...,
    **options: Unpack[GroupOptions],
) -> AbstractContextManager[Group[T]]: ...
@overload
def open_group(
    node: Node,
    name: str,
    *,
    payload_type: TypeForm[T],
    timeout: float | None = ...,
    **options: Unpack[GroupOptions],
) -> AbstractContextManager[Group[T]]: ...
def open_group(
    node: Node,
    name: str,
    *,
    payload_type: TypeForm[T] | None = None,
    timeout: float | None = None,
    **options: Unpack[GroupOptions],
) -> AbstractContextManager[Group[T]]:
    """As `walkinghead.group.open_group`. `snapshot` and `restore` are called by whoever reads."""
    opener = partial(Group._open, node, name, payload_type, options)
    return hold(portal_of("node", node, Node), opener, timeout)


def list_groups(
    node: Node,
    at: Addresses | None = None,
    *,
    connect_timeout: float = 30.0,
    timeout: float | None = None,
) -> list[group.GroupListing]:
    """As `walkinghead.group.list_groups`."""
    portal = portal_of("node", node, Node)
    ask = partial(group.list_groups, node._inner, at, connect_timeout=connect_timeout)
    return call(portal, ask, timeout)
