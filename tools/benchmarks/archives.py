"""The archives that the benchmarks make, and their right answers."""

import functools
import json
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.linalg
import xarray as xr
import zarr

from teraeof.methods.eof.options import EOFOptions
from teraeof.methods.plan_options import PlanOptions
from teraeof.methods.plans import planned
from teraeof.options import Options
from teraeof.planning.resources import Resources

REFERENCE = (4000, 240, 480)
VARIANCES = {
    "reference": 1 / np.arange(1, 301),
    "steep": 4.0 ** -np.arange(300.0) * 1e3,
    "flat": 0.05 * (1 - np.arange(300) / 600),
}
GIANTS = {
    "ERA5 hourly": ((700_000, 721, 1440), (1, 721, 1440), Resources(125, 8, 32e9, 32e9, False)),
    "ERA5 37 levels": (
        (700_000, 37, 721, 1440),
        (1, 37, 721, 1440),
        Resources(500, 2, 128e9, 32e9, False),
    ),
    "MUR SST": ((8000, 17_999, 36_000), (5, 1799, 3600), Resources(125, 8, 64e9, 32e9, False)),
}


@dataclass(frozen=True)
class Case:
    chunks: tuple
    spectrum: str = "reference"
    shards: tuple | None = None
    packed: bool = False
    clouds: bool = False
    seed: int = 0
    shape: tuple = REFERENCE


MAPS = (32, 240, 480)
SMALL = Case((32, 120, 240), shape=(1500, 120, 240))
CASES = {
    "maps": Case(MAPS),
    "series": Case((4000, 20, 80)),
    "tiles": Case((400, 120, 120)),
    "one-map": Case((1, 240, 480)),
    "sharded": Case((8, 240, 480), shards=(256, 240, 480)),
    "packed": Case(MAPS, packed=True),
    "steep": Case(MAPS, "steep"),
    "flat": Case(MAPS, "flat"),
}


def coordinates(shape):
    rows, columns = shape[-2:]
    return {
        "time": np.datetime64("1950-01-01", "ns")
        + np.arange(shape[0]) * np.timedelta64(1, "h" if shape[0] > 1e5 else "D"),
        **({"level": np.arange(1.0, shape[1] + 1)} if len(shape) == 4 else {}),
        "lat": (np.arange(rows) + 0.5) * 180 / rows - 90,
        "lon": np.arange(columns) * 360 / columns,
    }


def create(store, shape, chunks, attributes=None, **settings):
    """A store with coordinates, and the array to fill."""
    coords = coordinates(shape)
    xr.Dataset(coords=coords).to_zarr(store, mode="w", consolidated=False)
    settings = {"dtype": "f4", "fill_value": np.nan} | settings
    return zarr.open_group(store).create_array(
        "x",
        shape=shape,
        chunks=chunks,
        dimension_names=list(coords),
        attributes=attributes,
        **settings,
    )


def empty_archive(shape, chunks, **encoding):
    store = zarr.storage.MemoryStore()
    create(store, shape, chunks, **encoding)
    return store


def weights_of(shape):
    return np.repeat(np.cos(np.deg2rad(coordinates(shape)["lat"])), shape[-1])


def values_of(case):
    """Random patterns with the case's variances, unit noise, and a mean of 273 + 27 cos(lat)."""
    return _values(case.spectrum, case.seed, case.shape, case.clouds)


