"""Many netCDF files as one lazy dataset, joined along time.

Only one file, the *template*, is opened in full: it gives the grid and the attributes. Of the
others we read an *index*: their dates, where their chunks lie, and a digest of their grid.
Throughout, ``time`` is the name of the time coordinate. ``request`` says what an index holds: it
names the ``time_dim`` along which the files are joined, and the ``coordinates`` to read of each.

In an index, ``variables`` describes the file's variables that vary in time, and ``values`` has its
coordinates along time as they are stored. A ``DatedFile`` has the index as ``stored``, and those
coordinates, decoded, as ``labels``.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf import axes
from teraeof.cf.time import joining, time_units
from teraeof.cf.time import labels as time_labels
from teraeof.cf.time.leads import is_lead
from teraeof.errors import InputError
from teraeof.sources.lazy.xarray_variables import refusing_variable
from teraeof.sources.netcdf import undated
from teraeof.sources.netcdf.checks import (
    REMEDY,
    describe_grid_difference,
    describe_mismatch,
    find_odd_and_usual,
)
from teraeof.sources.netcdf.chunks import Segment
from teraeof.sources.netcdf.common_units import convert_to_common_units, widen_valid_range
from teraeof.sources.netcdf.dates import (
    ArchiveSelection,
    DatedFile,
    add_dates_of_fields,
    assign_keys,
    concatenate_keys,
    concatenate_labels,
    decode_file_dates,
    find_true_time,
    select_files,
)
from teraeof.sources.netcdf.index import FileIndex, IndexRequest, NetCDFFile
from teraeof.sources.netcdf.indexing import index_files
from teraeof.sources.netcdf.members import join_members
from teraeof.sources.netcdf.reader import NetCDFReader
from teraeof.sources.netcdf.single_file import (
    JoiningAxis,
    describe_unwritten,
    find_joining_axis,
    make_lazy_field,
    open_file,
)
from teraeof.sources.readers import as_index

_MAX_FILES_TRIED = 20  # in search of one that has a time axis


class UnusualFileError(Exception):
    """The files do not simply follow each other in time."""


def open_archive(
    files: Sequence[NetCDFFile], group: str, interest: ArchiveSelection, date_from: str | None
) -> xr.Dataset:
    """Return the files that hold the wanted variable and period, as one lazy dataset.

    ``interest`` has that ``variable`` and ``period``, the function to ``decode`` stored times, and
    the user's name for the ``member_dim`` that is added if the files are an ensemble's members.
    ``date_from`` says where each file's date is, unless the files have their own time axes.

    A file with no time axis, such as one of cell areas, is passed over. Raise UnusualFileError if
    only the netCDF library can join the files, and InputError if they do not belong together.
    """
    template_file, template, (time, request) = _find_template(files, group, date_from)
    indexes = index_files(files, request)
    if date_from is None:
        _check_timeless_files(indexes, template, time, group, interest.variable)
        with_time = [index for index in indexes if time in index.values]
        dated_files = decode_file_dates(with_time, time, interest.decode)
        add_dates_of_fields(dated_files, template)
        time = find_true_time(dated_files, time, template)
    else:
        dated_files = undated.date_indexes(indexes, time, date_from)
        template = undated.assign_dates(template, time, dated_files[0].labels)
    bounds = time_labels.find_bounds_name(template, template[time])
    dated_files = assign_keys(dated_files, time, bounds)

    # A forecast's file is dated by its start, but may be valid in the period. So keep all of them.
    if any(is_lead(coordinate) for coordinate in template.coords.values()):
        interest = interest._replace(period=None)
    dated_files = select_files(dated_files, time, interest)

    # From here on, the template is the first of the wanted files that lie on the commonest grid.
    odd_and_usual = find_odd_and_usual(dated_files, key=lambda dated: dated.stored.grid_digest)
    usual = dated_files[0]
    if odd_and_usual is not None:
        _, usual = odd_and_usual
    if usual.file != template_file:
        template = open_file(usual.file, request)
        if date_from is not None:
            template = undated.assign_dates(template, time, usual.labels)
        if not set(template.coords) <= request.coordinates | {time}:
            # The new template has coordinates that the grids' digests do not cover. Begin again
            # with that file first, so that the request is made from it.
            others = [dated.file for dated in dated_files if dated.file != usual.file]
            return open_archive([usual.file, *others], group, interest, date_from)
    _check_grids(dated_files, usual, template, request)

    # An ensemble's files are joined member by member and then stacked; any others all at once.
    join_in_time = partial(_join_in_time, template=template, request=request, time=time)
    dataset = join_members(dated_files, request, interest.member_dim, join_in_time)
    # Files without this variable may have been left out, so another variable needs a new opening.
    dataset.encoding["opened_for"] = interest.variable
    notes = [
        describe_unwritten(dated.file.name, dated.stored.n_unwritten)
        for dated in dated_files
        if dated.stored.n_unwritten
    ]
    dataset.encoding["notes"] = (*dataset.encoding.get("notes", ()), *notes)
    return dataset


def _find_template(
    files: Sequence[NetCDFFile], group: str, date_from: str | None
) -> tuple[NetCDFFile, xr.Dataset, JoiningAxis]:
    """Return the first file that has exactly one time axis, that file opened, and the axis."""
    for file in files[:_MAX_FILES_TRIED]:
        template = open_file(file, IndexRequest(group))
        if date_from is None:
            axis = find_joining_axis(template, group)
        else:
            axis = undated.make_joining_axis(template, file.name, group, date_from)
        if axis is None:
            continue
        if axis.request.expanded:  # its time is a scalar, which becomes a dimension
            template = open_file(file, axis.request)
        return file, template, axis
    raise UnusualFileError("there is not exactly one time axis")


def _check_timeless_files(
    indexes: list[FileIndex], template: xr.Dataset, time: str, group: str, variable: str | None
) -> None:
    """Raise if a file lacks the time axis, but holds a variable that might be analysed.

    That is the wanted ``variable``, or any of the template's other than bounds and such metadata.
    """
    for index in indexes:
        if time in index.values:
            continue
        names = set(open_file(index.file, IndexRequest(group)).data_vars)
        if names & {variable, *axes.find_data_names(template)}:
            raise InputError(
                f"{index.file.name} has no {time} axis, as the other files do. {REMEDY}"
            )


def _check_grids(
    files: list[DatedFile], usual: DatedFile, template: xr.Dataset, request: IndexRequest
) -> None:
    """Raise if a file lies on another grid than the file ``usual``, which is the template.

    Digests that differ may still stand for one grid, stored in another precision. So the first file
    with each other digest is opened, and compared.
    """
    time_dim = str(request.time_dim)
    usual_grid = template.drop_dims(time_dim).coords.to_dataset()
    usual_digest = usual.stored.grid_digest
    # Later entries overwrite earlier ones, so going backwards leaves the first file of each digest.
    first_by_digest = {dated.stored.grid_digest: dated for dated in reversed(files)}
    del first_by_digest[usual_digest]

    for odd in first_by_digest.values():
        odd_grid = open_file(odd.file, request).drop_dims(time_dim)
        has_same_fields = bool(_get_field_names(odd) & set(template.data_vars))
        problem = describe_grid_difference(usual_grid, odd_grid, has_same_fields)
        if not problem:
            continue

        # The same variable and dates on another grid mean that the files are split in space.
        on_usual_grid = [dated for dated in files if dated.stored.grid_digest == usual_digest]
        if any(_share_field_and_dates(odd, dated) for dated in on_usual_grid):
            raise UnusualFileError("the files are tiles of one grid")
        raise InputError(
            f"{odd.file.name} is on another grid than {usual.file.name}: {problem}. {REMEDY}"
        )


def _get_field_names(dated: DatedFile) -> set[str]:
    """Return a file's variables that have two dimensions or more besides time."""
    return {name for name, variable in dated.variables.items() if len(variable.dims) > 2}


