"""A short run of the calibration, whose whole table is in docs/reference/calibration.md."""

import numpy as np
import pytest
from scipy.stats import binom

from benchmarks.calibration import NOISES, PREPARATIONS, Trials, rates

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::teraeof.DataWarning")]
TRIALS, TESTS = 30, ("rule n", "diffusion", "stability", "mca", "cca")
CELLS = [(list(NOISES)[(i + 1) % len(NOISES)], name) for i, name in enumerate(PREPARATIONS)]


@pytest.mark.parametrize("names", CELLS, ids="-".join)
def test_levels_hold_and_planted_modes_are_found(names):
    found = rates(names, TRIALS, 5)
    most = binom.isf(1e-3, TRIALS, 0.05) / TRIALS  # a true 5% exceeds this once in a thousand
    assert {test: found[test] for test in TESTS if found[test] > most + 1e-3} == {}
    assert found["covers eigenvalue"] >= 1 - most
    assert found["covers pattern"] >= 0.9
    assert min(found[f"finds: {test}"] for test in ("diffusion", "mca", "cca")) >= 0.8


@pytest.mark.parametrize("names", CELLS, ids="-".join)
def test_the_dense_fits_say_what_real_ones_do(names):
    trials = Trials(*names)
    with trials.dense.sharing_nulls():
        dense = trials.run(0, trials.dense, with_power=True)
    real = trials.run(0, trials.real, with_power=True)
    assert real.keys() == dense.keys()
    np.testing.assert_allclose(
        [*map(float, real.values())], [*map(float, dense.values())], atol=0.02
    )
