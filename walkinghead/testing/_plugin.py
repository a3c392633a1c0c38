"""The pytest plugin, which gives the `network` fixture and runs the async tests that use it.

pytest loads it in every project that has walkinghead installed, so it must do no harm there. It
imports nothing heavy until it is used, works from pytest 6 on, and gives way to any other plugin's
fixture or option of the same name.
"""

from __future__ import annotations

import inspect
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import pytest

if TYPE_CHECKING:
    from ._net.network import Network

_SEED_OPTION, _SEED = "--network-seed", "walkinghead_network_seed"
# pytest 6 has no stash to keep these in.
_own_functions: WeakKeyDictionary[pytest.Item, Callable[..., Any]] = WeakKeyDictionary()
_networks: WeakKeyDictionary[pytest.Item, Network] = WeakKeyDictionary()


@pytest.hookimpl(hookwrapper=True)
def pytest_load_initial_conftests(parser: pytest.Parser, args: list[str]) -> Iterator[None]:
    """Add the seed's option last, and only if it is asked for: a second of its name is an error."""
    yield
    if any(each.startswith((_SEED_OPTION, "@")) or each in ("-h", "--help") for each in args):
        with suppress(pytest.UsageError):  # The option is another plugin's, and takes no number.
            trial = f"{_SEED_OPTION}=0"
            if trial in parser.parse_known_and_unknown_args([trial, *args])[1]:
                parser.getgroup("walkinghead").addoption(
                    _SEED_OPTION,
                    dest=_SEED,
                    type=int,
                    metavar="SEED",
                    help="the seed of the network fixture, in place of each test's",
                )


def pytest_addoption(pluginmanager: pytest.PytestPluginManager) -> None:
    """Add the fixture as this plugin is loaded, unless it would replace an earlier plugin's.

    A conftest's fixture or a later plugin's replaces ours by itself, and may build on it.
    """
    earlier = (
        p for name, p in pluginmanager.list_name_plugin() if not name.endswith("conftest.py")
    )
    if not any(map(_has_network_fixture, earlier)):
        pluginmanager.register(_Fixtures(), "walkinghead-fixtures")


def _has_network_fixture(plugin: object) -> bool:
    for name, member in inspect.getmembers_static(plugin):
        # pytest has no public test for a fixture. The attribute has its second name from 8.4 on.
        for attribute in ("_pytestfixturefunction", "_fixture_function_marker"):
            with suppress(Exception):  # A member may be a lazy proxy, which can raise anything.
                if (getattr(member, attribute).name or name) == "network":
                    return True
    return False


class _Fixtures:
    """A plugin of its own, so that it can be left out."""

    @pytest.fixture
    def network(self, request: pytest.FixtureRequest) -> Network:
        """A `walkinghead.testing.Network`. An async test that takes it runs on it, in mock time."""
        from ._net.network import Network

        test, seed = request.node, request.config.getoption(_SEED, None)
        made = _networks[test] = Network(zlib.crc32(test.name.encode()) if seed is None else seed)
        test.add_report_section("call", "network", f"{_SEED_OPTION}={made.seed} repeats this")
        return made


def pytest_itemcollected(item: pytest.Item) -> None:
    """Other plugins for async tests put a wrapper of their own in the function's place."""
    if isinstance(item, pytest.Function) and inspect.iscoroutinefunction(item.obj):
        _own_functions[item] = item.obj


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem: pytest.Function) -> bool | None:
    if pyfuncitem not in _networks or pyfuncitem not in _own_functions:
        return None
    values = pyfuncitem.funcargs
    for name, value in values.items():
        if type(value).__name__ == "TrioFixture":
            complaint = f"{name} is an async fixture, and a test with the network cannot have one"
            pytest.fail(f"{complaint}: use Network().open() in its place", pytrace=False)
    names = inspect.signature(function := _own_functions[pyfuncitem]).parameters
    _networks[pyfuncitem].run(partial(function, **{n: values[n] for n in names if n in values}))
    return True
