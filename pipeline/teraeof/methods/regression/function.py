"""The map of a field on an index: every cell's slope in a regression on that index.

With a cell's anomalies x, the index's anomalies y and the samples' weights w, the slope is

    Σ w x y / Σ w y²

over the samples that both have (Baldwin, Stephenson and Jolliffe 2009, Eq. 4.1). For centred data,
x and y are taken about their means over those samples. With ``standardize`` the divisor is
√(Σ w x² · Σ w y²), which gives the correlation. The first read of the data fits each cell's mean,
cycle and trend, and the second gathers these sums. A *field* is the data as samples × cells, and
each of its variables is one *part* of it.
"""

from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr

import teraeof as te
from teraeof.arrays import Array, divide_or_zero
from teraeof.cf.geometry import grids
from teraeof.errors import InputError
from teraeof.graph.gridded import to_grids
from teraeof.graph.slabs import Panel
from teraeof.graph.sums import Sums
from teraeof.keywords import with_keywords
from teraeof.methods.regression.index import align_index, open_index, prepare_index
from teraeof.methods.stages.execution import plan_passes
from teraeof.methods.stages.first_pass import survey
from teraeof.methods.stages.problem import open_problem
from teraeof.options import Options
from teraeof.results.record import PerVariable, combine_variables
from teraeof.sources.field import Field, Part, Source
from teraeof.sources.locations import Location
from teraeof.sources.opening.variables import open_field

# The index counts as constant over a cell's dates if its sum of squares there falls, on centring,
# to this share.
_NEGLIGIBLE_SQUARES = 1e-12


@dataclass(frozen=True, eq=False)
class RegressOptions(Options):
    """The options of ``regress``: those of ``eof``, with two other defaults.

    Every cell is regressed alone, in two reads, so weights and a cache would gain nothing.
    """

    weights: "te.weights.Weights | xr.DataArray | str | None" = None
    """Only weights in time have an effect."""
    cache: bool | Literal["auto", "disk"] = False
    """Keep what is read, as for ``eof``. By default, nothing."""


@with_keywords
def regress(
    data: Source, index: xr.DataArray | Location, *, options: RegressOptions
) -> PerVariable:
    """Regress every cell on an index, giving a map in the data's units per unit of the index.

    This is Baldwin's Eq. 4.1 over the dates that both have; it takes two reads. Gaps in either are
    skipped. The index is prepared as the data are, so a cell on itself gives 1: it gets their means
    and filter in time, has its own cycle and trend removed, and with ``standardize`` is
    standardised too. Only ``log`` is for the data alone. The solver's and the checkpoint's options
    have no effect.

    Parameters
    ----------
    data : xarray object, path, URL, list of files, Zarr store, array, table, or a dict of those
        A path may be Zarr, a netCDF file, folder or glob, GRIB, or a CSV table.
    index : DataArray or path
        One or more series, such as ``r.pcs``, or a CSV table of them.

    Returns
    -------
    DataArray, or one for each variable
        A map for each of the index's series. It is NaN where a cell has too few dates for a slope.
        Its attribute ``lead`` says which dates were paired.

    Examples
    --------
    >>> index = te.eof("sst.zarr", 1, anomaly="month", select={"lon": (150, -80)}).pcs
    >>> everywhere = te.regress("sst.zarr", index, anomaly="month")
    """
    field = open_field(data, options)
    field, labelled_index, lead = align_index(field, open_index(index, options), options)
    series = _index_as_columns(labelled_index, field)

    # No eigensolver runs. Naming the iterative one keeps the planner, which chooses how to read the
    # data within the memory, from making room for a covariance matrix.
    problem = open_problem(field, replace(options, solver="krylov", checkpoint=None)).with_gaps()
    requirements = problem.requirements(
        series.shape[1],  # the number of series takes the place of the number of modes
        fixed_width=lambda n_series: len(_SlopeSums._fields) * n_series,  # sums for each cell
        working_memory=4,  # in units of the data that a task holds
        modes_option=None,  # if memory is short, there is no number of modes to lower
        passes=2,
    )

    # The first read. Later passes see the anomalies, with NaN in the gaps.
    anomalies = survey(plan_passes(problem, requirements, problem.journal("regress", {}))).anomalies
    series = prepare_index(series, problem.preparation, anomalies.is_present)

    # The second read. The sums are about the index's mean, so that a large mean costs no precision.
    index_means = np.nanmean(series, axis=0)
    deviations = np.nan_to_num(series - index_means)
    weights = np.where(np.isnan(series), 0.0, anomalies.sample_weights[:, None])
    passes = anomalies.passes
    sums = passes.run_kernel("regress", _add_slope_sums, weights, deviations).by_strip
    passes.tracker.finish_step("regress")

    # The sums lie on the workers, for runs of cells. Make the slopes there, and put them on grids.
    is_centred = problem.preparation.is_centred
    slopes = passes.map("slope", _slopes, sums, is_centred, options.standardize, index_means)
    maps = {
        part.name: _label_map(arrays["slope"], part, labelled_index, field).assign_attrs(lead=lead)
        for part, arrays in zip(field.parts, to_grids(passes, slopes), strict=True)
    }
    return combine_variables(maps, field.has_several_variables)


