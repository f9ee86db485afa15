"""Giving a result the baseline of other data, for ``project(baseline="own")``.

A cell's *baseline* is its mean, seasonal cycle, trend and scale. It is fitted in one read of the
data, the *survey*, by a regression on some functions of time, the *terms*. The *design* is their
values at the samples. The result's *record* keeps each variable's baseline, beside its patterns, in
a dataset of ``record.parts``. With the option ``baseline_by="model"``, say, each value of the
coordinate "model" has a baseline of its own.
"""

from dataclasses import replace

import numpy as np
import xarray as xr

from teraeof.errors import InputError
from teraeof.graph.gridded import to_grids
from teraeof.graph.passes import start_passes
from teraeof.graph.progress import ProgressTracker
from teraeof.operators.survey import read_survey
from teraeof.options import Options
from teraeof.preparation.baseline import LEADING_DIMS, Baseline, Preparation
from teraeof.preparation.terms import Terms, choose_terms
from teraeof.results.details import as_json
from teraeof.results.new_data.projection import projection_requirements
from teraeof.results.record import Record
from teraeof.sources.field import Field


def options_for_own_baseline(record: Record, field: Field) -> Options:
    """Return the options of the fit, adapted so that new data can have a baseline of their own.

    ``baseline_by`` is dropped if the data lack the coordinate that it names. ``base_period`` is
    kept only if the data span it, and if a seasonal cycle or a baseline for each value of that
    coordinate is to be fitted to it.
    """
    if field.n < 2:
        raise InputError("One sample is its own mean. Pass more dates, or baseline='fitted'.")

    options = record.fit_options
    has_label = options.baseline_by in (*field.samples.coords, *field.sample_dims)
    baseline_by = options.baseline_by if has_label else None

    has_cycle = baseline_by is not None or options.anomaly not in ("mean", None)
    keeps_base_period = has_cycle and _spans_base_period(record, field)
    base_period = options.base_period if keeps_base_period else None
    return replace(options, base_period=base_period, baseline_by=baseline_by)


def _spans_base_period(record: Record, field: Field) -> bool:
    """Return whether the fit has a base period, and the field has all the years that it used."""
    base_period = record.fit_options.base_period
    fitted = record.time
    if base_period is None or not (fitted.is_dated and field.time.is_dated):
        return False
    base_years = fitted.years[fitted.in_period(base_period)]
    return bool(np.isin(base_years, field.time.years).all())


def refit_baseline(record: Record, field: Field, has_gaps: bool) -> Record:
    """Read a field once, and return the record with the field's baseline replacing the fitted one.

    The new mean is NaN at cells that never have a value. ``has_gaps`` allows other missing values.
    """
    options = options_for_own_baseline(record, field)
    terms, design = choose_terms(field, options)
    preparation = Preparation(
        terms, design, standardize=options.standardize, sample_weights=None, gappy=has_gaps
    )
    # Plan the memory as for the smallest projection, on one pattern. Add room for the numbers that
    # the regression sums for each cell, and for those that it keeps as the baseline.
    requirements = replace(
        projection_requirements(record, field, width=1),
        floats_per_cell=preparation.floats_per_cell,
        baseline_floats=preparation.baseline_floats,
        has_long_cycle=preparation.has_long_cycle,
    )
    passes = start_passes(field, requirements, ProgressTracker(None))
    findings, _ = read_survey(passes, preparation)
    # The survey leaves a ``Baseline`` for each run of cells. Take the arrays of each by name, and
    # put them back on the grids. "result" only labels the tasks on Dask's dashboard.
    arrays_by_variable = to_grids(passes, passes.map("result", Baseline.arrays, findings.baselines))

    baselines = []
    for part, arrays in zip(field.parts, arrays_by_variable, strict=True):
        baseline = {}
        for name, values in arrays.items():
            # The cycle, and perhaps the trend, have a dimension before those of the grid.
            n_leading_dims = values.ndim - len(part.space_dims)
            leading_dims = LEADING_DIMS.get(name, ())[:n_leading_dims]
            baseline[name] = xr.Variable(leading_dims + part.space_dims, values)
        baselines.append(baseline)
    return with_baselines(record, terms, baselines)


def with_baselines(record: Record, terms: Terms, baselines: list[dict[str, xr.Variable]]) -> Record:
    """Return the record with other terms and baselines: for each variable, its arrays by name."""
    parts = {}
    for (name, part), baseline in zip(record.parts.items(), baselines, strict=True):
        grid_dims = part["mean"].dims
        arrays = {key: values.transpose(..., *grid_dims) for key, values in baseline.items()}
        parts[name] = part.drop_vars(Baseline._fields, errors="ignore").assign(arrays)
    return replace(record, parts=parts, details=as_json(record.details, {"terms": terms}))
