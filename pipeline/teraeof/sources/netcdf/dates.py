"""The dates of an archive's files, and which of the files are wanted.

A file's *index* holds its variables' descriptions, and the stored values of its coordinates along
time. Throughout, ``time`` is the name of the coordinate by which the files are joined.
"""

from collections import defaultdict
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import cftime
import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.time import calendars, time_units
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


class DatedFile(NamedTuple):
    """A file's index, and the decoded values of its coordinates along time, and of their bounds."""

    stored: FileIndex  # the index; its ``values`` are the same coordinates before decoding
    labels: dict[str, Array]  # by the coordinate's name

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


def decode_file_dates(indexes: list[FileIndex], time: str, decode: Decoder) -> list[DatedFile]:
    """Return the files that hold any dates, with those decoded, in the order of their first dates.

    Each file may count from an epoch of its own. Raise if their calendars differ.
    """
    files = [DatedFile(index, labels={}) for index in indexes if index.values[time].size]
    if not files:
        raise InputError("The files hold no date.")
    for name in set.intersection(*(set(dated.stored.values) for dated in files)):
        _decode_coordinate(files, name, time, decode)
        _unify_date_types(files, name)

    if odd_and_usual := find_odd_and_usual(files, key=partial(_describe_calendar, time=time)):
        odd, usual = odd_and_usual
        raise InputError(
            f"The time axis of {odd.file.name} holds {_describe_calendar(odd, time)}, and that of "
            f"{usual.file.name} holds {_describe_calendar(usual, time)}. {REMEDY}"
        )
    return sorted(files, key=lambda dated: dated.labels[time].min())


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
        return variable._replace(attrs=variable.attrs | _drop_packing(dated.variables[time].attrs))
    return variable


def _drop_packing(attrs: Attributes) -> Attributes:
    """Return the attributes without fill values, scale and offset."""
    return {key: value for key, value in attrs.items() if key not in PACKING_ATTRIBUTES}


def _unify_date_types(files: list[DatedFile], name: str) -> None:
    """Give one coordinate the same type of dates in all the files' ``labels``.

    xarray decodes Gregorian dates to datetime64, but to cftime in a file that passes the year 2262.
    If any file has Gregorian cftime dates, the datetime64 of the others are converted to cftime.
    """
    file_calendars = [getattr(dated.labels[name].flat[0], "calendar", "") for dated in files]
    gregorian = [calendar for calendar in file_calendars if calendar in calendars.GREGORIAN]
    if not gregorian:
        return
    for dated in files:
        if dated.labels[name].dtype.kind == "M":
            seconds = dated.labels[name].astype("datetime64[s]").astype(np.int64)
            dated.labels[name] = cftime.num2date(seconds, "seconds since 1970-01-01", gregorian[0])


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
            lengths = calendars.days_between(dates[:, 0], dates[:, -1])
            dates = calendars.add_days(dates[:, 0], lengths / 2)
        is_inside = time_axis_of(xr.DataArray(dates, {name: dates}, [name])).in_period(period)
        file_starts = np.cumsum([0, *(len(dated.labels[name]) for dated in files[:-1])])
        is_wanted |= np.logical_or.reduceat(is_inside, file_starts)
    return list(compress(files, is_wanted))


def _check_no_hole(
    files: list[DatedFile], with_variable: list[DatedFile], variable: str, time: str
) -> None:
    """Raise if a file lacks the variable, and leaving it out would make a gap in the dates."""
    covered = np.unique(concatenate_labels(with_variable, time))
    for dated in files:
        if variable in dated.variables:
            continue
        first = dated.labels[time].min()
        n_before = covered.searchsorted(first)
        n_up_to_end = covered.searchsorted(dated.labels[time].max(), side="right")
        # The variable has dates before this file's and after them, but none among them.
        if 0 < n_before == n_up_to_end < len(covered):
            raise InputError(
                f"{dated.file.name} has no {variable}, and no other file has it for "
                f"{time_labels.format_label(first)}. {REMEDY}"
            )
