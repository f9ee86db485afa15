"""The jobs that people really run, each beside its yardstick and its peers."""

import json
import subprocess
import sys
import time
import warnings
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
import xarray as xr
from eofs.examples import example_data_path

import teraeof as te
from benchmarks import job_contenders
from benchmarks.archives import GIANTS, create
from benchmarks.job_archives import job_archive
from benchmarks.measuring import measure

MONTHLY = {"anomaly": "month", "detrend": True}
JOBS = {
    "ocean": ("ocean.zarr", MONTHLY),
    "daily": ("daily", MONTHLY),
    "hourly": ("hourly.zarr", {"resample": "1D"}),
    **{
        f"ocean-{name}": ("ocean.zarr", MONTHLY | {"anomaly": name})
        for name in ("mean", "dayofyear", "harmonic")
    },
}
_OCEAN_BYTES = 4 * 3652 * 240 * 480
CACHES = {
    "memory_limit at 1.3 times": {"memory_limit": 1.3 * _OCEAN_BYTES},
    "cache=disk at 0.6 times": {"memory_limit": 0.6 * _OCEAN_BYTES, "cache": "disk"},
    "cache=False": {"cache": False},
}


def prepare_job(folder, case):
    """Return a case's archive, its options and its float64 eigenvalues, each made once."""
    name, job = JOBS[case]
    path = job_archive(folder, name)
    answer = Path(folder, f"{case}.json")
    if not answer.exists():
        answer.write_text(json.dumps(job_contenders.dense(path, **job).tolist()))
    return path, job, np.array(json.loads(answer.read_text()))


def jobs(arguments):
    """Time each job beside scikit-learn, and a bare read once for each archive."""
    for case in arguments.cases or JOBS:
        path, job, answer = prepare_job(arguments.folder, case)
        methods = ["teraeof", "scikit-learn"]
        if case in ("ocean", "daily", "hourly"):
            methods.append("bare read")

        for method in arguments.methods or methods:
            figures = measure(f"job: {method}", path, answer, arguments.repeats, settings=job)
            yield case, method, figures


def slow_peers(arguments):
    """Time xeofs and CDO, which may have to be stopped."""
    for case in arguments.cases or ("ocean", "daily", "hourly"):
        path, job, answer = prepare_job(arguments.folder, case)
        for method in arguments.methods or ("xeofs, loaded", "xeofs, lazy", "cdo"):
            as_netcdf = method == "cdo" and case != "daily"
            source = job_archive(arguments.folder, f"{case}.nc") if as_netcdf else path
            run = f"job: {method}", source, answer, arguments.repeats
            yield case, method, measure(*run, settings=job, limit=arguments.limit)


def caches(arguments):
    """Time a job with too little memory for a cache of floats, and with no cache."""
    for case in arguments.cases or ("ocean",):
        path, job, answer = prepare_job(arguments.folder, case)
        for label in arguments.methods or CACHES:
            options = job | CACHES[label]
            plan = te.plan(path, 10, weights="coslat", **options)
            figures = measure("job: teraeof", path, answer, arguments.repeats, settings=options)
            yield case, label, figures | {"planned GB": round(plan.peak_memory / 1e9, 2)}


def _median_seconds(action, repeats):
    """Return the figures of an action that is timed several times."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        action()
        seconds.append(time.perf_counter() - began)
    return {"seconds": round(median(seconds), 2)}


def waiting(arguments):
    """Time what a user waits for before anything large is read."""
    command = [sys.executable, "-m", "teraeof", "eof", example_data_path("hgt_djf.nc")]
    run = partial(subprocess.run, command, check=True, capture_output=True)
    yield "hgt_djf.nc", "teraeof eof", _median_seconds(run, arguments.repeats)

    path = arguments.folder / "era5.zarr"
    shape, chunks, _ = GIANTS["ERA5 37 levels"]
    with warnings.catch_warnings(action="ignore"):
        create(path, shape, chunks)
        hours = {"time": ("1980-01-01", "1991-05-29T15"), "levels": [22]}
        sliced = xr.open_zarr(path).x.sel(time=slice(*hours["time"]), level=22)
        for label, source, select in (("by path", path, hours), ("sliced", sliced, None)):
            run = partial(te.plan, source, 10, select=select, resample="1D")
            yield "100,000 hours of ERA5", f"plan, {label}", _median_seconds(run, arguments.repeats)

    plan = te.plan(job_archive(arguments.folder, "hourly.zarr"), 10, resample="1D")
    yield "hourly", "plan", {"tasks": plan.tasks, "reads": plan.reads}
