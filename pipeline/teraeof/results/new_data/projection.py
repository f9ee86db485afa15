"""Passes over new data that multiply their anomalies by some patterns, or by some series.

A *pass* reads the data once and runs a *kernel* on each *panel*, the piece that one task holds. A
panel is made of *slabs*: rectangles of some samples by one *strip*, which is a run of cells. The
kernels here first remove each cell's stored *baseline* (its mean, seasonal cycle, trend and scale),
so that the new data are prepared as the fitted ones were.

A slab's ``values`` are samples × cells, ``rows`` are its samples' positions, and ``strip`` is its
strip's number. A kernel adds to ``sums``: by sample (``add_rows``), by cell (``add_strip``), or to
a small total under a key (``add``). The pass returns these as ``by_row``, ``by_strip`` and
``totals``. ``run_kernel(label, kernel, *arguments)`` makes a pass, and ``changes_values`` tells it
that the kernel writes into the slabs.

A *field* is data opened as samples × cells. ``record.parts`` has the result's dataset of maps for
each variable.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Concatenate

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.extremes import Extremes, find_extremes
from teraeof.errors import InputError
from teraeof.graph.gridded import from_grids, to_grids
from teraeof.graph.passes import Passes, start_passes
from teraeof.graph.progress import ProgressTracker
from teraeof.graph.slabs import Panel, Slab
from teraeof.graph.strips import PerStrip
from teraeof.graph.sums import Sums
from teraeof.operators import kernels
from teraeof.operators.time_transforms import AnalyticTransform, runs_with_data
from teraeof.planning.requirements import Requirements
from teraeof.preparation.baseline import Baseline
from teraeof.preparation.removal import BaselineRemover
from teraeof.results.modes.reconstruction import design_at
from teraeof.results.record import Record
from teraeof.sources.field import Field

# Given a slab and some arrays for its cells, it returns a row of numbers for each sample.
SlabMeasure = Callable[Concatenate[Slab, ...], Array]
ArraysByVariable = Mapping[str, Mapping[str, Any]]  # for each variable, labelled arrays by name
ArraysByStrip = Mapping[int, Any]  # for each strip, plain arrays by name

# The columns of each sample's sums in a projection. The counts are of cells with a weight.
_N_GAPS = 0
_N_VALUES = 1
_PRODUCTS = slice(2, None)


class SameGapsError(InputError):
    """Every sample lacks the same number of cells, so the gaps may be another land mask."""

    def __init__(self, message: str, field: Field, row: int) -> None:
        """Keep the field and the index of a sample with values, from which to read the mask."""
        super().__init__(message)
        self.field = field
        self.row = row


def project_field_on_patterns(
    record: Record, field: Field, patterns: Mapping[str, xr.DataArray]
) -> Array:
    """Return a field's anomalies times some patterns, in one read.

    The shape is samples × all the patterns' dimensions that are not of the grid, flattened. Wholly
    missing samples get NaN. Other gaps are refused wherever a pattern is not zero.
    """
    first_name = next(iter(record.parts))
    if np.iscomplexobj(patterns[first_name]):
        as_real = {
            name: xr.concat([maps.real, maps.imag], dim="copy") for name, maps in patterns.items()
        }
        real, imaginary = np.hsplit(project_field_on_patterns(record, field, as_real), 2)
        return real + 1j * imaginary

    n_cells = record.parts[first_name]["mean"].size
    n_patterns = patterns[first_name].size // n_cells
    arrays = {
        name: {"patterns": maps.fillna(0).astype(field.precision)}
        for name, maps in patterns.items()
    }
    sums = sums_by_sample(record, field, _count_and_project, arrays, n_patterns)

    has_values = sums[:, _N_VALUES] > 0
    _check_no_gaps(field, sums[:, _N_GAPS], has_values)
    return np.where(has_values[:, None], sums[:, _PRODUCTS], np.nan)


def _count_and_project(slab: Slab, patterns: Array) -> Array:
    """Return, for each sample of a slab, its numbers of gaps and of values, then its products.

    ``patterns`` has the slab's cells along its first axis. Only cells where some pattern is not
    zero are counted. The slab's gaps are set to zero.
    """
    patterns = patterns.reshape(len(patterns), -1)
    is_gap = np.isnan(slab.values)
    is_used = (patterns != 0).any(axis=1)
    n_gaps = (is_gap & is_used).sum(axis=1)
    n_values = is_used.sum() - n_gaps

    np.copyto(slab.values, 0, where=is_gap)
    products = kernels.times_patterns(slab.values, patterns.astype(slab.values.dtype, copy=False))
    return np.column_stack([n_gaps, n_values, products])


def _check_no_gaps(field: Field, gaps_by_sample: Array, has_values: Array) -> None:
    """Raise if any sample has both values and gaps.

    The error is a SameGapsError if several samples have values, and all lack equally many cells.
    """
    rows = np.flatnonzero(has_values)
    n_gaps = int(gaps_by_sample[rows].sum())
    if not n_gaps:
        return

    message = (
        f"The new data have {n_gaps:,} gaps where the patterns have weight. Fill them, or "
        "project onto an unrotated result of gappy_eof, which takes gaps."
    )
    for part in field.parts:  # one for each variable
        valid_range = part.stored.declared.valid  # the source's own, if it is being applied
        if valid_range:
            message += (
                f" Values of {part.name} outside its valid range, {valid_range}, count as gaps; if "
                "that is wrong, pass valid_range='ignore' (--valid-range ignore)."
            )
    if len(rows) > 1 and np.ptp(gaps_by_sample[rows]) == 0:
        raise SameGapsError(message, field, int(rows[0]))
    raise InputError(message)


def project_analytic_signal(record: Record, field: Field) -> Array:
    """Return the PCs of X + iH(X), for the anomalies X of a field whose dates ascend.

    The Hilbert transform H acts in time, so it can be applied to the series after the projection.
    Each unbroken run of samples is transformed by itself.
    """
    series = project_field_on_patterns(record, field, record.projectors())
    has_values = ~np.isnan(series[:, 0])
    follows_previous = field.follows  # whether each sample is one time step after the one before
    runs = runs_with_data(follows_previous, has_values)
    sample_weights = np.where(has_values, 1.0, 0.0)
    signal = AnalyticTransform(runs, sample_weights).analytic_signal(series)
    return np.where(has_values[:, None], signal, np.nan)


def sums_by_sample(
    record: Record, field: Field, measure: SlabMeasure, arrays: ArraysByVariable, width: int
) -> Array:
    """Add up ``measure(slab, **arrays)`` over all cells in one read, as a row for each sample.

    The slabs hold anomalies, with NaN in the gaps, and ``measure`` gets the arrays' values at the
    slab's cells. Memory is planned for ``width`` numbers for each sample.
    """
    requirements = replace(projection_requirements(record, field, width), sums_by_cell=False)
    passes = start_passes(field, requirements, ProgressTracker(None))
    baselines = _split_into_strips(passes, _stored_baselines(record))
    strip_arrays = _split_into_strips(passes, arrays)
    remover = BaselineRemover(design_at(record, field.samples, field.time), keep_gaps=True)

    n_variables = len(field.parts)
    if field.awaits_late_data:
        measure = partial(_count_values_and_measure, n_variables, measure)

    sums = passes.run_kernel(
        "project", _add_measures, remover, measure, baselines, strip_arrays, changes_values=True
    )
    for index, part in enumerate(field.parts):
        # Extreme values betray infinities and fill values that were not declared.
        sums.totals.get(index, Extremes()).check(part.name, warns=part.unreduced is None)
    if not field.awaits_late_data:
        return sums.by_row

    value_counts, measures = np.hsplit(sums.by_row, [n_variables])
    has_every_variable = (value_counts > 0).all(axis=1, keepdims=True)
    return np.where(has_every_variable, measures, 0)  # the sums of a sample without values


def _count_values_and_measure(
    n_variables: int, measure: SlabMeasure, slab: Slab, /, **arrays: Array
) -> Array:
    """Return each sample's number of values, in its variable's column, and then its measure."""
    value_counts = np.zeros((len(slab.values), n_variables))
    value_counts[:, slab.place.part] = (~np.isnan(slab.values)).sum(axis=1)
    return np.hstack([value_counts, measure(slab, **arrays)])


def _add_measures(
    panel: Panel,
    sums: Sums,
    remover: BaselineRemover,
    measure: SlabMeasure,
    baselines: ArraysByStrip,
    arrays: ArraysByStrip,
) -> None:
    """Add a panel's extreme values by variable, and the measure of its anomalies by sample."""
    for slab in panel:
        extremes, _ = find_extremes(slab.values)
        variable_index = slab.place.part
        sums.add(extremes, key=variable_index)
        remover(slab.values, slab.rows, Baseline(**baselines[slab.strip]))  # in place
        sums.add_rows(slab, measure(slab, **arrays[slab.strip]))


