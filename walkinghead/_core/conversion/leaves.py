"""Codecs for types whose values have no typed parts."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn, get_args

import cattrs

from ..packing import frozen
from .codec import Codec, Fit, as_received
from .comparison import ATOMS, is_same
from .misfit import MisfitError, unknown_class, wrong_type
from .scalars import from_text, to_extension

if TYPE_CHECKING:
    from .codecs import Codecs


class Conversion(NamedTuple):
    """The functions that an application has registered for a class."""

    encode: Callable[[Any], Any]
    decode: Callable[[Any], Any]


class AnyCodec(Codec):
    """For `Any`, which tells a receiver nothing. So it takes only what arrives as itself."""

    unchanged = ATOMS

    def write(self, value: Any) -> Any:
        return self._codecs.untyped.write(value, must_return=True)

    def read(self, data: Any) -> Any:
        return data


class AtomCodec(Codec):
    """For `None`, `bool`, `int`, `float`, `str` and `bytes`. Only a float is made from another."""

    def __init__(self, hint: Any, codecs: "Codecs") -> None:
        super().__init__(hint, codecs)
        self.unchanged = frozenset([hint])

    def write(self, value: Any) -> Any:
        if type(value) is self.cls:
            return value
        data = self._codecs.untyped.write(value, in_record=True)
        if type(data) is not self.cls and (type(data), self.cls) != (int, float):
            raise wrong_type(self.name, value)
        return self.verify(value, data)

    def read(self, data: Any) -> Any:
        if type(data) is self.cls:
            return data
        if self.cls is float and isinstance(data, int):
            return float(data)
        raise MisfitError("must be a number" if self.cls is float else f"must be {self.name}")

    def fit(self, data: dict[Any, Any]) -> Fit | None:
        return None


class AtomSubclassCodec(Codec):
    """For an application's subclass of `int`, `float`, `str` or `bytes`."""

    def write(self, value: Any) -> Any:
        data = self._write_verified(value)
        if state := getattr(value, "__dict__", None):
            rebuilt = vars(self.read_back(data))
            for name in state:
                if name not in rebuilt or not is_same(state[name], rebuilt[name]):
                    raise MisfitError("would be lost").in_field(name)
        return data

    def read(self, data: Any) -> Any:
        base = next(each for each in self.cls.__mro__ if each in ATOMS)
        return self._construct(self._codecs.of(base).read(data))


class ScalarCodec(Codec):
    """For the classes in `scalars`. It also reads their text, which is what JSON writers send."""

    def write(self, value: Any) -> Any:
        if type(value) is not self.cls:
            raise wrong_type(self.name, value)
        return to_extension(value)

    def read(self, data: Any) -> Any:
        if type(data) is self.cls:
            return data
        # Of these classes only a decimal can be read from an integer's digits.
        return from_text(self.cls, str(data) if type(data) in (str, int) else "")

    def fit(self, data: dict[Any, Any]) -> Fit | None:
        return None


class EnumCodec(Codec):
    """For an enum or a flag, which travels as its value."""

    def write(self, value: Any) -> Any:
        if type(value) is self.cls and type(value._value_) in (str, int):
            return value._value_
        return self._write_verified(value)

    def read(self, data: Any) -> Any:
        if type(data) not in ATOMS or self._has_converted_values:
            for member, written in self._written_members:
                if is_same(written, data, exact=True):
                    return member
        try:
            return self.cls(data)
        except Exception:  # Its `_missing_` may raise anything, and Python's error shows the value.
            raise MisfitError(f"must be a member of {self.name}") from None

    @functools.cached_property
    def _has_converted_values(self) -> bool:
        return any(type(each._value_) not in ATOMS for each in self.cls.__members__.values())

    @functools.cached_property
    def _written_members(self) -> list[tuple[Any, Any]]:
        """Each member with its data, since a value such as a tuple does not arrive as itself."""
        members = []
        for member in self.cls.__members__.values():
            try:
                data = self._codecs.untyped.write(member, in_record=True)
            except MisfitError:
                continue  # It is refused if it is ever sent.
            members.append((member, as_received(data)))
        return members


class LiteralCodec(Codec):
    """For a `Literal`, whose options may be members of enums."""

    def write(self, value: Any) -> Any:
        if type(value) in ATOMS and type(self.read(value)) is type(value):
            return value
        return self._write_verified(value)

    def read(self, data: Any) -> Any:
        if not self.allows(data):
            raise MisfitError("is not valid")
        return self._options[type(data), frozen(data)]

    def allows(self, data: Any) -> bool:
        try:
            return (type(data), frozen(data)) in self._options
        except TypeError:  # It cannot be hashed.
            return False

    def fit(self, data: dict[Any, Any]) -> Fit | None:
        return None

    @functools.cached_property
    def _options(self) -> dict[tuple[type, Any], Any]:
        """By their data and its class, which tells 1 from `True`."""
        options = get_args(self.hint)
        written = as_received(self._codecs.untyped.write(options, in_record=True))
        found = {
            (type(data), frozen(data)): each for data, each in zip(written, options, strict=True)
        }
        # JSON writers may send a whole number as a float.
        return {(float, data): each for (kind, data), each in found.items() if kind is int} | found


class RegisteredCodec(Codec):
    """For a class that was given to `register_conversion`, or a subclass of one."""

    def write(self, value: Any) -> Any:
        if not isinstance(value, self.cls):
            raise wrong_type(self.name, value)
        return self.verify(value, self.encode(value))

    def encode(self, value: Any) -> Any:
        try:
            encoded = self._conversion.encode(value)
        except Exception as error:
            raise MisfitError(f"could not be encoded as {self.name}") from error
        return self._codecs.untyped.write(encoded, in_record=True)

    def read(self, data: Any) -> Any:
        try:
            value = self._conversion.decode(data)
        except Exception as error:
            raise MisfitError(f"could not be decoded as {self.name}") from error
        if not isinstance(value, self.cls):
            raise MisfitError(f"was decoded as {type(value).__name__}, and not as {self.name}")
        return value

    @functools.cached_property
    def _conversion(self) -> Conversion:
        conversion = self._codecs.conversion_for(self.cls)
        assert conversion is not None
        return conversion


class CattrsCodec(Codec):
    """For any other type, such as `Path`. It is carried if cattrs can convert it."""

    @property
    def is_supported(self) -> bool:
        return self._structure is not None

    def write(self, value: Any) -> Any:
        if not self.is_supported:
            raise unknown_class(self.name)
        return self._write_verified(value)

    def read(self, data: Any) -> Any:
        if self._structure is None:
            raise unknown_class(self.name)
        try:
            return self._structure(data, self.hint)
        except Exception as error:
            raise MisfitError.caused_by(error) from error

    @functools.cached_property
    def _structure(self) -> Callable[[Any, Any], Any] | None:
        try:
            return stock_converter().get_structure_hook(self.hint)
        except (MisfitError, TypeError):  # cattrs cannot look up what cannot be hashed.
            return None


@functools.cache
def stock_converter() -> cattrs.Converter:
    def refuse(hint: Any) -> NoReturn:
        raise unknown_class(str(hint))

    return cattrs.Converter(structure_fallback_factory=refuse)
