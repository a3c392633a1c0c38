"""Codecs for attrs classes, dataclasses and `TypedDict`s, which travel as maps of their fields."""

import functools
import inspect
import types
import typing
from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import attrs

from .codec import Codec, Fit, Match, as_received
from .comparison import is_same
from .fields import UNSET, Field, is_record, record_fields
from .hints import field_types, qualifiers
from .leaves import CattrsCodec, LiteralCodec
from .misfit import MisfitError, wrong_type

_HOOKS = "__post_init__", "__attrs_pre_init__", "__attrs_post_init__"


class FieldsCodec(Codec):
    """The base of codecs for maps with known keys. It judges maps for a union."""

    has_fields = True

    @functools.cached_property
    def _fields(self) -> dict[str, tuple[Field, Codec]]:
        """By their keys in the data."""
        return self._find_fields()

    @abstractmethod
    def _find_fields(self) -> dict[str, tuple[Field, Codec]]:
        """Resolve the annotations, which may name classes that were defined later."""

    def fit(self, data: dict[Any, Any]) -> Fit | None:
        match, known = Match.ALL_FIELDS, 0
        for key, (field, codec) in self._fields.items():
            if key in data:
                known += 1
                if type(codec) is LiteralCodec and not codec.allows(data[key]):
                    return None
            elif field.is_required:
                return None
            else:
                match = max(
                    match, Match.REQUIRED_FIELDS if field.parameter else Match.ALL_PARAMETERS
                )
        return Fit(len(data) - known, match)

    def _expect_map(self, data: Any) -> None:
        if type(data) is not dict:
            raise MisfitError(f"is {type(data).__name__}, and has no fields")

    def _wrong_class(self, value: Any) -> MisfitError:
        kind = type(value)
        if not issubclass(kind, self.cls):
            return wrong_type(self.name, value)
        own = [each.name for each in record_fields(kind)] if is_record(kind) else []
        known = {field.name for field, _ in self._fields.values()}
        lost = [name for name in own or getattr(kind, "model_fields", []) if name not in known]
        return MisfitError(
            f"is {kind.__name__}, but would arrive as {self.name}"
            + (f", without {', '.join(lost)}" if lost else "")
            + f": declare {self.name} | {kind.__name__}"
        )


