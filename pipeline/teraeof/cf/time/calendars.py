"""Calendars as files spell them (CF 4.4), and dates built from their fields in any of them."""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import cftime
import numpy as np

from teraeof.arrays import Array

_SPELLINGS = {
    "standard": r"|standard|gregorian|mixed|utc|tai",
    "proleptic_gregorian": r"prolepticgregorian|proleptic|iso8601",
    "julian": r"julian",
    "noleap": r"noleap(s|years?)?|(gregorian)?noleap|365(d|days?)?",
    "all_leap": r"allleap|366(d|days?)?",
    "360_day": r"360(d|days?)?|thirtydaymonths",
}
_COMMON_YEAR = [31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31]
GREGORIAN = ("standard", "proleptic_gregorian")


def calendar_of(attrs: Mapping[Any, Any]) -> str | None:
    """cftime's name for it; None if it has none. A known name outranks ``month_lengths``."""
    spelled = re.sub(r"[\s_-]|calendar", "", str(attrs.get("calendar", "")).lower())
    if "month_lengths" not in attrs or spelled:
        for name, pattern in _SPELLINGS.items():
            if re.fullmatch(pattern, spelled):
                return name
    lengths = np.ravel(attrs.get("month_lengths", [])).tolist()
    if "leap_year" in attrs:
        is_usual = attrs["leap_year"] % 4 == 0 and attrs.get("leap_month", 2) == 2
        return "julian" if is_usual and lengths == _COMMON_YEAR else None
    known = {"noleap": _COMMON_YEAR, "all_leap": [31, 29, *_COMMON_YEAR[2:]], "360_day": [30] * 12}
    return next((name for name, own in known.items() if own == lengths), None)


def month_starts(months: Array, calendar: str, has_year_zero: bool | None = None) -> Array:
    """Months since January of the year 0, as NumPy's dates where the calendar allows."""
    if calendar == "proleptic_gregorian" and has_year_zero is None and months.min() >= 12:
        return (months - 12 * 1970).astype("datetime64[M]").astype("datetime64[s]")
    has_year_zero = True if months.min() < 12 else has_year_zero
    numbers, places = np.unique(months, return_inverse=True)
    first = np.full(len(numbers), 0, object)
    with warnings.catch_warnings(action="ignore"):  # cftime remarks on years before 1
        kind = type(cftime.num2date(0, "days since 2000-01-01", calendar))
        first[:] = [
            kind(m // 12, m % 12 + 1, 1, has_year_zero=has_year_zero) for m in numbers.tolist()
        ]
    return first[places.reshape(months.shape)]


def plus_days(dates: Array, days: Array | float) -> Array:
    """To the nearest second."""
    span = np.round(np.asarray(days) * 86_400).astype("timedelta64[s]")
    return np.asarray(dates + (span.astype(object) if dates.dtype.kind == "O" else span))


def days_between(first: Array, last: Array) -> Array:
    return np.asarray(last - first).astype("timedelta64[us]") / np.timedelta64(1, "D")


def from_fields(months: Array, days: Array, calendar: str) -> Array:
    """``days`` count from 0 within each month, and must lie in it."""
    starts = month_starts(months, calendar)
    if ((days < 0) | (days >= days_between(starts, month_starts(months + 1, calendar)))).any():
        raise ValueError("no such day")
    return plus_days(starts, days)


def in_own_months(days: Array, epoch: tuple[int, int, float], attrs: Mapping[Any, Any]) -> Array:
    """Days since a year, month and day in a calendar of ``month_lengths``, as 360-day dates.

    No date type has such months. Each date keeps its year, its month and its share of that month.
    """
    lengths = np.tile(np.asarray(attrs["month_lengths"], float).reshape(12), 4)
    if "leap_year" in attrs:
        lengths[12 * (int(attrs["leap_year"]) % 4) + int(attrs.get("leap_month", 2)) - 1] += 1
    edges, (year, month, day) = np.r_[0, np.cumsum(lengths)], epoch
    cycles, rest = np.divmod(days + edges[12 * (year % 4) + month - 1] + day - 1, edges[-1])
    within = edges.searchsorted(rest, "right") - 1
    months = 48 * (cycles.astype(int) + year // 4) + within
    return plus_days(month_starts(months, "360_day"), (rest - edges[within]) / lengths[within] * 30)
