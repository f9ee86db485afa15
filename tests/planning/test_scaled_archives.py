"""The archives of ``test_real_archives`` at a fiftieth of their cells, on real workers.

Chunks, the client and the workers' room for arrays shrink in proportion. Each worker has its share
of the cells of a cluster of twenty, or of a hundred.
"""

import sys
from contextlib import contextmanager
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import teraeof as te
from benchmarks.scaling import forget_peak, worker_record
from oracle import coslat, design_of
from teraeof.graph.cluster import ClusterOptions, connect_cluster
from teraeof.planning.requirements import Requirements

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux", reason="reads /proc"),
    pytest.mark.filterwarnings("ignore:.*daily cycle"),
]
WORKER = "590MB"  # 11 GB / 50 for arrays, and the libraries at their full size
CLIENT = 8e9 / 50
ARCHIVES = {
    "OISST": ("1D", (1096, 102, 204), (1, 102, 204)),
    "ERA5": ("12h", (1462, 102, 204), (1, 102, 204)),
    "ERA5 × 37": ("1h", (32, 37, 102, 204), (1, 37, 102, 204)),
    "one of 37 levels": ("1D", (731, 3, 102, 204), (1, 3, 102, 204)),
    "MUR": ("30D", (30, 1270, 1530), (5, 254, 510)),
    "MUR on 100": ("12D", (30, 254, 1530), (5, 254, 510)),
}


def synthetic_field(name, clouds=0.0, modes=13):
    """Return data like that archive's: planted modes and noise, with that share of gaps."""
    step, shape, _ = ARCHIVES[name]
    rng = np.random.default_rng(0)
    cells = int(np.prod(shape[1:]))
    time = pd.date_range("1980-01-01", periods=shape[0], freq=step)
    series = np.c_[rng.standard_normal((len(time), modes - 1)), np.cos(time.dayofyear / 58.1)]
    series *= 8 / np.arange(1, modes + 1)
    values = series.astype("f4") @ rng.standard_normal((modes, cells), "f4")
    for sample in values:
        sample += 280 + 0.3 * rng.standard_normal(cells, "f4")
        sample[rng.random(cells) < clouds] = np.nan
    levels = "level", 250.0 * np.arange(1, shape[1] + 1), {"units": "hPa"}
    coords = {"time": time} | ({"level": levels} if len(shape) == 4 else {})
    coords |= {"lat": np.linspace(-80, 80, shape[-2]), "lon": np.arange(shape[-1]) / 5}
    return xr.DataArray(values.reshape(shape), coords, name="x")


def write_archive(field, name, folder):
    """Write the field in that archive's chunks, and return its path."""
    encoding = {"x": {"chunks": ARCHIVES[name][2], "compressors": None}}
    field.to_zarr(folder / "in.zarr", zarr_format=2, encoding=encoding)
    return str(folder / "in.zarr")


def dense_variances(field, anomaly):
    """Return ten eigenvalues from the Gram matrix in time, summed a few cells at a time."""
    x = field.values.reshape(len(field), -1)
    weights = coslat(field)
    basis = np.linalg.qr(design_of(field.time, anomaly, False))[0]
    gram = 0
    for cut in np.array_split(np.arange(x.shape[1]), 16):
        block = x[:, cut] * np.sqrt(weights[cut])
        block -= basis @ (basis.T @ block)
        gram += block @ block.T
    return np.linalg.eigvalsh(gram)[::-1][:10] / (len(x) - 1)


@contextmanager
def within_plan(client, *arguments, **options):
    """Check that what is done inside stays below the plan, on workers that need not be fresh."""
    plan = te.plan(*arguments, **options)
    client.run(forget_peak)
    before = {pid for pid, _ in client.run(worker_record).values()}
    yield plan
    pids, peaks = zip(*client.run(worker_record).values(), strict=True)
    assert set(pids) == before
    assert max(peaks) <= plan.peak_memory


