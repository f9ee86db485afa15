"""Checking that what has been written can be read, and is what was meant."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import xarray as xr


def check_written(
    groups: Mapping[str, xr.Dataset],
    open_group: Callable[[str], AbstractContextManager[xr.Dataset]],
    scheduler: Any,
) -> None:
    """Raise an OSError unless each group opens again with its attributes, variables and numbers.

    ``open_group`` opens one of the written groups lazily, given its path. Of an array that was
    written by Dask, which may be of any size, the first chunk is compared. ``scheduler`` computes
    that.
    """
    for path, written in groups.items():
        try:
            with open_group(path) as stored:
                difference = _find_difference(written, stored, scheduler)
        except (KeyError, ValueError) as error:
            difference = f"{type(error).__name__}: {error}"
        if difference:
            raise OSError(f"it does not read back as it was written ({difference})")


def _find_difference(written: xr.Dataset, stored: xr.Dataset, scheduler: Any) -> str | None:
    """Return, in words, the first way in which a stored dataset is not the written one."""
    lacking = (written.variables.keys() - stored.variables.keys()) | (
        written.attrs.keys() - stored.attrs.keys()
    )
    if lacking:
        return f"{min(map(str, lacking))} is absent"

    for name, variable in written.variables.items():
        if not _has_same_values(variable, stored.variables[name], scheduler):
            return f"{name} differs"
    return None


def _has_same_values(written: xr.Variable, stored: xr.Variable, scheduler: Any) -> bool:
    """Return whether two variables agree. Encoded ones, such as dates, need only be read."""
    if stored.shape != written.shape:
        return False
    if written.chunks:
        first_chunk = tuple(slice(sizes[0]) for sizes in written.chunks)
        written = written[first_chunk].compute(scheduler=scheduler)
        stored = stored[first_chunk]

    stored_values = stored.values
    is_decoded = bool(written.attrs.keys() - stored.attrs.keys())  # as by "_Unsigned"
    if written.dtype.kind not in "biuf" or is_decoded:
        return True
    return bool(np.array_equal(stored_values, written.values, equal_nan=True))
