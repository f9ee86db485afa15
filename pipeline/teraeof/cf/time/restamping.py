"""Moving dates by whole steps, and stamping them as another axis is stamped.

An axis's *stamps* are the dates by which it labels its steps: one monthly axis has the 1st of each
month, another the 15th, and a third the last day. Steps of a month or more are therefore counted in
months, and not in days. A *month number* is 12 × year + month − 1, as ``count_months`` gives it.
``to_elapsed_time`` gives dates as days since 1970, and leaves an axis of numbers as it is.
"""

import numpy as np
import pandas as pd
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.time import calendars
from teraeof.cf.time.times import compute_median_step, count_months, is_dated, to_elapsed_time

_SHORTEST_MONTH = 28  # days
_SHORTEST_YEAR = 360  # days
_MONTH_END_SPREAD = 3  # days; stamps at the ends of months vary from the 28th to the 31st
_MONTHS_PER_LEAP_CYCLE = 48


def shift_by_steps(
    time: xr.DataArray, steps: int, step: float, paired: xr.DataArray, like: xr.DataArray
) -> Array:
    """Return the times that are ``steps`` steps later, stamped as the axis ``like`` is.

    ``step`` is the length of a step, in days for dates. ``paired`` and ``like`` are the dates of
    two fields that were analysed together at that lag, pair by pair. If a step is a month or more,
    the shift is the median number of months from ``paired`` to ``like``, and ``steps`` is not used.
    """
    if not is_dated(time):
        return time.values + steps * step
    if step >= _SHORTEST_MONTH:
        return _restamp_by_months(time, before=paired, after=like)

    days = steps * step
    if step >= 1:  # also move to the other axis's time of day
        days += to_elapsed_time(like)[0] % 1 - to_elapsed_time(time)[0] % 1
    return calendars.add_days(time.values, days)


def make_lead_times(now: xr.DataArray, leads: Array, like: xr.DataArray) -> Array:
    """Return the times that lie ``leads`` steps of the axis ``like`` after the one time ``now``."""
    step = compute_median_step(like)
    if not is_dated(now):
        if to_elapsed_time(like)[-1] < to_elapsed_time(like)[0]:  # such as years before the present
            step = -step
        if now.dtype.kind in "iu" and step == int(step):
            return to_elapsed_time(now).astype(int) + leads * int(step)
        return to_elapsed_time(now) + leads * step

    month_steps = np.diff(np.sort(count_months(like)))
    # Count in months if each stamp is in a month of its own, and all are on about the same day.
    if (
        step >= _SHORTEST_MONTH
        and month_steps.min() > 0
        and np.ptp(like.dt.day.values) <= _MONTH_END_SPREAD
    ):
        months = count_months(now) + leads * round(np.median(month_steps))
        return _stamp_months(months, like)
    return np.concatenate([calendars.add_days(now.values, lead * step) for lead in leads])


def restamp(time: xr.DataArray, before: xr.DataArray, after: xr.DataArray) -> Array:
    """Return the dates ``time``, moved in the way that turns ``before`` into ``after``.

    ``before`` and ``after`` are two ways to stamp the same steps. If they have 1 February and
    16 January for January's mean, and so on for other months, then 1 August becomes 16 July.
    """
    if compute_median_step(before) >= _SHORTEST_MONTH:
        return _restamp_by_months(time, before, after)
    days = float(np.median(to_elapsed_time(after) - to_elapsed_time(before)))
    return calendars.add_days(time.values, days)


def _restamp_by_months(time: xr.DataArray, before: xr.DataArray, after: xr.DataArray) -> Array:
    """Return the dates moved by the median number of months from ``before`` to ``after``.

    They get the day of the month and the hour that ``after`` has.
    """
    months_after = count_months(after)
    months = count_months(time) + round(np.median(months_after - count_months(before)))
    if compute_median_step(before) >= _SHORTEST_YEAR:
        # The steps are years. Move by up to six months either way, to the calendar month in which
        # ``after`` is stamped.
        months += (months_after[0] - months + 6) % 12 - 6
    return _stamp_months(months, after)


def _stamp_months(months: Array, like: xr.DataArray) -> Array:
    """Return a date in each month number, on the day and hour that the axis ``like`` would have."""
    known_months = count_months(like)
    known_dates = like.variable.to_index()

    dates = []
    for month in months.tolist():
        # Choose a known date to copy the day and hour from. Prefer the same calendar month; then
        # the same place in the leap-year cycle, so that February is as long; and then the nearest.
        # lexsort's last key counts first.
        distance = np.abs(known_months - month)
        is_other_month = distance % 12 > 0
        is_other_leap_phase = distance % _MONTHS_PER_LEAP_CYCLE > 0
        example = known_dates[np.lexsort((distance, is_other_leap_phase, is_other_month))[0]]

        first = example.replace(year=month // 12, month=month % 12 + 1, day=1)
        n_days = first.days_in_month if isinstance(first, pd.Timestamp) else first.daysinmonth
        dates.append(first.replace(day=min(example.day, n_days)))
    return np.array(dates) if like.dtype.kind == "O" else pd.DatetimeIndex(dates).values
