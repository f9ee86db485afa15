"""Reading means over runs of neighbours, along one dimension or several."""

import itertools
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from teraeof.arrays import Array
from teraeof.sources.field import Part
from teraeof.sources.readers import Fills, Footprint, Positions, Region, Supplied, as_index, take
from teraeof.sources.reductions.reader import CheckedBlocks, ReducingReader, source_of
from teraeof.sources.tiling import Tiling

_STEP_VALUES = 2**20  # read at a time, so that they are summed from the processor's cache
_STRADDLED = 16  # where bins never end with a chunk, one chunk in so many is read twice


class _Step(NamedTuple):
    """Some whole chunks of the source, and the place in the region that each position adds to."""

    block: Region
    places: tuple[Array, ...]


@dataclass(frozen=True, eq=False)
class MeanReader(ReducingReader):
    """The weighted mean of the values that are present in each bin, summed in float64."""

    bins: tuple[Array | None, ...]  # their boundaries along each of the source's axes
    dropped: tuple[int, ...]  # axes with one bin, which the means do not have
    weights: tuple[Array, ...]  # factors that broadcast over the source

    def _per_axis(self, region: Region) -> list[Positions]:
        given = iter(region)
        return [range(1) if axis in self.dropped else next(given) for axis in range(len(self.bins))]

    def needs(self, region: Region) -> Region:
        return tuple(
            _members(*one)[0] for one in zip(self._per_axis(region), self.bins, strict=True)
        )

    def footprint(self) -> Footprint:
        step = max(_STEP_VALUES, self.source_chunk)
        # A step, its gaps and its sums; and for each mean, its running sum and weight.
        return Footprint(self.source_footprint(step) + step * (self.item + 17), 16)

    def _steps(self, region: Region) -> list[_Step]:
        members, places = zip(*map(_members, self._per_axis(region), self.bins), strict=True)
        tiling = Tiling.of_chunks(members, self.source_edges).merged(_STEP_VALUES)
        tiles = map(tiling.slices, range(len(tiling)))
        return [_Step(tuple(map(take, members, at)), tuple(map(take, places, at))) for at in tiles]  # type: ignore[arg-type]

    def fills(self, regions: Sequence[Region], supplied: Supplied) -> Fills:
        plans = list(map(self._steps, regions))
        blocks = [step.block for steps in plans for step in steps]
        with closing(CheckedBlocks(self, blocks, supplied)) as source:
            for steps in plans:
                yield partial(self._fill, steps, source)

    def _fill(self, steps: list[_Step], source: CheckedBlocks, out: Array) -> int:
        out = np.expand_dims(out, self.dropped)
        totals = np.zeros(out.shape)

        # Until a step has gaps or weights, or covers only some cells, all cells count alike.
        is_binned = [bins is not None for bins in self.bins]
        weights = np.zeros(np.where(is_binned, out.shape, 1))

        for step in steps:
            values, gaps = source.take()
            weight = self._weights_of(step.block)
            if gaps is not None:
                np.copyto(values, 0, where=gaps)
                weight = ~gaps if weight is None else np.where(gaps, 0, weight)

            target = tuple(slice(places[0], places[-1] + 1) for places in step.places)
            totals[target] += self._summed(values * weight if self.weights else values, step)

            counts_alike = weight is None and self._spans_cells(step, out.shape)
            if not counts_alike and weights.shape != out.shape:
                weights = np.broadcast_to(weights, out.shape).copy()
            weight = np.ones([1] * out.ndim) if weight is None else weight
            weights[target] += self._summed(weight, step)

        with np.errstate(invalid="ignore"):
            np.divide(totals, weights, out=out)
        return source.check()

    def _spans_cells(self, step: _Step, shape: tuple[int, ...]) -> bool:
        """Whether a step covers the whole region along every axis that has no bins."""
        along = zip(self.bins, step.places, shape, strict=True)
        return all(len(places) == size for bins, places, size in along if bins is None)

    def _weights_of(self, block: Region) -> Array | None:
        product = None
        for factor in self.weights:
            for axis, positions in enumerate(block):
                if factor.shape[axis] > 1:
                    factor = factor[(slice(None),) * axis + (as_index(positions),)]
            product = factor if product is None else product * factor
        return product

    def _summed(self, values: Array, step: _Step) -> Array:
        """Over the bins. An axis of length one stands for equal values along it."""
        for axis, (bins, places) in enumerate(zip(self.bins, step.places, strict=True)):
            if bins is not None:
                values = _sum_runs(values, np.bincount(places - places[0]), axis)
        return values


def _members(wanted: Positions, bins: Array | None) -> tuple[Positions, Array]:
    """The source's positions in some bins, and for each the number of its bin among those."""
    if bins is None:
        return wanted, np.arange(len(wanted))
    starts = bins[:-1][as_index(wanted)]
    sizes = bins[1:][as_index(wanted)] - starts
    places = np.repeat(np.arange(len(sizes)), sizes)
    return np.arange(len(places)) + (starts - np.cumsum(sizes) + sizes)[places], places


def _sum_runs(values: Array, sizes: Array, axis: int) -> Array:
    """``np.add.reduceat``, which is many times slower than a sum over runs of equal length."""
    before, after = values.shape[:axis], values.shape[axis + 1 :]
    if sizes.tolist() == [1]:
        return values
    if values.shape[axis] == 1:
        return values * sizes.reshape(-1, *[1] * len(after))
    sums, start = [], 0
    for size, equal in itertools.groupby(sizes.tolist()):
        count = len(list(equal))
        runs = values[(slice(None),) * axis + (slice(start, start := start + count * size),)]
        sums.append(runs.reshape(*before, count, size, *after).sum(axis + 1, float))
    return sums[0] if len(sums) == 1 else np.concatenate(sums, axis)


def mean_reader(
    part: Part, bins: dict[str, Array], drop: bool = False, weights: tuple[Array, ...] = ()
) -> tuple[MeanReader, dict[str, Array]]:
    """A reader of the means over some dimensions' bins, and the means' chunks by dimension."""
    dropped = tuple(axis for axis, dim in enumerate(part.dims) if drop and dim in bins)
    reader = MeanReader(*source_of(part), tuple(map(bins.get, part.dims)), dropped, weights)
    edges = dict(zip(part.dims, reader.source_edges, strict=True))
    edges |= {dim: _chunks_of_bins(bins[dim], edges[dim]) for dim in bins}
    return reader, {dim: along for dim, along in edges.items() if not (drop and dim in bins)}


def _chunks_of_bins(bins: Array, chunks: Array) -> Array:
    """Runs of bins that end with a chunk of the source, so that none is read for two of them."""
    meets, chunk, edges = np.isin(bins, chunks), chunks.searchsorted(bins, "right").tolist(), [0]
    next_meeting = np.flatnonzero(meets)[np.cumsum(meets) - meets].tolist()
    for place, meeting in enumerate(next_meeting[1:], 1):
        is_far = min(chunk[place] - chunk[edges[-1]], 2 * (chunk[meeting] - chunk[place]))
        if meeting == place or is_far >= _STRADDLED:
            edges.append(place)
    return np.array(edges)
