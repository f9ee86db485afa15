"""The solver of MCA: singular vectors of a cross-covariance, by block Golub–Kahan iteration.

X and Y are two fields (samples × cells), scaled so that XᵀY is their cross-covariance. That matrix
is never formed. X's patterns are sought as u = Xᵀq, where q is a series that we call the pattern's
*generator*. With the cells' weights W, and the operator K = X W Xᵀ,

    the pattern's squared length is    uᵀW u = qᵀK q,
    and its series is                  X W u = K q.

So each field needs only a basis Q of generators, and their *images* K Q. The same holds for Y. Take
orthonormal patterns within each basis, with the series A for X and B for Y. The SVD of the small
matrix AᵀB gives the best pairs. An exact pair has u ∝ Xᵀb, where b is its series in Y. So a pair is
exact once each field's basis holds the other field's series. A *step* therefore takes the part of
the other field's series that lies outside one field's basis, multiplies it by that field's K in a
pass over its data, and adds it to the basis. The vectors of one step are a *block*. Each step is
reported to the *journal*, which shows progress and may save a checkpoint.

The bases, their orthogonalisation, steps and restarts are those of the EOF solver (``Krylov``), in
``KrylovBasis``. The loop around them and its test differ, because the EOF solver needs a single
self-adjoint operator. Any such operator for two fields would read both in every step. Here a step
reads only the field whose residual is larger, and a small field is solved whole by its first step.

``inner(A, B)`` is Aᴴ B, and ``combine_columns(blocks, M)`` is the blocks, side by side, times M.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from teraeof.arrays import Array, Rng
from teraeof.solvers.interface import Operator, SavedState, StepLog
from teraeof.solvers.krylov_basis import BLOCKS_KEPT, KrylovBasis, weakest_in_block
from teraeof.solvers.subspaces import combine_columns, inner

N_TRACE_PROBES = 16  # random series from which the total squared covariance is estimated
# A singular value below this share of the largest possible is rounding error.
SINGULAR_VALUE_CUTOFF = 1e-11
# So is a variance below the larger of these two shares of the largest variance.
_ROUNDING_EPSILONS = 30  # times the relative precision of the products; this decides in float32
_LEAST_VARIANCE_CUTOFF = 1e-13  # this decides in float64

_JOURNAL_NAME = "coupled"
_N_FIELDS = 2
_RESTART_BLOCKS = 2 * BLOCKS_KEPT  # that a basis may hold beyond its first, before it is restarted
_SAFETY_GROWTH = 3.0  # by which each failed check raises the estimated residuals
_CHECKS_BEFORE_PROMOTION = 2  # after so many failed checks, rounding is the likely cause


class Pairs(NamedTuple):
    """Pairs of modes. Each list holds the left field's array and the right's, samples × pairs."""

    singular_values: Array
    generators: list[Array]  # the q of each pattern Xᵀq
    series: list[Array]  # scaled so that their inner products are covariances


class _OrthonormalPatterns(NamedTuple):
    """Orthonormal patterns of one field, in descending order of their variances."""

    generators: Array  # samples × patterns
    series: Array  # samples × patterns
    variances: Array  # of the series: the eigenvalues of QᵀK Q


class _FieldEstimate(NamedTuple):
    """One field's half of the best pairs so far, for a whole block of them."""

    patterns: _OrthonormalPatterns
    singular_vectors: Array  # patterns × pairs: how each pair combines the patterns

    def generators(self, count: int | None = None) -> Array:
        """Return the generators of the first ``count`` pairs. None means all."""
        return self.patterns.generators @ self.singular_vectors[:, :count]

    def series(self, count: int | None = None) -> Array:
        """Return the series of the first ``count`` pairs. None means all."""
        return self.patterns.series @ self.singular_vectors[:, :count]


@dataclass(eq=False)
class _FieldState:
    """What the iteration knows of one field."""

    basis: KrylovBasis
    probe_images: Array  # K times the random probes
    independent_series: Array  # of the first step's patterns, found without the other field


def count_above_product_rounding(variances: Array, epsilon: float) -> int:
    """Return how many descending variances stand above the relative rounding error ``epsilon``."""
    cutoff = max(_ROUNDING_EPSILONS * epsilon, _LEAST_VARIANCE_CUTOFF)
    return int((variances > cutoff * variances[0]).sum())


