"""Checks of an analysis's outcome, for faults in the data that nothing else has recognised.

They use only what the fit has found, and so cost no read. Each looks for a *gap*: a few cells or
dates that stand far above all the others. Heavy tails, as of rain, and a spike that decays, as
after an eruption, have large values but no gap.

Arrays by cell lie on the workers, cut into *strips*. ``passes.map`` calls a function on every
strip, and replaces the argument ``STRIP`` by the strip's number.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf import axes
from teraeof.cf.geometry import spacing
from teraeof.errors import InputError, warn
from teraeof.graph.strips import STRIP
from teraeof.methods.stages.first_pass import Surveyed
from teraeof.operators.anomalies import Anomalies
from teraeof.planning.layout import Layout
from teraeof.preparation.baseline import Baseline
from teraeof.sources.description import describe_cell, describe_sample
from teraeof.sources.field import Part
from teraeof.weights.alignment import align_weights
from teraeof.weights.metric import CellWeights

_MAX_FEW_CELLS = 32
_CELLS_PER_FEW = 25  # "a few" are at most one in so many of the cells that vary
_MIN_GAP_OF_CELLS = 16  # in weight or in weighted variance
_MIN_GAP_OF_INTERMITTENT_CELLS = 400  # one storm may give a cell most of its variance
_MIN_SHARE_OF_CELLS = 0.2
_MIN_OVERSIZED_SHARE = 0.02  # of the weight

_DATES_PER_FEW = 4
_MIN_DATES = 16
_MIN_GAP_OF_DATES = 8  # in the PC's distance from its median
_MIN_EVENNESS = 0.75  # of the odd dates: their median distance over their largest
_MIN_SHARE_OF_MODE = 0.5

_MAX_SHARE_OF_VARIABLE = 0.995
_MAX_SHARE_IN_OTHER_UNITS = 0.95  # where the variables' variances cannot be compared


class _Largest(NamedTuple):
    """The largest of some values by cell, in descending order, and facts about all of them."""

    values: Array
    cells: Array  # among all p
    total: float
    n_positive: int


class _StripSummary(NamedTuple):
    """What the checks need of one strip, or of all the strips of one variable."""

    weights: _Largest
    variances: _Largest  # times the weights
    squared_means: float  # their weighted sum
    has_negative_mean: bool

    @property
    def is_intermittent(self) -> bool:
        """Whether the values are like rain: never negative, and varying by about their mean."""
        return not self.has_negative_mean and self.variances.total > self.squared_means / 4

    @property
    def has_local_storms(self) -> bool:
        """Whether the values are like rain, and a few cells have most of their variance."""
        n_few = max(1, self.variances.n_positive // _CELLS_PER_FEW)
        return (
            self.is_intermittent and self.variances.values[:n_few].sum() > self.variances.total / 2
        )


def check_outcome(surveyed: Surveyed, pcs: Array) -> None:
    """Warn if the weights or the modes are dominated by what looks like a fault.

    ``pcs`` are samples × modes, with NaN at missing samples.
    """
    anomalies = surveyed.anomalies
    passes = anomalies.passes
    by_strip = passes.gather(
        passes.map(
            "check", _summarise_strip, STRIP, anomalies.baselines, anomalies.weights, passes.layout
        )
    )

    summaries = []
    for number, part in enumerate(anomalies.field.parts):
        summary = _merge_summaries([by_strip[strip] for strip in passes.layout.strips_of(number)])
        summaries.append(summary)
        is_area = surveyed.opened.metric.parts[number].is_normalised
        has_odd_areas = is_area and _check_areas(anomalies, number, part, summary.weights.total)
        if not has_odd_areas and not _check_weights(anomalies, part, summary.weights):
            _check_cells(anomalies, part, summary)

    _check_variables(surveyed, np.array([summary.variances.total for summary in summaries]))
    if not any(summary.has_local_storms for summary in summaries):  # one of which may be mode 1
        _check_dates(anomalies, pcs)


def _summarise_strip(
    strip: int, baseline: Baseline, weights: Array, layout: Layout
) -> _StripSummary:
    """Return a strip's largest weights and weighted variances, and what its means are like."""
    cells = layout.cell_numbers(strip)
    means = np.nan_to_num(baseline.mean)
    return _StripSummary(
        _find_largest(weights, cells),
        _find_largest(weights * np.nan_to_num(baseline.variance), cells),
        squared_means=float(weights @ means**2),
        has_negative_mean=bool((means < 0).any()),
    )


def _find_largest(values: Array, cells: Array) -> _Largest:
    """Return as many of the largest values as may be "a few", and the next."""
    n_kept = min(len(values), _MAX_FEW_CELLS + 1)
    kept = np.argpartition(values, -n_kept)[-n_kept:]
    kept = kept[np.lexsort((cells[kept], -values[kept]))]
    return _Largest(values[kept], cells[kept], float(values.sum()), int(np.count_nonzero(values)))


