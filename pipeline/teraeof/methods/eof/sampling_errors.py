"""How far sampling moves a result's eigenvalues, and mixes its modes with one another.

Both follow from first-order perturbation (North, Bell, Cahalan and Moeng 1982). With N independent
samples, the eigenvalue λₖ has the error λₖ √(2 / N), and the pattern of mode k takes from that of
mode j a share of variance

    λₖ λⱼ / (λₖ − λⱼ)² / N.

The sum of those shares over the modes that were not computed is called *leakage* here. Only the sum
and the largest of their eigenvalues are known, which bounds the leakage from both sides.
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

# AR(1) coefficients are rounded up to fiftieths, so that modes share the work on their noise.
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
        independent = spectrum.sample_weights.sum() ** 2 / (
            spectrum.sample_weights @ spectrum.sample_weights
        )
    fluctuations = spectrum.fluctuations
    effective_samples = serial.effective_samples(independent, fluctuations.lag_one_correlations)

    # The eigenvalue after the last, if it is known, shows whether the last mode is separated. It is
    # given the last mode's sample size.
    further = np.asarray(from_json(EOFDetails, record.details).further_eigenvalues)
    eigenvalues = np.r_[spectrum.eigenvalues, further]
    sample_sizes = np.r_[effective_samples, np.full(len(further), effective_samples[-1])]
    errors = rule_of_thumb.sampling_errors(eigenvalues, sample_sizes)
    errors[:n_modes] *= fluctuations.error_factors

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
    """For each computed mode, its sample sizes and the bounds on what it takes from the rest.

    Leakage is the squared tangent of the angle between the computed and the true pattern.
    """

    effective_samples: Array  # independent samples, for the mode's own variance
    variance_retained: Array  # the share of its variance that outlasts removing cycle and trend
    cross_samples: Array  # independent samples, for its covariance with the uncomputed modes
    lower_bound: Array  # the leakage, were the uncomputed modes all weak: Σ λⱼ / λₖ / N
    # How many times larger it is if they are all like the largest: 1 / (1 − λⱼ / λₖ)².
    amplification: Array

    @property
    def upper_bound(self) -> Array:
        """The leakage, were the uncomputed modes all as strong as the largest of them."""
        return self.lower_bound * self.amplification


def estimate_leakage(spectrum: Spectrum) -> Leakage:
    """Bound how far each computed mode is mixed with the modes that were not computed."""
    noise = spectrum.noise
    eigenvalues = spectrum.eigenvalues
    uncomputed = spectrum.uncomputed

    # Each PC, and what they all leave, is taken for AR(1) noise that was prepared as the data were.
    persistences = [
        _round_up(noise.estimate_coefficient(correlation, margin=_PERSISTENCE_MARGIN))
        for correlation in spectrum.fluctuations.lag_one_correlations
    ]
    persistence_of_rest = 0.0
    if uncomputed.total > _NEGLIGIBLE_SHARE * spectrum.total_variance:
        persistence_of_rest = _round_up(spectrum.persistence(len(eigenvalues)))

    effective_samples = np.array([noise.spectrum(value).freedom for value in persistences])
    cross_samples = np.sqrt(effective_samples * noise.spectrum(persistence_of_rest).freedom)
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
