"""A status as text for people."""

import shutil
import textwrap
from functools import partial
from itertools import groupby

import click

from .._core.sanitize import sanitize
from .._core.status import Row, Status

_MAX_ID_LENGTH = 12


def lay_out(status: Status, *, coloured: bool, width: int | None = None) -> str:
    """Lay out all of a status, in as many lines as it takes. `width` defaults to the terminal's."""
    width, parts = max(40, width or shutil.get_terminal_size().columns), []
    for name, section in status.items():
        if section:
            title = format_label(name)
            lines = _table(section, width) if isinstance(section, list) else _pairs(section, width)
            parts.append(
                "\n  ".join((click.style(title, bold=True) if coloured else title, *lines))
            )
    return "\n\n".join(parts) + "\n"


def _pairs(row: Row, width: int) -> list[str]:
    """Pack `name: value` pairs into lines. A list that must wrap has its lines to itself."""
    wrap = partial(textwrap.wrap, width=width - 2, break_long_words=False, break_on_hyphens=False)
    # A pair's spaces become NULs, so that `textwrap` keeps it on one line.
    pairs = (
        f"{format_label(name)}:\0{format_cell(name, value)}".replace(" ", "\0")
        for name, value in row.items()
    )
    lines = []
    for fits, neighbours in groupby(pairs, key=lambda pair: len(pair) <= width - 2):
        if fits:
            lines += wrap("   ".join(neighbours))
        else:
            for pair in neighbours:
                lines += wrap(pair.replace(",\0", ", "), subsequent_indent="  ")
    return [line.replace("\0", " ") for line in lines]


def _table(rows: list[Row], width: int) -> list[str]:
    """Lay out rows as a table, or as a paragraph each if the terminal is too narrow."""
    names = list(dict.fromkeys(name for row in rows for name in row))
    if 2 * len(names) <= width:  # A peer's rows with distinct fields would make a vast grid.
        cells = [list(map(format_label, names))] + [
            [format_cell(n, row.get(n)) for n in names] for row in rows
        ]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        if sum(widths) + 2 * len(widths) <= width:
            return ["  ".join(map(str.ljust, line, widths)).rstrip() for line in cells]
    paragraphs = (_pairs(row, width - 2) for row in rows)
    return [f"{'  ' if at else '- '}{line}" for each in paragraphs for at, line in enumerate(each)]


def format_label(name: str) -> str:
    return sanitize(name.replace("_", " "))


def format_cell(name: str, value: object) -> str:
    if isinstance(value, list):
        return ", ".join(format_cell(name, each) for each in value) or "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int | float) and name != "pid":
        return f"{value:,}" if isinstance(value, int) else f"{value:.3g}"
    return sanitize(str(value or "-"))[: _MAX_ID_LENGTH if name == "id" else None]
