"""Decides whether a value has arrived as it was sent.

It must be equal and of the same class, all the way down. Unless the comparison is exact, a value
may stand in for a kindred one, if that loses nothing: a tuple for a list, a frozenset for a set,
any mapping for a dict, an int for a float, or a `StrEnum`'s member for a str.
"""

from collections import deque
from collections.abc import Mapping, Set
from enum import Enum
from typing import Any

import msgpack

from .fields import UNSET, compared_values, is_model, is_record
from .misfit import MisfitError
from .scalars import SCALARS, to_text

ATOMS = frozenset((type(None), bool, int, float, str, bytes))
"""The classes that msgpack gives back as themselves, and that hold no other value."""

SEQUENCES = (list, tuple, deque, range)
_KINDRED: tuple[Any, ...] = (SEQUENCES, Set, Mapping, str, (bytes, bytearray, memoryview), float)


def is_same(sent: object, arrived: object, *, exact: bool = False) -> bool:
    try:
        expect_same(sent, arrived, exact=exact)
    except MisfitError:
        return False
    return True


def expect_same(sent: Any, arrived: Any, *, exact: bool = False) -> None:
    """Raise `MisfitError` for the first part that differs."""
    kind = type(sent)
    if kind is not type(arrived):
        if exact or not _may_stand_in(sent, arrived):
            raise changed_class(kind, type(arrived))
    elif kind in ATOMS:
        return _expect(sent == arrived or (sent != sent and arrived != arrived))
    elif kind in SCALARS:
        return _expect(to_text(sent) == to_text(arrived))  # A NaN equals nothing.
    elif kind is not list and kind is not dict and _compare_attributes(sent, arrived, exact):
        return None
    if isinstance(sent, SEQUENCES):
        _expect(len(sent) == len(arrived))
        _compare_items(range(len(sent)), list(sent), list(arrived), exact)
    elif isinstance(sent, Mapping):
        _expect(len(sent) == len(arrived))
        keys = list(sent)
        order = keys if sent.keys() == arrived.keys() else list(arrived)
        own_keys = {key: key for key in arrived}
        try:
            _compare_items(keys, keys, [own_keys[key] for key in order], exact)
        except MisfitError as error:
            raise MisfitError(error.problem).in_key() from None
        _compare_items(keys, list(sent.values()), [arrived[key] for key in order], exact)
    elif isinstance(sent, Set):
        _expect(sent == arrived)
        own_items = {item: item for item in arrived}
        _compare_items([None] * len(sent), list(sent), [own_items[item] for item in sent], exact)
    else:
        _expect(_is_equal(sent, arrived))
    return None


def changed_class(sent: type, arrived: type) -> MisfitError:
    return MisfitError(f"is {sent.__name__}, but would arrive as {arrived.__name__}")


def _expect(is_equal: bool) -> None:
    if not is_equal:
        raise MisfitError("would arrive with another value")


def _may_stand_in(sent: object, arrived: object) -> bool:
    pair = sent, arrived
    if any(isinstance(each, bool | msgpack.ExtType) or is_record(type(each)) for each in pair):
        return False
    if isinstance(sent, str | int | float) and ATOMS.isdisjoint(map(type, pair)):
        return False  # The members of two enums may be equal, but do not mean the same.
    if isinstance(sent, int):
        return isinstance(arrived, int | float)
    return any(isinstance(sent, each) and isinstance(arrived, each) for each in _KINDRED)


def _compare_attributes(sent: Any, arrived: Any, exact: bool) -> bool:
    """Compare the fields of two instances of one class. Return whether that is all they hold."""
    kind = type(sent)
    if sent is arrived:
        return True
    if not (is_record(kind) or is_model(kind)):
        return False
    own, others = compared_values(sent), compared_values(arrived)
    for name in own | others:
        mine, other = own.get(name, UNSET), others.get(name, UNSET)
        if (leaf := type(mine)) is type(other) and leaf in ATOMS and mine == other:
            continue
        try:
            _expect((mine is UNSET) == (other is UNSET))
            expect_same(mine, other, exact=exact)
        except MisfitError as error:
            error.in_field(name)
            raise
    return not isinstance(sent, (*SEQUENCES, set, dict, str, bytes, int, float))


def _compare_items(keys: Any, sent: list[Any], arrived: list[Any], exact: bool) -> None:
    classes = list(map(type, sent))
    if ATOMS.issuperset(classes) and classes == list(map(type, arrived)) and sent == arrived:
        return
    for key, own, other in zip(keys, sent, arrived, strict=True):
        try:
            expect_same(own, other, exact=exact)
        except MisfitError as error:
            error.in_item(key)
            raise


def _is_equal(sent: Any, arrived: Any) -> bool:
    """A class that cannot tell, such as one with no `__eq__`, or an array, is taken on trust."""
    kind: Any = type(sent)
    if kind.__eq__ is object.__eq__ and not isinstance(sent, Enum):
        return True
    try:
        return bool(sent == arrived or (isinstance(sent, float) and sent != sent))
    except (TypeError, ValueError):
        return True
