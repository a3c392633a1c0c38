"""What a member's application reads."""

from collections.abc import Callable
from typing import Generic, TypeAlias, TypeVar

import attrs

from ..._core.errors import WalkingheadError
from ..._core.payloads import UNREAD

T = TypeVar("T")


@attrs.frozen
class Member:
    """`id` is new for each `open_group`, and stays the same through a rejoin."""

    id: str
    nick: str


@attrs.define(eq=False, repr=False, match_args=False)
class Message(Generic[T]):
    __match_args__ = ("sender", "payload")

    sender: Member
    sequence: int
    """Its place among its sender's messages, from 1."""
    _packed: bytes
    _unpack: Callable[[bytes], T]
    _payload: T = attrs.field(default=UNREAD, init=False)

    @property
    def payload(self) -> T:
        """Raises `PayloadError` if it does not fit the group's `payload_type`."""
        if self._payload is UNREAD:
            self._payload = self._unpack(self._packed)
        return self._payload

    def __repr__(self) -> str:
        return f"<Message {self.sequence} from {self.sender.nick!r}>"


@attrs.frozen
class View:
    """Who is in the group from here on, in order of joining."""

    id: int
    members: tuple[Member, ...]
    leader: Member
    fencing_token: int | None
    """Greater for each new leadership. `None` with `on_split="continue"`."""


@attrs.frozen
class Frozen:
    """The group takes no new members from here on."""


@attrs.frozen
class Stalled:
    """This member has lost touch with the group, and keeps trying. `Rejoined` ends that."""


@attrs.frozen
class Rejoined:
    """This member is back. If it `missed` anything, it starts again at the view that follows."""

    missed: bool = True
    diverged: bool = False
    """It was in another lineage, whose messages the group has not seen."""
    unknown: int = 0
    """How many of its messages may or may not have been delivered. They are not sent again."""


Event: TypeAlias = Message[T] | View | Frozen | Stalled | Rejoined


class EvictedError(WalkingheadError):
    """This member read too slowly, and has been put out of the group."""


class DisbandedError(WalkingheadError):
    """The group has ended."""
