"""Areas and layers from what real files state: mappings, gathering, and unsound geometry."""

import tracemalloc
from unittest.mock import patch

import numpy as np
import pyproj
import pytest
import xarray as xr
from scipy.spatial import cKDTree

import teraeof as te
from samples import assert_has_modes_of, field, slow
from teraeof.cf.geometry import areas

DATA = field(24, (12, 20))
LAT, LON = np.meshgrid(40.0 + np.arange(12), np.arange(20.0), indexing="ij")
COSINES = np.cos(np.deg2rad(LAT))
NORTH, EAST = {"units": "degrees_north"}, {"units": "degrees_east"}


def on_dims(dims, coords=(), **attrs):
    return xr.DataArray(
        DATA.values, {"time": DATA.time, **dict(coords)}, ("time", *dims), "v", attrs
    )


def assert_weights(result, expected, rtol=1e-3):
    weights = result.weights.values.reshape(np.shape(expected))
    np.testing.assert_allclose(weights, expected / np.sum(expected), rtol=rtol)


@pytest.mark.parametrize(
    "mapping", [{"grid_mapping_name": "latitude_longitude"}, {"crs_wkt": pyproj.CRS(4326).to_wkt()}]
)
def test_bare_x_and_y_under_a_geographic_mapping_are_degrees(mapping):
    coords = {"y": LAT[:, 0], "x": LON[0], "spatial_ref": ((), 0, mapping)}
    stack = on_dims(("y", "x"), coords, grid_mapping="spatial_ref")
    result = te.eof(stack, 2, select={"lat": (45, 90)})
    assert_has_modes_of(result, DATA[:, 5:], COSINES[5:], rtol=1e-4)
    np.testing.assert_allclose(result.project(stack), result.pcs, atol=1e-3)


def projected(code, step, origin, units="m"):
    scale = 1000 if units == "km" else 1
    x, y = origin[0] + step * np.arange(20), origin[1] + step * np.arange(12)
    coords = {
        "x": ("x", x / scale, {"standard_name": "projection_x_coordinate", "units": units}),
        "y": ("y", y / scale, {"standard_name": "projection_y_coordinate", "units": units}),
        "crs": ((), 0, pyproj.CRS(code).to_cf()),
    }
    return on_dims(("y", "x"), coords, grid_mapping="crs"), x, y


@pytest.mark.parametrize(
    "code,step,origin,units",
    [(3413, 3e5, (-3e6, -2e6), "km"), (3395, 4e5, (0, 3e6), "m"), (6931, 2e5, (-2e6, 1e5), "m")],
)
def test_a_projected_grid_has_the_areas_of_its_geodesic_polygons(code, step, origin, units):
    data, x, y = projected(code, step, origin, units)
    projection = pyproj.Proj(code)
    around = step / 2 * np.array([[-1, 1, 1, -1], [-1, -1, 1, 1]])
    geodesic = [
        [
            pyproj.Geod(ellps="WGS84").polygon_area_perimeter(
                *projection(east + around[0], north + around[1], inverse=True)
            )[0]
            for east in x
        ]
        for north in y
    ]
    assert_weights(te.eof(data, 1), np.abs(geodesic), rtol=2e-3)

    _, lat = projection(*np.meshgrid(x, y), inverse=True)
    box = (float(np.median(lat)) + 1e-2, 90)
    assert_has_modes_of(
        te.eof(data, 1, select={"lat": box}, weights=None), DATA.values[:, lat > box[0]]
    )


def test_without_pyproj_the_extra_is_named():
    data, *_ = projected(3413, 3e5, (-3e6, -2e6))
    with (
        patch("importlib.util.find_spec", return_value=None),
        pytest.warns(te.DataWarning, match=r"weighted equally.*'proj' extra"),
    ):
        te.eof(data, 1)