def _share_field_and_dates(first: DatedFile, second: DatedFile) -> bool:
    """Return whether two files hold some field for the very same dates."""
    if not _get_field_names(first) & second.variables.keys():
        return False
    return np.array_equal(first.keys, second.keys)


def _join_in_time(
    files: list[DatedFile], template: xr.Dataset, request: IndexRequest, time: str
) -> xr.Dataset:
    """Return the files as one dataset. Each holds some of the dates, of some or all variables.

    If a variable's files do not fit together, it becomes a placeholder that raises when it is
    used, so that the other variables can still be analysed.
    """
    time_dim = str(request.time_dim)
    keys, first_occurrences = np.unique(concatenate_keys(files), return_index=True)
    dataset = template.drop_dims(time_dim)

    # The coordinates along time, and their bounds.
    for name in files[0].labels.keys() & template.variables.keys():
        values = concatenate_labels(files, name)[first_occurrences]
        if name == time:
            values = joining.choose_labels(values, keys)
        elif name == time_dim:  # a counter, which the true time replaces
            continue
        labels = _make_labels(template[name], values)
        dataset = _assign(dataset, name, labels, as_coordinate=name in template.coords)

    # The other variables. Each takes its dimensions and attributes from one example file. If that
    # is not the template, what it has without a time axis, such as its levels, is merged in too.
    for name, its_files in _find_files_by_variable(files).items():
        if name in template.variables:
            example = template
        else:
            example = open_file(its_files[0].file, request)
            dataset = dataset.merge(example.drop_dims(time_dim), compat="override", join="override")
        if name not in example.variables:  # it is faulty, and has been left out
            continue
        like = example[name].variable

        problem = describe_mismatch(name, [dated.stored for dated in its_files], time_dim)
        if problem is None:
            problem = _describe_wrong_dates(name, its_files, files, time, time_dim, keys)
        if problem is None:
            variable = _join_variable(name, its_files, like, request)
        else:
            variable = refusing_variable(like, {time_dim: len(keys)}, f"{problem} {REMEDY}")
        if "coordinates" in like.encoding:
            variable.encoding["coordinates"] = like.encoding["coordinates"]
        dataset = _assign(dataset, name, variable, as_coordinate=name in example.coords)
    return dataset


