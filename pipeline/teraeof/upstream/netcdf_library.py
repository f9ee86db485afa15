"""Reading and writing through the netCDF library, which is not safe for threads.

xarray locks the library while it reads or writes values, but not while it handles attributes and
dimensions. Here its lock is held for those too, so that other threads may read through xarray
meanwhile. Our own reader of netCDF does without the library.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import xarray as xr


class _LibraryLock:
    """xarray's lock on the library, which the thread that holds it may take again."""

    def __init__(self) -> None:
        self._turn = threading.RLock()
        self._depth = 0

    def acquire(self, blocking: bool = True) -> bool:
        """Take the lock, and return whether that succeeded."""
        if not self._turn.acquire(blocking):
            return False

        is_held = False
        try:
            is_held = self._depth > 0 or _take_xarrays_lock(blocking)
        finally:
            if is_held:
                self._depth += 1
            else:
                self._turn.release()
        return is_held

    def release(self) -> None:
        """Undo one ``acquire``."""
        self._depth -= 1
        if not self._depth:
            _xarrays_lock().release()
        self._turn.release()

    def __enter__(self) -> None:
        self.acquire()

    def __exit__(self, *error: object) -> None:
        self.release()

    def __reduce__(self) -> str:
        """Pickle as the module's one lock. Dask names a task by pickling its arguments."""
        return "NETCDF_LOCK"


NETCDF_LOCK: Any = _LibraryLock()


def _xarrays_lock() -> Any:
    """Return the lock that xarray holds while it reads values from a netCDF file."""
    from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

    return NETCDF4_PYTHON_LOCK


def _take_xarrays_lock(blocking: bool) -> bool:
    """Take xarray's lock. Some releases keep half of it if an attempt fails, so look first."""
    lock = _xarrays_lock()
    return (blocking or not lock.locked()) and lock.acquire()


@contextmanager
def open_store(path: str, group: str, mode: str = "r") -> Iterator[Any]:
    """Yield xarray's store of a file's group. Only opening and closing it are locked."""
    import xarray as xr

    with NETCDF_LOCK:
        store = xr.backends.NetCDF4DataStore.open(path, mode, group=group or None, lock=NETCDF_LOCK)
    try:
        yield store
    finally:
        with NETCDF_LOCK:
            store.close()


@contextmanager
def open_group(path: str, group: str, **decoding: Any) -> Iterator["xr.Dataset"]:
    """Yield a file's group, whose values can be read during the block."""
    import xarray as xr

    engine = xr.backends.StoreBackendEntrypoint  # to guess one, xarray would import them all
    with open_store(path, group) as store:
        with NETCDF_LOCK:
            dataset = xr.open_dataset(store, engine=engine, cache=False, **decoding)
        yield dataset


def write_group(dataset: "xr.Dataset", path: str, group: str, scheduler: Any) -> None:
    """Write the root of a new file, or add a group to it. ``scheduler`` computes Dask arrays."""
    from xarray.backends.common import ArrayWriter

    # The values may be read from netCDF files too, which must not happen while we hold the lock.
    dataset = dataset.copy()
    for variable in dataset.variables.values():
        if not variable.chunks:
            variable.load()

    writer = ArrayWriter(lock=False)
    with open_store(path, group, "a" if group else "w") as store:
        with NETCDF_LOCK:
            dataset.dump_to_store(store, writer=writer)
        writer.sync(chunkmanager_store_kwargs={"scheduler": scheduler})