def test_gathered_cells_have_the_positions_and_areas_of_their_grid(tmp_path):
    cells = np.flatnonzero(np.random.default_rng(0).random(240) < 0.4)
    gathered = DATA.values.reshape(24, 240)[:, cells]
    coords = {"time": DATA.time, "lat": LAT[:, 0], "lon": LON[0]}
    coords["landpoint"] = ("landpoint", cells, {"compress": "lat lon"})
    xr.Dataset({"v": (("time", "landpoint"), gathered)}, coords).to_netcdf(tmp_path / "a.nc")

    assert_weights(te.eof(tmp_path / "a.nc", 1), COSINES.ravel()[cells])
    is_north = LAT.ravel()[cells] >= 45
    result = te.eof(tmp_path / "a.nc", 2, select={"lat": (45, 90)})
    assert_has_modes_of(result, gathered[:, is_north], COSINES.ravel()[cells][is_north], rtol=1e-4)


def with_corners(spoil, as_list=False):
    north = LAT[..., None] + [-0.5, -0.5, 0.5, 0.5]
    east = LON[..., None] + [-0.5, 0.5, 0.5, -0.5]
    for cell in [(0, 0), (5, 7), (5, 8)]:
        north[cell], east[cell] = spoil(north[cell], east[cell])
    dims = ("j", "i")
    coords = {
        "lat": (dims, LAT, NORTH | {"bounds": "up"}),
        "lon": (dims, LON, EAST | {"bounds": "on"}),
    }
    corners = {"up": ((*dims, "corner"), north), "on": ((*dims, "corner"), east)}
    dataset = on_dims(dims, coords).to_dataset().assign(corners)
    return dataset.stack(cell=dims, create_index=False) if as_list else dataset


SPOILT_CORNERS = {
    "stray": lambda north, east: (np.r_[north[:2], -40, -42], np.r_[east[:2], 70, 74]),
    "zeros": lambda north, east: (0, 0),
    "NaN": lambda north, east: (np.nan, np.nan),
}


@pytest.mark.parametrize("as_list", [False, True])
@pytest.mark.parametrize("kind", SPOILT_CORNERS)
def test_cells_with_unsound_corners_get_areas_from_their_neighbours(kind, as_list):
    dataset = with_corners(SPOILT_CORNERS[kind], as_list)
    with pytest.warns(te.DataWarning, match="3 cells of v have blank or wild.*lat 40, lon 0"):
        result = te.eof(dataset, 1, variable="v")
    assert_weights(result, COSINES, rtol=0.03)


def test_unsound_corners_where_there_are_no_data_are_no_matter():
    dataset = with_corners(SPOILT_CORNERS["zeros"])
    dataset["v"] = dataset.v.where(dataset.up.any("corner"))
    assert "mended" in str(te.eof(dataset, 1, variable="v"))


@pytest.mark.parametrize("blank", [0, -1, np.nan, 1e20, -999])
def test_cells_beside_blank_positions_keep_their_areas(blank):
    is_land = (abs(LAT - 45) < 2) & (abs(LON - 8) < 3)
    dims = ("j", "i")
    lat, lon = (np.where(is_land, blank, one) for one in (LAT, LON))
    data = on_dims(dims, {"lat": (dims, lat, NORTH), "lon": (dims, lon, EAST)})
    assert_weights(te.eof(data.where(~is_land), 1), COSINES * ~is_land, rtol=0.02)


def test_one_stray_position_gets_no_huge_area():
    lat = np.where((LAT == 45) & (LON == 8), -60, LAT)
    data = on_dims(("j", "i"), {"lat": (("j", "i"), lat, NORTH), "lon": (("j", "i"), LON, EAST)})
    with pytest.warns(te.DataWarning, match="blank or wild"):
        assert_weights(te.eof(data, 1), COSINES, rtol=0.03)


