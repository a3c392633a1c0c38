"""Writes docs/api.md and docs/settings.md from the docstrings."""

import enum
import functools
import inspect
import re

import attrs

from tests.surface.docstrings import DEFINITION, definitions, prose
from tests.surface.names import describe_function, entries, public_packages
from tools.generate_apis import COUNTERPARTS, NOTE_FOR_ASYNCIO, NOTE_FOR_BOTH, paragraphs
from walkinghead import Limits, aio, blocking, broker, chord, group, mesh, scribe

MAX_SIGNATURE_WIDTH = 88
HEADER = "<!-- Generated from the docstrings by `python -m tests.surface.pages docs/{}`. -->\n"

MANUAL = {
    "walkinghead": ("Nodes, addresses, TLS and the shared errors", "basics payloads security"),
    "walkinghead.broker": (
        "Queues, jobs, topics, stores and locks",
        "folder jobs queues topics store udp nats",
    ),
    "walkinghead.group": ("Groups with agreed membership and ordered messages", "groups"),
    "walkinghead.ordering": ("Vector clocks and hold-back queues", "ordering"),
    "walkinghead.chord": ("The Chord ring", "ring"),
    "walkinghead.scribe": ("Publish and subscribe on a ring", "scribe"),
    "walkinghead.mesh": ("The mesh's servers and clients", "mesh"),
    "walkinghead.lowlevel": ("Protocols of your own", "adding-a-protocol"),
    "walkinghead.testing": ("A simulated network, and checkers", "testing-your-app"),
}
"""What each package is for, and the pages that teach it."""

SETTINGS = (
    Limits,
    broker.BrokerSettings,
    broker.QueueSettings,
    broker.NatsSettings,
    broker.UdpSettings,
    group.GroupSettings,
    chord.RingSettings,
    scribe.ScribeSettings,
    mesh.MeshSettings,
)

API_INTRODUCTION = """\
# API reference

This page lists every public name, with the same text that `help()` shows. `help()` also has the
type annotations. Anything that is not listed here is private, and so is the constructor of a class
that is shown without a signature. The settings classes are in [Settings](settings.md), and the
adapters for Django are in [Django](django.md).

The signatures are those of the trio API, and `walkinghead.aio` and `walkinghead.blocking`
[mirror them](#walkingheadaio-and-walkingheadblocking). Times are in seconds. A *plain function* is
one that is not async. [Payloads](payloads.md) says which values can be sent, with and without a
`payload_type`.
"""
MIRRORS = """\
## walkinghead.aio and walkinghead.blocking

`walkinghead.aio` is for asyncio, and `walkinghead.blocking` is for plain functions and threads.
Both have the names below, with the same arguments and defaults as in the trio API. Import settings,
events and other errors from their usual packages. [Without trio](without-trio.md) is the guide.

{names}.

`WouldBlock`, `ClosedResourceError` and `EndOfChannel` are trio's exceptions. In `aio`, `statistics`
is awaited. In `blocking`, nothing is awaited, `aclose` is named `close`, and every call that waits
takes a `timeout` in seconds, after which it raises `TimeoutError`. Only `blocking` has the
following."""
SETTINGS_INTRODUCTION = """\
# Settings

Each class below is immutable, and takes keyword arguments, as in `Limits(message_bytes=2**22)`.
A value of the wrong type raises `TypeError`, and one that is out of range raises `ValueError`.
Pass a size as a number of bytes, and a time as a number of seconds. The arguments of functions and
methods are in the [API reference](api.md).
"""


def anchor_of(heading):
    """Return the anchor that GitHub gives to a heading."""
    return re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-")


def _heading(name):
    """Without the suffix, `NodeStatistics` would have the same anchor as `Node.statistics`."""
    return f"`{name}` (class)" if name.endswith("Statistics") else f"`{name}`"


@functools.cache
def _entries_by_prefix():
    """Return each package's entries, by the prefix of its headings, such as `broker.`."""
    packages = {package.__name__: package for package in public_packages()}
    return {f"{name}.".partition(".")[2]: entries(packages[name]) for name in MANUAL}


