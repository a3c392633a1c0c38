"""walkinghead beside its peers, on the same work and in the same run.

Everything is on loopback, with payloads of 100 bytes, and every receiver checks every
message. The sides take turns, and a ratio is the median of those of the rounds.
"""

import argparse
import os
import platform
import signal
import sys
from statistics import median
from typing import NamedTuple

import api_speed
import floors
import group_speed
import imports
import lone_speed
import mesh_speed
import queue_speed
import ring_speed
import topic_speed
from figures import can_plot, new_figure, save_figure
from processes import allow_many_sockets

SUITES = topic_speed, floors, queue_speed, lone_speed, api_speed, group_speed, ring_speed
SUITES += mesh_speed, imports
SIDES = {name: side for suite in SUITES for name, side in suite.SIDES.items()}
TRIES = 5  # PySyncObj sometimes loses its leader under the flood, and messages with it.
FIGURES = {
    "rate": "a second",
    "cpu": "CPU µs each",
    "server": "server's µs",
    "peak": "peak MiB",
    "trip": "median ms",
    "slow": "99% ms",
    "failover": "failover s",
    "import": "import ms",
}


class Row(NamedTuple):
    """A rate must be at least `target` times the peer's, and any other figure at most that."""

    work: str
    ours: str
    peer: str
    figure: str
    target: float | None = None

    @property
    def title(self):
        return f"{self.work} / {self.peer}"

    def lead(self, ratio):
        """Above 1 if we are ahead of the peer."""
        return ratio if self.figure == "rate" else 1 / ratio


def on_both_urls(work, ours, peer, figure, target):
    return [
        Row(f"{work}, {url}", f"{ours}, {url.strip(':/')}", peer, figure, target)
        for url in ("tcp://", "file:")
    ]


AGAINST_PEERS = [
    *on_both_urls("Stored send", "1 sender", "huey, 1 sender", "rate", 0.35),
    *on_both_urls("Stored sends of 8", "8 senders", "huey, 8 senders", "rate", 1),
    *on_both_urls("Jobs", "jobs", "huey, jobs", "rate", 1),
    *on_both_urls("Jobs on 8 threads", "jobs, 8 threads", "huey, jobs, 8 threads", "rate", 1),
    *on_both_urls("store.get", "get", "redis, get", "rate", 0.35),
    *on_both_urls("store.put", "put", "redis, put", "rate", 0.35),
    *on_both_urls("Plain round trip", "plain trip", "NATS plain trip", "trip", 1.3),
    Row("Topics, tcp://", "topics", "ZeroMQ", "rate", 0.7),
    Row("Topics, file:", "topics, file", "ZeroMQ", "rate", 0.7),
    Row("Our topics on NATS", "topics on NATS", "nats-core", "rate", 0.6),
    Row("Our queue on JetStream", "queue on JetStream", "JetStream, uvloop", "rate", 1.5),
    Row("Topics, 1 to 1", "topics", "NATS", "rate", 2),
    Row("Topics, 1 to 1", "topics", "nats-core", "rate"),
    Row("Topics, *_many calls", "topics, many", "NATS", "rate", 6),
    Row("Topics, 1 to 8", "topics to 8", "NATS to 8", "rate", 3),
    Row("Request's round trip", "requests", "NATS requests", "trip", 1.3),
    Row("Durable queue", "queue", "JetStream", "rate", 3),
    Row("Durable queue", "queue", "JetStream, uvloop", "rate"),
    Row("Durable queue", "queue", "Redis Streams", "rate", 1.5),
    Row("Total order", "total", "PySyncObj", "rate", 4),
    Row("Total order's round trip", "total", "PySyncObj", "trip", 0.25),
    Row("Total order's round trip", "total", "PySyncObj, unbatched", "trip"),
    Row("Leader's failover", "total", "PySyncObj", "failover", 0.5),
    Row("Scribe", "Scribe", "gossipsub", "rate", 50),
    Row("Lookups", "lookups", "kademlia", "rate", 1),
    Row("Mesh", "mesh", "bare relay", "rate", 0.6),
]
AGAINST_OURSELVES = [
    Row("FIFO order", "fifo, in turns", "total, in turns", "rate", 1),
    Row("Causal order", "causal, in turns", "total, in turns", "rate", 1),
    Row("Topics over UDP", "topics, UDP", "topics", "rate", 0.5),
    *(
        Row(f"Without trio: {work}, {api}", f"{work}, {api}", work, "rate", 0.5)
        for work in ("topics", "queue")
        for api in ("aio", "blocking")
    ),
    *(
        Row(f"Without trio: {work}, {api}", f"{work}, {api}", f"{work}, trio", "rate", 0.5)
        for work in api_speed.BETWEEN_PEERS
        for api in ("aio", "blocking")
    ),
    Row("Tenfold backlog", "1,000,700 waiting", "100,070 waiting", "cpu", 1.5),
    Row("Tenfold idle subscriptions", "10,000 subscriptions", "1,000 subscriptions", "cpu", 1.5),
    Row("Tenfold busy subscriptions", "100 topics", "10 topics", "cpu", 1.5),
    Row("Tenfold connections", "5,000 connections", "500 connections", "cpu", 1.5),
    Row("import walkinghead", "import walkinghead", "import trio", "import", 1.5),
]
FOR_COMPARISON = [
    *on_both_urls("Enqueue after a pause", "after a pause", "huey, after a pause", "trip", None),
    *(Row(each, each, "import trio", "import") for each in imports.STATEMENTS[2:]),
    Row("100 busy subscriptions", "100 topics", "NATS, 100 topics", "rate"),
    Row("1,000 busy subscriptions", "1,000 topics", "NATS, 1,000 topics", "rate"),
    Row("Request's 99th percentile", "requests", "NATS requests", "slow"),
    Row("Topics, our client on NATS", "topics on NATS", "NATS", "rate"),
    Row("Request, our client on NATS", "requests on NATS", "NATS requests", "trip"),
    Row("Requests from 16 processes", "requests of 16", "NATS requests of 16", "rate"),
    Row("Floor of topics, 1 to 8", "8 bare readers", "NATS to 8", "rate"),
    Row("Floor of a request's round trip", "bare round trip", "NATS requests", "trip"),
]


