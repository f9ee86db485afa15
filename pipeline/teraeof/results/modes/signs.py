"""A record with some of its modes turned over."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.results.record import Record


def flipped(record: Record, modes: Sequence[int]) -> Record:
    signs = np.where(np.isin(record.root["mode"], modes), -1, 1).astype(np.int8)
    details = dict(record.details)
    if np.ndim(penalty := details.get("date_penalty", [])) == 2:
        padded = _padded(signs, len(penalty))
        details["date_penalty"] = (np.outer(padded, padded) * penalty).tolist()
    return replace(
        record,
        root=_turned(record.root, signs),
        parts={name: _turned(part, signs) for name, part in record.parts.items()},
        sides={name: flipped(side, modes) for name, side in record.sides.items()},
        details=details,
    )


def _padded(signs: Array, size: int) -> Array:
    """A gappy fit's factors may end with a constant, which has no sign."""
    return np.pad(signs, (0, size - len(signs)), constant_values=1)


def _turned(dataset: xr.Dataset, signs: Array) -> xr.Dataset:
    """Maps and series have their mode's sign; a mode's single numbers have none."""
    by_dim = dict.fromkeys(("mode", "other_mode"), signs)
    if "packed" in dataset.dims:  # the upper triangle of a covariance between modes
        padded = _padded(signs, int((2 * dataset.sizes["packed"]) ** 0.5))
        by_dim["packed"] = np.outer(padded, padded)[np.triu_indices(len(padded))]
    turned = {}
    for name, array in dataset.data_vars.items():
        values = array.variable
        for dim in by_dim.keys() & array.dims if array.ndim > 1 else ():
            values = values * xr.Variable(dim, by_dim[dim])
        turned[name] = array.variable.copy(deep=False, data=values.data)
    return dataset.assign(turned)
