"""One monthly record, and the many ways in which a source may write it."""

from datetime import timedelta
from typing import NamedTuple

import numpy as np
import xarray as xr
from hypothesis import strategies as st

CALENDARS = ("standard", "proleptic_gregorian", "noleap", "all_leap", "360_day", "julian")
N_MONTHS = 168
FIRST_MONTH = 9  # so that it begins with an autumn and ends with a summer
MONTHS = (FIRST_MONTH - 1 + np.arange(N_MONTHS)) % 12 + 1


def values(seed, shape=(3, 4)):
    """Return persistent modes, the same for every seed, with a cycle, a trend and some noise."""
    series = np.random.default_rng(0).standard_normal((N_MONTHS + 5, 3))
    series = sum(series[k : k + N_MONTHS] for k in range(6)) * [3, 2, 1]
    cycle = 5 * np.cos(np.pi * MONTHS / 6)
    rng = np.random.default_rng(seed)
    columns = np.c_[series, cycle, np.arange(N_MONTHS) / 50]
    flat = columns @ rng.standard_normal((5, np.prod(shape)))
    return (flat + 0.5 * rng.standard_normal(flat.shape)).reshape(N_MONTHS, *shape)


def month_starts(calendar, shift=0):
    """Return the first days of all the months and of the one after, ``shift`` months earlier."""
    dates = xr.date_range(
        f"1979-{FIRST_MONTH:02}-01",
        periods=N_MONTHS + 13,
        freq="MS",
        calendar=calendar,
        use_cftime=calendar != "standard",
    )
    return dates.values[12 - shift :][: N_MONTHS + 1]


class Writing(NamedTuple):
    """How a source writes a record."""

    stamps: str = "start"  # or middle, last day, end (which needs bounds), lead, month number
    has_bounds: bool = False
    calendar: str = "standard"
    is_cut: bool = False  # whether it holds only the season that is asked for

    def write(self, data, name, season=None):
        """Return a dataset of the values, and the selection that is still needed for the season."""
        edges = month_starts(self.calendar)
        starts, ends = edges[:-1], edges[1:]
        day = np.timedelta64(1, "D") if self.calendar == "standard" else timedelta(days=1)
        grid = {"lat": [10.0, 20, 30], "lon": 10.0 * np.arange(data.shape[2])}
        dataset = xr.Dataset({name: (("time", "lat", "lon"), data)}, grid)

        if self.stamps == "lead":
            dataset = dataset.rename(time="init").assign_coords(
                init=month_starts(self.calendar, 3)[:-1], lead=((), 3, {"units": "months"})
            )
        elif self.stamps == "month number":
            dataset = dataset.assign_coords(time=month_starts(self.calendar, 1)[:-1])
            dataset = dataset.assign_coords(forecastMonth=2)
        else:
            middles = starts + (ends - starts) / 2
            stamps = {"start": starts, "middle": middles, "last day": ends - day, "end": ends}
            dataset = dataset.assign_coords(time=stamps[self.stamps])
            if self.has_bounds or self.stamps == "end":
                dataset["time_bnds"] = ("time", "two"), np.c_[starts, ends]

        if season is None:
            return dataset, {}
        if not self.is_cut:
            return dataset, {"season": season}
        return dataset.isel({dataset[name].dims[0]: np.isin(MONTHS, season)}), {}


STAMPS = ("start", "middle", "last day", "end", "lead", "month number")
WRITINGS = st.builds(
    Writing, st.sampled_from(STAMPS), st.booleans(), st.sampled_from(CALENDARS), st.booleans()
)


def months_of(array):
    """Return the year and month that each sample of an array stands for, as 199001."""
    time = array.coords.get("sample_time", array[array.dims[0]])
    return (100 * time.dt.year + time.dt.month).values.tolist()
