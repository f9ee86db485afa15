"""DINEOF's filter of the covariance in time (Alvera-Azcárate et al. 2009, Ocean Sci. 5, 475).

One step diffuses a series x between neighbouring dates t:

    flux[i] = strength · (x[i + 1] − x[i]) / (t[i + 1] − t[i]),
    x[i] += (flux[i] − flux[i − 1]) / width[i],

where a date's width is the mean of the intervals beside it. Time is counted in the axis's nominal
steps. Nothing flows past the ends of the record, across a break such as the summer between two
winters, or between the members of an ensemble.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.time.reading import time_axis_of
from teraeof.errors import InputError


@dataclass(frozen=True, eq=False)
class TimeFilter:
    """A few explicit steps of diffusion along each member's dates."""

    step_matrix: Any  # sparse, samples × samples
    n_steps: int

    @classmethod
    def for_samples(
        cls, samples: xr.DataArray, is_used: Array, strength: float, n_steps: int
    ) -> "TimeFilter":
        """Build the filter for these samples' dates, or raise if it would be unstable.

        Samples that are not used are passed over, and left as they are.
        """
        earlier, later, intervals = _neighbouring_dates(samples, is_used)
        max_strength = intervals.min(initial=np.inf) ** 2 / 2  # for a stable explicit step
        if strength > max_strength:
            raise InputError(
                f"time_filter={strength:g} is unstable, since two dates lie {intervals.min():.2g} "
                f"usual steps apart. Use at most {max_strength:.2g}, or put the data on even steps "
                "with resample."
            )

        identity = scipy.sparse.eye_array(samples.size, format="csr")
        differences = identity[later] - identity[earlier]  # intervals × samples
        fluxes = scipy.sparse.diags_array(strength / intervals) @ differences

        is_beside = abs(differences).T  # samples × intervals
        n_beside = is_beside.sum(axis=1)
        widths = np.where(n_beside > 0, is_beside @ intervals, 1) / np.maximum(n_beside, 1)

        net_outflow = scipy.sparse.diags_array(1 / widths) @ differences.T @ fluxes
        return cls(identity - net_outflow, n_steps)

    def __call__(self, series: Array, transposed: bool = False) -> Array:
        """Apply the filter, or its transpose, to each column of ``series`` (samples × series)."""
        matrix = self.step_matrix.T if transposed else self.step_matrix
        for _ in range(self.n_steps):
            series = matrix @ series
        return series


def _neighbouring_dates(samples: xr.DataArray, is_used: Array) -> tuple[Array, Array, Array]:
    """Return the earlier row, the later row and the interval of each pair of successive samples.

    ``samples`` is (members ×) dates, and rows count through it in C order. Pairs lie within one
    member, with no break between them. Intervals are in the time axis's nominal steps.
    """
    time = time_axis_of(samples)
    members, time_indices = np.divmod(np.arange(samples.size), time.size)
    elapsed = time.elapsed_steps[time_indices]
    stretches = time.stretches[time_indices]

    rows = np.flatnonzero(is_used)
    rows = rows[np.lexsort([elapsed[rows], members[rows]])]  # by member, and then by date
    are_neighbours = (np.diff(members[rows]) == 0) & (np.diff(stretches[rows]) == 0)
    earlier = rows[:-1][are_neighbours]
    later = rows[1:][are_neighbours]
    return earlier, later, elapsed[later] - elapsed[earlier]
