"""A result's eigenvalues, with what the tests of significance need to know of its noise."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from teraeof.arrays import Array
from teraeof.cf import times
from teraeof.preparation.terms import Terms
from teraeof.results.details import typed
from teraeof.results.record import Record
from teraeof.statistics import nulls, serial


@dataclass(frozen=True)
class EOFDetails:
    """What ``eof`` stores for those tests. Other analyses have none of it."""

    lag_covariance: float | None = None
    further_eigenvalues: ArrayLike = ()  # the next one, roughly
    stopped_by_rule: bool = False


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Leading eigenvalues and PCs (n × modes), from which the null of the rest is built."""

    eigenvalues: Array
    total: float
    pcs: Array
    omega: Array
    follows: Array
    terms: Terms
    weight_levels: Array
    lag_covariance: float | None

    @property
    def n(self) -> int:
        """Samples, less those that the cycle and trend use up beyond the mean."""
        terms = self.terms
        fitted = terms.fitted - (terms.anomaly is None)
        return int((self.omega > 0).sum()) + 1 - fitted

    @property
    def correlations(self) -> Array:
        return serial.lag_one(np.where(self.omega[:, None] > 0, self.pcs, np.nan), self.follows)

    def persistence(self, taken: int) -> float:
        """The AR(1) coefficient of what the first modes leave, erring on the high side."""
        values, correlations = self.eigenvalues[:taken], self.correlations
        if self.lag_covariance is None:
            return float(max(correlations[min(taken, len(correlations) - 1)], 0))
        left = max(self.total - values.sum(), 1e-300)
        seen = np.clip((self.lag_covariance - values @ correlations[:taken]) / left, -0.9, 0.99)
        levels, counts = self.weight_levels
        cells = (levels @ counts) ** 2 / (levels**2 @ counts)
        margin = 2 * np.sqrt((1 - seen**2) / (self.n * cells))
        return float(np.clip(serial.unbiased(seen, self.n) + margin, 0, 0.99))

    def null(self, taken: int, red_noise: bool) -> nulls.Null:
        omega = self.omega[self.omega > 0]
        in_time = np.quantile(omega, (np.arange(64) + 0.5) / 64) if np.ptp(omega) else np.ones(1)
        if red_noise:
            red = serial.red_spectrum(self.persistence(taken), 512 // min(len(in_time), 8))
            in_time = np.outer(in_time, red).ravel()
        levels, counts = self.weight_levels
        space = nulls.NoiseSpectrum.of(int(counts.sum()), levels, counts)
        return nulls.Null(nulls.NoiseSpectrum.of(self.n, in_time), space).without(taken)


def spectrum_of(record: Record) -> Spectrum:
    pcs = record.root["pcs"].values.reshape(-1, record.root.sizes["mode"])
    omega = record.samples.values.ravel() * ~np.isnan(pcs[:, 0])
    values, total = record.root["eigenvalues"].values, float(record.root["total_variance"])
    follows = times.follows(record.samples) & (omega > 0) & np.roll(omega > 0, 1)
    terms, levels = record.about.terms, np.array(record.about.weight_levels)
    lagged = typed(EOFDetails, record.details).lag_covariance
    return Spectrum(values, total, pcs, omega, follows, terms, levels, lagged)


def pc_covariance(record: Record) -> Array:
    """Diagonal, but for least-squares PCs on the modes of a pairwise covariance."""
    if record.run.solver != "pairwise":
        return np.diag(record.root["eigenvalues"].values)
    omega = record.samples.values.ravel()
    pcs = np.nan_to_num(record.root["pcs"].values.reshape(len(omega), -1))
    return (pcs.T * omega) @ pcs / (omega.sum() - 1)
