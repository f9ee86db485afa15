"""The index of a given pattern in a field."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import xarray as xr

from teraeof.arrays import Array, ratio
from teraeof.cf.geometry import grids, same_grid
from teraeof.errors import InputError, warn
from teraeof.graph.gridded import from_grids
from teraeof.graph.slabs import Panel
from teraeof.graph.sums import Sums
from teraeof.keywords import with_keywords
from teraeof.methods.stages.execution import plan_passes
from teraeof.methods.stages.first_pass import survey
from teraeof.methods.stages.problem import open_problem
from teraeof.operators.kernels import ByStrip
from teraeof.options import Options
from teraeof.sources.field import Field, Part, Source


@dataclass(frozen=True, eq=False)
class PatternOptions(Options):
    """It takes two reads, so a cache would gain little."""

    cache: bool | Literal["auto", "disk"] = False
    """Keep what is read, as for ``eof``. By default, nothing."""


@with_keywords
def pattern_index(
    data: Source, pattern: xr.DataArray | Mapping[Any, xr.DataArray], *, options: PatternOptions
) -> xr.DataArray:
    """The amplitude of a pattern in the anomalies at each date: X W e / (eᵀ W e).

    This is Baldwin's Eq. 4.3, the counterpart of ``regress``; it takes two reads. The data lose
    their own mean, cycle and trend. Cells that the pattern or a date lacks are left out of both
    sums; a full W allows neither. With ``standardize`` the pattern is in standard deviations, as
    ``r.eofs`` then are. The solver's and the checkpoint's options have no effect.

    Parameters
    ----------
    data : xarray object, path, URL, list of files, Zarr store, array, table, or a dict of those
        A path may be Zarr, a netCDF file, folder or glob, GRIB, or a CSV table.
    pattern : DataArray, or a Dataset or dict with one for each variable
        On the grid of the selected data. Each pattern along a further dimension gets its own index.

    Examples
    --------
    >>> pattern = te.eof("sst.zarr", 1, anomaly="month").scaled("physical").eofs
    >>> index = te.pattern_index("sst.zarr", pattern, anomaly="month")
    """
    opened = open_problem(data, replace(options, solver="krylov", checkpoint=None))
    field, is_diagonal = opened.field, opened.metric.matrix is None
    patterns = [_on_grid(one, part) for one, part in _by_part(pattern, field)]
    labels = patterns[0].isel(dict.fromkeys(field.parts[0].space_dims, 0), drop=True)
    for one, part in zip(patterns, field.parts, strict=True):
        units = one.attrs.get("units")
        if (
            options.standardize
            and units not in (None, "1")
            and units == part.array.attrs.get("units")
        ):
            warn(
                f"The pattern is in {units}, and the anomalies are standardised. Leave out "
                "standardize, or divide the pattern by the cells' standard deviations."
            )
    grids_of = [_stacked(*pair, labels) for pair in zip(patterns, field.parts, strict=True)]
    opened = opened.with_gaps() if is_diagonal else opened
    needs = opened.requirements(
        labels.size, own_width=lambda k: 3 * k, scratch=4, modes_option=None, passes=2
    )
    anomalies = survey(plan_passes(opened, needs, opened.journal("index", {}))).anomalies
    passes = anomalies.passes
    given = from_grids(passes, [{"pattern": values} for values in grids_of])
    if is_diagonal:
        columns = passes.map("pattern", _weighted, given, anomalies.weights)
    else:
        whole = passes.join(given)["pattern"]
        if np.isnan(whole[anomalies.cell_weights > 0]).any():
            raise InputError(
                "The pattern lacks cells that the data have, and a full W joins those to the rest. "
                "Make them missing in the data too, or zero in the pattern."
            )
        whole = np.nan_to_num(whole)
        columns = passes.split(_columns(whole, anomalies.weigh(whole)))
    products, norms = np.hsplit(passes.fold("index", _sums, passes.keep(columns)).by_row, 2)
    passes.tracker.finish("index")
    if not (norms > 0).any(0).all():
        raise InputError("A pattern is zero or missing wherever the data have weight.")
    is_known = (norms > 0) & anomalies.present[:, None]
    values = np.where(is_known, ratio(products, norms), np.nan)
    shaped = values.reshape(*field.sample_shape, *labels.shape)
    index = xr.DataArray(shaped, field.samples.coords, (*field.sample_dims, *labels.dims), "index")
    return index.assign_coords(grids.coordinates_over(labels, list(map(str, labels.dims))))


def _by_part(pattern: Any, field: Field) -> list[tuple[xr.DataArray, Part]]:
    names = [part.name for part in field.parts]
    named: Any = {names[0]: pattern} if isinstance(pattern, xr.DataArray) else pattern
    if not isinstance(named, Mapping) or any(name not in named for name in names):
        raise InputError(
            "The pattern is a DataArray, or a Dataset or dict with one for each variable: "
            f"{', '.join(names)}."
        )
    return [(named[part.name], part) for part in field.parts]


def _on_grid(pattern: xr.DataArray, part: Part) -> xr.DataArray:
    """With the grid last, and in its order."""
    pattern = same_grid.renamed_like(part.array, pattern)
    if clash := set(pattern.dims) & set(part.sample_dims):
        raise InputError(f"The pattern runs over {clash.pop()}, as the samples do. Rename it.")
    if absent := [dim for dim in part.space_dims if dim not in pattern.dims]:
        raise InputError(f"The pattern lacks the dimension {absent[0]} of {part.name}.")
    if pattern.dtype.kind not in "biuf" or np.isinf(pattern).any():
        raise InputError("The pattern must hold real, finite numbers, with NaN where it has none.")
    pattern, problem = same_grid.onto(part.array, pattern, part.space_dims)
    if problem:
        raise InputError(
            f"The pattern is not on the grid of {part.name}: {problem}. Select the same cells, "
            "or interpolate it with pattern.interp_like(data)."
        )
    return pattern.transpose(..., *part.space_dims)


def _stacked(pattern: xr.DataArray, part: Part, labels: xr.DataArray) -> Array:
    own = {dim: size for dim, size in pattern.sizes.items() if dim not in part.space_dims}
    if own != dict(labels.sizes):
        raise InputError(f"The variables' patterns differ: {dict(labels.sizes)} and {own}.")
    values = pattern.transpose(*labels.dims, ...).values.astype(float)
    return values.reshape(labels.size, *part.space_shape)


def _weighted(given: dict[str, Array], weights: Array) -> Array:
    patterns = np.nan_to_num(given["pattern"])
    return _columns(patterns, patterns * weights[:, None])


def _columns(patterns: Array, weighted: Array) -> Array:
    return np.hstack([weighted, weighted * patterns])


def _sums(panel: Panel, sums: Sums, columns: ByStrip) -> None:
    for slab in panel:
        weighted, squares = np.hsplit(slab.own(columns[slab.strip]), 2)
        present = ~np.isnan(slab.values)
        x = np.where(present, slab.values, np.float64(0))
        sums.add_rows(slab, np.hstack([x @ weighted, present.astype(float) @ squares]))