@functools.cache
def _targets():
    """Return the page and the anchor for each name, such as `broker.Client.enqueue`."""
    targets = {}
    for prefix, found in _entries_by_prefix().items():
        for entry in found:
            name = prefix + entry.name
            own = f"api.md#{anchor_of(_heading(name))}"
            if entry.value in SETTINGS:
                own = f"settings.md#{anchor_of(entry.name)}"
            targets[name] = own
            for member in filter(lambda each: each.name, entry.members):
                full = f"{name}.{member.name}"
                targets[full] = f"api.md#{anchor_of(full)}" if _is_method(member) else own
    return targets


def _is_method(member):
    return inspect.isroutine(member.value)


def _link(text, page, heading):
    """Link the first mention of each class, function and qualified member in a paragraph."""
    targets, prefixes = _targets(), _entries_by_prefix()
    own_prefix = max((each for each in prefixes if heading.startswith(each)), key=len)
    seen = {targets.get(heading)}

    def link(match):
        names = [each + match[1] for each in prefixes if each + match[1] in targets]
        if own_prefix + match[1] in names:
            names = [own_prefix + match[1]]
        if len(names) != 1 or (target := targets[names[0]]) in seen:
            return match[0]
        seen.add(target)
        return f"[{match[0]}]({target.removeprefix(page)})"

    return re.sub(r"`([\w.]+)`", link, text)


def _signature(entry, owner=""):
    """Return a block of code that shows a call, with one argument on each line if it is long."""
    usage = re.sub(r"^([a-z ]*)\.", rf"\1{owner}.", entry.usage)
    result = (
        entry.result and (" as " if re.match("(async )?with ", usage) else " -> ") + entry.result
    )
    if len(usage + result) > MAX_SIGNATURE_WIDTH:
        opening, _, arguments = usage.removesuffix(")").partition("(")
        lines = (f"    {each},\n" for each in re.split(r", (?![^()]*\))", arguments))
        usage = f"{opening}(\n{''.join(lines)})"
    return f"```text\n{usage}{result}\n```"


def _notes(original, member=""):
    """Return the paragraphs that the docstring in `aio` adds to the one in trio."""
    mirror = next((getattr(aio, name) for name, it in COUNTERPARTS.items() if it is original), None)
    docstring = mirror and inspect.getdoc(getattr(mirror, member) if member else mirror)
    return [p for p in paragraphs(docstring) if p.startswith((NOTE_FOR_BOTH, NOTE_FOR_ASYNCIO))]


def _section(level, heading, parts, signature=""):
    """Yield a heading and its paragraphs, with each run of definitions as a list."""
    yield f"\n{'#' * level} {_heading(heading)}"
    if signature:
        yield f"\n{signature}"
    is_in_list = False
    for part in parts:
        if match := DEFINITION.fullmatch(part):
            gap = "" if is_in_list else "\n"
            yield f"{gap}- **{match[1]}**: {_link(match[2], 'api.md', heading)}"
        else:
            yield f"\n{_link(part, 'api.md', heading)}"
        is_in_list = bool(match)


def _class_or_function(prefix, entry):
    heading = prefix + entry.name
    if entry.value in SETTINGS:
        fields = f"Its fields are in [Settings]({_targets()[heading]})."
        yield from _section(3, heading, [paragraphs(entry.docstring)[0], fields])
        return
    parts = paragraphs(entry.docstring) + _notes(entry.value)
    if bases := re.fullmatch(r"class \w+\((.*)\)", entry.usage):
        parts.append(f"It is a subclass of `{bases[1].replace(', ', '` and `')}`.")
    for member in entry.members:
        if isinstance(member.value, property) and member.docstring:
            parts.append(f"`{member.name}`: {' '.join(paragraphs(member.docstring))}")
        elif member.usage.startswith("supports ") and not issubclass(entry.value, enum.Enum):
            uses = member.usage.removeprefix("supports ").replace(", ", "`, `")
            parts.append(f"It supports `{uses}`.")
    signature = "" if entry.usage.startswith("class ") else _signature(entry)
    yield from _section(3, heading, parts, signature)
    methods = list(filter(_is_method, entry.members))
    if len(methods) > 3:
        yield f"\nMethods: {_index(f'{heading}.', methods)}."
    for method in methods:
        parts = paragraphs(method.docstring) + _notes(entry.value, method.name)
        yield from _section(4, f"{heading}.{method.name}", parts, _signature(method, entry.name))


