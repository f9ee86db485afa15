"""Rotating both fields' patterns of an MCA together (Cheng and Dunkerton 1995).

Both fields' patterns are multiplied by one small matrix T (``to_patterns``), and both fields'
series by R = T⁻ᵀ (``to_pcs``), so that the reconstruction stays the same. Before the rotation, the
covariance between the two fields' series is diagonal, with the singular values σ. So rotated pair j
has the covariance Σₖ σₖ Rₖⱼ².

A *record* holds a result's labelled arrays: its ``root`` has each pair's strength, and each field
(*side*) has a record of its own, whose ``parts`` hold each variable's maps and whose ``samples``
are the samples' weights. *Homogeneous* maps are the cells' covariances with their own field's
series, and *heterogeneous* maps those with the other field's.
"""

from dataclasses import replace

import numpy as np

from teraeof.arrays import Array
from teraeof.methods.coupled.cross_covariance import correlate_series
from teraeof.methods.eof.rotation import count_to_rotate, find_rotation_of_modes
from teraeof.methods.stages.labels import labelled_dataset
from teraeof.results.details import Convergence, as_json
from teraeof.results.modes.mixing import mix_modes, mix_parts
from teraeof.results.record import Record, mode_variables


def rotate_pairs(fitted: Record, method: str, n_modes: int | None, power: int) -> Record:
    """Return the record of an MCA's leading pairs after rotation, in order of their covariance.

    The loadings that are made simple are the patterns times the root of their singular value.
    ``power`` is promax's exponent, and ``n_modes=None`` rotates all the pairs.
    """
    count = count_to_rotate(list(fitted.sides.values()), method, n_modes, power)
    left, right = [side.leading_modes(count) for side in fitted.sides.values()]
    unrotated = fitted.root.isel(mode=slice(count))
    singular_values = unrotated["singular_values"].values

    to_patterns, converged = find_rotation_of_modes(
        [left, right], np.sqrt(singular_values), method, power
    )
    covariances = singular_values @ np.linalg.inv(to_patterns).T ** 2
    order = np.argsort(-covariances)
    covariances = covariances[order]
    to_patterns = to_patterns[:, order]
    to_pcs = np.linalg.inv(to_patterns).T

    # A field's homogeneous maps rotate as its own series do, and its heterogeneous maps as the
    # other field's.
    sample_weights = left.samples.values.ravel()
    left_pcs = np.nan_to_num(left.root["pcs"].values.reshape(-1, count))
    right_pcs = np.nan_to_num(right.root["pcs"].values.reshape(-1, count))
    to_left_unit_series = _unit_series_mixing(left_pcs, to_pcs, sample_weights)
    to_right_unit_series = _unit_series_mixing(right_pcs, to_pcs, sample_weights)
    sides = [
        _rotate_side(left, to_patterns, to_pcs, to_left_unit_series, to_right_unit_series),
        _rotate_side(right, to_patterns, to_pcs, to_right_unit_series, to_left_unit_series),
    ]

    # The total squared covariance is not stored, but the first pair's share of it is.
    inverse_total = float(unrotated["squared_covariance_fraction"][0]) / singular_values[0] ** 2
    strengths = mode_variables(
        singular_values=covariances,
        squared_covariance_fraction=inverse_total * covariances**2,
        correlations=correlate_series(sample_weights, left_pcs @ to_pcs, right_pcs @ to_pcs),
        residuals=np.full(count, float(unrotated["residuals"].max())),
    )
    return replace(
        fitted,
        analysis="rotated_mca",
        root=labelled_dataset(strengths),
        details=as_json(fitted.details, Convergence(converged and fitted.converged)),
        options=fitted.options | {"rotation": method, "power": power, "n_modes": count},
        sides=dict(zip(fitted.sides, sides, strict=True)),
    )


def _unit_series_mixing(pcs: Array, to_pcs: Array, sample_weights: Array) -> Array:
    """Return the matrix that takes the series to the rotated ones, both scaled to unit variance.

    The stored maps are covariances with series of unit variance, so this matrix rotates them.
    """
    lengths = np.sqrt(sample_weights @ pcs**2)
    rotated_lengths = np.sqrt(sample_weights @ (pcs @ to_pcs) ** 2)
    return lengths[:, None] * to_pcs / rotated_lengths


def _rotate_side(
    side: Record, to_patterns: Array, to_pcs: Array, to_homogeneous: Array, to_heterogeneous: Array
) -> Record:
    """Return one field's record, with its patterns, series and maps each times their matrix."""
    parts = mix_parts(side, to_patterns, to_pcs)
    for name, part in side.parts.items():
        rotated = parts[name]
        rotated["homogeneous_covariance"] = mix_modes(
            part["homogeneous_covariance"], to_homogeneous
        )
        rotated["heterogeneous_covariance"] = mix_modes(
            part["heterogeneous_covariance"], to_heterogeneous
        )

    root = side.root[["sample_weights"]].assign(pcs=mix_modes(side.root["pcs"], to_pcs))
    return replace(side, root=root, parts=parts)
