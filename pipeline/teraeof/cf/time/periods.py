"""Calendar periods, such as days, months and winters, and which of them a record covers whole."""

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

_DAY = 86_400
_SECONDS = {"s": 1, "min": 60, "h": 3600, "H": 3600, "D": _DAY, "d": _DAY, "W": 7 * _DAY}
_MONTHS = {"M": 1, "Q": 3, "Y": 12}
_MEAN_MONTH = 30.44 * _DAY
_MONTH_NAMES = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_DAY_NAMES = ("THU", "FRI", "SAT", "SUN", "MON", "TUE", "WED")  # from 1 January 1970
_RULE = re.compile(r"([1-9]\d{0,5})?(s|min|[hHdDW]|[MQY][SE])(?:-([A-Z]{3}))?")


@dataclass(frozen=True)
class Rule:
    """Periods of so many seconds or months. They begin ``phase`` units into a ``cycle`` of them."""

    length: int
    in_months: bool
    cycle: int
    phase: int
    ends: bool  # whether a period is labelled by its last day instead of its first

    @property
    def seconds(self) -> float:
        return self.length * (_MEAN_MONTH if self.in_months else 1)


def parse_rule(text: object, season: Sequence[int] = ()) -> Rule:
    """A rule as pandas spells it. One without an anchor is placed so as not to cut the season."""
    match = _RULE.fullmatch(text.strip()) if isinstance(text, str) else None
    count, unit, anchor = (int(match[1] or 1), match[2], match[3]) if match else (0, "", None)
    anchors = {"W": _DAY_NAMES, "Q": _MONTH_NAMES, "Y": _MONTH_NAMES}.get(unit[:1], ())
    ends = unit == "W" or unit.endswith("E")
    if not match or anchor not in (None, *anchors) or (ends and count > 1):
        raise InputError(
            f"resample={text!r} names no period. Write it like '6h', '1D', '5D', 'W', '1MS' "
            "(months), 'QS-DEC' (seasons), 'YS' or '10YS' (years)."
        )
    if unit == "W":
        return Rule(7 * _DAY, False, 7 * _DAY, (anchors.index(anchor or "SUN") + 1) * _DAY, True)
    if unit in _SECONDS:
        return Rule(count * _SECONDS[unit], False, _DAY, 0, False)
    cycle = _MONTHS[unit[0]]
    phase = anchors.index(anchor) + ends if anchor else 0
    firsts = [month for month in season if (month - 2) % 12 + 1 not in season]
    length = count * cycle
    is_cut = any((month - 1) % min(length, 12) == 0 and month not in firsts for month in season)
    if anchor is None and len(firsts) == 1 and length > 1 and (is_cut or cycle == 1):
        phase, cycle = firsts[0] - 1, math.gcd(length, 12) if cycle == 1 else cycle
    return Rule(length, True, cycle, phase, ends)


class Periods(NamedTuple):
    """The periods that have samples, in order."""

    labels: Array
    sizes: Array
    is_complete: Array
    months: Array  # how many each has samples in
    intervals: Array  # the start and end of each, less any months outside the season


