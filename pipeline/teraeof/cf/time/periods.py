"""Calendar periods, such as days, months and winters, and which of them a record covers fully.

Periods are measured in *ticks*. For a rule in months, quarters or years, these are months since
January of the year 0. For any other rule, they are seconds since 1970. A *season* is a list of the
months to keep, from 1 to 12; it is empty if all are kept. A rule's *anchor* is the suffix of its
pandas name, such as the DEC of "QS-DEC". A *hole* is a stretch of an axis whose steps are absent.
"""

import math
import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.time import times
from teraeof.errors import InputError

_DAY = 86_400  # seconds
_WEEK = 7 * _DAY
_MEAN_MONTH = 30.44 * _DAY
_SHORTEST_MONTH = 28 * _DAY
_MID_MONTH = 14 * _DAY  # after the month's start
# Absent dates are sought this many mean periods beyond a record, since a month may exceed the mean.
_MARGIN_FACTOR = 1.1
# An axis is regular if at least this share of its intervals are whole numbers of steps,
_MIN_REGULAR_SHARE = 0.9
_WHOLE_STEP_TOLERANCE = 0.1  # to within this share of a step.
_LONGEST_UNBROKEN_STEP = 1.5  # in usual steps; a longer one is nearer to two steps than to one
_SECONDS_PER_UNIT = {"s": 1, "min": 60, "h": 3600, "H": 3600, "D": _DAY, "d": _DAY}
_MONTHS_PER_UNIT = {"M": 1, "Q": 3, "Y": 12}
_MONTH_NAMES = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_DAY_NAMES = ("THU", "FRI", "SAT", "SUN", "MON", "TUE", "WED")  # from 1 January 1970
_ANCHORS = {"W": _DAY_NAMES, "Q": _MONTH_NAMES, "Y": _MONTH_NAMES}  # by a unit's first letter
_RULE = re.compile(
    r"(?P<count>[1-9]\d{0,5})?(?P<unit>s|min|[hHdDW]|[MQY][SE])(?:-(?P<anchor>[A-Z]{3}))?"
)


@dataclass(frozen=True)
class PeriodRule:
    """How time is cut into periods of ``length`` ticks.

    The first period begins at the last tick t, up to the first date, for which t − ``phase`` is a
    multiple of ``cycle``. The others follow without gaps. For example, "QS-DEC" has a length and a
    cycle of 3 months and a phase of 11, since December is month 11 when January is 0. "5D" has a
    length of 5 days and a cycle of 1 day, so it begins at the midnight before the first date.
    """

    length: int
    in_months: bool  # whether the ticks are months, and not seconds
    cycle: int
    phase: int
    ends: bool  # whether a period is labelled by its last day instead of its first

    @property
    def seconds(self) -> float:
        """The mean length of a period in seconds."""
        return self.length * _MEAN_MONTH if self.in_months else self.length


def parse_rule(text: object, season: Sequence[int] = ()) -> PeriodRule:
    """Return the rule that a pandas frequency, such as "5D" or "QS-DEC", stands for.

    A rule in months without an anchor is placed so that it does not cut the season.
    """
    match = _RULE.fullmatch(text.strip()) if isinstance(text, str) else None
    if match is None:
        raise _unknown_rule_error(text)
    count = int(match["count"] or 1)
    unit = match["unit"]
    anchor = match["anchor"]
    is_labelled_by_end = unit == "W" or unit.endswith("E")
    if anchor is not None and anchor not in _ANCHORS.get(unit[0], ()):
        raise _unknown_rule_error(text)
    if is_labelled_by_end and count > 1:  # _find_origin can place these only if one cycle long
        raise _unknown_rule_error(text)

    if unit == "W":
        phase = (_DAY_NAMES.index(anchor or "SUN") + 1) * _DAY  # the anchor is a week's last day
        return PeriodRule(length=_WEEK, in_months=False, cycle=_WEEK, phase=phase, ends=True)
    if unit in _SECONDS_PER_UNIT:
        length = count * _SECONDS_PER_UNIT[unit]
        return PeriodRule(length=length, in_months=False, cycle=_DAY, phase=0, ends=False)

    cycle = _MONTHS_PER_UNIT[unit[0]]
    length = count * cycle
    if anchor is None:
        cycle, phase = _align_with_season(length, cycle, season)
    elif is_labelled_by_end:
        phase = _MONTH_NAMES.index(anchor) + 1  # the anchor is a period's last month
    else:
        phase = _MONTH_NAMES.index(anchor)
    return PeriodRule(
        length=length, in_months=True, cycle=cycle, phase=phase, ends=is_labelled_by_end
    )


def _unknown_rule_error(text: object) -> InputError:
    """Return the error for a ``resample`` option that cannot be read."""
    return InputError(
        f"resample={text!r} names no period. Write it like '6h', '1D', '5D', 'W', '1MS' "
        "(months), 'QS-DEC' (seasons), 'YS' or '10YS' (years)."
    )


