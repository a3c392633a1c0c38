"""Programs that talk to each other through crashes and partitions, on trio.

The protocols live in subpackages, such as `walkinghead.mesh`. Here is what they share.
"""

import importlib
from typing import TYPE_CHECKING

from ._core.address import Address
from ._core.errors import (
    AuthenticationError,
    BadNameError,
    FolderInUseError,
    LimitError,
    ListenError,
    NotDoneError,
    OutcomeUnknownError,
    PayloadError,
    RefusedError,
    StorageError,
    UnreachableError,
    WalkingheadError,
)
from ._core.limits import Limits
from ._runtime.tls import Tls

if TYPE_CHECKING:
    from . import aio as aio
    from . import blocking as blocking
    from ._core.conversion.codecs import register_conversion
    from ._node.component import Node, open_node
    from ._node.machines.node import NodeStatistics

__all__ = [
    "Address",
    "AuthenticationError",
    "BadNameError",
    "FolderInUseError",
    "LimitError",
    "Limits",
    "ListenError",
    "Node",
    "NodeStatistics",
    "NotDoneError",
    "OutcomeUnknownError",
    "PayloadError",
    "RefusedError",
    "StorageError",
    "Tls",
    "UnreachableError",
    "WalkingheadError",
    "open_node",
    "register_conversion",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        # Loaded on first use, so that `walkinghead.ordering` needs no trio.
        if name in ("aio", "blocking"):
            return importlib.import_module(f"{__name__}.{name}")
        if name == "register_conversion":
            from ._core.conversion import codecs

            return codecs.register_conversion
        if name in __all__:
            from ._node import component

            return getattr(component, name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