def periods_of(
    time: xr.DataArray,
    rule: Rule,
    whole: xr.DataArray,
    wanted: Callable[[xr.DataArray], Array],
    season: Sequence[int],
    like: xr.DataArray | None,
) -> Periods:
    """The periods of ascending dates, which ``wanted`` has picked from the ``whole`` axis.

    A period is incomplete if the axis lacks a step in it that would have been picked. Periods count
    from the first date, or from the label ``like`` of an earlier period.
    """

    def ticks(dates: xr.DataArray) -> Array:
        return _months(dates) if rule.in_months else _seconds(dates)

    first = ticks(time[:1] if like is None or rule.ends else like[:1])[0]
    origin = first - (first - rule.phase) % rule.cycle
    if like is not None and not rule.ends and not rule.in_months:
        origin = first
    own = (ticks(time) - origin) // rule.length
    numbers, sizes = np.unique(own, return_counts=True)
    with warnings.catch_warnings(action="ignore"):  # cftime remarks on years before 1
        lacking = _lacking(whole, rule.seconds)
    missed = [lacking[wanted(lacking)]] if lacking.size else []
    if season and not rule.in_months:  # a week that the season cuts is no week
        missed += [one[~np.isin(one.dt.month, season)] for one in (lacking, whole) if one.size]
    broken = np.concatenate(
        [[], *((ticks(one) - origin) // rule.length for one in missed if one.size)]
    )
    starts = origin + (numbers + rule.ends) * rule.length
    seconds = _month_starts(starts, time) if rule.in_months else starts
    labels = _dates(seconds - _DAY * rule.ends, time).values
    months = (
        np.unique(own[np.r_[True, np.diff(ticks(time)) > 0]], return_counts=True)[1]
        if rule.in_months
        else 0 * sizes
    )
    ends = origin + (numbers[:, None] + [0, 1]) * rule.length
    if season and rule.in_months:
        ends = ticks(time)[np.cumsum(sizes)[:, None] - np.column_stack([sizes, sizes > 0])] + [0, 1]
    bounds = _month_starts(ends.ravel(), time) if rule.in_months else ends.ravel()
    intervals = _dates(bounds, time).values.reshape(-1, 2)
    return Periods(labels, sizes, ~np.isin(numbers, broken) & (whole.size > 1), months, intervals)


def _seconds(dates: xr.DataArray) -> Array:
    return np.round(times.elapsed(dates) * _DAY).astype(np.int64)


def _months(dates: xr.DataArray) -> Array:
    """Without a jump where the calendar has no year zero."""
    months = times.month_numbers(dates)
    return months + 12 * (months < 0) * (not getattr(dates.values[0], "has_year_zero", True))


def _dates(seconds: Array, like: xr.DataArray) -> xr.DataArray:
    """Seconds since 1970 as dates of the same kind as ``like``."""
    if like.dtype.kind == "M":
        return xr.DataArray(seconds.astype("datetime64[s]").astype(like.dtype), dims=like.dims)
    epoch = _first_of(12 * 1970, like)
    return xr.DataArray(epoch + seconds.astype("timedelta64[s]").astype(object), dims=like.dims)


def _month_starts(months: Array, like: xr.DataArray) -> Array:
    if like.dtype.kind == "M":
        return (months - 12 * 1970).astype("datetime64[M]").astype("datetime64[s]").astype(np.int64)
    return _seconds(xr.DataArray([_first_of(month, like) for month in months.tolist()]))


def _first_of(month: int, like: xr.DataArray) -> Any:
    date, year = like.values[0], month // 12
    year -= year < 1 and not date.has_year_zero
    with warnings.catch_warnings(action="ignore"):  # cftime remarks on years before 1
        return type(date)(
            year, month % 12 + 1, 1, calendar=date.calendar, has_year_zero=date.has_year_zero
        )


def _lacking(whole: xr.DataArray, reach: float) -> xr.DataArray:
    """The dates that a regular axis lacks: in its holes, and for ``reach`` seconds at each end."""
    seconds, step = np.sort(_seconds(whole)), round(times.usual_step(whole) * _DAY)
    if not step:
        return whole[:0]
    if step < 28 * _DAY:
        return _dates(_between(seconds, step, 1.1 * reach), whole)
    months = _between(np.sort(_months(whole)), round(step / _MEAN_MONTH), reach / _MEAN_MONTH)
    return _dates(_month_starts(months, whole) + 14 * _DAY, whole)


def _between(ticks: Array, step: int, reach: float) -> Array:
    steps = np.diff(ticks) / step
    if np.mean(np.abs(steps - steps.round()) < 0.1) < 0.9:  # irregular, so that no hole is known
        return np.array([ticks[0] - step, ticks[-1] + step])
    beyond = step * np.arange(1, int(reach / step) + 2)
    holes = [
        ticks[at] + step * np.arange(1, round(steps[at])) for at in np.flatnonzero(steps > 1.5)
    ]
    return np.concatenate([ticks[0] - beyond, *holes, ticks[-1] + beyond])
