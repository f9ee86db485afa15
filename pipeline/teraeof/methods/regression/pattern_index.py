"""The index of a given pattern in a field: its amplitude in the anomalies at each date.

With one date's anomalies x, the pattern e and the cells' weights W, the amplitude is

    xᵀW e / eᵀW e

over the cells that both have (Baldwin, Stephenson and Jolliffe 2009, Eq. 4.3). W is usually
diagonal, but a *full* W links cells to each other. Each variable of a field is one *part* of it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import xarray as xr

from teraeof.arrays import Array, divide_or_zero
from teraeof.cf.geometry import grids, same_grid
from teraeof.errors import InputError, warn
from teraeof.graph.gridded import from_grids
from teraeof.graph.slabs import Panel
from teraeof.graph.strips import PerStrip
from teraeof.graph.sums import Sums
from teraeof.keywords import with_keywords
from teraeof.methods.stages.execution import plan_passes
from teraeof.methods.stages.first_pass import survey
from teraeof.methods.stages.problem import open_problem
from teraeof.operators.anomalies import Anomalies
from teraeof.operators.kernels import ByStrip
from teraeof.options import Options
from teraeof.sources.field import Field, Part, Source


@dataclass(frozen=True, eq=False)
class PatternOptions(Options):
    """The options of ``pattern_index``: those of ``eof``, with no cache by default.

    It takes two reads, so a cache would gain little.
    """

    cache: bool | Literal["auto", "disk"] = False
    """Keep what is read, as for ``eof``. By default, nothing."""


@with_keywords
def pattern_index(
    data: Source, pattern: xr.DataArray | Mapping[Any, xr.DataArray], *, options: PatternOptions
) -> xr.DataArray:
    """Return the amplitude of a pattern e in the anomalies X at each date: X W e / (eᵀ W e).

    This is Baldwin's Eq. 4.3, the counterpart of ``regress``; it takes two reads. The data have
    their own mean, cycle and trend removed. Cells that the pattern or a date lacks are left out of
    both sums; a full W allows neither. With ``standardize`` the pattern is in standard deviations,
    as ``r.eofs`` then are. The solver's and the checkpoint's options have no effect.

    Parameters
    ----------
    data : xarray object, path, URL, list of files, Zarr store, array, table, or a dict of those
        A path may be Zarr, a netCDF file, folder or glob, GRIB, or a CSV table.
    pattern : DataArray, or a Dataset or dict with one for each variable
        On the grid of the selected data. Each pattern along a further dimension gets its own index.

    Returns
    -------
    DataArray
        A series for each pattern. It is NaN at the dates that have no data where the pattern is.

    Examples
    --------
    >>> pattern = te.eof("sst.zarr", 1, anomaly="month").scaled("physical").eofs
    >>> index = te.pattern_index("sst.zarr", pattern, anomaly="month")
    """
    # No eigensolver runs. Naming the iterative one keeps the planner, which chooses how to read the
    # data within the memory, from making room for a covariance matrix.
    problem = open_problem(data, replace(options, solver="krylov", checkpoint=None))
    field = problem.field
    labels, pattern_arrays = _prepare_patterns(pattern, field, options.standardize)

    has_diagonal_weights = problem.metric.matrix is None
    if has_diagonal_weights:  # under a full W, W e would differ with each date's gaps
        problem = problem.with_gaps()
    requirements = problem.requirements(
        labels.size,  # the number of patterns takes the place of the number of modes
        fixed_width=lambda n_patterns: 3 * n_patterns,  # e, W e, and their product in each cell
        working_memory=4,  # in units of the data that a task holds
        modes_option=None,  # if memory is short, there is no number of modes to lower
        passes=2,
    )

    # The first read fits each cell's mean, cycle and trend. Later passes see the anomalies.
    anomalies = survey(plan_passes(problem, requirements, problem.journal("index", {}))).anomalies

    # Cut the patterns into *strips*, the runs of cells in which the workers see the data, each as
    # cells × patterns. The second read then gives both sums for each date.
    passes = anomalies.passes
    patterns = from_grids(passes, [{"pattern": values} for values in pattern_arrays])
    if has_diagonal_weights:
        columns = passes.map("pattern", _weigh_by_cell, patterns, anomalies.weights)
    else:
        columns = _weigh_by_full_matrix(patterns, anomalies)
    sums = passes.run_kernel("index", _add_projections, passes.persist(columns)).by_row
    passes.tracker.finish_step("index")

    projections, squared_norms = np.hsplit(sums, 2)
    if not (squared_norms > 0).any(axis=0).all():
        raise InputError("A pattern is zero or missing wherever the data have weight.")
    is_defined = (squared_norms > 0) & anomalies.is_present[:, None]
    amplitudes = np.where(is_defined, divide_or_zero(projections, squared_norms), np.nan)

    index = xr.DataArray(
        amplitudes.reshape(*field.sample_shape, *labels.shape),
        coords=field.samples.coords,
        dims=(*field.sample_dims, *labels.dims),
        name="index",
    )
    return index.assign_coords(
        grids.get_coordinates_along(labels, [str(dim) for dim in labels.dims])
    )


def _prepare_patterns(
    pattern: Any, field: Field, standardize: bool
) -> tuple[xr.DataArray, list[Array]]:
    """Check the user's pattern, and return its labels and each variable's values.

    The labels are an array over the dimensions that tell several patterns apart, such as "mode".
    Each variable's values are patterns × its grid.
    """
    by_name = _patterns_by_name(pattern, field)
    on_grid = {part.name: _align_to_grid(by_name[part.name], part) for part in field.parts}

    first_part = field.parts[0]
    first_cell = dict.fromkeys(first_part.space_dims, 0)
    labels = on_grid[first_part.name].isel(first_cell, drop=True)

    if standardize:
        for part in field.parts:
            _warn_if_in_data_units(on_grid[part.name], part)
    return labels, [_stack_patterns(on_grid[part.name], part, labels) for part in field.parts]


def _patterns_by_name(pattern: Any, field: Field) -> Mapping[Any, xr.DataArray]:
    """Return the patterns under their variables' names. Raise if a variable has none."""
    names = [part.name for part in field.parts]
    if isinstance(pattern, xr.DataArray):
        pattern = {names[0]: pattern}
    if not isinstance(pattern, Mapping) or any(name not in pattern for name in names):
        raise InputError(
            "The pattern is a DataArray, or a Dataset or dict with one for each variable: "
            f"{', '.join(names)}."
        )
    return pattern


