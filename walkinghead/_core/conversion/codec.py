"""What every codec has in common."""

from abc import ABC, abstractmethod
from enum import IntEnum
from typing import TYPE_CHECKING, Any, NamedTuple

from ..packing import pack_value, unpack_value
from .comparison import expect_same
from .hints import name_of, origin_of
from .misfit import MisfitError
from .scalars import read_extension

if TYPE_CHECKING:
    from .codecs import Codecs

TAG = "_walkinghead_type"
"""The key under which a union names its member, where the data alone would not tell."""


class Match(IntEnum):
    """How well the keys of a map match a type, best first."""

    ALL_FIELDS = 0
    ALL_PARAMETERS = 1
    """Only fields with `init=False` are missing, which earlier releases did not send."""
    REQUIRED_FIELDS = 2
    ANY_KEYS = 3


class Fit(NamedTuple):
    """How well a map suits a member of a union. The least is the best."""

    ignored_keys: int
    match: Match


class Codec(ABC):
    """Converts the values of one type to plain data, and back.

    Invariant: if `write` accepts a value, then `read` gives that value back, as `comparison`
    defines it. A codec that runs an application's code cannot know this beforehand, so it makes
    sure through `verify`. Both methods raise `MisfitError`.

    A codec finds those of its parts when it is first used, since a type may hold itself.
    """

    has_fields = False
    """Whether it writes a map of fields, to which a union can add its tag."""
    unchanged: frozenset[type] = frozenset()
    """The classes whose values both methods return as they are, so a caller can skip the call."""

    def __init__(self, hint: Any, codecs: "Codecs") -> None:
        self.hint = hint
        self.cls = origin_of(hint)
        self.name = name_of(hint)
        self._codecs = codecs

    @abstractmethod
    def write(self, value: Any) -> Any:
        """Return data that msgpack can pack."""

    @abstractmethod
    def read(self, data: Any) -> Any:
        """Return the value for unpacked data, which may be hostile."""

    def fit(self, data: dict[Any, Any]) -> Fit | None:
        """Judge a map at a glance, for a union. `None` rules this type out."""
        return Fit(0, Match.ANY_KEYS)

    def read_back(self, data: Any) -> Any:
        """Return what a receiver would make of written data."""
        return self.read(as_received(data))

    def verify(self, value: Any, data: Any) -> Any:
        """Return `data`, once it is known to arrive as `value`."""
        expect_same(value, self.read_back(data))
        return data

    def _write_verified(self, value: Any) -> Any:
        return self.verify(value, self._codecs.untyped.write(value, in_record=True))

    def _construct(self, *arguments: Any) -> Any:
        try:
            return self.cls(*arguments)
        except Exception as error:  # An application's class may raise anything.
            raise MisfitError.caused_by(error) from error


def as_received(data: Any) -> Any:
    try:
        return unpack_value(pack_value(data), read_extension)
    except OverflowError:
        expect_small_integers(data)
        raise
    except ValueError:
        raise RecursionError from None  # Written data can fail only by its depth.


def expect_small_integers(data: Any) -> None:
    """Find the integer that msgpack has refused. Codecs leave that check to msgpack, for speed."""
    if type(data) is int and not -(2**63) <= data < 2**64:
        raise MisfitError("is an integer of more than 64 bits")
    if isinstance(data, dict | list | tuple):
        for key, item in data.items() if isinstance(data, dict) else enumerate(data):
            try:
                expect_small_integers(key)
            except MisfitError as error:
                raise error.in_key() from None
            try:
                expect_small_integers(item)
            except MisfitError as error:
                is_name = type(key) is str and key.isidentifier()
                raise (error.in_field(key) if is_name else error.in_item(key)) from None
