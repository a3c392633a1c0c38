"""How a protocol machine acts on the world: through its channel on a node."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from random import Random
from typing import TypeVar

from ..._core.address import Address
from ..._core.arguments import expect
from ..._core.errors import LimitError, RefusedError
from ..._core.events import DialFailure, LogEvent, Wakeup
from ..._core.interleaving import LANE_BYTES
from ..._core.limits import Limits, describe_size
from ..._core.records import KeyValueJournal
from ..._core.seeds import Seeds, addresses_of
from .channel_numbers import number_for
from .contract import Machine
from .lanes import LANES_IN_A_CHANNEL, REPLY_LANE
from .node import Attachment, NodeMachine
from .peers import Peer

M = TypeVar("M", bound=Machine)

_LANES = frozenset((*range(LANES_IN_A_CHANNEL), REPLY_LANE))


class Channel:
    """A machine's interface to its node, for messages, links, records and the log.

    `open_component` makes the channel, and passes it to the machine. No method blocks or does I/O.
    Each method records a request, which the node carries out after the machine's input returns.

    A *peer* is the id of another node, and is new each time that node starts. On one lane, messages
    to a peer arrive once and in order, until `Machine.handle_peer` is called for that peer. A
    message that is sent after a `put` leaves only once that record is on disk.

    `rng`: A `random.Random`. Take all the machine's random numbers from it, so that a seed can
    repeat a test.

    `recovered`: The records that were on disk when the component was opened, by key.
    """

    rng: Random
    recovered: Mapping[str, bytes]

    def __init__(
        self,
        node: NodeMachine,
        rng: Random,
        *,
        is_polled: bool = False,
        serves_clients: bool = False,
        journal: KeyValueJournal | None = None,
    ) -> None:
        self._node, self._peers = node, node.peers
        self._attachment = Attachment(Machine(), is_polled, serves_clients)
        node.attach(self._attachment)
        self._number: int | None = None
        self._max_bytes = math.inf
        """The library's own protocols check their payloads before they add their headers."""
        self._journal = journal
        self._held: deque[tuple[int, str, Peer | None, int, bytes]] = deque()
        """Messages that wait for the disk, each with its LSN, its peer, its link and its lane."""
        self._held_bytes = 0
        self._seeds: Seeds = {}
        self._wanted: tuple[Address, ...] = ()
        self.rng = rng
        self.recovered = journal.recovered if journal else {}

    def __repr__(self) -> str:
        return f"<Channel of the node at {self.address}>"

    # This node.

    @property
    def node_id(self) -> str:
        """This node's id, which other nodes see as `peer`."""
        return self._node.name

    @property
    def address(self) -> Address | None:
        """The node's advertised address, or `None` if the node does not listen."""
        return self._node.config.address

    @property
    def limits(self) -> Limits:
        """The node's `Limits`."""
        return self._node.config.limits

    @property
    def link_timeout(self) -> float:
        """How many seconds a link may be silent before the node closes it."""
        return self._node.config.link_timeout

    # Messages.

    def send(self, peer: str, data: bytes, *, lane: int = 0) -> None:
        """Send a message to a peer. If there is no link to the peer, the message is dropped.

        `peer`: The receiver's id. A machine may also send to itself, at `node_id`.

        `data`: The message, as `bytes`. If it is longer than `Limits.message_bytes`, this raises
        `LimitError`.

        `lane`: 0, 1, 2, 3 or 255. Each lane keeps its own order, and lanes take turns on the link,
        so a long message delays only its own lane. On a link from `dial`, send replies on lane
        255. That saves the heartbeat with which the receiver answers a message on any other lane.
        """
        if type(data) is not bytes or type(peer) is not str:
            kinds = f"{type(peer).__name__} and {type(data).__name__}"
            raise TypeError(f"send takes a peer's id and bytes, not {kinds}")
        if len(data) > self._max_bytes:
            limit = describe_size(self.limits.message_bytes)
            raise LimitError(f"the message is past the node's Limits.message_bytes of {limit}")
        if lane not in _LANES:
            raise ValueError(f"the lane must be 0, 1, 2, 3 or {REPLY_LANE}, not {lane!r}")
        if self._number is None:
            return
        if not self._journal or self._journal.is_idle:
            self._node.send(peer, self._number, lane, data)
        else:
            self._hold(peer, lane, data)

    @property
    def is_idle(self) -> bool:
        """Whether none of this node's messages is waiting for the disk or for a link."""
        return not self._held and self._node.is_idle()

    def is_sending(self, peer: str, lane: int) -> bool:
        """Return whether a message to `peer` on this `lane` is waiting for its turn on the link."""
        linked = self._peers.by_name.get(peer)
        return bool(linked and linked.lanes.is_sending(self._number or 0, lane))

    def is_receiving(self, peer: str, lane: int) -> bool:
        """Return whether a message from `peer` on this `lane` has partly arrived.

        On a slow link, the rest of the message can take a long time.
        """
        linked = self._peers.by_name.get(peer)
        return bool(linked and linked.lanes.is_receiving(self._number or 0, lane))

    # Links.

    @property
    def peers(self) -> list[str]:
        """The ids of the listening nodes that have a link to this one.

        They need not have this component open.
        """
        return [name for name, peer in self._peers.by_name.items() if peer.address]

    @property
    def seeds(self) -> Seeds:
        """The current addresses of each entry in `join`. The node keeps links to them all."""
        return self._seeds

    def is_linked(self, peer: str) -> bool:
        """Return whether there is a link to `peer` now."""
        return peer in self._peers.by_name

    def address_of(self, peer: str) -> Address | None:
        """Return the advertised address of `peer`, or `None` if it has none or is not linked."""
        return linked.address if (linked := self._peers.by_name.get(peer)) else None

    def peer_at(self, address: Address) -> str | None:
        """Return the id of the linked node at `address`, or `None`. It may be this node's id."""
        return self._peers.name_at(address)

    def failure_at(self, address: Address) -> DialFailure | None:
        """Return why the node has no link to an `address` that it keeps dialling, or `None`."""
        return self._peers.failures.get(address)

    def keep_links(self, addresses: Iterable[str | Address], now: float) -> None:
        """Keep persistent links, which the node redials with back-off and sends heartbeats on.

        `addresses`: The addresses to keep links to. They replace those of any earlier call. The
        links to `join` are kept in any case.
        """
        self._wanted = tuple(map(Address.parse, addresses))
        wanted = dict.fromkeys((*self._wanted, *addresses_of(self._seeds)))
        self._node.want(self._attachment, wanted, now)

    def dial(self, address: str | Address, now: float) -> None:
        """Try once to open an on-demand link, which has no heartbeats and closes when idle.

        `address`: The node to dial. `Machine.handle_dial` is called with the outcome.
        """
        if (address := Address.parse(address)) not in self._attachment.dialling:
            self._attachment.dialling.add(address)
            self._peers.dial_on_demand(address, now)

    # Records.

    def put(self, key: str, value: bytes | None) -> None:
        """Store or delete a record. If the component has no data folder, nothing is kept.

        The records of one input reach the disk together, or not at all.

        `key`: The record's name, which is printable text.

        `value`: The `bytes` to store, or `None` to delete the record.
        """
        if type(key) is not str or not key.isprintable():
            raise TypeError("a record's key is printable text")
        if value is not None and type(value) is not bytes:
            raise TypeError(f"a record's value is bytes or None, not {type(value).__name__}")
        if self._journal:
            self._journal.put(key, value)

    # The log and the application.

    def emit(self, event: LogEvent | Wakeup) -> None:
        """Write a line to the log, or wake waiting tasks.

        `event`: A `LogEvent` or a `Wakeup`.
        """
        if type(event) is not Wakeup:
            expect("the event", event, LogEvent)
        self._node.out.emit(event)

    def log_debug(self, line: str) -> None:
        """Write a `line` that explains a decision to the logger `walkinghead.decisions`."""
        self._node.out.debug_lines.append(line)

    # Its life.

    def bind(self, number: int | None) -> None:
        """Move to another channel number, as a group does once it knows its id.

        `open_component` has already bound the channel, so most machines never call this.

        `number`: The new channel number, or `None` to stop sending and receiving. If the node
        already uses the number, this raises `RefusedError`.
        """
        if number != self._number and number in self._node.channels:
            raise RefusedError("this node has that channel open already")
        if self._number is not None:
            del self._node.channels[self._number]
        self._number = number
        if number is not None:
            self._node.channels[number] = self._attachment

    def close(self, now: float) -> None:
        """Stop the machine's inputs, and release its links. Later sends are dropped."""
        self.bind(None)
        self._node.detach(self._attachment, now)

    # For whoever runs the machine.

    def _start(self, make_machine: Callable[["Channel", float], M], now: float) -> M:
        """Make the channel's machine, and start giving it inputs."""
        machine = self._attachment.machine = make_machine(self, now)
        self._note_input()
        return machine

    def _open_named(self, name: str) -> None:
        """Take a name's channel, and reset it on each older link so that both ends catch up."""
        self.bind(number := number_for(name))
        self._max_bytes, self._attachment.name = self.limits.message_bytes, name
        for peer in self.peers:
            self._node.reset(self._peers.by_name[peer], number)

    def _note_input(self) -> None:
        self._node.note_input(self._attachment)

    def _set_seeds(self, seeds: Seeds, now: float) -> None:
        self._seeds = seeds
        self.keep_links(self._wanted, now)

    def _hold(self, peer: str, lane: int, data: bytes) -> None:
        assert self._journal is not None
        self._held.append((self._journal.issued, peer, self._peers.by_name.get(peer), lane, data))
        self._held_bytes += len(data)
        if self._held_bytes > LANE_BYTES:
            held, self._held, self._held_bytes = self._held, deque(), 0
            for name in dict.fromkeys(each[1] for each in held):
                if linked := self._peers.by_name.get(name):
                    self._node.reset(linked, self._number or 0, "too much waits for the disk")

    def _handle_stored(self, now: float) -> None:
        assert self._journal is not None
        while self._held and self._held[0][0] <= self._journal.stored:
            _, peer, link, lane, data = self._held.popleft()
            self._held_bytes -= len(data)
            # On a later link the message would pass for the sequel of those that were lost.
            if self._number is not None and self._peers.by_name.get(peer) is link:
                self._node.send(peer, self._number, lane, data)
        self._note_input()


def builtin_channel(node: NodeMachine, number: int | None, machine: Machine) -> Channel:
    """Open the channel of a machine that a node has only one of, and that clients may use."""
    channel = Channel(node, Random(0), is_polled=True, serves_clients=True)
    channel.bind(number)
    channel._attachment.machine = machine
    return channel
