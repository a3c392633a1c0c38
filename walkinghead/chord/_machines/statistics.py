"""The public records of a node's state in the ring and in the trees."""

from typing import Literal

import attrs

from ..._core.address import Address
from .ids import KeyId, NodeRef
from .overlay import OverlayMachine

Role = Literal["root", "forwarder", "subscriber", "publisher"]


@attrs.frozen
class Peer:
    """A node of the ring.

    `id`: The node's position on the ring.

    `address`: The node's advertised address.
    """

    id: KeyId = attrs.field(converter=KeyId)
    address: Address


@attrs.frozen
class Finger:
    """One entry of a node's finger table.

    `power`: The index of the entry, from 0.

    `start`: The id that the entry points to, which is the node's own id plus `2 ** power`.

    `node`: The node that owned `start` when it was last looked up.
    """

    power: int
    start: KeyId = attrs.field(converter=KeyId)
    node: Peer


@attrs.frozen(kw_only=True)
class RingStatistics:
    """A snapshot of what a node knows of its ring, from `Ring.statistics`.

    `me`: This node.

    `predecessor`: The node before this one, or `None` if that is not known.

    `successors`: The nodes after this one, nearest first.

    `fingers`: The finger table. Each node appears once, with the lowest power that leads to it.

    `probed`: Lost neighbours, which this node probes from time to time in case the ring has split.

    `unread`: How many messages are waiting to be received.

    `rerouted`: How many times a message took another path, because the next node had failed.

    `clashes`: How many times this node drew a new id, because another node had the same one.
    """

    me: Peer
    predecessor: Peer | None
    successors: tuple[Peer, ...]
    fingers: tuple[Finger, ...]
    probed: tuple[Peer, ...]
    unread: int
    rerouted: int
    clashes: int


@attrs.frozen(kw_only=True)
class TopicStatistics:
    """A node's position in the tree of one topic.

    `name`: The topic's name.

    `roles`: Which of `"root"`, `"forwarder"`, `"subscriber"` and `"publisher"` this node is.

    `parent`: This node's parent in the tree, or `None`.

    `children`: This node's children in the tree.
    """

    name: str
    roles: tuple[Role, ...]
    parent: Peer | None
    children: tuple[Peer, ...]


@attrs.frozen(kw_only=True)
class ScribeStatistics:
    """A snapshot of a node's part in the topics' trees, from `Scribe.statistics`.

    `topics`: A `TopicStatistics` for each topic in which this node has a role, sorted by name.

    `unconfirmed`: How many messages this node has published that no root has confirmed yet.

    `forwarding_bytes`: The size of the messages that are waiting here for a child, a subscription
    or a root.

    `fetches`: How many times this node has asked a publisher for missing messages.
    """

    topics: tuple[TopicStatistics, ...]
    unconfirmed: int
    forwarding_bytes: int
    fetches: int


def peer_of(contact: NodeRef) -> Peer:
    return Peer(contact.id, Address.parse(contact.address))


def ring_statistics(machine: OverlayMachine) -> RingStatistics:
    table, chord = machine.table, machine.chord
    return RingStatistics(
        me=peer_of(table.me),
        predecessor=peer_of(table.predecessor) if table.predecessor else None,
        successors=tuple(map(peer_of, table.successors)),
        fingers=tuple(Finger(p, start, peer_of(c)) for p, start, c in chord.fingers.full_table()),
        probed=tuple(map(peer_of, chord.merger.lost)),
        unread=len(machine.app_routing.inbox),
        rerouted=machine.router.rerouted,
        clashes=chord.clashes,
    )


def scribe_statistics(machine: OverlayMachine) -> ScribeStatistics:
    trees, publisher, context = machine.trees, machine.publisher, machine.tree_context
    streams = publisher.streams.values() if publisher else ()
    published = {stream.topic for stream in streams if stream.last >= stream.base}

    def status(name: str) -> TopicStatistics:
        tree = trees.by_topic.get(name)
        roles: dict[Role, object] = {
            "root": tree and tree.root,
            "forwarder": tree and tree.children and not tree.root,
            "subscriber": tree and tree.receiver,
            "publisher": name in published,
        }
        return TopicStatistics(
            name=name,
            roles=tuple(role for role, has_it in roles.items() if has_it),
            parent=peer_of(tree.parent) if tree and tree.parent else None,
            children=tuple(map(peer_of, tree.children if tree else ())),
        )

    statuses = map(status, sorted(published | trees.by_topic.keys()))
    return ScribeStatistics(
        topics=tuple(each for each in statuses if each.roles),
        unconfirmed=publisher.unconfirmed if publisher else 0,
        forwarding_bytes=context.usage.queued_bytes + context.usage.waiting_bytes,
        fetches=context.fetches,
    )
