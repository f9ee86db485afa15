"""Arrays and tables that the user already holds, as datasets."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from teraeof.errors import InputError, unknown

UNNAMED = "data"


def dataset_of(source: Any, group: str) -> xr.Dataset | None:
    """None if it is no such object."""
    if isinstance(source, xr.DataTree):
        return _node(source, group)
    if isinstance(source, pd.DataFrame):
        source = _labelled_table(source)
    elif isinstance(source, np.ndarray) or hasattr(source, "numblocks"):  # or Dask's
        if source.ndim < 2:
            raise InputError(
                f"An array needs samples first and then cells; its shape is {source.shape}."
            )
        values = np.asarray(source) if isinstance(source, np.matrix) else source
        source = xr.DataArray(
            values, dims=("time", *(f"dim_{i}" for i in range(1, source.ndim))), name=UNNAMED
        )
    if isinstance(source, xr.DataArray):
        name = UNNAMED if source.name is None else str(source.name)
        return source.to_dataset(name=f"{name}_values" if name in source.coords else name)
    return source if isinstance(source, xr.Dataset) else None


def _node(tree: xr.DataTree, group: str) -> xr.Dataset:
    nodes = {node.relative_to(tree).strip("."): node for node in tree.subtree}
    if group not in nodes:
        raise unknown("group", group, filter(None, nodes))
    dataset = nodes[group].to_dataset()
    dataset.encoding = {"in_groups": fields_below(tree)}
    return dataset


def fields_below(tree: xr.DataTree) -> list[str]:
    fields = (
        (node, name)
        for node in tree.descendants
        for name, one in node.data_vars.items()
        if one.ndim > 1
    )
    return sorted(f"{node.relative_to(tree)}/{name}" for node, name in fields)


def _labelled_table(table: pd.DataFrame) -> xr.DataArray:
    """A row for each time, and a column for each station, as in a CSV table."""
    dates = table.select_dtypes(["datetime", "datetimetz"]).columns
    if len(dates) == 1 and isinstance(table.index, pd.RangeIndex):
        table = table.set_index(dates[0])
    if texts := [
        str(k) for k, kind in table.dtypes.items() if not pd.api.types.is_numeric_dtype(kind)
    ]:
        raise InputError(
            f"The column {texts[0]!r} does not hold numbers. Drop it, or make it the index."
        )
    if isinstance(index := table.index, pd.MultiIndex):
        raise InputError("The table has several levels of rows. Unstack all of them but time.")
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    elif isinstance(index, pd.DatetimeIndex):
        index = index.tz_localize(None) if index.tz is None else index.tz_convert(None)
    stations = table.columns
    if isinstance(stations, pd.MultiIndex):
        stations = pd.Index([" ".join(map(str, one)) for one in stations])
    coords = {"time": np.asarray(index), "station": np.asarray(stations)}
    return xr.DataArray(
        table.to_numpy(float, na_value=np.nan), coords, ("time", "station"), "value"
    )