def project_field_on_series(
    record: Record,
    field: Field,
    series: Array,
    tracker: ProgressTracker,
    memory_limit: str | float | None,
) -> list[Any]:
    """Return the maps Xᵀ Y of a field's anomalies X and some series Y, in one read.

    Y is samples × series. Each variable gets an array of series × its grid. Gaps count as zero.
    ``memory_limit`` is the user's limit on memory, if there is one.
    """
    requirements = projection_requirements(record, field, width=series.shape[1])
    passes = start_passes(field, requirements, tracker, memory_limit)
    remover = BaselineRemover(design_at(record, field.samples, field.time), keep_gaps=True)
    baselines = _split_into_strips(passes, _stored_baselines(record))

    sums = passes.run_kernel(
        "maps", _add_maps, remover, baselines, series, changes_values=True
    ).by_strip
    tracker.finish_step("maps")
    arrays_by_variable = to_grids(passes, passes.map("maps", _name_as_maps, sums))
    return [arrays["maps"] for arrays in arrays_by_variable]


def _add_maps(
    panel: Panel, sums: Sums, remover: BaselineRemover, baselines: ArraysByStrip, series: Array
) -> None:
    """Add a panel's anomalies times the series to the sums of its cells."""
    for slab in panel:
        remover(slab.values, slab.rows, Baseline(**baselines[slab.strip]))
        np.copyto(slab.values, 0, where=np.isnan(slab.values))
        sums.add_strip(slab, kernels.times_series(slab.values, series[slab.rows]))


