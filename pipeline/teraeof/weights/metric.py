"""Tie a weighting to the data, which gives the metric W: checked, aligned and ready to evaluate.

A weighting is a product of *factors*, such as area × mass. The *field* is all the data, n samples
by p cells, and a *part* is one variable of it. Most factors weight each variable's cells. The
others apply to the whole field: weights in time, a full matrix, and equal variance.

Each ``WeightFactor`` has a ``label``, and sets one attribute that says what kind it is:

    build_cell_weights      a function of a part, giving arrays whose product is each cell's weight
    build_sample_weights    a function of the field, giving each sample's weight
    build_matrix            a function of the field, giving a full matrix
    array, scalar           weights that the user gave as an array, or as a number
    by_variable             further factors for each variable's name, from ``per_variable``
    is_name                 the label is a name, such as "area", that is yet to be looked up
    equalises_variance      each variable is to be scaled to the same variance
"""

import math
import re
from dataclasses import dataclass

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf import axes
from teraeof.cf.geometry import areas, grids, repeats
from teraeof.errors import InputError, unknown_name_error, warn
from teraeof.sources.field import Field, Part
from teraeof.sources.identity import digest
from teraeof.weights import horizontal, temporal
from teraeof.weights.alignment import align_weights
from teraeof.weights.matrices import ExplicitMatrix, Matrix
from teraeof.weights.names import look_up_names
from teraeof.weights.product import WeightFactor, WeightValues, describe_product, factors_of


@dataclass(frozen=True, eq=False)
class CellWeights:
    """The weights of one variable's cells, kept as separate arrays so that no grid need be formed.

    For example, area × mass may be one array along latitude, one along longitude, and one by level.
    """

    factors: tuple[Array, ...]  # arrays that broadcast over the grid, to be multiplied together
    is_normalised: bool  # whether their product is later scaled to a sum of one
    scalar: float  # a number that multiplies the weights after any such scaling
    label: str

    def evaluate_on_tile(self, cuts: tuple[slice, ...]) -> Array:
        """Return the product of the factors, flattened, over one slice of each grid dimension."""
        product = np.ones([cut.stop - cut.start for cut in cuts])
        for factor in self.factors:
            # An axis of length 1 is left whole, to be broadcast.
            index = tuple(
                cut if length > 1 else slice(None)
                for cut, length in zip(cuts, factor.shape, strict=True)
            )
            product *= factor[index]
        return product.ravel()


@dataclass(frozen=True, eq=False)
class Metric:
    """All the weights of one field."""

    parts: tuple[CellWeights, ...]  # the diagonal of W, for each variable
    sample_weights: Array | None  # the n weights in time, or None if they are equal
    matrix: Matrix | None  # a full p × p matrix, if there is one
    equalises_variance: bool  # whether each variable is scaled to a weighted total variance of one
    label: str

    def digest(self) -> str:
        """Return a digest of the label and the weights, by which a checkpoint recognises them."""
        arrays: list[Array | None] = []
        for cell_weights in self.parts:
            arrays.extend(cell_weights.factors)
        arrays.append(self.sample_weights)
        arrays.append(self._probe_matrix())

        # Rounding to float32 keeps the digest from depending on the last bits of the weights.
        in_float32 = [None if array is None else array.astype(np.float32) for array in arrays]
        return digest(self.label, *in_float32)

    def _probe_matrix(self) -> Array | None:
        """Return the full matrix times a fixed vector, which stands for it in the digest."""
        if self.matrix is None:
            return None
        p = len(self.matrix.diagonal())
        return self.matrix @ np.cos(np.arange(p))[:, None]

    @property
    def couples_cells(self) -> bool:
        """Whether W is stored entry by entry, and not as a diagonal or in low-rank factors."""
        return isinstance(self.matrix, ExplicitMatrix)


