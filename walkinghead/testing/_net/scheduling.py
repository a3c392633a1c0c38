"""Makes trio's own choice of the next task follow a seed."""

from collections.abc import Iterator
from contextlib import contextmanager
from random import Random
from typing import Any

import trio

_SWITCH, _CHANCE = "_ALLOW_DETERMINISTIC_SCHEDULING", "_r"


@contextmanager
def scheduling_by(seed: int) -> Iterator[None]:
    """trio keeps these two for Hypothesis, and does not promise them. Without them this is idle."""
    scheduler: Any = getattr(getattr(trio, "_core", None), "_run", None)
    chance = getattr(scheduler, _CHANCE, None)
    if not (hasattr(scheduler, _SWITCH) and isinstance(chance, Random)):
        yield
        return
    was_on, state = getattr(scheduler, _SWITCH), chance.getstate()
    setattr(scheduler, _SWITCH, True)
    chance.seed(seed)
    try:
        yield
    finally:
        setattr(scheduler, _SWITCH, was_on)
        chance.setstate(state)
