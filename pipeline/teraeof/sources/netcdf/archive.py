"""Many netCDF files as one lazy dataset, joined along time."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf import axes, grids, times
from teraeof.cf.variables import LAZY, with_coordinates
from teraeof.errors import InputError
from teraeof.sources.lazy_variables import lazy_variable, refused_variable
from teraeof.sources.netcdf.checks import fault_of, odd_one
from teraeof.sources.netcdf.chunks import Segment, unpacked
from teraeof.sources.netcdf.index import PACKING, File, FileIndex, Wanted, blamed, opened
from teraeof.sources.netcdf.indexing import indexes_of
from teraeof.sources.netcdf.layouts import FileVariable, UnusualFileError
from teraeof.sources.netcdf.reader import NetCDFReader
from teraeof.sources.readers import as_index

Choice = Callable[[xr.DataArray], Array]  # which of some dates are wanted
_REMEDY = "Mend the file or leave it out, or join the files with xarray and pass the array."


class _Dated(NamedTuple):
    """A file, and the decoded values of its coordinates along time."""

    stored: FileIndex
    labels: dict[str, Array]


def open_archive(
    files: Sequence[File], group: str = "", is_wanted: Choice | None = None
) -> xr.Dataset:
    """Files with no date that ``is_wanted`` are neither checked nor read."""
    template = whole_file(files[0], group)
    time = _time_of(template)
    wanted = Wanted(group, str(time.dims[0]), frozenset(map(str, template.coords)))
    dated = _dated(indexes_of(files, wanted), str(time.name))
    if is_wanted is not None:
        dated = _chosen(dated, str(time.name), is_wanted)
    dated.sort(key=lambda one: one.labels[str(time.name)].min())
    odd_and_usual = odd_one(dated, lambda one: one.stored.grid)
    if (first := (odd_and_usual[1] if odd_and_usual else dated[0]).stored.file) != files[0]:
        template = whole_file(first, group)
    _check_grids(dated, template, first, wanted, str(time.name))
    return _joined(dated, template, wanted, str(time.name))


def whole_file(file: File, group: str) -> xr.Dataset:
    """One file as xarray would open it, with the fields lazy and all else loaded."""
    variables = {}
    with blamed(file), opened(file, group) as found:
        for name, (_, describe, read) in found.items():
            stored = describe()
            if len(stored.dims) > 1 and stored.dtype.kind in "iuf" and all(stored.shape):
                if stored.layout is None:
                    raise UnusualFileError(f"{name} is stored in an unusual way")
                reader = NetCDFReader(
                    name, [Segment(file, stored)], 0, Wanted(group, stored.dims[0])
                )
                variables[name] = _lazy(reader, stored.attrs)
            elif stored.dtype.kind in "iufSO":
                variables[name] = xr.Variable(stored.dims, read(), stored.attrs)
        return with_coordinates(xr.decode_cf(xr.Dataset(variables), **LAZY))


def _lazy(reader: NetCDFReader, attrs: dict[Any, Any]) -> xr.Variable:
    kept = {key: value for key, value in attrs.items() if key not in PACKING}
    return lazy_variable(reader, reader.segments[0].variable.dims, reader.edges, reader.dtype, kept)


def _time_of(template: xr.Dataset) -> xr.DataArray:
    found = [
        one for one in template.coords.values() if one.ndim == 1 and axes.kind_of(one) == "time"
    ]
    found = [one for one in found if one.name in one.dims] or found
    if len({one.dims for one in found}) != 1:
        raise UnusualFileError("there is not exactly one time axis")
    return found[0]


def _dated(indexes: list[FileIndex], time: str) -> list[_Dated]:
    """Each file may count its dates from an epoch of its own."""
    for index in indexes:
        if time not in index.values:
            raise InputError(
                f"{index.file.name} has no {time} axis, as the other files do. {_REMEDY}"
            )
    indexes = [index for index in indexes if index.values[time].size]
    if not indexes:
        raise InputError("The files hold no date.")
    dated = [_Dated(index, {}) for index in indexes]
    for name in set.intersection(*(set(index.values) for index in indexes)):
        alike = defaultdict(list)
        for one in dated:
            alike[repr(one.stored.variables[name].attrs), one.stored.variables[name].dtype].append(
                one
            )
        for group in alike.values():
            stored = [one.stored.values[name] for one in group]
            values = _decoded(group[0].stored.variables[name], np.concatenate(stored))
            for one, own in zip(
                group, np.split(values, np.cumsum([len(a) for a in stored])), strict=False
            ):
                one.labels[name] = own

    def kind(one: _Dated) -> str:
        dates, attrs = one.labels[time], one.stored.variables[time].attrs
        if dates.dtype.kind in "iuf":
            return f"numbers in {attrs.get('units', 'no unit')!r}"
        return f"dates of the {getattr(dates[0], 'calendar', 'standard')} calendar"

    if found := odd_one(dated, kind):
        odd, usual = (f"{one.stored.file.name} holds {kind(one)}" for one in found)
        raise InputError(f"The time axis of {odd}, and that of {usual}. {_REMEDY}")
    return dated


def _decoded(variable: FileVariable, stored: Array) -> Array:
    if stored.dtype.kind not in "iuf":
        return stored
    attrs = {key: value for key, value in variable.attrs.items() if key not in PACKING}
    return times.decoded(xr.Variable("time", unpacked(variable, stored), attrs)).values


def _chosen(dated: list[_Dated], time: str, is_wanted: Choice) -> list[_Dated]:
    dates = [one.labels[time] for one in dated]
    inside = is_wanted(xr.DataArray(np.concatenate(dates), name=time))
    hits = np.logical_or.reduceat(inside, np.cumsum([0, *map(len, dates[:-1])]))
    return [one for one, hit in zip(dated, hits, strict=True) if hit] or dated


def _check_grids(
    dated: list[_Dated], template: xr.Dataset, first: File, wanted: Wanted, time: str
) -> None:
    """Digests that differ may still stand for one grid, stored in another precision."""
    ours = template.drop_dims(str(wanted.along)).coords.to_dataset()
    usual = next(one.stored.grid for one in dated if one.stored.file == first)
    for one in {one.stored.grid: one for one in dated[::-1] if one.stored.grid != usual}.values():
        theirs = whole_file(one.stored.file, wanted.group).drop_dims(str(wanted.along))
        for dim in ours.dims.keys() & theirs.dims.keys():
            if problem := grids.difference(ours, theirs, dim):
                if any(
                    other.stored.grid == usual and _overlap(one, other, time) for other in dated
                ):
                    raise UnusualFileError("the files are tiles of one grid")
                raise InputError(
                    f"{one.stored.file.name} is on another grid than {first.name}: "
                    f"{problem}. {_REMEDY}"
                )


def _overlap(one: _Dated, other: _Dated, time: str) -> bool:
    shares_fields = any(
        len(v.dims) > 2 and k in other.stored.variables for k, v in one.stored.variables.items()
    )
    return shares_fields and np.array_equal(one.labels[time], other.labels[time])


def _joined(dated: list[_Dated], template: xr.Dataset, wanted: Wanted, time: str) -> xr.Dataset:
    """Files may divide the variables among them, as well as the dates."""
    along = str(wanted.along)
    holders = defaultdict[str, list[_Dated]](list)
    for one in dated:
        for name, variable in one.stored.variables.items():
            if len(variable.dims) > 1 and variable.dtype.kind in "iuf":
                holders[name].append(one)
    dates, firsts = np.unique(
        np.concatenate([one.labels[time] for one in dated]), return_index=True
    )
    dataset = template.drop_dims(along)
    for name in dated[0].labels.keys() & template.variables.keys():
        values = np.concatenate([one.labels[name] for one in dated])[firsts]
        attrs = times.decoded(template[name].variable).attrs
        dataset = dataset.assign_coords({name: (along, values, attrs)})
    for name, own in holders.items():
        like = (
            template if name in template.variables else whole_file(own[0].stored.file, wanted.group)
        )
        if like is not template:
            dataset = dataset.merge(like.drop_dims(along), compat="override", join="override")
        stored = like[name].variable
        if fault := fault_of(name, [one.stored for one in own], along) or _misdated(
            name, own, dated, time, dates
        ):
            made = refused_variable(stored, {along: len(dates)}, f"{fault} {_REMEDY}")
        else:
            made = _across_files(name, own, stored, wanted, time)
        made.encoding = {
            key: value for key, value in stored.encoding.items() if key == "coordinates"
        }
        dataset = (
            dataset.assign_coords({name: made})
            if name in like.coords
            else dataset.assign({name: made})
        )
    return dataset


def _misdated(
    name: str, own: list[_Dated], dated: list[_Dated], time: str, dates: Array
) -> str | None:
    """Whether the variable has each of the archive's dates exactly once."""
    for one in own:
        variable = one.stored.variables[name]
        if variable.shape[variable.dims.index(one.stored.variables[time].dims[0])] != len(
            one.labels[time]
        ):
            return f"In {one.stored.file.name}, {name} has not been written for every date."
    places = dates.searchsorted(np.concatenate([one.labels[time] for one in own]))
    counts = np.bincount(places, minlength=len(dates))
    if not (wrong := np.flatnonzero(counts != 1)).size:
        return None
    date, is_repeated = dates[wrong[0]], counts[wrong[0]] > 1
    files = [
        one.stored.file.name for one in (own if is_repeated else dated) if date in one.labels[time]
    ]
    if is_repeated:
        return f"{name} has the duplicate date {times.label(date)}, in {' and '.join(files[:2])}."
    return f"{files[0]} has no {name}, and no other file has it for {times.label(date)}."


def _across_files(
    name: str, own: list[_Dated], like: xr.Variable, wanted: Wanted, time: str
) -> xr.Variable:
    segments = [Segment(one.stored.file, one.stored.variables[name]) for one in own]
    if any(one.variable.layout is None for one in segments):
        raise UnusualFileError(f"{name} is stored in an unusual way")
    reader = NetCDFReader(name, segments, like.get_axis_num(str(wanted.along)), wanted)
    order = np.argsort(np.concatenate([one.labels[time] for one in own]), kind="stable")
    return _lazy(reader, like.attrs).isel({str(wanted.along): as_index(order)})
