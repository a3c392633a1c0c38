"""Which hosts can reach which, and how fast; and datagrams between them."""

from collections.abc import Callable, Iterable
from typing import Protocol

from .._core.outbox import Outbox
from ._host import Host, Process, Runnable
from ._world import World


class Network:
    def __init__(self, world: World) -> None:
        self.world = world
        self.longest_delay = world.spread(0.001, 0.05)
        self._cuts: set[tuple[str, str]] = set()
        self._on_heal: list[Callable[[], None]] = []

    def delay(self) -> float:
        return self.world.spread(self.longest_delay / 20, self.longest_delay)

    def passes(self, source: Host, target: Host) -> bool:
        return (source.name, target.name) not in self._cuts

    def cut_one_way(self, sources: Iterable[Host], targets: Iterable[Host]) -> None:
        names = [target.name for target in targets]
        self._cuts |= {(s.name, name) for s in sources for name in names if s.name != name}

    def cut(self, side: Iterable[Host], other_side: Iterable[Host]) -> None:
        side, other_side = list(side), list(other_side)
        self.cut_one_way(side, other_side)
        self.cut_one_way(other_side, side)

    def heal(self) -> None:
        self._cuts.clear()
        waiting, self._on_heal = self._on_heal, []
        for action in waiting:
            action()

    def when_healed(self, action: Callable[[], None]) -> None:
        self._on_heal.append(action)


class PeerMachine(Runnable, Protocol):
    def handle_message(self, peer: str, message: object, now: float) -> None: ...


class Datagrams:
    """Messages by the peer's name, which are lost, repeated and reordered while it is `stormy`."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self.world = world = network.world
        self.processes: dict[str, PeerProcess] = {}
        self.stormy = True
        self._loss, self._repeat, self._straggle = (
            world.rng.choice((0, world.spread(0.005, 0.2))) for _ in range(3)
        )

    def send(self, sender: "PeerProcess", peer: str, message: object) -> None:
        def arrive() -> None:
            target = self.processes.get(peer)
            if target and self._network.passes(sender.host, target.host):
                target.receive(sender.name, message)

        if not self.stormy:
            self.world.after(self._network.longest_delay / 20, arrive)
            return
        if self._strikes("datagram lost", self._loss):
            return
        for _ in range(1 + self._strikes("datagram repeated", self._repeat)):
            late = self._strikes("datagram held back", self._straggle)
            self.world.after(self.world.spread(0.05, 5) if late else self._network.delay(), arrive)

    def _strikes(self, fault: str, probability: float) -> bool:
        struck = self.world.chance(probability)
        self.world.counts[fault] += struck
        return struck


class PeerProcess(Process):
    def __init__(
        self, name: str, host: Host, datagrams: Datagrams, machine: PeerMachine, out: Outbox[str]
    ) -> None:
        super().__init__(host, machine, out.journal)
        self.name = name
        self._peer_machine = machine
        self._datagrams = datagrams
        self._out = out
        datagrams.processes[name] = self

    def receive(self, sender: str, message: object) -> None:
        self.world.counts[type(message).__name__] += 1
        self.world.trace(self.name, f"{sender} {type(message).__name__}".encode())
        self.step(lambda now: self._peer_machine.handle_message(sender, message, now))

    def _carry_out(self) -> None:
        for peer, message in self._out.take_sends():
            self._datagrams.send(self, peer, message)
