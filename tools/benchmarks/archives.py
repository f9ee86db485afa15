"""Archives of random patterns in noise, their right answers, and empty ones to plan for."""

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
from scipy.ndimage import zoom

from teraeof.methods.eof.options import EOFOptions
from teraeof.methods.plan_options import PlanOptions
from teraeof.methods.plans import plan_analysis
from teraeof.options import Options
from teraeof.planning.resources import Resources

REFERENCE = (4000, 240, 480)  # days, latitudes, longitudes
# Of the 300 planted patterns, beside noise of variance 1.
VARIANCES = {
    "reference": 1 / np.arange(1, 301),
    "steep": 4.0 ** -np.arange(300.0) * 1e3,
    "flat": 0.05 * (1 - np.arange(300) / 600),
}
# Real archives that are only planned for: the shape, the chunks, and a cluster to suit.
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
    """What an archive holds, and how it is stored."""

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
    """Return the labels of a global grid, by dimension. Records of over 1e5 steps are hourly."""
    step = np.timedelta64(1, "h" if shape[0] > 1e5 else "D")
    coords = {"time": np.datetime64("1950-01-01", "ns") + np.arange(shape[0]) * step}
    if len(shape) == 4:
        coords["level"] = np.arange(1.0, shape[1] + 1)

    rows, columns = shape[-2:]
    coords["lat"] = (np.arange(rows) + 0.5) * 180 / rows - 90
    coords["lon"] = np.arange(columns) * 360 / columns
    return coords


def create(store, shape, chunks, attributes=None, **settings):
    """Write the coordinates into a store, and return its Zarr array ``x`` with no chunks yet."""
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
    """Return a store in memory that has an archive's metadata and no chunks."""
    store = zarr.storage.MemoryStore()
    create(store, shape, chunks, **encoding)
    return store


def weights_of(shape):
    """Return cos(lat) for every cell of a map, as a vector."""
    return np.repeat(np.cos(np.deg2rad(coordinates(shape)["lat"])), shape[-1])


def values_of(case):
    """Return random patterns of the case's variances, plus unit noise and 273 + 27 cos(lat)."""
    return _values(case.spectrum, case.seed, case.shape, case.clouds)


