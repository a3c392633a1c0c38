"""Keeps our sockets and file locks out of forked children.

A child inherits every descriptor. While the child lives, a peer would not see the parent's
connection end, and a port or a data folder would stay taken after the parent's death.
"""

import os
import weakref
from typing import Protocol, TypeVar


class HasDescriptor(Protocol):
    def fileno(self) -> int: ...


R = TypeVar("R", bound=HasDescriptor)

_resources = weakref.WeakSet[HasDescriptor]()


def release_in_children(resource: R) -> R:
    """Make each forked child drop its copy of a socket or a file. Returns the resource."""
    _resources.add(resource)
    return resource


def _release_all() -> None:
    # Closing would free the number, and the owner's later `close` would hit another file.
    with open(os.devnull, "rb", buffering=0) as placeholder:
        for resource in _resources:
            try:
                descriptor = resource.fileno()
            except ValueError:  # The file is closed.
                continue
            if descriptor >= 0:
                os.dup2(placeholder.fileno(), descriptor, inheritable=False)
    _resources.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_release_all)
