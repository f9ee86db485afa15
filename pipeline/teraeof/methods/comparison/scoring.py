"""Score models against a reference, by their own EOFs and by common basis functions.

The reference and each model's fit are *records*: ``root`` holds the PCs and eigenvalues, and
``parts`` holds each variable's patterns, weights and *baseline* (the mean, seasonal cycle and trend
that are removed to give the anomalies). A model's opened data are a *field*.

Patterns are compared in the anomalies' units, per standard deviation of their PCs. Their *moments*
are the weighted products of the reference's patterns and a model's, over the cells that both have.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from teraeof.arrays import Array, divide_or_zero
from teraeof.errors import warn
from teraeof.graph.progress import ProgressTracker
from teraeof.methods.comparison.inputs import naming_model_in_errors
from teraeof.methods.eof.fit import fit_eof
from teraeof.methods.eof.truncation import Truncation
from teraeof.methods.stages.problem import open_problem
from teraeof.preparation.baseline import Baseline
from teraeof.results import comparison
from teraeof.results.new_data import common_cells, projection
from teraeof.results.new_data.own_baseline import options_for_own_baseline, with_baselines
from teraeof.results.record import Record
from teraeof.sources.field import Field
from teraeof.weights.product import per_variable

# A model gets this many more modes than the reference, since its counterpart of the reference's
# last mode may lie among them.
_EXTRA_MODES = 2
# A warning is given if the seasonal cycle's share of a model's variance exceeds its share of the
# reference's by this much.
_MAX_EXCESS_SEASONAL_FRACTION = 0.2


def score_models(reference: Record, fields: Mapping[str, Field]) -> xr.Dataset:
    """Return the scores of the models' fields, over ``model``, ``basis`` and ``mode``."""
    reference_seasonal_fraction = _seasonal_variance_fraction(reference)
    scores_by_model = []
    for name, field in fields.items():
        with naming_model_in_errors(name):
            scores_by_model.append(
                _score_model(reference, name, field, reference_seasonal_fraction)
            )

    scores = xr.concat(scores_by_model, "model").assign_coords(model=list(fields))
    scores["reference_variance_fraction"] = reference.root["variance_fraction"].variable
    units = _units_of_patterns(reference)
    if units is not None:
        scores["rms_difference"].attrs["units"] = units
    return scores


def _units_of_patterns(record: Record) -> str | None:
    """Return the units that all the variables share, or None if the patterns have no such units."""
    if record.fit_options.standardize or record.fit_options.log:
        return None
    units = {variable.attrs.get("units") for variable in record.field_details.variables.values()}
    return units.pop() if len(units) == 1 else None


def _score_model(
    reference: Record, name: str, field: Field, reference_seasonal_fraction: float
) -> xr.Dataset:
    """Return one model's scores over ``basis`` and ``mode``, and warn of a seasonal cycle."""
    fit, field = _fit_model(reference, field)

    seasonal_fraction = _seasonal_variance_fraction(fit)
    if seasonal_fraction > reference_seasonal_fraction + _MAX_EXCESS_SEASONAL_FRACTION:
        warn(
            f"Model {name} keeps a seasonal cycle, with {seasonal_fraction:.0%} of its variance, "
            "that the reference lacks. Remove it with anomaly='month' (--anomaly month)."
        )

    # The grids are known to match, so the patterns go without their coordinates.
    eofs = {
        variable: xr.DataArray(patterns.variable)
        for variable, patterns in comparison.physical_patterns(fit).items()
    }
    moments = comparison.pattern_moments(reference, eofs)
    by_basis = [_score_own_eofs(fit, moments), _score_on_common_basis(reference, fit, field)]
    scores = xr.concat(by_basis, "basis").assign_coords(basis=["own", "common"])
    # ``cells_missing`` counts the cells where the reference has weight and the model no data.
    return scores.assign(cells_missing=moments.overlap.cells_missing)


def _fit_model(reference: Record, field: Field) -> tuple[Record, Field]:
    """Fit a model's EOFs with the reference's options, weights and names for the variables.

    The reference's base period and ``baseline_by`` are dropped if the model's data cannot take
    them. Return the fit, and the field as it was fitted.
    """
    weights = per_variable({name: part["weights"] for name, part in reference.parts.items()})
    options = replace(
        options_for_own_baseline(reference, field),
        weights=weights,
        missing_value=field.parts[0].missing_values,
        solver="auto",
    )
    renamed_parts = tuple(
        replace(part, name=name) for part, name in zip(field.parts, reference.parts, strict=True)
    )
    problem = open_problem(replace(field, parts=renamed_parts), options)
    n_modes = min(reference.root.sizes["mode"] + _EXTRA_MODES, problem.max_modes)
    return fit_eof(problem, Truncation(n_modes)), problem.field


