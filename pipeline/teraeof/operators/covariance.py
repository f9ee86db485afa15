"""The covariance as an operator: something that multiplies a block of vectors, in a pass or two.

With the anomalies X (n × p), the samples' weights Ω and the cells' weights W, the covariance is

    S = Xᵀ Ω X / (n − 1).

A mode has a pattern e with S W e = λ e and eᵀ W e = 1, and the PC y = X W e, whose variance is λ
(Baldwin, Stephenson and Jolliffe 2009). Its *residual* is ‖S W e / λ − e‖, in the norm of W.

S is never formed. A solver is given one of two operators with the same eigenvalues, whichever
takes fewer reads: S W, whose vectors are maps, or Ω^½ X W Xᵀ Ω^½ / (n − 1), whose vectors are time
series. Arrays with a row for each cell stay on the workers, cut into *strips* of cells.

A *time transform*, such as lags, puts several transformed *copies* of X side by side in place of X.
Its ``expand`` comes before each product with Xᵀ, and its ``collect`` after each product with X.
"""

from typing import Any

import numpy as np

from teraeof.arrays import Array, Rng
from teraeof.errors import InputError
from teraeof.graph.strips import PerStrip
from teraeof.graph.tasks import KernelCall
from teraeof.operators import kernels
from teraeof.operators.anomalies import Anomalies
from teraeof.operators.coarse_copy import CoarseCopy
from teraeof.operators.quantization import measure_quantization_error
from teraeof.operators.spaces import MapsOnClient, MapsOnWorkers, weigh_maps
from teraeof.operators.time_transforms import IdentityTransform, TimeTransform
from teraeof.solvers.coarse import CoarseModes
from teraeof.solvers.interface import Modes, Span
from teraeof.solvers.subspaces import ArraySpace, Block, column_norms, descending_eigh, inner
from teraeof.weights.matrices import LowRankMatrix

_NEGLIGIBLE_WEIGHT = 1e-9  # as a share of the largest; a solver cannot see such a cell


def check_finite(values: Array) -> Array:
    """Return the sums of a pass, or raise if any of them is NaN or infinite."""
    if not np.isfinite(values).all():
        raise InputError(
            "A pass met missing or infinite values where the first found none: the data changed "
            "during the run. Run again once they are complete."
        )
    return values


