"""The data with their gaps filled from a fit, and the standard errors of the filled values."""

from typing import Any

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.graph.lazy_arrays import lazy_product, lazy_values
from teraeof.methods.gappy import factors as algebra
from teraeof.methods.gappy import leverage
from teraeof.methods.gappy.final_form import GappyDetails
from teraeof.results import reconstruction
from teraeof.results.details import typed
from teraeof.results.record import PerVariable, Record, space_dims
from teraeof.sources.field import Field

Observed = dict[str, xr.DataArray]


def observed_values(record: Record, field: Field) -> Observed:
    """Each variable's data, lazily, with the samples first."""
    pairs = zip(field.parts, record.parts.items(), strict=True)
    return {k: lazy_values(part).transpose(..., *space_dims(v)) for part, (k, v) in pairs}


def shrunk_pcs(record: Record) -> xr.DataArray:
    """The PCs as far as the observations support them, which is what fills best."""
    return record.root["pcs"] / np.array(typed(GappyDetails, record.details).pc_gains or 1)


def regressors_at(record: Record, samples: xr.DataArray) -> Array:
    return leverage.regressors(reconstruction.design_at(record, samples))


def leverage_map(record: Record, part: xr.Dataset, like: Any) -> Any:
    """Lazily; NaN where the baseline is not determined."""
    if "leverage" not in part:
        return 0
    samples = record.samples
    series = regressors_at(record, samples).reshape(*samples.shape, -1)
    found = lazy_product(series, part["leverage"].data, like)
    return np.where(found <= leverage.UNDETERMINED, np.maximum(found, 0), np.nan)


def filled(record: Record, observed: Observed, everywhere: bool) -> PerVariable:
    """With ``everywhere``, also where the seasonal cycle or trend is not determined."""

    def one(name: str, part: xr.Dataset) -> xr.DataArray:
        seen = observed[name]
        fitted = reconstruction.rebuild(record, name, shrunk_pcs(record), part["eofs"], seen.data)
        values = fitted.transpose(*seen.dims).data.astype(seen.dtype)
        if "leverage" in part and not everywhere:
            values = np.where(np.isnan(leverage_map(record, part, seen.data)), np.nan, values)
        merged = np.where(np.isnan(seen.data), values, seen.data)
        return reconstruction.labelled(record, name, merged, record.samples)

    return record.each(one)


def standard_errors(record: Record, observed: Observed) -> PerVariable:
    """Each term of the variance is a product of something by date and something by cell."""
    details = typed(GappyDetails, record.details)
    size = len(details.date_penalty)
    dates = _with_constant(shrunk_pcs(record).values, size)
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
        variance = lazy_product(series, np.concatenate(maps) * scale, seen.data)
        if "baseline_variance" in part:
            spread = part["baseline_variance"].data
            unscaled = scale == 0  # too few observations to have a spread, or a constant
            variance = variance + (leverage_map(record, part, seen.data) + unscaled) * spread
        error = np.where(np.isnan(seen.data), np.sqrt(np.maximum(variance, 0)), np.nan)
        made = reconstruction.labelled(record, name, error.astype(seen.dtype), record.samples)
        units = {key: made.attrs[key] for key in ("units",) if key in made.attrs}
        return made.rename(f"{name}_standard_error").drop_attrs(deep=False).assign_attrs(units)

    return record.each(errors)


def _with_constant(means: Array, size: int) -> Array:
    return np.concatenate([means, np.ones((*means.shape[:-1], size - means.shape[-1]))], -1)


def _outer(means: Array) -> Array:
    return algebra.outer(means.reshape(-1, means.shape[-1])).reshape(*means.shape[:-1], -1)
