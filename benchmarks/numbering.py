"""What the programs under measurement send, and how they check and report it.

The payloads are made beforehand and come round in a cycle, so that checking costs little.
"""

import itertools
import json
import sys
import time

PAYLOADS = [number.to_bytes(8) + b"." * 92 for number in range(10_007)]


def tell(event, **fields):
    print(json.dumps({"event": event, **fields}), flush=True)


def wait_for_the_start(**fields):
    tell("ready", **fields)
    sys.stdin.readline()


def finish(**fields):
    tell("done", at=time.monotonic(), **fields)
    sys.stdin.readline()  # Its CPU time and memory are still to be read.


def run_on_uvloop(main):
    import uvloop

    uvloop.run(main)


def numbered(number):
    return PAYLOADS[number % len(PAYLOADS)]


def payloads(count):
    return itertools.islice(itertools.cycle(PAYLOADS), count)


class Tally:
    """Checks that the payloads come whole, once and in order."""

    def __init__(self):
        self._expected = itertools.cycle(PAYLOADS)
        self.count = 0

    def add(self, payload):
        if payload != next(self._expected):
            raise SystemExit(f"message {self.count} was lost, repeated or changed")
        self.count += 1
