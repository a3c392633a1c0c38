"""Messages as msgpack: `[name, fields, *header]`. Unknown names and fields are ignored."""

from collections.abc import Callable, Mapping
from typing import Any

import msgpack
from cattrs import Converter

from ..._core.convert import MISFITS, complaint_about, strict_converter
from ..._core.errors import ProtocolError
from ..._core.payloads import pack_value

_CONVERTER = strict_converter(for_msgpack=True)


def unpack(data: bytes) -> Any:
    try:
        return msgpack.unpackb(data, unicode_errors="surrogatepass")
    except (ValueError, TypeError):
        raise ProtocolError("a message is not valid msgpack") from None


class _Hooks(dict[type, Callable[..., Any]]):
    """cattrs compiles a hook for each class. That is slow, so it waits for the first use."""

    def __init__(self, make: Callable[[type], Callable[..., Any]]) -> None:
        self._make = make

    def __missing__(self, kind: type) -> Callable[..., Any]:
        hook = self[kind] = self._make(kind)
        return hook


class Vocabulary:
    def __init__(self, kinds: Mapping[str, type], converter: Converter = _CONVERTER) -> None:
        self._kinds = kinds
        self._names = {kind: name for name, kind in kinds.items()}
        self._to_fields = _Hooks(converter.get_unstructure_hook)
        self._from_fields = _Hooks(converter.get_structure_hook)

    def encode(self, message: object, *header: object) -> bytes:
        kind = type(message)
        return pack_value((self._names[kind], self._to_fields[kind](message), *header))

    def decode(self, data: bytes) -> tuple[object | None, list[Any]]:
        """The message, or `None` if it is of a later release, and its header."""
        parts = unpack(data)
        if not (
            type(parts) is list
            and len(parts) >= 2
            and type(parts[0]) is str
            and type(parts[1]) is dict
        ):
            raise ProtocolError("a message has no name and fields")
        if (kind := self._kinds.get(parts[0])) is None:
            return None, parts[2:]
        try:
            return self._from_fields[kind](parts[1], kind), parts[2:]
        except MISFITS as error:
            raise complaint_about(error) from None
