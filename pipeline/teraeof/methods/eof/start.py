"""Starting from an earlier result, and keeping its signs."""

import functools

import numpy as np

from teraeof.arrays import Array
from teraeof.cf import same_grid
from teraeof.errors import InputError
from teraeof.graph.gridded import from_grids
from teraeof.operators.anomalies import Anomalies
from teraeof.operators.first_read import Guess
from teraeof.results.conforming import conversion_for
from teraeof.results.record import Record, space_dims
from teraeof.solvers.interface import Modes
from teraeof.sources.field import Field


def _overlaps(patterns: Array, earlier: dict[str, Array], weights: Array) -> Array:
    count = min(patterns.shape[2], earlier["eofs"].shape[1])
    return weights @ (patterns[:, 0, :count] * np.nan_to_num(earlier["eofs"][:, :count]))


class Start:
    """An earlier result, checked against the field. Its first ``count`` modes are the guess."""

    def __init__(self, record: Record, field: Field, count: int) -> None:
        if record.analysis not in ("eof", "gappy") or len(record.parts) != len(field.parts):
            raise InputError("start must be an eof result for the same variables.")
        self.record, self.field, self.count, self.parts = record, field, count, []
        for part, (name, stored) in zip(field.parts, record.parts.items(), strict=True):
            scale, offset = conversion_for(record, name, part, "the start")
            stored = same_grid.renamed_like(
                part.array, stored.assign(mean=(stored["mean"] - offset) / scale)
            )
            if all(stored.sizes.get(dim) == part.array.sizes[dim] for dim in part.space_dims):
                stored = same_grid.in_order_of(part.array, stored, part.space_dims)
            for dim in dict.fromkeys(space_dims(stored) + part.space_dims):
                absent = None if dim in stored.dims else f"it has no dimension {dim}"
                if problem := absent or same_grid.difference(stored, part.array, dim):
                    raise InputError(f"The start result is on another grid: {problem}.")
            self.parts.append(stored.transpose(..., *part.space_dims))

    def guess(self) -> Guess:
        return Guess(functools.cache(self._patterns), self._series, self._mean)

    def _patterns(self) -> Array:
        leading = (part["eofs"][: self.count].values for part in self.parts)
        return np.nan_to_num(np.hstack([e.reshape(len(e), -1) for e in leading]).T.astype(float))

    def _series(self) -> Array | None:
        """The earlier PCs, with zeros at new dates."""
        samples = self.field.samples
        try:
            pcs = self.record.root["pcs"].reindex_like(samples).transpose(*samples.dims, "mode")
            return np.nan_to_num(pcs.values.reshape(samples.size, -1)[:, : self.count])
        except ValueError:  # samples without labels cannot be matched; the signs still are
            return None

    def _mean(self) -> Array | None:
        """Centring by it makes the first pass's products all but exact."""
        means = np.concatenate([part["mean"].values.ravel() for part in self.parts])
        return None if self.record.about.terms.anomaly is None else np.nan_to_num(means)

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
