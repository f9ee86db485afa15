"""DINEOF's filter of the covariance in time (Alvera-Azcárate et al. 2009, Ocean Sci. 5, 475)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.time import times
from teraeof.errors import InputError


@dataclass(frozen=True, eq=False)
class TimeFilter:
    """A few explicit steps of diffusion along each member's dates, with no flux at the ends."""

    step: Any  # sparse, samples × samples
    count: int

    @classmethod
    def of(cls, samples: xr.DataArray, used: Array, strength: float, count: int) -> "TimeFilter":
        """Time is counted in usual steps. Samples that are not ``used`` are left as they are."""
        time = times.time_coordinate(samples)
        members, places = np.divmod(np.arange(samples.size), time.size)
        when = times.elapsed(time)[places] / (times.usual_step(time) or 1)
        rows = np.flatnonzero(used)
        rows = rows[np.lexsort([when[rows], members[rows]])]
        linked = np.diff(members[rows]) == 0
        before, after, gaps = rows[:-1][linked], rows[1:][linked], np.diff(when[rows])[linked]
        if strength > (most := gaps.min(initial=np.inf) ** 2 / 2):
            raise InputError(
                f"time_filter={strength:g} is unstable, since two dates lie {gaps.min():.2g} usual "
                f"steps apart. Use at most {most:.2g}, or put the data on even steps with resample."
            )
        unit = scipy.sparse.eye_array(samples.size, format="csr")
        differences = unit[after] - unit[before]
        touching = abs(differences).T
        widths = np.where(touching.sum(1) > 0, touching @ gaps, 1) / np.maximum(touching.sum(1), 1)
        fluxes = scipy.sparse.diags_array(strength / gaps) @ differences
        return cls(unit - scipy.sparse.diags_array(1 / widths) @ differences.T @ fluxes, count)

    def __call__(self, series: Array, transposed: bool = False) -> Array:
        for _ in range(self.count):
            series = (self.step.T if transposed else self.step) @ series
        return series
