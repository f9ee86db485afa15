"""The prepared field: what is left to multiply once the survey is done, and its weights."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from teraeof.arrays import Array
from teraeof.cf import times
from teraeof.errors import InputError, warn
from teraeof.graph.passes import Passes
from teraeof.graph.strips import PerStrip
from teraeof.graph.tally import Panel, Tally
from teraeof.operators import kernels, pairs
from teraeof.operators.survey import Preparation
from teraeof.planning.layout import Layout
from teraeof.preparation.baseline import Baseline, BaselineRemover
from teraeof.weights.matrices import Explicit, LowRank, Matrix
from teraeof.weights.metric import CellWeights, Metric

_LEVELS_PER_OCTAVE = 64
_SUMS = ("cells", "used", "unweighted", "weight", "weight²", "variance", "square", "plain")


def raw_weights(strip: int, layout: Layout, parts: tuple[CellWeights, ...]) -> Array:
    part, tile = layout.locate(strip)
    return parts[part].tile(layout.columns[part].slices(tile))


def _sums(_: int, baseline: Baseline, weights: Array) -> Array:
    present = ~np.isnan(baseline["mean"])
    w, variance = weights[present], baseline["variance"][present]
    scale = baseline["scale"][present] if "scale" in baseline else np.ones(1)
    square = (baseline["mean"][present] / np.where(scale > 0, scale, np.inf)) ** 2 + variance
    counts = present.sum(), (w > 0).sum(), np.isnan(w).sum()
    return np.array([*counts, w.sum(), w @ w, w @ variance, w @ square, variance.sum()])


def _scaled(strip: int, baseline: Baseline, weights: Array, layout: Layout, by: Array) -> Array:
    return np.where(np.isnan(baseline["mean"]), 0, weights * by[layout.locate(strip)[0]])


def _levels(_: int, baseline: Baseline, weights: Array) -> Array:
    used = weights[(baseline["variance"] > 0) & (weights > 0)]
    return np.array(np.unique(np.round(_LEVELS_PER_OCTAVE * np.log2(used)), return_counts=True))


def _low_rank_terms(
    panel: Panel, tally: Tally, base: kernels.ByStrip, factors: kernels.ByStrip
) -> None:
    kernels.energies(panel, tally, base)
    kernels.to_time(panel, tally, factors, "factors")


@dataclass(frozen=True, eq=False)
class Surveyed:
    """The survey's findings, as a checkpoint keeps them."""

    baselines: PerStrip
    counts: Array  # values present in each sample


