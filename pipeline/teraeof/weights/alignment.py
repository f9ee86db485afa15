"""Check an array of weights, and line it up with the data's cells or with their samples."""

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.geometry import same_grid
from teraeof.errors import InputError
from teraeof.weights.product import WeightValues

# A weight this far below zero, relative to the largest, is taken for zero. In float32, cos(90°)
# comes out slightly negative.
_NEGATIVE_ROUNDING = 1e-6


def align_weights(weights: WeightValues, template: xr.DataArray) -> Array:
    """Return weights as float64, in the order of the template's dimensions and coordinates.

    ``template`` is one map of the data, or their samples. The result has an axis for each of its
    dimensions, of length 1 where the weights do not vary. NaN is let through.
    """
    if not isinstance(weights, xr.DataArray):
        weights = _name_axes(np.asarray(weights), template)
    if weights.dtype.kind not in "biuf":
        raise InputError(f"Weights must be real numbers, not {weights.dtype}.")

    weights = same_grid.rename_like(template, weights)  # such as "latitude" to the data's "lat"
    _check_no_other_dimension(weights, template)
    # Put them in the order of the template's labels, or raise if they are on another grid.
    weights = same_grid.align_to_grid(weights, like=template, what="The weights")
    values = weights.variable.set_dims(template.dims).values.astype(float)

    tolerance = _NEGATIVE_ROUNDING * np.nanmax(np.abs(values), initial=0)
    if np.isinf(values).any() or (values < -tolerance).any():
        raise InputError(
            f"Weights must be finite and not negative; these run from {np.nanmin(values):g} to "
            f"{np.nanmax(values):g}."
        )
    return np.maximum(values, 0)


def _name_axes(values: Array, template: xr.DataArray) -> xr.DataArray:
    """Give a bare array the template's dimensions, and drop those that it does not vary along.

    Each axis has the template's length, or length 1. The array may leave out all the dimensions
    along which the template itself has length 1.
    """
    if values.ndim == template.squeeze().ndim:
        template = template.squeeze()

    fits = values.ndim == template.ndim and all(
        length in (1, full_length)
        for length, full_length in zip(values.shape, template.shape, strict=True)
    )
    if not fits:
        raise InputError(
            f"The weights have the shape {values.shape}, and {template.name} has "
            f"{dict(template.sizes)}. Pass a DataArray with named dimensions, or an array with one "
            "axis for each."
        )
    return xr.DataArray(values, dims=template.dims).squeeze()


def _check_no_other_dimension(weights: xr.DataArray, template: xr.DataArray) -> None:
    """Raise if the weights have a dimension that the template lacks."""
    for dim in weights.dims:
        if dim not in template.dims:
            allowed_dims = ", ".join(map(str, template.dims))
            raise InputError(
                f"The weights vary along {dim}, and must lie either over the cells of the data "
                f"or over its samples; here that is {allowed_dims}. Select one "
                f"{dim}, or for a weight on every value use gappy_eof's entry_weights."
            )