def _name_as_maps(sums: Array) -> dict[str, Array]:
    """Return one strip's sums under a name, since only named arrays are put back on the grid."""
    return {"maps": sums}


def projection_requirements(record: Record, field: Field, width: int) -> Requirements:
    """Return what the planner must allow for, in a pass that multiplies by ``width`` vectors.

    The planner chooses the panels' shape and size from this, so that the pass fits in memory.
    """
    baseline = next(iter(_stored_baselines(record).values()))  # all variables have the same terms
    baseline_bytes = sum(array.nbytes for array in baseline.values())
    is_on_workers = bool(baseline["mean"].chunks)
    return Requirements(
        n_modes=width,
        dtype=field.precision,
        solver="krylov",  # none runs, but "auto" could set memory aside for a Gram matrix
        cache=False,  # the data are read only once
        fixed_width=lambda _: width,  # exactly these vectors, and no extra ones for a solver
        working_memory=2,  # the kernel's temporaries, as a multiple of the data that it works on
        baseline_floats=baseline_bytes // baseline["mean"].nbytes,  # the numbers for each cell
        prefers_shards=is_on_workers,  # leave arrays by cell on the workers, if they are there
    )


def _stored_baselines(record: Record) -> ArraysByVariable:
    """Return the arrays of each variable's baseline."""
    return {name: Baseline.from_arrays(stored).arrays() for name, stored in record.parts.items()}


def _split_into_strips(passes: Passes, arrays: ArraysByVariable) -> PerStrip[dict[str, Array]]:
    """Cut labelled arrays on the variables' grids into strips, with the cells as first axis."""
    on_grids = []
    for part, named_arrays in zip(passes.field.parts, arrays.values(), strict=True):
        in_data_order = {
            name: array.transpose(..., *part.space_dims).data
            for name, array in named_arrays.items()
        }
        on_grids.append(in_data_order)
    return from_grids(passes, on_grids)
