"""How far sampling mixes each computed mode with those that were not computed.

To first order, mode k takes from mode j a share of variance λₖλⱼ / (λₖ − λⱼ)² / N. Of the other
modes only the sum and the largest are known, which bounds those shares from both sides.
"""

from typing import NamedTuple

import numpy as np

from teraeof.arrays import Array
from teraeof.methods.eof.spectrum import Spectrum

_ROUNDING = 50  # of AR(1) coefficients, so that modes share the work


class Leakage(NamedTuple):
    """By mode."""

    samples: Array  # independent ones, for its variance
    retained: Array  # the share of its variance that the preparation leaves
    shared_samples: Array  # for its covariance with the other modes
    least: Array  # tan² of its angle to the true pattern, were the others all weak
    closeness: Array  # how many times more that is if they are all like the largest


def leakage_of(spectrum: Spectrum) -> Leakage:
    noise, values, (rest, largest) = spectrum.noise, spectrum.eigenvalues, spectrum.rest
    found = [noise.coefficient(one, margin=0.5) for one in spectrum.fluctuations[0]]
    found += [spectrum.persistence(len(values)) if rest > 1e-9 * spectrum.total else 0]
    *own, others = (min(np.ceil(one * _ROUNDING) / _ROUNDING, 0.99) for one in found)
    samples = np.array([noise.spectrum(one).freedom for one in own])
    retained = np.array([noise.retained(one) for one in own])
    shared = np.sqrt(samples * noise.spectrum(others).freedom)
    closeness = 1 / np.maximum(1 - largest / values, 1e-3) ** 2
    return Leakage(samples, retained, shared, rest / values / shared, closeness)
