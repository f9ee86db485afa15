"""teraeof beside its peers. Each line of output is one measurement, in JSON.

A suite is a function of the command line's arguments that yields a case, a method and its figures.
"""

import argparse
import json
from dataclasses import replace
from pathlib import Path
from statistics import median

import teraeof as te
from benchmarks import (
    calibration,
    cluster,
    gaps,
    indexing,
    jobs,
    scaling,
    sharing,
    side_by_side,
    tradeoff,
)
from benchmarks.archives import CASES, SMALL, archive
from benchmarks.http_servers import served
from benchmarks.measuring import measure

OURS = ("bare read", "teraeof", "teraeof, cache=False")
PEERS = ("xeofs", "xeofs, lazy", "svd_compressed", "scikit-learn")
# Workers and cores. Given two cores, one worker reads ahead and leaves the client on the other.
CLUSTERS = {"threads": (0, None), "2 workers": (2, None), "1 worker": (1, None), "1 core": (1, 1)}
CHUNKINGS = ("maps", "series", "tiles")


def peers(arguments):
    """Time us and our peers on the reference archive, in each chunking and spectrum."""
    for name in arguments.cases or CASES:
        path, answer = archive(arguments.folder, name, CASES[name])
        for method in arguments.methods or OURS + PEERS:
            figures = measure(method, path, answer, arguments.repeats, limit=arguments.limit)
            yield name, method, figures


def latency(arguments):
    """Time the median Krylov pass over HTTP on loopback, without and with 50 ms a request."""
    archive(arguments.folder, "small", SMALL)
    with served(str(arguments.folder)) as proxy:
        for delay in (0, 0.05):
            proxy.delay = delay
            events = []
            te.eof(f"{proxy.url}/small.zarr", 10, cache=False, progress=events.append)
            seconds = median(e.seconds for e in events if e.done and e.stage == "krylov")
            yield "small", f"{proxy.delay * 1000:.0f} ms added", {"seconds": round(seconds, 2)}


def small(arguments):
    """Time a size at which eofs, which takes a whole SVD, can finish."""
    path, answer = archive(arguments.folder, "small", SMALL)
    for method in arguments.methods or ("teraeof", "scikit-learn", "eofs"):
        yield "small", method, measure(method, path, answer, arguments.repeats)


def workers(arguments):
    """Time a streamed fit on threads, on two workers, on one, and on one core."""
    for name in arguments.cases or CHUNKINGS:
        path, answer = archive(arguments.folder, name, CASES[name])
        for label in arguments.methods or CLUSTERS:
            figures = measure(
                "teraeof, cache=False", path, answer, arguments.repeats, *CLUSTERS[label]
            )
            yield name, f"cache=False on {label}", figures


def gappy(arguments):
    """Time a fit through clouds, and compare its eigenvalues with the complete field's."""
    for name in arguments.cases or CHUNKINGS:
        _, complete = archive(arguments.folder, name, CASES[name])
        path, _ = archive(arguments.folder, f"cloudy-{name}", replace(CASES[name], clouds=True))
        yield name, "gappy", measure("gappy", path, complete, arguments.repeats)


def mca(arguments):
    """Time an MCA of two archives beside xeofs's."""
    for name in arguments.cases or CHUNKINGS:
        case = SMALL if name == "small" else CASES[name]
        path, _ = archive(arguments.folder, name, case)
        archive(arguments.folder, f"{name}-partner", replace(case, seed=1), solved=False)
        for method in arguments.methods or ("mca", "mca with xeofs"):
            figures = measure(method, path, None, arguments.repeats, limit=arguments.limit)
            yield name, method, figures


_SUITES = (
    jobs.jobs,
    jobs.slow_peers,
    jobs.caches,
    jobs.waiting,
    indexing.indexing,
    peers,
    latency,
    small,
    workers,
    gappy,
    gaps.hidden,
    gaps.filling,
    mca,
    scaling.planted,
    scaling.graphs,
    cluster.scheduler,
    tradeoff.tradeoff,
    scaling.oisst,
    sharing.sharing,
    calibration.calibration,
    side_by_side.clusters,
    side_by_side.terabyte,
    sharing.throttled,
)
SUITES = {suite.__name__: suite for suite in _SUITES}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "folder", type=Path, help="for the archives, which are made once: up to 5 GB each"
    )
    parser.add_argument("--suites", nargs="+", choices=SUITES, default=["jobs"])
    parser.add_argument(
        "--cases",
        nargs="+",
        choices=[*jobs.JOBS, *CASES, "small", *scaling.SHAPES, *side_by_side.QUARTER_JOBS],
    )
    parser.add_argument("--methods", nargs="+")
    parser.add_argument("--alboran", type=Path, help="DINEOF's example alboranSST_small.nc")
    parser.add_argument("--hours", type=int, default=250_000, help="of the terabyte archive")
    parser.add_argument("--repeats", type=int, default=3, help="the time is their median")
    parser.add_argument("--limit", type=int, default=1800, help="seconds before a run is stopped")
    arguments = parser.parse_args()
    arguments.folder = arguments.folder.resolve()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    for suite in arguments.suites:
        for case, method, figures in SUITES[suite](arguments):
            print(json.dumps({"case": case, "method": method, **figures}), flush=True)
