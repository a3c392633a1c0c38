"""The fixture, as another project meets it; and the example suite."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLE = Path(__file__).parents[2] / "examples" / "test_replicas.py"
SUITE = """
import trio
from walkinghead import open_node

async def test_on_the_network(network):
    async with open_node("0.0.0.0:7000", secret="s") as node:
        await trio.sleep(300)
        assert str(node.address) == "test:7000"

class TestInAClass:
    async def test_that_fails(self, network, tmp_path):
        assert network.seed == 7
"""


def run_pytest(folder, *arguments):
    command = [sys.executable, "-m", "pytest", "-q", *arguments]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=300).stdout


@pytest.mark.parametrize("setting", [["-p", "no:trio"], ["-o", "trio_mode=true"]])
def test_it_needs_no_setting_and_minds_none(tmp_path, setting):
    (tmp_path / "test_app.py").write_text(SUITE)
    shown = run_pytest(tmp_path, *setting)
    assert "1 failed, 1 passed" in shown
    assert re.search(r"--network-seed=\d+ repeats this", shown)
    assert "2 passed" in run_pytest(tmp_path, *setting, "--network-seed=7")


def test_the_example_finds_its_bug_and_shrinks_it_to_two_writes_and_no_fault(tmp_path):
    (tmp_path / EXAMPLE.name).write_text(EXAMPLE.read_text())
    shown = run_pytest(tmp_path, "--runxfail")
    assert "1 failed, 1 passed" in shown
    case = shown[shown.rindex("test_the_replicas_agree(") :]
    assert "order='fifo'" in case
    assert re.search(r"writes=\[\(0, '\w', 'x'\), \(0, '\w', 'x'\)\]", case)
    assert "faults=[]" in case


THEIRS = """
import pytest

def pytest_addoption(parser):
    parser.addoption("--network-seed", choices=["words"], default="none")

@pytest.fixture(name="network", scope="session")
def their_network(request):
    return "mainnet", request.config.getoption("network_seed")
"""
THEIR_TEST = "def test_theirs(network): assert network == ('mainnet', 'words')\n"


@pytest.mark.parametrize("loaded_by", ["-p", "entry point", "pytest_plugins", "conftest"])
def test_another_plugins_fixture_and_option_win(tmp_path, loaded_by):
    files = {"theirs.py": THEIRS, "test_app.py": THEIR_TEST}
    if loaded_by == "entry point":  # The working directory is first on the path, so it loads first.
        (tmp_path / "theirs-1.dist-info").mkdir()
        files["theirs-1.dist-info/METADATA"] = "Name: theirs\nVersion: 1\n"
        files["theirs-1.dist-info/entry_points.txt"] = "[pytest11]\ntheirs = theirs\n"
    elif loaded_by != "-p":
        files["conftest.py"] = THEIRS if loaded_by == "conftest" else "pytest_plugins = 'theirs'"
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    setting = ["-p", "theirs"] if loaded_by == "-p" else []
    assert "1 passed" in run_pytest(tmp_path, *setting, "--network-seed=words")


def test_a_project_may_build_on_our_fixture(tmp_path):
    (tmp_path / "test_app.py").write_text(SUITE)
    (tmp_path / "conftest.py").write_text(
        "import pytest\n@pytest.fixture\ndef network(network): return network\n"
    )
    assert "2 passed" in run_pytest(tmp_path, "--network-seed", "7")
    assert "--network-seed" in run_pytest(tmp_path, "--help")
    assert "2 errors" in run_pytest(tmp_path, "-p", "no:walkinghead")


def test_loading_the_plugin_imports_nothing_heavy():
    program = (
        "import sys, pytest; before = set(sys.modules); import walkinghead.testing._plugin;"
        "print(*{name.partition('.')[0] for name in set(sys.modules) - before})"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout.split() == ["walkinghead"]
