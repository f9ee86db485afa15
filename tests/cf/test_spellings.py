"""One field in many equivalent CF spellings gives one answer from every analysis."""

import functools
import tempfile
import warnings

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import teraeof as te
from samples import seasonal, small, with_bounds

CLEAN = (seasonal(small()) * 64).round() / 64  # so that packing loses nothing
CLEAN = CLEAN.where((CLEAN.lon > 50) | (CLEAN.lat < 0)).rename("sst").assign_attrs(units="K")
YEAR, MONTH = CLEAN.time.dt.year.values, CLEAN.time.dt.month.values
OPTIONS = {"anomaly": "month", "select": {"time": ("2000-03", "2003-11"), "lat": (-40, 90)}}


def counted(values, units, **attrs):
    return lambda d: d.assign_coords(time=("time", values, {"units": units, **attrs})).to_dataset()


TIMES = {
    "dates": xr.DataArray.to_dataset,
    "end-stamped": lambda data: with_bounds(data, "end"),
    "start-stamped": lambda data: with_bounds(data, "start"),
    "YYYYMM": counted(YEAR * 100 + MONTH, "YYYYMM"),
    "CDO": counted(YEAR * 1e4 + MONTH * 100 + 15.5, "day as %Y%m%d.%f"),
    "years": counted(YEAR + (MONTH - 0.5) / 12, "years"),
    "months": counted(np.arange(48) + 1212, "months since jan 1899"),
    "360": counted(np.arange(48) * 30 + 15, "days since 2000-1-1", calendar="360"),
}
LONGITUDES = {
    "0 to 360": lambda d: d,
    "-180 to 180": lambda d: d.assign_coords(lon=(d.lon + 180) % 360 - 180).sortby("lon"),
    "cyclic": lambda d: d[..., [*range(8), 0]].assign_coords(lon=np.arange(9) * 45.0),
}
MISSING = {  # the stand-in for land, the attributes and the encoding
    "NaN": (np.nan, {}, {}),
    "valid_min": (-5.0, {"valid_min": -1.0}, {}),
    "packed range": (
        500.0,
        {"valid_range": np.array([-32_000, 30_000], "i2")},
        {"dtype": "i2", "scale_factor": 1 / 64, "_FillValue": -32768},
    ),
}
SPELLINGS = st.fixed_dictionaries(
    {
        "time": st.sampled_from(list(TIMES)),
        "lon": st.sampled_from(list(LONGITUDES)),
        "missing": st.sampled_from(list(MISSING)),
        "angles": st.sampled_from(["degrees", "radian"]),
        "names": st.sampled_from([("lat", "lon"), ("latitude", "longitude"), ("YAX", "XAX")]),
        "north_first": st.booleans(),
        "order": st.permutations(["time", "lat", "lon"]),
        "stored": st.sampled_from(["memory", "netCDF", "files", "Zarr"]),
    }
)


def spelled(folder, time, lon, missing, angles, names, north_first, order, stored):
    stand_in, attrs, encoding = MISSING[missing]
    data = LONGITUDES[lon](CLEAN.fillna(stand_in))[:, :: -1 if north_first else 1]
    dataset = TIMES[time](data.transpose(*order).assign_attrs(attrs))
    for axis, meaning in (("lat", "latitude"), ("lon", "longitude")):
        values = dataset[axis].values * (np.pi / 180 if angles == "radian" else 1)
        dataset[axis] = axis, values, {"units": angles, "standard_name": meaning}
    dataset = dataset.rename(dict(zip(("lat", "lon"), names, strict=True)))
    dataset.sst.encoding = dict(encoding)
    with warnings.catch_warnings(action="ignore"):
        if stored == "memory":
            return dataset
        if stored == "Zarr":
            dataset.to_zarr(f"{folder}/a.zarr")
            return f"{folder}/a.zarr"
        for first in range(0, 48, size := 16 if stored == "files" else 48):
            dataset.isel(time=slice(first, first + size)).to_netcdf(f"{folder}/{first}.nc")
    return folder


@functools.cache
def reference():
    return te.eof(CLEAN, 2, **OPTIONS)


def answers(source):
    options, index = OPTIONS | {"variable": "sst"}, reference().pcs[:, 0]
    plain, slopes = te.eof(source, 2, **options), te.regress(source, index, **options)
    found = [
        plain.eigenvalues,
        abs(plain.pcs),
        abs(plain.project(CLEAN)),
        reference().project(source),
    ]
    found += [plain.rotate().eigenvalues, np.sort(slopes.values, None)]
    found += [te.gappy_eof(source, 2, shrinkage=0, **options).eigenvalues]
    found += [te.extended_eof(source, 2, lags=3, **options).eigenvalues]
    found += [te.hilbert_eof(source, 2, **options).eigenvalues]
    found += [te.mca(source, CLEAN, 2, lag=1, **options).singular_values]
    found += [te.cca(CLEAN, source, 2, lag=2, n_eofs=3, **options).correlations]
    return [np.asarray(one) for one in found]


expected = functools.cache(lambda: answers(CLEAN))


def check(spelling):
    with tempfile.TemporaryDirectory() as folder:
        for ours, theirs in zip(answers(spelled(folder, **spelling)), expected(), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-4)


@settings(max_examples=6)
@given(SPELLINGS)
def test_a_few_spellings(spelling):
    check(spelling)


@pytest.mark.slow
@settings(max_examples=30)
@given(SPELLINGS)
def test_many_spellings(spelling):
    check(spelling)