class GolubKahan:
    """The iteration over both fields' bases. ``side`` is 0 for the left field, 1 for the right."""

    def __init__(
        self,
        operators: Sequence[Operator],
        starts: Sequence[Array],
        first_widths: Sequence[int],
        journal: StepLog,
        rng: Rng,
    ) -> None:
        """Set up the solver, from the journal's checkpoint if it has one.

        The first three arguments have an entry for each field: its operator K on series, the series
        that its first block begins with, and the width of that block.
        """
        self.operators = operators
        self.starts = starts
        self.first_widths = first_widths
        self.journal = journal
        self.rng = rng

        self.n_samples = operators[0].space.size
        self.probes = rng.choice([-1.0, 1.0], (self.n_samples, N_TRACE_PROBES))
        self.fields: list[_FieldState] = []  # those that have had their first step
        self.steps = 0
        self.failed_checks = 0  # candidates that the caller has refused

        state = journal.restore(_JOURNAL_NAME)
        if state is not None:
            self._resume(state)

    @property
    def independent_series(self) -> list[Array]:
        """For each field, the series of leading patterns that were found without the other.

        The significance test of the coupling needs series that the other field has not influenced.
        """
        return [field.independent_series for field in self.fields]

    def candidates(self, count: int, width: int, tol: float, max_steps: int) -> Iterator[Pairs]:
        """Iterate in blocks of ``width``, and yield ``count`` pairs whenever they seem converged.

        A caller whose check refuses them asks for the next. The last are yielded, converged or not,
        when a basis can grow no further or the steps run out. The two fields together may take
        twice ``max_steps``, however those fall between them.
        """
        for side in range(len(self.fields), _N_FIELDS):  # a checkpoint may have supplied some
            self._first_step(side)

        while True:
            singular_values, estimates = self._best_pairs(count, width)
            n_found = len(singular_values)
            pairs = Pairs(
                singular_values,
                generators=[estimate.generators(n_found) for estimate in estimates],
                series=[estimate.series(n_found) for estimate in estimates],
            )

            lacking = []  # what each field's basis lacks of the other field's series
            residuals = []
            for side, field in enumerate(self.fields):
                lacking.append(_part_outside(field.basis, estimates[1 - side].series()))
                variance = _variance_outside(field.basis, estimates[side].patterns, width)
                residuals.append(self._estimate_residual(lacking[side], variance, singular_values))

            if self.steps >= _N_FIELDS * max_steps:
                yield pairs
                return
            seem_converged = max(residuals) <= tol
            if seem_converged:
                yield pairs
                self.failed_checks += 1
                if self._promote_if_needed(estimates):
                    continue

            side = int(np.argmax(residuals))
            if not self._step(side, lacking[side], estimates[side], width):
                if not seem_converged:  # otherwise the caller has checked these pairs already
                    yield pairs
                return
            self._record_step(max(residuals))

    def squared_covariance(self) -> tuple[float, float]:
        """Return the sum of all squared singular values, and its standard error.

        That sum is the trace of K₁K₂, for the two fields' operators. The part within the bases is
        exactly ‖AᵀB‖², for the series A and B of their orthonormal patterns. The rest is small, and
        is estimated as the mean of zᵀ(K₁K₂ − AAᵀBBᵀ)z over the random probes z (Hutchinson 1989).
        """
        left_field, right_field = self.fields
        left = _orthonormal_patterns(left_field.basis).series
        right = _orthonormal_patterns(right_field.basis).series
        within_bases = (np.abs(inner(left, right)) ** 2).sum()

        whole = left_field.probe_images.conj() * right_field.probe_images
        left_within = left @ inner(left, self.probes)
        right_within = right @ inner(right, self.probes)
        rest_by_probe = (whole - left_within.conj() * right_within).sum(axis=0).real

        standard_error = rest_by_probe.std(ddof=1) / np.sqrt(N_TRACE_PROBES)
        return float(within_bases + rest_by_probe.mean()), float(standard_error)

    def _best_pairs(self, count: int, width: int) -> tuple[Array, list[_FieldEstimate]]:
        """Return up to ``count`` singular values, and each field's half of ``width`` pairs."""
        left, right = [_orthonormal_patterns(field.basis) for field in self.fields]
        svd = np.linalg.svd(inner(left.series, right.series), full_matrices=False)

        largest_possible = np.sqrt(left.variances[0] * right.variances[0])
        cutoff = SINGULAR_VALUE_CUTOFF * largest_possible
        n_above_rounding = int((cutoff < svd.S).sum())
        estimates = [
            _FieldEstimate(left, svd.U[:, :width]),
            _FieldEstimate(right, svd.Vh.conj().T[:, :width]),
        ]
        return svd.S[: min(count, n_above_rounding)], estimates

    def _estimate_residual(self, lacking: Array, variance: float, singular_values: Array) -> float:
        """Return an estimate of the largest relative residual among one field's patterns.

        ``lacking`` has a column d for each pair: the part of its series in the other field that is
        outside this field's basis. The pair's residual is ‖Xᵀd‖ / σ, for its singular value σ.
        With this field's ``variance`` μ along d, that is √μ ‖d‖ / σ.
        """
        lengths = np.linalg.norm(lacking[:, : len(singular_values)], axis=0)
        largest = (lengths / singular_values).max(initial=0)
        safety_factor = _SAFETY_GROWTH**self.failed_checks
        return float(safety_factor * np.sqrt(variance) * largest)

    # Steps

    def _first_step(self, side: int) -> None:
        """Multiply a field's first block, and the probes with it."""
        operator = self.operators[side]
        basis = KrylovBasis(operator, keeps_series=False)
        if self.first_widths[side] >= self.n_samples:  # the block can span every series
            block = np.eye(self.n_samples)
        else:  # orthonormalise the starting series, and fill up the block with random ones
            block = basis.next_block(self.starts[side], self.first_widths[side], self.rng)

        all_images, _ = operator.apply(np.hstack([block, self.probes]))
        images, probe_images = np.hsplit(all_images, [block.shape[1]])
        basis.add(block, images)

        self.fields.append(_FieldState(basis, probe_images, _orthonormal_patterns(basis).series))
        self._record_step(residual=None)

    def _step(self, side: int, directions: Array, estimate: _FieldEstimate, width: int) -> bool:
        """Grow a field's basis along the directions. Return False if they add nothing to it.

        A full basis is first restarted: it keeps only the generators of the best pairs.
        """
        basis = self.fields[side].basis
        block = basis.orthonormalise(directions)
        if block.shape[1] == 0 or basis.n_vectors >= self.n_samples:
            return False

        capacity = self.first_widths[side] + _RESTART_BLOCKS * width
        if basis.n_vectors + width > capacity:
            # ``restart`` takes orthonormal combinations of the basis's vectors, and keeps those.
            coordinates = basis.space.inner(basis.vectors, estimate.generators())
            basis.restart(np.linalg.qr(coordinates).Q)

        basis.multiply_and_add(block)
        return True

    def _promote_if_needed(self, estimates: list[_FieldEstimate]) -> bool:
        """Go over to float64 if checks keep failing, and return whether the precision changed.

        Each basis then begins again from the best pairs, since its products K Q are too inexact.
        """
        if self.failed_checks < _CHECKS_BEFORE_PROMOTION:
            return False
        promoted = [operator.promote_to_float64() for operator in self.operators]
        if not any(promoted):
            return False

        for field, estimate in zip(self.fields, estimates, strict=True):
            field.basis.clear()
            field.basis.multiply_and_add(field.basis.orthonormalise(estimate.generators()))
            self._record_step(residual=None)
        self.failed_checks = 0
        return True

    # Checkpoints

    def _record_step(self, residual: float | None) -> None:
        """Count a step and report it to the journal, which may save the state."""
        self.steps += 1
        self.journal.record(_JOURNAL_NAME, residual, self._state)

    def _state(self) -> SavedState:
        """Return what a checkpoint keeps of the solver."""
        state = {}
        for side, field in enumerate(self.fields):
            state[f"vectors_{side}"] = np.hstack(field.basis.vectors)
            state[f"images_{side}"] = np.hstack(field.basis.images)
            state[f"probed_{side}"] = field.probe_images
            state[f"independent_{side}"] = field.independent_series
        return state | {"steps": np.array(self.steps), "probes": self.probes}

    def _resume(self, state: SavedState) -> None:
        """Take up a checkpoint. After a single step, it holds only the left field."""
        self.steps = int(state["steps"])
        self.probes = state["probes"]
        for side in range(min(self.steps, _N_FIELDS)):
            basis = KrylovBasis(self.operators[side], keeps_series=False)
            basis.add(state[f"vectors_{side}"], state[f"images_{side}"])
            field = _FieldState(basis, state[f"probed_{side}"], state[f"independent_{side}"])
            self.fields.append(field)


