"""The message codec as applications get it: every mistake is reported where it is made."""

from collections.abc import Mapping

import attrs
from cattrs.errors import StructureHandlerNotFoundError

from .._core import codec
from .._core.errors import ProtocolError


class MessageCodec(codec.MessageCodec):
    """Converts a protocol's messages to bytes and back, and checks the type of every field.

    A field may be a `bool`, an `int` from 0 to `2**62`, a `float`, a `str`, `bytes`, an enum or
    another attrs class. It may also be a list, tuple or dict of one such type, or be optional.

    `kinds`: A dict from each message's name on the wire to its attrs class, such as
    `{"ping": Ping}`.
    """

    def __init__(self, kinds: Mapping[str, type]) -> None:
        if not isinstance(kinds, Mapping):
            raise TypeError('kinds must be a dict of names and classes, such as {"ping": Ping}')
        for name, kind in kinds.items():
            if type(name) is not str or not attrs.has(kind):
                raise TypeError(f"kinds must map names to attrs classes, not {name!r} to {kind!r}")
        super().__init__(kinds)

    def encode(self, message: object, *header: object) -> bytes:
        """Return a message as bytes. Raises `TypeError` for one that `decode` would refuse.

        `message`: An instance of one of the codec's classes.

        `header`: Plain values to carry after the message, whatever its kind. `decode_with_header`
        returns them.
        """
        name = type(message).__name__
        if type(message) not in self._names:
            raise TypeError(f"{name} is not one of this codec's kinds")
        data = super().encode(message, *header)
        try:
            self.decode(data)
        except ProtocolError as fault:
            raise TypeError(f"cannot encode this {name}: {fault}") from None
        return data

    def decode_with_header(self, data: bytes) -> tuple[object | None, list[object]]:
        """Decode `data` as `decode` does, and return the message and a list of its header values.

        The header values are not checked.
        """
        try:
            return super().decode_with_header(data)
        except StructureHandlerNotFoundError as error:
            raise ProtocolError(
                f"a field has the type {error.type_}, which is not carried"
            ) from None
