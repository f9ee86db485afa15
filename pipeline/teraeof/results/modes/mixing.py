"""New modes from a result's own: linear combinations of them, and changes of sign.

No data are read. A *mixing* matrix has a row for each old mode and a column for each new one. The
*projectors* are the maps whose products with the anomalies are the PCs.

A result's *record* has its arrays by mode and sample in the dataset ``root``, and each variable's
arrays by cell in a dataset of ``parts``. A coupled result has a record for each field in ``sides``.

A fit through gaps models the data as a sum of products, each of one *factor* for the date and one
for the cell. There is such a product for each mode, and perhaps a last one for a constant. The fit
stores matrices over the factors, which must follow the modes' signs: the prior's precision
"date_penalty", and the posterior covariances "factor_moments", whose upper triangles lie along the
dimension "packed".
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
        # "factor_moments" describes the old modes too, though it has no dimension "mode".
        without_modes = part.drop_dims("mode").drop_vars("factor_moments", errors="ignore")
        parts[name] = without_modes.assign(
            eofs=mix_modes(part["eofs"], to_patterns),
            projectors=mix_modes(projectors[name], to_pcs),
        )
    return parts


def flip_modes(record: Record, mode_numbers: Sequence[int]) -> Record:
    """Return a record in which those modes have the opposite sign, wherever they appear."""
    signs = np.where(np.isin(record.root["mode"], mode_numbers), -1, 1).astype(np.int8)

    details = dict(record.details)  # the stored facts that are not arrays of a dataset
    penalty = details.get("date_penalty", [])
    if np.ndim(penalty) == 2:  # only a fit through gaps has this matrix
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

    ``size`` is the number of factors. A last factor for a constant keeps its sign.
    """
    padded = np.pad(signs, (0, size - len(signs)), constant_values=1)
    return np.outer(padded, padded)


def _apply_signs(dataset: xr.Dataset, signs: Array) -> xr.Dataset:
    """Multiply a dataset's maps, series and matrices by the sign of each mode."""
    # A matrix between modes, such as the correlations of rotated PCs, is "mode" × "other_mode".
    signs_by_dim = {"mode": signs, "other_mode": signs}
    if "packed" in dataset.dims:
        # The triangle for k factors has m = k (k + 1) / 2 values, so k is the floor of √(2 m).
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
