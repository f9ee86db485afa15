"""The data with their gaps filled from a fit, and the standard errors of the filled values."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.errors import InputError
from teraeof.graph.lazy_arrays import by_tiles, lazy_product, lazy_values
from teraeof.methods.gappy.final_form import GappyDetails
from teraeof.methods.gappy.local.local_covariance import Axis, LocalCovariance, axes_of
from teraeof.methods.gappy.model import factors as algebra
from teraeof.methods.gappy.posterior import leverage
from teraeof.results.details import typed
from teraeof.results.modes import reconstruction
from teraeof.results.record import PerVariable, Record, space_dims
from teraeof.sources.field import Field
from teraeof.sources.reductions.logarithm import before_logarithm

Observed = dict[str, xr.DataArray]


class FillRequest(NamedTuple):
    """What to fill, and with what."""

    missing_dates: bool = False
    local: bool = True
    everywhere: bool = False  # also where the seasonal cycle or trend is not determined
    bounds: Mapping[str, tuple[float, float]] = {}  # by variable
    unlogged: Mapping[str, xr.DataArray] = {}  # the values before their logarithm, if it was taken


def observed_values(record: Record, field: Field) -> Observed:
    """Each variable's data, lazily, with the samples first."""
    pairs = zip(field.parts, record.parts.items(), strict=True)
    return {k: lazy_values(part).transpose(..., *space_dims(v)) for part, (k, v) in pairs}


def unlogged_values(record: Record, field: Field) -> Observed:
    """Empty unless the fit was of plain logarithms."""
    parts = tuple(filter(None, map(before_logarithm, field.parts)))
    return observed_values(record, replace(field, parts=parts)) if parts else {}


def _pcs(record: Record, missing_dates: bool) -> xr.DataArray:
    """As they fill best: shrunk to what the observations support, and smoothed in time."""
    pcs = record.root["pcs"]
    if "fill_pcs" in record.root:
        return (
            record.root["fill_pcs"]
            if missing_dates
            else record.root["fill_pcs"].where(pcs.notnull())
        )
    if missing_dates:
        raise InputError(
            "This result has no model in time to fill whole dates with. Fit again with the default "
            "method and shrinkage."
        )
    return pcs


def _local(record: Record, name: str, asked: FillRequest) -> LocalCovariance | None:
    stored = (typed(GappyDetails, record.details).local or {}).get(name)
    return typed(LocalCovariance, stored) if stored and asked.local else None


def _rebuilt(record: Record, name: str, seen: xr.DataArray, pcs: xr.DataArray) -> Any:
    fitted = reconstruction.rebuild(record, name, pcs, record.parts[name]["eofs"], seen.data)
    return fitted.transpose(*seen.dims).data.astype(seen.dtype)


def _on_remainder(
    record: Record,
    name: str,
    seen: xr.DataArray,
    local: LocalCovariance,
    method: Callable[..., Array],
) -> Any:
    """One of the local covariance's methods, tile by tile."""
    pcs, axes = _pcs(record, True), axes_of(record.samples, record.parts[name]["mean"])
    remainder = seen.data - _rebuilt(record, name, seen, local.modes_taken * pcs)
    sample_axes = record.samples.ndim

    def on_tile(cuts: tuple[slice, ...], values: Array) -> Array:
        return method(values, list(map(Axis.within, axes, cuts)), sample_axes)

    return by_tiles(on_tile, remainder, [a.tile for a in axes], [a.halo for a in axes])


def regressors_at(record: Record, samples: xr.DataArray) -> Array:
    return leverage.date_regressors(reconstruction.design_at(record, samples))


def leverage_map(record: Record, part: xr.Dataset, like: Any) -> Any:
    """Lazily; NaN where the baseline is not determined."""
    if "leverage" not in part:
        return 0
    samples = record.samples
    series = regressors_at(record, samples).reshape(*samples.shape, -1)
    found = lazy_product(series, part["leverage"].data, like)
    return np.where(found <= leverage.MAX_LEVERAGE, np.maximum(found, 0), np.nan)


