"""Calendars as files spell them (CF 4.4), and dates built from their fields in any of them.

Dates are arrays of NumPy's datetime64, or of cftime's objects. A *month number* counts months since
January of the year 0: it is 12 × year + month − 1.
"""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import cftime
import numpy as np

from teraeof.arrays import Array
from teraeof.muting import muting_warnings

GREGORIAN = ("standard", "proleptic_gregorian")
SECONDS_PER_DAY = 86_400

# By cftime's name for each calendar: its spellings, in lower case and without punctuation.
_SPELLINGS = {
    "standard": r"|standard|gregorian|mixed|utc|tai",
    "proleptic_gregorian": r"prolepticgregorian|proleptic|iso8601",
    "julian": r"julian",
    "noleap": r"noleap(s|years?)?|(gregorian)?noleap|365(d|days?)?",
    "all_leap": r"allleap|366(d|days?)?",
    "360_day": r"360(d|days?)?|thirtydaymonths",
}
# The calendars in which all years are alike.
_MONTH_LENGTHS = {
    "noleap": [31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31],
    "all_leap": [31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31],
    "360_day": [30] * 12,
}


class Epoch(NamedTuple):
    """The date that a time axis counts from."""

    year: int
    month: int
    day: float  # from 1, with the time of day as its fraction

    @property
    def month_number(self) -> int:
        """The months since January of the year 0."""
        return 12 * self.year + self.month - 1


def identify_calendar(attrs: Mapping[Any, Any]) -> str | None:
    """Return cftime's name for the calendar of a time axis, or None if cftime has no such calendar.

    A ``calendar`` attribute with a known name is used first. Otherwise ``month_lengths`` and
    ``leap_year`` may spell out a known calendar. Without any of them, it is the standard one.
    """
    spelling = re.sub(r"[\s_-]|calendar", "", str(attrs.get("calendar", "")).lower())
    if spelling or "month_lengths" not in attrs:
        for name, pattern in _SPELLINGS.items():
            if re.fullmatch(pattern, spelling):
                return name

    month_lengths = np.ravel(attrs.get("month_lengths", [])).tolist()
    if "leap_year" in attrs:
        has_usual_leap_day = attrs["leap_year"] % 4 == 0 and attrs.get("leap_month", 2) == 2
        if has_usual_leap_day and month_lengths == _MONTH_LENGTHS["noleap"]:
            return "julian"
        return None
    for name, known_lengths in _MONTH_LENGTHS.items():
        if month_lengths == known_lengths:
            return name
    return None


def make_month_starts(months: Array, calendar: str) -> Array:
    """Return the first day of each month number, as NumPy's dates where the calendar allows."""
    reaches_year_zero = months.min() < 12  # month 12 is January of the year 1
    if calendar in ("standard", "julian") and months.max() < 0:  # these have no year 0 to reach
        reaches_year_zero = False
    if calendar == "proleptic_gregorian" and not reaches_year_zero:
        return (months - 12 * 1970).astype("datetime64[M]").astype("datetime64[s]")

    has_year_zero = True if reaches_year_zero else None  # None leaves it to the calendar
    unique_months, inverse = np.unique(months, return_inverse=True)
    starts = np.empty(len(unique_months), object)
    with muting_warnings():  # cftime remarks on years before 1
        date_type = type(cftime.num2date(0, "days since 2000-01-01", calendar))
        for index, month in enumerate(unique_months.tolist()):
            starts[index] = date_type(month // 12, month % 12 + 1, 1, has_year_zero=has_year_zero)
    return starts[inverse.reshape(months.shape)]


def add_days(dates: Array, days: Array | float) -> Array:
    """Return the dates that many days later, to the nearest second."""
    duration = np.round(np.asarray(days) * SECONDS_PER_DAY).astype("timedelta64[s]")
    if dates.dtype.kind == "O":  # cftime's dates add only Python's timedeltas
        return np.asarray(dates + duration.astype(object))
    return np.asarray(dates + duration)


def days_between(first: Array, last: Array) -> Array:
    """Return the days from the dates ``first`` to the dates ``last``, as floats."""
    return np.asarray(last - first).astype("timedelta64[us]") / np.timedelta64(1, "D")


def make_dates(months: Array, days: Array, calendar: str) -> Array:
    """Return dates from month numbers and from days, which count from 0 within each month.

    Raise ValueError if a day lies outside its month.
    """
    starts = make_month_starts(months, calendar)
    month_lengths = days_between(starts, make_month_starts(months + 1, calendar))
    if ((days < 0) | (days >= month_lengths)).any():
        raise ValueError("no such day")
    return add_days(starts, days)


def decode_custom_calendar(days: Array, epoch: Epoch, attrs: Mapping[Any, Any]) -> Array:
    """Return 360-day dates for days since an epoch in a calendar given by ``month_lengths``.

    No date type has such months, so dates of the 360-day calendar stand in. Each keeps its year,
    its month, and the fraction of that month that has passed.
    """
    # The calendar repeats every four years, which are 48 months.
    lengths = np.tile(np.asarray(attrs["month_lengths"], float).reshape(12), 4)
    if "leap_year" in attrs:
        leap_month = 12 * (int(attrs["leap_year"]) % 4) + int(attrs.get("leap_month", 2)) - 1
        lengths[leap_month] += 1
    month_edges = np.r_[0, np.cumsum(lengths)]

    # Count from the start of the four years in which the epoch lies.
    epoch_month_start = month_edges[12 * (epoch.year % 4) + epoch.month - 1]
    cycles, day_in_cycle = np.divmod(days + epoch_month_start + epoch.day - 1, month_edges[-1])
    month_in_cycle = month_edges.searchsorted(day_in_cycle, side="right") - 1

    months = 48 * (cycles.astype(int) + epoch.year // 4) + month_in_cycle
    share_of_month = (day_in_cycle - month_edges[month_in_cycle]) / lengths[month_in_cycle]
    return add_days(make_month_starts(months, "360_day"), share_of_month * 30)
