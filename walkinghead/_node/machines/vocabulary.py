"""Messages as msgpack: `[name, fields, *header]`. Unknown names and fields are ignored."""

from collections.abc import Mapping
from typing import Any

import msgpack
from cattrs import Converter

from ..._core.convert import strict_converter, structure
from ..._core.errors import ProtocolError
from ..._core.payloads import pack_value

_CONVERTER = strict_converter(for_msgpack=True)


def unpack(data: bytes) -> Any:
    try:
        return msgpack.unpackb(data, unicode_errors="surrogatepass")
    except (ValueError, TypeError):
        raise ProtocolError("a message is not valid msgpack") from None


class Vocabulary:
    def __init__(self, kinds: Mapping[str, type], converter: Converter = _CONVERTER) -> None:
        self._converter = converter
        self._kinds = kinds
        self._names = {kind: name for name, kind in kinds.items()}

    def encode(self, message: object, *header: object) -> bytes:
        return pack_value(
            (self._names[type(message)], self._converter.unstructure(message), *header)
        )

    def decode(self, data: bytes) -> tuple[object | None, list[Any]]:
        """The message, or `None` if it is of a later release, and its header."""
        match unpack(data):
            case [str(name), dict(fields), *header]:
                kind = self._kinds.get(name)
                return structure(self._converter, fields, kind) if kind else None, header
        raise ProtocolError("a message has no name and fields")
