"""The time axis: when each sample is.

A sample has a *stamp*, by which its source labels it, and an *interval* that it stands for. The two
may disagree: CESM stamps January's mean 1 February, and a forecast is stamped with its start. Its
*date* is a moment within the interval, and decides its month, season and year.

An axis is *dated* if it has a calendar. Its times are then in seconds, as ``arithmetic`` defines
them. Any other axis has plain numbers, or counts its samples, and each sample is an instant.

A *run* is a stretch of samples from which no step is absent. A *break* is a long pause between two
runs, such as the summer between two winters.
"""

from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.time import labels as time_labels
from teraeof.cf.time.arithmetic import DAY, LONGEST_MONTH, Calendar
from teraeof.cf.time.intervals import Intervals, Step, are_whole_months, find_step, of_months
from teraeof.cf.time.time_units import SOURCE_MONTH_LENGTHS
from teraeof.errors import InputError

LONGEST_UNBROKEN_STEP = 1.5  # in nominal steps; a longer one is nearer to two steps than to one
_SHORTEST_EVEN_STEP = 0.5  # in nominal steps
_BREAK_STEPS = 10  # a pause is a break if it is this many times as long as the steps around it
_MINUTES_PER_DAY = 1440


class Leads(NamedTuple):
    """The intervals of forecasts that have several leads for each start."""

    numbers: xr.Variable  # over the leads and the starts: each forecast's position in ``valid``
    valid: "TimeAxis"  # with one entry for each forecast


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """When the samples along one dimension are. Every array has an entry for each.

    If forecasts have several leads, this is the axis of their starts, and ``by_sample`` gives the
    times that they are valid for.
    """

    labels: xr.DataArray  # the stamps as the source has them, decoded to dates if they can be
    calendar: Calendar | None
    stamps: Array  # the labels as numbers
    times: Array  # the stamps or, where those mislead, the times that ``dated_by`` names
    intervals: Intervals
    has_bounds: bool = False  # whether the intervals are stated, and not inferred from the stamps
    dated_by: str | None = None  # in words, what ``times`` are; None if they are the stamps
    leads: Leads | None = None

    @property
    def name(self) -> Hashable:
        """The name of the coordinate that has the stamps."""
        return self.labels.name

    @property
    def dim(self) -> str:
        """The dimension along which the samples follow each other."""
        return str(self.labels.dims[0])

    @property
    def size(self) -> int:
        """The number of samples along that dimension."""
        return self.labels.size

    @property
    def is_dated(self) -> bool:
        """Whether the axis has dates, and not plain numbers or names."""
        return self.calendar is not None

    @property
    def is_doubtful(self) -> bool:
        """Whether the samples are taken for seasons or years only because of their stamps."""
        return self.intervals.are_doubtful

    def require_dates(self, what: str = "This", remedy: str = "") -> Calendar:
        """Return the calendar. If there is none, raise an error that ``what`` needs dates."""
        if self.calendar is None:
            reason = time_labels.explain_lack_of_dates(self.labels)
            raise InputError(f"{what} needs dates, and {reason}. {remedy}".strip())
        return self.calendar

    # Parts of the axis

    def take(self, positions: Any) -> "TimeAxis":
        """Return the axis at some positions, given as an array, a mask or a slice."""
        return self.isel({self.dim: positions})

    def isel(self, indexes: Mapping[str, Any]) -> "TimeAxis":
        """Return the axis of the samples at some positions, by dimension. Intervals are kept."""
        axis = self
        if self.leads is not None:
            numbers = self.leads.numbers.isel(indexes, missing_dims="ignore")
            axis = replace(axis, leads=self.leads._replace(numbers=numbers))
        if self.dim not in indexes:
            return axis

        positions = indexes[self.dim]
        return replace(
            axis,
            labels=self.labels[positions],
            stamps=self.stamps[positions],
            times=self.times[positions],
            intervals=self.intervals.take(positions),
        )

    def by_sample(self, sizes: Mapping[Any, int]) -> "TimeAxis":
        """Return an axis with an entry for every sample, in C order over dimensions of those sizes.

        The members of an ensemble share their times. Forecasts get those that they are valid for.
        """
        if self.leads is not None:
            return self.leads.valid.take(self.leads.numbers.set_dims(dict(sizes)).values.ravel())
        if len(sizes) == 1:
            return self
        positions = xr.Variable(self.dim, np.arange(self.size))
        return self.take(positions.set_dims(dict(sizes)).values.ravel())

    @property
    def by_lead_and_start(self) -> "TimeAxis":
        """An axis with an entry for each forecast, in C order. Without several leads, this one."""
        return self if self.leads is None else self.by_sample(self.leads.numbers.sizes)

    @property
    def order(self) -> Array:
        """The positions that make the dates ascend. An axis without dates keeps its order."""
        if not self.is_dated:
            return np.arange(self.size)
        return np.argsort(self.intervals.middles, kind="stable")

    @property
    def is_ascending(self) -> bool:
        """Whether ``order`` would leave the samples as they are."""
        return bool((np.diff(self.order) == 1).all())

    @property
    def first_repeated(self) -> str | None:
        """The time of the first sample whose interval an earlier one has too, or None."""
        _, first_positions = np.unique(self.intervals.middles, return_index=True)
        repeats = np.setdiff1d(np.arange(self.size), first_positions)
        return self.format(repeats[0]) if repeats.size else None

    # Steps, runs and breaks

    @cached_property
    def step(self) -> Step:
        """The nominal distance between the samples, which does not depend on their number."""
        # By the ends, since CAM begins with an instant that shares its start with the next sample.
        return find_step(self.intervals.ends, self.calendar)

    @property
    def step_length(self) -> float:
        """The nominal step in days, or in the numbers of an axis without dates."""
        return self.step.days if self.is_dated else self.step.size

    @property
    def shortest_step(self) -> float:
        """The least distance between the middles of two samples, in days. Repeats do not count."""
        return float(np.diff(np.unique(self.elapsed)).min(initial=np.inf))

    @property
    def mean_days_between_times(self) -> float:
        """The mean distance between successive ``times``. Unlike ``step``, it varies by record."""
        return float(np.diff(self.times).mean() / DAY)

    @cached_property
    def elapsed_steps(self) -> Array:
        """Each sample's time in nominal steps, from an arbitrary origin. Months count equally."""
        if self.calendar is not None and self.step.months:
            return self.calendar.months_of(self.intervals.ends) / self.step.months
        return self.intervals.ends / (self.step.size or 1)

    @cached_property
    def _steps_taken(self) -> Array:
        """The steps from each sample to the next, positive in the direction that most go."""
        steps = np.diff(self.elapsed_steps)
        return -steps if steps.size and np.median(steps) < 0 else steps

    @cached_property
    def runs(self) -> Array:
        """The number of each sample's run, from 0. A run also ends where the axis turns back."""
        steps = self._steps_taken
        begins_run = (steps > LONGEST_UNBROKEN_STEP) | (steps <= 0)
        return np.concatenate([[0], np.cumsum(begins_run)])

    def follows(self, n_samples: int) -> Array:
        """Return for each of n samples whether it is one step after the one before it.

        They are in C order with time as the last dimension, so each member repeats the axis.
        """
        continues_run = np.r_[False, np.diff(self.runs) == 0]
        return np.tile(continues_run, n_samples // self.size)

    @property
    def has_even_steps(self) -> bool:
        """Whether some samples follow each other, and none by much less than the nominal step."""
        steps = self._steps_taken[np.diff(self.runs) == 0]
        return bool(steps.size and steps.min() >= _SHORTEST_EVEN_STEP)

    @cached_property
    def stretches(self) -> Array:
        """The number of breaks before each sample, in the order of time.

        A pause is a break if it is far longer than the steps around it, or if it is the part of the
        year that a record of one season never has. A few absent samples make no break.
        """
        order = np.argsort(self.elapsed_steps, kind="stable")
        steps = np.diff(self.elapsed_steps[order])
        around = np.maximum(np.r_[1, steps[:-1]], np.r_[steps[1:], 1])
        is_break = steps > _BREAK_STEPS * np.maximum(around, 1)

        if self.calendar is not None:
            month_after = self.calendar.months_of(self.intervals.ends[order[:-1]] - 1) + 1
            skips_season = ~np.isin(month_after % 12 + 1, self.covered_months)
            is_break |= (steps > LONGEST_UNBROKEN_STEP) & skips_season

        stretches = np.empty(self.size, int)
        stretches[order] = np.concatenate([[0], np.cumsum(is_break)])
        return stretches

    @property
    def durations(self) -> Array:
        """The time that each sample stands for: its interval, and half of the gap on each side.

        Beside a break or an end of the record, the gap on its other side counts twice.
        """
        order = np.argsort(self.intervals.middles, kind="stable")
        intervals = self.intervals.take(order)
        gaps = intervals.starts[1:] - intervals.ends[:-1]
        gaps = np.where(np.diff(self.stretches[order]) == 0, gaps, np.nan)

        before = np.r_[np.nan, gaps]
        after = np.r_[gaps, np.nan]
        before, after = np.where(np.isnan([before, after]), [after, before], [before, after])
        in_order = intervals.lengths + (before + after) / 2

        # A sample between two breaks has only its interval, or one step if it is an instant.
        alone = np.where(intervals.lengths > 0, intervals.lengths, self.step.size or 1)
        in_order = np.where(np.isnan(in_order), alone, in_order)
        durations = np.empty(self.size)
        durations[order] = in_order
        return self._in_days(durations)

    # Places in the calendar

    @property
    def elapsed(self) -> Array:
        """The middle of each interval, in days since 1970 or in the axis's own numbers."""
        return self._in_days(self.intervals.middles)

    @property
    def lengths(self) -> Array:
        """The length of each interval, in days."""
        return self._in_days(self.intervals.lengths)

    @property
    def days_represented(self) -> Array:
        """The days that each sample counts for in a mean: its interval's, or else its month's.

        A monthly mean of daily totals may state an interval of one day.
        """
        if self.step.months != 1 or self.is_whole_months:
            return self.lengths
        return of_months(self.month_numbers, 1, self.require_dates()).lengths / DAY

    def _in_days(self, times: Array) -> Array:
        """Return seconds as days, and the numbers of an axis without dates as they are."""
        return times / DAY if self.is_dated else times

    @property
    def positions(self) -> Intervals:
        """The intervals in months and their fractions, which are alike in all calendars."""
        calendar = self.require_dates()
        starts, ends, _ = self.intervals
        return Intervals(calendar.to_positions(starts), calendar.to_positions(ends))

    @cached_property
    def is_whole_months(self) -> bool:
        """Whether every sample stands for one or more whole months."""
        return self.calendar is not None and are_whole_months(self.intervals, self.calendar)

    @cached_property
    def dates(self) -> Array:
        """The moment that decides each sample's day, month and year.

        It is the middle of the interval. But within one day or one month ``times`` do as well, and
        they are what users see and select by. They also stand where the intervals are doubtful.
        """
        lengths = self.intervals.lengths
        is_one_month = self.is_whole_months and lengths.max() <= LONGEST_MONTH
        if self.intervals.are_doubtful or is_one_month or lengths.max() <= DAY:
            return self.times
        is_near_middle = np.abs(self.times - self.intervals.middles) < 1.5 * DAY
        return self.times if is_near_middle.all() else self.intervals.middles

    @property
    def is_filed_by_times(self) -> bool:
        """Whether ``dates`` are the ``times``, as they are but for means that resampling labels."""
        return self.dates is self.times

    @cached_property
    def month_numbers(self) -> Array:
        """The month of each sample's date, counted from January of the year 0."""
        return self.require_dates().months_of(self._filing_times)

    @property
    def _filing_times(self) -> Array:
        """The dates, but moved into their days where rounding has put them just before."""
        return np.maximum(self.dates, self.intervals.starts)

    @property
    def years(self) -> Array:
        """The year of each sample's date."""
        return self.require_dates().years_of(self.month_numbers)

    @property
    def months(self) -> Array:
        """The month of each sample's date, from 1 to 12."""
        return self.month_numbers % 12 + 1

    @property
    def days_of_year(self) -> Array:
        """The day of the year of each sample's date, from 1."""
        new_years = self.require_dates().month_starts(self.month_numbers // 12 * 12)
        return ((self._filing_times - new_years) // DAY).astype(int) + 1

    @property
    def decimal_days_of_year(self) -> Array:
        """The day of the year of each sample's date, with the time of day as its fraction."""
        return self.days_of_year + self._filing_times % DAY / DAY

    @property
    def decimal_years(self) -> Array:
        """The year of each sample's date, with the share of it that has passed."""
        positions = self.require_dates().to_positions(self.dates)
        return self.years + (positions - self.month_numbers // 12 * 12) / 12

    @property
    def minutes_of_day(self) -> Array:
        """The minutes from midnight to the middle of each interval."""
        return _to_minutes_of_day(self.intervals.middles)

    @property
    def stamped_minutes(self) -> Array:
        """The minutes from midnight to each stamp."""
        return _to_minutes_of_day(self.stamps)

    @cached_property
    def covered_months(self) -> Array:
        """The months of the year, from 1 to 12, into which any interval reaches."""
        return np.flatnonzero(self._reaches_months().any(axis=0)) + 1

    @property
    def skips_a_season(self) -> bool:
        """Whether the record passes over some months of the year without ever having them."""
        n_months_spanned = np.ptp(self.month_numbers) + 1
        return len(self.covered_months) < min(12, n_months_spanned)

    def _reaches_months(self) -> Array:
        """Return whether each interval reaches into each month of the year, as samples × 12."""
        calendar = self.require_dates()
        starts, ends, _ = self.intervals
        first = calendar.months_of(starts)[:, None]
        last = calendar.months_of(np.maximum(ends - 1, starts))[:, None]
        return (np.arange(12) - first) % 12 <= last - first

    def match_months(self, known_months: Sequence[int] | Array) -> Array:
        """Return for each sample which of some months of the year it belongs to; 0 for none.

        That is the month of its date. Failing that, it is the only one of them in its interval, so
        that a winter is found whether it was filed under December or under January.
        """
        is_known = np.isin(np.arange(1, 13), known_months)
        candidates = self._reaches_months() & is_known
        only_candidate = np.where(candidates.sum(axis=1) == 1, candidates.argmax(axis=1) + 1, 0)
        is_season = self.intervals.lengths > LONGEST_MONTH
        return np.where(is_known[self.months - 1], self.months, only_candidate * is_season)

    def in_period(self, period: Sequence[object]) -> Array:
        """Return a mask of the samples that lie in a period, given as its first and last date.

        Both ends are included in full: a last date of "1990" runs to 31 December. None or "" leaves
        an end open.
        """
        is_inside = np.ones(self.size, bool)
        for bound, compare in zip(period, (np.greater_equal, np.less_equal), strict=True):
            if bound is None or bound == "":
                continue
            if self.calendar is not None:
                digits, n_fields = time_labels.parse_date(bound)
                is_inside &= compare(self.calendar.to_digits(self._filing_times, n_fields), digits)
                continue
            try:
                is_inside &= compare(self.times, float(str(bound)))
            except ValueError:
                raise InputError(
                    f"The axis {self.name} holds plain numbers, not dates, so {bound!r} means "
                    "nothing on it. Give numbers in the axis's own units."
                ) from None
        return is_inside

    def find_other_stamp(self, texts: Sequence[str]) -> str | None:
        """Return one of some dates that lies within a sample's day or month, or None if none does.

        The end of one sample is not taken for the start of the next, where the stamps are ends.
        """
        is_days = (self.lengths == 1).all()
        is_months = self.is_whole_months and self.lengths.max() <= LONGEST_MONTH / DAY
        if self.calendar is None or not (is_days or is_months):
            return None
        starts, ends = (self.calendar.to_digits(np.sort(edges)) for edges in self.intervals[:2])
        if (self.stamps >= self.intervals.ends).any():
            starts += 1

        for text in texts:
            with suppress(InputError):  # it is no date
                digits, n_fields = time_labels.parse_date(text)
                digits *= 100 ** (6 - n_fields)
                if starts.searchsorted(digits, side="right") > ends.searchsorted(
                    digits, side="right"
                ):
                    return text
        return None

    @property
    def knows_only_months(self) -> bool:
        """Whether the dates only stand in for those of a calendar with months of other lengths."""
        return SOURCE_MONTH_LENGTHS in self.labels.attrs

    # Comparing two axes

    def check_same_units(self, other: "TimeAxis", what: str) -> None:
        """Raise if two axes without dates state different units. ``what`` names the two."""
        if self.is_dated or other.is_dated:
            return
        ours = time_labels.describe_time_units(self.labels)
        theirs = time_labels.describe_time_units(other.labels)
        if ours and theirs and ours != theirs:
            raise InputError(
                f"{what} count time in different ways ({ours!r} and {theirs!r}) that cannot be "
                "decoded, so equal numbers are not equal times. Give both dates, or one way to "
                "count."
            )

    def has_same_samples(self, other: "TimeAxis") -> bool:
        """Return whether two axes have the same samples, however each is stamped."""
        if self.calendar is None or other.calendar is None:
            return np.array_equal(self.labels.values, other.labels.values)

        def are_same(ours: Array, theirs: Array) -> bool:
            return np.array_equal(
                self.require_dates().to_positions(ours), other.require_dates().to_positions(theirs)
            )

        has_same_intervals = are_same(self.intervals.starts, other.intervals.starts)
        return has_same_intervals or are_same(self.times, other.times)

    def is_within(self, other: "TimeAxis") -> bool:
        """Return whether every sample is one of another axis's."""
        has_times = np.isin(self.times, other.times).all()
        return bool(has_times or np.isin(self.intervals.middles, other.intervals.middles).all())

    # Words

    @property
    def values(self) -> Array:
        """The dates in the source's own type, or the labels of an axis without dates."""
        if self.calendar is None:
            return self.labels.values
        return self.calendar.to_dates(self.times)

    def format(self, position: int) -> str:
        """Return the time of one sample as text."""
        return time_labels.format_label(self.take([position]).values[0])

    @property
    def span(self) -> str:
        """The first and the last time as text: "1990-01-01 to 1999-12-01"."""
        return f"{self.format(0)} to {self.format(-1)}"

    def describe(self) -> str:
        """Return a line such as "time, standard calendar, step 1 month, with bounds"."""
        if self.calendar is None:
            return self._describe_undated()

        calendar = self.calendar.name if self.calendar.numpy_type is None else "standard"
        line = f"{self.name}, {calendar} calendar, step {self.step.describe()}"
        dated_by = self.dated_by if self.leads is None else self.leads.valid.dated_by
        if dated_by:
            return f"{line}, each at the {dated_by}"
        return f"{line}, with bounds" if self.has_bounds else line

    def _describe_undated(self) -> str:
        """Return a line on an axis whose labels are numbers or names."""
        if self.labels.dtype.kind not in "iuf":
            return f"{self.name}, without dates"
        line = f"{self.name}, plain numbers"
        units_and_calendar = time_labels.describe_time_units(self.labels)
        if units_and_calendar:
            line += f" ({units_and_calendar})"
        return f"{line}, step {self.step.size:g}"


def _to_minutes_of_day(times: Array) -> Array:
    """Return the minutes since midnight, rounded, since stored fractions of a day are inexact."""
    return np.round(times % DAY / 60).astype(int) % _MINUTES_PER_DAY
