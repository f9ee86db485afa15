"""Files that hold the same dates several times over, as the members of an ensemble.

A *group* here is a list of files with the same variables and dates. It has one file for each
member, sorted by path. For example, r1/1990.nc and r2/1990.nc are one group, and r1/1991.nc and
r2/1991.nc another. Of each file, ``keys`` stand for its samples' intervals, and ``variables`` those
of its variables that vary in time. ``request`` says how to open a file, and names its ``time_dim``.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf import axes
from teraeof.sources.backends import choose_backend
from teraeof.sources.lazy.sliced_arrays import ArrayView, ViewReader
from teraeof.sources.lazy.xarray_variables import lazy_variable
from teraeof.sources.netcdf.dates import DatedFile
from teraeof.sources.netcdf.index import IndexRequest
from teraeof.sources.netcdf.single_file import open_file
from teraeof.sources.readers import Fill, Fills, Reader, Region, SuppliedChunks, Witness
from teraeof.sources.tiling import Tiling

_MAX_LISTED_MEMBERS = 3  # in the note for the user


@dataclass(frozen=True, eq=False)
class StackedReader(Reader):
    """Reads several variables of one shape as one, along a new first axis.

    A region gives the wanted positions along each axis, so its first item lists members.
    """

    members: Sequence[Reader]

    def fills(self, regions: Sequence[Region], supplied: SuppliedChunks) -> Fills:
        """Yield for each region a function that writes it to a buffer. Call each once, in order."""
        regions_by_member = defaultdict(list)
        for region in regions:
            for member in region[0]:
                regions_by_member[int(member)].append(region[1:])

        # Each member's stream yields a function for each of the regions that include that member.
        with ExitStack() as stack:
            streams = {}
            for member, member_regions in regions_by_member.items():
                stream = self.members[member].fills(member_regions, supplied)
                streams[member] = stack.enter_context(closing(stream))
            for region in regions:
                yield partial(_fill_members, (next(streams[int(member)]) for member in region[0]))

    def decoded_bytes(self, region: Region) -> float:
        """Return the size, once decompressed, of all the chunks that a region touches."""
        return sum(self.members[member].decoded_bytes(region[1:]) for member in region[0])

    def witness(self) -> Witness | None:
        """Return a function that shows whether a worker can see the first member's files."""
        return self.members[0].witness()

    @property
    def chunk_bytes(self) -> float:
        """The size of the largest chunk, unpacked."""
        return max(member.chunk_bytes for member in self.members)

    @property
    def is_remote(self) -> bool:
        """Whether the files are anywhere but on a local disk."""
        return self.members[0].is_remote

    @property
    def is_slow(self) -> bool:
        """Whether a plain copy on a local disk would be read faster."""
        return self.members[0].is_slow


def _fill_members(fills: Iterable[Fill], out: Array) -> None:
    """Let each member's function write to its place along the first axis of ``out``."""
    for fill, member_out in zip(fills, out, strict=True):
        fill(member_out)


class _MemberNames(NamedTuple):
    """What tells the files of a group apart."""

    coordinate: str | None  # a scalar coordinate of the files; None if only their paths differ
    labels: list[Any]  # for each file, that coordinate's value or the words of its path


def join_members(
    files: list[DatedFile],
    request: IndexRequest,
    member_dim: str | None,
    join_in_time: Callable[[list[DatedFile]], xr.Dataset],
) -> xr.Dataset:
    """Return the files as one dataset, with a dimension of members if they form an ensemble.

    ``member_dim`` is the user's name for the members' dimension, if any. ``join_in_time``
    concatenates files along time. It is called for each member, or once for all files if they are
    no ensemble, and it reports any repeated dates.

    For an ensemble, ``encoding["members"]`` names the new dimension. If only the paths tell the
    members apart and the user named no dimension, ``encoding["note"]`` holds a warning.
    """
    groups = _group_files(files)
    names = _name_members(groups, request) if groups else None
    if names is None:
        return join_in_time(files)

    members = [join_in_time(list(member_files)) for member_files in zip(*groups, strict=True)]
    fields = axes.find_data_names(members[0])
    is_guess = names.coordinate is None and member_dim is None
    if is_guess and _are_copies(members[0][fields[0]], members[1][fields[0]]):
        return join_in_time(files)

    dim = member_dim or names.coordinate or "member"
    dataset = members[0].drop_vars([*fields, dim], errors="ignore")
    if names.coordinate is not None:
        dataset = dataset.drop_vars(names.coordinate, errors="ignore")
    stacked_fields = {
        name: stack_lazily([member[name].variable for member in members], dim) for name in fields
    }
    dataset = dataset.assign(stacked_fields).assign_coords({dim: names.labels})

    dataset.encoding = {"members": dim}
    if is_guess:
        dataset.encoding["notes"] = (describe_guess(names.labels, str(request.time_dim)),)
    return dataset


