"""Passes over new data, prepared as the fitted data were."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Concatenate

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.extremes import Extremes, extremes_of
from teraeof.errors import InputError
from teraeof.graph.gridded import from_grids, to_grids
from teraeof.graph.passes import Passes, start_passes
from teraeof.graph.progress import ProgressTracker
from teraeof.graph.slabs import Panel, Slab
from teraeof.graph.strips import PerStrip
from teraeof.graph.sums import Sums
from teraeof.operators import kernels
from teraeof.operators.time_transforms import Analytic, unbroken
from teraeof.planning.requirements import Requirements
from teraeof.preparation.baseline import Baseline
from teraeof.preparation.removal import BaselineRemover
from teraeof.results.modes.reconstruction import design_at
from teraeof.results.record import Record
from teraeof.sources.field import Field

BySample = Callable[Concatenate[Slab, ...], Array]
ByVariable = Mapping[str, Mapping[str, Any]]  # labelled arrays by name, for each variable


class SameGapsError(InputError):
    """Every sample lacks as many cells, so they may be another land mask."""

    def __init__(self, message: str, field: Field, row: int) -> None:
        super().__init__(message)
        self.field, self.row = field, row


def sums_by_sample(
    record: Record, field: Field, measure: BySample, arrays: ByVariable, width: int
) -> Array:
    """One pass that adds up ``measure(slab, **arrays)``, ``width`` numbers for each sample.

    The slabs hold anomalies, with NaN in the gaps. ``arrays`` has those of each variable by name,
    and ``measure`` gets their values at the slab's cells.
    """
    needs = replace(requirements_of(record, field, width), sums_by_cell=False)
    passes = start_passes(field, needs, ProgressTracker(None))
    held = _by_strip(passes, _baselines(record)), _by_strip(passes, arrays)
    remover = BaselineRemover(design_at(record, field.samples), keep_gaps=True)
    found = passes.fold("project", _project, remover, measure, *held, changes_values=True)
    for index, part in enumerate(field.parts):
        found.totals.get(index, Extremes()).check(part.name)
    return found.by_row


def maps_of(
    record: Record, field: Field, series: Array, tracker: ProgressTracker, limit: str | float | None
) -> list[Any]:
    """The fitted field's anomalies times some series, by variable, as series × the grid."""
    needs = requirements_of(record, field, series.shape[1])
    passes = start_passes(field, needs, tracker, limit)
    remover = BaselineRemover(design_at(record, field.samples), keep_gaps=True)
    given = remover, _by_strip(passes, _baselines(record)), series
    sums = passes.fold("maps", _onto_series, *given, changes_values=True).by_strip
    tracker.finish("maps")
    return [one["maps"] for one in to_grids(passes, passes.map("maps", _as_maps, sums))]


def _onto_series(
    panel: Panel, sums: Sums, remover: BaselineRemover, baselines: Mapping[int, Any], series: Array
) -> None:
    for slab in panel:
        remover(slab.values, slab.rows, Baseline(**baselines[slab.strip]))
        np.copyto(slab.values, 0, where=np.isnan(slab.values))
        sums.add_strip(slab, kernels.times_series(slab.values, series[slab.rows]))


def _as_maps(sums: Array) -> dict[str, Array]:
    return {"maps": sums}


def _baselines(record: Record) -> ByVariable:
    return {name: Baseline.among(stored).arrays() for name, stored in record.parts.items()}


def requirements_of(record: Record, field: Field, width: int) -> Requirements:
    needs = Requirements(width, field.precision, "krylov", False, None, own_width=lambda _: width)
    first = next(iter(_baselines(record).values()))
    floats = sum(one.nbytes for one in first.values()) // first["mean"].nbytes
    is_sharded = bool(first["mean"].chunks)
    return replace(needs, scratch=2, baseline_floats=floats, prefers_shards=is_sharded)


def _by_strip(passes: Passes, named: ByVariable) -> PerStrip[dict[str, Array]]:
    pairs = zip(passes.field.parts, named.values(), strict=True)
    on_grids = [{k: a[k].transpose(..., *p.space_dims).data for k in a} for p, a in pairs]
    return from_grids(passes, on_grids)


def _project(
    panel: Panel, sums: Sums, remover: BaselineRemover, measure: BySample, *held: Mapping[int, Any]
) -> None:
    baselines, arrays = held
    for slab in panel:
        sums.add(extremes_of(slab.values)[0], slab.place.part)
        remover(slab.values, slab.rows, Baseline(**baselines[slab.strip]))
        sums.add_rows(slab, measure(slab, **arrays[slab.strip]))


def _onto_patterns(slab: Slab, patterns: Array) -> Array:
    """For each sample: its gaps and its values where the patterns have weight, then X·V."""
    patterns = patterns.reshape(len(patterns), -1)
    gaps, used = np.isnan(slab.values), (patterns != 0).any(1)
    lost = (gaps & used).sum(1)
    np.copyto(slab.values, 0, where=gaps)
    product = kernels.times_patterns(slab.values, patterns.astype(slab.values.dtype, copy=False))
    return np.column_stack([lost, used.sum() - lost, product])


def series_of(record: Record, field: Field, patterns: Mapping[str, xr.DataArray]) -> Array:
    """The anomalies times patterns, as samples × the patterns' other dimensions."""
    first = next(iter(record.parts))
    if np.iscomplexobj(patterns[first]):
        both = {name: xr.concat([one.real, one.imag], "copy") for name, one in patterns.items()}
        real, imaginary = np.hsplit(series_of(record, field, both), 2)
        return real + 1j * imaginary
    width = patterns[first].size // record.parts[first]["mean"].size
    arrays = {k: {"patterns": one.fillna(0).astype(field.precision)} for k, one in patterns.items()}
    found = sums_by_sample(record, field, _onto_patterns, arrays, width)
    lost, seen = found[:, :2].T
    if gaps := int(lost[seen > 0].sum()):
        ranges = "".join(
            f" Values of {part.name} outside its valid range, {valid}, count as gaps; if that is "
            "wrong, pass valid_range='ignore' (--valid-range ignore)."
            for part in field.parts
            if (valid := part.stored.declared.valid)
        )
        message = (
            f"The new data have {gaps:,} gaps where the patterns have weight. Fill them, or "
            f"project onto an unrotated result of gappy_eof, which takes gaps.{ranges}"
        )
        rows = np.flatnonzero(seen)
        if len(rows) > 1 and not np.ptp(lost[rows]):
            raise SameGapsError(message, field, int(rows[0]))
        raise InputError(message)
    return np.where(seen[:, None] > 0, found[:, 2:], np.nan)


def analytic_series_of(record: Record, field: Field) -> Array:
    """The analytic signal of a field whose dates ascend, times the result's projectors."""
    series = series_of(record, field, record.projectors())
    present = ~np.isnan(series[:, 0])
    signal = Analytic(unbroken(field.follows, present), present * 1.0).of(series)
    return np.where(present[:, None], signal, np.nan)
