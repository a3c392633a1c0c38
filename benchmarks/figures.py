"""Prints rounds of measurements. A round maps each side to one figure for each column."""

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
