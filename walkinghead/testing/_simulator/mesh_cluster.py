"""Mesh servers on simulated hosts."""

import hashlib
import itertools
from collections.abc import Sequence

from ..._core.address import Address
from ..._core.errors import WalkingheadError
from ..._core.limits import Limits
from ..._core.outbox import LinkOutbox
from ..._raft.config import RaftConfig
from ...mesh._machines.config import MeshSettings, ServerConfig
from ...mesh._machines.events import ActivitiesLost, Failed, HashWanted, Left, Ready, ServersChanged
from ...mesh._machines.server import ServerMachine
from ...mesh._machines.wire.codec import MeshCodec
from .host import Host
from .network import Network
from .tcp import LinkProcess, SimTcp
from .world import World

SECRET = "the mesh's own"


def quick_hash(secret: str, salt: str) -> str:
    """Return a cheap hash that has the form of an argon2id hash."""
    digest = hashlib.sha256(f"{salt} {secret}".encode(errors="surrogatepass")).hexdigest()
    return f"$argon2id$v=19$m=8,t=1,p=1${salt}${digest[:16]}"


class SimulatedServer(LinkProcess):
    """One incarnation of a server, from its start until it crashes or has left."""

    def __init__(self, host: Host, streams: SimTcp, config: ServerConfig) -> None:
        out = LinkOutbox()
        self.config = config
        self.address = config.address
        self.machine = ServerMachine(
            config=config, rng=host.world.fork_rng(), out=out, recovered=host.disk, now=host.clock()
        )
        codec = MeshCodec(config.limits)
        super().__init__(host, streams, self.machine, out, codec, self._handle_event)
        streams.listeners[self.address] = self
        self.is_ready = self.is_leaving = False
        self.reachable: tuple[Address, ...] = ()
        """The addresses in its last `ServersChanged`."""
        self.lost = 0
        self.error: WalkingheadError | None = None

    @property
    def is_serving(self) -> bool:
        return self.alive and self.is_ready and not self.is_leaving

    def leave(self) -> None:
        self.is_leaving = True
        self.step(self.machine.leave)

    def _handle_event(self, event: object) -> None:
        match event:
            case Ready():
                self.when_stored(lambda: setattr(self, "is_ready", True))
            case ServersChanged(servers):
                self.reachable = servers
                self.world.mark(self.lifeline, "view", " ".join(each.host for each in servers))
            case ActivitiesLost(count):
                self.lost += count
            case HashWanted(job, secret, expected):
                salt = expected.split("$")[4] if expected else f"{self.world.rng.getrandbits(64):x}"
                hashed = quick_hash(secret, salt)
                result = hashed if expected in (None, hashed) else None
                self.world.after(
                    self.world.log_uniform(0.01, 0.06),
                    lambda: self.step(lambda now: self.machine.handle_hashed(job, result, now)),
                )
            case Failed() | Left():
                self.error = event.error if isinstance(event, Failed) else None
                self.when_stored(self.crash if self.error else self.exit)


class MeshCluster:
    """The servers of one mesh, and the network between them."""

    def __init__(
        self,
        world: World,
        settings: MeshSettings | None = None,
        raft: RaftConfig | None = None,
        limits: Limits = Limits(),
    ) -> None:
        self.world = world
        self.network = Network(world)
        self.streams = SimTcp(self.network)
        self.settings = settings or MeshSettings()
        self.limits = limits
        self._raft = raft or RaftConfig()
        self.servers: dict[str, SimulatedServer] = {}
        """The latest incarnation on each host."""
        self._names = itertools.count(1)

    def serving(self) -> list[SimulatedServer]:
        return [server for server in self.servers.values() if server.is_serving]

    def start(
        self, host: Host | None = None, join: Sequence[Address] = (), port: int = 3780
    ) -> SimulatedServer:
        host = host or Host(self.world, f"s{next(self._names)}")
        config = ServerConfig(
            address=Address(host.name, port),
            secret=SECRET,
            join=join,
            limits=self.limits,
            settings=self.settings,
            raft=self._raft,
        )
        server = self.servers[host.name] = SimulatedServer(host, self.streams, config)
        return server

    def restart(self, server: SimulatedServer) -> SimulatedServer:
        return self.start(server.host, server.config.join, server.address.port)

    def grow_to(self, size: int) -> list[SimulatedServer]:
        """Start servers, each joining through a random member, until there are `size` of them."""
        while len(self.servers) < size:
            members = [server.address for server in self.serving()]
            server = self.start(join=self.world.rng.sample(members, min(1, len(members))))
            self.world.run(10, until=lambda: len(self.serving()) == len(self.servers))
            assert server.is_serving, "a server could not join a mesh with no faults"
        self.world.run(3)
        return self.serving()
