"""Schedules of faults, for Hypothesis."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from ._net.faults import FAULT_METHODS, Fault

if TYPE_CHECKING:
    from hypothesis.strategies import SearchStrategy

_PAUSES = 0, 0.01, 0.1, 0.5, 1, 2, 5, 10
_DELAYS, _SHARES = (0.01, 0.1, 0.5, 2), (0.05, 0.2, 0.5)


def fault_schedules(
    hosts: Iterable[str], *, verbs: Iterable[str] = FAULT_METHODS, max_faults: int = 8
) -> "SearchStrategy[list[Fault]]":
    """Return a Hypothesis strategy that generates lists of faults, for `Network.play`.

    Each fault follows a pause of up to 10 s. A failing list shrinks to fewer faults, shorter pauses
    and smaller amounts. Hypothesis must be installed.

    `hosts`: The names of the hosts that the faults may affect.

    `verbs`: The names of the `Network` methods to draw faults from. Leave out `"crash"` and
    `"restart"` if a group must keep its majority and its state.

    `max_faults`: The most faults in one list.
    """
    try:
        from hypothesis import strategies
    except ImportError:
        raise ImportError("fault_schedules needs Hypothesis: pip install hypothesis") from None

    names, wanted = [hosts] if isinstance(hosts, str) else list(hosts), list(verbs)
    if not (names and wanted):
        raise ValueError("a schedule needs some hosts and some verbs")
    host, one_of = strategies.sampled_from(names), strategies.sampled_from
    side = strategies.lists(host, min_size=1, max_size=max(1, len(names) - 1), unique=True)
    pairs: list[tuple[str, str | None]] = [
        (one, other) for one in names for other in names if one != other
    ]
    pair = one_of(pairs or [(names[0], None)])

    def amount_and_pair(amounts: Iterable[float]) -> "SearchStrategy[Any]":
        return strategies.builds(lambda amount, ends: (amount, *ends), one_of(list(amounts)), pair)

    arguments: dict[str, SearchStrategy[Any]] = {
        "partition": strategies.tuples(side),
        "cut": pair,
        "delay": amount_and_pair(_DELAYS),
        "lose": amount_and_pair(_SHARES),
        "disconnect": pair,
        "heal": strategies.just(()),
        "crash": strategies.tuples(host),
        "restart": strategies.tuples(host),
    }

    def faults_of(verb: str) -> "SearchStrategy[Fault]":
        Fault(0, verb)  # This raises `ValueError` for an unknown fault.
        options: list[dict[str, bool]] = [{}, {"silently": True}] if verb == "crash" else [{}]
        return strategies.builds(
            lambda after, given, named: Fault(after, verb, *given, **named),
            one_of(_PAUSES),
            arguments[verb],
            one_of(options),
        )

    return strategies.lists(strategies.one_of(*map(faults_of, wanted)), max_size=max_faults)
