"""Find a table's separator, its names and units, and the line where its values begin.

A *cell* here is one entry of the table. A row is *dated* if it starts with a date or a number and
has a value after it. The names stand just above the first dated row, unless a row of units comes
between. Anything higher up, such as a title, is ignored.
"""

import csv
import re
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from teraeof.cf import units
from teraeof.errors import InputError
from teraeof.sources.tables import dates

_SEPARATORS = (";", "\t", ",", "|", " ")  # of those that do equally well, the first is taken
_MAX_ROWS_TO_SEARCH = 1000
_ENOUGH_TIMES = 30  # the search stops after this many rows that start with a time
_MAX_TIME_LENGTH = 40  # characters; only this much of a cell is tested for being a time

# What a row of units may have above the dates: "units", "UTC", "yyyy-mm-dd", "days since 1900".
_UNITS_OF_TIME = re.compile(r"units?|utc|gmt|\W*(y{2,4}|dd|mm)\W.*|.* since .*")
_IN_BRACKETS = re.compile(r"[\[(].*[\])]")


class TableHeading(NamedTuple):
    """How a table is laid out, and what stands above its values."""

    separator: str
    time_column: int  # counted from 0; any columns to its left are empty
    names: list[str]  # from the time column on; empty if the table has no such row
    units: list[str]  # likewise
    first_line: int  # the number of the first line of values, counted from 1

    @property
    def time_name(self) -> str:
        """The name of the time column, or an empty text."""
        return self.names[0] if self.names else ""

    @property
    def time_units(self) -> str:
        """The units of the time column, or an empty text."""
        return self.units[0] if self.units else ""


class _TableRow(NamedTuple):
    """A row that is not blank, split into cells."""

    line_number: int
    cells: list[str]


class _TableTop(NamedTuple):
    """The first rows of a table, as one candidate for the separator splits them."""

    separator: str
    time_column: int
    rows: list[_TableRow]  # with their cells from the time column on
    dated_positions: list[int]  # which of those rows are dated


def find_heading(lines: list[str]) -> TableHeading:
    """Return the heading of a table's lines, under the separator that gives most dated rows."""
    candidates = [_split_top(lines, separator) for separator in _SEPARATORS]
    top = max(candidates, key=lambda candidate: len(candidate.dated_positions))
    if not top.dated_positions:
        raise InputError("no line has a date or a year in its first column and values after it.")

    position = top.dated_positions[0]
    first_dated = top.rows[position]
    one_above = top.rows[position - 1].cells if position >= 1 else []
    two_above = top.rows[position - 2].cells if position >= 2 else []

    names: list[str] = []
    column_units: list[str] = []
    if _names_every_value(two_above, first_dated.cells) and _is_row_of_units(one_above):
        names = two_above
        column_units = one_above
    elif any(one_above[1:]):  # a lone first cell would be a title
        names = one_above
    return TableHeading(
        top.separator, top.time_column, names, column_units, first_dated.line_number
    )


def _split_top(lines: list[str], separator: str) -> _TableTop:
    """Split the first lines by a separator, drop empty columns on the left, and find dated rows."""
    rows = _read_first_rows(lines, separator)
    time_column = min((_filled_columns(row.cells)[0] for row in rows), default=0)
    rows = [_TableRow(row.line_number, row.cells[time_column:]) for row in rows]
    dated_positions = [position for position, row in enumerate(rows) if _is_dated(row.cells)]
    return _TableTop(separator, time_column, rows, dated_positions)


def _read_first_rows(lines: list[str], separator: str) -> list[_TableRow]:
    """Return the first rows that are not blank, until enough of them start with a time."""
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=separator, skipinitialspace=True)
    rows = []
    n_times = 0
    with suppress(csv.Error):  # under the wrong separator, a long line is one overlong cell
        for raw_cells in islice(reader, _MAX_ROWS_TO_SEARCH):
            cells = [cell.strip() for cell in raw_cells]
            if not any(cells):
                continue
            rows.append(_TableRow(reader.line_num, cells))

            first_filled = next(cell for cell in cells if cell)
            if dates.is_time(first_filled[:_MAX_TIME_LENGTH]):
                n_times += 1
            if n_times >= _ENOUGH_TIMES:
                break
    return rows


def _filled_columns(cells: list[str]) -> list[int]:
    """Return the positions of a row's cells that are not empty."""
    return [column for column, cell in enumerate(cells) if cell]


def _is_dated(cells: list[str]) -> bool:
    """Return whether a row starts with a time, and has a value after it."""
    return any(cells[1:]) and dates.is_time(cells[0][:_MAX_TIME_LENGTH])


def _names_every_value(names: list[str], dated_row: list[str]) -> bool:
    """Return whether a row has a name above every column of values that a dated row reaches."""
    width = _filled_columns(dated_row)[-1] + 1
    return len(names) >= width and all(names[1:width])


def _is_row_of_units(cells: list[str]) -> bool:
    """Return whether a row holds units rather than names.

    It does if its first cell is a unit of time, if all the others are known units or in brackets,
    or if some of the others are equal.
    """
    if _UNITS_OF_TIME.fullmatch(cells[0].lower()):
        return True

    texts = [cell for cell in cells[1:] if cell]
    if all(_IN_BRACKETS.fullmatch(text) or units.is_known_unit(text) for text in texts):
        return True
    return len(set(texts)) < len(texts)  # names would not repeat
