"""The data with their gaps filled from a fit, and the standard errors of the filled values.

A filled value is the cell's *baseline* (its mean, cycle and trend) plus the modes. Where it helped
on held-out entries, the fit also chose a *local covariance*, with which nearby observations are
kriged, and two numbers ``modes_weight`` and ``modes_taken``. With m = Σ PC · pattern, the estimate
without and with a local covariance is

    baseline + m,    or    baseline + modes_weight · m + krige(data − baseline − modes_taken · m).

All of it comes from the *record*, which holds a result's stored arrays: ``root`` has those by date,
and each of ``parts`` one variable's maps. Arrays of the data's size are lazy Dask arrays.

A variable's ``part`` has "leverage" if a cycle or trend was removed. That gives the variance of the
baseline at each date, over that of the anomalies. Symmetric matrices are *packed*, as their upper
triangles, and "factor_moments" are the posterior covariances of a date's PCs or a cell's loadings.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.errors import InputError
from teraeof.graph.lazy_arrays import lazy_product, lazy_values, map_overlapping_boxes
from teraeof.methods.gappy.labelling import GappyDetails
from teraeof.methods.gappy.local.local_covariance import KrigingAxis, LocalCovariance, kriging_axes
from teraeof.methods.gappy.model import factors as algebra
from teraeof.methods.gappy.posterior import leverage
from teraeof.results.details import from_json
from teraeof.results.modes import reconstruction
from teraeof.results.record import PerVariable, Record, space_dims
from teraeof.sources.field import Field
from teraeof.sources.reductions.logarithm import before_logarithm

Observed = dict[str, xr.DataArray]  # the data by variable, with NaN in the gaps


class FillRequest(NamedTuple):
    """What to fill, and with what."""

    missing_dates: bool = False  # also dates that have no observation
    local: bool = True  # with kriging, if the fit chose a local covariance
    everywhere: bool = False  # also where the seasonal cycle or trend is not determined
    bounds: Mapping[str, tuple[float, float]] = {}  # by variable
    unlogged: Mapping[str, xr.DataArray] = {}  # the values before their logarithm, if it was taken


def observed_values(record: Record, field: Field) -> Observed:
    """Return each variable's data as they were fitted, with the samples' dimensions first."""
    observed = {}
    for source_part, (name, stored_part) in zip(field.parts, record.parts.items(), strict=True):
        observed[name] = lazy_values(source_part).transpose(..., *space_dims(stored_part))
    return observed


def unlogged_values(record: Record, field: Field) -> Observed:
    """Return each variable's data as they were before their logarithm was taken.

    The dictionary is empty if none was taken, or if the logarithms were then averaged or filtered.
    """
    originals = [before_logarithm(part) for part in field.parts]
    parts = tuple(part for part in originals if part is not None)
    if not parts:
        return {}
    return observed_values(record, replace(field, parts=parts))


def fill_gaps(record: Record, observed: Observed, request: FillRequest) -> PerVariable:
    """Return each variable with estimates in its gaps, and its observed values untouched."""

    def fill_variable(name: str, part: xr.Dataset) -> xr.DataArray:
        """Return one variable, filled."""
        data = observed[name]
        estimates = _estimate_everywhere(record, name, data, request)
        if name in request.unlogged:
            data = request.unlogged[name]
            estimates = np.exp(estimates) - record.fit_options.log_offset
        if name in request.bounds:
            estimates = estimates.clip(*request.bounds[name]).astype(data.dtype)
        if "leverage" in part and not request.everywhere:
            is_undetermined = np.isnan(leverage_map(record, part, data.data))
            estimates = np.where(is_undetermined, np.nan, estimates)

        merged = np.where(np.isnan(data.data), estimates, data.data)
        return reconstruction.label_as_variable(record, name, merged, record.samples)

    return record.map_variables(fill_variable)


def standard_errors(record: Record, observed: Observed, request: FillRequest) -> PerVariable:
    """Return each variable's standard errors where it is filled, and NaN elsewhere."""
    date_terms = _variance_terms_by_date(record, request.missing_dates)

    def errors_of_variable(name: str, part: xr.Dataset) -> xr.DataArray:
        """Return one variable's standard errors."""
        data = observed[name]
        variance = _error_variance(record, name, data, date_terms, request)
        if name in request.unlogged:
            # For an error ε ~ N(0, variance) in the logarithm, this is E[(exp(ε) − 1)²].
            relative_variance = np.exp(2 * variance) - 2 * np.exp(variance / 2) + 1
            log_estimates = _estimate_everywhere(record, name, data, request)
            variance = relative_variance * np.exp(2 * log_estimates)

        errors = np.where(np.isnan(data.data), np.sqrt(np.maximum(variance, 0)), np.nan)
        array = reconstruction.label_as_variable(
            record, name, errors.astype(data.dtype), record.samples
        )
        units = {"units": array.attrs["units"]} if "units" in array.attrs else {}
        return array.rename(f"{name}_standard_error").drop_attrs(deep=False).assign_attrs(units)

    return record.map_variables(errors_of_variable)


