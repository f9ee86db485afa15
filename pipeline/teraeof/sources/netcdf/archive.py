"""Many netCDF files as one lazy dataset, joined along time."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf import axes
from teraeof.cf.sample_times import is_lead
from teraeof.cf.time import time_units, times
from teraeof.errors import InputError
from teraeof.sources.lazy.xarray_variables import refused_variable
from teraeof.sources.netcdf import members
from teraeof.sources.netcdf.checks import fault_of, grid_difference, odd_one
from teraeof.sources.netcdf.chunks import Segment
from teraeof.sources.netcdf.common_terms import in_common_terms
from teraeof.sources.netcdf.dates import REMEDY, Dated, Interest, dated_files, of_interest
from teraeof.sources.netcdf.index import File, Wanted
from teraeof.sources.netcdf.indexing import indexes_of
from teraeof.sources.netcdf.layouts import UnusualFileError
from teraeof.sources.netcdf.reader import NetCDFReader
from teraeof.sources.netcdf.single_file import lazy_field, time_axis, whole_file
from teraeof.sources.readers import as_index

_TRIED = 20  # files, for one that has a time axis


def open_archive(files: Sequence[File], group: str, interest: Interest) -> xr.Dataset:
    """A file with no time axis, such as one of cell areas, is passed over."""
    for like in files[:_TRIED]:
        if found := time_axis(template := whole_file(like, Wanted(group)), group):
            break
    else:
        raise UnusualFileError("there is not exactly one time axis")
    time, wanted = found
    template = whole_file(like, wanted) if wanted.lifted else template
    indexes = indexes_of(files, wanted)
    for file in (one.file for one in indexes if time not in one.values):
        held = whole_file(file, Wanted(group)).data_vars
        if set(held) & {interest.variable, *axes.data_names(template)}:
            raise InputError(f"{file.name} has no {time} axis, as the other files do. {REMEDY}")
    if any(map(is_lead, template.coords.values())):  # then a file's dates are not its samples'
        interest = interest._replace(period=None)
    dated = dated_files([one for one in indexes if time in one.values], time, interest.decoded)
    dated = of_interest(dated, time, interest)
    odd_and_usual = odd_one(dated, lambda one: one.stored.grid)
    if (first := (odd_and_usual[1] if odd_and_usual else dated[0]).stored.file) != like:
        template = whole_file(first, wanted)
        if not set(template.coords) <= wanted.labels:  # which have not been compared
            others = (one.stored.file for one in dated if one.stored.file != first)
            return open_archive([first, *others], group, interest)
    _check_grids(dated, template, first, wanted, time)
    join = partial(_joined, template=template, wanted=wanted, time=time)
    dataset = members.joined(dated, time, wanted, interest.member, join)
    dataset.encoding["opened_for"] = interest.variable
    return dataset


def _check_grids(
    dated: list[Dated], template: xr.Dataset, first: File, wanted: Wanted, time: str
) -> None:
    """Digests that differ may still stand for one grid, stored in another precision."""
    ours = template.drop_dims(str(wanted.along)).coords.to_dataset()
    usual = next(one.stored.grid for one in dated if one.stored.file == first)
    for one in {one.stored.grid: one for one in dated[::-1] if one.stored.grid != usual}.values():
        theirs = whole_file(one.stored.file, wanted).drop_dims(str(wanted.along))
        fields = {name for name, v in one.stored.variables.items() if len(v.dims) > 2}
        if not (problem := grid_difference(ours, theirs, bool(fields & set(template.data_vars)))):
            continue
        if any(other.stored.grid == usual and _overlap(one, other, time) for other in dated):
            raise UnusualFileError("the files are tiles of one grid")
        raise InputError(
            f"{one.stored.file.name} is on another grid than {first.name}: {problem}. {REMEDY}"
        )


def _overlap(one: Dated, other: Dated, time: str) -> bool:
    shares_fields = any(
        len(v.dims) > 2 and k in other.stored.variables for k, v in one.stored.variables.items()
    )
    return shares_fields and np.array_equal(one.labels[time], other.labels[time])


def _joined(dated: list[Dated], template: xr.Dataset, wanted: Wanted, time: str) -> xr.Dataset:
    """Files may divide the variables among them, as well as the dates."""
    along = str(wanted.along)
    holders = defaultdict[str, list[Dated]](list)
    for one in dated:
        for name, variable in one.stored.variables.items():
            if len(variable.dims) > 1 and variable.dtype.kind in "iuf" and name not in one.labels:
                holders[name].append(one)
    dates, firsts = np.unique(
        np.concatenate([one.labels[time] for one in dated]), return_index=True
    )
    dataset = template.drop_dims(along)
    for name in dated[0].labels.keys() & template.variables.keys():
        values = np.concatenate([one.labels[name] for one in dated])[firsts]
        labels = xr.Variable(template[name].dims, values, template[name].attrs)
        if times.is_dated(labels):
            attrs = time_units.decoded(template[name].variable, name).attrs
            labels.attrs = {k: v for k, v in attrs.items() if k not in time_units.ENCODING_ATTRIBUTES}
        is_label = name in template.coords
        dataset = (
            dataset.assign_coords({name: labels}) if is_label else dataset.assign({name: labels})
        )
    for name, own in holders.items():
        like = template if name in template.variables else whole_file(own[0].stored.file, wanted)
        if like is not template:
            dataset = dataset.merge(like.drop_dims(along), compat="override", join="override")
        stored = like[name].variable
        if fault := fault_of(name, [one.stored for one in own], along) or _misdated(
            name, own, dated, time, dates
        ):
            made = refused_variable(stored, {along: len(dates)}, f"{fault} {REMEDY}")
        else:
            made = _across_files(name, own, stored, wanted, time)
        made.encoding |= {
            key: value for key, value in stored.encoding.items() if key == "coordinates"
        }
        dataset = (
            dataset.assign_coords({name: made})
            if name in like.coords
            else dataset.assign({name: made})
        )
    return dataset


def _misdated(
    name: str, own: list[Dated], dated: list[Dated], time: str, dates: Array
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
    name: str, own: list[Dated], like: xr.Variable, wanted: Wanted, time: str
) -> xr.Variable:
    segments = [Segment(one.stored.file, one.stored.variables[name]) for one in own]
    if any(one.variable.layout is None for one in segments):
        raise UnusualFileError(f"{name} is stored in an unusual way")
    axis = like.get_axis_num(str(wanted.along))
    segments, attrs = in_common_terms(NetCDFReader(name, segments, axis, wanted), like.attrs)
    order = np.argsort(np.concatenate([one.labels[time] for one in own]), kind="stable")
    made = lazy_field(NetCDFReader(name, segments, axis, wanted), attrs)
    made.encoding = {"dtype": made.dtype}  # the valid range is unpacked already
    return made.isel({str(wanted.along): as_index(order)})