def build_metric(weights: object, field: Field) -> Metric:
    """Evaluate whatever a user passed as ``weights`` on a field, and return the metric."""
    factors_of_cells = []
    factors_of_field = []
    for factor in look_up_names(factors_of(weights)):  # a name such as "area" becomes its factors
        factor = _recognise_sample_weights(factor, field)
        if factor.is_for_whole_field:
            factors_of_field.append(factor)
        else:
            factors_of_cells.append(factor)

    parts = tuple(_build_cell_weights(factors_of_cells, part, field) for part in field.parts)
    return Metric(
        parts,
        sample_weights=_build_sample_weights(factors_of_field, field),
        matrix=_build_matrix(factors_of_field, field),
        equalises_variance=any(factor.equalises_variance for factor in factors_of_field),
        label=_describe_metric(parts, factors_of_field, field),
    )


def _recognise_sample_weights(factor: WeightFactor, field: Field) -> WeightFactor:
    """Return an array over only the sample dimensions as weights in time, and all else as it is."""
    array = factor.array
    if isinstance(array, xr.DataArray) and array.dims and set(array.dims) <= set(field.sample_dims):
        (in_time,) = factors_of(temporal.time(array))
        return in_time
    return factor


def _build_sample_weights(factors: list[WeightFactor], field: Field) -> Array | None:
    """Return the product of all weights in time, one for each sample, or None if there are none."""
    product = None
    for factor in factors:
        if factor.build_sample_weights is None:
            continue
        weights = factor.build_sample_weights(field)

        # If the data are resampled, weights on the original time steps are refused. All variables
        # have the same samples, so the first stands for them.
        field.parts[0].check_not_finer(weights, "The weights")

        # The result has an axis for each of the samples' dimensions, of length 1 if it is constant.
        values = align_weights(weights, template=field.samples.rename("the samples"))
        if np.isnan(values).any():
            raise InputError("The weights in time hold NaN. Use 0 to leave a sample out.")

        values = np.broadcast_to(values, field.sample_shape).ravel()
        product = values if product is None else product * values
    return product


def _build_matrix(factors: list[WeightFactor], field: Field) -> Matrix | None:
    """Return the one full matrix among the factors, or None. Raise unless it covers every cell."""
    builders = [factor.build_matrix for factor in factors if factor.build_matrix]
    if not builders:
        return None
    if len(builders) > 1:
        raise InputError("Two weight matrices cannot be multiplied. Combine them into one.")

    matrix = builders[0](field)
    n_cells = len(matrix.diagonal())
    if n_cells != field.p:
        raise InputError(
            f"The weight matrix is for {n_cells} cells and the data have "
            f"{field.p}. It must cover every cell, missing ones too, in C order."
        )
    return matrix


def _describe_metric(
    parts: tuple[CellWeights, ...], factors_of_field: list[WeightFactor], field: Field
) -> str:
    """Return a label such as "area × time". Variables are named only if their weights differ."""
    part_labels = [cell_weights.label for cell_weights in parts]
    if len(set(part_labels)) == 1:
        labels = [part_labels[0]]
    else:
        pairs = zip(field.parts, part_labels, strict=True)
        labels = ["; ".join(f"{part.name}: {label}" for part, label in pairs)]

    # Checkpoints compare labels, so the order is fixed: samples, a matrix, equal variance.
    labels += [factor.label for factor in factors_of_field if factor.build_sample_weights]
    labels += [factor.label for factor in factors_of_field if factor.build_matrix]
    labels += [factor.label for factor in factors_of_field if factor.equalises_variance]
    return " × ".join(label for label in labels if label != "none") or "none"


