"""Archives like those that people have: an ocean, it again in daily files, and hourly maps."""

import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.fft
import xarray as xr
import zarr

_BLOSC = {"compressors": [zarr.codecs.BloscCodec(cname="lz4", shuffle="shuffle")]}
_PACKED = {"dtype": "i2", "scale_factor": np.float32(0.01), "add_offset": np.float32(285)}
_PACKED |= {"_FillValue": -32768, "zlib": True, "complevel": 4}


def red_field(steps, rows, freq, land):
    """Cosine waves with a variance of 1/k², each lasting the longer the larger it is.

    On top come a mean that follows latitude, a seasonal cycle and a trend.
    """
    rng, time = np.random.default_rng(0), pd.date_range("2001", periods=steps, freq=freq)
    days = np.asarray((time - time[0]) / pd.Timedelta(days=1), "f4")
    k = np.hypot(*np.ogrid[:rows, : 2 * rows]).astype("f4")
    spread, kept = (k > 0) / (k + 2), np.exp(-days[1] / (3 + 200 / (k + 1)))
    spread *= np.sqrt(k.size / (spread**2).sum())

    def noise():
        return spread * rng.standard_normal(k.shape, "f4")

    heights, trend = (scipy.fft.idctn(noise() * (k < 12), norm="ortho") for _ in range(2))
    lat = np.linspace(-90, 90, 2 * rows + 1)[1::2]
    sine, waves = np.sin(np.deg2rad(lat))[:, None], noise()
    values = np.empty((steps, *k.shape), "f4")
    for image, day in zip(values, days, strict=True):
        waves = kept * waves + np.sqrt(1 - kept**2) * noise()
        regular = 300 - 27 * sine**2 + 5 * sine * np.cos(day / 58.13) + trend * day / 36_525
        image[:] = scipy.fft.idctn(waves, norm="ortho") + regular
    values[:, heights > np.quantile(heights, 1 - land)] = np.nan
    coords = {
        "time": time,
        "lat": ("lat", lat, {"units": "degrees_north"}),
        "lon": ("lon", np.arange(2 * rows) * 180 / rows, {"units": "degrees_east"}),
    }
    return xr.DataArray(values, coords, ("time", "lat", "lon"), "sst", {"units": "K"})


def _write_ocean(path):
    red_field(3652, 240, "D", 0.3).to_zarr(
        path, encoding={"sst": {"chunks": (8, 240, 480), **_BLOSC}}
    )


def _write_hourly(path):
    red_field(17_520, 120, "h", 0).to_zarr(
        path, encoding={"sst": {"chunks": (1, 120, 240), **_BLOSC}}
    )


def _write_daily(path):
    path.mkdir()
    ocean = xr.load_dataarray(job_archive(path.parent, "ocean.zarr"), engine="zarr").drop_encoding()
    encoding = {"sst": _PACKED, "time": {"units": "days since 2001-01-01", "dtype": "f8"}}
    for day in range(len(ocean)):
        ocean[day : day + 1].to_netcdf(path / f"{day:04d}.nc", encoding=encoding)


def _write_for_cdo(path):
    zarr_name = path.name.partition(".")[0] + ".zarr"
    data = xr.load_dataarray(job_archive(path.parent, zarr_name), engine="zarr").drop_encoding()
    data.to_netcdf(path, encoding={"sst": {"_FillValue": -9e33}, "time": {"dtype": "f8"}})


_WRITERS = {"ocean.zarr": _write_ocean, "hourly.zarr": _write_hourly, "daily": _write_daily}


def job_archive(folder, name):
    """Its path. It is written if it is not there."""
    path, draft = Path(folder, name), Path(folder, f"{name}.draft")
    if not path.exists():
        shutil.rmtree(draft, ignore_errors=True)
        with warnings.catch_warnings(action="ignore"):
            _WRITERS.get(name, _write_for_cdo)(draft)
        draft.rename(path)
    return str(path)
