"""Turning the arrays, tables and xarray objects that the user already holds into datasets."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from teraeof.errors import InputError, unknown_name_error
from teraeof.sources import groups
from teraeof.sources.tables.frames import read_frame

UNNAMED = "data"  # the name of a variable that came without one


def is_object(source: Any) -> bool:
    """Return whether a source is an array, a DataFrame or an xarray object, and so no location."""
    kinds = xr.DataTree | xr.Dataset | xr.DataArray | pd.DataFrame | np.ndarray
    return isinstance(source, kinds) or hasattr(source, "numblocks")  # as Dask's arrays have


def as_dataset(source: Any, group: str, clock: str | None) -> xr.Dataset | None:
    """Return an array, a DataFrame or an xarray object as a dataset, and None for anything else.

    ``group`` is the path of the node to take from a DataTree; "" is its root. ``clock`` says by
    which to read a table's dates, if they have a time zone.
    """
    if isinstance(source, xr.DataTree):
        return _tree_node(source, group)
    if isinstance(source, xr.Dataset):
        return source
    if isinstance(source, pd.DataFrame):
        return read_frame(source, clock)

    if isinstance(source, xr.DataArray):
        array = source
    elif is_object(source):
        array = _label_bare_array(source)
    else:
        return None

    name = UNNAMED if array.name is None else str(array.name)
    if name in array.coords:
        name = f"{name}_values"
    return array.to_dataset(name=name)


def _label_bare_array(array: Any) -> xr.DataArray:
    """Return a NumPy or Dask array with names for its dimensions, of which the first is time."""
    if array.ndim < 2:
        raise InputError(
            f"An array needs samples first and then cells; its shape is {array.shape}."
        )
    values = np.asarray(array) if isinstance(array, np.matrix) else array
    space_dims = [f"dim_{axis}" for axis in range(1, array.ndim)]
    return xr.DataArray(values, dims=("time", *space_dims), name=UNNAMED)


def _tree_node(tree: xr.DataTree, group: str) -> xr.Dataset:
    """Return one node of a tree as a dataset.

    Its ``encoding["in_groups"]`` lists the variables below the root, for an error to suggest.
    """
    nodes = {node.relative_to(tree).strip("."): node for node in tree.subtree}
    if group not in nodes:
        raise unknown_name_error("group", group, [path for path in nodes if path])
    datasets = {path: node.to_dataset() for path, node in nodes.items()}
    dataset = groups.inherit(datasets[group], group, datasets.get)
    dataset.encoding = {"in_groups": _list_fields_below(tree)}
    return dataset


def _list_fields_below(tree: xr.DataTree) -> list[str]:
    """Return the paths of the variables below a tree's root that have several dimensions."""
    paths = []
    for node in tree.descendants:
        for name, variable in node.data_vars.items():
            if variable.ndim > 1:
                paths.append(f"{node.relative_to(tree)}/{name}")
    return sorted(paths)
