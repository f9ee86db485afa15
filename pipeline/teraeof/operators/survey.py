"""The survey: the first pass, which checks the values and finds each cell's baseline.

A cell's *baseline* is its mean, seasonal cycle, trend and scale. It is fitted from the cell's
*moments*: the sums over time that a regression on those terms needs.

Each variable is one *part* of the field. A task holds a *panel*: a list of *slabs*, each of which
is some samples of one *strip* of cells. It adds to three kinds of sums: small totals under a key
(``add``), sums with a row for each sample (``add_rows``), and sums for a strip (``add_strip``). The
pass returns them as ``totals``, ``by_row`` and ``by_strip``.

A slab's ``values`` are samples × cells, with NaN at gaps. Its ``weights`` have the same shape if
the user gave a weight for each entry, and are otherwise None.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from teraeof.arrays import Array
from teraeof.cf.extremes import Extremes, find_extremes
from teraeof.errors import InputError
from teraeof.graph.passes import Passes, PassSums
from teraeof.graph.slabs import Panel, Slab
from teraeof.graph.strips import PerStrip
from teraeof.graph.sums import Sums
from teraeof.graph.tasks import KernelCall
from teraeof.planning.layout import Layout
from teraeof.preparation.baseline import Baseline, Preparation, fit_baseline
from teraeof.preparation.moments import Moments, sum_moments
from teraeof.sources.description import describe_cell, describe_sample
from teraeof.weights.metric import CellWeights

# The keys of the totals that check the values. The last two are paired with a variable's number.
_BAD_WEIGHTS = "bad weights"
_EXTREMES = "extremes"
_OUT_OF_RANGE = "out of range"


class Findings(NamedTuple):
    """All that later passes need of the survey. A checkpoint keeps it."""

    baselines: PerStrip[Baseline]
    counts: Array  # for each sample, how many values are present
    masked: Array  # for each variable, how many values lie outside its valid range


def read_survey(
    passes: Passes, preparation: Preparation, further_calls: Sequence[KernelCall] = ()
) -> tuple[Findings, list[PassSums]]:
    """Read the field once, check its values and fit its baselines.

    The ``further_calls`` run in the same pass, on the stored values of the cells that have any.
    Their sums are returned beside the findings.
    """
    # Where the user's weight for an entry is not positive, the survey overwrites the value with
    # NaN. ``changes_values`` makes the pass hand it copies of any cached values.
    has_entry_weights = passes.source.ancillary_fields.weights is not None
    calls = [KernelCall(_survey_panel, [preparation]), *further_calls]
    sums, *further_sums = passes.run_kernels("survey", calls, changes_values=has_entry_weights)
    _check_values(passes, sums)

    parts = range(len(passes.field.parts))
    masked = np.array([sums.totals.get((_OUT_OF_RANGE, part), 0) for part in parts], np.int64)
    counts = sums.by_row
    baselines = _fit_baselines(passes, preparation, sums.by_strip, counts)
    return Findings(baselines, counts, masked), further_sums


def _check_values(passes: Passes, sums: PassSums) -> None:
    """Raise if the survey met invalid weights, infinite values, or an undeclared fill value."""
    bad_weights = sums.totals.get(_BAD_WEIGHTS)
    if bad_weights:
        raise InputError(
            f"{bad_weights} entry weights are negative or infinite where there are "
            "data. Use 0 to leave an entry out."
        )
    for number, part in enumerate(passes.field.parts):
        extremes = sums.totals.get((_EXTREMES, number), Extremes())
        is_as_stored = part.unreduced is None  # or else the user could not name the value
        extremes.check(part.name, is_as_stored, partial(_describe_place, passes))


def _describe_place(passes: Passes, place: tuple[int, int, int]) -> str:
    """Return in words where a value lies, given its row, its strip and its cell in that strip."""
    row, strip, column = place
    cell = int(passes.layout.cell_numbers(strip)[column])
    return f"at {describe_sample(passes.field, row)}, {describe_cell(passes.field, cell)}"


def _fit_baselines(
    passes: Passes, preparation: Preparation, moments: PerStrip[Moments], counts: Array
) -> PerStrip[Baseline]:
    """Fit every cell's baseline on the workers, given how many values each sample has."""
    sample_weights = np.where(counts > 0, preparation.weight_of_each_sample, 0)
    n = max(np.count_nonzero(sample_weights), 2)  # n − 1 is a divisor; n < 2 is refused later
    resolution = float(np.finfo(passes.field.precision).eps)
    shared_sums = preparation.shared_sums(sample_weights)  # the normal matrix of gap-free cells

    # To save memory, the seasonal cycle is kept in the products' precision if it has many terms, or
    # if the cells are too many for one process to hold a value for each (``sharded``).
    are_large = preparation.has_long_cycle or passes.schedule.sharded
    fit = partial(fit_baseline, precision=passes.dtype if are_large else float)

    baselines = passes.map("baseline", fit, moments, preparation, shared_sums, n, resolution)
    return passes.persist(baselines)


