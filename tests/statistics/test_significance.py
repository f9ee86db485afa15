"""Rule N against the figures of Wilks (2016) and against planted modes; and North's rule."""

import numpy as np
import pytest

import teraeof as te
from samples import CountingStore, clouded, field, labelled, red, write_zarr
from teraeof.statistics import nulls, rule_n
from teraeof.statistics.nulls import NoiseSpectrum, Null

pytestmark = pytest.mark.filterwarnings(
    "ignore:Every computed mode", "ignore:The data are serially"
)

# Wilks (2016), Table 1: how far the Tracy–Widom 95th percentile lies from the true one, in percent.
CELLS = (50, 100, 200, 500, 1000)
TABLE_1 = {
    10: (7.42, 4.95, 3.70, 2.31, 1.74),
    20: (4.19, 2.89, 2.18, 1.38, 1.07),
    50: (2.30, 1.70, 1.19, 0.80, 0.53),
    100: (0.23, 1.09, 0.64, 0.43, 0.29),
    200: (0.39, 0.03, 0.37, 0.33, 0.19),
}


def white(n, cells):
    return Null(NoiseSpectrum.with_unit_mean(n), NoiseSpectrum.with_unit_mean(cells))


@pytest.mark.slow
@pytest.mark.parametrize("n", TABLE_1)
def test_wilks_table_1(n):
    rng = np.random.default_rng(n)
    for cells, expected in zip(CELLS, TABLE_1[n], strict=True):
        null = white(n, cells)
        true = np.quantile(null.draw(1, 4000, "gaussian", rng), 0.95)
        # Ours and the paper's percentile each err by about a twentieth of the width.
        error = 100 * null.edge[1] / null.edge[0] * 0.25
        assert abs(100 * (null.tracy_widom(0, 0.05)[1] / true - 1) - expected) < error + 0.05


@pytest.mark.parametrize("n,cells", [(10, 50), (100, 1500), (5000, 20), (100_000, 1_000_000)])
def test_the_edge_is_equation_8_for_white_noise(n, cells):
    a, b = np.sqrt(n - 0.5), np.sqrt(cells - 0.5)
    expected = np.array([(a + b) ** 2, (a + b) * (1 / a + 1 / b) ** (1 / 3)]) / max(n, cells)
    np.testing.assert_allclose(white(n, cells).edge, expected, rtol=1e-4)


@pytest.mark.parametrize("noise", nulls.NOISES)
def test_the_bidiagonal_model_has_the_eigenvalues_of_noise(noise):
    null, rng = white(30, 80), np.random.default_rng(0)
    drawn = null._draw_whole_matrices(3, 1500, noise, rng)
    np.testing.assert_allclose(
        null.draw(3, 1500, "gaussian", rng).mean(0),
        drawn.mean(0),
        rtol=0.005 if noise == "gaussian" else 0.04,
    )


def wilks_trials(n, kappa, ratio, trials, cells=1500):
    rng, signal = np.random.default_rng(0), np.linspace(8, 1, kappa)
    spreads = np.sqrt(
        np.r_[signal * ratio * (cells - kappa) / signal.sum(), np.ones(cells - kappa)]
    )
    null = white(n, cells)
    nulls_by_rank, sample = (
        [null.without_modes(k) for k in range(n)],
        null.draw(n - 2, 500, "gaussian", rng),
    )
    for _ in range(trials):
        values = nulls.normalised_eigenvalues(rng.standard_normal((n, cells)) * spreads, n - 1)
        modified = rule_n.modified_rule(values, values.sum(), nulls_by_rank.__getitem__, 0.05, None)
        yield (
            modified.n_significant,
            rule_n.original_rule(values, values.sum(), null, 0.05, lambda *_: sample).n_significant,
        )


@pytest.mark.parametrize(
    "n,kappa,ratio,share", [(50, 9, 1, 0.98), (100, 33, 9, 0.97), (50, 17, 1, 0.71), (50, 33, 1, 0)]
)
@pytest.mark.slow
def test_wilks_synthetic_experiment(n, kappa, ratio, share):
    modified, original = np.array(list(wilks_trials(n, kappa, ratio, 200))).T
    assert (
        abs(np.mean(modified == kappa) - share) <= 3 * np.sqrt(2 * share * (1 - share) / 200) + 0.01
    )
    assert original.mean() < min(kappa, modified.mean()) - 0.2
    assert share or abs(modified.mean() - 25) < 1


def false_alarms(trials, n, shape, coefficient, **options):
    rng = np.random.default_rng(0)
    alarms = []
    for _ in range(trials):
        data = labelled(red(rng, coefficient, (n, *shape)), freq="D").assign_coords(
            lat=np.linspace(-88, 88, shape[0])
        )
        alarms.append(te.eof(data, 1, weights="coslat").significance(**options).significant.item())
    return np.mean(alarms)


