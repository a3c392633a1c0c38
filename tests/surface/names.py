"""Finds every public name by looking at the code."""

import ast
import functools
import importlib
import inspect
import pkgutil
import re
import textwrap
from typing import NamedTuple

import attrs

import walkinghead

PROTOCOLS = {
    "__aiter__": "async for",
    "__iter__": "for",
    "__aenter__": "async with",
    "__enter__": "with",
    "__contains__": "in",
    "__len__": "len",
    "__lt__": "<",
}


class Entry(NamedTuple):
    usage: str
    """As it is written in a program, such as `await send(payload)`."""
    name: str = ""
    """Empty for an entry that is only a usage, such as `supports async for`."""
    value: object = None
    docstring: str = ""
    parameters: tuple[str, ...] = ()
    """Those of a function, or of a public constructor."""
    members: tuple = ()
    result: str = ""


def public_packages():
    found = [each.name for each in pkgutil.iter_modules(walkinghead.__path__)]
    names = [f"walkinghead.{name}" for name in found if not name.startswith("_")]
    names.remove("walkinghead.contrib")  # The frameworks define its adapters' methods.
    return [walkinghead, *map(importlib.import_module, names)]


@functools.cache
def entries(package):
    return [_describe(name, getattr(package, name)) for name in sorted(package.__all__)]


def _describe(name, thing):
    if inspect.isfunction(thing):
        return describe_function(name, thing)
    if not inspect.isclass(thing):
        kinds = (getattr(each, "__origin__", each).__name__ for each in thing.__args__)
        return Entry(f"{name} = {' | '.join(kinds)}", name, thing)
    entry = Entry(f"class {name}", name, thing, inspect.cleandoc(thing.__doc__ or ""))
    if issubclass(thing, BaseException | int):
        bases = ", ".join(base.__name__ for base in thing.__bases__)
        return entry._replace(usage=f"class {name}({bases})")
    package = importlib.import_module(".".join(thing.__module__.split(".")[:2]))
    if (base := thing.__base__) in vars(package).values():
        return entry._replace(usage=f"class {name}({base.__name__})")
    if _is_made_by_users(thing):
        signature = _signature(thing)
        entry = entry._replace(usage=f"{name}{signature}", parameters=tuple(signature.parameters))
    return entry._replace(members=tuple(_members(thing)))


def _is_made_by_users(kind):
    """The rest come from the library, so their constructors are private."""
    if kind.__module__.startswith(("walkinghead.ordering", "walkinghead.testing")):
        return kind.__name__ != "TopicReader"
    events = "View", "Member", "Frozen", "Stalled", "Rejoined"  # For comparing, and for tests.
    others = "Address", "Tls", "KeyRange", "MessageCodec", "LogEvent"
    return kind.__name__.endswith(("Settings", "Limits", *others, *events))


def _members(kind):
    ours = [each for each in kind.__mro__ if each.__module__.startswith("walkinghead")]
    attributes = dict.fromkeys(name for each in reversed(ours) for name in _attributes(each))
    methods = {name for each in ours for name in vars(each)} - attributes.keys()
    yield from (Entry(f".{name}", name) for name in attributes if not name.startswith("_"))
    for name in sorted(name for name in methods if not name.startswith("_")):
        if callable(member := getattr(kind, name)):
            entry = describe_function(f".{name}", member)
            yield entry._replace(result=re.sub(r"\bOut\b", _received_type(kind), entry.result))
        else:
            docstring = inspect.getdoc(member) if isinstance(member, property) else ""
            yield Entry(f".{name}", name, member, docstring or "")
    if uses := [use for method, use in PROTOCOLS.items() if _has(kind, method)]:
        yield Entry(f"supports {', '.join(uses)}")
    if attrs.has(kind) and (fields := getattr(kind, "__match_args__", ())):
        yield Entry(f"case {kind.__name__}({', '.join(fields)})")


def _received_type(kind):
    """What `Out` stands for in the methods that a receive channel inherits."""
    bases = re.search(r"class \w+\(ReceiveChannel\[(\w+)", inspect.getsource(kind))
    return bases[1] if bases else "dict"  # The mesh's clients inherit at one more remove.


def _has(kind, method):
    return getattr(kind, method, None) not in (None, getattr(object, method, None))


def _attributes(kind):
    """Yield the names that are declared in the class, or set in its `__init__`."""
    [definition] = ast.parse(textwrap.dedent(inspect.getsource(kind))).body
    for initializer in (
        each for each in definition.body if getattr(each, "name", "") == "__init__"
    ):
        for statement in initializer.body:
            for node in ast.walk(statement):
                is_set = isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
                if is_set and ast.unparse(node.value) == "self":
                    yield node.attr
    yield from (each.target.id for each in definition.body if isinstance(each, ast.AnnAssign))


def describe_function(name, function):
    inner, opening = inspect.unwrap(function), ""
    returned = str(inspect.signature(function).return_annotation)
    if inspect.iscoroutinefunction(function):
        opening = "await "
    elif inspect.isasyncgenfunction(inner) or "AsyncContextManager" in returned:
        opening = "async with "
    elif (
        inner is not function and inspect.isgeneratorfunction(inner)
    ) or "ContextManager" in returned:
        opening = "with "
    signature = _signature(function)
    return Entry(
        usage=f"{opening}{name}{signature}",
        name=name.removeprefix("."),
        value=function,
        docstring=inspect.getdoc(function) or "",
        parameters=tuple(signature.parameters),
        result=_result(inner, is_block="with" in opening),
    )


def _result(function, *, is_block):
    """As the source spells it, which every Python shows alike."""
    [definition] = ast.parse(textwrap.dedent(inspect.getsource(function))).body
    text = ast.unparse(definition.returns.slice if is_block else definition.returns).strip("'")
    return "" if text == "None" else re.sub(r"\[(T|R|Any)\]", "", text)


class _Shown(str):
    __repr__ = str.__str__


def _signature(function):
    """Return a signature with no `self`, no annotations, and readable defaults."""

    def bare(parameter):
        default = parameter.default
        if attrs.has(type(default)) and default == type(default)():
            default = _Shown(f"{type(default).__name__}()")
        elif isinstance(default, int) and default and default % 1024 == 0 and default > 1024:
            power = max(power for power in (10, 20, 30) if default % 2**power == 0)
            default = _Shown(f"{default >> power} * 2**{power}".removeprefix("1 * "))
        return parameter.replace(annotation=parameter.empty, default=default)

    parameters = inspect.signature(function).parameters.values()
    return inspect.Signature([bare(each) for each in parameters if each.name != "self"])
