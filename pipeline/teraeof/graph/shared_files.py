"""Whether the workers see the files that the client does, and writing where they do not."""

import hashlib
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import dask
import dask.array
import numpy as np
import xarray as xr

from teraeof.errors import InputError, warn
from teraeof.graph.cluster import active_client
from teraeof.graph.executor import add_task, task_name
from teraeof.graph.strips import Graph, Opaque
from teraeof.graph.supervision import supervisor_of
from teraeof.sources import locations
from teraeof.sources.field import Field
from teraeof.sources.locations import Location, Site, StorageOptions
from teraeof.sources.readers import Witness
from teraeof.storage import store
from teraeof.storage.locks import LOCK_SUFFIX, locked

if TYPE_CHECKING:
    from distributed import Client


def _seen(witness: Witness) -> str:
    try:
        found = witness()
    except Exception as error:
        return f"cannot read it ({type(error).__name__}: {locations.redact(error)})"
    return "does not find it" if found is None else hashlib.sha256(found).hexdigest()


def _dissenters(client: "Client", witness: Witness) -> dict[str, str]:
    """The workers that see something else than the client, and what."""
    with supervisor_of(client).watching():
        theirs = client.run(_seen, witness, on_error="ignore")
    ours = _seen(witness)
    differing = {address: seen for address, seen in theirs.items() if seen != ours}
    return {k: v if " " in v else "finds another or none" for k, v in differing.items()}


def check_source(client: "Client", field: Field) -> None:
    for part in (part.stored for part in field.parts):
        for witness in filter(None, (part.backend.reader.witness(), *part.backend.behind)):
            if odd := _dissenters(client, witness):
                (address, seen), where = min(odd.items()), part.location or part.name
                raise InputError(
                    f"{len(odd)} workers do not see the client's {locations.redact(where)}: "
                    f"the worker {address} {seen}. Put it on a disk or an object store that all "
                    "share, by an absolute path and with credentials for each; or close the client "
                    "to run here."
                )


def write_groups(
    groups: dict[str, xr.Dataset], location: Location, overwrite: bool, options: StorageOptions
) -> None:
    """Lazy arrays are written by the workers if those see the output, and else by the client."""
    is_lazy = any(one.chunks for group in groups.values() for one in group.variables.values())
    if not is_lazy or (client := active_client()) is None:
        return store.write_groups(groups, location, overwrite, options)
    store.check_output(location, overwrite, options)
    supervisor, site = supervisor_of(client), Site(location, options)
    with locked(location, options), supervisor.watching():
        scheduler: Any = supervisor.get
        odd = _dissenters(client, partial(_lock_at, site.location, options))
        if odd:
            warn(f"{len(odd)} workers do not see {site.name}, so it is written through the client.")
        if odd or store.is_netcdf(location):  # which has one writer at a time anyway
            fetched = partial(_through_client, supervisor.get)
            groups, scheduler = {k: fetched(group) for k, group in groups.items()}, "threads"
        with dask.config.set(scheduler=scheduler):
            store.write_groups(groups, location, overwrite, options)


def _lock_at(location: str, options: StorageOptions) -> bytes | None:
    site = Site(location, options)
    return site.read(site.path + LOCK_SUFFIX)


def _through_client(get: Any, dataset: xr.Dataset) -> xr.Dataset:
    """With arrays whose chunks are each fetched from the cluster by a task on the client."""
    dataset = dataset.copy()
    for variable in (one for one in dataset.variables.values() if one.chunks):
        array, name, graph = variable.data, task_name("fetch"), Graph()
        for place in np.ndindex(array.numblocks):
            add_task(graph, (name, *place), _fetched, get, Opaque((array, place)))
        variable.data = dask.array.Array(graph, name, array.chunks, meta=array)
    return dataset


def _fetched(get: Any, wanted: Opaque[tuple[Any, Sequence[int]]]) -> Any:
    array, place = wanted.value
    return array.blocks[tuple(place)].compute(scheduler=get)
