"""Finding the chunks of the daily files: our index beside the libraries that make one."""

import time
import warnings

import teraeof as te
from benchmarks.job_archives import job_archive
from benchmarks.job_contenders import files_of


def _ours(folder):
    """Index the files as a fit does, by planning one."""
    te.plan(folder, 10)


def _kerchunk(folder):
    """Make Kerchunk's references for each file, and join them."""
    from kerchunk.combine import MultiZarrToZarr
    from kerchunk.hdf import SingleHdf5ToZarr

    references = [SingleHdf5ToZarr(str(file)).translate() for file in files_of(folder)]
    MultiZarrToZarr(references, concat_dims="time", identical_dims=["lat", "lon"]).translate()


def _virtualizarr(folder):
    """Open the files as one virtual dataset."""
    from obstore.store import LocalStore
    from virtualizarr import open_virtual_mfdataset
    from virtualizarr.parsers import HDFParser
    from virtualizarr.registry import ObjectStoreRegistry

    urls = [file.as_uri() for file in files_of(folder)]
    registry = {"file://": LocalStore()}
    joining = {"combine": "nested", "concat_dim": "time", "coords": "minimal", "compat": "override"}
    open_virtual_mfdataset(urls, ObjectStoreRegistry(registry), HDFParser(), **joining)


def indexing(arguments):
    """Time each once, since our index is remembered. VirtualiZarr must be installed by hand."""
    folder = job_archive(arguments.folder, "daily")
    methods = {"teraeof": _ours, "kerchunk": _kerchunk, "VirtualiZarr": _virtualizarr}
    for name in arguments.methods or methods:
        began = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            methods[name](folder)
        yield "daily", name, {"seconds": round(time.perf_counter() - began, 1)}
