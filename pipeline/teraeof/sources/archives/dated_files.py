"""An archive's files with their dates, and which of them are wanted.

Throughout, ``time`` is the name of the coordinate by which the files are joined.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.time import joining
from teraeof.cf.time import labels as time_labels
from teraeof.cf.time.reading import time_axis_of
from teraeof.errors import InputError
from teraeof.sources.archives.checks import REMEDY, find_odd_and_usual
from teraeof.sources.archives.interest import ArchiveSelection


@dataclass(frozen=True, eq=False)
class DatedFile:
    """A file of any format, with the decoded values of its coordinates along time."""

    name: str  # its path or URL, fit to be shown
    number: int  # its place among the files, as the user gave them
    stored: Any  # what its format knows of it: the index of a netCDF file, or else its dataset
    variables: Mapping[str, Any]  # those that vary in time, each with dims, shape, dtype and attrs
    labels: dict[str, Array] = field(default_factory=dict)  # with their bounds, by name
    # For each sample, a number that is equal for the same interval however it is stamped.
    keys: Array = field(default_factory=lambda: np.empty(0))

    @property
    def field_names(self) -> set[str]:
        """Its variables that have two dimensions or more besides time."""
        return {name for name, variable in self.variables.items() if len(variable.dims) > 2}

    def is_tile_beside(self, other: "DatedFile") -> bool:
        """Return whether a file on another grid holds one of its fields, for the same dates."""
        if not self.field_names & other.variables.keys():
            return False
        return np.array_equal(self.keys, other.keys)


def concatenate_labels(files: list[DatedFile], name: str) -> Array:
    """Return the values of one coordinate in all the files, end to end."""
    return np.concatenate([dated.labels[name] for dated in files])


def concatenate_keys(files: list[DatedFile]) -> Array:
    """Return the keys of the samples in all the files, end to end."""
    return np.concatenate([dated.keys for dated in files])


def unify_dates(files: list[DatedFile], time: str) -> None:
    """Give the files' ``labels`` one type of date. Raise if their calendars differ."""
    for name in files[0].labels:
        unified = joining.unify_date_types([dated.labels[name] for dated in files])
        for dated, labels in zip(files, unified, strict=True):
            dated.labels[name] = labels

    def describe(dated: DatedFile) -> str:
        labels = dated.labels[time]
        if labels.dtype.kind == "M" or time_labels.is_dated(xr.Variable("sample", labels)):
            return f"dates of the {getattr(labels[0], 'calendar', 'standard')} calendar"
        attrs = dated.variables[time].attrs
        return f"numbers in {attrs.get('units', 'no unit')!r} {attrs.get('calendar', '')}".strip()

    if odd_and_usual := find_odd_and_usual(files, key=describe):
        odd, usual = odd_and_usual
        raise InputError(
            f"The time axis of {odd.name} holds {describe(odd)}, and that of {usual.name} holds "
            f"{describe(usual)}. {REMEDY}"
        )


def assign_keys(files: list[DatedFile], time: str, bounds: str | None) -> list[DatedFile]:
    """Return the files with their samples' keys, in the order of their first samples.

    ``bounds`` is the name of the time's bounds, if it has any.
    """
    edges = concatenate_labels(files, bounds) if bounds in files[0].labels else None
    keys = joining.find_keys([dated.labels[time] for dated in files], edges)
    file_ends = np.cumsum([len(dated.labels[time]) for dated in files])
    keyed = [
        replace(dated, keys=its_keys)
        for dated, its_keys in zip(files, np.split(keys, file_ends[:-1]), strict=True)
    ]
    return sorted(keyed, key=lambda dated: dated.keys.min())


def select_files(files: list[DatedFile], time: str, interest: ArchiveSelection) -> list[DatedFile]:
    """Return the files that have the wanted period and variable.

    If no file has the period, or none has the variable, that condition is dropped. The error is
    left to the later selection from the whole dataset, which can say what the archive does hold.
    """
    if interest.period is not None:
        files_in_period = _select_period(files, time, interest.period)
        if files_in_period:
            _set_aside_others(files, files_in_period, "outside the period", interest)
            files = files_in_period

    with_variable = [dated for dated in files if interest.variable in dated.variables]
    if not with_variable:
        return files
    _check_no_hole(files, with_variable, str(interest.variable), time)
    _set_aside_others(files, with_variable, f"no {interest.variable}", interest)
    return with_variable


def _set_aside_others(
    files: list[DatedFile], kept: list[DatedFile], reason: str, interest: ArchiveSelection
) -> None:
    """Account for those of the files that are not kept."""
    kept_files = set(kept)
    interest.account.set_aside([dated.name for dated in files if dated not in kept_files], reason)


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
                f"{dated.name} has no {variable}, and no other file has it for "
                f"{time_labels.format_label(dated.labels[time].min())}. {REMEDY}"
            )
