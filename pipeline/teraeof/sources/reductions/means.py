"""Reading means over runs of neighbours, along one dimension or several.

Each run is a *bin*, such as the days of a month or a few columns of the grid. Bins are given by
their *boundaries*: [0, 31, 59] stands for the positions 0 to 30, and 31 to 58. The *edges* of an
array's chunks are listed in the same way.

A ``Part`` is one variable, and a *region* is a list of positions along each axis. A region of the
means is made from a larger region of the variable that is averaged, the *source*. The larger region
is read in *steps* of a few chunks, and each step is added to running sums before the next is read.
"""

import itertools
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from teraeof.arrays import Array
from teraeof.sources.field import Part
from teraeof.sources.readers import (
    Fills,
    Footprint,
    Positions,
    Region,
    SuppliedChunks,
    as_index,
    take_positions,
)
from teraeof.sources.reductions.reader import CheckedSource, ReducingReader, describe_source
from teraeof.sources.tiling import Tiling

_VALUES_PER_READ = 2**20  # in one step; few enough to be summed from the processor's cache
# If no bin ends where a source chunk does, a chunk of the means spans this many source chunks.
# The source chunk in which it ends is read twice, so a larger number wastes less.
_CHUNKS_PER_CUT = 16
_FLOAT64_BYTES = 8
_MASK_BYTES = 1  # for each value, in a mask of NaNs


class _BinMembers(NamedTuple):
    """The source's positions that lie in some bins, along one axis."""

    positions: Positions  # in the source
    bin_numbers: Array  # for each position, which of those bins it lies in, counting from 0


class _MeanStep(NamedTuple):
    """Some whole chunks of the source, and the means that they add to."""

    source_region: Region
    # Along each axis: for each position in source_region, the index of its mean in the output.
    targets: tuple[Array, ...]


