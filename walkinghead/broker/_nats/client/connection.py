"""Keeps a link to one of the NATS servers, and logs in on it."""

import math
from random import Random
from typing import Protocol

from ...._core.address import Address
from ...._core.events import HUNG_UP, DialFailure
from ...._core.limits import KIB
from ...._core.machine import Closed, Connected, Eof, LinkState, PartialInput, Rejected, Sent
from ...._core.outbox import Link, LinkOutbox
from ...._core.reconnect import Reconnector, State
from ...._core.secret_hygiene import white_space_hint
from ..wire import PING, PONG, Err, Info, Msg, Ping, Pong, encode_json_op
from .api_response import SafeJson
from .settings import Login

HEARTBEAT_INTERVAL = 3.0
SILENCE_TIMEOUT = 10.0
LOGIN_TIMEOUT = 5.0
"""The time from a successful dial to the PONG that confirms the login."""
NEXT_SERVER_DELAY = 0.01
"""The pause before the next server is dialled, until every server has been tried."""


class Owner(Protocol):
    """What a `Connection` reports to."""

    def handle_logged_in(self, info: SafeJson, now: float) -> None: ...

    def handle_op(self, op: list[Msg] | Pong | Err, now: float) -> None: ...

    def handle_lost(self, now: float) -> None:
        """A link has ended, or an attempt at one has failed."""

    def send_heartbeat(self) -> None: ...


class Connection:
    """The client's end of the NATS protocol's handshake and keep-alive.

    The server speaks first, with INFO. We answer with CONNECT and a PING, and the PONG tells us
    that the login was accepted. From then on MSG, PONG and -ERR go to the owner. The states are
    those of `Reconnector`, and `is_logged_in` means ESTABLISHED.

    After any failure it tells the owner, and goes on to the next server. It never gives up by
    itself: the owner reads `failure`, and calls `close`.
    """

    def __init__(
        self,
        *,
        servers: tuple[Address, ...],
        login: Login,
        has_tls: bool,
        owner: Owner,
        rng: Random,
        out: LinkOutbox,
        now: float,
    ) -> None:
        self._login, self._has_tls = login, has_tls
        self._owner, self._out = owner, out
        self._reconnector = Reconnector(
            servers, rng=rng, out=out, now=now, next_server_delay=NEXT_SERVER_DELAY
        )
        self._info: SafeJson | None = None
        """The server's INFO, once we have answered it with CONNECT."""
        self._heartbeat_due = math.inf
        self.unsent_bytes = 0
        """How much has been given to `write`, and has not yet reached the socket."""
        self.failure: DialFailure | None = None
        """Why the last link ended, unless a login has succeeded since."""
        self.failed_at = self.address
        """The server that `failure` is about."""

    @property
    def address(self) -> Address:
        """The server that is in use, or that will be dialled next."""
        return self._reconnector.servers[0]

    @property
    def is_logged_in(self) -> bool:
        return self._reconnector.state is State.ESTABLISHED

    @property
    def deadline(self) -> float:
        return min(self._reconnector.deadline, self._heartbeat_due)

    def write(self, data: bytes) -> None:
        """Send encoded operations. With no link, they are dropped."""
        if link := self._reconnector.link:
            self.unsent_bytes += len(data)
            self._out.send(link, data)

    def set_paused(self, is_paused: bool, now: float) -> None:
        self._reconnector.set_paused(is_paused, now)

    def close(self) -> None:
        self._reconnector.close(flush=True)
        self._forget_link()

    def handle_message(self, link: Link, message: object, now: float) -> None:
        if link != self._reconnector.link:
            return
        self._reconnector.note_alive(now)
        if isinstance(message, Ping):
            self.write(PONG)
        elif self.is_logged_in:
            if isinstance(message, (list, Pong, Err)):
                self._owner.handle_op(message, now)
        elif isinstance(message, Info) and not self._info:
            self._log_in(SafeJson(message.fields), now)
        elif isinstance(message, Err):
            self._fail(self._refusal(message.text), now)
        elif isinstance(message, Pong) and self._info:
            self._reconnector.establish(now, SILENCE_TIMEOUT)
            self.failure, self._heartbeat_due = None, now + HEARTBEAT_INTERVAL
            self._owner.handle_logged_in(self._info, now)

    def handle_link(self, link: Link, state: LinkState, now: float) -> None:
        if link != self._reconnector.link:
            return
        match state:
            case Sent(size, idle):
                self.unsent_bytes -= size
                # The server is taking a long write, and our PING cannot overtake that.
                if not idle:
                    self._reconnector.note_alive(now)
            case PartialInput():
                self._reconnector.note_alive(now)
            case Connected():
                self._reconnector.handle_connected(now, LOGIN_TIMEOUT)
            case Rejected():
                self._fail(DialFailure("does not speak NATS"), now)
            case Eof() | Closed(is_tls=False) if (
                self._has_tls and self._info and not self.is_logged_in
            ):
                self._fail(DialFailure(f"is out of reach: {HUNG_UP}"), now)
            case Eof():
                self._fail(DialFailure("hung up"), now)
            case Closed(reason):
                self._fail(DialFailure(f"is out of reach: {reason}"), now)

    def handle_deadline(self, now: float) -> None:
        if self._reconnector.handle_deadline(now):
            why = "went silent" if self.is_logged_in else "has not answered as a NATS server does"
            self._fail(DialFailure(why), now)
        elif now >= self._heartbeat_due:
            self._heartbeat_due = now + HEARTBEAT_INTERVAL
            # A login alone proves little: the server may drop us at our first operation.
            self._reconnector.backoff.reset()
            self._owner.send_heartbeat()

    def _log_in(self, info: SafeJson, now: float) -> None:
        """Answer the server's INFO, unless that shows a server that we cannot use."""
        if info["tls_required"].value and not self._has_tls:
            self._fail(DialFailure("wants TLS", "version"), now)
        elif not info["headers"].value:
            self._fail(DialFailure("is too old: it takes no headers", "version"), now)
        elif info["max_payload"].number <= KIB:
            self._fail(DialFailure("needs a max_payload of more than 1 KiB", "version"), now)
        else:
            self._info = info
            fields = {"verbose": False, "pedantic": False, "tls_required": self._has_tls}
            fields |= {"headers": True, "no_responders": True}
            names = {"name": "walkinghead", "lang": "python", "version": "1", "protocol": 1}
            login = self._login.fields(info["nonce"].text)
            self.write(encode_json_op(b"CONNECT", {**fields, **names, **login}) + PING)

    def _refusal(self, text: str) -> DialFailure:
        """Describe an -ERR that came in answer to CONNECT."""
        lower = text.lower()
        if "authorization violation" in lower or "expired" in lower or "revoked" in lower:
            ours = "credentials" if self._login.sign else "secret" if self._login.secret else ""
            hint = white_space_hint(self._login.secret)
            return DialFailure(f"refused our {ours}{hint}" if ours else "wants a secret", "secret")
        return DialFailure(f"refused us: {text:.80}")

    def _fail(self, failure: DialFailure, now: float) -> None:
        self.failure, self.failed_at = failure, self.address
        self._reconnector.fail_over(now)
        self._forget_link()
        self._owner.handle_lost(now)

    def _forget_link(self) -> None:
        self._info, self.unsent_bytes, self._heartbeat_due = None, 0, math.inf