def _align_to_grid(pattern: xr.DataArray, part: Part) -> xr.DataArray:
    """Return the pattern with the variable's grid last, in its order. Raise if it does not fit."""
    pattern = same_grid.rename_like(part.array, pattern)

    clashes = set(pattern.dims) & set(part.sample_dims)
    if clashes:
        raise InputError(f"The pattern runs over {clashes.pop()}, as the samples do. Rename it.")
    for dim in part.space_dims:
        if dim not in pattern.dims:
            raise InputError(f"The pattern lacks the dimension {dim} of {part.name}.")
    is_real = pattern.dtype.kind in "biuf"  # boolean, integer, unsigned or float
    if not is_real or np.isinf(pattern).any():
        raise InputError("The pattern must hold real, finite numbers, with NaN where it has none.")

    pattern, difference = same_grid.match_grid(part.array, pattern, part.space_dims)
    if difference:
        raise InputError(
            f"The pattern is not on the grid of {part.name}: {difference}. Select the same cells, "
            "or interpolate it with pattern.interp_like(data)."
        )
    return pattern.transpose(..., *part.space_dims)


def _warn_if_in_data_units(pattern: xr.DataArray, part: Part) -> None:
    """Warn if the pattern has the variable's own units, which standardised anomalies have not."""
    units = pattern.attrs.get("units")
    if units not in (None, "1") and units == part.array.attrs.get("units"):
        warn(
            f"The pattern is in {units}, and the anomalies are standardised. Leave out "
            "standardize, or divide the pattern by the cells' standard deviations."
        )


def _stack_patterns(pattern: xr.DataArray, part: Part, labels: xr.DataArray) -> Array:
    """Return one variable's values as patterns × its grid. Raise if it has other patterns."""
    sizes = {dim: size for dim, size in pattern.sizes.items() if dim not in part.space_dims}
    if sizes != dict(labels.sizes):
        raise InputError(f"The variables' patterns differ: {dict(labels.sizes)} and {sizes}.")

    values = pattern.transpose(*labels.dims, ...).values.astype(float)
    return values.reshape(labels.size, *part.space_shape)


def _pack_columns(patterns: Array, weighted_patterns: Array) -> Array:
    """Return W e beside each cell's share of eᵀW e, as cells × (2 · patterns)."""
    return np.hstack([weighted_patterns, weighted_patterns * patterns])


def _weigh_by_cell(arrays: dict[str, Array], cell_weights: Array) -> Array:
    """Return some cells' packed columns under a diagonal W. A pattern's gaps count as zero."""
    patterns = np.nan_to_num(arrays["pattern"])
    return _pack_columns(patterns, patterns * cell_weights[:, None])


def _weigh_by_full_matrix(
    patterns: PerStrip[dict[str, Array]], anomalies: Anomalies
) -> PerStrip[Array]:
    """Return the packed columns under a full W, which is applied on the client.

    Raise if a pattern has a gap at a cell that has weight.
    """
    whole = anomalies.passes.join(patterns)["pattern"]  # all cells × patterns
    if np.isnan(whole[anomalies.cell_weights > 0]).any():
        raise InputError(
            "The pattern lacks cells that the data have, and a full W joins those to the rest. "
            "Make them missing in the data too, or zero in the pattern."
        )

    whole = np.nan_to_num(whole)
    return anomalies.passes.split(_pack_columns(whole, anomalies.weigh(whole)))


def _add_projections(panel: Panel, sums: Sums, columns: ByStrip) -> None:
    """Add one task's share of each date's xᵀW e and eᵀW e, side by side, over the cells it has.

    The task's ``panel`` is a few *slabs*. Each has some dates of one strip (a run of cells), less
    the cells that never have data. ``columns`` has ``_pack_columns`` for every cell of each strip.
    """
    for slab in panel:
        weighted_patterns, squares = np.hsplit(slab.select_kept(columns[slab.strip]), 2)
        present = ~np.isnan(slab.values)
        observed = np.where(present, slab.values, np.float64(0))

        projections = observed @ weighted_patterns
        squared_norms = present.astype(float) @ squares
        sums.add_rows(slab, np.hstack([projections, squared_norms]))
