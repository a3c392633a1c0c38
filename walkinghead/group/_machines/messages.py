"""What a group's members say to each other, and the commands in its log.

A *member* lasts as long as its `open_group`. Each time that it is admitted it is a new
*incarnation*, named `node.token`, and messages are addressed to incarnations. The numbers of the
application's messages belong to the member.

The names of fields are part of the wire format. In them, `seat` is an incarnation, `entrant` a
joiner, `rules` the group's options and `wishes` a member's requests.
"""

import enum
from typing import TypeAlias, get_args

import attrs

from ..._broadcast import messages as broadcast
from ..._core.address import Address
from ..._core.codec import MessageCodec, unpack
from ..._core.errors import ProtocolError
from ..._core.limits import NAME_CEILING
from ..._raft import messages as raft
from .config import Multicast, OnSplit, Order

Numbers: TypeAlias = dict[str, int]
"""For each member, a number among its messages."""
Ranges: TypeAlias = dict[str, tuple[int, ...]]
"""For each member, the first and the last number of each of some ranges of its messages."""


@attrs.frozen
class GroupOptions:
    """What the first member chose. In a `Join`, an empty one is left to the group."""

    order: str = ""
    multicast: str = ""
    on_split: str = ""

    @property
    def is_total(self) -> bool:
        return self.order.endswith("total")

    @property
    def is_causal(self) -> bool:
        return self.order.startswith("causal")

    def is_complete(self) -> bool:
        choices = zip(attrs.astuple(self), (Order, Multicast, OnSplit), strict=True)
        return all(choice in get_args(kind) for choice, kind in choices)


@attrs.frozen
class Incarnation:
    """One admission of a member. `member` is its lasting id."""

    name: str
    member: str
    nick: str
    host: str
    port: int

    def __attrs_post_init__(self) -> None:
        Address(self.host, self.port)
        if not all(0 < len(name) <= NAME_CEILING for name in (self.name, self.member, self.nick)):
            raise ValueError("must have names that are neither empty nor too long")

    @property
    def address(self) -> Address:
        return Address(self.host, self.port)


@attrs.frozen
class Joiner:
    """An incarnation that a view adds."""

    seat: Incarnation
    sent: int = 0
    """How many messages the member's earlier incarnations sent."""
    confirmed: int = 0
    """How many of those every member had delivered."""
    donor: str = ""
    """The incarnation that gives it the application's state."""


class Request(enum.StrEnum):
    """What a member can ask of the leader in its status."""

    LEAVE = "leave"
    FREEZE = "freeze"
    DISBAND = "disband"


# The log's commands.


def _unpack_payloads(body: bytes, first: int, count: int) -> list[bytes]:
    payloads = unpack(body)
    if type(payloads) is not list or not {bytes}.issuperset(map(type, payloads)):
        raise ProtocolError("a batch holds something other than payloads")
    if len(payloads) != count or first < 1:
        raise ProtocolError("a batch is misnumbered")
    return payloads


@attrs.frozen
class Batch:
    """Consecutive messages. In a total order it is sent to the leader, which puts it in the log."""

    seat: str
    first: int
    count: int
    after: Numbers
    """In a causal order, the sender's vector clock."""
    body: bytes

    def payloads(self) -> list[bytes]:
        if not self.count:
            raise ProtocolError("a batch holds something other than payloads")
        return _unpack_payloads(self.body, self.first, self.count)


@attrs.frozen
class RelayedBatch:
    """A batch whose sender has left the view. The sender's messages before it are passed over.

    With a `count` of 0 that is all that it does.
    """

    member: str
    nick: str
    first: int
    count: int
    body: bytes

    @property
    def last(self) -> int:
        return self.first + self.count - 1

    def payloads(self) -> list[bytes]:
        return _unpack_payloads(self.body, self.first, self.count)


@attrs.frozen
class Relay:
    """Causes that a returning member brings. It is sent to the leader, which puts it in the log."""

    view: int
    causes: tuple[RelayedBatch, ...]


@attrs.frozen
class Flush:
    """Stop sending and delivering, and report what you have: a view will follow."""

    view: int


@attrs.frozen
class NewView:
    """The next view: those `staying` in their order, and then the joiners."""

    id: int
    rules: GroupOptions
    staying: tuple[str, ...]
    entrants: tuple[Joiner, ...]
    evicted: tuple[str, ...]
    """Those who are out and did not ask to be."""
    leader: str
    term: int
    cut: Numbers
    """After a flush, what is delivered before this view."""
    disband: bool = False
    loses_state: bool = False
    """A member goes on from here without the application's state, since none can give it."""
    clock: int = 0
    """The leader's, in microseconds since 1970."""


@attrs.frozen
class Freeze:
    """Admit no new member from here on."""


@attrs.frozen
class Forget:
    """Drop the last number of a member that left long ago."""

    member: str


Command: TypeAlias = Batch | Relay | Flush | NewView | Freeze | Forget
COMMANDS = MessageCodec(
    {
        "batch": Batch,
        "relay": Relay,
        "flush": Flush,
        "view": NewView,
        "freeze": Freeze,
        "forget": Forget,
    }
)


# Between members.


@attrs.frozen
class Join:
    """Asks the leader for admission. It is repeated until the incarnation is in a view."""

    entrant: Joiner
    rules: GroupOptions
    returning: bool
    """The member has been in a view before, so a frozen group admits it."""
    wants_state: bool
    applied: int
    """The last index of the log that it has applied as a learner."""
    last_donor: str = ""
    has_state: bool = False
    """It has a state from an earlier incarnation, which it could give if no member has any."""
    unreachable: tuple[str, ...] = ()
    """The group's nodes that it has no link to, and so cannot get the state from."""


