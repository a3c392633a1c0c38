"""The messages of the key-value store.

A client numbers its *calls*, and each gets one `Answer`. A write belongs to a session, which keeps
its answer until the client has heard it. A watch is a series of long polls, each of which says
where the watch stands. So the broker needs to remember nothing for a watcher that is away.
"""

import enum
from contextlib import suppress

import attrs

from ...._core.arguments import check_name
from ...._core.errors import (
    BadNameError,
    ConflictError,
    LimitError,
    OutcomeUnknownError,
    RefusedError,
    WalkingheadError,
)
from ...._core.limits import KIB, Limits
from ...._core.packing import pack_value, unpack_value

MAX_CALLS = 1000
"""A call is sent only if its number is less than this past the oldest unfinished one's."""
SMALL_ANSWER_BYTES = 16 * KIB
"""The room that a read has at first. It is asked for again if its answer is larger."""
PAGE_BYTES, PAGE_ENTRIES = 256 * KIB, 1000
"""A page of keys or of changes ends at either of these, but has at least one entry."""
MIN_INTEGER, MAX_INTEGER = -(2**63), 2**63 - 1
_MAX_INTEGER_BYTES = 9


def check_text(what: str, text: str, limits: Limits) -> None:
    """Raise `BadNameError` or `LimitError` unless this can be a key, or name a store or a lock."""
    check_name(what, text, limits.name_bytes)
    try:
        text.encode()
    except UnicodeEncodeError:
        raise BadNameError(f"{what} is not Unicode") from None


def add_integers(key: str, value: bytes | None, by: bytes) -> bytes:
    """Do an increment on packed values. Raises `LimitError` or `RefusedError`."""
    total = 0
    for packed in (by,) if value is None else (value, by):
        number = None
        if len(packed) <= _MAX_INTEGER_BYTES:
            with suppress(ValueError):
                number = unpack_value(packed)
        if type(number) is not int:
            raise RefusedError(f"the value of {key} is not an integer of 64 bits")
        total += number
    if not MIN_INTEGER <= total <= MAX_INTEGER:
        raise LimitError(f"the value of {key} would pass the limit of 64 bits")
    return pack_value(total)


def check_revision(key: str, revision: int, expected: int | None) -> None:
    """Raise `ConflictError` unless a condition holds. An absent key has the revision 0."""
    if expected not in (None, revision):
        state = f"has the revision {revision}" if revision else "is absent"
        raise ConflictError(f"the key {key} {state}, and the call expected {expected or 'none'}")


class Status(enum.IntEnum):
    """How a call ended. With any but `DONE` and `UNKNOWN`, it has changed nothing."""

    DONE = 0
    CONFLICT = 1
    LIMIT = 2
    REFUSED = 3
    RETRY = 4
    """The broker is busy, or the answer needs more room. The client sends the call again."""
    UNKNOWN = 5


ERRORS: dict[int, type[WalkingheadError]] = {
    Status.CONFLICT: ConflictError,
    Status.LIMIT: LimitError,
    Status.REFUSED: RefusedError,
    Status.UNKNOWN: OutcomeUnknownError,
}


@attrs.frozen
class OpenStoreSession:
    """Opens or resumes the session, for the writes that follow on this handle."""

    handle: int
    session: str


@attrs.frozen
class StoreSessionOpened:
    """The session is on disk. If its `key` is new, the broker had forgotten it."""

    handle: int
    key: int
    refusal: str = ""
    """The limit that kept the session from being made. The key is then 0."""


@attrs.frozen
class EndStoreSession:
    session: str


@attrs.define
class GetKey:
    """The answer has the key's revision and value, or a revision of 0."""

    handle: int
    number: int
    room: int
    """The bytes that the client has set aside for the answer."""
    store: str
    key: str


@attrs.frozen
class ListKeys:
    """The answer has a page of the keys that follow `after`, and says where the next begins."""

    handle: int
    number: int
    store: str
    prefix: str
    after: str


@attrs.define
class PutKey:
    """The answer has the new revision."""

    handle: int
    number: int
    heard: int
    """The client will never again send a call with this number or a lower one."""
    store: str
    key: str
    value: bytes
    ttl_ms: int = 0
    if_revision: int | None = None


@attrs.frozen
class DeleteKey:
    """The answer has the deletion's revision, or 0 if there was no such key."""

    handle: int
    number: int
    heard: int
    store: str
    key: str
    if_revision: int | None = None


@attrs.frozen
class IncrementKey:
    """The answer has the new revision and value."""

    handle: int
    number: int
    heard: int
    store: str
    key: str
    by: bytes
    """It is packed, as a value is, because it may be negative."""
    ttl_ms: int = 0


Read = GetKey | ListKeys
Write = PutKey | DeleteKey | IncrementKey


@attrs.define
class Answer:
    handle: int
    number: int
    status: int = Status.DONE.value
    revision: int = 0
    value: bytes = b""
    keys: tuple[str, ...] = ()
    more_after: str = ""
    """If more keys may follow, the `after` for the next page."""
    reason: str = ""
    room: int = 0
    """With `RETRY`, the bytes that the answer needs."""

    @classmethod
    def of_error(cls, call: Read | Write, error: WalkingheadError) -> "Answer":
        statuses = (int(status) for status, kind in ERRORS.items() if isinstance(error, kind))
        return cls(
            call.handle, call.number, next(statuses, Status.REFUSED.value), reason=str(error)
        )

    @classmethod
    def retry(cls, call: Read | Write, room: int = 0) -> "Answer":
        return cls(call.handle, call.number, Status.RETRY.value, room=room)


@attrs.frozen
class Position:
    """Where a watch stands. It gets the entries of revision `snapshot`, and then every change."""

    identity: int = 0
    """Tells one history from another, as after a restore from a backup. A new watch has 0."""
    snapshot: int = 0
    after: int = 0
    """It has had all that concerns it up to this revision."""


@attrs.frozen
class PollWatch:
    """Asks for one `Changes`, as soon as there is anything to tell."""

    handle: int
    store: str
    prefix: str
    position: Position


@attrs.frozen
class CloseWatch:
    handle: int


@attrs.frozen
class Changes:
    """Entries in order of revision. An empty value stands for a deletion."""

    handle: int
    position: Position
    is_restart: bool
    """Whether the watch begins again from the present entries, as it does at first."""
    keys: tuple[str, ...] = ()
    values: tuple[bytes, ...] = ()
    revisions: tuple[int, ...] = ()


FOR_STORES = {
    *(GetKey, ListKeys, PutKey, DeleteKey, IncrementKey),
    *(OpenStoreSession, EndStoreSession, PollWatch, CloseWatch),
}
