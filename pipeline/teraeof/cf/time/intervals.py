"""The step of a time axis, and the interval that each of its stamps stands for.

Times are in seconds, and month numbers count months, both as ``arithmetic`` defines them. An axis
without a calendar holds plain numbers.
"""

import re
from typing import NamedTuple

import numpy as np

from teraeof.arrays import Array
from teraeof.cf.time.arithmetic import DAY, Calendar

_SHORTEST_MONTH = 27.5 * DAY  # February, less what rounded stamps may lose
_SAME_DAY_OF_MONTH = 3.5 * DAY  # stamps at the ends of months vary from the 28th to the 31st
_MOST = 0.75  # the share of the stamps that must show a habit, so that a few odd ones do not matter
_SAME_STEP = 0.1  # steps that differ by less than this share are the same
_CLOCK_SLACK = 60  # seconds by which times that are stored as fractions of a day may be off
_LONGEST_SEASON = 6  # months; samples further apart are not taken to fill the time between them
_USUAL_SEASON = 3  # months
_SECONDS_PER_UNIT = {"day": DAY, "hour": 3600, "minute": 60}


class Step(NamedTuple):
    """The nominal distance between samples. It is zero for a single one."""

    size: float  # in seconds, or in the numbers of an axis without dates
    months: int = 0  # if the samples are whole months apart; ``size`` then counts mean months

    @property
    def days(self) -> float:
        """The step of an axis of dates, in days."""
        return self.size / DAY

    def is_like(self, other: "Step") -> bool:
        """Return whether two steps are the same, but for the differences between calendars."""
        return abs(self.size - other.size) <= _SAME_STEP * max(self.size, other.size)

    def describe(self) -> str:
        """Return a step between dates in the largest unit that divides it, as in "6 hours"."""
        if self.months and self.months % 12 == 0:
            return count_in_words(self.months // 12, "year")
        if self.months:
            return count_in_words(self.months, "month")
        for unit, seconds in _SECONDS_PER_UNIT.items():
            count = round(self.size / seconds)
            if count and abs(self.size / seconds - count) <= 1e-3:
                return count_in_words(count, unit)
        return f"{self.days:.4g} days"


def count_in_words(count: float, unit: str) -> str:
    """Return a text such as "1 month" or "3 months"."""
    return f"1 {unit}" if count == 1 else f"{count:g} {unit}s"


def find_step(times: Array, calendar: Calendar | None) -> Step:
    """Return the nominal step between some times, which may be in any order."""
    times = np.unique(times)
    if times.size < 2:
        return Step(0.0)

    size = _find_usual(np.diff(times))
    if calendar is None or size < _SHORTEST_MONTH or not _are_monthly(times, calendar):
        return Step(size)
    months = round(_find_usual(np.diff(calendar.months_of(times))))
    return Step(months * calendar.mean_month, months)


def _find_usual(distances: Array) -> float:
    """Return the usual one of the distances between neighbours: as a rule, their median.

    In a record of two months a year, half of the distances span the rest of the year. So a shorter
    distance is preferred if a third of all are like it.
    """
    median = float(np.median(distances))
    shorter = float(np.quantile(distances, 1 / 3, method="lower"))
    share_like_it = np.mean(np.abs(distances - shorter) <= _SAME_STEP * shorter)
    if shorter < (1 - _SAME_STEP) * median and share_like_it >= 1 / 3:
        return shorter
    return median


def _are_monthly(times: Array, calendar: Calendar) -> bool:
    """Return whether ascending times each have a month of their own, and keep to one day in it."""
    months, into_month = calendar.split(times)
    if (np.diff(months) == 0).any():
        return False

    distances = np.diff(times)
    is_every_30_days = times.size > 2 and np.ptp(distances) == 0 and distances[0] <= 30 * DAY
    if is_every_30_days and calendar.name != "360_day":
        return False
    return bool(np.mean(np.abs(np.diff(into_month)) <= _SAME_DAY_OF_MONTH) >= _MOST)


class Intervals(NamedTuple):
    """The times at which samples begin and end. They are equal for a sample that is an instant."""

    starts: Array
    ends: Array
    # Whether they are seasons or years that only the stamps suggest. A stamp on 1 December of each
    # year may stand for a winter, or for December alone.
    are_doubtful: bool = False

    @property
    def middles(self) -> Array:
        """The time halfway through each interval."""
        return (self.starts + self.ends) / 2

    @property
    def lengths(self) -> Array:
        """The length of each interval."""
        return self.ends - self.starts

    def take(self, positions: Array | slice) -> "Intervals":
        """Return the intervals at some positions."""
        return Intervals(self.starts[positions], self.ends[positions], self.are_doubtful)

    def equals(self, other: "Intervals") -> bool:
        """Return whether two sets of intervals are the same, and are known equally well."""
        return (
            np.array_equal(self.starts, other.starts)
            and np.array_equal(self.ends, other.ends)
            and self.are_doubtful == other.are_doubtful
        )


def of_months(first_months: Array, n_months: int, calendar: Calendar) -> Intervals:
    """Return the intervals of so many whole months that begin with some month numbers."""
    starts = calendar.month_starts(first_months)
    return Intervals(starts, calendar.month_starts(first_months + n_months))


def of_days(times: Array) -> Intervals:
    """Return the days in which some times lie."""
    midnights = np.floor(times / DAY) * DAY
    return Intervals(midnights, midnights + DAY)


def are_whole_months(intervals: Intervals, calendar: Calendar) -> bool:
    """Return whether every interval runs from the start of one month to that of a later one."""
    if intervals.lengths.min() < _SHORTEST_MONTH:
        return False
    _, into_month = calendar.split(np.concatenate([intervals.starts, intervals.ends]))
    return not into_month.any()


def infer_intervals(times: Array, calendar: Calendar) -> Intervals:
    """Return the intervals that stamps without bounds stand for.

    Monthly stamps stand for their months and daily ones for their days, wherever in those they lie.
    Stamps that are less than a day apart, or at odd times, are instants.
    """
    step = find_step(times, calendar)
    if step.months:
        return _infer_months(times, step.months, calendar)

    distances = np.diff(np.unique(times))
    if not distances.size:  # a lone stamp at midnight or noon is taken for its day
        are_days = not (times % (DAY / 2)).any()
    else:
        off_whole_days = np.abs((distances + DAY / 2) % DAY - DAY / 2)
        are_days_apart = np.mean(off_whole_days <= _CLOCK_SLACK) >= _MOST
        are_days = bool(are_days_apart and distances.min() >= DAY / 2)
    if not are_days:
        return Intervals(times, times)

    # Rounding may have put some midnights just before their days, and left others on them.
    if (times % DAY < _CLOCK_SLACK).any():
        return of_days(times + _CLOCK_SLACK)
    return of_days(times)


def infer_intervals_by_lead(times: Array, calendar: Calendar) -> Intervals:
    """Return the intervals of leads × starts, flattened. Each lead's are inferred by themselves."""
    by_lead = [infer_intervals(row, calendar) for row in times]
    return Intervals(
        np.concatenate([intervals.starts for intervals in by_lead]),
        np.concatenate([intervals.ends for intervals in by_lead]),
        any(intervals.are_doubtful for intervals in by_lead),
    )


def _infer_months(times: Array, step: int, calendar: Calendar) -> Intervals:
    """Return the intervals of stamps that are ``step`` months apart.

    A longer interval than a month begins at its stamp if all stamps are on the first of a month. It
    ends with the stamp's month if all are on the last day, and otherwise has the stamp in its
    middle. One sample a year is a season, unless it is stamped as calendar years are.
    """
    months, into_month = calendar.split(times)
    is_regular = np.mean(np.diff(np.unique(months)) % step == 0) >= _MOST
    if step == 1 or not is_regular:
        return of_months(months, 1, calendar)

    days = into_month // DAY + 1
    are_first_days = (days == 1).all()
    are_last_days = (calendar.months_of(times + DAY) > months).all()
    month_of_year = months % 12 + 1
    are_calendar_years = step >= 12 and (
        (are_first_days and (month_of_year == 1).all())
        or (are_last_days and (month_of_year == 12).all())
        or ((month_of_year == 7) & (days == 2)).all()  # the middle of the year
    )

    n_months = step if step <= _LONGEST_SEASON else _USUAL_SEASON
    if are_calendar_years:
        n_months = 12
        first_months = months - months % 12
    elif are_first_days:
        first_months = months
    elif are_last_days:
        first_months = months + 1 - n_months
    else:
        share_of_month = np.median(into_month) / calendar.mean_month
        first_months = months + round(share_of_month - n_months / 2)
    return of_months(first_months, n_months, calendar)._replace(are_doubtful=True)


class Stamping(NamedTuple):
    """Where the intervals of an axis lie, relative to its stamps.

    If January's mean is stamped 1 February, the interval runs from −1 to 0 months. Months count
    from the start of the stamp's month, and seconds from the stamp itself.
    """

    start: float
    end: float
    unit: str  # "months" or "seconds"

    @classmethod
    def find(cls, stamps: Array, intervals: Intervals, calendar: Calendar) -> "Stamping":
        """Return how most of the intervals lie to their stamps."""
        if np.median(intervals.lengths) >= _SHORTEST_MONTH and are_whole_months(
            intervals.take(intervals.lengths > 0), calendar
        ):
            months = calendar.months_of(stamps)
            offsets = [calendar.months_of(edges) - months for edges in intervals[:2]]
            unit = "months"
        else:
            offsets = [edges - stamps for edges in intervals[:2]]
            unit = "seconds"
        start, end = (float(np.quantile(offset, 0.5, method="lower")) for offset in offsets)
        return cls(start, end, unit)

    @classmethod
    def parse(cls, text: object) -> "Stamping | None":
        """Return the stamping whose text this is, or None if it is no such text."""
        number = r"(-?\d{1,12}(?:\.\d{1,6})?)"
        match = re.match(rf"{number} to {number} (months|seconds) from the stamp", str(text))
        if match is None or float(match[1]) > float(match[2]):
            return None
        return cls(float(match[1]), float(match[2]), match[3])

    def __str__(self) -> str:
        start, end = (np.format_float_positional(edge, 3, trim="-") for edge in self[:2])
        return f"{start} to {end} {self.unit} from the stamp"

    def apply(self, stamps: Array, calendar: Calendar) -> Intervals:
        """Return the intervals of some stamps."""
        if self.unit == "seconds":
            return Intervals(stamps + self.start, stamps + self.end)
        first_months = calendar.months_of(stamps) + round(self.start)
        return of_months(first_months, round(self.end - self.start), calendar)
