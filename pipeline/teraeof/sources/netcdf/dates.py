"""The dates of an archive's files, and which of the files are wanted.

A file's *index* holds its variables' descriptions, and the stored values of its coordinates along
time. Throughout, ``time`` is the name of the coordinate by which the files are joined.
"""

from collections import defaultdict
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.time import dates_beside, joining, leads, time_units
from teraeof.cf.time import labels as time_labels
from teraeof.cf.time.reading import time_axis_of
from teraeof.cf.time.time_units import Decoder
from teraeof.errors import InputError
from teraeof.sources.netcdf.checks import REMEDY, find_odd_and_usual
from teraeof.sources.netcdf.chunks import unpack_values
from teraeof.sources.netcdf.file_variables import Attributes, FileVariable
from teraeof.sources.netcdf.index import PACKING_ATTRIBUTES, FileIndex, NetCDFFile


class ArchiveSelection(NamedTuple):
    """What is wanted of an archive. Other files are neither checked nor read."""

    variable: str | None = None  # None for any
    period: tuple[Any, Any] | None = None  # the first and last date; None for all
    member_dim: str | None = None  # the user's name for a dimension over files of the same dates
    decode: Decoder = time_units.decode_dates  # the function that turns stored times into dates
    date_from: str | None = None  # where each file's date is, if not in its own time axis
    fitted_date_from: str | None = None  # the same, but only for files that hold no dates
    needs_leads: bool = False  # whether files of one start each are a hindcast in any case


class DatedFile(NamedTuple):
    """A file's index, and the decoded values of its coordinates along time, and of their bounds."""

    stored: FileIndex  # the index; its ``values`` are the same coordinates before decoding
    labels: dict[str, Array]  # by the coordinate's name
    # For each sample, a number that is equal for the same interval however it is stamped.
    keys: Array = np.empty(0)

    @property
    def file(self) -> NetCDFFile:
        """The file itself."""
        return self.stored.file

    @property
    def variables(self) -> dict[str, FileVariable]:
        """The file's variables that vary in time."""
        return self.stored.variables


def concatenate_labels(files: list[DatedFile], name: str) -> Array:
    """Return the values of one coordinate in all the files, end to end."""
    return np.concatenate([dated.labels[name] for dated in files])


def concatenate_keys(files: list[DatedFile]) -> Array:
    """Return the keys of the samples in all the files, end to end."""
    return np.concatenate([dated.keys for dated in files])


def decode_file_dates(indexes: list[FileIndex], time: str, decode: Decoder) -> list[DatedFile]:
    """Return the files that hold any dates, with those decoded.

    Each file may count from an epoch of its own. Raise if their calendars differ.
    """
    files = [DatedFile(index, labels={}) for index in indexes if index.values[time].size]
    if not files:
        raise InputError("The files hold no date.")
    for name in set.intersection(*(set(dated.stored.values) for dated in files)):
        _decode_coordinate(files, name, time, decode)
        unified = joining.unify_date_types([dated.labels[name] for dated in files])
        for dated, labels in zip(files, unified, strict=True):
            dated.labels[name] = labels

    if odd_and_usual := find_odd_and_usual(files, key=partial(_describe_calendar, time=time)):
        odd, usual = odd_and_usual
        raise InputError(
            f"The time axis of {odd.file.name} holds {_describe_calendar(odd, time)}, and that of "
            f"{usual.file.name} holds {_describe_calendar(usual, time)}. {REMEDY}"
        )
    return files


def add_dates_of_fields(files: list[DatedFile], template: xr.Dataset) -> None:
    """Give each file's ``labels`` the dates of its years and months, if the template has such."""
    made = template.coords.get(dates_beside.MADE_DATE)
    if made is None or not dates_beside.is_made_of_fields(made):
        return
    for dated in files:
        dates = dates_beside.make_dates(dated.labels, template[made.dims[0]].attrs)
        if dates is None:
            raise InputError(f"The years and months in {dated.file.name} make no dates. {REMEDY}")
        dated.labels[dates_beside.MADE_DATE] = dates


def find_true_time(files: list[DatedFile], time: str, template: xr.Dataset) -> str:
    """Return the coordinate that says when the samples are: ``time``, unless that only counts.

    NEMO's time_counter may be the same in every file, beside true dates in time_centered.
    """

    def count_distinct(name: str) -> int:
        return len(np.unique(concatenate_labels(files, name)))

    def has_dates(name: str) -> bool:
        labels = files[0].labels[name]
        return labels.ndim == 1 and time_labels.is_dated(xr.Variable("sample", labels))

    others = [
        name
        for name in sorted(files[0].labels.keys() & template.coords.keys() - {time})
        if has_dates(name) and not leads.is_start(template[name])
    ]
    # The starts of forecasts may repeat for good reason.
    if not others or leads.is_start(template[time]):
        return time
    if not has_dates(time) or count_distinct(others[0]) > count_distinct(time):
        return others[0]
    return time


def assign_keys(files: list[DatedFile], time: str, bounds: str | None) -> list[DatedFile]:
    """Return the files with their samples' keys, in the order of their first samples.

    ``bounds`` is the name of the time's bounds, if it has any.
    """
    edges = concatenate_labels(files, bounds) if bounds in files[0].labels else None
    keys = joining.find_keys([dated.labels[time] for dated in files], edges)
    file_ends = np.cumsum([len(dated.labels[time]) for dated in files])
    keyed = [
        dated._replace(keys=its_keys)
        for dated, its_keys in zip(files, np.split(keys, file_ends[:-1]), strict=True)
    ]
    return sorted(keyed, key=lambda dated: dated.keys.min())


