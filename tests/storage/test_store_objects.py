"""Saving to a store object, and never into the source."""

import asyncio
import functools
import os
import warnings

import fsspec
import pytest
import xarray as xr
import zarr
from zarr.storage import LocalStore, MemoryStore, WrapperStore, ZipStore

import teraeof as te
from samples import small, write_zarr
from teraeof.storage import store_objects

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


def test_a_stores_root_is_changed_first_and_last_when_its_result_is_replaced():
    memory = MemoryStore()
    result = te.eof(DATA, 1)
    result.save(memory)

    store = RecordingStore(memory)
    result.save(store, overwrite=True)
    first, *between, last = store.changes
    assert first == last == ("set", "zarr.json")  # the placeholder, and then the result's own
    assert "zarr.json" not in [key for _, key in between]


class WatchedStore(WrapperStore):
    """A store that calls a function before it reads or writes a chunk of the PCs."""

    before_pcs = staticmethod(lambda: None)

    def with_read_only(self, read_only=False):
        return type(self)(self._store.with_read_only(read_only))

    async def get(self, key, *args, **kwargs):
        if key.startswith("pcs/c"):
            await asyncio.to_thread(type(self).before_pcs)
        return await super().get(key, *args, **kwargs)

    async def set(self, key, value):
        if key.startswith("pcs/c"):
            await asyncio.to_thread(type(self).before_pcs)
        await super().set(key, value)


def assert_is_whole(loaded, result):
    for name in ("eigenvalues", "pcs", "eofs"):
        xr.testing.assert_identical(getattr(loaded, name), getattr(result, name))


def test_a_load_that_a_save_overtakes_gives_the_new_result(monkeypatch):
    memory = MemoryStore()
    te.eof(DATA, 2).save(memory)
    new = te.eof(DATA**2, 2)

    save_once = functools.cache(lambda: new.save(memory, overwrite=True))
    monkeypatch.setattr(WatchedStore, "before_pcs", save_once)
    assert_is_whole(te.load(WatchedStore(memory)), new)


def test_an_interrupted_save_is_no_result_and_can_be_replaced(monkeypatch):
    def fail():
        raise OSError("the line is down")

    memory = MemoryStore()
    result = te.eof(DATA, 2)
    result.save(memory)
    monkeypatch.setattr(WatchedStore, "before_pcs", fail)
    with pytest.raises(OSError, match="line is down"):
        result.save(WatchedStore(memory), overwrite=True)

    monkeypatch.setattr(store_objects, "_WAIT_SECONDS", 0)
    with pytest.raises(ConnectionError, match="writer was interrupted"):
        te.load(memory)
    result.save(memory, overwrite=True)
    assert_is_whole(te.load(memory), result)


def test_a_result_goes_into_a_zip_archive(tmp_path):
    result = te.eof(DATA, 2)
    with ZipStore(tmp_path / "r.zip", mode="w") as archive, warnings.catch_warnings(action="error"):
        result.save(archive)
    with ZipStore(tmp_path / "r.zip", mode="r") as archive:
        assert_is_whole(te.load(archive), result)


def test_a_store_that_drops_a_chunk_fails_the_save():
    class Dropping(WrapperStore):
        async def set(self, key, value):
            if not key.startswith("pcs/c"):
                await super().set(key, value)

    with pytest.raises(OSError, match="pcs/c/0/0 does not read back"):
        te.eof(DATA, 2).save(Dropping(MemoryStore()))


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