def _merge_summaries(summaries: list[_StripSummary]) -> _StripSummary:
    """Return the summary of several strips together."""

    def merge(each: list[_Largest]) -> _Largest:
        values, cells, totals, counts = zip(*each, strict=True)
        largest = _find_largest(np.concatenate(values), np.concatenate(cells))
        return largest._replace(total=sum(totals), n_positive=sum(counts))

    return _StripSummary(
        merge([summary.weights for summary in summaries]),
        merge([summary.variances for summary in summaries]),
        sum(summary.squared_means for summary in summaries),
        any(summary.has_negative_mean for summary in summaries),
    )


def _count_above_gap(descending: Array, max_count: int, min_gap: float) -> int:
    """Return how many values come before the last gap, where one is ``min_gap`` times the next.

    Return 0 if there is no gap among the first ``max_count``.
    """
    leading = descending[: max_count + 1]
    (gaps,) = np.nonzero((leading[:-1] > min_gap * leading[1:]) & (leading[1:] > 0))
    return int(gaps[-1]) + 1 if gaps.size else 0


def _find_few_cells(largest: _Largest, min_gap: float) -> tuple[int, float] | None:
    """Return how many cells stand above a gap and their share of the total, if that is large."""
    count = _count_above_gap(largest.values, largest.n_positive // _CELLS_PER_FEW, min_gap)
    share = float(largest.values[:count].sum()) / largest.total
    return (count, share) if share > _MIN_SHARE_OF_CELLS else None


def _say_cells_have(count: int, name: str) -> str:
    """Return "1 cell of sst has" or "3 cells of sst have"."""
    return f"1 cell of {name} has" if count == 1 else f"{count:,} cells of {name} have"


def _check_weights(anomalies: Anomalies, part: Part, weights: _Largest) -> bool:
    """Warn if a few cells have much of the weight, and return whether that is so."""
    few = _find_few_cells(weights, _MIN_GAP_OF_CELLS)
    if few is not None:
        count, share = few
        warn(
            f"{_say_cells_have(count, part.name)} {share:.0%} of the weight, most of all at "
            f"{describe_cell(anomalies.field, weights.cells[0])}. That is usual of a fill value "
            "among the weights or areas, or of wrong bounds. Look at the result's weights."
        )
    return few is not None


def _check_cells(anomalies: Anomalies, part: Part, summary: _StripSummary) -> None:
    """Warn if a few cells have so much of the variance that they make leading modes alone."""
    variances = summary.variances
    min_gap = _MIN_GAP_OF_INTERMITTENT_CELLS if summary.is_intermittent else _MIN_GAP_OF_CELLS
    few = _find_few_cells(variances, min_gap)
    if few is not None:
        count, share = few
        warn(
            f"{_say_cells_have(count, part.name)} {share:.0%} of its variance, most of all at "
            f"{describe_cell(anomalies.field, variances.cells[0])}, so leading modes may show "
            "little else. That is usual of a faulty sensor, other units or a fill value there. To "
            "leave cells out, use weights=te.weights.area() * te.weights.mask(keep) (--mask)."
        )


def _check_areas(anomalies: Anomalies, number: int, part: Part, total_weight: float) -> bool:
    """Warn of cells with data whose areas had to be mended, or disagree with their spacing.

    Return whether any disagree.
    """
    if part.areas is None or part.unreduced is not None:
        return False

    if part.areas.mended is not None:
        count, _, first = _weigh_cells(anomalies, number, part, part.areas.mended)
        if count:
            warn(
                f"{_say_cells_have(count, part.name)} blank or wild positions or bounds, the first "
                f"at {describe_cell(anomalies.field, first)}. Their areas are taken from the "
                "centres around them. To use the model's own areas, pass its grid= (--grid)."
            )

    is_oversized = None
    with suppress(InputError):  # the positions are no angles, so the stated areas are all there is
        is_oversized = spacing.find_oversized_cells(part.grid, part.areas)
    if is_oversized is None:
        return False
    count, weight, first = _weigh_cells(anomalies, number, part, is_oversized)
    if weight < _MIN_OVERSIZED_SHARE * total_weight:
        return False
    warn(
        f"{_say_cells_have(count, part.name)} far larger areas than their spacing allows, and "
        f"{weight / total_weight:.0%} of the weight; the first is at "
        f"{describe_cell(anomalies.field, first)}. The areas are from {part.areas.source}, which "
        "may be damaged or of another grid. Pass other areas as weights=, or weights='coslat' for "
        "cells that are equal in degrees."
    )
    return True


def _weigh_cells(
    anomalies: Anomalies, number: int, part: Part, is_marked: xr.DataArray
) -> tuple[int, float, int]:
    """Return how many of a variable's marked cells have weight, that weight, and the first."""
    passes = anomalies.passes
    one_map = part.array.isel(dict.fromkeys(part.sample_dims, 0), drop=True)
    marks = CellWeights((align_weights(is_marked, one_map),), False, scalar=1, label="marks")
    by_strip = passes.map(
        "check", _weigh_marked, STRIP, anomalies.weights, passes.layout, number, marks
    )
    counts, weights, firsts = zip(*passes.gather(by_strip).values(), strict=True)
    return sum(counts), sum(weights), min(firsts)


def _weigh_marked(
    strip: int, weights: Array, layout: Layout, number: int, marks: CellWeights
) -> tuple[int, float, int]:
    """Return the same for one strip. Without any such cell, the first lies past all."""
    part, strip_in_part = layout.locate_strip(strip)
    is_counted = np.zeros(len(weights), bool)
    if part == number:
        is_marked = marks.evaluate_on_tile(layout.columns[part].slices(strip_in_part)) > 0
        is_counted = is_marked & (weights > 0)
    first = layout.cell_numbers(strip)[is_counted].min(initial=np.iinfo(np.int64).max)
    return int(is_counted.sum()), float(weights[is_counted].sum()), int(first)


def _check_variables(surveyed: Surveyed, variances: Array) -> None:
    """Warn if one of several variables has nearly all the variance, though none was weighted so."""
    metric = surveyed.opened.metric
    parts = surveyed.opened.field.parts
    has_factors = len({weights.scalar for weights in metric.parts}) > 1
    if len(parts) == 1 or has_factors or metric.equalises_variance or metric.matrix is not None:
        return

    stated_units = {axes.get_attribute(part.array, "units") for part in parts} - {""}
    have_other_units = len(stated_units) > 1 and not surveyed.opened.options.standardize
    share = variances.max() / variances.sum()
    if share > (_MAX_SHARE_IN_OTHER_UNITS if have_other_units else _MAX_SHARE_OF_VARIABLE):
        name = parts[int(variances.argmax())].name
        finding = f"{name} has {share:.2%} of the variance, so the other variables have"
    elif have_other_units and variances.min() < (1 - _MAX_SHARE_OF_VARIABLE) * variances.max():
        name = parts[int(variances.argmin())].name
        finding = f"{name} has {variances.min() / variances.sum():.2%} of the variance, and so has"
    else:
        return
    warn(
        f"{finding} no say in the modes. That is usual where units differ. To give each the same "
        "say, pass weights=te.weights.area() * te.weights.equal_variance() "
        "(--weights area,equal-variance)."
    )


def _count_odd_dates(distances: Array) -> int:
    """Return how many dates stand above a gap, about equally far out; 0 if none do.

    ``distances`` are those of a PC from its median, in descending order. Unlike the dates of a
    faulty file, those of an eruption die away. Several equal ones need a smaller gap than one.
    """
    max_count = len(distances) // _DATES_PER_FEW
    for min_gap, min_count in ((_MIN_GAP_OF_DATES, 1), (_MIN_GAP_OF_DATES / 2, 3)):
        count = _count_above_gap(distances, max_count, min_gap)
        if count >= min_count and np.median(distances[:count]) > _MIN_EVENNESS * distances[0]:
            return count
    return 0


def _check_dates(anomalies: Anomalies, pcs: Array) -> None:
    """Warn if the leading mode has most of the variance, and gets it from a few dates."""
    if not pcs.size:  # no mode was kept
        return
    (rows,) = np.nonzero(np.isfinite(pcs[:, 0]) & (anomalies.sample_weights > 0))
    if len(rows) < _MIN_DATES or np.iscomplexobj(pcs) or anomalies.weight_matrix is not None:
        return
    series = pcs[rows, 0]
    share = series.var(ddof=1) / anomalies.diagonal_variance
    if share < _MIN_SHARE_OF_MODE:
        return

    distances = np.abs(series - np.median(series))
    order = np.argsort(-distances, kind="stable")
    odd = order[: _count_odd_dates(distances[order])]
    if not odd.size and len(anomalies.field.sample_dims) == 1:
        odd = _find_shifted_dates(series)
    if not odd.size:
        return

    first = describe_sample(anomalies.field, rows[odd.min()])
    last = describe_sample(anomalies.field, rows[odd.max()])
    dates = f"one date, {first}" if odd.size == 1 else f"{odd.size:,} dates, from {first} to {last}"
    warn(
        f"Mode 1 has {min(share, 1):.0%} of the variance, and nearly all of it comes from {dates}. "
        "That is usual of a file in other units, one that was cut short, or maps that were never "
        "written. Look at those maps; select= or missing_value= can leave them out."
    )


def _find_shifted_dates(series: Array) -> Array:
    """Return a run of dates that a series jumps to, and jumps back from or stays at; or none.

    This finds a long run, and one that a trend has been fitted through.
    """
    steps = np.diff(series)
    order = np.argsort(-np.abs(steps), kind="stable")
    n_jumps = _count_above_gap(np.abs(steps[order]), max_count=2, min_gap=_MIN_GAP_OF_DATES)
    jumps = np.sort(order[:n_jumps])
    if not n_jumps:
        return jumps

    start = jumps[0] + 1
    if n_jumps == 2:
        shift_back = -steps[jumps[1]]
        run = np.arange(start, jumps[1] + 1)
    else:  # after an eruption, the series would sink back by degrees
        shift_back = np.median(series[start:]) - series[start - 1]
        run = np.arange(start, len(series)) if 2 * start >= len(series) else np.arange(start)
    is_even = _MIN_EVENNESS < shift_back / steps[jumps[0]] < 1 / _MIN_EVENNESS
    return run if is_even else run[:0]
