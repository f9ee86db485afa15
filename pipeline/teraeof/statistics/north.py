"""The rule of thumb of North, Bell, Cahalan and Moeng (1982) for eigenvalues that lie close."""

import numpy as np

from teraeof.arrays import Array


def sampling_errors(eigenvalues: Array, effective_samples: Array) -> Array:
    """Return each eigenvalue's standard error, λ · √(2 / N), for N independent samples."""
    return eigenvalues * np.sqrt(2 / effective_samples)


def group_close_modes(eigenvalues: Array, errors: Array) -> Array:
    """Return a group number, from 1, for each of the descending eigenvalues.

    Neighbours share a group unless they lie further apart than the larger of their errors.
    """
    spacings = -np.diff(eigenvalues)
    starts_new_group = spacings > np.maximum(errors[:-1], errors[1:])
    return np.concatenate([[1], 1 + np.cumsum(starts_new_group)])
