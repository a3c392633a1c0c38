"""Messages as msgpack: `[name, [fields], *header]`.

Fields go by their order, so a release may only add them at the end, with defaults. Unknown names
and extra fields are ignored. Records inside a field are maps.

Each kind's reader and writer are compiled from its class, as attrs and cattrs compile theirs: a
loop over the fields costs twice as much. Nothing from the wire goes into their text.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, cast

import attrs
from cattrs import Converter
from cattrs.fns import identity

from .convert import MAX_NUMBER, STRUCTURE_ERRORS, strict_converter, structure
from .describing import Description, describe_fields
from .errors import ProtocolError
from .packing import pack_value, unpack_value

_CONVERTER = strict_converter(for_msgpack=True)
_AS_THEY_ARE = (int, str, bytes, bool)
_ALL_KINDS: dict[str, dict[type, None]] = {}
"""Of every codec, by name, so that a link's log can say what passes on any channel."""


def unpack(data: bytes) -> Any:
    try:
        return unpack_value(data)
    except ValueError:
        raise ProtocolError("a message is not valid msgpack") from None


def _compile_reader(kind: type, converter: Converter) -> Callable[..., Any]:
    """It takes exactly the kind's fields. If one is amiss it raises, or returns `None`."""
    scope: dict[str, object] = {"make": kind}
    names, checks, values = [], ["True"], []
    for place, field in enumerate(attrs.fields(attrs.resolve_types(kind))):
        names.append(name := f"field{place}")
        scope[f"type{place}"] = field.type
        if field.type in _AS_THEY_ARE:
            checks.append(f"type({name}) is type{place}")
            checks += [f"0 <= {name}", f"{name} <= {MAX_NUMBER}"] * (field.type is int)
            values.append(name)
        else:
            scope[f"read{place}"] = converter.get_structure_hook(field.type)
            values.append(f"read{place}({name}, type{place})")
    body = f"make({', '.join(values)}) if {' and '.join(checks)} else None"
    return cast(Callable[..., Any], eval(f"lambda {', '.join(names)}: {body}", scope))


def _compile_writer(kind: type, converter: Converter) -> Callable[[object], list[object]]:
    scope: dict[str, object] = {}
    values = []
    for place, field in enumerate(attrs.fields(attrs.resolve_types(kind))):
        write = scope[f"write{place}"] = converter.get_unstructure_hook(field.type)
        is_as_it_is = field.type in _AS_THEY_ARE or write is identity
        values.append(f"it.{field.name}" if is_as_it_is else f"write{place}(it.{field.name})")
    return cast(Callable[[object], list[object]], eval(f"lambda it: [{', '.join(values)}]", scope))


class _Compiled(dict[type, Callable[..., Any]]):
    """A function for each kind. Compiling is slow, so it waits for the first use."""

    def __init__(self, compile_for: Callable[[type], Callable[..., Any]]) -> None:
        self._compile_for = compile_for

    def __missing__(self, kind: type) -> Callable[..., Any]:
        function = self[kind] = self._compile_for(kind)
        return function


class MessageCodec:
    """Encodes and decodes one protocol's messages. `kinds` has each one's name on the wire."""

    def __init__(self, kinds: Mapping[str, type], converter: Converter = _CONVERTER) -> None:
        self._kinds, self._converter = kinds, converter
        self._names = {kind: name for name, kind in kinds.items()}
        self._readers = _Compiled(partial(_compile_reader, converter=converter))
        self._writers = _Compiled(partial(_compile_writer, converter=converter))
        for name, kind in kinds.items():
            _ALL_KINDS.setdefault(name, {})[kind] = None

    def encode(self, message: object, *header: object) -> bytes:
        """Encode a message, and after it any plain values that should go with every kind."""
        kind = type(message)
        return pack_value((self._names[kind], self._writers[kind](message), *header))

    def decode(self, data: bytes) -> object | None:
        """Return the message that `data` encodes, or `None` if its kind is unknown.

        Fields beyond those of the message's class are ignored. Raises `ProtocolError` if the bytes
        are malformed, or if a field has the wrong type.
        """
        return self.decode_with_header(data)[0]

    def decode_with_header(self, data: bytes) -> tuple[object | None, list[Any]]:
        """Return what `decode` does, and the values that followed the message, unchecked."""
        match unpack(data):
            case [name, values, *header] if type(name) is str and type(values) is list:
                try:
                    if message := self._readers[self._kinds[name]](*values):
                        return message, header
                except STRUCTURE_ERRORS:
                    pass
                return self._read_unusual(name, values), header
        raise ProtocolError("a message has no name and fields")

    def _read_unusual(self, name: str, values: list[Any]) -> object | None:
        """cattrs fills in what an earlier release leaves out, or names the fault."""
        if (kind := self._kinds.get(name)) is None:
            return None
        fields = dict(zip(attrs.fields_dict(kind), values, strict=False))
        return structure(self._converter, fields, kind)


def describe_encoded(data: bytes) -> Description | None:
    """Fields are shown only if it is certain what they are."""
    try:
        name, values, *_ = unpack(data)
        kinds = [kind for kind in _ALL_KINDS[name] if len(attrs.fields(kind)) == len(values)]
    except (ProtocolError, TypeError, ValueError, KeyError):
        return None
    names = attrs.fields_dict(kinds[0]) if len(kinds) == 1 else ()
    return describe_fields(kinds[0].__name__, zip(names, values, strict=False)) if kinds else None
