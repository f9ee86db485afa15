"""The checks of the outcome: what they catch without knowing the case, and what they let be."""

import os
import warnings
from unittest.mock import patch

import netCDF4
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter

import teraeof as te
from samples import CountingStore, field, labelled, slow, write_zarr
from teraeof.cf import extremes
from teraeof.cf.geometry import irregular, sphere
from teraeof.sources.netcdf import hdf5

DATA = field(48, (12, 20))


def find_complaints(source, analysis=te.eof, **options):
    """Return the warnings of a fit and its refusal, if any, as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            analysis(source, 2, **options)
            refusal = ""
        except te.InputError as error:
            refusal = str(error)
    return " ".join([*(str(warning.message) for warning in caught), refusal]).strip()


# With the fix for each of these taken out, the outcome still shows it.


def test_a_cut_file_that_was_read_as_zeros(tmp_path):
    DATA.to_netcdf(tmp_path / "a.nc", format="NETCDF3_64BIT", engine="netcdf4")
    size = os.path.getsize(tmp_path / "a.nc")
    os.truncate(tmp_path / "a.nc", int(0.99 * size))
    os.truncate(tmp_path / "a.nc", size)  # the library gives zeros for the lost bytes
    complaints = find_complaints(tmp_path / "a.nc")
    assert "holds the value 0" in complaints and "first at 2003-12-01" in complaints
    assert "comes from one date, 2003-12-01" in complaints


def test_stray_corners():
    lat, lon = np.meshgrid(40.0 + np.arange(12), np.arange(20.0), indexing="ij")
    north = lat[..., None] + [-0.5, -0.5, 0.5, 0.5]
    east = lon[..., None] + [-0.5, 0.5, 0.5, -0.5]
    north[5, 7, 2:], east[5, 7, 2:] = [-40, -42], [70, 74]
    dims = ("j", "i")
    dataset = xr.Dataset(
        {
            "v": (("time", *dims), DATA.values),
            "lat_bnds": ((*dims, "c"), north),
            "lon_bnds": ((*dims, "c"), east),
        },
        {"lat": (dims, lat, {"bounds": "lat_bnds"}), "lon": (dims, lon, {"bounds": "lon_bnds"})},
    )

    def unmended(corners, points):
        return irregular.MendedAreas(
            sphere.compute_polygon_areas(corners), np.zeros(lat.shape, bool)
        )

    with patch.object(irregular, "compute_polygon_areas", unmended):
        complaints = find_complaints(dataset, variable="v")
    assert "1 cell of v has far larger areas" in complaints and "lat 45, lon 7" in complaints


@pytest.mark.parametrize("flags", [[-1000], [-888.8], [1234.5], [-1000, -999.5], [-1000, 5000]])
def test_any_repeated_far_value(flags, unsharded_layout):
    marked = DATA.copy()
    for row, flag in enumerate(flags):
        marked[3:40:3, row, 2:9] = flag
    with patch.object(extremes, "_USUAL_FILLS", ()):
        complaints = find_complaints(marked)
    assert any(f"missing_value={flag:g} " in complaints for flag in flags)
    assert "91 in all, first at 2000-04-01, lat " in complaints
    assert "holds the value" not in find_complaints(marked, missing_value=flags)  # the remedy


@pytest.mark.parametrize("kind", ["i2", "f4", "zeros"])
def test_unwritten_maps(kind, tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        for dim, size in DATA.sizes.items():
            file.createDimension(dim, size)
        variable = file.createVariable("v", "i2" if kind == "i2" else "f4", DATA.dims)
        if kind == "i2":
            variable.setncatts({"scale_factor": 0.005, "add_offset": 280.0})
        variable[:44] = DATA.values[:44]
        if kind == "zeros":  # as a writer that does not fill leaves them
            variable[44:] = 0

    def as_stored(variable, *_):
        return variable

    with patch.object(hdf5, "declare_default_fill", as_stored):
        assert "960 in all, first at 44" in find_complaints(tmp_path / "a.nc", weights=None)


# Other faults


def test_dates_in_other_units(layout):
    wrong = DATA.copy()
    wrong[20:23] -= 273.15
    assert "from 3 dates, from 2001-09-01 to 2001-11-01" in find_complaints(wrong)


@pytest.mark.parametrize(
    "dates,detrend,words",
    [
        (slice(24, 48), False, "24 dates, from 2002-01-01 to 2003-12-01"),
        (slice(0, 20), False, "20 dates, from 2000-01-01"),
        (slice(30, 42), True, "12 dates, from 2002-07-01"),
    ],
)
def test_a_long_run_of_dates_in_other_units(dates, detrend, words):
    wrong = DATA.copy()
    wrong[dates] -= 273.15
    assert words in find_complaints(wrong, detrend=detrend)


def test_a_few_faulty_cells(layout):
    wrong = DATA.copy()
    wrong[:, 4, 5:7] += 100 * np.random.default_rng(0).standard_normal((48, 2)) * [1, 0.7]
    complaints = find_complaints(wrong)
    assert "2 cells of sst have" in complaints and "at lat -19.091, lon 90" in complaints

    keep = wrong.std("time") < 50
    assert find_complaints(wrong, weights=te.weights.area() * te.weights.mask(keep)) == ""


def test_gappy_fits_and_pairs_are_checked_too():
    wrong = DATA.copy()
    wrong[20] *= 3
    assert "one date, 2001-09-01" in find_complaints(wrong, lambda data, n: te.mca(data, wrong, n))
    wrong[5, 0, 0] = np.nan
    assert "one date, 2001-09-01" in find_complaints(wrong, te.gappy_eof)


def test_a_fill_value_among_the_weights():
    weights = xr.ones_like(DATA[0].drop_vars("time"))
    weights[3, 3] = 9999
    assert "1 cell of sst has 98% of the weight" in find_complaints(DATA, weights=weights)


def test_stated_areas_that_are_equal_on_a_globe():
    data = field(24, (40, 6)).assign_coords(lat=np.linspace(-89, 89, 40))
    dataset = data.assign_attrs(cell_measures="area: area").to_dataset()
    dataset["area"] = xr.ones_like(data[0].drop_vars("time"))
    assert "The areas are from the variable area" in find_complaints(dataset, variable="sst")


def test_one_variable_in_far_smaller_units():
    both = {"t": DATA, "p": (100 * DATA).assign_attrs(units="Pa")}
    assert "p has 99.99% of the variance" in find_complaints(both)
    assert find_complaints(both, weights=te.weights.area() * te.weights.equal_variance()) == ""
    three = both | {"z": (90 * DATA).assign_attrs(units="m2 s-2")}
    assert "t has 0.01% of the variance" in find_complaints(three)


def test_the_checks_read_nothing(tmp_path):
    wrong = DATA.copy()
    wrong[20] = 0
    store = CountingStore(write_zarr(wrong, tmp_path / "a.zarr", {"time": 12}))
    assert "one date" in find_complaints(store)
    assert set(store.counts.values()) == {1}


# What must be let be


def smooth_noise(rng, shape, width=1.5):
    noise = gaussian_filter(rng.standard_normal(shape), (0, width, width), mode="wrap")
    return noise / noise.std()


def rain(rng, shape):
    is_wet = smooth_noise(rng, shape) > rng.uniform(0, 2, shape[1:])
    return np.round(is_wet * np.exp(1 + rng.uniform(1, 1.8) * smooth_noise(rng, shape, 0.5)), 1)


def sea_ice(rng, shape):
    season = np.cos(2 * np.pi * np.arange(shape[0]) / 12)[:, None, None]
    cold = np.linspace(-9, 4, shape[1])[:, None] + season + 0.5 * smooth_noise(rng, shape)
    concentration = np.round(100 / (1 + np.exp(-4 * cold)))
    return np.where(concentration < 15, 0, concentration)


def eruption(rng, shape):
    months = np.arange(shape[0]) - shape[0] // 3
    spike = np.where(months >= 0, np.exp(-np.abs(months) / rng.uniform(1, 12)), 0)[:, None, None]
    veil = 10 ** rng.uniform(1, 3) * spike * np.hanning(shape[1] + 2)[1:-1, None]
    return 5 + veil + smooth_noise(rng, shape)


@pytest.mark.parametrize("make", [rain, sea_ice, eruption])
@pytest.mark.parametrize("seeds", [range(2), slow(range(2, 150))])
def test_rain_sea_ice_and_an_eruption_raise_no_doubt(make, seeds):
    complaints = {}
    for seed in seeds:
        rng = np.random.default_rng(seed)
        shape = (rng.choice([48, 120, 360]), rng.choice([9, 24]), rng.choice([12, 30]))
        anomaly = rng.choice(["mean", "month"])
        complaints[seed] = find_complaints(labelled(make(rng, shape)), anomaly=str(anomaly))
    assert {seed: text for seed, text in complaints.items() if text} == {}


def test_a_spike_that_dies_away_at_once_raises_no_doubt():
    veil = np.zeros(48)
    veil[20:23] = [120, 50, 15]
    assert find_complaints(field(48, spreads=[0.1], noise=0.1) + veil[:, None, None]) == ""


def test_the_logarithm_of_zeros_raises_no_doubt():
    amounts = DATA.where(DATA > 278, 0)
    assert find_complaints(amounts, log=True, log_offset=1e-10) == ""


def test_cells_that_are_always_at_a_cap_get_only_a_warning():
    snow = abs(DATA - 280) / 50
    snow[:, :2, :3] = 10
    with pytest.warns(te.DataWarning, match="holds the value 10 "):
        te.eof(snow, 2)


@given(st.lists(st.integers(1, 47), max_size=6, unique=True), st.sampled_from([-1000.0, 0.0, None]))
def test_the_verdict_on_far_values_does_not_depend_on_the_chunks(cuts, flag):
    values = DATA.values.reshape(48, -1).copy()
    if flag is not None:
        values[30, :5] = values[40] = flag
    total = extremes.Extremes()
    for piece in np.split(values, sorted(cuts)):
        total += extremes.find_extremes(piece)[0]
    complaints = find_complaints(None, lambda *_: total.check("v"))
    assert ("245 in all" in complaints) == (flag is not None)
    assert ("undeclared fill value" in complaints) == bool(flag)