def _align_with_season(length: int, cycle: int, season: Sequence[int]) -> tuple[int, int]:
    """Return the cycle and phase for periods of ``length`` months that have no anchor.

    ``cycle`` is the number of months in the rule's unit: 1, 3 or 12. The periods of a rule such as
    "3MS" begin with the season's first month. Quarters and years do so only if they would otherwise
    cut the season, as calendar years cut a winter. A season in several pieces is ignored.
    """
    # A month begins the season if the month before it, (month − 2) % 12 + 1, is not in the season.
    first_months = [month for month in season if (month - 2) % 12 + 1 not in season]
    if len(first_months) != 1 or length == 1:
        return cycle, 0

    season_phase = first_months[0] - 1
    if cycle == 1:
        # The calendar months in which such periods begin, in any year, lie gcd(length, 12) apart.
        return math.gcd(length, 12), season_phase

    # With the phase 0, periods that count from a January begin every ``length`` months, and at most
    # once a year. The season is cut if one begins in any of its months but the first.
    later_months = [month for month in season if month not in first_months]
    is_cut = any((month - 1) % min(length, 12) == 0 for month in later_months)
    return cycle, season_phase if is_cut else 0


class Periods(NamedTuple):
    """The periods that have samples, in order. Each field has one row for each."""

    labels: Array  # dates
    sizes: Array  # the number of samples
    is_complete: Array
    month_counts: Array  # the number of months with samples; 0 unless the rule is in months
    intervals: Array  # the start and end, as dates × 2, less any months outside the season


