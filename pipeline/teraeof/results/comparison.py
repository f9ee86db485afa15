"""How alike two results' patterns are, under the first one's weights."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf import units
from teraeof.cf.geometry import interpolation, same_grid
from teraeof.errors import InputError
from teraeof.results.new_data.common_cells import Maps, Overlap, products
from teraeof.results.new_data.regridding import OtherGridError
from teraeof.results.record import Record, by_mode, space_dims
from teraeof.solvers.subspaces import whitening


class PatternMoments(NamedTuple):
    """Weighted means of the products of patterns over their common cells; ours come first."""

    whole: Array
    centred: Array  # about each variable's mean over the map
    ours: int  # how many
    overlap: Overlap


def physical_patterns(record: Record) -> Maps:
    """In the units of the prepared data, for one standard deviation of the series."""
    if any(
        np.iscomplexobj(p["eofs"]) or p["eofs"].ndim > p["mean"].ndim + 1
        for p in record.parts.values()
    ):
        raise InputError("Only real patterns without lags can be compared. Use the plain EOFs.")
    spread = (
        record.root.get("eigenvalues", record.root["pcs"].var(record.samples.dims, ddof=1)) ** 0.5
    )
    return {name: part["eofs"] * spread.variable for name, part in record.parts.items()}


def compared(ours: Record, theirs: Record, regrid: bool) -> xr.Dataset:
    moments = moments_of(ours, _in_our_terms(ours, theirs, regrid))
    table = scores_of(moments, best_matches(moments))
    by_subspace = [_angles(moments, k, k)[-1] for k in range(1, moments.ours + 1)]
    angles = _angles(moments, moments.ours, len(moments.whole) - moments.ours)
    table["subspace_angle"] = "mode", np.array(by_subspace), {"units": "degrees"}
    table["principal_angles"] = "angle", angles, {"units": "degrees"}
    counts = {name: getattr(moments.overlap, name) for name in ("cells_missing", "cells_unused")}
    return table.assign_attrs(counts)


def _in_our_terms(ours: Record, theirs: Record, regrid: bool) -> Maps:
    names = list(theirs.parts) if len(ours.parts) == len(theirs.parts) == 1 else list(ours.parts)
    if set(names) != set(theirs.parts):
        raise InputError(
            f"The results are of different variables: {', '.join(ours.parts)} and "
            f"{', '.join(theirs.parts)}. Fit the same ones."
        )
    for option in ("standardize", "log"):
        if getattr(ours.chosen, option) != getattr(theirs.chosen, option):
            raise InputError(f"Only one of the results has {option}=True. Prepare both alike.")
    patterns, found = physical_patterns(theirs), {}
    for (name, part), own in zip(ours.parts.items(), names, strict=True):
        given, space = patterns[own].rename(own), space_dims(part)
        moved, problem = same_grid.onto(part["mean"], given, space)
        if problem and regrid:
            moved = interpolation.interpolated(given, part["mean"])
            moved, problem = same_grid.onto(part["mean"], moved, space)
        if further := set(moved.dims) - {"mode", *space}:
            problem = problem or f"it also has the dimension {further.pop()}"
        if problem:
            raise OtherGridError.of(f"The other result's {own}", problem)
        found[name] = xr.DataArray(moved.variable * _factor(ours, name, theirs, own))
    return found


def _factor(ours: Record, name: str, theirs: Record, own: str) -> float:
    """From their anomalies' units to ours."""
    wanted, given = ours.about.variables[name].attrs, theirs.about.variables[own].attrs
    if ours.chosen.standardize or ours.chosen.log:
        return 1.0
    if (conversion := units.conversion_between(given, wanted)) is None:
        raise InputError(
            f"The results are in {wanted['units']!r} and {given['units']!r}, and there is no exact "
            "conversion. Fit both in one unit."
        )
    return float(np.diff(conversion(np.array([0.0, 1.0])))[0])


def moments_of(record: Record, theirs: Maps) -> PatternMoments:
    """``theirs`` are on the record's grid, and NaN where they have no value."""
    record.check_diagonal("A comparison of patterns", "Compare fits with diagonal weights.")
    present = {name: one.isel(mode=0, drop=True).notnull() for name, one in theirs.items()}
    whole, of_means, total = np.zeros(()), np.zeros(()), 0.0
    for name, ours in physical_patterns(record).items():
        both = xr.DataArray(
            xr.Variable.concat([ours.variable, theirs[name].variable.transpose(*ours.dims)], "mode")
        )
        weights = record.parts[name]["weights"].variable * present[name].variable
        if not (weight := float(weights.sum())):
            raise InputError(f"The two have no cell of {name} in common. Check the regions.")
        sums = (both * weights).sum(weights.dims).values
        whole = whole + products({name: both}, {name: both * weights})
        of_means, total = of_means + np.outer(sums, sums) / weight, total + weight
    means = whole / total, (whole - of_means) / total
    return PatternMoments(*means, record.root.sizes["mode"], Overlap.of(record, present))


def _cosines(products: Array) -> Array:
    sizes = products.diagonal()
    lengths = np.sqrt(np.where(sizes > 0, sizes, np.nan))
    return np.clip(products / np.outer(lengths, lengths), -1, 1)


def best_matches(moments: PatternMoments) -> Array:
    """For each of our modes the place of one of theirs, or −1. Together they are the most alike."""
    from scipy.optimize import linear_sum_assignment

    likeness = np.nan_to_num(_cosines(moments.whole)[: moments.ours, moments.ours :]) ** 2
    ours, theirs = linear_sum_assignment(likeness, maximize=True)
    matches = np.full(moments.ours, -1)
    matches[ours] = theirs
    return matches


def scores_of(moments: PatternMoments, matches: Array) -> xr.Dataset:
    whole, centred, count, _ = moments
    ours, theirs = np.arange(count), count + matches
    signs = np.where(whole[ours, theirs] < 0, -1, 1)
    squares, spreads = (
        np.where(one.diagonal() > 0, one.diagonal(), np.nan) for one in (whole, centred)
    )
    apart = squares[ours] + squares[theirs] - 2 * signs * whole[ours, theirs]
    scores = {
        "pattern_correlation": signs * _cosines(centred)[ours, theirs],
        "congruence": signs * _cosines(whole)[ours, theirs],
        "rms_difference": np.sqrt(np.maximum(apart, 0)),
        "amplitude_ratio": np.sqrt(squares[theirs] / squares[ours]),
        "spatial_std_ratio": np.sqrt(spreads[theirs] / spreads[ours]),
    }
    known = {name: np.where(matches < 0, np.nan, values) for name, values in scores.items()}
    found = by_mode(matched_mode=matches + 1, sign=signs * (matches >= 0), **known)
    return xr.Dataset(found, {"mode": ours + 1})


def _angles(moments: PatternMoments, ours: int, theirs: int) -> Array:
    """Between the spans of so many leading patterns of each, ascending."""
    if moments.ours + theirs > len(moments.whole):
        return np.array([np.nan])
    cosines = np.nan_to_num(_cosines(moments.whole))
    first, second = slice(ours), slice(moments.ours, moments.ours + theirs)
    left, right = (whitening(cosines[one, one], 1e-12) for one in (first, second))
    found = np.linalg.svd(left.T @ cosines[first, second] @ right, compute_uv=False)
    return np.rad2deg(np.arccos(np.pad(found.clip(0, 1), (0, min(ours, theirs) - len(found)))))
