"""The dates of an archive's files, and which of the files are wanted."""

from collections import defaultdict
from collections.abc import Callable
from itertools import compress
from typing import Any, NamedTuple

import cftime
import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf import times
from teraeof.errors import InputError
from teraeof.sources.netcdf.checks import odd_one
from teraeof.sources.netcdf.chunks import unpacked
from teraeof.sources.netcdf.index import PACKING, FileIndex
from teraeof.sources.netcdf.layouts import FileVariable

REMEDY = "Mend the file or leave it out, or join the files with xarray and pass the array."


class Interest(NamedTuple):
    """What is wanted of an archive. Other files are neither checked nor read."""

    variable: str | None = None
    period: tuple[Any, Any] | None = None


class Dated(NamedTuple):
    """A file, and the decoded values of its coordinates along time."""

    stored: FileIndex
    labels: dict[str, Array]


def dated_files(indexes: list[FileIndex], time: str) -> list[Dated]:
    """In the order of their dates. Each file may count them from an epoch of its own."""
    dated = [Dated(index, {}) for index in indexes if index.values[time].size]
    if not dated:
        raise InputError("The files hold no date.")
    for name in set.intersection(*(set(one.stored.values) for one in dated)):
        _decode(dated, name, _decoded)
    if {one.labels[time].dtype.kind for one in dated} == {
        "M",
        "O",
    }:  # some lie beyond NumPy's range
        _decode(dated, time, _as_cftime)

    def kind(one: Dated) -> str:
        dates, attrs = one.labels[time], one.stored.variables[time].attrs
        if dates.dtype.kind in "iuf":
            return f"numbers in {attrs.get('units', 'no unit')!r}"
        return f"dates of the {getattr(dates[0], 'calendar', 'standard')} calendar"

    if found := odd_one(dated, kind):
        odd, usual = (f"{one.stored.file.name} holds {kind(one)}" for one in found)
        raise InputError(f"The time axis of {odd}, and that of {usual}. {REMEDY}")
    return sorted(dated, key=lambda one: one.labels[time].min())


def _decode(dated: list[Dated], name: str, decoder: Callable[[FileVariable, Array], Array]) -> None:
    """Files that count alike are decoded together, since each call has its price."""
    alike = defaultdict(list)
    for one in dated:
        variable = one.stored.variables[name]
        alike[repr(variable.attrs), variable.dtype].append(one)
    for group in alike.values():
        stored = [one.stored.values[name] for one in group]
        values = decoder(group[0].stored.variables[name], np.concatenate(stored))
        ends = np.cumsum(list(map(len, stored)))[:-1]
        for one, own in zip(group, np.split(values, ends), strict=True):
            one.labels[name] = own


def _decoded(variable: FileVariable, stored: Array) -> Array:
    if stored.dtype.kind not in "iuf":
        return stored
    attrs = {key: value for key, value in variable.attrs.items() if key not in PACKING}
    return times.decoded(xr.Variable("time", unpacked(variable, stored), attrs)).values


def _as_cftime(variable: FileVariable, stored: Array) -> Array:
    attrs = variable.attrs
    return cftime.num2date(
        unpacked(variable, stored), attrs["units"], attrs.get("calendar", "standard")
    )


def of_interest(dated: list[Dated], time: str, interest: Interest) -> list[Dated]:
    """If none is, all are kept, so that the selection's own error can say what there is."""
    if interest.period is not None:
        dates = [one.labels[time] for one in dated]
        inside = times.within(xr.DataArray(np.concatenate(dates), name=time), interest.period)
        hits = np.logical_or.reduceat(inside, np.cumsum([0, *map(len, dates[:-1])]))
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
