"""Telling whether a source is the same one as before, or as elsewhere.

A *digest* is a short hash. "Is it the same source?" is asked in three situations, and no one
answer serves for all of them:

1. **In another run.** A checkpoint may resume, and a job may be skipped, only if the data have not
   changed. This must be known before the archive is read, and even an append counts as a change.
   ``describe_source`` gives the metadata, ``digest_values`` stands for the values, and
   ``digest_cells`` for which of them are used. ``identify_source`` has all three. These digests
   are stored, so what goes into them, and in what order, must never change.
2. **On another machine.** Before a run, each worker must see what the client sees. Every worker
   reads a few bytes, the source's *witness*, and ``digest_witness`` makes them comparable. The
   first kind of digest would have each worker list the archive, and would refuse a faithful copy
   for its other modification times. Nothing is stored. ``graph/shared_files.py`` asks the workers.
3. **In another pass of this run.** The source must not be rewritten while it is being analysed,
   although it may be appended to. Only the values that were read can show that, so each read has
   a *checksum*, in ``graph/checksums.py``. Checksums depend on how the run cuts up the data, and
   are not kept after it.

A *part* is one variable of a field, and ``part.stored`` is that variable before any mean or filter.
``part.location`` is the path or URL that the user passed, or None if they passed an object. A
part's ``backend`` has its ``reader``, and the ``positions`` that it takes along each of the
reader's axes. A ``ViewReader`` reads a slice of a stored array. It holds that array's own reader as
``stored``, and the slice's positions in that array as ``view.positions``.
"""

import hashlib
import json
import os
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from zarr.storage import FsspecStore, LocalStore

from teraeof.cf.geometry.mappings import is_made_from_mapping
from teraeof.cf.time.labels import format_span
from teraeof.legacy.checkpoints import WHOLE_ARRAY_DIGEST
from teraeof.sources import locations
from teraeof.sources.archives.listing import expand_local_path
from teraeof.sources.field import Field, Part
from teraeof.sources.lazy import dask_arrays
from teraeof.sources.lazy.sliced_arrays import ViewReader
from teraeof.sources.locations import Site, StorageOptions, absolute
from teraeof.sources.netcdf.file_variables import ContiguousStorage
from teraeof.sources.netcdf.reader import NetCDFReader
from teraeof.sources.readers import Witness, contiguous_chunks, even_edges
from teraeof.sources.tiling import Tiling
from teraeof.sources.zarr.reader import ZarrReader
from teraeof.sources.zarr.stores import location_of

# The details in a listing that change when a file is rewritten. Each store has some of them.
_FILE_STAMPS = ("size", "mtime", "ETag", "etag", "generation")
_SAMPLED_CHUNKS = 5
_SMALL_FILE_BYTES = 32e6
_RECORD_VALUES = 2**20  # a longer record counts as several chunks
_DIGEST_CHARACTERS = 16


def digest(*values: Any) -> str:
    """Return a short hash of some values: of the bytes of plain arrays, and else of their JSON."""
    hasher = hashlib.sha256()
    for value in values:
        if isinstance(value, np.ndarray):
            holds_pointers = value.dtype.kind in "OT"  # to objects, or to strings of any length
            if not holds_pointers:
                hasher.update(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)
                continue
            value = value.tolist()
        hasher.update(json.dumps(value, default=str, sort_keys=True).encode())
    return hasher.hexdigest()[:_DIGEST_CHARACTERS]


@dataclass(frozen=True)
class SourceDetails:
    """The source as its metadata show it, without credentials. The lists run over the variables."""

    location: list[str | None]
    variables: list[str]
    sizes: list[dict[str, int]]
    period: str
    coordinates: str  # their digest


def identify_source(field: Field) -> dict[str, Any]:
    """Return all that must be the same of a source for a checkpoint to belong to it.

    The keys are stored in the checkpoint, and the error for a mismatch quotes them.
    """
    details = describe_source(field)
    return {
        "variables": details.variables,
        "sizes": details.sizes,
        "period": details.period,
        "the coordinates' digest": details.coordinates,
        "the data's digest": digest_values(field),
        "the cells' digest": digest_cells(field),
        **identify_lazy_arrays(field),
    }


