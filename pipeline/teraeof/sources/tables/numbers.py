"""Read the values of a table. pandas reads plain numbers, and the rest are parsed one by one.

A *cell* here is one entry of the table. The *body* is the table's lines of values, by their line
numbers, which serve in messages.
"""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from teraeof.arrays import Array
from teraeof.errors import InputError
from teraeof.muting import muting_warnings
from teraeof.sources.tables import dates

_MISSING_WORDS = {"", "na", "n/a", "nan", "#n/a", "null", "none", "-", "--"}  # in lower case
_MAX_CELLS_FOR_DECIMAL_MARK = 20_000  # how many with a dot or a comma are looked at
_AMBIGUOUS_NUMBER = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 is 1234 or 1.234
_NUMBER_START = re.compile(r"[-+−<>~]?[.,]?\d|[-+]?[Ii]nf")
_EARLY_DIGIT = re.compile(r"\D{0,2}\d")  # a digit, after no more than a sign and a decimal mark


def infer_decimal_mark(body: dict[int, str], separator: str, time_column: int) -> str:
    """Return "." or ",", from the first number that shows its decimal mark beyond doubt.

    The ``time_column`` is passed over. If no number has a mark, the answer is ".". If all the
    marks are ambiguous, as in 1.234 or 1,234, a dot in the first number is taken as decimal. A
    comma raises. So does a dot if the separator is a semicolon, which spreadsheets use where the
    decimal mark is a comma.
    """
    all_marked_cells = _cells_with_marks(body, separator, time_column)
    marked_cells = list(islice(all_marked_cells, _MAX_CELLS_FOR_DECIMAL_MARK))
    if not marked_cells:
        return "."

    for _, cell in marked_cells:
        marks: list[str] = re.findall(r"[.,]", cell)
        if len(marks) > 1 and len(set(marks)) == 1:  # a repeated mark is for thousands
            return "," if marks[0] == "." else "."
        if not _AMBIGUOUS_NUMBER.fullmatch(cell):
            return marks[-1]  # in 1,234.5 the decimal mark is the last

    line_number, cell = marked_cells[0]
    if "." in cell and separator != ";":
        return "."
    raise InputError(
        f"the mark in {cell!r} on line {line_number} could be decimal or for thousands. "
        "Pass --csv decimal=. or decimal=,"
    )


def _cells_with_marks(
    body: dict[int, str], separator: str, time_column: int
) -> Iterator[tuple[int, str]]:
    """Yield the line number and the text of each value that holds a dot or a comma."""
    rows = csv.reader(body.values(), delimiter=separator, skipinitialspace=True)
    for line_number, row in zip(body, rows, strict=False):
        for column, cell in enumerate(map(str.strip, row)):
            if column != time_column and ("." in cell or "," in cell) and may_be_number(cell):
                yield line_number, cell


def may_be_number(cell: str) -> bool:
    """Return whether a cell begins like a number, and is no date or time of day."""
    is_time = dates.is_written_date(cell) or dates.is_clock_time(cell)
    return _NUMBER_START.match(cell) is not None and not is_time


def split_columns(body: dict[int, str], separator: str, **pandas_options: Any) -> pd.DataFrame:
    """Return the body as a table, with numbered columns and with rows labelled by line number.

    An empty cell, or a word such as NA, becomes NaN. ``pandas_options`` go to ``read_csv``.
    """
    max_columns = 1 + max(line.count(separator) for line in body.values())
    content = io.BytesIO("\n".join(body.values()).encode())
    try:
        with muting_warnings():  # of columns with both numbers and texts
            table = pd.read_csv(
                content,
                sep=r"\s+" if separator == " " else separator,
                header=None,
                names=range(max_columns),
                skipinitialspace=True,
                na_values=_spellings_of_missing(),
                keep_default_na=False,
                **pandas_options,
            )
    except pd.errors.ParserError:
        raise _open_quote_error(body) from None

    if len(table) != len(body):  # a quoted cell has swallowed some lines
        raise _open_quote_error(body)
    return table.set_axis(list(body))


def _spellings_of_missing() -> list[str]:
    """Return the words for a missing value in each usual case, since pandas matches exactly."""
    spellings = ["NaN"]
    for word in _MISSING_WORDS:
        spellings += [word, word.upper(), word.title()]
    return spellings


def _open_quote_error(body: dict[int, str]) -> InputError:
    """Return an error that names the first line with an odd number of quotation marks."""
    unbalanced = [number for number, line in body.items() if line.count('"') % 2 == 1]
    line_number = min(unbalanced or body)  # or else the first line of values
    return InputError(f"line {line_number} has a quotation mark that is not closed.")


def is_finite_numeric(column: "pd.Series[Any]") -> bool:
    """Return whether pandas read every cell of a column as a finite number, or as missing."""
    return column.dtype.kind in "iuf" and not np.isinf(column.to_numpy()).any()


def parse_numbers(cells: Sequence[Any], line_numbers: Sequence[int], decimal_mark: str) -> Array:
    """Parse texts as floats, one by one, and raise at the first that is not a number.

    Thousands may be set apart by a space, an apostrophe, or the mark that is not the decimal one.
    A cell that is not text is one that pandas found missing.
    """
    other_mark = "," if decimal_mark == "." else "."
    thousands_mark = rf"[\s'’{other_mark}]"
    whole_part = rf"(\d*|\d{{1,3}}({thousands_mark}\d{{3}})+)"
    fraction = rf"({re.escape(decimal_mark)}\d*)?"
    exponent = r"([eE][-+]?\d+)?"
    number_pattern = re.compile(f"[-+]?{whole_part}{fraction}{exponent}")

    values = np.full(len(cells), np.nan)
    for row, (cell, line_number) in enumerate(zip(cells, line_numbers, strict=True)):
        if not isinstance(cell, str):
            continue
        text = cell.strip().replace("−", "-")  # a typographic minus sign
        if text.lower() in _MISSING_WORDS:
            continue
        # Every piece of the pattern is optional, so a digit must be asked for as well.
        if not number_pattern.fullmatch(text) or not _EARLY_DIGIT.match(text):
            raise InputError(
                f"{cell.strip()!r} on line {line_number} is not a number with the decimal mark "
                f"{decimal_mark!r}. Correct it, or leave the cell empty."
            )
        without_thousands = re.sub(thousands_mark, "", text)
        values[row] = float(without_thousands.replace(decimal_mark, "."))
    return values
