"""Joining files that have each been opened as a dataset, whatever their format and conventions.

They may differ in the names and the order of their axes, their range of longitudes and their units.
Their values are not read, and their stored chunks can still be read directly.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from teraeof.cf import axes
from teraeof.cf.time import labels as time_labels
from teraeof.cf.time import leads
from teraeof.errors import InputError
from teraeof.sources.archives import common_units, side_files
from teraeof.sources.archives.assembly import Assembly, Concatenated
from teraeof.sources.archives.checks import (
    REMEDY,
    conform_grid,
    find_odd_and_usual,
    other_grid_error,
)
from teraeof.sources.archives.common_units import describe_form
from teraeof.sources.archives.dated_files import DatedFile, assign_keys, select_files, unify_dates
from teraeof.sources.archives.interest import ArchiveSelection
from teraeof.sources.archives.scalar_time import expand_scalar_time
from teraeof.sources.archives.stacking import concatenate_lazily
from teraeof.sources.archives.starts import open_hindcast
from teraeof.sources.archives.tiles import combine_by_labels


def join_datasets(datasets: Mapping[str, xr.Dataset], interest: ArchiveSelection) -> xr.Dataset:
    """Return the datasets of some files, which are given by name and with dates, as one."""
    names = list(datasets)
    if len(names) == 1 or not any(map(axes.find_data_names, datasets.values())):
        return datasets[names[0]]  # which, without any field, says what it has instead
    hindcast = open_hindcast(names, lambda number: datasets[names[number]], interest)
    if hindcast is not None:
        return hindcast

    datasets = {name: expand_scalar_time(one, interest) for name, one in datasets.items()}
    times = {name: _find_time(one, interest.variable) for name, one in datasets.items()}
    in_time = {name: time for name, time in times.items() if time is not None}
    if not in_time:
        return combine_by_labels(datasets)

    # The axis takes the names that it has in the first file.
    first_name, time = next(iter(in_time.items()))
    time_name, time_dim = str(time.name), str(time.dims[0])
    bounds = time_labels.find_bounds_name(datasets[first_name], time)
    sides = {name: one for name, one in datasets.items() if name not in in_time}
    for name, side in sides.items():
        fields = {str(interest.variable), *axes.find_data_names(datasets[first_name])}
        side_files.check_has_no_field(name, side, fields, time_name)

    renamed = {
        name: _rename_time(datasets[name], its_time, time, bounds)
        for name, its_time in in_time.items()
    }
    files = _date_files(renamed, time_name, time_dim, bounds, interest)
    files, template = _conform_files(files, time_dim)
    if template is None:
        tiles = combine_by_labels({dated.name: dated.stored for dated in files})
        tiles.encoding["opened_for"] = interest.variable
        return side_files.merge_side_files(tiles, sides, interest.account)

    concatenate = partial(_concatenate, time_dim=time_dim, allow_absent=interest.allow_absent)
    assembly = Assembly(
        template, time_name, time_dim, interest, lambda dated: dated.stored, concatenate
    )
    return side_files.merge_side_files(assembly.join(files), sides, interest.account)


def _find_time(dataset: xr.Dataset, variable: str | None) -> xr.DataArray | None:
    """Return the labels of a file's time axis, or None if it has no such axis with labels."""
    fields = axes.find_data_names(dataset)
    if not fields:
        return None
    array = dataset[variable if variable in dataset.data_vars else fields[0]]
    try:
        dim = axes.find_time_dimension(array)
    except InputError:
        return None
    name = time_labels.find_time_labels(array, (dim,)).name
    return dataset[name] if name in dataset.coords else None


def _rename_time(
    dataset: xr.Dataset, its_time: xr.DataArray, time: xr.DataArray, bounds: str | None
) -> xr.Dataset:
    """Return a file with the archive's names for its time, that time's dimension and its bounds."""
    (its_dim,), (dim,) = its_time.dims, time.dims
    its_bounds = time_labels.find_bounds_name(dataset, its_time)
    if (its_time.name, its_dim, its_bounds) == (time.name, dim, bounds):
        return dataset

    # The labels are taken off first, since they may be a dimension's own in only one of the files.
    labels = xr.Variable((dim,), its_time.values, its_time.attrs)
    dataset = dataset.drop_vars({its_time.name, its_dim, time.name, dim}, errors="ignore")
    if its_dim != dim:
        dataset = dataset.rename_dims({its_dim: dim})
    if bounds and its_bounds:
        dataset = dataset.rename_vars({its_bounds: bounds})
        labels.attrs["bounds"] = bounds
    return dataset.assign_coords({time.name: labels})


