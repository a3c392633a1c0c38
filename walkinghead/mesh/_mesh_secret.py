"""Which secret a server starts with. One that it was given is never stored, only that it was."""

import secrets

from .._core.errors import StorageError
from .._core.outbox import LinkOutbox
from .._core.records import Put, Recovered
from ._machines.identity import is_member

_SPACE = "mesh.secret"
_MADE_UP, _WAS_GIVEN = range(2)


def choose_secret(
    given: str | None, recovered: Recovered, out: LinkOutbox, *, founding: bool, insecure: bool
) -> str:
    """Empty if the mesh has none."""
    stored = recovered.get(_SPACE, {})
    if given == "":
        raise ValueError("the secret is empty")
    if given:
        if _WAS_GIVEN not in stored:
            out.persist(Put(_SPACE, _WAS_GIVEN, b""))
        return given
    if _MADE_UP in stored:
        if not stored[_MADE_UP].isalnum():
            raise StorageError("the mesh's secret is unreadable")
        return stored[_MADE_UP].decode()
    if is_member(recovered) and _WAS_GIVEN in stored and not insecure:
        raise ValueError("the data folder belongs to a mesh with a secret, and none was given")
    if insecure or is_member(recovered) or not founding:
        return ""
    secret = secrets.token_hex(16)
    out.persist(Put(_SPACE, _MADE_UP, secret.encode()))
    return secret
