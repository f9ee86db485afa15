"""The Lanczos filter in time (Duchon 1979, J. Appl. Meteor. 18, 1016–1022)."""

import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from teraeof.arrays import Array, cell_runs
from teraeof.cf.time import times
from teraeof.errors import InputError
from teraeof.sources import selection
from teraeof.sources.field import Part
from teraeof.sources.readers import Fills, Footprint, Region, Supplied, as_index
from teraeof.sources.reductions.reader import CheckedBlocks, ReducingReader, reduced_part, source_of

_ROWS = 128  # made by one product
_RUN_VALUES = 2**19


def lanczos_weights(shortest: float | None, longest: float | None) -> Array:
    """The weights that pass the periods between two cut-offs, given in steps.

    They reach to either side for the longest cut-off period, or further where a narrow band needs
    it to pass its centre whole. The mean passes exactly or not at all.
    """
    high, low = 1 / shortest if shortest else 0.5, 1 / longest if longest else 0
    reach = math.ceil(
        max(longest or shortest or 0, 1.3 / (high - low) * bool(shortest and longest))
    )
    lags = np.arange(-reach, reach + 1)

    def low_pass(frequency: float) -> Array:
        weights = np.sinc(2 * frequency * lags) * np.sinc(lags / (reach + 1))
        return weights / weights.sum()

    return low_pass(high) - (low_pass(low) if longest else 0)


class _Window(NamedTuple):
    """The source's rows that a region needs. The first of them an earlier region has read."""

    region: Region
    rows: Array
    carried: int
    earlier: int | None  # that region's number


@dataclass(frozen=True, eq=False)
class FilterReader(ReducingReader):
    """Weighted sums of neighbours in time. A missing value makes all sums missing that it is in."""

    weights: Array
    centres: Array  # the source's row of each filtered row
    axis: int  # of time

    @property
    def reach(self) -> int:
        return len(self.weights) // 2

    def _centres(self, region: Region) -> Array:
        return self.centres[as_index(region[self.axis])]

    def _along_time(self, region: Region, rows: Array) -> Region:
        return (*region[: self.axis], rows, *region[self.axis + 1 :])

    def needs(self, region: Region) -> Region:
        centres = np.sort(self._centres(region))
        runs = np.split(centres, np.flatnonzero(np.diff(centres) > 2 * self.reach) + 1)
        rows = [np.arange(run[0] - self.reach, run[-1] + self.reach + 1) for run in runs]
        return self._along_time(region, np.concatenate(rows))

    def footprint(self) -> Footprint:
        per_value = 2 * self.item + 1 + self.source.reader.footprint().per_value
        fixed = self.source_footprint(0) + 4 * 8 * _RUN_VALUES
        return Footprint(fixed, per_value, (per_value + 2 * self.item) * 2 * self.reach)

    def _windows(self, regions: Sequence[Region]) -> list[_Window]:
        windows, latest = list[_Window](), dict[Any, int]()
        for number, region in enumerate(regions):
            rows = np.asarray(self.needs(region)[self.axis])
            cells = tuple(np.asarray(one).tobytes() for one in self._along_time(region, rows[:0]))
            earlier, latest[cells], carried = latest.get(cells), number, 0
            if earlier is not None:
                tail = windows[earlier].rows[windows[earlier].rows >= rows[0]]
                carried = len(tail) * (len(tail) < len(rows) and (tail == rows[: len(tail)]).all())
            windows.append(_Window(region, rows, carried, earlier if carried else None))
        return windows

    def fills(self, regions: Sequence[Region], supplied: Supplied) -> Fills:
        windows, tails = self._windows(regions), dict[int | None, Array]()
        wanted = {window.earlier: window.carried for window in windows}
        blocks = [self._along_time(one.region, one.rows[one.carried :]) for one in windows]

        def fill(number: int, source: CheckedBlocks, out: Array) -> int:
            window, values = windows[number], np.moveaxis(source.take()[0], self.axis, 0)
            masked = source.check()
            if window.carried:
                values = np.concatenate([tails.pop(window.earlier), values])
            if number in wanted:
                tails[number] = values[-wanted[number] :].copy()
            centres = window.rows.searchsorted(self._centres(window.region))
            self._filter(values, centres, np.moveaxis(out, self.axis, 0))
            return masked

        with closing(CheckedBlocks(self, blocks, supplied)) as source:
            for number in range(len(windows)):
                yield partial(fill, number, source)

    def _filter(self, values: Array, centres: Array, out: Array) -> None:
        values, order = values.reshape(len(values), -1), np.argsort(centres)
        for top in range(0, len(centres), _ROWS):
            rows = order[top : top + _ROWS]
            first, last = centres[rows[0]] - self.reach, centres[rows[-1]] + self.reach
            band = np.zeros((len(rows), last + 1 - first), out.dtype)
            starts = centres[rows] - self.reach - first
            band[np.arange(len(rows))[:, None], starts[:, None] + np.arange(len(self.weights))] = (
                self.weights
            )
            made = np.empty((len(rows), values.shape[1]), out.dtype)
            for cells in cell_runs(values[first : last + 1], _RUN_VALUES):
                made[:, cells] = self._product(band, starts, values[first : last + 1, cells])
            out[as_index(rows)] = made.reshape(len(rows), *out.shape[1:])

    def _product(self, band: Array, starts: Array, values: Array) -> Array:
        level = np.fmax.reduce(values, 0)  # taken off first, or its rounding would drown the band
        near_zero = np.subtract(values, level, dtype=band.dtype)
        gaps = np.isnan(near_zero)
        np.copyto(near_zero, 0, where=gaps)
        made = band @ near_zero + level * round(self.weights.sum())
        if (holed := np.flatnonzero(gaps.any(0) & ~np.isnan(level))).size:
            seen = np.pad(np.cumsum(gaps[:, holed], 0), ((1, 0), (0, 0)))
            is_hit = seen[starts + len(self.weights)] > seen[starts]
            made[:, holed] = np.where(is_hit, np.nan, made[:, holed])
        return made


