"""Whether some files are on one grid, and which is the odd one out if they differ."""

from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar

import numpy as np
import xarray as xr

from teraeof.cf import axes
from teraeof.cf.geometry import same_grid
from teraeof.errors import InputError

T = TypeVar("T")

# The end of every message about a file that does not fit the others.
REMEDY = "Leave the file out, or in Python put it right as it is read, with preprocess=."


def find_odd_and_usual(items: Sequence[T], key: Callable[[T], Hashable]) -> tuple[T, T] | None:
    """Return the first item whose key is not the commonest, and the first whose key is.

    Return None if all the keys are equal.
    """
    keys = [key(item) for item in items]
    if not keys:
        return None
    usual_key, _ = Counter(keys).most_common(1)[0]
    for item, item_key in zip(items, keys, strict=True):
        if item_key != usual_key:
            return item, items[keys.index(usual_key)]
    return None


def describe_grid_difference(
    ours: xr.Dataset, theirs: xr.Dataset, has_same_fields: bool
) -> str | None:
    """Return in words how another file's grid differs from our coordinates, or None if it does not.

    Any file must agree in the dimensions that both have. If it holds the same variables
    (``has_same_fields``), it must also have all our dimension coordinates, latitudes and
    longitudes, and lie on the same vertical level.
    """
    for dim in ours.dims.keys() & theirs.dims.keys():
        if problem := same_grid.describe_difference(ours, theirs, dim):
            return problem
    if not has_same_fields:
        return None

    for name, coordinate in ours.coords.items():
        kind = axes.find_axis_kind(coordinate)
        if name not in theirs.variables:
            if name in ours.dims or kind in ("latitude", "longitude"):
                return f"it has no {name}"
            continue
        is_single_level = kind == "vertical" and coordinate.ndim == 0
        if is_single_level and not np.allclose(coordinate, theirs[name]):
            return f"{name} is {theirs[name].values}, not {coordinate.values}"
    return None


def conform_grid(
    ours: xr.Dataset, theirs: xr.Dataset, time_dim: str, has_same_fields: bool
) -> tuple[xr.Dataset, str | None]:
    """Return another file with our names for its axes and our order of cells, if it has those.

    Also return in words how its grid still differs, or None. Both files have ``time_dim``.
    """
    grid = ours.drop_dims(time_dim).coords.to_dataset()
    if has_same_fields:
        theirs = same_grid.rename_like(grid, theirs)
    # A file with more cells is on another grid, even if ours are among them.
    dims = tuple(dim for dim, size in grid.sizes.items() if theirs.sizes.get(dim) == size)
    theirs = same_grid.reorder_like(grid, theirs, dims)
    return theirs, describe_grid_difference(grid, theirs.drop_dims(time_dim), has_same_fields)


def other_grid_error(odd_name: str, usual_name: str, problem: str) -> InputError:
    """Return the error for a file that is on another grid than most."""
    return InputError(f"{odd_name} is on another grid than {usual_name}: {problem}. {REMEDY}")