class Anomalies:
    """X, W and Ω (the samples' weights, zero where a sample is missing)."""

    def __init__(
        self, passes: Passes, preparation: Preparation, metric: Metric, found: Surveyed
    ) -> None:
        self.passes, self.preparation, self.baselines = passes, preparation, found.baselines
        self.layout, self.field, self.counts = passes.layout, passes.field, found.counts
        self.present = found.counts > 0
        omega = self.present * (
            1.0 if preparation.sample_weights is None else preparation.sample_weights
        )
        self.n = int((omega > 0).sum())
        raw = passes.map("weights", raw_weights, self.layout, metric.parts)
        by_strip = passes.gather(passes.map("total-variance", _sums, self.baselines, raw))
        by_part = [
            sum(by_strip[s] for s in self.layout.strips_of(i)) for i in range(len(metric.parts))
        ]
        sums = dict(zip(_SUMS, np.array(by_part).T, strict=True))
        self._check(sums)
        self.omega = omega * self.n / omega.sum()
        factors = np.array([one.scalar for one in metric.parts], float)
        if metric.equalise:
            factors /= sums["variance"]
        else:
            factors /= np.where([one.normalised for one in metric.parts], sums["weight"], 1)
        scaled = passes.map("weights", _scaled, self.baselines, raw, self.layout, factors)
        self.weights = passes.keep(scaled)
        self.cells = int(sums["used"].sum())
        self.total_weight = float(factors @ sums["weight"])
        self.effective_cells = self.total_weight**2 / float(factors**2 @ sums["weight²"])
        self._diagonal_variance = float(factors @ sums["variance"])
        self.rank = min(self.n - (preparation.terms.anomaly is not None), self.cells)
        empty = None if self.present.all() else ~self.present
        passes.prepare(
            BaselineRemover(preparation.design, empty, preparation.gappy), self.baselines
        )
        if not all(
            1e-12 < v < 1e12 for v in (self._diagonal_variance, *sums["plain"] / sums["cells"])
        ):
            passes.promote()  # products of such numbers would leave float32's range
        self.matrix: Matrix | None = None
        self._energy_sums: dict[str, Array] = {}
        if metric.matrix is not None:
            self.matrix = metric.matrix.scaled(np.sqrt(self.diagonal))
            self.request_energies()
        rounding = float(factors @ sums["square"]) / self._diagonal_variance
        self._rounding = rounding * float(np.finfo(self.field.precision).eps) ** 2 / 3

    def _check(self, sums: dict[str, Array]) -> None:
        for index, part in enumerate(self.field.parts):
            own = {name: values[index] for name, values in sums.items()}
            if not own["cells"]:
                raise InputError(f"Every value of {part.name} is missing. Check the selection.")
            if own["unweighted"]:
                raise InputError(
                    f"The weights are NaN at {own['unweighted']:.0f} cells where {part.name} has "
                    "data. Use 0 to leave a cell out: weights.fillna(0)."
                )
            if not own["used"]:
                raise InputError(f"The weights are zero wherever {part.name} has data.")
        if self.n < 2:
            raise InputError(f"The data have {self.n} usable sample; a covariance needs two.")
        entries = int(sums["cells"].sum()) * int(self.present.sum())
        if not self.preparation.gappy and (gaps := entries - int(self.counts.sum())):
            raise InputError(
                f"The data have {gaps:,} scattered gaps ({gaps / entries:.2%} of the values, apart "
                "from cells and samples that are wholly missing). Use gappy_eof (teraeof gappy)."
            )
        if not sums["variance"].all():
            name = self.field.parts[int(np.argmin(sums["variance"]))].name
            raise InputError(f"{name} does not vary in time once prepared, so it has no modes.")
        if (missing := np.flatnonzero(~self.present)).size:
            first = times.label(self.field.per_row(self.field.time.values)[missing[0]])
            warn(
                f"{len(missing)} of {len(self.present)} time steps are wholly missing, the first "
                f"at {first}. They are left out, and are NaN in the PCs."
            )

    @property
    def floor(self) -> float:
        """The largest eigenvalue that rounding the stored values could account for."""
        edge = (self.n**-0.5 + self.effective_cells**-0.5) ** 2
        return self._rounding * self.total_variance * edge

    @cached_property
    def sign_weights(self) -> PerStrip:
        """The diagonal of W, full or not."""
        if self.matrix is None:
            return self.weights
        return self.passes.spread(self.layout.split(self.matrix.diagonal()))

    @cached_property
    def weight_levels(self) -> Array:
        """The weights of the cells that vary, as rows of values and counts, to within 1%."""
        by_strip = self.passes.gather(
            self.passes.map("weights", _levels, self.baselines, self.weights)
        )
        levels, counts = np.hstack(list(by_strip.values()))
        distinct, which = np.unique(levels, return_inverse=True)
        return np.array([2 ** (distinct / _LEVELS_PER_OCTAVE), np.bincount(which, counts)])

    @cached_property
    def diagonal(self) -> Array:
        return self.layout.join(self.passes.gather(self.weights))

    def weigh(self, patterns: Array) -> Array:
        return self.diagonal[:, None] * patterns if self.matrix is None else self.matrix @ patterns

    def spread(self, patterns: Array) -> PerStrip:
        return self.passes.spread(self.layout.split(patterns.astype(self.passes.dtype)))

    @cached_property
    def low_rank_base(self) -> PerStrip:
        assert isinstance(self.matrix, LowRank)
        return self.passes.spread(self.layout.split(self.matrix.base))

    def _energy_kernel(self) -> tuple[Any, ...] | None:
        """None where W couples cells that no panel holds together."""
        if self.matrix is None:
            return kernels.energies, self.weights
        if isinstance(self.matrix, LowRank):
            factors = self.passes.spread(
                self.layout.split(self.matrix.factors.astype(self.passes.dtype))
            )
            return _low_rank_terms, self.low_rank_base, factors
        return (pairs.coupled, self.layout, self.matrix) if self.layout.kind == "maps" else None

    def request_energies(self) -> None:
        """Have the next whole pass bring them along, which saves them a read of their own."""
        if kernel := self._energy_kernel():
            self.passes.ride_along(self._energy_sums.update, *kernel)

    def energy_sums(self) -> dict[str, Array]:
        if not self._energy_sums:
            self.passes.withdraw(self._energy_sums.update)
            if kernel := self._energy_kernel():
                self._energy_sums.update(self.passes.fold("total-variance", *kernel)[0])
            else:
                assert isinstance(self.matrix, Explicit)
                self._energy_sums["energy"] = pairs.coupled_energies(self.passes, self.matrix)
            self.passes.tracker.finish("total variance")
        return self._energy_sums

    @property
    def energies(self) -> Array:
        """xᵀ W x for each sample."""
        sums = self.energy_sums()
        if not isinstance(self.matrix, LowRank):
            return sums["energy"]
        return sums["energy"] + ((sums["factors"] @ self.matrix.core) * sums["factors"]).sum(1)

    @cached_property
    def total_variance(self) -> float:
        """Off-diagonal weights meet covariances, which the survey does not gather."""
        if self.matrix is None:
            return self._diagonal_variance
        return float(self.omega @ self.energies) / (self.n - 1)
