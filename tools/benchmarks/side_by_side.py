"""The same jobs on threads and on a cluster, and an archive of a terabyte."""

import os
import subprocess
import sys
import threading
import time
import warnings
from functools import partial
from pathlib import Path
from statistics import median_high

import numpy as np
import psutil
import xarray as xr

import teraeof as te
from benchmarks import job_contenders
from benchmarks.job_archives import job_archive, linked_archive
from benchmarks.jobs import MONTHLY, prepare_job
from benchmarks.measuring import measure, worst_error
from benchmarks.processes import call_in_new_process
from benchmarks.scaling import forget_peak, worker_record
from teraeof.graph.cluster import ClusterOptions, connect_cluster

MEMORY = "8GB"
BARE_READ_PARTS = 20
BAND_ROWS = 120  # of all the quarter-degree maps, a gigabyte
PLACES = {"threads": 0, "2 workers": 2}
BY_MONTH = {"anomaly": "month"}
QUARTER_JOBS = {
    "quarter": ("teraeof", "quarter.zarr", BY_MONTH),
    "quarter-streamed": ("teraeof", "quarter.zarr", BY_MONTH | {"cache": False}),
    "quarter-mca": ("mca", "quarter.zarr", BY_MONTH),
    "quarter-gappy": ("gappy", "cloudy-quarter.zarr", {}),
}


def _band_gram(band):
    """Return the share of some latitudes in the maps' Gram matrix."""
    gram = 0
    for row, lat in enumerate(band.lat.values):
        x = band.values[:, row].astype(float)
        x -= x.mean(0)
        gram += np.cos(np.deg2rad(lat)) * (x @ x.T)
    return gram


def maps_gram(folder):
    """Return the quarter-degree anomalies' Gram matrix X W Xᵀ under cos(lat), in float64."""
    path = Path(folder, "quarter-gram.npy")
    if not path.exists():
        maps = xr.open_zarr(job_archive(folder, "quarter.zarr"), chunks=None).sst
        gram = 0
        for top in range(0, len(maps.lat), BAND_ROWS):
            gram += _band_gram(maps[:, top : top + BAND_ROWS].load())
        np.save(path, gram)
    return np.load(path)


def leading_variances(gram, scatter, n):
    """Return the eigenvalues of n samples M X, from the maps' Gram matrix and the scatter MᵀM."""
    values, vectors = np.linalg.eigh(scatter)
    root = vectors * np.sqrt(values.clip(0))
    return np.linalg.eigvalsh(root.T @ gram @ root)[::-1][: job_contenders.MODES] / (n - 1)


def _monthly_answer(folder):
    """Return the exact eigenvalues of the quarter-degree maps' monthly anomalies."""
    months = xr.open_zarr(job_archive(folder, "quarter.zarr")).time.dt.month.values
    same_month = months[:, None] == months
    anomalies = np.eye(len(months)) - same_month / same_month.sum(0)
    return leading_variances(maps_gram(folder), anomalies, len(months))


def _command(path):
    """Time the whole command on the ocean, imports included."""
    flags = ["--anomaly", "month", "--detrend", "--weights", "coslat"]
    command = [sys.executable, "-m", "teraeof", "eof", path, *flags]

    began = time.perf_counter()
    subprocess.run(command, check=True, capture_output=True)
    return {"seconds": round(time.perf_counter() - began, 2)}


def _in_turns(contenders, repeats):
    """Run each once in every round, so that a drift in the machine's speed meets all alike.

    Yields each name, with the figures of its median run and the times of all.
    """
    rounds = [{name: run() for name, run in contenders.items()} for _ in range(repeats)]
    for name in contenders:
        runs = [figures[name] for figures in rounds]
        if failed := [run for run in runs if "failed" in run]:
            yield name, failed[0]
            continue

        times = [run["seconds"] for run in runs]
        yield name, runs[times.index(median_high(times))] | {"runs": times}


