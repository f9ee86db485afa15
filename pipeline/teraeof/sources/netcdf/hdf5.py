"""The variables of a netCDF-4 file.

A netCDF-4 file is an HDF5 file. Each variable is an HDF5 *dataset*, and so is each dimension, to
which a variable refers in its attribute DIMENSION_LIST.

This uses h5py's low-level interface, which indexes a file four times as fast as its usual one.
"""

from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import h5py
import numpy as np
from h5py import h5a, h5d, h5i, h5l, h5o, h5r, h5s, h5t

from teraeof.arrays import Array
from teraeof.errors import unknown_name_error
from teraeof.sources import groups
from teraeof.sources.netcdf.file_variables import (
    FileVariable,
    OpenVariable,
    declare_default_fill,
    get_default_fill,
    normalize_attribute,
)
from teraeof.sources.netcdf.hdf5_storage import find_storage, store_in_blocks

# Prefixes of the attributes that the netCDF library uses internally, and does not show.
_HIDDEN_PREFIXES = ("CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST", "_Netcdf4", "_nc3", "_NCP")
# How the attribute NAME begins in a dimension that has no coordinate variable.
_BARE_DIMENSION_NOTE = "This is a netCDF dimension but not"
_NON_COORDINATE_PREFIX = "_nc4_non_coord_"  # marks a variable that only shares a dimension's name
# The type of the attribute DIMENSION_LIST. Working it out for every variable would be slow.
_REFERENCE_LISTS = h5py.vlen_dtype(h5py.ref_dtype)
_REFERENCE_LISTS_IN_MEMORY = h5t.py_create(_REFERENCE_LISTS)

# Given a group's path, returns the dimensions of each of its variables as netCDF names them.
DimensionNamer = Callable[[str], Mapping[str, tuple[str, ...]]]


class _NamedDataset(NamedTuple):
    """A dataset that is a variable, and the names of its dimensions."""

    dataset: h5d.DatasetID
    dims: tuple[str, ...]
    shape: tuple[int, ...]  # as far as it has been written


def open_hdf5_variables(
    file: h5py.File,
    group_path: str,
    attribute_names: Collection[str] | None,
    name_dims: DimensionNamer,
) -> dict[str, OpenVariable]:
    """Return a group's variables, and those of other groups that they need (CF 2.7).

    Each has functions to describe it and to read it. The descriptions have only the attributes in
    ``attribute_names``, or all if that is None. ``name_dims`` is asked about variables whose
    dimensions the file does not name.
    """
    if group_path and not isinstance(file.get(group_path), h5py.Group):
        raise unknown_name_error("group", group_path, _list_paths(file, h5py.Group))
    named = _list_variables(file, group_path, name_dims)
    if group_path:
        named = _add_inherited(named, file, group_path, name_dims)

    # An unlimited dimension is as long as the longest of its variables.
    sizes: dict[str, int] = {}
    for _, dims, written_shape in named.values():
        for dim, size in zip(dims, written_shape, strict=True):
            sizes[dim] = max(size, sizes.get(dim, 0))

    variables = {}
    for name, (dataset, dims, written_shape) in named.items():
        shape = tuple(sizes[dim] for dim in dims)
        if shape != written_shape and not _can_grow_to(dataset, shape):
            shape = written_shape
        variables[name] = OpenVariable(
            dims,
            describe=partial(_describe, dataset, dims, shape, attribute_names),
            read=partial(_read_values, dataset, shape),
        )
    return variables


