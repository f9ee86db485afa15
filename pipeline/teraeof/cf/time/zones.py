"""Dates in a time zone, as plain dates."""

import numpy as np
import pandas as pd

from teraeof.arrays import Array

CLOCKS = (None, "local", "utc")
_SHORTEST_LOCAL_DAY = np.timedelta64(23, "h")  # on which summer time begins


def drop_time_zone(index: pd.DatetimeIndex, clock: str | None = None) -> Array:
    """Return the dates of an index that has a time zone, as ``choose_clock`` chooses them."""
    return choose_clock(index.tz_localize(None).values, index.tz_convert(None).values, clock)


def choose_clock(local: Array, utc: Array, clock: str | None) -> Array:
    """Return some samples' times by the clock that is named: "local" or "utc".

    By default they are local if they name days or months. June in Berlin begins on 31 May in UTC,
    and must stay June. But hours are instants, and local ones repeat when summer time ends. Days
    that begin at midnight in UTC are days of UTC.
    """
    if clock is not None:
        return local if clock == "local" else utc
    are_days = (np.diff(np.sort(local)) >= _SHORTEST_LOCAL_DAY).all()
    are_utc_midnights = (utc == utc.astype("datetime64[D]")).all()
    return local if are_days and not are_utc_midnights else utc
