"""Running a contender in a process of its own, and watching its time, memory and error."""

import json
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

from benchmarks.processes import kill

TOOLS = Path(__file__).parents[1]
_LEAST_FREE_BYTES = 1e9  # a contender that leaves the machine less is stopped


def worst_error(eigenvalues, answer):
    """Return the largest relative error of some eigenvalues, to one digit."""
    errors = np.abs(np.asarray(eigenvalues) / answer - 1)
    return float(f"{errors.max():.0e}")


def memory_of(process):
    """Return the resident bytes of a process and all its children."""
    total = 0
    with suppress(psutil.Error):
        for member in (process, *process.children(recursive=True)):
            total += member.memory_info().rss
    return total


def run_once(request, limit):
    """Return the figures of one run, or ``{"failed": why}``.

    ``request`` holds the arguments of ``contenders.timed``, and ``limit`` is in seconds.
    """
    script = "from benchmarks.contenders import main; main()"
    command = [sys.executable, "-c", script, json.dumps(request)]
    began = time.monotonic()
    process = psutil.Popen(command, cwd=TOOLS, stdout=subprocess.PIPE, text=True)

    peak = 0
    while process.poll() is None:
        peak = max(peak, memory_of(process))
        seconds = time.monotonic() - began
        if seconds > limit or psutil.virtual_memory().available < _LEAST_FREE_BYTES:
            kill(process)
            return {"failed": f"stopped after {seconds:.0f} s at {peak / 1e9:.1f} GB"}
        time.sleep(0.5)  # to look more often would take time from the contender

    output = process.stdout.read().splitlines()
    if process.returncode:
        return {"failed": "error"}
    figures = json.loads(output[-1])
    return figures | {"peak": max(peak, figures["peak"])}


def _read_whole(path):
    """Read a file, or all files below a folder, into the file cache. Return their bytes."""
    files = [file for file in (path, *path.rglob("*")) if file.is_file()]
    return sum(len(file.read_bytes()) for file in files)


def measure(
    name, path, answer, repeats, workers=0, cores=None, settings=(), limit=1800, memory="2GB"
):
    """Return a contender's median time, its reads, the peak of all its processes, and its error.

    ``answer`` is the right eigenvalues, or None. Without ``workers`` it runs on threads.
    """
    # A whole job reports its own reads. The others' are counted in bytes at the store.
    is_job = name.startswith("job")
    stored_bytes = _read_whole(Path(path) if is_job else Path(path, "x/c"))
    if name.startswith("mca"):
        stored_bytes *= 2  # its second archive is as large

    request = {
        "name": name,
        "path": path,
        "workers": workers,
        "cores": cores,
        "memory": memory,
        "settings": dict(settings),
    }
    runs = [run_once(request, limit) for _ in range(repeats)]
    for run in runs:
        if "failed" in run:
            return run

    first = runs[0]
    error = None
    if answer is not None and first["values"] is not None:
        error = worst_error(first["values"], answer)

    figures = {}
    if workers:
        figures = {"sent GB": round(first["sent"] / 1e9, 2), "client": round(first["client"], 2)}
    return figures | {
        "seconds": round(float(np.median([run["seconds"] for run in runs])), 2),
        "reads": first["reads"] if is_job else round(first["bytes"] / stored_bytes, 2),
        "peak GB": round(max(run["peak"] for run in runs) / 1e9, 2),
        "above rest GB": round(max(run["peak"] - run["at rest"] for run in runs) / 1e9, 2),
        "error": error,
        "runs": repeats,
    }
