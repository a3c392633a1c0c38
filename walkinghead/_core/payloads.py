"""Applications' payloads: packed once by the sender, and opaque until the receiver looks."""

import contextlib
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import msgpack

from .conversion.comparison import expect_same
from .conversion.converter import can_carry, current_converter
from .conversion.errors import ConversionError
from .conversion.hints import is_type, name_of, substitute, unwrap
from .conversion.marks import structure_marked
from .conversion.registry import REGISTRY
from .conversion.scalars import RARE_BYTE, SIGNATURE, read_extension
from .conversion.untyped import Place, pack_plain, to_built_in, to_plain
from .errors import LimitError, PayloadError
from .limits import Limits, describe_size
from .packing import ARRAY_TAGS, MAP_TAGS, pack_value, unpack_value

if TYPE_CHECKING:
    import typing_extensions

    T = typing_extensions.TypeVar("T", default=Any)
    R = typing_extensions.TypeVar("R", default=Any)
    # This takes unions and the like. mypy infers from it only where it stands alone, and not in
    # `TypeForm[T] | None`, so each signature that has one has an overload for it.
    from typing_extensions import TypeForm as TypeForm
else:
    T, R = TypeVar("T"), TypeVar("R")
    TypeForm = type

UNREAD: Any = object()
"""In place of a payload that has not been unpacked yet."""

FLAT = frozenset((bytes, str))
"""The classes of payload that hold no other value, and so need only a check of their size."""
_PLAIN = FLAT | {dict, list, tuple, int, float, bool, type(None)}
_ARRAY = b"\xdd"
_CONTAINER_TAGS = ARRAY_TAGS + MAP_TAGS


def packed_size(size: int) -> int:
    """Return the packed size of so many bytes. Their header does not count against a limit."""
    return size + (2 if size < 2**8 else 3 if size < 2**16 else 5)


def expect_several(payloads: Iterable[T]) -> Iterable[T]:
    if isinstance(payloads, str | bytes | dict):
        raise TypeError(f"this takes several payloads, not one {type(payloads).__name__}")
    return payloads


def _is_deeper(value: object, levels: int) -> bool:
    level: list[Any] = [value]
    for _ in range(levels + 1):
        level = [each for each in level if isinstance(each, dict | list | tuple)]
        if not (level := [each for each in level if not isinstance(each, msgpack.ExtType)]):
            return False
        level = [
            item for each in level for item in (each.values() if isinstance(each, dict) else each)
        ]
    return True


def _strict_packer() -> msgpack.Packer:
    """Make a packer that asks about each subclass, which may be a record or a registered class."""
    return msgpack.Packer(unicode_errors="surrogatepass", strict_types=True, default=to_built_in)


def pack_state(state: object) -> bytes:
    """Pack a group's state, which has no size limit and no type to rebuild records by.

    Raises `TypeError` for a part that would not come out of `unpack_payload` as itself.
    """
    with contextlib.suppress(TypeError):
        if SIGNATURE not in (packed := _strict_packer().pack(state)):
            return bytes(packed)
    try:
        return pack_value(to_plain(state, current_converter(), Place.STATE))
    except ConversionError as error:
        raise TypeError(f"the state cannot be sent: {error}") from None


def unpack_payload(packed: bytes) -> Any:
    """Return an application's value, as a receiver with no type gets it. Raises `ValueError`."""
    return unpack_value(packed, read_extension)


def _expect_type(payload_type: object) -> None:
    if not is_type(payload_type):
        hint = ": for several, write A | B" if isinstance(payload_type, tuple | list) else ""
        raise TypeError(f"payload_type must be a type, not {type(payload_type).__name__}{hint}")
    if not can_carry(substitute(payload_type, {})):
        raise TypeError(
            f"a payload_type of {name_of(payload_type)} cannot be carried: "
            "call walkinghead.register_conversion for it first"
        )


