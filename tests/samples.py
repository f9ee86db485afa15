"""Made-up fields, and stores that count their reads."""

import warnings
from collections import Counter
from contextlib import contextmanager
from unittest.mock import patch

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter
from zarr.storage import LocalStore, WrapperStore

from teraeof.planning import chunking, planner, schedule
from teraeof.planning.chunking import Chunking

CHUNKINGS = {
    "maps": {"time": 16},
    "one step": {"time": 1},
    "series": {"lat": 3, "lon": 7},
    "tiles": {"time": 50, "lat": 5, "lon": 9},
    "uneven": {"time": (7, 50, 1, 62), "lat": (1, 11), "lon": (13, 2, 5)},
}
LAYOUTS = ("maps", "series", "tiles", "sharded series", "sharded tiles")


def labelled(values, start="2000-01-01", freq="MS", name="sst"):
    n, rows, columns = values.shape
    coords = {
        "time": pd.date_range(start, periods=n, freq=freq),
        "lat": np.linspace(-70, 70, rows),
        "lon": np.arange(columns) * 360 / columns,
    }
    return xr.DataArray(values, coords, ("time", "lat", "lon"), name, {"units": "K"})


def field(n=120, shape=(12, 20), spreads=None, noise=0.3, mean=280.0, seed=0, dtype="f4", **labels):
    """Orthogonal planted modes, so that their variances are as far apart as asked."""
    rng, p = np.random.default_rng(seed), int(np.prod(shape))
    spreads = np.asarray(3 * 0.7 ** np.arange(10) if spreads is None else spreads, float)
    series = np.linalg.qr(np.c_[np.ones(n), rng.standard_normal((n, len(spreads)))])[0][:, 1:]
    patterns = np.linalg.qr(rng.standard_normal((p, len(spreads))))[0] * np.sqrt(n * p)
    values = series * spreads @ patterns.T + noise * rng.standard_normal((n, p)) + mean
    return labelled(values.reshape(n, *shape).astype(dtype), **labels)


def smooth_field(coords, n=48, spreads=(3, 2, 1)):
    """The same three broad modes on any grid. Its coordinates are latitude and longitude."""
    grid = xr.Dataset(coords=coords)
    lat, lon = xr.broadcast(*(np.deg2rad(grid[name]) for name in coords))
    patterns = [np.sin(lat), np.cos(lat) * np.cos(lon), 2 * np.cos(lat) ** 2 * np.sin(2 * lon)]
    series = np.linalg.qr(np.c_[np.ones(n), np.random.default_rng(0).standard_normal((n, 3))])[0]
    values = np.tensordot(series[:, 1:] * spreads * n**0.5, np.array(patterns), 1)
    dates = {"time": pd.date_range("2000", periods=n, freq="MS")}
    return xr.DataArray(280 + values, dates | coords, ("time", *lat.dims), "sst", {"units": "K"})


def clouded(array, share=0.4, seed=0, size=2):
    smooth = gaussian_filter(
        np.random.default_rng(seed).standard_normal(array.shape), (0, size, size)
    )
    return array.where(smooth > np.quantile(smooth, share))


def red(rng, coefficient, shape):
    values = rng.standard_normal(shape)
    for step in range(1, len(values)):
        values[step] = coefficient * values[step - 1] + np.sqrt(1 - coefficient**2) * values[step]
    return values


def write_zarr(array, path, chunks, zarr_format=3, **encoding):
    sizes = tuple(chunks.get(dim, size) for dim, size in array.sizes.items())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # consolidated metadata are not in format 3's specification
        array.to_dataset().to_zarr(
            path,
            mode="w",
            zarr_format=zarr_format,
            encoding={array.name: {"chunks": sizes, **encoding}},
        )
    return str(path)


class CountingStore(WrapperStore):
    """Counts the requests for each chunk of one variable."""

    def __init__(self, store, name="sst", counts=None):
        super().__init__(LocalStore(store, read_only=True) if isinstance(store, str) else store)
        self.name, self.counts = name, Counter() if counts is None else counts

    def with_read_only(self, read_only=False):
        return self

    async def get(self, key, prototype, byte_range=None):
        if key.startswith(f"{self.name}/") and key[-1].isdigit():
            self.counts[key] += 1
        return await super().get(key, prototype, byte_range)

    @property
    def reads(self):
        return max(self.counts.values(), default=0)


