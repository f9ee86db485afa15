"""Bringing the series that a user passes to ``reconstruct`` into the form of the fitted PCs.

The result's *record* has the eigenvalues in the dataset ``root``. ``record.samples`` is an array
over the fitted samples, with their dates and other labels as coordinates.
"""

from typing import Any

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.time.labels import SAMPLE_TIME, is_dated
from teraeof.cf.time.reading import INTERVAL_ATTRIBUTE
from teraeof.errors import InputError
from teraeof.results.record import ModeChoice, Record

# A result's method ``scaled`` marks its PCs with one of these attributes, so that they can be
# scaled back here. They were divided by the root of the eigenvalue, or of the sum of all weights.
UNIT_VARIANCE = {"normalisation": "unit variance"}
DIMENSIONLESS = {"normalisation": "for dimensionless patterns"}


def conform_pcs(record: Record, fitted_pcs: xr.DataArray, user_pcs: Any) -> xr.DataArray:
    """Return a user's series over samples and numbered modes, on the scale of the fitted PCs.

    The arguments are the result's record, its fitted PCs, and the user's DataArray or plain array.
    """
    pcs = (
        user_pcs
        if isinstance(user_pcs, xr.DataArray)
        else _label_plain_array(np.asarray(user_pcs), fitted_pcs)
    )
    if pcs.dtype.kind not in "iufc":
        raise InputError(f"pcs must hold numbers, not {pcs.dtype}.")

    pcs = _number_modes(pcs, n_fitted_modes=fitted_pcs.sizes["mode"])
    record.mode_numbers(pcs["mode"].values.tolist())  # raises for modes that the result lacks
    _check_has_dates(record, pcs)
    pcs = _undo_scaling(record, fitted_pcs, pcs)
    return _attach_sample_times(record, pcs)


def choose_modes(record: Record, pcs: xr.DataArray, modes: ModeChoice) -> list[int]:
    """Return the numbers of the modes to use: those asked for, or else all that the PCs have."""
    available = pcs["mode"].values.tolist()
    if modes is None:
        return available

    numbers = record.mode_numbers(modes)
    for mode in numbers:
        if mode not in available:
            raise InputError(f"The pcs have no mode {mode}, only {available}. Leave modes out.")
    return numbers


def _label_plain_array(values: Array, fitted_pcs: xr.DataArray) -> xr.DataArray:
    """Name a plain array's dimensions by its shape, with the fitted dates if it has as many."""
    samples = fitted_pcs.isel(mode=0, drop=True)
    n_modes = fitted_pcs.sizes["mode"]

    if values.shape[:-1] == samples.shape:  # some modes, at every fitted sample
        return xr.DataArray(values, coords=samples.coords, dims=fitted_pcs.dims)
    if values.shape == samples.shape:  # one mode, at every fitted sample
        return xr.DataArray(values, coords=samples.coords, dims=samples.dims)
    if values.ndim == 1 and len(values) <= n_modes:  # some modes, at one sample
        return xr.DataArray(values, dims="mode")
    if 2 <= values.ndim <= fitted_pcs.ndim:  # some modes, at other samples
        return xr.DataArray(values, dims=fitted_pcs.dims[-values.ndim :])
    raise InputError(
        f"pcs of the shape {values.shape} fit neither the samples {samples.shape} nor the "
        f"{n_modes} modes. Pass samples × modes."
    )


def _number_modes(pcs: xr.DataArray, n_fitted_modes: int) -> xr.DataArray:
    """Return PCs with a dimension and a coordinate "mode". Unnumbered modes count from 1."""
    if "mode" not in pcs.dims:
        if "mode" not in pcs.coords and n_fitted_modes > 1:
            raise InputError(
                "These pcs do not say which mode they are. Give them a dimension mode, as in "
                "pcs.expand_dims(mode=[1])."
            )
        pcs = pcs.expand_dims("mode")
    if "mode" not in pcs.coords:
        pcs = pcs.assign_coords(mode=np.arange(1, pcs.sizes["mode"] + 1))
    return pcs


def _check_has_dates(record: Record, pcs: xr.DataArray) -> None:
    """Raise if a seasonal cycle or trend must be put back, and the PCs have no dates."""
    time_name = record.time.name
    has_dates = any(is_dated(coordinate) for coordinate in pcs.coords.values())
    removed_cycle_or_trend = record.field_details.terms.uses_time
    needs_dates = removed_cycle_or_trend and time_name in record.samples.coords
    if needs_dates and not has_dates and time_name not in pcs.coords:
        raise InputError(
            "The seasonal cycle or trend is put back by date, and these pcs have none. Pass a "
            f"DataArray with the coordinate {time_name}."
        )


def _undo_scaling(record: Record, fitted_pcs: xr.DataArray, pcs: xr.DataArray) -> xr.DataArray:
    """Return PCs on the fit's own scale, if an attribute marks them as coming from ``scaled``."""
    mark = {"normalisation": pcs.attrs.get("normalisation")}
    if mark not in (UNIT_VARIANCE, DIMENSIONLESS):
        return pcs
    if "eigenvalues" not in record.root:
        raise InputError("These pcs have been scaled for another kind of result. Pass its own.")

    # Arithmetic keeps attributes, so series that the user has scaled back still have the mark.
    if _equals_fitted(pcs, fitted_pcs):
        return pcs
    if mark == DIMENSIONLESS:
        return pcs * record.weight_sum**0.5
    return pcs * record.root["eigenvalues"].sel(mode=pcs["mode"].values) ** 0.5


def _equals_fitted(pcs: xr.DataArray, fitted_pcs: xr.DataArray) -> bool:
    """Return whether PCs have the fitted values of their modes and dates, up to rounding."""
    same_modes = fitted_pcs.sel(mode=pcs["mode"].values)
    sample_dims = same_modes.dims[:-1]
    labels = {dim: pcs[dim].values for dim in sample_dims if dim in pcs.coords}
    try:
        values, fitted_values = xr.broadcast(pcs, same_modes.sel(labels))
        return bool(np.allclose(values, fitted_values, equal_nan=True))
    except (KeyError, ValueError):  # they are of other dates
        return False


def _attach_sample_times(record: Record, pcs: xr.DataArray) -> xr.DataArray:
    """Give PCs the fitted samples' true dates, if all their time stamps are among the fit's.

    The coordinate ``SAMPLE_TIME`` has the dates that stamps stand for, such as the middle of a
    month that is stamped at its end. The seasonal cycle goes by those.
    """
    samples = record.samples
    dim = samples.dims[-1]  # time
    if SAMPLE_TIME in pcs.coords or SAMPLE_TIME not in samples.coords:
        return pcs
    if dim not in pcs.coords or dim not in samples.indexes or samples[SAMPLE_TIME].ndim > 1:
        return pcs

    if INTERVAL_ATTRIBUTE in pcs[dim].attrs:  # they are of a source that is stamped otherwise
        return pcs

    positions = samples.indexes[dim].get_indexer(np.atleast_1d(pcs[dim].values))
    if (positions < 0).any():  # some stamps are new
        return pcs
    is_single_date = pcs[dim].ndim == 0
    indexer = positions[0] if is_single_date else positions
    return pcs.assign_coords({SAMPLE_TIME: samples[SAMPLE_TIME].variable[indexer]})
