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
