"""The library's errors. Each says whether the operation did not happen or may have."""

from .sanitize import sanitize


class WalkingheadError(Exception):
    """The base class of every error that this library defines.

    A mistaken argument raises `TypeError` or `ValueError` instead, and a call at the wrong time
    raises `RuntimeError`. An object that has been closed raises `trio.ClosedResourceError`.
    """

    def __str__(self) -> str:
        return sanitize(super().__str__())  # It may quote a peer.


class NotDoneError(WalkingheadError):
    """The operation did not happen, so trying it again is safe, though it may fail again."""


class OutcomeUnknownError(WalkingheadError):
    """The operation may have happened, or may yet happen, so a retry may repeat it."""


class RefusedError(NotDoneError):
    """The other side, or this node, refused the operation. The message gives the reason."""


class AuthenticationError(RefusedError):
    """The secret was wrong, or the user's name is unknown."""


class BadNameError(RefusedError, ValueError):
    """A name, a topic or a pattern is empty or malformed. The message says how.

    A name that is only too long raises `LimitError` instead.
    """


class LimitError(NotDoneError):
    """A size or a count exceeded a limit. The message names the limit."""


class ConflictError(NotDoneError):
    """A key did not have the expected revision, or a lock was already held."""


class LockLostError(WalkingheadError):
    """A lock's lease ran out while its block was open, so another client may hold the lock."""


class UnreachableError(NotDoneError):
    """The other side did not answer in time. The message gives the last obstacle."""


class ListenError(NotDoneError):
    """The address could not be listened on, for example because its port is in use."""


class StorageError(WalkingheadError):
    """The data folder cannot be used, or a write to it failed.

    The folder may be damaged, come from a newer release, or have been changed while it was open.
    """


class FolderInUseError(StorageError):
    """Another server has the data folder open, in this process or in another."""


class PayloadError(WalkingheadError):
    """A received payload does not fit the `payload_type`. Other messages are not affected."""


class ProtocolError(WalkingheadError):
    """A peer broke the protocol.

    The node resets that peer's channel or closes its link. Other peers are not affected.
    """
