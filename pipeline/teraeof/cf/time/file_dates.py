"""The date of a file that has no time axis: from its name, or from a global attribute.

The option ``date_from`` is a format if it has a %, as "%Y%m%d" does, and else an attribute's name.
"""

import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from teraeof.arrays import Array
from teraeof.errors import InputError

# The attributes that say from when to when a file's data are (ACDD 1.3).
COVERAGE_START = "time_coverage_start"
COVERAGE_END = "time_coverage_end"

_MONTH_NAMES = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DIRECTIVES = {
    "Y": r"\d{4}",
    "m": r"0[1-9]|1[0-2]",
    "b": f"(?i:{'|'.join(_MONTH_NAMES)})",
    "d": r"0[1-9]|[12]\d|3[01]",
    "j": r"[0-3]\d\d",
    "H": r"[01]\d|2[0-3]",
    "M": r"[0-5]\d",
    "S": r"[0-5]\d",
}
_SECONDS_PER_DIRECTIVE = {"H": 3600, "M": 60, "S": 1}


def is_format(date_from: str) -> bool:
    """Return whether ``date_from`` is a format for names, and not an attribute's name."""
    return "%" in date_from


def list_attributes(date_from: str) -> tuple[str, ...]:
    """Return the global attributes that ``date_from`` needs."""
    if is_format(date_from):
        return ()
    if date_from in (COVERAGE_START, COVERAGE_END, "time_coverage", "time_coverage_*"):
        return (COVERAGE_START, COVERAGE_END)
    return (date_from,)


def find_dates(path: str, attrs: Mapping[Any, Any], date_from: str) -> Array:
    """Return a file's date as an array of one, or the first and last date that it covers.

    Raise if its name, or its global attributes ``attrs``, do not have what ``date_from`` says.
    """
    if is_format(date_from):
        return np.array([_find_date_in_name(path, date_from)])

    names = [name for name in list_attributes(date_from) if name in attrs]
    if not names:
        raise InputError(
            f"{path} has no global attribute {date_from!r}. Give date_from (--date-from) another, "
            "or a format for the files' names, such as %Y%m%d."
        )
    return np.array([_parse_attribute(path, name, attrs[name]) for name in names])


def _parse_attribute(path: str, name: str, value: object) -> np.datetime64:
    """Return the date, in UTC, of a text such as 2002-07-04T00:40:01Z or 20020704T004001Z."""
    try:
        text = re.sub(r" ?(UTC|GMT)$", "Z", str(value).strip())
        date = pd.to_datetime(text, format="ISO8601", utc=True)
        if pd.isna(date):
            raise ValueError("it is empty")
    except ValueError:
        raise InputError(
            f"In {path}, {name} is {value!r}, which is no date such as 2002-07-04T12:00:00Z. Give "
            "date_from (--date-from) a format for the files' names, such as %Y%m%d."
        ) from None
    return np.datetime64(date.tz_localize(None), "s")


def _find_date_in_name(path: str, date_format: str) -> np.datetime64:
    """Return the first date of that format in a file's name. A format with a / sees its folders."""
    name = path if "/" in date_format else os.path.basename(path)
    pattern = _to_pattern(date_format)
    # Digits that go on after the date, as an hour's may, are allowed only if nothing else fits.
    for match in (*re.finditer(rf"{pattern}(?!\d)", name), *re.finditer(pattern, name)):
        date = _to_date(match.groupdict())
        if date is not None:
            return date
    raise InputError(
        f"The name of {path} has no date like {date_format}. Correct date_from (--date-from), or "
        "leave that file out."
    )


def _to_pattern(date_format: str) -> str:
    """Return a regular expression for a format, with a group for each directive."""
    pieces = re.split(r"(%.?)", date_format)
    letters = [piece[1:] for piece in pieces[1::2]]
    if "Y" not in letters or not set(letters) <= set(_DIRECTIVES):
        raise InputError(
            f"date_from={date_format!r} must have the year as %Y, and may have "
            f"{', '.join(f'%{letter}' for letter in list(_DIRECTIVES)[1:])}."
        )

    pattern = r"(?<!\d)" if date_format.startswith("%") else ""
    for number, piece in enumerate(pieces):
        letter = piece[1:]
        if number % 2 == 0:
            pattern += re.escape(piece)
        elif letter in letters[: number // 2]:  # as the year is in 1990/sst_19900115.nc
            pattern += f"(?P={letter})"
        else:
            pattern += f"(?P<{letter}>{_DIRECTIVES[letter]})"
    return pattern


def _to_date(fields: Mapping[str, str]) -> np.datetime64 | None:
    """Return the date that has these fields, by their directives; None if there is no such day."""
    month = int(fields.get("m", 1))
    if "b" in fields:
        month = _MONTH_NAMES.index(fields["b"].lower()) + 1

    # A day of the year counts from the year's start, and any other day from its month's.
    period = np.datetime64(fields["Y"] if "j" in fields else f"{fields['Y']}-{month:02}")
    day_number = int(fields.get("j", fields.get("d", "1")))
    day: Any = period + np.timedelta64(day_number - 1, "D")
    if day.astype(period.dtype) != period:
        return None
    seconds = sum(int(fields.get(key, "0")) * size for key, size in _SECONDS_PER_DIRECTIVE.items())
    return day + np.timedelta64(seconds, "s")