def identify_lazy_arrays(field: Field, prefix: str = "") -> dict[str, str]:
    """Return a further entry for a checkpoint, if the user passed lazy arrays and not a location.

    ``digest_values`` knows only a few chunks of most such arrays. This digest is of all of them.
    """
    digests = [_digest_lazy_array(part.stored) for part in field.parts]
    if not any(digests):
        return {}
    return {prefix + WHOLE_ARRAY_DIGEST: digest(digests, digest_cells(field))}


def _digest_lazy_array(part: Part) -> str | None:
    """Return a digest of the files that an array is a slice of, or else of all that Dask computes.

    The second takes a read. A graph cannot stand for its values, since its tasks may read anything.
    """
    if part.location or part.backend.in_memory:
        return None

    reader = part.backend.reader
    if isinstance(reader, ViewReader):
        reader = reader.stored
    if isinstance(reader, ZarrReader):
        listing_digest = _digest_listing(reader)
        if listing_digest:
            return listing_digest

    if part.array.chunks is None:
        return None
    return digest(dask_arrays.map_every_chunk(_digest_chunk, part.array.data))


def _digest_chunk(values: Any) -> str:
    """Return a digest of a chunk, which may be a masked array."""
    return digest(np.ma.filled(values), np.ma.getmask(values))


def describe_source(field: Field) -> SourceDetails:
    """Return where a field is stored, and its variables, sizes, period and coordinates."""
    absolute_locations = []
    sizes = []
    coordinates = []
    for part in field.parts:
        array = part.array
        absolute_locations.append(absolute(part.location) if part.location else part.location)
        sizes.append({str(dim): size for dim, size in array.sizes.items()})
        coordinates += [array[dim].values for dim in array.dims if dim in array.coords]

    return SourceDetails(
        location=absolute_locations,
        variables=[part.name for part in field.parts],
        sizes=sizes,
        period=format_span(field.time.labels),
        coordinates=digest(*coordinates),
    )


def zarr_folders_of(field: Field) -> tuple[str, ...]:
    """Return the Zarr folders that a field is read from, even if it was passed as an array."""
    folders = []
    for part in field.parts:
        reader = part.stored.backend.reader
        if isinstance(reader, ViewReader):
            reader = reader.stored
        if isinstance(reader, ZarrReader):
            folder = location_of(reader.array.store)
            if folder:
                folders.append(folder)
    return tuple(folders)


def digest_cells(field: Field) -> str:
    """Return a digest of which cells and dates of the source are used, and of their coordinates."""
    arrays = []
    for part in field.parts:
        stored = part.stored
        all_positions = stored.backend.positions
        if isinstance(stored.backend.reader, ViewReader):
            all_positions = stored.backend.reader.view.positions + all_positions  # joins two tuples
        arrays += [np.asarray(positions, np.int64) for positions in all_positions]
        coordinates = [stored.array[name] for name in sorted(stored.array.coords, key=str)]
        # Positions that were computed depend on whether pyproj is installed.
        arrays += [one.values for one in coordinates if not is_made_from_mapping(one)]
    return digest(*arrays)


def digest_values(field: Field) -> str:
    """Return a digest that changes with a field's values, without reading the whole archive.

    It is of the values themselves if they are in memory, of the files' sizes and modification
    stamps where those can be listed, and otherwise of a few chunks.
    """
    return digest(*(_digest_variable(part.stored) for part in field.parts))


def _digest_variable(part: Part) -> str:
    """Return the best digest that can be had of one variable's stored values."""
    if part.backend.in_memory:
        return digest(part.array.values)

    # A ``ViewReader`` reads a selection from a stored array, whose own reader is ``stored``. An
    # array that the user passed may be any slice of its store, and the store's files would not
    # tell two slices apart. So look through to the store only if the user passed its location.
    reader = part.backend.reader
    if isinstance(reader, ViewReader) and part.location:
        reader = reader.stored

    if isinstance(reader, ZarrReader):
        return _digest_zarr_array(part, reader)
    if part.location and not locations.is_remote(part.location):
        return digest(*(digest_files(path) for path in expand_local_path(part.location)))
    if isinstance(reader, NetCDFReader):
        files = [segment.file for segment in reader.segments]  # it has one segment for each file
        if len(files) == 1 and files[0].system is None and files[0].size < _SMALL_FILE_BYTES:
            return _digest_small_file(part, reader)
        if all(file.version for file in files):  # an ETag or a modification time, or else ""
            return digest([(file.name, file.size, file.version) for file in files])
    return digest_few_chunks(part)


