"""Noise in time as an analysis sees it: AR(1), then filtered, then less its cycle and trend.

Such *preparation* changes the eigenvalues of noise, so a significance test must apply it to its
null hypothesis too. A short record's covariance is formed exactly. A long one's is approximated
from the power spectrum, which for the AR(1) coefficient φ and a filter of response H is

    H(f)² / (1 + φ² − 2 φ cos f).

The mean, seasonal cycle and trend are removed by regression on a few functions of time, the
*fitted terms*. If the cycle is fitted over only a *base period*, its sampling error stays in the
other samples, and adds variance along those terms.

A ``NoiseSpectrum`` holds a covariance's size, its distinct eigenvalues (scaled to a mean of about
one), and the share that has each value. Its ``pool_into_bins`` merges nearly equal ones.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from teraeof.arrays import Array
from teraeof.statistics.nulls import NoiseSpectrum

_MAX_EXACT_SAMPLES = 500  # a longer record's covariance is taken from its power spectrum
_FREQUENCIES = np.pi * (np.arange(2048) + 0.5) / 2048  # of that spectrum, in radians a step
_VARIANCE_QUANTILES = 32  # that stand for the samples' unequal variances in a long record

_EQUAL_VARIANCES = 1e-9  # samples' variances that differ by no more than this count as equal
_TINY = 1e-300  # stands in for zero in a divisor

# The AR(1) coefficients at which the prepared noise's lag-one correlation is tabulated.
_COEFFICIENTS = np.concatenate([np.linspace(0, 0.9, 10), [0.94, 0.97, 0.99]])


@dataclass(frozen=True, eq=False)
class PreparedNoise:
    """One analysis's preparation, applied to noise.

    The methods' ``coefficient`` is the AR(1) coefficient that the noise had before it was prepared.
    """

    sample_weights: Array  # the samples' weights; zero at samples that are left out
    follows: Array  # whether each sample is one step after the one before it
    variances: Array  # of each sample, relative; unequal if they are means over unequal periods
    taps: Array  # the weights of the symmetric filter in time; [1] if there is no filter
    prepare: Callable[[Array], Array]  # removes the cycle and trend from samples × series
    removed_frequencies: Array  # about the frequency of each fitted term, in radians a step
    # The variance of prepared white noise along each term of the cycle. Empty with no base period.
    base_gains: Array

    # What has been computed already, by coefficient.
    _spectra: dict[float, tuple[NoiseSpectrum, float]] = field(default_factory=dict, init=False)
    _eigenvectors: dict[float, Array] = field(default_factory=dict, init=False)

    @cached_property
    def is_used(self) -> Array:
        """A mask of the samples that have any weight."""
        return self.sample_weights > 0

    @property
    def rank(self) -> int:
        """The degrees of freedom in time: the samples in use, less the terms that are removed."""
        return max(int(self.is_used.sum()) - len(self.removed_frequencies), 1)

    def spectrum(self, coefficient: float) -> NoiseSpectrum:
        """Return the eigenvalues of the prepared noise's covariance in time.

        The spectrum's size is ``rank`` + 1, since the formulas of Rule N subtract one for the mean.
        """
        spectrum, _ = self._spectrum_and_trace(coefficient)
        return spectrum

    def retained_variance(self, coefficient: float) -> float:
        """Return the noise's expected variance once it is prepared, over the variance it had."""
        _, trace = self._spectrum_and_trace(coefficient)  # for noise that had unit variance
        # The analysis divides sums of squares by one less than the number of samples.
        return trace / max(self.is_used.sum() - 1, 1)

    def eigenvectors(self, coefficient: float) -> Array:
        """Return the eigenvectors of the prepared noise's covariance (samples in use × rank).

        They hardly depend on the coefficient, so it is rounded, and the result is reused. It is
        kept above zero, where the eigenvectors are arbitrary, and below one, where the noise would
        be constant in time.
        """
        rounded = float(np.clip(round(coefficient, 1), 0.1, 0.95))
        if rounded not in self._eigenvectors:
            _, vectors = np.linalg.eigh(self._weighted_covariance(rounded))
            self._eigenvectors[rounded] = vectors[:, -self.rank :]
        return self._eigenvectors[rounded]

    def estimate_coefficient(
        self, correlation: float, series: float = 1, margin: float = 0
    ) -> float:
        """Return the AR(1) coefficient of noise that, once prepared, has this lag-one correlation.

        The correlation is first raised by ``margin`` standard errors, so that the noise errs on the
        red side. ``series`` is the number of independent series from which it was estimated.
        """
        estimate = float(np.interp(correlation, self._lag_one_table, _COEFFICIENTS))

        # Bartlett's variance of a lag-one correlation ρ from N samples, in terms of the power
        # spectrum P of mean one, is 2 · mean of P(f)² (cos f − ρ)² / N.
        power_shares, _ = self._power_spectrum(estimate)
        cosines = np.cos(_FREQUENCIES)
        deviations = cosines - power_shares @ cosines  # that mean is the lag-one correlation
        variance_per_sample = 2 * len(power_shares) * power_shares**2 @ deviations**2
        # N is ``rank`` for each series. The added 1 / rank keeps one series's standard error at
        # 1 / rank or more, where a narrow spectrum makes Bartlett's variance vanish.
        variance = (variance_per_sample + 1 / self.rank) / (self.rank * series)

        upper_correlation = correlation + margin * np.sqrt(variance)
        upper_estimate = np.interp(upper_correlation, self._lag_one_table, _COEFFICIENTS)
        return float(np.ceil(upper_estimate * 1e3) / 1e3)  # rounded up, so that spectra are reused

    def _spectrum_and_trace(self, coefficient: float) -> tuple[NoiseSpectrum, float]:
        """Return the covariance's eigenvalues and its trace, computing them on first use."""
        if coefficient in self._spectra:
            return self._spectra[coefficient]

        is_filtered = len(self.taps) > 1
        is_uneven = self.base_gains.size > 0 or np.ptp(self._weighted_variances) > _EQUAL_VARIANCES
        is_white = not (coefficient or is_filtered or is_uneven)
        if is_white:
            self._spectra[coefficient] = (NoiseSpectrum.with_unit_mean(self.rank + 1), self.rank)
        elif len(self.sample_weights) <= _MAX_EXACT_SAMPLES:
            self._spectra[coefficient] = self._exact_spectrum_and_trace(coefficient)
        else:
            self._spectra[coefficient] = self._approximate_spectrum_and_trace(coefficient)
        return self._spectra[coefficient]

    @property
    def _weighted_variances(self) -> Array:
        """The weight times the variance of each sample in use."""
        return (self.sample_weights * self.variances)[self.is_used]

    @cached_property
    def _lag_one_table(self) -> Array:
        """The lag-one correlation for each of ``_COEFFICIENTS``, made never to fall."""
        correlations = [self._lag_one_correlation(coefficient) for coefficient in _COEFFICIENTS]
        return np.maximum.accumulate(correlations)

    def _lag_one_correlation(self, coefficient: float) -> float:
        """Return the lag-one correlation that the noise is expected to show once it is prepared."""
        # The later sample of each pair that is one step apart, with both in use.
        later = np.flatnonzero(self.follows & self.is_used & np.roll(self.is_used, 1))
        if len(self.sample_weights) <= _MAX_EXACT_SAMPLES and later.size:
            covariance = self._covariance(coefficient)
            variance = np.average(covariance.diagonal(), weights=self.sample_weights)
            return float(covariance[later, later - 1].mean() / max(variance, _TINY))

        # The correlation is the mean of cos f, weighted by the power that the fitted terms leave.
        power_shares, removed_power = self._power_spectrum(coefficient)
        n = self.is_used.sum()
        all_lagged = n * power_shares @ np.cos(_FREQUENCIES)
        removed_lagged = removed_power @ np.cos(self.removed_frequencies)
        return float((all_lagged - removed_lagged) / max(n - removed_power.sum(), 1))

    # Short records: the covariance itself

    def _autocorrelation(self, coefficient: float) -> Array:
        """Return the filtered noise's autocorrelation, at every lag that the record has."""
        reach = len(self.taps) - 1
        lags = np.arange(-reach, len(self.sample_weights) + reach)
        unfiltered = coefficient ** abs(lags)
        # Filtering a series applies the filter twice to its autocovariance.
        filtered = np.correlate(unfiltered, np.convolve(self.taps, self.taps), mode="valid")
        return filtered / filtered[0]

    def _covariance(self, coefficient: float) -> Array:
        """Return the prepared noise's covariance between all samples.

        That is R C Rᵀ, where C is the filtered noise's covariance and R is the map ``prepare``.
        """
        steps = np.arange(len(self.sample_weights))
        covariance = self._autocorrelation(coefficient)[abs(steps[:, None] - steps)]

        # Samples on either side of a break in the dates are independent.
        run_numbers = np.cumsum(~self.follows)
        covariance[run_numbers[:, None] != run_numbers] = 0
        spreads = self.variances**0.5
        covariance *= np.outer(spreads, spreads)
        return self.prepare(self.prepare(covariance).T)

    def _weighted_covariance(self, coefficient: float) -> Array:
        """Return the covariance of the samples in use, each scaled by the root of its weight."""
        root_weights = np.sqrt(self.sample_weights)
        covariance = self._covariance(coefficient) * np.outer(root_weights, root_weights)
        return covariance[np.ix_(self.is_used, self.is_used)]

    def _exact_spectrum_and_trace(self, coefficient: float) -> tuple[NoiseSpectrum, float]:
        """Return the eigenvalues and the trace, by decomposing the covariance."""
        ascending = np.linalg.eigvalsh(self._weighted_covariance(coefficient))
        eigenvalues = ascending[-self.rank :].clip(0)
        spectrum = NoiseSpectrum.with_unit_mean(self.rank + 1, eigenvalues)
        return spectrum.pool_into_bins(), float(eigenvalues.sum())

    # Long records: the power spectrum

    @cached_property
    def _filter_response_and_cosines(self) -> tuple[Array, Array]:
        """H(f) and cos f, at ``_FREQUENCIES`` and then at the frequencies of the fitted terms."""
        frequencies = np.concatenate([_FREQUENCIES, self.removed_frequencies])
        reach = len(self.taps) // 2
        waves = np.cos(np.outer(frequencies, np.arange(-reach, reach + 1)))
        return waves @ self.taps, np.cos(frequencies)

    def _power_spectrum(self, coefficient: float) -> tuple[Array, Array]:
        """Return each frequency's share of the variance, and the variance along each fitted term.

        The second is for filtered noise of unit variance.
        """
        response, cosines = self._filter_response_and_cosines
        all_power = response**2 / (1 + coefficient**2 - 2 * coefficient * cosines)
        power, at_fitted_terms = np.split(all_power, [len(_FREQUENCIES)])
        return power / power.sum(), at_fitted_terms / power.mean()

    def _approximate_spectrum_and_trace(self, coefficient: float) -> tuple[NoiseSpectrum, float]:
        """Return the eigenvalues and the trace, from the power spectrum.

        Most eigenvalues are taken to be the power at some frequency times some sample's variance.
        """
        variances = self._weighted_variances
        power_shares, removed_power = self._power_spectrum(coefficient)
        # Each sample has a variance of one on average, and the fitted terms take theirs away.
        trace = max(len(variances) - removed_power.sum(), 1)

        n_quantiles = _VARIANCE_QUANTILES if np.ptp(variances) else 1
        quantiles = np.quantile(variances / variances.mean(), np.linspace(0, 1, n_quantiles))
        relative_power = power_shares * len(power_shares)
        # These ordinary eigenvalues are the *bulk*. Divide them by the mean one, trace / rank.
        bulk = np.outer(relative_power, quantiles).ravel() * self.rank / trace
        bulk_counts = np.full(len(bulk), self.rank / len(bulk))

        # A base period's error adds an eigenvalue for each term of the cycle. To be safe, each is
        # scaled as if its term lay where the power is greatest.
        from_base_period = self.base_gains * bulk.max()
        eigenvalues = np.concatenate([bulk, from_base_period])
        counts = np.concatenate([bulk_counts, np.ones(len(from_base_period))])
        spectrum = NoiseSpectrum(self.rank + 1, eigenvalues, counts / counts.sum())
        return spectrum.pool_into_bins(), float(trace)
