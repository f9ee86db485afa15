"""Made-up fields, and stores that count their reads."""

import warnings
from collections import Counter
from contextlib import contextmanager
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter
from zarr.storage import LocalStore, WrapperStore

from oracle import by_cell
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


def slow(*values, id=None):
    """Mark one case of a parametrized test as slow, so that only CI runs it."""
    return pytest.param(*values, id=id, marks=pytest.mark.slow)


def labelled(values, start="2000-01-01", freq="MS", name="sst"):
    """Put an array (time, lat, lon) on dates and a regular global grid."""
    n, rows, columns = values.shape
    coords = {
        "time": pd.date_range(start, periods=n, freq=freq),
        "lat": np.linspace(-70, 70, rows),
        "lon": np.arange(columns) * 360 / columns,
    }
    return xr.DataArray(values, coords, ("time", "lat", "lon"), name, {"units": "K"})


def _centred_orthonormal_series(rng, n, count):
    """Return random series (n, count) that are orthogonal to each other and to a constant."""
    basis, _ = np.linalg.qr(np.c_[np.ones(n), rng.standard_normal((n, count))])
    return basis[:, 1:]


def field(n=120, shape=(12, 20), spreads=None, noise=0.3, mean=280.0, seed=0, dtype="f4", **labels):
    """Return orthogonal planted modes plus white noise.

    ``spreads`` are the modes' standard deviations in a typical cell, so a test decides how far
    apart the eigenvalues are.
    """
    rng = np.random.default_rng(seed)
    p = int(np.prod(shape))
    if spreads is None:
        spreads = 3 * 0.7 ** np.arange(10)
    spreads = np.asarray(spreads, float)

    series = _centred_orthonormal_series(rng, n, len(spreads))
    patterns = np.linalg.qr(rng.standard_normal((p, len(spreads))))[0] * np.sqrt(n * p)
    values = series * spreads @ patterns.T + noise * rng.standard_normal((n, p)) + mean
    return labelled(values.reshape(n, *shape).astype(dtype), **labels)


def smooth_field(coords, n=48, spreads=(3, 2, 1)):
    """Return the same three broad modes on any grid. ``coords`` are latitude, then longitude."""
    grid = xr.Dataset(coords=coords)
    lat, lon = xr.broadcast(*(np.deg2rad(grid[name]) for name in coords))
    patterns = [np.sin(lat), np.cos(lat) * np.cos(lon), 2 * np.cos(lat) ** 2 * np.sin(2 * lon)]

    series = _centred_orthonormal_series(np.random.default_rng(0), n, 3)
    values = np.tensordot(series * spreads * n**0.5, np.array(patterns), 1)
    dates = {"time": pd.date_range("2000", periods=n, freq="MS")}
    return xr.DataArray(280 + values, dates | coords, ("time", *lat.dims), "sst", {"units": "K"})


def clouded(array, share=0.4, seed=0, size=2):
    """Hide that share of the values, in patches about ``size`` cells in radius."""
    white = np.random.default_rng(seed).standard_normal(array.shape)
    smooth = gaussian_filter(white, (0, size, size))
    return array.where(smooth > np.quantile(smooth, share))


def red(rng, coefficient, shape):
    """Return AR(1) noise of unit variance along the first axis."""
    values = rng.standard_normal(shape)
    for step in range(1, len(values)):
        values[step] = coefficient * values[step - 1] + np.sqrt(1 - coefficient**2) * values[step]
    return values


def write_zarr(array, path, chunks, zarr_format=3, **encoding):
    """Write a store and return its path. An axis that ``chunks`` leaves out is one chunk."""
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
        if isinstance(store, str):
            store = LocalStore(store, read_only=True)
        super().__init__(store)
        self.name = name
        self.counts = Counter() if counts is None else counts

    def with_read_only(self, read_only=False):
        return self

    async def get(self, key, prototype, byte_range=None):
        if key.startswith(f"{self.name}/") and key[-1].isdigit():
            self.counts[key] += 1
        return await super().get(key, prototype, byte_range)

    @property
    def reads(self):
        """How often the most requested chunk was requested."""
        return max(self.counts.values(), default=0)


@contextmanager
def laid_out(layout, panels=9, blocks=32):
    """Make small data run as a large archive would: in this layout, with about so many panels.

    An analysis that cannot run in the layout fails the test, so that no case passes by running in
    another. The coarse copy may have as few as ``blocks`` blocks; None leaves it as users get it.
    """
    kind = layout.split()[-1]
    sharded = layout.startswith("sharded")
    all_schedules = planner.candidate_schedules
    cut_into_panels = Chunking.layout

    def schedules_in_layout(chunking, requirements, resources):
        if kind not in requirements.panel_kinds:
            pytest.fail(f"This analysis cannot run on {kind}")
        if sharded and requirements.client_needs_every_cell:
            pytest.fail("This analysis cannot run with sharded patterns")

        for schedules in all_schedules(chunking, requirements, resources):
            yield [
                schedule
                for schedule in schedules
                if schedule.layout.kind == kind and schedule.sharded == sharded
            ]

    def cut_into_small_panels(self, kind, resources, itemsize, size_divisor):
        usual_bytes = min(chunking._PANEL_BYTES, resources.array_memory / resources.threads / 4)
        data_bytes = self.stored.n * self.stored.p * itemsize
        return cut_into_panels(self, kind, resources, itemsize, usual_bytes * panels / data_bytes)

    min_blocks = schedule._MIN_COARSE_BLOCKS
    if blocks:
        min_blocks = dict.fromkeys(min_blocks, blocks)

    with (
        patch.object(planner, "candidate_schedules", schedules_in_layout),
        patch.object(Chunking, "layout", cut_into_small_panels),
        patch.object(schedule, "_STRIP_CELLS", (100, 2**17)),  # strips narrower than chunks
        patch.object(schedule, "_MIN_COARSE_BLOCKS", min_blocks),  # a copy that is really coarse
    ):
        yield


