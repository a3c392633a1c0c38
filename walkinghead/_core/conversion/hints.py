"""Reads type annotations: strings, aliases, wrappers and type variables."""

import types
import typing
from collections.abc import Iterator
from typing import Annotated, Any, ForwardRef, Literal, Self, TypeVar, Union, get_args, get_origin

from .misfit import MisfitError

_WRAPPERS = (Annotated, typing.Final, typing.Required, typing.NotRequired)


def origin_of(hint: Any) -> Any:
    return get_origin(hint) or hint


def is_union(hint: Any) -> bool:
    return get_origin(hint) in (Union, types.UnionType)


def is_alias(hint: Any) -> bool:
    """Tell whether a `type` statement made this, or its backport in typing_extensions."""
    return type(origin_of(hint)).__name__ == "TypeAliasType"


def is_type(hint: object) -> bool:
    return isinstance(hint, type | typing.NewType) or bool(get_origin(hint)) or is_alias(hint)


def _is_wrapper(hint: Any) -> bool:
    origin = get_origin(hint)
    return origin in _WRAPPERS or getattr(origin, "_name", "") == "ReadOnly"


def qualifiers(hint: Any) -> Iterator[Any]:
    """Yield the wrappers around a type, such as `NotRequired`."""
    while _is_wrapper(hint):
        yield get_origin(hint)
        hint = get_args(hint)[0]


def unwrap(hint: Any) -> Any:
    """Return the type that says how values look at run time."""
    while True:
        if _is_wrapper(hint):
            hint = get_args(hint)[0]
        elif isinstance(hint, typing.NewType):
            hint = hint.__supertype__
        elif is_alias(hint):
            alias = origin_of(hint)
            arguments = dict(zip(alias.__type_params__, get_args(hint), strict=False))
            hint = _substitute(alias.__value__, arguments)
        elif isinstance(hint, TypeVar):
            default = getattr(hint, "__default__", None)
            hint = default if is_type(default) else hint.__bound__ or Any
        elif hint is typing.LiteralString:
            return str
        elif hint is typing.Final or hint is object:
            return Any
        else:
            return type(None) if hint is None else hint


def union_members(hint: Any) -> list[Any]:
    """Flatten a union, also through aliases."""
    if not is_union(hint := unwrap(hint)):
        return [hint]
    members = [member for each in get_args(hint) for member in union_members(each)]
    return [each for place, each in enumerate(members) if each not in members[:place]]


def name_of(hint: Any) -> str:
    """Spell a type without modules, so that every process spells it alike."""
    arguments = get_args(hint)
    if is_union(hint):
        return " | ".join(sorted(map(name_of, arguments)))
    if get_origin(hint) is Literal:
        return f"Literal[{', '.join(map(repr, arguments))}]"
    if _is_wrapper(hint):
        return name_of(arguments[0])
    if hint is type(None) or hint is ...:
        return "..." if hint is ... else "None"
    name = str(getattr(origin_of(hint), "__name__", hint))
    return f"{name}[{', '.join(map(name_of, arguments))}]" if arguments else name


def field_types(hint: Any) -> dict[str, Any]:
    """Resolve the annotations of a class, such as `Page[int]`, and fill in its type variables."""
    kind = origin_of(hint)
    resolved = _evaluate(kind)
    types_: dict[str, Any] = {}
    for owner, arguments in _generic_bases(hint):
        for name in vars(owner).get("__annotations__", getattr(owner, "__annotations__", ())):
            # A `TypedDict` repeats its bases' annotations, whose variables only they can fill in.
            if name in resolved and (name not in types_ or issubclass(kind, dict)):
                types_[name] = _substitute(
                    types_.get(name, resolved[name]), arguments | {Self: hint}
                )
    return resolved | types_


def _evaluate(kind: type) -> dict[str, Any]:
    try:
        return typing.get_type_hints(kind, include_extras=True)
    except Exception:  # An annotation is code, and may raise anything.
        pass
    # A class that is defined in a function can still name itself and its type parameters.
    known = [
        each for base in kind.__mro__ for each in (base, *vars(base).get("__type_params__", ()))
    ]
    names = dict(vars(kind)) | {each.__name__: each for each in reversed(known)}
    names = {name: each for name, each in names.items() if is_type(each) or each in known}
    try:
        return typing.get_type_hints(kind, localns=names, include_extras=True)
    except NameError as error:
        misfit = MisfitError(
            f"is annotated with {error.name}, which the module of {kind.__name__} must define "
            "at run time"
        )
        for base in kind.__mro__:
            for name, annotation in getattr(base, "__annotations__", {}).items():
                if str(error.name) in str(annotation):
                    raise misfit.in_field(name) from None
        raise misfit from None
    except Exception as error:
        raise MisfitError("has annotations that cannot be evaluated") from error


def _generic_bases(hint: Any) -> Iterator[tuple[type, dict[Any, Any]]]:
    """Yield a class and its bases, each with the values of its type variables."""
    kind = origin_of(hint)
    if isinstance(kind, type):
        arguments = dict(zip(getattr(kind, "__parameters__", ()), get_args(hint), strict=False))
        yield kind, arguments
        for base in vars(kind).get("__orig_bases__", kind.__bases__):
            yield from _generic_bases(_substitute(base, arguments))


def _substitute(hint: Any, values: dict[Any, Any]) -> Any:
    if isinstance(hint, TypeVar) or hint is Self:
        return values.get(hint, hint)
    if isinstance(hint, ForwardRef):
        return Any  # What `get_type_hints` leaves where an alias holds itself.
    origin, arguments = get_origin(hint), get_args(hint)
    if origin is Literal or origin is typing.Generic or origin is typing.Protocol:
        return hint
    if origin is Annotated:
        return _substitute(arguments[0], values)
    filled = tuple(_substitute(each, values) for each in arguments)
    if filled == arguments:
        return hint
    generic: Any = Union if is_union(hint) else origin
    return generic[filled if len(filled) > 1 else filled[0]]