def _describe_calendar(dated: DatedFile, time: str) -> str:
    """Return in words what a file's time axis holds: dates of some calendar, or plain numbers."""
    labels = dated.labels[time]
    if time_labels.is_dated(xr.DataArray(labels)):
        return f"dates of the {getattr(labels[0], 'calendar', 'standard')} calendar"
    attrs = dated.variables[time].attrs
    return f"numbers in {attrs.get('units', 'no unit')!r} {attrs.get('calendar', '')}".strip()


def _decode_coordinate(files: list[DatedFile], name: str, time: str, decode: Decoder) -> None:
    """Put the decoded values of one coordinate, or of its bounds, into each file's ``labels``."""
    # Files with the same units, calendar and type are decoded in one call, since calls are slow.
    groups = defaultdict(list)
    for dated in files:
        variable = _describe_with_units(dated, name, time)
        groups[repr(variable.attrs), variable.dtype].append(dated)

    for group in groups.values():
        variable = _describe_with_units(group[0], name, time)
        stored_values = [dated.stored.values[name] for dated in group]
        values = np.concatenate(stored_values)
        if values.dtype.kind in "iuf":
            values = unpack_values(variable, values)  # applies any fill value, scale and offset

        # Dates stored as characters were joined into strings, and so lack their last dimension.
        encoded = xr.Variable(variable.dims[: values.ndim], values, _drop_packing(variable.attrs))
        # The decoder takes bare digits or texts for dates if the name that it is given is that of a
        # time. So bounds go by the name of their axis.
        is_bounds = values.ndim > 1
        dates = decode(encoded, time if is_bounds else name).values

        file_ends = np.cumsum([len(stored) for stored in stored_values])
        for dated, file_dates in zip(group, np.split(dates, file_ends[:-1]), strict=True):
            dated.labels[name] = file_dates


def _describe_with_units(dated: DatedFile, name: str, time: str) -> FileVariable:
    """Return a variable's description. Bounds without units get those of their axis (CF 7.1)."""
    variable = dated.variables[name]
    is_bounds = dated.stored.values[name].ndim > 1
    if is_bounds and "since" not in str(variable.attrs.get("units")):
        # They are of the coordinate that they are named after, or else of the time axis.
        owner = name.rpartition("_")[0]
        axis = dated.variables[owner if owner in dated.stored.values else time]
        return variable._replace(attrs=variable.attrs | _drop_packing(axis.attrs))
    return variable


def _drop_packing(attrs: Attributes) -> Attributes:
    """Return the attributes without fill values, scale and offset."""
    return {key: value for key, value in attrs.items() if key not in PACKING_ATTRIBUTES}


def select_files(files: list[DatedFile], time: str, interest: ArchiveSelection) -> list[DatedFile]:
    """Return the files that have the wanted period and variable.

    If no file has the period, or none has the variable, that condition is dropped. The error is
    left to the later selection from the whole dataset, which can say what the archive does hold.
    """
    if interest.period is not None:
        files_in_period = _select_period(files, time, interest.period)
        if files_in_period:
            files = files_in_period

    with_variable = [dated for dated in files if interest.variable in dated.variables]
    if not with_variable:
        return files
    _check_no_hole(files, with_variable, str(interest.variable), time)
    return with_variable


def _select_period(files: list[DatedFile], time: str, period: tuple[Any, Any]) -> list[DatedFile]:
    """Return the files that have a date within the period, in any of their date coordinates.

    Besides the time axis, those may be a forecast's valid time, or the bounds of the time steps.
    """
    names = {time}
    for name, labels in files[0].labels.items():
        if time_labels.is_dated(xr.DataArray(labels)):
            names.add(name)

    is_wanted = np.zeros(len(files), bool)
    for name in names:
        dates = concatenate_labels(files, name)
        if dates.ndim > 1:  # of bounds, the middle counts
            dates = joining.find_middles(dates)
        is_inside = time_axis_of(xr.DataArray(dates, {name: dates}, [name])).in_period(period)
        file_starts = np.cumsum([0, *(len(dated.labels[name]) for dated in files[:-1])])
        is_wanted |= np.logical_or.reduceat(is_inside, file_starts)
    return list(compress(files, is_wanted))


def _check_no_hole(
    files: list[DatedFile], with_variable: list[DatedFile], variable: str, time: str
) -> None:
    """Raise if a file lacks the variable, and leaving it out would make a gap in the dates."""
    covered = np.unique(concatenate_keys(with_variable))
    for dated in files:
        if variable in dated.variables:
            continue
        n_before = covered.searchsorted(dated.keys.min())
        n_up_to_end = covered.searchsorted(dated.keys.max(), side="right")
        # The variable has dates before this file's and after them, but none among them.
        if 0 < n_before == n_up_to_end < len(covered):
            raise InputError(
                f"{dated.file.name} has no {variable}, and no other file has it for "
                f"{time_labels.format_label(dated.labels[time].min())}. {REMEDY}"
            )
