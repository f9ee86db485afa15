"""North's errors and Rule N for fits through gaps, against repeated trials."""

import numpy as np
import pytest

import teraeof as te
from samples import clouded, field, labelled, red

pytestmark = pytest.mark.filterwarnings("ignore::teraeof.DataWarning")
PATTERNS = np.random.default_rng(0).standard_normal((2, 12, 16))


def trial(seed, gaps, coefficient=0.0, spreads=1.0):
    """Two modes over noise, with three fifths missing, or more in some cells and dates."""
    rng = np.random.default_rng(seed)
    series = rng.standard_normal((60, 2)) * [1, 0.6]
    data = labelled(
        red(rng, coefficient, (60, 12, 16)) * spreads + np.tensordot(series, PATTERNS, 1)
    )
    if gaps == "random":
        return data.where(rng.random(data.shape) > 0.6)
    seen = np.linspace(0.3, 1, 16) * np.where(rng.random((60, 1, 1)) < 0.2, 0.1, 1)
    return clouded(data, 0.6, seed, 3).where((rng.random(data.shape) < seen) | (gaps == "clouds"))


def test_one_gap_changes_neither_errors_nor_verdict(unsharded_layout, tmp_path):
    data = field(60, (12, 20), [1, 0.8, 0.5], noise=1, dtype="f8")
    complete = te.eof(data, 5)
    data[0, 0, 0] = np.nan
    te.gappy_eof(data, 5).save(tmp_path / "a.nc")
    result = te.load(tmp_path / "a.nc")
    np.testing.assert_allclose(result.north().error[:3], complete.north().error[:3], rtol=0.02)
    ours, theirs = result.significance(), complete.significance()
    np.testing.assert_allclose(ours.critical_value[:3], theirs.critical_value[:3], rtol=0.05)
    assert ours.n_significant == theirs.n_significant == 3


def test_nearly_empty_dates_count_for_little():
    data = field(80, (12, 20), [1], noise=3, dtype="f8")
    sparse = data.where(
        (np.arange(80) < 40)[:, None, None] | (np.arange(240) == 107).reshape(12, 20)
    )
    assert 30 < te.gappy_eof(sparse, 1).north().effective_samples < 48


@pytest.mark.slow
@pytest.mark.parametrize(
    "gaps,coefficient,unequal", [("random", 0, True), ("clouds", 0.5, False), ("uneven", 0, False)]
)
def test_errors_and_false_alarms_are_calibrated(gaps, coefficient, unequal):
    spreads = np.linspace(0.7, 1.4, 12)[:, None] if unequal else 1
    fits = [te.gappy_eof(trial(seed, gaps, coefficient, spreads), 3) for seed in range(50)]
    counts = np.array([one.significance(red_noise=coefficient > 0).n_significant for one in fits])
    assert (counts > 2).mean() <= 0.08
    assert (counts == 2).mean() >= 0.8
    scatter = np.std([one.eigenvalues[:2] for one in fits], 0, ddof=1)
    errors = np.mean([one.north().error[:2] for one in fits], 0)
    np.testing.assert_allclose(errors, scatter, rtol=0.3)  # three standard errors of the scatter
