"""What the README, the docs and the examples show is true."""

import re
import subprocess
import sys
from pathlib import Path

import attrs
import pytest

from tests.support import WAIT_TIMEOUT, open_server, open_wire
from walkinghead import Limits, blocking, testing
from walkinghead._cli.broker import broker
from walkinghead._cli.chat import chat
from walkinghead._cli.group import group
from walkinghead._cli.lock import lock
from walkinghead._cli.mesh import mesh
from walkinghead._cli.queue import queue
from walkinghead._cli.ring import ring
from walkinghead._cli.sim import sim
from walkinghead._cli.status import status
from walkinghead._cli.store import store
from walkinghead._cli.topic import topic
from walkinghead.broker import BrokerSettings, NatsSettings, QueueSettings, UdpSettings
from walkinghead.chord import RingSettings
from walkinghead.group import GroupSettings
from walkinghead.mesh import MeshSettings
from walkinghead.mesh._machines.wire.commands import KINDS
from walkinghead.scribe import ScribeSettings

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NAMED_FILE = re.compile(r'^```python title="(.*?)"\n(.*?)^```', re.MULTILINE | re.DOTALL)
SETTINGS = Limits, BrokerSettings, QueueSettings, NatsSettings, UdpSettings, GroupSettings
SETTINGS += RingSettings, ScribeSettings, MeshSettings
COMMANDS = [
    broker,
    chat,
    lock,
    ring,
    sim,
    status,
    *(each for family in (mesh, group, queue, store, topic) for each in family.commands.values()),
]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def anchors_of(text):
    """As GitHub makes them from the headings."""
    prose = re.sub(r"^```.*?^```", "", text, flags=re.MULTILINE | re.DOTALL)
    headings = re.findall(r"^#+ (.*)", prose, re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", each.lower()).replace(" ", "-") for each in headings}


def run_python(*arguments, folder, typed=""):
    command = [sys.executable, "-W", "error", *arguments]
    return subprocess.check_output(
        command, cwd=folder, input=typed, text=True, timeout=WAIT_TIMEOUT
    )


@pytest.mark.parametrize(
    "snippet",
    [pytest.param(block, id=page.name) for page in PAGES for block in blocks(page, "python")],
)
def test_a_snippet_prints_what_its_last_comment_says(snippet, tmp_path):
    assert run_python("-c", snippet, folder=tmp_path) == snippet.rpartition("\n# ")[2]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_named_file_is_valid_python(page):
    for name, source in re.findall(NAMED_FILE, page.read_text()):
        compile(source, name, "exec")


def test_the_failover_example(tmp_path):
    lines = run_python(ROOT / "examples/mesh_failover.py", folder=tmp_path).splitlines()
    assert re.findall(r"'lap': (\d)", "".join(lines)) == list("1234")
    assert lines[0].split()[1] != lines[-1].split()[1]


def test_the_counter_example_and_its_property(tmp_path):
    shown = run_python(ROOT / "examples/counter.py", folder=tmp_path)
    assert shown == "together: 5\nafter a restart, alone: 5\n"
    tested = run_python("-m", "pytest", "-q", ROOT / "examples/test_counter.py", folder=tmp_path)
    assert "1 passed" in tested


def test_the_property_example_needs_only_pytest_and_hypothesis():
    without_plugins = "-p", "no:trio", "-p", "no:xdist", "-p", "no:cacheprovider"
    arguments = "-m", "pytest", "--collect-only", "-q", "examples/test_replicas.py"
    assert "2 tests collected" in run_python(*arguments, *without_plugins, folder=ROOT)


def test_the_dictionary_example(tmp_path):
    shown = run_python(ROOT / "examples/replicated_dictionary.py", folder=tmp_path)
    assert shown == "{'apples': 3, 'pears': 5}\n" * 2


def test_the_leader_example(tmp_path):
    runs = re.findall(
        r"token (\d+): (\w+)", run_python(ROOT / "examples/leader_job.py", folder=tmp_path)
    )
    assert (len(runs), len(set(runs)), len({nick for _, nick in runs})) == (6, 3, 3)


def test_the_worker_pool_example(tmp_path):
    shown = run_python(ROOT / "examples/worker_pool.py", folder=tmp_path)
    assert re.findall(r"png: (\w+)", shown) == ["done"] * 7 + ["given"]
    assert shown.endswith("width=0), after 3 attempts: OSError: cannot resize broken.png\n")


def test_the_producer_console_example(tmp_path):
    typed = "cy later\nada first\nada! second\n! nobody\n"
    shown = run_python(ROOT / "examples/producer_console.py", folder=tmp_path, typed=typed)
    assert re.findall(r"\[(\w+)\] (.*)", shown) == [("ada", "first"), ("ada", "second")]
    assert shown.index("ada has processed 'second'") < shown.index("not sent")
    assert "sent 'later' to cy" in shown


def test_the_sensor_example(tmp_path):
    shown = run_python(ROOT / "examples/sensors.py", folder=tmp_path)
    assert re.findall(r"hall #(\d): (\S+)", shown) == [("1", "18.0"), ("2", "18.5"), ("3", "19.0")]
    assert shown.endswith("kitchen: 87%\nnobody is listening on battery.attic\n")


def test_the_sharded_cache_example(tmp_path):
    shown = run_python(ROOT / "examples/sharded_cache.py", folder=tmp_path)
    entries = re.findall(r"(\w+) = (\d+)", shown)
    assert [int(value) for _, value in entries] == [len(key) for key, _ in entries]
    assert len(entries) == 8


def test_the_news_feed_example(tmp_path):
    lines = run_python(ROOT / "examples/news_feed.py", folder=tmp_path).splitlines()
    stories = "Sun rises, Cat found, Root gone, Nobody notices"
    assert sorted(lines) == [f"{name} read: {stories}" for name in ("ada", "bo", "cy")]


def test_the_example_that_feeds_a_queue(tmp_path):
    (tmp_path / "cat.png").write_bytes(b"meow")
    with (
        blocking.open_node() as node,
        blocking.open_broker(node, data=None) as server,
        blocking.connect(server.url) as client,
        client.open_consumer("thumbnails") as jobs,
    ):
        shown = run_python(ROOT / "examples/feed_queue.py", server.url, ".", folder=tmp_path)
        assert (shown, jobs.receive().payload) == (
            "stored 1 jobs\n",
            {"name": "cat.png", "bytes": 4},
        )


async def test_the_transcript_of_the_meshs_wire():
    [transcript] = blocks(ROOT / "docs/mesh-protocol.md", "text")
    async with open_server() as server, open_wire(server.address) as wire:
        for line in transcript.encode().splitlines():
            if line.startswith(b"> "):
                await wire.write(line[2:] + b"\n")
            else:
                assert b"< " + await wire.line() == line


def test_ci_runs_the_readmes_test_command():
    assert blocks(PAGES[0], "sh")[1] in (ROOT / ".ci/run").read_text()


@pytest.mark.parametrize(
    ("page", "names"),
    [
        *(("settings.md", list(attrs.fields_dict(each))) for each in SETTINGS),
        (
            "testing-your-app.md",
            [*testing.__all__, *(n for n in vars(testing.Network) if n[0] != "_")],
        ),
        ("mesh-protocol.md", list(KINDS)),
        (
            "commands.md watching.md",
            [p.opts[0] for c in COMMANDS for p in c.params if p.opts[0][0] == "-"],
        ),
    ],
)
def test_everything_is_documented(page, names):
    text = "".join((ROOT / "docs" / each).read_text() for each in page.split())
    assert [name for name in names if name not in text] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https:)([^#)]*)#?([^)]*)\)", page.read_text()):
        if (target := page.parent / file if file else page).is_dir():
            continue
        text = target.read_text(errors="replace")
        assert not anchor or anchor in anchors_of(text), f"{file}#{anchor}"


def test_the_architecture_names_only_files_and_classes_that_exist():
    page = (ROOT / "docs/architecture.md").read_text()
    source = "".join(file.read_text() for file in (ROOT / "walkinghead").rglob("*.py"))
    defined = set(re.findall(r"(?:class|def) (\w+)", source)) | {"ReceiveChannel"}
    trees = "".join(blocks(ROOT / "docs/architecture.md", "text")[1:])
    quoted = re.findall(r"`([A-Z][a-z][\w.]+)`", page)
    names = {*re.findall(r"[A-Z]\w+", trees), *".".join(quoted).split(".")}
    assert (len(names) > 50, names - defined) == (True, set())
    paths = re.findall(r"`(\w+/[\w/]+\.py)`", page)
    missing = [
        each
        for each in paths
        if not any((top / each).exists() for top in (ROOT, ROOT / "walkinghead"))
    ]
    assert (len(paths) > 30, missing) == (True, [])
