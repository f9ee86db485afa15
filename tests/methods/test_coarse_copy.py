"""The survey's coarse copy: as a start for the solver, and as the whole of solver="coarse"."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import teraeof as te
from oracle import assert_matches, by_cell, dense_eof, matrix_of
from samples import CountingStore, field, labelled, laid_out, red, slow, write_zarr

N = 200
SHAPE = (48, 64)
PLAIN = {"weights": None, "cache": False}


def smooth(n=N, memory=0.0):
    """Return noise of many scales, whose broad patterns are the strongest."""
    rng = np.random.default_rng(0)
    waves = (gaussian_filter(red(rng, memory, (n, *SHAPE)), (0, s, s)) * s**1.3 for s in (1, 3, 9))
    return labelled((sum(waves) + 280).astype("f4"))


def true_residuals(result, x):
    """Return the relative residuals of a result's patterns, given the anomalies x."""
    patterns = by_cell(result.eofs)
    images = x.T @ (x @ patterns) / (len(x) - 1)
    return np.linalg.norm(images / result.eigenvalues.values - patterns, axis=0)


def fine_pattern(name):
    """Return a unit pattern that means over blocks of cells hardly see."""
    pattern = np.zeros(SHAPE)
    if name == "checkerboard":
        pattern += (-1) ** np.add.outer(*map(np.arange, SHAPE))
    elif name == "one cell":
        pattern[17, 5] = 1
    else:
        pattern[16, 4:6] = 1, -1
    return pattern / np.linalg.norm(pattern)


@pytest.mark.parametrize(
    "name,seed",  # that seed gives the dipole's two cells nearly equal draws
    [("checkerboard", 0), slow("one cell", 0), slow("dipole", 28)],
)
def test_a_mode_that_block_means_cannot_see_is_found(name, seed, unsharded_layout):
    """It is the third of three, and its series is orthogonal to that of every other mode."""
    x = matrix_of(smooth())
    series, spreads, patterns = np.linalg.svd(x - x.mean(0), full_matrices=False)
    pattern = fine_pattern(name).ravel()
    x = series[:, :150] * spreads[:150] @ patterns[:150]
    x -= np.outer(x @ pattern, pattern)
    x += np.outer(series[:, 160] * spreads[1:3].mean(), pattern)

    data = labelled(x.reshape(N, *SHAPE))
    result = te.eof(data, 3, solver="krylov", seed=seed, **PLAIN)
    np.testing.assert_allclose(result.eigenvalues, dense_eof(x, 3).eigenvalues, rtol=1e-6)
    assert abs(pattern @ by_cell(result.eofs)).max() > 0.999


def test_a_mode_among_cells_of_tiny_variance_is_found_once_they_are_standardised(unsharded_layout):
    data = smooth().astype(float)
    shared_series = np.random.default_rng(1).standard_normal((N, 1, 1))
    data[:, :, ::2] = 1e-6 * (shared_series + 0.1 * (data.values[:, :, ::2] - 280))

    x = matrix_of(data)
    result = te.eof(data, 3, solver="krylov", standardize=True, **PLAIN)
    expected = dense_eof(x / x.std(0, ddof=1), 3).eigenvalues
    np.testing.assert_allclose(result.eigenvalues, expected, rtol=1e-6)