@pytest.mark.parametrize(
    "spoil", [np.zeros_like, np.flipud, np.deg2rad, lambda ends: ends * np.nan]
)
def test_unsound_bounds_of_an_axis_give_way_to_its_centres(spoil):
    coords = {"lat": ("lat", LAT[:, 0], {"bounds": "ends"}), "lon": LON[0]}
    dataset = on_dims(("lat", "lon"), coords).to_dataset()
    dataset["ends"] = (("lat", "two"), spoil(LAT[:, :1] + [-0.5, 0.5]))
    with pytest.warns(te.DataWarning, match="blank or wild"):
        assert_weights(te.eof(dataset, 1, variable="v"), COSINES)


def test_true_positions_win_over_nominal_ones():
    rows = 40 + 1.5 * np.arange(12)
    true_lat = rows[:, None] + 0.3 * np.maximum(rows[:, None] - 50, 0) * np.sin(LON / 6)
    coords = {
        "lat": ("lat", rows, NORTH),
        "lon": ("lon", 2 * LON[0], EAST),
        "latitude": (("lat", "lon"), true_lat, NORTH),
        "longitude": (("lat", "lon"), 2 * LON, EAST),
    }
    data = on_dims(("lat", "lon"), coords)
    result = te.eof(data, 2, select={"lat": (54, 90)}, weights=None)
    assert_has_modes_of(result, DATA.values[:, true_lat >= 54])
    assert_weights(
        te.eof(data, 1), np.cos(np.deg2rad(true_lat)) * np.gradient(true_lat, axis=0), 0.01
    )


@pytest.mark.parametrize("n_cells", [6000, slow(60_000)])
@pytest.mark.parametrize("place", [(0, 0), (90, 0)])
def test_coincident_positions_need_memory_in_proportion(n_cells, place):
    numbers = np.arange(n_cells) + 0.5
    lat, lon = np.rad2deg(np.arcsin(1 - 2 * numbers / n_cells)), numbers * 137.50776405 % 360
    lat[::3], lon[::3] = place
    grid = xr.Dataset(coords={"lat": ("ncells", lat), "lon": ("ncells", lon)})
    areas.compute_cell_areas(grid.isel(ncells=slice(None, None, 50)))  # which imports SciPy

    with patch("scipy.spatial.cKDTree", wraps=CountingTree):
        tracemalloc.start()
        assert areas.compute_cell_areas(grid) is not None
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
    assert peak < 2000 * n_cells


class CountingTree(cKDTree):
    def query_pairs(self, *arguments, **keywords):
        pairs = super().query_pairs(*arguments, **keywords)
        assert len(pairs) < 10 * self.n  # SciPy allocates them out of tracemalloc's sight
        return pairs


def test_labels_called_area_are_no_areas():
    for labels in (["globe", "north", "south"], [10, 20, 30]):
        regions = xr.DataArray(DATA.values[:, 0, :3], {"time": DATA.time, "area": labels})
        assert_has_modes_of(te.eof(regions, 2), regions)


@pytest.mark.parametrize("levels,surface", [([1, 2, 3], "aps"), ([2, 3], "lnsp")])
def test_hybrid_levels_as_cdo_writes_them_have_masses(levels, surface):
    a, b = np.array([0, 1e4, 5e3, 0]), np.array([0, 0.1, 0.6, 1])
    attrs = {
        "standard_name": "hybrid_sigma_pressure",
        "formula_terms": f"ap: hyam b: hybm ps: {surface}",
    }
    dataset = xr.Dataset(
        {
            "v": DATA[:, : len(levels)].rename(lat="lev").drop_vars("lev"),
            "aps": xr.full_like(DATA[:, 0].drop_vars("lat"), 9e4),
            "lnsp": xr.full_like(DATA[:, 0].drop_vars("lat"), np.log(9e4), float),
            "hyai": ("nhyi", a),
            "hybi": ("nhyi", b),
            "hyam": ("nhym", (a[1:] + a[:-1]) / 2),
            "hybm": ("nhym", (b[1:] + b[:-1]) / 2),
        },
        {"lev": ("lev", np.array(levels, float), attrs | {"units": "level"})},
    )
    result = te.eof(dataset, 1, variable="v", weights=te.weights.mass())
    np.testing.assert_allclose(result.weights[:, 0], np.diff(a + b * 9e4)[np.subtract(levels, 1)])


