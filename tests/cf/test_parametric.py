"""Layers' weights where the vertical coordinate is a formula, or a mere number."""

import numpy as np
import pytest
import xarray as xr

import teraeof as te
from samples import saved

VALUES = np.random.default_rng(0).standard_normal((30, 4, 3))
DEPTH, SURFACE = np.array([50.0, 500, 4000]), np.array([1e5, 9e4, 6e4])
A, B = np.array([0, 0.2, 0.3, 0.1, 0]), np.array([0, 0, 0.2, 0.7, 1])


def middles(edges):
    return (edges[1:] + edges[:-1]) / 2


def column(levels, name, terms, **variables):
    attrs = {"standard_name": name, "formula_terms": terms}
    coords = {"time": xr.date_range("2000", periods=30), "lev": ("lev", levels, attrs)}
    return xr.Dataset({"t": (("time", "lev", "x"), VALUES), **variables}, coords)


def weights_of(source, name, **options):
    return te.eof(source, 1, variable="t", weights=name, **options).weights.values


def test_ocean_sigma_takes_the_mean_surface():
    zeta = ("time", "x"), np.arange(30.0)[:, None] % 2 * [2, 2, 2]
    terms, levels = "sigma: lev eta: zeta depth: h", middles(np.linspace(-1, 0, 5))
    dataset = column(levels, "ocean_sigma_coordinate", terms, h=("x", DEPTH), zeta=zeta)
    np.testing.assert_allclose(weights_of(dataset, "thickness"), np.tile((DEPTH + 1) / 4, (4, 1)))
    with pytest.raises(te.InputError, match=r"needs zeta, h, which the data lack.*Dataset"):
        weights_of(dataset.t, "thickness")
    with pytest.raises(te.InputError, match="does not hold positive pressures"):
        weights_of(dataset, "mass")


def test_roms_layers_fill_the_column():
    edges, terms = np.linspace(-1, 0, 5), "s: {} C: {} eta: zeta depth: h depth_c: hc"
    given = {"h": ("x", DEPTH), "hc": 20.0, "zeta": ("x", [0.0] * 3)}
    given |= {"Cs_r": ("lev", -(middles(edges) ** 2)), "Cs_w": ("s_w", -(edges**2))}
    dataset = column(middles(edges), "ocean_s_coordinate_g2", terms.format("lev", "Cs_r"), **given)
    faces = dataset.lev.attrs | {"formula_terms": terms.format("s_w", "Cs_w")}
    found = weights_of(dataset.assign_coords(s_w=("s_w", edges, faces)), "thickness")
    z = DEPTH * (20 * edges[:, None] - DEPTH * edges[:, None] ** 2) / (20 + DEPTH)
    np.testing.assert_allclose(found, np.diff(z, axis=0))


def test_hybrid_pressure_by_its_bounds(tmp_path):
    given = {"a": ("lev", middles(A)), "b": ("lev", middles(B)), "p0": ((), 1e3, {"units": "hPa"})}
    given |= {f"{k}_bnds": (("lev", "two"), np.c_[v[:-1], v[1:]]) for k, v in (("a", A), ("b", B))}
    given |= {"ps": (("time", "x"), np.tile(SURFACE, (30, 1)), {"units": "Pa"})}
    name = "atmosphere_hybrid_sigma_pressure_coordinate"
    dataset = column(middles(A + B), name, "p0: p0 a: a b: b ps: ps", **given)
    dataset["lev_bnds"] = dataset.a_bnds + dataset.b_bnds
    dataset.lev_bnds.attrs["formula_terms"] = "p0: p0 a: a_bnds b: b_bnds ps: ps"
    dataset.lev.attrs["bounds"] = "lev_bnds"
    path, pressure = saved(dataset, tmp_path / "a.nc"), A[:, None] * 1e5 + B[:, None] * SURFACE
    thickness = np.diff(pressure, axis=0)
    np.testing.assert_allclose(weights_of(path, "mass"), thickness)
    np.testing.assert_allclose(weights_of(path, "log-pressure"), thickness / middles(pressure))
    upper = {"levels": middles(A + B)[:2]}
    np.testing.assert_allclose(weights_of(path, "mass", select=upper), thickness[:2])


@pytest.mark.parametrize(
    "attrs,weights,words",
    [
        ({"standard_name": "model_level_number"}, "mass", "levels' numbers"),
        ({"standard_name": "model_level_number"}, "thickness", "levels' numbers"),
        ({"long_name": "Model level"}, "thickness", "levels' numbers"),
        ({"units": "layer"}, "thickness", "levels' numbers"),
        ({}, "log-pressure", "levels' numbers"),
        (
            {"standard_name": "ocean_double_sigma_coordinate", "formula_terms": "a: a"},
            "thickness",
            "formula",
        ),
    ],
)
def test_what_is_no_pressure_or_height_is_refused(attrs, weights, words):
    data = xr.DataArray(VALUES, {"level": ("level", [1, 2, 3, 4], attrs)}, ("time", "level", "x"))
    with pytest.raises(te.InputError, match=words):
        te.eof(data, 1, weights=weights)
    thickness = xr.DataArray([1.0, 2, 3, 4], dims="level")
    np.testing.assert_allclose(te.eof(data, 1, weights=thickness).weights[:, 0], thickness)
