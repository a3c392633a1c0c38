"""What a member's application reads."""

from collections.abc import Callable
from typing import TypeAlias, TypeVar

import attrs

from ..._core.errors import WalkingheadError
from ..._core.payloads import UNREAD, LazyPayload

T = TypeVar("T")


@attrs.frozen
class Member:
    """One member of a group.

    `id`: An id that is new for each `open_group`, and stays the same through a rejoin.

    `nick`: The name that the member passed to `open_group`.
    """

    id: str
    nick: str


class Message(LazyPayload[T]):
    """An event: a member has sent a message. Match it as `Message(sender, payload)`.

    `sender`: The `Member` that sent the message.

    `sequence`: The message's position among those of its sender, from 1.
    """

    __slots__ = ("_packed", "_payload", "_unpack", "sender", "sequence")
    __match_args__ = ("sender", "payload")

    sender: Member
    sequence: int

    def __init__(
        self,
        sender: Member,
        sequence: int,
        packed: bytes,
        unpack: Callable[[bytes], T],
        payload: T = UNREAD,
    ) -> None:
        self.sender, self.sequence = sender, sequence
        self._packed, self._unpack, self._payload = packed, unpack, payload

    def __repr__(self) -> str:
        return f"<Message {self.sequence} from {self.sender.nick!r}>"


@attrs.frozen
class View:
    """An event: these are the members from this point in the stream onwards.

    A joiner's stream starts with the view that adds the joiner.

    `id`: The view's number, which rises with each new view.

    `members`: The members, in the order in which they joined.

    `leader`: The member that leads the group.

    `fencing_token`: An integer of up to 64 bits that rises with each new leadership. It also rises
    when a group is founded again, provided that the computers' clocks roughly agree. Send it with
    each of the leader's writes, and have the receiver refuse a token lower than one it has seen. It
    is `None` with `on_split="continue"`.
    """

    id: int
    members: tuple[Member, ...]
    leader: Member
    fencing_token: int | None


@attrs.frozen
class Frozen:
    """An event: the group takes no new members from now on. Evicted members can still return."""


@attrs.frozen
class Stalled:
    """An event: this member cannot reach a leader, and keeps trying. `Rejoined` ends the stall.

    Meanwhile the member's messages are kept, until its buffer is full. This event can arrive twice
    in a row, and can arrive before the first view of a joiner that is waiting for its state.
    """


@attrs.frozen
class Rejoined:
    """An event: this member is back in the group.

    `missed`: If true, the member has missed events, and its stream starts again at the view that
    follows. If false, the member was never evicted, and the stream simply continues.

    `diverged`: Whether the member was in another subgroup, whose messages the group has not seen.

    `unknown`: How many of this member's messages may or may not have been delivered. They are not
    sent again.
    """

    missed: bool = True
    diverged: bool = False
    unknown: int = 0


Event: TypeAlias = Message[T] | View | Frozen | Stalled | Rejoined


class EvictedError(WalkingheadError):
    """This member read too slowly, and the group has evicted it."""


class DisbandedError(WalkingheadError):
    """A member has ended the group, with `Group.disband`."""
