"""A node's links: dialling, handshakes, heartbeats, and what is known of each address.

When two nodes dial each other at once, both keep the link that the lower name dialled.

A node that does not listen is a *client*, as a broker's client is. It sets the pace of the
heartbeats, and its server only answers them. The server waits long, since an application may block
its event loop.

A link is *persistent* if it has heartbeats, and *on demand* if it has none.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable
from random import Random

import attrs

from ..._core.address import Address
from ..._core.buffer_accounting import BufferAccounting
from ..._core.dialler import Dialler
from ..._core.errors import ProtocolError
from ..._core.events import HUNG_UP, DialFailure, refusal_failure
from ..._core.expiry_set import MAX_LATENESS, ExpirySet
from ..._core.identity import random_token
from ..._core.limits import Limits
from ..._core.machine import (
    Accepted,
    Closed,
    Connected,
    Eof,
    LinkState,
    PartialInput,
    Rejected,
)
from ..._core.outbox import Link, LinkOutbox
from ..._core.rate_limited_log import RateLimitedLog
from ..._core.secret_hygiene import white_space_hint
from ..._core.timers import next_tick
from .contract import PeerChange
from .frames import PROTOCOL_VERSION, Heartbeat, Hello, KeepAlive, Refusal
from .handshake import Handshake
from .lanes import Lanes
from .on_demand import OnDemandLinks

HEARTBEATS_PER_TIMEOUT, CLIENT_HEARTBEATS_PER_TIMEOUT = 6, 3
CLIENT_TIMEOUT = 60.0
ANSWER_INTERVAL = 0.1
"""A server answers whatever a client sends with a heartbeat, but no more often than this."""
TIMEOUTS_FOR_A_DIAL = 1.5

_SILENCE = DialFailure("went silent")
_GIVEN_UP = DialFailure("was given up")


@attrs.frozen(kw_only=True)
class NodeConfig:
    """A node's settings, from `open_node`."""

    address: Address | None
    """`None` for a node that does not listen."""
    secret: str = attrs.field(default="", repr=False)
    limits: Limits = attrs.Factory(Limits)
    link_timeout: float = 3.0
    max_heartbeat_interval: float = 5.0


@attrs.define
class Peer:
    """Another node, for as long as one link to it lasts."""

    name: str
    address: Address | None
    lanes: Lanes
    we_dialled: bool
    is_on_demand: bool = False
    answered_at: float = -math.inf
    """When we last sent this client a heartbeat."""
    has_spoken: bool = False
    """Whether it has sent anything since our last heartbeat."""
    silent_intervals: int = 0
    """For how many of our heartbeats in a row it has not."""
    faults: int = 0
    """How many of its messages have been refused since `faults_since`."""
    faults_since: float = -math.inf
    muted: set[int] = attrs.Factory(set)
    """The channels on which its messages are dropped, until they are reset."""


@attrs.frozen
class PeerChanged:
    """For `Machine.handle_peer`."""

    peer: str
    change: PeerChange
    is_client: bool = False


@attrs.frozen
class DialEnded:
    """For `Machine.handle_dial`."""

    address: Address
    outcome: str | DialFailure
    """The name of the node at that address, or why it was not reached."""
    is_on_demand: bool


