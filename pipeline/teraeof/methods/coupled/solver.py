"""Singular vectors of a cross-covariance XᵀY, by block Golub–Kahan iteration kept in time.

Each field's patterns are sought as Xᵀq with q in a basis of series, so all that is needed of a
field is its Gram operator X W Xᵀ. A field's basis grows by the other field's leading series.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from teraeof.arrays import Array, Rng
from teraeof.graph.progress import Journal
from teraeof.operators.covariance import CovarianceOnSeries
from teraeof.solvers.interface import SavedState
from teraeof.solvers.krylov import BLOCKS_KEPT
from teraeof.solvers.subspaces import descending_eigh, inner, orthonormal, topped_up

PROBES = 16
_NAME = "coupled"


@dataclass(eq=False)
class _Basis:
    """One field's orthonormal series q (n × b), and their images X W Xᵀ q."""

    vectors: Array
    images: Array
    probed: Array  # the images of the random probes
    independent: Array  # series from the first step, which owes nothing to the other field

    def lacking(self, series: Array) -> Array:
        return series - self.vectors @ inner(self.vectors, series)

    def patterns(self, epsilon: float) -> tuple[Array, Array, Array]:
        """For an orthonormal set of patterns: the q that make them, their series, and variances."""
        values, vectors = descending_eigh(inner(self.vectors, self.images))
        kept = values > max(30 * epsilon, 1e-13) * values[0]
        mixing = vectors[:, kept] / np.sqrt(values[kept])
        return self.vectors @ mixing, self.images @ mixing, values[kept]


class Pairs(NamedTuple):
    """Series are scaled so that their products are covariances."""

    singular_values: Array
    makers: list[Array]
    series: list[Array]


