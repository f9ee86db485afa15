"""The covariance as an operator: something that multiplies a block of vectors, in a pass or two.

With the anomalies X (n × p), the samples' weights Ω and the cells' weights W, the covariance is

    S = Xᵀ Ω X / (n − 1).

A mode has a pattern e with S W e = λ e and eᵀ W e = 1, and the PC y = X W e, whose variance is λ
(Baldwin, Stephenson and Jolliffe 2009). Its *residual* is ‖S W e / λ − e‖, in the norm of W.

S is never formed. A solver is given one of two operators with the same eigenvalues, whichever
takes fewer reads: S W, whose vectors are maps, or Ω^½ X W Xᵀ Ω^½ / (n − 1), whose vectors are time
series. A *block* is b such vectors side by side. The ``layout.kind`` says whether a task holds
whole "maps", whole "series", or neither.

Arrays with a row for each cell stay on the workers, cut into runs of cells called *strips*. A
pass returns sums ``by_strip``, with a row for each cell, or ``by_row``, with one for each sample.
With ``send_sums_in_dtype``, the former travel in the precision of the products and not in float64.
``passes.map`` calls a function on every strip without reading the data, ``passes.sum`` adds up such
a function's results, and ``passes.join`` brings the strips to the client as one array.

``anomalies.weights`` is the diagonal of W if ``anomalies.weight_matrix`` is None. Otherwise that
matrix is W. In both cases ``anomalies.weigh`` multiplies whole maps by W. ``inner(A, B)`` is Aᴴ B.

A *time transform* replaces X by [T₁X, T₂X, …], where each Tₖ acts on time, as a lag does. Each TₖX
is a *copy*, and ``copies`` is the number of real columns that a pass multiplies for each vector.
The transform's ``expand`` turns series Y into [T₁ᵀY, T₂ᵀY, …] before each product with Xᵀ, and its
``collect`` turns [X V₁, X V₂, …] into Σ Tₖ X Vₖ after each product with X. Its ``by_copy`` reshapes
a product with Xᵀ to cells × copies × b, or to cells × 1 × b if the patterns are complex.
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

# A cell with less than this share of the largest weight has no say in a solver's convergence.
_NEGLIGIBLE_WEIGHT = 1e-9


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
        [a, b], such that a cache of the data in 16 bits a value makes the residual of a mode with
        the eigenvalue λ uncertain by √(a λ + b) / λ. Both are zero without such a cache.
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
        floor_of_one_copy = self.anomalies.floor  # each copy brings the same rounding errors again
        return floor_of_one_copy * self.time_transform.copies

    @property
    def epsilon(self) -> float:
        """The relative rounding error of the products."""
        return float(np.finfo(self.passes.dtype).eps)

    @property
    def root_sample_weights(self) -> Array:
        """Ω^½: the square roots of the samples' weights, as a column."""
        return np.sqrt(self.time_transform.sample_weights)[:, None]

    def promote_to_float64(self) -> bool:
        """Switch the products to float64. Return False if they were in float64 already."""
        return self.passes.promote_to_float64()

    def read_exactly(self) -> None:
        """Drop a cache of values quantized to 16 bits, so that later passes read the source."""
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

    def coarse_modes(self, coarse: CoarseCopy, rng: Rng) -> CoarseModes:
        """Return the leading eigenvalues and eigenvectors of Ω^½ C Cᵀ Ω^½ / (n − 1), with no pass.

        C is a low-resolution version of the data, with C Cᵀ ≈ X W Xᵀ. ``coarse`` keeps only its
        leading series L and some random series N (both samples × series), with
        C Cᵀ = L Lᵀ + E[N Nᵀ]. C goes through the time transform, as X does. The modes come from
        subspace iteration with ``multiply``, started from series that ``draw`` gives.
        """
        transform = self.time_transform
        leading = coarse.summary.leading  # L
        noise = coarse.summary.noise  # N

        def multiply(block: Array) -> Array:
            """Return Ω^½ L Lᵀ Ω^½ / (n − 1) times a block."""
            patterns = leading.T @ transform.expand(self.root_sample_weights * block)
            return self.root_sample_weights * transform.collect(leading @ patterns) / self.divisor

        def draw(count: int, rng: Rng) -> Array:
            """Return ``count`` random series with the covariance Ω^½ C Cᵀ Ω^½ / (n − 1)."""
            width = transform.copies * count
            series = leading @ rng.standard_normal((leading.shape[1], width))
            series += noise @ rng.standard_normal((noise.shape[1], width))
            return self.root_sample_weights * transform.collect(series) / np.sqrt(self.divisor)

        # Find a mode for each series of L, unless the transform leaves fewer samples than that.
        rank = min(leading.shape[1], len(transform.sample_weights))
        # C averages over neighbouring cells. This is the most variance that one average leaves out,
        # in all the copies together.
        largest_within_block_variance = transform.copies * coarse.largest_within_block_variance
        return CoarseModes.from_covariance(multiply, draw, largest_within_block_variance, rank, rng)


