"""Many netCDF files that are all laid out alike, as one lazy dataset, without opening each.

Only one file, the *template*, is opened in full: it gives the grid and the attributes. Of the
others we read an *index*: their dates, where their chunks lie, and a digest of their grid.
Throughout, ``time`` is the name of the time coordinate. ``request`` says what an index holds: it
names the ``time_dim`` along which the files are joined, and the ``coordinates`` to read of each.

In an index, ``variables`` describes the file's variables that vary in time, and ``values`` has its
coordinates along time as they are stored. A ``DatedFile`` has the index as ``stored``, and those
coordinates, decoded, as ``labels``.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import compress

import xarray as xr

from teraeof.arrays import Array
from teraeof.cf import axes
from teraeof.cf.time import labels as time_labels
from teraeof.cf.time.leads import is_lead
from teraeof.errors import InputError
from teraeof.sources.archives import common_units, side_files
from teraeof.sources.archives.assembly import Assembly, Concatenated
from teraeof.sources.archives.checks import (
    REMEDY,
    conform_grid,
    describe_grid_difference,
    find_odd_and_usual,
    other_grid_error,
)
from teraeof.sources.archives.common_units import StoredForm
from teraeof.sources.archives.dated_files import DatedFile, assign_keys, select_files
from teraeof.sources.archives.interest import ArchiveSelection
from teraeof.sources.netcdf import undated
from teraeof.sources.netcdf.checks import describe_mismatch
from teraeof.sources.netcdf.chunks import Segment
from teraeof.sources.netcdf.dates import add_dates_of_fields, decode_file_dates, find_true_time
from teraeof.sources.netcdf.index import FileIndex, IndexRequest, NetCDFFile
from teraeof.sources.netcdf.indexing import index_files
from teraeof.sources.netcdf.reader import NetCDFReader
from teraeof.sources.netcdf.single_file import (
    JoiningAxis,
    describe_unwritten,
    find_joining_axis,
    make_lazy_field,
    open_file,
)

_MAX_FILES_TRIED = 20  # in search of one that has a time axis


class UnlikeFilesError(Exception):
    """The files may belong together, but their indexes are not enough to join them."""


def open_archive(
    files: Sequence[NetCDFFile],
    group: str,
    interest: ArchiveSelection,
    date_from: str | None,
    example: NetCDFFile | None = None,
) -> xr.Dataset:
    """Return the files that hold the wanted variable and period, as one lazy dataset.

    ``interest`` has that ``variable`` and ``period``, and the ``account`` of the other files.
    ``date_from`` says where each file's date is, unless the files have their own time axes. The
    ``example`` says what to read of each file, and is by default the first with a time axis.

    Raise UnlikeFilesError if each file must be opened, and InputError if they cannot be joined.
    """
    candidates = files if example is None else [example]
    template_file, template, (time, request) = _find_template(
        candidates, group, date_from, interest
    )
    indexes = index_files(files, request)
    sides = {}
    if date_from is None:
        sides = _open_timeless_files(indexes, template, time, group, interest.variable)
        dated_files = decode_file_dates(_keep_dated(indexes, time, interest), time, interest.decode)
        add_dates_of_fields(dated_files, template)
        time = find_true_time(dated_files, time, template)
    else:
        dated_files = undated.date_indexes(indexes, time, date_from)
        template = undated.assign_dates(template, time, dated_files[0].labels)
    bounds = time_labels.find_bounds_name(template, template[time])
    dated_files = assign_keys(dated_files, time, bounds)

    # A forecast's file is dated by its start, but may be valid in the period. So keep all of them.
    if any(is_lead(coordinate) for coordinate in template.coords.values()):
        interest = replace(interest, period=None)
    dated_files = select_files(dated_files, time, interest)

    # From here on, the template is the first of the wanted files that lie on the commonest grid.
    odd_and_usual = find_odd_and_usual(dated_files, key=lambda dated: dated.stored.grid_digest)
    _, usual = odd_and_usual or (None, dated_files[0])
    if usual.stored.file != template_file:
        template = open_file(usual.stored.file, request)
        if date_from is not None:
            template = undated.assign_dates(template, time, usual.labels)
        if example is None and not set(template.coords) <= request.coordinates | {time}:
            # The new template has coordinates that the grids' digests do not cover. Begin again
            # with that file, so that the request is made from it.
            return open_archive(files, group, interest, date_from, usual.stored.file)
    _check_same_dimensions(dated_files, interest.variable)
    _check_grids(dated_files, usual, template, request)

    for dated in dated_files:
        if dated.stored.n_unwritten:
            interest.account.warnings.append(
                describe_unwritten(dated.name, dated.stored.n_unwritten)
            )
    assembly = Assembly(
        template,
        time,
        str(request.time_dim),
        interest,
        open_file=lambda dated: open_file(dated.stored.file, request),
        concatenate=partial(_concatenate, request=request),
    )
    return side_files.merge_side_files(assembly.join(dated_files), sides, interest.account)


def _find_template(
    files: Sequence[NetCDFFile], group: str, date_from: str | None, interest: ArchiveSelection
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

        # An index leaves out single series.
        wanted = [interest.variable] if interest.variable else axes.find_data_names(template)
        if any(template[name].ndim == 1 for name in wanted if name in template.data_vars):
            raise UnlikeFilesError
        return file, template, axis
    raise UnlikeFilesError


def _keep_dated(indexes: list[FileIndex], time: str, interest: ArchiveSelection) -> list[FileIndex]:
    """Return the files that hold dates of the record, and account for the others."""
    with_time = [index for index in indexes if time in index.values]
    empty = [index.file.name for index in with_time if not index.values[time].size]
    if len(empty) == len(with_time):
        raise InputError("The files hold no date.")
    interest.account.set_aside(empty, "no dates", remedy="Remove it, or let it be finished.")
    dated = [index for index in with_time if index.values[time].size]

    # A file of other variables on another kind of axis, such as a grid, is not of the record.
    def describe_axis(index: FileIndex) -> tuple[bool, str]:
        attrs = index.variables[time].attrs
        return "since" in str(attrs.get("units")), str(attrs.get("calendar"))

    kinds = {describe_axis(index) for index in dated if interest.variable in index.variables}
    is_kept = [not kinds or describe_axis(index) in kinds for index in dated]
    others = [index.file.name for index, kept in zip(dated, is_kept, strict=True) if not kept]
    interest.account.set_aside(others, f"no {interest.variable}")
    return list(compress(dated, is_kept))


def _open_timeless_files(
    indexes: list[FileIndex], template: xr.Dataset, time: str, group: str, variable: str | None
) -> dict[str, xr.Dataset]:
    """Return the files that lack the time axis, by name. Raise if one has a field to analyse.

    That is the wanted ``variable``, or any of the template's other than bounds and such metadata.
    """
    fields = {str(variable), *axes.find_data_names(template)}
    sides = {}
    for index in indexes:
        if time in index.values:
            continue
        side = open_file(index.file, IndexRequest(group))
        if fields & set(side.data_vars) and find_joining_axis(side, group) is not None:
            raise UnlikeFilesError  # its time has another name
        side_files.check_has_no_field(index.file.name, side, fields, time)
        sides[index.file.name] = side
    return sides


def _check_same_dimensions(files: list[DatedFile], variable: str | None) -> None:
    """Raise UnlikeFilesError if the files name or order the dimensions of a field differently.

    That is the wanted ``variable``, or any if the files lack it.
    """
    dims_by_name: dict[str, tuple[str, ...]] = {}
    has_variable = variable in files[0].variables
    for dated in files:
        for name in (
            [str(variable)] if has_variable else dated.variables.keys() - dated.labels.keys()
        ):
            dims = dated.variables[name].dims
            if dims_by_name.setdefault(name, dims) != dims:
                raise UnlikeFilesError


def _check_grids(
    files: list[DatedFile], usual: DatedFile, template: xr.Dataset, request: IndexRequest
) -> None:
    """Raise unless every file has the cells of the file ``usual``, the template, in their order.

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
        dataset = open_file(odd.stored.file, request)
        has_same_fields = bool(odd.field_names & set(template.data_vars))
        if not describe_grid_difference(usual_grid, dataset.drop_dims(time_dim), has_same_fields):
            continue

        _, problem = conform_grid(template, dataset, time_dim, has_same_fields)
        on_usual_grid = [dated for dated in files if dated.stored.grid_digest == usual_digest]
        if problem is None or any(map(odd.is_tile_beside, on_usual_grid)):
            raise UnlikeFilesError
        raise other_grid_error(odd.name, usual.name, problem)