@pytest.mark.parametrize("layout", ["series", "tiles", "sharded tiles"])
@pytest.mark.parametrize("cache", [True, False])
def test_a_standardised_coarse_fit_does_not_depend_on_the_units_of_its_cells(layout, cache):
    """The first mode is on every other cell, and those vary far less than their neighbours."""
    data = smooth().astype(float) - 280
    data[:, :, ::2] = np.random.default_rng(1).standard_normal((N, 1, 1)) + 0.1 * data[:, :, ::2]
    data[:, :3] = np.nan
    rescaled = data * np.tile([1e-3, 1], SHAPE[1] // 2)

    options = {"weights": None, "cache": cache, "solver": "coarse", "standardize": True}
    with laid_out(layout, blocks=256):
        result = te.eof(rescaled, 4, **options)
    assert result.passes == 3

    x = matrix_of(data[:, 3:])
    dense = dense_eof(x / x.std(0, ddof=1), 4)
    np.testing.assert_allclose(result.eigenvalues, dense.eigenvalues, rtol=0.02)


def test_a_mode_that_standardising_inflates_in_the_copy_does_not_hide_a_stronger_one():
    rng = np.random.default_rng(0)
    x = 0.3 * rng.standard_normal((N, *SHAPE))
    x[:, :, ::2] += rng.standard_normal((N, 1, 1))
    x[:, 12:, 1::2] += rng.standard_normal((N, 1, 1))
    x[:, :, 1::2] *= 100

    result = te.eof(labelled(x), 1, solver="coarse", standardize=True, **PLAIN)
    standardised = (x / x.std(0, ddof=1)).reshape(N, -1)
    np.testing.assert_allclose(result.eigenvalues, dense_eof(standardised, 1).eigenvalues, 1e-3)


def test_standardising_takes_no_more_reads_where_neighbours_vary_alike():
    assert te.eof(smooth(), 4, solver="coarse", standardize=True, **PLAIN).reads == 2


def test_a_coarse_fit_from_a_start_estimates_the_residuals_that_are_left():
    data = smooth()
    quick = te.eof(data, 5, solver="coarse", **PLAIN)
    again = te.eof(data, 5, solver="coarse", start=quick, **PLAIN)

    true = true_residuals(again, dense_eof(matrix_of(data), 5).anomalies)
    assert (true < quick.residuals / 3).all()
    assert (again.residuals > 0.3 * true).all() and (again.residuals < 3 * true).all()


@pytest.mark.parametrize("analysis,arguments", [("hilbert", {}), ("extended", {"lags": 3})])
def test_other_coarse_analyses_plan_their_reads_and_say_how_to_verify(analysis, arguments):
    data = smooth()
    options = {"solver": "coarse", **PLAIN}
    result = getattr(te, f"{analysis}_eof")(data, 2, **arguments, **options)
    assert result.reads == te.plan(data, 2, analysis=analysis, arguments=arguments, **options).reads
    assert "with the Krylov solver" in " ".join(repr(result).split())


@pytest.mark.parametrize("cache", [True, False])
def test_a_smooth_field_takes_about_three_steps(cache, layout):
    data = smooth()
    events = []
    result = te.eof(data, 5, weights=None, solver="krylov", cache=cache, progress=events.append)
    assert_matches(result, dense_eof(matrix_of(data), 5))
    steps = [event for event in events if event.done and event.stage == "krylov"]
    assert len(steps) <= (4 if cache else 3)


def test_a_coarse_fit_takes_two_reads_and_estimates_its_residuals(layout_for_series, tmp_path):
    data = smooth()
    store = CountingStore(write_zarr(data, tmp_path / "a.zarr", {"time": 7, "lat": 24}))
    assert te.plan(store, 5, solver="coarse", **PLAIN).reads == 2
    result = te.eof(store, 5, solver="coarse", **PLAIN)
    assert store.reads == result.reads == 2

    dense = dense_eof(matrix_of(data), 5)
    shortfall = 1 - result.eigenvalues.values / dense.eigenvalues
    assert (shortfall > -1e-6).all() and (shortfall < 0.05).all()
    np.testing.assert_allclose(result.pcs.var("time", ddof=1), result.eigenvalues, rtol=1e-4)

    ratios = result.residuals.values / true_residuals(result, dense.anomalies)
    assert (ratios > 0.4).all() and (ratios < 2.5).all()


def test_a_coarse_fit_is_the_same_in_every_layout():
    data = smooth().chunk(time=9, lon=20)
    options = {"anomaly": "month", "weights": "coslat"}
    fits = []
    for layout in ("series", "tiles", "sharded tiles"):
        with laid_out(layout):
            fits.append(te.eof(data, 4, solver="coarse", **options))
    for other in fits[1:]:
        np.testing.assert_allclose(other.eigenvalues, fits[0].eigenvalues, rtol=1e-4)
        np.testing.assert_allclose(other.residuals, fits[0].residuals, rtol=0.02)


def test_a_coarse_fit_says_so_and_starts_a_verified_one(tmp_path):
    data = smooth()
    te.eof(data, 5, solver="coarse", **PLAIN).save(tmp_path / "r.zarr")
    coarse = te.load(tmp_path / "r.zarr")
    assert not coarse.converged and "NOT CONVERGED" not in repr(coarse)
    assert "residuals are estimates" in repr(coarse)
    assert "estimated" in coarse.residuals.attrs["long_name"]

    verified = te.eof(data, 5, solver="krylov", start=coarse, **PLAIN)
    assert_matches(verified, dense_eof(matrix_of(data), 5))
    assert ((verified.eofs * coarse.eofs).sum(["lat", "lon"]) > 0.9).all()


@pytest.mark.parametrize(
    "fit",
    [
        lambda **o: te.eof(field(), 3, anomaly="month", detrend=True, standardize=True, **o),
        lambda **o: te.eof(field(), variance=0.8, **o),
        lambda **o: te.extended_eof(field(), 2, lags=3, **o),
        lambda **o: te.hilbert_eof(field(), 2, **o),
    ],
)
def test_a_copy_as_fine_as_the_grid_gives_the_modes_themselves(fit):
    np.testing.assert_allclose(fit(solver="coarse").eigenvalues, fit().eigenvalues, rtol=1e-3)


def test_what_a_coarse_fit_cannot_do_is_refused():
    with pytest.raises(te.InputError, match="weight for each cell"):
        te.eof(field(), 2, solver="coarse", weights=te.weights.low_rank(1, np.ones((240, 1))))
    corner = smooth().where(lambda d: (d.lat < -60) & (d.lon < 20))
    with pytest.raises(te.InputError, match=r"for 10 modes.* lower n_modes"):
        te.eof(corner, 10, solver="coarse")
    with pytest.raises(te.InputError, match="lower max_modes"):
        te.eof(corner, variance=0.5, solver="coarse")
    with pytest.raises(te.InputError, match="solver for MCA"):
        te.mca(field(), field(), 2, solver="coarse")
    with pytest.raises(te.InputError, match="solver for complex data"):
        te.eof(field() * 1j, 2, solver="coarse")


@pytest.mark.filterwarnings("ignore:Every computed mode passes")
@pytest.mark.parametrize("solver", ["krylov", "direct"])
def test_the_red_noise_null_is_the_same_with_one_map_to_a_panel(solver):
    data = smooth(60, memory=0.7).chunk(time=1)
    critical = {}
    for layout in ("series", "tiles"):
        with laid_out(layout, panels=1 if layout == "series" else 600, blocks=512):
            result = te.eof(data, 3, solver=solver, **PLAIN)
        critical[layout] = result.significance(red_noise=True).critical_value
    np.testing.assert_allclose(critical["tiles"], critical["series"], rtol=0.01)