class CovarianceOnMaps(_Covariance):
    """S W, on blocks of maps V (p × b). A task holds whole maps, so a product takes one pass.

    That pass also gives the PCs X W V, so ``finish`` needs no pass of its own.

    ``space`` keeps the blocks, and takes their norms under W. Its ``strips_of`` cuts a block into
    the strips that a pass takes, ``weighted_strips`` does so for W times the block, and
    ``block_of`` turns strips back into a block of a given width.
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
        """Return maps for a solver to start from: the data's covariances with some rough PCs.

        Each PC is scaled to unit length first. It takes one pass.
        """
        lengths = np.linalg.norm(series, axis=0)
        unit_series = series / np.where(lengths > 0, lengths, 1)  # or float32 might overflow
        block = self._covariance_maps(unit_series)
        self.passes.tracker.finish_step("start")
        return block

    def apply(self, block: Block) -> tuple[Block, Array]:
        """Return S W V and X W V for a block V."""
        weighted_maps = self.space.weighted_strips(block)

        # With lags, one transformed sample may need maps from several tasks. That takes two passes.
        if self.time_transform.copies > 1:
            series = self.time_transform.collect(check_finite(self._series_of(weighted_maps)))
            return self._covariance_maps(series), series

        # Each strip's sums depend on X W V over all the strips. ``joins_strips`` tells the pass
        # that it cannot redo a few strips alone if a worker is lost.
        sample_factors = self.time_transform.sample_weights / self.divisor
        call = KernelCall(kernels.multiply_maps, [weighted_maps, sample_factors], joins_strips=True)
        (sums,) = self.passes.run_kernels("project", [call], send_sums_in_dtype=True)
        return self.space.block_of(sums.by_strip, block.shape[1]), check_finite(sums.by_row)

    def _covariance_maps(self, series: Array) -> Block:
        """Return Xᵀ Ω · series / (n − 1): each cell's covariance with each series."""
        weighted_series = self.time_transform.sample_weights[:, None] * series / self.divisor
        expanded = self.time_transform.expand(weighted_series)
        strips = self.patterns_of(expanded, "project-to-space", send_sums_in_dtype=True)
        return self.space.block_of(strips, series.shape[1])

    def finish(self, span: Span) -> Modes:
        """Return the modes of approximate eigenvectors, with their residuals. It takes no pass.

        ``span`` holds the ``vectors`` e, their ``images`` S W e, and their ``series`` y = X W e.
        """
        space = self.space
        eigenvalues = self.variances(span.series)
        identity = np.eye(len(span))

        # S W e / λ = Xᵀ Ω y / (yᵀ Ω y) is the regression of the data on the PC (Eq. 4.1 of Baldwin
        # and others). For an exact mode it equals e, so the errors are the regressions less e.
        # ``combine`` puts its blocks side by side, and multiplies them by the small matrix.
        regressions: Block = space.combine([span.images], identity / eigenvalues)
        errors = space.combine([regressions, span.vectors], np.vstack([identity, -identity]))

        # The solver measures errors under W, so its vectors are arbitrary at cells without weight.
        # The patterns take the regression's values there.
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
            eigenvalues,
            pcs=span.series,
            patterns=self.passes.persist(patterns),
            residuals=column_norms(space, errors),
        )

    def _negligible_weight(self) -> float:
        """Return the weight up to which a cell's value in the solver's vectors is not trusted."""
        # A full W may give no weight to a combination of cells, so no cell's value is trusted.
        if self.anomalies.weight_matrix is not None:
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
        """Return vectors for a solver to start from: Ω^½ times some rough PCs."""
        return self.root_sample_weights * series

    def apply(self, block: Array) -> tuple[Array, Array]:
        """Return the operator times a block U, and the series X W Xᵀ Ω^½ U that it comes from."""
        expanded = self.time_transform.expand(self.root_sample_weights * block)
        product = self.multiply_by_gram(expanded)
        series = self.time_transform.collect(check_finite(product))
        return self.root_sample_weights * series / self.divisor, series

    def multiply_by_gram(self, series: Array) -> Array:
        """Return X W Xᵀ · series, without any time transform."""
        matrix = self.anomalies.weight_matrix
        energies = self.anomalies.energies
        if matrix is None or energies is None:  # both are None just when W is diagonal
            return self._gram_with_diagonal(series, self.anomalies.weights)

        if isinstance(matrix, LowRankMatrix):
            # W = D + F K Fᵀ, with the diagonal D (``base``) and the small matrix K (``core``). So
            # X W Xᵀ = X D Xᵀ + (X F) K (X F)ᵀ, and ``energies`` keeps D as strips, and X F.
            diagonal_part: Array | float = 0
            if matrix.base.any():
                diagonal_part = self._gram_with_diagonal(series, energies.diagonal_weights)
            on_factors = energies.on_factors  # X F
            return diagonal_part + on_factors @ (matrix.core @ (on_factors.T @ series))

        # Any other W is applied on the client, between two passes.
        patterns = self.passes.join(self.patterns_of(series, "project-to-space"), dtype=float)
        return self._series_of(self.split(matrix @ patterns))

    def _gram_with_diagonal(self, series: Array, weights: PerStrip[Array]) -> Array:
        """Return X W Xᵀ · series, where W is the diagonal matrix of ``weights``."""
        passes = self.passes
        if passes.layout.kind == "series":  # a task has its cells' Xᵀ · series, so one pass does
            series = series.astype(passes.dtype)
            return passes.run_kernel("project", kernels.multiply_series, series, weights).by_row

        maps = self.patterns_of(series, "project-to-space", send_sums_in_dtype=True)
        maps = passes.persist(passes.map("weigh", weigh_maps, maps, weights, passes.dtype))
        return self._series_of(maps)

    def squared_norms(self, maps: PerStrip) -> Array:
        """Return vᵀ W v for each column v of some maps (cells × b), and never less than zero."""
        if self.anomalies.weight_matrix is None:
            return self.passes.sum("residual", _weighted_squares, maps, self.anomalies.weights)
        whole_maps = self.passes.join(maps, dtype=float)
        return np.einsum("ij,ij->j", whole_maps, self.anomalies.weigh(whole_maps)).clip(0)

    def finish(self, span: Span) -> Modes:
        """Return the modes of approximate eigenvectors, with their true residuals, from one pass.

        ``span`` holds the vectors u, and their series X W Xᵀ Ω^½ u. Each pattern is a combination
        of the samples, e = Xᵀ a, and its PC y = X W e is known before the pass. Since
        S W e = Xᵀ Ω y / (n − 1), the residual is a combination of the samples too:

            r = S W e / λ − e = Xᵀ d,    with    d = Ω y / ((n − 1) λ) − a.

        So one product Xᵀ [a d] gives both.

        Rounding adds a little of the strong modes to each weak one. S W multiplies that error by
        the ratio of their eigenvalues, which can put the residual beyond any tolerance. So each
        pattern is made orthogonal to those before it. The squared residual of mode j then loses its
        components along them, and becomes

            ‖rⱼ‖² − Σ |eᵢᵀ W rⱼ|²,    summed over i < j.
        """
        n_modes = len(span)
        sample_weights = self.time_transform.sample_weights[:, None]
        pcs, pattern_coefficients = self._uncorrelated_pcs(span)  # y and a
        eigenvalues = self.variances(pcs)
        regression_coefficients = sample_weights * pcs / (self.divisor * eigenvalues)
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
        largest_residual = float(residuals.max(initial=0))
        self.passes.tracker.finish_step("patterns", largest_residual)  # for the progress report
        return Modes(eigenvalues, pcs, patterns, residuals)

    def _uncorrelated_pcs(self, span: Span) -> tuple[Array, Array]:
        """Return the span's PCs y, and the coefficients a of their unit patterns e = Xᵀ a."""
        sample_weights = self.time_transform.sample_weights[:, None]

        # With z = Ω^½ u, the span's series are X W Xᵀ z, and the map Xᵀ z has this norm under W.
        coefficients = self.root_sample_weights * span.vectors
        map_norms = np.sqrt(np.einsum("ij,ij->j", coefficients.conj(), span.series).real)
        pcs = span.series / map_norms
        coefficients = coefficients / map_norms

        # The PCs of approximate eigenvectors are slightly correlated. Rotate them to be exactly
        # uncorrelated.
        _, rotation = descending_eigh(inner(pcs, sample_weights * pcs))
        pcs = pcs @ rotation
        coefficients = coefficients @ rotation

        # Rounding adds a little of the strong PCs to the weak ones. Take that out.
        pcs = pcs @ _gram_schmidt(inner(pcs, sample_weights * pcs))
        return pcs, coefficients

    def half_product(self, block: Array) -> tuple[PerStrip[Array], Array]:
        """Return the maps M = Xᵀ Ω^½ U / √(n − 1) of a block U, and Mᵀ W M, from one pass.

        Mᵀ W M equals Uᵀ times the operator times U. So its eigenvectors give the best modes within
        the span of an orthonormal U (the Rayleigh–Ritz method), and ``modes_of`` finishes those.
        """
        maps = self._maps_of(self.root_sample_weights * block / np.sqrt(self.divisor))
        products = check_finite(self._inner_products(maps))
        self.passes.tracker.finish_step("patterns")
        return maps, products

    def modes_of(
        self, maps: PerStrip[Array], mixing: Array, vectors: Array, eigenvalues: Array
    ) -> Modes:
        """Return the modes with the patterns maps · mixing, without residuals and with no pass.

        ``maps`` come from ``half_product``, and ``mixing`` has a column of coefficients for each
        mode. Each of the unit ``vectors`` u gives the PC Ω^-½ u √((n − 1) λ), which is NaN at
        samples without weight.
        """
        weighted_pcs = vectors * np.sqrt(eigenvalues * self.divisor)
        pcs = np.full_like(weighted_pcs, np.nan)
        np.divide(
            weighted_pcs, self.root_sample_weights, out=pcs, where=self.root_sample_weights > 0
        )
        return Modes(eigenvalues, pcs, self._combine_maps(maps, mixing), residuals=np.empty(0))

    def _maps_of(self, series: Array) -> PerStrip[Array]:
        """Return Xᵀ · series through the time transform, as cells × copies × b, from one pass."""
        maps = self.patterns_of(self.time_transform.expand(series), send_sums_in_dtype=True)
        return self.passes.persist(self.passes.map("patterns", self.time_transform.by_copy, maps))

    def _combine_maps(self, maps: PerStrip[Array], mixing: Array) -> PerStrip[Array]:
        """Return the first k maps times the matrix ``mixing`` (k × modes), kept on the workers."""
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
    """Return the first k of the maps (cells × copies × b) times ``mixing`` (k × modes)."""
    cells, copies, _ = maps.shape
    leading = maps[:, :, : len(mixing)]
    combined = leading.reshape(-1, len(mixing)) @ mixing.astype(maps.dtype)
    return combined.reshape(cells, copies, mixing.shape[1])
