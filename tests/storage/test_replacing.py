"""A load gives one whole result while another is saved, and a save is read back."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr
import zarr

import teraeof as te
from samples import field, slow
from teraeof.storage import folders, loading


@pytest.fixture(scope="module")
def results():
    """Two results of two variables each, which differ in every number and in no shape."""
    datasets = [
        xr.Dataset({"u": field(24, seed=seed), "v": (2 + seed) * field(24, seed=seed + 2)})
        for seed in (0, 1)
    ]
    return [te.eof(dataset, 2, variable=["u", "v"]) for dataset in datasets]


def is_same(found, result):
    arrays = [(found.pcs, result.pcs), *zip(found.eofs.values(), result.eofs.values(), strict=True)]
    return all(np.array_equal(*pair) for pair in arrays)


@pytest.mark.parametrize("name", ["{}/r.nc", "{}/r.zarr", slow("memory://{}/r.zarr")])
def test_a_result_that_is_replaced_between_two_groups_is_read_again(
    name, results, tmp_path, monkeypatch
):
    old, new = results
    path = name.format(tmp_path)
    old.save(path)
    decode = loading._decode_stored_dates

    def replace_once(dataset):
        monkeypatch.undo()
        new.save(path, overwrite=True)
        return decode(dataset)

    monkeypatch.setattr(loading, "_decode_stored_dates", replace_once)
    assert is_same(te.load(path), new)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["{}/r.nc", "{}/r.zarr", "memory://{}/r.zarr"])
def test_loads_beside_saves_give_the_old_result_or_the_new(name, results, tmp_path):
    path = name.format(tmp_path)
    results[0].save(path)
    saved_all = threading.Event()

    def save_in_turn():
        try:
            for turn in range(1, 7):
                results[turn % 2].save(path, overwrite=True)
        finally:
            saved_all.set()

    with ThreadPoolExecutor(1) as pool:
        saving = pool.submit(save_in_turn)
        while not saved_all.is_set():
            found = te.load(path)
            assert is_same(found, results[0]) or is_same(found, results[1])
        saving.result()


def test_lazy_patterns_are_not_taken_from_a_later_result(results, tmp_path, monkeypatch):
    old, new = results
    monkeypatch.setattr(loading, "_MAX_LOADED_BYTES", 0)
    old.save(tmp_path / "r.zarr")
    found = te.load(tmp_path / "r.zarr")
    assert found.eofs["u"].chunks and is_same(found, old)

    new.save(tmp_path / "r.zarr", overwrite=True)
    with pytest.raises(te.ReadError, match=r"has been replaced.*Load it again"):
        found.eofs["u"].compute()


@pytest.mark.parametrize(
    "lost,words", [("variable_1/eofs/0", "eofs differs"), ("pcs/.zarray", "pcs is absent")]
)
def test_a_write_that_is_lost_in_silence_leaves_the_old_result(
    lost, words, results, tmp_path, monkeypatch
):
    old, new = results
    old.save(tmp_path / "r.zarr")
    consolidate = zarr.consolidate_metadata

    def lose_and_consolidate(store, **settings):
        for file in store.root.glob(f"{lost}*"):
            file.unlink()
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("warnings.warn", lambda *_, **__: None)  # of a folder that is no array
            return consolidate(store, **settings)

    monkeypatch.setattr(zarr, "consolidate_metadata", lose_and_consolidate)
    with pytest.raises(OSError, match=f"does not read back.*{words}"):
        new.save(tmp_path / "r.zarr", overwrite=True)
    assert is_same(te.load(tmp_path / "r.zarr"), old)
    assert os.listdir(tmp_path) == ["r.zarr"]


def test_a_copy_that_is_lost_in_silence_keeps_the_new_result(results, tmp_path, monkeypatch):
    copy_files = folders.Folder._copy_files

    def copy_all_but_pcs(folder, origin, names):
        copy_files(folder, origin, [name for name in names if not name.startswith("pcs/")])

    monkeypatch.setattr(folders.Folder, "_copy_files", copy_all_but_pcs)
    with pytest.raises(OSError, match="the result is kept there"):
        results[0].save(f"memory://{tmp_path}/r.zarr")
    assert is_same(te.load(f"memory://{tmp_path}/r.zarr"), results[0])


@pytest.mark.parametrize("suffix", ["zarr", "nc"])
def test_a_coordinate_that_reading_decodes_is_no_failed_save(suffix, tmp_path):
    data = field(24)
    codes = xr.Variable("lon", -np.ones(data.sizes["lon"], "i1"), {"_Unsigned": "true"})
    te.eof(data.assign_coords(code=codes), 1).save(tmp_path / f"r.{suffix}")
    assert (te.load(tmp_path / f"r.{suffix}").eofs.code == 255).all()
