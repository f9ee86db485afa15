"""Full metrics: symmetric positive semi-definite matrices that are only ever multiplied."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from teraeof.arrays import Array
from teraeof.errors import InputError

if TYPE_CHECKING:
    from scipy.sparse import sparray, spmatrix

MatrixLike: TypeAlias = "ArrayLike | sparray | spmatrix"
_SLACK = 1e-7  # a matrix computed in float32 is symmetric and semi-definite to about this


@dataclass(frozen=True, eq=False)
class Explicit:
    """A dense array or a SciPy sparse array."""

    values: Any

    def __matmul__(self, block: Array) -> Array:
        return np.asarray(self.values @ block)

    def diagonal(self) -> Array:
        return np.asarray(self.values.diagonal())

    def scaled(self, root: Array) -> "Explicit":
        scaled = self.values * root[:, None] * root
        return Explicit(scaled if isinstance(scaled, np.ndarray) else scaled.tocsr())

    def between(self, rows: Array, columns: Array) -> Any:
        return self.values[rows][:, columns]


@dataclass(frozen=True, eq=False)
class LowRank:
    """diag(base) + factors · core · factorsᵀ."""

    base: Array
    factors: Array
    core: Array

    def __matmul__(self, block: Array) -> Array:
        return self.base[:, None] * block + self.factors @ (self.core @ (self.factors.T @ block))

    def diagonal(self) -> Array:
        return np.maximum(self.base + ((self.factors @ self.core) * self.factors).sum(1), 0)

    def scaled(self, root: Array) -> "LowRank":
        return LowRank(self.base * root**2, self.factors * root[:, None], self.core)


@dataclass(frozen=True, eq=False)
class Whitening(LowRank):
    """The inverse of the noise's covariance, noise · noiseᵀ, or of its leading modes."""

    noise: Array
    most: int | None  # modes

    @classmethod
    def of(cls, variances: Array, modes: Array, most: int | None) -> "Whitening":
        """From the covariance's eigenvalues, in descending order, and its eigenvectors."""
        real = int((variances > 1e-12 * variances[0]).sum())
        if (rank := min(real, most or real)) < 1:
            raise InputError("The noise has no variance to whiten by, or n_modes is below 1.")
        inverse, noise = np.diag(1 / variances[:rank]), modes[:, :real] * np.sqrt(variances[:real])
        return cls(np.zeros(len(modes)), modes[:, :rank], inverse, noise, most)

    def scaled(self, root: Array) -> LowRank:
        """Over some cells it is the inverse of their covariance, and no part of the whole one's."""
        if not self.noise[root == 0].any():
            return LowRank.scaled(self, root)
        modes, spreads, _ = np.linalg.svd(self.noise * (root[:, None] > 0), False)
        return LowRank.scaled(Whitening.of(spreads**2, modes, self.most), root)


Matrix = Explicit | LowRank


def _refusal(fault: str, remedy: str) -> InputError:
    return InputError(f"The weight matrix is not {fault}, so it is no metric. {remedy}")


def _indefinite() -> InputError:
    return _refusal("positive semi-definite", "Set its negative eigenvalues to zero.")


def _check_symmetric(values: Any) -> float:
    if values.ndim != 2 or values.shape[0] != values.shape[1]:
        raise _refusal("square", f"Its shape is {values.shape}.")
    size = float(abs(values).max())
    if not 0 < size < np.inf:
        raise _refusal("finite and non-zero", "Replace NaN and infinite entries.")
    if abs(values - values.T).max() > 10 * _SLACK * size:
        raise _refusal("symmetric", "Pass (W + W.T) / 2.")
    return size


def explicit(values: Any) -> Explicit:
    import scipy.sparse
    import scipy.sparse.linalg

    sparse = scipy.sparse.issparse(values)
    values = scipy.sparse.csr_array(values, dtype=float) if sparse else np.asarray(values, float)
    jitter = _SLACK * _check_symmetric(values)
    values = (values + values.T) / 2
    if (2 * values.diagonal() + jitter >= abs(values).sum(1)).all():  # Gershgorin's discs
        return Explicit(values)
    try:
        if sparse:
            shifted = (values + jitter * scipy.sparse.eye_array(values.shape[0])).tocsc()
            factors = scipy.sparse.linalg.splu(
                shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
            )
            if factors.U.diagonal().min() <= 0 or (factors.perm_r != factors.perm_c).any():
                raise _indefinite()
        else:
            np.linalg.cholesky(values + jitter * np.eye(len(values)))
    except (np.linalg.LinAlgError, RuntimeError):
        raise _indefinite() from None
    return Explicit(values)


def checked_low_rank(base: Array, factors: Array, core: Array) -> LowRank:
    _check_symmetric(core)
    if len(core) != factors.shape[1]:
        raise InputError(f"core is {core.shape}, but there are {factors.shape[1]} factors.")
    if not (np.isfinite(base).all() and np.isfinite(factors).all()) or (base < 0).any():
        raise _refusal("finite with a non-negative diagonal part", "Check its parts.")
    matrix = LowRank(base, factors, (core + core.T) / 2)
    if np.linalg.eigvalsh(matrix.core).min() < 0:
        floor = _SLACK * max(base.max(), matrix.diagonal().max(), np.finfo(float).tiny ** 0.25)
        triangle: Any = np.linalg.qr(factors / np.sqrt(base + floor)[:, None], "r")
        if np.linalg.eigvalsh(triangle @ matrix.core @ triangle.T).min() < -1:
            raise _indefinite()
    return matrix
