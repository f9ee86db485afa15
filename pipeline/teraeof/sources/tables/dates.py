"""The first column of a table."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime

import numpy as np
import pandas as pd

from teraeof.arrays import Array
from teraeof.cf.time.time_units import from_serials
from teraeof.errors import InputError

_NUMERIC_DATE = re.compile(r"(\d{1,2})([./-])(\d{1,2})\2(\d{4}|\d{2})(?:[ T,]+(.+))?")
_YEAR_FIRST = re.compile(r"\d{4}[./-]\d{1,2}([./-]\d{1,2}([ T].+)?)?|[12]\d{3}[01]\d([0-3]\d)?")
_MONTH_NAMED = re.compile(r"(?=.*\d)(?i:[\d\s,./-]*[a-z]{3,9}[\d\s,./:-]*)")
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")

_PLAIN = re.compile(r"\d+(\.\d+)?")
_ISO = r"\d{4}-\d\d(-\d\d([ T]\d\d:\d\d(:\d\d)?)?)?"
_DATE_HEADING = r".*(date|datum|fecha|timestamp).*|data|dato"


def is_time(cell: str) -> bool:
    if _MONTH_NAMED.fullmatch(cell):
        return any(month in cell.lower() for month in MONTHS)
    patterns = (_NUMERIC_DATE, _YEAR_FIRST, _PLAIN, re.compile(r"\d\d?[./-]\d{4}"))
    return any(pattern.fullmatch(cell) for pattern in patterns)


def _all_match(pattern: str, cells: Sequence[str]) -> bool:
    return all(map(re.compile(pattern).fullmatch, cells))


def times_of(cells: Sequence[str], lines: Sequence[int], heading: str, order: str | None) -> Array:
    """Dates, or else plain numbers. ``lines`` are the cells' line numbers."""
    if _all_match(_ISO, cells):
        with suppress(ValueError):
            return np.array(cells, "datetime64[s]")
    for cell, line in zip(cells, lines, strict=True):
        if not is_time(cell):
            raise InputError(f"line {line} starts with {cell!r}, which is not a date.")
    if _all_match(_PLAIN.pattern, cells) and not _all_match(
        _YEAR_FIRST.pattern, [c.replace(".", "_") for c in cells]
    ):
        if _all_match(r"[12]\d{3}", cells):
            return np.array(cells, "datetime64[s]")
        return _numbers_or_serials(np.array(cells, float), heading)
    order = order or _date_order(cells, lines)
    if _all_match(r"\d\d?[./-]\d\d?[./-]\d{4}( \d\d?:\d\d)?", cells):  # the usual case, at once
        form = ("%d/%m/%Y" if order == "dmy" else "%m/%d/%Y") + " %H:%M" * (" " in cells[0])
        with suppress(ValueError):
            slashed = [cell.replace(".", "/").replace("-", "/") for cell in cells]
            return pd.to_datetime(slashed, format=form).values.astype("datetime64[s]")
    dates = [_date(cell, order, line) for cell, line in zip(cells, lines, strict=True)]
    return np.array(dates, "datetime64[s]")


def _numbers_or_serials(numbers: Array, heading: str) -> Array:
    """Spreadsheets count days. That is taken from the heading, or from whole months."""
    if numbers.min() < 61 or numbers.max() > 80_000 or "jul" in heading.lower():
        return numbers
    if np.isin(numbers % 100, np.arange(1, 13)).all() and (np.abs(np.diff(numbers)) == 89).any():
        return numbers  # years and months, as in 29012 and 29101
    dates = from_serials(numbers)
    days, steps = pd.DatetimeIndex(dates).day, np.abs(np.diff(numbers))
    are_months = len(steps) > 5 and (days == days[0]).all() and steps.min() >= 28
    is_named = re.fullmatch(_DATE_HEADING, heading.lower()) and numbers.min() > 3000
    return dates if are_months or is_named else numbers


def _date_order(cells: Sequence[str], lines: Sequence[int]) -> str:
    matches = zip(lines, map(_NUMERIC_DATE.fullmatch, cells), strict=True)
    found = [(line, match) for line, match in matches if match]
    if not found or any(int(match[1]) > 12 or match[2] == "." for _, match in found):
        return "dmy"
    if any(int(match[3]) > 12 for _, match in found):
        return "mdy"
    raise InputError(
        f"the date {found[0][1][0]!r} on line {found[0][0]} could have the day or the month "
        "first. Pass --csv date_order=dmy or date_order=mdy."
    )


def _date(cell: str, order: str, line: int) -> datetime:
    if not re.search(r"\d{4}", cell):
        raise InputError(f"the date {cell!r} on line {line} has no century. Use four-digit years.")
    text = cell
    if match := _NUMERIC_DATE.fullmatch(cell):
        day, month = (match[1], match[3]) if order == "dmy" else (match[3], match[1])
        text = f"{match[4]}-{month}-{day} {match[5] or ''}"
    elif match := re.fullmatch(r"(\d{4})[./-]?(\d\d?)", cell):
        text = f"{match[1]}-{match[2]}-01"
    elif match := re.fullmatch(r"(\d\d?)[./-](\d{4})", cell):
        text = f"{match[2]}-{match[1]}-01"
    try:
        stamp = pd.Timestamp(text.strip())
        if (parts := re.match(r"\d{4}\D(\d\d?)\D", text)) and int(parts[1]) != stamp.month:
            raise ValueError("pandas swapped the day and the month")
    except ValueError:
        raise InputError(f"{cell!r} on line {line} is not a date. Write 1990-06-15.") from None
    return (stamp.tz_convert(None) if stamp.tzinfo else stamp).to_pydatetime()