def group_into_periods(
    time: xr.DataArray,
    rule: PeriodRule,
    source_dates: xr.DataArray,
    is_selected: Callable[[xr.DataArray], Array],
    season: Sequence[int],
    earlier_labels: xr.DataArray | None,
) -> Periods:
    """Group dates into the periods of a rule.

    Parameters
    ----------
    time
        The selected dates, in ascending order.
    rule
        How time is cut into periods.
    source_dates
        The time axis from which ``time`` was selected.
    is_selected
        The selection: it returns a mask of the dates that it would keep. A period is incomplete if
        ``source_dates`` lacks a step in it that would have been kept.
    season
        The months that were selected.
    earlier_labels
        The labels of an earlier set of periods to keep in step with. If it is None, the periods
        count from the first date.
    """
    origin = _find_origin(time, rule, earlier_labels)
    ticks = _to_ticks(time, rule)
    period_of_sample = (ticks - origin) // rule.length
    period_numbers, sizes = np.unique(period_of_sample, return_counts=True)

    has_known_step = source_dates.size > 1  # without a step, nothing tells which dates are absent
    is_complete = np.full(len(period_numbers), has_known_step)
    for dates in _find_missed_dates(source_dates, rule, is_selected, season):
        is_complete &= ~np.isin(period_numbers, (_to_ticks(dates, rule) - origin) // rule.length)

    starts = origin + period_numbers * rule.length
    ends = starts + rule.length
    if rule.ends:
        label_seconds = _ticks_to_seconds(ends, rule, like=time) - _DAY
    else:
        label_seconds = _ticks_to_seconds(starts, rule, like=time)
    labels = _seconds_to_dates(label_seconds, like=time).values

    month_counts = np.zeros_like(sizes)
    if rule.in_months:
        is_new_month = np.r_[True, np.diff(ticks) > 0]
        _, month_counts = np.unique(period_of_sample[is_new_month], return_counts=True)

    # With a season, a period's interval covers only the months from its first sample to its last.
    if rule.in_months and season:
        stops = np.cumsum(sizes)
        starts = ticks[stops - sizes]
        ends = ticks[stops - 1] + 1

    bounds = _ticks_to_seconds(np.column_stack([starts, ends]).ravel(), rule, like=time)
    intervals = _seconds_to_dates(bounds, like=time).values.reshape(-1, 2)
    return Periods(labels, sizes, is_complete, month_counts, intervals)


def _find_origin(time: xr.DataArray, rule: PeriodRule, earlier_labels: xr.DataArray | None) -> int:
    """Return the tick at which period 0 begins, in step with any earlier set of periods.

    A period that is labelled by its end is always one cycle long, so its phase alone places it.
    """
    if earlier_labels is None or rule.ends:
        first = _to_ticks(time[:1], rule)[0]
    else:
        first = _to_ticks(earlier_labels[:1], rule)[0]
        if not rule.in_months:  # keep its time of day, which the cycle would move to midnight
            return first
    return first - (first - rule.phase) % rule.cycle


def _find_missed_dates(
    source_dates: xr.DataArray,
    rule: PeriodRule,
    is_selected: Callable[[xr.DataArray], Array],
    season: Sequence[int],
) -> list[xr.DataArray]:
    """Return the dates that make their periods incomplete, as a list of non-empty arrays.

    They are the dates that would have been selected but are absent from the source. For a rule in
    seconds, they also include every date outside the season: a week that the season cuts is
    incomplete.
    """
    with warnings.catch_warnings(action="ignore"):  # cftime remarks on years before 1
        absent = _find_absent_dates(source_dates, margin=rule.seconds)

    missed = []
    if absent.size:
        missed.append(absent[is_selected(absent)])
    if season and not rule.in_months:
        for dates in (absent, source_dates):
            if dates.size:
                missed.append(dates[~np.isin(dates.dt.month, season)])
    return [dates for dates in missed if dates.size]


def _find_absent_dates(source_dates: xr.DataArray, margin: float) -> xr.DataArray:
    """Return the dates that an axis lacks: in its holes, and for ``margin`` seconds each side."""
    step = round(times.compute_median_step(source_dates) * _DAY)
    if not step:
        return source_dates[:0]
    if step < _SHORTEST_MONTH:
        seconds = _find_absent_ticks(
            np.sort(_to_seconds(source_dates)), step, _MARGIN_FACTOR * margin
        )
        return _seconds_to_dates(seconds, like=source_dates)

    # Steps of a month or more are even only when they are counted in months.
    months = _find_absent_ticks(
        np.sort(_to_months(source_dates)), round(step / _MEAN_MONTH), margin / _MEAN_MONTH
    )
    mid_months = _months_to_seconds(months, like=source_dates) + _MID_MONTH
    return _seconds_to_dates(mid_months, like=source_dates)


def _find_absent_ticks(ticks: Array, step: int, margin: float) -> Array:
    """Return the ticks, ``step`` apart, that are absent from some sorted ticks.

    They lie in the holes, and reach just over ``margin`` ticks beyond each end. On an irregular
    axis no hole can be known, and only one tick beyond each end is returned.
    """
    n_steps = np.diff(ticks) / step
    is_whole_number = np.abs(n_steps - n_steps.round()) < _WHOLE_STEP_TOLERANCE
    if np.mean(is_whole_number) < _MIN_REGULAR_SHARE:
        return np.array([ticks[0] - step, ticks[-1] + step])

    holes = [
        ticks[index] + step * np.arange(1, round(n_steps[index]))
        for index in np.flatnonzero(n_steps > _LONGEST_UNBROKEN_STEP)
    ]
    n_beyond = int(margin / step) + 1  # the fewest steps that pass the margin
    beyond = step * np.arange(1, n_beyond + 1)
    return np.concatenate([ticks[0] - beyond, *holes, ticks[-1] + beyond])


def _to_ticks(dates: xr.DataArray, rule: PeriodRule) -> Array:
    """Return dates in the rule's ticks: months or seconds."""
    return _to_months(dates) if rule.in_months else _to_seconds(dates)


def _to_seconds(dates: xr.DataArray) -> Array:
    """Return dates as whole seconds since 1970."""
    return np.round(times.to_elapsed_time(dates) * _DAY).astype(np.int64)


def _to_months(dates: xr.DataArray) -> Array:
    """Return dates as months since the year 0, without a jump if the calendar skips that year."""
    months = times.count_months(dates)  # 12 × year + month − 1
    if getattr(dates.values[0], "has_year_zero", True):
        return months
    return np.where(months < 0, months + 12, months)


def _ticks_to_seconds(ticks: Array, rule: PeriodRule, like: xr.DataArray) -> Array:
    """Return the rule's ticks as seconds since 1970, in the calendar of the dates ``like``."""
    return _months_to_seconds(ticks, like) if rule.in_months else ticks


def _months_to_seconds(months: Array, like: xr.DataArray) -> Array:
    """Return the starts of months as seconds since 1970, in the calendar of the dates ``like``."""
    if like.dtype.kind == "M":
        return (months - 12 * 1970).astype("datetime64[M]").astype("datetime64[s]").astype(np.int64)
    return _to_seconds(xr.DataArray([_make_month_start(month, like) for month in months.tolist()]))


def _seconds_to_dates(seconds: Array, like: xr.DataArray) -> xr.DataArray:
    """Return seconds since 1970 as dates of the same type and calendar as ``like``."""
    if like.dtype.kind == "M":
        return xr.DataArray(seconds.astype("datetime64[s]").astype(like.dtype), dims=like.dims)
    epoch = _make_month_start(12 * 1970, like)
    return xr.DataArray(epoch + seconds.astype("timedelta64[s]").astype(object), dims=like.dims)


def _make_month_start(month: int, like: xr.DataArray) -> Any:
    """Return the first day of a month since the year 0, as a cftime date like those given."""
    example = like.values[0]
    year = month // 12
    if year < 1 and not example.has_year_zero:  # the year before 1 is then called −1
        year -= 1
    with warnings.catch_warnings(action="ignore"):  # cftime remarks on years before 1
        return type(example)(
            year, month % 12 + 1, 1, calendar=example.calendar, has_year_zero=example.has_year_zero
        )
