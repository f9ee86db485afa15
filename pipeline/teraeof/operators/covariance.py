"""The covariance operator, in whichever space lets a step cost the fewest reads."""

from typing import Any

import numpy as np

from teraeof.arrays import Array
from teraeof.errors import InputError
from teraeof.graph.strips import PerStrip
from teraeof.operators import kernels
from teraeof.operators.anomalies import Anomalies
from teraeof.operators.views import Plain, View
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
    def __init__(self, anomalies: Anomalies, view: View | None = None) -> None:
        self.anomalies, self.passes = anomalies, anomalies.passes
        self.view = view or Plain(anomalies.omega)
        self.divisor = float(self.view.omega.sum()) - 1

    @property
    def floor(self) -> float:
        return self.anomalies.floor * self.view.copies

    @property
    def epsilon(self) -> float:
        return float(np.finfo(self.passes.dtype).eps)

    def promote(self) -> bool:
        return self.passes.promote()

    def variances(self, pcs: Array) -> Array:
        return self.view.omega @ np.abs(pcs) ** 2 / self.divisor


class CovarianceOnMaps(_Covariance):
    """S W on patterns, for time panels. The half-products X W V are the PCs, so none is reread."""

    finish_is_free = True

    @property
    def size(self) -> int:
        return self.anomalies.layout.p * self.view.copies

    def weigh(self, block: Array) -> Array:
        by_cell = block.reshape(self.anomalies.layout.p, -1)
        return self.anomalies.weigh(by_cell).reshape(block.shape) if block.size else block

    def apply(self, block: Array, only: Array | None = None) -> tuple[Array, Array]:
        omega = self.view.omega
        totals, strips = self.passes.fold(
            "project",
            kernels.through_time,
            self.anomalies.spread(self.weigh(block)),
            None if (omega == 1).all() else omega,
            only=only,
            rounded=True,
        )
        images = self.passes.joined(strips, "patterns")
        images /= self.divisor
        return images, finite(totals["series"])

    def finish(self, span: Span) -> Modes:
        values = self.variances(span.series)
        regressions = span.images / values
        residuals = norms(regressions - span.vectors, self.weigh)
        # The iteration cannot see cells that W ignores; Baldwin's Eq. 4.1 gives their values.
        weights = np.repeat(self.anomalies.diagonal, self.view.copies)
        unseen = (weights <= 1e-9 * weights.max()) | (self.anomalies.matrix is not None)
        patterns = np.where(unseen[:, None], regressions, span.vectors)
        layout = self.anomalies.layout
        strips = layout.split(patterns.reshape(layout.p, self.view.copies, -1))
        return Modes(values, span.series, self.passes.spread(strips), residuals)


def _weighted(_: int, sums: dict[str, Array] | None, weights: Array, dtype: Any) -> Array | None:
    return None if sums is None else (sums["patterns"] * weights[:, None]).astype(dtype)


def _squares(_: int, sums: dict[str, Array], weights: Array) -> Array:
    return np.einsum("ij,ij,i->j", sums["patterns"], sums["patterns"], weights, dtype=float)


def _by_copy(_: int, sums: dict[str, Array], view: View) -> Array:
    return view.by_copy(sums["patterns"])


def _weighted_gram(_: int, patterns: Array, weights: Array) -> Array:
    scaled = (patterns * np.sqrt(weights)[:, None, None]).reshape(-1, patterns.shape[2])
    return inner(scaled, scaled)


def _mixed(_: int, patterns: Array, mixing: Array) -> Array:
    leading = patterns[:, :, : len(mixing)]
    return (leading.reshape(-1, len(mixing)) @ mixing.astype(patterns.dtype)).reshape(leading.shape)


class CovarianceOnSeries(_Covariance):
    """X W Xᵀ on series: one read on space panels, two on others. The basis is only n long, and
    nothing p long need leave the workers. A last read gives the patterns and their residuals."""

    finish_is_free = False

    @property
    def size(self) -> int:
        return len(self.view.omega)

    def weigh(self, block: Array) -> Array:
        return block

    def to_space(self, series: Array, name: str = "patterns", **how: Any) -> PerStrip:
        return self.passes.fold(name, kernels.to_space, series.astype(self.passes.dtype), **how)[1]

    def squares(self, strips: PerStrip) -> Array:
        """The squared W-norm of each column that ``to_space`` made."""
        if self.anomalies.matrix is not None:
            return norms(self.passes.joined(strips, "patterns"), self.anomalies.weigh) ** 2
        by_strip = self.passes.map("residual", _squares, strips, self.anomalies.weights)
        return sum(self.passes.gather(by_strip).values(), np.zeros(1))

    def gram(self, series: Array, only: Array | None = None) -> Array:
        """X W Xᵀ times series over the field's own samples."""
        passes, anomalies, matrix = self.passes, self.anomalies, self.anomalies.matrix
        if matrix is None:
            return self._diagonal_gram(series, anomalies.weights, only)
        if isinstance(matrix, LowRank):
            base = (
                self._diagonal_gram(series, anomalies.low_rank_base, None)
                if matrix.base.any()
                else 0
            )
            factors = anomalies.energy_sums()["factors"]
            return base + factors @ (matrix.core @ (factors.T @ series))
        patterns = matrix @ passes.joined(self.to_space(series, "project-to-space"), "patterns")
        return passes.fold("project-to-time", kernels.to_time, anomalies.spread(patterns))[0][
            "series"
        ]

    def _diagonal_gram(self, series: Array, weights: PerStrip, only: Array | None) -> Array:
        passes = self.passes
        if passes.layout.kind == "series":
            series = series.astype(passes.dtype)
            return passes.fold("project", kernels.through_space, series, weights, only=only)[0][
                "series"
            ]
        strips = self.to_space(series, "project-to-space", only=only, lazy=True, rounded=True)
        patterns = passes.map("weigh", _weighted, strips, weights, passes.dtype)
        return passes.fold("project-to-time", kernels.to_time, patterns, only=only)[0]["series"]

    def apply(self, block: Array, only: Array | None = None) -> tuple[Array, Array]:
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
        strips = passes.map(
            "patterns", _by_copy, self.to_space(view.expand(np.hstack([making, missing]))), view
        )
        strips = passes.keep(strips)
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
            by_strip = passes.map("residual", _weighted_gram, strips, anomalies.weights)
            return sum(passes.gather(by_strip).values(), np.zeros(1))
        whole = anomalies.layout.join(passes.gather(strips))
        weighted = anomalies.weigh(whole.reshape(len(whole), -1))
        return inner(*(array.reshape(-1, whole.shape[2]) for array in (whole, weighted)))


def _gram_schmidt(gram: Array) -> Array:
    """The mixing that makes each column orthogonal to those before it, and otherwise leaves it."""
    lengths = np.sqrt(gram.diagonal().real)
    upper = np.linalg.cholesky(gram / np.outer(lengths, lengths)).conj().T
    return np.triu(np.linalg.inv(upper)) * upper.diagonal() * lengths / lengths[:, None]
