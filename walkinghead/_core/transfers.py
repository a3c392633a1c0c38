"""When a link last moved a long message. A timer that waits behind one must not see silence."""

import math
from collections.abc import Callable

import attrs

from .outbox import Link


@attrs.define
class Transfers:
    arriving_at: float = -math.inf
    leaving_at: float = -math.inf


TransfersOf = Callable[[Link], Transfers]
