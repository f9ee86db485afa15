"""Opening local GRIB files through cfgrib."""

from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from teraeof.cf.time.forecasts import TOTAL_SINCE, has_months_at_uneven_leads
from teraeof.cf.time.labels import decode_times
from teraeof.cf.variables import UNDECODED_TIMES
from teraeof.errors import import_optional
from teraeof.sources.netcdf.dates import ArchiveSelection
from teraeof.sources.netcdf.opening import open_many_with_xarray
from teraeof.sources.netcdf.starts import open_hindcast

_SEARCH_BYTES = 128  # a bulletin heading may come before the word GRIB
_NETCDF_SIGNATURES = (b"CDF", b"\x89HDF")
_PERIOD_KEYS = {"startStep": "step", "endStep": "step"}  # each with the dimension that it is along
_SETTINGS: dict[str, Any] = {
    # Otherwise cfgrib would write an index beside the data, and unpickle any that it finds there.
    "indexpath": "",
    "errors": "raise",
    "read_keys": ["startStep", "endStep"],  # the period that the first total or mean is over
}


def is_grib(path: str) -> bool:
    """Return whether a local file is GRIB, going by its first bytes."""
    with open(path, "rb") as file:
        start = file.read(_SEARCH_BYTES)
    return b"GRIB" in start and not start.startswith(_NETCDF_SIGNATURES)


def open_grib(paths: list[str], interest: ArchiveSelection) -> xr.Dataset:
    """Return one or more files as a lazy dataset."""
    import_optional("cfgrib", extra="grib")
    if interest.needs_leads:
        with suppress(ValueError):  # the periods differ from start to start, or between variables
            return _open_all(paths, interest, _SETTINGS | {"extra_coords": _PERIOD_KEYS})
    return _open_all(paths, interest, _SETTINGS)


def _open_all(paths: list[str], interest: ArchiveSelection, settings: dict[str, Any]) -> xr.Dataset:
    """Return the files as one dataset, each opened with those settings of cfgrib."""
    if len(paths) == 1:
        return _open_one(paths[0], settings)

    def open_dated(number: int) -> xr.Dataset:
        return decode_times(_open_one(paths[number], settings))

    hindcast = open_hindcast(paths, open_dated, interest)
    if hindcast is not None:
        return hindcast
    dataset = open_many_with_xarray(paths, "cfgrib", interest, _note_starts_of_totals, **settings)
    return _merge_shared_starts(dataset, n_files=len(paths))


def _note_starts_of_totals(dataset: xr.Dataset) -> xr.Dataset:
    """Return a file with the lead from which each total counts, in place of GRIB's keys."""
    if not set(_PERIOD_KEYS) <= set(dataset.coords):
        return dataset
    firsts, lasts = (np.atleast_1d(dataset[key].values) for key in _PERIOD_KEYS)
    dataset = dataset.drop_vars(list(_PERIOD_KEYS))
    if not (firsts < lasts).any():  # they are instants
        return dataset

    # cfgrib lists the keys in the order of the messages, and in their own unit of time.
    shares = (firsts / np.maximum(lasts, 1))[np.argsort(lasts)]
    step = dataset["step"]
    hours = (shares.reshape(step.shape) * step.values).round(6)
    return dataset.assign_coords({TOTAL_SINCE: (step.dims, hours)})


def _merge_shared_starts(dataset: xr.Dataset, n_files: int) -> xr.Dataset:
    """Return joined files with each start once, where one file ends and the next begins with it.

    The forecast from the last evening of a month lies in that month's file and in the next. Each
    has NaN at the other's leads.
    """
    if not {"time", "step"} <= set(dataset.dims):
        return dataset
    starts = dataset.indexes["time"]
    firsts = np.flatnonzero(~starts.duplicated(keep="first"))
    lasts = np.flatnonzero(~starts.duplicated(keep="last"))
    if not 0 < len(starts) - len(firsts) < n_files or not starts.is_monotonic_increasing:
        return dataset
    return dataset.isel(time=firsts).fillna(dataset.isel(time=lasts))


def _open_one(path: str, cfgrib_settings: dict[str, Any]) -> xr.Dataset:
    """Return one file, with its times as they are stored."""
    settings: dict[str, Any] = {"engine": "cfgrib", "cache": False, **UNDECODED_TIMES}
    dataset = _note_starts_of_totals(xr.open_dataset(path, **settings, **cfgrib_settings))

    # The first month after a start is 28 to 31 days long. By their hours, such leads would each be
    # a step of their own, and empty at most starts.
    if has_months_at_uneven_leads(dataset):
        by_month = xr.open_dataset(
            path, time_dims=("time", "forecastMonth"), **settings, **_SETTINGS
        )
        if "forecastMonth" in by_month.coords:
            return by_month
    return dataset
