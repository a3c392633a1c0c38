"""Every argument, setting and attribute is explained where `help()` shows it, under each API."""

import inspect
import re
from collections import Counter

import attrs
import pytest

from tests.surface.docstrings import definitions
from tests.surface.names import entries, public_packages
from tests.surface.pages import text_of
from tests.surface.reference import MANUAL, SETTINGS, anchor_of, describe_default
from tools.generate_apis import COUNTERPARTS, paragraphs
from walkinghead import aio, blocking

EXPLAINED_ONCE_FOR_ALL = {"now", "timeout"}
"""`Machine` explains the `now` of every input, and `blocking` the `timeout` of every wait."""

each_package = pytest.mark.parametrize("package", public_packages(), ids=lambda it: it.__name__)
each_settings_class = pytest.mark.parametrize("kind", SETTINGS, ids=lambda it: it.__name__)


def with_members(package):
    """Yield a label and an entry for each public name, and for each member of a class."""
    for entry in entries(package):
        yield entry.name, entry
        yield from ((f"{entry.name}.{each.name}", each) for each in entry.members if each.name)


def help_text(owner, member):
    return inspect.getdoc(getattr(owner, member) if member else owner).replace("`trio.", "`")


def test_the_settings_page_has_every_settings_class():
    names = {name for package in public_packages() for name in package.__all__}
    assert {kind.__name__ for kind in SETTINGS} == {
        name for name in names if name.endswith(("Settings", "Limits"))
    }


@each_settings_class
def test_every_setting_is_explained_in_its_class_and_nowhere_else(kind):
    assert list(definitions(inspect.getdoc(kind))) == list(attrs.fields_dict(kind))
    assert not re.search(r'^    \w+: .*\n    """', inspect.getsource(kind), re.MULTILINE)


@each_package
def test_every_parameter_is_named_in_its_docstring(package):
    assert [
        f"{label}({name})"
        for label, entry in with_members(package)
        for name in entry.parameters
        if f"`{name}`" not in entry.docstring and name not in EXPLAINED_ONCE_FOR_ALL
    ] == []


@each_package
def test_a_docstring_explains_no_name_that_has_gone(package):
    assert [
        f"{label}({name})"
        for label, entry in with_members(package)
        for name in definitions(entry.docstring)
        if name not in (*entry.parameters, *(member.name for member in entry.members))
    ] == []


@each_package
def test_every_name_and_every_member_is_explained(package):
    assert package.__name__ in MANUAL or package in (aio, blocking)
    for entry in entries(package):
        assert entry.docstring or " = " in entry.usage or entry.value.__module__ == "trio", entry
        explained = definitions(entry.docstring)
        missing = [m.name for m in entry.members if not (m.docstring or m.name in explained)]
        assert list(filter(None, missing)) == [], entry.name


@pytest.mark.parametrize("name", sorted(COUNTERPARTS))
def test_help_says_the_same_under_all_three_apis(name):
    """`aio` keeps a docstring of its own if one method serves classes whose docstrings differ."""
    original = COUNTERPARTS[name]
    members = inspect.getmembers(original, inspect.getdoc) if inspect.isclass(original) else []
    for member in "", *(member for member, _ in members if not member.startswith("_")):
        ours, theirs = help_text(original, member), help_text(getattr(aio, name), member)
        blocked = help_text(getattr(blocking, name), member.replace("aclose", "close"))
        assert paragraphs(ours)[0] == paragraphs(theirs)[0], member
        assert definitions(ours) == definitions(theirs), member
        assert list(definitions(ours)) == list(definitions(blocked)), member


@pytest.mark.parametrize("page", ["docs/api.md", "docs/settings.md"])
def test_no_two_headings_have_the_same_anchor(page):
    anchors = Counter(map(anchor_of, re.findall(r"^#+ (.*)", text_of(page), re.MULTILINE)))
    assert [anchor for anchor, count in anchors.items() if count > 1] == []


def test_a_default_is_shown_with_its_unit():
    fields = {field.name: field for kind in reversed(SETTINGS) for field in attrs.fields(kind)}
    expected = {
        "buffer_bytes": "4 MiB",
        "capacity_bytes": "1 GiB",
        "name_bytes": "255 bytes",
        "capacity": "100,000",
        "retry_delay": "0.25 s",
        "slow_timeout": "30 s",
        "keep_results": "0 s",
        "arq": '`"selective"`',
        "redirect": "`True`",
        "user": "`None`",
    }
    assert {name: describe_default(fields[name]) for name in expected} == expected
