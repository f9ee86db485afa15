"""Keeping out of an appended index what late data would change.

A value that ``--append`` has written is never revised. So a sample stays blank until all its
variables have come, and a mean until all its dates and members have. An archive's time axis may run
ahead of its values, with NaN at the dates to come, and each *member* may be behind by itself. A
member is one label along each sample dimension but time.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf import axes
from teraeof.errors import InputError, UnavailableError
from teraeof.options import Options
from teraeof.sources.field import Field, Part
from teraeof.sources.part_reader import find_last_date_with_values

FieldOpener = Callable[[Options], Field]


def find_whole_samples(field: Field, open_field: FieldOpener, options: Options) -> xr.DataArray:
    """Return whether all that each sample is a mean of has come. ``options`` opened the field."""
    is_whole = np.ones(field.sample_shape, bool)
    if not any(map(_may_hide_late_data, field.parts)):
        return xr.DataArray(is_whole, dims=field.sample_dims)

    last_dates = {
        member: _find_last_date(field, member) for member in np.ndindex(is_whole.shape[:-1])
    }
    for last_date in filter(None, set(last_dates.values())):
        has_arrived = _is_complete_by(last_date, field, open_field, options)
        for member, its_last_date in last_dates.items():
            if its_last_date == last_date:
                is_whole[member] = has_arrived
    return xr.DataArray(is_whole, dims=field.sample_dims)


def _may_hide_late_data(part: Part) -> bool:
    """Return whether a variable is a mean over dates or members, which skips the empty ones."""
    return part.time.dim in part.binned or bool(_averaged_ensemble_dims(part))


def _averaged_ensemble_dims(part: Part) -> list[str]:
    """Return the dimensions that a variable is a mean over, other than those of the map."""
    stored = part.stored
    dims = [dim for dim in stored.dims if dim not in part.dims]
    for coordinate in stored.grid.coords.values():
        if axes.find_axis_kind(coordinate) not in (None, "vertical", "time"):
            dims = [dim for dim in dims if dim not in coordinate.dims]
    return dims


def _find_last_date(field: Field, member: tuple[int, ...]) -> str | None:
    """Return the last date at which all of a member's series have values, if any are empty."""
    last_dates = map(find_last_date_with_values, _series_of(field, member))
    known = [date for date in last_dates if date is not None]
    return str(min(known)) if known else None


def _series_of(field: Field, member: tuple[int, ...]) -> Iterator[Part]:
    """Yield the stored series of maps that a member is made from: by variable and ensemble."""
    for part in field.parts:
        stored = part.stored  # before any mean
        sizes = stored.array.sizes
        of_member = {
            dim: position
            for dim, position in zip(field.sample_dims, member, strict=False)
            if sizes.get(dim) == part.array.sizes[dim]
        }
        averaged = _averaged_ensemble_dims(part)
        for index in np.ndindex(*(sizes[dim] for dim in averaged)):
            positions = of_member | dict(zip(averaged, index, strict=True))
            yield stored.isel({dim: np.array([position]) for dim, position in positions.items()})


def _is_complete_by(
    last_date: str, field: Field, open_field: FieldOpener, options: Options
) -> Array:
    """Return, for each of a field's dates, whether it needs no stored date after that one."""
    select = dict(options.select or {})
    first_date = select["time"][0] if select.get("time") else None
    select["time"] = (first_date, last_date)

    # Opened only that far, the source lacks the period that is still under way.
    try:
        arrived = open_field(replace(options, select=select))
    except UnavailableError:
        raise
    except InputError:  # it did open whole, so now it is too short for one mean or for the filter
        return np.zeros(field.time.size, bool)
    return np.isin(field.time.values, arrived.time.values)
