"""The null's noise in time, against noise that has really been prepared."""

from unittest.mock import patch

import numpy as np
import pytest

import teraeof as te
from samples import labelled, red
from teraeof.methods.eof.spectrum import spectrum_of
from teraeof.results.base import record_of
from teraeof.statistics import prepared_noise

pytestmark = pytest.mark.filterwarnings("ignore::teraeof.DataWarning")
PREPARATIONS = [
    {"anomaly": "month", "base_period": ("2000", "2009")},
    {"anomaly": "harmonic", "detrend": True},
    {"periods": (4, 12)},
]


def fitted(n, coefficient, cells, **options):
    data = labelled(red(np.random.default_rng(0), coefficient, (n, 1, cells)))
    return te.eof(data.assign_coords(lon=np.arange(cells) / 100), 1, weights=None, **options)


@pytest.mark.parametrize("options", PREPARATIONS)
def test_the_persistence_before_the_preparation_is_recovered(options):
    spectrum = spectrum_of(record_of(fitted(180, 0.6, 2000, **options)))
    assert spectrum.persistence(0) == pytest.approx(0.6, abs=0.04)
    assert spectrum.persistence(0) >= 0.59


@pytest.mark.parametrize("options", PREPARATIONS)
def test_a_long_records_null_errs_a_little_on_the_safe_side(options):
    result = fitted(480, 0.6, 300, **options)
    exact = result.significance(red_noise=True).critical_value.item()
    with patch.object(prepared_noise, "_MAX_EXACT_SAMPLES", 0):
        ratio = result.significance(red_noise=True).critical_value.item() / exact
    assert 0.995 < ratio < (2.5 if "base_period" in options else 1.05)


@pytest.mark.parametrize("options", PREPARATIONS)
def test_prepared_white_noise_has_no_mode(options):
    result = fitted(240, 0, 3000, **options)
    verdict = result.significance(level=0.001)
    assert not verdict.n_significant
    assert result.eigenvalues > 0.93 * verdict.critical_value
