"""Putting files of one grid together: along time, and as an ensemble's members.

One file, the *template*, gives the grid and the attributes. Each of the others holds some of the
dates, of some or all variables. Its ``keys`` stand for its samples' intervals.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf import axes
from teraeof.cf.time import joining, time_units
from teraeof.cf.time import labels as time_labels
from teraeof.errors import InputError
from teraeof.sources.archives import duplicates, members
from teraeof.sources.archives.checks import REMEDY
from teraeof.sources.archives.common_units import StoredForm
from teraeof.sources.archives.dated_files import DatedFile, concatenate_keys, concatenate_labels
from teraeof.sources.archives.experiments import find_superseded
from teraeof.sources.archives.interest import ArchiveSelection
from teraeof.sources.archives.stacking import pad_lazily, stack_lazily
from teraeof.sources.lazy.xarray_variables import refusing_variable
from teraeof.sources.readers import as_index


class Concatenated(NamedTuple):
    """One variable of several files, end to end."""

    variable: xr.Variable
    forms: list[StoredForm]  # how each file stores it


@dataclass(frozen=True, eq=False)
class Assembly:
    """How to put an archive's files together. Their format supplies the two functions."""

    template: xr.Dataset
    time: str  # the coordinate by which the files are joined
    time_dim: str
    interest: ArchiveSelection
    open_file: Callable[[DatedFile], xr.Dataset]
    # Given a variable's name, its files and an example. It raises if they do not fit together.
    concatenate: Callable[[str, list[DatedFile], xr.Variable], Concatenated]

    def join(self, files: list[DatedFile]) -> xr.Dataset:
        """Return the files as one dataset, with a dimension of members if they form an ensemble.

        For an ensemble, ``encoding["members"]`` names that dimension. Files without the wanted
        variable may have been left out; ``encoding["opened_for"]`` then names it.
        """
        ensemble = members.find_members(files, self.open_file, self.interest)
        dataset = None if ensemble is None else self._stack_members(ensemble, files)
        if dataset is None:
            dataset = self._join_in_time(files)

        fields = axes.find_data_names(dataset)
        serves_all = len(fields) == 1 and all(fields[0] in dated.variables for dated in files)
        if self.interest.variable or not serves_all:
            dataset.encoding["opened_for"] = self.interest.variable
        return dataset

    def _stack_members(
        self, ensemble: members.Members, files: list[DatedFile]
    ) -> xr.Dataset | None:
        """Return the members along a new dimension, or None if they are only copies of one run.

        A member that lacks some of the dates is missing at those.
        """
        joined = [self._join_in_time(its_files) for its_files in ensemble.files]
        fields = [
            name
            for name in axes.find_data_names(joined[0])
            if self.time_dim in joined[0][name].dims
        ]
        if self.interest.variable in fields:
            fields.sort(key=lambda name: name != self.interest.variable)
        keys = np.unique(concatenate_keys(files))
        has_dates = [np.isin(keys, concatenate_keys(its_files)) for its_files in ensemble.files]

        def spread(name: str) -> list[xr.Variable]:
            return [
                pad_lazily(member[name].variable, self.time_dim, is_present)
                for member, is_present in zip(joined, has_dates, strict=True)
            ]

        is_guess = ensemble.coordinate is None and self.interest.member_dim is None
        if is_guess:
            last_shared = {self.time_dim: np.flatnonzero(has_dates[0] & has_dates[1])[-1:]}
            first, second, *_ = spread(fields[0])
            # Their start would not tell, since true members may begin from the same state.
            if first.isel(last_shared).equals(second.isel(last_shared)):
                return None

        stations = members.find_stations(ensemble, self.open_file, self.time_dim)
        dim = self.interest.member_dim or ensemble.coordinate or "member"
        if stations:
            dim = "station"
        dataset = joined[0]
        if not has_dates[0].all():
            dataset = self._label_in_time(dataset.drop_dims(self.time_dim), files)
        dataset = dataset.drop_vars([*fields, dim, str(ensemble.coordinate)], errors="ignore")
        for name in fields:
            dataset[name] = self._stack_variable(
                name, spread, joined[0][name].variable, dim, ensemble
            )
        dataset = dataset.assign_coords({dim: ensemble.labels})

        if stations:  # which are cells, and no samples
            return dataset.assign_coords(stations)

        dataset.encoding = {"members": dim}
        self.interest.account.warnings += members.warn_of_statistics(ensemble.labels)
        self.interest.account.remarks.append(f"{len(joined)} members")
        if is_guess:
            self.interest.account.warnings.append(
                members.describe_guess(ensemble.labels, self.time_dim)
            )
        return dataset

    def _stack_variable(
        self,
        name: str,
        spread: Callable[[str], list[xr.Variable]],
        like: xr.Variable,
        dim: str,
        ensemble: members.Members,
    ) -> xr.Variable:
        """Return one variable of all the members, or a placeholder that raises when it is used."""
        try:
            return stack_lazily(spread(name), dim, self.interest.allow_absent)
        except InputError as error:
            reason = str(error)
        except KeyError:
            reason = f"Only some of the members have {name}. Name only their files."
        n_dates = len(np.unique(concatenate_keys([one for its in ensemble.files for one in its])))
        sizes = {dim: len(ensemble.labels), **like.sizes, self.time_dim: n_dates}
        stacked = xr.Variable(
            list(sizes), np.broadcast_to(np.nan, list(sizes.values())), like.attrs
        )
        return refusing_variable(stacked, {}, reason)

    def _label_in_time(self, dataset: xr.Dataset, files: list[DatedFile]) -> xr.Dataset:
        """Return a dataset with all the files' coordinates along time, and with their bounds."""
        keys, first_occurrences = np.unique(concatenate_keys(files), return_index=True)
        for name in files[0].labels.keys() & self.template.variables.keys():
            values = concatenate_labels(files, name)[first_occurrences]
            if name == self.time:
                values = joining.choose_labels(values, keys)
            elif name == self.time_dim:  # a counter, which the true time replaces
                continue
            labels = _make_labels(self.template[name], values)
            dataset = _assign(dataset, name, labels, as_coordinate=name in self.template.coords)
        return dataset

    def _join_in_time(self, files: list[DatedFile]) -> xr.Dataset:
        """Return the files of one member as a dataset.

        If a variable's files do not fit together, it becomes a placeholder that raises when it is
        used, so that the other variables can still be analysed.
        """
        keys = np.unique(concatenate_keys(files))
        dataset = self._label_in_time(self.template.drop_dims(self.time_dim), files)
        dataset.encoding = {}

        # Each variable takes its dimensions and attributes from one example file. If that is not
        # the template, what it has without a time axis, such as its levels, is merged in too.
        files_by_variable = _find_files_by_variable(files)
        for name, its_files in files_by_variable.items():
            example = self.template
            if name not in example.variables:
                example = self.open_file(its_files[0])
                timeless = example.drop_dims(self.time_dim)
                dataset = dataset.merge(timeless, compat="override", join="override")
            if name not in example.variables:  # it is faulty, and has been left out
                dataset.encoding["unreadable"] = example.encoding.get("unreadable", {})
                continue

            like = example[name].variable
            is_wanted = name == self.interest.variable or (
                self.interest.variable not in files_by_variable and name in example.data_vars
            )
            try:
                self._check_has_every_date(name, its_files, files, keys)
                variable = self._join_variable(name, its_files, like, is_wanted)
            except InputError as error:
                variable = refusing_variable(like, {self.time_dim: len(keys)}, str(error))
            if "coordinates" in like.encoding:
                variable.encoding["coordinates"] = like.encoding["coordinates"]
            dataset = _assign(dataset, name, variable, as_coordinate=name in example.coords)
        return dataset

    def _check_has_every_date(
        self, name: str, its_files: list[DatedFile], all_files: list[DatedFile], keys: Array
    ) -> None:
        """Raise if a variable lacks any of the ``keys``, which are those of all the files."""
        for dated in its_files:
            variable = dated.variables[name]
            if variable.shape[variable.dims.index(self.time_dim)] != len(dated.keys):
                raise InputError(
                    f"In {dated.name}, {name} has not been written for every date. {REMEDY}"
                )

        absent = np.setdiff1d(keys, concatenate_keys(its_files))
        if absent.size:
            holder = next(dated for dated in all_files if absent[0] in dated.keys)
            date = time_labels.format_label(holder.labels[self.time][holder.keys == absent[0]][0])
            if name != self.interest.variable and 2 * len(its_files) < len(all_files):
                raise InputError(f"{its_files[0].name} has {name}, unlike most files. {REMEDY}")
            raise InputError(
                f"{holder.name} has no {name}, and no other file has it for {date}. {REMEDY}"
            )

    def _join_variable(
        self, name: str, files: list[DatedFile], like: xr.Variable, is_wanted: bool
    ) -> xr.Variable:
        """Return one variable across its files, lazily, sorted by date and with each date once.

        Raise if the copies of a date differ, unless the user has chosen among them. They are read
        to see that only for a variable that ``is_wanted``.
        """
        duplicates.check_same_steps(name, files)
        variable, forms = self.concatenate(name, files, like)
        owners = np.repeat(np.arange(len(files)), [len(dated.keys) for dated in files])
        ranks = np.array([dated.number for dated in files])[owners]
        choice = self.interest.duplicates
        keys = concatenate_keys(files)
        copies = duplicates.choose_copies(keys, choice, ranks, find_superseded(files, keys))

        if copies.dropped.size and is_wanted:
            unequal = None
            if choice is None:
                step = max(form.step for form in forms)
                unequal = duplicates.find_unequal_copy(variable, self.time_dim, copies, step)
            if unequal is not None:
                first, second = copies.originals[unequal], copies.dropped[unequal]
                date = time_labels.format_label(concatenate_labels(files, self.time)[first])
                raise InputError(
                    f"{name} has the duplicate date {date}, in {files[owners[first]].name} and "
                    f"{files[owners[second]].name}, with other values. {duplicates.REMEDY}"
                )

            account = self.interest.account
            account.remarks.append(
                duplicates.describe_copies(variable, self.time_dim, copies, choice)
            )
            unused = np.setdiff1d(owners, owners[copies.kept])
            account.set_aside([files[number].name for number in unused], "only repeated dates")
        return variable.isel({self.time_dim: as_index(copies.kept)})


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
    """Return the files that hold each numeric variable that varies in time and is no label."""
    files_by_variable = defaultdict[str, list[DatedFile]](list)
    for dated in files:
        for name, variable in dated.variables.items():
            if variable.dtype.kind in "iuf" and name not in dated.labels:
                files_by_variable[name].append(dated)
    return files_by_variable
