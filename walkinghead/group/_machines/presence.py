"""How a member shows in its node's directory, and to which other nodes it keeps links."""

from collections.abc import Iterable

from ..._core.address import Address
from ..._core.errors import RefusedError
from ..._core.events import LogEvent
from ..._node._machines.channel import Channel
from ..._node._machines.directory import Directory, Entry
from .state import GroupState

MAX_EVICTED_ADDRESSES = 32


class Presence:
    """Advertises one member's latest view, and keeps it linked to all that may be in its group.

    Invariant: a node has one presence for each name of a group.
    """

    def __init__(self, name: str, channel: Channel, directory: Directory) -> None:
        if name in directory.claims:
            raise RefusedError(f"this node is in the group {name} already")
        directory.claims.add(name)
        self._name, self._channel, self._directory = name, channel, directory
        self.group: int | None = None
        """The group's id, which is also its channel's number."""
        self._advertised: tuple[int, bool] | None = None
        """The id of the view that we advertise, and whether it is frozen."""
        self._view_addresses: list[Address] = []
        self._evicted: dict[Address, None] = {}
        """Where members were that may have gone on without us, the latest last."""
        self._reported_duplicates: set[int] = set()

    def bind(self, group: int | None) -> None:
        self.group = group
        self._channel.bind(group)

    def close(self) -> None:
        self._directory.claims.remove(self._name)

    def members(self) -> dict[str, Address]:
        """The nodes that advertise this group, in whichever of its subgroups."""
        return self._directory.members_of(self.group or 0)

    def has_linked_member(self) -> bool:
        return any(map(self._channel.is_linked, self.members()))

    def was_disbanded(self) -> bool:
        return self._directory.was_disbanded(self.group or 0)

    def mark_disbanded(self) -> None:
        self._directory.add_tombstone(self.group or 0)

    def update(self, state: GroupState, now: float, *, is_member: bool) -> bool:
        """Learn the view, and advertise it if we are in it. Return whether that was new."""
        if (state.view, state.is_frozen) == self._advertised:
            return False
        self._view_addresses = [each.address for each in state.incarnations.values()]
        if is_member and self.group:
            self._advertised = state.view, state.is_frozen
            nicks = tuple(each.nick for each in state.incarnations.values())
            entry = Entry(
                self.group, self._name, state.rules.order, state.view, nicks, state.is_frozen
            )
            self._directory.publish(self.group, entry, now)
        return is_member

    def withdraw(self, now: float) -> None:
        self._advertised = None
        self._directory.publish(self.group or 0, None, now)

    def note_evicted(self, addresses: Iterable[Address]) -> None:
        self._evicted |= dict.fromkeys(addresses)

    def forget_view(self) -> None:
        """We go on without our last view. Keep dialling its members, so that we can merge."""
        self.note_evicted(self._view_addresses)
        self._view_addresses = []

    def keep_links(self, now: float, *, to_evicted: bool) -> None:
        """The channel also keeps its seeds linked, which reveals any group with our name there."""
        for address in self._view_addresses:
            self._evicted.pop(address, None)
        while len(self._evicted) > MAX_EVICTED_ADDRESSES:
            del self._evicted[next(iter(self._evicted))]
        evicted = self._evicted if to_evicted else ()
        self._channel.keep_links((*self._view_addresses, *self.members().values(), *evicted), now)

    def warn_of_duplicate_names(self) -> None:
        others = {
            group for group in self._directory.groups_named(self._name) if group != self.group
        }
        for group in sorted(others - self._reported_duplicates):
            text = (
                f"group {self._name}: another group has the same name, and stays apart: "
                f"{self._directory.describe(group)}. If they should be one, stop the members of "
                "one of them, and give every replica the same join list and bootstrap_expect"
            )
            self._channel.emit(LogEvent(text, warning=True))
        self._reported_duplicates = others
