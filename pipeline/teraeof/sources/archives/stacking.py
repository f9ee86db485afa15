"""Joining lazy variables so that their stored chunks are still read directly.

A *region* gives the wanted positions along each axis. A reader's ``fills`` yields a function for
each region, which copies it into a buffer. *Edges* are the boundaries of chunks along each axis.
Variables that Dask must compute are joined by Dask instead.
"""

import uuid
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf import axes
from teraeof.cf.units import NO_CONVERSION, Conversion
from teraeof.sources.backends import choose_backend
from teraeof.sources.lazy.sliced_arrays import ArrayView, ViewReader
from teraeof.sources.lazy.xarray_variables import lazy_variable
from teraeof.sources.readers import (
    Fill,
    Fills,
    Footprint,
    Reader,
    Region,
    SuppliedChunks,
    Witness,
    split_into_pieces,
    take_positions,
)
from teraeof.sources.tiling import Tiling

_DASK_CHUNK_VALUES = 2**22  # small stored chunks are merged up to this


@dataclass(frozen=True, eq=False)
class _JoiningReader(Reader):
    """Reads one variable from several others, each of which has a reader."""

    members: Sequence[Reader]

    def footprint(self) -> Footprint:
        """Return the most working memory that any of the readers needs."""
        return Footprint(*np.max([member.footprint() for member in self.members], axis=0))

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
        return any(member.is_remote for member in self.members)

    @property
    def is_slow(self) -> bool:
        """Whether a plain copy on a local disk would be read faster."""
        return any(member.is_slow for member in self.members)


@dataclass(frozen=True, eq=False)
class StackedReader(_JoiningReader):
    """Reads several variables of one shape as one, along a new first axis.

    A region gives the wanted positions along each axis, so its first item lists members.
    """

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


def _fill_members(fills: Iterable[Fill], out: Array) -> None:
    """Let each member's function write to its place along the first axis of ``out``."""
    for fill, member_out in zip(fills, out, strict=True):
        fill(member_out)


class _Share(NamedTuple):
    """The part of a region that one of several variables holds."""

    member: int
    region: Region  # within that variable
    target: tuple[slice | Array, ...]  # where it goes in the whole region


@dataclass(frozen=True, eq=False)
class ConcatenatedReader(_JoiningReader):
    """Reads several variables as one, end to end along an axis, and converts their units."""

    axis: int
    starts: Array  # where each begins along the axis, and then the axis's length
    conversions: Sequence[Conversion]

    def _split(self, region: Region) -> list[_Share]:
        """Divide a region among the variables, as if each were one chunk along the axis."""
        shares = []
        for piece in split_into_pieces((region[self.axis],), (self.starts,)):
            (member,) = piece.chunk
            length = self.starts[member + 1] - self.starts[member]
            its_region = list(region)
            its_region[self.axis] = take_positions(range(length), piece.source[0])
            target = (slice(None),) * self.axis + piece.target
            shares.append(_Share(member, tuple(its_region), target))
        return shares

    def fills(self, regions: Sequence[Region], supplied: SuppliedChunks) -> Fills:
        """Yield for each region a function that writes it to a buffer. Call each once, in order."""
        shares_by_region = [self._split(region) for region in regions]
        regions_by_member = defaultdict(list)
        for shares in shares_by_region:
            for share in shares:
                regions_by_member[share.member].append(share.region)

        n_left = Counter({member: len(its) for member, its in regions_by_member.items()})
        with ExitStack() as stack:
            streams = {
                member: stack.enter_context(closing(self.members[member].fills(its, supplied)))
                for member, its in regions_by_member.items()
            }

            def fill(shares: list[_Share], out: Array) -> None:
                for share in shares:
                    values = out[share.target]  # a copy, unless the target is a slice
                    next(streams[share.member])(values)
                    conversion = self.conversions[share.member]
                    if conversion != NO_CONVERSION:
                        values[...] = conversion(values.astype(float))
                    if not isinstance(share.target[-1], slice):
                        out[share.target] = values

                    n_left[share.member] -= 1
                    if not n_left[share.member]:  # so that thousands of files keep no threads
                        streams[share.member].close()

            for shares in shares_by_region:
                yield partial(fill, shares)

    def decoded_bytes(self, region: Region) -> float:
        """Return the size, once decompressed, of all the chunks that a region touches."""
        shares = self._split(region)
        return sum(self.members[share.member].decoded_bytes(share.region) for share in shares)


