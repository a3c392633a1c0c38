"""Tells a node's status to whoever has a link to it, and so has its secret."""

import math
from collections.abc import Callable

import attrs

from ..._core.address import Address
from ..._core.codec import MessageCodec
from ..._core.errors import RefusedError, UnreachableError, WalkingheadError
from ..._core.events import DialFailure, LogEvent
from ..._core.status import Status, merge, read_status, write_status
from .channel import builtin_channel
from .channel_numbers import STATUS
from .contract import Machine, PeerChange
from .frames import IS_A_MESH
from .node import NodeMachine


@attrs.frozen
class StatusRequest:
    pass


@attrs.frozen
class StatusResponse:
    json: str


_CODEC = MessageCodec({"status?": StatusRequest, "status": StatusResponse})


class StatusServer(Machine):
    """Owns the status channel: it answers requests, and passes on replies to a `StatusClient`."""

    def __init__(self, node: NodeMachine) -> None:
        self._node = node
        self.sources: dict[object, Callable[[], Status]] = {}
        """Each component adds its own."""
        self.on_status: Callable[[Status], None] = lambda status: None
        self._channel = builtin_channel(node, STATUS, self)

    def request(self, peer: str) -> None:
        self._channel.send(peer, _CODEC.encode(StatusRequest()))

    def status(self) -> Status:
        node, peers = self._node, self._node.peers
        links = [
            {"peer": str(peer.address), "id": name, "quiet": not peers.is_persistent(name)}
            for name, peer in peers.by_name.items()
            if peer.address
        ]
        address = node.config.address
        own = {
            # The node that hosts a folder's broker has no port.
            "address": str(address) if address and address.port else "",
            "id": node.name,
            "links": len(links),
            "clients": len(peers.by_name) - len(links),
            "channel_resets": node.statistics().channel_resets,
        }
        unreached = [
            {"peer": str(address), "reason": failure.reason}
            for address, failure in peers.failures.items()
            if not peers.name_at(address)
        ]
        first: Status = {"node": own, "links": sorted(links, key=str), "unreached": unreached}
        return merge([first, *(source() for source in self.sources.values())])

    def handle_message(self, peer: str, data: bytes, now: float) -> None:
        match _CODEC.decode(data):
            case StatusRequest():
                self._channel.send(peer, _CODEC.encode(StatusResponse(write_status(self.status()))))
            case StatusResponse(text):
                self.on_status(read_status(text))


class NotANodeError(RefusedError):
    """It is a mesh server."""


class StatusClient(Machine):
    """Asks one node for its status, from a node that has no other peer."""

    def __init__(
        self, node: NodeMachine, server: StatusServer, address: Address, timeout: float, now: float
    ) -> None:
        self._server, self._address = server, address
        self._expires_at = now + timeout
        self.outcome: Status | WalkingheadError | None = None
        self._has_warned = False
        server.on_status = self._end
        self._channel = builtin_channel(node, None, self)
        self._channel.keep_links([address], now)
        for peer in self._channel.peers:
            server.request(peer)

    @property
    def deadline(self) -> float:
        return self._expires_at if self.outcome is None else math.inf

    def handle_peer(self, peer: str, change: PeerChange, now: float) -> None:
        if self._channel.is_linked(peer):
            self._server.request(peer)

    def handle_dial(self, address: Address, outcome: str | DialFailure, now: float) -> None:
        if not (failure := self._channel.failure_at(address)):
            return
        if IS_A_MESH in failure.reason:
            self._end(NotANodeError(f"{address} is a mesh server, not a node"))
        elif failure.is_final:
            self._end(failure.as_error(self._obstacle()))
        elif not self._has_warned:
            self._has_warned = True
            self._channel.emit(LogEvent(f"{self._obstacle()}; trying again", warning=True))

    def handle_deadline(self, now: float) -> None:
        self._end(UnreachableError(self._obstacle()))

    def _obstacle(self) -> str:
        failure = self._channel.failure_at(self._address)
        return f"{self._address} {failure.reason if failure else 'has not answered'}"

    def _end(self, outcome: Status | WalkingheadError) -> None:
        self.outcome = self.outcome or outcome
