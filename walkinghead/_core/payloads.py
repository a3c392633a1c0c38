"""Applications' payloads: packed once by the sender, and opaque until the receiver looks."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, Generic, TypeVar, get_origin

import attrs
import cattrs
import msgpack

from .convert import application_converter, describe_fault
from .errors import LimitError, PayloadError
from .limits import Limits, describe_size
from .packing import unpack_value

if TYPE_CHECKING:
    import typing_extensions

    T = typing_extensions.TypeVar("T", default=Any)
    R = typing_extensions.TypeVar("R", default=Any)
else:
    T, R = TypeVar("T"), TypeVar("R")

UNREAD: Any = object()
"""In place of a payload that has not been unpacked yet."""

FLAT = frozenset((bytes, str))
_ARRAY = b"\xdd"
_CONTAINER_TAGS = bytes((*range(0x80, 0xA0), *range(0xDC, 0xE0)))


def packed_size(size: int) -> int:
    """Of so many bytes. Their header does not count against a limit, so this is what may pass."""
    return size + (2 if size < 2**8 else 3 if size < 2**16 else 5)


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


def _describe_misfit(error: Exception, value: object, kind: Any) -> str:
    def describe(error: BaseException, _: object) -> str:
        if isinstance(error, cattrs.StructureHandlerNotFoundError):
            return "has a type that cannot be converted"
        return describe_fault(error, _)

    if (attrs.has(kind) or dataclasses.is_dataclass(kind)) and not isinstance(value, dict):
        return f"it is {type(value).__name__}, and has no fields"
    problem, _, path = cattrs.transform_error(error, format_exception=describe)[0].rpartition(
        " @ $"
    )
    has_parts = get_origin(kind) and isinstance(value, list | dict)
    whole = "it, or a part of it," if has_parts else "it"
    return f"{path.lstrip('.') or whole} {problem}"


def _expect_type(payload_type: object) -> None:
    if not (payload_type is None or isinstance(payload_type, type) or get_origin(payload_type)):
        raise TypeError(f"payload_type must be a type, not {type(payload_type).__name__}")


class Payloads:
    def __init__(self, limits: Limits, payload_type: Any = None) -> None:
        _expect_type(payload_type)
        self._limits = limits
        self._type = payload_type
        self._most_bytes = packed_size(limits.message_bytes)
        packer = msgpack.Packer(unicode_errors="surrogatepass")
        self.pack_flat: Callable[[object], bytes] = packer.pack
        """With no checks. Of bytes and text, only the size can be amiss."""

    @functools.cached_property
    def _converter(self) -> cattrs.Converter:
        return application_converter()

    def pack(self, payload: object) -> bytes:
        """Raises `TypeError` for what msgpack cannot carry, and `LimitError`.

        An attrs class or a dataclass needs no `payload_type`.
        """
        if self._type is not None:
            if isinstance(self._type, type) and not isinstance(payload, self._type):
                kinds = f"{self._type.__name__}, not {type(payload).__name__}"
                raise TypeError(f"the payload must be {kinds}")
            payload = self._converter.unstructure(payload, self._type)
        try:
            packed = self.pack_flat(payload)
        except TypeError as error:
            if self._type is None and _is_record(payload):
                return self.pack(self._converter.unstructure(payload))
            hint = (
                "for records inside it, set payload_type"
                if self._needs_type(payload)
                else "use bytes, str, numbers, None, and lists and dicts of those"
            )
            raise TypeError(f"msgpack cannot carry the payload: {error}; {hint}") from None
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
            values: list[Any] = unpack_value(_ARRAY + count.to_bytes(4) + joined)
        except ValueError:
            return None
        return values

    def unpack(self, packed: bytes) -> Any:
        try:
            value = unpack_value(packed)
        except ValueError:
            raise PayloadError("the payload is not valid msgpack") from None
        if self._type is None:
            return value
        try:
            return self._converter.structure(value, self._type)
        except Exception as error:  # The type's own validators may raise anything.
            kind = self._type.__name__ if isinstance(self._type, type) else self._type
            cause = _describe_misfit(error, value, self._type)
            raise PayloadError(f"the payload does not fit {kind}: {cause:.200}") from error

    def _needs_type(self, payload: object) -> bool:
        item = payload[0] if isinstance(payload, list | tuple) and payload else payload
        return self._type is None and _is_record(item)

    def _too_large(self) -> LimitError:
        limit = describe_size(self._limits.message_bytes)
        return LimitError(f"the payload is past the size limit of {limit}")

    def _too_deep(self) -> LimitError:
        return LimitError(f"the payload is past the nesting limit of {self._limits.nesting} levels")


class LazyPayload(Generic[T]):
    """For a message whose payload is unpacked when it is first read."""

    if not TYPE_CHECKING:
        __slots__ = ()

    _packed: bytes
    _unpack: Callable[[bytes], Any]
    _payload: T
    """`UNREAD` at first."""

    @property
    def payload(self) -> T:
        """Raises `PayloadError` if it does not fit the `payload_type`."""
        if self._payload is UNREAD:
            self._payload = self._unpack(self._packed)
        return self._payload

    @payload.setter
    def payload(self, payload: T) -> None:  # `copy.copy` needs this.
        self._payload = payload


class AnyPayloads:
    """For calls that each name their own type. Packers have large buffers, so are shared."""

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._by_type: dict[Any, Payloads] = {}
        self._pack_plainly = self.of(None).pack
        self.pack_flat = self.of(None).pack_flat

    def of(self, payload_type: Any) -> Payloads:
        try:
            return self._by_type[payload_type]
        except (KeyError, TypeError):  # What cannot be hashed is no type, as `Payloads` will say.
            pass
        return self._by_type.setdefault(payload_type, Payloads(self._limits, payload_type))

    def pack(self, payload: object, payload_type: Any) -> bytes:
        if payload_type is None:
            return self._pack_plainly(payload)
        return self.of(payload_type).pack(payload)

    def pack_run(self, payloads: Iterable[object], payload_type: Any) -> list[bytes]:
        return self.of(payload_type).pack_run(payloads, lambda each: self.pack(each, payload_type))


def _is_record(value: object) -> bool:
    return attrs.has(type(value)) or dataclasses.is_dataclass(type(value))