@dataclass(frozen=True, eq=False)
class FirstPresentReader(_JoiningReader):
    """Reads several variables of one shape as one: each value from the first that has it."""

    def fills(self, regions: Sequence[Region], supplied: SuppliedChunks) -> Fills:
        """Yield for each region a function that writes it to a buffer. Call each once, in order."""
        with ExitStack() as stack:
            streams = [
                stack.enter_context(closing(member.fills(regions, supplied)))
                for member in self.members
            ]
            for _ in regions:
                yield partial(_fill_gaps_in_turn, (next(stream) for stream in streams))

    def decoded_bytes(self, region: Region) -> float:
        """Return the size, once decompressed, of all the chunks that a region touches."""
        return sum(member.decoded_bytes(region) for member in self.members)

    def footprint(self) -> Footprint:
        """Return the readers' working memory, with a second buffer and a mask."""
        footprint = super().footprint()
        return footprint._replace(per_value=footprint.per_value + np.dtype(float).itemsize + 1)


def _fill_gaps_in_turn(fills: Iterable[Fill], out: Array) -> None:
    """Let each function write to the places of ``out`` that those before it left missing."""
    out[...] = np.nan
    values = np.empty_like(out)
    for fill in fills:
        fill(values)
        np.copyto(out, values, where=np.isnan(out))


class BlankReader(Reader):
    """Reads a variable whose values are all missing."""

    def fills(self, regions: Sequence[Region], supplied: SuppliedChunks) -> Fills:
        """Yield for each region a function that writes NaN to a buffer."""
        for _ in regions:
            yield lambda out: out.fill(np.nan)

    def decoded_bytes(self, region: Region) -> float:
        """Return 0, since nothing is read."""
        return 0


class _DirectReaders(NamedTuple):
    """A reader for each of some variables, and the edges of each one's chunks."""

    readers: list[Reader]
    edges: list[tuple[Array, ...]]

    def find_shared_edges(self) -> list[Array]:
        """Return the edges that all the variables have, so that no stored chunk is cut."""
        return [reduce(np.intersect1d, on_axis) for on_axis in zip(*self.edges, strict=True)]


def _find_readers(variables: Sequence[xr.Variable], allow_absent: bool) -> _DirectReaders | None:
    """Return the variables' readers, with the first one's order of axes; None if any needs Dask."""
    found = _DirectReaders([], [])
    for variable in variables:
        backend = choose_backend(variable, allow_absent)
        if backend.graph is not None:
            return None
        # The backend's ``positions`` say where the variable lies in what its reader reads.
        order = variable.get_axis_num(variables[0].dims)
        edges = Tiling.of_chunks(backend.positions, backend.edges).edges
        found.readers.append(ViewReader(backend.reader, ArrayView(backend.positions, order)))
        found.edges.append(tuple(edges[axis] for axis in order))
    return found


def _find_common_type(variables: Sequence[xr.Variable]) -> np.dtype[np.floating]:
    """Return the narrowest floating-point type that holds the values of all the variables."""
    return np.result_type(np.float32, *{variable.dtype for variable in variables})


def _labelled_like(first: xr.Variable, joined: xr.Variable) -> xr.Variable:
    """Return a joined variable with the attributes and the packing of the first that it joins."""
    joined.attrs = dict(first.attrs)
    joined.encoding = {
        key: value for key, value in first.encoding.items() if "chunk" not in str(key)
    }
    return joined


def stack_lazily(variables: Sequence[xr.Variable], dim: str, allow_absent: bool) -> xr.Variable:
    """Return variables of one shape as one, along the new first dimension ``dim``.

    With ``allow_absent``, a chunk that a Zarr store lacks reads as its fill value.
    """
    first = variables[0]
    direct = _find_readers(variables, allow_absent)
    if direct is None:
        stacked = xr.Variable.concat([chunk_as_stored(one) for one in variables], dim)
        return _labelled_like(first, stacked)

    edges = (np.arange(len(variables) + 1), *direct.find_shared_edges())  # a chunk for each
    reader = StackedReader(direct.readers)
    stacked = lazy_variable(reader, (dim, *first.dims), edges, _find_common_type(variables), {})
    return _labelled_like(first, stacked)


