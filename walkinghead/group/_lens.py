"""Shows a member's ordering at work, and lets a person meddle with what arrives."""

from typing import Any, NamedTuple

import trio

from .._core.payloads import unpack_payload
from ..ordering import Stamped
from ._group import Group

Key = tuple[str, int]
"""A message's sender and number."""


class Waiting(NamedTuple):
    key: Key
    nick: str
    packed: bytes
    needs: str
    """What it waits for, in words."""

    def payload(self) -> Any:
        return unpack_payload(self.packed)


class Glimpse(NamedTuple):
    clock: list[tuple[str, int]]
    """For each nick."""
    held_back: list[Waiting]
    gated: list[Waiting]


class Lens:
    """The *gate* comes before the hold-back queue. A new view lets in all that waits there."""

    def __init__(self, group: Group[Any]) -> None:
        self._group, self._machine = group, group._machine

    def look(self) -> Glimpse:
        view, stream = self._machine.own.view, self._machine.stream
        if not (view and stream):
            return Glimpse([], [], [])
        nicks, clock = {each.id: each.nick for each in view.members}, stream.order.clock

        def waiting(message: Stamped[list[bytes]]) -> Waiting:
            due = {**message.after, message.sender: message.number - 1}
            needs = [f"{nicks.get(who)} #{n}" for who, n in due.items() if n > clock.get(who, 0)]
            place = f"place {message.sequence - 1}" if message.sequence else ""
            key, nick = (message.sender, message.number), nicks.get(message.sender, "?")
            return Waiting(key, nick, message.payload[0], ", ".join(needs) or place)

        return Glimpse(
            [(nick, clock.get(member, 0)) for member, nick in nicks.items()],
            list(map(waiting, stream.order.held)),
            list(map(waiting, stream.gated)),
        )

    def set_gate(self, *, is_shut: bool) -> None:
        """Opening it lets in what waits, in its order."""
        self._machine.own.inbox.is_gated = is_shut
        if not is_shut and (stream := self._machine.stream):
            stream.let_all_in()
            self._tell_of_arrivals()

    def let_in(self, *keys: Key) -> None:
        if stream := self._machine.stream:
            for key in keys:
                stream.let_in(*key)
            self._tell_of_arrivals()

    def _tell_of_arrivals(self) -> None:
        self._machine.acknowledge(trio.current_time())
        self._group._driver.settle()

    def move(self, key: Key, step: int) -> None:
        gated = self._machine.stream.gated if self._machine.stream else []
        if key in (keys := [(each.sender, each.number) for each in gated]):
            place = keys.index(key)
            gated.insert(max(0, place + step), gated.pop(place))
