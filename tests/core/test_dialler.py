import math
from random import Random

from hypothesis import given, strategies

from walkinghead import Address
from walkinghead._core.dialler import Dialler
from walkinghead._core.outbox import LinkOutbox

PEER = Address("peer", 1)


@given(strategies.integers())
def test_redials_back_off_with_jitter_up_to_two_seconds(rng_seed):
    out = LinkOutbox()
    dialler = Dialler(rng=Random(rng_seed), out=out)
    dialler.want([PEER], 0)
    delays = []
    for _ in range(12):
        dialler.handle_deadline(now := dialler.deadline)
        assert dialler.deadline == math.inf, "one attempt at a time"
        dialler.end_attempt(out.dials.pop()[0], now)
        delays.append(dialler.deadline - now)
    assert delays[0] <= 0.05
    assert all(1 <= delay <= 2 for delay in delays[6:])
    assert len({round(delay, 6) for delay in delays[6:]}) > 1
    dialler.want([], now)
    assert dialler.deadline == math.inf


def test_only_the_very_first_dial_does_not_wait():
    out = LinkOutbox()
    dialler = Dialler(rng=Random(0), out=out)
    dialler.want([PEER], 7)
    assert dialler.deadline == 7
    dialler.handle_deadline(7)
    dialler.want([], 7)
    dialler.end_attempt(out.dials.pop()[0], 7)
    dialler.want([PEER], 7)
    assert dialler.deadline > 7
