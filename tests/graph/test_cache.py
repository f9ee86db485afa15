"""The cache in 16 bits and on a disk: one read, honest residuals, and a way back to the source."""

import errno
import os

import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from zarr.codecs import GzipCodec

import teraeof as te
from benchmarks.archives import empty_archive, schedule_of
from oracle import assert_matches, by_cell, dense_eof, matrix_of
from samples import CountingStore, clouded, field, laid_out, slow, write_zarr
from teraeof.graph import codes, scratch
from teraeof.planning.plan import plan_of
from teraeof.planning.resources import Resources

PACKED = {"dtype": "int16", "scale_factor": 0.002, "add_offset": 280.0, "_FillValue": -32768}
KRYLOV = {"weights": None, "solver": "krylov"}


def ocean():
    return field(300, (20, 30)).where(lambda d: d.lon < 290)


def true_residuals(result, x):
    x, patterns = np.nan_to_num(x), np.nan_to_num(by_cell(result.eofs))
    images = x.T @ (x @ patterns) / (len(x) - 1)
    return np.linalg.norm(images / result.eigenvalues.values - patterns, axis=0)


def scratch_files(folder):
    targets = (os.path.realpath(f"/proc/self/fd/{name}") for name in os.listdir("/proc/self/fd"))
    return [target for target in targets if target.startswith(str(folder))]


@given(st.integers(1, 300), st.integers(-30, 30), st.sampled_from(["f4", "f8"]), st.booleans())
def test_rounding_errs_by_half_a_step(rows, power, dtype, gaps):
    rng = np.random.default_rng(rows)
    values = ((rng.standard_normal((rows, 40)) + 280) * 10.0**power).astype(dtype)
    values[:, 0], values[rng.random(values.shape) < 0.1 * gaps] = values[0, 0], np.nan
    made, ranges = codes.quantize(values)
    codes.restore_quantized(made, ranges, restored := np.empty_like(values))
    np.testing.assert_array_equal(np.isnan(restored), np.isnan(values))
    errors = np.nan_to_num(restored.astype(float) - values)
    assert (errors**2 <= 12 * codes.quantization_variance(ranges)).all()


def test_the_disk_takes_one_read_and_the_residuals_allow_for_it(layout, tmp_path):
    data = ocean()
    store = CountingStore(write_zarr(data, tmp_path / "a.zarr", {"time": 20, "lat": 5}))
    result = te.eof(store, 4, cache="disk", scratch=tmp_path / "scratch", **KRYLOV)
    dense = dense_eof(matrix_of(data), 4)
    assert_matches(result, dense)
    assert store.reads == result.reads == 1
    assert (true_residuals(result, dense.anomalies) <= result.residuals.values).all()
    assert os.listdir(tmp_path / "scratch") == []


def test_an_exact_read_finishes_what_rounding_would_spoil(unsharded_layout, tmp_path):
    data = field(300, (20, 30), dtype="f8")
    data = data + 3000 * np.cos(data.time.dt.month + data.lon)
    store = CountingStore(
        write_zarr(data.rename("sst"), tmp_path / "a.zarr", {"time": 20, "lat": 5})
    )
    result = te.eof(store, 4, cache="disk", anomaly="month", **KRYLOV)
    x = matrix_of(data.groupby("time.month") - data.groupby("time.month").mean())
    assert_matches(result, dense_eof(x, 4))
    assert 1 < store.reads == result.reads <= 4 + 2 * (unsharded_layout == "tiles")
    assert true_residuals(result, x).max() <= 1e-4


@pytest.mark.parametrize("fit", [te.eof, te.hilbert_eof, te.gappy_eof])
def test_a_packed_source_is_cached_exactly(fit, tmp_path):
    data = clouded(ocean(), 0.2) if fit is te.gappy_eof else ocean()
    store = CountingStore(write_zarr(data, tmp_path / "a.zarr", {"time": 20}, **PACKED))
    options = {"weights": None} if fit is te.gappy_eof else KRYLOV
    assert "packed as stored" in repr(te.plan(store, 3, cache="disk", **KRYLOV))
    layout = "tiles" if fit is te.hilbert_eof else "maps"
    with laid_out(layout), dask.config.set(num_workers=1):  # so that sums are made in one order
        cached = fit(store, 3, cache="disk", **options)
        assert store.reads == 1
        xr.testing.assert_equal(
            cached.eigenvalues, fit(store, 3, cache=False, **options).eigenvalues
        )


