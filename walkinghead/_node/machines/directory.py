"""The directory of groups, which every node keeps.

A node that is in any group issues a *listing* of them, and renews it every few seconds. Listings
spread from link to link, and lapse unless renewed, so a group whose members are gone drops out.
A change spreads at once, and mere renewals in batches.

Nodes also answer `Ask`. The answer follows all their listings, so the asker knows what they know.
"""

import math
from collections.abc import Callable

import attrs

from ..._core.address import Address
from ..._core.errors import ProtocolError
from .node import NodeMachine
from .vocabulary import Vocabulary

CHANNEL = 0
RENEWAL = 2.0
RELAY_INTERVAL = 0.5
LIFE_MS = 7000
MOST_LISTINGS = 4096
MOST_BURIED = 256
HUBS = 2


@attrs.frozen
class Entry:
    """A group, as one of its members last saw it."""

    id: int
    name: str
    order: str
    view: int
    nicks: tuple[str, ...]
    is_frozen: bool = False


@attrs.frozen
class Listing:
    node: str
    address: str
    version: int
    groups: tuple[Entry, ...]
    life_ms: int = LIFE_MS


@attrs.frozen
class Listings:
    listings: tuple[Listing, ...]


@attrs.frozen
class Buried:
    """These groups were disbanded, which a member that was cut off must learn."""

    groups: tuple[int, ...]


@attrs.frozen
class Ask:
    name: str
    search: int
    wants_pledge: bool


@attrs.frozen
class Answer:
    search: int
    pledged: bool


_VOCABULARY = Vocabulary({"listings": Listings, "buried": Buried, "ask": Ask, "answer": Answer})


@attrs.frozen
class _Kept:
    listing: Listing
    address: Address
    lapses: float


class Directory:
    def __init__(self, node: NodeMachine) -> None:
        self._node = node
        self._own: dict[int, Entry] = {}
        self._buried: dict[int, None] = {}
        self._version = 0
        self._kept: dict[str, _Kept] = {}
        self._unrelayed: dict[str, str] = {}
        """For each node with a fresh listing, the neighbour that it came from."""
        self._renewal_due = self.deadline = math.inf
        self.claims: set[str] = set()
        """The names of the groups that this node is in, or is joining."""
        self.on_answer: dict[int, Callable[[str, Answer, float], None]] = {}
        self.on_pledge_wanted: dict[str, Callable[[str], bool]] = {}
        node.attach(self)
        node.channels[CHANNEL] = self

    def groups(self) -> dict[int, Entry]:
        """Each group, by the member that has the latest view of it."""
        entries = [entry for kept in self._kept.values() for entry in kept.listing.groups]
        return {entry.id: entry for entry in sorted(entries, key=lambda entry: entry.view)}

    def members_of(self, group: int) -> dict[str, Address]:
        return {
            node: kept.address
            for node, kept in self._kept.items()
            if any(entry.id == group for entry in kept.listing.groups)
        }

    def publish(self, group: int, entry: Entry | None, now: float) -> None:
        if entry == self._own.get(group):
            return
        if entry:
            self._own[group] = entry
        else:
            del self._own[group]
        self._renew(now)
        self._relay(now)

    def is_buried(self, group: int) -> bool:
        return group in self._buried

    def bury(self, group: int) -> None:
        """Neighbours are told now, and others when they link."""
        self._remember_buried((group,))
        for peer in self._node.peers.steady_names():
            self.send(peer, Buried((group,)))

    def _remember_buried(self, groups: tuple[int, ...]) -> None:
        self._buried = dict.fromkeys([*self._buried, *groups][-MOST_BURIED:])

    def send(self, peer: str, message: object) -> None:
        self._node.send(peer, CHANNEL, 0, _VOCABULARY.encode(message))

    def handle_message(self, peer: str, data: bytes, now: float) -> None:
        match _VOCABULARY.decode(data)[0]:
            case Listings(listings):
                changes = [self._keep(listing, peer, now) for listing in listings]
                if any(changes):
                    self._relay(now)
            case Buried(groups):
                self._remember_buried(tuple(g for g in groups if g not in self._buried))
            case Ask(name, search, wants_pledge):
                pledge = self.on_pledge_wanted.get(name)
                self.send(peer, Answer(search, bool(wants_pledge and pledge and pledge(peer))))
            case Answer(search) as answer if search in self.on_answer:
                self.on_answer[search](peer, answer, now)

    def handle_peer(self, peer: str, now: float) -> None:
        if self._node.peers.is_steady(peer):
            self._tell(peer, list(self._kept), now)
            if self._buried:
                self.send(peer, Buried(tuple(self._buried)))

    def handle_deadline(self, now: float) -> None:
        self._kept = {node: kept for node, kept in self._kept.items() if kept.lapses > now}
        if now >= self._renewal_due:
            self._renew(now)
        self._relay(now)
        self.deadline = now + RELAY_INTERVAL if self._kept else math.inf

    def _renew(self, now: float) -> None:
        self._version += 1
        self._renewal_due = now + RENEWAL if self._own else math.inf
        address, groups = str(self._node.config.address), tuple(self._own.values())
        self._keep(Listing(self._node.name, address, self._version, groups), "", now)

    def _keep(self, listing: Listing, via: str, now: float) -> bool:
        """Returns whether it says something new."""
        known = self._kept.get(listing.node)
        if known.listing.version >= listing.version if known else len(self._kept) >= MOST_LISTINGS:
            return False
        try:
            address = Address.parse(listing.address)
        except ValueError as error:
            raise ProtocolError(str(error)) from None
        lapses = now + min(listing.life_ms, LIFE_MS) / 1000
        self._kept[listing.node] = _Kept(listing, address, lapses)
        self._unrelayed[listing.node] = via
        self.deadline = min(self.deadline, now + RELAY_INTERVAL)
        return not known or known.listing.groups != listing.groups

    def _relay(self, now: float) -> None:
        unrelayed, self._unrelayed = self._unrelayed, {}
        for peer in self._node.peers.steady_names():
            self._tell(peer, [n for n, via in unrelayed.items() if peer not in (n, via)], now)
        # Groups stay in one directory after the node that brought them together has gone.
        listed = sorted(node for node, kept in self._kept.items() if kept.listing.groups)
        self._node.want(self, (self._kept[node].address for node in listed[:HUBS]), now)

    def _tell(self, peer: str, nodes: list[str], now: float) -> None:
        # What is passed on has only the rest of its life, so an echo cannot keep it alive.
        listings = [
            attrs.evolve(kept.listing, life_ms=life_ms)
            for kept in filter(None, map(self._kept.get, nodes))
            if (life_ms := int((kept.lapses - now) * 1000) - 50) > 0
        ]
        for start in range(0, len(listings), 16):
            self.send(peer, Listings(tuple(listings[start : start + 16])))

    def check_invariants(self) -> None:
        assert len(self._kept) <= MOST_LISTINGS
