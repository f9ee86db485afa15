"""Archives like those that people have: an ocean, it in daily files, hourly and fine maps."""

import shutil
import warnings
from pathlib import Path

import dask.array
import numpy as np
import pandas as pd
import scipy.fft
import scipy.ndimage
import xarray as xr
import zarr

_BLOSC = {"compressors": [zarr.codecs.BloscCodec(cname="lz4", shuffle="shuffle")]}
_BY_MAP = {"sst": {"chunks": (1, 720, 1440), **_BLOSC}}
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


def _write_quarter(path):
    red_field(1460, 720, "D", 0).to_zarr(path, encoding=_BY_MAP)


def _write_cloudy_quarter(path):
    """Half of every map is under clouds that are some ten degrees wide."""
    rng = np.random.default_rng(1)
    maps = xr.load_dataarray(job_archive(path.parent, "quarter.zarr"), engine="zarr")
    for image in maps.values:
        cover = scipy.ndimage.zoom(rng.standard_normal((18, 36)), 10, order=1)
        image[(cover > np.median(cover)).repeat(4, 0).repeat(4, 1)] = np.nan
    maps.drop_encoding().to_zarr(path, encoding=_BY_MAP)


def linked_archive(folder, hours):
    """An hourly archive that takes no disk, and the quarter-degree map that each hour shows.

    Its chunks are links to those maps. They wander through them, and so repeat.
    """
    source = Path(job_archive(folder, "quarter.zarr"))
    maps, path = xr.open_zarr(source).sst, Path(folder, f"{hours}-hours.zarr")
    shown = np.random.default_rng(0).integers(-1, 3, hours).cumsum() % len(maps)
    last = path / f"sst/c/{hours - 1}"
    if last.exists():
        return str(path), shown

    coords = {
        "time": pd.date_range("1990", periods=hours, freq="h"),
        "lat": maps.lat,
        "lon": maps.lon,
    }
    empty = dask.array.empty((hours, *maps.shape[1:]), dtype="f4", chunks=(-1, -1, -1))
    with warnings.catch_warnings(action="ignore"):
        labelled = xr.DataArray(empty, coords, maps.dims, "sst", maps.attrs)
        labelled.to_zarr(path, mode="w", encoding=_BY_MAP, compute=False)
    last.parent.mkdir(exist_ok=True)
    for hour, number in enumerate(shown):
        (last.parent / str(hour)).symlink_to(source / f"sst/c/{number}")
    return str(path), shown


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
_WRITERS |= {"quarter.zarr": _write_quarter, "cloudy-quarter.zarr": _write_cloudy_quarter}


def job_archive(folder, name):
    """Its path. It is written if it is not there."""
    path, draft = Path(folder, name), Path(folder, f"{name}.draft")
    if not path.exists():
        shutil.rmtree(draft, ignore_errors=True)
        with warnings.catch_warnings(action="ignore"):
            _WRITERS.get(name, _write_for_cdo)(draft)
        draft.rename(path)
    return str(path)
