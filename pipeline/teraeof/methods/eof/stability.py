"""Whether modes come back in two halves of the record."""

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.errors import InputError
from teraeof.methods.eof.leakage import leakage_of
from teraeof.methods.eof.spectrum import Spectrum, series_in_use
from teraeof.results.record import by_mode

_CUTS = 12  # places at which the record, closed into a ring, is halved


def stability_table(spectrum: Spectrum, groups: Array, threshold: float) -> xr.Dataset:
    if not 0 < threshold < 1:
        raise InputError(f"threshold is a correlation, like 0.85; it is {threshold!r}.")
    pcs, omega = series_in_use(spectrum)
    if len(pcs) < 8:
        raise InputError(f"Halves of {len(pcs)} samples show nothing. It takes 8 or more.")
    members = groups[:, None] == np.unique(groups)
    members = members / members.sum(0)
    starts = np.arange(_CUTS) * len(pcs) // (2 * _CUTS)
    halved = (np.roll(np.arange(len(pcs)), -start) for start in starts)
    within = np.median([_congruence(pcs[rows], omega[rows], members) for rows in halved], 0)
    # Each half leans towards the modes that were not computed, and the two lean opposite ways.
    leakage = leakage_of(spectrum)
    shares = leakage.least, leakage.least * leakage.closeness
    most, least = (within * (np.maximum(1 - one, 0) / (1 + one) @ members) for one in shares)
    most, least = most[groups - 1], least[groups - 1]
    # A group that fills most of the space comes back whatever the data.
    room = min(spectrum.noise.rank, spectrum.record.about.cells)
    is_trivial = (2 * np.bincount(groups)[groups] > room) & (room > 1)
    is_stable = (least >= threshold) & ~is_trivial
    is_known = is_stable | (most < threshold) | is_trivial
    found = by_mode(group=groups, congruence=least, most_congruence=most)
    found |= by_mode(stable=is_stable, conclusive=is_known)
    verdict = f"{is_stable.sum()} of {len(groups)} modes come back in halves of the record."
    if doubtful := int((~is_known).sum()):
        verdict += (
            f" For {doubtful} more, that hangs on modes that were not computed: ask for more."
        )
    coords = {"mode": spectrum.record.root["mode"].values}
    attrs = {"threshold": threshold, "verdict": verdict}
    return xr.Dataset(found | {"n_stable": int(is_stable.sum())}, coords, attrs)


def _congruence(pcs: Array, omega: Array, members: Array) -> Array:
    """For each group, the RMS cosine of the angles between its spaces in the two halves."""
    axes = []
    for half in np.array_split(np.arange(len(pcs)), 2):
        centred = pcs[half] - np.average(pcs[half], 0, omega[half])
        axes.append(np.linalg.eigh((centred.T * omega[half]) @ centred)[1][:, ::-1])
    overlaps = (axes[0].T @ axes[1]) ** 2
    return np.sqrt(np.einsum("ig,ij,jg->g", members, overlaps, members > 0))