class GolubKahan:
    """The iteration over both fields' bases. Each step reads one field once."""

    def __init__(
        self,
        fields: list[CovarianceOnSeries],
        starts: list[Array],
        widths: list[int],
        journal: Journal,
        rng: Rng,
    ) -> None:
        """Each field's first block has that width, and begins with the series in ``starts``."""
        self.fields, self.starts, self.widths, self.journal = fields, starts, widths, journal
        self.bases: list[_Basis] = []
        self.steps, self.caution = 0, 1.0
        self.probes = rng.choice([-1.0, 1.0], (fields[0].size, PROBES))
        self.rng = rng
        if (state := journal.restore(_NAME)) is not None:
            self.steps, self.probes = int(state["steps"]), state["probes"]
            names = _Basis.__dataclass_fields__
            begun = range(min(self.steps, 2))
            self.bases = [_Basis(*(state[f"{name}_{i}"] for name in names)) for i in begun]

    def _state(self) -> SavedState:
        arrays = {f"{k}_{i}": v for i, one in enumerate(self.bases) for k, v in vars(one).items()}
        return arrays | {"steps": np.array(self.steps), "probes": self.probes}

    def _stepped(self, residual: float | None) -> None:
        self.steps += 1
        self.journal.record(_NAME, residual, self._state)

    def _begin(self, field: CovarianceOnSeries, start: Array, width: int) -> None:
        if width >= field.size:
            block = np.eye(field.size)
        else:
            block = topped_up(field.space, orthonormal(field.space, start), width, self.rng)
        both = field.apply(np.hstack([block, self.probes]))[0]
        images, probed = np.hsplit(both, [block.shape[1]])
        basis = _Basis(block, images, probed, np.empty(0))
        basis.independent = basis.patterns(field.epsilon)[1]
        self.bases.append(basis)
        self._stepped(None)

    def _patterns(self) -> list[tuple[Array, Array, Array]]:
        return [b.patterns(field.epsilon) for b, field in zip(self.bases, self.fields, strict=True)]

    def candidates(self, count: int, width: int, tol: float, max_steps: int) -> Iterator[Pairs]:
        """The leading pairs, whenever they seem converged and when the steps run out."""
        for side in range(len(self.bases), 2):
            self._begin(self.fields[side], self.starts[side], self.widths[side])
        history: list[float] = []
        while True:
            makers, series, variances = zip(*self._patterns(), strict=True)
            left, values, right = np.linalg.svd(inner(*series), False)
            mixings = left[:, :width], right.conj().T[:, :width]
            floor = 1e-11 * np.sqrt(variances[0][0] * variances[1][0])
            found = min(count, int((values > floor).sum()))
            wanted = [series[1 - i] @ mixings[1 - i] for i in (0, 1)]
            outside = [basis.lacking(w) for w, basis in zip(wanted, self.bases, strict=True)]
            fields = zip(self.bases, outside, variances, strict=True)
            errors = [self._error(b, o[:, :found], v, values[:found], width) for b, o, v in fields]
            history.append(max(errors))
            made = ([a[i] @ mixings[i][:, :found] for i in (0, 1)] for a in (makers, series))
            pairs = Pairs(values[:found], *made)
            spent = self.steps >= 2 * max_steps
            if spent or history[-1] <= tol:
                yield pairs
                if spent:
                    return
                self.caution *= 3
                if self._promoted(mixings, makers):
                    continue
            turn = int(np.argmax(errors))
            keep = makers[turn] @ mixings[turn]
            if not self._grow(turn, outside[turn], keep, width, history[-1]):
                yield pairs
                return

    def _error(
        self, basis: _Basis, outside: Array, variances: Array, values: Array, width: int
    ) -> float:
        """The residual is Xᵀ of what the basis lacks, which lies among the field's weaker modes."""
        exhausted = len(variances) < basis.vectors.shape[1] - 1 and len(variances) <= width
        weaker = 0 if exhausted else variances[min(width, len(variances)) - 1]
        lacking = (np.linalg.norm(outside, axis=0) / values).max(initial=0)
        return float(self.caution * np.sqrt(weaker) * lacking)

    def _promoted(self, mixings: tuple[Array, Array], makers: tuple[Array, ...]) -> bool:
        """After a second failed check, rounding is the likely cause: go on in float64."""
        if self.caution < 9 or not any([field.promote() for field in self.fields]):  # noqa: C419
            return False
        for i, (basis, field) in enumerate(zip(self.bases, self.fields, strict=True)):
            basis.vectors = orthonormal(field.space, makers[i] @ mixings[i])
            basis.images = field.apply(basis.vectors)[0]
            self._stepped(None)
        self.caution = 1.0
        return True

    def _grow(self, turn: int, directions: Array, keep: Array, width: int, residual: float) -> bool:
        basis = self.bases[turn]
        block = orthonormal(self.fields[turn].space, directions, [basis.vectors])
        if not block.shape[1] or basis.vectors.shape[1] >= len(block):
            return False
        if basis.vectors.shape[1] + width > self.widths[turn] + 2 * BLOCKS_KEPT * width:
            mixing = np.linalg.qr(inner(basis.vectors, keep))[0]
            basis.vectors, basis.images = basis.vectors @ mixing, basis.images @ mixing
        basis.images = np.hstack([basis.images, self.fields[turn].apply(block)[0]])
        basis.vectors = np.hstack([basis.vectors, block])
        self._stepped(residual)
        return True

    def squared_covariance(self) -> tuple[float, float]:
        """‖XᵀY‖² and its standard error: exact within the bases, and by Hutchinson's estimator
        for the little that lies outside."""
        left, right = (series for _, series, _ in self._patterns())
        within = [series @ inner(series, self.probes) for series in (left, right)]
        whole = self.bases[0].probed.conj() * self.bases[1].probed
        rest = (whole - within[0].conj() * within[1]).sum(0).real
        error = float(rest.std(ddof=1) / np.sqrt(PROBES))
        return float((np.abs(inner(left, right)) ** 2).sum() + rest.mean()), error
