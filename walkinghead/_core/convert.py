"""Turns plain data into attrs classes and back, trusting nothing that it is given.

Stock cattrs coerces: it would turn the integer 10**9 in a `bytes` field into a gigabyte of zeros.
Here a value must already have the field's exact type. Unknown fields are ignored, so that
neighbouring releases can talk.
"""

import functools
from collections.abc import Callable, Mapping
from operator import countOf
from typing import Any, TypeVar, get_args, get_origin

import cattrs
import cattrs.fns

from .errors import ProtocolError, StorageError
from .packing import pack_value, unpack_value

T = TypeVar("T")

# Leaves room to count on from any number that a peer names, and still fit SQLite and msgpack.
MAX_NUMBER = 2**62

STRUCTURE_ERRORS = (cattrs.BaseValidationError, TypeError, ValueError, KeyError, AttributeError)
"""What a structure hook raises for data that does not fit."""

_MAPPINGS: tuple[object, ...] = dict, Mapping


def _exactly(kind: type, name: str) -> Callable[[object, object], Any]:
    def check(value: object, _: object) -> object:
        if type(value) is not kind:
            raise TypeError(f"must be {name}")
        return value

    return check


def _structure_number(value: object, _: object) -> int:
    if type(value) is not int or not 0 <= value <= MAX_NUMBER:
        raise TypeError("must be a whole number from 0 to 2**62")
    return value


def _are_numbers(values: list[Any]) -> bool:
    are_whole = countOf(map(type, values), int) == len(values)
    return are_whole and min(values) >= 0 and max(values) <= MAX_NUMBER


def _is_sequence(kind: object) -> bool:
    return get_origin(kind) is tuple and get_args(kind)[-1] is ...


def _is_plain_sequence(kind: object) -> bool:
    return _is_sequence(kind) and get_args(kind)[0] in (bytes, str, int)


def _register_mapping_hook(converter: cattrs.Converter) -> None:
    """Stop at a map's first bad item. cattrs would keep a large exception for each."""

    def mapping_hook(kind: Any) -> Callable[[object, object], dict[Any, Any]]:
        key_kind, value_kind = get_args(kind) or (Any, Any)

        @functools.cache  # Not until the first use, since a type may hold itself.
        def hooks() -> tuple[Any, ...]:
            return tuple(map(converter.get_structure_hook, (key_kind, value_kind)))

        def structure(value: object, _: object) -> dict[Any, Any]:
            if type(value) is not dict:
                raise TypeError("must be a map")
            read_key, read_value = hooks()
            return {read_key(k, key_kind): read_value(v, value_kind) for k, v in value.items()}

        return structure

    converter.register_structure_hook_factory(
        lambda kind: (get_origin(kind) or kind) in _MAPPINGS, mapping_hook
    )


def strict_converter(*, for_msgpack: bool = False) -> cattrs.Converter:
    """Make a converter that coerces nothing.

    `for_msgpack` passes tuples of bytes and text on whole, since msgpack carries those as they are.
    """
    converter = cattrs.Converter()
    converter.register_structure_hook(int, _structure_number)
    for kind, name in ((str, "a string"), (bytes, "bytes"), (bool, "true or false")):
        converter.register_structure_hook(kind, _exactly(kind, name))

    def sequence_hook(kind: Any) -> Callable[[object, object], tuple[Any, ...]]:
        item_kind = get_args(kind)[0]
        structure_item = converter.get_structure_hook(item_kind)
        plain = for_msgpack and item_kind in (bytes, str)

        def structure(value: object, _: object) -> tuple[Any, ...]:
            if type(value) is not list:
                raise TypeError("must be a list")
            if not value or (plain and countOf(map(type, value), item_kind) == len(value)):
                return tuple(value)
            if item_kind is int and _are_numbers(value):
                return tuple(value)
            return tuple([structure_item(item, item_kind) for item in value])

        return structure

    converter.register_structure_hook_factory(_is_sequence, sequence_hook)
    _register_mapping_hook(converter)

    def sequence_writer(kind: Any) -> Callable[[tuple[Any, ...]], tuple[Any, ...]]:
        # cattrs would make a generator, even for the many that are empty.
        write_item = converter.get_unstructure_hook(get_args(kind)[0])
        return lambda items: tuple(map(write_item, items)) if items else ()

    converter.register_unstructure_hook_factory(_is_sequence, sequence_writer)
    if for_msgpack:
        converter.register_unstructure_hook_func(_is_plain_sequence, cattrs.fns.identity)
    return converter


def describe_error(error: BaseException, _: object) -> str:
    # Never the value itself, which may be a secret.
    if isinstance(error, KeyError):
        return "is missing"
    return str(error) if str(error).startswith("must ") else "is not valid"


def structure(converter: cattrs.Converter, data: object, kind: type[T]) -> T:
    """Convert plain data to `kind`. Raises `ProtocolError`, naming the first bad field."""
    try:
        return converter.structure(data, kind)
    except STRUCTURE_ERRORS as error:
        message = cattrs.transform_error(error, format_exception=describe_error)[0]
    problem, _, path = message.partition(" @ $")
    subject = f"the field {path.lstrip('.'):.80}" if path else "a field"
    raise ProtocolError(f"{subject} {problem}")


_RECORDS = strict_converter()


def pack_record(record: object) -> bytes:
    return pack_value(_RECORDS.unstructure(record))


def unpack_record(packed: bytes, kind: type[T]) -> T:
    try:
        return structure(_RECORDS, unpack_value(packed), kind)
    except (ProtocolError, ValueError) as error:
        raise StorageError(f"a record is unreadable: {error}") from None
