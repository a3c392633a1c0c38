"""What is measured, and how it is plotted."""

import importlib.util
import shutil
from collections.abc import Callable
from contextlib import ExitStack
from statistics import median
from typing import NamedTuple

TURNS = 10


class Side(NamedTuple):
    """One way to do some work. `measure` does it once, and returns figures by name."""

    measure: Callable
    program: str = ""
    module: str = ""
    """The modules that it needs, with spaces between."""

    def find_missing(self):
        if self.program and not shutil.which(self.program):
            return self.program
        return next((each for each in self.module.split() if not _is_installed(each)), "")


def _is_installed(module):
    try:
        return bool(importlib.util.find_spec(module))
    except ModuleNotFoundError:  # Its parent is missing.
        return False


class Turns:
    """For sides that are closer than the machine's swings. All run at once, and take short turns.

    `open_side(name)` is a context manager for a function that does one turn, and gives its figures.
    """

    def __init__(self, open_side, names):
        self._open_side, self._names, self._unclaimed = open_side, names, {}

    def measure(self, name):
        """One measurement serves all the sides of a round."""
        if name not in self._unclaimed:
            self._unclaimed = self._measure_all()
        return self._unclaimed.pop(name)

    def _measure_all(self):
        turns = {name: [] for name in self._names}
        with ExitStack() as stack:
            sides = {name: stack.enter_context(self._open_side(name)) for name in self._names}
            for number in range(TURNS):
                for name in self._names[:: -1 if number % 2 else 1]:
                    turns[name].append(sides[name]())
        return {
            name: {figure: median(turn[figure] for turn in each) for figure in each[0]}
            for name, each in turns.items()
        }


def can_plot():
    if not (found := importlib.util.find_spec("matplotlib")):
        print("matplotlib is not installed, so there is no plot")
    return bool(found)


def new_figure(columns=1, height=4):
    import matplotlib

    matplotlib.use("svg")
    matplotlib.rcParams |= {"svg.fonttype": "none", "svg.hashsalt": "0"}
    from matplotlib import pyplot

    return pyplot.subplots(ncols=columns, figsize=(5 + 2 * columns, height), layout="constrained")


def save_figure(figure, file):
    """The same figure gives the same bytes."""
    figure.savefig(file, metadata={"Date": None, "Creator": None})
