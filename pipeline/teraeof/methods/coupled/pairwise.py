"""MCA over the samples that each pair of cells shares (Taylor 2011)."""

import numpy as np

from teraeof.arrays import Array
from teraeof.errors import InputError
from teraeof.methods.coupled.maps import CrossModes, SideMaps, SideModes
from teraeof.methods.gappy.estimators.pairwise import cells_in_use, shared_covariance
from teraeof.methods.gappy.model import factors as algebra
from teraeof.operators.anomalies import Anomalies
from teraeof.operators.pairs import gathered_values

MOST_VALUES = 100_000_000  # of each field, in a pairwise MCA


def _gathered(anomalies: Anomalies, used: Array) -> Array:
    if anomalies.field.n * used.sum() > MOST_VALUES:
        raise InputError(
            f"A pairwise MCA is limited to {MOST_VALUES:.0e} values a field. Use gaps='fill'."
        )
    return gathered_values(anomalies.passes, used)


def cross_modes(anomalies: list[Anomalies], count: int) -> CrossModes:
    """MCA of the pairwise cross-covariance, with least-squares series."""
    used = [cells_in_use(one, "gaps='fill'") for one in anomalies]
    gappy = [_gathered(one, kept) for one, kept in zip(anomalies, used, strict=True)]
    values, seen = [np.nan_to_num(x) for x in gappy], [1.0 - np.isnan(x) for x in gappy]
    omega = anomalies[0].omega
    weights = [one.cell_weights[kept] for one, kept in zip(anomalies, used, strict=True)]
    roots = [np.sqrt(w)[:, None] for w in weights]
    cross = shared_covariance((values[0].T * omega) @ values[1], (seen[0].T * omega) @ seen[1])
    left, singular, right = np.linalg.svd(roots[0] * cross * roots[1].T, False)
    count = min(count, int((singular > 1e-11 * singular[0]).sum()))
    patterns = [cross @ (roots[1] * right.T[:, :count]), cross.T @ (roots[0] * left[:, :count])]
    patterns = [one / singular[:count] for one in patterns]
    pcs = []
    for x, mask, w, pattern in zip(values, seen, weights, patterns, strict=True):
        normal = algebra.unpack(mask @ (w[:, None] * algebra.outer(pattern)))
        pcs.append(algebra.times(np.linalg.pinv(normal, 1e-10, True), x @ (w[:, None] * pattern)))
    sides = []
    for i, one in enumerate(anomalies):
        maps = [patterns[i]]
        for series in (pcs[i], pcs[1 - i]):
            unit = omega[:, None] * series / np.sqrt(omega @ series**2 / (omega.sum() - 1))
            maps.append(shared_covariance(values[i].T @ unit, (omega @ seen[i])[:, None]))
        whole = np.zeros((3, len(used[i]), count))
        whole[:, used[i]] = maps
        series, spread, _ = np.linalg.svd(np.sqrt(omega)[:, None] * values[i] * roots[i].T, False)
        sides.append(SideModes(pcs[i], one.passes.split(SideMaps(*whole)), series * spread))
    totals = float(singular @ singular), 0.0, float(singular.sum())
    return CrossModes(singular[:count], sides, np.zeros(count), *totals)
