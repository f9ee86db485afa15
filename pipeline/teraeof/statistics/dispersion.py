"""How much the cells' variances truly differ, once their sampling error is allowed for."""

from typing import NamedTuple

import numpy as np

from teraeof.arrays import Array

_STANDARD_ERRORS = 2  # by which the variances must differ more than equal ones would


def moments(variances: Array, freedom: Array | float) -> Array:
    """Sums over cells, which add up across parts of a grid. Each estimate has that ``freedom``."""
    relative = np.broadcast_to(2 / np.asarray(freedom, float), variances.shape)
    squares = variances**2
    summed = 1 + 0 * relative, variances, squares, squares * relative / (1 + relative)
    return np.array([one.sum() for one in (*summed, relative**2 * (2 + 6 * relative))])


class Dispersion(NamedTuple):
    """The mean variance, and the share of each cell's departure from it that is kept."""

    mean: float
    kept: float

    @classmethod
    def of(cls, sums: Array) -> "Dispersion":
        count, total, squares, sampling, doubt = sums
        if not total > 0:
            return cls(1.0, 0.0)
        mean = total / count
        seen = squares / count - mean**2
        excess = seen - sampling / count
        is_real = excess > _STANDARD_ERRORS * mean**2 * np.sqrt(doubt) / count
        return cls(float(mean), float(np.sqrt(excess / seen)) if is_real else 0.0)

    def levels(self, variances: Array) -> Array:
        """Relative to the mean, and as spread out as the true variances are."""
        return 1 + self.kept * (variances / self.mean - 1)
