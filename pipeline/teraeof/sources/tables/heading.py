"""Find a table's separator, its names and units, and the line where its values begin.

A *cell* here is one entry of the table. A row is *dated* if it has a date or a number in the
column of times, and a value in another. The names stand just above the first dated row, unless a
row of units comes between. Anything higher up, such as a title, is ignored.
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
_ENOUGH_TIMES = 30  # the search stops after this many rows that have a time
_MAX_TIME_LENGTH = 40  # characters; only this much of a cell is tested for being a time

# What a row of units may have above the dates: "units", "UTC", "yyyy-mm-dd", "days since 1900".
_UNITS_OF_TIME = re.compile(r"units?|utc|gmt|\W*(y{2,4}|dd|mm)\W.*|.* since .*")
_IN_BRACKETS = re.compile(r"[\[(].*[\])]")


class TableHeading(NamedTuple):
    """How a table is laid out, and what stands above its values."""

    separator: str
    first_column: int  # counted from 0; any columns to its left are empty
    time_column: int  # likewise counted from 0
    names: list[str]  # from the first column on; empty if the table has no such row
    units: list[str]  # likewise
    first_line: int  # the number of the first line of values, counted from 1

    def get_name(self, column: int) -> str:
        """Return the name of a column, or an empty text."""
        return _get_cell(self.names, column - self.first_column)

    def get_units(self, column: int) -> str:
        """Return the units of a column without any brackets, or an empty text."""
        text = _get_cell(self.units, column - self.first_column)
        return re.sub(r"^[\[(](.*)[\])]$", r"\1", text)


class _TableRow(NamedTuple):
    """A row that is not blank, split into cells."""

    line_number: int
    cells: list[str]


class _TableTop(NamedTuple):
    """The first rows of a table, as one candidate for the separator splits them."""

    separator: str
    first_column: int
    time_place: int  # among the cells of a row
    rows: list[_TableRow]  # with their cells from the first column on
    dated_positions: list[int]  # which of those rows are dated


def find_heading(lines: list[str]) -> TableHeading:
    """Return the heading of a table's lines, under the separator that gives most dated rows."""
    candidates = [_split_top(lines, separator) for separator in _SEPARATORS]
    top = max(candidates, key=lambda candidate: len(candidate.dated_positions))
    if not top.dated_positions:
        raise InputError(
            "no line has a date or a year and values beside it. Put the times in the first column, "
            "or in one that is called date, time or year."
        )

    position = top.dated_positions[0]
    first_dated = top.rows[position]
    one_above = top.rows[position - 1].cells if position >= 1 else []
    two_above = top.rows[position - 2].cells if position >= 2 else []

    names: list[str] = []
    column_units: list[str] = []
    if _names_every_value(two_above, first_dated.cells) and _is_row_of_units(
        one_above, top.time_place
    ):
        names = two_above
        column_units = one_above
    elif any(one_above[1:]):  # a lone first cell would be a title
        names = one_above
    time_column = top.first_column + top.time_place
    return TableHeading(
        top.separator, top.first_column, time_column, names, column_units, first_dated.line_number
    )


def _split_top(lines: list[str], separator: str) -> _TableTop:
    """Split the first lines by a separator, drop empty columns on the left, and find dated rows."""
    rows = _read_first_rows(lines, separator)
    first_column = min((_filled_columns(row.cells)[0] for row in rows), default=0)
    rows = [_TableRow(row.line_number, row.cells[first_column:]) for row in rows]
    rows = _name_row_numbers(rows)
    place = _find_time_place([row.cells for row in rows])
    dated_positions = [position for position, row in enumerate(rows) if _is_dated(row.cells, place)]
    return _TableTop(separator, first_column, place, rows, dated_positions)


def _name_row_numbers(rows: list[_TableRow]) -> list[_TableRow]:
    """Return the rows with an empty name above R's row numbers, which its header leaves out."""
    if len(rows) < 3 or [row.cells[0] for row in rows[1:3]] != ["1", "2"]:
        return rows
    header, first_row = rows[:2]
    if len(header.cells) != len(first_row.cells) - 1 or not all(first_row.cells):
        return rows
    return [header._replace(cells=["", *header.cells]), *rows[1:]]


def _find_time_place(rows: list[list[str]]) -> int:
    """Return which of a row's cells is its time.

    That is the first column with written dates; or else one that is named as a time, with times
    below the name; or else the first column.
    """
    last_rows = rows[len(rows) // 2 :]  # below any title
    for place in range(max(map(len, last_rows), default=0)):
        n_dates = sum(dates.is_written_date(_get_cell(cells, place)) for cells in last_rows)
        if 2 * n_dates > len(last_rows):
            return place

    for position, cells in enumerate(rows):
        if _is_dated(cells, place=0):
            break
        for place, cell in enumerate(cells):
            below = rows[position + 1 : position + 3]  # a row of units may come between
            if dates.is_time_name(cell.lower()) and any(_is_dated(row, place) for row in below):
                return place
    return 0


def _get_cell(cells: list[str], place: int) -> str:
    """Return one of a row's cells, or an empty text if the row is too short."""
    return cells[place] if place < len(cells) else ""


def _read_first_rows(lines: list[str], separator: str) -> list[_TableRow]:
    """Return the first rows that are not blank, until enough of them have a time."""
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
            if dates.is_time(first_filled[:_MAX_TIME_LENGTH]) or any(
                map(dates.is_written_date, cells)
            ):
                n_times += 1
            if n_times >= _ENOUGH_TIMES:
                break
    return rows


def _filled_columns(cells: list[str]) -> list[int]:
    """Return the positions of a row's cells that are not empty."""
    return [column for column, cell in enumerate(cells) if cell]


def _is_dated(cells: list[str], place: int) -> bool:
    """Return whether a row has a time at that place, and a value at another."""
    has_value = any(cells[:place]) or any(cells[place + 1 :])
    return has_value and dates.is_time(_get_cell(cells, place)[:_MAX_TIME_LENGTH])


def _names_every_value(names: list[str], dated_row: list[str]) -> bool:
    """Return whether a row has a name above every column of values that a dated row reaches."""
    width = _filled_columns(dated_row)[-1] + 1
    return len(names) >= width and all(names[1:width])


def _is_row_of_units(cells: list[str], time_place: int) -> bool:
    """Return whether a row holds units rather than names.

    It does if the time has a unit of time, if all the others are known units or in brackets,
    or if some of the others are equal.
    """
    if _UNITS_OF_TIME.fullmatch(_get_cell(cells, time_place).lower()):
        return True

    texts = [cell for place, cell in enumerate(cells) if cell and place != time_place]
    if all(_IN_BRACKETS.fullmatch(text) or units.is_known_unit(text) for text in texts):
        return True
    return len(set(texts)) < len(texts)  # names would not repeat
