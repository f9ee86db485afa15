"""The covariance operator, in whichever space lets a step cost the fewest reads."""

from typing import Any

import numpy as np

from teraeof.arrays import Array, Rng
from teraeof.errors import InputError
from teraeof.graph.strips import PerStrip
from teraeof.graph.tasks import Call
from teraeof.operators import kernels
from teraeof.operators.anomalies import Anomalies
from teraeof.operators.coarse_copy import CoarseCopy
from teraeof.operators.rounding import measure_rounding
from teraeof.operators.spaces import MapsOnClient, MapsOnWorkers, weigh_maps
from teraeof.operators.time_transforms import IdentityTransform, View
from teraeof.solvers.coarse import CoarseModes
from teraeof.solvers.interface import Modes, Span
from teraeof.solvers.subspaces import Block, InMemory, descending_eigh, inner, norms
from teraeof.weights.matrices import LowRank

_UNSEEN = 1e-9  # weights below this share of the largest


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
        self.view = view or IdentityTransform(anomalies.omega)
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

    @property
    def root(self) -> Array:
        """Ω^½, as a column."""
        return np.sqrt(self.view.omega)[:, None]

    def coarse_modes(self, copy: CoarseCopy, rng: Rng) -> CoarseModes:
        """Return the leading eigenvectors of Ω^½ S Sᵀ Ω^½ / (n − 1), with the coarse copy S."""
        view, leading = self.view, copy.summary.leading

        def scatter(block: Array) -> Array:
            patterns = leading.T @ view.expand(self.root * block)
            return self.root * view.collect(leading @ patterns) / self.divisor

        def sample(count: int, rng: Rng) -> Array:
            width = view.copies * count
            series = sum(one @ rng.standard_normal((one.shape[1], width)) for one in copy.summary)
            return self.root * view.collect(np.asarray(series)) / np.sqrt(self.divisor)

        rank = min(leading.shape[1], len(view.omega))
        return CoarseModes.of(scatter, sample, view.copies * copy.largest_within, rank, rng)

    def patterns_of(self, series: Array, name: str = "patterns", **how: Any) -> PerStrip[Array]:
        """Xᵀ · series, in one read. ``how`` goes to ``Passes.fold``."""
        series = series.astype(self.passes.dtype)
        return self.passes.fold(name, kernels.project_on_series, series, **how).by_strip

    def _series_of(self, patterns: PerStrip[Any]) -> Array:
        """X · patterns, in one read."""
        return self.passes.fold("project-to-time", kernels.project_on_patterns, patterns).by_row


class CovarianceOnMaps(_Covariance):
    """S W on patterns (p × b): one read of panels of maps.

    The half-products X W V are the PCs, so finishing takes no further read.
    """

    on_maps = True

    def __init__(self, anomalies: Anomalies, view: View | None = None) -> None:
        super().__init__(anomalies, view)
        self.space: MapsOnWorkers | MapsOnClient
        if self.passes.schedule.has_basis_on_workers:
            self.space = MapsOnWorkers(anomalies)
        else:
            self.space = MapsOnClient.of(anomalies, self.view.copies)

    def from_series(self, series: Array) -> Block:
        """Xᵀ Ω · series, with the series brought to a size that float32 can hold."""
        lengths = np.linalg.norm(series, axis=0)
        block = self._images_of(series / np.where(lengths > 0, lengths, 1))
        self.passes.tracker.finish("start")
        return block

    def apply(self, block: Block) -> tuple[Block, Array]:
        """S W V and X W V."""
        patterns = self.space.weighted_strips(block)
        if self.view.copies > 1:  # a window of lags may lie in several panels
            series = self.view.collect(finite(self._series_of(patterns)))
            return self._images_of(series), series

        call = Call(kernels.multiply_maps, [patterns, self.view.omega / self.divisor], joins_strips=True)
        (found,) = self.passes.fold_together("project", [call], rounded=True)
        return self.space.block_of(found.by_strip, block.shape[1]), finite(found.by_row)

    def _images_of(self, series: Array) -> Block:
        scaled = self.view.expand(self.view.omega[:, None] * series / self.divisor)
        strips = self.patterns_of(scaled, "project-to-space", rounded=True)
        return self.space.block_of(strips, series.shape[1])

    def finish(self, span: Span) -> Modes:
        space, passes, weights = self.space, self.passes, self.anomalies.weights
        values, identity = self.variances(span.series), np.eye(len(span))
        regressions: Block = space.combine([span.images], identity / values)
        errors = space.combine([regressions, span.vectors], np.vstack([identity, -identity]))

        # The iteration cannot see cells that W ignores; Baldwin's Eq. 4.1 gives their values.
        seen_above = np.inf
        if self.anomalies.matrix is None:
            largest = passes.gather(passes.map("weights", np.max, weights))
            seen_above = _UNSEEN * max(largest.values())
        given = space.strips_of(span.vectors), space.strips_of(regressions), weights, seen_above
        patterns = passes.keep(passes.map("patterns", _where_seen, *given, self.view.copies))
        return Modes(values, span.series, patterns, norms(space, errors))