@functools.lru_cache(1)  # the chunkings of one field are made one after another
def _values(spectrum, seed, shape, clouds):
    """Draw a field. With ``clouds``, smooth patches hide half of every map."""
    rng = np.random.default_rng(seed)
    n, rows, columns = shape
    spreads = np.sqrt(VARIANCES[spectrum]).astype("f4")
    patterns = rng.standard_normal((len(spreads), rows * columns), "f4")

    values = rng.standard_normal((n, rows * columns), "f4")
    for start in range(0, n, 500):
        steps = values[start : start + 500]
        steps += (rng.standard_normal((len(steps), len(spreads)), "f4") * spreads) @ patterns
    values += (273 + 27 * weights_of(shape)).astype("f4")
    values = values.reshape(shape)

    if clouds:
        for image in values:
            smooth = zoom(rng.standard_normal((rows // 20, columns // 20)), 20, order=1)
            image[smooth > np.median(smooth)] = np.nan
    return values


def dense_eigenvalues(values, count=10):
    """Return the leading eigenvalues under cos(lat), from the Gram matrix X W Xᵀ in float64."""
    n = len(values)
    x = values.reshape(n, -1)
    root_weights = np.sqrt(weights_of(values.shape))

    gram = np.zeros((n, n))
    for start in range(0, x.shape[1], 8192):
        cells = slice(start, start + 8192)
        block = x[:, cells].astype(float)
        block = (block - block.mean(0)) * root_weights[cells]
        gram += block @ block.T

    ascending = scipy.linalg.eigvalsh(gram, subset_by_index=(n - count, n - 1))
    return ascending[::-1] / (n - 1)


def archive(folder, name, case, solved=True):
    """Return the path of a case's archive, which is written once, and its float64 eigenvalues.

    Those are None if it has gaps, or unless ``solved``.
    """
    path = Path(folder, f"{name}.zarr")
    size = "x".join(map(str, case.shape))
    answer = Path(folder, f"{case.spectrum}-{case.seed}-{case.packed}-{size}.json")
    has_answer = solved and not case.clouds

    if not path.exists():
        draft = path.with_suffix(".draft")
        values = _write_case(draft, case)
        if has_answer and not answer.exists():
            answer.write_text(json.dumps(dense_eigenvalues(values).tolist()))
        draft.rename(path)

    if not has_answer:
        return str(path), None
    return str(path), np.array(json.loads(answer.read_text()))


def _write_case(path, case):
    """Write a case's archive, and return the values as a reader will get them."""
    values = values_of(case)
    if case.packed:
        codes = np.round((values - 290) / np.float32(0.002)).astype("i2")
        packing = {"scale_factor": 0.002, "add_offset": 290.0}
        create(path, case.shape, case.chunks, packing, dtype="i2", fill_value=0)[:] = codes
        values = codes * 0.002 + 290
    else:
        create(path, case.shape, case.chunks, shards=case.shards)[:] = values

    with warnings.catch_warnings(action="ignore"):  # format 3 does not specify this
        zarr.consolidate_metadata(path)
    return values


def planted_archive(path, shape, chunks, count=10, noise=0.5, like_oisst=False):
    """Write an archive of any size, slab by slab, and return its eigenvalues under area weights.

    The noise repeats between slabs, which saves drawing it. Its series and patterns are made
    orthogonal to the planted ones, so that those are exact modes with variances 1, 1/2, 1/3, …
    ``like_oisst`` adds a day-of-year cycle, and packs the values in hundredths.
    """
    rng = np.random.default_rng(0)
    n = shape[0]
    variances = 1 / np.arange(1, count + 1)

    # The patterns are orthonormal under the weights.
    weights = weights_of(shape)
    root = np.sqrt(weights / weights.sum())[:, None]
    patterns = np.linalg.qr(root * rng.standard_normal((len(root), count)))[0] / root
    scaled_patterns = (patterns * np.sqrt(variances * (n - 1))).T.astype("f4")

    # The series are orthonormal, and orthogonal to the climatology that a fit will remove.
    days = np.zeros(n, int)
    encoding = {}
    if like_oisst:
        days = pd.DatetimeIndex(coordinates(shape)["time"]).dayofyear.values
        encoding = {"attributes": {"scale_factor": 0.01}, "dtype": "i2", "fill_value": -999}
    indicators = days[:, None] == np.unique(days)
    series = np.linalg.qr(np.c_[indicators, rng.standard_normal((n, count))])[0][:, -count:]

    slab_rows = chunks[0] * max(1, 128 // chunks[0])
    noise_maps = noise * rng.standard_normal((slab_rows, len(root)), "f4")
    noise_maps -= (noise_maps @ (patterns * root**2).astype("f4")) @ patterns.T.astype("f4")

    array = create(path, shape, chunks, compressors=None, **encoding)
    for start in range(0, n, slab_rows):
        rows = slice(start, start + slab_rows)
        pcs = series[rows]
        slab = noise_maps[rng.permutation(slab_rows)[: len(pcs)]]

        # One product adds the modes, and takes the noise's share along their series out.
        basis = np.linalg.qr(np.c_[np.ones(len(pcs)), pcs])[0].astype("f4")
        slab += np.c_[pcs.astype("f4"), -basis] @ np.vstack([scaled_patterns, basis.T @ slab])
        slab += np.float32(280 + 5 * np.sin(days[rows, None] / 58))

        if like_oisst:
            slab = np.rint(100 * slab).astype("i2")
        array[rows] = slab.reshape(-1, *shape[1:])
    return variances


def schedule_of(source, have=None, n_modes=10, **options):
    """Return the planner's schedule for EOFs of a source, on these resources or the present."""
    return plan_analysis(source, n_modes, PlanOptions(), EOFOptions(), Options(**options), have)[1]
