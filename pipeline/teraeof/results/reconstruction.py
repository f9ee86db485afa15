"""Lazy fields from series and patterns."""

from typing import Any

import numpy as np
import xarray as xr

from teraeof.cf import grids, times
from teraeof.graph.lazy_arrays import lazy_product
from teraeof.preparation.terms import Design
from teraeof.results.record import Record, space_dims


def design_at(record: Record, samples: xr.DataArray) -> Design:
    time = times.time_coordinate(samples, tuple(map(str, samples.dims)))
    return record.about.terms.design(time, samples)


def rebuild(
    record: Record, name: str, pcs: xr.DataArray, patterns: xr.DataArray, like: Any = None
) -> xr.DataArray:
    """Series × patterns (over "mode") in the data's units, with the baseline put back."""
    part, sample_dims = record.parts[name], [str(d) for d in pcs.dims if d != "mode"]
    samples = pcs.isel(mode=0, drop=True)
    design = design_at(record, samples)
    series = [
        pcs.transpose(..., "mode").values.reshape(samples.size, -1),
        np.ones((samples.size, 1)),
    ]
    maps = [
        patterns.variable * (part["scale"].variable if "scale" in part else 1),
        part["mean"].variable,
    ]
    if "cycle" in part:
        used, cycle = design.cycle(slice(None), samples.size)
        series.append(cycle)
        maps.append(part["cycle"].variable.isel(term=used))
    if design.trend is not None:
        series.append(design.trend[:, None])
        maps.append(part["trend"].variable)
    space = space_dims(part)
    stacked = np.concatenate(
        [m.transpose(..., *space).data.reshape(-1, *part["mean"].shape) for m in maps]
    )
    values = lazy_product(
        xr.DataArray(np.hstack(series).reshape(*samples.shape, -1), dims=[*sample_dims, "mode"]),
        xr.DataArray(stacked, dims=["mode", *space]),
        "mode",
        like,
    )
    return labelled(record, name, values, samples)


def labelled(record: Record, name: str, values: Any, samples: xr.DataArray) -> xr.DataArray:
    """Values over (samples, cells) under the variable's own name, attributes and order."""
    part, described = record.parts[name], record.about.variables[name]
    space = space_dims(part)
    array = xr.DataArray(values, dims=[*samples.dims, *space], name=name, attrs=described.attrs)
    for source, dims in ((samples, samples.dims), (part["mean"], space)):
        array = array.assign_coords(grids.coordinates_over(source, dims))
    return array.transpose(*described.dims) if set(described.dims) == set(array.dims) else array
