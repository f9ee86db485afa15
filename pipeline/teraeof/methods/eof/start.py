"""Starting from an earlier result, and keeping its signs."""

import numpy as np

from teraeof.arrays import Array
from teraeof.cf import grids
from teraeof.errors import InputError
from teraeof.graph.gridded import from_grids
from teraeof.methods.eof.result import EOFResult
from teraeof.operators.anomalies import Anomalies
from teraeof.results.record import space_dims
from teraeof.solvers.interface import Modes
from teraeof.sources.field import Field


def _overlaps(patterns: Array, earlier: dict[str, Array], weights: Array) -> Array:
    count = min(patterns.shape[2], earlier["eofs"].shape[1])
    return weights @ (patterns[:, 0, :count] * np.nan_to_num(earlier["eofs"][:, :count]))


class Start:
    def __init__(self, previous: EOFResult | None, field: Field) -> None:
        self.previous, self.field, self.eofs = previous, field, []
        if previous is None:
            return
        record = previous._record
        if record.analysis not in ("eof", "gappy") or len(record.parts) != len(field.parts):
            raise InputError("start must be an eof result for the same variables.")
        for part, stored in zip(field.parts, record.parts.values(), strict=True):
            dims = dict.fromkeys(space_dims(stored) + part.space_dims)
            for dim in dims:
                absent = None if dim in stored.dims else f"it has no dimension {dim}"
                if problem := absent or grids.difference(stored, part.array, dim):
                    raise InputError(f"The start result is on another grid: {problem}.")
            self.eofs.append(stored["eofs"].transpose("mode", *part.space_dims))

    def vectors(self, in_space: bool, count: int) -> Array | None:
        """The earlier patterns, or the earlier PCs with zeros at new dates."""
        if self.previous is None:
            return None
        if in_space:
            flat = [eofs[:count].values.reshape(min(count, len(eofs)), -1) for eofs in self.eofs]
            return np.nan_to_num(np.hstack(flat).T.astype(float))
        samples = self.field.samples
        try:
            pcs = self.previous.pcs.reindex_like(samples).transpose(*samples.dims, "mode")
            return np.nan_to_num(pcs.values.reshape(samples.size, -1)[:, :count])
        except ValueError:  # samples without labels cannot be matched; the signs still are
            return None

    def mean(self) -> Array | None:
        """Centring by it makes the first pass's products all but exact."""
        if self.previous is None or self.previous._record.about.terms.anomaly is None:
            return None
        stored = zip(self.previous._record.parts.values(), self.field.parts, strict=True)
        means = [one["mean"].transpose(*part.space_dims).values.ravel() for one, part in stored]
        return np.nan_to_num(np.concatenate(means))

    def signs(self, anomalies: Anomalies, modes: Modes) -> Array:
        passes = anomalies.passes
        earlier = from_grids(passes, [{"eofs": eofs.data} for eofs in self.eofs])
        overlaps = passes.sum("sign", _overlaps, modes.patterns, earlier, anomalies.diagonal)
        signs = np.ones(len(modes.eigenvalues))
        signs[: len(overlaps)] = np.where(overlaps < 0, -1, 1)
        return signs
