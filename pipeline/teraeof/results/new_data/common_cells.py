"""Projecting data that lack some of the patterns' cells, by weighted least squares."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from teraeof.arrays import Array, ratio
from teraeof.errors import InputError
from teraeof.graph.lazy_arrays import lazy_values
from teraeof.results.modes.mixing import mixed
from teraeof.results.record import Record
from teraeof.sources.field import Field

Maps = Mapping[str, xr.DataArray]  # by variable
_NEGLIGIBLE = 1e-8


class Overlap(NamedTuple):
    """How the cells of some data and of a result's patterns differ."""

    cells_missing: int  # where the patterns have weight and the data no value
    cells_unused: int  # where the data have values and the patterns no weight
    weight_missing: float  # as a share of the patterns'

    @classmethod
    def of(cls, record: Record, present: Maps) -> "Overlap":
        sums = np.zeros(4)
        for name, part in record.parts.items():
            weights, has = part["weights"].variable, present[name].variable
            each = (weights > 0) & ~has, (weights == 0) & has, weights * ~has, weights
            sums += [float(one.sum()) for one in each]
        return cls(int(sums[0]), int(sums[1]), float(sums[2] / sums[3]))


def present_in(record: Record, field: Field, row: int) -> Maps:
    """The cells that one sample has."""
    at = dict(zip(field.sample_dims, np.unravel_index(row, field.sample_shape), strict=True))
    maps = (lazy_values(part).variable.isel(at).notnull().compute() for part in field.parts)
    return {name: xr.DataArray(one) for name, one in zip(record.parts, maps, strict=True)}


def products(left: Maps, right: Maps) -> Array:
    """Each of some modes times each of others, summed over all cells."""
    total = 0
    for name, ours in left.items():
        theirs = right[name].variable.fillna(0)
        others = xr.Variable(["other" if d == "mode" else d for d in theirs.dims], theirs.data)
        cells = [dim for dim in ours.dims if dim != "mode"]
        total += (
            xr.dot(ours.variable.fillna(0).astype(float), others, dim=cells)
            .transpose("mode", ...)
            .values
        )
    return np.asarray(total)


def _in_real_terms(maps: Maps) -> Maps:
    """Complex modes as twice as many real ones."""
    return {
        name: xr.concat([one.real, one.imag], "mode") if np.iscomplexobj(one) else one
        for name, one in maps.items()
    }


def on_common_cells(record: Record, present: Maps) -> Record:
    """With projectors that fit the patterns to the cells that are present, and need no others."""
    record.check_diagonal(
        "Leaving out cells that the data lack", "Fill them, or fit without those cells."
    )
    patterns = _in_real_terms({name: part["eofs"] for name, part in record.parts.items()})
    whole = _in_real_terms(record.projectors())
    common = {name: one.where(present[name].variable, 0) for name, one in whole.items()}
    before, after = products(patterns, whole), products(patterns, common)
    sizes = np.abs(before.diagonal())
    scale = ratio(1.0 * (sizes > _NEGLIGIBLE**2 * sizes.max()), np.sqrt(sizes))
    ranks = [
        np.linalg.matrix_rank(scale * one * scale[:, None], _NEGLIGIBLE) for one in (before, after)
    ]
    if ranks[1] < ranks[0]:
        raise InputError(
            "The cells that the data share with the patterns are too few to tell the modes apart. "
            "Check the region, or use fewer modes."
        )
    mixing = scale[:, None] * np.linalg.pinv(scale * after * scale[:, None], _NEGLIGIBLE) * scale
    mixing = mixing @ before
    if len(mixing) > (count := record.root.sizes["mode"]):
        mixing = mixing[:, :count] + 1j * mixing[:, count:]
    parts = {k: v.assign(projectors=mixed(common[k], mixing)) for k, v in record.parts.items()}
    return replace(record, parts=parts)


def variance_fractions(record: Record, pcs: xr.DataArray) -> Array:
    """The variance of each mode's part of the data, over theirs, on the cells that both have.

    The record holds the data's own baseline.
    """
    patterns = _in_real_terms({name: part["eofs"] for name, part in record.parts.items()})
    weights = {k: v["weights"].where(v["mean"].notnull(), 0) for k, v in record.parts.items()}
    gram = products(patterns, {name: one * weights[name] for name, one in patterns.items()})
    series = _in_real_terms({"": pcs})[""].values.reshape(-1, len(gram))
    series, count = series[~np.isnan(series[:, 0])], pcs.sizes["mode"]
    copies, total = len(gram) // count, 0.0
    for name, part in record.parts.items():
        lags = part["eofs"].size // part["mean"].size // count
        total += lags * float((weights[name] * part["variance"]).sum())
    by_pair = (gram * (series.T @ series) / (len(series) - 1)).reshape(copies, count, copies, count)
    return ratio(np.einsum("akbk->k", by_pair), np.array(total))
