"""How much the cells' variances truly differ, once their sampling error is allowed for.

A variance v that is estimated with ν degrees of freedom has the relative sampling variance
c = 2 / ν. For a true variance σ², its error then has the variance σ⁴ c, and v² has the mean
σ⁴ (1 + c). So the estimates scatter more than the true variances do, by the mean of v² c / (1 + c).
Each estimate is drawn towards the mean v̄ until that part of the scatter is gone:

    v ← v̄ + k (v − v̄),    where k² = true scatter / observed scatter.

The *scatter* is the variance of v over the cells, and k is the ``kept_share``.
"""

from typing import NamedTuple

import numpy as np

from teraeof.arrays import Array

_STANDARD_ERRORS = 2  # a true scatter within so many standard errors of zero is taken to be zero


class _VarianceSums(NamedTuple):
    """Sums over the cells. They travel as one array, so that parts of a grid can be added up."""

    n_cells: float
    total: float  # Σ v
    squares: float  # Σ v²
    sampling: float  # Σ v² c / (1 + c): the scatter that sampling alone explains
    uncertainty: float  # Σ c² (2 + 6 c): the variance of Σ (v − 1)², if every σ² is 1


def variance_sums(variances: Array, freedom: Array | float) -> Array:
    """Return the sums for a ``Dispersion``, from estimates v with ν = ``freedom``."""
    relative_variance = np.broadcast_to(2 / np.asarray(freedom, float), variances.shape)  # c
    squares = variances**2
    sums = _VarianceSums(
        n_cells=float(variances.size),
        total=variances.sum(),
        squares=squares.sum(),
        sampling=(squares * relative_variance / (1 + relative_variance)).sum(),
        uncertainty=(relative_variance**2 * (2 + 6 * relative_variance)).sum(),
    )
    return np.array(sums)


class Dispersion(NamedTuple):
    """The mean variance, and the share of each cell's departure from it that is kept."""

    mean: float
    kept_share: float  # 0 if the variances differ by no more than sampling explains

    @classmethod
    def from_sums(cls, sums: Array) -> "Dispersion":
        """Estimate the dispersion from the sums over all cells."""
        totals = _VarianceSums(*sums)
        if not totals.total > 0:  # no cell varies; a mean of 1 is safe to divide by
            return cls(mean=1.0, kept_share=0.0)

        mean = totals.total / totals.n_cells
        observed_scatter = totals.squares / totals.n_cells - mean**2
        true_scatter = observed_scatter - totals.sampling / totals.n_cells
        # This is the error that the scatter would have if every true variance were the mean.
        standard_error = mean**2 * np.sqrt(totals.uncertainty) / totals.n_cells
        if true_scatter > _STANDARD_ERRORS * standard_error:
            return cls(mean=float(mean), kept_share=float(np.sqrt(true_scatter / observed_scatter)))
        return cls(mean=float(mean), kept_share=0.0)

    def relative_variances(self, variances: Array) -> Array:
        """Return the variances over their mean, and only as spread out as the true ones are."""
        return 1 + self.kept_share * (variances / self.mean - 1)