def _list_variables(
    file: h5py.File, group_path: str, name_dims: DimensionNamer
) -> dict[str, _NamedDataset]:
    """Return the variables that a group itself holds."""
    group = h5o.open(file.id, f"/{group_path}".encode())
    dataset_names: dict[Any, str] = {}
    for stored_name in group:
        try:
            member = h5o.open(group, stored_name)
        except (KeyError, OSError):
            if group.links.get_info(stored_name).type == h5l.TYPE_HARD:
                raise
            continue  # a link to what is not there
        if isinstance(member, h5d.DatasetID):
            dataset_names.setdefault(member, stored_name.decode(errors="replace"))

    variables = {}
    for dataset, dataset_name in dataset_names.items():
        if _is_bare_dimension(dataset):
            continue
        name = dataset_name.removeprefix(_NON_COORDINATE_PREFIX)
        dims = _find_dims(dataset, name, dataset_names)
        if dims is None:
            dims = name_dims(group_path).get(name)
        shape = dataset.shape
        if dims is not None and shape is not None and len(dims) == len(shape):
            variables[name] = _NamedDataset(dataset, dims, shape)
    return variables


def _add_inherited(
    own: dict[str, _NamedDataset], file: h5py.File, group_path: str, name_dims: DimensionNamer
) -> dict[str, _NamedDataset]:
    """Return a group's variables with the axes, bounds and the like that other groups hold."""
    by_group = {group_path: own}

    def describe(path: str, name: str) -> groups.Described | None:
        if path not in by_group:
            is_group = isinstance(file.get(f"/{path}"), h5py.Group)
            by_group[path] = _list_variables(file, path, name_dims) if is_group else {}
        if name not in by_group[path]:
            return None
        dataset, dims, _ = by_group[path][name]
        return groups.Described(dims, _read_attributes(dataset, groups.REFERRING_ATTRIBUTES))

    inherited = groups.find_inherited(group_path, own, describe)
    return own | {name: by_group[path][name] for name, path in inherited.items()}


def _can_grow_to(dataset: h5d.DatasetID, shape: tuple[int, ...]) -> bool:
    """Return whether a dataset is unlimited along every axis on which it falls short of a shape."""
    limits = dataset.get_space().get_simple_extent_dims(True)
    return all(
        size == wanted or limit == h5s.UNLIMITED
        for size, wanted, limit in zip(dataset.shape, shape, limits, strict=True)
    )


def list_fields_below(file: h5py.File, group_path: str) -> list[str]:
    """Return the paths of the variables with several dimensions in the groups below one."""
    group = file[f"/{group_path}"]
    paths = _list_paths(group, h5py.Dataset)
    return [path for path in paths if "/" in path and group[path].ndim > 1]


def _list_paths(group: h5py.Group, kind: type) -> list[str]:
    """Return the paths of all the groups, or all the datasets, at any depth below a group."""
    paths: list[str] = []
    group.visit(paths.append)
    return sorted(path for path in paths if isinstance(group[path], kind))


def read_global_attributes(file: h5py.File, names: Collection[str] | None) -> dict[str, Any]:
    """Return those of some attributes of the whole file that it has; None means all."""
    if names is not None and not names:
        return {}
    return _read_attributes(h5o.open(file.id, b"/"), names)


def _is_bare_dimension(dataset: h5d.DatasetID) -> bool:
    """Return whether a dataset is a dimension without labels: an array that was never written."""
    if dataset.get_space_status() != h5d.SPACE_STATUS_NOT_ALLOCATED:
        return False
    if not h5a.exists(dataset, b"NAME"):
        return False
    return str(_read_attribute(dataset, "NAME")).startswith(_BARE_DIMENSION_NOTE)


def _find_dims(
    dataset: h5d.DatasetID, name: str, dataset_names: dict[Any, str]
) -> tuple[str, ...] | None:
    """Return the names of a variable's dimensions, or None if the file does not name them all.

    ``dataset_names`` covers the variable's own group.
    """
    if not h5a.exists(dataset, b"DIMENSION_LIST"):
        if dataset.rank == 0:
            return ()
        # A coordinate variable is its own dimension, which HDF5 marks with the attribute CLASS.
        is_dimension = dataset.rank == 1 and h5a.exists(dataset, b"CLASS")
        return (name,) if is_dimension else None

    dims = []
    # For each axis HDF5 lists references to dimensions, of which netCDF uses only one.
    each_references = np.empty(dataset.rank, _REFERENCE_LISTS)
    attribute = h5a.open(dataset, b"DIMENSION_LIST")
    if attribute.shape != each_references.shape:
        return None
    attribute.read(each_references, mtype=_REFERENCE_LISTS_IN_MEMORY)
    for references in each_references:
        if not len(references):
            return None
        dimension = h5r.dereference(references[0], dataset)
        dim = dataset_names.get(dimension)
        if dim is None:  # it belongs to another group
            dim = h5i.get_name(dimension).decode().split("/")[-1]
        dims.append(dim)
    return tuple(dims)