@dataclass(frozen=True, eq=False)
class MeanReader(ReducingReader):
    """Reads, for each bin, Σ w x / Σ w over the values x that are not NaN. Sums are in float64.

    The base class holds the ``source``, its name, and the edges of its chunks along each axis,
    ``source_edges``. ``describe_source`` gives those three.
    """

    bins: tuple[Array | None, ...]  # their boundaries along each axis; None where it has no bins
    dropped_axes: tuple[int, ...]  # the source's axes that have one bin, and that the means lack
    weights: tuple[Array, ...]  # w is their product, and each broadcasts over the source

    def source_region(self, region: Region) -> Region:
        """Return the source's positions in all the bins of a region of the means."""
        return tuple(members.positions for members in self._members_by_axis(region))

    def footprint(self) -> Footprint:
        """Return the working bytes: a fixed number for one step, and some for each mean."""
        # A step has at least one chunk of the source, however large that is.
        step_values = max(_VALUES_PER_READ, self.source_chunk_values)
        running_sums = 2 * _FLOAT64_BYTES  # Σ w x and Σ w
        bytes_per_step_value = self.source_itemsize + _MASK_BYTES + running_sums
        source_reader_bytes = self.source_footprint(step_values)
        fixed = source_reader_bytes + step_values * bytes_per_step_value
        return Footprint(fixed=fixed, per_value=running_sums)

    def fills(self, regions: Sequence[Region], supplied: SuppliedChunks) -> Fills:
        """Yield for each region a function that writes it to a buffer. Call each once, in order.

        ``supplied`` has the source's computed chunks, if the source is a Dask array.
        """
        steps_by_region = [self._plan_steps(region) for region in regions]
        source_regions = [step.source_region for steps in steps_by_region for step in steps]
        with closing(CheckedSource(self, source_regions, supplied)) as source:
            for steps in steps_by_region:
                yield partial(self._fill, steps, source)

    def _members_by_axis(self, region: Region) -> list[_BinMembers]:
        """Return the positions in the bins of a region of the means, along each source axis."""
        region_axes = iter(region)
        members = []
        for axis, boundaries in enumerate(self.bins):
            # The region lacks a dropped axis, whose only bin is bin 0.
            wanted_bins = range(1) if axis in self.dropped_axes else next(region_axes)
            members.append(_find_members(wanted_bins, boundaries))
        return members

    def _plan_steps(self, region: Region) -> list[_MeanStep]:
        """Return the steps in which to read all that a region of the means is made from."""
        members_by_axis = self._members_by_axis(region)
        positions_by_axis = [members.positions for members in members_by_axis]
        # Cut those positions at the source's chunk edges, and join small pieces into *tiles*. Each
        # tile is one step, and is given as a slice of the positions along each axis.
        pieces = Tiling.of_chunks(positions_by_axis, self.source_edges)
        tiling = pieces.merge_up_to(_VALUES_PER_READ)

        steps = []
        for number in range(len(tiling)):
            source_region = []
            targets = []
            for members, cut in zip(members_by_axis, tiling.slices(number), strict=True):
                source_region.append(take_positions(members.positions, cut))
                targets.append(members.bin_numbers[cut])
            steps.append(_MeanStep(tuple(source_region), tuple(targets)))
        return steps

    def _fill(self, steps: list[_MeanStep], source: CheckedSource, out: Array) -> int:
        """Read a region's steps, and write its means to ``out``. A bin without values gives NaN.

        Return how many of the source's values its attributes, such as valid_range, masked.
        """
        out = np.expand_dims(out, self.dropped_axes)  # a view with all the source's axes
        value_sums = np.zeros(out.shape)  # Σ w x

        # Without weights or gaps, Σ w is just the bin's size, so it starts with length 1 along the
        # axes without bins. It is given its full shape once a step has gaps or weights, or covers
        # only part of such an axis.
        has_bins = [boundaries is not None for boundaries in self.bins]
        weight_sums = np.zeros(np.where(has_bins, out.shape, 1))

        for step in steps:
            values, gaps = source.read_next()  # gaps is a mask of the NaNs, or None without any
            weights = self._weights_in(step.source_region)  # None means 1 everywhere
            if gaps is not None:
                np.copyto(values, 0, where=gaps)
                weights = ~gaps if weights is None else np.where(gaps, 0, weights)

            target = tuple(slice(indices[0], indices[-1] + 1) for indices in step.targets)
            if self.weights:  # otherwise w is 1, or 0 at gaps, where the values are 0 already
                value_sums[target] += self._sum_over_bins(values * weights, step)
            else:
                value_sums[target] += self._sum_over_bins(values, step)

            is_uniform = weights is None and self._covers_axes_without_bins(step, out.shape)
            if not is_uniform and weight_sums.shape != out.shape:
                weight_sums = np.broadcast_to(weight_sums, out.shape).copy()
            if weights is None:
                weights = np.ones([1] * out.ndim)
            weight_sums[target] += self._sum_over_bins(weights, step)

        with np.errstate(invalid="ignore"):
            np.divide(value_sums, weight_sums, out=out)
        source.check_values()  # raises at an infinity or an undeclared fill value
        return source.take_masked_count()

    def _covers_axes_without_bins(self, step: _MeanStep, shape: tuple[int, ...]) -> bool:
        """Return whether a step covers an output of that shape along every axis without bins."""
        for boundaries, targets, size in zip(self.bins, step.targets, shape, strict=True):
            if boundaries is None and len(targets) != size:
                return False
        return True

    def _weights_in(self, source_region: Region) -> Array | None:
        """Return weights that broadcast over a region of the source, or None if there are none."""
        product = None
        for factor in self.weights:
            for axis, positions in enumerate(source_region):
                if factor.shape[axis] > 1:
                    factor = _index_axis(factor, axis, as_index(positions))
            product = factor if product is None else product * factor
        return product

    def _sum_over_bins(self, values: Array, step: _MeanStep) -> Array:
        """Return the sums of a step's values, or of its weights, within each bin."""
        for axis, (boundaries, targets) in enumerate(zip(self.bins, step.targets, strict=True)):
            if boundaries is not None:
                bin_sizes = np.bincount(targets - targets[0])  # counting only this step's part
                values = _sum_runs(values, bin_sizes, axis)
        return values


