"""A server's statistics, and the tables that `walkinghead status` shows of it."""

import attrs

from ..._core.address import Address
from ..._core.status import Row, Status, merge, row_of
from .server_list import ServerList
from .topology import Topology


@attrs.frozen(kw_only=True)
class MeshServerStatistics:
    """A snapshot of a mesh server's state, from `MeshServer.statistics`.

    The running totals start from zero each time that the server starts.

    `id`: This server's id.

    `servers`: The addresses of this server and of every server that it hears, directly or by relay.

    `voters`: The ids of the servers that vote on registrations.

    `leader`: The id of the voters' leader, or `None` if no leader is known.

    `eliminated`: The ids of the servers that have been eliminated.

    `links`: How many servers have a direct link to this one.

    `connections`: How many clients are connected, whether or not they have logged in.

    `clients`: How many clients are logged in.

    `users`: How many users are registered.

    `activities_delivered`: How many activities this server has delivered.

    `activities_lost`: How many activities no server still had when this server tried to fetch them.

    `log_bytes`: How much of `MeshSettings.log_bytes` is in use.

    `redirects`: How many clients this server has sent to another server.

    `stuck_clients`: How many clients this server has disconnected for reading too slowly.

    `messages_relayed`: How many messages this server has relayed between other servers.
    """

    id: str
    servers: tuple[Address, ...]
    voters: tuple[str, ...]
    leader: str | None
    eliminated: tuple[str, ...]
    links: int
    connections: int
    clients: int
    users: int
    activities_delivered: int
    activities_lost: int
    log_bytes: int
    redirects: int
    stuck_clients: int
    messages_relayed: int


def mesh_status(
    statistics: MeshServerStatistics, topology: Topology, server_list: ServerList
) -> Status:
    """Return a row for the server itself, and a row for each server that it knows of."""
    own = topology.own
    reachable = {each.sender_id: each for each in (own, *topology.reachable())}
    addresses = server_list.addresses | {member: each.address for member, each in reachable.items()}

    def reach(member: str) -> str:
        if member in reachable:
            is_linked = member in topology.neighbours
            return "self" if member == own.sender_id else "linked" if is_linked else "relayed"
        return "eliminated" if member in statistics.eliminated else "silent"

    rows: list[Row] = [
        {
            "name": member,
            "address": str(address),
            "reach": reach(member),
            "load": reachable[member].load if member in reachable else 0,
            "votes": member in statistics.voters,
            "leads": member == statistics.leader,
        }
        for member, address in sorted(addresses.items(), key=lambda pair: pair[1])
    ]
    server = {"address": str(own.address), **row_of(statistics, "voters", "leader", "eliminated")}
    return merge([{"mesh": server, "roster": rows}])