def _date_files(
    datasets: Mapping[str, xr.Dataset],
    time: str,
    time_dim: str,
    bounds: str | None,
    interest: ArchiveSelection,
) -> list[DatedFile]:
    """Return the files that have the wanted variable and period, in the order of their dates."""
    empty = [name for name, dataset in datasets.items() if not dataset.sizes[time_dim]]
    interest.account.set_aside(empty, "no dates")
    datasets = {name: dataset for name, dataset in datasets.items() if name not in empty}
    if not datasets:
        raise InputError("The files hold no date.")

    # The labels along time that every file has.
    each_names = [
        {str(name) for name, coordinate in one.coords.items() if coordinate.dims == (time_dim,)}
        | ({bounds} if bounds and bounds in one.variables else set())
        for one in datasets.values()
    ]
    shared_names = set.intersection(*each_names)

    files = []
    for number, (name, dataset) in enumerate(datasets.items()):
        dataset = dataset.drop_vars(each_names[number] - shared_names)
        labels = {key: dataset[key].transpose(time_dim, ...).values for key in shared_names}
        files.append(DatedFile(name, number, dataset, _get_in_time(dataset, time_dim), labels))
    unify_dates(files, time)
    files = assign_keys(files, time, bounds)

    # A forecast's file is dated by its start, but may be valid in the period. So keep all of them.
    if any(map(leads.is_lead, files[0].stored.coords.values())):
        interest = replace(interest, period=None)
    return select_files(files, time, interest)


def _get_in_time(dataset: xr.Dataset, time_dim: str) -> dict[str, xr.Variable]:
    """Return a dataset's variables that vary in time."""
    return {str(name): one for name, one in dataset.variables.items() if time_dim in one.dims}


def _conform_files(
    files: list[DatedFile], time_dim: str
) -> tuple[list[DatedFile], xr.Dataset | None]:
    """Return the files in the terms of the commonest grid, and the first dataset on that grid.

    If they are tiles of a larger grid, return them as they are, and None. Raise if one is on
    another grid.
    """
    grids = {dated: _summarise_grid(dated.stored, time_dim) for dated in files}
    _, usual = find_odd_and_usual(files, key=grids.get) or (None, files[0])

    conformed = []
    for dated in files:
        if grids[dated] == grids[usual]:
            conformed.append(dated)
            continue
        shared = dated.variables.keys() & usual.variables.keys()
        has_same_fields = any(
            dated.variables[name].ndim > 1 for name in shared - dated.labels.keys()
        )
        dataset, problem = conform_grid(usual.stored, dated.stored, time_dim, has_same_fields)
        if problem is None:
            conformed.append(
                replace(dated, stored=dataset, variables=_get_in_time(dataset, time_dim))
            )
        elif any(
            np.array_equal(dated.keys, one.keys) for one in files if grids[one] == grids[usual]
        ):
            return files, None
        else:
            raise other_grid_error(dated.name, usual.name, problem)
    return conformed, usual.stored


def _summarise_grid(dataset: xr.Dataset, time_dim: str) -> int:
    """Return a number that is equal for files whose cells are labelled exactly alike."""
    labels: list[Any] = [
        sorted((str(dim), size) for dim, size in dataset.sizes.items() if dim != time_dim)
    ]
    for name, coordinate in sorted(dataset.coords.items(), key=lambda item: str(item[0])):
        is_place = coordinate.ndim or axes.find_axis_kind(coordinate) == "vertical"
        if is_place and time_dim not in coordinate.dims:
            values = coordinate.values
            labels.append(
                (name, values.tolist() if values.dtype.kind in "OT" else hash(values.tobytes()))
            )
    return hash(repr(labels))


def _concatenate(
    name: str, files: list[DatedFile], like: xr.Variable, time_dim: str, allow_absent: bool
) -> Concatenated:
    """Return one variable of several files end to end, with the units of ``like``."""
    variables = [dated.variables[name] for dated in files]
    sizes = dict(like.sizes) | {time_dim: None}
    for dated, variable in zip(files, variables, strict=True):
        if dict(variable.sizes) | {time_dim: None} != sizes:
            raise InputError(
                f"In {dated.name}, {name} has the sizes {dict(variable.sizes)}, but in other files "
                f"it has {dict(like.sizes)}. {REMEDY}"
            )

    forms = [describe_form(dated.name, dated.variables[name]) for dated in files]
    conversions = common_units.find_conversions(
        name,
        forms,
        describe_form("other files", like),
        read_first_map=lambda number: variables[number].isel({time_dim: 0}).values,
    )
    joined = concatenate_lazily(variables, time_dim, conversions, allow_absent)
    joined.attrs = common_units.merge_declarations(forms, conversions, like.attrs)
    # Those are in final values. A scale or offset in the encoding would be applied to them.
    fills = {
        key: like.encoding[key] for key in ("_FillValue", "missing_value") if key in like.encoding
    }
    joined.encoding = ({} if forms[0].dtype.kind in "iu" else fills) | {"dtype": joined.dtype}
    return Concatenated(joined, forms)