def _group_files(files: list[DatedFile]) -> list[list[DatedFile]]:
    """Return the files in groups, or [] unless all groups are of one size, which is two or more."""
    groups = defaultdict[Any, list[DatedFile]](list)
    for dated in sorted(files, key=lambda dated: dated.file.path):
        groups[frozenset(dated.variables), tuple(dated.keys.tolist())].append(dated)
    sizes = {len(group) for group in groups.values()}
    if len(sizes) != 1 or sizes == {1}:
        return []
    return list(groups.values())


def _name_members(groups: list[list[DatedFile]], request: IndexRequest) -> _MemberNames | None:
    """Return what tells the members apart, or None if that is not the same in all the groups."""
    names = _name_files(groups[0], request)
    # Paths are compared in every group. Files are opened only in the first and the last.
    if names.coordinate is None and any(_label_group(group) != names.labels for group in groups):
        return None
    if _name_files(groups[-1], request).labels != names.labels:
        return None
    return names


def _name_files(group: list[DatedFile], request: IndexRequest) -> _MemberNames:
    """Return what tells a group's files apart: a scalar coordinate if one does, or their paths."""
    datasets = [open_file(dated.file, request) for dated in group]
    for name, coordinate in datasets[0].coords.items():
        if coordinate.ndim == 0:
            values = [dataset[name].item() for dataset in datasets if name in dataset.coords]
            if len(set(values)) == len(datasets):
                return _MemberNames(str(name), values)
    return _MemberNames(None, _label_group(group))


def _label_group(group: list[DatedFile]) -> list[str]:
    """Return what tells the paths of a group's files apart."""
    return label_by_path([dated.file.name for dated in group])


def label_by_path(paths: Sequence[str]) -> list[str]:
    """Return for each file the words of its path that are not in all the paths; "_" if none.

    So sst_r1_1990.nc and sst_r2_1990.nc give "r1" and "r2".
    """
    words_by_file = [dict.fromkeys(re.split(r"[/_.\-]", path)) for path in paths]
    common_words = set.intersection(*map(set, words_by_file))
    labels = []
    for words in words_by_file:
        label = "_".join(word for word in words if word not in common_words)
        labels.append(label if label else "_")
    return labels


def _are_copies(first: xr.DataArray, second: xr.DataArray) -> bool:
    """Return whether two supposed members are copies of one run.

    They are compared at the end of their first axis, which is usually time. Its start would not
    tell, since true members may begin from the same state.
    """
    return first[-1].variable.equals(second[-1].variable)


def describe_guess(labels: list[str], time_dim: str) -> str:
    """Return the note that tells the user that files were taken for an ensemble by their paths."""
    listed = ", ".join(labels[:_MAX_LISTED_MEMBERS])
    if len(labels) > _MAX_LISTED_MEMBERS:
        listed += ", …"
    return (
        f"The files hold each date {len(labels)} times, and are pooled as the members of an "
        f"ensemble ({listed}). To confirm that, "
        f"pass dim=['member', {time_dim!r}]; otherwise name only one member's files."
    )


def stack_lazily(variables: list[xr.Variable], dim: str) -> xr.Variable:
    """Return the members' lazy variables as one, along the new first dimension ``dim``."""
    first = variables[0]
    readers = []
    tilings = []
    for variable in variables:
        # The backend's reader has the files end to end. Its ``positions`` say where the variable,
        # which is sorted by date, lies among those, and a ViewReader reads it in that order.
        backend = choose_backend(variable, allow_absent=True)
        view = ArrayView(backend.positions, axes=tuple(range(first.ndim)))
        readers.append(ViewReader(backend.reader, view))
        tilings.append(Tiling.of_chunks(backend.positions, backend.edges))

    # A chunk of the stack holds one member. Along the other axes it ends only where the chunks of
    # all the members end, so that no stored chunk is cut. ``edges`` are the chunks' boundaries.
    edges = (np.arange(len(readers) + 1), *reduce(Tiling.shared_with, tilings).edges)
    dtype = np.result_type(*(variable.dtype for variable in variables))
    stacked = lazy_variable(StackedReader(readers), (dim, *first.dims), edges, dtype, first.attrs)
    stacked.encoding = first.encoding | {"dtype": dtype}
    return stacked
