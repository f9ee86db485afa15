"""Whether modes come back in two halves of the time series.

No data are read: each half's EOFs are found within the span of the computed modes, from the
covariance of the PCs over that half. Modes too close to be told apart are compared as a *group*.
A mode's *congruence* is the cosine between its patterns in the two halves. A group's is the RMS
cosine of the angles between the two subspaces that its patterns span.

Each half's patterns also take something from the modes that were not computed. That *leakage* is
known only within bounds, so the congruence has a lower and an upper bound too.
"""

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.errors import InputError
from teraeof.methods.eof.sampling_errors import estimate_leakage
from teraeof.methods.eof.spectrum import Spectrum, uncorrelated_pcs
from teraeof.results.record import mode_variables

_N_SPLITS = 12  # places at which the time series, closed into a ring, is halved
_MIN_SAMPLES = 8


def stability_table(spectrum: Spectrum, groups: Array, threshold: float) -> xr.Dataset:
    """Return bounds on each mode's congruence, and whether the lower reaches ``threshold``.

    ``spectrum`` holds a result's eigenvalues and PCs. ``groups`` has the number of each mode's
    group, from 1.
    """
    if not 0 < threshold < 1:
        raise InputError(f"threshold is a correlation, like 0.85; it is {threshold!r}.")
    pcs, sample_weights = uncorrelated_pcs(spectrum)  # only the samples that have weight
    if len(pcs) < _MIN_SAMPLES:
        raise InputError(
            f"Halves of {len(pcs)} samples show nothing. It takes {_MIN_SAMPLES} or more."
        )

    is_member = groups[:, None] == np.unique(groups)  # modes × groups
    group_averaging = is_member / is_member.sum(axis=0)
    within_span = _median_congruence(pcs, sample_weights, group_averaging)

    def congruence_with(leakage: Array) -> Array:
        """Return each mode's congruence, lowered for what leaks in from the uncomputed modes.

        Each half's pattern is tilted from the whole record's by an angle θ, with tan² θ =
        ``leakage``. The whole is the mean of the halves, so their tilts are opposite, and the
        congruence is multiplied by cos 2θ = (1 − tan² θ) / (1 + tan² θ).
        """
        cosines = np.maximum(1 - leakage, 0) / (1 + leakage)
        by_group = within_span * (cosines @ group_averaging)
        return by_group[groups - 1]  # groups are numbered from 1

    leakage_bounds = estimate_leakage(spectrum)
    highest_congruence = congruence_with(leakage_bounds.lower_bound)
    lowest_congruence = congruence_with(leakage_bounds.upper_bound)

    # Two subspaces with over half of all dimensions must overlap, whatever the data. So a group
    # that large never counts as stable, unless the data have only one dimension.
    degrees_of_freedom_in_time = spectrum.noise.rank
    rank = min(degrees_of_freedom_in_time, spectrum.record.field_details.cells)
    group_sizes = np.bincount(groups)[groups]
    is_trivial = (2 * group_sizes > rank) & (rank > 1)
    is_stable = (lowest_congruence >= threshold) & ~is_trivial
    is_conclusive = is_stable | (highest_congruence < threshold) | is_trivial

    columns = mode_variables(
        group=groups,
        congruence=lowest_congruence,
        most_congruence=highest_congruence,
        stable=is_stable,
        conclusive=is_conclusive,
    )
    return xr.Dataset(
        columns | {"n_stable": int(is_stable.sum())},
        coords={"mode": spectrum.record.root["mode"].values},
        attrs={"threshold": threshold, "verdict": _describe(is_stable, is_conclusive)},
    )


def _median_congruence(pcs: Array, sample_weights: Array, group_averaging: Array) -> Array:
    """Return each group's congruence within the computed modes, in the median over the splits."""
    n = len(pcs)
    congruences = []
    for split in range(_N_SPLITS):
        start = split * n // (2 * _N_SPLITS)  # starts past the middle would give the same halves
        rows = np.roll(np.arange(n), -start)
        congruences.append(_congruence(pcs[rows], sample_weights[rows], group_averaging))
    return np.median(congruences, axis=0)


def _congruence(pcs: Array, sample_weights: Array, group_averaging: Array) -> Array:
    """Return, for each group, the RMS cosine of the angles between its spans in the two halves.

    ``group_averaging`` is modes × groups, with one over the group's size for its members.
    """
    eigenvectors = []
    for half in np.array_split(np.arange(len(pcs)), 2):
        centred = pcs[half] - np.average(pcs[half], axis=0, weights=sample_weights[half])
        _, ascending = np.linalg.eigh((centred.T * sample_weights[half]) @ centred)
        eigenvectors.append(ascending[:, ::-1])

    first_half, second_half = eigenvectors
    squared_cosines = (first_half.T @ second_half) ** 2
    # Sum over the group's modes j in the second half, and average over its modes i in the first.
    is_member = group_averaging > 0
    return np.sqrt(np.einsum("ig,ij,jg->g", group_averaging, squared_cosines, is_member))


def _describe(is_stable: Array, is_conclusive: Array) -> str:
    """Return the outcome in a sentence or two."""
    verdict = f"{is_stable.sum()} of {len(is_stable)} modes come back in halves of the record."
    n_doubtful = int((~is_conclusive).sum())
    if n_doubtful:
        verdict += (
            f" For {n_doubtful} more, that hangs on modes that were not computed: ask for more."
        )
    return verdict
