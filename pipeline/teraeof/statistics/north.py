"""The rule of thumb of North, Bell, Cahalan and Moeng (1982)."""

import numpy as np

from teraeof.arrays import Array


def sampling_errors(eigenvalues: Array, effective_samples: Array) -> Array:
    return eigenvalues * np.sqrt(2 / effective_samples)


def groups(eigenvalues: Array, errors: Array) -> Array:
    """A number for each run of modes that lie within a sampling error of the next."""
    apart = -np.diff(eigenvalues) > np.maximum(errors[:-1], errors[1:])
    return np.concatenate([[1], 1 + np.cumsum(apart)])
