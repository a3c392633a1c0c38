"""Codecs for lists, sets, tuples and mappings."""

import collections
import functools
from collections import abc
from collections.abc import Callable, Iterable
from itertools import repeat
from typing import Any, get_args

from ..packing import expect_few_collisions, frozen
from .codec import Codec, Fit
from .comparison import SEQUENCES, changed_class
from .fields import is_record
from .hints import field_types
from .misfit import MisfitError, wrong_type

COLLECTIONS: dict[Any, type] = {
    list: list,
    tuple: tuple,
    set: set,
    frozenset: frozenset,
    collections.deque: collections.deque,
    abc.Sequence: list,
    abc.MutableSequence: list,
    abc.Collection: list,
    abc.Iterable: list,
    abc.Set: set,
    abc.MutableSet: set,
}
"""The class that arrives for each that can be declared."""

_PLAIN_MAPPINGS = dict, abc.Mapping, abc.MutableMapping


def convert_items(converters: Iterable[Callable[[Any], Any]], items: Iterable[Any]) -> list[Any]:
    """Convert each item with its own function, and stop at the first that does not fit."""
    converted: list[Any] = []
    try:
        for convert, item in zip(converters, items, strict=False):
            converted.append(convert(item))
    except MisfitError as error:
        error.in_item(len(converted))
        raise
    return converted


def convert_mapping(
    convert_key: Callable[[Any], Any], convert: Callable[[Any], Any], mapping: abc.Mapping[Any, Any]
) -> dict[Any, Any]:
    try:
        keys = _hashable(list(map(convert_key, mapping)))
    except MisfitError as error:
        error.in_key()
        raise
    converted = {}
    try:
        for new_key, (key, item) in zip(keys, mapping.items(), strict=True):  # noqa: B007
            converted[new_key] = convert(item)
    except MisfitError as error:
        error.in_item(key)
        raise
    if len(converted) < len(keys):
        raise MisfitError("has two keys that would become one")
    return converted


def _hashable(items: list[Any]) -> list[Any]:
    """Prepare items to be the keys of a dict, or the members of a set."""
    if {str}.issuperset(map(type, items)):
        return items
    items = list(map(frozen, items))
    try:
        hash(tuple(items))
        expect_few_collisions(items)
    except TypeError:
        raise MisfitError("must be hashable as it travels, which a map of fields is not") from None
    except ValueError:
        raise MisfitError("has too many items with one hash") from None
    return items


def _expect_no_fields(value: Any, arrives_as: type) -> None:
    if type(value) is not arrives_as and is_record(type(value)):
        raise changed_class(type(value), arrives_as)


class CollectionCodec(Codec):
    """For a collection whose items all have one type. It travels as a list."""

    def write(self, value: Any) -> Any:
        kind = self._class
        if type(value) is not kind:
            # Text is iterable too, but must not become its letters.
            if not isinstance(value, abc.Set if self._is_set else SEQUENCES):
                raise wrong_type("a set" if self._is_set else "a list", value)
            _expect_no_fields(value, kind)
        item = self._item
        if item.unchanged.issuperset(map(type, value)):
            data = list(value)
        elif self._is_set:
            return self.verify(value, convert_items(repeat(item.write), value))
        else:
            data = convert_items(repeat(item.write), value)
        return data if self.cls in COLLECTIONS else self.verify(value, data)

    def read(self, data: Any) -> Any:
        if type(data) is not list and type(data) is not tuple:
            raise MisfitError("must be a list")
        item = self._item
        if not item.unchanged.issuperset(map(type, data)):
            data = convert_items(repeat(item.read), data)
        if self._is_set:
            data = _hashable(data)
        return self._class(data) if self.cls in COLLECTIONS else self._construct(data)

    def fit(self, data: dict[Any, Any]) -> Fit | None:
        return None

    @functools.cached_property
    def _class(self) -> type:
        return COLLECTIONS.get(self.cls, self.cls)

    @functools.cached_property
    def _is_set(self) -> bool:
        return issubclass(self._class, abc.Set)

    @functools.cached_property
    def _item(self) -> Codec:
        return self._codecs.of((get_args(self.hint) or [Any])[0])


class TupleCodec(Codec):
    """For a tuple of a fixed length, or a named tuple. It travels as a list."""

    def write(self, value: Any) -> Any:
        if not isinstance(value, SEQUENCES):
            raise wrong_type(self.name, value)
        if self.cls is not tuple and hasattr(value, "_fields") and type(value) is not self.cls:
            raise changed_class(type(value), self.cls)
        data = self._convert([each.write for each in self._items], value)
        # A subclass of a named tuple may have a constructor of its own.
        return data if tuple in (self.cls, self.cls.__base__) else self.verify(value, data)

    def read(self, data: Any) -> Any:
        if type(data) is not list and type(data) is not tuple:
            raise MisfitError("must be a list")
        items = self._convert([each.read for each in self._items], data)
        return tuple(items) if self.cls is tuple else self._construct(*items)

    def fit(self, data: dict[Any, Any]) -> Fit | None:
        return None

    def _convert(self, converters: list[Callable[[Any], Any]], items: Any) -> list[Any]:
        if len(items) != len(converters):
            raise MisfitError(f"must have a length of {len(converters)}, not {len(items)}")
        if self.cls is tuple:
            return convert_items(converters, items)
        converted = []
        for name, convert, item in zip(self.cls._fields, converters, items, strict=True):
            try:
                converted.append(convert(item))
            except MisfitError as error:
                error.in_field(name)
                raise
        return converted

    @functools.cached_property
    def _items(self) -> list[Codec]:
        if self.cls is tuple:
            return list(map(self._codecs.of, get_args(self.hint)))
        types = field_types(self.hint)
        return [self._codecs.of(types.get(name, Any)) for name in self.cls._fields]


class MappingCodec(Codec):
    """For a mapping, with keys of any type that does not itself travel as a map."""

    def write(self, value: Any) -> Any:
        if type(value) is not dict:
            if not isinstance(value, abc.Mapping):
                raise wrong_type("a map", value)
            _expect_no_fields(value, dict)
        key, item = self._parts
        if self._is_unchanged(value):
            data = dict(value)
        else:
            data = convert_mapping(key.write, item.write, value)
        return data if self.cls in _PLAIN_MAPPINGS else self.verify(value, data)

    def read(self, data: Any) -> Any:
        if type(data) is not dict:
            raise MisfitError("must be a map")
        key, item = self._parts
        if not self._is_unchanged(data):
            data = convert_mapping(key.read, item.read, data)
        if self.cls is collections.defaultdict:
            has_factory = isinstance(item.cls, type) and item.cls is not Any
            return self._construct(item.cls if has_factory else None, data)
        return data if self.cls in _PLAIN_MAPPINGS else self._construct(data)

    def _is_unchanged(self, mapping: Any) -> bool:
        key, item = self._parts
        return key.unchanged.issuperset(map(type, mapping)) and item.unchanged.issuperset(
            map(type, mapping.values())
        )

    @functools.cached_property
    def _parts(self) -> tuple[Codec, Codec]:
        key, item, *_ = *get_args(self.hint), Any, Any
        return self._codecs.of(key), self._codecs.of(item)
