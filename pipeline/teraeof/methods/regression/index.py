"""The index of a regression: opened, paired with the field's dates, and prepared as the field is.

An index is one or more series in time. A *field* is the data as samples × cells, and its ``parts``
are its variables. The option ``resample`` takes means in time, and ``periods`` filters in time.
"""

import numpy as np
import pandas as pd
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.geometry import grids, same_grid
from teraeof.cf.time import reading
from teraeof.cf.time.axis import TimeAxis
from teraeof.cf.time.lead_in_words import describe_lead
from teraeof.cf.time.pairing import borrow_bounds, pair_samples
from teraeof.errors import DataWarning, InputError, warn
from teraeof.muting import muting_warnings
from teraeof.options import Options
from teraeof.preparation.baseline import Preparation
from teraeof.preparation.series import SeriesPreparation
from teraeof.sources.field import Field
from teraeof.sources.locations import Location
from teraeof.sources.opening.variables import open_field

_FINER_STEP = 0.9  # an index is finer than the field if its step is below this share of the field's
_NEGLIGIBLE_ANOMALY = 1e-7  # as a share of the index's own standard deviation


def open_index(index: xr.DataArray | Location, options: Options) -> xr.DataArray:
    """Return the index as a DataArray, reading it if it is a path.

    Only the options about how to read a file apply. A table's columns become a dimension "index".
    """
    if isinstance(index, xr.DataArray):
        return index

    reading_options = Options(
        allow_absent_chunks=options.allow_absent_chunks,
        csv=options.csv,
        storage_options=options.storage_options,
    )
    variable = open_field(index, reading_options).parts[0]
    series = reading.label_samples(variable.array.load(), variable.time)
    if variable.cell_count == 1:
        return series.squeeze(variable.space_dims, drop=True)
    if "station" in series.dims:  # a table's columns are opened as stations
        return series.rename(station="index")
    return series


def align_index(
    field: Field, index: xr.DataArray, options: Options
) -> tuple[Field, xr.DataArray, str]:
    """Return the field and the index at the dates that both have, and their lead in words.

    The index first gets the means and the filter in time that the field has had. It is returned
    along the field's time dimension.
    """
    time_dim = field.time.dim
    if not index.dims:
        raise InputError("The index is a single number; it must be a series in time.")

    # Find the index's time: along the field's time dimension if it has that, or else along any.
    candidates: tuple[str, ...] = (time_dim,)
    if time_dim not in index.dims:
        candidates = tuple(str(dim) for dim in reversed(index.dims))
    time = reading.read_time_axis(index, candidates)
    if not pd.Index(time.values).is_unique:
        raise InputError("The index has duplicate times. Remove them with drop_duplicates.")
    index, time = _reduce_like_field(index, time, field, options)

    field = field.with_time(borrow_bounds(field.time, time))
    time = borrow_bounds(time, field.time)
    index_dim = time.dim
    field_steps, index_steps = pair_samples(field.time, time)  # as positions
    index = index.isel({index_dim: index_steps}).drop_vars([index_dim], errors="ignore")
    if index_dim != time_dim:
        index = index.rename({index_dim: time_dim})
    _check_other_dimensions(field, index)

    # Keep only the dates at which the index has a value, so that both have their cycle and trend
    # fitted over those. With fewer than two, keep all: the index is refused later for not varying.
    has_value = index.notnull().any([dim for dim in index.dims if dim != time_dim]).values
    if has_value.sum() < 2:
        has_value = np.ones_like(has_value)
    field = field.isel({time_dim: field_steps[has_value]})
    lead = describe_lead(field.time, time.take(index_steps[has_value]), ("the field", "the index"))
    return field, index.isel({time_dim: has_value}), lead


def _check_other_dimensions(field: Field, index: xr.DataArray) -> None:
    """Raise if the index has other members than the field, or a dimension of the field's grid."""
    member_dims = set(field.sample_dims) - {field.time.dim}
    for dim in member_dims.intersection(index.dims):
        difference = same_grid.describe_difference(field.samples, index, dim)
        if difference:
            raise InputError(f"The index does not have the data's samples: {difference}.")

    grid_dims = {dim for part in field.parts for dim in part.space_dims}
    clashes = grid_dims.intersection(index.dims)
    if clashes:
        raise InputError(
            f"The index and the data's grid share the dimension {clashes.pop()}. Rename one."
        )


