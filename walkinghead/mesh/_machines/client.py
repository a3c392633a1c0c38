"""The mesh client: it logs in, follows redirects, and resumes at another server if its own dies."""

import enum
import math
from collections.abc import Sequence
from random import Random

import attrs

from ..._broadcast.messages import OriginBatch, Skipped
from ..._core import jsontext
from ..._core.address import Address
from ..._core.errors import (
    AuthenticationError,
    OutcomeUnknownError,
    RefusedError,
    UnreachableError,
    WalkingheadError,
)
from ..._core.events import HUNG_UP
from ..._core.identity import random_token
from ..._core.limits import Limits
from ..._core.machine import Closed, Connected, Eof, LinkState, PartialInput, Rejected, Sent
from ..._core.outbox import Link, LinkOutbox
from ..._core.reconnect import Reconnector, State
from ..._core.secret_hygiene import white_space_hint
from .events import ActivitiesLost, Failed, Ready, Registered
from .failover import MAX_REDIRECTS, Failover
from .flow_control import FlowControl
from .messages import (
    ANONYMOUS,
    MAX_HOLDERS,
    ORIGIN,
    SEPARATOR,
    SERVER_ID,
    ActivityMessage,
    AuthenticationFail,
    InvalidMessage,
    Login,
    LoginFailed,
    LoginSuccess,
    Logout,
    Redirect,
    Register,
    RegisterFailed,
    RegisterSuccess,
    Resume,
    SessionOffset,
    SessionProgress,
)
from .receive_buffer import ReceiveBuffer
from .registry import name_taken
from .send_buffer import SendBuffer

SILENCE_TIMEOUT = 4.0
"""For a session only, whose server sends `SessionProgress` every second."""
LOGIN_TIMEOUT = 7.0
"""The time from a dial to `LoginSuccess`, on the first attempt."""
INSIST_DELAY = 10.0
"""How long to look for a server that has the posts which the client can no longer resend."""


class _Mode(enum.Enum):
    """What kind of login the client has on its link."""

    LOGGED_OUT = enum.auto()
    SESSION = enum.auto()
    CLASSIC = enum.auto()


@attrs.frozen(kw_only=True)
class ClientConfig:
    """The arguments of `open_mesh_client`, checked and with their defaults filled in."""

    servers: Sequence[Address]
    username: str = ANONYMOUS
    secret: str = attrs.field(default="", repr=False)
    register: bool = False
    receive: bool = True
    connect_timeout: float = 30.0
    limits: Limits = attrs.Factory(Limits)


@attrs.frozen(kw_only=True)
class MeshClientStatistics:
    """A snapshot of a mesh client's state, from `MeshClient.statistics`.

    `server`: The server that the client is logged in at, or `None` while it is between servers.

    `sent`: How many activities the client has sent.

    `confirmed`: How many of those activities have reached every reachable server.

    `unread`: How many activities have arrived, and are waiting to be received.

    `lost`: How many activities the client has missed.

    `logins`: How many times the client has logged in.
    """

    server: Address | None
    sent: int
    confirmed: int
    unread: int
    lost: int
    logins: int


