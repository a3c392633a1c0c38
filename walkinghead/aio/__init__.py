"""walkinghead under asyncio: a mirror of the trio API, which runs on a thread of its own.

Settings, events and errors come from the packages of that API, such as `walkinghead.group`.
"""

from trio import ClosedResourceError, EndOfChannel, WouldBlock

from ._broker import Broker, Client, connect, open_broker
from ._group import Group, list_groups, open_group
from ._mesh import MeshClient, MeshServer, open_mesh_client, open_mesh_server
from ._node import Node, open_node
from ._queues import Consumer, Delivery, Producer, Receipt, Worker
from ._ring import Ring, RingMessage, Scribe, ScribeSubscription, open_ring, open_scribe
from ._store import Lock, Store, Watch
from ._topics import Subscription, TopicMessage

__all__ = [
    "Broker",
    "Client",
    "ClosedResourceError",
    "Consumer",
    "Delivery",
    "EndOfChannel",
    "Group",
    "Lock",
    "MeshClient",
    "MeshServer",
    "Node",
    "Producer",
    "Receipt",
    "Ring",
    "RingMessage",
    "Scribe",
    "ScribeSubscription",
    "Store",
    "Subscription",
    "TopicMessage",
    "Watch",
    "Worker",
    "WouldBlock",
    "connect",
    "list_groups",
    "open_broker",
    "open_group",
    "open_mesh_client",
    "open_mesh_server",
    "open_node",
    "open_ring",
    "open_scribe",
]
