"""Each tutorial works as it is written: its files, its commands, and what they print."""

import os
import queue
import re
import signal
import subprocess
import sys
import threading
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

import pytest

from tests.support import WAIT_TIMEOUT, free_port
from tests.test_docs import ROOT

BLOCK = re.compile(r'^```(python|console) title="(.*?)"\n(.*?)^```', re.MULTILINE | re.DOTALL)
PROCESS = re.compile(r"(?<=process )\d+")
LONGEST_JOB = 10


class Terminal:
    """Runs one command at a time, and keeps its `export`s."""

    def __init__(self, folder, stack):
        self._folder, self._stack, self._process = folder, stack, None
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        self._environment = {**os.environ, "PATH": path, "PYTHONUNBUFFERED": "1"}

    def run(self, command):
        if command.startswith("export "):
            self._environment |= dict(pair.split("=", 1) for pair in command.split()[1:])
            return
        self.expect_end()
        self._lines, self._shown = queue.SimpleQueue(), []
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        self._process = self._stack.enter_context(
            subprocess.Popen(
                ["sh", "-c", command if command.startswith("kill ") else f"exec {command}"],
                cwd=self._folder,
                env=self._environment,
                text=True,
                # A test run in the background ignores SIGINT, and its children would inherit that.
                preexec_fn=partial(signal.signal, signal.SIGINT, signal.SIG_DFL),
                **pipes,
            )
        )
        self._reader = threading.Thread(target=self._read, args=[self._process, self._lines])
        self._reader.start()
        self._stack.callback(self._reader.join)
        self._stack.callback(self._process.kill)

    @staticmethod
    def _read(process, lines):
        for line in process.stdout:
            lines.put(line.rstrip("\n"))
        lines.put(None)

    def type(self, line):
        self._process.stdin.write(f"{line}\n")
        self._process.stdin.flush()

    def expect(self, wanted):
        """Reads until that line, and returns it. Process numbers and times may differ."""
        pattern = re.sub(r"(?<=process\\ )\d+|\d\\\.\d\d(?=s$)", r"[\\d.]+", re.escape(wanted))
        with suppress(queue.Empty):
            while (line := self._lines.get(timeout=LONGEST_JOB + WAIT_TIMEOUT)) is not None:
                self._shown.append(line)
                if re.fullmatch(pattern, line):
                    return line
        pytest.fail(f"{self._process.args} never printed {wanted!r}, only {self._shown}")

    def interrupt(self):
        self._process.send_signal(signal.SIGINT)
        self.expect_end()

    def expect_end(self):
        if process := self._process:
            status = process.wait(WAIT_TIMEOUT)
            self._reader.join()
            while not self._lines.empty():
                self._shown.append(self._lines.get())
            assert status in (0, -signal.SIGKILL), self._shown
            assert not [line for line in self._shown if line and "Traceback" in line], self._shown
        self._process = None


def on_loopback(text):
    """Whatever else runs on this machine may have the tutorial's ports."""
    ports = {}
    text = text.replace("192.0.2.10", "127.0.0.1")
    return re.sub(
        r"(?<=127\.0\.0\.1:)\d+", lambda m: ports.setdefault(m[0], str(free_port())), text
    )


def follow(page, folder):
    """Returns how many lines of output were checked."""
    terminals, process_numbers, checked = {}, {}, 0
    with ExitStack() as stack:
        for language, title, body in BLOCK.findall(on_loopback(page)):
            if language == "python":
                (folder / title).write_text(body)
                continue
            number = re.search(r"\d", title)[0]
            terminal = terminals.setdefault(number, Terminal(folder, stack))
            for line in body.splitlines():
                if title.startswith("Type"):
                    terminal.type(line)
                elif line.startswith("$ kill -9 "):
                    terminal.run(f"kill -9 {process_numbers[line.split()[-1]]}")
                    terminal.expect_end()
                elif line.startswith("$ "):
                    terminal.run(line.removeprefix("$ "))
                elif line == "^C":
                    terminal.interrupt()
                else:
                    shown, checked = terminal.expect(line), checked + 1
                    if line.endswith("is ready"):
                        process_numbers[PROCESS.search(line)[0]] = PROCESS.search(shown)[0]
        for terminal in terminals.values():
            terminal.expect_end()
    return checked


@pytest.mark.parametrize("name", ["tutorial.md", "tutorial-groups.md"])
def test_a_tutorial_works_as_written(name, tmp_path):
    assert follow((ROOT / "docs" / name).read_text(), tmp_path) > 10


def test_a_line_that_is_never_printed_is_noticed(tmp_path):
    page = '```console title="Terminal 1"\n$ echo hello\ngoodbye\n```\n'
    with pytest.raises(pytest.fail.Exception, match="never printed 'goodbye'"):
        follow(page, tmp_path)
