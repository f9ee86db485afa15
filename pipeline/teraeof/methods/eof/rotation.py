"""Rotating a result's leading modes."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.errors import ConvergenceWarning, InputError, check_choice, warn
from teraeof.methods.eof.spectrum import pc_covariance
from teraeof.results.details import Convergence, as_json
from teraeof.results.modes.mixing import mixed, mixed_parts
from teraeof.results.modes.pattern_blocks import over_patterns, signs_of_mixtures
from teraeof.results.record import Record
from teraeof.statistics.rotation import simple_structure


def count_to_rotate(fields: list[Record], method: str, n_modes: int | None, power: int) -> int:
    check_choice("rotation", method, ("varimax", "promax"))
    for one in fields:
        one.check_diagonal("Simple structure", "Rotate a fit with diagonal weights.")
    count = len(fields[0].mode_numbers(n_modes))
    if count < 2 or power < 2:
        raise InputError("A rotation needs two or more modes, and promax a power of 2 or more.")
    return count


def simplest_mixing(
    fields: list[Record], spread: Array, method: str, power: int
) -> tuple[Array, bool]:
    """From the patterns to rotated ones of unit norm, and whether the iteration converged.

    The loadings are the patterns of all the fields, times ``spread``. The first sets the signs.
    """

    def over_cells(function: Callable[[Array, Array], Any]) -> list[Any]:
        def of_loadings(patterns: Array, weights: Array, _: Array) -> Any:
            return function(patterns * spread, weights)

        return [found for one in fields for found in over_patterns(one, of_loadings)]

    turn, converged = simple_structure(over_cells, len(spread), power if method == "promax" else 1)
    if not converged:
        why = "the modes have no simple structure"
        warn(f"The rotation did not converge; {why}.", ConvergenceWarning)
    to_patterns = spread[:, None] * turn / np.linalg.norm(spread[:, None] * turn, axis=0)
    return to_patterns * signs_of_mixtures(fields[0], to_patterns), converged


def rotated(fitted: Record, method: str, n_modes: int | None, power: int) -> Record:
    if fitted.analysis not in ("eof", "gappy"):
        raise InputError(f"Only eof and gappy results rotate, not {fitted.analysis} ones.")
    count = count_to_rotate([fitted], method, n_modes, power)
    record = fitted.leading(count)
    root, spread = record.root, np.sqrt(record.root["eigenvalues"].values)
    to_patterns, converged = simplest_mixing([record], spread, method, power)
    to_pcs = np.linalg.inv(to_patterns).T
    covariance = to_pcs.T @ pc_covariance(fitted)[:count, :count] @ to_pcs
    order = np.argsort(-covariance.diagonal())
    to_patterns, to_pcs = to_patterns[:, order], to_pcs[:, order]
    covariance = covariance[order][:, order]
    variances = covariance.diagonal()
    parts = mixed_parts(record, to_patterns, to_pcs)
    fractions = variances / float(root["total_variance"])
    root = root[["sample_weights", "total_variance"]].assign(
        pcs=mixed(root["pcs"], to_pcs),
        eigenvalues=root["eigenvalues"].copy(data=variances),
        variance_fraction=root["variance_fraction"].copy(data=fractions),
        residuals=xr.full_like(root["residuals"], float(root["residuals"].max())),
        pc_correlation=(("mode", "other_mode"), covariance / np.outer(variances, variances) ** 0.5),
    )
    options = record.options | {"rotation": method, "power": power, "n_modes": count}
    details = as_json(record.details, Convergence(converged and record.converged))
    root = root.assign_coords(other_mode=root["mode"].values)
    return Record(
        "rotated",
        root,
        parts,
        details,
        options,
        record.source,
        record.versions,
        stores=record.stores,
    )
