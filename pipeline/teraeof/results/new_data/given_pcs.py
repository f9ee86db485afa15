"""Series that a user passes as PCs, in the fit's own form."""

from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from teraeof.cf.time import times
from teraeof.errors import InputError
from teraeof.results.record import ModeChoice, Record

UNIT_VARIANCE = {"normalisation": "unit variance"}  # these mark those of ``scaled``
DIMENSIONLESS = {"normalisation": "for dimensionless patterns"}


def as_fitted(record: Record, own: xr.DataArray, given: Any) -> xr.DataArray:
    """Over samples and numbered modes, in the units of ``own``."""
    pcs = given if isinstance(given, xr.DataArray) else _labelled(np.asarray(given), own)
    if pcs.dtype.kind not in "iufc":
        raise InputError(f"pcs must hold numbers, not {pcs.dtype}.")
    if "mode" not in pcs.dims:
        if "mode" not in pcs.coords and own.sizes["mode"] > 1:
            raise InputError(
                "These pcs do not say which mode they are. Give them a dimension mode, as in "
                "pcs.expand_dims(mode=[1])."
            )
        pcs = pcs.expand_dims("mode")
    if "mode" not in pcs.coords:
        pcs = pcs.assign_coords(mode=np.arange(1, pcs.sizes["mode"] + 1))
    record.mode_numbers(pcs["mode"].values.tolist())
    _check_dated(record, pcs)
    return _with_fitted_times(record, _unscaled(record, own, pcs))


def _labelled(values: np.ndarray[Any, Any], own: xr.DataArray) -> xr.DataArray:
    """A row for each fitted sample is taken to be that sample."""
    samples = own.isel(mode=0, drop=True)
    if values.shape[:-1] == samples.shape:
        return xr.DataArray(values, samples.coords, own.dims)
    if values.ndim == 1 and len(values) <= own.sizes["mode"] and values.shape != samples.shape:
        return xr.DataArray(values, dims="mode")
    if values.shape == samples.shape:
        return xr.DataArray(values, samples.coords, samples.dims)
    if not 2 <= values.ndim <= own.ndim:
        raise InputError(
            f"pcs of the shape {values.shape} fit neither the samples {samples.shape} nor the "
            f"{own.sizes['mode']} modes. Pass samples × modes."
        )
    return xr.DataArray(values, dims=own.dims[-values.ndim :])


def _check_dated(record: Record, pcs: xr.DataArray) -> None:
    time = times.time_labels(record.samples).name
    is_labelled = any(times.is_dated(one) for one in pcs.coords.values()) or time in pcs.coords
    if record.about.terms.uses_time and time in record.samples.coords and not is_labelled:
        raise InputError(
            "The seasonal cycle or trend is put back by date, and these pcs have none. Pass a "
            f"DataArray with the coordinate {time}."
        )


def _unscaled(record: Record, own: xr.DataArray, pcs: xr.DataArray) -> xr.DataArray:
    """Arithmetic keeps the mark, so it does not count on series that have been scaled back."""
    mark = {"normalisation": pcs.attrs.get("normalisation")}
    if mark not in (UNIT_VARIANCE, DIMENSIONLESS):
        return pcs
    if "eigenvalues" not in record.root:
        raise InputError("These pcs have been scaled for another kind of result. Pass its own.")
    fitted = own.sel(mode=pcs["mode"].values)
    shared = {dim: pcs[dim].values for dim in fitted.dims[:-1] if dim in pcs.coords}
    with suppress(KeyError, ValueError):  # they are of other dates
        ours, theirs = xr.broadcast(pcs, fitted.sel(shared))
        if np.allclose(ours, theirs, equal_nan=True):
            return pcs
    if mark == DIMENSIONLESS:
        return pcs * record.weight_sum**0.5
    return pcs * record.root["eigenvalues"].sel(mode=pcs["mode"].values) ** 0.5


def _with_fitted_times(record: Record, pcs: xr.DataArray) -> xr.DataArray:
    """On the fit's own stamps, they are of the fit's own samples."""
    samples, dim = record.samples, record.samples.dims[-1]
    if times.SAMPLE_TIME in pcs.coords or times.SAMPLE_TIME not in samples.coords:
        return pcs
    if dim not in pcs.coords or dim not in samples.indexes or samples[times.SAMPLE_TIME].ndim > 1:
        return pcs
    places = samples.indexes[dim].get_indexer(np.atleast_1d(pcs[dim].values))
    when = samples[times.SAMPLE_TIME].variable[places if pcs[dim].ndim else places[0]]
    return pcs.assign_coords({times.SAMPLE_TIME: when}) if (places >= 0).all() else pcs


def modes_among(record: Record, pcs: xr.DataArray, modes: ModeChoice) -> list[int]:
    """By default, all that the PCs have."""
    held = pcs["mode"].values.tolist()
    chosen = held if modes is None else record.mode_numbers(modes)
    if lacking := [mode for mode in chosen if mode not in held]:
        raise InputError(f"The pcs have no mode {lacking[0]}, only {held}. Leave modes out.")
    return chosen
