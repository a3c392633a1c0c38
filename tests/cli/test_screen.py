"""`status --watch` fits its terminal, and says what it has left out."""

import os
import select
import subprocess
import sys
from contextlib import contextmanager

import pytest
from rich.cells import cell_len

from tests.support import WAIT_TIMEOUT
from walkinghead import blocking
from walkinghead._cli.screen import fit_to_screen
from walkinghead._cli.tables import lay_out

CLEAR = "\x1b[H\x1b[2J"
STATUS = {
    "node": {"address": "127.0.0.1:1234", "links": 0, "clients": 3},
    "links": [],
    "queues": [
        {"name": f"q{n}", "messages": n, "scheduled": 0, "unacknowledged": 1, "retries": 2}
        for n in range(10)
    ],
    "groups": [{"name": "仕事" * 60, "members": ["\x1b[2J\n"] * 40}],
    "odd": [{}],
}


def fit(status, width, height):
    return fit_to_screen(["heading"], status, width=width, height=height, coloured=False)


@pytest.mark.parametrize("width", [1, 2, 5, 20, 39, 80, 300])
def test_a_status_fits_any_screen(width):
    for height in range(1, 40):
        lines = fit(STATUS, width, height)
        assert 0 < len(lines) <= height
        assert max(map(cell_len, lines)) <= width
        assert all(line.isprintable() for line in lines)


def test_a_status_that_fits_is_whole():
    status = {name: STATUS[name] for name in ("node", "queues")}
    whole = lay_out(status, coloured=False, width=80).splitlines()
    assert fit(status, 80, 23) == ["heading", "", *whole]


def test_it_names_the_rows_columns_and_sections_that_it_leaves_out():
    assert fit(STATUS, 44, 8) == [
        "heading",
        "node (left out: 1 zero)",
        "  address: 127.0.0.1:1234   clients: 3",
        "queues (left out: 8 rows, scheduled)",
        "  name  messages  unacknowledged  retries",
        "  q0    0         1               2",
        "  q1    1         1               2",
        "Left out: groups, odd.",
    ]


@contextmanager
def watching(address, **variables):
    """Run `status --watch` on a terminal of 80 by 24, and yield an iterator of its screens."""
    termios = pytest.importorskip("termios")
    screen, terminal = os.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    command = [sys.executable, "-m", "walkinghead", "status", address, "--watch", "--interval=0.1"]
    environment = os.environ | {"COLUMNS": "", "LINES": ""} | variables

    def screens():
        shown = b""
        while select.select([screen], [], [], WAIT_TIMEOUT)[0]:
            *whole, shown = (shown + os.read(screen, 65536)).split(CLEAR.encode())
            assert len(shown) < 50_000, "it never clears the screen"
            yield from (each.decode() for each in whole if each)

    with subprocess.Popen(
        command, stdout=terminal, stderr=subprocess.DEVNULL, env=environment
    ) as process:
        os.close(terminal)
        try:
            yield screens()
        finally:
            process.kill()
            os.close(screen)


@pytest.mark.parametrize("no_colour", ["", "1"])
def test_ten_queues_fit_80_by_24(start, no_colour):
    broker = start("broker", "--memory", "--listen", "127.0.0.1:0")
    with blocking.connect(f"tcp://{broker.address}") as client:
        for number in range(10):
            with client.open_producer(f"queue-{number}") as producer:
                producer.send("job")
    with watching(broker.address, NO_COLOR=no_colour) as screens:
        shown = next(screens)
        assert shown.count("\n") < 24
        assert [number for number in range(10) if f"queue-{number}" not in shown] == []
        assert "queues (left out: " in shown
        if no_colour:
            assert max(map(len, shown.splitlines())) <= 80
            broker.stop()
            shown = next(each for each in screens if "unreachable: " in each)
            assert (shown.count("\n") < 24, "queue-0" in shown) == (True, True)
