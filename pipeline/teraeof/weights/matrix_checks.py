"""Turn a user's matrix into a metric W, once it proves symmetric and positive semi-definite.

Both properties are asked for only to within rounding: W passes if W + shift · I is positive
definite, for a shift that is tiny beside W's entries.
"""

from typing import Any

import numpy as np

from teraeof.arrays import Array
from teraeof.errors import InputError
from teraeof.weights.matrices import ExplicitMatrix, LowRankMatrix

# A matrix that was computed in float32 is symmetric and semi-definite to about this, relative to
# its largest entry.
_ROUNDING = 1e-7
_MAX_ASYMMETRY = 10 * _ROUNDING

# This keeps the shift positive where W's diagonal is all zero. It is far above the smallest float,
# so that dividing by the shift does not overflow.
_TINY = np.finfo(float).tiny ** 0.25


def make_explicit(values: Any) -> ExplicitMatrix:
    """Return a dense or sparse matrix as a metric, in float64 and exactly symmetric."""
    import scipy.sparse

    if scipy.sparse.issparse(values):
        values = scipy.sparse.csr_array(values, dtype=float)
    else:
        values = np.asarray(values, float)

    _check_symmetric(values)
    shift = _ROUNDING * _largest_magnitude(values)
    values = (values + values.T) / 2

    if _is_diagonally_dominant(values, shift):
        is_semidefinite = True
    elif scipy.sparse.issparse(values):
        is_semidefinite = _has_positive_pivots(values, shift)
    else:
        is_semidefinite = _has_cholesky_factor(values, shift)
    if not is_semidefinite:
        raise _indefinite_error()
    return ExplicitMatrix(values)


def _is_diagonally_dominant(values: Any, shift: float) -> bool:
    """Return whether each W[i, i] + shift is at least the sum of |W[i, j]| over j ≠ i.

    By Gershgorin's theorem, no eigenvalue is then below −shift, and no factorisation is needed.
    """
    row_sums = abs(values).sum(axis=1)  # these include the diagonal, hence the 2
    return bool((2 * values.diagonal() + shift >= row_sums).all())


def _has_cholesky_factor(values: Array, shift: float) -> bool:
    """Return whether a dense W + shift · I is positive definite."""
    try:
        np.linalg.cholesky(values + shift * np.eye(len(values)))
    except np.linalg.LinAlgError:
        return False
    return True


def _has_positive_pivots(values: Any, shift: float) -> bool:
    """Return whether a sparse W + shift · I is positive definite.

    SciPy has no sparse Cholesky factorisation. An LU factorisation serves instead: if it permutes
    rows and columns alike, the matrix is positive definite just when all its pivots are positive.
    """
    import scipy.sparse
    import scipy.sparse.linalg

    shifted = (values + shift * scipy.sparse.eye_array(values.shape[0])).tocsc()
    try:
        lu = scipy.sparse.linalg.splu(
            shifted,
            permc_spec="MMD_AT_PLUS_A",  # the ordering for symmetric matrices
            diag_pivot_thresh=0,  # pivot on the diagonal wherever it is not zero
            options={"SymmetricMode": True},
        )
    except (np.linalg.LinAlgError, RuntimeError):  # it is singular
        return False
    is_permuted_alike = (lu.perm_r == lu.perm_c).all()
    return bool(is_permuted_alike and lu.U.diagonal().min() > 0)


def make_low_rank(base: Array, factors: Array, core: Array) -> LowRankMatrix:
    """Return W = diag(base) + factors · core · factorsᵀ as a metric, with its core symmetrised."""
    _check_symmetric(core)
    if len(core) != factors.shape[1]:
        raise InputError(f"core is {core.shape}, but there are {factors.shape[1]} factors.")
    is_finite = np.isfinite(base).all() and np.isfinite(factors).all()
    if not is_finite or (base < 0).any():
        raise _no_metric_error("finite with a non-negative diagonal part", "Check its parts.")

    matrix = LowRankMatrix(base, factors, core=(core + core.T) / 2)
    if not _is_low_rank_semidefinite(matrix):
        raise _indefinite_error()
    return matrix


def _is_low_rank_semidefinite(matrix: LowRankMatrix) -> bool:
    """Return whether W = B + F C Fᵀ is semi-definite, for a diagonal B that is not negative.

    B is the matrix's ``base``, F its ``factors`` and C its ``core``. W is semi-definite if C is.
    Otherwise let S = B + shift · I, and factorise S^−½ F = Q R. Then::

        S^−½ (W + shift · I) S^−½ = I + Q (R C Rᵀ) Qᵀ

    which is semi-definite just when no eigenvalue of the small matrix R C Rᵀ is below −1.
    """
    if np.linalg.eigvalsh(matrix.core).min() >= 0:
        return True

    shift = _ROUNDING * max(matrix.base.max(), matrix.diagonal().max(), _TINY)
    scaled_factors = matrix.factors / np.sqrt(matrix.base + shift)[:, None]
    triangle: Any = np.linalg.qr(scaled_factors, mode="r")
    eigenvalues = np.linalg.eigvalsh(triangle @ matrix.core @ triangle.T)
    return bool(eigenvalues.min() >= -1)


def _check_symmetric(values: Any) -> None:
    """Raise unless a dense or sparse matrix is square, finite, not all zero, and symmetric."""
    if values.ndim != 2 or values.shape[0] != values.shape[1]:
        raise _no_metric_error("square", f"Its shape is {values.shape}.")
    largest = _largest_magnitude(values)
    if not 0 < largest < np.inf:
        raise _no_metric_error("finite and non-zero", "Replace NaN and infinite entries.")
    if _largest_magnitude(values - values.T) > _MAX_ASYMMETRY * largest:
        raise _no_metric_error("symmetric", "Pass (W + W.T) / 2.")


def _largest_magnitude(values: Any) -> float:
    """Return the largest absolute entry of a dense or sparse matrix."""
    return float(abs(values).max())


def _no_metric_error(missing_property: str, remedy: str) -> InputError:
    """Return the error for a matrix that lacks a property of a metric."""
    return InputError(f"The weight matrix is not {missing_property}, so it is no metric. {remedy}")


def _indefinite_error() -> InputError:
    """Return the error for a matrix with a negative eigenvalue."""
    return _no_metric_error("positive semi-definite", "Set its negative eigenvalues to zero.")
