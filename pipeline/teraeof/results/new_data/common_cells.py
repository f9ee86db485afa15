"""Projecting data that lack some of the patterns' cells, by weighted least squares.

A result's PCs are X P, where X is the anomalies and P the *projectors*: as a rule, the weights
W times the patterns E. X is samples × cells, and P and E are cells × modes. If the data have only
some cells, they need new projectors that are zero at all other cells.

``record.parts`` has a dataset of the result's maps for each variable, called its *part*: the
patterns "eofs", the "weights", and the "mean" and "variance" of each cell.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from teraeof.arrays import Array, divide_or_zero
from teraeof.errors import InputError
from teraeof.graph.lazy_arrays import lazy_values
from teraeof.results.modes.mixing import mix_modes
from teraeof.results.record import Record
from teraeof.sources.field import Field

Maps = Mapping[str, xr.DataArray]  # by variable

# Singular values below this count as zero, in matrices that are scaled to a diagonal of about 1.
_RANK_CUTOFF = 1e-8


class Overlap(NamedTuple):
    """How the cells of some data and of a result's patterns differ."""

    cells_missing: int  # where the patterns have weight and the data no value
    cells_unused: int  # where the data have values and the patterns no weight
    weight_missing: float  # that of the missing cells, as a share of the patterns' whole weight

    @classmethod
    def of(cls, record: Record, present: Maps) -> "Overlap":
        """Compare a record's cells with those where the data have a value (``present``)."""
        cells_missing = 0
        cells_unused = 0
        missing_weight = 0.0
        total_weight = 0.0
        for name, part in record.parts.items():
            weights = part["weights"].variable
            has_value = present[name].variable
            cells_missing += int(((weights > 0) & ~has_value).sum())
            cells_unused += int(((weights == 0) & has_value).sum())
            missing_weight += float((weights * ~has_value).sum())
            total_weight += float(weights.sum())
        return cls(cells_missing, cells_unused, missing_weight / total_weight)


def cells_in_sample(record: Record, field: Field, row: int) -> Maps:
    """Read one sample of new data, and return maps that are True where it has a value.

    ``row`` is the sample's flat index over all the sample dimensions, such as member and time.
    """
    indices = np.unravel_index(row, field.sample_shape)
    position = dict(zip(field.sample_dims, indices, strict=True))

    has_value = {}
    for name, field_part in zip(record.parts, field.parts, strict=True):
        sample = lazy_values(field_part).variable.isel(position)
        has_value[name] = xr.DataArray(sample.notnull().compute())
    return has_value


def inner_products(left: Maps, right: Maps) -> Array:
    """Return the inner products of two sets of maps, as left modes × right modes.

    They are summed over the cells of all variables, with NaN counted as zero.
    """
    total = 0
    for name, left_maps in left.items():
        right_maps = right[name].variable.fillna(0)
        # Under another name, the right side's modes do not pair off with the left side's.
        right_dims = ["other" if dim == "mode" else dim for dim in right_maps.dims]
        cell_dims = [dim for dim in left_maps.dims if dim != "mode"]
        summed = xr.dot(
            left_maps.variable.fillna(0).astype(float),
            xr.Variable(right_dims, right_maps.data),
            dim=cell_dims,
        )
        total += summed.transpose("mode", ...).values
    return np.asarray(total)


def _as_real_modes(array: xr.DataArray) -> xr.DataArray:
    """Return complex modes as twice as many real ones: all real parts, then all imaginary."""
    if np.iscomplexobj(array):
        return xr.concat([array.real, array.imag], "mode")
    return array


