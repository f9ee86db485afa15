"""Keeping out of an appended index what late data would change.

A value that ``--append`` has written is never revised. So a sample stays blank until all its
variables and layers have come, and a mean until its last date has. An archive's time axis may run
ahead of its values, with NaN at the dates to come, and each member or layer may be behind by
itself. A *member* is one label along each sample dimension but time. A *layer* is one of several
maps of a variable in one sample, such as a level. Values are taken to come in order of date.
"""

from collections.abc import Callable, Hashable, Iterator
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
    """Return whether all that each sample is made from has come. ``options`` opened the field."""
    is_whole = xr.DataArray(np.ones(field.sample_shape, bool), dims=field.sample_dims)
    if not any(part.time.dim in part.binned or _layer_dims(part) for part in field.parts):
        return is_whole  # an empty sample or variable shows by itself when it is projected

    # A member that is empty at all the selected dates is late only if it has earlier values.
    select = dict(options.select or {})
    from_start = field
    if select.get("time"):
        select["time"] = (None, select["time"][1])
        from_start = open_field(replace(options, select=select))

    members = list(np.ndindex(field.sample_shape[:-1]))
    last_dates = {member: _find_last_date(from_start, member) for member in members}
    for last_date in filter(None, set(last_dates.values())):
        has_arrived = _is_complete_by(last_date, field, open_field, options)
        for member, its_last_date in last_dates.items():
            if its_last_date == last_date:
                is_whole[member] = has_arrived

    # Where layers are part of the patterns, a late one would be a gap. Then the whole date waits.
    if any(dim in part.dims for part in field.parts for dim in _layer_dims(part)):
        is_whole &= is_whole.all(field.sample_dims[:-1])
    return is_whole


def _layer_dims(part: Part) -> list[str]:
    """Return the dimensions, such as levels or an ensemble, along which a sample has several maps.

    Without horizontal coordinates, only one that has been averaged over is taken for such.
    """
    stored = part.stored  # before any mean
    horizontal_dims: set[Hashable] = set()
    for coordinate in stored.grid.coords.values():
        if axes.find_axis_kind(coordinate) in ("latitude", "longitude", "x", "y"):
            horizontal_dims.update(coordinate.dims)

    if not horizontal_dims:
        horizontal_dims.update(part.dims)
    return [dim for dim in stored.space_dims if dim not in horizontal_dims]


def _find_last_date(field: Field, member: tuple[int, ...]) -> str | None:
    """Return the last date at which all of a member's series have values, if any are empty."""
    last_dates = map(find_last_date_with_values, _series_of(field, member))
    known = [date for date in last_dates if date is not None]
    return str(min(known)) if known else None


def _series_of(field: Field, member: tuple[int, ...]) -> Iterator[Part]:
    """Yield the stored series of maps that a member is made from: by variable and layer."""
    for part in field.parts:
        stored = part.stored  # before any mean
        sizes = stored.array.sizes
        of_member = {
            dim: position
            for dim, position in zip(field.sample_dims, member, strict=False)
            if sizes.get(dim) == part.array.sizes[dim]
        }
        layer_dims = _layer_dims(part)
        for layer in np.ndindex(*(sizes[dim] for dim in layer_dims)):
            positions = of_member | dict(zip(layer_dims, layer, strict=True))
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
