"""Applying the user's function ``preprocess`` to a file, as ``xarray.open_mfdataset`` does.

The function gets a dataset whose dates are decoded and whose fields are Dask arrays, so its
arithmetic reads nothing. A field that it only relabels, slices or transposes is still read straight
from its stored chunks.
"""

import xarray as xr

from teraeof.cf.variables import promote_coordinates, unpack_variables
from teraeof.errors import InputError
from teraeof.options import name_function
from teraeof.sources import in_memory, locations
from teraeof.sources.archives.interest import ArchiveSelection
from teraeof.sources.archives.stacking import chunk_fields


def apply_preprocess(dataset: xr.Dataset, name: str, interest: ArchiveSelection) -> xr.Dataset:
    """Return what the user's function makes of the file ``name``."""
    function = interest.preprocess
    assert function is not None
    given = chunk_fields(dataset).copy()  # whose attributes the function may change in place
    given.encoding["source"] = name
    try:
        result = function(given)
    except InputError:
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {locations.redact(error)}".rstrip(".")
        raise InputError(
            f"preprocess={name_function(function)} failed on {name}, with {cause}. It is called on "
            "every file, so let it pass over what a file lacks."
        ) from error

    if not isinstance(result, xr.Dataset | xr.DataArray):
        raise InputError(
            f"preprocess={name_function(function)} gave {type(result).__name__} for {name}. Let it "
            "return the Dataset."
        )
    processed = in_memory.as_dataset(result, group="", clock=None)
    assert processed is not None
    return promote_coordinates(unpack_variables(processed))
