"""Checking that the workers see the client's files, and writing a result where they do not.

A *witness* is a function that reads a few bytes of a source or an output. Two machines that get
the same bytes from it see the same files. ``sources/identity.py`` says how this check differs from
the other checks that a source is the same.
"""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import dask.array
import numpy as np
import xarray as xr

from teraeof.errors import InputError, warn
from teraeof.graph.cluster import active_client
from teraeof.graph.strips import Graph, Opaque
from teraeof.graph.supervision import supervisor_of
from teraeof.graph.task_graphs import add_task, unique_task_name
from teraeof.sources import locations
from teraeof.sources.field import Field
from teraeof.sources.identity import digest_witness
from teraeof.sources.locations import Location, Site, StorageOptions
from teraeof.sources.readers import Witness
from teraeof.storage import store
from teraeof.storage.loading import is_netcdf
from teraeof.storage.locks import LOCK_SUFFIX, lock_output

if TYPE_CHECKING:
    from distributed import Client


def _workers_that_differ(client: "Client", witness: Witness) -> dict[str, str]:
    """Return the workers on which a witness does not give what it gives on the client.

    Each address maps to words for a message, such as "does not find it". What is compared is a
    *sighting*: the digest of the witness's bytes, or else the ``failure`` to read them, in words.
    """
    with supervisor_of(client).watching():  # so that a worker which hangs cannot block us
        on_workers = client.run(digest_witness, witness, on_error="ignore")
    on_client = digest_witness(witness)

    troubles = {}
    for address, sighting in on_workers.items():
        if sighting != on_client:
            troubles[address] = sighting.failure or "finds another or none"
    return troubles


def check_workers_see_source(client: "Client", field: Field) -> None:
    """Raise if some worker does not see the files of a field's variables, its ``parts``."""
    for part in field.parts:
        stored = part.stored  # the variable as it is in the files, before any mean or filter
        own_witness = stored.backend.reader.witness()  # if we read the files ourselves
        store_witnesses = stored.backend.store_witnesses  # if xarray or Dask reads them
        for witness in (own_witness, *store_witnesses):
            if witness is None:
                continue
            troubles = _workers_that_differ(client, witness)
            if troubles:
                address = min(troubles)
                source = locations.redact(stored.location or stored.name)  # hides credentials
                raise InputError(
                    f"{len(troubles)} workers do not see the client's {source}: the worker "
                    f"{address} {troubles[address]}. Put it on a disk or an object store that all "
                    "share, by an absolute path and with credentials for each; or close the client "
                    "to run here."
                )


def write_groups(
    groups: dict[str, xr.Dataset], location: Location, overwrite: bool, options: StorageOptions
) -> None:
    """Write datasets to one Zarr folder or netCDF file. ``groups`` has them by their paths in it.

    Lazy arrays are written by the workers if those see the output, and otherwise by the client.
    """
    lazy_groups = list(filter(store.is_lazy, groups.values()))
    client = active_client(*lazy_groups) if lazy_groups else None
    if client is None:
        store.write_groups(groups, location, overwrite, options)
        return

    store.check_output(location, overwrite, options)
    supervisor = supervisor_of(client)  # its ``get`` is a Dask scheduler that runs on the cluster
    site = Site(location, options)  # the output's absolute location, and its name for messages
    with lock_output(location, options), supervisor.watching():
        # Locking has written a file beside the output. Workers that can read it see the output too.
        # (``store.write_groups`` takes the lock again, which the thread that holds it may do.)
        troubles = _workers_that_differ(client, partial(_read_lock, site.location, options))
        if troubles:
            warn(
                f"{len(troubles)} workers do not see {site.name}, so it is written through the "
                "client."
            )

        scheduler: Any = supervisor.get
        if troubles or is_netcdf(location):  # netCDF allows only one writer at a time
            groups = {
                path: _route_through_client(dataset, supervisor.get)
                for path, dataset in groups.items()
            }
            scheduler = "threads"
        store.write_groups(groups, location, overwrite, options, scheduler)


def _read_lock(location: str, options: StorageOptions) -> bytes | None:
    """Return the content of an output's lock file, or None if this machine finds none."""
    site = Site(location, options)
    return site.read(site.path + LOCK_SUFFIX)


def _route_through_client(dataset: xr.Dataset, cluster_scheduler: Any) -> xr.Dataset:
    """Return the dataset with lazy arrays for the client's own threads to compute.

    Each of their tasks has the cluster compute one chunk, and fetches it.
    """
    dataset = dataset.copy()
    for variable in dataset.variables.values():
        if not variable.chunks:
            continue
        array = variable.data
        name = unique_task_name("fetch")
        graph = Graph()
        for chunk in np.ndindex(array.numblocks):
            # Opaque keeps Dask from searching the argument for keys of other tasks.
            request = Opaque((array, chunk))
            add_task(graph, (name, *chunk), _fetch_chunk, cluster_scheduler, request)
        variable.data = dask.array.Array(graph, name, array.chunks, meta=array)
    return dataset


def _fetch_chunk(cluster_scheduler: Any, request: Opaque[tuple[Any, Sequence[int]]]) -> Any:
    """Compute one chunk of a Dask array on the cluster, and return its values."""
    array, chunk = request.value
    return array.blocks[tuple(chunk)].compute(scheduler=cluster_scheduler)
