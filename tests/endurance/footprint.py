"""The memory and descriptors of one process over a run, from /proc."""

import os
from pathlib import Path
from statistics import median

EARLY, LATE = (0.3, 0.5), (0.8, 1.0)
"""Shares of the run. Before the first, bounded buffers are still filling."""
SPARE_MIB = 2
SPARE_DESCRIPTORS = 3


class Footprint:
    def __init__(self, name, pid):
        self._name = name
        self._folder = Path("/proc", str(pid))
        self._mebibytes, self._descriptors = [], []

    def sample(self):
        pages = int((self._folder / "statm").read_text().split()[1])
        self._mebibytes.append(pages * os.sysconf("SC_PAGE_SIZE") / 2**20)
        self._descriptors.append(len(os.listdir(self._folder / "fd")))

    def expect_flat(self):
        early, late = _early_and_late(self._mebibytes)
        assert late <= early + SPARE_MIB, f"memory grows: {self}"
        early, late = _early_and_late(self._descriptors)
        assert late <= early + SPARE_DESCRIPTORS, f"descriptors grow: {self}"

    def __str__(self):
        figures = *_early_and_late(self._mebibytes), *_early_and_late(self._descriptors)
        return "{} {:.1f} to {:.1f} MiB, {:g} to {:g} descriptors".format(self._name, *figures)


def _early_and_late(samples):
    count = len(samples)
    return [median(samples[int(a * count) : int(b * count) + 1]) for a, b in (EARLY, LATE)]