def filtered(part: Part, periods: Any, fitted: xr.DataArray | None) -> Part:
    """Only the dates whose window lies in one unbroken run. Counts are of the ``fitted`` steps."""
    part = part.in_order()
    time, dim = part.time, str(part.time.dims[0])
    cut_offs = _cut_offs(periods, time, fitted)
    _check_length(periods, [one for one in cut_offs if one is not None], time)
    weights = lanczos_weights(*cut_offs)
    reach, runs = len(weights) // 2, times.unbroken_runs(times.elapsed(time))
    centres = reach + np.flatnonzero(runs[: -2 * reach] == runs[2 * reach :])
    if not centres.size:
        raise _too_short(periods, len(weights), runs)
    reader = FilterReader(*source_of(part), weights, centres, part.dims.index(dim))
    edges = dict(zip(part.dims, reader.source_edges, strict=True))
    edges[dim] = np.unique(centres.searchsorted(edges[dim] - reach))  # new rows are whole chunks
    labels = part.array.coords.to_dataset()
    labels = labels if dim in labels.dims else labels.assign_coords({dim: np.arange(time.size)})
    made = reduced_part(part, reader, edges, [labels.isel({dim: centres}).coords])
    if part.intervals is not None:
        made = replace(made, intervals=part.intervals[centres])
    where = "the record" if not runs[-1] else f"its {runs[-1] + 1} unbroken runs"
    return made.noting(
        f"The filter loses {reach} steps at each end of {where}: {len(centres):,} of "
        f"{time.size:,} are left, from {times.span(time[centres])}."
    )


def filter_taps(periods: Any, time: xr.DataArray) -> Array:
    """The weights that a filter for these periods has on the steps of that axis."""
    return np.ones(1) if periods is None else lanczos_weights(*_cut_offs(periods, time, None))


def _check_length(periods: Any, given: list[float], time: xr.DataArray) -> None:
    """Before the weights are made, since there could be billions."""
    window = 2 * max(given[-1], 1.3 / (1 / given[0] - 1 / given[1]) if given[1:] else 0)
    if window > 2 * time.size:
        raise _too_short(periods, window + 1, times.unbroken_runs(times.elapsed(time)))


def _too_short(periods: Any, window: float, runs: Array) -> InputError:
    return InputError(
        f"The filter for periods={periods!r} needs {window:,.0f} steps without a break, and the "
        f"longest run has {np.bincount(runs).max():,}. Choose shorter periods or a wider band, or "
        "select more dates: a season is taken before the filter."
    )


def _cut_offs(
    periods: Any, time: xr.DataArray, fitted: xr.DataArray | None
) -> tuple[float | None, float | None]:
    """In steps. Plain numbers are steps already."""
    elapsed = times.elapsed(time)
    runs = times.unbroken_runs(elapsed)
    steps = np.diff(elapsed)[np.diff(runs) == 0]
    if not steps.size:
        raise InputError("A filter needs a record of several dates.")
    if steps.min() < 0.5 * np.median(steps):
        raise InputError("A filter needs even time steps. Put the data on them with resample.")

    ratio = 1.0 if fitted is None else times.usual_step(fitted) / float(np.median(steps))
    ratio = 1.0 if abs(ratio - 1) < 0.1 else ratio

    def in_steps(period: Any) -> float | None:
        if period is None:
            return None
        if (number := selection.number(period)) is not None:
            return round(number * ratio, 6)
        if not times.is_dated(time):
            raise InputError(f"The axis {time.name} holds no dates, so give periods in steps.")
        return round(selection.days_of("periods", period) / steps.mean(), 6)

    shortest, longest = map(in_steps, selection.pair("periods", periods))
    given = [one for one in (shortest, longest) if one is not None]
    if not given or given != sorted(set(given)):
        raise InputError(
            f"periods={periods!r} is no band. Give the shortest period to keep and then the "
            "longest, like ('20D', '100D'); one of them may be None."
        )
    if not given[0] > 2:
        raise InputError(
            f"The data cannot resolve periods of two steps or less, as in {periods!r}. "
            "Use None for an end that is open."
        )
    return shortest, longest
