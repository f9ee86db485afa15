"""Weightings with off-diagonal terms. Cells count in C order, one variable after another."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from teraeof.arrays import Array
from teraeof.cf import axes
from teraeof.cf.geometry import same_grid
from teraeof.errors import InputError
from teraeof.sources.field import Field
from teraeof.weights import matrices
from teraeof.weights.matrices import MatrixLike
from teraeof.weights.product import WeightFactor, Weights


def matrix(values: MatrixLike) -> Weights:
    """A full p × p metric. Multiplied by diagonal weights D it becomes D^½ W D^½.

    Parameters
    ----------
    values : array or SciPy sparse matrix
        Symmetric and positive semi-definite, which is checked here.
    """
    checked = matrices.explicit(values)
    return Weights(WeightFactor("matrix", matrix=lambda _: checked))


def low_rank(diagonal: ArrayLike, factors: ArrayLike, core: ArrayLike | None = None) -> Weights:
    """W = diag(diagonal) + factors · core · factorsᵀ, never formed.

    Parameters
    ----------
    diagonal : float or array
        One value, or one for each cell.
    factors : array
        p × r.
    core : array or None, default None
        r × r; by default the identity. It may be negative, as in the Woodbury inverse of an
        error covariance.
    """
    columns = np.asarray(factors, float)
    if columns.ndim != 2 or np.size(diagonal) not in (1, len(columns)):
        raise InputError(
            f"factors must be cells × rank and diagonal one value per cell; their shapes are "
            f"{columns.shape} and {np.shape(diagonal)}."
        )
    base = np.broadcast_to(np.asarray(diagonal, float).ravel(), len(columns))
    middle = np.eye(columns.shape[1]) if core is None else np.asarray(core, float)
    checked = matrices.checked_low_rank(base, columns, middle)
    return Weights(WeightFactor("low rank", matrix=lambda _: checked))


def prewhiten(
    noise: xr.DataArray | None = None,
    *,
    covariance: "MatrixLike | None" = None,
    n_modes: int | None = None,
) -> Weights:
    """The inverse noise covariance, so that eigenvalues are signal-to-noise ratios.

    Parameters
    ----------
    noise : DataArray or None, default None
        A sample of noise on the data's grid. It is loaded into memory.
    covariance : array, SciPy sparse matrix or None, default None
        Instead of a sample, the noise's p × p covariance.
    n_modes : int or None, default None
        Keep only this many leading noise modes, since a sample gets the small ones wrong.
    """
    if (noise is None) == (covariance is None):
        raise InputError("prewhiten takes either a noise sample or covariance=, and not both.")

    def build(field: Field) -> matrices.Matrix:
        if noise is None:
            dense: Any = covariance
            dense = dense.toarray() if hasattr(dense, "toarray") else dense
            variances, modes = np.linalg.eigh(matrices.explicit(np.nan_to_num(dense)).values)
            variances, modes = variances[::-1], modes[:, ::-1]
        else:
            variances, modes = _noise_modes(noise, field)
        return matrices.Whitening.of(variances, modes, n_modes)

    return Weights(WeightFactor("prewhitening", matrix=build))


def _noise_modes(noise: xr.DataArray, field: Field) -> tuple[Array, Array]:
    if len(field.parts) > 1:
        raise InputError("A noise sample serves one variable. For several, pass covariance=.")
    part = field.parts[0]
    others = [dim for dim in noise.dims if dim not in part.space_dims]
    others = others or [axes.time_dimension(noise)]
    for dim in part.space_dims:
        if problem := same_grid.difference(part.array, noise, dim):
            raise InputError(f"The noise is not on the grid of {part.name}: {problem}.")
    sample = noise.transpose(*others, *part.space_dims).values.reshape(-1, part.cells).astype(float)
    gaps = np.isnan(sample)
    if (gaps.any(0) != gaps.all(0)).any() or np.isinf(sample).any() or len(sample) < 2:
        raise InputError("The noise sample needs two or more steps, with no gaps or infinities.")
    _, singular, modes = np.linalg.svd(np.nan_to_num(sample - sample.mean(0)), False)
    return singular**2 / (len(sample) - 1), modes.T