def test_other_analyses_keep_floats_on_the_disk(tmp_path):
    data = clouded(ocean(), 0.2)
    store = CountingStore(write_zarr(data, tmp_path / "a.zarr", {"time": 20}))
    weights = 1 + 0 * data + data.lat**2 / 1000
    cached = te.gappy_eof(store, 3, cache="disk", entry_weights=weights)
    assert store.reads == 1
    np.testing.assert_allclose(
        cached.eigenvalues, te.gappy_eof(data, 3, entry_weights=weights).eigenvalues, 1e-4
    )


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("fault", ["full", "lost"])
def test_a_failing_disk_falls_back_on_the_source(fault, lazy, tmp_path, monkeypatch):
    store = CountingStore(write_zarr(ocean(), tmp_path / "a.zarr", {"time": 20}))
    owner, name = (
        (scratch.ScratchFile, "write") if fault == "full" else (scratch.ArrayOnDisk, "read")
    )
    working, calls = getattr(owner, name), []

    def failing(*arguments):
        calls.append(1)
        if len(calls) > 6:
            raise OSError(errno.ENOSPC, "No space left on device")
        return working(*arguments)

    monkeypatch.setattr(owner, name, failing)
    with laid_out("maps"):
        result = te.eof(xr.open_zarr(store).sst + 0 if lazy else store, 4, cache="disk", **KRYLOV)
    assert_matches(result, dense_eof(matrix_of(ocean()), 4))
    assert store.reads > 1 and result.reads > 1


@pytest.mark.skipif(not os.path.isdir("/proc/self/fd"), reason="reads /proc")
def test_scratch_has_no_name_and_ends_with_the_call(tmp_path):
    seen = []

    def look(step):
        seen.append((len(scratch_files(tmp_path)), os.listdir(tmp_path)))

    te.eof(ocean(), 4, cache="disk", scratch=tmp_path, progress=look, **KRYLOV)
    assert seen[-1][0] > 0 and all(names == [] for _, names in seen)
    assert scratch_files(tmp_path) == []


def test_scratch_that_cannot_be_written_is_refused():
    with pytest.raises(te.InputError, match="Cannot keep scratch"):
        te.eof(ocean(), 2, cache="disk", scratch=f"{__file__}/scratch")


@pytest.mark.parametrize("cache", ["auto", "disk"])
@pytest.mark.parametrize("lazy", [False, slow(True)])
@pytest.mark.slow
def test_workers_keep_what_they_read(cache, lazy, client, tmp_path):
    path = write_zarr(ocean(), tmp_path / "a.zarr", {"time": 10})
    with laid_out("maps", 30):
        result = te.eof(xr.open_zarr(path).sst + 0 if lazy else path, 4, cache=cache, **KRYLOV)
    assert_matches(result, dense_eof(matrix_of(ocean()), 4))
    assert result.reads == 1


def test_a_checkpoint_remembers_the_rounding(tmp_path):
    options = {"checkpoint": tmp_path / "c", **KRYLOV}
    with laid_out("series"):
        first = te.eof(ocean(), 4, cache="disk", **options)
        again = te.eof(ocean(), 4, cache=False, **options)
    np.testing.assert_allclose(again.residuals, first.residuals, 1e-3, np.finfo("f4").eps)
    assert again.reads == 1  # for the patterns


def test_what_auto_chooses_as_memory_shrinks():
    shape, chunks, size = (3652, 240, 480), (8, 240, 480), 3652 * 240 * 480 * 4

    def said(times_size, disk=100e9, archive=None, **options):
        have = Resources(1, 2, times_size * size, times_size * size, True, disk)
        plan = plan_of(schedule_of(archive or empty_archive(shape, chunks), have, **options))
        assert plan.peak_memory <= have.overhead + have.array_memory < have.memory
        return plan._facts["reads"]

    assert said(3) == "1, then cached in memory"
    assert said(1.3, anomaly="month", detrend=True) == "1, then cached in memory, in 16 bits"
    assert "disk" not in said(0.6) and said(0.6, cache=False) == "about 5"
    assert said(0.6, cache="disk").startswith("1, then cached on disk")
    deflated = empty_archive(shape, chunks, compressors=[GzipCodec()])
    assert "1, then" in said(0.6, archive=deflated) and "disk" in said(0.6, archive=deflated)
    assert "on disk (400 MB a worker)" in said(0.6, 800e6, deflated)
