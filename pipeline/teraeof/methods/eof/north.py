"""North's rule of thumb for a result."""

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.methods.eof.spectrum import EOFDetails, spectrum_of
from teraeof.results.details import typed
from teraeof.results.record import Record, by_mode
from teraeof.statistics import north as rule_of_thumb
from teraeof.statistics import serial


def north_table(record: Record, independent: Array | None = None) -> xr.Dataset:
    """``independent`` are the samples that each mode would have without serial correlation."""
    spectrum = spectrum_of(record)
    if independent is None:
        independent = spectrum.omega.sum() ** 2 / (spectrum.omega @ spectrum.omega)
    correlations, factors = spectrum.fluctuations
    samples = serial.effective_samples(independent, correlations)
    further = np.asarray(typed(EOFDetails, record.details).further_eigenvalues)
    values = np.r_[spectrum.eigenvalues, further]
    errors = rule_of_thumb.sampling_errors(values, np.r_[samples, samples[-1:][: len(further)]])
    errors[: len(factors)] *= factors
    groups, count = rule_of_thumb.groups(values, errors), len(samples)
    found = by_mode(error=errors[:count], effective_samples=samples, group=groups[:count])
    found |= by_mode(separated=(np.bincount(groups)[groups] == 1)[:count])
    return xr.Dataset({"eigenvalues": record.root["eigenvalues"], **found})