def find_missing_peers(rows):
    lacks = {name: SIDES[name].find_missing() for name in dict.fromkeys(row.peer for row in rows)}
    for name, missing in lacks.items():
        if missing:
            print(f"{missing} is not installed, or not on the PATH, so {name} is left out")
    return [name for name, missing in lacks.items() if missing]


def measure_side(name, failures):
    """A side that fails is tried again, so that the other figures are not lost with it."""
    side = SIDES[name]
    for _ in range(TRIES):
        try:
            return side.measure()
        except SystemExit as failure:
            if isinstance(failure.code, int):
                raise
            print(f"{name} failed: {failure}", flush=True)
            if not (side.program or side.module):  # A peer's fault is not ours.
                failures.append(name)
    raise SystemExit(f"{name} failed {TRIES} times in a row")


def measure(names, rounds, failures):
    """Every other round goes backwards, so that no side always has the same place."""
    for number in range(rounds):
        print(f"round {number + 1} of {rounds}", flush=True)
        yield {name: measure_side(name, failures) for name in names[:: -1 if number % 2 else 1]}


def print_sides(rounds):
    shown = [figure for figure in FIGURES if any(figure in known for known in rounds[0].values())]
    print(" " * 36 + "".join(f"{FIGURES[figure]:>13}" for figure in shown))
    for name, known in rounds[0].items():
        values = (known.get(f) and median(each[name][f] for each in rounds) for f in shown)
        cells = (f"{value:,.{0 if value >= 100 else 2}f}" if value else "" for value in values)
        print((f"{name:36}" + "".join(f"{cell:>13}" for cell in cells)).rstrip())


def ratios_of(row, rounds):
    return sorted(each[row.ours][row.figure] / each[row.peer][row.figure] for each in rounds)


def print_rows(rows, rounds):
    print(f"\n{'':36}{'beside':22}{'ratio of':10}{'median':>8}{'least':>8}{'most':>8}  target")
    for row in rows:
        ratios, outcome = ratios_of(row, rounds), ""
        if row.target:
            holds = row.lead(median(ratios)) >= row.lead(row.target)
            bound = "least" if row.figure == "rate" else "most"
            outcome = f"  at {bound} {row.target}: {'holds' if holds else 'MISSED'}"
        numbers = "".join(f"{n:8.2f}" for n in (median(ratios), ratios[0], ratios[-1]))
        kind = "rates" if row.figure == "rate" else "times"
        print(f"{row.work:36}{row.peer:22}{kind:10}{numbers}{outcome}")


def plot(rows, rounds, file):
    figure, axes = new_figure(height=1 + len(rows) / 4)
    for place, row in enumerate(rows):
        leads = sorted(map(row.lead, ratios_of(row, rounds)))
        lead = median(leads)
        axes.barh(place, lead - 1, left=1, color="C0" if lead >= 1 else "C1")
        axes.plot([leads[0], leads[-1]], [place, place], color="black", linewidth=1)
        end = max(leads[-1], 1)
        axes.text(1.15 * end, place, f"{lead:.{0 if lead >= 10 else 2}f}", va="center")
    axes.set_yticks(range(len(rows)), [row.title for row in rows])
    axes.invert_yaxis()
    axes.set_xscale("log")
    axes.set_xlim(0.15, 3000)
    axes.set_xticks([0.2, 1, 5, 10, 100, 1000], ["0.2", "1", "5", "10", "100", "1,000"])
    axes.axvline(1, color="black", linewidth=1)
    axes.set_xlabel("times as fast as the peer: median, and range")
    save_figure(figure, file)


def main():
    every_row = *AGAINST_PEERS, *AGAINST_OURSELVES, *FOR_COMPARISON
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="rows:\n" + "\n".join(f"  {row.title}" for row in every_row),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "words", nargs="*", help="run only the rows that have one of these, in any case"
    )
    parser.add_argument("--rounds", type=int, default=7, help="how often each side is measured (7)")
    parser.add_argument("--plot", metavar="FILE", help="write a chart there, as SVG")
    arguments = parser.parse_args()
    words = [word.lower() for word in arguments.words or [""]]
    rows = [row for row in every_row if any(word in row.title.lower() for word in words)]
    if not rows or arguments.rounds < 1:
        parser.error("that leaves nothing to measure; --help lists the rows")
    print(f"{os.cpu_count()} cores, {platform.platform()}, Python {platform.python_version()}")
    missing = find_missing_peers(rows)
    rows = [row for row in rows if row.peer not in missing]
    if not rows:
        raise SystemExit("no peer was there to compare with")
    wanted = {name for row in rows for name in (row.ours, row.peer)}
    allow_many_sockets()
    failures = []
    rounds = list(measure([name for name in SIDES if name in wanted], arguments.rounds, failures))
    print_sides(rounds)
    print_rows(rows, rounds)
    if arguments.plot and (shown := [row for row in rows if row in AGAINST_PEERS]) and can_plot():
        plot(shown, rounds, arguments.plot)
    if failures:
        raise SystemExit(f"these failed: {', '.join(failures)}")


if __name__ == "__main__":
    for stopper in (signal.SIGINT, signal.SIGTERM):  # Unwinding ends the programs that it runs.
        signal.signal(stopper, lambda number, _: sys.exit(128 + number))
    main()
