"""The codec for unions.

A value goes without a tag whenever it would come back as itself, so that readers with no type see
only its data. Otherwise a record gains the key `TAG`, and any other value is wrapped in a map.
"""

import functools
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

from .codec import TAG, Codec, Fit
from .comparison import is_same
from .hints import union_members
from .misfit import AmbiguityError, MisfitError, wrong_type

if TYPE_CHECKING:
    from .codecs import Codecs

_VALUE = "_walkinghead_value"

_outcomes: ContextVar[dict[tuple[int, int], tuple[Any, Any]] | None] = ContextVar(
    "outcomes", default=None
)
"""What each union made of each piece of data, while an outer union is trying several members.

Without it, a recursive union would read the innermost data twice for each level above it.
"""


class OptionalCodec(Codec):
    """For a union of one type and `None`. Only a value that is written as `None` needs a tag."""

    def __init__(self, hint: Any, codecs: "Codecs", member: Codec) -> None:
        super().__init__(hint, codecs)
        self._member = member
        self.unchanged = member.unchanged | {type(None)}

    def write(self, value: Any) -> Any:
        if value is None:
            return None
        data = self._member.write(value)
        return {TAG: self._member.name, _VALUE: None} if data is None else data

    def read(self, data: Any) -> Any:
        if data is None:
            return None
        is_wrapped = type(data) is dict and len(data) == 2 and data.get(_VALUE, 0) is None
        if is_wrapped and data.get(TAG) == self._member.name:
            return self._member.read(None)
        return self._member.read(data)


class UnionCodec(Codec):
    """For a union of any types. Data without a tag goes to the member that it fits best."""

    def __init__(self, hint: Any, codecs: "Codecs") -> None:
        super().__init__(hint, codecs)
        self.members = list(map(codecs.of, union_members(hint)))
        self.unchanged = frozenset().union(*(each.unchanged for each in self.members))

    def write(self, value: Any) -> Any:
        if type(value) in self.unchanged:
            return value
        written = self._write_as_each(value)
        member, data = written[0]
        if len(written) == 1 and member.has_fields and self._candidates(data)[0] == [member]:
            return data
        for exact in (True, False):
            for _, data in written:
                if self._arrives(value, data, exact):
                    return data
            for member, data in written:
                if self._arrives(value, tagged := self._tagged(member, data), exact):
                    return tagged
        return self.verify(value, self._tagged(*written[0]))

    def read(self, data: Any) -> Any:
        if type(data) in self.unchanged:
            return data
        outcomes = _outcomes.get()
        if outcomes is None:
            return self._read(data)
        if (key := (id(self), id(data))) not in outcomes or not isinstance(data, dict | list):
            try:
                # The data is kept too, so that no other can take its id.
                outcomes[key] = data, self._read(data)
            except MisfitError as error:
                outcomes[key] = data, error.copy()
        if isinstance(outcome := outcomes[key][1], MisfitError):
            raise outcome.copy()
        return outcome

    def _write_as_each(self, value: Any) -> list[tuple[Codec, Any]]:
        """Return the members that take a value, each with its data."""
        own = [each for each in self.members if each.cls is type(value)]
        written, errors = [], []
        for members in (own, [each for each in self.members if each not in own]):
            for member in members:
                try:
                    written.append((member, member.write(value)))
                except MisfitError as error:
                    errors.append(error)
            if written:
                return written
        if own:
            raise errors[0]
        raise next((each for each in errors if each.depth), wrong_type(self.name, value))

    def _arrives(self, value: Any, data: Any, exact: bool) -> bool:
        with suppress(MisfitError):
            return is_same(value, self.read_back(data), exact=exact)
        return False

    def _tagged(self, member: Codec, data: Any) -> dict[Any, Any]:
        tag = next(name for name, named in self._names.items() if named == [member])
        return {TAG: tag, **data} if member.has_fields else {TAG: tag, _VALUE: data}

    def _read(self, data: Any) -> Any:
        if type(data) is dict and type(tag := data.get(TAG)) is str:
            if len(named := self._names.get(tag, [])) != 1:
                raise MisfitError(
                    f"is tagged {tag!r:.60}, which names no one member of {self.name}"
                )
            return named[0].read(data if named[0].has_fields else data.get(_VALUE))
        ranks = self._candidates(data)
        if len(ranks) == 1 and len(ranks[0]) == 1:
            return ranks[0][0].read(data)
        if _outcomes.get() is not None:
            return self._try_each(ranks, data)
        token = _outcomes.set({})
        try:
            return self._try_each(ranks, data)
        finally:
            _outcomes.reset(token)

    def _candidates(self, data: Any) -> list[list[Codec]]:
        """Rank the members that may take the data, best first."""
        if type(data) is not dict:
            return [[each for each in self.members if not each.has_fields]]
        ranks: dict[Fit, list[Codec]] = {}
        for member in self.members:
            if (fit := member.fit(data)) is not None:
                ranks.setdefault(fit, []).append(member)
        # One bad field must not make the data pass for a class that would ignore that field.
        fits = sorted(ranks)
        return [ranks[fit] for fit in fits if fit.ignored_keys == fits[0].ignored_keys] or [[]]

    def _try_each(self, ranks: list[list[Codec]], data: Any) -> Any:
        errors = []
        for members in ranks:
            found = {}
            for member in members:
                try:
                    found[member] = member.read(data)
                except AmbiguityError:
                    raise
                except MisfitError as error:
                    errors.append(error.copy())
            if found:
                return _choose(found, data)
        deepest = max(errors, key=lambda each: each.depth, default=None)
        raise deepest if deepest and deepest.depth else MisfitError(f"must be {self.name}")

    @functools.cached_property
    def _names(self) -> dict[str, list[Codec]]:
        """The members that each possible tag could mean. A member's shorter tags come first."""
        names: dict[str, list[Codec]] = {}
        for member in self.members:
            for name in dict.fromkeys(_spellings(member)):
                names.setdefault(name, []).append(member)
        for name in {each.name for each in self.members}:
            for place, member in enumerate(names[name], start=1):
                names[f"{name}#{place}"] = [member]  # Only their order tells these apart.
        return names


def _choose(found: dict[Codec, Any], data: Any) -> Any:
    first, *others = found.values()
    if all(is_same(first, each, exact=True) for each in others):
        return first
    for value in found.values():
        if is_same(data, value, exact=True):
            return value
    names = " and ".join(each.name for each in found)
    raise AmbiguityError(f"fits {names} alike: the sender must name the union in its payload_type")


def _spellings(member: Codec) -> Iterator[str]:
    """Yield ever longer names for a member.

    They use the path of the class's file. Its module's name would be `__main__` in one process,
    and something else in another.
    """
    yield member.name
    if isinstance(member.hint, type):
        yield (name := member.cls.__qualname__)
        module = member.cls.__module__
        path = getattr(sys.modules.get(module), "__file__", None) or module.replace(".", "/")
        for part in reversed(re.split(r"[/\\]", re.sub(r"(.__init__)?\.pyc?$", "", path))):
            yield (name := f"{part}.{name}")