def make_mean_reader(
    part: Part, bins: dict[str, Array], drop: bool = False, weights: tuple[Array, ...] = ()
) -> tuple[MeanReader, dict[str, Array]]:
    """Return a reader of a variable's means, and the boundaries of their chunks by dimension.

    ``bins`` has the bins' boundaries for some dimensions. With ``drop``, each of those has a single
    bin, and the means lack that dimension. The product of ``weights`` weighs each value.
    """
    dropped_dims = set(bins) if drop else set()
    reader = MeanReader(
        *describe_source(part),
        bins=tuple(bins.get(dim) for dim in part.dims),
        dropped_axes=tuple(axis for axis, dim in enumerate(part.dims) if dim in dropped_dims),
        weights=weights,
    )

    edges_by_dim = {}
    for dim, source_edges in zip(part.dims, reader.source_edges, strict=True):
        if dim not in bins:
            edges_by_dim[dim] = source_edges
        elif dim not in dropped_dims:
            edges_by_dim[dim] = _group_bins_into_chunks(bins[dim], source_edges)
    return reader, edges_by_dim


def _group_bins_into_chunks(boundaries: Array, source_edges: Array) -> Array:
    """Return the edges of the means' chunks along one axis, counted in bins.

    A bin boundary is *aligned* if it is also an edge of the source's chunks. A chunk of the means
    ends at every aligned boundary, since no source chunk is then read twice. For example, the
    boundaries [0, 2, 4, 6, 8] and the source edges [0, 4, 8] give [0, 2, 4].

    A chunk of the means also ends once it spans ``_CHUNKS_PER_CUT`` source chunks, unless an
    aligned boundary follows within half as many.
    """
    source_chunk = source_edges.searchsorted(boundaries, "right").tolist()  # of each boundary

    # For each boundary, the first aligned one at or after it. There always is one, since the last
    # bin ends where the source does.
    is_aligned = np.isin(boundaries, source_edges)
    n_aligned_before: Array = np.cumsum(is_aligned) - is_aligned
    next_aligned = np.flatnonzero(is_aligned)[n_aligned_before].tolist()

    edges = [0]
    for boundary in range(1, len(boundaries)):
        chunks_behind = source_chunk[boundary] - source_chunk[edges[-1]]
        chunks_ahead = source_chunk[next_aligned[boundary]] - source_chunk[boundary]
        is_overdue = chunks_behind >= _CHUNKS_PER_CUT and 2 * chunks_ahead >= _CHUNKS_PER_CUT
        if next_aligned[boundary] == boundary or is_overdue:
            edges.append(boundary)
    return np.array(edges)


def _find_members(wanted_bins: Positions, boundaries: Array | None) -> _BinMembers:
    """Return the source's positions in some bins. Without boundaries, each position is a bin."""
    if boundaries is None:
        return _BinMembers(wanted_bins, np.arange(len(wanted_bins)))

    starts = boundaries[:-1][as_index(wanted_bins)]
    stops = boundaries[1:][as_index(wanted_bins)]
    sizes = stops - starts
    bin_numbers = np.repeat(np.arange(len(sizes)), sizes)

    # Number the members from 0, and then shift those of each bin to where it starts.
    members_before = np.cumsum(sizes) - sizes
    shifts = starts - members_before
    return _BinMembers(np.arange(len(bin_numbers)) + shifts[bin_numbers], bin_numbers)


def _sum_runs(values: Array, run_sizes: Array, axis: int) -> Array:
    """Return the sums over consecutive runs of those sizes along an axis.

    If ``values`` has length 1 along the axis, it is broadcast: each sum is the value times the
    run's size. ``np.add.reduceat`` would give the same sums, but is many times slower than
    reshaping neighbouring runs of one size and summing those.
    """
    leading_shape = values.shape[:axis]
    trailing_shape = values.shape[axis + 1 :]
    if run_sizes.tolist() == [1]:
        return values
    if values.shape[axis] == 1:
        trailing_ones = [1] * len(trailing_shape)
        return values * run_sizes.reshape(-1, *trailing_ones)

    sums = []
    start = 0
    for size, equal_runs in itertools.groupby(run_sizes.tolist()):
        n_runs = len(list(equal_runs))
        stop = start + n_runs * size
        stretch = _index_axis(values, axis, slice(start, stop))
        runs = stretch.reshape(*leading_shape, n_runs, size, *trailing_shape)
        sums.append(runs.sum(axis=axis + 1, dtype=float))
        start = stop

    if len(sums) == 1:
        return sums[0]
    return np.concatenate(sums, axis)


def _index_axis(values: Array, axis: int, index: slice | Array) -> Array:
    """Return ``values[:, ..., :, index]``, with the index at that axis."""
    return values[(slice(None),) * axis + (index,)]