@pytest.fixture
def workers():
    """Yield the client of a small cluster, whose memory has shrunk with the archives."""
    kinds = (
        Requirements.panel_kinds.fget
    )  # the real records are too long for panels of whole series
    long = property(
        lambda requirements: tuple(kind for kind in kinds(requirements) if kind != "series")
    )
    with (
        patch.object(Requirements, "panel_kinds", long),
        patch("teraeof.graph.worker_resources.own_memory", lambda: CLIENT),
        connect_cluster(ClusterOptions(workers=3, threads=4, memory_limit=WORKER)) as client,
    ):
        yield client


@pytest.mark.parametrize(
    "name,anomaly",
    [
        ("OISST", "dayofyear"),
        ("ERA5", "month"),
        ("ERA5 × 37", "mean"),
        ("one of 37 levels", "dayofyear"),
        ("MUR", "month"),
    ],
)
def test_a_fit_its_save_and_a_projection(name, anomaly, workers, tmp_path):
    field = synthetic_field(name)
    path = write_archive(field, name, tmp_path)
    options = {"anomaly": anomaly, "solver": "krylov"}
    if name == "one of 37 levels":
        field = field.isel(level=[1])
        options["select"] = {"levels": [500]}
    options |= {"weights": np.cos(np.deg2rad(field.lat)), "cache": False}
    for turn in range(2 if name == "OISST" else 1):  # the second on workers that are not fresh
        with within_plan(workers, path, 10, **options) as plan:
            result = te.eof(path, 10, **options)
            assert result.reads <= plan.reads
            result.save(tmp_path / f"{turn}.zarr")
            again = result.project(path)
        expected = dense_variances(field, anomaly)
        np.testing.assert_allclose(result.eigenvalues, expected, rtol=1e-5)
        np.testing.assert_allclose(again, result.pcs, atol=1e-3 * expected[-1] ** 0.5)
        del result


@pytest.mark.parametrize("analysis", ["mca", "cca", "extended", "hilbert", "regress"])
def test_other_analyses_give_what_a_roomy_process_does(analysis, request, tmp_path):
    field = synthetic_field("OISST")
    path = write_archive(field, "OISST", tmp_path)
    options = {"anomaly": "dayofyear"}
    function, arguments, answer = {
        "mca": (te.mca, {"right": path, "n_modes": 10}, "singular_values"),
        "cca": (te.cca, {"right": path, "n_modes": 10}, "correlations"),
        "extended": (te.extended_eof, {"lags": 12, "n_modes": 10}, "eigenvalues"),
        "hilbert": (te.hilbert_eof, {"n_modes": 10}, "eigenvalues"),
        "regress": (te.regress, {"index": field[:, 0, 0].drop_vars(["lat", "lon"])}, "values"),
    }[analysis]
    expected = getattr(function(path, **arguments, **options), answer)
    workers = request.getfixturevalue("workers")
    with within_plan(workers, path, analysis=analysis, arguments=arguments, **options):
        actual = getattr(function(path, **arguments, **options), answer)
        np.testing.assert_allclose(actual, expected, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    "name,n_modes",
    [
        ("OISST", "auto"),
        ("ERA5", 10),
        pytest.param("MUR on 100", 10, marks=pytest.mark.filterwarnings("ignore:Not converged")),
    ],
)
def test_fits_through_gaps(name, n_modes, request, tmp_path):
    path = write_archive(synthetic_field(name, clouds=0.3, modes=10)[:250], name, tmp_path)
    # On a grid this large a sweep takes long, and the second holds as much as any later one.
    options = {"max_passes": 2} if name == "MUR on 100" else {}
    expected = te.gappy_eof(path, n_modes, **options).eigenvalues[:10]
    workers = request.getfixturevalue("workers")
    with within_plan(workers, path, n_modes, analysis="gappy"):
        result = te.gappy_eof(path, n_modes, **options)
        result.save(tmp_path / "out.zarr")
    np.testing.assert_allclose(result.eigenvalues[:10], expected, rtol=5e-3)
