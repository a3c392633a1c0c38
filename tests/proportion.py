"""Bounds on what a block may allocate and compute. Time is CPU, so a busy machine fails no test."""

import signal
import tracemalloc
from contextlib import contextmanager


class Hang(BaseException):
    """No `Exception`, which the code under test might take for bad input."""


class OutOfProportionError(AssertionError):
    pass


@contextmanager
def within_proportion(most_bytes=128 * 2**20, seconds=60):
    """Fails if the block allocates too much, and ends it if it computes without end."""

    def end(*_):
        raise Hang(f"still busy after {seconds} s of CPU")

    former = signal.signal(signal.SIGPROF, end)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    tracemalloc.start()
    try:
        yield
        peak = tracemalloc.get_traced_memory()[1]
    except Hang as hang:
        raise AssertionError(hang) from hang
    finally:
        tracemalloc.stop()
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, former)
    if peak > most_bytes:
        raise OutOfProportionError(f"it allocated {peak:,} bytes, and may have {most_bytes:,}")
