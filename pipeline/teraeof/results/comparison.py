"""How alike the patterns of two results are, under the weights of the first.

The first result is the *reference*, and the second the *other*. Every score comes from the
weighted means of the products of their patterns, ⟨a b⟩ = Σ w a b / Σ w, over the cells that both
have.

A result's *record* has the eigenvalues and PCs in the dataset ``root``. In ``parts`` it has a
dataset for each variable, with the patterns "eofs", the "weights" w and the "mean" of each cell.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf import units
from teraeof.cf.geometry import interpolation, same_grid
from teraeof.errors import InputError
from teraeof.results.new_data.common_cells import Maps, Overlap, inner_products
from teraeof.results.new_data.regridding import OtherGridError
from teraeof.results.record import Record, mode_variables, space_dims
from teraeof.solvers.subspaces import whitening_matrix

_NO_MATCH = -1
# A direction with less than this share of the largest eigenvalue is no part of a span.
_RANK_CUTOFF = 1e-12


class PatternMoments(NamedTuple):
    """The mean products ⟨a b⟩ of all pairs of patterns. The reference's patterns come first."""

    about_zero: Array
    about_mean: Array  # with each variable's mean over the map removed from its patterns
    n_reference: int  # how many of the patterns are the reference's
    overlap: Overlap  # how the cells of the two differ

    @property
    def n_other(self) -> int:
        """How many of the patterns are the other result's."""
        return len(self.about_zero) - self.n_reference


def compare_patterns(reference: Record, other: Record, regrid: bool) -> xr.Dataset:
    """Match each mode of the reference with one of the other, and return the table of scores.

    ``regrid`` allows the other's patterns to be interpolated to the reference's grid.
    """
    moments = pattern_moments(reference, _conform_patterns(reference, other, regrid))
    table = score_matches(moments, best_matches(moments))

    # For each k, the largest angle between the spans of the two results' first k patterns.
    largest_angles = [
        _principal_angles(moments, n_leading, n_leading)[-1]
        for n_leading in range(1, moments.n_reference + 1)
    ]
    all_angles = _principal_angles(moments, moments.n_reference, moments.n_other)
    table["subspace_angle"] = ("mode", np.array(largest_angles), {"units": "degrees"})
    table["principal_angles"] = ("angle", all_angles, {"units": "degrees"})
    return table.assign_attrs(
        cells_missing=moments.overlap.cells_missing, cells_unused=moments.overlap.cells_unused
    )


def physical_patterns(record: Record) -> Maps:
    """Return the patterns in the units of the anomalies, per standard deviation of their PCs."""
    for part in record.parts.values():
        has_lags = part["eofs"].ndim > part["mean"].ndim + 1  # more than the grid and "mode"
        if has_lags or np.iscomplexobj(part["eofs"]):
            raise InputError("Only real patterns without lags can be compared. Use the plain EOFs.")

    if "eigenvalues" in record.root:
        pc_variances = record.root["eigenvalues"]
    else:
        pc_variances = record.root["pcs"].var(record.samples.dims, ddof=1)
    pc_std = pc_variances**0.5
    return {name: part["eofs"] * pc_std.variable for name, part in record.parts.items()}


def _conform_patterns(reference: Record, other: Record, regrid: bool) -> Maps:
    """Return the other's physical patterns with the reference's names, grids and units."""
    if len(reference.parts) == len(other.parts) == 1:
        other_names = list(other.parts)  # a lone variable may have any name
    else:
        other_names = list(reference.parts)
    if set(other_names) != set(other.parts):
        raise InputError(
            f"The results are of different variables: {', '.join(reference.parts)} and "
            f"{', '.join(other.parts)}. Fit the same ones."
        )
    for option in ("standardize", "log"):
        if getattr(reference.fit_options, option) != getattr(other.fit_options, option):
            raise InputError(f"Only one of the results has {option}=True. Prepare both alike.")

    other_patterns = physical_patterns(other)
    conformed = {}
    for (name, part), other_name in zip(reference.parts.items(), other_names, strict=True):
        on_grid = _move_to_grid(other_patterns[other_name].rename(other_name), part, regrid)
        factor = _unit_factor(reference, name, other, other_name)
        conformed[name] = xr.DataArray(on_grid.variable * factor)
    return conformed