def _series_sizes(index: xr.DataArray, field: Field) -> dict[Any, int]:
    """Return the sizes of the dimensions that tell the index's series apart, such as "mode"."""
    return {dim: size for dim, size in index.sizes.items() if dim not in field.sample_dims}


def _index_as_columns(index: xr.DataArray, field: Field) -> Array:
    """Return the index as the field's samples × series. Raise if one is infinite or constant."""
    sizes = dict(field.samples.sizes) | _series_sizes(index, field)
    columns = index.variable.set_dims(sizes).values.reshape(field.n, -1).astype(float)

    all_vary = all(np.unique(column[~np.isnan(column)]).size > 1 for column in columns.T)
    if np.isinf(columns).any() or not all_vary:
        raise InputError(
            "The index must be finite, and vary over the dates it shares with the data."
        )
    return columns


class _SlopeSums(NamedTuple):
    """Weighted sums over the samples that a cell x and a series y share, each cells × series.

    Here y is the series less its mean over all its samples.
    """

    weight: Array
    y: Array
    yy: Array
    x: Array
    xy: Array
    xx: Array


def _add_slope_sums(panel: Panel, sums: Sums, weights: Array, index: Array) -> None:
    """Add one task's share of the ``_SlopeSums``, side by side in that order.

    The task's ``panel`` is a few *slabs*, which are rectangles of the anomalies (samples × cells).
    ``weights`` and ``index`` are samples × series, and zero where the index has a gap.
    """
    for slab in panel:
        w = weights[slab.rows]
        y = index[slab.rows]
        present = ~np.isnan(slab.values)
        x = np.where(present, slab.values, np.float64(0))

        weight_y_yy = present.T.astype(float) @ np.hstack([w, w * y, w * y * y])
        x_xy = x.T @ np.hstack([w, w * y])
        xx = np.square(x, out=x).T @ w
        sums.add_strip(slab, np.hstack([weight_y_yy, x_xy, xx]))  # to the sums of the slab's cells


def _slopes(
    packed_sums: Array, is_centred: bool, standardize: bool, index_means: Array
) -> dict[str, Array]:
    """Return some cells' slopes (cells × series), which are NaN where the index does not vary."""
    sums = _SlopeSums(*np.hsplit(packed_sums, len(_SlopeSums._fields)))
    if is_centred:  # about the means over the shared dates, which differ where there are gaps
        products = sums.xy - divide_or_zero(sums.x * sums.y, sums.weight)
        index_squares = sums.yy - divide_or_zero(sums.y * sums.y, sums.weight)
        cell_squares = sums.xx - divide_or_zero(sums.x * sums.x, sums.weight)
    else:  # about zero, so the index's mean is put back
        products = sums.xy + index_means * sums.x
        index_squares = sums.yy + index_means * (2 * sums.y + index_means * sums.weight)
        cell_squares = sums.xx

    divisor = index_squares
    if standardize:  # both are standardised over the shared dates, which gives their correlation
        divisor = np.sqrt(np.maximum(index_squares * cell_squares, 0))

    index_varies = index_squares > _NEGLIGIBLE_SQUARES * sums.yy
    return {"slope": np.where(index_varies, divide_or_zero(products, divisor), np.nan)}


def _label_map(slopes: Any, part: Part, index: xr.DataArray, field: Field) -> xr.DataArray:
    """Return one variable's slopes (series × its grid) with the index's and the grid's labels."""
    series_sizes = _series_sizes(index, field)
    values = slopes.reshape([*series_sizes.values(), *part.space_shape])
    labelled = xr.DataArray(values, dims=(*series_sizes, *part.space_dims), name=part.name)

    labelled = labelled.assign_coords(grids.get_cell_coordinates(part.array, part.space_dims))
    labelled.attrs |= grids.get_grid_attributes(part.array)
    labelled.attrs["long_name"] = f"regression of {part.name} on {index.name or 'the index'}"
    return labelled.assign_coords(grids.get_coordinates_along(index, list(series_sizes)))