def era5(path, steps, freq, **variables):
    """Write a small store with ARCO-ERA5's metadata. Each keyword says if a variable has levels."""
    coords = {
        "time": pd.date_range("1979-01-01", periods=steps, freq=freq),
        "level": ("level", [200, 500, 850], {"units": "Hectopascal(hPa)"}),
        "latitude": ("latitude", np.arange(90, -91, -15, dtype="f4"), {"units": "degrees_north"}),
        "longitude": ("longitude", np.arange(0, 360, 45, dtype="f4"), {"units": "degrees_east"}),
    }
    dataset = xr.Dataset(coords=coords)
    rng = np.random.default_rng(0)

    for name, has_levels in variables.items():
        dims = [dim for dim in coords if dim != "level" or has_levels]
        shape = [dataset.sizes[dim] for dim in dims]
        series = red(rng, 0.99, (steps, 3)) * [9, 5, 3]
        signal = series @ rng.standard_normal((3, np.prod(shape[1:])))
        values = signal + rng.standard_normal(signal.shape)
        dataset[name] = (dims, values.reshape(shape).astype("f4"))
        dataset[name].encoding["chunks"] = (240, *shape[1:])

    dataset.to_zarr(path, zarr_format=2, encoding={"time": {"units": "hours since 1900-01-01"}})
    return dataset.astype(float)


def small(n=48, **labels):
    """Return a field that every analysis solves at once, and exactly."""
    return field(n, (5, 8), [3, 2, 1], dtype="f8", **labels)


def seasonal(data, size=5):
    """Add a cycle and a trend that differ from cell to cell, so that a wrong date shows."""
    by_date = size * np.cos(np.pi * data.time.dt.month / 6) + data.time.dt.year % 2000
    with xr.set_options(keep_attrs=True):
        return (data + by_date * (1 + np.cos(data.lat + data.lon))).rename(data.name)


def with_bounds(data, stamp, freq="MS", months=None):
    """Return a dataset with time bounds, whose steps begin at the data's dates.

    ``stamp`` says where in its step each new date lies: "start", "middle" or "end".
    """
    step = pd.DateOffset(months=months) if months else pd.tseries.frequencies.to_offset(freq)
    starts = data.time.to_index()
    ends = starts + step

    stamps = {"start": starts, "middle": starts + (ends - starts) / 2, "end": ends}[stamp]
    dataset = data.assign_coords(time=("time", stamps, {"bounds": "edges"})).to_dataset()
    dataset.time.encoding = {"units": "hours since 1980-01-01", "dtype": "f8"}
    return dataset.assign(edges=(("time", "two"), np.c_[starts, ends]))


def assert_has_modes_of(result, values, weights=None, rtol=1e-5):
    """Compare a result's variance fractions with those of values that have the samples first."""
    matrix = np.asarray(values, float).reshape(len(values), -1)
    by_cell = 1.0 if weights is None else np.broadcast_to(weights, np.shape(values)[1:]).ravel()
    variances = np.linalg.svd((matrix - matrix.mean(0)) * np.sqrt(by_cell), compute_uv=False) ** 2
    found = result.variance_fraction.values
    np.testing.assert_allclose(found, variances[: len(found)] / variances.sum(), rtol=rtol)


def write_files(folder, arrays, **settings):
    """Write each array or dataset as netCDF, under its path within a folder. Return the folder."""
    for name, array in arrays.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        array.to_netcdf(folder / name, engine="netcdf4", **settings)
    return folder


def saved(data, path, **settings):
    """Write a netCDF file and return its path."""
    data.to_netcdf(path, **settings)
    return str(path)


def assert_same_modes(result, expected, rtol=1e-6, regrid=lambda patterns: patterns):
    """Compare the eigenvalues, the PCs and the patterns, with their signs and their missing cells.

    Where the two grids differ, ``regrid`` puts the expected patterns on the result's grid.
    """

    def assert_near(ours, theirs, name):
        tolerance = 10 * rtol * np.nanmax(abs(theirs))
        np.testing.assert_allclose(ours, theirs, atol=tolerance, err_msg=f"The {name} differ")

    np.testing.assert_allclose(result.eigenvalues, expected.eigenvalues, rtol=rtol)
    assert_near(result.pcs.values, expected.pcs.values, "PCs")

    for ours, theirs in zip(_patterns_of(result), _patterns_of(expected), strict=True):
        theirs = regrid(theirs)
        if set(ours.dims) == set(theirs.dims):
            ours = ours.transpose(*theirs.dims)
        assert_near(by_cell(ours), by_cell(theirs), "patterns")


def _patterns_of(result):
    """Return a list of each variable's patterns."""
    if isinstance(result.eofs, xr.DataArray):
        return [result.eofs]
    return list(result.eofs.values())
