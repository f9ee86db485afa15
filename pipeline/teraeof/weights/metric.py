"""A weighting tied to a field: checked, aligned with its grid, and ready to evaluate by tile."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf import axes
from teraeof.cf.geometry import areas, grids, repeats, same_grid
from teraeof.errors import InputError, check_choice, unknown, warn
from teraeof.sources.field import Field, Part
from teraeof.sources.identity import digest
from teraeof.weights import horizontal, temporal, vertical
from teraeof.weights.matrices import Explicit, Matrix
from teraeof.weights.product import Values, WeightFactor, Weights, equal_variance, factors_of

NAMED: dict[str, Callable[[], Weights]] = {
    "area": horizontal.area,
    "coslat": horizontal.coslat,
    "mass": vertical.mass,
    "log-pressure": vertical.log_pressure,
    "thickness": vertical.thickness,
    "angular-momentum": vertical.angular_momentum,
    "time": temporal.time,
    "equal-variance": equal_variance,
}


@dataclass(frozen=True, eq=False)
class CellWeights:
    """One variable's diagonal weights, as factors that broadcast over its grid."""

    factors: tuple[Array, ...]
    normalised: bool
    scalar: float
    label: str

    def tile(self, cuts: tuple[slice, ...]) -> Array:
        product = np.ones([cut.stop - cut.start for cut in cuts])
        for factor in self.factors:
            sizes = zip(cuts, factor.shape, strict=True)
            product *= factor[tuple(cut if size > 1 else slice(None) for cut, size in sizes)]
        return product.ravel()


@dataclass(frozen=True, eq=False)
class Metric:
    """W for one field: each variable's diagonal, a full matrix if any, and weights in time."""

    parts: tuple[CellWeights, ...]
    samples: Array | None
    matrix: Matrix | None
    equalise: bool
    label: str

    def digest(self) -> str:
        probe = None
        if self.matrix is not None:
            probe = self.matrix @ np.cos(np.arange(len(self.matrix.diagonal())))[:, None]
        arrays = [*(factor for part in self.parts for factor in part.factors), self.samples, probe]
        return digest(self.label, *(a if a is None else a.astype(np.float32) for a in arrays))

    @property
    def couples_cells(self) -> bool:
        return isinstance(self.matrix, Explicit)


def resolve(weights: object, field: Field) -> Metric:
    factors = [_in_time(one, field) for one in _expanded(factors_of(weights))]
    own = [one for one in factors if not _of_whole_field(one)]
    parts = tuple(_cell_weights(own, part, field) for part in field.parts)
    samples = None
    for build in (one.by_sample for one in factors if one.by_sample):
        field.parts[0].check_not_finer(given := build(field), "The weights")
        values = _checked(given, field.samples.rename("the samples"))
        if np.isnan(values).any():
            raise InputError("The weights in time hold NaN. Use 0 to leave a sample out.")
        flat = np.broadcast_to(values, field.sample_shape).ravel()
        samples = flat if samples is None else samples * flat
    if len(matrices := [one.matrix for one in factors if one.matrix]) > 1:
        raise InputError("Two weight matrices cannot be multiplied. Combine them into one.")
    matrix = matrices[0](field) if matrices else None
    if matrix is not None and len(matrix.diagonal()) != field.p:
        raise InputError(
            f"The weight matrix is for {len(matrix.diagonal())} cells and the data have "
            f"{field.p}. It must cover every cell, missing ones too, in C order."
        )
    each = [f"{part.name}: {one.label}" for part, one in zip(field.parts, parts, strict=True)]
    labels = [parts[0].label if len({one.label for one in parts}) == 1 else "; ".join(each)]
    # Checkpoints compare labels, so the order is fixed: samples, a matrix, equal variance.
    whole = sorted(filter(_of_whole_field, factors), key=lambda f: (f.equalises, bool(f.matrix)))
    labels += [one.label for one in whole]
    label = " × ".join(label for label in labels if label != "none") or "none"
    return Metric(parts, samples, matrix, any(one.equalises for one in whole), label)


def _expanded(factors: tuple[WeightFactor, ...]) -> Iterator[WeightFactor]:
    for factor in factors:
        if not factor.is_name or factor.label == "auto":
            yield factor
        elif factor.label != "none":
            check_choice("weighting", factor.label, ("auto", *NAMED, "none"))
            yield from factors_of(NAMED[factor.label]())


