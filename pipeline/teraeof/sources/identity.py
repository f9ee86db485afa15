"""Telling whether two runs saw the same data."""

import hashlib
import json
import os
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from zarr.storage import FsspecStore, LocalStore

from teraeof.cf.time import times
from teraeof.sources import locations
from teraeof.sources.field import Field, Part
from teraeof.sources.lazy.sliced_arrays import ViewReader
from teraeof.sources.locations import Site, StorageOptions
from teraeof.sources.netcdf.listing import local_paths
from teraeof.sources.netcdf.reader import NetCDFReader
from teraeof.sources.tiling import Tiling
from teraeof.sources.zarr.reader import ZarrReader
from teraeof.sources.zarr.stores import location_of

_STAMPS = ("size", "mtime", "ETag", "etag", "generation")
_SAMPLED_CHUNKS = 5


def digest(*values: Any) -> str:
    hasher = hashlib.sha256()
    for value in values:
        if isinstance(value, np.ndarray) and value.dtype.kind not in "OT":
            hasher.update(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)
        else:
            plain = value.tolist() if isinstance(value, np.ndarray) else value
            hasher.update(json.dumps(plain, default=str, sort_keys=True).encode())
    return hasher.hexdigest()[:16]


@dataclass(frozen=True)
class SourceDetails:
    """The source as its metadata show it, without credentials. The lists run over the variables."""

    location: list[str | None]
    variables: list[str]
    sizes: list[dict[str, int]]
    period: str
    coordinates: str  # their digest


def describe(field: Field) -> SourceDetails:
    arrays = [part.array for part in field.parts]
    return SourceDetails(
        [part.location and absolute(part.location) for part in field.parts],
        [part.name for part in field.parts],
        [{str(dim): size for dim, size in array.sizes.items()} for array in arrays],
        times.span(field.time_axis.labels),
        digest(*(a[dim].values for a in arrays for dim in a.dims if dim in a.coords)),
    )


def stores_of(field: Field) -> tuple[str, ...]:
    """The Zarr folders that it is read from, also where it was given as an array."""
    readers = (part.stored.backend.reader for part in field.parts)
    readers = (one.stored if isinstance(one, ViewReader) else one for one in readers)
    stores = (one.array.store for one in readers if isinstance(one, ZarrReader))
    return tuple(filter(None, map(location_of, stores)))


def absolute(location: str) -> str:
    remote = locations.is_remote(location)
    return locations.redact(location) if remote else locations.filesystem(location)[1]


def fingerprint(field: Field) -> str:
    """A digest that changes with the values: of the files' sizes and stamps where they can be
    listed, of the values if they are in memory, and else of a few chunks."""
    return digest(*(_contents(part.stored) for part in field.parts))


def cells_digest(field: Field) -> str:
    """Of just which cells and dates of the source are used, and of all their coordinates."""
    found = list[Any]()
    for part in (part.stored for part in field.parts):
        reader = part.backend.reader
        within = reader.view.positions if isinstance(reader, ViewReader) else ()
        found += [np.asarray(one, np.int64) for one in (*within, *part.backend.positions)]
        found += [part.array[name].values for name in sorted(part.array.coords, key=str)]
    return digest(*found)


def _contents(part: Part) -> str:
    reader = part.backend.reader
    if isinstance(reader, ViewReader) and part.location:  # else only its values tell which slice
        reader = reader.stored
    if part.backend.in_memory:
        return digest(part.array.values)
    if isinstance(reader, ZarrReader):
        store = reader.array.store
        if isinstance(store, LocalStore):
            return listing(str(store.root / reader.array.path))
        if part.location and (session := getattr(store, "session", None)):  # of Icechunk
            return digest(session.snapshot_id)
        if part.location and os.path.isfile(absolute(part.location)):  # a zip file, or references
            return digest(listing(part.location), _sampled(part))
        if isinstance(store, FsspecStore) and _can_be_listed(store):
            protocol = np.atleast_1d(store.fs.protocol)[0]
            options = store.fs.storage_options | {"asynchronous": False}
            with suppress(PermissionError):  # it may be read and not listed
                return listing(f"{protocol}://{store.path}/{reader.array.path}", options)
    elif part.location and not locations.is_remote(part.location):
        return digest(*map(listing, local_paths(part.location)))
    elif isinstance(reader, NetCDFReader) and all(one.file.version for one in reader.segments):
        return digest([(one.file.name, one.file.size, one.file.version) for one in reader.segments])
    return _sampled(part)


def _can_be_listed(store: FsspecStore) -> bool:
    """Behind a chained URL, such as a cache or a zip file, the path alone names something else."""
    system = getattr(store.fs, "sync_fs", store.fs)
    is_chained = any(hasattr(system, name) for name in ("target_protocol", "fo", "fs"))
    return bool(store.path) and not store.path.startswith("http") and not is_chained


def _sampled(part: Part) -> str:
    chunks = Tiling.of_chunks(
        part.backend.positions, part.backend.given_edges or part.backend.edges
    )
    spread = np.unique(np.linspace(0, len(chunks) - 1, _SAMPLED_CHUNKS).astype(int))
    return digest(*(part.array[chunks.slices(tile)].values for tile in spread))


def listing(location: str, options: StorageOptions = None) -> str:
    site = Site(location, options)
    files = site.call(site.system.find, site.path, detail=True)
    return digest({name: [info.get(key) for key in _STAMPS] for name, info in files.items()})
