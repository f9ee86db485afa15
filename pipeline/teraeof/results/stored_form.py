"""A record as groups of datasets, which is how it is stored: see docs/reference/format.md."""

import json
from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial

import xarray as xr
from zarr.abc.store import Store

from teraeof.cf.geometry import grids
from teraeof.errors import InputError
from teraeof.graph import shared_files
from teraeof.legacy import dates as format_1_dates
from teraeof.options import Options
from teraeof.results.record import Record
from teraeof.sources import identity, locations
from teraeof.sources.locations import Location, StorageOptions
from teraeof.sources.netcdf import listing
from teraeof.storage import store, store_objects
from teraeof.storage.encoding import plain, restored, storable

FORMAT_VERSION = 3
_SECTIONS = ("options", "source", "versions", "details")


def _format_of(record: Record) -> int:
    """The oldest that can hold it. A release that knows only that format projects it rightly."""
    later = [
        one.metadata["format"]
        for one in fields(Options)
        if one.metadata and one.name in record.options
    ]
    later += [2] * bool({"hour", "step"} & set(record.options.get("select") or ()))
    later += [2] * any("@" in name or record.about.variables[name].stride for name in record.parts)
    for one in record.about.variables.values() if record.parts else ():
        is_redated = one.dated_by and (record.about.terms.uses_time or record.chosen.resample)
        later += [3] * bool(one.masked or is_redated)
    later += [3] * bool({"pc_gains", "valid_ranges"} & record.details.keys())
    return max([1, *later, *map(_format_of, record.sides.values())])


def to_groups(record: Record) -> dict[str, xr.Dataset]:
    """Datasets by group path. A lone variable's arrays share the root with the PCs."""
    groups = {"": record.root}
    if len(record.parts) == 1:
        (part,) = record.parts.values()
        groups[""] = record.root.merge(part, compat="override", join="exact")
    else:
        groups |= {f"variable_{i}": part for i, part in enumerate(record.parts.values())}
    groups = {path: storable(dataset) for path, dataset in groups.items()}
    for path, name in zip(list(groups)[1:], record.parts, strict=False):
        groups[path].attrs["variable"] = name
    contents = {name: list(map(str, part.data_vars)) for name, part in record.parts.items()}
    groups[""].attrs |= {
        "Conventions": "CF-1.11",
        "title": f"teraeof {record.analysis}",
        "format_version": _format_of(record),
        "analysis": record.analysis,
        "contents": json.dumps({"variables": contents, "sides": list(record.sides)}),
        **{name: json.dumps(plain(getattr(record, name))) for name in _SECTIONS},
    }
    for name, side in record.sides.items():
        groups |= {f"{name}/{path}".rstrip("/"): one for path, one in to_groups(side).items()}
    return groups


def from_groups(open_group: Callable[[str], xr.Dataset], path: str = "") -> Record:
    """``open_group(path)`` gives one stored dataset."""
    stored = open_group(path)
    version = stored.attrs.get("format_version")
    if version is None or "analysis" not in stored.attrs:
        raise InputError("it is not a teraeof result. Give a path that save or --out wrote.")
    if version > FORMAT_VERSION:
        raise InputError(f"it has format {version}, from a newer teraeof. Upgrade to read it.")
    contents, root = json.loads(stored.attrs["contents"]), restored(stored)

    def below(name: str) -> str:
        return f"{path}/{name}".lstrip("/")

    if len(contents["variables"]) == 1:
        parts = {name: root[names] for name, names in contents["variables"].items()}
        (by_cell,) = contents["variables"].values()
        root = root[[name for name in root.data_vars if name not in by_cell]]
        root = root.drop_vars(grids.mappings_among(root))
    else:
        names = enumerate(contents["variables"])
        parts = {name: restored(open_group(below(f"variable_{i}"))) for i, name in names}
    sides = {name: from_groups(open_group, below(name)) for name in contents["sides"]}
    sections = {name: json.loads(stored.attrs[name]) for name in _SECTIONS}
    record = Record(stored.attrs["analysis"], root.compute(), parts, sides=sides, **sections)
    if not (parts and record.as_format_1):
        return record
    then = format_1_dates.as_format_1_read(record.samples, record.samples.dims)
    return replace(record, root=record.root.assign_coords(then.coords))


def save_record(
    record: Record, target: Location | Store, overwrite: bool, options: StorageOptions
) -> None:
    location, options = store_objects.resolved(target, options)
    if isinstance(location, Store):
        return store_objects.write_groups(to_groups(record), location, overwrite)
    _check_outside_source(record, location)
    shared_files.write_groups(to_groups(record), location, overwrite, options)


def _check_outside_source(record: Record, location: Location) -> None:
    """A Zarr folder beside netCDF files does them no harm; all else would join the source."""
    path = identity.absolute(str(location)).rstrip("/") + "/"
    for one in record.sides.values() or [record]:
        for source in filter(None, (*one.stores, *one.origin.location)):
            is_store = source in one.stores or source.rstrip("/").endswith(".zarr")
            is_harmful = is_store or listing.is_named_netcdf(location)
            if is_harmful and path.startswith(source.rstrip("/") + "/"):
                raise InputError(
                    f"{locations.redact(location)} lies in the source, {source}, which is never "
                    "written to. Choose a path outside it."
                )


def read_record(source: Location | Store, options: StorageOptions) -> Record:
    location, options = store_objects.resolved(source, options)
    if isinstance(location, Store):
        return from_groups(partial(store.open_zarr_group, location, None))
    with store.opened(location, options) as open_group:
        return from_groups(open_group)