def _move_to_grid(patterns: xr.DataArray, reference_part: xr.Dataset, regrid: bool) -> xr.DataArray:
    """Return patterns on the grid of one of the reference's variables, or raise if they differ."""
    grid = reference_part["mean"]
    grid_dims = space_dims(reference_part)
    # The patterns get the grid's names and order. ``problem`` says what still differs, or is None.
    moved, problem = same_grid.match_grid(grid, patterns, grid_dims)
    if problem and regrid:
        interpolated = interpolation.interpolate_to_grid(patterns, grid)
        moved, problem = same_grid.match_grid(grid, interpolated, grid_dims)

    extra_dims = set(moved.dims) - {"mode", *grid_dims}
    if extra_dims and not problem:
        problem = f"it also has the dimension {extra_dims.pop()}"
    if problem:
        raise OtherGridError.of(f"The other result's {patterns.name}", problem)
    return moved


def _unit_factor(reference: Record, name: str, other: Record, other_name: str) -> float:
    """Return the factor that converts the other's anomalies to the units of the reference's."""
    if reference.fit_options.standardize or reference.fit_options.log:
        return 1.0  # such anomalies have no units

    reference_attrs = reference.field_details.variables[name].attrs
    other_attrs = other.field_details.variables[other_name].attrs
    conversion = units.find_conversion_between(other_attrs, reference_attrs)
    if conversion is None:
        raise InputError(
            f"The results are in {reference_attrs['units']!r} and {other_attrs['units']!r}, and "
            "there is no exact conversion. Fit both in one unit."
        )
    # Anomalies take the conversion's slope, and not an offset such as that of °C from K.
    at_zero, at_one = conversion(np.array([0.0, 1.0]))
    return float(at_one - at_zero)


def pattern_moments(record: Record, other_maps: Maps) -> PatternMoments:
    """Return the mean products of the reference's physical patterns and some others.

    The others are on the record's grid, and NaN where they have no value.
    """
    record.check_diagonal("A comparison of patterns", "Compare fits with diagonal weights.")
    has_value = {name: maps.isel(mode=0, drop=True).notnull() for name, maps in other_maps.items()}

    product_sums = np.zeros(())  # Σ w a b
    centring_terms = np.zeros(())  # (Σ w a)(Σ w b) / Σ w, added up over the variables
    total_weight = 0.0
    for name, reference_patterns in physical_patterns(record).items():
        other_patterns = other_maps[name].variable.transpose(*reference_patterns.dims)
        patterns = xr.DataArray(
            xr.Variable.concat([reference_patterns.variable, other_patterns], "mode")
        )
        weights = record.parts[name]["weights"].variable * has_value[name].variable
        weight_sum = float(weights.sum())
        if not weight_sum:
            raise InputError(f"The two have no cell of {name} in common. Check the regions.")

        pattern_sums = (patterns * weights).sum(weights.dims).values
        # ``inner_products`` sums over the cells for every pair of modes, with NaN counted as zero.
        product_sums = product_sums + inner_products({name: patterns}, {name: patterns * weights})
        centring_terms = centring_terms + np.outer(pattern_sums, pattern_sums) / weight_sum
        total_weight += weight_sum

    return PatternMoments(
        about_zero=product_sums / total_weight,
        about_mean=(product_sums - centring_terms) / total_weight,
        n_reference=record.root.sizes["mode"],
        overlap=Overlap.of(record, has_value),
    )


def _mean_squares(mean_products: Array) -> Array:
    """Return ⟨a²⟩ for each pattern, with NaN for a pattern that is zero everywhere."""
    diagonal = mean_products.diagonal()
    return np.where(diagonal > 0, diagonal, np.nan)


