"""New modes from a result's own: linear combinations of them, and changes of sign.

No data are read. A *mixing* matrix has a row for each old mode and a column for each new one. The
*projectors* are the maps whose products with the anomalies are the PCs.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.results.record import Record


def mix_modes(array: xr.DataArray, mixing: Array) -> xr.DataArray:
    """Return combinations of an array's modes, one for each column of ``mixing``.

    The new modes are numbered from 1. The array's name, attributes and dimensions are kept.
    """
    matrix = xr.DataArray(mixing, dims=("mode", "mixed"))
    combined = xr.dot(array.drop_vars("mode"), matrix, dim="mode").rename(mixed="mode")
    combined = combined.assign_coords(mode=np.arange(1, mixing.shape[1] + 1))
    return combined.transpose(*array.dims).assign_attrs(array.attrs).rename(array.name)


def mix_parts(record: Record, to_patterns: Array, to_pcs: Array) -> dict[str, xr.Dataset]:
    """Return each variable's arrays by cell, with new patterns and projectors for the old.

    ``to_patterns`` mixes the patterns. ``to_pcs`` mixes the PCs, and so the projectors. Whatever
    else described the old modes is dropped; the mean, cycle, trend, scale and weights stay.
    """
    projectors = record.projectors()
    parts = {}
    for name, part in record.parts.items():
        without_modes = part.drop_dims("mode").drop_vars("factor_moments", errors="ignore")
        parts[name] = without_modes.assign(
            eofs=mix_modes(part["eofs"], to_patterns),
            projectors=mix_modes(projectors[name], to_pcs),
        )
    return parts


def flip_modes(record: Record, mode_numbers: Sequence[int]) -> Record:
    """Return a record in which those modes have the opposite sign, wherever they appear."""
    signs = np.where(np.isin(record.root["mode"], mode_numbers), -1, 1).astype(np.int8)

    # A gappy fit may store, among its facts, a matrix with a row and a column for each mode.
    details = dict(record.details)
    penalty = details.get("date_penalty", [])
    if np.ndim(penalty) == 2:
        details["date_penalty"] = (_signs_of_pairs(signs, len(penalty)) * penalty).tolist()

    return replace(
        record,
        root=_apply_signs(record.root, signs),
        parts={name: _apply_signs(part, signs) for name, part in record.parts.items()},
        sides={name: flip_modes(side, mode_numbers) for name, side in record.sides.items()},
        details=details,
    )


def _signs_of_pairs(signs: Array, size: int) -> Array:
    """Return the products of the modes' signs, as a matrix of ``size`` × ``size``.

    It may have one more row than there are modes, since a gappy fit's factors may end with a
    constant, which keeps its sign.
    """
    padded = np.pad(signs, (0, size - len(signs)), constant_values=1)
    return np.outer(padded, padded)


def _apply_signs(dataset: xr.Dataset, signs: Array) -> xr.Dataset:
    """Multiply a dataset's maps, series and matrices by the sign of each mode."""
    signs_by_dim = {"mode": signs, "other_mode": signs}
    if "packed" in dataset.dims:
        # It runs over the upper triangle of a covariance between k modes: k (k + 1) / 2 values.
        size = int((2 * dataset.sizes["packed"]) ** 0.5)
        signs_by_dim["packed"] = _signs_of_pairs(signs, size)[np.triu_indices(size)]

    signed = {}
    for name, array in dataset.data_vars.items():
        values = array.variable
        if array.ndim > 1:  # a mode's single numbers, such as its eigenvalue, have no sign
            for dim in signs_by_dim.keys() & array.dims:
                values = values * xr.Variable(dim, signs_by_dim[dim])
        signed[name] = array.variable.copy(deep=False, data=values.data)
    return dataset.assign(signed)