def _score_own_eofs(fit: Record, moments: comparison.PatternMoments) -> xr.Dataset:
    """Match a model's EOFs one to one with the reference's, and return the scores of each pair.

    ``moments`` holds the weighted products of the two sets of patterns.
    """
    # For each reference mode, the index of the model's mode; −1 where the model has too few.
    matches = comparison.best_matches(moments)
    fractions = np.where(matches < 0, np.nan, fit.root["variance_fraction"].values[matches])
    return comparison.score_matches(moments, matches).assign(variance_fraction=("mode", fractions))


def _score_on_common_basis(reference: Record, fit: Record, field: Field) -> xr.Dataset:
    """Return a model's scores by the common basis functions of Lee et al. (2019), in two reads.

    With the model's anomalies X (n samples × cells), the weights W and a reference pattern e::

        u = X W e                  the model's series of that pattern
        s² = uᵀu / (n − 1)         its variance
        r = Xᵀu / (s (n − 1))      the model's pattern: its regression on u / s

    r is scored against the reference's pattern. It explains the variance rᵀ W r, and the amplitude
    ratio is s over the standard deviation of the reference's PC.
    """
    reference_for_model = _with_model_baseline(reference, fit)
    has_data = {name: part["mean"].notnull() for name, part in reference_for_model.parts.items()}

    # The first read gives u. The projectors are W e, unless the model lacks some cells: then they
    # give the least-squares fit of the patterns to the cells that it has.
    projectors = common_cells.restrict_to_common_cells(reference_for_model, has_data).projectors()
    series = np.nan_to_num(
        projection.project_field_on_patterns(reference_for_model, field, projectors)
    )
    degrees_of_freedom = fit.field_details.n - 1
    series_std = np.sqrt((series**2).sum(axis=0) / degrees_of_freedom)

    # The second read gives r.
    scaled_series = divide_or_zero(series, series_std) / degrees_of_freedom
    maps = projection.project_field_on_series(
        fit, field, scaled_series, ProgressTracker(listener=None), memory_limit=None
    )
    patterns = {}
    for name, part, values in zip(reference.parts, field.parts, maps, strict=True):
        pattern = xr.DataArray(values, dims=("mode", *part.space_dims))
        patterns[name] = pattern.where(has_data[name].variable)

    same_modes = np.arange(len(series_std))  # each mode is matched with itself
    scores = comparison.score_matches(comparison.pattern_moments(reference, patterns), same_modes)
    reference_std = np.sqrt(reference.root["eigenvalues"].values)
    scores["variance_fraction"] = ("mode", _explained_fractions(fit, patterns))
    scores["amplitude_ratio"] = ("mode", series_std / reference_std)
    return scores


def _with_model_baseline(reference: Record, fit: Record) -> Record:
    """Return the reference with a model's baseline, so that it projects the model's anomalies."""
    baselines = []
    for part in fit.parts.values():
        names = Baseline.from_arrays(part).arrays()  # "mean", and any of "cycle", "trend", …
        baselines.append({name: part[name].variable for name in names})
    return with_baselines(reference, fit.field_details.terms, baselines)


def _explained_fractions(fit: Record, patterns: Mapping[str, xr.DataArray]) -> Array:
    """Return rᵀ W r for each regression pattern r, as a fraction of the model's total variance."""
    weighted = {
        name: pattern * fit.parts[name]["weights"].variable for name, pattern in patterns.items()
    }
    explained_variance = common_cells.inner_products(patterns, weighted).diagonal()
    return explained_variance / float(fit.root["total_variance"])


def _seasonal_variance_fraction(record: Record) -> float:
    """Return the fraction of the total variance that lies in the PCs' means by calendar month.

    It is zero if the samples have no dates, or are fewer than two for each month that they touch.
    """
    time = record.time
    if not time.is_dated:
        return 0
    pcs = record.root["pcs"].fillna(0).assign_coords(month=(time.dim, time.months))
    n_months = np.unique(pcs["month"]).size
    if pcs.sizes[time.dim] < 2 * n_months:
        return 0

    # Each monthly mean that is removed takes one degree of freedom.
    sample_dims = record.samples.dims
    deseasonalised = pcs.groupby("month") - pcs.groupby("month").mean()
    share_left = deseasonalised.var(sample_dims, ddof=n_months) / pcs.var(sample_dims, ddof=1)
    return float(((1 - share_left) * record.root["variance_fraction"]).sum())