class _Covariance:
    """What the two forms of the operator share.

    Attributes
    ----------
    time_transform
        The time transform, which by default leaves X as it is.
    divisor
        n − 1, for the samples in use.
    quantization_error
        [a, b], such that a quantized cache makes residuals uncertain by √(a λ + b) / λ.
    """

    def __init__(self, anomalies: Anomalies, time_transform: TimeTransform | None = None) -> None:
        self.anomalies = anomalies
        self.passes = anomalies.passes
        self.time_transform = time_transform or IdentityTransform(anomalies.sample_weights)
        self.divisor = float(self.time_transform.sample_weights.sum()) - 1
        self.quantization_error = measure_quantization_error(anomalies)

    @property
    def floor(self) -> float:
        """The largest eigenvalue that the rounding of the stored values could account for."""
        return self.anomalies.floor * self.time_transform.copies

    @property
    def epsilon(self) -> float:
        """The relative rounding error of the products."""
        return float(np.finfo(self.passes.dtype).eps)

    @property
    def root_sample_weights(self) -> Array:
        """Ω^½: the square roots of the samples' weights, as a column."""
        return np.sqrt(self.time_transform.sample_weights)[:, None]

    def promote_to_float64(self) -> bool:
        """Multiply in float64 from here on. Return False if that was so already."""
        return self.passes.promote_to_float64()

    def read_exactly(self) -> None:
        """Drop a quantized cache, so that later passes read the exact values from the source."""
        if self.passes.source.cache_encoding == "quantized":
            self.passes.source.drop_cache()
        self.quantization_error = np.zeros(2)

    def split(self, patterns: Array) -> PerStrip[Array]:
        """Cut whole maps (p × b) into strips, in the precision of the products."""
        return self.passes.split(patterns.astype(self.passes.dtype))

    def variances(self, pcs: Array) -> Array:
        """Return yᵀ Ω y / (n − 1) for each column y of the PCs."""
        return self.time_transform.sample_weights @ np.abs(pcs) ** 2 / self.divisor

    def patterns_of(
        self, series: Array, name: str = "patterns", **pass_options: Any
    ) -> PerStrip[Array]:
        """Return Xᵀ · series, from one pass. ``name`` labels that pass in the progress bar."""
        series = series.astype(self.passes.dtype)
        return self.passes.run_kernel(
            name, kernels.project_on_series, series, **pass_options
        ).by_strip

    def _series_of(self, patterns: PerStrip[Any]) -> Array:
        """Return X · patterns, from one pass."""
        return self.passes.run_kernel(
            "project-to-time", kernels.project_on_patterns, patterns
        ).by_row

    def coarse_modes(self, copy: CoarseCopy, rng: Rng) -> CoarseModes:
        """Return the leading eigenvalues and eigenvectors of Ω^½ C Cᵀ Ω^½ / (n − 1), with no pass.

        C is the coarse copy: a low-resolution copy of the data, with C Cᵀ ≈ X W Xᵀ. What is kept of
        it is some leading series L and some random ones N, with C Cᵀ = L Lᵀ + E[N Nᵀ].
        """
        transform = self.time_transform
        leading = copy.summary.leading

        def multiply(block: Array) -> Array:
            """Return that matrix times a block, with L in place of C."""
            patterns = leading.T @ transform.expand(self.root_sample_weights * block)
            return self.root_sample_weights * transform.collect(leading @ patterns) / self.divisor

        def draw(count: int, rng: Rng) -> Array:
            """Return random series that have that matrix as their covariance."""
            width = transform.copies * count
            noise = copy.summary.noise
            series = leading @ rng.standard_normal((leading.shape[1], width))
            series += noise @ rng.standard_normal((noise.shape[1], width))
            return self.root_sample_weights * transform.collect(series) / np.sqrt(self.divisor)

        rank = min(leading.shape[1], len(transform.sample_weights))
        largest_within = transform.copies * copy.largest_within
        return CoarseModes.from_covariance(multiply, draw, largest_within, rank, rng)


class CovarianceOnMaps(_Covariance):
    """S W, on blocks of maps V (p × b). A task holds whole maps, so a product takes one pass.

    That pass makes the PCs X W V on the way, so finishing takes no further one.
    """

    on_maps = True

    def __init__(self, anomalies: Anomalies, time_transform: TimeTransform | None = None) -> None:
        super().__init__(anomalies, time_transform)
        self.space: MapsOnWorkers | MapsOnClient  # where the solver's vectors are kept
        if self.passes.schedule.has_basis_on_workers:
            self.space = MapsOnWorkers(anomalies)
        else:
            self.space = MapsOnClient.of(anomalies, self.time_transform.copies)

    def from_series(self, series: Array) -> Block:
        """Return the maps that go with some rough PCs, up to a factor each, from one pass."""
        lengths = np.linalg.norm(series, axis=0)
        unit_series = series / np.where(lengths > 0, lengths, 1)  # or float32 might overflow
        block = self._covariance_maps(unit_series)
        self.passes.tracker.finish_step("start")
        return block

    def apply(self, block: Block) -> tuple[Block, Array]:
        """Return S W V and X W V for a block V."""
        weighted_maps = self.space.weighted_strips(block)
        if (
            self.time_transform.copies > 1
        ):  # a window of lags may lie in several tasks, so it takes two passes
            series = self.time_transform.collect(check_finite(self._series_of(weighted_maps)))
            return self._covariance_maps(series), series

        sample_factors = self.time_transform.sample_weights / self.divisor
        call = KernelCall(kernels.multiply_maps, [weighted_maps, sample_factors], joins_strips=True)
        (sums,) = self.passes.run_kernels("project", [call], narrow_sums=True)
        return self.space.block_of(sums.by_strip, block.shape[1]), check_finite(sums.by_row)

    def _covariance_maps(self, series: Array) -> Block:
        """Return Xᵀ Ω · series / (n − 1): each cell's covariance with each series."""
        scaled = self.time_transform.expand(
            self.time_transform.sample_weights[:, None] * series / self.divisor
        )
        strips = self.patterns_of(scaled, "project-to-space", narrow_sums=True)
        return self.space.block_of(strips, series.shape[1])

    def finish(self, span: Span) -> Modes:
        """Return the modes of approximate eigenvectors, with their residuals. It takes no pass.

        ``span`` holds the vectors e, their images S W e, and their series y = X W e.
        """
        space = self.space
        eigenvalues = self.variances(span.series)
        identity = np.eye(len(span))

        # S W e / λ = Xᵀ Ω y / (yᵀ Ω y) is the regression of the data on the PC (Eq. 4.1 of Baldwin
        # and others). For an exact mode it equals e.
        regressions: Block = space.combine([span.images], identity / eigenvalues)
        errors = space.combine([regressions, span.vectors], np.vstack([identity, -identity]))

        # The solver cannot see cells that W ignores, so the regression gives their values.
        negligible_weight = self._negligible_weight()
        patterns = self.passes.map(
            "patterns",
            _fill_unweighted_cells,
            space.strips_of(span.vectors),
            space.strips_of(regressions),
            self.anomalies.weights,
            negligible_weight,
            self.time_transform.copies,
        )
        return Modes(
            eigenvalues, span.series, self.passes.persist(patterns), column_norms(space, errors)
        )

    def _negligible_weight(self) -> float:
        """Return the weight up to which a cell's value in the solver's vectors is not trusted."""
        if self.anomalies.weight_matrix is not None:  # a full W may ignore any mixture of cells
            return np.inf
        largest_by_strip = self.passes.map("weights", np.max, self.anomalies.weights)
        return _NEGLIGIBLE_WEIGHT * max(self.passes.gather(largest_by_strip).values())


