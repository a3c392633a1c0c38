"""The files that are written from the code: `python -m tests.surface.pages FILE...` writes them."""

import sys
from pathlib import Path

from tests.surface import reference, wire
from tests.surface.names import entries, public_packages

ROOT = Path(__file__).parents[2]

PROMISE = "# This is promised for good. Add to it, but never remove, rename or reorder anything."


def python_pin():
    yield PROMISE
    for package in public_packages():
        yield f"\n[{package.__name__}]"
        for entry in entries(package):
            yield entry.usage
            yield from (f"    {member.usage}" for member in entry.members)


def wire_pin():
    yield PROMISE
    yield "# A new field goes last, with a default, which `?` marks.\n"
    yield from wire.lines()


PAGES = {
    "tests/surface/python.txt": python_pin,
    "tests/surface/wire.txt": wire_pin,
    "docs/api.md": reference.api_page,
    "docs/settings.md": reference.settings_page,
}


def text_of(page):
    return "\n".join(PAGES[page]()) + "\n"


if __name__ == "__main__":
    for page in sys.argv[1:]:
        (ROOT / page).write_text(text_of(page), encoding="utf-8")
