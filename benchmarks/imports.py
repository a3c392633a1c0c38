"""How long an import takes in a fresh interpreter, beside trio's own."""

import subprocess
import sys
from functools import partial
from statistics import median

from figures import Side

TIMED = "import time; began = time.perf_counter(); {}; print(time.perf_counter() - began)"
STATEMENTS = (
    "import trio",
    "import walkinghead",
    "from walkinghead import open_node",
    "import walkinghead.broker",
)


def measure(statement):
    command = sys.executable, "-c", TIMED.format(statement)
    return {"import": median(float(subprocess.check_output(command)) * 1e3 for _ in range(3))}


SIDES = {statement: Side(partial(measure, statement)) for statement in STATEMENTS}
