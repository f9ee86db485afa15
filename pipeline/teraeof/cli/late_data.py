"""Keeping out of an appended index what late data would change.

A value that ``--append`` has written is never revised. So a sample stays blank until all its
variables have come, and a mean until the last date of its period has. An archive's time axis may
run ahead of its values, with NaN at the dates to come, and each *member* may be behind by itself.
A member is one label along each sample dimension but time.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import xarray as xr

from teraeof.options import Options
from teraeof.sources.field import Field
from teraeof.sources.part_reader import find_last_date_with_values


def open_arrived(
    open_field: Callable[[Options], Field], options: Options, takes_means: bool
) -> tuple[Field, xr.DataArray]:
    """Open a source to append from, and return it with whether each of its samples is whole."""
    field = open_field(options)
    is_whole = np.ones(field.sample_shape, bool)
    if not takes_means:
        return field, xr.DataArray(is_whole, dims=field.sample_dims)

    # Opened only up to a member's last date, the source lacks the period that is still under way.
    last_dates = {
        member: _find_last_date(field, member) for member in np.ndindex(is_whole.shape[:-1])
    }
    for last_date in filter(None, set(last_dates.values())):
        arrived = open_field(_ending_at(options, last_date))
        has_arrived = np.isin(field.time.values, arrived.time.values)
        for member, its_last_date in last_dates.items():
            if its_last_date == last_date:
                is_whole[member] = has_arrived
    return field, xr.DataArray(is_whole, dims=field.sample_dims)


def _find_last_date(field: Field, member: tuple[int, ...]) -> str | None:
    """Return the last date at which all of a member's variables have values, if any are empty."""
    last_dates = []
    for part in field.parts:
        stored = part.stored  # before any mean
        positions = {
            dim: np.array([position])
            for dim, position in zip(field.sample_dims, member, strict=False)
            if stored.array.sizes.get(dim) == part.array.sizes[dim]
        }
        last_date = find_last_date_with_values(stored.isel(positions))
        if last_date is not None:
            last_dates.append(last_date)
    return str(min(last_dates)) if last_dates else None


def _ending_at(options: Options, last_date: str) -> Options:
    """Return the options with their selection of dates cut off after that one."""
    select = dict(options.select or {})
    first_date = select["time"][0] if select.get("time") else None
    select["time"] = (first_date, last_date)
    return replace(options, select=select)
