"""The covariance operator, in whichever space lets a step cost the fewest reads."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from teraeof.arrays import Array
from teraeof.errors import InputError
from teraeof.graph.executor import on_threads
from teraeof.graph.strips import PerStrip
from teraeof.operators import kernels
from teraeof.operators.anomalies import Anomalies
from teraeof.operators.rounding import measure_rounding
from teraeof.operators.views import Plain, View
from teraeof.planning.layout import runs
from teraeof.solvers.interface import Modes, Span
from teraeof.solvers.subspaces import descending_eigh, inner, norms
from teraeof.weights.matrices import LowRank


def finite(values: Array) -> Array:
    if not np.isfinite(values).all():
        raise InputError(
            "A pass met missing or infinite values where the first found none: the data changed "
            "during the run. Run again once they are complete."
        )
    return values


class _Covariance:
    """What the two forms of the operator share. S = Xᵀ Ω X / (n − 1), with X seen in ``view``."""

    def __init__(self, anomalies: Anomalies, view: View | None = None) -> None:
        self.anomalies, self.passes = anomalies, anomalies.passes
        self.view = view or Plain(anomalies.omega)
        self.divisor = float(self.view.omega.sum()) - 1
        self.copy_error = measure_rounding(anomalies)

    @property
    def floor(self) -> float:
        return self.anomalies.floor * self.view.copies

    @property
    def epsilon(self) -> float:
        return float(np.finfo(self.passes.dtype).eps)

    def promote(self) -> bool:
        return self.passes.promote()

    def read_exactly(self) -> None:
        if self.passes.source.form == "rounded":
            self.passes.source.drop_cache()
        self.copy_error = np.zeros(2)

    def split(self, patterns: Array) -> PerStrip[Array]:
        return self.passes.split(patterns.astype(self.passes.dtype))

    def variances(self, pcs: Array) -> Array:
        return self.view.omega @ np.abs(pcs) ** 2 / self.divisor


class CovarianceOnMaps(_Covariance):
    """S W on patterns (p × b): one read of panels of maps.

    The half-products X W V are the PCs, so finishing takes no further read.
    """

    finish_is_free = True

    @property
    def size(self) -> int:
        return self.passes.field.p * self.view.copies

    def weigh(self, block: Array) -> Array:
        by_cell = block.reshape(self.passes.field.p, -1)
        return self.anomalies.weigh(by_cell).reshape(block.shape) if block.size else block

    def apply(self, block: Array, only: Array | None = None) -> tuple[Array, Array]:
        """S W V and X W V, from all panels or ``only`` some."""
        omega = self.view.omega
        inputs = self.split(self.weigh(block)), None if (omega == 1).all() else omega
        found = self.passes.fold("project", kernels.on_maps, *inputs, only=only, rounded=True)
        images = self.passes.join(found.by_strip, float)
        images /= self.divisor
        return images, finite(found.by_row)

    def finish(self, span: Span) -> Modes:
        values = self.variances(span.series)
        regressions = span.images / values
        residuals = norms(regressions - span.vectors, self.weigh)
        # The iteration cannot see cells that W ignores; Baldwin's Eq. 4.1 gives their values.
        weights = np.repeat(self.anomalies.cell_weights, self.view.copies)
        unseen = (weights <= 1e-9 * weights.max()) | (self.anomalies.matrix is not None)
        patterns = np.where(unseen[:, None], regressions, span.vectors)
        by_cell = self.passes.split(patterns.reshape(self.passes.field.p, self.view.copies, -1))
        return Modes(values, span.series, by_cell, residuals)


def _weighted(sums: Array | None, weights: Array, dtype: np.dtype[Any]) -> Array | None:
    return None if sums is None else (sums * weights[:, None]).astype(dtype)


def _scatter(values: Array, series: Array) -> Array:
    return values @ kernels.times_series(values, series)


def _squares(sums: Array, weights: Array) -> Array:
    return np.einsum("ij,ij,i->j", sums, sums, weights, dtype=float)


def _weighted_gram(patterns: Array, weights: Array) -> Array:
    scaled = (patterns * np.sqrt(weights)[:, None, None]).reshape(-1, patterns.shape[2])
    return inner(scaled, scaled)


def _mixed(patterns: Array, mixing: Array) -> Array:
    leading = patterns[:, :, : len(mixing)]
    return (leading.reshape(-1, len(mixing)) @ mixing.astype(patterns.dtype)).reshape(leading.shape)


class CovarianceOnSeries(_Covariance):
    """X W Xᵀ on series (n × b): one read of panels of series, and two of other panels.

    The basis is only n long, and nothing p long need leave the workers. A last read gives the
    patterns and their residuals.
    """

    finish_is_free = False

    @property
    def size(self) -> int:
        return len(self.view.omega)

    def weigh(self, block: Array) -> Array:
        return block

    def patterns_of(self, series: Array, name: str = "patterns", **how: Any) -> PerStrip[Array]:
        """Xᵀ · series, in one read. ``how`` goes to ``Passes.fold``."""
        series = series.astype(self.passes.dtype)
        return self.passes.fold(name, kernels.project_on_series, series, **how).by_strip

    def sampled(self) -> Callable[[Array], Array]:
        """The operator from every few cells alone. Its leading series are roughly the whole's."""
        passes, root = self.passes, np.sqrt(self.view.omega)[:, None]
        given = self.anomalies.weights, passes.schedule.sample_stride, passes.dtype
        columns = passes.fold("sample", kernels.sampled_cells, *given).totals
        strips = sorted(columns)
        shares = [
            [strips[i] for i in run]
            for run in runs(0, len(strips), passes.schedule.resources.slots)
        ]
        samples = on_threads([partial(np.hstack, [columns.pop(k) for k in own]) for own in shares])

        def scatter(block: Array) -> Array:
            series = (root * block).astype(samples[0].dtype)
            return root * sum(on_threads([partial(_scatter, one, series) for one in samples]))

        return scatter

    def _series_of(self, patterns: PerStrip[Any], only: Array | None = None) -> Array:
        name, kernel = "project-to-time", kernels.project_on_patterns
        return self.passes.fold(name, kernel, patterns, only=only).by_row

    def squares(self, strips: PerStrip) -> Array:
        """The squared W-norm of each column that ``patterns_of`` made."""
        if self.anomalies.matrix is not None:
            return norms(self.passes.join(strips, float), self.anomalies.weigh) ** 2
        return self.passes.sum("residual", _squares, strips, self.anomalies.weights)

    def gram(self, series: Array, only: Array | None = None) -> Array:
        """X W Xᵀ times series over the field's own samples."""
        matrix, energies = self.anomalies.matrix, self.anomalies.energies
        if matrix is None or energies is None:
            return self._diagonal_gram(series, self.anomalies.weights, only)
        if isinstance(matrix, LowRank):
            base = self._diagonal_gram(series, energies.weights, None) if matrix.base.any() else 0
            return base + energies.on_factors @ (matrix.core @ (energies.on_factors.T @ series))
        patterns = self.passes.join(self.patterns_of(series, "project-to-space"), float)
        return self._series_of(self.split(matrix @ patterns))

    def _diagonal_gram(self, series: Array, weights: PerStrip[Array], only: Array | None) -> Array:
        passes = self.passes
        if passes.layout.kind == "series":
            series = series.astype(passes.dtype)
            return passes.fold("project", kernels.on_series, series, weights, only=only).by_row
        strips = self.patterns_of(series, "project-to-space", only=only, lazy=True, rounded=True)
        return self._series_of(passes.map("weigh", _weighted, strips, weights, passes.dtype), only)

    def apply(self, block: Array, only: Array | None = None) -> tuple[Array, Array]:
        """Ω^½ X W Xᵀ Ω^½ Y / (n − 1), and the same before its last two factors."""
        root = np.sqrt(self.view.omega)[:, None]
        series = self.view.collect(finite(self.gram(self.view.expand(root * block), only)))
        return root * series / self.divisor, series

    def finish(self, span: Span) -> Modes:
        """Rounding leaks the strong modes into the weak ones, and S W magnifies that leak beyond
        any tolerance. Making each mode orthogonal to those before it takes it out again."""
        view, passes, count = self.view, self.passes, len(span)
        weighted = np.sqrt(view.omega)[:, None] * span.vectors
        singular = np.sqrt(np.einsum("ij,ij->j", weighted.conj(), span.series).real)
        pcs, making = span.series / singular, weighted / singular
        # The PCs of Ritz vectors in time are correlated, by the product of their residuals.
        rotation = descending_eigh(inner(pcs, view.omega[:, None] * pcs))[1]
        pcs, making = pcs @ rotation, making @ rotation
        pcs = pcs @ _gram_schmidt(inner(pcs, view.omega[:, None] * pcs))
        values = self.variances(pcs)
        missing = view.omega[:, None] * pcs / (self.divisor * values) - making
        both = view.expand(np.hstack([making, missing]))
        strips = self.patterns_of(both, rounded=passes.schedule.sharded)
        strips = passes.keep(passes.map("patterns", view.by_copy, strips))
        gram = finite(self._inner_products(strips))
        mixing = _gram_schmidt(gram[:count, :count])
        leaked = np.triu(np.abs(inner(mixing, gram[:count, count:])) ** 2, 1).sum(0)
        residuals = np.sqrt(np.maximum(gram.diagonal()[count:].real - leaked, 0))
        patterns = passes.keep(passes.map("patterns", _mixed, strips, mixing))
        passes.tracker.finish("patterns", float(residuals.max(initial=0)))
        return Modes(values, pcs, patterns, residuals)

    def _inner_products(self, strips: PerStrip) -> Array:
        passes, anomalies = self.passes, self.anomalies
        if anomalies.matrix is None:
            return passes.sum("residual", _weighted_gram, strips, anomalies.weights)
        whole = passes.join(strips)
        weighted = anomalies.weigh(whole.reshape(len(whole), -1))
        return inner(*(array.reshape(-1, whole.shape[2]) for array in (whole, weighted)))


def _gram_schmidt(gram: Array) -> Array:
    """The mixing that makes each column orthogonal to those before it, and otherwise leaves it."""
    lengths = np.sqrt(gram.diagonal().real)
    upper = np.linalg.cholesky(gram / np.outer(lengths, lengths)).conj().T
    return np.triu(np.linalg.inv(upper)) * upper.diagonal() * lengths / lengths[:, None]


Covariance = CovarianceOnMaps | CovarianceOnSeries


def covariance_of(anomalies: Anomalies) -> Covariance:
    """The form that takes the fewest reads in the layout that was planned."""
    on_maps = anomalies.passes.layout.kind == "maps"
    return CovarianceOnMaps(anomalies) if on_maps else CovarianceOnSeries(anomalies)