@attrs.frozen
class Refused:
    """From the leader: the joiner will not be admitted."""

    reason: str


@attrs.frozen
class MemberStatus:
    """A member's heartbeat, acknowledgement, credit and requests. Each replaces the last."""

    view: int
    applied: int
    """The last index of the log that it has applied."""
    delivered: Numbers
    """What it has put into its inbox."""
    consumed: Numbers
    """What its application has taken from there."""
    received: Numbers | None
    """What it has, delivered or not. It is given only during a flush."""
    blocked: bool
    """It has no credit left to send."""
    gives_state: bool
    awaits_state: bool
    wishes: tuple[str, ...]
    has_state: bool = False
    """As in a `Join`."""
    keeps_up_as_donor: bool = False
    """Its application has read up to every place at which a joiner wants its state."""
    can_relay: bool = False
    """It understands `Relay`, which release 0.1.0 does not."""
    awaits_confirmation: bool = False
    """It holds back a view, or the end of a stall, until it gets a `Confirmed`."""


@attrs.frozen
class Stable:
    """From the leader: the minimum of all the members' statuses, and so what is stable."""

    view: int
    applied: int
    delivered: Numbers
    consumed: Numbers
    blocked: tuple[str, ...]
    """The members that have no credit left."""
    donors_keep_up: bool = False
    """It is false while the voters wait for a donor whose application is not reading."""
    can_relay: bool = False


@attrs.frozen
class Alive:
    """A follower's answer to the status of a member that has no leader."""


@attrs.frozen
class Confirmed:
    """From the leader: every member has reported in this view, and the voters will stay."""

    view: int


@attrs.frozen
class NotAMember:
    """The answer to a status from an incarnation that is in the group no more."""

    state_losses: int
    has_donor: bool = False
    """Only a leader knows that, and it matters only between subgroups."""


@attrs.frozen
class Leave:
    """The sender's incarnation has ended."""


@attrs.frozen
class Reform:
    """An operator wants the members in reach to go on without the majority."""


@attrs.frozen
class MergeInfo:
    """From one subgroup's leader to another's. `lowest` is its lowest member id."""

    state_losses: int
    size: int
    lowest: str
    has_donor: bool = False


@attrs.frozen
class MergeRequest:
    """The sender offers to dissolve its subgroup into the receiver's."""


@attrs.frozen
class MergeAccept:
    """The answer to a `MergeRequest`."""


@attrs.frozen
class Diverged:
    """From a leader to its members: our subgroup has lost a merge."""


@attrs.frozen
class StateRequest:
    """Asks a donor for a chunk. At the end of the snapshot, it says that all has arrived."""

    view: int
    offset: int


@attrs.frozen
class StateChunk:
    """Part of a snapshot of `total` bytes."""

    view: int
    offset: int
    total: int
    data: bytes
    included: Ranges = attrs.Factory(dict)
    """In the last chunk, the messages that the snapshot includes, which may yet be sent again."""


@attrs.frozen
class StateGone:
    """The donor has no snapshot for that view."""

    view: int
    refusal: str = ""
    """Why no other donor would do better."""


# Each line is a lane, so that neither messages nor a large state hold up the rest.
_LANES: tuple[tuple[type, ...], ...] = (
    (
        *(Join, Refused, MemberStatus, Stable, Alive, Confirmed, NotAMember),
        *(Reform, MergeInfo, MergeRequest, MergeAccept, Diverged),
    ),
    (
        *(
            raft.RequestVote,
            raft.RequestVoteResponse,
            raft.AppendEntries,
            raft.AppendEntriesAccepted,
            raft.AppendEntriesRejected,
        ),
        *(raft.SnapshotRequest, raft.SnapshotChunk, raft.TimeoutNow, Leave),
    ),
    (Batch, Relay, broadcast.OriginBatch, broadcast.Digest, broadcast.Fetch, broadcast.Ack),
    (StateRequest, StateChunk, StateGone),
)
LANE_OF = {kind: lane for lane, kinds in enumerate(_LANES) for kind in kinds}
LOG_LANE = LANE_OF[raft.AppendEntries]
MESSAGES = MessageCodec(
    {
        "Join": Join,
        "Refused": Refused,
        "Report": MemberStatus,
        "Stable": Stable,
        "Here": Alive,
        "Confirmed": Confirmed,
        "Dismissed": NotAMember,
        "Quit": Leave,
        "Reform": Reform,
        "Beacon": MergeInfo,
        "Yield": MergeRequest,
        "Absorb": MergeAccept,
        "Diverged": Diverged,
        "Batch": Batch,
        "Relay": Relay,
        "StateRequest": StateRequest,
        "StateChunk": StateChunk,
        "StateGone": StateGone,
        "VoteRequest": raft.RequestVote,
        "VoteReply": raft.RequestVoteResponse,
        "Append": raft.AppendEntries,
        "AppendAccepted": raft.AppendEntriesAccepted,
        "AppendRefused": raft.AppendEntriesRejected,
        "SnapshotRequest": raft.SnapshotRequest,
        "SnapshotChunk": raft.SnapshotChunk,
        "TakeOver": raft.TimeoutNow,
        "Run": broadcast.OriginBatch,
        "Holdings": broadcast.Digest,
        "Want": broadcast.Fetch,
        "Taken": broadcast.Ack,
    }
)
