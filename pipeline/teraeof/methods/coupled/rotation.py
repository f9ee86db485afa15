"""Rotating both fields' patterns of an MCA together (Cheng and Dunkerton 1995)."""

from dataclasses import replace

import numpy as np

from teraeof.arrays import Array
from teraeof.methods.coupled.cross_covariance import correlations_of
from teraeof.methods.eof.rotation import count_to_rotate, simplest_mixing
from teraeof.methods.stages.labels import dataset
from teraeof.results.details import Convergence, as_json
from teraeof.results.modes.mixing import mixed, mixed_parts
from teraeof.results.record import Record, by_mode


def rotated_pairs(fitted: Record, method: str, n_modes: int | None, power: int) -> Record:
    """The loadings are the patterns times the root of their singular value."""
    left, right = fitted.sides.values()
    count = count_to_rotate([left, right], method, n_modes, power)
    sides = [side.leading(count) for side in (left, right)]
    root = fitted.root.isel(mode=slice(count))
    values = root["singular_values"].values
    to_patterns, converged = simplest_mixing(sides, np.sqrt(values), method, power)
    covariances = values @ np.linalg.inv(to_patterns).T ** 2
    order = np.argsort(-covariances)
    to_patterns, covariances = to_patterns[:, order], covariances[order]
    to_pcs, omega = np.linalg.inv(to_patterns).T, left.samples.values.ravel()
    pcs = [np.nan_to_num(side.root["pcs"].values.reshape(-1, count)) for side in sides]
    # The stored maps are covariances with series of unit variance.
    to_maps = [
        np.sqrt(omega @ y**2)[:, None] * to_pcs / np.sqrt(omega @ (y @ to_pcs) ** 2) for y in pcs
    ]
    turned = [_side(sides[i], to_patterns, to_pcs, to_maps[i], to_maps[1 - i]) for i in (0, 1)]
    share = float(root["squared_covariance_fraction"][0]) / values[0] ** 2
    strengths = by_mode(
        singular_values=covariances,
        squared_covariance_fraction=share * covariances**2,
        correlations=correlations_of(omega, *(y @ to_pcs for y in pcs)),
        residuals=np.full(count, float(root["residuals"].max())),
    )
    return replace(
        fitted,
        analysis="rotated_mca",
        root=dataset(strengths),
        details=as_json(fitted.details, Convergence(converged and fitted.converged)),
        options=fitted.options | {"rotation": method, "power": power, "n_modes": count},
        sides=dict(zip(fitted.sides, turned, strict=True)),
    )


def _side(side: Record, to_patterns: Array, to_pcs: Array, own: Array, other: Array) -> Record:
    parts = mixed_parts(side, to_patterns, to_pcs)
    for name, part in side.parts.items():
        for maps, mixing in (("homogeneous_covariance", own), ("heterogeneous_covariance", other)):
            parts[name][maps] = mixed(part[maps], mixing)
    root = side.root[["sample_weights"]].assign(pcs=mixed(side.root["pcs"], to_pcs))
    return replace(side, root=root, parts=parts)
