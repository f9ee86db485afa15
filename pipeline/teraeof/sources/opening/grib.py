"""Opening local GRIB files through cfgrib."""

from typing import Any

import numpy as np
import xarray as xr

from teraeof.cf.time.forecasts import has_months_at_uneven_leads
from teraeof.cf.time.labels import decode_times
from teraeof.cf.variables import UNDECODED_TIMES
from teraeof.errors import import_optional
from teraeof.sources.netcdf.dates import ArchiveSelection
from teraeof.sources.netcdf.opening import open_many_with_xarray
from teraeof.sources.netcdf.starts import open_hindcast

_SEARCH_BYTES = 128  # a bulletin heading may come before the word GRIB
_NETCDF_SIGNATURES = (b"CDF", b"\x89HDF")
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
    if len(paths) == 1:
        return _open_one(paths[0])

    hindcast = open_hindcast(paths, lambda number: decode_times(_open_one(paths[number])), interest)
    if hindcast is not None:
        return hindcast
    dataset = open_many_with_xarray(paths, "cfgrib", interest, **_SETTINGS)
    return _merge_shared_starts(dataset, n_files=len(paths))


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


def _open_one(path: str) -> xr.Dataset:
    """Return one file, with its times as they are stored."""
    settings: dict[str, Any] = {"engine": "cfgrib", "cache": False, **_SETTINGS, **UNDECODED_TIMES}
    dataset = xr.open_dataset(path, **settings)

    # The first month after a start is 28 to 31 days long. By their hours, such leads would each be
    # a step of their own, and empty at most starts.
    if has_months_at_uneven_leads(dataset):
        by_month = xr.open_dataset(path, time_dims=("time", "forecastMonth"), **settings)
        if "forecastMonth" in by_month.coords:
            return by_month
    return dataset
