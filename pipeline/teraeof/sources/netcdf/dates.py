"""The dates of an archive's files, and which of the files are wanted."""

from collections import defaultdict
from itertools import compress
from typing import Any, NamedTuple

import cftime
import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.time import calendars, time_units, times
from teraeof.cf.time.time_units import Decoder
from teraeof.errors import InputError
from teraeof.sources.netcdf.checks import odd_one
from teraeof.sources.netcdf.chunks import unpacked
from teraeof.sources.netcdf.index import PACKING, FileIndex

REMEDY = "Mend the file or leave it out, or join the files with xarray and pass the array."


class Interest(NamedTuple):
    """What is wanted of an archive. Other files are neither checked nor read."""

    variable: str | None = None
    period: tuple[Any, Any] | None = None
    member: str | None = None  # the user's name for a dimension over files of the same dates
    decoded: Decoder = time_units.decoded


class Dated(NamedTuple):
    """A file, and the decoded values of its coordinates along time."""

    stored: FileIndex
    labels: dict[str, Array]


def dated_files(indexes: list[FileIndex], time: str, decoded: Decoder) -> list[Dated]:
    """In the order of their dates. Each file may count them from an epoch of its own."""
    dated = [Dated(index, {}) for index in indexes if index.values[time].size]
    if not dated:
        raise InputError("The files hold no date.")
    for name in set.intersection(*(set(one.stored.values) for one in dated)):
        _decode(dated, name, time, decoded)
        _beyond_numpy(dated, name)

    def kind(one: Dated) -> str:
        dates, attrs = one.labels[time], one.stored.variables[time].attrs
        if not times.is_dated(xr.DataArray(dates)):
            return (
                f"numbers in {attrs.get('units', 'no unit')!r} {attrs.get('calendar', '')}".strip()
            )
        return f"dates of the {getattr(dates[0], 'calendar', 'standard')} calendar"

    if found := odd_one(dated, kind):
        odd, usual = (f"{one.stored.file.name} holds {kind(one)}" for one in found)
        raise InputError(f"The time axis of {odd}, and that of {usual}. {REMEDY}")
    return sorted(dated, key=lambda one: one.labels[time].min())


def _decode(dated: list[Dated], name: str, time: str, decoded: Decoder) -> None:
    """Files that count alike are decoded together, since each call has its price."""
    alike = defaultdict(list)
    for one in dated:
        variables = one.stored.variables
        variable = variables[name]
        if one.stored.values[name].ndim > 1 and "since" not in str(variable.attrs.get("units")):
            counted = {k: v for k, v in variables[time].attrs.items() if k not in PACKING}
            variable = variable._replace(attrs=variable.attrs | counted)  # bounds (CF 7.1)
        alike[repr(variable.attrs), variable.dtype].append((one, variable))
    for group in alike.values():
        stored, variable = [one.stored.values[name] for one, _ in group], group[0][1]
        values = np.concatenate(stored)
        values = unpacked(variable, values) if values.dtype.kind in "iuf" else values
        attrs = {key: value for key, value in variable.attrs.items() if key not in PACKING}
        whole = xr.Variable(variable.dims[: values.ndim], values, attrs)
        dates = decoded(whole, time if values.ndim > 1 else name).values
        ends = np.cumsum(list(map(len, stored)))[:-1]
        for (one, _), own in zip(group, np.split(dates, ends), strict=True):
            one.labels[name] = own


def _beyond_numpy(dated: list[Dated], name: str) -> None:
    """If some files pass the year 2262, xarray has given those alone cftime's dates."""
    known = (getattr(one.labels[name].flat[0], "calendar", "") for one in dated)
    calendar = next((one for one in known if one in calendars.GREGORIAN), "")
    for one in dated if calendar else ():
        if (dates := one.labels[name]).dtype.kind == "M":
            seconds = dates.astype("datetime64[s]").astype(np.int64)
            one.labels[name] = cftime.num2date(seconds, "seconds since 1970-01-01", calendar)


def _in_period(dated: list[Dated], name: str, period: tuple[Any, Any]) -> Array:
    """For each file. Of bounds, the middle counts."""
    dates = np.concatenate([one.labels[name] for one in dated])
    if dates.ndim > 1:
        dates = calendars.add_days(
            dates[:, 0], calendars.days_between(dates[:, 0], dates[:, -1]) / 2
        )
    inside = times.within(xr.DataArray(dates, name=name), period)
    return np.logical_or.reduceat(
        inside, np.cumsum([0, *(len(o.labels[name]) for o in dated[:-1])])
    )


def of_interest(dated: list[Dated], time: str, interest: Interest) -> list[Dated]:
    """If none is, all are kept, so that the selection's own error can say what there is."""
    if interest.period is not None:
        others = (k for k, v in dated[0].labels.items() if times.is_dated(xr.DataArray(v)))
        hits = np.any([_in_period(dated, name, interest.period) for name in {time, *others}], 0)
        dated = list(compress(dated, hits)) or dated
    if not (holders := [one for one in dated if interest.variable in one.stored.variables]):
        return dated
    held = np.unique(np.concatenate([one.labels[time] for one in holders]))
    for one in (one for one in dated if interest.variable not in one.stored.variables):
        first, last = one.labels[time].min(), one.labels[time].max()
        if 0 < held.searchsorted(first) == held.searchsorted(last, "right") < len(held):
            raise InputError(
                f"{one.stored.file.name} has no {interest.variable}, and no other file has it for "
                f"{times.label(first)}. {REMEDY}"
            )
    return holders
