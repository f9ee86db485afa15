"""Reading means over runs of neighbours, along one dimension or several.

Each run is a *bin*, such as the days of a month or a few columns of the grid. A *region* is a list
of positions along each axis. A region of the means is made from a larger region of the variable
that is averaged, the *source*. That is read in *steps* of a few chunks, and summed as it comes.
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

_STEP_VALUES = 2**20  # read at a time, so that they are summed from the processor's cache
_CHUNKS_PER_CUT = 16  # where bins never end with a chunk, one chunk in so many is read twice
_FLOAT64_BYTES = 8


class _BinMembers(NamedTuple):
    """What some bins along one axis are made of."""

    positions: Positions  # in the source
    bin_numbers: Array  # for each position, which of those bins it lies in, counting from 0


class _MeanStep(NamedTuple):
    """Some whole chunks of the source, and the means that they add to."""

    source_region: Region
    targets: tuple[Array, ...]  # along each axis, the index in the output of each position


@dataclass(frozen=True, eq=False)
class MeanReader(ReducingReader):
    """Reads, for each bin, Σ w x / Σ w over the values x that are not NaN. Sums are in float64."""

    bins: tuple[Array | None, ...]  # their boundaries along each axis; None where it has no bins
    dropped_axes: tuple[int, ...]  # the source's axes that have one bin, and that the means lack
    weights: tuple[Array, ...]  # w is their product, and each broadcasts over the source

    def source_region(self, region: Region) -> Region:
        """Return the source's positions in all the bins of a region of the means."""
        return tuple(members.positions for members in self._members_by_axis(region))

    def footprint(self) -> Footprint:
        """Return the working memory: a fixed amount for one step, and some for each mean."""
        step_values = max(_STEP_VALUES, self.source_chunk_values)
        running_sums = 2 * _FLOAT64_BYTES  # of the values, and of their weights
        bytes_per_step_value = self.source_itemsize + 1 + running_sums  # the 1 marks gaps
        fixed = self.source_footprint(step_values) + step_values * bytes_per_step_value
        return Footprint(fixed=fixed, per_value=running_sums)

    def fills(self, regions: Sequence[Region], supplied: SuppliedChunks) -> Fills:
        """Yield for each region a function that writes it to a buffer. Call each once, in order."""
        steps_by_region = [self._plan_steps(region) for region in regions]
        source_regions = [step.source_region for steps in steps_by_region for step in steps]
        with closing(CheckedSource(self, source_regions, supplied)) as source:
            for steps in steps_by_region:
                yield partial(self._fill, steps, source)

    def _members_by_axis(self, region: Region) -> list[_BinMembers]:
        """Return what a region's bins are made of, along each of the source's axes."""
        region_axes = iter(region)
        members = []
        for axis, boundaries in enumerate(self.bins):
            wanted_bins = range(1) if axis in self.dropped_axes else next(region_axes)
            members.append(_find_members(wanted_bins, boundaries))
        return members

    def _plan_steps(self, region: Region) -> list[_MeanStep]:
        """Return the steps in which to read all that a region of the means is made from."""
        members_by_axis = self._members_by_axis(region)
        positions_by_axis = [members.positions for members in members_by_axis]
        tiling = Tiling.of_chunks(positions_by_axis, self.source_edges).merge_up_to(_STEP_VALUES)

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
        """Read a region's steps, write its means to ``out``, and return the count of masked values.

        A bin without any values gives NaN.
        """
        out = np.expand_dims(out, self.dropped_axes)  # a view with all the source's axes
        value_sums = np.zeros(out.shape)

        # At first the sums of weights vary only along the axes with bins. They are given their
        # full shape once a step has gaps or weights, or covers only part of another axis.
        has_bins = [boundaries is not None for boundaries in self.bins]
        weight_sums = np.zeros(np.where(has_bins, out.shape, 1))

        for step in steps:
            values, gaps = source.read_next()
            weights = self._weights_in(step.source_region)  # None means 1 everywhere
            if gaps is not None:
                np.copyto(values, 0, where=gaps)
                weights = ~gaps if weights is None else np.where(gaps, 0, weights)

            target = tuple(slice(indices[0], indices[-1] + 1) for indices in step.targets)
            if self.weights:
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
        source.check_values()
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
    """Return the edges of the means' chunks along one axis, as numbers of bin boundaries.

    A chunk of the means ends wherever a bin ends together with a chunk of the source, since no
    source chunk is then read for two of them. Where such aligned boundaries are far apart, it also
    ends after ``_CHUNKS_PER_CUT`` source chunks, unless the next is less than half that far ahead.
    """
    source_chunk = source_edges.searchsorted(boundaries, "right").tolist()  # of each boundary

    # For each boundary, the first aligned one at or after it. The last one is always aligned.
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
    """Return the source's positions in some bins. Without boundaries, each is a bin of its own."""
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

    An axis of length one stands for equal values all along it. ``np.add.reduceat`` would do, but
    is many times slower than reshaping neighbouring runs of one size and summing those.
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
