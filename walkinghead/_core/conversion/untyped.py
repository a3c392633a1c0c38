"""Converts a value by its own class, where no type is declared."""

import copy
import enum
import functools
from collections import abc, deque
from collections.abc import Callable
from itertools import repeat
from typing import TYPE_CHECKING, Any

import msgpack

from .comparison import ATOMS, is_same
from .containers import convert_items, convert_mapping
from .fields import UNSET, Field, is_model, is_record, leads_back, record_fields
from .leaves import RegisteredCodec, stock_converter
from .misfit import MisfitError, unknown_class
from .models import ModelCodec
from .scalars import SCALARS, is_reserved, to_extension

if TYPE_CHECKING:
    from .codecs import Codecs

_PLAIN_COPIES: tuple[tuple[Any, Any], ...] = (
    (str, str.__str__),
    (int, int.__int__),
    (float, float.__float__),
    (bytes | bytearray | memoryview, lambda value: memoryview(value).tobytes()),
)
"""How to get the value that msgpack would pack for a subclass, whatever methods it overrides."""


class UntypedWriter:
    """Makes plain data of any value that can be carried, with all of its parts.

    A record, a model or a registered class goes as its data, for a receiver with a `payload_type`
    to rebuild. Enums and sets go only inside those, whose fields tell such a receiver their types.
    """

    def __init__(self, codecs: "Codecs") -> None:
        self._codecs = codecs

    def write(self, value: Any, *, in_record: bool = False, must_return: bool = False) -> Any:
        """With `must_return`, refuse what would need a type in order to arrive as itself."""
        kind = type(value)
        if kind in ATOMS:
            return value
        if kind in SCALARS:
            return to_extension(value)
        is_built_in = kind is dict or kind is list or kind is tuple
        if is_built_in and kind is not dict and ATOMS.issuperset(map(type, value)):
            return list(value)
        data = UNSET if is_built_in else self._write_other(value, in_record, must_return)
        if data is not UNSET:
            return data
        write = functools.partial(self.write, in_record=in_record, must_return=must_return)
        if not isinstance(value, abc.Mapping):
            return convert_items(repeat(write), value)
        if ATOMS.issuperset(map(type, value)) and ATOMS.issuperset(map(type, value.values())):
            return dict(value)
        return convert_mapping(write, write, value)

    def write_late_field(self, record: Any, field: Field, write: Callable[[Any], Any]) -> Any:
        """Convert a field that has `init=False`, or return `UNSET` if it is to be left out.

        Such a field often holds no data. It is left out if it cannot be written, and either the
        receiver's constructor makes the same value, as of a compiled pattern, or the class leaves
        it out of comparisons, as it would a lock or a link to a parent.
        """
        if (value := getattr(record, field.name, UNSET)) is UNSET:
            return UNSET
        if type(value) not in ATOMS and leads_back(value, record):
            if field.is_compared:
                raise MisfitError("leads back to its own record")
            return UNSET
        try:
            return write(value)
        except MisfitError:
            if (field.is_compared or self._can_write(value)) and not _is_rebuilt(record, field):
                raise
        return UNSET

    def _can_write(self, value: Any) -> bool:
        try:
            self._write_in_record(value)
        except MisfitError:
            return False
        return True

    def _write_in_record(self, value: Any) -> Any:
        return self.write(value, in_record=True)

    def _write_other(self, value: Any, in_record: bool, must_return: bool) -> Any:
        """Convert a value of no built-in class, or return `UNSET` for a mere container."""
        kind = type(value)
        is_registered = self._codecs.conversion_for(kind) is not None
        has_fields = (is_record(kind) or is_model(kind)) and not isinstance(value, enum.Enum)
        if is_registered or has_fields:
            if must_return:
                raise _needs_type(kind)
            return self._write_instance(value)
        if isinstance(value, msgpack.ExtType) and is_reserved(value):
            raise MisfitError("is an ExtType whose code and first bytes walkinghead reserves")
        if isinstance(value, msgpack.ExtType | msgpack.Timestamp):
            return value
        for base, plain_copy in _PLAIN_COPIES:
            if isinstance(value, base):
                return plain_copy(value)
        if isinstance(value, dict | list | tuple):
            return UNSET
        if isinstance(value, abc.Mapping | deque | range) and (in_record or must_return):
            return UNSET
        if isinstance(value, enum.Enum | abc.Set | abc.ValuesView | abc.Mapping | deque):
            if not in_record:
                raise _needs_type(kind)
            return (
                self.write(value.value, in_record=True) if isinstance(value, enum.Enum) else UNSET
            )
        if in_record and (data := stock_converter().unstructure(value)) is not value:
            return self.write(data, in_record=True)
        raise unknown_class(kind.__name__)

    def _write_instance(self, value: Any) -> Any:
        codec = self._codecs.of(type(value))
        if isinstance(codec, RegisteredCodec):
            # A base's conversion may leave out what a subclass adds.
            is_own = type(value) in self._codecs.conversions
            return codec.encode(value) if is_own else codec.write(value)
        if isinstance(codec, ModelCodec):
            return codec.write_untyped(value)
        data = {}
        if isinstance(value, (dict, list, tuple)) and len(value):
            raise MisfitError("has both fields and items, and only one of those can be carried")
        for field in record_fields(codec.cls):
            try:
                if field.parameter is None:
                    item = self.write_late_field(value, field, self._write_in_record)
                elif type(item := getattr(value, field.name, UNSET)) not in ATOMS:
                    item = item if item is UNSET else self.write(item, in_record=True)
            except MisfitError as error:
                error.in_field(field.name)
                raise
            if item is not UNSET:
                data[field.name] = item
        return data


def _is_rebuilt(record: Any, field: Field) -> bool:
    """Tell whether the constructor gives a field the value that it has in this record."""
    kind, value = type(record), getattr(record, field.name)
    try:
        fields = record_fields(kind)
        arguments = {
            each.parameter: getattr(record, each.name) for each in fields if each.parameter
        }
        made = getattr(kind(**copy.deepcopy(arguments)), field.name)
        return bool(made == value) and is_same(value, made)
    except Exception:  # An application's constructor may raise anything.
        return False


def _needs_type(kind: type) -> MisfitError:
    return MisfitError(
        f"is of type {kind.__name__}, and arrives as one only where payload_type declares that"
    )
