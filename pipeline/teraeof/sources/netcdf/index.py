"""The index of one file. Nothing heavy is imported, so that a helper process starts at once."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import numpy as np

from teraeof.arrays import Array
from teraeof.errors import InputError
from teraeof.sources import locations
from teraeof.sources.netcdf.classic import classic_variables
from teraeof.sources.netcdf.layouts import FileVariable, OpenVariable, UnusualFileError, lifted

PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
_RANGE = ("valid_range", "valid_min", "valid_max")
_INDEXED = ("units", "calendar", "month_lengths", "leap_year", "leap_month", *PACKING, *_RANGE)
_BLOCK_BYTES = 2**18  # asked of an object store at a time


class File(NamedTuple):
    """One version of one file. ``system`` is fsspec's, or None on a local disk."""

    system: Any
    path: str
    size: int
    version: str

    @classmethod
    def on_disk(cls, path: str) -> "File":
        about = os.stat(path)
        return cls(None, path, about.st_size, f"{about.st_mtime_ns} {about.st_ctime_ns}")

    @property
    def name(self) -> str:
        """Fit to be shown."""
        return (
            self.path
            if self.system is None
            else locations.redact(self.system.unstrip_protocol(self.path))
        )


class Wanted(NamedTuple):
    """What to find out about each file of an archive."""

    group: str
    along: str | None = None  # the dimension that runs through the files
    labels: frozenset[str] = frozenset()  # the coordinates
    dates: frozenset[str] = frozenset()  # further variables to read, such as the time's bounds
    lifted: frozenset[str] = frozenset()  # those that gain ``along``, in files with a scalar time


class FileIndex(NamedTuple):
    """What is known of a file without decoding its fields."""

    file: File
    variables: dict[str, FileVariable]
    values: dict[str, Array]  # as stored, of the coordinates along time
    grid: str  # a digest of the other coordinates


@contextmanager
def opened(
    file: File, wanted: Wanted, attributes: tuple[str, ...] | None = None
) -> Iterator[dict[str, OpenVariable]]:
    """A file's variables, with those attributes or with all."""
    with _as_stored(file, wanted.group, attributes) as found:
        lacking = (k for k in wanted.lifted & found.keys() if wanted.along not in found[k].dims)
        yield found | {name: lifted(found[name], str(wanted.along)) for name in lacking}


@contextmanager
def _as_stored(
    file: File, group: str, attributes: tuple[str, ...] | None
) -> Iterator[dict[str, OpenVariable]]:
    with ExitStack() as stack:
        if file.system is None:
            stream = stack.enter_context(open(file.path, "rb"))
        else:
            reading = {"block_size": _BLOCK_BYTES, "cache_type": "blockcache"}
            stream = stack.enter_context(file.system.open(file.path, **reading))
        is_classic = stream.read(3) == b"CDF"
        stream.seek(0)
        if is_classic and not group:
            yield classic_variables(stream, file.size)
            return
        import h5py

        from teraeof.sources.netcdf.hdf5 import hdf5_variables

        root = stack.enter_context(h5py.File(stream, "r"))
        yield hdf5_variables(root, group, attributes)


@contextmanager
def blamed(file: File) -> Iterator[None]:
    """Among thousands of files, an error must name the one."""
    try:
        yield
    except (InputError, UnusualFileError):
        raise
    except Exception as error:
        raise InputError(
            f"Cannot read {file.name} as netCDF: {locations.redact(error).rstrip('.')}. "
            "Fetch it again, or leave it out."
        ) from None


def _joined_characters(values: Array) -> Array:
    if values.dtype != "S1" or values.ndim < 2:
        return values
    return np.ascontiguousarray(values).view(f"S{values.shape[-1]}")[..., 0]


def index_of(file: File, wanted: Wanted) -> FileIndex:
    def attempt() -> FileIndex:
        values, grid = {}, hashlib.sha256()
        with opened(file, wanted, _INDEXED) as found:
            for name in sorted((wanted.labels | wanted.dates) & found.keys()):
                dims, _, read = found[name]
                if wanted.along not in dims:
                    grid.update(f"{name}{dims}".encode() + read().tobytes())
                elif len(dims) == 1 or name in wanted.dates:
                    values[name] = _joined_characters(np.array(read()))
            fields = {k: one.describe() for k, one in found.items() if wanted.along in one.dims}
        return FileIndex(file, fields, values, grid.hexdigest())

    with blamed(file):
        return locations.retry(attempt, 1 if file.system is None else 4)