def _survey_panel(panel: Panel, sums: Sums, preparation: Preparation) -> None:
    """Add one task's slabs to the checks, to the counts by sample and to the moments by cell."""
    # Drop the cells without data, for the functions that follow in this pass too.
    panel[:] = [slab.without_empty_cells() for slab in panel]
    for slab in panel:
        # The moments record which cells of the strip they cover, and how many it has in all.
        moments = _survey_slab(slab, sums, preparation)
        sums.add_strip(slab, replace(moments, kept=slab.kept, width=slab.place.width))


def _survey_slab(slab: Slab, sums: Sums, preparation: Preparation) -> Moments:
    """Add a slab to the checks and the counts, and return its cells' moments.

    Entries without a positive weight become gaps, in place.
    """
    values = slab.values
    if slab.weights is not None:
        is_bad = (slab.weights < 0) | np.isinf(slab.weights)
        sums.add(int((is_bad & ~np.isnan(values)).sum()), _BAD_WEIGHTS)
        values[~(slab.weights > 0)] = np.nan

    # ``extremes`` has the values' range, and any that look like fill values. Adding merges them.
    extremes, is_gap = find_extremes(values, partial(_locate, slab))  # the mask may be None
    sums.add(extremes, (_EXTREMES, slab.place.part))
    sums.add(slab.n_masked, (_OUT_OF_RANGE, slab.place.part))  # how many the reader set to NaN

    sample_count, cell_count = values.shape
    counts = np.full(sample_count, cell_count)
    if is_gap is not None:
        counts -= is_gap.sum(axis=1)
    sums.add_rows(slab, counts)

    weights = None
    if is_gap is not None or slab.weights is not None:
        weights = entry_weights(slab)
    sample_weights = preparation.weight_of_each_sample[slab.rows]
    return sum_moments(
        values,
        sample_weights,
        entry_weights=weights,
        rows=slab.rows,
        design=preparation.design,  # the regression's terms at every sample
        gappy=preparation.gappy,  # whether the fit accepts gaps
    )


def _locate(slab: Slab, position: int) -> tuple[int, int, int]:
    """Return the row, the strip and the cell in that strip of one of a slab's flattened values."""
    row, column = divmod(position, slab.values.shape[1])
    row = slab.rows.start + row if isinstance(slab.rows, slice) else int(slab.rows[row])
    return row, slab.strip, column if slab.kept is None else int(slab.kept[column])


def entry_weights(slab: Slab) -> Array:
    """Return the weight of each of a slab's values: the user's or else one, and zero at gaps."""
    is_present = ~np.isnan(slab.values)
    if slab.weights is None:
        return is_present.astype(slab.values.dtype)
    return np.where(is_present & (slab.weights > 0), slab.weights, 0)


def unscaled_weights(strip: int, layout: Layout, by_variable: tuple[CellWeights, ...]) -> Array:
    """Return the weights of a strip's cells as they were given, before any normalisation."""
    part, strip_in_part = layout.locate_strip(strip)
    strip_slices = layout.columns[part].slices(strip_in_part)  # one for each dimension of the grid
    return by_variable[part].evaluate_on_tile(strip_slices)
