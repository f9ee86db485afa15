"""The prepared field: what is left to multiply once the survey is done, and its weights."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from teraeof.arrays import Array
from teraeof.cf.time import times
from teraeof.errors import InputError, warn
from teraeof.graph.passes import Passes
from teraeof.graph.strips import STRIP, PerStrip
from teraeof.operators.energies import Energies
from teraeof.operators.survey import Findings, raw_weights
from teraeof.planning.layout import Layout
from teraeof.preparation.baseline import Baseline, Preparation
from teraeof.preparation.removal import BaselineRemover
from teraeof.preparation.series import SeriesPreparation
from teraeof.sources.field import Field
from teraeof.weights.matrices import LowRank, Matrix
from teraeof.weights.metric import Metric

_LEVELS_PER_OCTAVE = 64


class _Totals(NamedTuple):
    """Sums over one strip's cells that have data, or arrays of those with a value per variable."""

    cells: Any
    used: Any  # cells of positive weight
    unweighted: Any  # cells whose weight is NaN
    weight: Any
    squared_weight: Any
    variance: Any  # weighted
    mean_square: Any  # weighted, of the values as stored
    plain_variance: Any


def _totals(baseline: Baseline, weights: Array) -> Array:
    present = ~baseline.absent
    w, variance = weights[present], baseline.variance[present]
    scale = baseline.unit[present]
    square = (baseline.mean[present] / np.where(scale > 0, scale, np.inf)) ** 2 + variance
    counts = present.sum(), (w > 0).sum(), np.isnan(w).sum()
    return np.array([*counts, w.sum(), w @ w, w @ variance, w @ square, variance.sum()])


def _scaled(strip: int, baseline: Baseline, weights: Array, layout: Layout, by: Array) -> Array:
    return np.where(baseline.absent, 0, weights * by[layout.locate(strip)[0]])


def _levels(baseline: Baseline, weights: Array) -> Array:
    used = weights[(baseline.variance > 0) & (weights > 0)]
    return np.array(np.unique(np.round(_LEVELS_PER_OCTAVE * np.log2(used)), return_counts=True))


@dataclass(frozen=True, eq=False)
class Anomalies:
    """The anomalies X (n × p), the metric W, and the samples' weights Ω."""

    passes: Passes  # whose kernels are given X
    preparation: Preparation
    baselines: PerStrip[Baseline]
    counts: Array  # of the values present in each sample
    omega: Array  # zero at missing samples; it sums to n
    weights: PerStrip[Array]  # the diagonal W, or the diagonal that scales a full one
    matrix: Matrix | None  # a full W
    energies: Energies | None  # under a full W
    cells: int  # with data and weight
    total_weight: float
    effective_cells: float
    diagonal_variance: float
    rounding: float  # the share of the variance that is the stored values' rounding

    @property
    def field(self) -> Field:
        return self.passes.field

    @property
    def present(self) -> Array:
        return self.counts > 0

    @property
    def n(self) -> int:
        """The samples in use."""
        return int((self.omega > 0).sum())

    @property
    def rank(self) -> int:
        return min(self.n - self.preparation.centred, self.cells)

    @cached_property
    def total_variance(self) -> float:
        """The trace of S W. Off-diagonal weights meet covariances, which the survey lacks."""
        if self.energies is None:
            return self.diagonal_variance
        return float(self.omega @ self.energies.by_sample) / (self.n - 1)

    @property
    def floor(self) -> float:
        """The largest eigenvalue that rounding the stored values could account for."""
        edge = (self.n**-0.5 + self.effective_cells**-0.5) ** 2
        return self.rounding * self.total_variance * edge

    @cached_property
    def diagonal(self) -> PerStrip[Array]:
        """The diagonal of W, full or not."""
        return self.weights if self.matrix is None else self.passes.split(self.matrix.diagonal())

    @cached_property
    def weight_levels(self) -> Array:
        """The weights of the cells that vary, as rows of values and counts, to within 1%."""
        found = self.passes.map("weights", _levels, self.baselines, self.weights)
        by_strip = self.passes.gather(found)
        levels, counts = np.hstack(list(by_strip.values()))
        distinct, which = np.unique(levels, return_inverse=True)
        return np.array([2 ** (distinct / _LEVELS_PER_OCTAVE), np.bincount(which, counts)])

    @cached_property
    def cell_weights(self) -> Array:
        """``weights`` for all p cells, on the client."""
        return self.passes.join(self.weights)

    @cached_property
    def prepare_series(self) -> SeriesPreparation:
        """What makes anomalies of series that are sums of the stored values over cells."""
        return SeriesPreparation(self.preparation.design, self.omega, self.preparation.centred)

    def weigh(self, patterns: Array) -> Array:
        """W · patterns (p × b)."""
        if self.matrix is None:
            return self.cell_weights[:, None] * patterns
        return self.matrix @ patterns