def expand_fields(dataset: xr.Dataset, dim: str, allow_absent: bool = False) -> xr.Dataset:
    """Return a dataset whose fields have a new first dimension of length one. None is read."""
    names = set(map(str, dataset.data_vars)) - axes.find_metadata_names(dataset)
    return dataset.assign(
        {
            name: stack_lazily([variable], dim, allow_absent)
            for name, variable in dataset.variables.items()
            if name in names and variable.ndim and variable.size and variable.dtype.kind in "iuf"
        }
    )


def concatenate_lazily(
    variables: Sequence[xr.Variable],
    dim: Hashable,
    conversions: Sequence[Conversion],
    allow_absent: bool,
) -> xr.Variable:
    """Return variables end to end along ``dim``, each after its conversion of units."""
    first = variables[0]
    direct = _find_readers(variables, allow_absent)
    if direct is None:
        pieces = []
        for variable, conversion in zip(variables, conversions, strict=True):
            chunked = chunk_as_stored(variable).transpose(*first.dims)
            pieces.append(chunked if conversion == NO_CONVERSION else conversion(chunked))
        return _labelled_like(first, xr.Variable.concat(pieces, str(dim)))

    axis = first.get_axis_num(dim)
    starts = np.cumsum([0, *(variable.sizes[dim] for variable in variables)])
    chunk_starts = [
        its[axis][:-1] + start for its, start in zip(direct.edges, starts, strict=False)
    ]
    edges = direct.find_shared_edges()
    edges[axis] = np.concatenate([*chunk_starts, starts[-1:]])

    reader = ConcatenatedReader(direct.readers, axis, starts, conversions)
    joined = lazy_variable(reader, first.dims, tuple(edges), _find_common_type(variables), {})
    return _labelled_like(first, joined)


def pad_lazily(variable: xr.Variable, dim: str, is_present: Array) -> xr.Variable:
    """Return a variable spread over the places along ``dim`` that are present, with NaN between."""
    if is_present.all():
        return variable
    n_blank = int(np.count_nonzero(~is_present))
    edges = [its.copy() for its in _find_edges(variable)]
    edges[variable.get_axis_num(dim)] = np.arange(n_blank + 1)
    blank = lazy_variable(BlankReader(), variable.dims, tuple(edges), np.dtype("f4"), {})

    padded = concatenate_lazily([variable, blank], dim, [NO_CONVERSION] * 2, allow_absent=False)
    place_in_padded = np.argsort(np.argsort(~is_present, kind="stable"))
    return padded.isel({dim: place_in_padded})


def merge_lazily(variables: Sequence[xr.Variable], allow_absent: bool) -> xr.Variable:
    """Return variables of one shape as one, with each value from the first that has it."""
    first = variables[0]
    direct = _find_readers(variables, allow_absent)
    if direct is None:
        return _labelled_like(first, reduce(xr.Variable.fillna, map(chunk_as_stored, variables)))

    edges = tuple(direct.find_shared_edges())
    reader = FirstPresentReader(direct.readers)
    merged = lazy_variable(reader, first.dims, edges, _find_common_type(variables), {})
    return _labelled_like(first, merged)


def _find_edges(variable: xr.Variable) -> tuple[Array, ...]:
    """Return the edges of a variable's stored chunks, within the part of them that it takes."""
    backend = choose_backend(variable, allow_absent=False)  # it is not read
    return Tiling.of_chunks(backend.positions, backend.edges).edges


def chunk_as_stored(variable: xr.Variable) -> xr.Variable:
    """Return a variable as a Dask array whose chunks cut no stored one, unless it is one."""
    if variable.chunks is not None:
        return variable
    edges = Tiling(_find_edges(variable)).merge_up_to(_DASK_CHUNK_VALUES).edges
    sizes = {
        dim: tuple(np.diff(its).tolist()) for dim, its in zip(variable.dims, edges, strict=True)
    }
    # With a name of its own, Dask need not pickle the reader to make one.
    name = f"xarray-{uuid.uuid4().hex}"
    return variable.chunk(sizes, name=name)


def chunk_fields(dataset: xr.Dataset) -> xr.Dataset:
    """Return a dataset whose fields are Dask arrays, so that arithmetic on them reads nothing."""
    metadata_names = axes.find_metadata_names(dataset)
    return dataset.assign(
        {
            name: chunk_as_stored(array.variable)
            for name, array in dataset.data_vars.items()
            if array.ndim > 1 and array.size and array.dtype.kind in "iuf"
            if name not in metadata_names
        }
    )