def _index(prefix, found):
    return ", ".join(
        f"[`{each.name}`](#{anchor_of(_heading(prefix + each.name))})" for each in found
    )


def _category(entry):
    if inspect.isfunction(entry.value):
        return "Functions"
    if entry.value in SETTINGS:
        return "Settings"
    if inspect.isclass(entry.value) and issubclass(entry.value, BaseException):
        return "Errors"
    return "Classes"


def _package(name, prefix):
    purpose, pages = MANUAL[name]
    guides = ", ".join(f"[{page}.md]({page}.md)" for page in pages.split())
    yield f"\n## {name}\n\n{purpose}. See {guides}.\n"
    categories = {"Functions": [], "Classes": [], "Settings": [], "Errors": []}
    for entry in _entries_by_prefix()[prefix]:
        categories[_category(entry)].append(entry)
    yield from (
        f"- {title}: {_index(prefix, found)}" for title, found in categories.items() if found
    )
    for found in categories.values():
        for entry in found:
            yield from _class_or_function(prefix, entry)


def api_page():
    yield HEADER.format("api.md")
    yield API_INTRODUCTION
    yield "| Package | What it has |\n|---|---|"
    for name, (purpose, _) in MANUAL.items():
        yield f"| [`{name}`](#{anchor_of(name)}) | {purpose} |"
    for name, prefix in zip(MANUAL, _entries_by_prefix(), strict=True):
        yield from _package(name, prefix)
    yield "\n" + MIRRORS.format(names=", ".join(f"`{name}`" for name in aio.__all__))
    for function in blocking.shared_client, blocking.Broker.serve_forever:
        entry = describe_function(function.__name__, function)
        heading = "blocking." + function.__qualname__.replace("Server", "Broker")
        yield from _section(3, heading, paragraphs(entry.docstring), _signature(entry))


def describe_default(field):
    """Return a setting's default with its unit, such as `4 MiB` or `30 s`."""
    default = field.default
    if default is None or isinstance(default, bool | str):
        return f"`{default!r}`".replace("'", '"')
    if field.name.endswith("_bytes"):
        units = {"GiB": 2**30, "MiB": 2**20, "KiB": 2**10, "bytes": 1}
        return next(f"{default // n} {unit}" for unit, n in units.items() if default % n == 0)
    return f"{default:,}" if field.type is int else f"{default:,g} s"


def settings_page():
    yield HEADER.format("settings.md")
    yield SETTINGS_INTRODUCTION
    yield ", ".join(f"[`{kind.__name__}`](#{anchor_of(kind.__name__)})" for kind in SETTINGS)
    prefixes = {
        entry.name: prefix for prefix, found in _entries_by_prefix().items() for entry in found
    }
    for kind in SETTINGS:
        name, docstring = kind.__name__, inspect.getdoc(kind)
        link = functools.partial(_link, page="settings.md", heading=prefixes[name] + name)
        package = f"walkinghead.{prefixes[name]}".removesuffix(".")
        yield f"\n## {name}\n\n`from {package} import {name}`\n"
        yield from (f"{link(paragraph)}\n" for paragraph in prose(docstring))
        yield "| Setting | Default | Meaning |\n|---|---|---|"
        for field in attrs.fields(kind):
            meaning = link(definitions(docstring)[field.name])
            yield f"| `{field.name}` | {describe_default(field)} | {meaning} |"
