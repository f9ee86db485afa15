"""Maps: their projections, coasts, cells and stippling; and the Taylor diagram."""

import importlib.util
import socket

import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot

import teraeof as te
from samples import field, smooth_field
from teraeof.plots.coastlines import coastlines
from teraeof.plots.projections import MapExtent

NORTH = {"units": "degrees_north"}
EAST = {"units": "degrees_east"}


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def region(south, north, west, east):
    """Return two modes of a smooth field within a box."""
    lat = np.linspace(south, north, 15)
    lon = np.linspace(west, east, 36)
    return te.eof(smooth_field({"lat": lat, "lon": lon}), 2)


def labelled(axes, label):
    """Return the artist that has this label."""
    return next(artist for artist in axes.get_children() if artist.get_label() == label)


@pytest.mark.slow
@pytest.mark.parametrize(
    "box,name",
    [
        ((20, 90, 0, 350), "NorthPolarStereo"),
        ((-90, -20, -180, 170), "SouthPolarStereo"),
        ((-85, 85, 0, 350), "Robinson"),
        ((20, 80, -90, 40), "AlbersEqualArea"),
        ((-20, 20, 120, 280), "NoneType"),
    ],
)
def test_the_projection_suits_the_region_and_needs_no_network(box, name, monkeypatch):
    pytest.importorskip("cartopy")
    result = region(*box)
    monkeypatch.setattr(socket, "getaddrinfo", None)
    figure = result.plot("patterns", modes=1)
    figure.canvas.draw()
    axes = figure.axes[0]
    assert type(getattr(axes, "projection", None)).__name__ == name
    x, y = labelled(axes, "_coast").get_xydata().T
    (left, right), (bottom, top) = axes.get_xlim(), axes.get_ylim()
    assert ((left < x) & (x < right) & (bottom < y) & (y < top)).sum() > 200


def test_without_cartopy_a_map_is_flat_with_a_true_aspect(monkeypatch):
    result = region(50, 70, -30, 30)
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    assert result.plot().axes[0].get_aspect() == pytest.approx(1 / np.cos(np.deg2rad(60)))


def test_a_region_across_greenwich_is_not_cut_in_two():
    extent = MapExtent.around(
        np.array([30.0, 60]), np.r_[0:41:5, 300:360:5], lat_margin=0, lon_margin=2.5
    )
    assert (extent.west, extent.width) == (297.5, 105)


@pytest.mark.parametrize("fine", [True, False])
@pytest.mark.parametrize("cape", [(18.5, -34.4), (77.5, 8.1), (-9.0, 37.0), (142.5, -10.7)])
def test_the_coasts_pass_the_capes(fine, cape):
    """Good Hope, Comorin, St Vincent and York."""
    assert np.nanmin(np.hypot(*(coastlines(fine) - cape).T)) < 0.5


@pytest.mark.parametrize("grid", ["curvilinear", "unstructured"])
def test_every_place_has_the_value_of_the_cell_there(grid):
    j, i = np.meshgrid(np.linspace(-1, 1, 40), np.linspace(-1, 1, 40), indexing="ij")
    lat, lon, dims = 30 * j + 5 * i, 100 + 30 * i - 5 * j, ("j", "i")
    if grid == "unstructured":
        lat, lon, dims = lat.ravel(), lon.ravel(), "cell"
    data = smooth_field({"lat": (dims, lat, NORTH), "lon": (dims, lon, EAST)}, spreads=(3, 0, 0))
    mesh = te.eof(data, 1, weights=None).plot(projection="flat").axes[0].collections[0]
    x, y = mesh.get_coordinates()[1:, 1:].transpose(2, 0, 1)
    shown = mesh.get_array().filled(np.nan)
    inside = (abs(x - 100) < 22) & (abs(y) < 22)
    np.testing.assert_allclose(abs(shown[inside]), abs(3 * np.sin(np.deg2rad(y[inside]))), atol=0.1)
    assert np.isnan(shown[0, 0]) or np.isnan(shown[0, -1])  # a corner beyond the tilted grid


