"""The Lanczos filter in time (Duchon 1979, J. Appl. Meteor. 18, 1016–1022), applied while reading.

A filtered value is a weighted sum over a *window* of time steps, which reaches m steps to either
side of its *centre*. For a low-pass filter with the cut-off frequency f, in cycles per step, the
weight at lag k is::

    w(k) ∝ sinc(2 f k) · sinc(k / (m + 1)),    k = −m, …, m

where sinc(x) = sin(πx) / (πx), and the weights are scaled to add up to 1. A band-pass filter is the
difference of two such filters.

A ``Part`` is one variable, and a *region* is a list of positions along each of its axes. The
*source* is the variable before filtering, and a *row* is one of its time steps. An *unbroken run*
is a stretch of the time axis from which no step is absent, such as one winter of daily data.
*Edges* are the boundaries of an array's chunks along one axis, from 0 to its length.
"""

import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from teraeof.arrays import Array, split_into_cell_runs
from teraeof.cf.time.axis import TimeAxis
from teraeof.errors import InputError
from teraeof.sources import parsing
from teraeof.sources.field import Part
from teraeof.sources.readers import Fills, Footprint, Region, SuppliedChunks, as_index
from teraeof.sources.reductions.reader import (
    CheckedSource,
    ReducingReader,
    describe_source,
    make_reduced_part,
)

_NYQUIST_FREQUENCY = 0.5  # in cycles per step
_NYQUIST_PERIOD = 2  # in steps
# A band passes its central frequency whole only if m is at least this, divided by its width.
_REACH_TIMES_BANDWIDTH = 1.3
_PERIOD_DECIMALS = 6  # to which periods in steps are rounded

_ROWS_PER_PRODUCT = 128  # the filtered rows that one matrix product makes
_VALUES_PER_PRODUCT = 2**19  # about how many of the source's values one matrix product takes
_ARRAYS_PER_PRODUCT = 4  # the temporary arrays of that size for which memory is set aside
_FLOAT64_BYTES = 8
_MASK_BYTES = 1  # for each value, in a mask of NaNs


class _CutOffPeriods(NamedTuple):
    """The shortest and the longest period that a filter passes, in steps. None is an open end."""

    shortest: float | None
    longest: float | None


def lanczos_weights(shortest: float | None, longest: float | None) -> Array:
    """Return the 2m + 1 weights that pass the periods between two cut-offs, given in steps.

    None leaves that end of the band open. The weights add up to 1 if there is no longest period,
    and otherwise to 0, so the mean passes exactly or not at all.
    """
    reach = count_reach(shortest, longest)
    lags = np.arange(-reach, reach + 1)

    def low_pass(frequency: float) -> Array:
        weights = np.sinc(2 * frequency * lags) * np.sinc(lags / (reach + 1))
        return weights / weights.sum()

    highest_frequency = 1 / shortest if shortest else _NYQUIST_FREQUENCY
    if not longest:
        return low_pass(highest_frequency)
    return low_pass(highest_frequency) - low_pass(1 / longest)


def count_reach(shortest: float | None, longest: float | None) -> int:
    """Return m, the steps on either side of a window's centre, for cut-offs that are in steps."""
    return math.ceil(_least_reach(shortest, longest))


def _least_reach(shortest: float | None, longest: float | None) -> float:
    """Return m before rounding: the longer cut-off period, or more for a narrow band."""
    if shortest and longest:
        bandwidth = 1 / shortest - 1 / longest
        return max(longest, _REACH_TIMES_BANDWIDTH / bandwidth)
    return longest or shortest or 0


def filter_weights_for(periods: Any, time: TimeAxis) -> Array:
    """Return the weights of the filter for the user's ``periods=``, on that time axis.

    If ``periods`` is None there is no filter, which is a single weight of 1.
    """
    if periods is None:
        return np.ones(1)
    return lanczos_weights(*_parse_cut_offs(periods, time, fitted_time=None))


