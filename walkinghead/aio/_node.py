"""Nodes under asyncio."""

from contextlib import AbstractAsyncContextManager

from .._core.address import Address
from .._core.limits import Limits
from .._node import node
from .._node._machines.node import NodeStatistics
from .._portal.proxy import Proxy, bind
from .._runtime.tls import Tls
from ._waiting import open_block, run_sync


class Node(Proxy[node.Node]):
    """A running node, made by `open_node`. A broker, a ring and groups can run on it.

    Without trio, the node and all its components share one thread.
    """

    @property
    def address(self) -> Address:
        """The address at which other nodes reach this one.

        Raises `RuntimeError` if the node does not listen.
        """
        return self._inner.address

    async def statistics(self) -> NodeStatistics:
        """Return a snapshot of the node's id and links."""
        return await run_sync(self._portal, self._inner.statistics)


def open_node(
    listen: str | Address | None = "127.0.0.1:0",
    *,
    secret: str | None = None,
    advertise: str | Address | None = None,
    tls: Tls | None = None,
    insecure: bool = False,
    limits: Limits = Limits(),
    link_timeout: float = 3.0,
) -> AbstractAsyncContextManager[Node]:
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
    return open_block(None, Node, bind(node.open_node, locals()))
