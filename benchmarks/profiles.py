"""Where a stored send, a round trip and a fan-out spend their time in Python, by process and by
layer.

py-spy samples only while the interpreter's lock is held, so system calls are left out.
"""

import shutil
import signal
import sys
import tempfile
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

import lone_speed
from processes import run_python, start_program
from topic_speed import CLIENT, run_topic_server

SENDS, REQUESTS, FLOOD, SAMPLES_A_SECOND = 20_000, 20_000, 1_500_000, 200
LAYERS = {
    "encoding": ("_core/codec.py", "payloads.py", "convert.py", "payload_block.py", "frames.py"),
    "the protocol's machines": ("broker/_machines/",),
    "the node's machine": ("_node/",),
    "the storage": ("_runtime/storage/", "persistence.py", "_runtime/threads.py", "_storing.py"),
    "the portal": ("_portal/", "walkinghead/blocking/"),
    "the driver": ("_runtime/",),
    "the trio API": ("walkinghead/broker/",),
    "the application": ("topic_client.py", "lone_client.py", "numbering.py"),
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


def sample(spy, programs, worker):
    """From when `worker` is told to go until it is done."""
    with ExitStack() as stack:
        folder, spies = Path(stack.enter_context(tempfile.TemporaryDirectory())), []
        for name, program in programs.items():
            options = "--gil", "--format=raw", f"--rate={SAMPLES_A_SECOND}"
            target = f"--output={folder / name}", f"--pid={program.process.pid}"
            spies.append(stack.enter_context(start_program(spy, "record", *options, *target)))
        worker.tell("go")
        worker.next_event("done")
        for each in spies:
            each.send_signal(signal.SIGINT)
            each.wait()
        return {name: count_samples(folder / name) for name in programs}


def sample_sends(spy):
    with (
        lone_speed.open_url("tcp") as (url, [broker]),
        run_python(lone_speed.CLIENT, "send", url, SENDS) as sender,
    ):
        return sample(spy, {"sender": sender, "broker": broker}, sender)


def sample_trips(spy):
    with (
        run_topic_server("tcp") as (broker, url),
        run_python(CLIENT, "echo", url, REQUESTS) as replier,
        run_python(CLIENT, "pinger", url, REQUESTS) as asker,
    ):
        return sample(spy, {"asker": asker, "broker": broker, "replier": replier}, asker)


def sample_fan_out(spy):
    with run_topic_server("tcp") as (_, url), ExitStack() as stack:
        *_, subscriber, publisher = (
            stack.enter_context(run_python(CLIENT, role, url, FLOOD))
            for role in ["subscriber"] * 8 + ["publisher"]
        )
        return sample(spy, {"reader": subscriber}, publisher)


def print_shares(title, columns):
    whole = sum(columns.values(), Counter())
    columns = columns if len(columns) == 1 else {**columns, "all": whole}
    print(f"{title:30}" + "".join(f"{name:>9}" for name in columns))
    for layer in LAYERS:
        shares = (counts[layer] / whole.total() for counts in columns.values())
        print(f"  {layer:28}" + "".join(f"{share:9.0%}" for share in shares))


def main():
    if not (spy := shutil.which("py-spy", path=Path(sys.executable).parent)):
        raise SystemExit("py-spy is not installed")
    print_shares("A stored send", sample_sends(spy))
    print_shares("A request's round trip", sample_trips(spy))
    print_shares("One of 8 subscribers", sample_fan_out(spy))


if __name__ == "__main__":
    main()
