"""Low-frequency component analysis (Wills et al. 2018)."""

from typing import Any

import numpy as np

from teraeof.arrays import Array
from teraeof.errors import InputError, warn
from teraeof.methods.dynamics.leading_pcs import LeadingPCs
from teraeof.results.record import Record
from teraeof.sources import selection
from teraeof.sources.reductions.filtering import lanczos_weights
from teraeof.storage.encoding import plain

_LONGEST_CUTOFF = 10  # times the longest run


def low_frequency_components(fitted: Record, n_modes: int | None, cutoff: Any) -> Record:
    pcs = LeadingPCs.of(fitted, n_modes, "LFCA")
    taps, slow = lanczos_weights(_in_steps(cutoff, pcs), None), np.zeros_like(pcs.values)
    for rows in pcs.runs:
        slow[rows] = _low_passed(pcs.values[rows], taps)
    ratios, to_patterns, to_pcs = pcs.maximising(pcs.covariance(slow))
    variables = {
        "low_frequency_ratio": ("mode", ratios),
        "filtered_pcs": pcs.as_stored(slow @ to_pcs),
    }
    return pcs.recombined("lfca", to_patterns, to_pcs, variables, {"cutoff": plain(cutoff)})


def _in_steps(cutoff: Any, pcs: LeadingPCs) -> float:
    if (steps := selection.number(cutoff)) is None:
        if pcs.units == "steps":
            raise InputError("The samples have no dates, so give the cutoff as a number of steps.")
        steps = selection.days_of("cutoff", cutoff) / pcs.step
    lengths = np.array([len(rows) for rows in pcs.runs])
    if not 2 < steps <= _LONGEST_CUTOFF * lengths.max():
        raise InputError(
            f"cutoff={cutoff!r} is {steps:.3g} steps. Choose a period of more than two steps that "
            f"fits in the longest unbroken run, which has {lengths.max():,}."
        )
    if lengths[lengths >= steps].sum() < lengths.sum() / 2:
        warn(
            f"Most samples lie in unbroken runs shorter than the cutoff of {steps:.0f} steps, so "
            "the filter keeps little but each run's mean and trend. Shorten the cutoff; or, of a "
            "season, take yearly means with resample."
        )
    return float(steps)


def _low_passed(series: Array, taps: Array) -> Array:
    """Mirrored at the ends, to lose no date. The trend is set aside: a mirror would bend it."""
    from scipy.signal import detrend, fftconvolve

    reach, wiggles = len(taps) // 2, detrend(series, axis=0)
    mirrored = np.pad(wiggles, ((reach, reach), (0, 0)), "symmetric")
    return series - wiggles + fftconvolve(mirrored, taps[:, None], "valid", axes=0)
