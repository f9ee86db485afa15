"""Optimal persistence analysis (DelSole 2001)."""

from teraeof.methods.dynamics.leading_pcs import LeadingPCs
from teraeof.options import whole_number
from teraeof.results.record import Record


def persistent_patterns(fitted: Record, n_modes: int | None, max_lag: int) -> Record:
    """The autocorrelation is integrated from 0 to ``max_lag`` by the trapezoidal rule."""
    max_lag = whole_number("max_lag", max_lag)
    pcs = LeadingPCs.of(fitted, n_modes, "Optimal persistence")
    integral = pcs.covariance(pcs.values) / 2
    for lag in range(max_lag, 0, -1):  # the longest is the first to lack pairs
        earlier, later, weights = pcs.pairs(lag, "max_lag")
        lagged = (earlier.T * weights) @ later / (weights.sum() - 1)
        integral += lagged / 2 if lag == max_lag else lagged
    steps, to_patterns, to_pcs = pcs.maximising(integral)
    variables = {"decorrelation_times": ("mode", steps * pcs.step, {"units": pcs.units})}
    return pcs.recombined("opa", to_patterns, to_pcs, variables, {"max_lag": max_lag})
