"""Starting from an earlier result, and keeping its signs."""

from typing import Any

import numpy as np

from teraeof.arrays import Array, ratio
from teraeof.cf.geometry import same_grid
from teraeof.errors import InputError
from teraeof.graph.gridded import from_grids
from teraeof.graph.passes import Passes
from teraeof.graph.strips import PerStrip
from teraeof.operators.anomalies import Anomalies
from teraeof.results.new_data.conforming import conversion_for
from teraeof.results.record import Record, space_dims
from teraeof.solvers.interface import Modes
from teraeof.sources.field import Field


def _overlaps(patterns: Array, earlier: dict[str, Array], weights: Array) -> Array:
    count = min(patterns.shape[2], earlier["eofs"].shape[1])
    return weights @ (patterns[:, 0, :count] * np.nan_to_num(earlier["eofs"][:, :count]))


def _projectors(earlier: dict[str, Array], dtype: np.dtype[Any]) -> Array:
    projectors = earlier.get("projectors", earlier["eofs"] * earlier["weights"][:, None])
    if "scale" in earlier:
        projectors = ratio(projectors, earlier["scale"][:, None])
    return np.nan_to_num(projectors).astype(dtype)


class Start:
    """An earlier result, checked against the field. Its first ``count`` modes are the guess."""

    def __init__(self, record: Record, field: Field, count: int) -> None:
        if record.analysis not in ("eof", "gappy") or len(record.parts) != len(field.parts):
            raise InputError("start must be an eof result for the same variables.")
        self.record, self.field, self.count, self.parts = record, field, count, []
        for part, (name, stored) in zip(field.parts, record.parts.items(), strict=True):
            conversion_for(record, name, part, "the start")  # refuses another quantity
            stored = same_grid.renamed_like(part.array, stored)
            if all(stored.sizes.get(dim) == part.array.sizes[dim] for dim in part.space_dims):
                stored = same_grid.in_order_of(part.array, stored, part.space_dims)
            for dim in dict.fromkeys(space_dims(stored) + part.space_dims):
                absent = None if dim in stored.dims else f"it has no dimension {dim}"
                if problem := absent or same_grid.difference(stored, part.array, dim):
                    raise InputError(f"The start result is on another grid: {problem}.")
            self.parts.append(stored.transpose(..., *part.space_dims))

    def projectors(self, passes: Passes) -> PerStrip[Array]:
        """Return the maps whose products with the stored values are the earlier modes' series."""
        grids = []
        for part in self.parts:
            names = ("eofs", "weights", "scale", "projectors")
            leading = part.isel(mode=slice(self.count))
            grids.append({name: leading[name].data for name in names if name in part})
        return passes.map("start", _projectors, from_grids(passes, grids), passes.dtype)

    def signs(self, anomalies: Anomalies, modes: Modes) -> Array:
        passes = anomalies.passes
        earlier = from_grids(passes, [{"eofs": part["eofs"].data} for part in self.parts])
        weights = anomalies.weights
        if anomalies.matrix is not None:
            weighted = anomalies.weigh(np.nan_to_num(passes.join(earlier)["eofs"]))
            earlier, weights = (
                passes.split({"eofs": weighted}),
                passes.split(np.ones(len(weighted))),
            )
        overlaps = passes.sum("sign", _overlaps, modes.patterns, earlier, weights)
        signs = np.ones(len(modes.eigenvalues))
        signs[: len(overlaps)] = np.where(overlaps < 0, -1, 1)
        return signs