def _reduce_like_field(
    index: xr.DataArray, time: TimeAxis, field: Field, options: Options
) -> tuple[xr.DataArray, TimeAxis]:
    """Return the index with the field's means and filter in time, unless it has had them already.

    It has had the means if its ``time`` steps are as long as the field's. It has had the filter if
    it has only dates that the filtered field has, since a filter drops both ends of a record.
    """
    is_finer = time.step.size < _FINER_STEP * field.time.step.size
    resample = options.resample if is_finer else None

    periods = options.periods
    if periods is not None and time.is_within(field.time):
        periods = None
        if time.size < field.time.size:
            warn(
                "The index has only dates that the filter leaves of the data, so it is taken as "
                "filtered already. If it is not, give it over the data's whole record."
            )
    if resample is None and periods is None:
        return index, time

    # The means must be over the same dates as the field's, so the selections in time apply too.
    select = {}
    if is_finer and options.select:
        keys_in_time = ["time", "season", "hour"]
        # The key "step" is either a dimension, such as a forecast's lead, or a request for every so
        # many dates. Only in the second case does the variable have a ``stride``.
        if field.parts[0].stride:
            keys_in_time.append("step")
        select = {key: value for key, value in options.select.items() if key in keys_in_time}

    reduction = Options(
        dim=time.dim,
        select=select,
        resample=resample,
        weight_by_days=options.weight_by_days and resample is not None,
        periods=periods,
        weights=None,
    )
    return _read_as_field(index, time, reduction)


def _read_as_field(
    index: xr.DataArray, time: TimeAxis, options: Options
) -> tuple[xr.DataArray, TimeAxis]:
    """Return the index with the selection, means and filter in ``options``, and its labels kept.

    Opening it as a field applies them, just as it did to the data.
    """
    # Names that results use, such as the "mode" of PCs, are refused in a field. So hide them.
    other_dims = [str(dim) for dim in index.dims if dim != time.dim]
    labels = grids.get_coordinates_along(index, other_dims)
    unlabelled = (
        reading.label_samples(index, time)
        .drop_vars(list(labels))
        .rename({dim: f"index {dim}" for dim in other_dims})
    )

    # Any warning about the means or the filter has been given for the field.
    with muting_warnings(DataWarning):
        variable = open_field(unlabelled.rename("the index"), options).parts[0]

    reduced = variable.array.load().rename({f"index {dim}": dim for dim in other_dims})
    return reduced.assign_coords(labels).rename(index.name), variable.time


def prepare_index(index: Array, preparation: Preparation, present: Array) -> Array:
    """Return the anomalies of each series (samples × series), with NaN at its gaps.

    A series has its own cycle and trend removed, fitted over the samples that it has and at which
    the field is ``present``. Raise if a series is nothing but that cycle and trend, or has no value
    in the base period. ``preparation`` says how the field was made into anomalies.
    """
    design = preparation.design  # the regressors; its ``base`` marks the base period's samples
    prepared = np.full(index.shape, np.nan)
    for column, values in enumerate(index.T):
        has_value = ~np.isnan(values)
        sample_weights = np.where(has_value & present, preparation.weight_of_each_sample, 0.0)
        if design.base is not None and not sample_weights[design.base].any():
            raise InputError("The index has no value in the base period. Choose another period.")

        prepare = SeriesPreparation(design, sample_weights, preparation.is_centred)
        anomalies = prepare(np.nan_to_num(values)[:, None])[:, 0]

        is_used = sample_weights > 0
        if not anomalies[is_used].std() > _NEGLIGIBLE_ANOMALY * values[is_used].std():
            raise InputError(
                "Nothing is left of the index once the cycle and trend are removed from it, as "
                "they are from the data. Leave out anomaly or detrend."
            )
        prepared[has_value, column] = anomalies[has_value]
    return prepared