def _describe(
    dataset: h5d.DatasetID,
    dims: tuple[str, ...],
    shape: tuple[int, ...],
    attribute_names: Collection[str] | None,
) -> FileVariable:
    """Return a variable's dimensions, shape, type and attributes, and where its values lie.

    Offsets are looked up only for a numeric variable of two or more dimensions.
    """
    attrs = _read_attributes(dataset, attribute_names)
    variable = FileVariable(dims, shape, dataset.dtype, attrs, storage=None)
    if not variable.is_field:  # though it may become one, by gaining a dimension of time
        return variable._replace(storage=store_in_blocks(dataset, shape, (1,) * len(shape)))
    storage, has_unwritten = find_storage(dataset, variable)
    return declare_default_fill(variable._replace(storage=storage), has_unwritten)


def _read_attributes(owner: Any, names: Collection[str] | None) -> dict[str, Any]:
    """Return those of some attributes that a dataset or a group has; None means all."""
    if names is not None:
        present = [name for name in names if h5a.exists(owner, name.encode())]
        return {name: _read_attribute(owner, name) for name in present}

    labelled = h5py.Dataset(owner) if isinstance(owner, h5d.DatasetID) else h5py.Group(owner)
    attrs = {}
    for name in labelled.attrs:
        if isinstance(name, str) and not name.startswith(_HIDDEN_PREFIXES):
            with suppress(TypeError):  # of a type that NumPy lacks, and so no attribute of CF's
                attrs[name] = _read_attribute(owner, name)
    return attrs


def _read_raw_attribute(dataset: h5d.DatasetID, name: str) -> Array:
    """Return an attribute as the array that HDF5 holds. An empty attribute gives empty text."""
    attribute = h5a.open(dataset, name.encode())
    shape = attribute.shape
    if shape is None:
        return np.array(b"")
    stored_type = attribute.get_type()
    values = np.zeros(shape, stored_type.dtype)
    # Numbers and fixed texts are copied as they are, which spares h5py making a type for them.
    is_plain = values.dtype.kind in "iufS" and stored_type.get_size() == values.itemsize
    attribute.read(values, mtype=stored_type if is_plain else None)
    if not values.dtype.isnative:
        return values.astype(values.dtype.newbyteorder("="))
    return values


def _read_attribute(dataset: h5d.DatasetID, name: str) -> Any:
    """Return an attribute as the netCDF library does."""
    values = _read_raw_attribute(dataset, name)
    if values.dtype.kind == "O" and values.size > 1:  # several texts
        return [normalize_attribute(text) for text in values]
    return normalize_attribute(values)


def _read_values(dataset: h5d.DatasetID, shape: tuple[int, ...]) -> Array:
    """Return all of a variable's values as stored, with fill values up to its full ``shape``."""
    dtype = dataset.dtype
    if h5py.check_string_dtype(dtype) and dtype.kind == "O":  # texts of variable length
        values = np.asarray(h5py.Dataset(dataset).asstr(errors="replace")[()], str)
    else:
        values = np.zeros(dataset.shape, dtype)
        dataset.read(h5s.ALL, h5s.ALL, values)
    if values.shape == shape:
        return values

    padded = np.zeros(shape, values.dtype)
    if dtype.kind in "iuf":
        padded[...] = get_default_fill(dtype)
    padded[tuple(map(slice, values.shape))] = values
    return padded