def test_healpix_fills_the_globe():
    crs = {"grid_mapping_name": "healpix", "healpix_nside": 4, "healpix_order": "nest"}
    values = field(30, (12, 16), [3]).values.reshape(30, -1)
    data = xr.Dataset(
        {"t": (("time", "cell"), values, {"grid_mapping": "crs"}), "crs": ((), 0, crs)}
    )
    shown = te.eof(data, 1).plot(projection="flat").axes[0].collections[0].get_array()
    assert not shown.mask.any() and len(np.unique(shown)) == 192


def test_stipple_lies_where_the_pattern_is_significant():
    data = field(200, spreads=[], noise=1)
    data += xr.DataArray(np.random.default_rng(1).standard_normal(200), dims="time") * (
        data.lat > 0
    )
    axes = te.eof(data, 20).plot(modes=1, projection="flat", stipple=True).axes[0]
    north = labelled(axes, "_stipple").get_offsets()[:, 1] > 0
    assert north.sum() > 500 and north.mean() > 0.9


def test_users_compose_their_own():
    result = region(-20, 20, 120, 280)
    figure, axes = pyplot.subplots(2)
    assert result.plot(ax=axes, stipple=result.eofs.lon.broadcast_like(result.eofs) > 200) is figure
    assert [one.get_title("left")[:6] for one in axes] == ["Mode 1", "Mode 2"]
    assert labelled(axes[1], "_stipple").get_offsets()[:, 0].min() > 197


def test_taylors_diagram_places_a_model_by_its_scores():
    data = field(spreads=[3, 2])
    scores = te.eof(data, 2).compare(te.eof(2 * data + field(spreads=[1], seed=1), 2))
    point = te.taylor_diagram(scores, 2).axes[0].lines[-1].get_xydata()[0]
    second = scores.sel(mode=2)
    np.testing.assert_allclose(point, [np.arccos(second.pattern_correlation), 2], atol=0.05)


@pytest.mark.parametrize(
    "asked,message",
    [
        ({"projection": "mercator"}, "robinson"),
        ({"projection": 3}, "Cartopy projection"),
        ({"ax": "left"}, "Matplotlib axes"),
        ({"stipple": "yes"}, "True and False"),
    ],
)
def test_mistakes_are_named(asked, message):
    with pytest.raises(te.InputError, match=message):
        region(-20, 20, 120, 280).plot(**asked)


def test_a_robinson_map_leaves_the_coasts_as_they_were():
    pytest.importorskip("cartopy")
    globe = smooth_field({"lat": np.arange(-80, 81, 20.0), "lon": np.arange(0, 360, 30.0)})
    coastlines.cache_clear()
    before = coastlines(False).copy()
    te.eof(globe, 1).plot("patterns", projection="robinson")
    np.testing.assert_array_equal(coastlines(False), before)


def test_a_hole_in_a_regular_grid_is_left_empty():
    lon = np.r_[0:30:5, 100:130:5].astype(float)
    result = te.eof(smooth_field({"lat": np.arange(0, 30, 5.0), "lon": lon}), 1)
    mesh = result.plot("patterns", projection="flat").axes[0].collections[0]
    edges = mesh.get_coordinates()[0, :, 0]
    (hole,) = np.flatnonzero(np.ma.getmaskarray(mesh.get_array()).all(0))
    np.testing.assert_allclose(edges[hole : hole + 2] % 360, [27.5, 97.5])


def test_ticks_name_the_right_side_of_the_equator_and_of_the_date_line():
    axes = region(-20, 20, 120, 280).plot("patterns", modes=1, projection="flat").axes[0]
    format_longitude = axes.xaxis.get_major_formatter()
    format_latitude = axes.yaxis.get_major_formatter()
    assert [format_longitude(lon) for lon in (150, 180, 240)] == ["150°E", "180°", "120°W"]
    assert [format_latitude(lat) for lat in (-10, 0, 10)] == ["10°S", "0°", "10°N"]
