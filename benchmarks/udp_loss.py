"""The useful share of a link's transmissions against loss, for both modes, beside theory.

The real machines run on a simulated path, so the figures are exact and the same on any computer.
It has a round trip of 20 ms, and loses that share of the datagrams in each direction. Datagrams
leave at a rate at which a window of 32 just fills the path, as the textbook's formulas assume.
"""

import argparse
import heapq
import itertools
from random import Random

from figures import can_plot, new_figure, save_figure

from walkinghead._datagrams.layout import Kind
from walkinghead._datagrams.link import DatagramLink
from walkinghead.broker import UdpSettings

WINDOW, ROUND_TRIP = 32, 0.02
LOSSES = (0, 0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5)
THEORY = {
    "selective": lambda loss: 1 - loss,
    "go-back-n": lambda loss: (1 - loss) / (1 + (WINDOW - 1) * loss),
}


def transfer(settings, loss, size, seed=0):
    """Returns the sender's statistics, and the seconds until the message had arrived."""
    rng, ends = Random(seed), (DatagramLink(settings), DatagramLink(settings))
    ends[0].send(0, message := rng.randbytes(size))
    now, free_at, path, serials = 0.0, 0.0, [], itertools.count()
    while True:
        for side, end in enumerate(ends):
            for kind, body in end.transmit(now) if end.deadline <= now else ():
                if kind == Kind.DATA:
                    free_at = max(now, free_at) + ROUND_TRIP / WINDOW
                if rng.random() >= loss:
                    at = (free_at if kind == Kind.DATA else now) + ROUND_TRIP / 2
                    heapq.heappush(path, (at, next(serials), ends[1 - side], kind, body))
        now = max(now, min(*(end.deadline for end in ends), *(each[0] for each in path[:1])))
        if path and path[0][0] <= now:
            *_, end, kind, body = heapq.heappop(path)
            for _, arrived in end.handle_packet(kind, body, now):
                if arrived != message:
                    raise SystemExit("the message arrived changed")
                return ends[0].statistics(), now


def useful_share(arq, loss, *, congestion_control):
    settings = UdpSettings(arq=arq, window=WINDOW, congestion_control=congestion_control)
    statistics, _ = transfer(settings, loss, 5_000_000)
    return 1 - statistics.resends / statistics.transmissions


def plot(curves, file):
    figure, axes = new_figure()
    styles = {"theory": ":", "fixed window": "-o", "congestion control": "--s"}
    for (arq, kind), shares in curves.items():
        colour = "tab:blue" if arq == "selective" else "tab:orange"
        points = [100 * loss for loss in LOSSES], [100 * share for share in shares]
        axes.plot(*points, styles[kind], color=colour, markersize=4, label=f"{arq}, {kind}")
    axes.set(xlabel="Loss in each direction (%)", ylabel="Useful transmissions (%)", ylim=(0, 102))
    axes.legend(frameon=False, fontsize="small")
    save_figure(figure, file)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", metavar="FILE.svg")
    arguments = parser.parse_args()
    curves = {}
    for arq, theory in THEORY.items():
        curves[arq, "theory"] = list(map(theory, LOSSES))
        for kind, is_on in (("fixed window", False), ("congestion control", True)):
            curves[arq, kind] = [useful_share(arq, n, congestion_control=is_on) for n in LOSSES]
    print(f"{'loss':32}" + "".join(f"{loss:6.0%}" for loss in LOSSES))
    for name, shares in curves.items():
        print(f"{', '.join(name):32}" + "".join(f"{share:6.0%}" for share in shares))
    for arq in THEORY:
        times = [transfer(UdpSettings(arq=arq), 0.3, 200_000, seed)[1] for seed in range(100)]
        median, worst = sorted(times)[50], max(times)
        print(f"{arq}: 200 kB across 30% loss in {median:.1f} s, and at worst {worst:.1f} s")
    if arguments.plot and can_plot():
        plot(curves, arguments.plot)


if __name__ == "__main__":
    main()
