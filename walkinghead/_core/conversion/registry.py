"""The functions that applications register to encode and decode their own classes."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from .hints import is_subclass, origin_of
from .scalars import ATOMS, SCALARS

C = TypeVar("C")

_BUILT_IN = ATOMS | SCALARS | {object, dict, list, tuple}


class Conversion(NamedTuple):
    """The functions that an application has registered for a class."""

    encode: Callable[[Any], Any]
    decode: Callable[[Any], Any]


class Registry:
    """The conversions of this process, which all threads share."""

    def __init__(self) -> None:
        self.conversions: dict[type, Conversion] = {}
        self.version = object()
        """Replaced after each change, which outdates every converter that was built before."""

    def add(self, kind: type, conversion: Conversion) -> None:
        # Each step is atomic, so there is no lock.
        self.conversions[kind] = conversion
        self.version = object()

    def find(self, kind: type) -> Conversion | None:
        """Return the conversion of a class, or that of its nearest base."""
        if not self.conversions:
            return None
        return next(filter(None, map(self.conversions.get, kind.__mro__)), None)


REGISTRY = Registry()


def is_registered(hint: Any) -> bool:
    return is_subclass(hint, object) and REGISTRY.find(origin_of(hint)) is not None


def register_conversion(
    cls: type[C], *, encode: Callable[[C], object], decode: Callable[[Any], C]
) -> None:
    """Let payloads contain instances of a class of your own.

    Register the conversion in both senders and receivers. It takes effect at once in the whole
    process, including in components that are already open, and it replaces any earlier conversion
    for the class. Any thread may call this function.

    `cls`: The class. The conversion also covers its subclasses. A built-in payload type, such as
    `int` or `list`, raises `ValueError`.

    `encode`: A function that turns an instance into any value that can be sent.

    `decode`: A function that rebuilds the instance, wherever a `payload_type` declares the class.
    It gets the encoded value as that value would arrive without a type. A sender that names a
    `payload_type` also calls `decode`, to check the payload, so it should have no side effects.
    """
    if not isinstance(cls, type):
        raise TypeError(f"cls must be a class, not {type(cls).__name__}")
    if cls in _BUILT_IN:
        raise ValueError(f"{cls.__name__} is built in, and its conversion cannot be replaced")
    for name, function in (("encode", encode), ("decode", decode)):
        if not callable(function):
            raise TypeError(f"{name} must be a function, not {type(function).__name__}")
    REGISTRY.add(cls, Conversion(encode, decode))
