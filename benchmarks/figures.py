"""What is measured, and how it is plotted."""

import importlib.util
import shutil
from collections.abc import Callable
from typing import NamedTuple


class Side(NamedTuple):
    """One way to do some work. `measure` does it once, and returns figures by name."""

    measure: Callable
    program: str = ""
    module: str = ""

    def find_missing(self):
        if self.program and not shutil.which(self.program):
            return self.program
        return self.module if self.module and not importlib.util.find_spec(self.module) else ""


def can_plot():
    if not (found := importlib.util.find_spec("matplotlib")):
        print("matplotlib is not installed, so there is no plot")
    return bool(found)


def new_figure(columns=1):
    import matplotlib

    matplotlib.use("svg")
    matplotlib.rcParams |= {"svg.fonttype": "none", "svg.hashsalt": "0"}
    from matplotlib import pyplot

    return pyplot.subplots(ncols=columns, figsize=(5 + 2 * columns, 4), layout="constrained")


def save_figure(figure, file):
    """The same figure gives the same bytes."""
    figure.savefig(file, metadata={"Date": None, "Creator": None})