def leverage_regressors(record: Record, samples: xr.DataArray) -> Array:
    """Return the functions of these dates that the cells' stored leverage coefficients multiply."""
    return leverage.date_regressors(reconstruction.design_at(record, samples))


def leverage_map(record: Record, part: xr.Dataset, chunked_like: Any) -> Any:
    """Return the baseline's variance over the anomalies', at each date and cell of one variable.

    It is NaN above ``MAX_LEVERAGE``, where the baseline counts as not determined, and a plain 0
    without a cycle or trend. The result has the chunks of the Dask array ``chunked_like``.
    """
    if "leverage" not in part:
        return 0
    samples = record.samples
    regressors = leverage_regressors(record, samples).reshape(*samples.shape, -1)
    leverages = lazy_product(regressors, part["leverage"].data, chunked_like)
    return np.where(leverages <= leverage.MAX_LEVERAGE, np.maximum(leverages, 0), np.nan)


def _pcs_for_filling(record: Record, missing_dates: bool) -> xr.DataArray:
    """Return the PCs that fill best: "fill_pcs" if the record has them, and else the plain PCs.

    Only the default method stores the former, which its priors have damped and smoothed in time.
    Dates without observations are NaN, unless ``missing_dates`` asks for them too.
    """
    pcs = record.root["pcs"]
    if "fill_pcs" in record.root:
        smoothed_pcs = record.root["fill_pcs"]
        return smoothed_pcs if missing_dates else smoothed_pcs.where(pcs.notnull())
    if missing_dates:
        raise InputError(
            "This result has no model in time to fill whole dates with. Fit again with the default "
            "method and shrinkage."
        )
    return pcs


def _local_covariance(record: Record, name: str, request: FillRequest) -> LocalCovariance | None:
    """Return the variable's local covariance, or None if it has none or the request declines it."""
    by_variable = from_json(GappyDetails, record.details).local or {}
    if request.local and name in by_variable:
        return from_json(LocalCovariance, by_variable[name])
    return None


def _reconstruct(record: Record, name: str, data: xr.DataArray, pcs: xr.DataArray) -> Any:
    """Return the baseline plus these PCs times the patterns, laid out and typed as ``data`` is."""
    rebuilt = reconstruction.rebuild(record, name, pcs, record.parts[name]["eofs"], data.data)
    return rebuilt.transpose(*data.dims).data.astype(data.dtype)


def _map_over_remainder(
    function: Callable[..., Array],
    record: Record,
    name: str,
    data: xr.DataArray,
    modes_taken: float,
) -> Any:
    """Apply a method of a local covariance, in overlapping boxes, to what the modes leave.

    That remainder is the data less their baseline and the share ``modes_taken`` of the modes. A
    *box* is a slice along each dimension. It has a *core* that it fills, and sees a *halo* around
    that. Each dimension's ``KrigingAxis`` gives the sizes of both, and its elements' positions.
    """
    # A fit that has a local covariance also has "fill_pcs", so it has PCs at every date.
    pcs = _pcs_for_filling(record, missing_dates=True)
    remainder = data.data - _reconstruct(record, name, data, modes_taken * pcs)
    axes = kriging_axes(record.samples, cells=record.parts[name]["mean"])  # any map gives the grid
    n_sample_axes = record.samples.ndim

    def apply_to_box(box: tuple[slice, ...], values: Array) -> Array:
        """Call the function with the axes cut down to this box."""
        return function(values, list(map(KrigingAxis.restrict, axes, box)), n_sample_axes)

    cores = [axis.core for axis in axes]
    halos = [axis.halo for axis in axes]
    return map_overlapping_boxes(apply_to_box, remainder, cores, halos)