class CovarianceOnSeries(_Covariance):
    """Ω^½ X W Xᵀ Ω^½ / (n − 1), on blocks of time series U (n × b).

    A product takes one pass if a task holds whole series, and otherwise two. The solver's vectors
    are only n long, and nothing p long need leave the workers. A last pass gives the patterns.
    """

    on_maps = False

    @property
    def size(self) -> int:
        """The length of the vectors: the number of samples after the time transform."""
        return len(self.time_transform.sample_weights)

    @property
    def space(self) -> ArraySpace:
        """Where the solver's vectors are kept: in NumPy arrays on the client."""
        return ArraySpace(self.size)

    def from_series(self, series: Array) -> Array:
        """Return the vectors that go with some rough PCs: Ω^½ times them."""
        return self.root_sample_weights * series

    def apply(self, block: Array) -> tuple[Array, Array]:
        """Return the operator times a block U, and the series X W Xᵀ Ω^½ U that it comes from."""
        product = self.multiply_by_gram(
            self.time_transform.expand(self.root_sample_weights * block)
        )
        series = self.time_transform.collect(check_finite(product))
        return self.root_sample_weights * series / self.divisor, series

    def multiply_by_gram(self, series: Array) -> Array:
        """Return X W Xᵀ · series, without any time transform."""
        matrix = self.anomalies.weight_matrix
        energies = self.anomalies.energies
        if matrix is None or energies is None:
            return self._gram_with_diagonal(series, self.anomalies.weights)

        if isinstance(matrix, LowRankMatrix):
            # W = D + F K Fᵀ with a diagonal D, and X F is summed only once, in an early pass.
            diagonal_part: Array | float = 0
            if matrix.base.any():
                diagonal_part = self._gram_with_diagonal(series, energies.diagonal_weights)
            on_factors = energies.on_factors
            return diagonal_part + on_factors @ (matrix.core @ (on_factors.T @ series))

        # Any other W is applied on the client, between two passes.
        patterns = self.passes.join(self.patterns_of(series, "project-to-space"), float)
        return self._series_of(self.split(matrix @ patterns))

    def _gram_with_diagonal(self, series: Array, weights: PerStrip[Array]) -> Array:
        """Return X W Xᵀ · series, where W is diagonal with those weights."""
        passes = self.passes
        if passes.layout.kind == "series":
            series = series.astype(passes.dtype)
            return passes.run_kernel("project", kernels.multiply_series, series, weights).by_row

        maps = self.patterns_of(series, "project-to-space", narrow_sums=True)
        maps = passes.persist(passes.map("weigh", weigh_maps, maps, weights, passes.dtype))
        return self._series_of(maps)

    def squared_norms(self, maps: PerStrip) -> Array:
        """Return vᵀ W v for each column v of some maps (cells × b)."""
        if self.anomalies.weight_matrix is None:
            return self.passes.sum("residual", _weighted_squares, maps, self.anomalies.weights)
        whole_maps = self.passes.join(maps, float)
        return np.einsum("ij,ij->j", whole_maps, self.anomalies.weigh(whole_maps)).clip(0)

    def finish(self, span: Span) -> Modes:
        """Return the modes of approximate eigenvectors, with their true residuals, from one pass.

        ``span`` holds the vectors u, and their series X W Xᵀ Ω^½ u. Each pattern is a combination
        of the samples, e = Xᵀ a, and its PC y = X W e is known before the pass. Since
        S W e = Xᵀ Ω y / (n − 1), the residual is a combination of the samples too:

            r = S W e / λ − e = Xᵀ d,    with    d = Ω y / ((n − 1) λ) − a.

        So one product Xᵀ [a d] gives both.

        Rounding leaks the strong modes into the weak ones, and S W magnifies that leak beyond any
        tolerance. Making each mode orthogonal to those before it takes it out again. The residual
        of mode j then loses its parts along those modes:

            ‖rⱼ‖² − Σ |eᵢᵀ W rⱼ|²,    summed over i < j.
        """
        n_modes = len(span)
        pcs, pattern_coefficients = self._uncorrelated_pcs(span)  # y and a
        eigenvalues = self.variances(pcs)
        regression_coefficients = (
            self.time_transform.sample_weights[:, None] * pcs / (self.divisor * eigenvalues)
        )
        residual_coefficients = regression_coefficients - pattern_coefficients  # d

        maps = self._maps_of(np.hstack([pattern_coefficients, residual_coefficients]))  # [e r]
        products = check_finite(self._inner_products(maps))
        patterns_with_patterns = products[:n_modes, :n_modes]
        patterns_with_residuals = products[:n_modes, n_modes:]
        squared_residuals = products.diagonal()[n_modes:].real

        orthogonalising = _gram_schmidt(patterns_with_patterns)
        overlaps = inner(orthogonalising, patterns_with_residuals)  # eᵢᵀ W rⱼ
        along_earlier_modes = np.triu(np.abs(overlaps) ** 2, 1).sum(0)
        residuals = np.sqrt(np.maximum(squared_residuals - along_earlier_modes, 0))

        patterns = self._combine_maps(maps, orthogonalising)
        self.passes.tracker.finish_step("patterns", float(residuals.max(initial=0)))
        return Modes(eigenvalues, pcs, patterns, residuals)

    def _uncorrelated_pcs(self, span: Span) -> tuple[Array, Array]:
        """Return the span's PCs y, and the coefficients a of their unit patterns e = Xᵀ a."""
        sample_weights = self.time_transform.sample_weights[:, None]

        # With z = Ω^½ u, the span's series are X W Xᵀ z, and the map Xᵀ z has this norm under W.
        coefficients = self.root_sample_weights * span.vectors
        map_norms = np.sqrt(np.einsum("ij,ij->j", coefficients.conj(), span.series).real)
        pcs = span.series / map_norms
        coefficients = coefficients / map_norms

        # The PCs of approximate eigenvectors are correlated, by the product of their residuals.
        _, rotation = descending_eigh(inner(pcs, sample_weights * pcs))
        pcs = pcs @ rotation
        coefficients = coefficients @ rotation

        # Take out what rounding has leaked from the strong PCs into the weak ones.
        pcs = pcs @ _gram_schmidt(inner(pcs, sample_weights * pcs))
        return pcs, coefficients

    def half_product(self, block: Array) -> tuple[PerStrip[Array], Array]:
        """Return the maps M = Xᵀ Ω^½ U / √(n − 1) of a block U, and Mᵀ W M, from one pass.

        Mᵀ W M is the operator within the block's span. With ``modes_of``, that makes a whole fit.
        """
        maps = self._maps_of(self.root_sample_weights * block / np.sqrt(self.divisor))
        products = check_finite(self._inner_products(maps))
        self.passes.tracker.finish_step("patterns")
        return maps, products

    def modes_of(
        self, maps: PerStrip[Array], mixing: Array, vectors: Array, eigenvalues: Array
    ) -> Modes:
        """Return the modes with the patterns maps · mixing, without residuals and with no pass.

        Each of the unit ``vectors`` u gives the PC Ω^-½ u √((n − 1) λ). That is NaN at samples
        without weight.
        """
        weighted_pcs = vectors * np.sqrt(eigenvalues * self.divisor)
        pcs = np.full_like(weighted_pcs, np.nan)
        np.divide(
            weighted_pcs, self.root_sample_weights, out=pcs, where=self.root_sample_weights > 0
        )
        return Modes(eigenvalues, pcs, self._combine_maps(maps, mixing), np.empty(0))

    def _maps_of(self, series: Array) -> PerStrip[Array]:
        """Return Xᵀ · series through the time transform, as cells × copies × b, from one pass."""
        maps = self.patterns_of(self.time_transform.expand(series), narrow_sums=True)
        return self.passes.persist(self.passes.map("patterns", self.time_transform.by_copy, maps))

    def _combine_maps(self, maps: PerStrip[Array], mixing: Array) -> PerStrip[Array]:
        """Return the first ``len(mixing)`` of the maps times that small matrix."""
        return self.passes.persist(self.passes.map("patterns", _combine_strip, maps, mixing))

    def _inner_products(self, maps: PerStrip) -> Array:
        """Return Mᵀ W M (b × b) for maps M of cells × copies × b, summed over the copies."""
        if self.anomalies.weight_matrix is None:
            return self.passes.sum("residual", _weighted_gram, maps, self.anomalies.weights)

        whole_maps = self.passes.join(maps)
        cells, _, width = whole_maps.shape
        weighted_maps = self.anomalies.weigh(whole_maps.reshape(cells, -1))
        return inner(whole_maps.reshape(-1, width), weighted_maps.reshape(-1, width))


