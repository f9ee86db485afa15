"""Optimal persistence analysis (DelSole 2001).

It finds the combinations u of the leading PCs that have the longest decorrelation time,

    ∫ uᵀ C(lag) u d(lag) / uᵀ C(0) u,

where C(lag) is the PCs' lagged covariance. With N the symmetric part of ∫ C(lag) d(lag), the maxima
solve the generalised eigenproblem N u = time · C(0) u. A mode's series is PCs · u, and its pattern
is EOFs · C(0) u, the field's regression on that series.
"""

from teraeof.methods.dynamics.leading_pcs import LeadingPCs
from teraeof.options import check_whole_number
from teraeof.results.record import Record


def find_persistent_patterns(fitted: Record, n_modes: int | None, max_lag: int) -> Record:
    """Return the most persistent combinations of a result's first ``n_modes`` PCs (None: all).

    The integral runs from 0 to ``max_lag`` steps, by the trapezoidal rule.
    """
    max_lag = check_whole_number("max_lag", max_lag)
    pcs = LeadingPCs.from_record(fitted, n_modes, "Optimal persistence")

    integral = pcs.covariance(pcs.values) / 2  # the first and the last lag count half
    for lag in range(max_lag, 0, -1):  # the longest first, since it is the first to lack pairs
        # The PCs at both ends of each pair of dates (pairs × modes). Too few pairs raise an error.
        earlier, later, weights = pcs.lagged_pairs(lag, option="max_lag")
        lagged_covariance = (earlier.T * weights) @ later / (weights.sum() - 1)
        if lag == max_lag:
            lagged_covariance /= 2
        integral += lagged_covariance

    # Solve the eigenproblem. The columns of ``to_pcs`` are the u, and those of ``to_patterns``
    # C(0) u. ``pcs.step`` is one time step in ``pcs.units``.
    times_in_steps, to_patterns, to_pcs = pcs.maximise_ratio(integral)
    variables = {"decorrelation_times": ("mode", times_in_steps * pcs.step, {"units": pcs.units})}
    return pcs.recombine("opa", to_patterns, to_pcs, variables, {"max_lag": max_lag})
