"""Readers for forecasts: running totals as amounts per step, and starts × leads as one axis.

A ``Part`` is one variable, and a *region* is a list of positions along each of its axes. The
*source* is the variable as it was before. *Edges* are the boundaries of chunks along one axis.
"""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.time.accumulation import Increments
from teraeof.cf.time.axis import TimeAxis
from teraeof.sources.field import Part
from teraeof.sources.readers import Fills, Footprint, Region, SuppliedChunks, as_index
from teraeof.sources.reductions.reader import (
    CheckedSource,
    ReducingReader,
    coordinates_without,
    describe_source,
    make_reduced_part,
)

# A chunk of differences spans this many chunks of totals. It reads one more, so few are read twice.
_CHUNKS_PER_DIFFERENCE = 16
# The source's values that are held for each value that is made: a region may need up to three times
# as many, and they are then copied once or twice.
_COPIES = 5


@dataclass(frozen=True, eq=False)
class _RegionByRegionReader(ReducingReader):
    """Makes each region of its values from one region of the source."""

    def make(self, region: Region, values: Array, out: Array) -> None:
        """Write a region's values to ``out``, given the source's in ``source_region(region)``."""
        raise NotImplementedError

    def footprint(self) -> Footprint:
        """Return the working bytes: the source's, and the copies of its values."""
        footprint = self.source.reader.footprint()
        return footprint._replace(per_value=_COPIES * (footprint.per_value + self.source_itemsize))

    def fills(self, regions: Sequence[Region], supplied: SuppliedChunks) -> Fills:
        """Yield for each region a function that writes it to a buffer. Call each once, in order.

        ``supplied`` has the source's computed chunks, if the source is a Dask array.
        """
        source_regions = [self.source_region(region) for region in regions]
        with closing(CheckedSource(self, source_regions, supplied)) as source:
            for region in regions:
                yield partial(self._fill, region, source)

    def _fill(self, region: Region, source: CheckedSource, out: Array) -> int:
        """Write a region to ``out``, and return how many values the source's attributes masked."""
        values, _gaps = source.read_next()
        source.check_values()  # raises at an infinity or an undeclared fill value
        self.make(region, values, out)
        return source.take_masked_count()


@dataclass(frozen=True, eq=False)
class DifferenceReader(_RegionByRegionReader):
    """Reads total[later] − total[earlier] along one axis, with nothing subtracted for −1."""

    axis: int
    later: Array
    earlier: Array

    def source_region(self, region: Region) -> Region:
        """Return the region with both totals of each of its steps."""
        steps = as_index(region[self.axis])
        totals = np.union1d(self.later[steps], self.earlier[steps])
        return (*region[: self.axis], totals[totals >= 0], *region[self.axis + 1 :])

    def make(self, region: Region, values: Array, out: Array) -> None:
        """Write the differences of a region's totals to ``out``."""
        steps = as_index(region[self.axis])
        totals = np.asarray(self.source_region(region)[self.axis])
        values = np.moveaxis(values, self.axis, 0)
        out = np.moveaxis(out, self.axis, 0)

        out[...] = values[totals.searchsorted(self.later[steps])]
        has_earlier = self.earlier[steps] >= 0
        out[has_earlier] -= values[totals.searchsorted(self.earlier[steps][has_earlier])]


def take_differences(part: Part, increments: Increments) -> Part:
    """Return a variable of running totals as the amounts in each step."""
    dim, later, earlier, _ = increments
    reader = DifferenceReader(
        *describe_source(part), axis=part.dims.index(dim), later=later, earlier=earlier
    )

    edges_by_dim = dict(zip(part.dims, reader.source_edges, strict=True))
    source_chunks = edges_by_dim[dim].searchsorted(later, side="right") - 1
    edges_by_dim[dim] = _edges_between(source_chunks // _CHUNKS_PER_DIFFERENCE)

    steps = part.isel({dim: later})  # for its labels and its grid
    differences = make_reduced_part(part, reader, edges_by_dim, coords=[steps.array.coords])
    return replace(differences, grid=steps.grid, time=steps.time, forecast=steps.forecast)


@dataclass(frozen=True, eq=False)
class ValidTimeReader(_RegionByRegionReader):
    """Reads forecasts along one axis. The source has the leads at ``axis``, and then the starts."""

    axis: int
    leads: Array  # for each sample, its position along the source's leads
    starts: Array  # and along its starts

    def source_region(self, region: Region) -> Region:
        """Return the region with all the leads and starts of its samples."""
        samples = as_index(region[self.axis])
        forecasts = (np.unique(self.leads[samples]), np.unique(self.starts[samples]))
        return (*region[: self.axis], *forecasts, *region[self.axis + 1 :])

    def make(self, region: Region, values: Array, out: Array) -> None:
        """Write a region's samples to ``out``, each from its lead and its start."""
        samples = as_index(region[self.axis])
        _, leads = np.unique(self.leads[samples], return_inverse=True)
        _, starts = np.unique(self.starts[samples], return_inverse=True)
        forecasts_first = np.moveaxis(values, (self.axis, self.axis + 1), (0, 1))
        np.moveaxis(out, self.axis, 0)[...] = forecasts_first[leads, starts]


def join_leads(part: Part, time: TimeAxis, leads: Array, starts: Array) -> Part:
    """Return forecasts along one axis of valid times, ``time``.

    The variable's last two sample dimensions are its leads and its starts. ``leads`` and ``starts``
    are each sample's positions along those.
    """
    *member_dims, lead_dim, start_dim = part.sample_dims
    reader = ValidTimeReader(
        *describe_source(part), axis=len(member_dims), leads=leads, starts=starts
    )

    edges_by_dim = {}
    for dim, edges in zip(part.dims, reader.source_edges, strict=True):
        if dim == start_dim:
            edges_by_dim[time.dim] = _edges_between(edges.searchsorted(starts, side="right"))
        elif dim != lead_dim:
            edges_by_dim[dim] = edges

    other_coords = coordinates_without(part.array, [lead_dim, start_dim])
    labels = xr.Coordinates({time.name: time.labels.variable})
    joined = make_reduced_part(part, reader, edges_by_dim, coords=[other_coords, labels])
    return replace(joined, sample_dims=(*member_dims, time.dim), time=time, forecast=None)


def _edges_between(chunk_numbers: Array) -> Array:
    """Return the edges of the chunks along an axis, given the number of each position's chunk."""
    return np.r_[0, np.flatnonzero(np.diff(chunk_numbers)) + 1, len(chunk_numbers)]