class Payloads:
    """Packs and unpacks the payloads of one `payload_type`, or of none, within the limits.

    With a type, a payload that `pack` accepts comes out of `unpack` equal and of the same class.
    """

    def __init__(self, limits: Limits, payload_type: Any = None) -> None:
        if payload_type is not None:
            _expect_type(payload_type)
        self._limits = limits
        hint = Any if payload_type is None else unwrap(substitute(payload_type, {}))
        self._type = None if hint is Any else hint
        self._hook: tuple[object, Any] = None, None
        """A version of the registry, and the type's structure hook in that version."""
        self._max_bytes = packed_size(limits.message_bytes)
        packer = msgpack.Packer(unicode_errors="surrogatepass")
        self.pack_flat: Callable[[object], bytes] = packer.pack
        """Packs with no checks. The caller checks the size of the bytes or the text."""
        self._idle_packers: list[msgpack.Packer] = []
        """Strict packers. They call back into Python, where threads switch, so none is shared."""

    def pack(self, payload: object) -> bytes:
        """Pack one payload. Raises `LimitError`, or a `TypeError` that names the field."""
        if self._type is not None or type(payload) not in _PLAIN:
            payload, packed = self._convert(payload)
        elif type(payload) in FLAT:
            packed = self.pack_flat(payload)
        else:
            try:
                packer = self._idle_packers.pop()
            except IndexError:
                packer = _strict_packer()
            try:
                packed = packer.pack(payload)
            except (TypeError, OverflowError, ValueError):
                payload, packed = self._convert(payload)
            else:
                # A signature that msgpack alone wrote may be an `ExtType` that imitates ours.
                if RARE_BYTE in packed and SIGNATURE in packed:
                    payload, packed = self._convert(payload)
            finally:
                self._idle_packers.append(packer)
        if (size := len(packed)) > self._max_bytes:
            raise self._too_large()
        if (
            size > (nesting := self._limits.nesting)
            and type(payload) not in FLAT
            # Counting what may be containers is far quicker than a walk, and is usually enough.
            and size - len(packed.translate(None, _CONTAINER_TAGS)) > nesting
            and _is_deeper(payload, nesting)
        ):
            raise self._too_deep()
        return packed

    def _convert(self, payload: object) -> tuple[object, bytes]:
        """Return a payload as plain data, and that data packed."""
        converter = current_converter()
        try:
            if self._type is None:
                data = to_plain(payload, converter, Place.UNTYPED)
                return data, pack_plain(data)
            data = to_plain(converter.unstructure(payload, self._type), converter)
            if len(packed := pack_plain(data)) > self._max_bytes:
                raise self._too_large()
            # This is the guarantee: the sender sees what a receiver would get.
            expect_same(payload, self._structure(packed, unpack_payload(packed)))
        except ConversionError as error:
            message = f"cannot be sent: {error}" if error.depth else error.problem
            raise TypeError(f"the payload {message}") from error.__cause__
        except RecursionError:
            raise self._too_deep() from None
        return data, packed

    def _structure(self, packed: bytes, data: object) -> Any:
        version, hook = self._hook
        if version is not (latest := REGISTRY.version):
            hook = current_converter().get_structure_hook(self._type)
            self._hook = latest, hook
        return structure_marked(packed, data, hook, self._type)

    def pack_batch(self, payloads: Iterable[object]) -> list[bytes]:
        """Pack several payloads. Bytes and text take a quick path, and the rest use `pack`."""
        # Any other iterable may give one object again and again, changed each time.
        is_flat = isinstance(payloads, list | tuple) and FLAT.issuperset(map(type, payloads))
        quickest = self.pack_flat if is_flat and self._type is None else self.pack
        batch = list(map(quickest, expect_several(payloads)))
        if max(map(len, batch), default=0) > self._max_bytes:
            raise self._too_large()
        return batch

    def unpack_batch(self, joined: bytes, count: int) -> list[Any] | None:
        """Unpack payloads that lie end to end, or return `None` if each must go alone.

        They are read as one array, so they must have one sender: a malformed payload could blur
        where its neighbours end. A large payload comes alone, and is not unpacked until it is read.
        """
        if self._type is not None or count == 1:
            return None
        try:
            values: list[Any] = unpack_payload(_ARRAY + count.to_bytes(4) + joined)
        except ValueError:
            return None
        return values

    def unpack(self, packed: bytes) -> Any:
        try:
            value = unpack_value(packed, read_extension)
        except ValueError:
            raise PayloadError("the payload is not valid msgpack") from None
        if self._type is None:
            return value
        try:
            return self._structure(packed, value)
        except ConversionError as error:
            problem, cause = str(error), error.__cause__
        except Exception as error:  # Data may be too deep, and a class's `__hash__` may raise.
            problem, cause = "it is not valid", error
        raise PayloadError(f"the payload does not fit {name_of(self._type)}: {problem}") from cause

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
        """The value that was sent.

        Reading it raises `PayloadError` if it does not fit the `payload_type`.
        """
        if self._payload is UNREAD:
            self._payload = self._unpack(self._packed)
        return self._payload

    @payload.setter
    def payload(self, payload: T) -> None:  # `copy.copy` needs this.
        self._payload = payload


class AnyPayloads:
    """One `Payloads` for each type that calls name. Packers are large, so they are kept."""

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._by_type: dict[Any, Payloads] = {}
        self._pack_plainly = self.of(None).pack
        self.pack_flat = self.of(None).pack_flat

    def of(self, payload_type: Any) -> Payloads:
        try:
            return self._by_type[payload_type]
        except KeyError:
            pass
        except TypeError:  # `Annotated` may hold what cannot be hashed.
            return Payloads(self._limits, payload_type)
        return self._by_type.setdefault(payload_type, Payloads(self._limits, payload_type))

    def pack(self, payload: object, payload_type: Any) -> bytes:
        if payload_type is None:
            return self._pack_plainly(payload)
        return self.of(payload_type).pack(payload)

    def pack_batch(self, payloads: Iterable[object], payload_type: Any) -> list[bytes]:
        return self.of(payload_type).pack_batch(payloads)
