"""The shell lines in the README and the docs work, each in a terminal of its own."""

import os
import pty
import re
import select
import shlex
import signal
import subprocess
import sys
from contextlib import ExitStack, suppress

import pytest

from tests.support import WAIT_TIMEOUT, free_port
from tests.test_docs import PAGES, ROOT, blocks

PAGES_WITHOUT_OWN_TESTS = [
    page for page in PAGES if not page.name.startswith(("tutorial", "deployment"))
]
ENDS_BY_ITSELF = (
    r"\| walkinghead|^walkinghead (sim|mesh eliminate|group list|store|lock|status file:)"
)
DEFAULTS = {
    r"^walkinghead broker(?!.* --listen)": "--listen 127.0.0.1:1234",
    r"^walkinghead mesh serve(?!.* --listen)": "--listen 127.0.0.1:3780",
    r"^walkinghead topic console --serve": "--listen 127.0.0.1:1234",
    r"^walkinghead topic console$": "--broker udp://127.0.0.1:1234",
    r"walkinghead (queue|topic) (?!console)(?!.* --broker)": "--broker tcp://127.0.0.1:1234",
    r"walkinghead mesh client(?!.* --server)": "--server 127.0.0.1:3780",
}


class Terminal:
    def __init__(self, line, folder):
        self.line, self.shown = line, b""
        self._screen, keyboard = pty.openpty()
        program = f"{shlex.quote(sys.executable)} -m walkinghead"
        self.process = subprocess.Popen(
            line.replace("walkinghead", f"exec {program}"),
            shell=True,
            cwd=folder,
            stdin=keyboard,
            stdout=keyboard,
            stderr=keyboard,
            start_new_session=True,
        )
        os.close(keyboard)

    def read_until(self, pattern):
        """Returns false at the program's end."""
        while not (pattern and re.search(pattern, self.shown)):
            assert select.select([self._screen], [], [], 5 * WAIT_TIMEOUT)[0], (
                self.line,
                self.shown,
            )
            try:
                more = os.read(self._screen, 65536)
            except OSError:
                more = b""
            if not more:
                return False
            self.shown += more
        return True

    def expect_success(self):
        self.read_until(None)
        assert self.process.wait(WAIT_TIMEOUT) == 0, (self.line, self.shown)

    def close(self):
        if self.process.poll() is None:
            with suppress(ProcessLookupError):
                os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()
        os.close(self._screen)


def on_free_ports(lines):
    """Whatever else runs on this machine may have the usual ones."""
    ports = {}
    for line in lines:
        line += "".join(f" {flag}" for when, flag in DEFAULTS.items() if re.search(when, line))
        line = re.sub(r"(?<=:)\d{4}\b", lambda m: ports.setdefault(m[0], str(free_port())), line)
        assert set(re.findall(r"([\w.]+):\d+", line)) <= {"127.0.0.1", "localhost"}
        yield line


@pytest.fixture
def folder(tmp_path):
    """With the files that the snippets name."""
    (tmp_path / "cat.png").touch()
    (tmp_path / "resize.sh").write_text("cat")
    (tmp_path / "backup.sh").write_text("true")
    (tmp_path / "tasks.py").write_text("def send_mail(delivery): pass")
    (tmp_path / "secret").write_text("s3cret")
    subprocess.run([sys.executable, "-m", "trustme", "--quiet"], cwd=tmp_path, check=True)
    return tmp_path


def snippets():
    for page in PAGES_WITHOUT_OWN_TESTS:
        for number, block in enumerate(blocks(page, "console")):
            lines = re.findall(r"^\$ (.*)", block, re.MULTILINE)  # The rest is what they print.
            yield pytest.param(lines, id=f"{page.name}-{number}")


@pytest.mark.parametrize("lines", list(snippets()))
def test_a_snippet_runs(lines, folder):
    is_recovery = "eliminate" in lines[0]
    if is_recovery:  # It needs a mesh with a dead server.
        serve = "walkinghead mesh serve --memory --secret-file secret"
        lines = [serve, f"{serve} --listen 127.0.0.1:3782 --join 127.0.0.1:3780", *lines]
    with ExitStack() as stack:
        staying = []
        for line in on_free_ports(lines):
            if is_recovery and "eliminate" in line:
                staying.pop().process.kill()
                assert staying[0].read_until(rb"(?s)servers[^\n]*,[^\n]*\n.*servers[^\n,]*\n")
            stack.callback((terminal := Terminal(line, folder)).close)
            if re.search(ENDS_BY_ITSELF, line):
                terminal.expect_success()
            else:
                assert terminal.read_until(rb"ready|Quit|clients:"), (line, terminal.shown)
                staying.append(terminal)
        for terminal in reversed(staying):
            terminal.process.terminate()
            terminal.expect_success()


def test_the_other_shell_blocks_only_install_and_name_what_exists():
    """`.ci/run` and `nox -s install` run the README's. The rest would take too long."""
    sessions = re.findall(r"^def (\w+)\(session", (ROOT / "noxfile.py").read_text(), re.MULTILINE)
    for page in PAGES_WITHOUT_OWN_TESTS:
        assert set(re.findall(r"nox -s (\w+)", page.read_text())) <= set(sessions)
        for line in "".join(blocks(page, "sh")).splitlines():
            assert re.search(r"\binstall\b|\bnox\b|^pytest examples/", line), line
