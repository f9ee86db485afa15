"""Starting a fit from an earlier result, and keeping that result's signs.

The patterns may be too large for the client, so the work is done on the workers, for each *strip*
of cells by itself. There, arrays have the cells as their first axis. ``passes.map`` and
``passes.sum`` call a function on every strip; ``join`` and ``split`` bring the strips to the client
as one array, and send them back.

*Projectors* are the maps whose products with the anomalies are the PCs: W e, for the weights W and
a pattern e.
"""

from typing import Any

import numpy as np
import xarray as xr

from teraeof.arrays import Array, divide_or_zero
from teraeof.cf.geometry import same_grid
from teraeof.errors import InputError
from teraeof.graph.gridded import from_grids
from teraeof.graph.passes import Passes
from teraeof.graph.strips import PerStrip
from teraeof.operators.anomalies import Anomalies
from teraeof.results.new_data.conforming import conversion_for
from teraeof.results.record import Record, space_dims
from teraeof.solvers.interface import Modes
from teraeof.sources.field import Field, Part


class Start:
    """An earlier result on the grid of a new field. Its first modes are the solver's guess."""

    def __init__(self, record: Record, field: Field, n_modes: int) -> None:
        """Raise unless the result has the field's variables, grids and kinds of units."""
        if record.analysis not in ("eof", "gappy") or len(record.parts) != len(field.parts):
            raise InputError("start must be an eof result for the same variables.")

        self._n_modes = n_modes
        self._stored_arrays = []  # for each variable, the earlier patterns, weights and so on
        for variable, (name, stored) in zip(field.parts, record.parts.items(), strict=True):
            conversion_for(record, name, variable, "the start")  # refuses another quantity
            self._stored_arrays.append(_align_with(variable, stored))

    def projectors(self, passes: Passes) -> PerStrip[Array]:
        """Return the maps whose products with the new data are the earlier modes' series."""
        names = ("eofs", "weights", "scale", "projectors")
        on_grids = []
        for stored in self._stored_arrays:
            leading = stored.isel(mode=slice(self._n_modes))
            on_grids.append({name: leading[name].data for name in names if name in stored})
        return passes.map("start", _strip_projectors, from_grids(passes, on_grids), passes.dtype)

    def matching_signs(self, anomalies: Anomalies, modes: Modes) -> Array:
        """Return ±1 for each new mode, so that it agrees in sign with the earlier one of its rank.

        That is the sign of eᵀ W e′, for the new pattern e and the earlier e′. Further modes get +1.
        """
        passes = anomalies.passes
        on_grids = [{"eofs": stored["eofs"].data} for stored in self._stored_arrays]
        earlier = from_grids(passes, on_grids)
        weights = anomalies.weights
        if anomalies.weight_matrix is not None:
            # A full W links the strips, so apply it on the client, and then weigh the cells by one.
            weighted = anomalies.weigh(np.nan_to_num(passes.join(earlier)["eofs"]))
            earlier = passes.split({"eofs": weighted})
            weights = passes.split(np.ones(len(weighted)))

        overlaps = passes.sum("sign", _strip_overlaps, modes.patterns, earlier, weights)
        signs = np.ones(len(modes.eigenvalues))
        signs[: len(overlaps)] = np.where(overlaps < 0, -1, 1)
        return signs


def _align_with(variable: Part, stored: xr.Dataset) -> xr.Dataset:
    """Return stored arrays with a new variable's axis names and order, or raise if grids differ."""
    stored = same_grid.rename_like(variable.array, stored)
    if all(stored.sizes.get(dim) == variable.array.sizes[dim] for dim in variable.space_dims):
        stored = same_grid.reorder_like(variable.array, stored, variable.space_dims)

    dims_of_either = dict.fromkeys(space_dims(stored) + variable.space_dims)
    for dim in dims_of_either:
        if dim in stored.dims:
            problem = same_grid.describe_difference(stored, variable.array, dim)
        else:
            problem = f"it has no dimension {dim}"
        if problem:
            raise InputError(f"The start result is on another grid: {problem}.")
    return stored.transpose(..., *variable.space_dims)


def _strip_projectors(earlier: dict[str, Array], dtype: np.dtype[Any]) -> Array:
    """Return one strip's projectors, as cells × modes, for data that are not yet standardized.

    They are the weights times the patterns, unless W was a full matrix: the result then stored
    them. If it standardized its data, they are divided by each cell's standard deviation
    (``scale``).
    """
    if "projectors" in earlier:
        projectors = earlier["projectors"]
    else:
        projectors = earlier["eofs"] * earlier["weights"][:, None]
    if "scale" in earlier:
        projectors = divide_or_zero(projectors, earlier["scale"][:, None])
    return np.nan_to_num(projectors).astype(dtype)


def _strip_overlaps(patterns: Array, earlier: dict[str, Array], weights: Array) -> Array:
    """Return one strip's share of eᵀ W e′, for each mode that both results have.

    The new patterns are cells × 1 × modes: the solver's middle axis is longer only for lags.
    """
    n_shared = min(patterns.shape[2], earlier["eofs"].shape[1])
    return weights @ (patterns[:, 0, :n_shared] * np.nan_to_num(earlier["eofs"][:, :n_shared]))
