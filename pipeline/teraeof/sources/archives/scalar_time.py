"""Files that hold one map each, with its time as a scalar."""

import xarray as xr

from teraeof.cf import axes
from teraeof.cf.time import labels as time_labels
from teraeof.cf.time import leads
from teraeof.cf.time.forecasts import TOTAL_SINCE
from teraeof.sources.archives.interest import ArchiveSelection
from teraeof.sources.archives.stacking import expand_fields


def find_scalar_time(dataset: xr.Dataset) -> str | None:
    """Return the name of the time of a file that holds one map; None if it has a time dimension.

    A forecast's valid time is preferred to its start. Return None also if there is no time at all.
    """
    if any(axes.find_axis_kind(dataset[dim]) == "time" for dim in dataset.dims):
        return None
    names = [
        str(name)
        for name, coordinate in dataset.coords.items()
        if coordinate.ndim == 0 and axes.find_axis_kind(coordinate) == "time"
    ]
    for preferred in ("valid_time", "time"):
        if preferred in names:
            return preferred
    return names[0] if names else None


def expand_scalar_time(dataset: xr.Dataset, interest: ArchiveSelection) -> xr.Dataset:
    """Return a file's dataset with its scalar time, if it has one, as a dimension of length one.

    In that case any other date coordinates, such as a forecast's start, are dropped. Its lead and
    the time's bounds are put along the new dimension, since they differ from file to file.
    """
    time = find_scalar_time(dataset)
    if time is None:
        return dataset
    scalars = {name: one for name, one in dataset.coords.items() if one.ndim == 0}
    dates = [name for name, scalar in scalars.items() if time_labels.is_dated(scalar)]
    by_file = {
        name: (time, scalar.values[None], scalar.attrs)
        for name, scalar in scalars.items()
        if name in (time, TOTAL_SINCE) or leads.is_lead(scalar)
    }

    bounds = time_labels.find_bounds_name(dataset, dataset[time])
    dataset = expand_fields(dataset.drop_vars({time, *dates}), time, interest.allow_absent)
    if bounds is not None and time not in dataset[bounds].dims:
        dataset = dataset.assign(
            {bounds: dataset[bounds].variable.set_dims((time, *dataset[bounds].dims))}
        )
    return dataset.assign_coords(by_file)
