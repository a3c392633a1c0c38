"""Fits a status on one screen, for `status --watch`, and says what did not fit."""

import unicodedata
from collections.abc import Sequence

import click

from .._core.limits import counted
from .._core.sanitize import sanitize
from .._core.status import Row, Status
from .tables import format_cell, format_label, lay_out

_INDENT, _COLUMN_GAP, _FIELD_GAP = "  ", "  ", "   "
_MIN_CELL_WIDTH = 12
_ADVICE = "Run without --watch to see everything."


def fit_to_screen(
    heading: Sequence[str], status: Status, *, width: int, height: int, coloured: bool
) -> list[str]:
    """Return at most `height` lines, none wider than `width`.

    A status that fits is laid out in full. Otherwise the sections share the lines evenly, each
    section's title says what it has left out, and the last line names any section with no room.
    """
    heading = [_clip(sanitize(line), width) for line in heading]
    lines = [*heading, "", *lay_out(status, coloured=coloured, width=width).splitlines()]
    if len(lines) <= height and all(_width_of(click.unstyle(line)) <= width for line in lines):
        return lines

    lines = heading[: height - 1]
    room = height - 1 - len(lines)
    sections = [
        (_Table(name, part, width) if isinstance(part, list) else _Fields(name, part, width))
        for name, part in status.items()
        if part
    ]
    heights = _share_lines(sections, room)
    for section, section_height in heights.items():
        title, *body = (_clip(line, width) for line in section.lines(section_height))
        lines += [click.style(title, bold=True) if coloured else title, *body]
    missing = [section.title for section in sections if section not in heights]
    return [*lines, _clip(_last_line(missing, width), width)]


class _Section:
    """One section of a status, which can be drawn in any height between its two bounds."""

    min_height: int
    max_height: int

    def __init__(self, name: str, width: int) -> None:
        self.title, self._width = format_label(name), width

    def lines(self, height: int) -> list[str]:
        """Return the title and the body, in `height` lines together."""
        raise NotImplementedError

    def _title_without(self, *left_out: str) -> str:
        listed = ", ".join(filter(None, left_out))
        return f"{self.title} (left out: {listed})" if listed else self.title


class _Fields(_Section):
    """A section of one row, as `name: value` pairs. Fields that are zero or empty are left out."""

    def __init__(self, name: str, row: Row, width: int) -> None:
        super().__init__(name, width)
        pairs = [f"{format_label(n)}: {format_cell(n, value)}" for n, value in row.items() if value]
        self._zeros = len(row) - len(pairs)
        self._packed: list[list[str]] = []
        """The pairs of each line."""
        used = width
        for pair in pairs:
            if (used := used + len(_FIELD_GAP) + _width_of(pair)) > width:
                self._packed.append([])
                used = len(_INDENT) + _width_of(pair)
            self._packed[-1].append(pair)
        self.max_height = 1 + len(self._packed)
        self.min_height = min(2, self.max_height)

    def lines(self, height: int) -> list[str]:
        shown, rest = self._packed[: height - 1], self._packed[height - 1 :]
        title = self._title_without(_some(sum(map(len, rest)), "field"), _some(self._zeros, "zero"))
        return [title, *(_INDENT + _FIELD_GAP.join(pairs) for pairs in shown)]


class _Table(_Section):
    """A section of many rows, with one line for each row and as many columns as fit."""

    def __init__(self, name: str, rows: list[Row], width: int) -> None:
        super().__init__(name, width)
        self._rows = rows
        self.min_height, self.max_height = 3, 2 + len(rows)

    def lines(self, height: int) -> list[str]:
        rows = self._rows[: height - 2]
        names = list(dict.fromkeys(name for row in rows for name in row))
        columns, room = dict[str, list[str]](), self._width - len(_INDENT) + len(_COLUMN_GAP)
        # Columns with nothing but zeros get only the room that the others leave.
        for name in sorted(names, key=lambda name: not any(row.get(name) for row in rows)):
            column = self._column(name, rows)
            if (needed := _width_of(column[0]) + len(_COLUMN_GAP)) <= room or not columns:
                columns[name], room = column, room - needed
        missing = [format_label(name) for name in names if name not in columns]
        missing_rows = _some(len(self._rows) - len(rows), "row")
        if _width_of(title := self._title_without(missing_rows, *missing)) > self._width:
            title = self._title_without(missing_rows, _some(len(missing), "column"))
        grid = zip(*(columns[name] for name in names if name in columns), strict=True)
        return [title, *((_INDENT + _COLUMN_GAP.join(cells)).rstrip() for cells in grid)]

    def _column(self, name: str, rows: list[Row]) -> list[str]:
        """Return a column's heading and cells, padded to one width."""
        texts = [format_label(name), *(format_cell(name, row.get(name)) for row in rows)]
        cells = [_clip(text, max(_MIN_CELL_WIDTH, self._width // 2)) for text in texts]
        width = max(map(_width_of, cells))
        return [cell + " " * (width - _width_of(cell)) for cell in cells]


def _share_lines(sections: Sequence[_Section], room: int) -> dict[_Section, int]:
    """Give each section its least height while `room` lasts, and then one more line in turn."""
    heights = {}
    for section in sections:
        if section.min_height <= room:
            heights[section] = section.min_height
            room -= section.min_height
    while growing := [each for each in heights if heights[each] < each.max_height][:room]:
        for section in growing:
            heights[section] += 1
        room -= len(growing)
    return heights


def _last_line(missing_sections: list[str], width: int) -> str:
    if not missing_sections:
        return _ADVICE
    named = f"Left out: {', '.join(missing_sections)}."
    fitting = (line for line in (f"{named} {_ADVICE}", named) if _width_of(line) <= width)
    return next(fitting, f"Left out: {counted(len(missing_sections), 'section')}.")


def _some(count: int, noun: str) -> str:
    return counted(count, noun) if count else ""


def _width_of(text: str) -> int:
    """Count a text's columns on a terminal, where an East Asian character or an emoji takes two."""
    return sum(2 if unicodedata.east_asian_width(each) in "WF" else 1 for each in text)


def _clip(text: str, width: int) -> str:
    """Cut a text that is too wide, and end it with dots, which every encoding has."""
    if _width_of(text[: width + 1]) <= width:
        return text
    dots, text = "..."[:width], text[:width]
    while _width_of(text) + len(dots) > width:
        text = text[:-1]
    return text + dots
