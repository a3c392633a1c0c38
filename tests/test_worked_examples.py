"""The examples that need a running app, or data from earlier commands, print what is shown."""

import re
import shutil
from contextlib import ExitStack

import pytest

from tests.support import WAIT_TIMEOUT, free_port
from tests.test_deployment import Shell, fetch, stop
from tests.test_docs import NAMED_FILE, ROOT, blocks
from tests.web.conftest import wait_for

JOB_ID = re.compile(r"\b[0-9a-f]{16}-\d+")
AGE = re.compile(r"(?<=oldest_age )[\d.]+")


@pytest.fixture
def shell(tmp_path):
    with ExitStack() as stack:
        yield Shell(tmp_path, stack)


def examples_in(page):
    """Return each command of the page's `text` blocks, with what it prints."""
    text = "".join(block for block in blocks(ROOT / "docs" / page, "text") if block[0] == "$")
    return re.findall(r"^\$ (.*)\n((?:[^$\n].*\n)*)", text, re.MULTILINE)


def masked(shown):
    return AGE.sub("AGE", JOB_ID.sub("ID", shown))


def test_the_commands_that_look_after_a_queue(shell):
    def check(name):
        [(command, shown)] = [each for each in examples_in("commands.md") if name in each[0]]
        assert masked(shell.run(command)) == masked(shown)

    shell.environment["WALKINGHEAD_BROKER"] = "file:data"
    shell.run(r"printf 'cat.png\ndog.png\n' | walkinghead queue send images")
    check("queue list")
    check("backup")
    check("queue configure")
    receiver = shell.start("walkinghead queue receive images --exec 'grep -q dog' --count 1")
    assert receiver.wait(WAIT_TIMEOUT) == 0
    check("queue peek")
    check("queue redrive")
    check("queue purge")
    check("queue delete")


@pytest.mark.skipif(not shutil.which("curl"), reason="curl is missing")
def test_the_web_app_with_a_delayed_job_and_a_lock(shell):
    for name, source in NAMED_FILE.findall((ROOT / "docs/folder.md").read_text()):
        (shell.folder / name).write_text(source)
    shell.environment["no_proxy"] = "127.0.0.1"
    address = f"127.0.0.1:{free_port()}"
    serve, configure, work, sign_up, look_up, look_again, reindex_twice = (
        (command.replace("127.0.0.1:8000", address), shown)
        for command, shown in examples_in("folder.md")
    )
    server = shell.start(serve[0])
    assert shell.run(configure[0]) == configure[1]
    worker = shell.start(work[0])
    wait_for(lambda: work[1] in worker.shown())
    wait_for(lambda: server.shown().count("Booting worker") == 3)
    wait_for(lambda: fetch(f"http://{address}/reindex", "POST"))

    shown = shell.run(sign_up[0])
    assert masked(shown) == masked(sign_up[1])
    [job_id] = JOB_ID.findall(shown)
    assert shell.run(JOB_ID.sub(job_id, look_up[0])) == look_up[1]
    assert shell.run(f"{reindex_twice[0]}; wait") == reindex_twice[1]
    at_once = JOB_ID.sub(job_id, look_again[0]).removeprefix("sleep 6; ")
    wait_for(lambda: shell.run(at_once) == look_again[1])
    stop(server)
    stop(worker)
