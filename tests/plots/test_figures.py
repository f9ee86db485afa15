"""Figures of every kind of grid and result, and the HTML report."""

import sys
from itertools import pairwise

import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot

import teraeof as te
from samples import clouded, field
from teraeof.results.report import html_report

NASTY = "<script>alert(1)</script> $\\bad$"


def grids():
    """Return data on each kind of grid that is drawn in a way of its own."""
    data = field(60, spreads=[3, 2, 1])
    levels = xr.DataArray(np.geomspace(1000, 10, 20), dims="lon", attrs={"units": "hPa"})
    bare = data.drop_vars(["lat", "lon"]).rename(lat="j", lon="i")
    tilted = {
        "nav_lat": (("j", "i"), (data.lat + data.lon / 20).values),
        "nav_lon": (("j", "i"), (data.lat / 3 + data.lon / 3).values),
    }
    return {
        "regular": data.where(data.lon + data.lat < 330),
        "curvilinear": bare.assign_coords(tilted),
        "section": data.assign_coords(lon=levels).rename(lon="plev"),
        "stations": bare.assign_coords(tilted).stack(station=("j", "i"), create_index=False),
        "profile": data.assign_coords(lon=levels).rename(lon="plev").isel(lat=0, drop=True),
        "named": data.isel(lon=0, drop=True)
        .assign_coords(lat=list("abcdefghijkl"))
        .rename(lat="site"),
        "levels": xr.concat([data, 2 * data], xr.DataArray([500, 850], dims="level", name="level")),
        "model calendar": data.assign_coords(
            time=xr.date_range("1850", periods=60, freq="MS", calendar="360_day")
        ),
        "variables": {"sst": data, "slp": field(60, (6, 8), [3, 2, 1], name="slp")},
    }


def results():
    """Return a function that fits each kind of result."""
    data = field(60, spreads=[3, 2, 1])
    other = field(60, (6, 8), [3, 2, 1], 3, name="slp")
    return {
        "eof": lambda: te.eof(data, 6, solver="krylov"),
        "rotated": lambda: te.eof(data, 3).rotate(),
        "gappy": lambda: te.gappy_eof(clouded(data)),
        "extended": lambda: te.extended_eof(data, 3, lags=5),
        "hilbert": lambda: te.hilbert_eof(data, 3),
        "mca": lambda: te.mca(data, other, 3),
        "cca": lambda: te.cca(data, other, 3),
        "rotated mca": lambda: te.mca(data, other, 3).rotate(),
        "hilbert mca": lambda: te.hilbert_mca(data, other, 3),
        "rda": lambda: te.rda(data, other, 3),
        "complex": lambda: te.complex_eof({"u": data, "v": field(60, seed=1)}, 3),
        "pop": lambda: te.eof(data, 3).pop(),
        "lfca": lambda: te.eof(data, 3).lfca(12),
        "opa": lambda: te.eof(data, 3).opa(4),
    }


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize("grid", grids())
def test_patterns_are_physical_and_centred_on_zero(grid):
    result = te.eof(grids()[grid], 2, weights=None)
    figure = result.plot(modes=[2], projection="flat")
    figure.canvas.draw()
    first = figure.axes[0]
    assert f"Mode 2: {result.variance_fraction[1]:.1%} of variance" in first.get_title("left")
    if grid not in ("profile", "named"):
        eofs = result.scaled().eofs
        largest = abs((eofs["sst"] if grid == "variables" else eofs).sel(mode=2)).max()
        np.testing.assert_allclose(first.collections[0].get_clim(), (-largest, largest))


@pytest.mark.parametrize("kind", results())
@pytest.mark.slow
def test_every_result_has_a_report(kind):
    result = results()[kind]()
    page = html_report(result)
    if kind == "gappy":
        n_figures = 5
    elif kind == "eof" or len(result._record.run_details.history) > 1:
        n_figures = 3  # with the solver's convergence
    else:
        n_figures = 2
    assert page.count("data:image/png") == n_figures
    assert "://" not in page
    assert "<table" in result._repr_html_()


def test_the_spectrum_shows_north_and_rule_n():
    result = results()["eof"]()
    line = next(one for one in result.plot("spectrum").axes[0].lines if "Rule N" in one.get_label())
    np.testing.assert_allclose(
        line.get_ydata(), 100 * result.significance().critical_value / result.total_variance
    )


@pytest.mark.parametrize("kind", ["eof", "mca", "extended", "hilbert"])
@pytest.mark.slow
def test_no_tick_labels_overlap(kind):
    data = field(50, freq="YS").assign_coords(lon=np.linspace(117, 263, 20))
    fits = {"mca": te.mca, "extended": lambda x, _: te.extended_eof(x, 1, lags=4)}
    fits |= {"eof": lambda x, _: te.eof(x, 1), "hilbert": lambda x, _: te.hilbert_eof(x, 1)}
    figure = fits[kind](data, data).plot(modes=1, projection="flat")
    figure.canvas.draw()
    for axes in figure.axes:
        boxes = [one.get_window_extent() for one in axes.get_xticklabels() if one.get_text()]
        assert all(left.x1 < right.x0 for left, right in pairwise(boxes))


@pytest.mark.parametrize("grid", ["section", "profile"])
def test_pressure_increases_downwards(grid):
    bottom, top = te.eof(grids()[grid], 1, weights=None).plot().axes[0].get_ylim()
    assert bottom > 900 and top < 11


def test_one_wild_cell_does_not_wash_out_a_map():
    data = field(spreads=[3])
    data[:, 0, 0] = 280 + 50 * (data[:, 1, 1] - 280)
    result = te.eof(data, 1)
    drawn = result.plot().axes[0].collections[0]
    assert drawn.get_clim()[1] < 0.5 * abs(result.scaled().eofs).max()
    assert drawn.colorbar.extend == "both"


def test_a_huge_grid_is_thinned_for_display_only():
    result = te.eof(field(4, (10, 3000), [1]), 1)
    drawn = result.plot(projection="flat").axes[0].collections[0]
    assert drawn.get_array().shape == (10, 602)  # one more at each side of the seam
    assert result.eofs.sizes["lon"] == 3000


def test_html_in_names_and_attributes_stays_text():
    result = te.eof(field(name=NASTY).assign_attrs({"units": NASTY, NASTY: NASTY}), 2)
    for page in (html_report(result), result._repr_html_()):
        assert "<script>" not in page
        assert "&lt;script&gt;" in page


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(te.MissingExtraError, match=r'pip install "\.\[plot\]"'):
        te.eof(field(), 1).plot()