def _concatenate(
    name: str, files: list[DatedFile], like: xr.Variable, request: IndexRequest
) -> Concatenated:
    """Return one variable of several files end to end, with the units of ``like``."""
    time_dim = str(request.time_dim)
    if problem := describe_mismatch(name, [dated.stored for dated in files], time_dim):
        raise InputError(f"{problem} {REMEDY}")

    # A segment is what one file holds of the variable. The reader lays them end to end.
    segments = [Segment(dated.stored.file, dated.variables[name]) for dated in files]
    reader = NetCDFReader(name, segments, axis=like.get_axis_num(time_dim), request=request)

    def read_first_map(number: int) -> Array:
        field = make_lazy_field(replace(reader, segments=[segments[number]]), attrs={})
        return field.isel({time_dim: 0}).values

    forms = [
        StoredForm(dated.name, dated.variables[name].attrs, dated.variables[name].dtype)
        for dated in files
    ]
    usual = common_units.describe_form("other files", like)
    conversions = common_units.find_conversions(name, forms, usual, read_first_map)
    converted = [
        Segment(segment.file, segment.variable, conversion)
        for segment, conversion in zip(segments, conversions, strict=True)
    ]

    attrs = common_units.merge_declarations(forms, conversions, like.attrs)
    variable = make_lazy_field(replace(reader, segments=converted), attrs)
    # Its range and flags are in final values. A scale in the encoding would be applied to them.
    variable.encoding = {"dtype": variable.dtype}
    return Concatenated(variable, forms)