@contextmanager
def laid_out(layout, panels=9, blocks=32):
    """Make small data run as a large archive would: in this layout, with several panels.

    The coarse copy may have as few as that many blocks. None leaves it as users get it.
    """
    least_blocks = {pace: blocks or least for pace, least in schedule._MIN_COARSE_BLOCKS.items()}
    kind, sharded = layout.split()[-1], layout.startswith("sharded")
    candidates, cut = planner.candidate_schedules, Chunking.layout

    def only(chunking, needs, have):
        wanted = (
            (kind if kind in needs.panel_kinds else needs.panel_kinds[-1]),
            sharded and not needs.client_needs_every_cell,
        )
        for equals in candidates(chunking, needs, have):
            yield [one for one in equals if (one.layout.kind, one.sharded) == wanted]

    def finely(self, kind, have, itemsize, _):
        room = min(chunking._PANEL_BYTES, have.array_memory / have.threads / 4)
        size = self.stored.n * self.stored.p * itemsize
        return cut(self, kind, have, itemsize, room * panels / size)

    with (
        patch.object(planner, "candidate_schedules", only),
        patch.object(Chunking, "layout", finely),
        patch.object(schedule, "_STRIP_CELLS", (100, 2**17)),  # strips narrower than chunks
        patch.object(
            schedule, "_MIN_COARSE_BLOCKS", least_blocks
        ),  # and a copy that is really coarse
    ):
        yield


def era5(path, steps, freq, **variables):
    """A small store with the metadata of ARCO-ERA5. Each variable says whether it has levels."""
    coords = {
        "time": pd.date_range("1979-01-01", periods=steps, freq=freq),
        "level": ("level", [200, 500, 850], {"units": "Hectopascal(hPa)"}),
        "latitude": ("latitude", np.arange(90, -91, -15, dtype="f4"), {"units": "degrees_north"}),
        "longitude": ("longitude", np.arange(0, 360, 45, dtype="f4"), {"units": "degrees_east"}),
    }
    dataset, rng = xr.Dataset(coords=coords), np.random.default_rng(0)
    for name, has_levels in variables.items():
        dims = [dim for dim in coords if dim != "level" or has_levels]
        shape = [dataset.sizes[dim] for dim in dims]
        values = (
            red(rng, 0.99, (steps, 3)) * [9, 5, 3] @ rng.standard_normal((3, np.prod(shape[1:])))
        )
        dataset[name] = (
            dims,
            (values + rng.standard_normal(values.shape)).reshape(shape).astype("f4"),
        )
        dataset[name].encoding["chunks"] = (240, *shape[1:])
    dataset.to_zarr(path, zarr_format=2, encoding={"time": {"units": "hours since 1900-01-01"}})
    return dataset.astype(float)


def small(n=48, **labels):
    """A field that every analysis solves at once, and exactly."""
    return field(n, (5, 8), [3, 2, 1], dtype="f8", **labels)


def seasonal(data, size=5):
    """With a cycle and a trend that differ from cell to cell, so that a wrong date shows."""
    by_date = size * np.cos(np.pi * data.time.dt.month / 6) + data.time.dt.year % 2000
    with xr.set_options(keep_attrs=True):
        return (data + by_date * (1 + np.cos(data.lat + data.lon))).rename(data.name)


def with_bounds(data, stamp, freq="MS", months=None):
    """Stamped at the start, the middle or the end of steps that begin at the data's dates."""
    starts = data.time.to_index()
    ends = starts + (
        pd.DateOffset(months=months) if months else pd.tseries.frequencies.to_offset(freq)
    )
    stamps = {"start": starts, "middle": starts + (ends - starts) / 2, "end": ends}[stamp]
    dataset = data.assign_coords(time=("time", stamps, {"bounds": "edges"})).to_dataset()
    dataset.time.encoding = {"units": "hours since 1980-01-01", "dtype": "f8"}
    return dataset.assign(edges=(("time", "two"), np.c_[starts, ends]))


def saved(data, path, **settings):
    data.to_netcdf(path, **settings)
    return str(path)


def assert_same_modes(result, expected, rtol=1e-6):
    np.testing.assert_allclose(result.eigenvalues, expected.eigenvalues, rtol=rtol)
    ours, theirs = abs(result.pcs.values), abs(expected.pcs.values)
    np.testing.assert_allclose(ours, theirs, atol=10 * rtol * np.nanmax(theirs))
