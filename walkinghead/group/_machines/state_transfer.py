"""State transfer: a joiner starts from a snapshot that a *donor* takes at the view that adds it.

Both applications see that view at the same point of the group's order, so the snapshot plus what
the joiner then delivers is the donor's state. This is the state transfer of virtual synchrony, as
in Isis and JGroups. The leader picks the donor (see `donor_selection`).

A donor that was cut off may have delivered messages that their senders will yet send again. So the
snapshot comes with the donor's duplicate filter, and the joiner drops the same repeats as the
donor.

The joiner pulls the snapshot a chunk at a time. It repeats a request only when its link has
changed, since a timer would fill a slow link with copies.
"""

from collections.abc import Callable, Collection

import attrs

from ..._core.errors import ProtocolError
from ..._core.events import LogEvent
from ..._core.identity import id_of
from ..._core.limits import KIB, describe_size
from ..._core.outbox import Outbox
from .config import GroupConfig
from .inbox import Inbox, RestorePoint, SnapshotPoint
from .messages import Ranges, StateChunk, StateGone, StateRequest

CHUNK_BYTES = 512 * KIB
MAX_EARLY_REQUESTS = 256
DONOR_TIMEOUT = 10.0
"""A joiner that has had no link to its donor for so long asks to join again."""

_NO_STATE = LogEvent("no member can give this one the state, so it goes on without")
_STATE_LOST = LogEvent("the others went on without the state, and theirs replaces this member's")
_NO_DONOR = LogEvent("the member that was to give the state is out of reach, so it asks another")


@attrs.define
class _Upload:
    """One snapshot that this member owes. It is kept until its joiners have it, or have left."""

    point: SnapshotPoint
    joiners: set[str]
    included: Ranges
    """The messages that come before `point`."""
    data: bytes | bytearray | None = None
    """`None` until the application has read up to `point`, and its state is packed."""
    asked: dict[str, int] = attrs.Factory(dict)
    """The offsets for which joiners asked before there was `data`."""
    refusal: str = ""


@attrs.define
class _Download:
    """The snapshot that this member awaits."""

    donor: str
    view: int
    reached_at: float
    """When there last was a link to the donor."""
    point: RestorePoint = attrs.Factory(RestorePoint)
    data: bytearray = attrs.Factory(bytearray)
    has_failed: bool = False


