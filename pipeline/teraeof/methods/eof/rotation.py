"""Rotating a result's leading modes to simple structure, in which each pattern is local.

The *loadings* are the patterns E times their PCs' standard deviations. Varimax (Kaiser 1958) or
promax (Hendrickson and White 1964) finds combinations of them. If the new patterns are E A, the new
PCs are Y A⁻ᵀ, so that together they rebuild the same field as the old, Y Eᵀ. No data are read.

A result's *record* has its arrays by mode and sample in ``root``, and each variable's maps in
``parts``. Those include the *projectors*, whose products with the anomalies are the PCs.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.errors import ConvergenceWarning, InputError, check_choice, warn
from teraeof.methods.eof.spectrum import pc_covariance
from teraeof.results.details import Convergence, as_json
from teraeof.results.modes.mixing import mix_modes, mix_parts
from teraeof.results.modes.pattern_chunks import map_pattern_chunks, signs_of_mixtures
from teraeof.results.record import Record
from teraeof.statistics.rotation import find_rotation


def count_to_rotate(fields: list[Record], method: str, n_modes: int | None, power: int) -> int:
    """Check the arguments of a rotation, and return the number of modes that it takes.

    ``fields`` has the record of one field, or of both fields of a coupled analysis.
    """
    check_choice("rotation", method, ("varimax", "promax"))
    for record in fields:
        record.check_diagonal("Simple structure", "Rotate a fit with diagonal weights.")
    count = len(fields[0].mode_numbers(n_modes))
    if count < 2 or power < 2:
        raise InputError("A rotation needs two or more modes, and promax a power of 2 or more.")
    return count


def find_rotation_of_modes(
    fields: list[Record], pc_std: Array, method: str, power: int
) -> tuple[Array, bool]:
    """Return the matrix A that rotates the patterns, and whether the iteration converged.

    The loadings are the patterns of all the fields, times ``pc_std``: the standard deviation of
    each mode's PC. The columns of A have unit length. Their signs make the largest loading of each
    new pattern positive in the first field.
    """

    def map_loadings(function: Callable[[Array, Array], Any]) -> list[Any]:
        """Return ``function(loadings, weights)`` for each chunk of cells of each field."""

        def on_chunk(patterns: Array, weights: Array, _cell_numbers: Array) -> Any:
            return function(patterns * pc_std, weights)

        return [answer for record in fields for answer in map_pattern_chunks(record, on_chunk)]

    exponent = power if method == "promax" else 1  # an exponent of 1 means varimax alone
    rotation, converged = find_rotation(map_loadings, len(pc_std), exponent)
    if not converged:
        warn(
            "The rotation did not converge; the modes have no simple structure.", ConvergenceWarning
        )

    # The rotated loadings are E · diag(pc_std) · rotation. Since E is orthonormal under the
    # weights, unit columns of A give patterns of unit norm.
    to_loadings = pc_std[:, None] * rotation
    to_patterns = to_loadings / np.linalg.norm(to_loadings, axis=0)
    return to_patterns * signs_of_mixtures(fields[0], to_patterns), converged


def rotate_modes(fitted: Record, method: str, n_modes: int | None, power: int) -> Record:
    """Return the record of the rotated leading modes, in descending order of variance."""
    if fitted.analysis not in ("eof", "gappy"):
        raise InputError(f"Only eof and gappy results rotate, not {fitted.analysis} ones.")
    count = count_to_rotate([fitted], method, n_modes, power)
    record = fitted.leading_modes(count)

    pc_std = np.sqrt(record.root["eigenvalues"].values)
    to_patterns, converged = find_rotation_of_modes([record], pc_std, method, power)
    to_pcs = np.linalg.inv(to_patterns).T
    # The old PCs' covariance is diagonal, except after a gappy fit with pairwise covariances.
    covariance = to_pcs.T @ pc_covariance(fitted)[:count, :count] @ to_pcs

    order = np.argsort(-covariance.diagonal())
    to_patterns = to_patterns[:, order]
    to_pcs = to_pcs[:, order]
    covariance = covariance[order][:, order]

    return Record(
        analysis="rotated",
        root=_rotate_series(record.root, to_pcs, covariance),
        parts=mix_parts(record, to_patterns, to_pcs),  # the projectors are mixed as the PCs are
        details=as_json(record.details, Convergence(converged and record.converged)),
        options=record.options | {"rotation": method, "power": power, "n_modes": count},
        source=record.source,
        versions=record.versions,
        stores=record.stores,
        unstored_options=record.unstored_options,
    )


def _rotate_series(root: xr.Dataset, to_pcs: Array, covariance: Array) -> xr.Dataset:
    """Return the record's arrays by mode and sample, for the new PCs Y · ``to_pcs``.

    ``root`` holds the old arrays, and ``covariance`` is the new PCs' covariance matrix.
    """
    variances = covariance.diagonal()
    fractions = variances / float(root["total_variance"])
    correlations = covariance / np.outer(variances, variances) ** 0.5
    largest_residual = float(root["residuals"].max())  # each new mode mixes all the old ones

    rotated = root[["sample_weights", "total_variance"]].assign(
        pcs=mix_modes(root["pcs"], to_pcs),
        eigenvalues=root["eigenvalues"].copy(data=variances),
        variance_fraction=root["variance_fraction"].copy(data=fractions),
        residuals=xr.full_like(root["residuals"], largest_residual),
        pc_correlation=(("mode", "other_mode"), correlations),
    )
    return rotated.assign_coords(other_mode=rotated["mode"].values)