def _of_whole_field(factor: WeightFactor) -> bool:
    return bool(factor.by_sample or factor.matrix or factor.equalises)


def _in_time(factor: WeightFactor, field: Field) -> WeightFactor:
    """An array over the sample dimensions alone is a weight in time."""
    given = factor.array
    if isinstance(given, xr.DataArray) and given.dims and set(given.dims) <= set(field.sample_dims):
        return WeightFactor("time", by_sample=lambda _: given)
    return factor


def _for_part(factors: list[WeightFactor], part: Part, field: Field) -> Iterator[WeightFactor]:
    for factor in factors:
        if factor.by_variable is not None:
            each, names = factor.by_variable, [one.name for one in field.parts]
            if strangers := [name for name in each if name not in names]:
                raise unknown("variable in the weights", strangers[0], names)
            yield from _for_part(list(_expanded(each.get(part.name, ()))), part, field)
        elif _of_whole_field(factor):
            raise InputError(f"'{factor.label}' weighs all variables; move it out of per_variable.")
        elif not factor.is_name:
            yield factor
        elif part.areas is not None:
            yield from factors_of(horizontal.area())
        elif axes.find(part.grid, "latitude") is not None or grids.is_unstructured(part.array):
            warn(f"Cells are weighted equally. {areas.unknown_area(part.name)}")


def _cell_weights(factors: list[WeightFactor], part: Part, field: Field) -> CellWeights:
    own = list(_for_part(factors, part, field))
    like = part.array.isel(dict.fromkeys(part.sample_dims, 0), drop=True)
    given = [v for one in own for v in (one.by_cell(part) if one.by_cell else [one.array])]
    for values in given:
        part.check_not_finer(values, "The weights")
    arrays = tuple(_checked(values, like) for values in given if values is not None)
    is_area = any(factor.is_area for factor in own)
    if not (is_area and part.areas and part.areas.source == areas.VORONOI):  # which shares them
        named = [xr.DataArray(one, dims=like.dims) for one in arrays]
        known = [one.squeeze([d for d in one.dims if one.sizes[d] == 1]) for one in named]
        if (once := repeats.counted_once(part.grid, known)) is not None:
            arrays = (*arrays, _checked(once, like))
    scalar = math.prod(factor.scalar for factor in own)
    label = " × ".join(factor.label for factor in own) or "none"
    return CellWeights(arrays, is_area, scalar, label)


def _checked(given: Values, like: xr.DataArray) -> Array:
    """Weights as float64 with one axis per dimension of ``like``."""
    if not isinstance(given, xr.DataArray):
        given = _labelled(np.asarray(given), like)
    if given.dtype.kind not in "biuf":
        raise InputError(f"Weights must be real numbers, not {given.dtype}.")
    given = same_grid.renamed_like(like, given)
    if foreign := [dim for dim in given.dims if dim not in like.dims]:
        raise InputError(
            f"The weights vary along {foreign[0]}, and must lie either over the cells of the data "
            f"or over its samples; here that is {', '.join(map(str, like.dims))}. Select one "
            f"{foreign[0]}, or for a weight on every value use gappy_eof's entry_weights."
        )
    given = same_grid.aligned(given, like, "The weights")
    values = given.variable.set_dims(like.dims).values.astype(float)
    rounding = 1e-6 * np.nanmax(np.abs(values), initial=0)  # cos(90°) in float32 is below zero
    if np.isinf(values).any() or (values < -rounding).any():
        raise InputError(
            f"Weights must be finite and not negative; these run from {np.nanmin(values):g} to "
            f"{np.nanmax(values):g}."
        )
    return np.maximum(values, 0)


def _labelled(values: Array, like: xr.DataArray) -> xr.DataArray:
    like = like.squeeze() if values.ndim == like.squeeze().ndim else like
    sizes = zip(values.shape, like.shape, strict=False)
    if values.ndim != like.ndim or any(ours not in (1, theirs) for ours, theirs in sizes):
        raise InputError(
            f"The weights have the shape {values.shape}, and {like.name} has {dict(like.sizes)}. "
            "Pass a DataArray with named dimensions, or an array with one axis for each."
        )
    return xr.DataArray(values, dims=like.dims).squeeze()
