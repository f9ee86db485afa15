"""Low-frequency component analysis (Wills et al. 2018).

It finds the combinations of the leading PCs that keep the largest share of their variance through a
Lanczos low-pass filter. With C the covariance of the PCs and C_low that of the filtered PCs, a
combination u keeps the share uᵀ C_low u / uᵀ C u. The maxima solve the generalised eigenproblem

    C_low u = ratio · C u,    with uᵀ C u = 1.

A component's series is PCs · u, and its pattern is EOFs · C u, the field's regression on that
series. A *run* is a stretch of successive dates, with no jump in time and no date missing.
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

_NYQUIST_PERIOD = 2  # in steps; the data have no shorter period for the filter to remove
_MAX_CUTOFF_IN_RUNS = 10  # a cutoff may be so many times the longest unbroken run of dates


def find_low_frequency_components(fitted: Record, n_modes: int | None, cutoff: Any) -> Record:
    """Return the low-frequency components of a result's first ``n_modes`` PCs (None means all).

    ``fitted`` holds the stored arrays of that result, and the return value those of the new one.
    ``cutoff`` is the shortest period that the filter keeps: a number of steps, or a duration.
    """
    pcs = LeadingPCs.from_record(fitted, n_modes, "LFCA")
    cutoff_steps = _cutoff_in_steps(cutoff, pcs)
    _check_cutoff(cutoff, cutoff_steps, pcs)
    taps = lanczos_weights(shortest=float(cutoff_steps), longest=None)

    filtered = np.zeros_like(pcs.values)  # samples × modes, with the dates ascending
    for rows in pcs.runs:  # each run is filtered alone
        filtered[rows] = _low_pass(pcs.values[rows], taps)

    # Solve the eigenproblem. The columns of ``to_pcs`` are the u, and those of ``to_patterns`` C u.
    ratios, to_patterns, to_pcs = pcs.maximise_ratio(pcs.covariance(filtered))
    variables = {
        "low_frequency_ratio": ("mode", ratios),
        "filtered_pcs": pcs.to_stored_order(filtered @ to_pcs),  # in the result's order of dates
    }
    return pcs.recombine("lfca", to_patterns, to_pcs, variables, {"cutoff": to_json_types(cutoff)})


def _cutoff_in_steps(cutoff: Any, pcs: LeadingPCs) -> float:
    """Return the cutoff as a number of time steps. A plain number is that already."""
    steps = parsing.parse_number(cutoff)  # None for a duration, such as "3650D"
    if steps is not None:
        return steps
    if pcs.units == "steps":
        raise InputError("The samples have no dates, so give the cutoff as a number of steps.")
    days_per_step = pcs.step
    return parsing.parse_days("cutoff", cutoff) / days_per_step


def _check_cutoff(cutoff: Any, steps: float, pcs: LeadingPCs) -> None:
    """Raise if the cutoff is out of range, and warn if most samples lie in runs shorter than it.

    ``cutoff`` is as the user gave it, and ``steps`` is the same period in time steps.
    """
    run_lengths = np.array([len(rows) for rows in pcs.runs])
    if not _NYQUIST_PERIOD < steps <= _MAX_CUTOFF_IN_RUNS * run_lengths.max():
        raise InputError(
            f"cutoff={cutoff!r} is {steps:.3g} steps. Choose a period of more than two steps, and "
            f"at most {_MAX_CUTOFF_IN_RUNS} times the longest unbroken run, which has "
            f"{run_lengths.max():,}."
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

    The linear trend is set aside and added back, since mirroring would put kinks in it.
    """
    from scipy.signal import detrend, fftconvolve

    detrended = detrend(series, axis=0)
    trend = series - detrended
    reach = len(taps) // 2
    mirrored = np.pad(detrended, ((reach, reach), (0, 0)), mode="symmetric")
    return trend + fftconvolve(mirrored, taps[:, None], mode="valid", axes=0)