@pytest.mark.parametrize(
    "dims", [("y", "x"), ("j", "i"), ("south_north", "west_east"), ("lat", "lon")]
)
def test_a_grid_without_areas_says_so(dims):
    with pytest.warns(te.DataWarning, match=r"weighted equally.*grid="):
        te.eof(on_dims(dims), 1)


@pytest.mark.parametrize("dims", [("level", "station"), ("dim_1", "dim_2")])
def test_what_has_no_horizontal_grid_needs_no_areas(dims):
    assert_has_modes_of(te.eof(on_dims(dims), 1), DATA)


def test_absent_areas_and_unused_volumes_are_named():
    dims = ("j", "i")
    coords = {"lat": (dims, LAT, NORTH), "lon": (dims, LON, EAST)}
    with pytest.warns(te.DataWarning, match="names areacello, which the data lack"):
        te.eof(on_dims(dims, coords, cell_measures="area: areacello"), 1)
    with pytest.warns(te.DataWarning, match="names the volumes volcello"):
        te.eof(DATA.expand_dims(depth=[5, 50]).assign_attrs(cell_measures="volume: volcello"), 1)


def centre_of(mapping, x, y, units):
    coords = {
        "x": ("x", x + np.arange(20), {"units": units}),
        "y": ("y", y + np.arange(12), {"units": units}),
    }
    data = on_dims(("y", "x"), coords | {"crs": ((), 0, mapping)}, grid_mapping="crs")
    eofs = te.eof(data, 1, weights=None).eofs
    return float(eofs.lat[0, 0]), float(eofs.lon[0, 0])


def test_a_mapping_is_read_in_the_units_of_its_axes():
    lambert = {
        "grid_mapping_name": "lambert_conformal_conic",
        "standard_parallel": 45.0,
        "latitude_of_projection_origin": 45.0,
        "longitude_of_central_meridian": -100.0,
        "false_easting": 4000.0,
    }
    assert centre_of(lambert, 4000.0, 0.0, "km") == pytest.approx((45, -100))

    satellite = {
        "grid_mapping_name": "geostationary",
        "perspective_point_height": 35786e3,
        "sweep_angle_axis": "x",
        "longitude_of_projection_origin": 0.0,
        "latitude_of_projection_origin": 0.0,
    }
    assert centre_of(satellite, 0.0, 8e4, "microradian") == pytest.approx(
        centre_of(satellite, 0.0, 0.08, "rad")
    )

    rotated = {
        "grid_mapping_name": "rotated_latitude_longitude",
        "grid_north_pole_latitude": 40.0,
        "grid_north_pole_longitude": -170.0,
    }
    assert centre_of(rotated, 0.0, 0.0, "degrees") == pytest.approx((50, 10))


@pytest.mark.parametrize("padding", [0, -999])
def test_corners_that_only_fill_up_the_list_are_passed_over(padding):
    dataset = with_corners(lambda north, east: (north, east), as_list=True)
    padded = dataset.pad(corner=(0, 2), constant_values=padding)
    assert_weights(te.eof(padded, 1, variable="v"), COSINES)


def test_longitudes_may_lie_a_whole_turn_from_their_bounds():
    dataset = on_dims(
        ("lat", "lon"), {"lat": LAT[:, 0], "lon": ("lon", LON[0] - 90, {"bounds": "ends"})}
    ).to_dataset()
    dataset["ends"] = (("lon", "two"), LON[0][:, None] + [269.5, 270.5])
    assert_weights(te.eof(dataset, 1, variable="v"), COSINES)
