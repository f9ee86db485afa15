"""Positions that are not what their names say, model grids, and one grid in other terms."""

import numpy as np
import pytest
import xarray as xr

import teraeof as te
from samples import assert_same_modes, field, saved, small
from teraeof.cf.geometry import healpix, sphere

DATA = small()
RNG = np.random.default_rng(0)


def as_mesh(data):
    lat, lon = (one.variable for one in xr.broadcast(data.lat, data.lon))
    meshed = data.drop_vars(["lat", "lon"]).assign_coords(nav_lat=lat, nav_lon=lon)
    return meshed.rename(lat="j", lon="i")


def on_cells(count, dim="cell", **coords):
    values = RNG.standard_normal((20, count))
    return xr.DataArray(values, {"time": DATA.time[:20], **coords}, ("time", dim), "tas")


def test_kilometres_and_indices_are_no_degrees():
    km = {"units": "km"}
    plane = DATA.assign_coords(
        lat=("lat", [0, 10, 20, 40, 60.0], km), lon=("lon", np.arange(8) * 99.0, km)
    )
    weights = te.eof(plane, 1).weights[:, 0]
    np.testing.assert_allclose(weights / weights[0], [1, 1, 1.5, 2, 2])
    indexed = DATA.assign_coords(lat=np.arange(5), lon=np.arange(8))
    with pytest.warns(te.DataWarning, match="weighted equally"):
        assert_same_modes(te.eof(indexed, 2), te.eof(DATA, 2, weights=None))
    mesh = as_mesh(DATA)
    both = indexed.assign_coords(
        {k: (("lat", "lon"), mesh[k].values) for k in ("nav_lat", "nav_lon")}
    )
    box = {"lat": (0, 90)}
    assert_same_modes(te.eof(both, 2, select=box), te.eof(mesh, 2, select=box))


@pytest.mark.parametrize("name", ["longwave", "latent", "long_term", "lon"])
def test_a_variable_is_no_position_for_how_its_name_begins(name):
    values = RNG.standard_normal((30, 5))
    array = xr.DataArray(values, dims=("sample", "station"), name=name, attrs={"units": "W m-2"})
    for source in (array, array.to_dataset().assign(other=array)):
        result = te.eof(source, 2, dim="sample", variable=name)
        np.testing.assert_allclose(result.eigenvalues, np.linalg.eigvalsh(np.cov(values.T))[:-3:-1])


@pytest.mark.parametrize("model", ["ICON", "MPAS"])
def test_model_grids_in_radians(model, tmp_path):
    lat, lon = np.deg2rad(healpix.compute_centres(np.arange(192), 4, False))
    names = (
        ("ncells", "clat", "clon", "cell_area")
        if model == "ICON"
        else ("nCells", "latCell", "lonCell", "areaCell")
    )
    dim, units = names[0], {"units": "radian"} if model == "ICON" else {}
    dataset = on_cells(192, dim).to_dataset().assign_attrs(uuidOfHGrid="abc")
    dataset = dataset.assign({names[1]: (dim, lat, units), names[2]: (dim, lon, units)})
    inside, box = np.abs(np.rad2deg(lat)) <= 25, {"lat": (-25, 25)}
    by_voronoi = te.eof(dataset, 1, variable="tas", select=box).weights
    np.testing.assert_allclose(by_voronoi, 1 / inside.sum(), rtol=0.03)
    dataset[names[3]] = dim, (areas := RNG.uniform(1, 2, 192))
    result = te.eof(saved(dataset, tmp_path / "a.nc"), 1, select=box)
    np.testing.assert_allclose(result.weights, areas[inside] / areas[inside].sum())
    assert f"from the variable {names[3]}" in repr(result)
    assert result.eofs.attrs["uuidOfHGrid"] == "abc"
    region = te.eof(dataset, 1, variable="tas", weights=te.weights.region(lat=(-25, 25)))
    np.testing.assert_array_equal(region.weights, inside)
    assert region.plot().axes[0].get_ylim()[1] > 60
    with pytest.raises(te.InputError, match="uuidOfHGrid is xyz"):
        result.project(dataset.assign_attrs(uuidOfHGrid="xyz"))
    with pytest.warns(te.DataWarning, match="weighted equally"):
        te.eof(dataset.tas, 1)


