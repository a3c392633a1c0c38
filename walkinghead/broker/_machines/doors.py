"""Puts a broker, or a client, on a node. A link is a connection, and one channel carries it."""

import math

import attrs

from ..._core.address import Address
from ..._core.errors import AuthenticationError, RefusedError, UnreachableError
from ..._core.events import Notice
from ..._core.outbox import Link
from ..._node.machines.node import NodeMachine
from .broker import BrokerMachine
from .client import ClientMachine
from .messages import CHANNEL, LANE_OF, MESSAGES

LINK_TIMEOUT = 12.0
NOTE_AFTER = 1.0


def _send(node: NodeMachine, peer: str, message: object) -> None:
    node.send(peer, CHANNEL, LANE_OF[type(message)], MESSAGES.encode(message))


class BrokerDoor:
    def __init__(self, broker: BrokerMachine, node: NodeMachine, now: float) -> None:
        if CHANNEL in node.channels:
            raise RefusedError("this node has a broker already")
        self._broker = broker
        self._node = node
        self._links: dict[str, Link] = {}
        self.is_closed = self.is_closing = False
        """While closing it hears no more, so that its own going counts against no message."""
        node.attach(self)
        node.channels[CHANNEL] = self
        for peer in list(node.peers.by_name):
            self.handle_peer(peer, now)

    @property
    def deadline(self) -> float:
        return self._broker.deadline

    def close(self, now: float) -> None:
        self.is_closed = self.is_closing = True
        self._node.detach(self, now)
        for link in self._links.values():
            if link in self._node.peers.by_link:
                self._node.peers.drop(link, None, now, flush=True)

    def handle_peer(self, peer: str, now: float) -> None:
        linked = self._node.peers.by_name.get(peer)
        link = linked.lanes.link if linked and not linked.address else None
        if self.is_closing or link == self._links.get(peer):
            return
        if peer in self._links:
            self._broker.handle_lost(self._links.pop(peer), now)
        if link:
            self._links[peer] = link
            self._broker.handle_connected(link)
        self._carry_out()

    def handle_message(self, peer: str, data: bytes, now: float) -> None:
        if peer in self._links and not self.is_closing and (message := MESSAGES.decode(data)[0]):
            self._broker.handle_message(self._links[peer], message, now)
            self._carry_out()

    def handle_deadline(self, now: float) -> None:
        self._broker.handle_deadline(now)
        self._carry_out()

    def handle_stored(self, now: float) -> None:
        self._broker.handle_stored(now)
        self._carry_out()

    def _carry_out(self) -> None:
        out, node = self._broker.out, self._node
        for link, message in out.take_sends():
            if peer := node.peers.by_link.get(link):
                _send(node, peer.name, message)
        node.out.events += out.take_events()

    def check_invariants(self) -> None:
        self._broker.check_invariants()


@attrs.frozen(kw_only=True)
class ClientConfig:
    broker: Address
    connect_timeout: float = 30.0
    reconnect_timeout: float = math.inf


class ClientDoor:
    """Keeps a link to the broker, and gives up when it has been without one for too long."""

    def __init__(
        self, client: ClientMachine, config: ClientConfig, node: NodeMachine, now: float
    ) -> None:
        self._client = client
        self._config = config
        self._node = node
        self._link: Link | None = None
        self._patience = config.connect_timeout
        self._note_at, self._give_up_at = now + NOTE_AFTER, now + self._patience
        self._has_complained = False
        node.attach(self)
        node.channels[CHANNEL] = self
        node.want(self, [config.broker], now)

    @property
    def deadline(self) -> float:
        return min(self._client.deadline, self._note_at, self._give_up_at)

    def is_written(self) -> bool:
        """Whether all that there was to say has left this process, or never will."""
        peer = self._node.peers.by_link.get(self._link or 0)
        return not peer or (self._client.deadline != -math.inf and peer.lanes.is_written())

    def handle_peer(self, peer: str, now: float) -> None:
        peers, address = self._node.peers, self._config.broker
        if (link := next(iter(peers.by_link), None)) != self._link:
            self._link = link
            if self._client.is_connected:
                self._patience = self._config.reconnect_timeout
                self._note_at, self._give_up_at = now + NOTE_AFTER, now + self._patience
                self._client.handle_lost(now)
        failure = peers.failures.get(address)
        if failure and failure.refusal in ("secret", "version"):
            kind = AuthenticationError if failure.refusal == "secret" else RefusedError
            self._give_up(kind(self._obstacle()), now)

    def handle_message(self, peer: str, data: bytes, now: float) -> None:
        if message := MESSAGES.decode(data)[0]:
            self._client.handle_message(message, now)
        if self._client.is_connected:
            self._note_at = self._give_up_at = math.inf
            if self._has_complained:
                self._has_complained = False
                self._node.out.emit(Notice(f"reached the broker at {self._config.broker}"))

    def handle_deadline(self, now: float) -> None:
        if now >= self._give_up_at:
            complaint = f"gave up after {self._patience:g} s: {self._obstacle()}"
            self._give_up(UnreachableError(complaint), now)
        if now >= self._note_at:
            self._note_at, self._has_complained = math.inf, True
            self._node.out.emit(Notice(f"{self._obstacle()}; trying again", warning=True))
        self._client.handle_deadline(now)
        sends, self._client.sends = self._client.sends, []
        if peer := self._node.peers.by_link.get(self._link or 0):
            for message in sends:
                _send(self._node, peer.name, message)

    def _give_up(self, error: UnreachableError | RefusedError, now: float) -> None:
        self._note_at = self._give_up_at = math.inf
        self._node.want(self, (), now)
        self._client.fail(error)

    def _obstacle(self) -> str:
        address = self._config.broker
        if self._link:
            return f"the node at {address} has no broker"
        failure = self._node.peers.failures.get(address)
        return f"the broker at {address} {failure.complaint if failure else 'has not answered'}"

    def check_invariants(self) -> None:
        assert self._link or not self._client.is_connected
