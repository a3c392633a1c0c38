"""Programs that talk to each other through crashes and partitions, on trio.

The protocols live in subpackages, such as `walkinghead.mesh`. Here is what they share.
"""

from ._core.address import Address
from ._core.errors import (
    AuthenticationError,
    LimitError,
    ListenError,
    NotDoneError,
    OutcomeUnknownError,
    RefusedError,
    StorageError,
    UnreachableError,
    WalkingheadError,
)
from ._core.limits import Limits
from ._runtime.tls import Tls

__all__ = [
    "Address",
    "AuthenticationError",
    "LimitError",
    "Limits",
    "ListenError",
    "NotDoneError",
    "OutcomeUnknownError",
    "RefusedError",
    "StorageError",
    "Tls",
    "UnreachableError",
    "WalkingheadError",
]
