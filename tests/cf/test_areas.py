import numpy as np
import pytest
import xarray as xr
from scipy.special import roots_legendre

import teraeof as te

SERIES = np.random.default_rng(0).standard_normal((40, 3))


def analytic(lat, lon):
    phi, lam = np.deg2rad(lat), np.deg2rad(lon)
    shapes = [
        3 * np.sin(phi) ** 6 + 0 * lam,
        2 * np.cos(phi) ** 3 * np.cos(2 * lam),
        np.sin(2 * phi) * np.sin(lam),
    ]
    return sum(
        xr.DataArray(s, dims="time") * shape for s, shape in zip(SERIES.T, shapes, strict=True)
    )


def on_axes(lat, lon):
    grid = xr.Dataset(coords={"lat": lat, "lon": lon})
    return analytic(grid.lat, grid.lon)


def weights_of(data, **options):
    return te.eof(data, 1, weights="area", **options).weights.values


def rotated_globe():
    rlat, rlon = np.deg2rad(
        np.meshgrid(np.arange(-88.5, 90, 3), np.arange(0, 360, 3), indexing="ij")
    )
    x, y, z = np.cos(rlat) * np.cos(rlon), np.cos(rlat) * np.sin(rlon), np.sin(rlat)
    x, z = (x + z) / np.sqrt(2), (z - x) / np.sqrt(2)
    lat, lon = (
        xr.DataArray(np.rad2deg(a), dims=("j", "i")) for a in (np.arcsin(z), np.arctan2(y, x))
    )
    return analytic(lat, lon).assign_coords(nav_lat=lat, nav_lon=lon)


def test_area_weights_make_the_answer_independent_of_the_grid():
    lon, turn = np.arange(0, 360, 3.0), np.linspace(0, 2 * np.pi, 150, endpoint=False)
    grids = [
        on_axes(np.linspace(-90, 90, 91), lon),
        on_axes(np.rad2deg(np.arcsin(roots_legendre(64)[0])), lon),
        on_axes(90 * np.sin(np.linspace(-1.55, 1.55, 150)), np.rad2deg(turn + 0.8 * np.sin(turn))),
        rotated_globe(),
    ]
    exact = te.eof(grids[1], 3, weights="area")  # Gaussian quadrature is exact for this field
    for grid in grids:
        result = te.eof(grid, 3, weights="area")
        np.testing.assert_allclose(result.eigenvalues, exact.eigenvalues, rtol=3e-3)
        np.testing.assert_allclose(abs(result.pcs), abs(exact.pcs), atol=0.02)
    unweighted = [te.eof(grid, 1, weights=None).variance_fraction.item() for grid in grids[:3]]
    assert np.ptp([*unweighted, exact.variance_fraction[0].item()]) > 0.2


def test_gaussian_latitudes_get_gaussian_weights():
    nodes, weights = roots_legendre(32)
    found = weights_of(on_axes(np.rad2deg(np.arcsin(nodes))[::-1].astype("f4"), [0.0, 180.0]))
    np.testing.assert_allclose(found.sum(1), weights / 2, rtol=1e-12)


def test_the_pole_gets_its_cap():
    found = weights_of(on_axes(np.linspace(-90, 90, 19, dtype="f4"), [0.0, 180.0]))
    np.testing.assert_allclose(found[-1].sum(), (1 - np.sin(np.deg2rad(85))) / 2)


def test_holes_and_seams_belong_to_no_cell():
    found = weights_of(on_axes([-72.0, -70, -68, 68, 70, 72], [0.0, 5, 10, 345, 350, 355]))
    expected = np.cos(np.deg2rad([72, 70, 68, 68, 70, 72]))[:, None] * np.ones(6)
    np.testing.assert_allclose(found, expected / expected.sum())


def test_bounds_and_cell_measures_come_first():
    data = on_axes([10.0, 50.0], [0.0, 180.0]).to_dataset(name="t")
    data["lat_bnds"] = (("lat", "two"), [[0, 30], [30, 90]])
    data.lat.attrs["bounds"] = "lat_bnds"
    np.testing.assert_allclose(weights_of(data, variable="t"), 0.25)
    data["areacella"] = (("lat", "lon"), [[1.0, 2], [3, 4]])
    data.t.attrs["cell_measures"] = "area: areacella"
    np.testing.assert_allclose(te.eof(data, 1).weights["t"], [[0.1, 0.2], [0.3, 0.4]])


def test_a_rotated_pole_grid_uses_its_own_latitudes():
    data = on_axes([0.0, 30, 60], [0.0, 30]).rename(lat="rlat", lon="rlon")
    np.testing.assert_allclose(
        weights_of(data)[:, 0] / weights_of(data)[0, 0], np.cos(np.deg2rad([0, 30, 60]))
    )


def test_an_unstructured_grid_uses_its_corners():
    cells = {
        "lat": ("cell", [30.0, 30, -30], {"bounds": "lat_v"}),
        "lon": ("cell", [45.0, 100, 20], {"bounds": "lon_v"}),
    }
    data = xr.Dataset({"t": (("time", "cell"), SERIES)}, cells)
    with pytest.raises(te.InputError, match="Pass the areas"):
        weights_of(data, variable="t")
    with pytest.warns(te.DataWarning, match="weighted equally"):
        te.eof(data, 1)
    data["lat_v"] = (("cell", "corner"), [[0, 0, 90], [0, 0, 90], [0, 0, -90]])
    data["lon_v"] = (("cell", "corner"), [[0, 90, 0], [90, 120, 0], [0, 60, 0]])
    np.testing.assert_allclose(weights_of(data, variable="t"), np.array([90, 30, 60]) / 180)


def test_projected_grids():
    x = {"x": [0.0, 10, 30], "y": [0.0, 10]}
    data = xr.Dataset(
        {"t": (("time", "y", "x"), np.tile(SERIES[:, None], (1, 2, 1)), {"grid_mapping": "crs"})}, x
    )
    data["crs"] = ((), 0, {"grid_mapping_name": "lambert_azimuthal_equal_area"})
    np.testing.assert_allclose(weights_of(data, variable="t")[0], np.array([10, 15, 20]) / 90)
    data.crs.attrs["grid_mapping_name"] = "polar_stereographic"
    with pytest.raises(te.InputError, match="cannot be known"):
        weights_of(data, variable="t")
    east, north = np.meshgrid(*[np.linspace(-0.5, 0.5, 60)] * 2)
    radius = np.hypot(east, north)
    lat, lon = 90 - 2 * np.rad2deg(np.arctan(radius)), np.rad2deg(np.arctan2(north, east))
    polar = xr.Dataset(coords={"lat": (("y", "x"), lat), "lon": (("y", "x"), lon)})
    scale = (1 + radius**2) ** -2  # the stereographic projection's area element
    np.testing.assert_allclose(
        weights_of(analytic(polar.lat, polar.lon)), scale / scale.sum(), rtol=2e-2
    )


def test_uneven_columns_around_the_globe_meet_at_the_seam():
    found = weights_of(on_axes([-30.0, 30], [0.0, 70, 160, 250])).sum(0)
    np.testing.assert_allclose(found, np.array([90, 80, 90, 100]) / 360)