def _digest_small_file(part: Part, reader: NetCDFReader) -> str:
    """Return the digest of a small local file that was passed in a list, as checkpoints hold it.

    That is of a few chunks; or if the file has none, of a few single records.
    """
    stored = reader.segments[0].variable
    backend = part.backend
    if isinstance(stored.storage, ContiguousStorage) and len(stored.shape) == len(backend.edges):
        edges = even_edges(stored.shape, contiguous_chunks(stored.shape, _RECORD_VALUES))
        part = replace(part, backend=backend._replace(xarray_edges=edges))

    # Integers count as such if only netCDF's default fill makes floats of them.
    is_decoded = stored.attrs.keys() & {"scale_factor", "add_offset", "missing_value"}
    if stored.is_fill_assumed and stored.dtype.kind in "iu" and not is_decoded:
        integers = part.array.fillna(stored.fill).astype(stored.dtype.newbyteorder("="))
        part = replace(part, array=integers)
    return digest_few_chunks(part)


def _digest_zarr_array(part: Part, reader: ZarrReader) -> str:
    """Return the best digest that the store of a Zarr array allows."""
    store = reader.array.store
    if part.location:  # we opened it, so an Icechunk session has no uncommitted changes
        icechunk_session = getattr(store, "session", None)
        if icechunk_session:
            return digest(icechunk_session.snapshot_id)
        if os.path.isfile(absolute(part.location)):  # a zip file, or references to other files
            return digest(digest_files(part.location), digest_few_chunks(part))

    return _digest_listing(reader) or digest_few_chunks(part)


def _digest_listing(reader: ZarrReader) -> str | None:
    """Return a digest of a Zarr array's files, or None if its store cannot list them."""
    store = reader.array.store
    if isinstance(store, LocalStore):
        return digest_files(str(store.root / reader.array.path))

    if isinstance(store, FsspecStore) and _can_be_listed(store):
        protocol = np.atleast_1d(store.fs.protocol)[0]
        # Zarr's file system is asynchronous, but the listing is an ordinary blocking call.
        options = store.fs.storage_options | {"asynchronous": False}
        with suppress(PermissionError):  # we may be allowed to read it, and not to list it
            return digest_files(f"{protocol}://{store.path}/{reader.array.path}", options)
    return None


def _can_be_listed(store: FsspecStore) -> bool:
    """Return whether a store's files can be listed by its protocol and path.

    Behind a chained URL, such as a cache or a zip file, the path alone names something else. A web
    server's listing is of no use, since it gives no sizes or modification stamps.
    """
    system = getattr(store.fs, "sync_fs", store.fs)  # from inside fsspec's asynchronous wrapper
    # fsspec's file systems that wrap another keep it, or its protocol, under one of these names.
    is_chained = any(hasattr(system, name) for name in ("target_protocol", "fo", "fs"))
    return bool(store.path) and not store.path.startswith("http") and not is_chained


def digest_few_chunks(part: Part) -> str:
    """Return a digest of the values in a few chunks, spread from the first to the last."""
    # The values are read through xarray, so take the chunks' boundaries as xarray knows them.
    # ``positions`` says which of the stored rows and columns the variable has.
    edges = part.backend.xarray_edges or part.backend.edges
    chunks = Tiling.of_chunks(part.backend.positions, edges)
    numbers = np.unique(np.linspace(0, len(chunks) - 1, _SAMPLED_CHUNKS).astype(int))
    return digest(*(part.array[chunks.slices(number)].values for number in numbers))


def digest_files(location: str, options: StorageOptions = None) -> str:
    """Return a digest of the names, sizes and modification stamps of the files at a location."""
    site = Site(location, options)  # a path and its fsspec file system, whose calls are retried
    files = site.describe_files()
    return digest({name: [info.get(key) for key in _FILE_STAMPS] for name, info in files.items()})


@dataclass(frozen=True)
class Sighting:
    """What one machine sees of a source. Two that see the same have equal sightings."""

    digest: str | None = None
    failure: str | None = None  # why there is no digest, in words that follow "the worker"


def digest_witness(witness: Witness) -> Sighting:
    """Read a source's witness on this machine, and return its digest or what went wrong."""
    try:
        content = witness()
    except Exception as error:
        cause = f"{type(error).__name__}: {locations.redact(error)}"
        return Sighting(failure=f"cannot read it ({cause})")
    if content is None:
        return Sighting(failure="does not find it")
    return Sighting(digest=hashlib.sha256(content).hexdigest())