def filter_in_time(part: Part, periods: Any, fitted_time: TimeAxis | None) -> Part:
    """Return a variable filtered to the band of the user's ``periods=``.

    It keeps only the dates whose whole window lies within one unbroken run of steps. If these are
    new data for an earlier result, ``fitted_time`` is that result's time axis.
    """
    part = part.sort_by_time()
    time = part.time
    dim = time.dim
    cut_offs = _parse_cut_offs(periods, time, fitted_time)
    run_numbers = time.runs  # of each date

    # Refuse an absurd window before its weights are made, since there could be billions.
    least_reach = _least_reach(*cut_offs)
    if least_reach > time.size:
        raise _too_short_error(periods, 2 * least_reach + 1, run_numbers)

    weights = lanczos_weights(*cut_offs)
    reach = len(weights) // 2
    # A window is whole if its first and last steps, which are 2m apart, lie in the same run.
    starts_whole_window = run_numbers[: -2 * reach] == run_numbers[2 * reach :]
    centres = reach + np.flatnonzero(starts_whole_window)
    if centres.size == 0:
        raise _too_short_error(periods, len(weights), run_numbers)

    reader = FilterReader(
        *describe_source(part), weights=weights, centres=centres, time_axis=part.dims.index(dim)
    )

    # In time, the filtered values' chunks end m steps before the source's chunks do. The last
    # window of a filtered chunk then stops at the end of a source chunk. So what a filtered chunk
    # needs, beyond the rows that the previous one has read, is whole chunks of the source.
    edges_by_dim = dict(zip(part.dims, reader.source_edges, strict=True))
    edges_by_dim[dim] = np.unique(centres.searchsorted(edges_by_dim[dim] - reach))

    labels = part.array.coords.to_dataset()
    if dim not in labels.dims:  # number unlabelled steps, so that users see which are left
        labels = labels.assign_coords({dim: np.arange(time.size)})
    kept_coords = labels.isel({dim: centres}).coords
    filtered = make_reduced_part(part, reader, edges_by_dim, coords=[kept_coords])
    filtered = replace(filtered, time=time.take(centres), forecast=None)

    n_runs = run_numbers[-1] + 1
    what_is_cut = "the record" if n_runs == 1 else f"its {n_runs} unbroken runs"
    return filtered.with_note(
        f"The filter loses {reach} steps at each end of {what_is_cut}: {len(centres):,} of "
        f"{time.size:,} are left, from {filtered.time.span}."
    )


def _too_short_error(periods: Any, window_steps: float, run_numbers: Array) -> InputError:
    """Return the error for a window that is longer than every unbroken run of the record."""
    longest_run = np.bincount(run_numbers).max()
    return InputError(
        f"The filter for periods={periods!r} needs {window_steps:,.0f} steps without a break, and "
        f"the longest run has {longest_run:,}. Choose shorter periods or a wider band, or "
        "select more dates: a season is taken before the filter."
    )


def _parse_cut_offs(periods: Any, time: TimeAxis, fitted_time: TimeAxis | None) -> _CutOffPeriods:
    """Return the user's pair of periods in steps of that time axis, or raise if it is no band.

    A period is a duration such as "20D", or a plain number of steps. If ``fitted_time`` is given,
    plain numbers count its steps, so that new data get the filter of the earlier result.
    """
    if time.size < 2:
        raise InputError("A filter needs a record of several dates.")
    if not time.has_even_steps:
        raise InputError("A filter needs even time steps. Put the data on them with resample.")

    steps_per_fitted_step = 1.0
    if fitted_time is not None and not fitted_time.step.is_like(time.step):
        steps_per_fitted_step = fitted_time.step_length / time.step_length

    def to_steps(period: Any) -> float | None:
        if period is None:
            return None
        number = parsing.parse_number(period)
        if number is not None:
            return round(number * steps_per_fitted_step, _PERIOD_DECIMALS)
        if not time.is_dated:
            raise InputError(f"The axis {time.name} holds no dates, so give periods in steps.")
        days = parsing.parse_days("periods", period)
        return round(days / time.step.days, _PERIOD_DECIMALS)

    shortest, longest = parsing.parse_range("periods", periods)
    cut_offs = _CutOffPeriods(to_steps(shortest), to_steps(longest))

    closed_ends = [period for period in cut_offs if period is not None]
    is_ascending = closed_ends == sorted(set(closed_ends))
    if not closed_ends or not is_ascending:
        raise InputError(
            f"periods={periods!r} is no band. Give the shortest period to keep and then the "
            "longest, like ('20D', '100D'); one of them may be None."
        )
    if not closed_ends[0] > _NYQUIST_PERIOD:  # written so that NaN is refused too
        raise InputError(
            f"The data cannot resolve periods of two steps or less, as in {periods!r}. "
            "Use None for an end that is open."
        )
    return cut_offs