def _where_seen(
    vectors: Array, regressions: Array, weights: Array, seen_above: float, copies: int
) -> Array:
    patterns = np.where(weights[:, None] > seen_above, vectors, regressions)
    return patterns.reshape(len(patterns), copies, patterns.shape[1] // copies)


def _squares(sums: Array, weights: Array) -> Array:
    return np.einsum("ij,ij,i->j", sums, sums, weights, dtype=float)


def _weighted_gram(patterns: Array, weights: Array) -> Array:
    scaled = (patterns * np.sqrt(weights)[:, None, None]).reshape(-1, patterns.shape[2])
    return inner(scaled, scaled)


def _mixed(patterns: Array, mixing: Array) -> Array:
    leading = patterns[:, :, : len(mixing)]
    mixed = leading.reshape(-1, len(mixing)) @ mixing.astype(patterns.dtype)
    return mixed.reshape(*leading.shape[:2], mixing.shape[1])


class CovarianceOnSeries(_Covariance):
    """X W Xᵀ on series (n × b): one read of panels of series, and two of other panels.

    The basis is only n long, and nothing p long need leave the workers. A last read gives the
    patterns and their residuals.
    """

    on_maps = False

    @property
    def size(self) -> int:
        return len(self.view.omega)

    @property
    def space(self) -> InMemory:
        return InMemory(self.size)

    def from_series(self, series: Array) -> Array:
        return self.root * series

    def squares(self, strips: PerStrip) -> Array:
        """The squared W-norm of each column that ``patterns_of`` made."""
        if self.anomalies.matrix is not None:
            whole = self.passes.join(strips, float)
            return np.einsum("ij,ij->j", whole, self.anomalies.weigh(whole)).clip(0)
        return self.passes.sum("residual", _squares, strips, self.anomalies.weights)

    def gram(self, series: Array) -> Array:
        """X W Xᵀ times series over the field's own samples."""
        matrix, energies = self.anomalies.matrix, self.anomalies.energies
        if matrix is None or energies is None:
            return self._diagonal_gram(series, self.anomalies.weights)
        if isinstance(matrix, LowRank):
            base = self._diagonal_gram(series, energies.diagonal_weights) if matrix.base.any() else 0
            return base + energies.on_factors @ (matrix.core @ (energies.on_factors.T @ series))
        patterns = self.passes.join(self.patterns_of(series, "project-to-space"), float)
        return self._series_of(self.split(matrix @ patterns))

    def _diagonal_gram(self, series: Array, weights: PerStrip[Array]) -> Array:
        passes = self.passes
        if passes.layout.kind == "series":
            series = series.astype(passes.dtype)
            return passes.fold("project", kernels.multiply_series, series, weights).by_row

        maps = self.patterns_of(series, "project-to-space", rounded=True)
        maps = passes.keep(passes.map("weigh", weigh_maps, maps, weights, passes.dtype))
        return self._series_of(maps)

    def apply(self, block: Array) -> tuple[Array, Array]:
        """Ω^½ X W Xᵀ Ω^½ Y / (n − 1), and the same before its last two factors."""
        series = self.view.collect(finite(self.gram(self.view.expand(self.root * block))))
        return self.root * series / self.divisor, series

    def half_product(self, block: Array) -> tuple[PerStrip[Array], Array]:
        """Xᵀ Ω^½ Y / √(n − 1) as cells × copies × b, and those maps' inner products."""
        series = self.view.expand(self.root * block / np.sqrt(self.divisor))
        maps = self._by_copy(series)
        products = finite(self._inner_products(maps))
        self.passes.tracker.finish("patterns")
        return maps, products

    def modes_of(
        self, maps: PerStrip[Array], mixing: Array, vectors: Array, values: Array
    ) -> Modes:
        scaled = vectors * np.sqrt(values * self.divisor)
        pcs = np.divide(scaled, self.root, out=np.full_like(scaled, np.nan), where=self.root > 0)
        patterns = self.passes.keep(self.passes.map("patterns", _mixed, maps, mixing))
        return Modes(values, pcs, patterns, np.empty(0))

    def _by_copy(self, series: Array) -> PerStrip[Array]:
        maps = self.patterns_of(series, rounded=True)
        return self.passes.keep(self.passes.map("patterns", self.view.by_copy, maps))

    def finish(self, span: Span) -> Modes:
        """Rounding leaks the strong modes into the weak ones, and S W magnifies that leak beyond
        any tolerance. Making each mode orthogonal to those before it takes it out again."""
        view, passes, count = self.view, self.passes, len(span)
        scaled = self.root * span.vectors
        singular = np.sqrt(np.einsum("ij,ij->j", scaled.conj(), span.series).real)
        pcs, making = span.series / singular, scaled / singular
        # The PCs of Ritz vectors in time are correlated, by the product of their residuals.
        rotation = descending_eigh(inner(pcs, view.omega[:, None] * pcs))[1]
        pcs, making = pcs @ rotation, making @ rotation
        pcs = pcs @ _gram_schmidt(inner(pcs, view.omega[:, None] * pcs))
        values = self.variances(pcs)
        missing = view.omega[:, None] * pcs / (self.divisor * values) - making
        strips = self._by_copy(view.expand(np.hstack([making, missing])))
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
        times_w = anomalies.weigh(whole.reshape(len(whole), -1))
        return inner(*(array.reshape(-1, whole.shape[2]) for array in (whole, times_w)))


def _gram_schmidt(gram: Array) -> Array:
    """The mixing that makes each column orthogonal to those before it, and otherwise leaves it."""
    lengths = np.sqrt(gram.diagonal().real)
    upper = np.linalg.cholesky(gram / np.outer(lengths, lengths)).conj().T
    return np.triu(np.linalg.inv(upper)) * upper.diagonal() * lengths / lengths[:, None]


Covariance = CovarianceOnMaps | CovarianceOnSeries


def covariance_of(anomalies: Anomalies, view: View | None = None) -> Covariance:
    """The form that takes the fewest reads in the layout that was planned."""
    if anomalies.passes.layout.kind == "maps":
        return CovarianceOnMaps(anomalies, view)
    return CovarianceOnSeries(anomalies, view)