def anomalies_of(
    raw: Passes, preparation: Preparation, metric: Metric, found: Findings
) -> Anomalies:
    """Check what the survey found, scale the weights, and have later passes remove the baseline."""
    layout, baselines, present = raw.layout, found.baselines, found.counts > 0
    given = raw.map("weights", raw_weights, STRIP, layout, metric.parts)
    by_strip = raw.gather(raw.map("total-variance", _totals, baselines, given))
    by_part = [sum(by_strip[s] for s in layout.strips_of(i)) for i in range(len(metric.parts))]
    totals = _Totals(*np.array(by_part).T)
    omega = present * (1.0 if preparation.sample_weights is None else preparation.sample_weights)
    _check(raw.field, totals, found, omega, preparation.gappy)
    factors = np.array([one.scalar for one in metric.parts], float)
    if metric.equalise:
        factors /= totals.variance
    else:
        factors /= np.where([one.normalised for one in metric.parts], totals.weight, 1)
    weights = raw.keep(raw.map("weights", _scaled, STRIP, baselines, given, layout, factors))
    total_weight, variance = float(factors @ totals.weight), float(factors @ totals.variance)

    empty = None if present.all() else ~present
    remover = BaselineRemover(preparation.design, empty, preparation.gappy)
    passes = raw.over_anomalies(remover, baselines)
    if not all(1e-12 < v < 1e12 for v in (variance, *totals.plain_variance / totals.cells)):
        passes.promote()  # products of such numbers would leave float32's range
    matrix = energies = None
    if metric.matrix is not None:
        matrix = metric.matrix.scaled(np.sqrt(passes.join(weights)))
        base = passes.split(matrix.base) if isinstance(matrix, LowRank) else weights
        energies = Energies(passes, base, matrix)
    resolution = float(np.finfo(raw.field.precision).eps)
    return Anomalies(
        passes,
        preparation,
        baselines,
        found.counts,
        omega * np.count_nonzero(omega) / omega.sum(),
        weights,
        matrix,
        energies,
        cells=int(totals.used.sum()),
        total_weight=total_weight,
        effective_cells=total_weight**2 / float(factors**2 @ totals.squared_weight),
        diagonal_variance=variance,
        rounding=float(factors @ totals.mean_square) / variance * resolution**2 / 3,
    )


def _check(field: Field, totals: _Totals, found: Findings, omega: Array, gappy: bool) -> None:
    counts, pairs = found.counts, zip(field.parts, found.masked, strict=True)
    by_range = "".join(
        f" {count:,} values of {part.name} lie outside its valid range, {valid}; if that is wrong, "
        "pass valid_range='ignore' (--valid-range ignore)."
        for part, count in pairs
        if count and (valid := part.stored.declared.valid)
    )
    for index, part in enumerate(field.parts):
        if not totals.cells[index]:
            raise InputError(
                f"Every value of {part.name} is missing. Check the selection.{by_range}"
            )
        if totals.unweighted[index]:
            raise InputError(
                f"The weights are NaN at {totals.unweighted[index]:.0f} cells where "
                f"{part.name} has data. Use 0 to leave a cell out: weights.fillna(0)."
            )
        if not totals.used[index]:
            raise InputError(f"The weights are zero wherever {part.name} has data.")
    if (n := np.count_nonzero(omega)) < 2:
        raise InputError(f"The data have {n} usable sample; a covariance needs two.")
    entries = int(totals.cells.sum()) * np.count_nonzero(counts)
    if not gappy and (gaps := entries - int(counts.sum())):
        raise InputError(
            f"The data have {gaps:,} scattered gaps ({gaps / entries:.2%} of the values, apart "
            "from cells and samples that are wholly missing). Use gappy_eof (teraeof gappy)."
            + by_range
        )
    if not totals.variance.all():
        name = field.parts[int(np.argmin(totals.variance))].name
        raise InputError(f"{name} does not vary in time once prepared, so it has no modes.")
    if (missing := np.flatnonzero(counts == 0)).size:
        first = times.label(field.per_row(field.time.values)[missing[0]])
        warn(
            f"{len(missing)} of {field.n} time steps are wholly missing, the first "
            f"at {first}. They are left out, and are NaN in the PCs.{by_range}"
        )
