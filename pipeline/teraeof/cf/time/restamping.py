"""Moving dates by whole steps, and stamping them as another axis is stamped."""

import numpy as np
import pandas as pd
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.time import calendars
from teraeof.cf.time.times import elapsed, is_dated, month_numbers, usual_step


def shifted(
    time: xr.DataArray, steps: int, step: float, paired: xr.DataArray, like: xr.DataArray
) -> Array:
    """The times that many steps later, as the fit paired the dates ``paired`` with ``like``."""
    if not is_dated(time):
        return time.values + steps * step
    if step >= 28:
        return _by_months(time, paired, like)
    hours = (elapsed(like)[0] % 1 - elapsed(time)[0] % 1) * (step >= 1)
    return calendars.plus_days(time.values, steps * step + hours)


def stepped(now: xr.DataArray, leads: Array, like: xr.DataArray) -> Array:
    """The times some steps of the axis ``like`` after one time."""
    step = usual_step(like)
    if not is_dated(now):
        step *= -1 if elapsed(like)[-1] < elapsed(like)[0] else 1
        whole = now.dtype.kind in "iu" and step == int(step)
        return (
            elapsed(now).astype(int) + leads * int(step) if whole else elapsed(now) + leads * step
        )
    months = np.diff(np.sort(month_numbers(like)))
    if step >= 28 and months.min() > 0 and np.ptp(like.dt.day.values) <= 3:
        return _stamped(month_numbers(now) + leads * round(np.median(months)), like)
    return np.concatenate([calendars.plus_days(now.values, lead * step) for lead in leads])


def restamped(time: xr.DataArray, before: xr.DataArray, after: xr.DataArray) -> Array:
    """Dates that are stamped as ``before`` is, stamped as ``after`` stamps the same steps."""
    if usual_step(before) >= 28:
        return _by_months(time, before, after)
    return calendars.plus_days(time.values, float(np.median(elapsed(after) - elapsed(before))))


def _by_months(time: xr.DataArray, before: xr.DataArray, after: xr.DataArray) -> Array:
    known = month_numbers(after)
    wanted = month_numbers(time) + round(np.median(known - month_numbers(before)))
    if usual_step(before) >= 360:  # the nearest month that such stamps have
        wanted += (known[0] - wanted + 6) % 12 - 6
    return _stamped(wanted, after)


def _stamped(wanted: Array, after: xr.DataArray) -> Array:
    """Dates in those months, on the days that an axis has in them."""
    known, stamped, dates = month_numbers(after), after.variable.to_index(), []
    for month in wanted.tolist():
        # The same month of the nearest year, and for February one as far from a leap year.
        apart = np.abs(known - month)
        date = stamped[np.lexsort((apart, apart % 48 > 0, apart % 12 > 0))[0]]
        first = date.replace(year=month // 12, month=month % 12 + 1, day=1)
        length = first.days_in_month if isinstance(first, pd.Timestamp) else first.daysinmonth
        dates.append(first.replace(day=min(date.day, length)))
    return np.array(dates) if after.dtype.kind == "O" else pd.DatetimeIndex(dates).values
