"""Running a contender and watching its memory."""

import json
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

TOOLS = Path(__file__).parents[1]


def memory_of(process):
    total = 0
    with suppress(psutil.Error):
        for one in (process, *process.children(recursive=True)):
            total += one.memory_info().rss
    return total


def run_once(request, limit):
    script = "from benchmarks.contenders import main; main()"
    command, peak, began = [sys.executable, "-c", script, json.dumps(request)], 0, time.monotonic()
    process = psutil.Popen(command, cwd=TOOLS, stdout=subprocess.PIPE, text=True)
    while process.poll() is None:
        peak = max(peak, memory_of(process))
        if time.monotonic() - began > limit or psutil.virtual_memory().available < 1e9:
            for one in (*process.children(recursive=True), process):
                one.kill()
            return {
                "failed": f"stopped after {time.monotonic() - began:.0f} s at {peak / 1e9:.1f} GB"
            }
        time.sleep(0.5)  # to look more often would take time from the contender
    output = process.stdout.read().splitlines()
    if process.returncode:
        return {"failed": "error"}
    figures = json.loads(output[-1])
    return figures | {"peak": max(peak, figures["peak"])}


def measure(
    name, path, answer, repeats, workers=0, cores=None, settings=(), limit=1800, memory="2GB"
):
    """The median time, reads in bytes at the store, the peak of all processes, and the error."""
    is_job = name.startswith("job")
    within = Path(path, "" if is_job else "x/c").rglob("*")
    files = [file for file in (Path(path), *within) if file.is_file()]
    stored = sum(len(file.read_bytes()) for file in files)  # which also warms the file cache
    request = {"name": name, "path": path, "workers": workers, "cores": cores, "memory": memory}
    runs = [run_once(request | {"settings": dict(settings)}, limit) for _ in range(repeats)]
    if failed := [run for run in runs if "failed" in run]:
        return failed[0]
    compared = answer is not None and runs[0]["values"] is not None
    counted = round(runs[0]["bytes"] / stored / (1 + name.startswith("mca")), 2)
    traffic = {"sent GB": round(runs[0]["sent"] / 1e9, 2), "client": round(runs[0]["client"], 2)}
    return (traffic if workers else {}) | {
        "seconds": round(float(np.median([run["seconds"] for run in runs])), 2),
        "reads": runs[0]["reads"] if is_job else counted,
        "peak GB": round(max(run["peak"] for run in runs) / 1e9, 2),
        "above rest GB": round(max(run["peak"] - run["at rest"] for run in runs) / 1e9, 2),
        "error": float(f"{np.abs(runs[0]['values'] / answer - 1).max():.0e}") if compared else None,
        "runs": repeats,
    }
