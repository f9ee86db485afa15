"""How far sampling moves a result's eigenvalues, and mixes its modes with one another.

Both follow from first-order perturbation (North, Bell, Cahalan and Moeng 1982). With N independent
samples, the eigenvalue λₖ has the error λₖ √(2 / N), and the pattern of mode k takes from that of
mode j a share of variance

    λₖ λⱼ / (λₖ − λⱼ)² / N.

The sum of those shares over the modes j that were not computed is called *leakage* here. Of their
eigenvalues, only the sum and the largest, λ_next, are known. That bounds the leakage:

    L ≤ leakage ≤ L / (1 − λ_next / λₖ)²,    with    L = Σⱼ λⱼ / λₖ / N.

N allows for serial correlation. A series' *persistence* is its coefficient as an AR(1) process.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.methods.eof.spectrum import EOFDetails, Spectrum, spectrum_of
from teraeof.results.details import from_json
from teraeof.results.record import Record, mode_variables
from teraeof.statistics import north as rule_of_thumb
from teraeof.statistics import serial

# AR(1) coefficients are rounded up to fiftieths, so that modes can share a cached noise spectrum.
_PERSISTENCE_STEPS = 50
_MAX_PERSISTENCE = 0.99
_PERSISTENCE_MARGIN = 0.5  # standard errors that are added to each PC's lag-one correlation
_NEGLIGIBLE_SHARE = 1e-9  # of the total variance; uncomputed modes with less count as white noise
_MIN_RELATIVE_GAP = 1e-3  # between two eigenvalues, so that the bound stays finite


def north_table(record: Record, independent: Array | None = None) -> xr.Dataset:
    """Return each eigenvalue's sampling error by North's rule, and the groups of close modes.

    ``independent`` is the number of samples that each mode would have without serial correlation.
    By default it is (Σ w)² / Σ w², for the samples' weights w.
    """
    spectrum = spectrum_of(record)
    n_modes = len(spectrum.eigenvalues)
    if independent is None:
        weights = spectrum.sample_weights
        independent = weights.sum() ** 2 / (weights @ weights)
    fluctuations = spectrum.fluctuations
    # N is that number times (1 − r²) / (1 + r²), for each PC's lag-one correlation r.
    effective_samples = serial.effective_samples(independent, fluctuations.lag_one_correlations)

    # The eigenvalue after the last, if it is known, shows whether the last mode is separated. It is
    # given the last mode's sample size.
    further = np.asarray(from_json(EOFDetails, record.details).further_eigenvalues)
    eigenvalues = np.r_[spectrum.eigenvalues, further]
    sample_sizes = np.r_[effective_samples, np.full(len(further), effective_samples[-1])]
    errors = rule_of_thumb.sampling_errors(eigenvalues, sample_sizes)
    errors[:n_modes] *= fluctuations.error_factors  # 1, unless the fit left the mean in the data

    groups = rule_of_thumb.group_close_modes(eigenvalues, errors)
    group_sizes = np.bincount(groups)[groups]
    columns = mode_variables(
        error=errors[:n_modes],
        effective_samples=effective_samples,
        group=groups[:n_modes],
        separated=group_sizes[:n_modes] == 1,
    )
    return xr.Dataset({"eigenvalues": record.root["eigenvalues"], **columns})


class Leakage(NamedTuple):
    """For each computed mode, its effective sample sizes and the bounds on its leakage.

    Leakage is the squared tangent of the angle between the computed and the true pattern.
    """

    effective_samples: Array  # independent samples, for the mode's own variance
    variance_retained: Array  # the share of its variance left once cycle and trend are removed
    cross_samples: Array  # independent samples, for its covariance with the uncomputed modes
    lower_bound: Array  # L: the leakage, if the uncomputed modes are all far weaker than this one
    # The upper bound over the lower: 1 / (1 − λ_next / λₖ)².
    amplification: Array

    @property
    def upper_bound(self) -> Array:
        """The leakage, were the uncomputed modes all as strong as the largest of them."""
        return self.lower_bound * self.amplification


def estimate_leakage(spectrum: Spectrum) -> Leakage:
    """Bound how far each computed mode is mixed with the modes that were not computed."""
    noise = spectrum.noise  # gives the properties of prepared AR(1) noise, for any coefficient
    eigenvalues = spectrum.eigenvalues
    uncomputed = spectrum.uncomputed

    # Each PC, and the field less all the computed modes, is modelled as AR(1) noise that was
    # filtered and freed of its cycle and trend as the data were.
    persistences = [
        _round_up(noise.estimate_coefficient(correlation, margin=_PERSISTENCE_MARGIN))
        for correlation in spectrum.fluctuations.lag_one_correlations
    ]
    persistence_of_rest = 0.0
    if uncomputed.total > _NEGLIGIBLE_SHARE * spectrum.total_variance:
        persistence_of_rest = _round_up(spectrum.persistence(n_removed=len(eigenvalues)))

    def independent_samples(persistence: float) -> float:
        """Return (Σ μ)² / Σ μ², over the eigenvalues μ of such noise's covariance in time."""
        return noise.spectrum(persistence).freedom

    effective_samples = np.array([independent_samples(value) for value in persistences])
    # A covariance involves both series, so it gets the geometric mean of their sample sizes.
    cross_samples = np.sqrt(effective_samples * independent_samples(persistence_of_rest))
    relative_gaps = np.maximum(1 - uncomputed.largest / eigenvalues, _MIN_RELATIVE_GAP)
    return Leakage(
        effective_samples=effective_samples,
        variance_retained=np.array([noise.retained_variance(value) for value in persistences]),
        cross_samples=cross_samples,
        lower_bound=uncomputed.total / eigenvalues / cross_samples,
        amplification=1 / relative_gaps**2,
    )


def _round_up(persistence: float) -> float:
    """Return an AR(1) coefficient rounded up to one of a few values, all below 1."""
    return min(np.ceil(persistence * _PERSISTENCE_STEPS) / _PERSISTENCE_STEPS, _MAX_PERSISTENCE)
