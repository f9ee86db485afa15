"""Calls from several threads are safe, and leave the program's settings as they were."""

import logging
import signal
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr
from threadpoolctl import threadpool_info, threadpool_limits

import teraeof as te
from oracle import assert_matches, dense_eof, matrix_of
from samples import field, laid_out, write_zarr
from teraeof.cli.main import main
from teraeof.graph.blas_threads import limit_blas_to_one_thread
from teraeof.muting import muting_warnings
from teraeof.storage import store


def overlap(make_context, between=lambda: None):
    """Enter a context in two threads, and leave it in the same order, which is not nested."""
    first_entered, second_entered = threading.Event(), threading.Event()

    def first():
        with make_context():
            first_entered.set()
            second_entered.wait()

    thread = threading.Thread(target=first)
    thread.start()
    first_entered.wait()
    between()
    with make_context():
        second_entered.set()
        thread.join()


def test_muting_holds_for_its_own_thread_and_leaves_no_filter():
    with warnings.catch_warnings(record=True, action="always") as heard:
        filters = list(warnings.filters)
        overlap(muting_warnings, between=lambda: warnings.warn("beside", stacklevel=1))
        with muting_warnings(te.DataWarning):
            warnings.warn("muted", te.DataWarning, stacklevel=1)
            warnings.warn("another kind", stacklevel=1)
        assert warnings.filters == filters
    assert [str(one.message) for one in heard] == ["beside", "another kind"]


def test_blas_gets_its_threads_back():
    with threadpool_limits(2, "blas"):
        before = threadpool_info()
        overlap(limit_blas_to_one_thread)
        assert threadpool_info() == before


def test_only_the_muting_module_swaps_filters():
    files = Path(te.__file__).parent.rglob("*.py")
    assert [file.name for file in files if "catch_warnings" in file.read_text()] == ["muting.py"]


def test_a_command_in_another_program_changes_no_setting(client, tmp_path):
    source = write_zarr(field(24), tmp_path / "a.zarr", {"time": 8})
    words = ["eof", source, "--scheduler", client.scheduler.address]

    def settings():
        loggers = [logging.getLogger(name) for name in ("", "distributed", "asyncio", "teraeof")]
        handlers = [(one, list(one.filters)) for logger in loggers for one in logger.handlers]
        levels = [logger.level for logger in loggers]
        handling = (signal.getsignal(signal.SIGTERM), warnings.showwarning, logging.lastResort)
        return handlers, levels, handling, dict(dask.config.config)

    before = settings()
    assert main(words) == 0
    assert settings() == before


def test_the_netcdf_library_is_used_only_under_xarrays_lock(tmp_path, monkeypatch):
    result = te.mca(field(24), field(24), 1)
    acquire = xr.backends.NetCDF4DataStore._acquire  # on the way to every call of the library
    was_locked = []

    def look_and_acquire(store, *args, **kwargs):
        was_locked.append(xr.backends.locks.HDF5_LOCK.locked())
        return acquire(store, *args, **kwargs)

    monkeypatch.setattr(xr.backends.NetCDF4DataStore, "_acquire", look_and_acquire)
    for _ in range(2):
        result.save(tmp_path / "r.nc", overwrite=True)
    xr.testing.assert_identical(te.load(tmp_path / "r.nc").left.eofs, result.left.eofs)
    assert set(was_locked) == {True}


@pytest.mark.timeout(60)
def test_lazy_values_from_netcdf_are_written_to_netcdf(tmp_path):
    field(24).to_netcdf(tmp_path / "a.nc")
    with xr.open_dataset(tmp_path / "a.nc") as opened:
        both = opened.assign(chunked=opened.sst.chunk(time=5))
        store.write_groups({"": both}, tmp_path / "b.nc", False, None)
        xr.testing.assert_equal(xr.load_dataset(tmp_path / "b.nc"), both)


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["zarr", "nc"])
def test_fits_saves_and_loads_side_by_side(suffix, client, tmp_path):
    def fit_save_and_load(seed):
        data = field(48, seed=seed)
        result = te.eof(data, 2, weights=None, solver="krylov")
        result.save(tmp_path / f"{seed}.{suffix}")
        assert_matches(te.load(tmp_path / f"{seed}.{suffix}"), dense_eof(matrix_of(data), 2))
        return result.eofs.chunks is not None

    scheduler = dask.config.get("scheduler")
    with laid_out("sharded series", 4), ThreadPoolExecutor(3) as pool:
        assert np.all(list(pool.map(fit_save_and_load, range(6))))
    assert dask.config.get("scheduler") == scheduler
