"""Archives like those that people have: an ocean, it in daily files, hourly and fine maps."""

import shutil
import warnings
from itertools import islice
from pathlib import Path

import dask.array
import numpy as np
import pandas as pd
import scipy.fft
import scipy.ndimage
import xarray as xr
import zarr

_BLOSC = zarr.codecs.BloscCodec(cname="lz4", shuffle="shuffle")
_PACKED = {"dtype": "i2", "scale_factor": np.float32(0.01), "add_offset": np.float32(285)}
_PACKED |= {"_FillValue": -32768, "zlib": True, "complevel": 4}


def red_maps(time, rows, land):
    """Yield maps of cosine waves with a variance of 1/k², each lasting the longer the larger it is.

    On top come a mean that follows latitude, a seasonal cycle and a trend.
    """
    rng = np.random.default_rng(0)
    days = np.asarray((time - time[0]) / pd.Timedelta(days=1), "f4")
    k = np.hypot(*np.ogrid[:rows, : 2 * rows]).astype("f4")  # the wavenumber
    kept = np.exp(-days[1] / (3 + 200 / (k + 1)))  # each wave's lag-one autocorrelation
    spread = np.where(k > 0, 1 / (k + 2), 0)
    spread *= np.sqrt(k.size / (spread**2).sum())

    def noise():
        return spread * rng.standard_normal(k.shape, "f4")

    heights, trend = (scipy.fft.idctn(noise() * (k < 12), norm="ortho") for _ in range(2))
    ashore = heights > np.quantile(heights, 1 - land)
    sine = np.sin(np.deg2rad(_latitudes(rows)))[:, None]

    waves = noise()
    for day in days:
        waves = kept * waves + np.sqrt(1 - kept**2) * noise()
        regular = 300 - 27 * sine**2 + 5 * sine * np.cos(day / 58.13) + trend * day / 36_525
        yield np.where(ashore, np.nan, scipy.fft.idctn(waves, norm="ortho") + regular)


def _clouded(maps):
    """Yield quarter-degree maps, half under clouds that are some ten degrees wide."""
    rng = np.random.default_rng(1)
    for image in maps:
        cover = scipy.ndimage.zoom(rng.standard_normal((18, 36)), 10, order=1)
        hidden = (cover > np.median(cover)).repeat(4, 0).repeat(4, 1)
        yield np.where(hidden, np.nan, image)


def _latitudes(rows):
    """Return the centres of that many equal bands from pole to pole."""
    return np.linspace(-90, 90, 2 * rows + 1)[1::2]


def _create(path, time, rows, maps_per_chunk=1):
    """Write the labels of a global archive, and return its Zarr array with no chunks yet."""
    coords = {
        "time": time,
        "lat": ("lat", _latitudes(rows), {"units": "degrees_north"}),
        "lon": ("lon", np.arange(2 * rows) * 180 / rows, {"units": "degrees_east"}),
    }
    empty = dask.array.empty((len(time), rows, 2 * rows), dtype="f4", chunks=-1)
    labelled = xr.DataArray(empty, coords, ("time", "lat", "lon"), "sst", {"units": "K"})

    encoding = {"chunks": (maps_per_chunk, rows, 2 * rows), "compressors": [_BLOSC]}
    with warnings.catch_warnings(action="ignore"):
        labelled.to_zarr(path, mode="w", encoding={"sst": encoding}, compute=False)
    return zarr.open_array(path / "sst", mode="r+")


def _fill(array, maps):
    """Write the maps a chunk at a time, so that an archive need not fit in memory."""
    depth = array.chunks[0]
    for top in range(0, array.shape[0], depth):
        array[top : top + depth] = np.array(list(islice(maps, depth)), "f4")


def _write_ocean(path):
    """Write ten years of days on a grid of 0.75°, with land."""
    time = pd.date_range("2001", periods=3652, freq="D")
    _fill(_create(path, time, 240, maps_per_chunk=8), red_maps(time, 240, land=0.3))


def _write_hourly(path):
    """Write two years of hours on a grid of 1.5°."""
    time = pd.date_range("2001", periods=17_520, freq="h")
    _fill(_create(path, time, 120), red_maps(time, 120, land=0))


def _write_quarter(path):
    """Write four years of days on a grid of 0.25°."""
    time = pd.date_range("2001", periods=1460, freq="D")
    _fill(_create(path, time, 720), red_maps(time, 720, land=0))


def _write_cloudy_quarter(path):
    """Write the quarter-degree archive with half of it under clouds."""
    time = pd.date_range("2001", periods=1460, freq="D")
    _fill(_create(path, time, 720), _clouded(red_maps(time, 720, land=0)))


def linked_archive(folder, hours):
    """Return the path of an hourly archive that takes no disk, and the map that each hour shows.

    Its chunks are links to the quarter-degree maps. They wander through them, and so repeat.
    """
    source = Path(job_archive(folder, "quarter.zarr"))
    maps = xr.open_zarr(source).sst
    path = Path(folder, f"{hours}-hours.zarr")
    shown = np.random.default_rng(0).integers(-1, 3, hours).cumsum() % len(maps)
    last = path / f"sst/c/{hours - 1}"
    if last.exists():
        return str(path), shown

    _create(path, pd.date_range("1990", periods=hours, freq="h"), len(maps.lat))
    last.parent.mkdir(exist_ok=True)
    for hour, number in enumerate(shown):
        (last.parent / str(hour)).symlink_to(source / f"sst/c/{number}")
    return str(path), shown


def _write_daily(path):
    """Write the ocean as a packed netCDF file for each day."""
    path.mkdir()
    ocean = xr.load_dataarray(job_archive(path.parent, "ocean.zarr"), engine="zarr").drop_encoding()
    encoding = {"sst": _PACKED, "time": {"units": "days since 2001-01-01", "dtype": "f8"}}
    for day in range(len(ocean)):
        ocean[day : day + 1].to_netcdf(path / f"{day:04d}.nc", encoding=encoding)


def _write_for_cdo(path):
    """Write the Zarr archive of the same name as one netCDF file, which CDO can read."""
    zarr_name = path.name.partition(".")[0] + ".zarr"
    data = xr.load_dataarray(job_archive(path.parent, zarr_name), engine="zarr").drop_encoding()
    data.to_netcdf(path, encoding={"sst": {"_FillValue": -9e33}, "time": {"dtype": "f8"}})


_WRITERS = {"ocean.zarr": _write_ocean, "hourly.zarr": _write_hourly, "daily": _write_daily}
_WRITERS |= {"quarter.zarr": _write_quarter, "cloudy-quarter.zarr": _write_cloudy_quarter}


def job_archive(folder, name):
    """Return the path of the archive of that name, and write it first if it is not there."""
    path = Path(folder, name)
    draft = Path(folder, f"{name}.draft")
    if not path.exists():
        shutil.rmtree(draft, ignore_errors=True)
        with warnings.catch_warnings(action="ignore"):
            _WRITERS.get(name, _write_for_cdo)(draft)
        draft.rename(path)
    return str(path)
