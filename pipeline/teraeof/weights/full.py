"""Weightings with off-diagonal terms: a p × p matrix over all p cells.

The cells are numbered in C order, one variable after another, and missing cells count too.

A weighting is made before the data are opened. So it holds a function, ``build_matrix``, that is
called later with the *field*: all the data, with one of its ``parts`` for each variable.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from teraeof.arrays import Array
from teraeof.cf import axes
from teraeof.cf.geometry import same_grid
from teraeof.errors import InputError
from teraeof.sources.field import Field
from teraeof.weights.matrices import Matrix, MatrixLike, Whitening
from teraeof.weights.matrix_checks import make_explicit, make_low_rank
from teraeof.weights.product import WeightFactor, Weights


def matrix(values: MatrixLike) -> Weights:
    """Use a full p × p matrix as the metric W.

    Parameters
    ----------
    values : array or SciPy sparse matrix
        Symmetric and positive semi-definite, which is checked here.

    Returns
    -------
    Weights
        The matrix. Multiplied by diagonal weights D, it becomes D^½ W D^½.
    """
    explicit = make_explicit(values)
    return Weights(WeightFactor("matrix", build_matrix=lambda field: explicit))


def low_rank(diagonal: ArrayLike, factors: ArrayLike, core: ArrayLike | None = None) -> Weights:
    """Use the metric W = diag(diagonal) + factors · core · factorsᵀ.

    Parameters
    ----------
    diagonal : float or array
        One value, or one for each cell.
    factors : array
        p × r.
    core : array or None, default None
        r × r; by default the identity. It may be negative, as in the Woodbury inverse of an
        error covariance.

    Returns
    -------
    Weights
        The matrix, which is kept as these three parts and never formed.
    """
    factors = np.asarray(factors, float)
    if factors.ndim != 2 or np.size(diagonal) not in (1, len(factors)):
        raise InputError(
            f"factors must be cells × rank and diagonal one value per cell; their shapes are "
            f"{factors.shape} and {np.shape(diagonal)}."
        )

    p, rank = factors.shape
    diagonal = np.broadcast_to(np.asarray(diagonal, float).ravel(), p)
    core = np.eye(rank) if core is None else np.asarray(core, float)
    factored = make_low_rank(diagonal, factors, core)
    return Weights(WeightFactor("low rank", build_matrix=lambda field: factored))


def prewhiten(
    noise: xr.DataArray | None = None,
    *,
    covariance: "MatrixLike | None" = None,
    n_modes: int | None = None,
) -> Weights:
    """Weight by the inverse noise covariance, so that eigenvalues are signal-to-noise ratios.

    Parameters
    ----------
    noise : DataArray or None, default None
        A sample of noise on the data's grid. It is loaded into memory.
    covariance : array, SciPy sparse matrix or None, default None
        Instead of a sample, the noise's p × p covariance.
    n_modes : int or None, default None
        Keep only this many leading noise modes, since a sample gets the small ones wrong.

    Returns
    -------
    Weights
        The pseudo-inverse of the covariance, as a full matrix W.
    """
    if (noise is None) == (covariance is None):
        raise InputError("prewhiten takes either a noise sample or covariance=, and not both.")

    def build(field: Field) -> Matrix:
        if noise is None:
            variances, modes = _decompose_covariance(covariance)
        else:
            variances, modes = _decompose_sample(_noise_as_matrix(noise, field))
        return Whitening.from_modes(variances, modes, max_modes=n_modes)

    return Weights(WeightFactor("prewhitening", build_matrix=build))


def _decompose_covariance(covariance: Any) -> tuple[Array, Array]:
    """Check a covariance, and return its eigenvalues in descending order and its eigenvectors.

    NaN, as at missing cells, counts as zero.
    """
    dense = covariance.toarray() if hasattr(covariance, "toarray") else covariance
    symmetric = make_explicit(np.nan_to_num(dense)).values  # raises unless it is semi-definite
    variances, modes = np.linalg.eigh(symmetric)
    return variances[::-1], modes[:, ::-1]


def _decompose_sample(sample: Array) -> tuple[Array, Array]:
    """Return the eigenvalues, descending, and eigenvectors of the covariance of an n × p sample."""
    anomalies = np.nan_to_num(sample - sample.mean(axis=0))  # missing cells become zero
    _, singular_values, modes_as_rows = np.linalg.svd(anomalies, full_matrices=False)
    variances = singular_values**2 / (len(sample) - 1)
    return variances, modes_as_rows.T


def _noise_as_matrix(noise: xr.DataArray, field: Field) -> Array:
    """Check a sample of noise, and return it as n × p, in the order of the field's cells.

    A cell may be missing from every sample, but not from only some.
    """
    if len(field.parts) > 1:
        raise InputError("A noise sample serves one variable. For several, pass covariance=.")
    variable = field.parts[0]

    # Every dimension that is not the grid's counts the noise's samples.
    sample_dims: list[Hashable] = [dim for dim in noise.dims if dim not in variable.space_dims]
    if not sample_dims:  # this raises the usual error for an array without a time axis
        sample_dims = [axes.find_time_dimension(noise)]
    for dim in variable.space_dims:
        difference = same_grid.describe_difference(variable.array, noise, dim)
        if difference:
            raise InputError(f"The noise is not on the grid of {variable.name}: {difference}.")

    values = noise.transpose(*sample_dims, *variable.space_dims).values
    sample = values.reshape(-1, variable.cell_count).astype(float)

    is_missing = np.isnan(sample)
    has_gaps = (is_missing.any(axis=0) != is_missing.all(axis=0)).any()
    if has_gaps or np.isinf(sample).any() or len(sample) < 2:
        raise InputError("The noise sample needs two or more steps, with no gaps or infinities.")
    return sample
