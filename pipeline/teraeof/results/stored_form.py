"""Saving and reading a result's record, as the groups that docs/reference/format.md describes.

A *record* is all that a result stores. Its *root* is the dataset of the arrays by mode and sample,
such as the PCs. Each variable has a dataset of the arrays by cell, such as the patterns, called its
*part*. A coupled result has a further record for each of its two fields, its *sides*, and no parts
of its own. The groups are:

    ""                   the root, and the part if there is only one; options and facts as JSON
    "variable_0", ...    the parts, if there are several
    "left", "right"      the sides, each laid out in the same way

``encode_dataset`` replaces what netCDF or Zarr cannot hold, such as complex numbers, and
``decode_dataset`` restores it.
"""

import json
from collections.abc import Callable
from dataclasses import replace

import xarray as xr
from zarr.abc.store import Store

from teraeof.cf.geometry.mappings import find_grid_mappings
from teraeof.cf.time.reading import BY_LEAD_PERIOD
from teraeof.errors import InputError
from teraeof.graph import shared_files
from teraeof.legacy import result_formats
from teraeof.results.record import Record
from teraeof.sources import locations
from teraeof.sources.archives import formats
from teraeof.sources.locations import Location, StorageOptions
from teraeof.storage import loading, store_objects
from teraeof.storage.encoding import decode_dataset, encode_dataset, to_json_types

FORMAT_VERSION = 5  # the newest format that this release reads and writes

# The fields of a record that are stored as JSON, in attributes of the same names.
_JSON_FIELDS = ("options", "source", "versions", "details")


def save_record(
    record: Record, target: Location | Store, overwrite: bool, options: StorageOptions
) -> None:
    """Write a record to a path, a URL or a Zarr store. ``options`` are for fsspec."""
    location, options = store_objects.resolve_target(target, options)
    if isinstance(location, Store):
        store_objects.write_groups(to_groups(record), location, overwrite)
    else:
        _check_outside_source(record, location)
        shared_files.write_groups(to_groups(record), location, overwrite, options)


def read_record(source: Location | Store, options: StorageOptions) -> Record:
    """Read a record from a path, a URL or a Zarr store. ``options`` are for fsspec."""
    location, options = store_objects.resolve_target(source, options)
    if isinstance(location, Store):
        return store_objects.read_output(location, from_groups)
    return loading.read_output(location, options, from_groups)


def to_groups(record: Record) -> dict[str, xr.Dataset]:
    """Return the datasets that store a record, by the path of their group."""
    if len(record.parts) == 1:
        (part,) = record.parts.values()
        groups = {"": encode_dataset(record.root.merge(part, compat="override", join="exact"))}
    else:
        groups = {"": encode_dataset(record.root)}
        for index, (name, part) in enumerate(record.parts.items()):
            group = encode_dataset(part)
            group.attrs["variable"] = name
            groups[f"variable_{index}"] = group

    array_names = {name: list(map(str, part.data_vars)) for name, part in record.parts.items()}
    groups[""].attrs |= {
        "Conventions": "CF-1.11",
        "title": f"teraeof {record.analysis}",
        "format_version": _oldest_format(record),
        "analysis": record.analysis,
        "contents": json.dumps({"variables": array_names, "sides": list(record.sides)}),
    }
    for name in _JSON_FIELDS:
        groups[""].attrs[name] = json.dumps(to_json_types(getattr(record, name)))

    for side_name, side in record.sides.items():
        for path, group in to_groups(side).items():
            groups[_join(side_name, path)] = group
    return groups


def from_groups(open_group: Callable[[str], xr.Dataset], path: str = "") -> Record:
    """Return the record whose root is stored at ``path``. ``open_group(path)`` opens one group."""
    stored = open_group(path)
    _check_readable(stored)
    contents = json.loads(stored.attrs["contents"])
    root = decode_dataset(stored)

    parts = {}
    if len(contents["variables"]) == 1:
        # A lone variable's arrays share the root's group, so take them out of it. Its map
        # projection, a scalar coordinate, would stay behind in the root unless it were dropped.
        ((name, array_names),) = contents["variables"].items()
        parts[name] = root[array_names]
        root = root[[key for key in root.data_vars if key not in array_names]]
        root = root.drop_vars(find_grid_mappings(root))
    else:
        for index, name in enumerate(contents["variables"]):
            parts[name] = decode_dataset(open_group(_join(path, f"variable_{index}")))

    sides = {name: from_groups(open_group, _join(path, name)) for name in contents["sides"]}
    json_fields = {name: json.loads(stored.attrs[name]) for name in _JSON_FIELDS}
    record = Record(stored.attrs["analysis"], root.compute(), parts, sides=sides, **json_fields)

    # A result of the first stored format was fitted to dates that were decoded by simpler rules.
    if parts and record.is_format_1:
        return replace(record, root=result_formats.restore_format_1_dates(record.root))
    return record


def _join(parent: str, child: str) -> str:
    """Join two group paths, either of which may be empty."""
    return f"{parent}/{child}".strip("/")


def _check_readable(stored: xr.Dataset) -> None:
    """Raise unless a group is the root of a result, in a format that this release knows."""
    version = stored.attrs.get("format_version")
    if version is None or "analysis" not in stored.attrs:
        raise InputError("it is not a teraeof result. Give a path that save or --out wrote.")
    if version > FORMAT_VERSION:
        raise InputError(f"it has format {version}, from a newer teraeof. Upgrade to read it.")


def _oldest_format(record: Record) -> int:
    """Return the oldest format that can hold a record.

    A release that knows only that format can open the result, and project new data on it rightly.
    """
    versions = [result_formats.oldest_format_for_fit(record.options, record.details.keys())]
    for name in record.parts:
        variable = record.field_details.variables[name]
        removed_cycle_or_trend = record.field_details.terms.uses_time
        uses_dates = removed_cycle_or_trend or record.fit_options.resample
        needs_intervals = (
            record.field_details.terms.over_intervals
            or variable.joined_leads
            or bool(uses_dates and variable.dated_by == BY_LEAD_PERIOD)
        )
        # ``stride`` is set if the fit took only every k-th date, and ``dated_by`` if the dates came
        # from elsewhere than the time axis, such as bounds. ``masked`` counts the values that lay
        # outside the valid range.
        variable_format = result_formats.oldest_format_for_variable(
            name,
            has_stride=bool(variable.stride),
            has_masked_values=bool(variable.masked),
            needs_redating=bool(variable.dated_by and uses_dates),
            needs_intervals=needs_intervals,
        )
        versions.append(variable_format)
    versions.extend(_oldest_format(side) for side in record.sides.values())
    return max(versions)


def _check_outside_source(record: Record, location: Location) -> None:
    """Raise if saving at ``location`` would add to the data that were fitted.

    A Zarr folder beside netCDF files does them no harm. Anything within a Zarr store, or a netCDF
    file among other files, would become part of the source.
    """
    target = locations.absolute(str(location)).rstrip("/") + "/"
    field_records = list(record.sides.values()) or [record]
    for field_record in field_records:
        zarr_stores = field_record.stores  # that the fit read, even by way of an xarray object
        for source in (*zarr_stores, *field_record.source_details.location):
            if not source:  # the data were an object in memory
                continue
            folder = source.rstrip("/")
            is_zarr_source = source in zarr_stores or folder.endswith(".zarr")
            would_join_source = is_zarr_source or formats.by_name(location) == "netCDF"
            if would_join_source and target.startswith(folder + "/"):
                raise InputError(
                    f"{locations.redact(location)} lies in the source, {source}, which is never "
                    "written to. Choose a path outside it."
                )
