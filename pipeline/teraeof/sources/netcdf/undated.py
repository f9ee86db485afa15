"""Giving files that hold one map each the dates in their names or attributes, as a time axis.

``date_from`` says where those dates are. An *index* is what is known of a file without opening it
in full, and a ``request`` says what an index holds.
"""

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf import axes
from teraeof.cf.time import file_dates, leads
from teraeof.cf.time.dates_beside import holds_dates
from teraeof.errors import InputError
from teraeof.sources.archives.dated_files import DatedFile
from teraeof.sources.archives.interest import ArchiveSelection
from teraeof.sources.archives.stacking import expand_fields
from teraeof.sources.netcdf.file_variables import FileVariable
from teraeof.sources.netcdf.index import FileIndex, IndexRequest
from teraeof.sources.netcdf.single_file import JoiningAxis

TIME = "time"
_BOUNDS = "time_bounds"
_START = "init"


def choose_date_from(example: xr.Dataset, interest: ArchiveSelection) -> str | None:
    """Return where to find the dates of files like ``example``, or None if they hold their own."""
    if interest.date_from is not None:
        return interest.date_from

    coordinates = example.coords.values()
    if any(holds_dates(one) for one in coordinates if axes.find_axis_kind(one) == "time"):
        return None
    if interest.fitted_date_from is not None:
        return interest.fitted_date_from
    has_time_axis = any(axes.find_axis_kind(example[dim]) == "time" for dim in example.dims)
    if file_dates.COVERAGE_START in example.attrs and not has_time_axis:
        return file_dates.COVERAGE_START
    return None


def find_steps_dim(example: xr.Dataset) -> str | None:
    """Return a file's dimension of times or of leads, whatever it is labelled with; or None."""
    for dim in example.dims:
        if axes.find_axis_kind(example[dim]) == "time" or leads.is_lead(example[dim]):
            return str(dim)
    return None


def make_joining_axis(example: xr.Dataset, name: str, group: str, date_from: str) -> JoiningAxis:
    """Return the axis along which to join files like ``example``, which is the file ``name``."""
    dim = find_steps_dim(example)
    _check_one_map(example, name, dim)
    dim = dim or TIME
    own_times = _find_own_times(example, dim)

    fields = set(map(str, example.data_vars)) - axes.find_metadata_names(example) - own_times
    request = IndexRequest(
        group,
        time_dim=dim,
        coordinates=frozenset(map(str, example.coords)) - own_times,
        expanded=frozenset() if dim in example.dims else frozenset(fields),
        global_attributes=file_dates.list_attributes(date_from),
    )
    return JoiningAxis(dim, request)


def _check_one_map(example: xr.Dataset, name: str, dim: str | None) -> None:
    """Raise if a file has several steps, which one date cannot stand for."""
    if dim is not None and example.sizes[dim] > 1:
        raise InputError(
            f"date_from gives each file one date, and {name} has {example.sizes[dim]} steps along "
            f"{dim}. Leave it out, and give that axis units such as 'days since 1990-01-01'."
        )


def _find_own_times(dataset: xr.Dataset, dim: str) -> set[str]:
    """Return a file's own time coordinates and their bounds, which the new dates replace."""
    names = {
        str(name)
        for name, coordinate in dataset.coords.items()
        if name == dim or axes.find_axis_kind(coordinate) == "time"
    }
    for name in list(names):
        names |= axes.find_referenced_names(dataset[name]) | {f"{name}_bnds", f"{name}_bounds"}
    return names & set(map(str, dataset.variables))


def date_indexes(indexes: list[FileIndex], dim: str, date_from: str) -> list[DatedFile]:
    """Return the files, each with its date as the labels of ``dim``, and perhaps with bounds."""
    files = []
    for number, index in enumerate(indexes):
        dates = file_dates.find_dates(index.file.name, index.attrs, date_from)
        labels = {dim: dates[:1]}
        if len(dates) == 2:
            labels[_BOUNDS] = dates[None]
        time = FileVariable((dim,), (1,), dates.dtype, attrs={}, storage=None)
        variables = {
            name: variable for name, variable in index.variables.items() if len(variable.dims) > 1
        }
        files.append(DatedFile(index.file.name, number, index, variables | {dim: time}, labels))

    if not all(_BOUNDS in dated.labels for dated in files):
        for dated in files:
            dated.labels.pop(_BOUNDS, None)
    return files


def assign_dates(dataset: xr.Dataset, dim: str, labels: dict[str, Array]) -> xr.Dataset:
    """Return a file that has the dimension ``dim``, with these labels in place of its own times."""
    dataset = dataset.drop_vars(_find_own_times(dataset, dim))
    if _BOUNDS not in labels:
        return dataset.assign_coords({dim: labels[dim]})
    dataset = dataset.assign_coords({dim: (dim, labels[dim], {"bounds": _BOUNDS})})
    return dataset.assign({_BOUNDS: ((dim, "ends"), labels[_BOUNDS])})


def with_file_date(dataset: xr.Dataset, name: str, interest: ArchiveSelection) -> xr.Dataset:
    """Return an opened file with the date in its name or attributes, if it is to go by that."""
    date_from = choose_date_from(dataset, interest)
    return dataset if date_from is None else _date_dataset(dataset, name, date_from)


def _date_dataset(dataset: xr.Dataset, name: str, date_from: str) -> xr.Dataset:
    """Return the opened file ``name`` with its date as a time axis.

    If it has several leads or valid times, the date is the start of their forecast.
    """
    dates = file_dates.find_dates(name, dataset.attrs, date_from)
    dim = find_steps_dim(dataset)
    if dim is not None and dataset.sizes[dim] > 1:
        if leads.is_lead(dataset[dim]) or holds_dates(dataset[dim]):
            starts = [key for key, one in dataset.coords.items() if leads.is_start(one)]
            return dataset.drop_vars(starts).assign_coords({_START: np.array(dates[0])})
        _check_one_map(dataset, name, dim)

    if dim is None:
        dim = TIME
        dataset = dataset.drop_vars(_find_own_times(dataset, dim))
        dataset = expand_fields(dataset, dim)
    labels = {dim: dates[:1]} | ({_BOUNDS: dates[None]} if len(dates) == 2 else {})
    return assign_dates(dataset, dim, labels)