def test_healpix_centres():
    """The twelve faces and the first rings, from figure 4 of Górski et al. (2005)."""
    for is_nested in (True, False):
        lat, lon = healpix.compute_centres(np.arange(12), 1, is_nested)
        np.testing.assert_allclose(np.sin(np.deg2rad(lat)), np.repeat([2 / 3, 0, -2 / 3], 4))
        np.testing.assert_allclose(lon, [45, 135, 225, 315, 0, 90, 180, 270, 45, 135, 225, 315])
    nested, rings = (
        sphere.to_unit_vectors(*healpix.compute_centres(np.arange(48), 2, k)) for k in (True, False)
    )
    in_rings = [13, 5, 4, 0, 15, 7, 6, 1, 17, 9, 8, 2, 19, 11, 10, 3, 28, 20, 27, 12]
    np.testing.assert_allclose(nested[:20], rings[in_rings], atol=1e-12)


def test_healpix_has_areas_boxes_and_its_mapping(tmp_path):
    crs = {"grid_mapping_name": "healpix", "healpix_nside": 4, "healpix_order": "nest"}
    data = on_cells(192, crs=((), 0, crs)).assign_attrs(grid_mapping="crs")
    te.eof(data, 2).save(tmp_path / "r.zarr")
    result = te.load(tmp_path / "r.zarr")
    np.testing.assert_allclose(result.weights, 1 / 192)
    for made in (
        result.eofs,
        result.reconstruct(),
        result.covariance_maps(),
        te.regress(data, result.pcs),
    ):
        assert made[made.attrs["grid_mapping"]].attrs == crs
    assert "crs" not in result.pcs.coords
    north = te.eof(data, 1, select={"lat": (1, 90)})
    np.testing.assert_allclose(north.weights, 1 / 88)
    np.testing.assert_allclose(north.project(data), north.pcs)
    lat, lon = healpix.compute_centres(np.arange(192), 4, True)
    rings = data[:, np.lexsort((lon.round(6), -lat.round(6)))].to_dataset()
    rings["crs"] = (
        (),
        0,
        {"grid_mapping_name": "healpix", "refinement_level": 2, "indexing_scheme": "ring"},
    )
    np.testing.assert_allclose(result.project(rings), result.pcs)


def test_the_long_form_of_a_grid_mapping():
    plane = DATA.assign_coords(lat=[0, 10, 20, 40, 60.0]).rename(lat="y", lon="x")
    dataset = plane.assign_attrs(grid_mapping="laea: x y wgs84: lat lon").to_dataset()
    dataset["laea"] = (), 0, {"grid_mapping_name": "lambert_azimuthal_equal_area"}
    dataset["wgs84"] = (), 0, {"grid_mapping_name": "latitude_longitude"}
    result = te.eof(dataset, 1, variable="sst")
    np.testing.assert_allclose(result.weights[:, 0] / result.weights[0, 0], [1, 1, 1.5, 2, 2])
    assert {"laea", "wgs84"} <= set(result.eofs.coords)


def test_tiles_are_no_mesh():
    lat, lon = np.meshgrid(np.arange(-85, 90, 10.0), np.arange(5, 360, 10.0), indexing="ij")
    dims = "element", "node"
    lat, lon = (one.reshape(6, 3, 9, 4).swapaxes(1, 2).reshape(54, 12) for one in (lat, lon))
    data = xr.DataArray(RNG.standard_normal((20, 54, 12)), dims=("time", *dims))
    data = data.assign_coords(lat=(dims, lat), lon=(dims, lon))
    true = np.cos(np.deg2rad(lat))
    np.testing.assert_allclose(te.eof(data, 1).weights, true / true.sum(), rtol=0.02)
    with pytest.raises(te.InputError, match="cannot be known"):
        te.eof(data[:, :18], 1, weights="area")


def test_positions_that_repeat_in_time():
    mesh = as_mesh(DATA)
    wrf = mesh.assign_coords(
        {k: mesh[k].variable.set_dims(mesh.sizes) for k in ("nav_lat", "nav_lon")}
    )
    assert_same_modes(te.eof(wrf, 2), te.eof(mesh, 2))


@pytest.mark.parametrize("columns", [[*range(8), 0], [7, *range(8), 0]])
@pytest.mark.parametrize("weights", ["auto", None])
def test_cyclic_longitudes_count_once(columns, weights, tmp_path):
    data = DATA[..., columns].assign_coords(lon=45.0 * (np.arange(len(columns)) - (columns[0] > 0)))
    result = te.eof(saved(data, tmp_path / "a.nc"), 2, weights=weights)
    xr.testing.assert_allclose(result.eofs, te.eof(DATA, 2, weights=weights).eofs)
    np.testing.assert_allclose(result.project(data), result.pcs)
    data[..., -1] += 1
    with pytest.raises(te.InputError, match=r"select=\{'lon': \(0, 315\)\}"):
        te.eof(data, 2)
    assert_same_modes(te.eof(data, 2, weights=weights, select={"lon": (0, 315)}), result)