def _orthonormal_patterns(basis: KrylovBasis) -> _OrthonormalPatterns:
    """Return orthonormal patterns that span XᵀQ, for the basis Q.

    With QᵀK Q = S Θ Sᵀ, their generators are Q S Θ^−½. Directions whose variance in Θ is only
    rounding error are left out.
    """
    ritz = basis.ritz_pairs()  # its ``values`` are Θ, and its ``mixing`` is S
    rank = count_above_product_rounding(ritz.values, basis.operator.epsilon)
    variances = ritz.values[:rank]
    mixing = ritz.mixing[:, :rank] / np.sqrt(variances)
    return _OrthonormalPatterns(
        generators=combine_columns(basis.vectors, mixing),
        series=combine_columns(basis.images, mixing),
        variances=variances,
    )


def _part_outside(basis: KrylovBasis, series: Array) -> Array:
    """Return the series less their projection on the basis."""
    coordinates = basis.space.inner(basis.vectors, series)
    return series - combine_columns(basis.vectors, coordinates)


def _variance_outside(basis: KrylovBasis, patterns: _OrthonormalPatterns, width: int) -> float:
    """Return an estimate of the field's variance along a series that its basis lacks.

    That is the smallest variance among the ``width`` leading patterns. But suppose that the basis
    has at least two vectors more than it generates patterns, and that those patterns number at most
    ``width``. They are then taken to be all that the field has, so no variance is left outside.
    """
    rank = len(patterns.variances)
    if rank < basis.n_vectors - 1 and rank <= width:
        return 0.0
    return weakest_in_block(patterns.variances, width)
