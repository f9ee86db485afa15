"""The first pass: each cell's baseline, the mask, and a check of the values."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from teraeof.arrays import Array
from teraeof.graph.passes import Passes
from teraeof.graph.strips import PerStrip
from teraeof.graph.tally import Panel, Slab, Tally
from teraeof.preparation import leverage
from teraeof.preparation.baseline import Baseline, fit_baseline
from teraeof.preparation.extremes import Extremes, extremes_of
from teraeof.preparation.moments import Moments, plain_moments, regression_moments
from teraeof.preparation.terms import Design, Terms

_CELLS = 8192  # the float64 regression works through a slab in runs of this many cells


@dataclass(frozen=True, eq=False)
class Preparation:
    """How the data are to be prepared."""

    terms: Terms
    design: Design
    base: Array | None
    standardize: bool
    sample_weights: Array | None
    gappy: bool = False

    @property
    def is_plain(self) -> bool:
        """Whether only the mean is removed, which a single slab can nearly do for itself."""
        simple = self.design.is_plain and self.sample_weights is None
        return simple and self.terms.anomaly == "mean" and not self.standardize

    @property
    def floats_per_cell(self) -> int:
        sums = 0 if self.design.is_plain else self.terms.size * (1 + (self.base is not None))
        return 6 + sums * (2 + self.gappy * (2 + self.terms.size * (self.design.waves is not None)))


def entry_weights(slab: Slab) -> Array:
    """Zero wherever there is no observation."""
    present = ~np.isnan(slab.values)
    if slab.weights is None:
        return present.astype(slab.values.dtype)
    return np.where(present & (slab.weights > 0), slab.weights, 0)


def _measure(
    slab: Slab, tally: Tally, preparation: Preparation, centre: Array | None, keep: bool
) -> None:
    """Without ``keep``, the slab is left near zero mean, with zeros in its gaps."""
    values = slab.values
    if slab.weights is not None:
        faults = (slab.weights < 0) | np.isinf(slab.weights)
        tally.add("bad weights", int((faults & ~np.isnan(values)).sum()))
        values[~(slab.weights > 0)] = np.nan
    extremes, gaps = extremes_of(values)
    tally.add(("extremes", slab.row_tile[0]), extremes)
    counts = np.full(len(values), values.shape[1]) - (0 if gaps is None else gaps.sum(1))
    tally.add_rows("counts", slab, counts)
    squares_fit = 1e-12 < max(extremes.high, -extremes.low) < 1e12 or values.dtype == float
    if preparation.is_plain and slab.weights is None and squares_fit:
        tally.add_strip("moments", slab, plain_moments(values, gaps, centre, keep))
        return
    omega = (
        1.0 if preparation.sample_weights is None else preparation.sample_weights[slab.rows, None]
    )
    weights = omega * (entry_weights(slab) if preparation.gappy else (counts > 0)[:, None] * 1.0)
    runs = [slice(start, start + _CELLS) for start in range(0, values.shape[1], _CELLS)]
    pieces = [
        regression_moments(
            values[:, run],
            weights[:, run] if preparation.gappy else weights,
            slab.rows,
            preparation.design,
            preparation.base,
        )
        for run in runs
    ]
    moments = _side_by_side(pieces, preparation.gappy)
    tally.add_strip("moments", slab, moments)
    if keep:
        return
    values -= moments.mean.astype(values.dtype)
    if gaps is not None:
        np.copyto(values, 0, where=gaps)


def _side_by_side(pieces: list[Moments], per_cell: bool) -> Moments:
    def joined(name: str) -> Array:
        shared = not per_cell and not name.endswith("x")
        return pieces[0].sums[name] if shared else np.hstack([one.sums[name] for one in pieces])

    weight, mean, squares = map(
        np.hstack, zip(*((m.weight, m.mean, m.squares) for m in pieces), strict=True)
    )
    return Moments(weight, mean, squares, {name: joined(name) for name in pieces[0].sums})


def _survey(
    panel: Panel,
    tally: Tally,
    preparation: Preparation,
    centres: Mapping[int, Array] | None,
    then: Callable[..., None] | None,
    *arguments: Any,
) -> None:
    for slab in panel:
        _measure(slab, tally, preparation, centres[slab.strip] if centres else None, keep=not then)
    if then:
        then(panel, tally, *arguments)


def _added(_: int, earlier: Moments | None, sums: dict[str, Any] | None) -> Moments | None:
    if not sums:
        return earlier
    return sums["moments"] if earlier is None else earlier + sums["moments"]


def _baseline(
    _: int, moments: Moments, preparation: Preparation, n: int, resolution: float
) -> Baseline:
    baseline = fit_baseline(moments, preparation.terms, preparation.standardize, n, resolution)
    if preparation.gappy and moments.sums:
        baseline["leverage"] = leverage.coefficients(moments, preparation.terms.detrend)
    return baseline


class Survey:
    """Reads the archive in one or more groups of panels. Another kernel can ride along, and sees
    slabs with roughly zero mean."""

    def __init__(self, passes: Passes, preparation: Preparation, mean: Array | None = None) -> None:
        """``mean`` is a good guess at each cell's, if there is one."""
        self.passes, self.preparation = passes, preparation
        self._centres = None if mean is None else passes.spread(passes.layout.split(mean))
        self.counts = np.zeros(passes.layout.n)
        self.bad_weights = 0
        self._extremes = [Extremes() for _ in passes.field.parts]
        self._moments: PerStrip | None = None

    def read(
        self, only: Array | None = None, then: Callable[..., None] | None = None, *arguments: Any
    ) -> tuple[dict[Any, Any], PerStrip]:
        passes, centres = self.passes, self._centres
        if self._moments and not centres and passes.layout.kind == "maps":
            # A panel's own mean would hide the slow modes from the kernel that rides along.
            centres = passes.map("mean", lambda _, moments: moments.mean, self._moments)
        totals, strips = passes.fold(
            "survey",
            _survey,
            self.preparation,
            centres,
            then,
            *arguments,
            only=only,
            changes_values=then is not None or "weights" in passes.companions,
            rounded=True,
        )
        self.counts += totals["counts"]
        self.bad_weights += totals.get("bad weights", 0)
        for part in range(len(self._extremes)):
            self._extremes[part] += totals.get(("extremes", part), Extremes())
        self._moments = passes.keep(passes.map("moments", _added, self._moments, strips))
        return totals, strips

    def baselines(self) -> PerStrip:
        """Call this once every panel has been read."""
        passes = self.passes
        for part, extremes in zip(passes.field.parts, self._extremes, strict=True):
            extremes.check(part.name)
        resolution = float(np.finfo(passes.field.precision).eps)
        weights = self.preparation.sample_weights
        n = int(((self.counts > 0) & (True if weights is None else weights > 0)).sum())
        fitted = passes.map(
            "baseline", _baseline, self._moments, self.preparation, max(n, 2), resolution
        )
        return passes.keep(fitted)