def _assign(
    dataset: xr.Dataset, name: str, variable: xr.Variable, as_coordinate: bool
) -> xr.Dataset:
    """Return the dataset with a further coordinate or data variable."""
    if as_coordinate:
        return dataset.assign_coords({name: variable})
    return dataset.assign({name: variable})


def _make_labels(stored: xr.DataArray, values: Array) -> xr.Variable:
    """Return the whole archive's values of a coordinate, with the attributes of one file's."""
    labels = xr.Variable(stored.dims, values, stored.attrs)
    if time_labels.is_dated(labels):
        # ``stored`` is not decoded, so its units and calendar do not apply to these values. Its
        # attributes are taken after decoding, which adds one if the calendar has its own months.
        decoded_attrs = time_units.decode_dates(stored.variable, stored.name).attrs
        labels.attrs = time_units.drop_encoding_attributes(decoded_attrs)
    return labels


def _find_files_by_variable(files: list[DatedFile]) -> dict[str, list[DatedFile]]:
    """Return the files that hold each numeric variable with more dimensions than time."""
    files_by_variable = defaultdict[str, list[DatedFile]](list)
    for dated in files:
        for name, variable in dated.variables.items():
            if len(variable.dims) > 1 and variable.dtype.kind in "iuf" and name not in dated.labels:
                files_by_variable[name].append(dated)
    return files_by_variable


def _describe_wrong_dates(
    name: str,
    its_files: list[DatedFile],
    all_files: list[DatedFile],
    time: str,
    time_dim: str,
    keys: Array,
) -> str | None:
    """Return a sentence on a date that a variable lacks or repeats; None if it has each once.

    ``keys`` are those of all the archive's samples, sorted, and ``its_files`` hold the variable.
    """
    for dated in its_files:
        variable = dated.variables[name]
        time_axis = variable.dims.index(time_dim)
        if variable.shape[time_axis] != len(dated.labels[time]):
            return f"In {dated.file.name}, {name} has not been written for every date."

    counts = np.bincount(keys.searchsorted(concatenate_keys(its_files)), minlength=len(keys))
    wrong = np.flatnonzero(counts != 1)
    if not wrong.size:
        return None

    key = keys[wrong[0]]
    is_repeated = counts[wrong[0]] > 1
    holders = [dated for dated in (its_files if is_repeated else all_files) if key in dated.keys]
    paths = [dated.file.name for dated in holders]
    date = time_labels.format_label(holders[0].labels[time][holders[0].keys == key][0])
    if is_repeated:
        return f"{name} has the duplicate date {date}, in {' and '.join(paths[:2])}."
    return f"{paths[0]} has no {name}, and no other file has it for {date}."


def _join_variable(
    name: str, files: list[DatedFile], like: xr.Variable, request: IndexRequest
) -> xr.Variable:
    """Return one variable across its files, lazily, sorted by date and in the units of ``like``."""
    time_dim = str(request.time_dim)
    # A segment is what one file holds of the variable. The reader lays them end to end.
    segments = [Segment(dated.file, dated.variables[name]) for dated in files]
    reader = NetCDFReader(name, segments, axis=like.get_axis_num(time_dim), request=request)
    reader = convert_to_common_units(reader, like.attrs)
    variable = make_lazy_field(reader, attrs=widen_valid_range(reader, like.attrs))
    # That valid range is in final values. A scale or offset in the encoding would be applied to it.
    variable.encoding = {"dtype": variable.dtype}

    order = np.argsort(concatenate_keys(files), kind="stable")
    return variable.isel({time_dim: as_index(order)})