@pytest.mark.slow
@pytest.mark.parametrize(
    "n,shape,coefficient",
    [
        (100, (30, 50), 0),
        (100, (30, 50), 0.7),
        (1000, (8, 10), 0.3),
        (30, (20, 30), 0.3),
        (30, (20, 30), 0.7),
    ],
)
def test_the_false_alarm_rate(n, shape, coefficient):
    assert false_alarms(500, n, shape, coefficient, red_noise=coefficient > 0, draws=400) <= 0.08


@pytest.mark.slow
def test_red_noise_needs_the_option_and_is_pointed_out():
    assert false_alarms(10, 100, (10, 12), 0.6) == 1
    assert false_alarms(40, 100, (10, 12), 0.6, red_noise=True) <= 0.08
    data = labelled(red(np.random.default_rng(0), 0.6, (200, 10, 12)))
    with pytest.warns(te.DataWarning, match="red_noise=True"):
        te.eof(data, 3).significance()
    planted = data + field(200, (10, 12), [1, 0.7], 0)
    assert te.eof(planted, 5).significance(red_noise=True).n_significant == 2


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"rule": "n"},
        {"method": "monte-carlo"},
        {"noise": "uniform"},
        {"noise": "sign"},
        {"noise": "resampled"},
    ],
)
def test_every_form_of_the_rule_counts_planted_modes(options):
    result = te.eof(field(60, (8, 10), [1, 0.8, 0.7], 1), 5)
    verdict = result.significance(draws=200, **options)
    assert verdict.n_significant == 3
    assert (verdict.significant == (result.eigenvalues > verdict.critical_value)).all()
    assert not verdict.all_significant


def test_it_says_when_every_mode_passes_and_reads_nothing(tmp_path):
    store = CountingStore(write_zarr(field(), tmp_path / "a.zarr", {"time": 20}))
    result = te.eof(store, 2)
    store.counts.clear()
    with pytest.warns(te.DataWarning, match="Every computed mode passes"):
        assert result.significance().all_significant
    result.north(), result.bootstrap()
    assert store.reads == 0


def test_it_declines_where_its_assumptions_fail():
    data = field(spreads=[3, 2])
    for result, reason in [
        (te.gappy_eof(clouded(data), 2, shrinkage=0), "cross-validates"),
        (te.extended_eof(data, 2, lags=2), "lagged copies"),
        (te.eof(data, 2).rotate(), "not eigenvectors"),
        (te.eof(data, 2, weights=te.weights.matrix(np.eye(240))), "full W"),
    ]:
        with pytest.raises(te.InputError, match=reason):
            result.significance()


def test_norths_groups_and_effective_samples():
    north = te.eof(field(400, spreads=[3, 2, 1.97, 1], noise=0.01), 4, weights=None).north()
    assert list(north.group) == [1, 2, 2, 3]
    assert list(north.separated) == [True, False, False, True]
    np.testing.assert_allclose(north.error, north.eigenvalues * np.sqrt(2 / 400), rtol=0.03)
    assert not te.eof(field(400, spreads=[3, 2, 1.97]), 2, weights=None).north().separated[1]
    slow = te.eof(labelled(red(np.random.default_rng(0), 0.7, (20_000, 1, 1)), freq="D"), 1).north()
    np.testing.assert_allclose(slow.effective_samples, 20_000 * 0.51 / 1.49, rtol=0.1)


def test_unequal_variances_are_no_modes_but_a_few_far_larger_ones_are():
    rng = np.random.default_rng(0)
    noise = rng.standard_normal((100, 300))
    assert not te.eof(noise * np.linspace(1, 2, 300), 5).significance().n_significant
    with pytest.warns(te.DataWarning, match="No mode stands above noise"):
        te.eof(noise * np.linspace(1, 2, 300), "auto")
    with pytest.warns(te.DataWarning, match="3 cells of data have 29% of its variance"):
        assert te.eof(noise * np.r_[8, 7, 6, np.ones(297)], 5).significance().n_significant == 3
    both = {"k": labelled(noise.reshape(100, 15, 20)), "pa": 100 * field(100, spreads=[0], mean=0)}
    with pytest.warns(te.DataWarning, match=r"pa has 99\.\d+% of the variance"):
        result = te.eof(both, 3, weights=None)
    assert not result.significance().n_significant


def test_the_count_of_significant_modes_stops_at_the_first_failure():
    null = white(30, 80)
    simulated = np.tile([5.0, 4.5, 1.0], (99, 1))  # in units of the mean eigenvalue, which is 1
    outcome = rule_n.original_rule(
        np.array([6.0, 4.0, 2.0]), null.rank, null, 0.05, lambda *_: simulated
    )
    np.testing.assert_allclose(outcome.p_values, [0.01, 1, 0.01])
    assert outcome.n_significant == 1
