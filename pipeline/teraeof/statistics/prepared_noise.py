"""Noise in time as an analysis sees it: AR(1), then filtered, then less its cycle and trend."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from teraeof.arrays import Array
from teraeof.statistics.nulls import NoiseSpectrum

_DENSE = 500  # samples; a longer record's covariance is taken from its power spectrum
_COEFFICIENTS = np.r_[np.linspace(0, 0.9, 10), 0.94, 0.97, 0.99]
_FREQUENCIES = np.pi * (np.arange(2048) + 0.5) / 2048


@dataclass(frozen=True, eq=False)
class PreparedNoise:
    """Each method takes the AR(1) coefficient that the noise had before it was prepared."""

    omega: Array  # zero at samples that are left out
    follows: Array  # whether each sample is one step after the one before it
    variances: Array  # by sample, where means are over periods of different lengths
    taps: Array  # of the filter; a lone 1 without one
    prepare: Callable[[Array], Array]  # removes the cycle and trend from samples × series
    removed: Array  # about the frequency of each term that this fits, in radians a step
    base_gains: Array  # how far a base period's error raises the variance along the cycle's terms
    _spectra: dict[float, tuple[NoiseSpectrum, float]] = field(default_factory=dict, init=False)
    _waves: dict[float, Array] = field(default_factory=dict, init=False)

    @cached_property
    def used(self) -> Array:
        return self.omega > 0

    @property
    def rank(self) -> int:
        return max(int(self.used.sum()) - len(self.removed), 1)

    @cached_property
    def _responses(self) -> tuple[Array, Array]:
        """The filter's, and the cosines, at all frequencies and then at the fitted terms'."""
        frequencies, reach = np.r_[_FREQUENCIES, self.removed], len(self.taps) // 2
        waves = np.cos(np.outer(frequencies, np.arange(-reach, reach + 1)))
        return waves @ self.taps, np.cos(frequencies)

    def _autocorrelation(self, coefficient: float) -> Array:
        reach, count = len(self.taps) - 1, len(self.omega)
        unfiltered = coefficient ** abs(np.arange(-reach, count + reach))
        filtered = np.correlate(unfiltered, np.convolve(self.taps, self.taps), "valid")
        return filtered / filtered[0]

    def _covariance(self, coefficient: float) -> Array:
        """Between all samples, for noise of unit variance before the cycle and trend go."""
        steps, runs, spreads = (
            np.arange(len(self.omega)),
            np.cumsum(~self.follows),
            self.variances**0.5,
        )
        raw = self._autocorrelation(coefficient)[abs(steps[:, None] - steps)]
        raw *= (runs[:, None] == runs) * np.outer(spreads, spreads)
        return self.prepare(self.prepare(raw).T)

    def _weighted_covariance(self, coefficient: float) -> Array:
        root = np.sqrt(self.omega)
        return (self._covariance(coefficient) * np.outer(root, root))[np.ix_(self.used, self.used)]

    def waves(self, coefficient: float) -> Array:
        """Its eigenvectors over the samples in use. They hardly depend on how red it is, but white
        noise has no particular ones."""
        rounded = float(np.clip(round(coefficient, 1), 0.1, 0.95))
        if rounded not in self._waves:
            vectors = np.linalg.eigh(self._weighted_covariance(rounded))[1]
            self._waves[rounded] = vectors[:, -self.rank :]
        return self._waves[rounded]

    def spectrum(self, coefficient: float) -> NoiseSpectrum:
        """Its size counts the mean as one more, as the formulas of Rule N do."""
        return self._described(coefficient)[0]

    def retained(self, coefficient: float) -> float:
        """The variance that is expected once it is prepared, over the variance that it had."""
        return self._described(coefficient)[1] / max(self.used.sum() - 1, 1)

    def _described(self, coefficient: float) -> tuple[NoiseSpectrum, float]:
        if coefficient not in self._spectra:
            self._spectra[coefficient] = self._spectrum_and_trace(coefficient)
        return self._spectra[coefficient]

    def _spectrum_and_trace(self, coefficient: float) -> tuple[NoiseSpectrum, float]:
        scales, size = (self.omega * self.variances)[self.used], self.rank + 1
        if not (coefficient or len(self.taps) > 1 or self.base_gains.size or np.ptp(scales) > 1e-9):
            return NoiseSpectrum.of(size), self.rank
        if len(self.omega) <= _DENSE:
            levels = np.linalg.eigvalsh(self._weighted_covariance(coefficient))[-self.rank :].clip(
                0
            )
            return NoiseSpectrum.of(size, levels).binned(), float(levels.sum())
        power, lost = self._shares(coefficient)
        trace = max(len(scales) - lost.sum(), 1)
        uneven = np.quantile(scales / scales.mean(), np.linspace(0, 1, 32 if np.ptp(scales) else 1))
        bulk = np.outer(power * len(power), uneven).ravel() * self.rank / trace
        levels = np.r_[bulk, self.base_gains * bulk.max()]  # the error may lie where power is most
        counts = np.r_[np.full(len(bulk), self.rank / len(bulk)), np.ones(len(self.base_gains))]
        return NoiseSpectrum(size, levels, counts / counts.sum()).binned(), float(trace)

    def _shares(self, coefficient: float) -> tuple[Array, Array]:
        """Each frequency's share of the variance, and the variance along each fitted term."""
        response, cosines = self._responses
        both = response**2 / (1 + coefficient**2 - 2 * coefficient * cosines)
        power, lost = np.split(both, [len(_FREQUENCIES)])
        return power / power.sum(), lost / power.mean()

    def _lag_one(self, coefficient: float) -> float:
        later = np.flatnonzero(self.follows & self.used & np.roll(self.used, 1))
        if len(self.omega) <= _DENSE and later.size:
            found = self._covariance(coefficient)
            variance = np.average(found.diagonal(), weights=self.omega)
            return float(found[later, later - 1].mean() / max(variance, 1e-300))
        (power, lost), count = self._shares(coefficient), self.used.sum()
        lagged = count * power @ np.cos(_FREQUENCIES) - lost @ np.cos(self.removed)
        return float(lagged / max(count - lost.sum(), 1))

    @cached_property
    def _lag_ones(self) -> Array:
        return np.maximum.accumulate([self._lag_one(one) for one in _COEFFICIENTS])

    def coefficient(self, correlation: float, series: float = 1, margin: float = 0) -> float:
        """That of noise which shows this lag-one correlation over so many independent ``series``.

        It errs on the high side by a ``margin`` of standard errors (Bartlett's).
        """
        found = float(np.interp(correlation, self._lag_ones, _COEFFICIENTS))
        power, cosines = self._shares(found)[0], np.cos(_FREQUENCIES)
        spread = 2 * len(power) * power**2 @ (cosines - power @ cosines) ** 2 + 1 / self.rank
        correlation += margin * np.sqrt(spread / (self.rank * series))
        return float(np.ceil(np.interp(correlation, self._lag_ones, _COEFFICIENTS) * 1e3) / 1e3)
