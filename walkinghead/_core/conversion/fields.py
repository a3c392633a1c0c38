"""The fields of records, which are attrs classes, dataclasses and pydantic models."""

import collections
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import attrs

UNSET: Any = object()
"""The value of a field that has not been assigned."""

MAX_CACHED_TYPES = 1024

V = TypeVar("V")


def _cached(function: Callable[[Any], V]) -> Callable[[Any], V]:
    return functools.lru_cache(MAX_CACHED_TYPES)(function)


class Field(NamedTuple):
    """What conversion needs to know about one field, whichever library defined it."""

    name: str
    parameter: str | None
    """Its name in the constructor, or `None` with `init=False`."""
    is_required: bool
    is_compared: bool = True
    has_converter: bool = False
    annotation: Any = None
    """As it was written, so perhaps a string."""


@_cached
def is_record(kind: Any) -> bool:
    """Tell whether a class is an attrs class or a dataclass."""
    return attrs.has(kind) or dataclasses.is_dataclass(kind)


@_cached
def is_model(kind: Any) -> bool:
    """Tell whether a class is a model of pydantic 2, which is never imported."""
    return hasattr(kind, "model_validate") and hasattr(kind, "model_fields")


@_cached
def record_fields(kind: Any) -> tuple[Field, ...]:
    has_equality = kind.__eq__ is not object.__eq__
    if attrs.has(kind):
        return tuple(
            Field(
                each.name,
                each.alias if each.init else None,
                is_required=each.init and each.default is attrs.NOTHING,
                is_compared=has_equality and bool(each.eq),
                has_converter=each.converter is not None,
                annotation=each.type,
            )
            for each in attrs.fields(kind)
        )
    return tuple(
        Field(
            each.name,
            each.name if each.init else None,
            is_required=each.init and each.default is each.default_factory is dataclasses.MISSING,
            is_compared=has_equality and each.compare,
            annotation=each.type,
        )
        for each in dataclasses.fields(kind)
    )


def compared_values(record: Any) -> dict[str, Any]:
    """Return what a receiver must get right, by name, for a record or a model."""
    kind: Any = type(record)
    if is_model(kind):
        values = {name: getattr(record, name, UNSET) for name in kind.model_fields}
        return values | (record.model_extra or {}) | (record.__pydantic_private__ or {})
    return {
        field.name: getattr(record, field.name, UNSET)
        for field in record_fields(kind)
        if field.parameter or field.is_compared
    }


def leads_back(value: object, record: object) -> bool:
    """Tell whether a field's value holds its own record, as a link to a parent does."""
    waiting, seen = collections.deque([value]), set()
    while waiting:
        if (part := waiting.popleft()) is record:
            return True
        if id(part) not in seen:
            seen.add(id(part))
            if is_record(kind := type(part)):
                waiting.extend(getattr(part, field.name, None) for field in record_fields(kind))
            elif isinstance(part, dict | list | tuple | set | frozenset | collections.deque):
                waiting.extend(part.values() if isinstance(part, dict) else part)
    return False