class _RowsToFilter(NamedTuple):
    """The source's rows that one region of the filtered values needs.

    Windows overlap, so the first of these rows may have been read for an earlier region of the
    same cells. They are then *carried* over, and not read again.
    """

    region: Region  # of the filtered values
    rows: Array  # all the rows in the region's windows, ascending
    n_carried: int  # how many of the first rows are carried over
    carried_from: int | None  # the number of that earlier region; None if nothing is carried


@dataclass(frozen=True, eq=False)
class FilterReader(ReducingReader):
    """Reads weighted sums over windows in time. A window with a missing value gives NaN.

    With x the source's values at one cell, the filtered row i is Σ w(k) x[centres[i] + k]. The
    base class holds the ``source``, its name and its ``source_edges``, from ``describe_source``.
    """

    weights: Array  # w(−m), …, w(m)
    centres: Array  # for each filtered row, the source's row at the centre of its window
    time_axis: int

    @property
    def reach(self) -> int:
        """m, the number of steps on either side of a window's centre."""
        return len(self.weights) // 2

    def source_region(self, region: Region) -> Region:
        """Return the same cells, over every row of the source in any of the region's windows."""
        centres = np.sort(self._centres_in(region))

        # Centres whose windows overlap form a group, which needs one range of rows.
        group_starts = np.flatnonzero(np.diff(centres) > 2 * self.reach) + 1
        row_ranges = []
        for group in np.split(centres, group_starts):
            row_ranges.append(np.arange(group[0] - self.reach, group[-1] + self.reach + 1))
        return self._with_rows(region, np.concatenate(row_ranges))

    def footprint(self) -> Footprint:
        """Return the working bytes: a fixed number, and some per value and per cell of a region."""
        product_bytes = _ARRAYS_PER_PRODUCT * _FLOAT64_BYTES * _VALUES_PER_PRODUCT
        fixed = self.source_footprint(n_values=0) + product_bytes  # with the source's fixed bytes

        # Each value is held twice: as it was read, and joined to the carried rows. Add a mask of
        # NaNs, and what the source's reader holds.
        two_copies = 2 * self.source_itemsize
        per_value = two_copies + _MASK_BYTES + self.source.reader.footprint().per_value

        # Each cell reads 2m rows more than it gives. Allow two further copies of those, for the
        # rows that are carried over from one region to the next.
        n_extra_rows = 2 * self.reach
        per_cell = (per_value + two_copies) * n_extra_rows
        return Footprint(fixed=fixed, per_value=per_value, per_cell=per_cell)

    def fills(self, regions: Sequence[Region], supplied: SuppliedChunks) -> Fills:
        """Yield for each region a function that writes it to a buffer. Call each once, in order.

        ``supplied`` has the source's computed chunks, if the source is a Dask array.
        """
        plans = self._plan_rows(regions)
        regions_to_read = [
            self._with_rows(plan.region, plan.rows[plan.n_carried :]) for plan in plans
        ]

        # Both are keyed by the number of a region that passes rows on. The key None is not used.
        n_rows_to_carry = {plan.carried_from: plan.n_carried for plan in plans}
        carried_values: dict[int, Array] = {}

        def fill(number: int, source: CheckedSource, out: Array) -> int:
            """Write a region's filtered values to ``out``.

            Return how many of the source's values its attributes, such as valid_range, masked.
            """
            plan = plans[number]
            new_values, _gaps = source.read_next()  # of the next of regions_to_read
            source.check_values()  # raises at an infinity or an undeclared fill value

            values = np.moveaxis(new_values, self.time_axis, 0)
            if plan.carried_from is not None:
                values = np.concatenate([carried_values.pop(plan.carried_from), values])
            if number in n_rows_to_carry:  # copy them, since the next read overwrites the buffer
                carried_values[number] = values[-n_rows_to_carry[number] :].copy()

            centres = plan.rows.searchsorted(self._centres_in(plan.region))  # as rows of values
            self._filter(values, centres, out=np.moveaxis(out, self.time_axis, 0))
            return source.take_masked_count()

        with closing(CheckedSource(self, regions_to_read, supplied)) as source:
            for number in range(len(plans)):
                yield partial(fill, number, source)

    def _centres_in(self, region: Region) -> Array:
        """Return the source's row at the centre of each of a region's windows."""
        return self.centres[as_index(region[self.time_axis])]

    def _with_rows(self, region: Region, rows: Array) -> Region:
        """Return a region with its positions in time replaced by those rows."""
        return (*region[: self.time_axis], rows, *region[self.time_axis + 1 :])

    def _plan_rows(self, regions: Sequence[Region]) -> list[_RowsToFilter]:
        """Return the rows that each region needs, and which an earlier region can pass on to it."""
        plans: list[_RowsToFilter] = []
        latest_by_cells: dict[tuple[bytes, ...], int] = {}
        for number, region in enumerate(regions):
            rows = np.asarray(self.source_region(region)[self.time_axis])

            # Find the latest region with the same positions along all other axes.
            other_axes = (*region[: self.time_axis], *region[self.time_axis + 1 :])
            cells = tuple(np.asarray(positions).tobytes() for positions in other_axes)
            earlier = latest_by_cells.get(cells)
            latest_by_cells[cells] = number

            n_carried = 0
            if earlier is not None:
                n_carried = _count_overlap(plans[earlier].rows, rows)
            carried_from = earlier if n_carried > 0 else None
            plans.append(_RowsToFilter(region, rows, n_carried, carried_from))
        return plans

    def _filter(self, values: Array, centres: Array, out: Array) -> None:
        """Set out[i] = Σ w(k) values[centres[i] + k]. Both arrays have time as their first axis.

        This is a product with a banded matrix, which has the weights in each of its rows. The
        matrix is built for a few centres at a time, and applied to a few cells at a time.
        """
        values = values.reshape(len(values), -1)
        window_length = len(self.weights)
        order = np.argsort(centres)

        for first in range(0, len(centres), _ROWS_PER_PRODUCT):
            out_rows = order[first : first + _ROWS_PER_PRODUCT]
            first_row = centres[out_rows[0]] - self.reach
            last_row = centres[out_rows[-1]] + self.reach
            source_values = values[first_row : last_row + 1]

            window_starts = centres[out_rows] - self.reach - first_row
            banded = np.zeros((len(out_rows), last_row + 1 - first_row), out.dtype)
            weight_rows = np.arange(len(out_rows))[:, None]
            weight_columns = window_starts[:, None] + np.arange(window_length)
            banded[weight_rows, weight_columns] = self.weights

            sums = np.empty((len(out_rows), values.shape[1]), out.dtype)
            for cells in split_into_cell_runs(source_values, _VALUES_PER_PRODUCT):
                sums[:, cells] = self._multiply(banded, window_starts, source_values[:, cells])
            out[as_index(out_rows)] = sums.reshape(len(out_rows), *out.shape[1:])

    def _multiply(self, banded: Array, window_starts: Array, values: Array) -> Array:
        """Return ``banded @ values``, with NaN wherever a window includes a NaN.

        ``values`` is rows × cells. ``window_starts`` has the column at which the weights begin, for
        each row of the banded matrix.
        """
        # Use Σ w x = Σ w (x − c) + c Σ w, where c is the cell's maximum and Σ w is 1 or 0. Without
        # that shift, the rounding errors of a large mean would swamp a small filtered signal.
        offsets = np.fmax.reduce(values, axis=0)  # NaN for a cell without any values
        shifted = np.subtract(values, offsets, dtype=banded.dtype)
        gaps = np.isnan(shifted)
        np.copyto(shifted, 0, where=gaps)
        sums = banded @ shifted + offsets * round(self.weights.sum())

        # A window has a gap if the running count of gaps grows between its start and its end.
        gappy_cells = np.flatnonzero(gaps.any(axis=0) & ~np.isnan(offsets))
        if gappy_cells.size > 0:
            gaps_before_row = np.pad(np.cumsum(gaps[:, gappy_cells], axis=0), ((1, 0), (0, 0)))
            window_stops = window_starts + len(self.weights)
            has_gap = gaps_before_row[window_stops] > gaps_before_row[window_starts]
            sums[:, gappy_cells] = np.where(has_gap, np.nan, sums[:, gappy_cells])
        return sums


def _count_overlap(earlier_rows: Array, rows: Array) -> int:
    """Return how many of the last of ``earlier_rows`` are also the first of ``rows``. Both ascend.

    The answer is 0 if they overlap in any other way, or if no row would be left to read.
    """
    tail = earlier_rows[earlier_rows >= rows[0]]
    if len(tail) < len(rows) and np.array_equal(tail, rows[: len(tail)]):
        return len(tail)
    return 0
