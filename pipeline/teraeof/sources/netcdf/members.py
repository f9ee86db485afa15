"""Files that hold the same dates several times over, as the members of an ensemble."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf import axes
from teraeof.sources.backends import backend_of
from teraeof.sources.lazy.sliced_arrays import ArrayView, ViewReader
from teraeof.sources.lazy.xarray_variables import lazy_variable
from teraeof.sources.netcdf.dates import Dated
from teraeof.sources.netcdf.index import Wanted
from teraeof.sources.netcdf.single_file import whole_file
from teraeof.sources.readers import Fills, Reader, Region, Supplied, Witness
from teraeof.sources.tiling import Tiling


@dataclass(frozen=True, eq=False)
class StackedReader(Reader):
    """Several readers of one shape, along a new first axis."""

    members: Sequence[Reader]

    def fills(self, regions: Sequence[Region], supplied: Supplied) -> Fills:
        with ExitStack() as stack:
            streams = {}
            for number in {int(number) for region in regions for number in region[0]}:
                own = [region[1:] for region in regions for one in region[0] if one == number]
                fills = self.members[number].fills(own, supplied)
                streams[number] = stack.enter_context(closing(fills))
            for region in regions:
                yield partial(_fill_each, (next(streams[int(one)]) for one in region[0]))

    def decoded_bytes(self, region: Region) -> float:
        return sum(self.members[number].decoded_bytes(region[1:]) for number in region[0])

    def witness(self) -> Witness | None:
        return self.members[0].witness()

    @property
    def chunk_bytes(self) -> float:
        return max(one.chunk_bytes for one in self.members)

    @property
    def is_remote(self) -> bool:
        return self.members[0].is_remote

    @property
    def is_slow(self) -> bool:
        return self.members[0].is_slow


def _fill_each(fills: Any, out: Array) -> None:
    for fill, own in zip(fills, out, strict=True):
        fill(own)


def joined(
    dated: list[Dated],
    time: str,
    wanted: Wanted,
    named: str | None,
    join: Callable[[list[Dated]], xr.Dataset],
) -> xr.Dataset:
    """``join`` makes one record of some files. ``named`` is the user's name for the members."""
    groups = _copies(dated, time)
    if groups is None:
        return join(dated)
    own, labels = _labels(groups[0], wanted)
    if own is None and any(_differences(group) != labels for group in groups):
        return join(dated)
    if any(_labels(group, wanted)[1] != labels for group in groups[-1:]):
        return join(dated)
    each = [join([group[k] for group in groups]) for k in range(len(labels))]
    fields = axes.data_names(each[0])
    if own is None and named is None and _are_identical(each[0][fields[0]], each[1][fields[0]]):
        return join(dated)  # which names the duplicates
    dim = named or own or "member"
    dataset = (
        each[0].drop_vars([*fields, dim], errors="ignore").drop_vars(own or [], errors="ignore")
    )
    dataset = dataset.assign({k: _stacked([one[k].variable for one in each], dim) for k in fields})
    dataset = dataset.assign_coords({dim: labels})
    dataset.encoding = {"members": dim}
    if own is None and named is None:
        dataset.encoding["note"] = (
            f"The files hold each date {len(labels)} times, and are pooled as the members of an "
            f"ensemble ({', '.join(labels[:3])}{', …' * (len(labels) > 3)}). To confirm that, "
            f"pass dim=['member', {wanted.along!r}]; otherwise name only one member's files."
        )
    return dataset


def _copies(dated: list[Dated], time: str) -> list[list[Dated]] | None:
    """Files of the same variables and dates, if there are equally many of each."""
    groups = defaultdict[Any, list[Dated]](list)
    for one in sorted(dated, key=lambda one: one.stored.file.path):
        groups[frozenset(one.stored.variables), tuple(one.labels[time].tolist())].append(one)
    counts = set(map(len, groups.values()))
    return list(groups.values()) if len(counts) == 1 and counts != {1} else None


def _labels(group: list[Dated], wanted: Wanted) -> tuple[str | None, list[Any]]:
    """The scalar coordinate that tells the files apart, if one does, and their labels."""
    files = [whole_file(one.stored.file, wanted) for one in group]
    for name in (name for name, one in files[0].coords.items() if not one.ndim):
        values = [file[name].item() for file in files if name in file.coords]
        if len(set(values)) == len(files):
            return str(name), values
    return None, _differences(group)


def _differences(group: list[Dated]) -> list[str]:
    """The words of each path that are not in all."""
    paths = [dict.fromkeys(re.split(r"[/_.\-]", one.stored.file.name)) for one in group]
    common = set.intersection(*map(set, paths))
    return ["_".join(word for word in words if word not in common) or "_" for words in paths]


def _are_identical(first: xr.DataArray, second: xr.DataArray) -> bool:
    """By their last maps: members may begin from one state."""
    return first[-1].variable.equals(second[-1].variable)


def _stacked(variables: list[xr.Variable], dim: str) -> xr.Variable:
    backends = [backend_of(one, allow_absent=True) for one in variables]
    axes_of = tuple(range(variables[0].ndim))
    readers = [ViewReader(one.reader, ArrayView(one.positions, axes_of)) for one in backends]
    tilings = [Tiling.of_chunks(one.positions, one.edges) for one in backends]
    edges = np.arange(len(readers) + 1), *reduce(Tiling.shared_with, tilings).edges
    dtype, first = np.result_type(*(one.dtype for one in variables)), variables[0]
    made = lazy_variable(StackedReader(readers), (dim, *first.dims), edges, dtype, first.attrs)
    made.encoding = first.encoding | {"dtype": dtype}
    return made
