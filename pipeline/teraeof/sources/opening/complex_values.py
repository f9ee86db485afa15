"""A complex variable as two real ones, which is how every pass reads it."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from teraeof.errors import InputError


class ComplexValuesError(InputError):
    """A variable of that dataset is complex."""

    def __init__(self, dataset: xr.Dataset, name: str) -> None:
        super().__init__(
            f"{name} is complex, and this analysis takes real numbers. Use eof or complex_eof on "
            "it alone, or pass its real and imaginary parts as two variables."
        )
        self.dataset, self.name = dataset, name


def split(dataset: xr.Dataset, name: str, names: Sequence[str]) -> xr.Dataset:
    """With the variable's real and imaginary parts in its place, under those names."""
    array = dataset[name]
    if array.chunks is None and array.encoding:  # it comes from a store, and may be large
        array = array.chunk(array.encoding.get("preferred_chunks") or "auto")
    values = np.where(np.isnan(array.data), complex(np.nan, np.nan), array.data)
    halves = zip(names, (values.real, values.imag), strict=True)
    return dataset.drop_vars(name).assign({k: (array.dims, v, array.attrs) for k, v in halves})
