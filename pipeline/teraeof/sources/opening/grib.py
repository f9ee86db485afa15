"""Opening local GRIB files through cfgrib."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from teraeof.cf.time.forecasts import TOTAL_SINCE, has_months_at_uneven_leads
from teraeof.cf.variables import UNDECODED_TIMES
from teraeof.errors import InputError, import_optional, unknown_name_error
from teraeof.sources.archives.interest import ArchiveSelection
from teraeof.sources.archives.joining import join_datasets
from teraeof.sources.archives.scalar_time import expand_scalar_time
from teraeof.sources.archives.starts import open_hindcast
from teraeof.sources.archives.tiles import combine_by_labels
from teraeof.sources.files import SourceFile

_PERIOD_KEYS = {"startStep": "step", "endStep": "step"}  # each with the dimension that it is along
_SETTINGS: dict[str, Any] = {
    # Otherwise cfgrib would write an index beside the data, and unpickle any that it finds there.
    "indexpath": "",
    "errors": "raise",
    "read_keys": ["startStep", "endStep"],  # the period that the first total or mean is over
}


def open_each(
    files: Sequence[SourceFile], interest: ArchiveSelection
) -> dict[SourceFile, xr.Dataset]:
    """Return the dataset of each file, unless it is a mix of variables without the wanted one."""
    if not files:
        return {}
    import_optional("cfgrib", extra="grib")

    datasets = {}
    names: list[str] = []
    for file in files:
        if file.system is not None:
            raise InputError(f"{file.name} is GRIB, which is read only from a disk. Download it.")
        try:
            dataset, names = _open_wanted(file.path, interest)
        except InputError:
            raise
        except Exception as error:
            trouble = str(error).partition("\n")[0].rstrip(".") or type(error).__name__
            raise InputError(
                f"Cannot read {file.name} as GRIB: {trouble}. Fetch it again, or leave it out."
            ) from None
        if dataset is None:
            remedy = "Check that the other files have all its dates."
            interest.account.set_aside([file.name], f"no {interest.variable}", remedy)
            continue
        if names:  # it has only the wanted variable, so another needs a new opening
            dataset.encoding["opened_for"] = interest.variable
        datasets[file] = dataset

    if not datasets:
        raise unknown_name_error("variable", interest.variable, names)
    return datasets


def _open_wanted(path: str, interest: ArchiveSelection) -> tuple[xr.Dataset | None, list[str]]:
    """Return a file as a dataset, and its variables' names if they do not all fit in one.

    That is so if they differ in their times or kinds of level. The dataset then has only the wanted
    variable, and is None if the file lacks it.
    """
    with suppress(ValueError):
        return _open_with_periods(path, interest, _SETTINGS), []

    names = _list_values(path, "cfVarName")
    if not interest.variable and len(names) > 1:
        raise InputError(
            f"The source has several variables: {', '.join(names)}. Choose with variable= (--var)."
        )
    variable = interest.variable or names[0]
    if variable not in names:
        return None, names
    try:
        settings = _SETTINGS | {"filter_by_keys": {"cfVarName": variable}}
        return _open_with_periods(path, interest, settings), names
    except ValueError as error:
        conflict = str(error).partition(", try re-open")[0].partition("\n")[0][:100]
        raise InputError(
            f"In {path}, {variable} is of several kinds ({conflict}). Open one with xarray, as in "
            f"open_dataset(path, filter_by_keys={{'cfVarName': {variable!r}, 'typeOfLevel': "
            "'isobaricInhPa'}), and pass that."
        ) from None


def _list_values(path: str, key: str) -> list[str]:
    """Return the different values that a key has in a file's messages."""
    stream = import_optional("cfgrib", extra="grib").FileStream(path, errors="raise")
    return list(dict.fromkeys(str(message[key]) for _, message in stream.items()))


def _open_with_periods(
    path: str, interest: ArchiveSelection, settings: dict[str, Any]
) -> xr.Dataset:
    """Return one file, with the periods that its totals are over if those may be needed."""
    if interest.needs_leads:
        with suppress(ValueError):  # the periods differ from start to start, or between variables
            return _open_one(path, settings, extra_coords=_PERIOD_KEYS)
    return _open_one(path, settings)


def join(datasets: Mapping[str, xr.Dataset], interest: ArchiveSelection) -> xr.Dataset:
    """Return the datasets of some GRIB files, which are given by name and with dates, as one."""
    names = list(datasets)
    if len(names) == 1 or not any("step" in dataset.dims for dataset in datasets.values()):
        return join_datasets(datasets, interest)

    hindcast = open_hindcast(names, lambda number: datasets[names[number]], interest)
    if hindcast is not None:
        return hindcast
    expanded = {name: expand_scalar_time(dataset, interest) for name, dataset in datasets.items()}
    return _merge_shared_starts(combine_by_labels(expanded), n_files=len(names))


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


def _open_one(path: str, cfgrib_settings: dict[str, Any], **extra: Any) -> xr.Dataset:
    """Return one file, with its times as they are stored."""
    settings: dict[str, Any] = {"engine": "cfgrib", "cache": False, **UNDECODED_TIMES}
    dataset = _note_starts_of_totals(xr.open_dataset(path, **settings, **cfgrib_settings, **extra))

    # The first month after a start is 28 to 31 days long. By their hours, such leads would each be
    # a step of their own, and empty at most starts.
    if has_months_at_uneven_leads(dataset):
        by_month = xr.open_dataset(
            path, time_dims=("time", "forecastMonth"), **settings, **cfgrib_settings
        )
        if "forecastMonth" in by_month.coords:
            return by_month
    return dataset
