"""Messages as msgpack: `[name, [fields], *header]`.

Fields go by their order, so a release may only add them at the end, with defaults. Unknown names
and extra fields are ignored. Records inside a field are maps.
"""

from collections.abc import Callable, Iterable, Mapping
from operator import attrgetter
from typing import Any

import attrs
from cattrs import Converter
from cattrs.fns import identity

from ..._core.convert import LARGEST_NUMBER, MISFITS, complaint_about, strict_converter
from ..._core.describing import Description, describe_fields
from ..._core.errors import ProtocolError
from ..._core.packing import pack_value, unpack_value

_CONVERTER = strict_converter(for_msgpack=True)
_AS_THEY_ARE = (str, bytes, bool)
_ALL_KINDS: dict[str, dict[type, None]] = {}
"""Of every vocabulary, by name, so that a link's log can say what passes on any channel."""


def unpack(data: bytes) -> Any:
    try:
        return unpack_value(data)
    except ValueError:
        raise ProtocolError("a message is not valid msgpack") from None


def _getter(names: list[str]) -> Callable[[object], Iterable[object]]:
    if len(names) > 1:
        return attrgetter(*names)
    return lambda message: [getattr(message, name) for name in names]


class _Form:
    """One kind's fields as a list. Those of the simplest types are spared a call to cattrs."""

    def __init__(self, kind: type, converter: Converter) -> None:
        self._kind, self._converter = kind, converter
        fields = attrs.fields(attrs.resolve_types(kind))
        self._names = [field.name for field in fields]
        self._get = _getter(self._names)
        types: dict[int, Any] = {place: field.type for place, field in enumerate(fields)}
        self._numbers = [place for place, each in types.items() if each is int]
        self._plain = [(place, each) for place, each in types.items() if each in _AS_THEY_ARE]
        others = {at: each for at, each in types.items() if each not in (int, *_AS_THEY_ARE)}
        self._readers = [(at, t, converter.get_structure_hook(t)) for at, t in others.items()]
        writers = [(at, converter.get_unstructure_hook(t)) for at, t in others.items()]
        self._writers = [(place, write) for place, write in writers if write is not identity]

    def write(self, message: object) -> list[object]:
        values = list(self._get(message))
        for place, write in self._writers:
            values[place] = write(values[place])
        return values

    def read(self, values: list[Any]) -> object:
        """Whatever is out of the ordinary is left to cattrs, which fills in, or names the fault."""
        if len(values) == len(self._names):
            try:
                return self._read_quickly(values.copy())
            except MISFITS:
                pass
        try:
            return self._converter.structure(
                dict(zip(self._names, values, strict=False)), self._kind
            )
        except MISFITS as error:
            raise complaint_about(error) from None

    def _read_quickly(self, values: list[Any]) -> object:
        for place in self._numbers:
            if type(number := values[place]) is not int or not 0 <= number <= LARGEST_NUMBER:
                raise TypeError
        for place, kind in self._plain:
            if type(values[place]) is not kind:
                raise TypeError
        for place, kind, read in self._readers:
            values[place] = read(values[place], kind)
        return self._kind(*values)


class _Forms(dict[type, _Form]):
    """cattrs compiles its hooks. That is slow, so it waits for the first use."""

    def __init__(self, converter: Converter) -> None:
        self._converter = converter

    def __missing__(self, kind: type) -> _Form:
        form = self[kind] = _Form(kind, self._converter)
        return form


class Vocabulary:
    def __init__(self, kinds: Mapping[str, type], converter: Converter = _CONVERTER) -> None:
        self._kinds = kinds
        self._names = {kind: name for name, kind in kinds.items()}
        self._forms = _Forms(converter)
        for name, kind in kinds.items():
            _ALL_KINDS.setdefault(name, {})[kind] = None

    def encode(self, message: object, *header: object) -> bytes:
        kind = type(message)
        return pack_value((self._names[kind], self._forms[kind].write(message), *header))

    def decode(self, data: bytes) -> tuple[object | None, list[Any]]:
        """The message, or `None` if it is of a later release, and its header."""
        parts = unpack(data)
        if not (
            type(parts) is list
            and len(parts) >= 2
            and type(parts[0]) is str
            and type(parts[1]) is list
        ):
            raise ProtocolError("a message has no name and fields")
        if (kind := self._kinds.get(parts[0])) is None:
            return None, parts[2:]
        return self._forms[kind].read(parts[1]), parts[2:]


def describe_encoded(data: bytes) -> Description | None:
    """Fields are shown only if it is certain what they are."""
    try:
        name, values, *_ = unpack(data)
        kinds = [kind for kind in _ALL_KINDS[name] if len(attrs.fields(kind)) == len(values)]
    except (ProtocolError, TypeError, ValueError, KeyError):
        return None
    names = attrs.fields_dict(kinds[0]) if len(kinds) == 1 else ()
    return describe_fields(kinds[0].__name__, zip(names, values, strict=False)) if kinds else None
