"""One timed run of one method. Each gets a process of its own, so that memory is its alone.

A contender is a function that does its imports and returns ``run(store)``. Only that is timed. It
gives the leading eigenvalues under cos(lat) weights, or None if it only reads.
"""

import importlib
import json
import os
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import partial
from itertools import product

import numpy as np
import psutil
import xarray as xr
from threadpoolctl import threadpool_limits
from zarr.storage import LocalStore, WrapperStore

from benchmarks import job_contenders
from benchmarks.archives import weights_of
from benchmarks.scaling import worker_record

MODES = 10


class Metered(WrapperStore):
    """Counts the bytes of chunks that it serves in this process."""

    served = 0

    def with_read_only(self, read_only=False):
        return self

    async def get(self, key, prototype, byte_range=None):
        content = await super().get(key, prototype, byte_range)
        if content is not None and key.startswith("x/c/"):
            Metered.served += len(content)
        return content


def metered(path):
    """Return a store of that folder which counts the bytes read from it."""
    return Metered(LocalStore(path, read_only=True))


def weighted_anomalies(store, lazy):
    """Return the anomalies times √cos(lat) as a float32 matrix, which general tools need."""
    x = xr.open_zarr(store, chunks={} if lazy else None).x
    root_weights = np.sqrt(weights_of(x.shape)).astype("f4").reshape(x.shape[1:])
    if lazy:
        data = x.data.astype("f4")
        mean = data.mean(0, dtype="f8").astype("f4").compute()
        return ((data - mean) * root_weights).reshape(len(x), -1)

    values = x.values.astype("f4", copy=False)
    values -= values.mean(0, dtype="f8").astype("f4")
    values *= root_weights
    return values.reshape(len(x), -1)


def ours(**options):
    """Return a run of ``te.eof`` with these options."""
    from teraeof import eof

    return lambda store: eof(store, MODES, weights="coslat", **options).eigenvalues.values


def bare_read():
    """Return a run that decodes every chunk once by Zarr itself, on all cores, and drops it."""
    import zarr
    from dask.system import CPU_COUNT

    def run(store):
        array = zarr.open_group(store, mode="r")["x"]
        steps = np.maximum(array.shards or array.chunks, (32, 1, 1))
        cuts_by_axis = [
            [slice(start, start + step) for start in range(0, size, step)]
            for size, step in zip(array.shape, steps, strict=True)
        ]
        with ThreadPoolExecutor(CPU_COUNT) as pool:
            list(pool.map(lambda region: array[region].size, product(*cuts_by_axis)))

    return run


def with_xeofs(lazy=False, random_state=0):
    """Return a run of xeofs. ``lazy`` makes one graph: faster, but it holds the whole archive."""
    import xeofs

    def run(store):
        x = xr.open_zarr(store).x
        if x.chunksizes["time"][0] < 32:
            x = x.chunk(time=32)
        model = xeofs.single.EOF(
            n_modes=MODES,
            use_coslat=True,
            check_nans=not lazy,
            compute=not lazy,
            random_state=random_state,
        )
        model.fit(x, "time").compute()
        return model.explained_variance().values

    return run


def with_svd_compressed(n_power_iter=4):
    """Return a run of Dask's randomized SVD."""
    import dask
    from dask.array.linalg import svd_compressed

    def run(store):
        x = weighted_anomalies(store, lazy=True)
        if x.chunksize[0] < 32:
            x = x.rechunk({0: 32})
        _, values, _ = dask.compute(
            *svd_compressed(
                x, MODES, n_power_iter=n_power_iter, n_oversamples=22, seed=0, compute=True
            )
        )
        return values**2 / (len(x) - 1)

    return run


def with_sklearn(**settings):
    """Return a run of scikit-learn's randomized PCA."""
    from sklearn.decomposition import PCA

    model = PCA(MODES, svd_solver="randomized", copy=False, random_state=0, **settings)

    def run(store):
        model.fit_transform(weighted_anomalies(store, lazy=False))
        return model.explained_variance_

    return run


def with_eofs():
    """Return a run of the eofs package, which takes a whole SVD."""
    from eofs.standard import Eof

    return lambda store: Eof(weighted_anomalies(store, lazy=False), center=False).eigenvalues(MODES)


