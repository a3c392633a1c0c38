"""The pytest plugin, which gives the `network` fixture and runs the async tests that use it.

pytest loads it in every project that has walkinghead installed, so it imports nothing until used.
"""

import inspect
import zlib
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from ._net.network import Network

_OWN_FUNCTION = pytest.StashKey[Callable[..., Any]]()
_NETWORK = pytest.StashKey["Network"]()


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.getgroup("walkinghead").addoption(
        "--network-seed", type=int, help="the seed of the network fixture, in place of each test's"
    )


@pytest.fixture
def network(request: pytest.FixtureRequest) -> "Network":
    """A `walkinghead.testing.Network`. An async test that takes it runs on it, in mock time."""
    from ._net.network import Network

    seed = request.config.getoption("network_seed")
    made = Network(zlib.crc32(request.node.name.encode()) if seed is None else seed)
    request.node.stash[_NETWORK] = made
    request.node.add_report_section("call", "network", f"--network-seed={made.seed} repeats this")
    return made


def pytest_itemcollected(item: pytest.Item) -> None:
    """Other plugins for async tests put a wrapper of their own in the function's place."""
    if isinstance(item, pytest.Function) and inspect.iscoroutinefunction(item.obj):
        item.stash[_OWN_FUNCTION] = item.obj


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem: pytest.Function) -> bool | None:
    stash, values = pyfuncitem.stash, pyfuncitem.funcargs
    if _NETWORK not in stash or _OWN_FUNCTION not in stash:
        return None
    for name, value in values.items():
        if type(value).__name__ == "TrioFixture":
            complaint = f"{name} is an async fixture, and a test with the network cannot have one"
            pytest.fail(f"{complaint}: use Network().open() in its place", pytrace=False)
    names = inspect.signature(function := stash[_OWN_FUNCTION]).parameters
    stash[_NETWORK].run(partial(function, **{n: values[n] for n in names if n in values}))
    return True
