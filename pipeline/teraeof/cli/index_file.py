"""The file that ``teraeof project`` writes its PCs to, and that ``--append`` adds dates to.

It is a CSV table, a netCDF file or a Zarr store. Whichever it is, old and new PCs are compared as
rows of text. A row holds a label for each sample dimension, with the date last, and then the PCs.
``tabulate_pcs`` makes a header and such rows. The *field* is the source, opened as samples × cells.
"""

from functools import cached_property
from itertools import product

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.time.axis import TimeAxis
from teraeof.cf.time.joining import unify_date_coordinates
from teraeof.cf.time.labels import spell_alike, spell_briefly
from teraeof.cf.time.reading import is_forecast
from teraeof.cli import outputs
from teraeof.cli.settings import Settings
from teraeof.errors import InputError
from teraeof.sources import locations
from teraeof.sources.field import Field
from teraeof.storage import pc_tables, store
from teraeof.storage.encoding import decode_dataset
from teraeof.storage.loading import GroupOpener, read_output

# How far a date's recomputed PCs may lie from the stored ones, relative to the largest of them.
_AGREEMENT_TOLERANCE = 1e-3


class IndexFile:
    """The output for the PCs of one field. With ``--append``, it knows what is there already."""

    def __init__(self, path: str, field: Field, settings: Settings) -> None:
        self.time_dim = field.sample_dims[-1]
        self._path = path
        self._settings = settings
        self._n_labels = len(field.sample_dims)
        self._source_dates = self._dates_as_text(field.samples)
        # A member has a label along each sample dimension but time. Without any, there is one.
        member_labels = [_labels_as_text(field.samples, dim) for dim in field.sample_dims[:-1]]
        self._source_members = list(product(*member_labels))

        self._old_table: list[list[str]] = []  # the header and the rows, if there is a file
        self._old_pcs: xr.DataArray | None = None  # the same as an array, unless the file is CSV
        self._added_labels: set[tuple[str, ...]] = set()  # of the rows that have been appended
        if settings.append and store.exists(path, settings.storage_for_output(path)):
            self._read_existing()
            self._check_stamped_alike(field.time)

    def _check_stamped_alike(self, time: TimeAxis) -> None:
        """Raise if the file has some of the source's days or months under other stamps."""
        others = {self._date_of(row) for row in self._old_rows} - set(self._source_dates)
        stamp = None if is_forecast(time) else time.find_other_stamp(sorted(others))
        if stamp is not None:
            raise InputError(
                f"{locations.redact(self._path)} has the date {stamp}, which these data stamp "
                "otherwise, so it would be there twice. Write it afresh with --overwrite."
            )

    def _read_existing(self) -> None:
        """Load the PCs that the file holds, or raise if it is another kind of output."""
        if outputs.is_table(self._settings, self._path):
            self._old_table = pc_tables.read_rows(self._path)
            return

        storage_options = self._settings.storage_for_output(self._path)
        self._old_pcs = read_output(self._path, storage_options, _read_index)
        self._old_table = pc_tables.tabulate_pcs(self._old_pcs)

    def _dates_as_text(self, array: xr.DataArray) -> list[str]:
        """Return an array's dates as text, each in its shortest form."""
        return _labels_as_text(array, self.time_dim)

    def _date_of(self, row: list[str]) -> str:
        """Return a row's date, which is its last label, in its shortest form."""
        return spell_briefly(row[self._n_labels - 1])

    def _labels_of(self, row: list[str]) -> tuple[str, ...]:
        """Return all the labels of a row, by which it is found."""
        return tuple(map(spell_briefly, row[: self._n_labels]))

    @property
    def _old_rows(self) -> list[list[str]]:
        """The rows that the file holds, without the header."""
        return self._old_table[1:]

    def _has_values(self, row: list[str]) -> bool:
        """Return whether a row has PCs, and is not waiting for its data."""
        return any(row[self._n_labels :])

    @cached_property
    def _old_values(self) -> dict[tuple[str, ...], list[str]]:
        """The PCs that the file holds, by their rows' labels."""
        rows = filter(self._has_values, self._old_rows)
        return {self._labels_of(row): row[self._n_labels :] for row in rows}

    def dates_to_compute(self) -> Array:
        """Return the positions, along the field's time axis, of the dates to project.

        They are the dates at which the file lacks the PCs of any member, and the last at which it
        has them all. Recomputing that date shows whether the patterns and data are still the same.
        If no date is lacking, none is returned.
        """
        is_stored = self._find_stored_dates()
        if is_stored.all():
            return np.empty(0, int)
        last_stored = np.flatnonzero(is_stored)[-1:]
        lacking = np.flatnonzero(~is_stored)
        return np.sort(np.concatenate([last_stored, lacking]))

    def count_lacking_dates(self) -> int:
        """Return at how many of the field's dates the file, as it is now, lacks some PCs."""
        return int(np.count_nonzero(~self._find_stored_dates()))

    def _find_stored_dates(self) -> Array:
        """Return, for each of the field's dates, whether the file has every member's PCs."""
        stored = self._old_values.keys() | self._added_labels
        return np.array(
            [
                all((*member, date) in stored for member in self._source_members)
                for date in self._source_dates
            ]
        )

    def add(self, pcs: xr.DataArray) -> int:
        """Write the old values and the new ones of ``pcs``, and return how many dates gain."""
        if self._old_table:
            self._check_agreement(pcs)
        if self._settings.append:  # a date with no new data yet is left for a later run
            _, *rows = pc_tables.tabulate_pcs(pcs)
            with_values = map(self._labels_of, filter(self._has_values, rows))
            self._added_labels = set(with_values) - self._old_values.keys()
            gaining_dates = {labels[-1] for labels in self._added_labels}
            is_gaining = [date in gaining_dates for date in self._dates_as_text(pcs)]
            pcs = pcs.isel({self.time_dim: is_gaining})

        n_added = pcs.sizes[self.time_dim]
        if n_added == 0:
            return 0
        if outputs.is_table(self._settings, self._path):
            self._write_table(pcs)
        else:
            self._write_dataset(pcs)
        return n_added

    def _check_agreement(self, pcs: xr.DataArray) -> None:
        """Raise unless the new PCs have the file's columns, and its values on shared dates."""
        header, *rows = pc_tables.tabulate_pcs(pcs)
        if header != self._old_table[0] or not self._agrees_with_old_rows(rows):
            raise InputError(
                f"{locations.redact(self._path)} holds the index of other patterns or "
                "data, or was edited. Write it afresh with --overwrite instead of --append."
            )

    def _agrees_with_old_rows(self, rows: list[list[str]]) -> bool:
        """Return whether each of these rows is blank, or has the file's values for its labels."""
        for row in filter(self._has_values, rows):
            old_values = self._old_values.get(self._labels_of(row))
            if old_values and not _are_close(row[self._n_labels :], old_values):
                return False
        return True

    def _write_table(self, new_pcs: xr.DataArray) -> None:
        """Write all rows as CSV, in the source's order. Dates that the source lacks come first."""
        header, *new_rows = pc_tables.tabulate_pcs(new_pcs)
        position_of = {date: position for position, date in enumerate(self._source_dates)}
        rows = list(self._old_rows)
        place_of = {self._labels_of(row): place for place, row in enumerate(rows)}
        for row in new_rows:
            labels = self._labels_of(row)
            if labels not in place_of:
                rows.append(row)
            elif labels not in self._old_values:  # it was blank
                rows[place_of[labels]] = row
        rows.sort(key=lambda row: position_of.get(self._date_of(row), -1))

        # The first date with a time of day gives one to all the earlier ones too.
        column = self._n_labels - 1
        for row, date in zip(rows, spell_alike([row[column] for row in rows]), strict=True):
            row[column] = date

        overwrite = self._settings.overwrite or self._settings.append
        pc_tables.write_rows([header, *rows], self._path, overwrite)

    def _write_dataset(self, new_pcs: xr.DataArray) -> None:
        """Write the PCs as netCDF or Zarr. If there are old ones, all are sorted by date."""
        pcs = new_pcs
        if self._old_pcs is not None:
            unshared_coords = set(self._old_pcs.coords) ^ set(new_pcs.coords)
            pieces = [
                self._old_pcs.drop_vars(unshared_coords, errors="ignore"),
                new_pcs.drop_vars(unshared_coords, errors="ignore"),
            ]
            both = xr.concat(unify_date_coordinates(pieces), self.time_dim, join="outer")

            # A date that is being completed is there twice. Its old values come first, and stay.
            dates = pc_tables.labels_along(both, self.time_dim)
            _, firsts = np.unique(dates, return_index=True)
            _, lasts_from_end = np.unique(dates[::-1], return_index=True)
            pcs = both.isel({self.time_dim: firsts})
            pcs = pcs.fillna(both.isel({self.time_dim: -1 - lasts_from_end}).variable)
        outputs.write_dataset(pcs.to_dataset(), self._path, self._settings, title="index", stamp={})


def _labels_as_text(array: xr.DataArray, dim: str) -> list[str]:
    """Return an array's labels along a dimension as text, with dates in their shortest form."""
    return [spell_briefly(pc_tables.as_text(label)) for label in pc_tables.labels_along(array, dim)]


def _read_index(open_group: GroupOpener) -> xr.DataArray:
    """Return the PCs in a netCDF or Zarr output, or raise if it is no index."""
    dataset = open_group("")
    if dataset.attrs.get("title") != "teraeof index":
        raise InputError("it is not an index that `teraeof project` wrote.")
    return decode_dataset(dataset)["pcs"].load()


def _are_close(new_texts: list[str], old_texts: list[str]) -> bool:
    """Return whether two rows of PCs agree. An empty text is a missing value."""
    try:
        new = np.array([text or "nan" for text in new_texts], float)
        old = np.array([text or "nan" for text in old_texts], float)
        tolerance = _AGREEMENT_TOLERANCE * np.nanmax(np.abs(new), initial=0)
        return np.allclose(new, old, rtol=0, atol=tolerance, equal_nan=True)
    except ValueError:  # the old row was edited: it holds words, or has another length
        return False
