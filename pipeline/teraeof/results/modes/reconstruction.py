"""Rebuilding a field, lazily, from series and patterns.

With the PCs yₖ, the patterns eₖ and each cell's scale s, the value at the time t is

    x(t) = s Σₖ yₖ(t) eₖ + mean + Σⱼ dⱼ(t) cⱼ,

where the dⱼ are the functions of time of the seasonal cycle and the trend (the *design*), and the
cⱼ their stored coefficients. All three terms are series times maps, so they form one product.

``record.parts[name]`` is the dataset of one variable's maps: its "mean", its "scale" s if the fit
standardized, and the cⱼ as "cycle" and "trend".
"""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from teraeof.cf.geometry import grids
from teraeof.cf.time import annual_cycle, restamping
from teraeof.cf.time.axis import TimeAxis
from teraeof.cf.time.labels import is_dated
from teraeof.cf.time.reading import axis_of_numbers, time_axis_of
from teraeof.graph.lazy_arrays import lazy_product, rechunk_evenly
from teraeof.preparation.design import Design
from teraeof.results.record import Record, space_dims


def design_at(record: Record, samples: xr.DataArray, time: TimeAxis | None = None) -> Design:
    """Return the values, at some samples, of the functions of time that the fit removed.

    ``time`` is their time axis. By default it is read from their coordinates, in the light of the
    fitted one.
    """
    terms = record.field_details.terms
    if time is None:
        time = restamping.read_like(time_axis_of(samples), record.time)
        if not terms.dated and samples[time.dim].dtype.kind in "iuf":
            time = axis_of_numbers(samples[time.dim])
    if terms.over_intervals:
        return terms.design(samples, time)

    # Harmonics or a trend in such terms are from a release that fitted them at the stamps.
    fitted = record.time.by_lead_and_start
    if terms.anomaly == "harmonic":
        terms = replace(terms, unseen=annual_cycle.find_unseen_phases(fitted))
    return terms.design(samples, time, None if record.fit_options.resample else fitted)


def rebuild(
    record: Record, name: str, pcs: xr.DataArray, patterns: xr.DataArray, like: Any = None
) -> xr.DataArray:
    """Return the variable ``name`` as PCs times patterns, with its scale, mean, cycle and trend.

    The product is over "mode", and only its real part is kept. It is chunked as the Dask array
    ``like``, if that is given. If the fit took logarithms, these are still logarithms.
    """
    if pcs.ndim == 1:  # the PCs of a single date
        dim = record.field_details.sample_dims[-1]
        one_row = _restore_sample_dim(record, pcs, dim)
        return rebuild(record, name, one_row, patterns, like).squeeze(dim)

    part = record.parts[name]
    samples = pcs.isel(mode=0, drop=True)
    n = samples.size
    design = design_at(record, samples)
    scale = part["scale"].variable if "scale" in part else 1

    series = [pcs.transpose(..., "mode").values.reshape(n, -1), np.ones((n, 1))]
    maps = [patterns.variable * scale, part["mean"].variable]
    has_cycle_or_trend = not design.is_plain
    if has_cycle_or_trend:
        all_samples = slice(None)
        regressors = design.regressors(all_samples).to_sparse(design.term_count)  # dⱼ(t), as t × j
        # Without a cycle, the first column is a constant, whose coefficient is in the mean.
        first_column = 0 if design.has_cycle else 1
        series.append(regressors[:, first_column:].toarray())
        maps += [part[key].variable for key in ("cycle", "trend") if key in part]

    grid_dims = space_dims(part)
    grid_shape = part["mean"].shape
    all_maps = np.concatenate(
        [array.transpose(..., *grid_dims).data.reshape(-1, *grid_shape) for array in maps]
    )
    all_series = np.hstack(series).reshape(*samples.shape, -1)
    return label_as_variable(record, name, lazy_product(all_series, all_maps, like), samples)


def _restore_sample_dim(record: Record, pcs: xr.DataArray, dim: str) -> xr.DataArray:
    """Return one date's PCs with the sample dimension back, and their scalar labels along it."""
    labels = {}
    for key, scalar in pcs.drop_vars(["mode", dim], errors="ignore").coords.items():
        was_along_dim = key in record.samples.coords and dim in record.samples[key].dims
        if scalar.ndim == 0 and (was_along_dim or is_dated(scalar)):
            labels[key] = (dim, scalar.values[None], scalar.attrs)
    return pcs.expand_dims(dim).assign_coords(labels)


def undo_logarithm(record: Record, array: xr.DataArray) -> xr.DataArray:
    """Return a rebuilt field in the data's units, if the fit took logarithms.

    Band-pass filtered logarithms are returned as they are: the filter removed part of them, so
    their exponential would not be the data.
    """
    options = record.fit_options
    is_filtered = options.periods is not None
    if not options.log or is_filtered:
        return array
    return array.copy(data=np.exp(array.data) - options.log_offset, deep=False)


def label_as_variable(
    record: Record, name: str, values: Any, samples: xr.DataArray
) -> xr.DataArray:
    """Label values over the samples and the grid as the variable ``name`` was in its source.

    The array gets the variable's name, attributes and coordinates. If it has the same dimensions
    as the source had, it also gets their order.
    """
    part = record.parts[name]
    source_variable = record.field_details.variables[name]
    grid_dims = space_dims(part)

    array = xr.DataArray(
        rechunk_evenly(values),  # so that it can be written to Zarr
        dims=[*samples.dims, *grid_dims],
        name=name,
        attrs=source_variable.attrs,
    )
    if record.fit_options.log and record.fit_options.periods is not None:
        array = array.assign_attrs(units="1")  # filtered logarithms stay logarithms
    array = array.assign_coords(grids.get_coordinates_along(samples, samples.dims))
    array = array.assign_coords(grids.get_cell_coordinates(part["mean"], grid_dims))

    if set(source_variable.dims) == set(array.dims):
        return array.transpose(*source_variable.dims)
    return array
