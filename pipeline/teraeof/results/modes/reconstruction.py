"""Lazy fields from series and patterns."""

from typing import Any

import numpy as np
import xarray as xr

from teraeof.cf.geometry import grids
from teraeof.graph.lazy_arrays import evenly_chunked, lazy_product
from teraeof.preparation.design import Design
from teraeof.results.record import Record, space_dims


def design_at(record: Record, samples: xr.DataArray) -> Design:
    return record.about.terms.design(samples)


def rebuild(
    record: Record, name: str, pcs: xr.DataArray, patterns: xr.DataArray, like: Any = None
) -> xr.DataArray:
    """Series × patterns (over "mode") in the data's units, with the baseline put back."""
    if pcs.ndim == 1:  # one date, whose labels are scalars
        dim = record.about.sample_dims[-1]
        along = [k for k, one in record.samples.coords.items() if dim in one.dims and k != dim]
        labels = {k: (dim, pcs[k].values[None], pcs[k].attrs) for k in along if k in pcs.coords}
        row = pcs.expand_dims(dim).assign_coords(labels)
        return rebuild(record, name, row, patterns, like).squeeze(dim)
    part, samples = record.parts[name], pcs.isel(mode=0, drop=True)
    design, n = design_at(record, samples), samples.size
    series = [pcs.transpose(..., "mode").values.reshape(n, -1), np.ones((n, 1))]
    scale = part["scale"].variable if "scale" in part else 1
    maps = [patterns.variable * scale, part["mean"].variable]
    if not design.is_plain:
        terms = design.regressors(slice(None)).sparse(design.term_count)
        series.append(terms[:, int(not design.has_cycle) :].toarray())  # a constant is in the mean
        maps += [part[name].variable for name in ("cycle", "trend") if name in part]
    space = space_dims(part)
    on_grid = (one.transpose(..., *space).data for one in maps)
    stacked = np.concatenate([one.reshape(-1, *part["mean"].shape) for one in on_grid])
    values = lazy_product(np.hstack(series).reshape(*samples.shape, -1), stacked, like)
    return labelled(record, name, values, samples)


def unlogged(record: Record, array: xr.DataArray) -> xr.DataArray:
    """Back in the data's units. A filtered logarithm has no way back."""
    if not record.chosen.log or record.chosen.periods is not None:
        return array
    return array.copy(data=np.exp(array.data) - record.chosen.log_offset, deep=False)


def labelled(record: Record, name: str, values: Any, samples: xr.DataArray) -> xr.DataArray:
    """Values over (samples, cells) under the variable's own name, attributes and order."""
    part, described = record.parts[name], record.about.variables[name]
    space = space_dims(part)
    dims = [*samples.dims, *space]
    array = xr.DataArray(evenly_chunked(values), dims=dims, name=name, attrs=described.attrs)
    if record.chosen.log and record.chosen.periods is not None:
        array = array.assign_attrs(units="1")
    array = array.assign_coords(grids.coordinates_over(samples, samples.dims))
    array = array.assign_coords(grids.cell_coordinates(part["mean"], space))
    return array.transpose(*described.dims) if set(described.dims) == set(array.dims) else array
