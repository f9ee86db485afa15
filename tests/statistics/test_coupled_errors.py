"""The test of coupling, and MCA's errors and explained covariance."""

from unittest.mock import patch

import numpy as np
import pytest

import teraeof as te
from oracle import matrix_of
from samples import field, red
from teraeof.methods.coupled import significance

pytestmark = pytest.mark.filterwarnings("ignore::teraeof.DataWarning")


def test_the_explained_covariance_is_exact_or_refused():
    left, right = field(60, dtype="f8"), field(60, (4, 5), dtype="f8")
    x, y = (matrix_of(one - one.mean("time")) for one in (left, right))
    values = np.linalg.svd(x.T @ y, compute_uv=False)
    for options in {}, {"gaps": "pairwise"}:
        found = te.mca(left, right, 3, weights=None, **options).covariance_fraction
        np.testing.assert_allclose(found, values[:3] / values.sum())
    with pytest.raises(te.InputError, match="solver='direct'"):
        _ = te.mca(left, right, 3, solver="krylov").covariance_fraction


def test_the_errors_are_norths_and_the_scatter_of_a_covariance():
    rng, found = np.random.default_rng(0), []
    for _ in range(400):
        shared, *own = red(rng, 0.5, (200, 3)).T
        found.append(np.cov(shared + own[0], shared + own[1])[0, 1])
    shared, *own = red(rng, 0.5, (20_000, 3)).T
    result = te.mca((shared + own[0])[:, None], (shared + own[1])[:, None], 1)
    north = result.north()
    np.testing.assert_allclose(north.effective_samples, 20_000 * 0.6, rtol=0.05)
    np.testing.assert_allclose(north.error, result.singular_values * np.sqrt(2 / 12_000), rtol=0.03)
    np.testing.assert_allclose(north.standard_error * 10, np.std(found), rtol=0.12)


def test_a_strong_pair_makes_no_second_one_and_blocks_still_serve():
    rng = np.random.default_rng(0)
    left, right = rng.standard_normal((2, 100, 5)) + 3 * rng.standard_normal((100, 1))
    result = te.cca(left, right, 3, n_eofs=5)
    assert result.significance(draws=200).n_significant == 1
    assert result.significance(draws=200, block=2).attrs["block"] == 2


@pytest.mark.slow
@pytest.mark.parametrize("analysis", [te.mca, te.cca])
def test_a_long_records_cosines_err_on_the_safe_side(analysis):
    options, p_values = {"anomaly": "month", "base_period": ("2000", "2007")}, []
    for seed in range(30):
        left, right = (field(120, spreads=[0], noise=1, seed=2 * seed + k) for k in (0, 1))
        with patch.object(significance, "_MAX_DENSE_SAMPLES", 0):
            p_values.append(
                analysis(left, right, 1, **options).significance(draws=99).p_value.item()
            )
    assert np.mean(np.array(p_values) <= 0.05) <= 0.14  # four of thirty
    coupled = [field(120, shape, [1], noise=1) for shape in ((12, 20), (9, 14))]
    with patch.object(significance, "_MAX_DENSE_SAMPLES", 0):
        assert analysis(*coupled, 1, **options).significance(draws=99).significant


def test_means_that_are_left_in_are_no_coupling():
    left, right = (field(spreads=[0], noise=1, mean=5.0, seed=seed) for seed in (0, 1))
    with pytest.warns(te.DataWarning, match="the fields' means make a pair"):
        assert te.mca(left, right, 2, anomaly=None).significance(draws=200).p_value[0] > 0.01
