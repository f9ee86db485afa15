"""Rotating a result's leading modes."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.errors import ConvergenceWarning, InputError, check_choice, warn
from teraeof.methods.eof.spectrum import pc_covariance
from teraeof.results.details import Convergence, as_json
from teraeof.results.mixing import mixed, mixed_parts
from teraeof.results.pattern_blocks import over_patterns, signs_of_mixtures
from teraeof.results.record import Record
from teraeof.statistics.rotation import simple_structure


def rotated(fitted: Record, method: str, n_modes: int | None, power: int) -> Record:
    check_choice("rotation", method, ("varimax", "promax"))
    if fitted.analysis not in ("eof", "gappy"):
        raise InputError(f"Only eof and gappy results rotate, not {fitted.analysis} ones.")
    fitted.check_diagonal("Simple structure", "Rotate a fit with diagonal weights.")
    count = len(fitted.mode_numbers(n_modes))
    if count < 2 or power < 2:
        raise InputError("A rotation needs two or more modes, and promax a power of 2 or more.")
    record = fitted.leading(count)
    root, spread = record.root, np.sqrt(record.root["eigenvalues"].values)

    def over_cells(function: Callable[[Array, Array], Any]) -> list[Any]:
        return over_patterns(
            record, lambda patterns, weights, _: function(patterns * spread, weights)
        )

    exponent = power if method == "promax" else 1
    turn, converged = simple_structure(over_cells, count, exponent)
    if not converged:
        why = "the modes have no simple structure"
        warn(f"The rotation did not converge; {why}.", ConvergenceWarning)
    lengths = np.linalg.norm(spread[:, None] * turn, axis=0)
    to_patterns = spread[:, None] * turn / lengths
    to_patterns *= signs_of_mixtures(record, to_patterns)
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
