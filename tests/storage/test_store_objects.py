"""Saving to a store object, and never into the source."""

import os

import fsspec
import pytest
import xarray as xr
import zarr
from zarr.storage import LocalStore, MemoryStore, WrapperStore

import teraeof as te
from samples import small, write_zarr

DATA = small()


def icechunk_store(_):
    """Return the store of a writable session on a new repository in memory."""
    icechunk = pytest.importorskip("icechunk")
    repository = icechunk.Repository.create(icechunk.in_memory_storage())
    return repository.writable_session("main").store


STORES = {
    "memory": lambda _: MemoryStore(),
    "folder": LocalStore,
    "group": lambda path: zarr.open_group(path, mode="w"),
    "mapper": lambda path: fsspec.get_mapper(f"memory://{path}"),
    "icechunk": icechunk_store,
}


@pytest.mark.parametrize("kind", STORES)
def test_a_result_goes_into_the_store(kind, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    store = STORES[kind](tmp_path / "r")
    result = te.eof(DATA, 2)
    te.mca(DATA, DATA, 1).save(store)
    assert te.load(store).left.eofs.shape == (1, 5, 8)
    with pytest.raises(te.InputError, match="overwrite=True"):
        result.save(store)
    result.save(store, overwrite=True)
    xr.testing.assert_identical(te.load(store).eofs, result.eofs)
    assert set(os.listdir(tmp_path)) <= {"r"}


class RecordingStore(WrapperStore):
    """A store that lists its writes and deletions in order."""

    def __init__(self, store):
        super().__init__(store)
        self.changes = []

    async def set(self, key, value):
        self.changes.append(("set", key))
        await super().set(key, value)

    async def delete(self, key):
        self.changes.append(("delete", key))
        await super().delete(key)


def test_a_store_has_no_root_while_its_result_is_replaced():
    memory = MemoryStore()
    result = te.eof(DATA, 1)
    result.save(memory)

    store = RecordingStore(memory)
    result.save(store, overwrite=True)
    assert store.changes[0] == ("delete", "zarr.json")
    assert store.changes[-1] == ("set", "zarr.json")


def test_the_source_is_never_written_to(tmp_path):
    path = write_zarr(DATA, tmp_path / "a.zarr", {})
    store = MemoryStore()
    DATA.to_zarr(store, consolidated=False)
    before = sorted(tmp_path.rglob("*"))
    for source in (path, xr.open_zarr(path).sst):
        for target in (f"{path}/modes", f"{path}/sst/modes.nc", path, LocalStore(path)):
            with pytest.raises(te.InputError, match=r"lies in the source|not a teraeof result"):
                te.eof(source, 1).save(target, overwrite=True)
    assert sorted(tmp_path.rglob("*")) == before
    with pytest.raises(te.InputError, match="not a teraeof result"):
        te.eof(store, 1).save(store, overwrite=True)
    with pytest.raises(te.InputError, match="cannot be kept in a dict"):
        te.eof(store, 1).save({})
