"""What runs in each child: `python -m tests.endurance.worker PLAN`.

Its program acts only through the public API, and keeps nothing that grows. The end of standard
input asks it to send a last message, after which it goes on serving and reading until it is killed.
"""

import ctypes
import importlib
import json
import logging
import signal
import sys
from contextlib import AsyncExitStack
from functools import partial

import trio

from walkinghead import Limits

from .history import Writer

ACCESS = {"secret": "endurance", "limits": Limits(buffer_messages=500, buffer_bytes=256 * 1024)}
"""The buffers are small, so that they fill early, and a stop is enough to overflow one."""
FOR_EVER = 3600
"""As a timeout. It is for the harness to say when something has taken too long."""

_TICK = 0.03
_PR_SET_PDEATHSIG = 1


def _padding(number):
    return str(number % 10) * (number * 37 % 200)


def identify(payload):
    assert payload["padding"] == _padding(payload["number"]), payload
    return payload["sender"], payload["number"]


class Incarnation:
    def __init__(self, plan, stack, nursery):
        self.enter = stack.enter_async_context
        self.start_soon = nursery.start_soon
        self._who, self._rate = plan["who"], plan["rate"]
        self._history = Writer(plan["history"])
        self._flushed = {}
        self._last_sent = {}
        self.is_finishing = False

    def note(self, lane, kind, *fields):
        self._history.append(lane, self._who, kind, *fields)

    def on_gap(self, lane):
        return partial(self.note, lane, "gap")

    async def read(self, lane, messages):
        async for message in messages:
            self.note(lane, "got", *identify(message.payload))

    async def send(self, lane, send, flush=None):
        """Numbered messages, in small bursts. What a stall has cost is made up for a second."""
        number, owed, then = 0, 0.0, trio.current_time()
        if flush:
            self._last_sent[lane] = 0
            self.start_soon(self._keep_flushing, lane, flush)
        is_last = False
        while not is_last:
            await trio.sleep(_TICK)
            now, is_last = trio.current_time(), self.is_finishing
            owed, then = owed % 1 + min(now - then, 1) * self._rate, now
            for _ in range(1 if is_last else int(owed)):
                number += 1
                self.note(lane, "sent", number)
                await send({"sender": self._who, "number": number, "padding": _padding(number)})
                self._last_sent[lane] = number
        if flush:
            await self._flush(lane, flush)
        self.note(lane, "finished")

    async def _keep_flushing(self, lane, flush):
        while not self.is_finishing:
            await self._flush(lane, flush)
            await trio.sleep(1)

    async def _flush(self, lane, flush):
        number = self._last_sent[lane]
        await flush()
        # The last flush may end together with an earlier one, and be noted before it.
        self._flushed[lane] = max(number, self._flushed.get(lane, 0))
        self.note(lane, "flushed", self._flushed[lane])


async def _live(plan):
    program = getattr(importlib.import_module(plan["module"]), plan["program"])
    async with trio.open_nursery() as nursery, AsyncExitStack() as stack:
        incarnation = Incarnation(plan, stack, nursery)
        await program(incarnation, **plan["arguments"])
        incarnation.note(None, "ready")
        await trio.lowlevel.wait_readable(sys.stdin)
        incarnation.is_finishing = True
        await trio.sleep_forever()


if __name__ == "__main__":
    # Even a stopped child then goes with a harness that is itself killed.
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    logging.basicConfig(level=logging.INFO, format="%(created).3f %(name)s %(message)s")
    trio.run(_live, json.loads(sys.argv[1]))
