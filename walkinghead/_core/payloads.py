"""Applications' payloads: packed once by the sender, and opaque until the receiver looks."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, TypeVar, get_origin

import attrs
import cattrs
import msgpack

from .convert import application_converter
from .errors import LimitError, PayloadError
from .limits import KIB, Limits, describe_size

if TYPE_CHECKING:
    import typing_extensions

    T = typing_extensions.TypeVar("T", default=Any)
else:
    T = TypeVar("T")

UNREAD: Any = object()
"""In place of a payload that has not been unpacked yet."""

FLAT = frozenset((bytes, str))
_ARRAY = b"\xdd"
_CONTAINER_TAGS = bytes((*range(0x80, 0xA0), *range(0xDC, 0xE0)))
_PACKERS_BUFFER = 256 * KIB
_idle_packers: list[msgpack.Packer] = []
"""Taken out for each use, so that threads never share one. None whose buffer has grown is kept."""


def expect_several(payloads: Iterable[T]) -> Iterable[T]:
    if isinstance(payloads, str | bytes | dict):
        raise TypeError(f"this takes several payloads, not one {type(payloads).__name__}")
    return payloads


def _is_deeper(value: object, levels: int) -> bool:
    level = [value]
    for _ in range(levels + 1):
        if not (level := [each for each in level if isinstance(each, dict | list | tuple)]):
            return False
        level = [
            item for each in level for item in (each.values() if isinstance(each, dict) else each)
        ]
    return True


def _count_possible_containers(packed: bytes) -> int:
    """Far quicker than a walk through the value, and for most payloads it settles the matter."""
    return len(packed) - len(packed.translate(None, _CONTAINER_TAGS))


def _with_hashable_keys(pairs: list[tuple[Any, Any]]) -> dict[Any, Any]:
    def frozen(key: Any) -> Any:
        return tuple(map(frozen, key)) if isinstance(key, list) else key

    return {frozen(key): value for key, value in pairs}


class Payloads:
    def __init__(self, limits: Limits, payload_type: Any = None) -> None:
        if not (payload_type is None or isinstance(payload_type, type) or get_origin(payload_type)):
            raise TypeError(f"payload_type must be a type, not {type(payload_type).__name__}")
        self._limits = limits
        self._type = payload_type
        # A header's few bytes do not count, so that bytes or text of exactly the limit can pass.
        self._most_bytes = limits.message_bytes + 5
        packer = msgpack.Packer(unicode_errors="surrogatepass")
        self.pack_flat: Callable[[object], bytes] = packer.pack
        """With no checks. Of bytes and text, only the size can be amiss."""

    @functools.cached_property
    def _converter(self) -> cattrs.Converter:
        return application_converter()

    def pack(self, payload: object) -> bytes:
        """Raises `TypeError` for what msgpack cannot carry, and `LimitError`."""
        if self._type is not None:
            if isinstance(self._type, type) and not isinstance(payload, self._type):
                kinds = f"{self._type.__name__}, not {type(payload).__name__}"
                raise TypeError(f"the payload must be {kinds}")
            payload = self._converter.unstructure(payload, self._type)
        try:
            packed = self.pack_flat(payload)
        except TypeError as error:
            hint = "; for an attrs class, set payload_type" if self._needs_type(payload) else ""
            raise TypeError(f"msgpack cannot carry the payload: {error}{hint}") from None
        except OverflowError:
            raise TypeError("the payload holds an integer of more than 64 bits") from None
        except ValueError:
            raise self._too_deep() from None
        if len(packed) > self._most_bytes:
            raise self._too_large()
        if (
            type(payload) not in FLAT
            and _count_possible_containers(packed) > (nesting := self._limits.nesting)
            and _is_deeper(payload, nesting)
        ):
            raise self._too_deep()
        return packed

    def pack_run(self, payloads: Iterable[object], pack: Callable[[object], bytes]) -> list[bytes]:
        """Plain bytes and text need few checks. All else goes through `pack`."""
        # Any other iterable may give one object again and again, changed each time.
        is_flat = isinstance(payloads, list | tuple) and FLAT.issuperset(map(type, payloads))
        quickest = self.pack_flat if is_flat and self._type is None else pack
        run = list(map(quickest, expect_several(payloads)))
        if max(map(len, run), default=0) > self._most_bytes:
            raise self._too_large()
        return run

    def unpack_run(self, joined: bytes, count: int) -> list[Any] | None:
        """The values of payloads that lie end to end, if that is quick and none is amiss.

        They are read as one array, so they must have one sender, who alone could blur where each
        ends. A large payload comes alone, and is never unpacked unasked.
        """
        if self._type is not None or count == 1:
            return None
        try:
            values: list[Any] = msgpack.unpackb(_ARRAY + count.to_bytes(4) + joined)
        except (ValueError, TypeError):
            return None
        return values

    def unpack(self, packed: bytes) -> Any:
        try:
            value = unpack_value(packed)
            return value if self._type is None else self._converter.structure(value, self._type)
        except Exception as error:  # The type's own validators may raise anything.
            kind = getattr(self._type, "__name__", "msgpack")
            cause = cattrs.transform_error(error)[0]
            raise PayloadError(f"the payload does not fit {kind}: {cause:.200}") from error

    def _needs_type(self, payload: object) -> bool:
        item = payload[0] if isinstance(payload, list | tuple) and payload else payload
        return self._type is None and _is_record(item)

    def _too_large(self) -> LimitError:
        limit = describe_size(self._limits.message_bytes)
        return LimitError(f"the payload is past the size limit of {limit}")

    def _too_deep(self) -> LimitError:
        return LimitError(f"the payload is past the nesting limit of {self._limits.nesting} levels")


def pack_value(value: object) -> bytes:
    try:
        packer = _idle_packers.pop()  # Making one takes longer than most packing does.
    except IndexError:
        packer = msgpack.Packer(unicode_errors="surrogatepass")
    packed: bytes = packer.pack(value)
    if len(packed) <= _PACKERS_BUFFER:
        _idle_packers.append(packer)
    return packed


def unpack_value(packed: bytes) -> Any:
    try:
        return msgpack.unpackb(packed, strict_map_key=False, unicode_errors="surrogatepass")
    except TypeError:  # A tuple as a key has become a list.
        return msgpack.unpackb(
            packed,
            strict_map_key=False,
            unicode_errors="surrogatepass",
            object_pairs_hook=_with_hashable_keys,
        )


class AnyPayloads:
    """For calls that each name their own type. Packers have large buffers, so are shared."""

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._by_type: dict[Any, Payloads] = {}
        self._pack_plainly = self.of(None).pack
        self.pack_flat = self.of(None).pack_flat

    def of(self, payload_type: Any) -> Payloads:
        if payload_type not in self._by_type:
            self._by_type[payload_type] = Payloads(self._limits, payload_type)
        return self._by_type[payload_type]

    def pack(self, payload: object, payload_type: Any) -> bytes:
        """An attrs class or a dataclass needs no `payload_type`."""
        if payload_type is None:
            try:
                return self._pack_plainly(payload)
            except TypeError:
                if not _is_record(payload):
                    raise
        return self.of(payload_type or type(payload)).pack(payload)

    def pack_run(self, payloads: Iterable[object], payload_type: Any) -> list[bytes]:
        return self.of(payload_type).pack_run(payloads, lambda each: self.pack(each, payload_type))


def _is_record(value: object) -> bool:
    return attrs.has(type(value)) or dataclasses.is_dataclass(type(value))
