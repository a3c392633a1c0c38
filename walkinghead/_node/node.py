"""`open_node`: a node's machine, wired to sockets."""

import logging
import ssl
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial

import attrs
import trio

from .._core.address import Address, is_loopback
from .._core.arguments import expect, expect_positive
from .._core.limits import Limits
from .._core.outbox import LinkOutbox
from .._core.status import Status
from .._runtime.driver import CLOSE_TIMEOUT, Driver
from .._runtime.lifetime import expect_trio, open_background
from .._runtime.logs import log_event
from .._runtime.sockets import Listener
from .._runtime.system import this_system
from .._runtime.tls import Tls
from ._machines.directory import Directory
from ._machines.frames import FrameCodec
from ._machines.node import NodeMachine, NodeStatistics
from ._machines.peers import NodeConfig
from ._machines.status import StatusServer
from .status import fetch_status

logger = logging.getLogger("walkinghead.node")


def start_machine(
    config: NodeConfig,
    tls: Tls | None,
    nursery: trio.Nursery,
    on_event: Callable[[object], None],
) -> tuple[NodeMachine, Driver]:
    out = LinkOutbox()
    machine = NodeMachine(config=config, rng=this_system().secure_random(), out=out)
    driver = Driver(
        machine=machine,
        out=out,
        codec=FrameCodec(),
        limits=config.limits,
        on_event=on_event,
        nursery=nursery,
        tls=tls,
    )
    return machine, driver


def check_access(secret: str | None, tls: Tls | None, limits: Limits) -> None:
    expect("secret", secret, str | None)
    expect("tls", tls, Tls | None)
    expect("limits", limits, Limits)
    if secret == "":
        raise ValueError("the secret is empty")


@attrs.frozen
class Access:
    """Where a node was told to listen, and how it is guarded."""

    host: str | None
    may_be_public: bool
    tls: Tls | None

    def check(self, address: Address) -> None:
        if not (self.may_be_public or is_loopback(address.host)):
            raise ValueError(f"listening on {address} needs a secret, or the insecure option")

    def check_without_tls(self, address: Address) -> None:
        """Check an address at which no certificate can be asked for."""
        self.check(address)
        server = self.tls.server if self.tls else None
        if server and server.verify_mode == ssl.CERT_REQUIRED and not self.may_be_public:
            raise ValueError(
                "UDP goes round mutual TLS, so it needs a secret, or the insecure option"
            )


class Node:
    """A running node, made by `open_node`. A broker, a ring and groups can run on it."""

    def __init__(self, config: NodeConfig, access: Access, nursery: trio.Nursery) -> None:
        self._config, self._access = config, access
        self._machine, self._driver = start_machine(
            config, access.tls, nursery, partial(log_event, logger)
        )
        self._directory = Directory(self._machine)
        self._status = StatusServer(self._machine)
        self._is_closed = False

    def __repr__(self) -> str:
        return f"<Node at {self._config.address or 'no address'}>"

    @property
    def address(self) -> Address:
        """The address at which other nodes reach this one.

        Raises `RuntimeError` if the node does not listen.
        """
        if (address := self._config.address) is None:
            raise RuntimeError("this node does not listen, so it has no address")
        return address

    def statistics(self) -> NodeStatistics:
        """Return a snapshot of the node's id and links."""
        return self._machine.statistics()

    async def _fetch_status(self, address: Address, seconds: float) -> Status:
        return await fetch_status(self._driver, self._machine, self._status, address, seconds)

    def _check_open(self) -> None:
        self._driver.check_caller()
        if self._is_closed:
            raise trio.ClosedResourceError("the node is closed")


@asynccontextmanager
async def open_node(
    listen: str | Address | None = "127.0.0.1:0",
    *,
    secret: str | None = None,
    advertise: str | Address | None = None,
    tls: Tls | None = None,
    insecure: bool = False,
    limits: Limits = Limits(),
    link_timeout: float = 3.0,
) -> AsyncIterator[Node]:
    """Run a node until the block ends.

    A node has one port, one secret and one link to each peer. A broker, a ring and any number of
    groups can share them.

    `listen`: The address to listen on, as `"host:port"` or `"[::1]:port"`. Port 0 picks a free
    port. With `None` the node only makes outgoing connections, which is enough for `list_groups`.

    `secret`: The cluster's shared secret. Nodes link only if their secrets are equal, and a wrong
    secret is refused at once. A node that listens beyond loopback must have a secret, unless
    `insecure` is true.

    `advertise`: The address at which other nodes reach this one. Port 0 stands for the port that
    the node listens on. With `None` the node advertises `listen`, or, if that is a wildcard, the
    address of the computer's outward interface.

    `tls`: A `Tls`, to encrypt all TCP connections. Every peer and client must then use TLS too. A
    node that listens needs a certificate.

    `insecure`: If true, the node may listen beyond loopback without a secret. Anyone who can reach
    the port then has full access.

    `limits`: The `Limits` for the node and all its components.

    `link_timeout`: How many seconds a link may be silent before it counts as dead. This also sets
    the rate of heartbeats, so give every node of a cluster the same value.

    Entering raises `ListenError` if the address cannot be listened on.
    """
    expect_trio()
    check_access(secret, tls, limits)
    expect("insecure", insecure, bool)
    expect_positive("link_timeout", link_timeout)
    host = None if listen is None else Address.parse(listen).host
    access = Access(host, may_be_public=bool(secret or insecure), tls=tls)
    async with AsyncExitStack() as stack:
        listener = address = None
        if listen is not None:
            access.check(Address.parse(listen))
            if tls and not tls.server:
                raise ValueError("a node that listens needs a TLS certificate of its own")
            listener = await stack.enter_async_context(
                this_system().open_listener(Address.parse(listen))
            )
            given = None if advertise is None else Address.parse(advertise)
            address = await this_system().address_to_advertise(listener.address, given, ())
        config = NodeConfig(
            address=address, secret=secret or "", limits=limits, link_timeout=link_timeout
        )
        async with run_node(config, access, listener) as node:
            yield node


@asynccontextmanager
async def run_node(
    config: NodeConfig, access: Access, listener: Listener | None = None
) -> AsyncIterator[Node]:
    """With an address and no `listener`, it serves only the sockets that it is given later."""
    async with open_background() as nursery:
        node = Node(config, access, nursery)
        if config.address:
            node._driver.links.listen(listener or Listener((), config.address))
        try:
            yield node
            node._driver.apply(node._directory.flush, trio.current_time())
            with trio.move_on_after(CLOSE_TIMEOUT):
                await node._driver.wait_until(node._machine.is_idle)
        finally:
            node._is_closed = True
            node._driver.waiters.wake_all()
            node._driver.apply(node._machine.peers.close, trio.current_time())
        await node._driver.wait_closed()
