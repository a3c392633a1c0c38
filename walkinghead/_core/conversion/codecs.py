"""Picks the codec for each type, and keeps the conversions that applications register."""

import enum
import functools
from collections import abc, deque
from collections.abc import Callable
from typing import Any, Literal, TypeVar, get_args, get_origin

from .codec import Codec
from .comparison import ATOMS
from .containers import COLLECTIONS, CollectionCodec, MappingCodec, TupleCodec
from .fields import MAX_CACHED_TYPES, is_model, is_record
from .hints import is_union, origin_of, union_members, unwrap
from .leaves import (
    AnyCodec,
    AtomCodec,
    AtomSubclassCodec,
    CattrsCodec,
    Conversion,
    EnumCodec,
    LiteralCodec,
    RegisteredCodec,
    ScalarCodec,
)
from .models import ModelCodec
from .records import RecordCodec, TypedDictCodec
from .scalars import SCALARS
from .unions import OptionalCodec, UnionCodec
from .untyped import UntypedWriter

C = TypeVar("C")

_BUILT_IN = ATOMS | SCALARS | {object, dict, list, tuple}
_PACKED_BY_MSGPACK = int, float, str, bytes, bytearray, dict, list, tuple


class Codecs:
    """The codecs for one state of the registered conversions, which all threads share.

    Two threads may build a codec for one type at once. Either will do, so there is no lock.
    """

    def __init__(self, conversions: dict[type, Conversion]) -> None:
        self.conversions = conversions
        self.untyped = UntypedWriter(self)
        self._cached = functools.lru_cache(MAX_CACHED_TYPES)(self._build)

    def of(self, hint: Any) -> Codec:
        try:
            hash(hint)
        except TypeError:  # `Annotated` may hold anything.
            return self._build(hint)
        return self._cached(hint)

    def conversion_for(self, kind: type) -> Conversion | None:
        if not self.conversions:
            return None
        return next(filter(None, map(self.conversions.get, kind.__mro__)), None)

    def can_carry(self, hint: Any) -> bool:
        codecs = map(self.of, union_members(hint))
        return any(type(each) is not CattrsCodec or each.is_supported for each in codecs)

    def _build(self, declared: Any) -> Codec:
        if (hint := unwrap(declared)) is not declared:
            return self.of(hint)
        if not is_union(hint):
            return self._codec_class(hint)(hint, self)
        members = union_members(hint)
        if len(members) == 2 and type(None) in members:
            members.remove(type(None))
            return OptionalCodec(hint, self, self.of(members[0]))
        return UnionCodec(hint, self)

    def _codec_class(self, hint: Any) -> Callable[[Any, "Codecs"], Codec]:
        kind = origin_of(hint)
        if kind is Any or kind is Literal:
            return AnyCodec if kind is Any else LiteralCodec
        if not isinstance(kind, type):
            return CattrsCodec
        if kind in ATOMS or kind in SCALARS:
            return AtomCodec if kind in ATOMS else ScalarCodec
        if self.conversion_for(kind):
            return RegisteredCodec
        if issubclass(kind, enum.Enum):
            return EnumCodec
        if is_record(kind) or is_model(kind):
            return RecordCodec if is_record(kind) else ModelCodec
        if issubclass(kind, abc.Mapping):
            return TypedDictCodec if hasattr(kind, "__required_keys__") else MappingCodec
        if _has_fixed_length(hint):
            return TupleCodec
        if kind in COLLECTIONS or issubclass(kind, list | tuple | set | frozenset | deque):
            return CollectionCodec
        return AtomSubclassCodec if issubclass(kind, int | float | str | bytes) else CattrsCodec


def _has_fixed_length(hint: Any) -> bool:
    if get_origin(hint) is tuple:
        return hasattr(hint, "__args__") and ... not in get_args(hint)
    return issubclass(origin_of(hint), tuple) and hasattr(origin_of(hint), "_fields")


class Registry:
    """The conversions of this process. Each change replaces `codecs`, which senders watch."""

    def __init__(self) -> None:
        self._conversions: dict[type, Conversion] = {}
        self.codecs = Codecs(self._conversions)
        self.overrides_msgpack = False
        """Whether msgpack could pack a registered class by itself, and so skip its conversion."""

    def add(self, kind: type, conversion: Conversion) -> None:
        # Each step is atomic, and codecs that were built before the last are dropped by it.
        self._conversions[kind] = conversion
        if issubclass(kind, _PACKED_BY_MSGPACK):
            self.overrides_msgpack = True
        self.codecs = Codecs(self._conversions)


REGISTRY = Registry()


def register_conversion(
    cls: type[C], *, encode: Callable[[C], object], decode: Callable[[Any], C]
) -> None:
    """Let payloads hold instances of a class of your own.

    `encode` turns an instance into any value that can be sent. `decode` rebuilds the instance from
    what arrives, wherever a `payload_type` declares the class, so register it in receivers too.

    This takes effect at once in the whole process, also for what is already open, and replaces an
    earlier conversion for the class. Any thread may call it.
    """
    if not isinstance(cls, type):
        raise TypeError(f"cls must be a class, not {type(cls).__name__}")
    if cls in _BUILT_IN:
        raise ValueError(f"{cls.__name__} is built in, and its conversion cannot be replaced")
    for name, function in (("encode", encode), ("decode", decode)):
        if not callable(function):
            raise TypeError(f"{name} must be a function, not {type(function).__name__}")
    REGISTRY.add(cls, Conversion(encode, decode))
