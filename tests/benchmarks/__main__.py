"""teraeof beside its peers. Each line of output is one measurement, in JSON."""

import argparse
import json
from dataclasses import replace
from pathlib import Path

from benchmarks import scaling
from benchmarks.archives import CASES, Case, archive
from benchmarks.measuring import measure

OURS = ("bare read", "teraeof", "teraeof, cache=False")
PEERS = ("xeofs", "xeofs, lazy", "svd_compressed", "scikit-learn")
CHUNKINGS = ("maps", "series", "tiles")


def peers(arguments):
    for name in arguments.cases or CASES:
        made = archive(arguments.folder, name, CASES[name])
        for method in arguments.methods or OURS + PEERS:
            yield name, method, measure(method, *made, arguments.repeats, limit=arguments.limit)


def small(arguments):
    """A size at which eofs, which takes a whole SVD, can finish."""
    made = archive(arguments.folder, "small", Case((32, 120, 240), shape=(1500, 120, 240)))
    for method in arguments.methods or ("teraeof", "scikit-learn", "eofs"):
        yield "small", method, measure(method, *made, arguments.repeats)


def workers(arguments):
    for name in arguments.cases or CHUNKINGS:
        made = archive(arguments.folder, name, CASES[name])
        for count in (0, 1, 2):
            label = f"cache=False on {count} workers" if count else "cache=False on threads"
            yield name, label, measure("teraeof, cache=False", *made, arguments.repeats, count)


def gappy(arguments):
    for name in arguments.cases or CHUNKINGS:
        made = archive(arguments.folder, f"cloudy-{name}", replace(CASES[name], clouds=True))
        yield name, "gappy", measure("gappy", *made, arguments.repeats)


def mca(arguments):
    for name in arguments.cases or CHUNKINGS:
        path, _ = archive(arguments.folder, name, CASES[name])
        archive(arguments.folder, f"{name}-partner", replace(CASES[name], seed=1), solved=False)
        for method in arguments.methods or ("mca", "mca with xeofs"):
            yield (
                name,
                method,
                measure(method, path, None, arguments.repeats, limit=arguments.limit),
            )


SUITES = {
    f.__name__: f for f in (peers, small, workers, gappy, mca, scaling.planted, scaling.graphs)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "folder", type=Path, help="for the archives, which are made once: 1.4 GB each"
    )
    parser.add_argument("--suites", nargs="+", choices=SUITES, default=["peers", "small"])
    parser.add_argument("--cases", nargs="+", choices=[*CASES, *scaling.SHAPES])
    parser.add_argument("--methods", nargs="+")
    parser.add_argument("--repeats", type=int, default=3, help="the time is their median")
    parser.add_argument("--limit", type=int, default=1800, help="seconds before a run is stopped")
    arguments = parser.parse_args()
    arguments.folder = arguments.folder.resolve()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    for suite in arguments.suites:
        for case, method, figures in SUITES[suite](arguments):
            print(json.dumps({"case": case, "method": method, **figures}), flush=True)