Covariance = CovarianceOnMaps | CovarianceOnSeries


def covariance_of(anomalies: Anomalies, time_transform: TimeTransform | None = None) -> Covariance:
    """Return the form of the operator that takes the fewest reads in the planned layout."""
    if anomalies.passes.layout.kind == "maps":
        return CovarianceOnMaps(anomalies, time_transform)
    return CovarianceOnSeries(anomalies, time_transform)


def _gram_schmidt(gram: Array) -> Array:
    """Return the matrix T for which each column of A T is orthogonal to those before it.

    ``gram`` is Aᵀ A = Rᵀ R, with R upper triangular. Then T = R⁻¹ diag(R). Its diagonal is one, so
    a column only loses its parts along the earlier ones.
    """
    # R is found for columns of unit length, and T is then scaled back.
    lengths = np.sqrt(gram.diagonal().real)
    upper = np.linalg.cholesky(gram / np.outer(lengths, lengths)).conj().T
    for_unit_columns = np.triu(np.linalg.inv(upper)) * upper.diagonal()
    return for_unit_columns * lengths / lengths[:, None]


# These run on the workers, on one strip of cells at a time.


def _fill_unweighted_cells(
    vectors: Array, regressions: Array, weights: Array, negligible_weight: float, copies: int
) -> Array:
    """Return the vectors as cells × copies × modes, with the regressions at unweighted cells."""
    patterns = np.where(weights[:, None] > negligible_weight, vectors, regressions)
    return patterns.reshape(len(patterns), copies, patterns.shape[1] // copies)


def _weighted_squares(maps: Array, weights: Array) -> Array:
    """Return the weighted sum of squares of each column of the maps (cells × b), in float64."""
    return np.einsum("ij,ij,i->j", maps, maps, weights, dtype=float)


def _weighted_gram(maps: Array, weights: Array) -> Array:
    """Return the weighted inner products (b × b) of the maps (cells × copies × b)."""
    scaled = (maps * np.sqrt(weights)[:, None, None]).reshape(-1, maps.shape[2])
    return inner(scaled, scaled)


def _combine_strip(maps: Array, mixing: Array) -> Array:
    """Return the first ``len(mixing)`` of the maps (cells × copies × b) times that matrix."""
    cells, copies, _ = maps.shape
    leading = maps[:, :, : len(mixing)]
    combined = leading.reshape(-1, len(mixing)) @ mixing.astype(maps.dtype)
    return combined.reshape(cells, copies, mixing.shape[1])