def _estimate_everywhere(
    record: Record, name: str, data: xr.DataArray, request: FillRequest
) -> Any:
    """Return the fit's estimate of one variable at every entry, observed or not."""
    pcs = _pcs_for_filling(record, request.missing_dates)
    local = _local_covariance(record, name, request)
    if local is None:
        return _reconstruct(record, name, data, pcs)

    from_modes = _reconstruct(record, name, data, local.modes_weight * pcs)
    return from_modes + _map_over_remainder(local.krige, record, name, data, local.modes_taken)


def _variance_terms_by_date(record: Record, missing_dates: bool) -> Array:
    """Return the dates' side of the error variance, which is a sum of products (samples… × terms).

    Take a date's PCs (and a 1 for the mean, if the data are centred), with the posterior mean a and
    covariance A. Take a cell's loadings (and its mean's error), with b and B. Then

        variance = inflation · [trace(A b bᵀ) + trace((a aᵀ + A) B)] + the cell's noise.

    The inflation is the factor by which the posterior understated the held-out errors, or else 1.
    So the dates have [A | a aᵀ + A | 1], with the matrices packed and inflated, and the cells have
    [b bᵀ | B | noise].
    """
    details = from_json(GappyDetails, record.details)
    size = len(details.date_penalty)  # the factors' columns: the modes, and any for the mean
    pcs = _pcs_for_filling(record, missing_dates).values
    *sample_shape, n_modes = pcs.shape

    ones_for_mean = np.ones((*sample_shape, size - n_modes))  # no column, for uncentred data
    means = np.concatenate([pcs, ones_for_mean], axis=-1)
    mean_products = algebra.packed_outer_products(means.reshape(-1, size)).reshape(
        *sample_shape, -1
    )
    covariances = record.root["factor_moments_by_date"].values

    terms = np.concatenate([covariances, mean_products + covariances], axis=-1)
    terms *= np.tile(algebra.trace_weights(size), 2)  # off-diagonal entries count twice in a trace
    terms *= details.error_inflation
    return np.concatenate([terms, np.ones_like(terms[..., :1])], axis=-1)


def _variance_terms_by_cell(part: xr.Dataset, size: int) -> Any:
    """Return the cells' side of the error variance, [b bᵀ | B | noise], as terms × cells…."""
    eofs = part["eofs"].data
    zeros_for_mean = np.zeros_like(eofs[: size - len(eofs)])  # the baseline has taken the mean
    means = np.concatenate([eofs, zeros_for_mean])
    first, second = np.triu_indices(size)
    mean_products = means[first] * means[second]
    return np.concatenate([mean_products, part["factor_moments"].data, part["noise"].data[None]])


def _error_variance(
    record: Record, name: str, data: xr.DataArray, date_terms: Array, request: FillRequest
) -> Any:
    """Return the variance of one variable's estimates, in the units that were fitted.

    It adds three variances: that of the modes' term, the cell's noise (or, with a local covariance,
    the kriging's error), and that of the baseline. "baseline_variance" is the variance of the
    anomalies to which the baseline was fitted, so the leverage times it is the baseline's own.
    """
    part = record.parts[name]
    size = len(from_json(GappyDetails, record.details).date_penalty)  # the factors' columns
    squared_scale = part["scale"].data ** 2 if "scale" in part else 1  # undoes standardising
    cell_terms = _variance_terms_by_cell(part, size) * squared_scale

    local = _local_covariance(record, name, request)
    if local is None:
        variance = lazy_product(date_terms, cell_terms, data.data)
    else:
        term_weights = np.full(date_terms.shape[-1], local.modes_weight**2)
        term_weights[-1] = 0  # the kriging's error stands in for the noise
        of_modes = lazy_product(date_terms * term_weights, cell_terms, data.data)
        of_kriging = _map_over_remainder(
            local.error_variances, record, name, data, local.modes_taken
        )
        variance = of_modes + of_kriging

    if "baseline_variance" not in part:
        return variance

    # A cell's scale is zero if it is constant, or has too few observations to have a spread. Its
    # variance so far is then zero too, so it gets the anomalies' whole "baseline_variance".
    has_no_scale = squared_scale == 0
    share_of_anomalies = leverage_map(record, part, data.data) + has_no_scale
    return variance + share_of_anomalies * part["baseline_variance"].data
