"""Low-frequency component analysis (Wills et al. 2018).

It finds the combinations of the leading PCs that keep the largest share of their variance through a
Lanczos low-pass filter.
"""

from typing import Any

import numpy as np

from teraeof.arrays import Array
from teraeof.errors import InputError, warn
from teraeof.methods.dynamics.leading_pcs import LeadingPCs
from teraeof.results.record import Record
from teraeof.sources import parsing
from teraeof.sources.reductions.filtering import lanczos_weights
from teraeof.storage.encoding import to_json_types

_MAX_CUTOFF_IN_RUNS = 10  # a cutoff may be so many times the longest unbroken run of dates


def find_low_frequency_components(fitted: Record, n_modes: int | None, cutoff: Any) -> Record:
    """Return the low-frequency components of a result's first ``n_modes`` PCs (None means all).

    ``cutoff`` is the period above which a variation is slow: a number of steps, or a duration.
    """
    pcs = LeadingPCs.from_record(fitted, n_modes, "LFCA")
    cutoff_steps = _cutoff_in_steps(cutoff, pcs)
    _check_cutoff(cutoff, cutoff_steps, pcs)
    taps = lanczos_weights(float(cutoff_steps), None)

    filtered = np.zeros_like(pcs.values)
    for rows in pcs.runs:  # nothing is filtered across a break in the dates
        filtered[rows] = _low_pass(pcs.values[rows], taps)

    ratios, to_patterns, to_pcs = pcs.maximise_ratio(pcs.covariance(filtered))
    variables = {
        "low_frequency_ratio": ("mode", ratios),
        "filtered_pcs": pcs.to_stored_order(filtered @ to_pcs),
    }
    return pcs.recombine("lfca", to_patterns, to_pcs, variables, {"cutoff": to_json_types(cutoff)})


def _cutoff_in_steps(cutoff: Any, pcs: LeadingPCs) -> float:
    """Return the cutoff as a number of time steps. A plain number is that already."""
    steps = parsing.parse_number(cutoff)
    if steps is not None:
        return steps
    if pcs.units == "steps":
        raise InputError("The samples have no dates, so give the cutoff as a number of steps.")
    return parsing.parse_days("cutoff", cutoff) / pcs.step


def _check_cutoff(cutoff: Any, steps: float, pcs: LeadingPCs) -> None:
    """Raise if the record cannot resolve the cutoff, and warn if most of its runs cannot."""
    run_lengths = np.array([len(rows) for rows in pcs.runs])
    if not 2 < steps <= _MAX_CUTOFF_IN_RUNS * run_lengths.max():
        raise InputError(
            f"cutoff={cutoff!r} is {steps:.3g} steps. Choose a period of more than two steps that "
            f"fits in the longest unbroken run, which has {run_lengths.max():,}."
        )

    samples_in_long_runs = run_lengths[run_lengths >= steps].sum()
    if samples_in_long_runs < run_lengths.sum() / 2:
        warn(
            f"Most samples lie in unbroken runs shorter than the cutoff of {steps:.0f} steps, so "
            "the filter keeps little but each run's mean and trend. Shorten the cutoff; or, of a "
            "season, take yearly means with resample."
        )


def _low_pass(series: Array, taps: Array) -> Array:
    """Filter each column of samples × series, mirroring it at the ends so as to lose no date.

    The linear trend is set aside and added back, since a mirror would bend it.
    """
    from scipy.signal import detrend, fftconvolve

    detrended = detrend(series, axis=0)
    trend = series - detrended
    reach = len(taps) // 2
    mirrored = np.pad(detrended, ((reach, reach), (0, 0)), mode="symmetric")
    return trend + fftconvolve(mirrored, taps[:, None], mode="valid", axes=0)
