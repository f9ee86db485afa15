"""Masking and unpacking one variable as xarray does, without building a Dataset around it.

``xarray.conventions.decode_cf_variable`` is not public. It is used because it is called for every
chunk of a netCDF archive, and ``xarray.decode_cf`` does more work for the same values.
"""

from contextlib import suppress

import xarray as xr


def mask_and_scale(variable: xr.Variable) -> xr.Variable:
    """Return a variable with its fill values masked and its packing undone. Times stay numbers."""
    # Either error means that xarray has moved the function, or changed its parameters.
    with suppress(AttributeError, TypeError):
        return xr.conventions.decode_cf_variable(
            "values", variable, concat_characters=False, decode_times=False, decode_timedelta=False
        )
    return _mask_and_scale_in_dataset(variable)


def _mask_and_scale_in_dataset(variable: xr.Variable) -> xr.Variable:
    """Return the same by xarray's public interface."""
    decoded = xr.decode_cf(
        xr.Dataset({"packed": variable}),
        concat_characters=False,
        decode_times=False,
        decode_timedelta=False,
    )
    return decoded.variables["packed"]