class ClientMachine:
    """Sends and receives activities, with none lost or repeated across a change of server.

    The client asks for a *session*. Activities then come with their origin and number, so its
    position is a number for each origin, from which any server can replay. Its own activities,
    called *posts*, are numbered too: a new server says how many it has, and the client resends the
    rest.

    `Failover` chooses the server, and `FlowControl` decides when to stop taking activities.

    The link's states are those of `Reconnector`, and registering and logging in are its handshake.
    While it is ESTABLISHED the mode is one of these, and otherwise it is LOGGED_OUT:

    - SESSION: the server granted a session. Losing the server starts a failover.
    - CLASSIC: the server knows only the classic commands. Losing the server is final.

    It emits `Registered` and `Ready` at most once each. After `Failed` or `close` it does nothing.

    Invariant: confirmed <= written to the current server <= posted.
    """

    def __init__(self, *, config: ClientConfig, rng: Random, out: LinkOutbox, now: float) -> None:
        self._config = config
        self._out = out
        self._token = random_token(rng, 32)
        """Names the session to every server."""
        self.outgoing = SendBuffer(config.limits)
        self._incoming = ReceiveBuffer(config.limits)
        self._reconnector = Reconnector(
            dict.fromkeys(config.servers), rng=rng, out=out, now=now, attempt_timeout=LOGIN_TIMEOUT
        )
        self._failover = Failover(self._reconnector, config.connect_timeout, out, now)
        self._flow = FlowControl(self._incoming, self._reconnector, receive=config.receive)
        self._mode = _Mode.LOGGED_OUT
        self._logins = 0
        self._first_server_id = ""
        """The server's id during the first login, and empty during any later one."""

        self._must_register = config.register
        self._register_sent = False
        """Whether `Register` has been sent on the current link."""
        self._may_have_registered = False
        """Whether an earlier link was lost between `Register` and its answer."""

        self._writing = False
        """Whether a batch is being written. Posts gather into the next one meanwhile."""
        self._last_confirmed: SessionOffset | None = None
        self._held: dict[str, int] = {}
        """How many of our posts each server has had, by id, from the least recently heard of."""
        self._insist_at = math.inf
        self._insisting = False
        """Whether the next login asks to go on without the posts that cannot be resent."""

    @property
    def deadline(self) -> float:
        return min(self._reconnector.deadline, self._failover.deadline, self._flow.deadline)

    @property
    def address(self) -> Address:
        """The server that the client is logged in at, or has dialled last."""
        return self._reconnector.address

    def peek(self) -> bytes | ActivitiesLost | None:
        """What `take` would return, or `None` if there is nothing to take."""
        items = self._incoming.items
        return items[0] if items else None

    def has_received_own_posts(self) -> bool:
        """Whether every confirmed post has also come back as a broadcast."""
        offset, position = self._last_confirmed, self._incoming.position
        return offset is None or position is None or position.get(offset.origin, 0) >= offset.last

    def post(self, activity: bytes) -> None:
        """Queue a JSON object that is within the limits, and has no raw tab or line end.

        The caller waits for room in `outgoing`. After the end, a post only counts as unconfirmed.
        """
        self.outgoing.add(activity)
        if not self._writing:
            self._write()

    def take(self) -> bytes | ActivitiesLost:
        """Pop the next item. If the buffer was full, this may bring the deadline forward."""
        item = self._incoming.take()
        self._flow.note_taken()
        return item

    def close(self) -> None:
        """Log out and hang up. What has arrived can still be taken."""
        if link := self._reconnector.link:
            self._out.send(link, Logout())
        self._end(flush=True)

    def statistics(self) -> MeshClientStatistics:
        return MeshClientStatistics(
            server=None if self._mode is _Mode.LOGGED_OUT else self.address,
            sent=self.outgoing.posted,
            confirmed=self.outgoing.confirmed,
            unread=len(self._incoming.items),
            lost=self._incoming.lost,
            logins=self._logins,
        )

    def check_invariants(self) -> None:
        assert self.outgoing.confirmed <= self.outgoing.written <= self.outgoing.posted
        assert (self._mode is _Mode.LOGGED_OUT) != (self._reconnector.state is State.ESTABLISHED)

    # Inputs.

    def handle_stored(self, now: float) -> None:
        """A client stores nothing."""

    def handle_deadline(self, now: float) -> None:
        if now >= self._failover.deadline:
            timeout, cause = self._config.connect_timeout, self._failover.last_failure
            self._give_up(f"no server took a login within {timeout:g} s ({cause})")
        elif now >= self._flow.deadline:
            is_waiting = self._mode is _Mode.SESSION and self.outgoing.unconfirmed > 0
            if self._flow.handle_deadline(now, awaits_confirmation=is_waiting):
                self._failover.log_in_again(now)
                self._forget_link()
        elif self._reconnector.handle_deadline(now):
            is_logging_in = self._mode is _Mode.LOGGED_OUT
            if is_logging_in and self._config.username != ANONYMOUS:
                # The user may be far back in the queue for hashing, and must get through some day.
                self._reconnector.attempt_timeout *= 2
            self._fail_over("it did not answer" if is_logging_in else "it went silent", now)

    def handle_link(self, link: Link, state: LinkState, now: float) -> None:
        match state:
            case Connected():
                self._reconnector.handle_connected(now)
                if self._must_register:
                    self._out.send(link, Register(self._config.username, self._config.secret))
                    self._register_sent = True
                else:
                    self._log_in(link)
            case Sent(idle=True):
                self._writing = False
                self._write()
            case PartialInput():
                self._reconnector.note_alive(now)
            case Closed(reason):
                self._fail_over(reason, now)
            case Rejected(reason):
                self._fail_over(f"it sent nonsense: {reason}", now)
            case Eof() if not self._logins:
                self._fail_over(HUNG_UP, now)
            case Eof():
                self._fail_over("it closed the connection", now)

    def handle_message(self, link: Link, message: object, now: float) -> None:
        self._reconnector.note_alive(now)
        logging_in = self._reconnector.state is State.HANDSHAKING
        match message:
            case OriginBatch() | Skipped() if (
                self._mode is _Mode.SESSION and self._flow.is_receiving
            ):
                self._incoming.add_batch(message, self._first_server_id)
                self._flow.pause_if_full(now)
            case OriginBatch() if self._mode is _Mode.CLASSIC:
                self._handle_classic(message.payload.split(SEPARATOR))
                self._flow.pause_if_full(now)
            case SessionProgress() if self._mode is _Mode.SESSION:
                self._handle_progress(message)
            case RegisterSuccess() if logging_in and self._must_register:
                self._must_register = self._may_have_registered = False
                self._out.emit(Registered())
                self._log_in(link)
            case RegisterFailed() if logging_in:
                self._handle_register_failed(message, now)
            case LoginSuccess(redirecting=False) if logging_in:
                self._handle_login(message, now)
            case Redirect() if self._mode is not _Mode.SESSION:
                self._failover.follow_redirect(message.address, now)
                self._forget_link()
            case LoginFailed(info) if self._logins or self._failover.redirects:
                # A server that is cut off may not know the user yet.
                self._fail_over(info, now)
            case LoginFailed(info) | AuthenticationFail(info):
                hint = white_space_hint(self._config.secret)
                self._fail(AuthenticationError(f"{self.address} refused the login: {info}{hint}"))
            case InvalidMessage(info, retry=True):
                self._fail_over(info, now)
            case InvalidMessage(info):
                self._fail(RefusedError(f"{self.address} refused a message: {info}"))

    # Logging in.

    def _log_in(self, link: Link) -> None:
        if (position := self._incoming.position) is not None:
            # Servers refuse a malformed origin. If we leave it out, its activities are replayed,
            # and we drop them as repeats.
            position = {origin: n for origin, n in position.items() if ORIGIN.fullmatch(origin)}
        resume = Resume(
            self._token,
            position,
            self._last_confirmed,
            self._flow.is_receiving,
            stay=self._failover.redirects >= MAX_REDIRECTS,
            forgotten=self.outgoing.forgotten,
            insist=self._insisting,
            held=dict(self._held) or None,
        )
        self._out.send(link, Login(self._config.username, self._config.secret, resume))

    def _handle_register_failed(self, failure: RegisterFailed, now: float) -> None:
        reason = f"{self.address} did not register {self._config.username!r}: {failure.info}"
        if failure.uncertain:
            self._fail(OutcomeUnknownError(reason))
        elif self._may_have_registered and failure.info != name_taken(self._config.username):
            self._fail_over(failure.info, now)
        elif self._may_have_registered:
            # The name may be taken by our own earlier request, whose answer was lost.
            self._must_register = False
            self._failover.redial(now)
            self._forget_link()
        else:
            self._fail(RefusedError(reason))

    def _handle_login(self, success: LoginSuccess, now: float) -> None:
        session = success.session
        if session is None and self._incoming.position is not None:
            self._fail_over("it cannot resume a session", now)
            return
        if not self.outgoing.rewind(session.posted if session else self.outgoing.confirmed):
            # The server lacks posts that we no longer keep. Another server may have them, or this
            # one may get them soon, so we insist only after a while.
            self._insisting = now >= self._insist_at
            delay = min(INSIST_DELAY, self._config.connect_timeout / 3)
            self._insist_at = min(self._insist_at, now + delay)
            self._fail_over("it lacks activities that this client sent too long ago to repeat", now)
            return
        self._insisting, self._insist_at = False, math.inf
        self._mode = _Mode.SESSION if session else _Mode.CLASSIC
        self._reconnector.establish(now, SILENCE_TIMEOUT if session else math.inf)
        self._reconnector.attempt_timeout = LOGIN_TIMEOUT
        if session:
            if self._incoming.position is None:
                self._incoming.position = dict(session.position)
            self._first_server_id = "" if self._logins else session.server_id
            self._failover.learn_servers(session.servers)
            self._failover.redirects = 0
        self._failover.end_outage(is_first_login=not self._logins)
        self._logins += 1
        if self._may_have_registered:
            self._may_have_registered = False
            self._out.emit(Registered())
        if self._logins == 1:
            self._out.emit(Ready())
        self._write()

    # While logged in.

    def _handle_progress(self, progress: SessionProgress) -> None:
        self._failover.learn_servers(progress.servers)
        offset = progress.confirmed
        if not (offset and self.outgoing.confirmed <= offset.posted <= self.outgoing.posted):
            return
        self._last_confirmed = offset
        self.outgoing.confirm(offset.posted)
        for holder in filter(SERVER_ID.fullmatch, progress.holders):
            self._held[holder] = max(self._held.pop(holder, 0), offset.posted)
        while len(self._held) > MAX_HOLDERS:
            del self._held[next(iter(self._held))]

    def _write(self) -> None:
        """Send the next batch of posts, if there is one and the client is logged in."""
        link = None if self._mode is _Mode.LOGGED_OUT else self._reconnector.link
        if link and (activities := self.outgoing.take_batch()):
            self._writing = True
            username, secret = self._config.username, self._config.secret
            post = ActivityMessage(username, secret, SEPARATOR.join(activities), len(activities))
            self._out.send(link, post)

    def _handle_classic(self, activities: list[bytes]) -> None:
        """Take broadcasts from a server that gave no session.

        Such a server confirms nothing, so a post counts as confirmed when an equal activity
        arrives.
        """
        for activity in activities:
            if own := self.outgoing.oldest_unconfirmed():
                stamp = {"authenticated_user": self._config.username}
                expected = jsontext.parse_checked(own.decode()) | stamp
                if jsontext.parse_checked(activity.decode()) == expected:
                    self.outgoing.confirm(self.outgoing.confirmed + 1)
        if self._flow.is_receiving:
            self._incoming.add(activities)

    # Losing the server.

    def _fail_over(self, reason: str, now: float) -> None:
        """Leave a server that has failed, for the next one."""
        failure = f"{self.address}: {reason}"
        if self._mode is _Mode.CLASSIC:
            self._give_up(f"lost the server at {failure}")
            return
        self._may_have_registered |= self._must_register and self._register_sent
        self._failover.fail_over(failure, now, had_session=self._mode is _Mode.SESSION)
        self._forget_link()

    def _forget_link(self) -> None:
        self._mode, self._writing, self._register_sent = _Mode.LOGGED_OUT, False, False

    def _give_up(self, reason: str) -> None:
        """Fail with the error that says whether anything may have taken effect."""
        if unconfirmed := self.outgoing.unconfirmed:
            self._fail(OutcomeUnknownError(f"{reason}; activities unconfirmed: {unconfirmed}"))
        elif self._must_register and (self._may_have_registered or self._register_sent):
            self._fail(OutcomeUnknownError(f"{reason}; the name may have been registered"))
        else:
            self._fail(UnreachableError(reason))

    def _fail(self, error: WalkingheadError) -> None:
        self._end(flush=False)
        self._out.emit(Failed(error))

    def _end(self, *, flush: bool) -> None:
        self._reconnector.close(flush=flush)
        self._mode = _Mode.LOGGED_OUT
        self._failover.deadline = math.inf
        self._flow.stop()