def clusters(arguments):
    """Time each job on threads and on two workers, beside its yardstick."""
    folder = arguments.folder
    for case in arguments.cases or ("ocean", *QUARTER_JOBS):
        contenders = {}
        if case == "ocean":
            path, _, answer = prepare_job(folder, case)
            method = "teraeof"
            job = MONTHLY
            peer = partial(measure, "job: scikit-learn", path, answer, 1, settings=job)
            contenders = {"scikit-learn": peer, "the command": partial(_command, path)}
        else:
            method, name, job = QUARTER_JOBS[case]
            path = job_archive(folder, name)
            answer = None
            if method == "teraeof":
                answer = _monthly_answer(folder)
                contenders = {"bare read": partial(measure, "job: bare read", path, None, 1)}

        for place in arguments.methods or PLACES:
            run = f"job: {method}", path, answer, 1, PLACES[place]
            contenders[place] = partial(measure, *run, settings=job, memory=MEMORY)

        for name, figures in _in_turns(contenders, arguments.repeats):
            yield case, name, figures


def _fit_apart(path, answer, **options):
    """Fit in a new process, whose peak holds nothing of the oracle or of the bare reads."""
    return call_in_new_process(_fit_on_a_cluster, path, answer, **options)


def _fit_on_a_cluster(path, answer, kills_a_worker=False, **options):
    """Start two workers, and return the figures of a fit on them."""
    warnings.filterwarnings("ignore", ".*daily cycle")
    with connect_cluster(ClusterOptions(workers=2, threads=1, memory_limit=MEMORY)) as client:
        if kills_a_worker:
            options["progress"] = _killer(client)
        return _watched_fit(client, path, answer, **options)


def _watched_fit(client, path, answer, **options):
    """Return a fit's time, reads and error, and its peaks of memory beside the plan's."""
    plan = te.plan(path, 10, weights="coslat", **options)
    pids = set(client.run(os.getpid).values())
    client.run(forget_peak)
    forget_peak()

    began = time.perf_counter()
    result = te.eof(path, 10, weights="coslat", **options)
    seconds = time.perf_counter() - began

    records = dict(client.run(worker_record).values())
    return {
        "seconds": round(seconds),
        "reads": result.reads,
        "error": worst_error(result.eigenvalues, answer),
        "residual": float(f"{result.residuals.max():.0e}"),
        "workers lost": len(pids - set(records)),
        "worker GB, planned and peak": _gigabytes(plan.peak_memory, max(records.values())),
        "client GB, planned and peak": _gigabytes(plan.client_memory, worker_record()[1]),
    }


def _gigabytes(*sizes):
    """Return sizes in bytes as rounded gigabytes."""
    return [round(size / 1e9, 2) for size in sizes]


def _killer(client):
    """Return a progress listener that kills a worker 5% of the way through the second pass."""
    once = threading.Lock()

    def listen(event):
        if event.passes == 1 and not event.done and event.fraction > 0.05 and once.acquire(False):
            psutil.Process(min(client.run(os.getpid).values())).kill()

    return listen


def _bare_read(folder, hours):
    """Time a part of the hours, and scale that up. All parts read the same chunks."""
    path, _ = linked_archive(folder, hours // BARE_READ_PARTS)
    began = time.perf_counter()
    job_contenders.bare_read()(path)
    return {"seconds": round(BARE_READ_PARTS * (time.perf_counter() - began))}


def terabyte(arguments):
    """Fit hours that are links to the quarter-degree maps, to show time and memory."""
    path, shown = linked_archive(arguments.folder, arguments.hours)
    gram = maps_gram(arguments.folder)
    case = f"{len(shown):,} hours"
    methods = arguments.methods or ("daily means", "coarse")

    if "daily means" in methods:
        days = shown[: len(shown) // 24 * 24].reshape(-1, 24)
        mixtures = np.array([np.bincount(day, minlength=len(gram)) for day in days]) / 24
        mixtures -= mixtures.mean(0)
        answer = leading_variances(gram, mixtures.T @ mixtures, len(days))

        yield case, "bare read, before", _bare_read(arguments.folder, len(shown))
        yield case, "daily means", _fit_apart(path, answer, resample="1D")
        yield case, "bare read, after", _bare_read(arguments.folder, len(shown))

    if "coarse" in methods:
        counts = np.bincount(shown, minlength=len(gram))
        scatter = np.diag(counts) - np.outer(counts, counts) / len(shown)
        answer = leading_variances(gram, scatter, len(shown))

        figures = _fit_apart(path, answer, kills_a_worker=True, solver="coarse")
        yield case, "coarse, a worker killed", figures
