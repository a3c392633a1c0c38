"""What a fuzz target is, and what is asked of each."""

import gc
from collections.abc import Callable
from random import Random
from typing import NamedTuple

from tests.proportion import OutOfProportionError, within_proportion
from walkinghead._core.errors import ProtocolError
from walkinghead._core.machine import BUSY

SPARE_BYTES = 768 * 1024
"""For fixed buffers, and the short arrays that msgpack may take on trust."""
BYTES_FOR_EACH = 250
"""One byte can stand for a dict, and a target holds several readings of its input to compare."""
HANG_SECONDS = 20
REFUSED = "refused"


class Target(NamedTuple):
    run: Callable[[bytes], object]
    """Catches its parser's refusal, and nothing else. Returns whether all the input was taken."""
    seeds: Callable[[], list[bytes]]
    """Valid inputs."""


TARGETS: dict[str, Target] = {}


def target(seeds):
    def register(run):
        TARGETS[run.__name__] = Target(run, seeds)
        return run

    return register


def check(run, data, seconds=HANG_SECONDS):
    """No crash, no hang, and no allocation out of proportion."""
    bound = SPARE_BYTES + BYTES_FOR_EACH * len(data)
    try:
        with within_proportion(bound, seconds):
            run(data)
    except OutOfProportionError:  # A first use may have compiled something.
        gc.collect()
        with within_proportion(bound, seconds):
            run(data)


def split(data):
    """In pieces. The input itself draws the cuts, so that it alone reproduces a failure."""
    chance, start = Random(data), 0
    longest = chance.choice((1, 3, 20, 200)) * (1 + len(data) // 500)
    while start < len(data):
        yield data[start : (start := start + chance.randint(1, longest))]


def decode(decoder, pieces):
    """Yields the messages, and last `REFUSED` if the input was."""
    try:
        for piece in (*filter(None, pieces), b""):
            decoder.feed(piece)
            while (message := decoder.next_message()) is not None:
                if message is not BUSY:
                    yield message
    except ProtocolError:
        yield REFUSED


def decode_both_ways(codec, data, ungather=lambda message: [message]):
    """Any splitting gives the same messages, once those that came together are taken apart."""
    whole, pieced = (
        [each for message in decode(codec.decoder(), pieces) for each in ungather(message)]
        for pieces in ([data], split(data))
    )
    assert whole == pieced or repr(whole) == repr(pieced)  # NaN is not equal to itself.
    return whole


def encode(codec, *messages):
    return b"".join(piece for message in messages for piece in codec.encode(message))
