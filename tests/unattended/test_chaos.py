"""The undisturbed answer and no hang, whatever befalls the workers. CHAOS_RUNS asks for more."""

import faulthandler
import itertools
import os
from unittest.mock import patch

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client

import teraeof as te
from benchmarks.processes import Cluster
from oracle import assert_matches, dense_eof, matrix_of
from samples import LAYOUTS, field, laid_out, write_zarr
from teraeof.planning import planner
from unattended.chaos import Chaos

pytestmark = pytest.mark.slow
DATA = field(300, (20, 30), np.arange(1, 100) ** -0.5, 1)
DENSE = dense_eof(matrix_of(DATA), 3)
CACHES = ("none", "memory", "disk", "16 bits")
SOURCES = ("stored", "computed")
SETTINGS = list(itertools.product(LAYOUTS, CACHES, SOURCES))


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    source = write_zarr(DATA, tmp_path_factory.mktemp("source") / "a.zarr", {"time": 25, "lat": 5})
    with Cluster() as cluster, Client(cluster.address) as client:
        client.wait_for_workers(2)
        with dask.config.set({"teraeof.patience.silent": "4s", "teraeof.manage-workers": True}):
            yield source, cluster, client


@pytest.mark.parametrize("seed", range(int(os.environ.get("CHAOS_RUNS", 5))))
def test_chaos(seed, running, tmp_path):
    source, cluster, client = running
    layout, cache, made = SETTINGS[seed * 11 % len(SETTINGS)]
    if made == "computed":
        source = xr.open_zarr(source).sst + 0
    chaos, forms = Chaos(cluster, client, seed), planner._cache_encodings_to_try
    options = {"cache": {"none": False, "disk": "disk"}.get(cache, True), "progress": chaos}
    only_quantized = (lambda *_: ["quantized"]) if cache == "16 bits" else forms
    faulthandler.dump_traceback_later(180, exit=True)  # a hang must not hold up the whole run
    try:
        with laid_out(layout), patch.object(planner, "_cache_encodings_to_try", only_quantized):
            result = te.eof(source, 3, weights=None, solver="krylov", **options)
            result.save(tmp_path / "r.zarr")
    finally:
        chaos.end()
        faulthandler.cancel_dump_traceback_later()
    assert chaos.done
    # Sixteen bits move the eigenvalues of so few cells by about 1e-6, disturbed or not.
    is_rounded = cache in ("16 bits", "disk")
    assert_matches(te.load(tmp_path / "r.zarr"), DENSE, values=1e-5 if is_rounded else 1e-6)
