"""Dates as numbers that can be computed with, in any calendar.

*Seconds* count from the start of 1970 in the dates' own calendar. A *month number* counts months
from January of the year 0, without a jump in calendars that skip that year. A *position* is a month
number with the days as a fraction, as if every month had 31. So equal dates have equal positions in
all calendars.
"""

import functools
from dataclasses import dataclass
from typing import Any

import cftime
import numpy as np

from teraeof.arrays import Array
from teraeof.muting import muting_warnings

DAY = 86_400  # seconds
LONGEST_MONTH = 31 * DAY
_EPOCH_MONTH = 12 * 1970
_DAYS_PER_YEAR = {"360_day": 360, "noleap": 365, "all_leap": 366}
_DAYS_PER_YEAR_WITH_LEAP_DAYS = 365.25


@dataclass(frozen=True)
class Calendar:
    """A calendar, and the type that its dates have in some array."""

    name: str  # as cftime has it; NumPy's dates are "proleptic_gregorian"
    numpy_type: np.dtype[Any] | None = None  # None for cftime's dates
    has_year_zero: bool = True

    @classmethod
    def of(cls, dates: Array) -> "Calendar":
        """Return the calendar of an array of NumPy's or cftime's dates."""
        if dates.dtype.kind == "M":
            return cls("proleptic_gregorian", dates.dtype)
        example = dates.flat[0]
        return cls(example.calendar, None, example.has_year_zero)

    @property
    def mean_month(self) -> float:
        """The mean length of a month, in seconds."""
        return _DAYS_PER_YEAR.get(self.name, _DAYS_PER_YEAR_WITH_LEAP_DAYS) * DAY / 12

    def to_seconds(self, dates: Array) -> Array:
        """Return dates as seconds. They are cut to milliseconds, so that none changes its day."""
        if dates.dtype.kind == "M":
            return dates.astype("datetime64[ms]").astype(np.int64) / 1000
        since_epoch = np.asarray(dates - self.first_of_month(_EPOCH_MONTH))
        return since_epoch.astype("timedelta64[ms]").astype(np.int64) / 1000

    def to_dates(self, seconds: Array) -> Array:
        """Return seconds as dates of this calendar's type."""
        milliseconds = np.round(seconds * 1000).astype(np.int64)
        if self.numpy_type is None:
            durations = milliseconds.astype("timedelta64[ms]").astype(object)
            with muting_warnings():  # cftime remarks on years before 1
                return np.asarray(self.first_of_month(_EPOCH_MONTH) + durations)

        dates = milliseconds.astype("datetime64[ms]")
        # Nanoseconds reach only to the year 2262, and NumPy's conversion wraps round beyond it.
        is_too_late_or_early = np.abs(milliseconds).max(initial=0) > np.iinfo(np.int64).max // 10**6
        if is_too_late_or_early and self.numpy_type == "datetime64[ns]":
            return dates
        return dates.astype(self.numpy_type)

    def month_starts(self, months: Array) -> Array:
        """Return the seconds at which month numbers begin."""
        if self.name == "proleptic_gregorian":
            firsts = (months - _EPOCH_MONTH).astype("datetime64[M]")
            return firsts.astype("datetime64[s]").astype(np.int64).astype(float)

        if self.name in _DAYS_PER_YEAR and self.has_year_zero:  # all years are like 1970
            years, month_of_year = np.divmod(months - _EPOCH_MONTH, 12)
            in_1970 = [_first_day_of_month(self, _EPOCH_MONTH + month) for month in range(12)]
            return (
                years * _DAYS_PER_YEAR[self.name] + np.array(in_1970, float)[month_of_year]
            ) * DAY

        distinct_months, inverse = np.unique(months, return_inverse=True)
        with muting_warnings():  # cftime remarks on years before 1
            days = [_first_day_of_month(self, month) for month in distinct_months.tolist()]
        return (np.array(days, float) * DAY)[inverse].reshape(months.shape)

    def months_of(self, seconds: Array) -> Array:
        """Return the month number in which each time lies."""
        if self.name == "proleptic_gregorian":
            dates = np.floor(seconds).astype(np.int64).astype("datetime64[s]")
            return dates.astype("datetime64[M]").astype(np.int64) + _EPOCH_MONTH

        # Guess from the mean month, and then step to the right one.
        months = np.floor(seconds / self.mean_month).astype(np.int64) + _EPOCH_MONTH
        while (is_late := self.month_starts(months) > seconds).any():
            months -= is_late
        while (is_early := self.month_starts(months + 1) <= seconds).any():
            months += is_early
        return months

    def split(self, seconds: Array) -> tuple[Array, Array]:
        """Return each time's month number, and the seconds since that month began."""
        months = self.months_of(seconds)
        return months, seconds - self.month_starts(months)

    def to_positions(self, seconds: Array) -> Array:
        """Return times as positions, which can be compared across calendars."""
        months, into_month = self.split(seconds)
        return months + into_month / LONGEST_MONTH

    def add_months(self, seconds: Array, months: Array | int) -> Array:
        """Return the times so many months later. A day that the month lacks becomes its last."""
        own_months, into_month = self.split(seconds)
        return self.place_in_months(own_months + months, into_month)

    def place_in_months(self, months: Array, into_month: Array) -> Array:
        """Return the times so many seconds into some months, but not beyond their last days."""
        starts = self.month_starts(months)
        last_day = self.month_starts(months + 1) - starts - DAY
        return starts + np.minimum(into_month, last_day + into_month % DAY)

    def years_of(self, months: Array) -> Array:
        """Return the years of month numbers, as the calendar names them."""
        years = months // 12
        if self.has_year_zero:
            return years
        return np.where(years < 1, years - 1, years)  # the year before 1 is then called −1

    def to_digits(self, seconds: Array, n_fields: int = 6) -> Array:
        """Return times as integers YYYYMMDDhhmmss, cut to so many fields: 2 gives YYYYMM."""
        months, into_month = self.split(seconds)
        days, clock = np.divmod(into_month.astype(np.int64), DAY)
        fields = [months % 12 + 1, days + 1, clock // 3600, clock // 60 % 60, clock % 60]

        digits = self.years_of(months)
        for field in fields[: n_fields - 1]:
            digits = digits * 100 + field
        return digits

    def first_of_month(self, month: int) -> Any:
        """Return the first day of a month number as a cftime date."""
        year = month // 12
        if year < 1 and not self.has_year_zero:
            year -= 1
        date_type = _find_date_type(self.name)
        return date_type(year, month % 12 + 1, 1, has_year_zero=self.has_year_zero)


@functools.cache
def _find_date_type(calendar_name: str) -> Any:
    """Return cftime's class for the dates of a calendar, which xarray needs them to have."""
    return type(cftime.num2date(0, "days since 2000-01-01", calendar_name))


@functools.lru_cache(maxsize=2**18)  # the months of twenty thousand years
def _first_day_of_month(calendar: Calendar, month: int) -> int:
    """Return the days from the start of 1970 to the start of a month number."""
    first = calendar.first_of_month(month)
    return (first - calendar.first_of_month(_EPOCH_MONTH)).days
