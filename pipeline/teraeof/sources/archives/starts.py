"""Files that each hold the forecast from one start, as one hindcast of starts × leads.

The files are given as a function that opens the n-th of them, lazily and with its times decoded. A
*field* is a variable that could be analysed.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from teraeof.cf import axes, units
from teraeof.cf.time import joining
from teraeof.cf.time.forecasts import TOTAL_SINCE
from teraeof.cf.time.hindcasts import OneForecast
from teraeof.cf.time.labels import format_label
from teraeof.errors import InputError
from teraeof.sources.archives.checks import REMEDY, describe_grid_difference, other_grid_error
from teraeof.sources.archives.interest import ArchiveSelection
from teraeof.sources.archives.members import describe_guess, label_by_path
from teraeof.sources.archives.stacking import stack_lazily

_MEMBER_DIM = "member"


class _ForecastFile(NamedTuple):
    """One opened file."""

    name: str
    dataset: xr.Dataset
    forecast: OneForecast


def open_hindcast(
    names: Sequence[str], open_file: Callable[[int], xr.Dataset], interest: ArchiveSelection
) -> xr.Dataset | None:
    """Return files of one start each as a hindcast, or None if they are no such files.

    Files that are labelled by their valid times, and follow each other, are one record instead,
    unless ``interest`` says that the leads are needed.
    """
    first = _open_forecast(names, open_file, 0, interest.variable)
    if first is None:
        return None

    # The members of one start may come first, so look further and further for another start.
    other = None
    for number in sorted(
        {min(2**power, len(names) - 1) for power in range(len(names).bit_length())}
    ):
        other = _open_forecast(names, open_file, number, interest.variable)
        if other is not None and not other.forecast.start.equals(first.forecast.start):
            break
    else:
        return None
    is_hindcast = first.forecast.has_lead_dim or first.forecast.overlaps(other.forecast)
    if not (is_hindcast or interest.needs_leads):
        return None

    variable = interest.variable or None
    files = []
    for number, name in enumerate(names):
        dataset = open_file(number)
        if variable in first.dataset.data_vars and variable not in dataset.data_vars:
            interest.account.set_aside([name], f"no {variable}")
            continue
        file = _as_forecast(name, dataset, variable)
        if file is None:
            raise InputError(f"{name} has no start of a forecast, as the other files do. {REMEDY}")
        files.append(file)

    dataset = _join_starts(files, interest)
    dataset.encoding["opened_for"] = interest.variable
    return dataset


def _open_forecast(
    names: Sequence[str], open_file: Callable[[int], xr.Dataset], number: int, variable: str | None
) -> _ForecastFile | None:
    """Open the file of that number, and return it if it holds the forecast from one start."""
    return _as_forecast(names[number], open_file(number), variable)


def _as_forecast(name: str, dataset: xr.Dataset, variable: str | None) -> _ForecastFile | None:
    """Return a file with its forecast: that of the wanted variable, or else of its first field."""
    fields = axes.find_data_names(dataset)
    if not fields:
        return None
    forecast = OneForecast.find(dataset, variable if variable in fields else fields[0])
    return None if forecast is None else _ForecastFile(name, dataset, forecast)


def _join_starts(files: list[_ForecastFile], interest: ArchiveSelection) -> xr.Dataset:
    """Return the files' fields stacked by start, and by member if each start has several files."""
    first = files[0]
    lead_dim = first.forecast.dim
    fields = [
        name for name in axes.find_data_names(first.dataset) if lead_dim in first.dataset[name].dims
    ]
    for file in files[1:]:
        _check_alike(first, file, fields)

    starts = joining.unify_date_types([np.atleast_1d(file.forecast.start.values) for file in files])
    files_by_start = defaultdict(list)
    for start, file in zip(starts, files, strict=True):
        files_by_start[start[0]].append(file)
    groups = [files_by_start[start] for start in sorted(files_by_start)]
    _check_same_member_counts(groups)

    leads = _find_common_leads(files)
    (new_lead_dim,) = leads.indexes
    start_name = str(first.forecast.start.name)
    start_attrs = first.forecast.start.attrs | {"standard_name": "forecast_reference_time"}
    dataset = first.dataset.drop_dims(lead_dim).drop_vars(start_name).merge(leads)
    dataset = dataset.assign_coords({start_name: (start_name, sorted(files_by_start), start_attrs)})

    member_dim = interest.member_dim
    if len(groups[0]) > 1:
        is_confirmed = member_dim not in (None, new_lead_dim, start_name)
        member_dim = str(member_dim) if is_confirmed else _MEMBER_DIM
        labels = label_by_path([file.name for file in groups[0]])
        dataset = dataset.drop_vars(member_dim, errors="ignore").assign_coords({member_dim: labels})
        dataset.encoding = {"members": member_dim}
        if not is_confirmed:
            interest.account.warnings.append(describe_guess(labels, start_name))

    stack = partial(stack_lazily, allow_absent=interest.allow_absent)
    for name in fields:
        by_member = [
            stack([file.dataset[name].variable for file in member_files], start_name)
            for member_files in zip(*groups, strict=True)
        ]
        stacked = by_member[0] if len(by_member) == 1 else stack(by_member, str(member_dim))
        stacked.dims = tuple(new_lead_dim if dim == lead_dim else dim for dim in stacked.dims)
        dataset = dataset.assign({name: stacked})
    return dataset


