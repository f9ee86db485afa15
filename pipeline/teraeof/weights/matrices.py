"""The forms of a full metric W: a symmetric, positive semi-definite matrix over p cells.

W is only ever multiplied by a *block*, which is a few vectors side by side (p × b). Every form
can do that with ``@``, give its diagonal, and take in diagonal weights D to become D^½ W D^½.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from teraeof.arrays import Array
from teraeof.errors import InputError

if TYPE_CHECKING:
    from scipy.sparse import sparray, spmatrix

MatrixLike: TypeAlias = "ArrayLike | sparray | spmatrix"

# A noise mode with less variance than this, relative to the first, is taken to have none.
_NEGLIGIBLE_NOISE_VARIANCE = 1e-12


@dataclass(frozen=True, eq=False)
class ExplicitMatrix:
    """A metric whose entries are stored, in a dense array or a SciPy sparse array."""

    values: Any

    def __matmul__(self, block: Array) -> Array:
        return np.asarray(self.values @ block)

    def diagonal(self) -> Array:
        """Return the p entries on the diagonal."""
        return np.asarray(self.values.diagonal())

    def scaled(self, root: Array) -> "ExplicitMatrix":
        """Return D^½ W D^½, from the square roots of the p diagonal weights D."""
        values = self.values * root[:, None] * root
        if isinstance(values, np.ndarray):
            return ExplicitMatrix(values)
        return ExplicitMatrix(values.tocsr())

    def submatrix(self, rows: Array, columns: Array) -> Any:
        """Return the submatrix that couples two sets of cells. It is sparse if W is."""
        return self.values[rows][:, columns]


@dataclass(frozen=True, eq=False)
class LowRankMatrix:
    """The metric W = diag(base) + factors · core · factorsᵀ, which is never formed."""

    base: Array  # p
    factors: Array  # p × rank
    core: Array  # rank × rank

    def __matmul__(self, block: Array) -> Array:
        coefficients = self.core @ (self.factors.T @ block)
        return self.base[:, None] * block + self.factors @ coefficients

    def diagonal(self) -> Array:
        """Return the p entries on the diagonal, with any that rounding made negative as zero."""
        low_rank_diagonal = ((self.factors @ self.core) * self.factors).sum(axis=1)
        return np.maximum(self.base + low_rank_diagonal, 0)

    def scaled(self, root: Array) -> "LowRankMatrix":
        """Return D^½ W D^½, from the square roots of the p diagonal weights D."""
        return LowRankMatrix(self.base * root**2, self.factors * root[:, None], self.core)


@dataclass(frozen=True, eq=False)
class Whitening(LowRankMatrix):
    """The pseudo-inverse of a noise covariance, or of the part of it in its leading modes.

    For the covariance E Λ Eᵀ, the metric is W = E Λ⁻¹ Eᵀ, over at most ``max_modes`` columns of E.
    """

    covariance_root: Array  # E Λ^½ over all the modes, which times its transpose is the covariance
    max_modes: int | None

    @classmethod
    def from_modes(cls, variances: Array, modes: Array, max_modes: int | None) -> "Whitening":
        """Build it from the covariance's eigenvalues, descending, and eigenvectors (p × modes)."""
        n_nonzero = int((variances > _NEGLIGIBLE_NOISE_VARIANCE * variances[0]).sum())
        rank = n_nonzero if max_modes is None else min(n_nonzero, max_modes)
        if rank < 1:
            raise InputError("The noise has no variance to whiten by, or n_modes is below 1.")
        return cls(
            base=np.zeros(len(modes)),
            factors=modes[:, :rank],
            core=np.diag(1 / variances[:rank]),
            covariance_root=modes[:, :n_nonzero] * np.sqrt(variances[:n_nonzero]),
            max_modes=max_modes,
        )

    def scaled(self, root: Array) -> LowRankMatrix:
        """Return D^½ W D^½, where W whitens the noise of only those cells that have weight.

        The inverse of some cells' covariance is not a submatrix of the whole covariance's inverse.
        So if a cell with noise has no weight, the modes are found again without it.
        """
        # ``root`` is D^½, and a cell has noise if its row of E Λ^½ is not all zero.
        drops_noisy_cells = self.covariance_root[root == 0].any()
        if not drops_noisy_cells:
            return LowRankMatrix.scaled(self, root)

        has_weight = root[:, None] > 0
        modes, singular_values, _ = np.linalg.svd(
            self.covariance_root * has_weight, full_matrices=False
        )
        whitening = Whitening.from_modes(singular_values**2, modes, self.max_modes)
        return LowRankMatrix.scaled(whitening, root)


Matrix = ExplicitMatrix | LowRankMatrix
