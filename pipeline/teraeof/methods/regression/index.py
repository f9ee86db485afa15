"""The index of a regression: opened, paired with the field, and prepared as the field is."""

import warnings
from dataclasses import replace

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf import alignment, same_grid, sample_times, times
from teraeof.errors import DataWarning, InputError
from teraeof.options import Options
from teraeof.preparation.baseline import Preparation
from teraeof.preparation.series import SeriesPreparation
from teraeof.sources.field import Field
from teraeof.sources.locations import Location
from teraeof.sources.variables import open_field


def index_series(index: xr.DataArray | Location, options: Options) -> xr.DataArray:
    if isinstance(index, xr.DataArray):
        return index
    reach = Options(allow_absent_chunks=options.allow_absent_chunks, csv=options.csv)
    reach = replace(reach, storage_options=options.storage_options)
    part = open_field(index, reach).parts[0]
    series = part.array.load()
    if part.cells == 1:
        return series.squeeze(part.space_dims, drop=True)
    return series.rename(station="index") if "station" in series.dims else series


def aligned(field: Field, series: xr.DataArray, options: Options) -> tuple[Field, xr.DataArray]:
    """Both at the dates that they share."""
    (dim,) = field.time.dims
    if not series.dims:
        raise InputError("The index is a single number; it must be a series in time.")
    named = (str(dim),) if dim in series.dims else tuple(map(str, series.dims[::-1]))
    series = sample_times.with_sample_time(series, named)
    time = alignment.TimeAxis.of(series, named).time
    if time.variable.to_index().has_duplicates:
        raise InputError("The index has duplicate times. Remove them with drop_duplicates.")
    series = _reduced(series, time, field, options)
    time = (axis := alignment.TimeAxis.of(series, named)).time
    ours, theirs = alignment.shared_steps(field.time_axis, axis)
    series = series.isel({time.dims[0]: theirs}).drop_vars([time.dims[0]], errors="ignore")
    series = series if time.dims[0] == dim else series.rename({time.dims[0]: dim})
    for other in set(series.dims) & set(field.sample_dims) - {dim}:
        if problem := same_grid.difference(field.samples, series, other):
            raise InputError(f"The index does not have the data's samples: {problem}.")
    if clash := set(series.dims) & {d for part in field.parts for d in part.space_dims}:
        raise InputError(
            f"The index and the data's grid share the dimension {clash.pop()}. Rename one."
        )
    return field.isel({str(dim): ours}), series


def _reduced(
    series: xr.DataArray, time: xr.DataArray, field: Field, options: Options
) -> xr.DataArray:
    """The field's means and filter in time, unless the index shows that it has had them."""
    is_finer = times.usual_step(time) < 0.9 * times.usual_step(field.time)
    resample = options.resample if is_finer else None
    is_filtered = np.array_equal(times.elapsed(time), times.elapsed(field.time))
    periods = None if is_filtered else options.periods
    if resample is None and periods is None:
        return series
    in_time = ("time", "season", "hour") + ("step",) * bool(field.parts[0].stride)
    select = {k: v for k, v in (options.select or {}).items() if k in in_time and is_finer}
    asked = Options(dim=str(time.dims[0]), select=select, resample=resample, periods=periods)
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # as for the field
        part = open_field(series.rename("the index"), replace(asked, weights=None)).parts[0]
    return part.array.load().rename(series.name)


def prepared(index: Array, preparation: Preparation, present: Array) -> Array:
    """Each column less its own cycle and trend, over the dates that it shares with the field."""
    made = np.full(index.shape, np.nan)
    for column, values in zip(made.T, index.T, strict=True):
        is_known = ~np.isnan(values)
        omega = preparation.omega * (is_known & present)
        prepare = SeriesPreparation(preparation.design, omega, preparation.centred)
        left = prepare(np.nan_to_num(values)[:, None])[:, 0]
        spread, before = (_spread(one, omega) for one in (left, np.nan_to_num(values)))
        if not spread > 1e-7 * before:
            raise InputError(
                "Nothing is left of the index once the cycle and trend are removed from it, as "
                "they are from the data. Leave out anomaly or detrend."
            )
        column[is_known] = left[is_known] / (spread if preparation.standardize else 1)
    return made


def _spread(values: Array, omega: Array) -> float:
    count, centred = np.count_nonzero(omega), values - np.average(values, weights=omega)
    return float(np.sqrt(np.average(centred**2, weights=omega) * count / max(count - 1, 1)))
