"""Where a request's round trip spends its time in Python, by process and by layer.

py-spy samples only while the interpreter's lock is held, so system calls are left out.
"""

import shutil
import signal
import sys
import tempfile
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

from processes import run_python, start_program
from topic_speed import CLIENT, run_topic_server

REQUESTS, SAMPLES_A_SECOND = 20_000, 200
LAYERS = {
    "encoding": ("vocabulary.py", "payloads.py", "convert.py", "bundle.py", "frames.py"),
    "the broker's and the client's machines": ("broker/_machines/",),
    "the node's machine": ("_node/",),
    "the driver": ("_runtime/",),
    "the client's async face": ("walkinghead/broker/",),
    "trio": ("trio/",),
}
"""A sample belongs to the first layer that matches its innermost frame, or else a caller's."""


def layer_of(stack):
    for frame in reversed(stack.split(";")):
        for layer, marks in LAYERS.items():
            if any(mark in frame for mark in marks):
                return layer
    return "trio"


def count_samples(file):
    counts = Counter()
    for line in file.read_text().splitlines():
        stack, _, count = line.rpartition(" ")
        counts[layer_of(stack)] += int(count)
    return counts


def sample(spy, folder):
    with ExitStack() as stack:
        broker, url = stack.enter_context(run_topic_server("tcp"))
        replier, asker = (
            stack.enter_context(run_python(CLIENT, role, url, REQUESTS))
            for role in ("echo", "pinger")
        )
        programs, spies = {"asker": asker, "broker": broker, "replier": replier}, []
        for name, program in programs.items():
            options = (
                "--gil",
                "--format",
                "raw",
                "--rate",
                SAMPLES_A_SECOND,
                "--output",
                folder / name,
            )
            record = start_program(spy, "record", *options, "--pid", program.process.pid)
            spies.append(stack.enter_context(record))
        asker.tell("go")
        asker.next_event("done")
        for each in spies:
            each.send_signal(signal.SIGINT)
            each.wait()
        return {name: count_samples(folder / name) for name in programs}


def main():
    if not (spy := shutil.which("py-spy", path=Path(sys.executable).parent)):
        raise SystemExit("py-spy is not installed")
    with tempfile.TemporaryDirectory() as folder:
        columns = sample(spy, Path(folder))
    columns["all"] = sum(columns.values(), Counter())
    print(" " * 40 + "".join(f"{name:>9}" for name in columns))
    for layer in LAYERS:
        shares = (counts[layer] / columns["all"].total() for counts in columns.values())
        print(f"{layer:40}" + "".join(f"{share:9.0%}" for share in shares))


if __name__ == "__main__":
    main()
