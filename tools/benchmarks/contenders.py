"""One timed run of one method. Each gets a process of its own, so that memory is its alone."""

import importlib
import json
import os
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import partial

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
        found = await super().get(key, prototype, byte_range)
        Metered.served += len(found) if found is not None and key.startswith("x/c/") else 0
        return found


def metered(path):
    return Metered(LocalStore(path, read_only=True))


def prepared(store, lazy):
    """Weighted anomalies as a matrix, in float32: what the general-purpose peers need."""
    x = xr.open_zarr(store, chunks={} if lazy else None).x
    root = np.sqrt(weights_of(x.shape)).astype("f4").reshape(x.shape[1:])
    if lazy:
        data = x.data.astype("f4")
        return ((data - data.mean(0, dtype="f8").astype("f4").compute()) * root).reshape(len(x), -1)
    values = x.values.astype("f4", copy=False)
    values -= values.mean(0, dtype="f8").astype("f4")
    values *= root
    return values.reshape(len(x), -1)


def ours(**options):
    import teraeof as te

    return lambda store, eof=te.eof: (
        eof(store, MODES, weights="coslat", **options).eigenvalues.values
    )


def bare_read():
    """Every chunk decoded once by Zarr itself, on all cores, and dropped."""
    import zarr
    from dask.system import CPU_COUNT

    def run(store):
        array = zarr.open_group(store, mode="r")["x"]
        step = np.maximum(array.shards or array.chunks, (32, 1, 1))
        cuts = [
            tuple(map(slice, at * step, (at + np.array(1)) * step))
            for at in np.ndindex(*-(-np.array(array.shape) // step))
        ]
        with ThreadPoolExecutor(CPU_COUNT) as pool:
            list(pool.map(lambda cut: array[cut].size, cuts))

    return run


def with_xeofs(lazy=False, random_state=0):
    """Lazily it makes one graph of everything: faster, but it holds the archive in memory."""
    import xeofs

    def run(store):
        x = xr.open_zarr(store).x
        x = x.chunk(time=32) if x.chunksizes["time"][0] < 32 else x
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
    import dask
    from dask.array.linalg import svd_compressed

    def run(store):
        x = prepared(store, lazy=True)
        x = x.rechunk({0: 32}) if x.chunksize[0] < 32 else x
        _, values, _ = dask.compute(
            *svd_compressed(
                x, MODES, n_power_iter=n_power_iter, n_oversamples=22, seed=0, compute=True
            )
        )
        return values**2 / (len(x) - 1)

    return run


def with_sklearn(**settings):
    from sklearn.decomposition import PCA

    model = PCA(MODES, svd_solver="randomized", copy=False, random_state=0, **settings)

    def run(store):
        model.fit_transform(prepared(store, lazy=False))
        return model.explained_variance_

    return run


def with_eofs():
    from eofs.standard import Eof

    return lambda store: Eof(prepared(store, lazy=False), center=False).eigenvalues(MODES)


def gappy():
    import teraeof as te

    return lambda store, fit=te.gappy_eof: (
        fit(store, MODES, weights="coslat", cache=False).eigenvalues.values
    )


def _partner(store):
    return metered(str(store._store.root).replace(".zarr", "-partner.zarr"))


def mca():
    import teraeof as te

    # The limit keeps it from taking a whole archive of maps as one panel of series.
    fit = partial(te.mca, weights="coslat", cache=False, memory_limit="2GB")
    return lambda store: fit(store, _partner(store), MODES).singular_values.values


def mca_with_xeofs():
    import xeofs

    def run(store):
        left, right = (xr.open_zarr(one).x for one in (store, _partner(store)))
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
    """Imports and the start of a cluster are not timed."""
    if cores:
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
        threadpool_limits(cores)
    from teraeof.graph.cluster import ClusterOptions, connected

    run = CONTENDERS[name](**settings)
    cluster = ClusterOptions(workers=workers, threads=1, memory_limit=memory)
    with connected(cluster) if workers else nullcontext() as client:
        if client:
            client.run(_warm_up)
        is_job, process = name.startswith("job"), psutil.Process()
        cpu_before, sent_before = _cpu_seconds(process), _sent()
        at_rest, began = process.memory_info().rss, time.perf_counter()
        values = run(path if is_job else metered(path))
        seconds = time.perf_counter() - began
        cpu = _cpu_seconds(process) - cpu_before
        sent = _sent() - sent_before
        served = sum(client.run(_served).values()) if client else _served()
    return {
        "seconds": seconds,
        "bytes": served,
        "sent": sent,
        "client": cpu[0] / cpu.sum(),
        "at rest": at_rest,
        "peak": worker_record()[1],
        "reads": job_contenders.reported.get("reads"),
        "values": None if values is None else values.tolist(),
    }


def _cpu_seconds(process):
    """Of the client with its scheduler, and then of each worker."""
    return np.array([sum(one.cpu_times()[:2]) for one in (process, *process.children(True))])


def _sent():
    """Every byte on loopback. What reaches the client by way of the scheduler counts twice."""
    return psutil.net_io_counters(pernic=True)["lo"].bytes_sent


def _warm_up():
    importlib.import_module("teraeof.methods.eof.function")


def _served():
    return Metered.served


def main():
    warnings.simplefilter("ignore")
    print(json.dumps(timed(**json.loads(sys.argv[1]))))