class RecordCodec(FieldsCodec):
    """For an attrs class or a dataclass.

    The receiver calls the constructor, so validators run there, and then assigns the fields that
    have `init=False`. It ignores keys that it does not know, so that a class can gain fields.
    """

    def write(self, value: Any) -> Any:
        if type(value) is not self.cls:
            raise self._wrong_class(value)
        data, doubt, is_flat = {}, None, True
        for name, (field, codec) in self._fields.items():
            item = getattr(value, name, UNSET)
            if type(item) in codec.unchanged:
                data[name] = item
                continue
            is_flat = False
            try:
                if field.parameter is None:
                    written = self._codecs.untyped.write_late_field(value, field, codec.write)
                    data |= {} if written is UNSET else {name: written}
                elif item is UNSET:
                    raise MisfitError("is missing")
                else:
                    data[name] = codec.write(item)
            except MisfitError as error:
                error.in_field(name)
                if field.parameter is None or self._only_assigns:
                    raise
                # The constructor may make this value from plainer data, as a converter does.
                doubt = doubt or error
                data[name] = self._write_untyped(item, error)
        if self._only_assigns or (is_flat and self._is_kept(data)):
            return data
        try:
            return self.verify(value, data)
        except MisfitError as error:
            raise doubt or error from error.__cause__

    def read(self, data: Any) -> Any:
        self._expect_map(data)
        arguments, late = {}, []
        for name, (field, codec) in self._fields.items():
            if (item := data.get(name, UNSET)) is UNSET:
                if field.is_required:
                    raise MisfitError("is missing").in_field(name)
            elif field.parameter is None:
                late.append(name)
            elif type(item) in codec.unchanged:
                arguments[field.parameter] = item
            else:
                try:
                    arguments[field.parameter] = codec.read(item)
                except MisfitError as error:
                    error.in_field(name)
                    raise
        try:
            record = self.cls(**arguments)
        except Exception as error:  # Validators may raise anything.
            raise self._explain(error, arguments) from error
        for name in late:
            self._assign(record, name, data[name])
        return record

    def _is_kept(self, atoms: dict[str, Any]) -> bool:
        """A quicker `verify`, for fields that need no conversion. It may say no in error."""
        record = self.read(atoms)
        for name, atom in atoms.items():
            if getattr(record, name, UNSET) is not atom:
                return False
        return type(record) is self.cls

    def _write_untyped(self, item: Any, error: MisfitError) -> Any:
        try:
            return self._codecs.untyped.write(item, in_record=True)
        except MisfitError:
            raise error from error.__cause__

    def _assign(self, record: Any, name: str, data: Any) -> None:
        try:
            object.__setattr__(record, name, self._fields[name][1].read(data))
        except (MisfitError, AttributeError) as failure:
            # A sender with no type sends the field even if it is a property, or its annotation is
            # untrue. That does no harm if the constructor has made the same value.
            error = failure if isinstance(failure, MisfitError) else MisfitError("cannot be set")
            made = self._write_untyped(getattr(record, name, UNSET), error.in_field(name))
            if not is_same(as_received(made), data):
                raise error from None

    def _explain(self, error: Exception, arguments: dict[str, Any]) -> MisfitError:
        for name in self._unknown_parameters():
            problem = "is needed by the constructor, but is no field, and so cannot be sent"
            return MisfitError(problem).in_field(name)
        misfit = MisfitError.caused_by(error)
        for field in attrs.fields(self.cls) if attrs.has(self.cls) else ():
            if field.validator and not field.converter and field.alias in arguments:
                try:
                    field.validator(
                        types.SimpleNamespace(**arguments), field, arguments[field.alias]
                    )
                except Exception as again:
                    if (type(again), str(again)) == (type(error), str(error)):
                        return misfit.in_field(field.name)
        return misfit

    def _unknown_parameters(self) -> list[str]:
        """Return what the constructor requires besides fields, such as an `InitVar`."""
        known = {field.parameter for field, _ in self._fields.values()}
        _, *parameters = inspect.signature(self.cls.__init__).parameters.values()
        return [
            each.name
            for each in parameters
            if each.default is each.empty
            and each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
            and each.name not in known
        ]

    def _find_fields(self) -> dict[str, tuple[Field, Codec]]:
        hints, fields = field_types(self.hint), {}
        for field in record_fields(self.cls):
            codec = self._codecs.of(hints.get(field.name, field.annotation or Any))
            if field.has_converter and type(codec) is CattrsCodec and not codec.is_supported:
                codec = self._codecs.of(Any)
            fields[field.name] = field, codec
        return fields

    @functools.cached_property
    def _only_assigns(self) -> bool:
        """Whether the constructor surely keeps its arguments, so that `write` need not try it."""
        kind = self.cls
        owner = next(each for each in kind.__mro__ if "__init__" in vars(each))
        declared = [inspect.getattr_static(kind, name, None) for name in self._fields]
        return (
            owner is kind
            and _is_generated(kind.__init__)
            and (kind.__setattr__ is object.__setattr__ or _is_generated(kind.__setattr__))
            and kind.__new__ is object.__new__
            and type(kind).__call__ is type.__call__
            and not any(hasattr(kind, hook) for hook in _HOOKS)
            and not any(map(_is_custom_descriptor, declared))
            and not (
                attrs.has(kind) and any(f.validator or f.converter for f in attrs.fields(kind))
            )
            and not self._unknown_parameters()
        )


def _is_generated(method: Any) -> bool:
    """Tell whether attrs or dataclasses wrote a method. A false no only costs time."""
    code = getattr(method, "__code__", None)
    return code is not None and (
        code.co_filename.startswith("<attrs generated")
        or code.co_qualname.startswith(("__create_fn__.", "_frozen_setattrs"))
    )


def _is_custom_descriptor(attribute: object) -> bool:
    return inspect.isdatadescriptor(attribute) and not inspect.ismemberdescriptor(attribute)


class TypedDictCodec(FieldsCodec):
    """For a `TypedDict`. Keys that it does not declare are carried too, as if they were `Any`."""

    has_fields = False
    """A tag would pass for one more undeclared key."""

    def write(self, value: Any) -> Any:
        if not isinstance(value, Mapping):
            raise wrong_type("a dict", value)
        return self._convert(value, lambda codec, item: codec.write(item))

    def read(self, data: Any) -> Any:
        self._expect_map(data)
        return self._convert(data, lambda codec, item: codec.read(item))

    def _convert(self, mapping: Any, convert: Callable[[Codec, Any], Any]) -> dict[Any, Any]:
        converted = {}
        for name, (field, codec) in self._fields.items():
            try:
                if name in mapping:
                    converted[name] = convert(codec, mapping[name])
                elif field.is_required:
                    raise MisfitError("is missing")
            except MisfitError as error:
                error.in_field(name)
                raise
        if len(converted) < len(mapping):
            others = {key: item for key, item in mapping.items() if key not in converted}
            converted |= convert(self._codecs.of(Any), others)
        return converted

    def _find_fields(self) -> dict[str, tuple[Field, Codec]]:
        fields = {}
        for name, hint in field_types(self.hint).items():
            # `__required_keys__` overlooks qualifiers in annotations that are strings.
            marks = list(qualifiers(hint))
            is_required = typing.Required in marks or (
                name in self.cls.__required_keys__ and typing.NotRequired not in marks
            )
            fields[name] = Field(name, name, is_required), self._codecs.of(hint)
        return fields
