"""A ring's settings, and what one node needs to know to take part."""

import attrs

from ..._core.address import Address
from ..._core.arguments import positive
from ..._core.limits import Limits
from .ids import MAX_BITS

MAX_SUCCESSORS = 256


@attrs.frozen(kw_only=True)
class RingSettings:
    """The settings of a node in a Chord ring.

    Pass it as `settings` to `open_ring`.

    `bits`: The width of ids, from 1 to 160. Every node of a ring must have the same value, and a
    joiner with another value is refused. Narrow ids are for teaching. If two nodes have the same
    id, at a join or a merge, one of them draws another.

    `successors`: The length of the successor list, from 1 to 256. The ring survives
    `successors - 1` adjacent nodes failing together.

    `calm_interval`: How many seconds pass between checks on the successor while nothing changes. A
    silent neighbour is noticed within this time plus the node's `link_timeout`.
    """

    bits: int = positive(MAX_BITS, MAX_BITS)
    successors: int = positive(20, MAX_SUCCESSORS)
    calm_interval: float = positive(5.0)


@attrs.frozen(kw_only=True)
class RingConfig:
    """The arguments of `open_ring`, together with the name, address and limits of its node."""

    name: str
    address: Address
    join: tuple[Address, ...] = ()
    """The seeds. With none, the node creates a new ring."""
    connect_timeout: float = 30.0
    settings: RingSettings = attrs.Factory(RingSettings)
    limits: Limits = attrs.Factory(Limits)