def _check_alike(first: _ForecastFile, other: _ForecastFile, fields: list[str]) -> None:
    """Raise unless a file has the first one's fields, with their shapes, units and grid."""
    for name in fields:
        ours = first.dataset[name]
        if name not in other.dataset or other.dataset[name].sizes != ours.sizes:
            raise InputError(
                f"{other.name} does not have {name} with the sizes {dict(ours.sizes)}, as "
                f"{first.name} does. {REMEDY}"
            )
        theirs = other.dataset[name]
        conversion = units.find_conversion_between(theirs.attrs, ours.attrs)
        if conversion != units.NO_CONVERSION or theirs.dims != ours.dims:
            raise InputError(
                f"{other.name} has {name} in other units, or another order of dimensions, than "
                f"{first.name}. {REMEDY}"
            )

    grids = [file.dataset.drop_dims(file.forecast.dim) for file in (first, other)]
    problem = describe_grid_difference(grids[0].coords.to_dataset(), grids[1], has_same_fields=True)
    if problem:
        raise other_grid_error(other.name, first.name, problem)


def _check_same_member_counts(groups: list[list[_ForecastFile]]) -> None:
    """Raise unless every start has as many files as the first."""
    for group in groups:
        if len(group) != len(groups[0]):
            start = format_label(group[0].forecast.start.values[()])
            raise InputError(
                f"The start {start} has {len(group)} of the files, such as {group[0].name}, and "
                f"the first start has {len(groups[0])}. {REMEDY}"
            )


def _find_common_leads(files: list[_ForecastFile]) -> xr.Dataset:
    """Return the leads that all the files share, with any bounds. Raise if they share none.

    They are those that the files state, or else those that their valid times give.
    """
    first = files[0]
    dim = first.forecast.dim
    if first.forecast.has_lead_dim:
        stated = first.dataset[dim].variable
        if all(file.dataset[dim].variable.equals(stated) for file in files):
            bounds_names = axes.find_metadata_names(first.dataset)
            bounds = {
                name: variable
                for name, variable in first.dataset.variables.items()
                if name in bounds_names and dim in variable.dims and variable.dtype.kind in "iuf"
            }
            coords = {
                name: first.dataset[name].variable
                for name in (dim, TOTAL_SINCE)
                if name in first.dataset.coords
            }
            return xr.Dataset(bounds, coords)

    leads = first.forecast.make_leads()
    for file in files:
        its_leads = file.forecast.make_leads()
        if leads is None or its_leads is None or not its_leads.identical(leads):
            raise InputError(f"{file.name} has other leads than {first.name}. {REMEDY}")
    assert leads is not None
    return leads
