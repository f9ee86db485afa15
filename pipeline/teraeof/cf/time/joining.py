"""Putting the samples of many files in order, and telling which of them are the same.

Two files may stamp one month on its 1st and on its 15th. So samples are compared by their *keys*,
which are numbers in the order of time: the middles of their intervals.
"""

from collections.abc import Sequence

import cftime
import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.time import bounds, calendars
from teraeof.cf.time.arithmetic import DAY, Calendar
from teraeof.cf.time.intervals import infer_intervals
from teraeof.cf.time.labels import is_dated


def find_keys(labels_by_file: Sequence[Array], edges: Array | None) -> Array:
    """Return the keys of all the files' samples, end to end. Labels without dates are their own.

    ``edges`` are the samples' bounds, as dates × 2, if all the files have some.
    """
    labels = np.concatenate(labels_by_file)
    if not is_dated(xr.Variable("sample", labels)):
        return labels
    calendar = Calendar.of(labels)

    if edges is not None and is_dated(xr.Variable("edge", edges.ravel())):
        stated = bounds.interpret_bounds(labels, edges)
        if stated is not None:
            return bounds.round_to_calendar(stated, calendar).middles

    # Without bounds, the longest file shows whether a stamp stands for its month or for its day.
    stamps = calendar.to_seconds(labels)
    example = calendar.to_seconds(max(labels_by_file, key=len))
    if example.size < 2:
        return stamps
    lengths = infer_intervals(example, calendar).lengths
    keys = stamps
    if (lengths == DAY).all():
        keys = (stamps // DAY + 0.5) * DAY
    elif (lengths > DAY).all():
        keys = calendar.month_starts(calendar.months_of(stamps)) + 15 * DAY

    # That is not so of a file that would have two samples with one key.
    file_numbers = np.repeat(np.arange(len(labels_by_file)), [len(one) for one in labels_by_file])
    has_repeats = ((np.diff(keys) == 0) & (np.diff(file_numbers) == 0)).any()
    return stamps if has_repeats else keys


def choose_labels(labels: Array, keys: Array) -> Array:
    """Return the labels of samples that are in order, or their middles if the labels are not.

    A record that is stamped at the ends of its months, and goes on at their starts, has one stamp
    twice.
    """
    if not is_dated(xr.Variable("sample", labels)) or (labels[1:] > labels[:-1]).all():
        return labels
    return Calendar.of(labels).to_dates(keys)


def find_middles(edges: Array) -> Array:
    """Return the dates in the middle of some bounds, which are dates × 2."""
    calendar = Calendar.of(edges)
    return calendar.to_dates(calendar.to_seconds(edges).mean(axis=-1))


def unify_date_types(arrays: Sequence[Array]) -> list[Array]:
    """Return some arrays of labels, with all Gregorian dates among them of one type.

    xarray decodes those to NumPy's dates, but to cftime's in a file that passes the year 2262. The
    standard and the proleptic calendar differ only before 1583.
    """
    names = [getattr(array.flat[0], "calendar", None) for array in arrays]
    gregorian = [name for name in names if name in calendars.GREGORIAN]
    if not gregorian:
        return list(arrays)

    unified = []
    for array, name in zip(arrays, names, strict=True):
        is_other_gregorian = name in calendars.GREGORIAN and name != gregorian[0]
        if array.dtype.kind == "M" or (is_other_gregorian and array.min().year > 1582):
            seconds = Calendar.of(array).to_seconds(array)
            array = cftime.num2date(seconds, "seconds since 1970-01-01", gregorian[0])
        unified.append(array)
    return unified


def unify_date_coordinates(pieces: Sequence[xr.DataArray]) -> list[xr.DataArray]:
    """Return arrays that have the same coordinates, with each one's dates of one type in all."""
    unified = list(pieces)
    for name, coordinate in pieces[0].coords.items():
        if is_dated(coordinate):
            dates = unify_date_types([piece[name].values for piece in pieces])
            unified = [
                piece.assign_coords({name: (piece[name].dims, values, piece[name].attrs)})
                for piece, values in zip(unified, dates, strict=True)
            ]
    return unified


def widen_dates(dataset: xr.Dataset) -> xr.Dataset:
    """Return a dataset with its Gregorian dates as NumPy's, in a unit that reaches past 2262."""
    wide = Calendar("proleptic_gregorian", np.dtype("datetime64[ms]"))
    for name, variable in list(dataset.variables.items()):
        if not is_dated(variable):
            continue
        calendar = Calendar.of(variable.values)
        if calendar.name in calendars.GREGORIAN:
            dates = wide.to_dates(calendar.to_seconds(variable.values))
            dataset = dataset.assign({name: xr.Variable(variable.dims, dates, variable.attrs)})
    return dataset
