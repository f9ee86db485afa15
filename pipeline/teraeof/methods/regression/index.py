"""The index of a regression: opened, paired with the field, and prepared as the field is."""

import warnings
from dataclasses import replace

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf import sample_times
from teraeof.cf.geometry import grids, same_grid
from teraeof.cf.time import alignment, times
from teraeof.errors import DataWarning, InputError, warn
from teraeof.options import Options
from teraeof.preparation.baseline import Preparation
from teraeof.preparation.series import SeriesPreparation
from teraeof.sources.field import Field
from teraeof.sources.locations import Location
from teraeof.sources.opening.variables import open_field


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
    # Both are prepared over the dates that both have.
    has_value = series.notnull().any([one for one in series.dims if one != dim]).values
    has_value = has_value if has_value.sum() > 1 else np.ones_like(has_value)  # refused later
    return field.isel({str(dim): ours[has_value]}), series.isel({dim: has_value})


def _reduced(
    series: xr.DataArray, time: xr.DataArray, field: Field, options: Options
) -> xr.DataArray:
    """The field's means and filter in time, unless the index shows that it has had them."""
    is_finer = times.usual_step(time) < 0.9 * times.usual_step(field.time)
    resample = options.resample if is_finer else None
    periods = options.periods
    if periods is not None and np.isin(times.elapsed(time), times.elapsed(field.time)).all():
        periods = None
        if time.size < field.time.size:
            warn(
                "The index has only dates that the filter leaves of the data, so it is taken as "
                "filtered already. If it is not, give it over the data's whole record."
            )
    if resample is None and periods is None:
        return series
    in_time = ("time", "season", "hour") + ("step",) * bool(field.parts[0].stride)
    select = {k: v for k, v in (options.select or {}).items() if k in in_time and is_finer}
    asked = Options(dim=str(time.dims[0]), select=select, resample=resample, periods=periods)
    # A field may not have the names that results use, and PCs do.
    others = [dim for dim in series.dims if dim not in time.dims]
    labels = grids.coordinates_over(series, list(map(str, others)))
    unlabelled = series.drop_vars(list(labels)).rename({dim: f"index {dim}" for dim in others})
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # as for the field
        part = open_field(unlabelled.rename("the index"), replace(asked, weights=None)).parts[0]
    made = part.array.load().rename({f"index {dim}": dim for dim in others})
    return made.assign_coords(labels).rename(series.name)


def prepared(index: Array, preparation: Preparation, present: Array) -> Array:
    """Each column less its own cycle and trend, over the dates that it shares with the field."""
    made = np.full(index.shape, np.nan)
    for column, values in zip(made.T, index.T, strict=True):
        is_known = ~np.isnan(values)
        omega = preparation.omega * (is_known & present)
        if (base := preparation.design.base) is not None and not omega[base].any():
            raise InputError("The index has no value in the base period. Choose another period.")
        prepare = SeriesPreparation(preparation.design, omega, preparation.centred)
        left = prepare(np.nan_to_num(values)[:, None])[:, 0]
        if not left[omega > 0].std() > 1e-7 * values[omega > 0].std():
            raise InputError(
                "Nothing is left of the index once the cycle and trend are removed from it, as "
                "they are from the data. Leave out anomaly or detrend."
            )
        column[is_known] = left[is_known]
    return made
