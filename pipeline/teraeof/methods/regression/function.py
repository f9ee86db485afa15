"""The map of a field on an index."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import xarray as xr

import teraeof as te
from teraeof.arrays import Array, ratio
from teraeof.cf.geometry import grids
from teraeof.errors import InputError
from teraeof.graph.gridded import to_grids
from teraeof.graph.slabs import Panel
from teraeof.graph.sums import Sums
from teraeof.keywords import with_keywords
from teraeof.methods.regression.index import aligned, index_series, prepared
from teraeof.methods.stages.execution import plan_passes
from teraeof.methods.stages.first_pass import survey
from teraeof.methods.stages.problem import open_problem
from teraeof.options import Options
from teraeof.results.record import PerVariable, together
from teraeof.sources.field import Source
from teraeof.sources.locations import Location
from teraeof.sources.opening.variables import open_field


@dataclass(frozen=True, eq=False)
class RegressOptions(Options):
    """Every cell is regressed alone, in two reads: weights and a cache would gain nothing."""

    weights: "te.weights.Weights | xr.DataArray | str | None" = None
    """Only weights in time have an effect."""
    cache: bool | Literal["auto", "disk"] = False
    """Keep what is read, as for ``eof``. By default, nothing."""


@with_keywords
def regress(
    data: Source, index: xr.DataArray | Location, *, options: RegressOptions
) -> PerVariable:
    """The regression of every cell on an index, in the data's units per unit of the index.

    This is Baldwin's Eq. 4.1 over the dates that both have; it takes two reads. Gaps in either are
    skipped. The index is prepared as the data are, so a cell on itself gives 1: it gets their means
    and filter in time, loses its own cycle and trend, and with ``standardize`` is standardised too.
    Only ``log`` is for the data alone. The solver's and the checkpoint's options have no effect.

    Parameters
    ----------
    data : xarray object, path, URL, list of files, Zarr store, array, table, or a dict of those
        A path may be Zarr, a netCDF file, folder or glob, GRIB, or a CSV table.
    index : DataArray or path
        One or more series, such as ``r.pcs``, or a CSV table of them.

    Examples
    --------
    >>> index = te.eof("sst.zarr", 1, anomaly="month", select={"lon": (150, -80)}).pcs
    >>> everywhere = te.regress("sst.zarr", index, anomaly="month")
    """
    field = open_field(data, options)
    field, series = aligned(field, index_series(index, options), options)
    others = [dim for dim in series.dims if dim not in field.sample_dims]
    y = series.variable.set_dims(dict(field.samples.sizes) | {d: series.sizes[d] for d in others})
    y = y.values.reshape(field.n, -1).astype(float)
    if np.isinf(y).any() or not all(np.unique(one[~np.isnan(one)]).size > 1 for one in y.T):
        raise InputError(
            "The index must be finite, and vary over the dates it shares with the data."
        )
    opened = open_problem(field, replace(options, solver="krylov", checkpoint=None)).with_gaps()
    needs = opened.requirements(
        y.shape[1], own_width=lambda k: 6 * k, scratch=4, modes_option=None, passes=2
    )
    anomalies = survey(plan_passes(opened, needs, opened.journal("regress", {}))).anomalies
    y = prepared(y, opened.preparation, anomalies.present)
    passes, mean = anomalies.passes, np.nanmean(y, 0)
    weights = anomalies.omega[:, None] * ~np.isnan(y)
    sums = passes.fold("regress", _sums, weights, np.nan_to_num(y - mean)).by_strip
    passes.tracker.finish("regress")
    slopes = passes.map(
        "slope", _slopes, sums, opened.preparation.centred, options.standardize, mean
    )
    maps = {}
    for part, found in zip(field.parts, to_grids(passes, slopes), strict=True):
        values = found["slope"].reshape([series.sizes[dim] for dim in others] + [*part.space_shape])
        made = xr.DataArray(values, dims=(*others, *part.space_dims), name=part.name)
        made = made.assign_coords(grids.cell_coordinates(part.array, part.space_dims))
        made.attrs |= grids.grid_attributes(part.array)
        made.attrs["long_name"] = f"regression of {part.name} on {series.name or 'the index'}"
        maps[part.name] = made.assign_coords(grids.coordinates_over(series, others))
    return together(maps, field.several)


def _sums(panel: Panel, sums: Sums, weights: Array, index: Array) -> None:
    for slab in panel:
        w, y = weights[slab.rows], index[slab.rows]
        present = ~np.isnan(slab.values)
        x = np.where(present, slab.values, np.float64(0))
        of_index = present.T.astype(float) @ np.hstack([w, w * y, w * y * y])
        products = [of_index, x.T @ np.hstack([w, w * y]), np.square(x, out=x).T @ w]
        sums.add_strip(slab, np.hstack(products))


def _slopes(found: Array, centred: bool, standardize: bool, mean: Array) -> dict[str, Array]:
    count, y, yy, x, xy, xx = np.hsplit(found, 6)
    if centred:
        top, bottom = xy - ratio(x * y, count), yy - ratio(y * y, count)
    else:
        top, bottom = xy + mean * x, yy + mean * (2 * y + mean * count)
    is_known = bottom > 1e-12 * yy
    if standardize:  # both over the dates that they share, which differ where there are gaps
        bottom = np.sqrt(np.maximum(bottom * (xx - centred * ratio(x * x, count)), 0))
    return {"slope": np.where(is_known, ratio(top, bottom), np.nan)}
