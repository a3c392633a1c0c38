"""The codec for pydantic's models, which knows them by their methods and never imports pydantic."""

import contextlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from ..jsontext import to_json
from .codec import TAG, Codec, Fit, Match
from .fields import UNSET, Field
from .jsonform import with_text
from .misfit import AmbiguityError, MisfitError
from .records import FieldsCodec

if TYPE_CHECKING:
    from .codecs import Codecs


class ModelCodec(FieldsCodec):
    """For a model of pydantic 2, which travels as a map of its fields, under their aliases.

    Each field goes through our own codec if that takes it, so that unions, scalars and registered
    classes work as they do elsewhere. Any other field takes the form that pydantic gives it in
    JSON. The model has the last word at the receiver, with its own validators and strictness.

    What the model keeps out of its own output, such as a `SecretStr` or an excluded field, is
    never sent. If the receiver would lack it, the sender is refused.
    """

    def __init__(self, hint: Any, codecs: "Codecs") -> None:
        super().__init__(hint, codecs)
        self.has_fields = not self.cls.__pydantic_root_model__

    def write(self, value: Any) -> Any:
        if type(value) is not self.cls:
            raise self._wrong_class(value)
        try:
            return self.verify(value, self._write_fields(value, self._write_typed)[0])
        except MisfitError:
            # Its validators may take only what its serializers make.
            with contextlib.suppress(MisfitError):
                return self.verify(value, self._dump(value))
            raise

    def write_untyped(self, value: Any) -> Any:
        """Convert a model for a sender with no `payload_type`."""
        try:
            return self.write(value)
        except MisfitError:
            # Its class cannot be rebuilt from it, as when a field holds an instance of a subclass.
            # A receiver with no type can still get all of it.
            write = self._codecs.untyped.write
            data, is_whole = self._write_fields(value, lambda _, item: write(item, in_record=True))
            if not is_whole:
                raise
        return data

    def read(self, data: Any) -> Any:
        if self.has_fields:
            self._expect_map(data)
            data = {key: item for key, item in data.items() if key != TAG}
            values = {key: self._read_field(key, item) for key, item in data.items()}
        else:
            values = self._read_field("root", data)
        try:
            return self.cls.model_validate(values)
        except Exception as error:  # Validators may raise anything.
            # A strict model takes a field's JSON form only from JSON.
            with contextlib.suppress(Exception):
                return self.cls.model_validate_json(to_json(with_text(data)))
            raise _explain(error) from error

    def fit(self, data: dict[Any, Any]) -> Fit | None:
        if not self.has_fields:
            return Fit(0, Match.ANY_KEYS)
        fit = super().fit(data)
        if fit and fit.ignored_keys and self.cls.model_config.get("extra") == "allow":
            return Fit(0, Match.ANY_KEYS)
        return fit

    def _write_fields(self, model: Any, write: Callable[[Codec, Any], Any]) -> tuple[Any, bool]:
        """Return the data, and whether every field is in it as it is."""
        data, is_whole, infos = {}, True, self.cls.model_fields
        for key, (field, codec) in self._fields.items():
            item = getattr(model, field.name, UNSET)
            if item is UNSET or _is_excluded(infos[field.name], item):
                is_whole = False
                continue
            if item is None is infos[field.name].default and type(None) not in codec.unchanged:
                continue  # Pydantic lets `None` be the default of any type, but would not read it.
            try:
                data[key] = write(codec, item)
            except MisfitError as error:
                is_whole = False
                try:
                    dumped = self._dump(model, include={field.name} if self.has_fields else None)
                except MisfitError:
                    raise error.in_field(field.name) from None
                is_map = self.has_fields and type(dumped) is dict
                data[key] = next(iter(dumped.values()), None) if is_map else dumped
        if not self.has_fields:
            return data.get("root"), is_whole
        extras = self._codecs.untyped.write(model.model_extra or {}, in_record=True)
        return extras | data, is_whole

    def _write_typed(self, codec: Codec, item: Any) -> Any:
        try:
            return codec.write(item)
        except MisfitError:  # The annotation may be pydantic's own, such as `AwareDatetime`.
            # This refuses a nested model at once. A second try at each level would be exponential.
            with contextlib.suppress(MisfitError):
                return self._codecs.untyped.write(item, must_return=True)
            raise

    def _dump(self, model: Any, include: set[str] | None = None) -> Any:
        try:
            return model.model_dump(
                mode="json", include=include, by_alias=True, round_trip=True, warnings=False
            )
        except Exception as error:  # Serializers may raise anything.
            raise MisfitError.caused_by(error) from error

    def _read_field(self, key: Any, data: Any) -> Any:
        if key not in self._fields:
            return data
        field, codec = self._fields[key]
        try:
            return codec.read(data)
        except MisfitError as error:
            info = self.cls.model_fields[field.name]
            # Pydantic would pick the first member in silence, unless the field says how to choose.
            if isinstance(error, AmbiguityError) and not (info.discriminator or info.metadata):
                error.in_field(field.name)
                raise
            return data

    def _find_fields(self) -> dict[str, tuple[Field, Codec]]:
        fields = {}
        by_alias = self.cls.model_config.get("validate_by_alias", True)
        for name, info in self.cls.model_fields.items():
            aliases = getattr(info.validation_alias, "choices", [info.validation_alias])
            key = next((each for each in aliases if by_alias and type(each) is str), name)
            # Where other keys can fill the field, only pydantic can tell that it is missing.
            is_required = info.is_required() and info.validation_alias is None
            fields[key] = Field(name, key, is_required), self._codecs.of(info.annotation)
        return fields


def _is_excluded(info: Any, item: Any) -> bool:
    condition = getattr(info, "exclude_if", None)
    return bool(info.exclude or (condition and condition(item)))


def _explain(error: Exception) -> MisfitError:
    """Name the first field that pydantic refused. Its own message would show the value."""
    if not hasattr(error, "error_count"):
        return MisfitError.caused_by(error)
    first = error.errors(include_url=False, include_input=False)[0]  # type: ignore[attr-defined]
    misfit = MisfitError(
        "is missing" if first["type"] == "missing" else f"is not valid ({first['type']})"
    )
    for step in reversed(first["loc"]):
        misfit = misfit.in_field(step) if type(step) is str else misfit.in_item(step)
    return misfit