def gappy():
    """Return a run of ``te.gappy_eof`` without a cache."""
    from teraeof import gappy_eof

    return lambda store: gappy_eof(store, MODES, weights="coslat", cache=False).eigenvalues.values


def _partner(store):
    """Return the metered store of an MCA's second archive, which lies beside the first."""
    return metered(str(store._store.root).replace(".zarr", "-partner.zarr"))


def mca():
    """Return a run of ``te.mca``, which gives singular values."""
    import teraeof as te

    # The limit keeps it from taking a whole archive of maps as one panel of series.
    fit = partial(te.mca, weights="coslat", cache=False, memory_limit="2GB")
    return lambda store: fit(store, _partner(store), MODES).singular_values.values


def mca_with_xeofs():
    """Return a run of xeofs's MCA, which gives singular values."""
    import xeofs

    def run(store):
        left = xr.open_zarr(store).x
        right = xr.open_zarr(_partner(store)).x
        model = xeofs.cross.MCA(
            MODES, use_coslat=True, check_nans=False, n_pca_modes=100, compute=False, random_state=0
        )
        model.fit(left, right, "time").compute()
        return model.data["singular_values"].values

    return run


CONTENDERS = {
    "bare read": bare_read,
    "teraeof": ours,
    "teraeof, cache=False": partial(ours, cache=False),
    "xeofs": with_xeofs,
    "xeofs, lazy": partial(with_xeofs, lazy=True),
    "svd_compressed": with_svd_compressed,
    "scikit-learn": with_sklearn,
    "eofs": with_eofs,
    "gappy": gappy,
    "mca": mca,
    "mca with xeofs": mca_with_xeofs,
    "job: teraeof": job_contenders.ours,
    "job: mca": job_contenders.our_mca,
    "job: gappy": job_contenders.our_gappy,
    "job: bare read": job_contenders.bare_read,
    "job: scikit-learn": job_contenders.with_sklearn,
    "job: xeofs, loaded": partial(job_contenders.with_xeofs, False),
    "job: xeofs, lazy": partial(job_contenders.with_xeofs, True),
    "job: cdo": job_contenders.with_cdo,
}


def timed(name, path, workers, cores, settings, memory):
    """Run a contender, and return its figures. Imports and the start of a cluster are not timed."""
    if cores:
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
        threadpool_limits(cores)
    from teraeof.graph.cluster import ClusterOptions, connect_cluster

    run = CONTENDERS[name](**settings)
    source = path if name.startswith("job") else metered(path)
    cluster = ClusterOptions(workers=workers, threads=1, memory_limit=memory)

    with connect_cluster(cluster) if workers else nullcontext() as client:
        if client:
            client.run(_warm_up)
        process = psutil.Process()
        cpu_before = _cpu_seconds(process)
        sent_before = _sent()
        at_rest = process.memory_info().rss

        began = time.perf_counter()
        values = run(source)
        seconds = time.perf_counter() - began

        cpu = _cpu_seconds(process) - cpu_before
        sent = _sent() - sent_before
        served = sum(client.run(_served).values()) if client else _served()

    _, peak = worker_record()
    return {
        "seconds": seconds,
        "bytes": served,
        "sent": sent,
        "client": cpu[0] / cpu.sum(),
        "at rest": at_rest,
        "peak": peak,
        "reads": job_contenders.reported.get("reads"),
        "values": None if values is None else values.tolist(),
    }


def _cpu_seconds(process):
    """Return the processor time of the client with its scheduler, and then of each worker."""
    return np.array([sum(member.cpu_times()[:2]) for member in (process, *process.children(True))])


def _sent():
    """Return the bytes sent on loopback. What goes by way of the scheduler counts twice."""
    return psutil.net_io_counters(pernic=True)["lo"].bytes_sent


def _warm_up():
    """Import the analysis on a worker, before the clock starts."""
    importlib.import_module("teraeof.methods.eof.function")


def _served():
    """Return the bytes of chunks that this process has read."""
    return Metered.served


def main():
    """Run the contender that the command line describes in JSON, and print its figures."""
    warnings.simplefilter("ignore")
    print(json.dumps(timed(**json.loads(sys.argv[1]))))