class Peers:
    """Keeps at most one authenticated link to each other node, and closes those that go silent.

    A link is dialled or accepted, then is in its handshake, then is a `Peer` until it is dropped.

    Invariant: `by_name` and `by_link` hold the same peers, and each change to them is in `events`.
    """

    def __init__(
        self,
        *,
        config: NodeConfig,
        rng: Random,
        out: LinkOutbox,
        peers_in_use: Callable[[], set[str]],
    ) -> None:
        self._peers_in_use = peers_in_use
        self.name = random_token(rng)
        self._config = config
        self._rng = rng
        self._out = out
        self._dialler = Dialler(rng=rng, out=out)
        self._handshakes: dict[Link, Handshake] = {}
        self._handshake_timer = ExpirySet[Link](config.limits.handshake_seconds)
        self._silence = ExpirySet[Link](config.link_timeout)
        self._client_silence = ExpirySet[Link](CLIENT_TIMEOUT)
        self._heartbeat_due = math.inf
        self.by_name: dict[str, Peer] = {}
        self.by_link: dict[Link, Peer] = {}
        self._wanted: dict[Address, None] = {}
        self._answered_as: dict[Address, str] = {}
        """The node that each dialled address led to, which may advertise another address."""
        self.failures: dict[Address, DialFailure] = {}
        self.events: deque[PeerChanged | DialEnded] = deque()
        """For the node to pass on to its machines."""
        self._refusals = RateLimitedLog(out)
        self.unfinished = BufferAccounting[Link].of_input(config.limits)
        self.unsent = BufferAccounting[Link].of_output(config.limits)
        self.on_demand = OnDemandLinks(config.link_timeout, out)
        self._on_demand_dials: dict[Link, Address] = {}
        self._on_demand_timer = ExpirySet[Link](TIMEOUTS_FOR_A_DIAL * config.link_timeout)

    @property
    def deadline(self) -> float:
        return min(
            self._heartbeat_due,
            self._dialler.deadline,
            self._handshake_timer.deadline,
            self._on_demand_timer.deadline,
            self._silence.deadline,
            self._client_silence.deadline,
            self.on_demand.deadline,
        )

    def persistent_names(self) -> list[str]:
        return [name for name in self.by_name if self.is_persistent(name)]

    def is_persistent(self, name: str) -> bool:
        return name in self.by_name and not self.by_name[name].is_on_demand

    def name_at(self, address: Address) -> str | None:
        """The node that is linked at this address, which may be this one."""
        name = self._answered_as.get(address)
        if address == self._config.address or name == self.name:
            return self.name
        if name in self.by_name:
            return name
        return next((peer.name for peer in self.by_name.values() if peer.address == address), None)

    def want(self, addresses: Iterable[Address], now: float) -> None:
        self._wanted = dict.fromkeys(addresses)
        self._redial(now)

    def redial_soon(self, address: Address, now: float) -> None:
        self._dialler.redial_soon(address, now)

    def dial_on_demand(self, address: Address, now: float) -> None:
        """Dial once. A `DialEnded` event says how it went."""
        self._on_demand_dials[link := self._out.dial(address)] = address
        self._on_demand_timer.touch(link, now)

    def make_persistent(self, peer: Peer, now: float) -> None:
        if peer.is_on_demand:
            peer.is_on_demand = False
            self.on_demand.forget(link := peer.lanes.link)
            self._out.send(link, KeepAlive())
            self._start_heartbeats(peer, now)
            self.events.append(PeerChanged(peer.name, PeerChange.LINKED))

    def _redial(self, now: float) -> None:
        names = {at: self.name_at(at) for at in self._wanted}
        for name in names.values():
            if name in self.by_name:
                self.make_persistent(self.by_name[name], now)
        unlinked = dict.fromkeys(at for at, name in names.items() if name is None)
        self._dialler.want(unlinked, now)
        self.failures = {at: failure for at, failure in self.failures.items() if at in unlinked}
        self._answered_as = {
            at: who
            for at, who in self._answered_as.items()
            if at in self._wanted or who in self.by_name or who == self.name
        }

    def handle_link(self, link: Link, state: LinkState, now: float) -> None:
        match state:
            case PartialInput() if peer := self.by_link.get(link):
                self.note_heard(peer, now)
                if peer.is_on_demand:
                    self.on_demand.expect_the_rest(peer.lanes, now)
                    # On a slow link one fragment can outlast the timeout.
                    self.on_demand.owe_heartbeat(link, now)
            case Accepted() if len(self._handshakes) + len(self.by_link) >= self._max_links:
                self._refusals.warn(
                    f"turned a caller away, at the limit of {self._max_links} links"
                )
                self._out.send(link, Refusal("full", str(self._max_links)))
                self._out.disconnect(link)
            case Accepted(secret=secret) | Connected(secret=secret):
                self._start_handshake(link, secret, now)
            case Rejected(reason) | Closed(reason):
                is_inbound = link in self._handshakes and not self._dialled(link)
                if is_inbound and isinstance(state, Closed):
                    self._refusals.note_closed(state)
                is_closed = isinstance(state, Closed) and state.is_refused
                failure = DialFailure(f"cannot be reached: {reason}", is_port_closed=is_closed)
                self.drop(link, failure, now)
            case Eof() if link in self.by_link:
                self.drop(link, DialFailure("has hung up"), now)
            case Eof():
                self.drop(link, DialFailure(f"cannot be reached: {HUNG_UP}"), now)

    @property
    def _max_links(self) -> int:
        return self._config.limits.connections

    def note_heard(self, peer: Peer, now: float) -> None:
        link = peer.lanes.link
        if peer.is_on_demand:
            self.on_demand.note_heard(link, now)
            return
        if peer.address:
            self._silence.touch(link, now)
            peer.has_spoken = True
            return
        self._client_silence.touch(link, now)
        if now >= peer.answered_at + ANSWER_INTERVAL:
            peer.answered_at = now
            self._out.send(link, Heartbeat())

    def _start_handshake(self, link: Link, own_secret: str | None, now: float) -> None:
        address = str(self._config.address or "")
        nonce, dialled = self._rng.randbytes(16), self._dialled(link)
        hello = Hello(PROTOCOL_VERSION, self.name, address, nonce, link in self._on_demand_dials)
        secret = self._config.secret if own_secret is None else own_secret
        key, is_for_client = (
            secret.encode(errors="surrogatepass"),
            own_secret is not None and not dialled,
        )
        self._handshakes[link] = Handshake(hello, key, dialled, is_for_client)
        self._handshake_timer.touch(link, now)
        if dialled:
            self._out.send(link, hello)

    def _dialled(self, link: Link) -> Address | None:
        return self._dialler.attempts.get(link) or self._on_demand_dials.get(link)

    def handle_handshake(self, link: Link, message: object, now: float) -> None:
        handshake = self._handshakes[link]
        if isinstance(message, Refusal):
            self._refuse(link, message, now)
            return
        if (
            isinstance(message, Hello)
            and link in self._on_demand_dials
            and message.name in self.by_name
        ):
            # We know it by another address, or it has dialled us meanwhile. That link will do.
            self._answered_as[self._on_demand_dials[link]] = message.name
            self._end_on_demand_dial(link, message.name)
            self.drop(link, None, now)
            return
        try:
            answer = handshake.answer(message)
        except ProtocolError as fault:
            self.handle_link(link, Rejected(str(fault)), now)
            return
        if answer:
            self._out.send(link, answer)
        if isinstance(answer, Refusal):
            theirs = str(message.version) if isinstance(message, Hello) else ""
            self._refuse(link, attrs.evolve(answer, detail=theirs), now)
        elif handshake.is_done:
            self._establish(link, handshake, now)

    def _refuse(self, link: Link, refusal: Refusal, now: float) -> None:
        dialled = self._handshakes[link].dialled
        if dialled and refusal.reason == "self":
            self._answered_as[dialled] = self.name
        elif not dialled and refusal.reason != "self":
            hint = white_space_hint(self._config.secret) if refusal.reason == "secret" else ""
            self._refusals.warn(f"turned a caller away for its {refusal.reason:.80}{hint}")
        failure = refusal_failure(
            refusal.reason, refusal.detail, PROTOCOL_VERSION, secret=self._config.secret
        )
        self.drop(link, failure, now, flush=True)

    def _establish(self, link: Link, handshake: Handshake, now: float) -> None:
        assert handshake.theirs is not None
        name, dialled = handshake.theirs.name, handshake.dialled
        peer = Peer(name, handshake.their_address, Lanes(link, self._out), dialled is not None)
        if dialled:
            self._answered_as[dialled] = name
        earlier = self.by_name.get(name)
        is_preferred = peer.we_dialled == (self.name < name)
        if earlier and self.on_demand.may_be_half_open(earlier.lanes.link, now):
            is_preferred = True
        if earlier and earlier.we_dialled != peer.we_dialled and not is_preferred:
            self._end_on_demand_dial(link, name)
            self.drop(link, None, now, flush=True)
            return
        self._end_handshake(link, now)
        if earlier:
            self.drop(earlier.lanes.link, None, now, flush=True)
        self._end_on_demand_dial(link, name)
        self.by_name[name] = self.by_link[link] = peer
        if peer.address and (handshake.own.is_quiet or handshake.theirs.is_quiet):
            peer.is_on_demand = True
            self.on_demand.add(link, now)
        else:
            self._start_heartbeats(peer, now)
        self._out.log_debug(
            f"link {link} is open to {peer.address or 'a client'}",
            "we dialled it" if dialled else "it dialled us",
        )
        self.events.append(PeerChanged(name, PeerChange.LINKED, is_client=not peer.address))
        self._redial(now)

    def _start_heartbeats(self, peer: Peer, now: float) -> None:
        self.note_heard(peer, now)
        if peer.address:
            self._heartbeat_due = min(self._heartbeat_due, self._next_heartbeat(now))

    def _end_on_demand_dial(self, link: Link, outcome: str | DialFailure) -> None:
        if address := self._on_demand_dials.pop(link, None):
            self._on_demand_timer.forget(link)
            self.events.append(DialEnded(address, outcome, is_on_demand=True))

    @property
    def _heartbeat_interval(self) -> float:
        count = HEARTBEATS_PER_TIMEOUT if self._config.address else CLIENT_HEARTBEATS_PER_TIMEOUT
        return min(self._config.link_timeout / count, self._config.max_heartbeat_interval)

    def _next_heartbeat(self, now: float) -> float:
        """Clients keep out of step with each other, since a server may have thousands."""
        interval = self._heartbeat_interval
        return next_tick(now, interval) if self._config.address else now + interval

    def _end_handshake(self, link: Link, now: float) -> Address | None:
        self._handshakes.pop(link, None)
        self._handshake_timer.forget(link)
        return self._dialler.end_attempt(link, now) if link in self._dialler.attempts else None

    def drop(
        self, link: Link, failure: DialFailure | None, now: float, *, flush: bool = False
    ) -> None:
        """Close a link. `failure` counts against the address only if the link never opened."""
        self._out.disconnect(link, flush=flush)
        self._silence.forget(link)
        self._client_silence.forget(link)
        self.on_demand.forget(link)
        self.unfinished.note(link, 0)
        self.unsent.note(link, 0)
        self._end_on_demand_dial(link, failure or _GIVEN_UP)
        if (dialled := self._end_handshake(link, now)) and failure:
            self.failures[dialled] = failure
            self._out.log_debug(f"gave up link {link} to {dialled}", f"it {failure.reason}")
        if peer := self.by_link.pop(link, None):
            del self.by_name[peer.name]
            reason = f"it {failure.reason}" if failure else "we have no more use for it"
            self._out.log_debug(f"closed link {link} to {peer.address or 'a client'}", reason)
            change = PeerChange.TIMED_OUT if failure is _SILENCE else PeerChange.UNLINKED
            self.events.append(PeerChanged(peer.name, change, is_client=not peer.address))
        elif dialled:
            outcome = self.name_at(dialled) or failure or _GIVEN_UP
            self.events.append(DialEnded(dialled, outcome, is_on_demand=False))
        if peer or dialled:
            self._redial(now)

    def close(self, now: float) -> None:
        self.want((), now)
        for link in dict.fromkeys(
            (*self.by_link, *self._handshakes, *self._dialler.attempts, *self._on_demand_dials)
        ):
            self.drop(link, None, now, flush=link in self.by_link)

    def handle_deadline(self, now: float) -> None:
        if not self._config.address and now > self._heartbeat_due + MAX_LATENESS:
            self._extend_silence_deadlines(now)
        for link in self._handshake_timer.take_expired(now):
            limit = self._config.limits.handshake_seconds
            if is_inbound := not self._dialled(link):
                self._out.send(link, Refusal("slow", f"{limit:g}"))
            failure = DialFailure(f"did not finish the handshake within {limit:g} s")
            self.drop(link, failure, now, flush=is_inbound)
        for link in self._on_demand_timer.take_expired(now):
            self.drop(link, DialFailure("has not answered"), now)
        for detector in (self._silence, self._client_silence, self.on_demand.awaited):
            for link in detector.take_expired(now):
                if address := self.by_link[link].address:
                    self.failures[address] = _SILENCE
                self.drop(link, _SILENCE, now)
        self.on_demand.send_heartbeats(now)
        for link in self.on_demand.take_unused(now, self._spare_links):
            self.drop(link, None, now, flush=True)
        if now >= self._dialler.deadline:
            self._dialler.handle_deadline(now)
        if now >= self._heartbeat_due:
            self._heartbeat_due = self._next_heartbeat(now) if self._silence else math.inf
            for link in self._silence:
                self._out.send(link, Heartbeat())
                peer = self.by_link[link]
                peer.silent_intervals = 0 if peer.has_spoken else peer.silent_intervals + 1
                peer.has_spoken = False

    def _extend_silence_deadlines(self, now: float) -> None:
        """Forgive silence that is this client's fault: it was held up, and sent no heartbeat."""
        on_time = now - self._heartbeat_interval
        for link in list(self._silence):
            if on_time > self._heartbeat_due:
                self._silence.touch(link, now)
            elif self.by_link[link].has_spoken:
                self._silence.touch(link, on_time)

    def _spare_links(self) -> set[Link]:
        kept = self._peers_in_use()
        return {link for link, p in self.by_link.items() if p.we_dialled and p.name not in kept}