def _estimates(record: Record, name: str, seen: xr.DataArray, asked: FillRequest) -> Any:
    pcs = _pcs(record, asked.missing_dates)
    if local := _local(record, name, asked):
        values = _rebuilt(record, name, seen, local.modes_weight * pcs)
        return values + _on_remainder(record, name, seen, local, local.kriged)
    return _rebuilt(record, name, seen, pcs)


def filled(record: Record, observed: Observed, asked: FillRequest) -> PerVariable:
    def one(name: str, part: xr.Dataset) -> xr.DataArray:
        seen = observed[name]
        values = _estimates(record, name, seen, asked)
        if name in asked.unlogged:
            seen, values = asked.unlogged[name], np.exp(values) - record.chosen.log_offset
        if name in asked.bounds:
            values = values.clip(*asked.bounds[name]).astype(seen.dtype)
        if "leverage" in part and not asked.everywhere:
            values = np.where(np.isnan(leverage_map(record, part, seen.data)), np.nan, values)
        merged = np.where(np.isnan(seen.data), values, seen.data)
        return reconstruction.labelled(record, name, merged, record.samples)

    return record.each(one)


def standard_errors(record: Record, observed: Observed, asked: FillRequest) -> PerVariable:
    """Each term of the variance is a product of something by date and something by cell."""
    details = typed(GappyDetails, record.details)
    size = len(details.date_penalty)
    dates = _with_constant(_pcs(record, asked.missing_dates).values, size)
    spread = record.root["factor_moments_by_date"].values
    series = np.concatenate([spread, _outer(dates) + spread], -1)
    series *= np.tile(algebra.multiplicity(size), 2)
    series *= details.error_inflation
    series = np.concatenate([series, np.ones_like(series[..., :1])], -1)

    def errors(name: str, part: xr.Dataset) -> xr.DataArray:
        seen = observed[name]
        eofs, moments, noise = (part[k].data for k in ("eofs", "factor_moments", "noise"))
        padded = np.concatenate([eofs, np.zeros_like(eofs[: size - len(eofs)])])
        first, second = np.triu_indices(size)
        maps = [padded[first] * padded[second], moments, noise[None]]
        scale = part["scale"].data ** 2 if "scale" in part else 1
        shares = np.ones(series.shape[-1])
        if local := _local(record, name, asked):  # its error stands in for the noise
            shares[:-1], shares[-1] = local.modes_weight**2, 0
        variance = lazy_product(series * shares, np.concatenate(maps) * scale, seen.data)
        if local:
            variance = variance + _on_remainder(record, name, seen, local, local.variances)
        if "baseline_variance" in part:
            spread = part["baseline_variance"].data
            unscaled = scale == 0  # too few observations to have a spread, or a constant
            variance = variance + (leverage_map(record, part, seen.data) + unscaled) * spread
        if name in asked.unlogged:  # the mean square of a log-normal value about its median
            spread = np.exp(2 * variance) - 2 * np.exp(variance / 2) + 1
            variance = spread * np.exp(2 * _estimates(record, name, seen, asked))
        error = np.where(np.isnan(seen.data), np.sqrt(np.maximum(variance, 0)), np.nan)
        made = reconstruction.labelled(record, name, error.astype(seen.dtype), record.samples)
        units = {key: made.attrs[key] for key in ("units",) if key in made.attrs}
        return made.rename(f"{name}_standard_error").drop_attrs(deep=False).assign_attrs(units)

    return record.each(errors)


def _with_constant(means: Array, size: int) -> Array:
    return np.concatenate([means, np.ones((*means.shape[:-1], size - means.shape[-1]))], -1)


def _outer(means: Array) -> Array:
    return algebra.outer(means.reshape(-1, means.shape[-1])).reshape(*means.shape[:-1], -1)