@functools.lru_cache(1)  # the chunkings of one field are made one after another
def _values(spectrum, seed, shape, clouds):
    rng, (n, rows, columns) = np.random.default_rng(seed), shape
    spreads = np.sqrt(VARIANCES[spectrum]).astype("f4")
    patterns = rng.standard_normal((len(spreads), rows * columns), "f4")
    values = rng.standard_normal((n, rows * columns), "f4")
    for start in range(0, n, 500):
        steps = values[start : start + 500]
        steps += (rng.standard_normal((len(steps), len(spreads)), "f4") * spreads) @ patterns
    values += (273 + 27 * weights_of(shape)).astype("f4")
    values = values.reshape(shape)
    if clouds:
        from scipy.ndimage import zoom

        for image in values:
            smooth = zoom(rng.standard_normal((rows // 20, columns // 20)), 20, order=1)
            image[smooth > np.median(smooth)] = np.nan
    return values


def dense_eigenvalues(values, count=10):
    x, root = values.reshape(len(values), -1), np.sqrt(weights_of(values.shape))
    gram = np.zeros((len(x), len(x)))
    for start in range(0, x.shape[1], 8192):
        block = x[:, start : start + 8192].astype(float)
        block = (block - block.mean(0)) * root[start : start + 8192]
        gram += block @ block.T
    return scipy.linalg.eigvalsh(gram, subset_by_index=(len(x) - count, len(x) - 1))[::-1] / (
        len(x) - 1
    )


def archive(folder, name, case, solved=True):
    """The path of a case's archive, made once, and its float64 eigenvalues if it has no gaps."""
    path = Path(folder, f"{name}.zarr")
    answer = Path(
        folder, f"{case.spectrum}-{case.seed}-{case.packed}-{'x'.join(map(str, case.shape))}.json"
    )
    solved = solved and not case.clouds
    if not path.exists():
        values, draft = values_of(case), path.with_suffix(".draft")
        if case.packed:
            stored = np.round((values - 290) / np.float32(0.002)).astype("i2")
            values, packing = stored * 0.002 + 290, {"scale_factor": 0.002, "add_offset": 290.0}
            create(draft, case.shape, case.chunks, packing, dtype="i2", fill_value=0)[:] = stored
        else:
            create(draft, case.shape, case.chunks, shards=case.shards)[:] = values
        if not answer.exists() and solved:
            answer.write_text(json.dumps(dense_eigenvalues(values).tolist()))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            zarr.consolidate_metadata(draft)
        draft.rename(path)
    return str(path), np.array(json.loads(answer.read_text())) if solved else None


def planted_archive(path, shape, chunks, count=10, noise=0.5, like_oisst=False):
    """An archive of any size, written slab by slab, whose eigenvalues are known in advance.

    The noise repeats between slabs, which saves drawing it. Its series and patterns are made
    orthogonal to the planted ones, so that those are exact modes with variances 1, 1/2, 1/3, …
    ``like_oisst`` adds a day-of-year cycle, and packs the values in hundredths.
    """
    rng, n, weights = np.random.default_rng(0), shape[0], weights_of(shape)
    root = np.sqrt(weights / weights.sum())[:, None]
    patterns = np.linalg.qr(root * rng.standard_normal((len(root), count)))[0] / root
    step = chunks[0] * max(1, 128 // chunks[0])
    days = pd.DatetimeIndex(coordinates(shape)["time"]).dayofyear.values * like_oisst
    removed = days[:, None] == np.unique(days)
    series = np.linalg.qr(np.c_[removed, rng.standard_normal((n, count))])[0][:, -count:]
    variances = 1 / np.arange(1, count + 1)
    scaled = (patterns * np.sqrt(variances * (n - 1))).T.astype("f4")
    rest = noise * rng.standard_normal((step, len(root)), "f4")
    rest -= (rest @ (patterns * root**2).astype("f4")) @ patterns.T.astype("f4")
    packing = {"attributes": {"scale_factor": 0.01}, "dtype": "i2", "fill_value": -999}
    array = create(path, shape, chunks, compressors=None, **packing if like_oisst else {})
    for start in range(0, n, step):
        own = series[start : start + step]
        basis = np.linalg.qr(np.c_[np.ones(len(own)), own])[0].astype("f4")
        slab = rest[rng.permutation(step)[: len(own)]]
        slab += np.c_[own.astype("f4"), -basis] @ np.vstack([scaled, basis.T @ slab])
        slab += np.float32(280 + 5 * np.sin(days[start : start + step, None] / 58))
        slab = np.rint(100 * slab).astype("i2") if like_oisst else slab
        array[start : start + step] = slab.reshape(-1, *shape[1:])
    return variances


def schedule_of(source, have=None, n_modes=10, **options):
    return planned(source, n_modes, PlanOptions(), EOFOptions(), Options(**options), have)[1]
