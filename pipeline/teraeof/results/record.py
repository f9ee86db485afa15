"""What a result holds, and its form as datasets. docs/format.md describes it."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from teraeof.cf.times import counts_from_a_date, is_dated
from teraeof.errors import InputError

FORMAT_VERSION = 1
_UNDECODED = "undecoded_units"
_SECTIONS = ("options", "source", "versions", "details")
_DECODING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "bounds", "coordinates")


@dataclass(frozen=True, eq=False)
class Record:
    analysis: str
    root: xr.Dataset  # by mode and sample
    parts: dict[str, xr.Dataset]  # by cell, for each variable
    details: dict[str, Any]
    options: dict[str, Any] = field(default_factory=dict)
    source: dict[str, Any] = field(default_factory=dict)
    versions: dict[str, str] = field(default_factory=dict)
    sides: dict[str, "Record"] = field(default_factory=dict)  # of a coupled analysis


def plain(value: Any) -> Any:
    """The value in JSON's terms."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, slice):
        return [plain(value.start), plain(value.stop)]
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf":
        return value.tolist()
    if isinstance(value, list | tuple | range | np.ndarray):
        return [plain(item) for item in value]
    return value if isinstance(value, str | int | float | bool | None) else str(value)


def to_groups(record: Record) -> dict[str, xr.Dataset]:
    """Datasets by group path. A lone variable's arrays share the root with the PCs."""
    groups = {"": record.root}
    if len(record.parts) == 1:
        groups[""] = record.root.merge(
            next(iter(record.parts.values())), compat="override", join="exact"
        )
    else:
        groups |= {f"variable_{i}": part for i, part in enumerate(record.parts.values())}
    groups = {path: storable(dataset) for path, dataset in groups.items()}
    for path, name in zip(list(groups)[1:], record.parts, strict=False):
        groups[path].attrs["variable"] = name
    contents = {name: list(map(str, part.data_vars)) for name, part in record.parts.items()}
    groups[""].attrs |= {
        "Conventions": "CF-1.11",
        "title": f"teraeof {record.analysis}",
        "format_version": FORMAT_VERSION,
        "analysis": record.analysis,
        "contents": json.dumps({"variables": contents, "sides": list(record.sides)}),
        **{name: json.dumps(plain(getattr(record, name))) for name in _SECTIONS},
    }
    for name, side in record.sides.items():
        groups |= {f"{name}/{path}".rstrip("/"): one for path, one in to_groups(side).items()}
    return groups


def storable(dataset: xr.Dataset) -> xr.Dataset:
    stacked = {
        str(dim): list(index.names)
        for dim, index in dataset.indexes.items()
        if dim in dataset.dims and isinstance(index, pd.MultiIndex)
    }
    dataset = dataset.reset_index(list(stacked)).drop_encoding().copy()
    for name, variable in list(dataset.variables.items()):
        variable.attrs = {
            str(key): _attribute(value)
            for key, value in variable.attrs.items()
            if key not in _DECODING
            and not (variable.dtype.kind in "MO" and key in ("units", "calendar"))
        }
        if counts_from_a_date(variable):  # not decoded when fitted, perhaps because it cannot be
            variable.attrs[_UNDECODED] = variable.attrs.pop("units")
        if variable.dtype.kind == "O" and is_dated(dataset[name]) and min(variable.values).year < 1:
            variable.encoding["units"] = (
                "microseconds since 1970-01-01"  # no epoch may be in year 0
            )
        if variable.dtype.kind == "c":
            pair = xr.Variable.concat([variable.real, variable.imag], "real_imaginary")
            dataset[name] = pair.transpose(..., "real_imaginary")
        elif variable.dtype.kind not in "biufMmSU" and not is_dated(dataset[name]):
            dataset[name] = (variable.dims, np.asarray(variable.values).astype(str), variable.attrs)
    return dataset.assign_attrs(multi_indexes=json.dumps(stacked))


def _attribute(value: Any) -> Any:
    value = plain(value)
    numbers = isinstance(value, list) and value and all(type(v) in (int, float) for v in value)
    return value if numbers or type(value) in (str, int, float) else json.dumps(value)


def restored(dataset: xr.Dataset) -> xr.Dataset:
    dataset = dataset.set_index(json.loads(dataset.attrs["multi_indexes"])).drop_encoding()
    for name, array in list(dataset.data_vars.items()):
        if "real_imaginary" in array.dims:
            dataset[name] = (array[..., 0] + 1j * array[..., 1]).assign_attrs(array.attrs)
    for variable in dataset.variables.values():
        if _UNDECODED in variable.attrs:
            variable.attrs["units"] = variable.attrs.pop(_UNDECODED)
    return dataset.drop_attrs(deep=False)


def from_groups(open_group: Any, path: str = "") -> Record:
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
    return Record(
        stored.attrs["analysis"],
        root.compute(),
        parts,
        sides={name: from_groups(open_group, below(name)) for name in contents["sides"]},
        **{name: json.loads(stored.attrs[name]) for name in _SECTIONS},
    )
