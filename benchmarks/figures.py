"""Prints and plots measurements. A round maps each side to one figure for each column."""

import importlib.util
from statistics import median


def print_medians(columns, rounds, pairs):
    """And for each pair of sides that both ran, the median of their ratios, round by round."""

    def print_row(name, rows):
        print(f"{name:26}" + "".join(f"{median(n):15,.2f}" for n in zip(*rows, strict=True)))

    print(" " * 26 + "".join(f"{column:>15}" for column in columns))
    for side in rounds[0]:
        print_row(side, [each[side] for each in rounds])
    for one, other in pairs:
        if one in rounds[0] and other in rounds[0]:
            ratios = [[a / b for a, b in zip(r[one], r[other], strict=True)] for r in rounds]
            print_row(f"{one} / {other}", ratios)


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
