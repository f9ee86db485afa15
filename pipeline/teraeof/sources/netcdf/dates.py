"""The dates of netCDF files, decoded from their indexes.

A file's *index* holds its variables' descriptions, and the stored values of its coordinates along
time. Throughout, ``time`` is the name of the coordinate by which the files are joined.
"""

from collections import defaultdict

import numpy as np
import xarray as xr

from teraeof.cf.time import dates_beside, leads
from teraeof.cf.time import labels as time_labels
from teraeof.cf.time.time_units import Decoder
from teraeof.errors import InputError
from teraeof.sources.archives.checks import REMEDY
from teraeof.sources.archives.dated_files import DatedFile, concatenate_labels, unify_dates
from teraeof.sources.netcdf.chunks import unpack_values
from teraeof.sources.netcdf.file_variables import Attributes, FileVariable
from teraeof.sources.netcdf.index import PACKING_ATTRIBUTES, FileIndex


def decode_file_dates(indexes: list[FileIndex], time: str, decode: Decoder) -> list[DatedFile]:
    """Return the files with their dates decoded. Each may count from an epoch of its own.

    Raise if their calendars differ.
    """
    files = [
        DatedFile(index.file.name, number, index, index.variables)
        for number, index in enumerate(indexes)
    ]
    for name in set.intersection(*(set(index.values) for index in indexes)):
        _decode_coordinate(files, name, time, decode)
    unify_dates(files, time)
    return files


def add_dates_of_fields(files: list[DatedFile], template: xr.Dataset) -> None:
    """Give each file's ``labels`` the dates of its years and months, if the template has such."""
    made = template.coords.get(dates_beside.MADE_DATE)
    if made is None or not dates_beside.is_made_of_fields(made):
        return
    for dated in files:
        dates = dates_beside.make_dates(dated.labels, template[made.dims[0]].attrs)
        if dates is None:
            raise InputError(f"The years and months in {dated.name} make no dates. {REMEDY}")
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
