"""The values of a table. pandas reads the plain ones, and the rest are looked at one by one."""

import csv
import io
import re
import warnings
from collections.abc import Sequence
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from teraeof.arrays import Array
from teraeof.errors import InputError

_MISSING = {"", "na", "n/a", "nan", "#n/a", "null", "none", "-", "--"}
_JUDGED_CELLS = 20_000  # for the decimal mark


def decimal_mark(body: dict[int, str], separator: str, first: int) -> str:
    """The mark that some number shows beyond doubt; 1,234 alone could be either.

    ``body`` has the lines by their numbers, and the values begin in the column ``first``.
    """
    rows = zip(
        body, csv.reader(body.values(), delimiter=separator, skipinitialspace=True), strict=False
    )
    cells = (
        (n, cell.strip()) for n, row in rows for cell in row[first:] if "." in cell or "," in cell
    )
    marked = list(islice(cells, _JUDGED_CELLS))
    for _, cell in marked:
        marks = re.findall(r"[.,]", cell)
        if len(marks) > 1 and len(set(marks)) == 1:
            return "," if marks[0] == "." else "."
        if not re.fullmatch(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}", cell):
            return str(marks[-1])
    if not marked or ("." in marked[0][1] and separator != ";"):
        return "."
    raise InputError(
        f"the mark in {marked[0][1]!r} on line {marked[0][0]} could be decimal or for thousands. "
        "Pass --csv decimal=. or decimal=,"
    )


def columns_of(body: dict[int, str], separator: str, **settings: Any) -> pd.DataFrame:
    """An empty cell is NaN, and the rows are labelled by their line numbers."""
    width = 1 + max(line.count(separator) for line in body.values())
    settings |= {"names": range(width), "header": None, "skipinitialspace": True}
    text = io.BytesIO("\n".join(body.values()).encode())
    spellings = [form(one) for one in _MISSING for form in (str.lower, str.upper, str.title)]
    settings |= {"na_values": [*spellings, "NaN"], "keep_default_na": False}
    try:
        with warnings.catch_warnings(action="ignore"):  # of columns with numbers and texts
            table = pd.read_csv(text, sep=r"\s+" if separator == " " else separator, **settings)
    except pd.errors.ParserError:
        table = pd.DataFrame()
    if len(table) != len(body):
        line = next((number for number, one in body.items() if one.count('"') % 2), min(body))
        raise InputError(f"line {line} has a quotation mark that is not closed.")
    return table.set_axis(list(body))


def is_plain(column: "pd.Series[Any]") -> bool:
    return column.dtype.kind in "iuf" and not np.isinf(column.to_numpy()).any()


def numbers_of(cells: Sequence[Any], lines: Sequence[int], decimal: str) -> Array:
    """From texts, which may have a mark between thousands."""
    group = r"[\s'’" + ("," if decimal == "." else ".") + "]"
    whole = rf"(\d*|\d{{1,3}}({group}\d{{3}})+)"
    pattern = re.compile(rf"[-+]?{whole}({re.escape(decimal)}\d*)?([eE][-+]?\d+)?")

    def number(cell: str, line: int) -> float:
        text = cell.replace("−", "-")
        if text.lower() in _MISSING:
            return np.nan
        if not pattern.fullmatch(text) or not re.match(r"\D{0,2}\d", text):
            raise InputError(
                f"{cell!r} on line {line} is not a number with the decimal mark {decimal!r}. "
                "Correct it, or leave the cell empty."
            )
        return float(re.sub(group, "", text).replace(decimal, "."))

    pairs = zip(cells, lines, strict=True)
    return np.array(
        [number(c.strip(), line) if isinstance(c, str) else np.nan for c, line in pairs]
    )