def _build_cell_weights(factors: list[WeightFactor], part: Part, field: Field) -> CellWeights:
    """Evaluate the factors that apply to one variable on that variable's grid."""
    factors = _select_for_variable(factors, part, field)
    one_map = part.array.isel(dict.fromkeys(part.sample_dims, 0), drop=True)

    unaligned: list[WeightValues] = []
    for factor in factors:
        if factor.build_cell_weights is not None:
            unaligned.extend(factor.build_cell_weights(part))
        elif factor.array is not None:
            unaligned.append(factor.array)

    # If the data are coarsened, weights on the original grid are refused.
    for weights in unaligned:
        part.check_not_finer(weights, "The weights")
    arrays = [align_weights(weights, template=one_map) for weights in unaligned]

    # Some curvilinear grids hold a cell more than once, along their edges. Areas from a Voronoi
    # diagram already divide such a cell's area among its copies. Any other weights get a further
    # factor, which is zero at all copies but one. The weights so far go into that choice, so that a
    # copy with weight is preferred.
    is_area = any(factor.is_area for factor in factors)
    if is_area:
        _warn_of_unused_measures(part, is_only_area=len(factors) == 1)
    has_voronoi_areas = (
        is_area and part.areas is not None and part.areas.source == areas.VORONOI_SOURCE
    )
    if not has_voronoi_areas:
        labelled = [xr.DataArray(array, dims=one_map.dims).squeeze() for array in arrays]
        counts_once = repeats.mask_repeated_cells(part.grid, labelled)
        if counts_once is not None:  # some cell is repeated
            arrays.append(align_weights(counts_once, template=one_map))

    return CellWeights(
        factors=tuple(arrays),
        is_normalised=is_area,
        scalar=math.prod(factor.scalar for factor in factors),
        label=describe_product(factors),
    )


def _warn_of_unused_measures(part: Part, is_only_area: bool) -> None:
    """Warn if the data state their cells' areas or volumes, and the weights are not those.

    On axes of latitude and longitude, absent areas would be the ones that the axes give.
    """
    grid = part.stored.grid
    absent = areas.find_absent_measure(grid)
    source = None if part.stored.areas is None else part.stored.areas.source
    if absent and source not in (areas.LATITUDES_SOURCE, areas.BOUNDS_SOURCE):
        warn(
            f"The cell_measures of {part.name} names {absent}, which the data lack, so the areas "
            f"are from {source}. To use the model's own, pass its file among the others or as "
            "grid= (--grid)."
        )

    volume = re.search(r"volume:\s*(\S+)", grid.attrs.get("cell_measures", ""))
    has_levels = axes.find_axis(part.grid, "vertical") is not None
    if volume and has_levels and is_only_area:
        warn(
            f"The cell_measures of {part.name} names the volumes {volume[1]}, but each level is "
            "weighted by area alone. Pass the volumes as weights= (--weights-from), or use "
            "weights=te.weights.area() * te.weights.thickness()."
        )


def _select_for_variable(
    factors: list[WeightFactor], part: Part, field: Field
) -> list[WeightFactor]:
    """Return the factors as they apply to one variable, with per_variable and "auto" worked out."""
    selected = []
    for factor in factors:
        if factor.by_variable is not None:
            _check_variables_exist(list(factor.by_variable), field)
            nested_factors = look_up_names(factor.by_variable.get(part.name, ()))
            selected.extend(_select_for_variable(nested_factors, part, field))
        elif factor.is_for_whole_field:  # which can only have been nested in per_variable
            raise InputError(f"'{factor.label}' weighs all variables; move it out of per_variable.")
        elif factor.is_name:  # "auto" is the only name that is left
            selected.extend(_automatic_factors(part))
        else:
            selected.append(factor)
    return selected


def _check_variables_exist(names: list[str], field: Field) -> None:
    """Raise if the weights name a variable that the field lacks."""
    variables = [part.name for part in field.parts]
    for name in names:
        if name not in variables:
            raise unknown_name_error("variable in the weights", name, variables)


def _automatic_factors(part: Part) -> tuple[WeightFactor, ...]:
    """Return what "auto" means for one variable: its cells' areas if known, or else no factor.

    Equal weights come with a warning if the cells lie on the globe, where they may differ in size.
    """
    if part.areas is not None:
        return factors_of(horizontal.area())
    if grids.has_horizontal_grid(part.array, part.sample_dims):
        warn(f"Cells are weighted equally. {areas.unknown_area_error(part.name, part.grid)}")
    return ()
