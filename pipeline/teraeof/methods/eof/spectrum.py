"""A result's eigenvalues, with what the tests of significance need to know of its noise."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from teraeof.arrays import Array
from teraeof.cf.time import times
from teraeof.methods.eof.cell_noise import CellNoise
from teraeof.options import FORMAT_3
from teraeof.results.details import typed
from teraeof.results.noise import noise_of
from teraeof.results.record import Record
from teraeof.statistics import serial
from teraeof.statistics.nulls import NoiseSpectrum, Null
from teraeof.statistics.prepared_noise import PreparedNoise


@dataclass(frozen=True)
class EOFDetails:
    """What ``eof`` stores for those tests. Other analyses have none of it."""

    lag_covariance: float | None = None
    further_eigenvalues: ArrayLike = ()  # the next one, roughly
    stopped_by_rule: bool = False
    diffusion: Any = field(default=None, metadata=FORMAT_3)  # that rule's outcome, if it was asked


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Leading eigenvalues and PCs (n × modes), from which the null of the rest is built."""

    record: Record
    eigenvalues: Array
    total: float
    pcs: Array
    omega: Array
    follows: Array
    weight_levels: Array  # over the cells, as rows of values and counts
    by_cell: bool = True  # whether the null takes each cell's variance from the record

    @cached_property
    def noise(self) -> PreparedNoise:
        return noise_of(self.record, self.omega)

    @cached_property
    def _cells(self) -> CellNoise:
        return CellNoise(self.record)

    @cached_property
    def correlations(self) -> Array:
        return serial.lag_one(np.where(self.omega[:, None] > 0, self.pcs, np.nan), self.follows)

    @cached_property
    def fluctuations(self) -> tuple[Array, Array]:
        """Each PC's lag-one correlation about its own mean, and the factor by which a mean that
        ``anomaly=None`` has left in lowers the eigenvalue's relative error."""
        if self.record.about.terms.anomaly is not None:
            return self.correlations, np.ones(len(self.eigenvalues))
        pcs = np.where(self.omega[:, None] > 0, self.pcs, np.nan)
        means = np.nanmean(pcs, 0)
        steady = abs(means) ** 2 / np.nanmean(abs(pcs) ** 2, 0)
        correlations = np.nan_to_num(serial.lag_one(pcs - means, self.follows))
        return correlations, np.sqrt(np.maximum(1 - steady**2, 0))

    @property
    def rest(self) -> tuple[float, float]:
        """The sum of the eigenvalues that were not computed, and the largest of them."""
        total = max(self.total - self.eigenvalues.sum(), 0)
        further = np.asarray(typed(EOFDetails, self.record.details).further_eigenvalues)
        return total, float(min([total, self.eigenvalues[-1], *further[:1]]))

    def persistence(self, taken: int) -> float:
        """The AR(1) coefficient of what the first modes leave, erring on the high side."""
        removed = self.eigenvalues * (np.arange(len(self.eigenvalues)) < taken)
        return self.persistence_without(removed, self._space(0, self.noise.rank).freedom)

    def persistence_without(self, removed: Array, series: float) -> float:
        """The same with that much variance out of each mode, for so many independent series."""
        lagged = typed(EOFDetails, self.record.details).lag_covariance
        if lagged is None:
            next_mode = min(int(np.count_nonzero(removed)), len(removed) - 1)
            return self.noise.coefficient(self.correlations[next_mode])
        seen = (lagged - removed @ self.correlations) / max(self.total - removed.sum(), 1e-300)
        return self.noise.coefficient(seen, series, margin=2)

    @property
    def has_unequal_cells(self) -> bool:
        return self.by_cell and self._cells.levels(0, self.noise.rank) is not None

    def _space(self, taken: int, freedom: float) -> NoiseSpectrum:
        found = self._cells.levels(taken, max(freedom - taken, 2)) if self.by_cell else None
        levels, counts = self.weight_levels if found is None else found
        return NoiseSpectrum.of(int(self.weight_levels[1].sum()), levels, counts).binned()

    def null(self, taken: int, red_noise: bool, real: int = 0) -> Null:
        """With modes ``taken`` out. Those known to be ``real`` are no part of a cell's noise."""
        in_time = self.noise.spectrum(self.persistence(taken) if red_noise else 0.0)
        return Null(in_time, self._space(max(taken, real), in_time.freedom - 1)).without(taken)


def spectrum_of(record: Record) -> Spectrum:
    pcs = record.root["pcs"].values.reshape(-1, record.root.sizes["mode"])
    omega = record.samples.values.ravel() * ~np.isnan(pcs[:, 0])
    values, total = record.root["eigenvalues"].values, float(record.root["total_variance"])
    follows = times.follows(record.samples) & (omega > 0) & np.roll(omega > 0, 1)
    levels = np.array(record.about.weight_levels)
    return Spectrum(record, values, total, pcs, omega, follows, levels, record.analysis == "eof")


def series_in_use(spectrum: Spectrum) -> tuple[Array, Array]:
    """Uncorrelated series whose variances are the eigenvalues, and their samples' weights."""
    pcs, omega = spectrum.pcs[spectrum.omega > 0], spectrum.omega[spectrum.omega > 0]
    if spectrum.record.run.solver == "pairwise":
        triangle = np.linalg.cholesky(pc_covariance(spectrum.record))
        pcs = np.linalg.solve(triangle, pcs.T).T * np.sqrt(spectrum.eigenvalues)
    return pcs, omega


def pc_covariance(record: Record) -> Array:
    """Diagonal, but for least-squares PCs on the modes of a pairwise covariance."""
    if record.run.solver != "pairwise":
        return np.diag(record.root["eigenvalues"].values)
    omega = record.samples.values.ravel()
    pcs = np.nan_to_num(record.root["pcs"].values.reshape(len(omega), -1))
    return (pcs.T * omega) @ pcs / (omega.sum() - 1)