def with_halo(mesh):
    return mesh[..., [19, *range(20), 0]]


def with_halo_and_fold(mesh):
    haloed = with_halo(mesh)
    return xr.concat([haloed, haloed[:, [-2], ::-1]], "j")


@pytest.mark.parametrize(
    "options", [{}, {"weights": None}, {"weights": "coslat"}, {"average": "i"}]
)
def test_halos_and_a_fold_count_once(options):
    mesh = as_mesh(field(48, (12, 20), dtype="f8"))
    haloed = with_halo(mesh)
    if "average" in options:  # over columns, where the halo alone matters
        return assert_same_modes(te.eof(haloed, 2, **options), te.eof(mesh, 2, **options), 5e-3)
    result = te.eof(with_halo_and_fold(mesh), 2, **options)
    assert (result.weights > 0).sum() == 240
    assert (result.weights[:11, 1:-1] > 0).all()
    if options:
        assert_same_modes(result, te.eof(mesh, 2, **options), regrid=with_halo_and_fold)


def in_radians(data):
    return data.assign_coords(
        {k: (k, np.deg2rad(data[k].values), {"units": "rad"}) for k in ("lat", "lon")}
    )


def from_the_date_line(data):
    return data.assign_coords(lon=(data.lon + 180) % 360 - 180).sortby("lon")


def under_other_names(data):
    data = data.rename(lat="latitude", lon="x_lon")
    if "time" in data.dims:
        data = data.rename(time="t")
    return data.T.assign_coords(x_lon=data.x_lon.assign_attrs(units="degrees_east"))


OTHER_TERMS = {
    "longitudes from -180": from_the_date_line,
    "north first": lambda data: data[:, ::-1],
    "other names": under_other_names,
    "radians": lambda data: in_radians(from_the_date_line(data)),
}


@pytest.mark.filterwarnings("ignore:Left out")
@pytest.mark.parametrize("terms", OTHER_TERMS)
def test_the_same_grid_in_other_terms(terms):
    other, result = OTHER_TERMS[terms](DATA), te.eof(DATA, 2)
    for options in ({}, {"select": {"lon": (-100, 100)}}, {"coarsen": {"lat": 2, "lon": 3}}):
        fitted = te.eof(DATA, 2, **options)
        np.testing.assert_allclose(fitted.project(other), fitted.pcs)
    np.testing.assert_allclose(te.eof(other, 2, start=result).pcs, result.pcs, atol=1e-3)

    reweighted = te.eof(other, 2, weights=result.weights)
    assert_same_modes(reweighted, result, regrid=OTHER_TERMS[terms])


def test_the_same_mesh_and_levels_in_other_terms():
    data = xr.concat([as_mesh(DATA), as_mesh(small(seed=1)) * 2], "level")
    data = data.assign_coords(level=("level", [850, 500], {"units": "Hectopascal(hPa)"}))
    result = te.eof(data, 2, select={"levels": [500]}, weights=te.weights.mass() * "area")
    other = data[..., ::-1, :].assign_coords(level=("level", [85e3, 5e4], {"units": "Pa"}))
    other = other.rename(level="plev", j="y", i="x", nav_lat="TLAT", nav_lon="TLONG")
    np.testing.assert_allclose(result.project(other), result.pcs)
    with pytest.raises(te.InputError, match="another grid"):
        result.project(other.assign_coords(TLAT=other.TLAT + 1))


def test_a_variable_on_a_staggered_grid_takes_its_own_positions(tmp_path):
    mesh = as_mesh(DATA).rename(nav_lat="TLAT", nav_lon="TLONG")
    both = xr.Dataset(coords={"ULAT": mesh.TLAT.variable + 15, "ULONG": mesh.TLONG.variable + 9})
    both["sst"] = mesh
    both.sst.encoding["coordinates"] = "TLONG TLAT"
    box = {"lat": (-30, 40)}
    assert_same_modes(
        te.eof(saved(both, tmp_path / "a.nc"), 2, select=box), te.eof(mesh, 2, select=box)
    )
