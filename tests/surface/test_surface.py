"""What a release offers stays, and nothing becomes public by accident."""

import pkgutil
from types import ModuleType

import pytest

from tests.surface.names import public_packages
from tests.surface.pages import PAGES, ROOT, text_of


@pytest.mark.parametrize("page", PAGES)
def test_the_code_is_as_the_file_says(page):
    """If you have only added something, run `python -m tests.surface.pages FILE`."""
    assert text_of(page).splitlines() == (ROOT / page).read_text("utf-8").splitlines()


@pytest.mark.parametrize("package", public_packages(), ids=lambda package: package.__name__)
def test_each_name_has_one_path(package):
    if package is not public_packages()[0]:
        assert [m.name for m in pkgutil.iter_modules(package.__path__) if m.name[0] != "_"] == []
    shown = {name for name, value in vars(package).items() if not isinstance(value, ModuleType)}
    assert {name for name in shown if name[0] != "_"} - {"TYPE_CHECKING"} <= set(package.__all__)