def _cosines(mean_products: Array) -> Array:
    """Return ⟨a b⟩ / √(⟨a²⟩⟨b²⟩) for all pairs of patterns."""
    norms = np.sqrt(_mean_squares(mean_products))
    return np.clip(mean_products / np.outer(norms, norms), -1, 1)


def best_matches(moments: PatternMoments) -> Array:
    """Return, for each mode of the reference, the index of its match, or −1 if none is left.

    No mode is matched twice, and the sum of the matches' squared cosines is the largest possible.
    """
    from scipy.optimize import linear_sum_assignment

    n_reference = moments.n_reference
    cosines = _cosines(moments.about_zero)[:n_reference, n_reference:]
    rows, columns = linear_sum_assignment(np.nan_to_num(cosines) ** 2, maximize=True)

    matches = np.full(n_reference, _NO_MATCH)
    matches[rows] = columns
    return matches


def score_matches(moments: PatternMoments, matches: Array) -> xr.Dataset:
    """Return a table that scores each mode of the reference against the mode that it matches.

    ``matches`` has indices among the other's modes. Where one is −1 the scores are NaN, and
    ``matched_mode`` and ``sign`` are 0.
    """
    # The positions of each matched pair among all patterns, where the reference's come first.
    reference = np.arange(moments.n_reference)
    other = moments.n_reference + matches
    cross_products = moments.about_zero[reference, other]
    signs = np.where(cross_products < 0, -1, 1)

    mean_squares = _mean_squares(moments.about_zero)
    spatial_variances = _mean_squares(moments.about_mean)
    # ⟨(a − s b)²⟩ = ⟨a²⟩ + ⟨b²⟩ − 2 s ⟨a b⟩, where s is the sign.
    squared_difference = mean_squares[reference] + mean_squares[other] - 2 * signs * cross_products
    scores = {
        "pattern_correlation": signs * _cosines(moments.about_mean)[reference, other],
        "congruence": signs * _cosines(moments.about_zero)[reference, other],
        "rms_difference": np.sqrt(np.maximum(squared_difference, 0)),
        "amplitude_ratio": np.sqrt(mean_squares[other] / mean_squares[reference]),
        "spatial_std_ratio": np.sqrt(spatial_variances[other] / spatial_variances[reference]),
    }

    is_matched = matches != _NO_MATCH
    columns = {"matched_mode": matches + 1, "sign": np.where(is_matched, signs, 0)}
    for name, values in scores.items():
        columns[name] = np.where(is_matched, values, np.nan)
    return xr.Dataset(mode_variables(**columns), coords={"mode": reference + 1})


def _principal_angles(moments: PatternMoments, n_reference: int, n_other: int) -> Array:
    """Return the angles between the spans of the first ``n_reference`` and ``n_other`` patterns.

    They are in degrees, ascending. A lone NaN means that the other result has too few modes. Their
    cosines are the singular values of Aᵀ W B, where W is the diagonal of the weights, and A and B
    are bases of the two spans that are orthonormal under W.
    """
    if n_other > moments.n_other:
        return np.array([np.nan])

    gram = np.nan_to_num(_cosines(moments.about_zero))
    reference = slice(n_reference)
    other = slice(moments.n_reference, moments.n_reference + n_other)
    # A whitening matrix M has Mᵀ gram M = I, so it mixes the patterns into an orthonormal basis.
    to_reference_basis = whitening_matrix(gram[reference, reference], _RANK_CUTOFF)
    to_other_basis = whitening_matrix(gram[other, other], _RANK_CUTOFF)
    between_bases = to_reference_basis.T @ gram[reference, other] @ to_other_basis
    cosines = np.linalg.svd(between_bases, compute_uv=False).clip(0, 1)

    # Dependent patterns span fewer directions. Each direction that is lacking counts as 90°.
    n_lacking = min(n_reference, n_other) - len(cosines)
    return np.rad2deg(np.arccos(np.pad(cosines, (0, n_lacking))))
