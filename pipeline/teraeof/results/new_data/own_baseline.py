"""A result's patterns with the mean, cycle and trend of other data in place of its own."""

from dataclasses import replace

import numpy as np
import xarray as xr

from teraeof.cf.time import times
from teraeof.errors import InputError
from teraeof.graph.gridded import to_grids
from teraeof.graph.passes import start_passes
from teraeof.graph.progress import ProgressTracker
from teraeof.operators.survey import read_survey
from teraeof.options import Options
from teraeof.preparation.baseline import LEADING_DIMS, Baseline, Preparation
from teraeof.preparation.terms import Terms, choose_terms
from teraeof.results.details import as_json
from teraeof.results.new_data.projection import requirements_of
from teraeof.results.record import Record
from teraeof.sources.field import Field


def own_options(record: Record, field: Field) -> Options:
    """The fit's, but for a base period that these data do not span and labels that they lack."""
    chosen = record.chosen
    if field.n < 2:
        raise InputError("One sample is its own mean. Pass more dates, or baseline='fitted'.")
    by = (
        chosen.baseline_by
        if chosen.baseline_by in (*field.samples.coords, *field.sample_dims)
        else None
    )
    has_cycle = by is not None or chosen.anomaly not in ("mean", None)
    base = chosen.base_period if has_cycle and _spans_base(record, field) else None
    return replace(chosen, base_period=base, baseline_by=by)


def _spans_base(record: Record, field: Field) -> bool:
    fitted, base = times.time_coordinate(record.samples), record.chosen.base_period
    if base is None or not (times.is_dated(fitted) and times.is_dated(field.time)):
        return False
    years = fitted.dt.year.values[times.within(fitted, tuple(base))]
    return bool(np.isin(years, field.time.dt.year.values).all())


def rebased(record: Record, field: Field, has_gaps: bool) -> Record:
    """It takes one read. The new mean is NaN wherever the data have no value."""
    options = own_options(record, field)
    terms, design = choose_terms(field, options)
    preparation = Preparation(terms, design, options.standardize, None, has_gaps)
    needs = replace(
        requirements_of(record, field, 1),
        floats_per_cell=preparation.floats_per_cell,
        baseline_floats=preparation.baseline_floats,
        has_long_cycle=preparation.has_long_cycle,
    )
    passes = start_passes(field, needs, ProgressTracker(None))
    found, _ = read_survey(passes, preparation)
    baselines = []
    each = to_grids(passes, passes.map("result", Baseline.arrays, found.baselines))
    for part, on_grid in zip(field.parts, each, strict=True):
        space = part.space_dims
        baselines.append(
            {
                name: xr.Variable(LEADING_DIMS.get(name, ())[: v.ndim - len(space)] + space, v)
                for name, v in on_grid.items()
            }
        )
    return with_baselines(record, terms, baselines)


def with_baselines(record: Record, terms: Terms, baselines: list[dict[str, xr.Variable]]) -> Record:
    parts = {}
    for (name, part), arrays in zip(record.parts.items(), baselines, strict=True):
        ordered = {key: one.transpose(..., *part["mean"].dims) for key, one in arrays.items()}
        parts[name] = part.drop_vars(Baseline._fields, errors="ignore").assign(ordered)
    return replace(record, parts=parts, details=as_json(record.details, {"terms": terms}))
