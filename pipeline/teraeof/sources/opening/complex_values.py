"""A complex variable as two real ones, which is how every pass over the data reads it."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from teraeof.errors import InputError


class ComplexValuesError(InputError):
    """A variable is complex. It keeps the dataset, so that a method can split it and try again."""

    def __init__(self, dataset: xr.Dataset, name: str) -> None:
        super().__init__(
            f"{name} is complex, and this analysis takes real numbers. Use eof or complex_eof on "
            "it alone, or pass its real and imaginary parts as two variables."
        )
        self.dataset = dataset
        self.name = name


def split_complex_variable(dataset: xr.Dataset, name: str, names: Sequence[str]) -> xr.Dataset:
    """Return the dataset with a variable's real and imaginary parts in its place, under two names.

    Where either part is missing, both are.
    """
    real_name, imaginary_name = names
    array = dataset[name]
    if array.chunks is None and array.encoding:  # it comes from a store, and may be large
        array = array.chunk(array.encoding.get("preferred_chunks") or "auto")

    values = np.where(np.isnan(array.data), complex(np.nan, np.nan), array.data)
    real_variables = {
        real_name: (array.dims, values.real, array.attrs),
        imaginary_name: (array.dims, values.imag, array.attrs),
    }
    return dataset.drop_vars(name).assign(real_variables)