def restrict_to_common_cells(record: Record, present: Maps) -> Record:
    """Return the record with projectors that need only the cells where ``present`` is True.

    Let P′ be the projectors P with zeros at the other cells. The new projectors are

        P′ (Eᵀ P′)⁺ (Eᵀ P),

    where ⁺ is the pseudo-inverse. Data X = A Eᵀ, which are made of the patterns alone, then get the
    same PCs A Eᵀ P as with all their cells. For P = W E, this is the weighted least-squares fit of
    the patterns to the cells that are present.
    """
    record.check_diagonal(
        "Leaving out cells that the data lack", "Fill them, or fit without those cells."
    )
    patterns = {name: _as_real_modes(part["eofs"]) for name, part in record.parts.items()}
    projectors = {name: _as_real_modes(maps) for name, maps in record.projectors().items()}
    masked = {name: maps.where(present[name].variable, 0) for name, maps in projectors.items()}
    correction = _correction(inner_products(patterns, projectors), inner_products(patterns, masked))

    n_modes = record.root.sizes["mode"]
    if len(correction) > n_modes:  # join the real and imaginary parts of complex modes again
        correction = correction[:, :n_modes] + 1j * correction[:, n_modes:]

    parts = {
        name: part.assign(projectors=mix_modes(masked[name], correction))  # P′ times the correction
        for name, part in record.parts.items()
    }
    return replace(record, parts=parts)


def _correction(on_all_cells: Array, on_common: Array) -> Array:
    """Return (Eᵀ P′)⁺ (Eᵀ P), where ``on_all_cells`` is Eᵀ P and ``on_common`` is Eᵀ P′.

    Raise if leaving out the cells has lowered the rank.
    """
    # Scale rows and columns so that Eᵀ P has a unit diagonal. A weak mode is then not taken for
    # rounding error. A mode that is zero, such as the imaginary part of a real one, gets the scale
    # zero. The diagonal is quadratic in a mode's amplitude, so the cutoff is squared.
    sizes = np.abs(on_all_cells.diagonal())
    has_size = sizes > _RANK_CUTOFF**2 * sizes.max()
    scale = divide_or_zero(np.where(has_size, 1.0, 0.0), np.sqrt(sizes))
    scaled_all = scale * on_all_cells * scale[:, None]
    scaled_common = scale * on_common * scale[:, None]

    full_rank = np.linalg.matrix_rank(scaled_all, _RANK_CUTOFF)
    if np.linalg.matrix_rank(scaled_common, _RANK_CUTOFF) < full_rank:
        raise InputError(
            "The cells that the data share with the patterns are too few to tell the modes apart. "
            "Check the region, or use fewer modes."
        )
    inverse = scale[:, None] * np.linalg.pinv(scaled_common, _RANK_CUTOFF) * scale
    return inverse @ on_all_cells


def variance_fractions(record: Record, pcs: xr.DataArray) -> Array:
    """Return the share of some data's variance that each mode explains, on the common cells.

    The record holds the data's own mean and variance, and ``pcs`` are their PCs. A real mode with
    the pattern e and the PC y has the variance (eᵀ W e) · (yᵀ y) / (n − 1), over n samples. The
    total is the sum of the cells' variances times their weights, once for each lag of the patterns.
    """
    n_modes = pcs.sizes["mode"]
    weights = {}
    total_variance = 0.0
    for name, part in record.parts.items():
        weights[name] = part["weights"].where(part["mean"].notnull(), 0)
        n_lags = part["eofs"].size // part["mean"].size // n_modes
        total_variance += n_lags * float((weights[name] * part["variance"]).sum())

    patterns = {name: _as_real_modes(part["eofs"]) for name, part in record.parts.items()}
    weighted_patterns = {name: maps * weights[name] for name, maps in patterns.items()}
    pattern_gram = inner_products(patterns, weighted_patterns)

    series = _as_real_modes(pcs).values.reshape(-1, len(pattern_gram))
    series = series[~np.isnan(series[:, 0])]
    covariances = pattern_gram * (series.T @ series) / (len(series) - 1)

    # A complex mode k is two real ones, so its variance is the sum over their four pairs (a, b).
    n_components = len(pattern_gram) // n_modes  # 2 for complex modes, and 1 for real ones
    by_component = covariances.reshape(n_components, n_modes, n_components, n_modes)
    mode_variances = np.einsum("akbk->k", by_component)
    return divide_or_zero(mode_variances, np.array(total_variance))
