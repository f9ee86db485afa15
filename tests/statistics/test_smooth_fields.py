"""How many modes are real, where the noise is smooth: the diffusion rule, and stability."""

import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import teraeof as te
from samples import CountingStore, field, labelled, red, write_zarr
from teraeof.results.base import summary_with_tests

pytestmark = pytest.mark.filterwarnings("ignore:The data are serially")


def smooth_field(strengths=(), seed=0, n=150, shape=(20, 30), width=1.5):
    """Smooth red noise, and broad waves with so many times its largest eigenvalue."""
    rng = np.random.default_rng(seed)
    noise = gaussian_filter(red(rng, 0.5, (n, *shape)), (0, width, width))
    noise /= noise.std() * np.sqrt(4 * np.pi) * width
    y, x = np.meshgrid(*(np.linspace(0, np.pi, size) for size in shape), indexing="ij")
    for number, strength in enumerate(strengths, 1):
        wave = np.sin(y) * np.sin(number * x)
        noise += red(rng, 0.5, (n, 1, 1)) * np.sqrt(strength) * wave / np.linalg.norm(wave)
    return labelled(280 + noise)


def test_rule_n_names_the_better_test_where_it_passes_everything():
    data, said = smooth_field([12, 6]), "This field is smooth.*use rule='diffusion'"
    with pytest.warns(te.DataWarning, match=said) as caught:
        assert te.eof(data, 8).significance().all_significant
    assert "ask for more" not in str(caught[0].message)
    with pytest.warns(te.DataWarning, match=said):
        assert te.eof(data, "auto", max_modes=12).eigenvalues.size == 12


def test_the_diffusion_rule_chooses_the_planted_modes(layout):
    result = te.eof(smooth_field([12, 6], n=80, shape=(12, 18), width=1), "auto", rule="diffusion")
    assert result.converged
    assert result.eigenvalues.size == 2


def test_its_verdict_is_stored_and_takes_one_more_read(tmp_path):
    path = write_zarr(smooth_field([12, 6]), tmp_path / "a.zarr", {"time": 50})
    result = te.eof(store := CountingStore(path), 6, rule="diffusion")
    assert store.reads == result.reads == 2
    te.eof(path, 6, rule="diffusion").save(tmp_path / "r.nc")
    assert te.load(tmp_path / "r.nc").significance("diffusion").n_significant == 2
    summary = summary_with_tests(result).as_text()
    assert "2 of 6 modes pass the diffusion rule" in summary
    assert store.reads == 2


@pytest.mark.parametrize("kind", ["cells", "levels", "plain"])
def test_it_needs_no_regular_grid(kind):
    data = smooth_field([12, 6])
    if kind == "cells":
        cells = data.stack(cell=["lat", "lon"]).reset_index("cell")
        data = cells.isel(cell=np.random.default_rng(0).permutation(600))
    if kind == "levels":
        data = xr.concat([data, data + 0.3 * (smooth_field(seed=1) - 280)], "level")
    data = data.values if kind == "plain" else data
    assert te.eof(data, 6, weights=None).significance("diffusion").n_significant == 2


def test_it_says_where_it_does_not_apply():
    with pytest.raises(te.InputError, match="no distance between variables"):
        te.eof({"a": field(), "b": field()}, "auto", rule="diffusion")
    with pytest.raises(te.InputError, match="draws nothing"):
        te.eof(field(), 2).significance("diffusion", noise="sign")


@pytest.mark.slow
@pytest.mark.parametrize("strengths,width", [((), 1.5), ((), 8), ((8, 5, 3), 1.5), ((100, 50), 2)])
def test_it_keeps_the_planted_number(strengths, width):
    fields = (smooth_field(strengths, seed, width=width) for seed in range(15))
    counts = [
        te.eof(one, 8, weights=None).significance("diffusion").n_significant for one in fields
    ]
    assert np.mean(np.array(counts) == len(strengths)) >= 0.8


@pytest.mark.slow
@pytest.mark.parametrize("name,variable", [("hgt_djf.nc", "z"), ("sst_ndjfm_anom.nc", "sst")])
def test_real_fields_have_a_handful(name, variable):
    path = pytest.importorskip("eofs.examples").example_data_path(name)
    assert 2 <= te.eof(path, "auto", variable=variable, rule="diffusion").eigenvalues.size <= 8


def test_stability_bounds_what_the_halves_own_eofs_show():
    data = smooth_field([30, 8], n=200)
    found = te.eof(data, 12, weights=None).stability()
    matches = []
    for start in range(0, 100, 10):
        halves = np.split(np.roll(data.values.reshape(200, -1), start, 0), 2)
        first, second = (np.linalg.svd(one - one.mean(0), False)[2][:2] for one in halves)
        matches.append(abs((first * second).sum(1)))
    true = np.median(matches, 0)
    np.testing.assert_array_less(found.congruence[:2] - 0.015, true)
    np.testing.assert_array_less(true, found.most_congruence[:2] + 0.015)
    assert list(found.stable[:2]) == [True, True]
    assert found.n_stable == 2


def test_close_modes_come_back_as_a_group_and_too_few_are_inconclusive():
    data = field(400, spreads=[3, 2.95, 1], noise=0.1)
    found = te.eof(data, 3, weights=None).stability()
    assert list(found.group) == [1, 1, 2]
    assert found.stable.all()
    alone = te.eof(field(400, spreads=[3, 2.8], noise=0.1), 1, weights=None).stability()
    assert not alone.stable
    assert not alone.conclusive
    assert "ask for more" in alone.attrs["verdict"]


@pytest.mark.filterwarnings("ignore:Every computed mode")
def test_a_fit_keeps_its_rule_and_its_verdict():
    result = te.eof(smooth_field([12, 8, 5], n=100, width=2), "auto", rule="diffusion")
    assert result.significance("diffusion").n_significant == result.eigenvalues.size == 3
    assert "3 of 6 modes pass the diffusion rule" in summary_with_tests(result.extend(3)).as_text()