class StateTransfer:
    """One member's part in state transfer, as a joiner and as a donor, over all its incarnations.

    As a joiner it is in one of three states:

        idle       `begin` with a donor                        -> receiving
        receiving  the last chunk arrives                      -> idle, with the donor's state
        receiving  the donor leaves, refuses or is unreachable -> failed
        failed     this member is the last of its view         -> idle, with its own state
        any        `end_incarnation`                           -> idle

    A member whose transfer has failed asks to leave the view, and joins again with another donor.

    Invariants: the inbox is blocked at an empty `RestorePoint` exactly while `is_receiving`. A
    point is filled with the whole of one snapshot, which was taken for this member's own view.
    """

    def __init__(
        self, config: GroupConfig, inbox: Inbox, out: Outbox[str], on_current: Callable[[], None]
    ) -> None:
        """`on_current` is called whenever the application's state has become the group's."""
        self._is_enabled, self._max_bytes = config.transfers_state, config.settings.state_bytes
        self._inbox, self._out, self._on_current = inbox, out, on_current
        self._view = 0
        self._uploads: dict[int, _Upload] = {}
        self._early: dict[str, StateRequest] = {}
        """Requests from joiners that have applied their view before we have."""
        self._download: _Download | None = None
        self._last_request: tuple[str, StateRequest] | None = None
        """It outlives the download, since the request past the end tells the donor to let go."""
        self._has_been_current = False
        self._can_snapshot = True
        self._own_losses = 0
        """The group's `state_losses` when this member's state last became the group's."""
        self._group_losses = 0
        """The group's `state_losses` in this member's last view."""
        self.last_donor = ""
        self.refusal = ""
        """Why the state cannot be had from any donor."""

    @property
    def is_receiving(self) -> bool:
        return self._download is not None

    @property
    def has_failed(self) -> bool:
        return bool(self._download and self._download.has_failed)

    @property
    def has_state(self) -> bool:
        """Whether it has a state that it could give, though it may be awaiting a later one."""
        could_give = self._has_been_current and self._can_snapshot
        return self._is_enabled and could_give and self._inbox.is_read

    @property
    def losses_if_alone(self) -> int:
        """The `state_losses` of a subgroup that has only this member."""
        if not self._is_enabled:
            return self._group_losses
        has_state = self._has_been_current and self._can_snapshot
        return self._own_losses if has_state else self._group_losses + 1

    # Views.

    def begin(self, donor: str, view: int, size: int, losses: int, now: float) -> bool:
        """Start in the view that adds us, of `size` members. Return whether a state is overwritten.

        With no donor the member keeps its own state, and `mark_current` must follow.
        """
        self._group_losses = losses
        if not donor:
            never_got_it = self.last_donor and not self._has_been_current
            if self._is_enabled and (size > 1 or never_got_it):
                self._out.emit(_NO_STATE)
            return False
        if not self._is_enabled:
            raise ProtocolError("we are offered a state that we did not ask for")
        self.last_donor, self._download = donor, _Download(donor, view, now)
        self._request_next(self._download)
        self._inbox.await_state(self._download.point)
        if is_overwritten := self._has_been_current and losses > self._own_losses:
            self._out.emit(_STATE_LOST)
        return is_overwritten

    def mark_current(self) -> None:
        """The application's state is the group's from here on, by transfer or by default."""
        self._has_been_current, self._own_losses = True, self._group_losses
        self._on_current()

    def enter_view(self, view: int, names: Collection[str], joiners: set[str], losses: int) -> None:
        """Note a view of the incarnations in `names`, of which `joiners` have us as their donor."""
        self._view, self._group_losses = view, losses
        if joiners and self._is_enabled:
            included = self._inbox.included_so_far()
            upload = self._uploads[view] = _Upload(SnapshotPoint(view), joiners, included)
            self._inbox.add(upload.point)
        early, self._early = self._early, {}
        for joiner, request in early.items():
            self._handle_request(joiner, request)
        for upload in self._uploads.values():
            upload.joiners.intersection_update(names)
        self._uploads = {view: each for view, each in self._uploads.items() if each.joiners}

    def review(self, names: Collection[str]) -> None:
        """End the download if it is whole, or if it has failed and nobody is left to ask."""
        if not (download := self._download):
            return
        download.has_failed |= download.donor not in names
        if download.point.data is None:
            if not (download.has_failed and len(names) == 1):
                return
            self._inbox.abandon(download.point, and_the_rest=False)
            self._out.emit(_NO_STATE)
        self._download, self.refusal = None, ""
        self.mark_current()

    def end_incarnation(self) -> None:
        """Forget all transfers. In another subgroup a view's id may stand for another point."""
        self._inbox.withdraw_snapshot_points()
        if self._download:
            self._inbox.abandon(self._download.point, and_the_rest=True)
        self._view, self._uploads, self._early = 0, {}, {}
        self._download = self._last_request = None

    # As a donor.

    def is_wanted(self, point: SnapshotPoint) -> bool:
        return point.view in self._uploads and self._uploads[point.view].point is point

    def is_awaited(self) -> bool:
        """Whether a joiner waits for our application to give a snapshot."""
        return any(each.data is None and not each.refusal for each in self._uploads.values())

    def is_packing(self) -> bool:
        return any(each.data is None and each.point.is_reached for each in self._uploads.values())

    def is_giving(self) -> bool:
        return any(each.data is not None for each in self._uploads.values())

    def provide(self, point: SnapshotPoint, data: bytes | bytearray | None) -> None:
        """Take the snapshot for a point, or `None` if the application cannot give one."""
        self._can_snapshot &= data is not None
        if not self.is_wanted(point):
            return
        upload = self._uploads[point.view]
        if data is None:
            del self._uploads[point.view]
        elif len(data) > self._max_bytes:
            upload.refusal = self._too_large()
            self._out.emit(LogEvent(f"a joiner is turned away: {upload.refusal}"))
        else:
            upload.data = data
        for joiner, offset in upload.asked.items():
            self._handle_request(joiner, StateRequest(point.view, offset))

    def _handle_request(self, joiner: str, request: StateRequest) -> None:
        view, offset = request.view, request.offset
        if view > self._view and len(self._early) < MAX_EARLY_REQUESTS:
            self._early[joiner] = request
        elif (upload := self._uploads.get(view)) is None or joiner not in upload.joiners:
            self._out.send(joiner, StateGone(view))
        elif upload.refusal:
            self._out.send(joiner, StateGone(view, upload.refusal))
        elif upload.data is None:
            upload.asked[joiner] = offset
        elif offset < len(upload.data):
            chunk = bytes(upload.data[offset : offset + CHUNK_BYTES])
            included = upload.included if offset + len(chunk) == len(upload.data) else {}
            self._out.send(joiner, StateChunk(view, offset, len(upload.data), chunk, included))
        else:
            upload.joiners.remove(joiner)
            if not upload.joiners:
                del self._uploads[view]

    # Inputs.

    def handle_message(self, sender: str, message: object) -> bool:
        """Return whether it was an answer from our donor, after which `review` is due."""
        download = self._download
        if isinstance(message, StateRequest):
            self._handle_request(sender, message)
        elif isinstance(message, StateChunk | StateGone) and download and sender == download.donor:
            if message.view == download.view:
                self._handle_answer(download, message)
            return True
        return False

    def handle_peer(self, node: str) -> None:
        """Repeat the last request, if it or its answer may have been lost with this node's link."""
        if self._last_request and id_of(self._last_request[0]) == node:
            self._out.send(*self._last_request)

    def note_reachable(self, names: Collection[str], now: float) -> None:
        if self._download and self._download.donor in names:
            self._download.reached_at = now

    def tick(self, now: float) -> None:
        download = self._download
        if download and not download.has_failed and now > download.reached_at + DONOR_TIMEOUT:
            download.has_failed = True
            self._out.emit(_NO_DONOR)

    # As a joiner.

    def _request_next(self, download: _Download) -> None:
        self._last_request = download.donor, StateRequest(download.view, len(download.data))
        self._out.send(*self._last_request)

    def _handle_answer(self, download: _Download, answer: StateChunk | StateGone) -> None:
        if isinstance(answer, StateGone):
            download.has_failed, self.refusal = True, answer.refusal
        elif answer.total > self._max_bytes:
            download.has_failed, self.refusal = True, self._too_large()
        elif answer.offset == len(download.data):
            if not 0 < len(answer.data) <= answer.total - answer.offset:
                raise ProtocolError("a chunk does not fit its state")
            download.data += answer.data
            self._request_next(download)
            if len(download.data) == answer.total:
                self._inbox.fill(download.point, download.data, answer.included)

    def _too_large(self) -> str:
        return f"its state is past the limit of {describe_size(self._max_bytes)}"
