"""What the programs under measurement send, and how they check and report it."""

import json
import sys
import time

PAYLOAD = b"." * 92  # With its number, 100 bytes.


def tell(event, **fields):
    print(json.dumps({"event": event, **fields}), flush=True)


def finish(**fields):
    tell("done", at=time.monotonic(), **fields)
    sys.stdin.readline()  # Its CPU time and memory are still to be read.


def numbered(number, *, last=False):
    return number.to_bytes(8) + (b"!" + PAYLOAD[1:] if last else PAYLOAD)


class Tally:
    """Checks that the numbered messages come once and in order, and notes when each lot ends."""

    def __init__(self):
        self.count = 0

    def add(self, payload):
        if int.from_bytes(payload[:8]) != self.count:
            raise SystemExit("a message was lost, repeated or reordered")
        self.count += 1
        if payload[8:9] == b"!":
            tell("delivered", count=self.count, at=time.monotonic())
