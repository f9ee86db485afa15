"""A record as groups of datasets, which is how it is stored. docs/format.md describes that."""

import json
from collections.abc import Callable
from dataclasses import fields

import xarray as xr

from teraeof.errors import InputError
from teraeof.options import Options
from teraeof.results.record import Record
from teraeof.sources.locations import Location, StorageOptions
from teraeof.storage import store
from teraeof.storage.encoding import plain, restored, storable

FORMAT_VERSION = 2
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
    else:
        names = enumerate(contents["variables"])
        parts = {name: restored(open_group(below(f"variable_{i}"))) for i, name in names}
    sides = {name: from_groups(open_group, below(name)) for name in contents["sides"]}
    sections = {name: json.loads(stored.attrs[name]) for name in _SECTIONS}
    return Record(stored.attrs["analysis"], root.compute(), parts, sides=sides, **sections)


def save_record(
    record: Record, location: Location, overwrite: bool, options: StorageOptions
) -> None:
    store.write_groups(to_groups(record), location, overwrite, options)


def read_record(location: Location, options: StorageOptions) -> Record:
    with store.opened(location, options) as open_group:
        return from_groups(open_group)
